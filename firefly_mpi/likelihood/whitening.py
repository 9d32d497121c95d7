"""Stationary Gaussian noise, held as the reflection coefficients of its autocovariance.

Whitening turns the inner product aᵀC⁻¹b, Eq. (9) of arXiv:2502.01093, into a plain sum.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from firefly_mpi.likelihood import kernels

_LARGEST_MATRIX = 3000
_BLOCK = 96


def _levinson_in_long_double(acf: np.ndarray, reflection: np.ndarray, variance: np.ndarray) -> int:
    """As `kernels.levinson`, in a type that numba lacks."""
    forward, backward = acf[1:], acf
    for order in range(len(acf)):
        variance[order] = backward[0]
        if not backward[0] > 5 * np.finfo(acf.dtype).eps * acf[0]:
            return order
        if len(forward):
            k = reflection[order] = forward[0] / backward[0]
            forward, backward = forward[1:] - k * backward[1:-1], backward[:-1] - k * forward
    return len(acf)


class Whitener:
    """Multiplies by the inverse Cholesky factor of the ACF's Toeplitz matrix, which is never formed.

    `size` is the number of leading lags over which that matrix is positive definite.

    Raw strain is up to 10⁷ times louder than its unpredictable part, so an ACF in doubles would keep only two digits
    of what matters. Given a long-double ACF, the recursion runs in long double. Its coefficients are well
    conditioned, so they, and all that uses them, can be doubles.
    """

    def __init__(self, acf: np.ndarray) -> None:
        reflection, variance = np.zeros(len(acf)), np.zeros(len(acf))
        self._epsilon = float(np.finfo(np.longdouble if acf.dtype == np.longdouble else float).eps)
        if self._epsilon < np.finfo(float).eps:
            self.size = _levinson_in_long_double(acf, reflection, variance)
        else:
            self.size = kernels.levinson(np.array(acf, dtype=float), reflection, variance)
        self.reflection = reflection[: self.size]
        self.deviation = np.sqrt(variance[: self.size])
        self._backward_matrix = np.empty((0, 0))

    @property
    def rounding_error(self) -> float:
        """About how far rounding of the ACF may move the whitened variance, as a fraction of it."""
        return self._epsilon * float(self.deviation[0] / self.deviation[-1]) ** 2 * self.size**0.5

    def whiten(self, series: np.ndarray) -> np.ndarray:
        """A series of at most `size` samples, such that ⟨a|b⟩ = whiten(a) · whiten(b)."""
        if len(series) > self.size:
            raise ValueError(f"the ACF is positive definite over {self.size} samples, not {len(series)}")
        errors = kernels.prediction_errors(np.array(series, dtype=float), self.reflection)
        return errors / self.deviation[: len(series)]

    def whiten_backward(self, series: np.ndarray, count: int) -> np.ndarray:
        """The first `count` samples, whitened from the segment's end: each is predicted from the later ones.

        A stationary covariance is the same in reversed time, so this gives the same inner product as `whiten`. But a
        damped sinusoid stays one. Time is the last axis of `series`, which is taken for zero from its end on.
        """
        whitened = np.empty((*series.shape[:-1], count))
        for time, row in self._backward_rows(count):
            whitened[..., time] = series[..., time : time + len(row)] @ row[: max(series.shape[-1] - time, 0)]
        return whitened

    def whiten_many_backward(self, series: np.ndarray) -> np.ndarray:
        """As `whiten_backward`, for as many samples as the series have. It keeps the matrix, unless that is large."""
        count = series.shape[-1]
        if count > _LARGEST_MATRIX:
            return self.whiten_backward(series, count)
        if count > len(self._backward_matrix):
            size = min(2 * count, self.size, _LARGEST_MATRIX)
            self._backward_matrix = np.zeros((size, size))
            for time, row in self._backward_rows(size):
                self._backward_matrix[time, time:] = row[: size - time]
        rows = np.ascontiguousarray(series).reshape(-1, count)
        whitened = np.empty_like(rows)
        # The matrix is triangular, so blocks save half of the work.
        for first in range(0, count, _BLOCK):
            block = slice(first, min(first + _BLOCK, count))
            whitened[:, block] = rows[:, first:] @ self._backward_matrix[block, first:count].T
        return whitened.reshape(series.shape)

    def _backward_rows(self, count: int) -> Iterator[tuple[int, np.ndarray]]:
        """The first `count` samples, last to first, each with the weights that whiten it, from itself on."""
        (predictor,) = self.filters([self.size - count])
        for order in range(self.size - count, self.size):
            yield self.size - 1 - order, predictor / self.deviation[order]
            predictor = np.append(predictor, 0)
            predictor = predictor - self.reflection[order] * predictor[::-1]

    def filters(self, orders: Sequence[int]) -> list[np.ndarray]:
        """The prediction-error filters of these orders. Each begins with a 1."""
        return [self.polynomials(np.zeros(order + 1))[:, 0].copy() for order in orders]

    def polynomials(self, whitened: np.ndarray) -> np.ndarray:
        """Three columns: the filter that whitens d's first sample from the later ones, that in reverse, and C⁻¹d.

        `whitened` is d, whitened from its end and listed from there.
        """
        found = np.zeros((3, len(whitened)))
        kernels.weigh_by_inverse(whitened, self.reflection, self.deviation, found)
        return np.column_stack([found[1], found[1, ::-1], found[0]])

    def colour(self, white: np.ndarray) -> np.ndarray:
        """Noise of any length from unit normals. Any `size` samples in a row have exactly the ACF."""
        deviation = self.deviation[np.minimum(np.arange(len(white)), self.size - 1)]
        return kernels.series_from_errors(white * deviation, self.reflection)

    def spectrum(self, interval: float) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies, and the one-sided PSD of greatest entropy that has this ACF."""
        (predictor,) = self.filters([self.size - 1])
        length = max(4 * self.size, 8192)
        amplitude = np.abs(self.deviation[-1] / np.fft.rfft(predictor, length))
        return np.fft.rfftfreq(length, interval), 2 * interval * amplitude**2


class StationaryData:
    """Each detector's strain, its noise, and the seconds between its samples.

    Attributes:
        from_the_end: each detector's strain, whitened from its end and listed from there.
        samples: of all the detectors.
    """

    def __init__(
        self, strains: Sequence[np.ndarray], whiteners: Sequence[Whitener], intervals: Sequence[float]
    ) -> None:
        self._strains = strains
        self.whiteners = whiteners
        self.intervals = intervals
        self.from_the_end = [whitener.whiten(each[::-1]) for whitener, each in zip(whiteners, strains, strict=True)]
        self.samples = sum(map(len, strains))
        self.ln_noise_evidence = -0.5 * sum(float(each @ each) for each in self.from_the_end)

    @cached_property
    def whitened_by_detector(self) -> list[np.ndarray]:
        """Each detector's samples, whitened from their start."""
        return [whitener.whiten(strain) for whitener, strain in zip(self.whiteners, self._strains, strict=True)]

    @property
    def whitened_data(self) -> np.ndarray:
        return np.concatenate(self.whitened_by_detector)

    @cached_property
    def rows(self) -> list[np.ndarray]:
        """For each detector, as `row_kernels.py` describes them."""
        return [
            np.column_stack([each.reflection[: len(data)], 1 / each.deviation[: len(data)], data])[::-1].copy()
            for each, data in zip(self.whiteners, self.from_the_end, strict=True)
        ]
