"""The spectrum of a merger's 22 mode, with the peak of its amplitude at time zero.

It is a Chebyshev series in the mass ratio and in one spin, which both bodies have along the orbit's axis.
scripts/make_chirp_table.py fits that to IMRPhenomT.
"""

from functools import cache
from pathlib import Path

import numpy as np
from numpy.polynomial import chebyshev

from firefly_mpi.physics.constants import SOLAR_MASS

TABLE = Path(__file__).with_name("chirp_table.npz")
# In units of the remnant's mass.
FREQUENCIES = np.geomspace(0.003, 0.22, 320)
GREATEST_MASS_RATIO = 8.0
GREATEST_SPIN = 0.85
# Of the series in the mass ratio, and in the spin.
DEGREES = (5, 8)


def symmetric_ratio(mass_ratio: np.ndarray) -> np.ndarray:
    return mass_ratio / (1 + mass_ratio) ** 2


SYMMETRIC_RATIOS = symmetric_ratio(np.array([GREATEST_MASS_RATIO, 1.0]))


@cache
def _coefficients() -> np.ndarray:
    """By amplitude and phase, term and frequency."""
    with np.load(TABLE) as table:
        return np.ascontiguousarray(table["coefficients"].transpose(1, 0, 2), dtype=float)


def spectra(frequencies: np.ndarray, final_mass: np.ndarray, mass_ratio: np.ndarray, spin: np.ndarray) -> np.ndarray:
    """By binary and frequency in Hz. Each has an arbitrary complex factor, and is zero outside the table."""
    x = np.interp(np.log(symmetric_ratio(mass_ratio)), np.log(SYMMETRIC_RATIOS), [-1, 1])
    amplitudes, phases = chebyshev.chebvander2d(x, spin / GREATEST_SPIN, DEGREES) @ _coefficients()
    ln_nodes = np.log(FREQUENCIES)
    ln_wanted = np.log(frequencies)
    found = np.empty((len(x), len(frequencies)), complex)
    for row, ln_unit in enumerate(np.log(final_mass * SOLAR_MASS)):
        own_nodes = ln_nodes - ln_unit
        found[row].real = np.interp(ln_wanted, own_nodes, amplitudes[row], left=0, right=0)
        found[row].imag = np.interp(ln_wanted, own_nodes, phases[row])
    return found.real * np.exp(1j * found.imag)
