"""Compiled overlaps of damped sinusoids, at every start of a segment. Each SIMD lane works on one point of a batch.

With A, R and σ as in `row_kernels.py`, the Christoffel–Darboux formula gives the overlap of any two sequences from
their A and R at the start alone. Those, and the overlap with the data, are three polynomials in z. Their terms die
away as the sinusoid does. Szegő's recursion then takes all three from each start to the one before.
"""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import (
    WIDTH,
    Complex,
    Vector,
    at_least,
    conjugate,
    constant,
    gather,
    load,
    load_complex,
    minus,
    plus,
    scaled,
    spread,
    sqrt,
    squared_modulus,
    store,
    store_complex,
    times,
    where_less,
)
from firefly_mpi.likelihood.row_kernels import lifetime, szego

# What a sweep keeps of each sinusoid at each start: z, A/σ, z R/σ, and the overlap with the data.
STEP, FILTER, REVERSED, WITH_DATA = range(4)
KEPT = 4
TERMS_AT_A_TIME = 16
# A whitened sequence, by the first three of those.
Whitened = tuple[Complex, Complex, Complex]


@helper
def _plus_block(total: Complex, polynomials: np.ndarray, top: int, which: int, powers: np.ndarray) -> Complex:
    for term in range(len(powers)):
        total = plus(total, scaled(load_complex(powers, (term,)), polynomials[top + term, which]))
    return total


@helper
def _evaluate(polynomials: np.ndarray, terms: int, z: Complex, powers: np.ndarray) -> tuple[Complex, Complex, Complex]:
    """All three, to at least so many terms. It is Horner's rule in blocks, whose powers of z they share."""
    stride = constant(1.0)
    for term in range(TERMS_AT_A_TIME):
        store_complex(powers, (term,), stride)
        stride = times(stride, z)
    first = second = third = constant(0.0)
    for top in range((terms - 1) // TERMS_AT_A_TIME * TERMS_AT_A_TIME, -1, -TERMS_AT_A_TIME):
        # One after another: all three together would not fit the registers of most processors.
        first = _plus_block(times(first, stride), polynomials, top, 0, powers)
        second = _plus_block(times(second, stride), polynomials, top, 1, powers)
        third = _plus_block(times(third, stride), polynomials, top, 2, powers)
    return first, second, third


@kernel
def sweep_sinusoids(
    steps: np.ndarray,
    polynomials: np.ndarray,
    rows: np.ndarray,
    firsts: np.ndarray,
    e_folds: float,
    kept: np.ndarray,
    step: np.ndarray,
    powers: np.ndarray,
) -> None:
    """Fill `kept`, by the rising samples `firsts`, group of points and sinusoid. `steps` is z, by point and sinusoid.

    Each start has the sequence zᵗ counted from its own first sample. `rows` are as in `row_kernels.py`, as far as the
    last start. `polynomials` are `Whitener.polynomials` there, and zeros fill their last block. `step` and `powers` are
    work space.
    """
    last = len(rows) - 1
    for group in range(kept.shape[1]):
        for sinusoid in range(steps.shape[1]):
            gather(step[0], steps[:, sinusoid], group * WIDTH)
            z = load_complex(step, (0,))
            terms = lifetime(step[0], e_folds, len(polynomials))
            filter_, reversed_, with_data = _evaluate(polynomials, terms, z, powers)
            slot = len(firsts) - 1
            for row in range(last, firsts[0] - 1, -1):
                gain = rows[row, 1]
                if row < last:
                    filter_, reversed_ = szego(z, filter_, reversed_, rows[row + 1, 0])
                    with_data = plus(times(z, with_data), scaled(filter_, gain * rows[row, 2]))
                if row == firsts[slot]:
                    place = slot, group, sinusoid
                    slot -= 1
                    store_complex(kept, (*place, STEP), z)
                    store_complex(kept, (*place, FILTER), scaled(filter_, gain))
                    store_complex(kept, (*place, REVERSED), scaled(times(z, reversed_), gain))
                    store_complex(kept, (*place, WITH_DATA), with_data)


@helper
def _whitened(kept: np.ndarray, group: int, sinusoid: int) -> Whitened:
    return (
        load_complex(kept, (group, sinusoid, STEP)),
        load_complex(kept, (group, sinusoid, FILTER)),
        load_complex(kept, (group, sinusoid, REVERSED)),
    )


@helper
def _half_product(one: Whitened, other: Whitened) -> Complex:
    """½ Σ over the whitened samples of two geometric sequences, by the Christoffel–Darboux formula."""
    gap = minus(constant(1.0), times(one[0], other[0]))
    difference = minus(times(one[1], other[1]), times(one[2], other[2]))
    return scaled(times(difference, conjugate(gap)), 0.5 / squared_modulus(gap))


@helper
def _add(matrices: np.ndarray, place: tuple[int, int, int], value: Vector) -> None:
    store(matrices, place, load(matrices, place) + value)


@kernel
def add_overlaps(
    kept: np.ndarray, coefficients: np.ndarray, links: np.ndarray, is_first: bool, matrices: np.ndarray, own: np.ndarray
) -> None:
    """Add one detector's part to `matrices`, as `Sweep.overlaps` describes, for templates Re and −Im of c × zᵗ.

    `kept` is of one start. `own` is work space for the coefficients.
    """
    terms = coefficients.shape[2]
    size = matrices.shape[1]
    for group in range(len(matrices)):
        for row in range(size if is_first else 0):
            for column in range(min(row + 2 * terms, size)):
                store(matrices, (group, row, column), spread(0.0))
        for link in range(len(links)):
            for term in range(terms):
                gather(own[link, term], coefficients[:, link, term], group * WIDTH)
        for link in range(len(links)):
            one = _whitened(kept, group, links[link, 0])
            top = 2 * terms * links[link, 1]
            with_data = load_complex(kept, (group, links[link, 0], WITH_DATA))
            for term in range(terms):
                overlap = times(load_complex(own, (link, term)), with_data)
                _add(matrices, (group, size - 1, top + 2 * term), overlap[0])
                _add(matrices, (group, size - 1, top + 2 * term + 1), 0 - overlap[1])
            for other_link in range(len(links)):
                left = 2 * terms * links[other_link, 1]
                if left > top:
                    continue
                other = _whitened(kept, group, links[other_link, 0])
                plain = _half_product(one, other)
                crossed = _half_product(one, (conjugate(other[0]), conjugate(other[1]), conjugate(other[2])))
                for term in range(terms):
                    c = load_complex(own, (link, term))
                    for other_term in range(terms):
                        other_c = load_complex(own, (other_link, other_term))
                        same = times(times(c, plain), other_c)
                        opposite = times(times(c, crossed), conjugate(other_c))
                        row = top + 2 * term
                        column = left + 2 * other_term
                        _add(matrices, (group, row, column), opposite[0] + same[0])
                        _add(matrices, (group, row + 1, column), 0 - opposite[1] - same[1])
                        _add(matrices, (group, row, column + 1), opposite[1] - same[1])
                        _add(matrices, (group, row + 1, column + 1), opposite[0] - same[0])


@kernel
def add_templates(
    sinusoids: np.ndarray, coefficients: np.ndarray, links: np.ndarray, first: int, templates: np.ndarray
) -> None:
    """Add Re and −Im of c × sinusoid to the templates, in the coordinates of a reduced basis from `first` on.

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


@helper
def _cholesky(matrix: np.ndarray, power: float, root: np.ndarray) -> Vector:
    """Fill `root` with the lower factor. `power` is ⟨d|d⟩. Returns the sum over the pivots of what each was, over what
    is left of it, which is about the condition number of M."""
    last = len(matrix) - 1
    store(matrix, (last, last), spread(power))
    shrinkage = spread(0.0)
    for column in range(last + 1):
        reciprocal = spread(0.0)
        for row in range(column, last + 1):
            entry = load(matrix, (row, column))
            for earlier in range(column):
                entry -= load(root, (row, earlier)) * load(root, (column, earlier))
            if row == column:
                entry = at_least(entry, 0.0)
                reciprocal = 1 / sqrt(entry)
                store(root, (row, column), sqrt(entry))
            else:
                store(root, (row, column), entry * reciprocal)
        if column < last:
            shrinkage += _power_of_pair(matrix, column) * reciprocal * reciprocal
    return shrinkage


@helper
def _power_of_pair(matrix: np.ndarray, column: int) -> Vector:
    """A template of a slow sinusoid is a small difference, and rounds as its partner does."""
    first = column - column % 2
    return load(matrix, (first, first)) + load(matrix, (first + 1, first + 1))


@helper
def _power_apart(matrix: np.ndarray, root: np.ndarray, best: np.ndarray) -> Vector:
    """The sum of the squared SNRs of the templates, each alone at its best amplitude. `best` gets those amplitudes."""
    last = len(matrix) - 1
    total = spread(0.0)
    for column in range(last - 1, -1, -1):
        amplitude = load(root, (last, column))
        for later in range(column + 1, last):
            amplitude -= load(root, (later, column)) * load(best, later)
        amplitude /= load(root, (column, column))
        store(best, column, amplitude)
        total += amplitude * amplitude * _power_of_pair(matrix, column)
    return total


@kernel
def factorise(
    matrices: np.ndarray, power: float, factors: np.ndarray, growths: np.ndarray, root: np.ndarray, best: np.ndarray
) -> None:
    """Fill `factors` as `Gaussians` has them, and `growths` with how much a relative error of M moves ln L.

    `power` is ⟨d|d⟩. The arguments after `growths` are work space.
    """
    count, size, _ = factors.shape
    for group in range(len(matrices)):
        growth = _cholesky(matrices[group], power, root) + _power_apart(matrices[group], root, best)
        store(growths, group, where_less(growth, np.inf, growth, np.inf))
        for lane in range(min(WIDTH, count - group * WIDTH)):
            for row in range(size):
                for column in range(row, size):
                    factors[group * WIDTH + lane, row, column] = root[column, row, lane]
