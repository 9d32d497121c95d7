"""The likelihood of a sum of damped sinusoids in stationary noise. Its cost does not grow with the segment's length.

It is Eq. (8) of arXiv:2502.01093, without the constant.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from firefly_mpi.likelihood import row_kernels
from firefly_mpi.likelihood.gaussians import Gaussians, fold_spaces
from firefly_mpi.likelihood.kernels import BLOCK_ROWS
from firefly_mpi.likelihood.sweeps import Sweeper
from firefly_mpi.likelihood.whitening import StationaryData

_EPSILON = float(np.finfo(float).eps)
# Row by row, a sinusoid is followed for this many e-folds, and for more where there are many. Each overtone makes the
# templates some twenty times worse conditioned. From six sinusoids on, what is left out is below the rounding.
_LEAST_E_FOLDS = 20
_E_FOLDS_A_SINUSOID = 3
# M is formed for up to so many sinusoids, and is used where its rounding moves ln L by less than this.
_MOST_FOR_OVERLAPS = 8
_MOST_ERROR_OF_OVERLAPS = 1e-6
# The relative error of M is below this, times the samples in an e-fold of the slowest sinusoid.
_ROUNDING_OF_OVERLAPS = 8 * _EPSILON
_POINTS_AT_A_TIME, _POINTS_IN_CACHE = 2048, 64


def _e_folds(sinusoids: int) -> float:
    return float(min(_LEAST_E_FOLDS + _E_FOLDS_A_SINUSOID * sinusoids, -math.log(_EPSILON)))


def _repeats(exponents: np.ndarray) -> int:
    """How many neighbouring terms share each exponent, as a mode's polarisations do."""
    for terms in (3, 2):
        if all(np.array_equal(exponents[:, ::terms], exponents[:, each::terms]) for each in range(1, terms)):
            return terms
    return 1


class SinusoidLikelihood(StationaryData):
    """For signals Σ Re[(B₁ + i B₂) c exp(s t)], with t counted from each detector's first sample.

    s is indexed by point and sinusoid, and c by point, detector and sinusoid.
    """

    def template_error(self, amplitudes: int) -> float:
        """Relative to a whitened template: its rounding, and what is left out. Tests hold it against 60 digits."""
        return 3 * _EPSILON + math.exp(-_e_folds(amplitudes // 2))

    def sweeper(self, last: Sequence[int]) -> Sweeper:
        """For many starts at once, all with the same end: as far as this sample of each detector."""
        return Sweeper(self, last)

    @cached_property
    def own_sweeper(self) -> Sweeper:
        """For the first sample alone."""
        return self.sweeper([0] * len(self.whiteners))

    def gaussians(self, exponents: np.ndarray, coefficients: np.ndarray) -> Gaussians:
        """From M wherever its rounding cannot matter, which is quicker, and elsewhere by rows."""
        count, sinusoids = exponents.shape
        if sinusoids > _MOST_FOR_OVERLAPS:
            return self.by_rows(exponents, coefficients)
        if count > _POINTS_AT_A_TIME:
            parts = [slice(first, first + _POINTS_AT_A_TIME) for first in range(0, count, _POINTS_AT_A_TIME)]
            by_part = [self.gaussians(exponents[part], coefficients[part]).factor for part in parts]
            return Gaussians(np.concatenate(by_part))
        factors, errors = self.by_overlaps(exponents, coefficients)
        is_rough = ~(errors < _MOST_ERROR_OF_OVERLAPS)
        if is_rough.any():
            factors[is_rough] = self.by_rows(exponents[is_rough], coefficients[is_rough]).factor
        return Gaussians(factors)

    def by_overlaps(self, exponents: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By point: the Cholesky factor of M, as `Gaussians` has it, and how far rounding may have moved ln L."""
        count, detectors, sinusoids = coefficients.shape
        terms = _repeats(exponents)
        sweep = self.own_sweeper.sweep(exponents[:, ::terms])
        links = np.repeat(np.arange(sinusoids // terms), 2).reshape(-1, 2)
        overlaps = sweep.overlaps(0, coefficients.reshape(count, detectors, -1, terms), links)
        factors, growths = overlaps.factorised(-2 * self.ln_noise_evidence)
        slowest_rate = np.abs(exponents.real).min(axis=1) * min(self.intervals)
        with np.errstate(divide="ignore", over="ignore"):
            return factors, growths * _ROUNDING_OF_OVERLAPS * (1 + 1 / slowest_rate)

    def by_rows(self, exponents: np.ndarray, coefficients: np.ndarray) -> Gaussians:
        """By the QR factorisation of the whitened templates, which keeps twice the digits that M does."""
        count, detectors, sinusoids = coefficients.shape
        columns = 2 * sinusoids + 1
        factors = np.empty((count, columns, columns))
        for first in range(0, count, _POINTS_IN_CACHE):
            part = slice(first, first + _POINTS_IN_CACHE)
            by_detector = np.zeros((detectors, *factors[part].shape))
            for detector, own in enumerate(by_detector):
                sequences = self._sequences(exponents[part], coefficients[part], detector)
                filters = self._filters[detector]
                row_kernels.fold_sinusoids(*sequences, filters, _e_folds(sinusoids), own, *fold_spaces(columns))
            factors[part] = by_detector[0] if detectors == 1 else Gaussians.from_rows(np.hstack([*by_detector])).factor
        return Gaussians(factors)

    @cached_property
    def _filters(self) -> list[np.ndarray]:
        """For each detector, as `fold_sinusoids` takes them."""
        found = []
        for whitener, length in zip(self.whiteners, map(len, self.rows), strict=True):
            passes = BLOCK_ROWS << np.arange(((length - 1) // BLOCK_ROWS).bit_length() + 1)
            filters = np.zeros((len(passes), length, 2))
            for own, whole in zip(filters, whitener.filters(np.maximum(length - passes, 0).tolist()), strict=True):
                own[: len(whole)] = np.column_stack([whole, whole[::-1]])
            found.append(filters)
        return found

    def _sequences(
        self, exponents: np.ndarray, coefficients: np.ndarray, detector: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        steps = np.exp(exponents * self.intervals[detector], order="C")
        return steps, np.ascontiguousarray(coefficients[:, detector], dtype=complex), self.rows[detector]

    def whitened_templates(self, exponents: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Of shape (points, amplitudes, samples), with the samples as in `whitened_data`."""
        templates = np.empty((len(coefficients), 2 * exponents.shape[1], self.samples))
        edge = 0
        for detector, rows in enumerate(self.rows):
            row_kernels.whiten_forward(*self._sequences(exponents, coefficients, detector), edge, templates)
            edge += len(rows)
        return templates
