"""The likelihood of templates of any shape in stationary noise: Eq. (8) of arXiv:2502.01093, without the constant.

Each template is sampled, and whitened from the segment's end. One that has died away then needs no more samples.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.whitening import Whitener

_NUMBERS_AT_A_TIME = 60_000
_LEAST_POINTS_AT_A_TIME = 16
# Relative to a template: what is left out after it has died away.
_TRUNCATION = 1e-6


@dataclass(frozen=True)
class Signals:
    """A batch of signals Σ Re[(B₁ + i B₂) c g(t)]. Neighbouring terms may share a template g.

    Attributes:
        coefficients: c, by point, detector and term.
        durations: by point, the seconds after the first samples from which all its templates count as zero.
        templates: from some points, a detector and times after its first sample, to g by point, template and time.
    """

    coefficients: np.ndarray
    durations: np.ndarray
    templates: Callable[[np.ndarray, int, np.ndarray], np.ndarray]


class SampledLikelihood:
    def __init__(
        self, strains: Sequence[np.ndarray], whiteners: Sequence[Whitener], intervals: Sequence[float]
    ) -> None:
        self._strains = strains
        self._whiteners = whiteners
        self._intervals = intervals
        self._data = [whitener.whiten(each[::-1])[::-1] for whitener, each in zip(whiteners, strains, strict=True)]
        self.samples = sum(map(len, strains))
        self.ln_noise_evidence = -0.5 * sum(float(each @ each) for each in self._data)

    def template_error(self, amplitudes: int) -> float:
        """Relative to a whitened template. What is left out lies apart from the rest, so it counts in quadrature."""
        return _TRUNCATION**2

    def gaussians(self, signals: Signals) -> Gaussians:
        """Points of like duration go together, so that a long one does not slow the others."""
        count, _, terms = signals.coefficients.shape
        factors = np.empty((count, 2 * terms + 1, 2 * terms + 1))
        longest_first = np.argsort(-signals.durations, kind="stable")
        done = 0
        while done < count:
            lengths = self._lengths(float(signals.durations[longest_first[done]]))
            points = longest_first[done : done + max(_NUMBERS_AT_A_TIME // sum(lengths), _LEAST_POINTS_AT_A_TIME)]
            factors[points] = Gaussians.from_rows(self._rows(signals, points, lengths)).factor
            done += len(points)
        return Gaussians(factors)

    def _lengths(self, duration: float) -> list[int]:
        """By detector: how many samples lie within the duration."""
        if not math.isfinite(duration):
            return [len(each) for each in self._data]
        pairs = zip(self._data, self._intervals, strict=True)
        return [min(int(duration / interval) + 1, len(data)) for data, interval in pairs]

    def _rows(self, signals: Signals, points: np.ndarray, lengths: list[int]) -> np.ndarray:
        """By point, whitened sample and column: the templates and then the data. One last row has all later data."""
        terms = signals.coefficients.shape[2]
        rows = np.zeros((len(points), sum(lengths) + 1, 2 * terms + 1))
        first = 0
        for detector, length in enumerate(lengths):
            templates = signals.templates(points, detector, self._intervals[detector] * np.arange(length))
            whitened = self._whiteners[detector].whiten_many_backward(np.array([templates.real, templates.imag]))
            columns = _columns(whitened, signals.coefficients[points, detector])
            rows[:, first : first + length, :-1] = columns.transpose(0, 2, 1)
            rows[:, first : first + length, -1] = self._data[detector][:length]
            first += length
        later = np.concatenate([data[length:] for data, length in zip(self._data, lengths, strict=True)])
        rows[:, -1, -1] = np.linalg.norm(later)
        return rows

    @cached_property
    def whitened_data(self) -> np.ndarray:
        """All the detectors' samples, one after another, each whitened from its start."""
        pairs = zip(self._whiteners, self._strains, strict=True)
        return np.concatenate([whitener.whiten(strain) for whitener, strain in pairs])

    def whitened_templates(self, signals: Signals) -> np.ndarray:
        """Of shape (points, amplitudes, samples), with the samples as in `whitened_data`."""
        points = np.arange(len(signals.coefficients))
        by_detector = []
        for detector, (whitener, data) in enumerate(zip(self._whiteners, self._data, strict=True)):
            templates = signals.templates(points, detector, self._intervals[detector] * np.arange(len(data)))
            # To whiten from the start is to whiten the reversed series from its end.
            whitened = whitener.whiten_many_backward(np.array([templates.real, templates.imag])[..., ::-1])[..., ::-1]
            by_detector.append(_columns(whitened, signals.coefficients[:, detector]))
        return np.concatenate(by_detector, axis=2)


def _columns(parts: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """By point, amplitude and sample: Re(c g) and −Im(c g) of each term. `parts` are Re g and Im g."""
    _, count, templates, samples = parts.shape
    c = coefficients.reshape(count, templates, -1)
    rotations = np.stack([c.real, -c.imag, -c.imag, -c.real], axis=-1).reshape(count, templates, -1, 2)
    return (rotations @ parts.transpose(1, 2, 0, 3)).reshape(count, -1, samples)
