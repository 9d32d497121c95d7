"""Smooth densities of samples: the credible levels of points under them, and regions that respect every bound."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from firefly_mpi._util.smoothing import smoothed

_MOST_PROBES, _POINTS_AT_A_TIME = 2000, 250
_LEAST_WIDTH = 1e-12


def sigmas(ln_probability: float, sides: int = 2) -> float:
    """The Gaussian equivalent of a probability."""
    from scipy.special import ndtri_exp

    return max(0.0, -float(ndtri_exp(min(ln_probability - math.log(sides), -1e-300))))


def ln_kernel_density(samples: np.ndarray, points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """A Gaussian kernel density at `points`, of shape (points, dimensions) as the samples are.

    `bounds` has the prior's two ends for each dimension. Dividing by the part of the kernel that lies within them keeps
    the density from sagging there.

    The samples are not binned, as they are in _util/smoothing.py: the logarithm must hold far beyond the last of them.
    """
    from scipy.special import ndtr

    count, ndim = samples.shape
    covariance = np.atleast_2d(np.cov(samples.T)) * count ** (-2 / (ndim + 4))
    centre = samples.mean(axis=0)
    # A sampler that failed leaves one or two distinct samples. That gets a warning, and must not raise here.
    covariance += np.diag(_LEAST_WIDTH * covariance.diagonal() + (_LEAST_WIDTH * centre) ** 2)
    to_unit = np.linalg.inv(np.linalg.cholesky(covariance)).T
    centres, places = (((each - centre) @ to_unit).astype(np.float32) for each in (samples, points))
    sums = []
    for part in np.array_split(places, -(-len(places) // _POINTS_AT_A_TIME)):
        exponents = part @ centres.T - 0.5 * np.sum(centres**2, axis=1) - 0.5 * np.sum(part**2, axis=1)[:, None]
        nearest = exponents.max(axis=1)
        sums.append(nearest + np.log(np.exp(np.maximum(exponents - nearest[:, None], -60)).sum(axis=1)))
    widths = np.sqrt(covariance.diagonal())
    inside = ndtr((bounds[:, 1] - points) / widths) - ndtr((bounds[:, 0] - points) / widths)
    ln_volume = 0.5 * np.linalg.slogdet(2 * np.pi * covariance)[1]
    return np.concatenate(sums) - np.log(count) - ln_volume - np.log(np.maximum(inside, 0.5)).sum(axis=1)


def credible_levels(samples: np.ndarray, points: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """For each point, the posterior mass of the smallest region that holds it. The arguments are as above."""
    probes, others = np.split(samples, [min(_MOST_PROBES, len(samples) // 4)])
    densities = ln_kernel_density(others, np.concatenate([probes, points]), bounds)
    return 1 - np.searchsorted(np.sort(densities[: len(probes)]), densities[len(probes) :]) / len(probes)


def information(samples: np.ndarray, prior_samples: np.ndarray, bins: int = 16) -> float:
    """The Kullback–Leibler divergence of one parameter's posterior from its prior, in nats. It is at most ln(bins)."""
    edges = np.quantile(prior_samples, np.linspace(0, 1, bins + 1)[1:-1])
    shares = np.bincount(np.searchsorted(edges, samples), minlength=bins) / len(samples)
    return float(shares @ np.log(np.maximum(shares * bins, 1e-300)))


Span = tuple[float, float]
_CELLS = 72


def span(values: np.ndarray, truth: float | None = None) -> Span:
    """All the samples but a few far outliers, and the true value unless it is very far from them."""
    least, low, high, greatest = np.quantile(values, [0, 0.003, 0.997, 1])
    low, high = max(low - 0.15 * (high - low), least), min(high + 0.15 * (high - low), greatest)
    if truth is not None and not low <= truth <= high and low - 3 * (high - low) < truth < high + 3 * (high - low):
        low, high = min(low, truth - 0.04 * (high - low)), max(high, truth + 0.04 * (high - low))
    return (float(low), float(high)) if high > low else (float(low) - 0.5, float(high) + 0.5)


def regions(
    panel: Any, x: np.ndarray, y: np.ndarray, levels: Sequence[float], colour: Any, filled: bool, opacity: float = 0.5
) -> None:
    """Outline the smallest regions that hold these shares of the samples.

    They are highest-density regions (Hyndman, Am. Stat. 50, 120, 1996), of a kernel density whose width follows Scott's
    rule (Multivariate Density Estimation, 1992).
    """
    from matplotlib.colors import to_rgba  # It is slow to import, and every run imports this module.

    spans = [span(x), span(y)]
    counts = np.histogram2d(x, y, _CELLS, spans)[0]
    # The kernel leans as the samples do, and is sized by their core, so that a far peak does not blur the main one.
    in_cells = np.array(
        [(values - low) / (high - low) * _CELLS for values, (low, high) in zip((x, y), spans, strict=True)]
    )
    core = np.clip(in_cells, *np.quantile(in_cells, [0.05, 0.95], axis=1)[:, :, None])
    kernel = np.cov(core) * len(x) ** (-1 / 3) + 0.5 * np.eye(2)
    density = smoothed(counts, kernel, "rescale")
    order = np.argsort(-density, axis=None)
    held = np.cumsum(counts.ravel()[order]) / len(x)
    heights = np.unique(density.ravel()[order[np.minimum(np.searchsorted(held, levels), len(order) - 1)]])
    # The outermost cells are stretched to the edges, where a region then ends.
    grids = [np.r_[low, low + (np.arange(_CELLS) + 0.5) * (high - low) / _CELLS, high] for low, high in spans]
    surface = np.pad(density, 1, mode="edge").T
    if filled:
        shades = [to_rgba(colour, alpha) for alpha in np.linspace(0, opacity, len(heights) + 1)[1:]]
        panel.contourf(*grids, surface, [*heights, 2 * surface.max()], colors=shades)
    panel.contour(*grids, surface, heights, colors=[colour], linewidths=0.8 if filled else 1.2)
