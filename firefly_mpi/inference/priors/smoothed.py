"""A joint prior that smooths samples, such as those of an earlier analysis."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, ndtri


class Smoothed:
    """A Gaussian kernel density in the normal quantiles of each parameter's range, so that none of it lies outside.

    The kernels are drawn in towards the mean, so that smoothing does not widen the prior (West, J. R. Stat. Soc. B 55,
    409, 1993). `transform` picks a kernel, and so has jumps: samplers explore the ranges instead, and weigh by
    `ln_density`.
    """

    def __init__(self, names: Sequence[str], samples: np.ndarray, bounds: np.ndarray) -> None:
        """`samples` has a column for each of the names, and `bounds` a row."""
        self.names = list(names)
        self._low, self._span = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
        count, ndim = samples.shape
        z = self._quantiles(samples, 0.1 / count)
        width = count ** (-1 / (ndim + 4))  # Scott's rule (Multivariate Density Estimation, 1992).
        self._root = width * np.linalg.cholesky(np.atleast_2d(np.cov(z.T)))
        self._centres = z.mean(axis=0) + (z - z.mean(axis=0)) * np.sqrt(1 - width**2)

    def _quantiles(self, values: np.ndarray, margin: float = 1e-16) -> np.ndarray:
        return ndtri(np.clip((values - self._low) / self._span, margin, 1 - margin))

    def transform(self, u: np.ndarray) -> np.ndarray:
        kernels, within = np.divmod(u[:, 0] * len(self._centres), 1)
        steps = ndtri(np.column_stack([np.clip(within, 1e-16, None), u[:, 1:]]))
        centres = self._centres[np.minimum(kernels.astype(int), len(self._centres) - 1)]
        return self._low + self._span * ndtr(centres + steps @ self._root.T)

    def ln_density(self, values: np.ndarray) -> np.ndarray:
        z = self._quantiles(values)
        inverse = np.linalg.inv(self._root).T
        places, centres = z @ inverse, self._centres @ inverse
        exponents = places @ centres.T - 0.5 * np.sum(centres**2, axis=1)
        nearest = exponents.max(axis=1)
        ln_mean = nearest + np.log(np.exp(np.maximum(exponents - nearest[:, None], -60)).mean(axis=1))
        ln_scale = np.log(self._root.diagonal()).sum() + np.log(self._span).sum()
        return ln_mean + 0.5 * np.sum(z**2 - places**2, axis=1) - ln_scale
