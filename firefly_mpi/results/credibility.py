"""Smooth densities of samples, and the credible levels of points under them."""

import math

import numpy as np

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
