"""Several events' likelihoods of one or two parameters, combined: a common value, and a Gaussian population.

The population has a mean μ and a width σ in each parameter, and no correlation between them. A common value is σ = 0.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from firefly_mpi._util.smoothing import smoothed

_CELLS, _MARGIN = {1: 400, 2: 128}, 3.0
# The nodes of μ and of σ for each parameter, by the number of parameters.
_NODES, _COMMON_NODES = {1: (161, 81), 2: (33, 17)}, {1: 801, 2: 161}
_NEGLIGIBLE, _ZOOMS = 12.0, 4
# The variance of a ratio that is only scatter seldom passes this many times its expected value.
_SCATTER = 2.0
# Counts that differ from the estimate by this many standard deviations show a feature that it has blurred.
_FEATURE_SIGMAS = 5.0
_NARROWEST_KERNEL, _PASSES = 0.5, 3
# A likelihood that is below this share of its peak at an edge is dying away there.
_DYING_AWAY = 1e-4
# No samples resolve a likelihood below this share of its peak.
_UNRESOLVED = 1e-5


@dataclass(frozen=True)
class Likelihood:
    """One event's, on a grid with these `axes`. Beyond the grid it keeps the value at the edge, or dies away.

    So an event that only returned its prior has the same likelihood everywhere, and says nothing of the population.
    Where it dies away it has a Gaussian's tail, so an event counts for more the farther it lies from the others.
    """

    axes: list[np.ndarray]
    values: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, bounds: np.ndarray, ln_prior: Callable[[np.ndarray], np.ndarray]) -> "Likelihood":
        """From posterior samples of shape (samples, parameters), within the prior's `bounds` of shape (parameters, 2).

        What is smoothed is the samples' ratio to the prior times a Gaussian. So smoothing does not widen a peak, round
        off an edge or blur the prior, and beyond the last sample there is a Gaussian tail. Narrower kernels then
        restore any feature that the samples show clearly, such as a narrow peak on a plateau.
        """
        count, ndim = samples.shape
        mean = samples.mean(axis=0)
        spread = samples.std(axis=0)
        low = np.maximum(samples.min(axis=0) - _MARGIN * spread, bounds[:, 0])
        high = np.minimum(samples.max(axis=0) + _MARGIN * spread, bounds[:, 1])
        counts, edges = np.histogramdd(samples, _CELLS[ndim], list(zip(low, high, strict=True)))
        axes = [(each[1:] + each[:-1]) / 2 for each in edges]
        points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, ndim)
        squares = np.sum((points - mean) @ np.linalg.inv(np.atleast_2d(np.cov(samples.T))) * (points - mean), axis=1)
        ln_priors = ln_prior(points)
        start = _prior_times_gaussian(points, counts.ravel(), squares, ln_priors).reshape(counts.shape) * count
        widths = 0.8 * spread * count ** (-1 / (ndim + 4)) * _CELLS[ndim] / (high - low)
        distinct, repeats = np.unique(samples, axis=0, return_counts=True)
        variances = np.histogramdd(distinct, edges, weights=repeats**2)[0]
        dispersion = float(repeats @ repeats / count)
        posterior = _sharpened(counts, variances, start * _ratio(counts, start, widths, dispersion), widths)
        values = posterior * np.exp(-ln_priors).reshape(counts.shape)
        return cls(axes, np.maximum(values / values.max(), 1e-30))

    def marginal(self, axis: int) -> np.ndarray:
        """Summed over the other parameter, if there is one."""
        return np.moveaxis(self.values, axis, 0).reshape(len(self.axes[axis]), -1).sum(axis=1)

    def precision_gain(self, axis: int, low: float, high: float) -> float:
        """One parameter's inverse variance under a flat prior between these ends, less that of the prior itself."""
        own = self.axes[axis]
        nodes = np.union1d(np.linspace(low, high, _COMMON_NODES[1]), own[(own > low) & (own < high)])
        density = np.interp(nodes, own, self.marginal(axis))
        density /= np.trapezoid(density, nodes)
        mean = np.trapezoid(density * nodes, nodes)
        return float(1 / np.trapezoid(density * (nodes - mean) ** 2, nodes) - 12 / (high - low) ** 2)

    def ln_population(self, means: Sequence[np.ndarray], widths: Sequence[np.ndarray]) -> np.ndarray:
        """ln ∫ N(x | μ, σ) L(x) dx, of shape (μ₁, σ₁) or (μ₁, σ₁, μ₂, σ₂). L is linear between its nodes."""
        result = self._without_faint_edges()
        for axis, mean, width in zip(self.axes, means, widths, strict=True):
            step = axis[1] - axis[0]
            gap = mean[:, None, None] - axis
            sigma = np.maximum(width, 1e-9 * step)[:, None]
            # The mean of max(x − node, 0). Its second difference is the weight of each node.
            ramp = gap * ndtr(gap / sigma) + sigma * np.exp(-0.5 * np.minimum((gap / sigma) ** 2, 1400)) / np.sqrt(
                2 * np.pi
            )
            above = -np.diff(ramp) / step
            weights = np.maximum(-np.diff(above, prepend=1, append=0), 0)
            result = np.tensordot(result, np.where(weights > 1e-11, weights, 0), axes=(0, 2))
        ln_tail = np.minimum(self._ln_gaussian_population(means, widths), np.log(_UNRESOLVED))
        return np.maximum(np.log(result, out=np.full_like(result, -np.inf), where=result > 0), ln_tail)

    def _without_faint_edges(self) -> np.ndarray:
        values = self.values.copy()
        for axis in range(values.ndim):
            along = np.moveaxis(values, axis, 0)
            edges = along[[0, -1]]
            along[[0, -1]] = np.where(edges < _DYING_AWAY, 0, edges)
        return values

    def _ln_gaussian_population(self, means: Sequence[np.ndarray], widths: Sequence[np.ndarray]) -> np.ndarray:
        """`ln_population` in closed form, for the Gaussian that has this likelihood's mean and covariance."""
        ndim = len(self.axes)
        points = np.reshape(np.meshgrid(*self.axes, indexing="ij"), (ndim, -1))
        centre = np.average(points, axis=1, weights=self.values.ravel())
        own = np.atleast_2d(np.cov(points, aweights=self.values.ravel(), bias=True))
        grids = np.ix_(*(axis for pair in zip(means, widths, strict=True) for axis in pair))
        gaps = [mean - each for mean, each in zip(grids[0::2], centre, strict=True)]
        sigmas = np.stack(np.broadcast_arrays(*grids[1::2]), axis=-1)
        widened = own + sigmas[..., None] ** 2 * np.eye(ndim)
        precision = np.linalg.inv(widened)
        squares = sum(precision[..., row, column] * gaps[row] * gaps[column] for row, column in np.ndindex(ndim, ndim))
        return 0.5 * (np.log(np.linalg.det(own) / np.linalg.det(widened)) - squares)


@dataclass(frozen=True)
class _Smoothed:
    """The counts and those that a fit expects, both smoothed. They sag alike at the edges, so their ratio does not.

    Attributes:
        one_sample: what a single sample adds at its own cell.
        variance_per_count: of `seen`, over its mean.
    """

    seen: np.ndarray
    expected: np.ndarray
    one_sample: float
    variance_per_count: float

    @classmethod
    def of(cls, counts: np.ndarray, fitted: np.ndarray, widths: np.ndarray, dispersion: float) -> "_Smoothed":
        """The kernel's `widths` are in cells. Repeated samples raise the variance of a count by `dispersion`."""
        kernel = np.diag(widths**2)
        one_sample = 1 / np.prod(np.sqrt(2 * np.pi) * widths)
        # Where a kernel holds less than about one sample, the ratio falls back to 1.
        seen = smoothed(counts, kernel, "open") + one_sample
        expected = smoothed(fitted, kernel, "open") + one_sample
        return cls(seen, expected, one_sample, dispersion * one_sample / 2 ** (counts.ndim / 2))

    @property
    def ratio(self) -> np.ndarray:
        return self.seen / self.expected


def _ratio(counts: np.ndarray, fitted: np.ndarray, widths: np.ndarray, dispersion: float) -> np.ndarray:
    """The smoothed ratio of the counts to the fit's, as far as it stands out from the scatter of the samples."""
    both = _Smoothed.of(counts, fitted, widths, dispersion)
    squares = (both.seen - both.expected) ** 2 / (both.expected * both.variance_per_count)
    excess = np.mean(squares[both.expected > 10 * both.one_sample])
    return both.ratio ** max(1 - _SCATTER / excess, 0)


def _sharpened(counts: np.ndarray, variances: np.ndarray, fitted: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """The fit, corrected by ever narrower kernels, and only near where the counts clearly differ from it.

    `variances` are those of the counts. One sample that is often repeated raises them, and so makes no feature.
    """
    dispersion = float(variances.sum() / counts.sum())
    while widths.max() > _NARROWEST_KERNEL:
        widths = np.maximum(widths, _NARROWEST_KERNEL)
        both = _Smoothed.of(counts, fitted, widths, dispersion)
        deviance = 2 * (both.seen * np.log(both.ratio) - both.seen + both.expected) / both.variance_per_count
        nearby = smoothed(variances, np.diag(widths**2), "open") / both.seen
        is_feature = deviance > _FEATURE_SIGMAS**2 * np.maximum(nearby / dispersion, 1)
        if is_feature.any():
            nearness = smoothed(is_feature.astype(float), np.diag((2 * widths) ** 2), "open")
            share = np.clip(4 * nearness / nearness.max(), 0, 1)
            for _ in range(_PASSES):
                fitted = fitted * _Smoothed.of(counts, fitted, widths, dispersion).ratio ** share
        widths = widths / 2
    return fitted


def _prior_times_gaussian(
    points: np.ndarray, counts: np.ndarray, squares: np.ndarray, ln_priors: np.ndarray
) -> np.ndarray:
    """The shares of the cells under the prior times the best exp(quadratic), which may be flat. By Newton's method."""
    scaled = (points - counts @ points / counts.sum()) / np.sqrt(
        np.cov(points.T, fweights=counts.astype(int)).reshape(-1)[:: points.shape[1] + 1]
    )
    rows, columns = np.triu_indices(points.shape[1])
    terms = np.column_stack([scaled, scaled[:, rows] * scaled[:, columns]])
    # The fit absorbs the prior's quadratic part. Leaving that out starts it at the samples, however steep the prior.
    design = np.column_stack([np.ones(len(points)), terms])
    weighted = design.T * counts
    quadratic = design @ np.linalg.solve(weighted @ design, weighted @ ln_priors)
    ln_shares = -0.5 * squares + ln_priors - quadratic
    wanted = counts @ terms / counts.sum()
    for _ in range(30):
        shares = np.exp(ln_shares - ln_shares.max())
        shares /= shares.sum()
        centred = terms - shares @ terms
        step = np.linalg.solve((centred.T * shares) @ centred, wanted - shares @ terms)
        ln_shares = ln_shares + terms @ step / max(np.sqrt(step @ (wanted - shares @ terms)) * 3, 1)
    return shares


@dataclass(frozen=True)
class Summary:
    """Of one axis of a grid."""

    q05: float
    median: float
    q90: float
    q95: float
    mean: float
    std: float


@dataclass(frozen=True)
class Hyperposterior:
    """The posterior of μ and σ on a grid, under a flat prior.

    `ln_likelihoods` has each event's, with the axes μ₁, σ₁ and perhaps μ₂, σ₂.
    """

    axes: list[np.ndarray]
    ln_likelihoods: np.ndarray

    def ln_total(self, repeats: np.ndarray | None = None) -> np.ndarray:
        """With each event counted so many times."""
        repeats = np.ones(len(self.ln_likelihoods)) if repeats is None else repeats
        return np.tensordot(repeats.astype(np.float32), self.ln_likelihoods, axes=1)

    def shares(self, ln_total: np.ndarray) -> np.ndarray:
        """By the trapezoidal rule."""
        shares = np.exp(np.maximum(ln_total - ln_total.max(), -60))
        for axis in np.flatnonzero(np.array(shares.shape) > 1):
            np.moveaxis(shares, axis, 0)[[0, -1]] /= 2
        return shares / shares.sum()

    def marginal(self, shares: np.ndarray, *kept: int) -> np.ndarray:
        return shares.sum(axis=tuple(axis for axis in range(shares.ndim) if axis not in kept), dtype=float)

    def describe(self, shares: np.ndarray, axis: int) -> Summary:
        nodes = self.axes[axis]
        own = self.marginal(shares, axis)
        q05, median, q90, q95 = quantiles_on_grid(nodes, own, np.array([0.05, 0.5, 0.9, 0.95])).tolist()
        mean = float(own @ nodes)
        return Summary(q05, median, q90, q95, mean, float(np.sqrt(own @ (nodes - mean) ** 2)))


def quantiles_on_grid(nodes: np.ndarray, shares: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each node's share is spread evenly, to half-way to its neighbours."""
    borders = np.r_[nodes[0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1]]
    return np.interp(levels, np.r_[0, np.cumsum(shares)], borders)


def posterior_grid(events: Sequence[Likelihood], bounds: np.ndarray, is_common: bool) -> Hyperposterior:
    """μ lies within the bounds, and σ is at most half their width. The grid closes in on the posterior."""
    ndim = len(bounds)
    ranges = [each for low, high in bounds for each in ((low, high), (0, 0 if is_common else (high - low) / 2))]
    sizes = ((_COMMON_NODES[ndim], 1) if is_common else _NODES[ndim]) * ndim
    for _ in range(_ZOOMS):
        axes = [np.linspace(low, high, size) for (low, high), size in zip(ranges, sizes, strict=True)]
        ln_likelihoods = [each.ln_population(axes[0::2], axes[1::2]) for each in events]
        grid = Hyperposterior(axes, np.array(ln_likelihoods, np.float32))
        total = grid.ln_total()
        matter = np.nonzero(total > total.max() - _NEGLIGIBLE)
        closer = [
            (nodes[max(own.min() - 1, 0)], nodes[min(own.max() + 1, len(nodes) - 1)])
            for nodes, own in zip(axes, matter, strict=True)
        ]
        if all(np.ptp(new) >= 0.7 * np.ptp(old) for new, old in zip(closer, ranges, strict=True)):
            break
        ranges = closer
    return grid
