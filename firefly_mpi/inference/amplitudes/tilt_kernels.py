"""The compiled fit of the tilts that pull a Gaussian in B within the prior's bounds.

Each bound is imposed on a pair's mean square E|B|², by a Lagrange multiplier λ ≥ 0. An upper bound multiplies the
Gaussian by exp(−½ λ |B|²). A lower bound would need exp(+½ λ |B|²), which could leave no Gaussian. So it acts through
the slope of that factor at the mean, as exp(force · B) with force = λ × mean. A bound on a ratio does both: it pulls
its own mode in, and pushes the parent out.

The multipliers are found by Newton steps on one at a time.
"""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.inference.amplitudes.prior_kernels import HIGH, LOW, PARENT, RATIO

# The kinds of bound.
UPPER = 0
BY_RATIO = 1
LOWER = 2
KINDS_OF_BOUND = 3

_MOST_PASSES = 2000
# The pushes have settled once they move the mean by less than this, in squared standard deviations.
_SETTLED_MOVE = 1e-3


@helper
def _mean_square(mean: np.ndarray, covariance: np.ndarray, pair: int) -> float:
    """E|B|² of one pair."""
    row = 2 * pair
    x, y = mean[row], mean[row + 1]
    return x * x + y * y + covariance[row, row] + covariance[row + 1, row + 1]


@helper
def _mean_square_slope(mean: np.ndarray, covariance: np.ndarray, pair: int) -> float:
    """−dE|B|²/dλ, which is half the variance of |B|²."""
    row = 2 * pair
    x, y = mean[row], mean[row + 1]
    xx = covariance[row, row]
    xy = covariance[row, row + 1]
    yy = covariance[row + 1, row + 1]
    return 2 * (x * x * xx + 2 * x * y * xy + y * y * yy) + xx * xx + 2 * xy * xy + yy * yy


@helper
def _add_precision(mean: np.ndarray, covariance: np.ndarray, pair: int, step: float, column: np.ndarray) -> None:
    """Multiply a Gaussian by exp(−½ step |B|²) of one pair, in place, by the Sherman–Morrison formula.

    `column` is work space.
    """
    size = len(mean)
    for axis in range(2 * pair, 2 * pair + 2):
        for i in range(size):
            column[i] = covariance[i, axis]
        gain = step / (1 + step * column[axis])
        centre = mean[axis]
        for i in range(size):
            mean[i] -= gain * column[i] * centre
            for j in range(size):
                covariance[i, j] -= gain * column[i] * column[j]


@helper
def _typical_amplitude(mean: np.ndarray, covariance: np.ndarray, mode: int, pairs_per_mode: int) -> float:
    """The sum of the root-mean-square moduli of a mode's pairs."""
    amplitude = 0.0
    for pair in range(mode * pairs_per_mode, (mode + 1) * pairs_per_mode):
        amplitude += np.sqrt(_mean_square(mean, covariance, pair))
    return amplitude


@helper
def _greatest_modulus(mean: np.ndarray, covariance: np.ndarray, prior: np.ndarray, pair: int, kind: int) -> float:
    """What a bound of this kind leaves one pair, if its mode's pairs keep their shares of the amplitude."""
    pairs_per_mode = len(mean) // 2 // len(prior)
    mode = pair // pairs_per_mode
    modulus = np.sqrt(_mean_square(mean, covariance, pair))
    share = modulus / _typical_amplitude(mean, covariance, mode, pairs_per_mode)
    if kind == UPPER:
        return share * prior[mode, HIGH]

    parent_amplitude = 0.0
    if prior[mode, PARENT] >= 0:
        parent_amplitude = _typical_amplitude(mean, covariance, int(prior[mode, PARENT]), pairs_per_mode)
    if parent_amplitude > 0:
        return share * prior[mode, RATIO] * parent_amplitude
    return np.inf


@helper
def _push_outward(
    mean: np.ndarray, covariance: np.ndarray, prior: np.ndarray, multipliers: np.ndarray, forces: np.ndarray
) -> float:
    """Update the forces of lower bounds and of ratios, for modes of one pair.

    Returns how far the mean moved, in squared standard deviations.
    """
    moved = 0.0
    for mode in range(len(prior)):
        row = 2 * mode
        square = _mean_square(mean, covariance, mode)
        slope = _mean_square_slope(mean, covariance, mode)
        shortfall = prior[mode, LOW] / np.sqrt(square) - 1
        wanted = multipliers[LOWER, mode] + shortfall * square / slope
        # Any larger, and the ring outside the bound could hold a second peak, which a push to one side would hide.
        greatest = 0.4 / (covariance[row, row] + covariance[row + 1, row + 1])
        multipliers[LOWER, mode] = min(max(wanted, 0.0), greatest)

        total_multiplier = multipliers[LOWER, mode]
        for child in range(len(prior)):
            if prior[child, PARENT] == mode:
                total_multiplier += multipliers[BY_RATIO, child] * prior[child, RATIO] ** 2

        for axis in range(row, row + 2):
            change = total_multiplier * mean[axis] - forces[axis]
            forces[axis] += change
            moved += change * change * covariance[axis, axis]
            for i in range(len(mean)):
                mean[i] += covariance[i, axis] * change
    return moved


@kernel
def tilt_into_bounds(
    means: np.ndarray, covariances: np.ndarray, prior: np.ndarray, all_multipliers: np.ndarray, forces: np.ndarray
) -> None:
    """Find the multipliers that bring each pair's E|B|² within its bounds.

    Args:
        means, covariances: each point's Gaussian, which is tilted in place.
        prior: the table of priors.
        all_multipliers: zeros, to be filled in by point, kind of bound and pair.
        forces: zeros, to be filled in by point and entry of B. They stay zero if a mode has several pairs.
    """
    count, size = means.shape
    pairs = size // 2
    has_forces = pairs == len(prior)
    work_space = np.empty(size)
    for point in range(count):
        mean = means[point]
        covariance = covariances[point]
        multipliers = all_multipliers[point]
        for _ in range(_MOST_PASSES):
            is_settled = True
            for pair in range(pairs):
                for kind in range(UPPER, BY_RATIO + 1):
                    square = _mean_square(mean, covariance, pair)
                    slope = _mean_square_slope(mean, covariance, pair)
                    excess = np.sqrt(square) / _greatest_modulus(mean, covariance, prior, pair, kind) - 1
                    if kind == BY_RATIO and has_forces and prior[pair, PARENT] >= 0:
                        # The same multiplier pushes the parent out, which closes the gap as well.
                        parent_slope = _mean_square_slope(mean, covariance, int(prior[pair, PARENT]))
                        slope += 2 * prior[pair, RATIO] ** 4 * parent_slope

                    newton_step = min(excess, 1e3) * 2 * square / slope
                    step = max(newton_step, -0.5 * multipliers[kind, pair])  # The multiplier stays positive.

                    # A step matters if it moves the pair by a fair part of its width, or of the layer at the bound.
                    move = abs(step) * np.sqrt(slope)
                    if move > 0.2 / (1 + multipliers[kind, pair] * np.sqrt(slope)):
                        is_settled = False
                        multipliers[kind, pair] += step
                        _add_precision(mean, covariance, pair, step, work_space)
            if has_forces and _push_outward(mean, covariance, prior, multipliers, forces[point]) > _SETTLED_MOVE:
                is_settled = False
            if is_settled:
                break
