"""The likelihood of a sum of damped sinusoids in stationary noise. Its cost does not grow with the segment's length.

It is Eq. (8) of arXiv:2502.01093, without the constant.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from firefly_mpi.compiled.lanes import work_space
from firefly_mpi.likelihood import row_kernels
from firefly_mpi.likelihood.gaussians import Gaussians, fold_spaces
from firefly_mpi.likelihood.kernels import BLOCK_ROWS
from firefly_mpi.likelihood.row_kernels import STATE_SIZE, BackwardNoise
from firefly_mpi.likelihood.sweeps import Sweeper
from firefly_mpi.likelihood.whitening import Whitener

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
_POINTS_AT_A_TIME = 2048


def _e_folds(sinusoids: int) -> float:
    return float(min(_LEAST_E_FOLDS + _E_FOLDS_A_SINUSOID * sinusoids, -math.log(_EPSILON)))


def _repeats(exponents: np.ndarray) -> int:
    """How many neighbouring terms share each exponent, as a mode's polarisations do."""
    for terms in (3, 2):
        if all(np.array_equal(exponents[:, ::terms], exponents[:, each::terms]) for each in range(1, terms)):
            return terms
    return 1


@cache
def _state_space(detectors: int, sinusoids: int) -> np.ndarray:
    return work_space(detectors, sinusoids, STATE_SIZE, 2)


def _rows_of_passes(length: int) -> list[int]:
    """Where a pass may begin. Each is about a fifth later than the last, so their filters take little room."""
    blocks = [1]
    while blocks[-1] * BLOCK_ROWS < length:
        blocks.append(blocks[-1] + max(blocks[-1] // 5, 1))
    return [min(each * BLOCK_ROWS, length) for each in blocks]


def _backward_noise(whitened: Sequence[np.ndarray], whiteners: Sequence[Whitener]) -> BackwardNoise:
    lengths = np.array([len(each) for each in whitened])
    reflections, gains, data = np.zeros((3, len(lengths), lengths.max() + 1))
    entries = np.zeros((len(lengths), lengths.max() // BLOCK_ROWS + 2, 3), np.int64)
    filters: list[np.ndarray] = []
    stored = 0
    for detector, (own, whitener) in enumerate(zip(whitened, whiteners, strict=True)):
        length = len(own)
        reflections[detector, :length] = whitener.reflection[:length][::-1]
        gains[detector, :length] = 1 / whitener.deviation[:length][::-1]
        data[detector, :length] = own[::-1]
        passes = _rows_of_passes(length)
        served = 0
        for rows, whole in zip(passes, whitener.filters([length - rows for rows in passes]), strict=True):
            # The later coefficients meet powers of z that have died away.
            filters.append(np.column_stack([whole[:rows], whole[::-1][:rows]]))
            entries[detector, served:] = rows, stored, stored + len(filters[-1])
            served = rows // BLOCK_ROWS + 1
            stored += len(filters[-1])
    later_power = np.ascontiguousarray(np.cumsum(data[:, ::-1] ** 2, axis=1)[:, ::-1])
    return BackwardNoise(lengths, reflections, gains, data, later_power, entries, np.concatenate(filters))


class SinusoidLikelihood:
    """For signals Σ Re[(B₁ + i B₂) c exp(s t)], with t counted from each detector's first sample.

    s is indexed by point and sinusoid, and c by point, detector and sinusoid.
    """

    def __init__(
        self, strains: Sequence[np.ndarray], whiteners: Sequence[Whitener], intervals: Sequence[float]
    ) -> None:
        self._strains = strains
        self._whiteners = whiteners
        self._intervals = intervals
        self._from_the_end = [whitener.whiten(each[::-1]) for whitener, each in zip(whiteners, strains, strict=True)]
        self.samples = sum(map(len, strains))
        self.ln_noise_evidence = -0.5 * sum(float(each @ each) for each in self._from_the_end)

    def template_error(self, amplitudes: int) -> float:
        """Relative to a whitened template: its rounding, and what is left out. Tests hold it against 60 digits."""
        return 3 * _EPSILON + math.exp(-_e_folds(amplitudes // 2))

    def sweeper(self, last: Sequence[int]) -> Sweeper:
        """For many starts at once, all with the same end: as far as this sample of each detector."""
        return Sweeper(self._from_the_end, self._whiteners, self._intervals, last)

    @cached_property
    def own_sweeper(self) -> Sweeper:
        """For the first sample alone."""
        return self.sweeper([0] * len(self._strains))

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
        slowest_rate = np.abs(exponents.real).min(axis=1) * min(self._intervals)
        with np.errstate(divide="ignore", over="ignore"):
            return factors, growths * _ROUNDING_OF_OVERLAPS * (1 + 1 / slowest_rate)

    def by_rows(self, exponents: np.ndarray, coefficients: np.ndarray) -> Gaussians:
        """By the QR factorisation of the whitened templates, which keeps twice the digits that M does."""
        count, detectors, sinusoids = coefficients.shape
        columns = 2 * sinusoids + 1
        factors = np.zeros((count, columns, columns))
        work = *fold_spaces(columns), _state_space(detectors, sinusoids)
        row_kernels.fold_sinusoids(*self._sequences(exponents, coefficients), _e_folds(sinusoids), factors, *work)
        return Gaussians(factors)

    @cached_property
    def _noise(self) -> BackwardNoise:
        return _backward_noise(self._from_the_end, self._whiteners)

    def _sequences(
        self, exponents: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, BackwardNoise]:
        steps = np.exp(exponents[:, None, :] * np.array(self._intervals)[:, None], order="C")
        return steps, np.ascontiguousarray(coefficients, dtype=complex), self._noise

    @cached_property
    def whitened_data(self) -> np.ndarray:
        """All the detectors' samples, one after another, each whitened from its start."""
        pairs = zip(self._whiteners, self._strains, strict=True)
        return np.concatenate([whitener.whiten(strain) for whitener, strain in pairs])

    def whitened_templates(self, exponents: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Of shape (points, amplitudes, samples), with the samples as in `whitened_data`."""
        count, detectors, sinusoids = coefficients.shape
        templates = np.empty((count, 2 * sinusoids, self.samples))
        state = _state_space(detectors, sinusoids)
        row_kernels.whiten_forward(*self._sequences(exponents, coefficients), templates, state)
        return templates
