"""A smooth posterior density of one or two parameters, from samples, on a grid of cells.

A plain kernel estimate would widen a peak, round off an edge and blur the prior. So only a correction is smoothed, much
as in Hjort and Glad (Ann. Statist. 23, 882, 1995):

1. The first fit is the prior times the Gaussian that gives the samples' mean and covariance.
2. The fit is multiplied by smoothed(counts) / smoothed(fit), as far as that ratio stands out from the samples' scatter.
3. Ever narrower kernels restore any feature that the samples show clearly, such as a narrow peak on a plateau.

Beyond the last sample, the density keeps the first fit's Gaussian tail. Kernel widths are in cells.
"""

from dataclasses import dataclass

import numpy as np

from firefly_mpi._util.smoothing import smoothed

_NEWTON_STEPS = 30
# The variance of a ratio that is only scatter seldom passes this many times its expected value.
_SCATTER = 2.0
# That variance is measured where a kernel is expected to hold more than this many samples.
_WELL_SAMPLED = 10
# Counts that differ from the fit by this many standard deviations show a feature that it has blurred.
_FEATURE_SIGMAS = 5.0
_NARROWEST_KERNEL = 0.5
_CORRECTIONS_PER_KERNEL = 3


@dataclass(frozen=True)
class Histogram:
    """Samples, counted in a grid of cells.

    Attributes:
        samples: of shape (samples, parameters).
        edges: of the cells, along each axis.
        counts: by cell.
    """

    samples: np.ndarray
    edges: list[np.ndarray]
    counts: np.ndarray

    @classmethod
    def of(cls, samples: np.ndarray, cells: int, low: np.ndarray, high: np.ndarray) -> "Histogram":
        """With this many cells along each axis, between these ends."""
        counts, edges = np.histogramdd(samples, cells, list(zip(low, high, strict=True)))
        return cls(samples, list(edges), counts)

    @property
    def axes(self) -> list[np.ndarray]:
        """The cells' centres along each axis."""
        return [(edges[1:] + edges[:-1]) / 2 for edges in self.edges]

    @property
    def centres(self) -> np.ndarray:
        """Of shape (cells, parameters), in the order of the flattened counts."""
        grids = np.meshgrid(*self.axes, indexing="ij")
        return np.stack(grids, axis=-1).reshape(-1, self.counts.ndim)


def smooth_counts(histogram: Histogram, ln_priors: np.ndarray) -> np.ndarray:
    """The number of samples that the smooth density expects in each cell. `ln_priors` is at the cells' centres."""
    counts = histogram.counts
    count = len(histogram.samples)
    widths = _kernel_widths(histogram)

    # A sample that is repeated k times adds k² to the variance of its cell's count.
    distinct, repeats = np.unique(histogram.samples, axis=0, return_counts=True)
    variances, _ = np.histogramdd(distinct, histogram.edges, weights=repeats**2)
    dispersion = float(repeats @ repeats / count)

    first_fit = _prior_times_gaussian(histogram, ln_priors).reshape(counts.shape) * count
    corrected = first_fit * _broad_correction(counts, first_fit, widths, dispersion)
    return _sharpened(counts, variances, corrected, widths)


def _kernel_widths(histogram: Histogram) -> np.ndarray:
    """0.8 of those by Scott's rule (Multivariate Density Estimation, 1992)."""
    count, ndim = histogram.samples.shape
    widths = 0.8 * histogram.samples.std(axis=0) * count ** (-1 / (ndim + 4))
    ranges = np.array([edges[-1] - edges[0] for edges in histogram.edges])
    return widths * histogram.counts.shape / ranges


def _prior_times_gaussian(histogram: Histogram, ln_priors: np.ndarray) -> np.ndarray:
    """Step 1: the shares of the cells under the prior times the best exp(quadratic), which may be flat.

    The likelihood of such a family is greatest where the quadratic's terms have the same means as in the counts.
    Newton's method finds that place.
    """
    counts = histogram.counts.ravel()
    centres = histogram.centres
    terms = _quadratic_terms(centres, counts)
    observed_means = counts @ terms / counts.sum()

    # The fit absorbs the prior's quadratic part. Leaving that out starts it at the samples, however steep the prior.
    design = np.column_stack([np.ones(len(centres)), terms])
    weighted = design.T * counts
    quadratic_part = design @ np.linalg.solve(weighted @ design, weighted @ ln_priors)
    ln_shares = -0.5 * _squared_distances(centres, histogram.samples) + ln_priors - quadratic_part

    for _ in range(_NEWTON_STEPS):
        shares = np.exp(ln_shares - ln_shares.max())
        shares /= shares.sum()
        fitted_means = shares @ terms
        gradient = observed_means - fitted_means
        centred = terms - fitted_means
        curvature = (centred.T * shares) @ centred
        step = np.linalg.solve(curvature, gradient)
        damping = max(3 * np.sqrt(step @ gradient), 1)  # No step moves the fit by more than a third of its width.
        ln_shares = ln_shares + terms @ step / damping
    return shares


def _quadratic_terms(centres: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """By cell: x and x², or x, y, x², xy and y². The parameters are standardised first."""
    mean = counts @ centres / counts.sum()
    covariance = np.atleast_2d(np.cov(centres.T, fweights=counts.astype(int)))
    standardised = (centres - mean) / np.sqrt(covariance.diagonal())
    first, second = np.triu_indices(centres.shape[1])
    return np.column_stack([standardised, standardised[:, first] * standardised[:, second]])


def _squared_distances(centres: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """From the samples' mean to each cell, by the samples' covariance."""
    offsets = centres - samples.mean(axis=0)
    precision = np.linalg.inv(np.atleast_2d(np.cov(samples.T)))
    return np.sum(offsets @ precision * offsets, axis=1)


def _blurred(values: np.ndarray, widths: np.ndarray) -> np.ndarray:
    return smoothed(values, np.diag(widths**2), "open")


@dataclass(frozen=True)
class _Comparison:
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
    def of(cls, counts: np.ndarray, fitted: np.ndarray, widths: np.ndarray, dispersion: float) -> "_Comparison":
        """Repeated samples raise the variance of a count by the factor `dispersion`."""
        one_sample = 1 / np.prod(np.sqrt(2 * np.pi) * widths)
        # Where a kernel holds less than about one sample, the ratio falls back to 1.
        seen = _blurred(counts, widths) + one_sample
        expected = _blurred(fitted, widths) + one_sample
        # The squares of a Gaussian kernel sum to its peak over √2 for each axis.
        variance_per_count = dispersion * one_sample / 2 ** (counts.ndim / 2)
        return cls(seen, expected, one_sample, variance_per_count)

    @property
    def ratio(self) -> np.ndarray:
        return self.seen / self.expected

    @property
    def chi_square(self) -> np.ndarray:
        """Pearson's, by cell."""
        return (self.seen - self.expected) ** 2 / (self.expected * self.variance_per_count)

    @property
    def deviance(self) -> np.ndarray:
        """Twice Poisson's log-likelihood ratio, by cell. It is like χ², but holds for small counts too."""
        return 2 * (self.seen * np.log(self.ratio) - self.seen + self.expected) / self.variance_per_count


def _broad_correction(counts: np.ndarray, fitted: np.ndarray, widths: np.ndarray, dispersion: float) -> np.ndarray:
    """Step 2: the smoothed ratio of the counts to the fit's, shrunk towards 1 as far as scatter explains it."""
    comparison = _Comparison.of(counts, fitted, widths, dispersion)
    is_well_sampled = comparison.expected > _WELL_SAMPLED * comparison.one_sample
    mean_chi_square = np.mean(comparison.chi_square[is_well_sampled])
    strength = max(1 - _SCATTER / mean_chi_square, 0)
    return comparison.ratio**strength


def _sharpened(counts: np.ndarray, variances: np.ndarray, fitted: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Step 3: the fit, corrected by ever narrower kernels, and only near where the counts clearly differ from it.

    `variances` are those of the counts. One sample that is often repeated raises them, and so makes no feature.
    """
    dispersion = float(variances.sum() / counts.sum())
    while widths.max() > _NARROWEST_KERNEL:
        widths = np.maximum(widths, _NARROWEST_KERNEL)
        comparison = _Comparison.of(counts, fitted, widths, dispersion)
        local_dispersion = _blurred(variances, widths) / comparison.seen
        threshold = _FEATURE_SIGMAS**2 * np.maximum(local_dispersion / dispersion, 1)
        is_feature = comparison.deviance > threshold
        if is_feature.any():
            # The correction acts in full at a feature, and fades away around it.
            nearness = _blurred(is_feature.astype(float), 2 * widths)
            strength = np.clip(4 * nearness / nearness.max(), 0, 1)
            for _ in range(_CORRECTIONS_PER_KERNEL):
                ratio = _Comparison.of(counts, fitted, widths, dispersion).ratio
                fitted = fitted * ratio**strength
        widths = widths / 2
    return fitted
