"""The likelihood of a sum of damped sinusoids in stationary noise. Its cost does not grow with the segment's length.

It is Eq. (8) of arXiv:2502.01093, without the constant.
"""

import math
from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.likelihood import sinusoid_kernels
from firefly_mpi.likelihood.gaussians import Gaussians, fold_spaces
from firefly_mpi.likelihood.kernels import BLOCK_ROWS
from firefly_mpi.likelihood.sinusoid_kernels import END_SIZE, STATE_SIZE, BackwardNoise
from firefly_mpi.likelihood.sweeps import Sweep
from firefly_mpi.likelihood.whitening import Whitener

_EPSILON = float(np.finfo(float).eps)
# A sinusoid is followed for this many e-folds, and for more where there are many. Each overtone makes the templates
# some twenty times worse conditioned. From six sinusoids on, what is left out is below the rounding.
_LEAST_E_FOLDS = 20
_E_FOLDS_A_SINUSOID = 3
# A sweep's Gaussian priors keep it well conditioned, however many sinusoids it has.
_E_FOLDS_OF_A_SWEEP = 28.0


def _e_folds(sinusoids: int) -> float:
    return float(min(_LEAST_E_FOLDS + _E_FOLDS_A_SINUSOID * sinusoids, -math.log(_EPSILON)))


@cache
def _work_spaces(detectors: int, sinusoids: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factor, a block of rows, and the state of the recursion."""
    return *fold_spaces(2 * sinusoids + 1), work_space(detectors, sinusoids, STATE_SIZE, 2)


def _rows_of_passes(length: int) -> list[int]:
    """Where a pass may begin. Each is about a fifth later than the last, so their filters take little room."""
    blocks = [1]
    while blocks[-1] * BLOCK_ROWS < length:
        blocks.append(blocks[-1] + max(blocks[-1] // 5, 1))
    return [min(each * BLOCK_ROWS, length) for each in blocks]


def _backward_noise(strains: Sequence[np.ndarray], whiteners: Sequence[Whitener]) -> BackwardNoise:
    lengths = np.array([len(strain) for strain in strains])
    reflections, gains, data = np.zeros((3, len(lengths), lengths.max() + 1))
    entries = np.zeros((len(lengths), lengths.max() // BLOCK_ROWS + 2, 3), np.int64)
    filters: list[np.ndarray] = []
    stored = 0
    for detector, (strain, whitener) in enumerate(zip(strains, whiteners, strict=True)):
        length = len(strain)
        reflections[detector, :length] = whitener.reflection[:length][::-1]
        gains[detector, :length] = 1 / whitener.deviation[:length][::-1]
        data[detector, :length] = whitener.whiten(strain[::-1])[::-1]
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
        self._noise = _backward_noise(strains, whiteners)
        self._intervals, self._interval_of_detector = np.unique(intervals, return_inverse=True)
        self.samples = int(self._noise.lengths.sum())
        self.ln_noise_evidence = -0.5 * float(self._noise.later_power[:, 0].sum())

    def template_error(self, amplitudes: int) -> float:
        """Relative to a whitened template: its rounding, and what is left out. Tests hold it against 60 digits."""
        return 3 * _EPSILON + math.exp(-_e_folds(amplitudes // 2))

    def _steps(self, exponents: np.ndarray) -> np.ndarray:
        """z, by point, detector and sinusoid."""
        by_interval = np.exp(exponents[:, None, :] * self._intervals[:, None])
        return np.ascontiguousarray(by_interval.take(self._interval_of_detector, axis=1))

    def _passes(
        self, exponents: np.ndarray, coefficients: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, BackwardNoise, float]:
        firsts = np.ascontiguousarray(coefficients, dtype=complex)
        return self._steps(exponents), firsts, self._noise, _e_folds(exponents.shape[1])

    def gaussians(self, exponents: np.ndarray, coefficients: np.ndarray) -> Gaussians:
        count, detectors, sinusoids = coefficients.shape
        factors = np.zeros((count, 2 * sinusoids + 1, 2 * sinusoids + 1))
        work = _work_spaces(detectors, sinusoids)
        sinusoid_kernels.fold_sinusoids(*self._passes(exponents, coefficients), factors, *work)
        return Gaussians(factors)

    def ln_likelihood(self, exponents: np.ndarray, coefficients: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """At one B for each point, which is quicker than the whole Gaussian."""
        count, detectors, sinusoids = coefficients.shape
        misfits = np.empty((-(-count // WIDTH), WIDTH))
        passes = self._passes(exponents, coefficients * amplitudes.view(complex)[:, None])
        sinusoid_kernels.misfit_of_sinusoids(*passes, misfits, *_work_spaces(detectors, sinusoids)[1:])
        return -0.5 * misfits.ravel()[:count]

    def sweep(self, exponents: np.ndarray, skipped: np.ndarray) -> Sweep:
        """For many starts at once, all with the same end. `skipped` counts samples, by start and detector."""
        detectors = len(self._noise.lengths)
        slots = np.full((detectors, skipped.max() + 1), -1)
        for own, samples in zip(slots, map(np.unique, skipped.T), strict=True):
            own[samples] = np.arange(len(samples))
        steps = self._steps(exponents)
        count, sinusoids = exponents.shape
        ends = work_space(detectors, slots.max() + 1, -(-count // WIDTH), sinusoids, END_SIZE, 2)
        state = _work_spaces(detectors, sinusoids)[2]
        sinusoid_kernels.sweep_sinusoids(steps, self._noise, _E_FOLDS_OF_A_SWEEP, slots, ends, state)
        return Sweep(exponents, steps, ends, slots[np.arange(detectors), skipped])

    @cached_property
    def whitened_data(self) -> np.ndarray:
        """All the detectors' samples, one after another, each whitened from its start."""
        pairs = zip(self._whiteners, self._strains, strict=True)
        return np.concatenate([whitener.whiten(strain) for whitener, strain in pairs])

    def whitened_templates(self, exponents: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Of shape (points, amplitudes, samples), with the samples as in `whitened_data`."""
        count, detectors, sinusoids = coefficients.shape
        templates = np.empty((count, 2 * sinusoids, self.samples))
        steps, firsts, noise, _ = self._passes(exponents, coefficients)
        sinusoid_kernels.whiten_forward(steps, firsts, noise, templates, _work_spaces(detectors, sinusoids)[2])
        return templates
