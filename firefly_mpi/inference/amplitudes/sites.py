"""Gaussian factors that imitate a prior on B near the likelihood, for the careful proposal.

The weights divide them out again, so they decide only how efficient the draws are, never what they converge to.
"""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.inference.amplitudes import kernels
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.amplitudes.tilt_kernels import BY_RATIO, KINDS_OF_BOUND, LOWER, UPPER, tilt_into_bounds
from firefly_mpi.likelihood.gaussians import Gaussians

# Inward from a bound that it presses on, the target falls off exponentially. A wall is a Gaussian that covers this:
# so many decay lengths wide, and centred so many deep.
_WALL_WIDTH, _WALL_DEPTH = 2.5, 1.5


@dataclass(frozen=True)
class Sites:
    """By point: the kernels' table of sites, the rows of the walls, and the pairs from most to least significant."""

    table: np.ndarray
    walls: np.ndarray
    order: np.ndarray

    def times(self, gaussians: Gaussians) -> tuple[Gaussians, np.ndarray]:
        """The likelihood times the sites, with its pairs in `order`, and ln of a constant factor that is left out."""
        count, size = len(gaussians), gaussians.size
        columns = np.column_stack([(2 * self.order[:, :, None] + (0, 1)).reshape(count, size), np.full(count, size)])
        rows = np.take_along_axis(np.concatenate([gaussians.factor, self.walls], axis=1), columns[:, None, :], axis=2)
        table = np.take_along_axis(self.table, self.order[:, :, None], axis=1)
        product = Gaussians.from_rows(rows, np.repeat(table[:, :, kernels.SHRINK], 2, axis=1))
        # Completing the square: a linear term F · B adds R⁻ᵀ F to R B̂.
        forces = table[:, :, [kernels.FORCE_X, kernels.FORCE_Y]].reshape(count, size)
        shift, factor = np.einsum("nij,ni->nj", product.covariance_root, forces), product.factor.copy()
        factor[:, :-1, -1] += shift
        return Gaussians(factor), np.sum(shift * (product.projection + shift / 2), axis=1)


def by_pair(prior: AmplitudePrior) -> np.ndarray:
    return np.repeat(prior.table, prior.pairs_per_mode, axis=0)


def fit(shrunk: Gaussians, prior: AmplitudePrior) -> Sites:
    """From the likelihood times the Gaussian that stands in for the prior."""
    count, pairs, priors = len(shrunk), shrunk.size // 2, by_pair(prior)
    mean = shrunk.mean.copy()
    covariance = shrunk.covariance_root @ shrunk.covariance_root.transpose(0, 2, 1)
    extras, forces = np.zeros((count, KINDS_OF_BOUND, pairs)), np.zeros((count, 2 * pairs))
    tilt_into_bounds(mean, covariance, prior.table, extras, forces)
    table = np.zeros((count, pairs, kernels.SITE_COLUMNS))
    table[:, :, kernels.SHRINK] = prior.widths[::2] ** -2 + extras[:, UPPER] + extras[:, BY_RATIO]
    table[:, :, kernels.FORCE_X], table[:, :, kernels.FORCE_Y] = forces[:, 0::2], forces[:, 1::2]

    x, y = mean[:, 0::2], mean[:, 1::2]
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    xx, yy, xy = variances[:, 0::2], variances[:, 1::2], np.diagonal(covariance, 1, axis1=1, axis2=2)[:, 0::2]
    significance = (x * x * yy - 2 * x * y * xy + y * y * xx) / np.maximum(xx * yy - xy * xy, 1e-12 * xx * yy)
    is_log = (priors[:, kernels.MODE_POWER] > 0) & (prior.pairs_per_mode == 1)
    gap = np.clip(1 - priors[:, kernels.LOW] / (np.hypot(x, y) + 1e-300), 0, 1)
    reaches_spike = significance * gap**2 < np.where(is_log, 49, 25)
    is_singular = (priors[:, kernels.PAIR_POWER] > 0) | (priors[:, kernels.LOW] > 0)
    # A pair that the push alone has carried out to its lower bound lies in a narrow arc, not round the whole ring.
    pushed_out = (extras[:, LOWER] > 0) & (significance * gap**2 < 0.1) & (np.hypot(x, y) ** 2 > 25 * (xx + yy))
    pushed_out &= (priors[:, kernels.LOW] - np.hypot(x, y)) ** 2 < 0.1 * np.minimum(xx, yy)
    extras[:, LOWER] *= pushed_out
    reaches_spike &= ~pushed_out
    table[:, :, kernels.LEAST_SPIKE_SHARE] = reaches_spike * is_singular * np.where(is_log, 0.1, 0.03)
    table[:, prior.finest > 0, kernels.LEAST_SPIKE_SHARE] = 0.3 * (significance < 64)[:, prior.finest > 0]
    return Sites(table, _walls(prior, mean.view(complex), extras), np.argsort(-significance, axis=1))


def _walls(prior: AmplitudePrior, mean: np.ndarray, extras: np.ndarray) -> np.ndarray:
    """A row for each bound that the mean presses on, along the normal of that bound there."""
    count, pairs = mean.shape
    modulus = np.abs(mean) + 1e-300
    outward, walls = mean / modulus, []
    for mode, law in enumerate(prior.laws if prior.pairs_per_mode == 1 else []):
        for kind in [UPPER] + [BY_RATIO] * (law.relative_to is not None) + [LOWER] * (law.low > 0):
            normal, limit = np.zeros((count, pairs), complex), {UPPER: law.high, BY_RATIO: 0.0, LOWER: -law.low}[kind]
            normal[:, mode], radius = (
                -outward[:, mode] if kind == LOWER else outward[:, mode],
                np.full(count, abs(limit)),
            )
            if kind == BY_RATIO:
                normal[:, law.relative_to] = -law.max_ratio * outward[:, law.relative_to]
                radius = law.max_ratio * modulus[:, law.relative_to]
            steepness = extras[:, kind, mode] * np.where(modulus[:, mode] > 0.7 * radius, radius, 0.0) / _WALL_WIDTH
            if steepness.any():
                position = (steepness * limit - _WALL_DEPTH / _WALL_WIDTH) * (steepness > 0)
                walls.append(np.column_stack([steepness[:, None] * normal.view(float), position]))
    return np.stack(walls, axis=1) if walls else np.empty((count, 0, 2 * pairs + 1))


def spikes(gaussians: Gaussians, table: np.ndarray, finest: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """For each point and pair: the spike's inner and outer radius, its length on its own scale, and that scale.

    The scale is linear, or else the logarithm of the radius plus a core. `modes` tells whose each pair is.
    """
    deviations = np.diagonal(gaussians.covariance_root, axis1=1, axis2=2)
    variance = deviations[:, 0::2] * deviations[:, 1::2]
    low = table[:, :, kernels.LOW]
    # One standard deviation, or several decay lengths of a Gaussian tail that is cut from below.
    top = np.minimum(np.sqrt(low**2 + variance + 6 * np.minimum(low**2, variance)), table[:, :, kernels.HIGH])
    is_log = ((table[:, :, kernels.MODE_POWER] > 0) & (low > 0)) | (finest > 0)
    low = np.maximum(low, np.minimum(finest, top / 10))
    # Detectors that are nearly aligned see one combination of a mode's two pairs. Along the other, the prior falls
    # steeply, from the size of what they do see.
    is_twin = modes[:, :, None] == modes[:, None, :]
    seen = np.sqrt(np.where(is_twin, variance[:, None, :], np.inf).min(axis=2)) + np.abs(gaussians.mean.view(complex))
    core = np.where((is_twin.sum(axis=2) > 1) & (table[:, :, kernels.MODE_POWER] > 0) & ~is_log, seen, 0)
    is_log |= core > 0
    span = np.where(is_log, np.log((top + core) / np.where(is_log, low + core, top)), top - low)
    return np.stack([low, top, span, is_log, core], axis=2)
