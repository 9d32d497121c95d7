"""The compiled shape of the built-in priors of B: their density, without its constant.

A mode whose pairs have the moduli r₁, r₂, …, and whose amplitude is A = Σ r, contributes the factor

    exp(−½ PRECISION Σ r²) / ((Π r)^PAIR_POWER × A^MODE_POWER)

where LOW ≤ A ≤ HIGH and A ≤ RATIO × the parent's A. Elsewhere the density is zero. `laws.py` derives the powers.
"""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import WIDTH, Vector, at_least, load, log, spread, store, where_less

# Columns of the table of priors, which has a row for each mode.
LOW = 0
HIGH = 1
PRECISION = 2  # 1/σ² of a Gaussian prior, and otherwise 0.
PAIR_POWER = 3  # 0 or 1.
MODE_POWER = 4  # It is 0 wherever PAIR_POWER is.
RATIO = 5
PARENT = 6  # The index of the mode that RATIO refers to, or NO_PARENT.
IS_UNIFORM_RATIO = 7  # Whether the density is normalised anew below RATIO × the parent's A.
PRIOR_COLUMNS = 8

NO_PARENT = -1


@helper
def _mode_amplitude(moduli: np.ndarray, mode: int, pairs_per_mode: int) -> Vector:
    first_pair = mode * pairs_per_mode
    amplitude = load(moduli, first_pair)
    for pair in range(first_pair + 1, first_pair + pairs_per_mode):
        amplitude += load(moduli, pair)
    return amplitude


@helper
def ln_prior_shape(moduli: np.ndarray, prior: np.ndarray) -> Vector:
    """For one group of draws. `moduli` is by pair and lane, and `prior` is the table of priors."""
    pairs_per_mode = len(moduli) // len(prior)
    ln_shape = spread(0.0)
    for mode in range(len(prior)):
        amplitude = _mode_amplitude(moduli, mode, pairs_per_mode)

        divisor = spread(1.0)
        for pair in range(mode * pairs_per_mode, (mode + 1) * pairs_per_mode):
            modulus = load(moduli, pair)
            ln_shape -= 0.5 * prior[mode, PRECISION] * modulus * modulus
            divisor *= modulus
        for _ in range(int(prior[mode, MODE_POWER])):
            divisor *= amplitude
        if prior[mode, PAIR_POWER]:
            ln_shape -= log(at_least(divisor, 1e-300))

        ln_shape = where_less(amplitude, prior[mode, LOW], -np.inf, ln_shape)
        ln_shape = where_less(prior[mode, HIGH], amplitude, -np.inf, ln_shape)

        if prior[mode, PARENT] >= 0:
            parent = int(prior[mode, PARENT])
            bound = prior[mode, RATIO] * _mode_amplitude(moduli, parent, pairs_per_mode)
            if prior[mode, IS_UNIFORM_RATIO]:
                # The constant normalises a density that is flat up to HIGH, but this one ends at the bound.
                ln_shape -= log(at_least(bound * (1 / prior[mode, HIGH]), 1e-300))
            ln_shape = where_less(bound, amplitude, -np.inf, ln_shape)
    return ln_shape


@kernel
def ln_prior_shapes(moduli: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """By group and lane, from `moduli` by group, pair and lane."""
    ln_shapes = np.empty((len(moduli), WIDTH))
    for group in range(len(moduli)):
        store(ln_shapes, group, ln_prior_shape(moduli[group], prior))
    return ln_shapes
