"""Compiled fitting of the Gaussian factors that pull a proposal within the prior's bounds."""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.inference.amplitudes.kernels import HIGH, LOW, PARENT, RATIO

UPPER, BY_RATIO, LOWER, KINDS_OF_BOUND = range(4)
_MOST_SWEEPS = 2000


@helper
def _pair_moments(mean: np.ndarray, covariance: np.ndarray, pair: int) -> tuple[float, float]:
    """E|B|² of one pair, and how fast it falls as the pair's precision grows."""
    x, y = mean[2 * pair], mean[2 * pair + 1]
    xx, xy, yy = (
        covariance[2 * pair, 2 * pair],
        covariance[2 * pair, 2 * pair + 1],
        covariance[2 * pair + 1, 2 * pair + 1],
    )
    return x * x + y * y + xx + yy, 2 * (x * x * xx + 2 * x * y * xy + y * y * yy) + xx * xx + 2 * xy * xy + yy * yy


@helper
def _add_precision(mean: np.ndarray, covariance: np.ndarray, pair: int, step: float, column: np.ndarray) -> None:
    """Multiply a Gaussian by exp(−½ step |B|²) of one pair, in place, by the Sherman–Morrison formula."""
    for axis in range(2 * pair, 2 * pair + 2):
        for i in range(len(mean)):
            column[i] = covariance[i, axis]
        gain, centre = step / (1 + step * column[axis]), mean[axis]
        for i in range(len(mean)):
            mean[i] -= gain * column[i] * centre
            for j in range(len(mean)):
                covariance[i, j] -= gain * column[i] * column[j]


@helper
def _bounds(mean: np.ndarray, covariance: np.ndarray, prior: np.ndarray, pair: int) -> tuple[float, float]:
    """The greatest modulus that its own bound leaves this pair, and that its ratio does, given the others' sizes."""
    pairs = len(mean) // 2 // len(prior)
    mode, own, parent = pair // pairs, 0.0, 0.0
    for member in range(pairs):
        own += np.sqrt(_pair_moments(mean, covariance, mode * pairs + member)[0])
        if prior[mode, PARENT] >= 0:
            parent += np.sqrt(_pair_moments(mean, covariance, int(prior[mode, PARENT]) * pairs + member)[0])
    share = np.sqrt(_pair_moments(mean, covariance, pair)[0]) / own
    return share * prior[mode, HIGH], share * prior[mode, RATIO] * parent if parent > 0 else np.inf


@helper
def _push_outward(
    mean: np.ndarray, covariance: np.ndarray, prior: np.ndarray, extra: np.ndarray, forces: np.ndarray
) -> float:
    """A lower bound pushes its mode outward, and a ratio the mode that it refers to. Returns how far the mean moved."""
    moved = 0.0
    for parent in range(len(prior)):
        square, slope = _pair_moments(mean, covariance, parent)
        stiffness = extra[LOWER, parent] + (prior[parent, LOW] / np.sqrt(square) - 1) * square / slope
        # Any stiffer, and the ring outside the bound could hold a second peak, which a push to one side would hide.
        width = covariance[2 * parent, 2 * parent] + covariance[2 * parent + 1, 2 * parent + 1]
        stiffness = extra[LOWER, parent] = min(max(stiffness, 0.0), 0.4 / width)
        for child in range(len(prior)):
            if prior[child, PARENT] == parent:
                stiffness += extra[BY_RATIO, child] * prior[child, RATIO] ** 2
        for axis in range(2 * parent, 2 * parent + 2):
            change = stiffness * mean[axis] - forces[axis]
            forces[axis] += change
            moved += change * change * covariance[axis, axis]
            for i in range(len(mean)):
                mean[i] += covariance[i, axis] * change
    return moved


@kernel
def tilt_into_bounds(
    means: np.ndarray, covariances: np.ndarray, prior: np.ndarray, extras: np.ndarray, forces: np.ndarray
) -> None:
    """Find the extra precisions that bring each pair's E|B|² within its bounds, and update the Gaussians in place.

    These are the bounds' Lagrange multipliers, found by Newton steps on one at a time. `extras` is indexed by point,
    kind of bound and pair. Lower bounds and ratios would take precision away, and give `forces` instead.
    """
    count, size = means.shape
    column, pushes = np.empty(size), size == 2 * len(prior)
    for point in range(count):
        mean, covariance, extra = means[point], covariances[point], extras[point]
        for _ in range(_MOST_SWEEPS):
            settled = True
            for pair in range(size // 2):
                for kind in range(UPPER, LOWER):
                    square, slope = _pair_moments(mean, covariance, pair)
                    excess = np.sqrt(square) / _bounds(mean, covariance, prior, pair)[kind] - 1
                    if kind == BY_RATIO and pushes and prior[pair, PARENT] >= 0:
                        slope += (
                            2 * prior[pair, RATIO] ** 4 * _pair_moments(mean, covariance, int(prior[pair, PARENT]))[1]
                        )
                    step = max(min(excess, 1e3) * 2 * square / slope, -0.5 * extra[kind, pair])
                    # Settled when the step would move the pair by a small part of its width, or of the wall's layer.
                    if abs(step) * np.sqrt(slope) > 0.2 / (1 + extra[kind, pair] * np.sqrt(slope)):
                        settled = False
                        extra[kind, pair] += step
                        _add_precision(mean, covariance, pair, step, column)
            if pushes and _push_outward(mean, covariance, prior, extra, forces[point]) > 1e-3:
                settled = False
            if settled:
                break
