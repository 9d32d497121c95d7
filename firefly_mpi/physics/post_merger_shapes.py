"""The shapes of a merger's harmonics round its peak, and its final spin, for spins along the orbit's axis.

A harmonic is exp(s t) times a correction that ends as a constant, with s the exponent of its fundamental mode: the form
of Damour and Nagar, arXiv:1406.0401. The logarithm of the correction is a cubic spline in time. Its coefficients are
polynomials in the binary's parameters, which scripts/make_post_merger_table.py fits to IMRPhenomTHM (arXiv:2012.11923).
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev

from firefly_mpi.physics.chirps import asymmetry

TABLE = Path(__file__).with_name("post_merger_table.npz")
HARMONICS = ((2, 2), (2, 1), (3, 3), (4, 4))
GREATEST_MASS_RATIO = 8.0
GREATEST_SPIN = 0.9
# The spline's knots, in final masses after the peak of |h₂₂|. After the last, the correction is constant.
FIRST_KNOT = -60.0
KNOT_SPACING = 2.0
INTERVALS = 65
_DEGREE = 7
# The powers of the masses' asymmetry, of the effective spin, and of the spins' difference, which matters least.
_POWERS = np.array(
    [
        (of_masses, of_spin, of_difference)
        for of_masses in range(_DEGREE + 1)
        for of_spin in range(_DEGREE + 1)
        for of_difference in range(3)
        if of_masses + of_spin + 2 * of_difference <= _DEGREE
    ]
)


def polynomials(mass_ratio: np.ndarray, chi_1: np.ndarray, chi_2: np.ndarray) -> np.ndarray:
    """The terms of the fits, by binary. The first body is the heavier, and `mass_ratio` is at least 1."""
    effective_spin = (mass_ratio**2 * chi_1 + chi_2) / (mass_ratio**2 + 1)
    variables = np.broadcast_arrays(
        2 * asymmetry(mass_ratio) / asymmetry(GREATEST_MASS_RATIO) - 1,
        effective_spin / GREATEST_SPIN,
        (chi_1 - chi_2) / (2 * GREATEST_SPIN),
    )
    by_power = chebyshev.chebvander(np.array(variables), _DEGREE)
    return by_power[0][:, _POWERS[:, 0]] * by_power[1][:, _POWERS[:, 1]] * by_power[2][:, _POWERS[:, 2]]


@cache
def _table() -> dict[str, np.ndarray]:
    with np.load(TABLE) as table:
        return {name: table[name].astype(float) for name in table}


def final_spin(terms: np.ndarray) -> np.ndarray:
    """From `polynomials`. It is negative for a remnant that spins against the orbit."""
    return terms @ _table()["final_spin"]


def spline_coefficients(terms: np.ndarray, harmonic: tuple[int, int]) -> np.ndarray:
    """From `polynomials`: by binary, the B-spline coefficients of ln(correction), which is zero at the peak.

    Their real and imaginary parts alternate.
    """
    return terms @ _table()["splines"][HARMONICS.index(harmonic)]


def size_beside_22(terms: np.ndarray, harmonic: tuple[int, int]) -> np.ndarray:
    """From `polynomials`: |h_lm| / |h₂₂| at the peak."""
    return np.abs(terms @ _table()["sizes"][HARMONICS.index(harmonic)])
