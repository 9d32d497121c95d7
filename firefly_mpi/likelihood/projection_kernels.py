"""Compiled steps from damped sinusoids in a reduced basis to the directions in which they explain data."""

import numpy as np

from firefly_mpi.compiled.cache import kernel


@kernel
def add_templates(
    sinusoids: np.ndarray, coefficients: np.ndarray, links: np.ndarray, first: int, templates: np.ndarray
) -> None:
    """Add Re and −Im of c × sinusoid to the templates, in the coordinates from `first` on.

    Each row of `links` has a sinusoid, and the mode whose templates it is a part of. c is by point, link and term.
    """
    count, _, _, size = sinusoids.shape
    terms = coefficients.shape[2]
    for point in range(count):
        for link in range(len(links)):
            real = sinusoids[point, links[link, 0], 0]
            imaginary = sinusoids[point, links[link, 0], 1]
            for term in range(terms):
                c = coefficients[point, link, term]
                row = 2 * terms * links[link, 1] + 2 * term
                in_phase = templates[point, row, first : first + size]
                in_quadrature = templates[point, row + 1, first : first + size]
                for each in range(size):
                    in_phase[each] += c.real * real[each] - c.imag * imaginary[each]
                for each in range(size):
                    in_quadrature[each] -= c.real * imaginary[each] + c.imag * real[each]


@kernel
def invert_lower(roots: np.ndarray, inverses: np.ndarray) -> None:
    """Of lower triangular matrices. `inverses` must hold zeros."""
    count, size, _ = roots.shape
    for point in range(count):
        for row in range(size):
            own = inverses[point, row]
            own[row] = 1.0
            for earlier in range(row):
                factor = roots[point, row, earlier]
                other = inverses[point, earlier]
                for column in range(size):
                    own[column] -= factor * other[column]
            reciprocal = 1 / roots[point, row, row]
            for column in range(size):
                own[column] *= reciprocal
