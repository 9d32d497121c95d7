"""The likelihood of templates of any shape, in stationary noise or any other: Eq. (8) of arXiv:2502.01093.

The constant is left out. In stationary noise each template is whitened from the segment's end, so one that has died
away needs no more samples. Templates that a reduced basis holds need only a few samples each, however long they last.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.whitening import StationaryData

_NUMBERS_AT_A_TIME = 60_000
_LEAST_POINTS_AT_A_TIME = 16


@dataclass(frozen=True)
class Signals:
    """A batch of signals Σ Re[(B₁ + i B₂) c g(t)]. Neighbouring terms may share a template g.

    Attributes:
        coefficients: c, by point, detector and term.
        templates: from some points, and each detector's times after its first sample, to each detector's g by point,
            template and time.
        durations: gives, by point, the seconds after the first samples from which all its templates count as zero.
    """

    coefficients: np.ndarray
    templates: Callable[[np.ndarray, Sequence[np.ndarray]], list[np.ndarray]]
    durations: Callable[[], np.ndarray]


class Basis(Protocol):
    """Of one detector, as `ReducedBasis` describes it."""

    @property
    def times(self) -> np.ndarray: ...

    @property
    def from_values(self) -> np.ndarray: ...

    @property
    def rows(self) -> np.ndarray: ...


class SampledLikelihood(StationaryData):
    def template_error(self, amplitudes: int) -> float:
        """Relative to a whitened template: its rounding."""
        return 30 * float(np.finfo(float).eps)

    def gaussians(self, signals: Signals) -> Gaussians:
        """Points of like duration go together, so that a long one does not slow the others."""
        count, _, terms = signals.coefficients.shape
        factors = np.empty((count, 2 * terms + 1, 2 * terms + 1))
        durations = signals.durations()
        longest_first = np.argsort(-durations, kind="stable")
        done = 0
        while done < count:
            lengths = self._lengths(float(durations[longest_first[done]]))
            points = longest_first[done : done + _points_at_a_time(sum(lengths))]
            parts = _parts(signals.templates(points, self._times(lengths)))
            whitened = [each.whiten_many_backward(own) for each, own in zip(self.whiteners, parts, strict=True)]
            pairs = list(zip(self.rows, lengths, strict=True))
            early = np.concatenate([rows[:length, 2] for rows, length in pairs])
            late = np.concatenate([rows[length:, 2] for rows, length in pairs])
            columns = _columns_of(whitened, signals.coefficients[points])
            factors[points] = _factors(columns, early, float(np.linalg.norm(late)))
            done += len(points)
        return Gaussians(factors)

    def _lengths(self, duration: float) -> list[int]:
        """By detector: how many samples lie within the duration."""
        if not math.isfinite(duration):
            return [len(each) for each in self.rows]
        pairs = zip(self.rows, self.intervals, strict=True)
        return [min(int(duration / interval) + 1, len(rows)) for rows, interval in pairs]

    def _times(self, lengths: Sequence[int]) -> list[np.ndarray]:
        return [interval * np.arange(length) for interval, length in zip(self.intervals, lengths, strict=True)]

    def whitened_templates(self, signals: Signals) -> np.ndarray:
        """Of shape (points, amplitudes, samples), with the samples as in `whitened_data`."""
        points = np.arange(len(signals.coefficients))
        parts = _parts(signals.templates(points, self._times(self._lengths(math.inf))))
        # To whiten from the start is to whiten the reversed series from its end.
        pairs = zip(self.whiteners, parts, strict=True)
        whitened = [whitener.whiten_many_backward(own[..., ::-1])[..., ::-1] for whitener, own in pairs]
        return _columns_of(whitened, signals.coefficients)


class ReducedLikelihood:
    """For templates that these bases hold. `whitened` are each detector's data, whitened from their start."""

    def __init__(self, bases: Sequence[Basis], whitened: Sequence[np.ndarray]) -> None:
        self.bases = bases
        coordinates = [basis.rows @ data for basis, data in zip(bases, whitened, strict=True)]
        self.data = np.concatenate(coordinates)
        unseen = [data - own @ basis.rows for basis, data, own in zip(bases, whitened, coordinates, strict=True)]
        self._unseen = float(np.linalg.norm(np.concatenate(unseen)))

    def columns(self, signals: Signals, points: np.ndarray) -> np.ndarray:
        """By point, amplitude and coordinate."""
        values = signals.templates(points, [each.times for each in self.bases])
        whitened = [whitened_parts(own, basis) for own, basis in zip(values, self.bases, strict=True)]
        return _columns_of(whitened, signals.coefficients[points])

    def gaussians(self, signals: Signals) -> Gaussians:
        count = len(signals.coefficients)
        batches = np.array_split(np.arange(count), -(-count // _points_at_a_time(len(self.data))))
        factors = [_factors(self.columns(signals, points), self.data, self._unseen) for points in batches]
        return Gaussians(np.concatenate(factors))


def _points_at_a_time(samples: int) -> int:
    return max(_NUMBERS_AT_A_TIME // samples, _LEAST_POINTS_AT_A_TIME)


def _parts(templates: Sequence[np.ndarray]) -> list[np.ndarray]:
    """For each detector: by point, template, real and imaginary part, and sample."""
    return [np.stack([each.real, each.imag], axis=2) for each in templates]


def whitened_parts(values: np.ndarray, basis: Basis) -> np.ndarray:
    """From templates at the basis's times to their coordinates, in the shape of `_parts`."""
    (parts,) = _parts([values])
    return (parts.reshape(-1, len(basis.times)) @ basis.from_values).reshape(parts.shape)


def _columns_of(parts: Sequence[np.ndarray], coefficients: np.ndarray) -> np.ndarray:
    """By point, amplitude and the samples of all the detectors: Re(c g) and −Im(c g) of each term."""
    count, templates, _, _ = parts[0].shape
    by_detector = []
    for detector, own in enumerate(parts):
        c = coefficients[:, detector].reshape(count, templates, -1)
        rotations = np.stack([c.real, -c.imag, -c.imag, -c.real], axis=-1).reshape(count, templates, -1, 2)
        by_detector.append((rotations @ own).reshape(count, -1, own.shape[-1]))
    return np.concatenate(by_detector, axis=2)


def _factors(columns: np.ndarray, data: np.ndarray, unseen: float) -> np.ndarray:
    """As `Gaussians` has them. `unseen` is the norm of the data in all other directions than those of `data`."""
    count, amplitudes, samples = columns.shape
    rows = np.zeros((count, samples + 1, amplitudes + 1))
    rows[:, :-1, :-1] = columns.transpose(0, 2, 1)
    rows[:, :-1, -1] = data
    rows[:, -1, -1] = unseen
    return Gaussians.from_rows(rows).factor


_TEMPLATE_VALUES_AT_A_TIME = 2_000_000


class TemplateLikelihood:
    """The function's templates fill `columns` out of `size`, and the others are zero. B is counted from `centre`."""

    def __init__(
        self,
        templates: Callable[[dict[str, np.ndarray]], np.ndarray],
        data: np.ndarray,
        noise: float | np.ndarray,
        columns: np.ndarray,
        size: int,
        centre: np.ndarray,
    ) -> None:
        self._templates, self._columns, self._size, self._centre = templates, columns, size, centre
        data, noise = np.asarray(data, dtype=float), np.asarray(noise, dtype=float)
        if data.ndim != 1 or not np.isfinite(data).all():
            raise InputError("data: give one finite number for each measurement.")
        if noise.shape not in ((), data.shape, data.shape * 2) or not np.isfinite(noise).all():
            raise InputError("noise: give a finite standard deviation, one for each datum, or their covariance matrix.")
        try:
            if not (
                np.allclose(noise, noise.T, rtol=1e-10, atol=0)
                and np.all(noise.diagonal() > 0 if noise.ndim == 2 else noise > 0)
            ):
                raise np.linalg.LinAlgError
            self._whitener = np.linalg.inv(np.linalg.cholesky(noise)) if noise.ndim == 2 else 1 / noise
        except np.linalg.LinAlgError:
            raise InputError(
                "noise: deviations must be positive, and a covariance symmetric and positive definite."
            ) from None
        self._data = self._whiten(data[None, :, None])[0, :, 0]
        self.samples = len(data)
        self.ln_noise_evidence = -0.5 * float(self._data @ self._data)

    def template_error(self, amplitudes: int) -> float:
        """Relative to a whitened template, however many there are."""
        return 4 * float(np.finfo(float).eps)

    def _whiten(self, templates: np.ndarray) -> np.ndarray:
        return self._whitener @ templates if self._whitener.ndim == 2 else templates * self._whitener.reshape(-1, 1)

    def __call__(self, theta: Mapping[str, np.ndarray]) -> Gaussians:
        count = max(map(len, theta.values()), default=1)
        factors = []
        step = max(_TEMPLATE_VALUES_AT_A_TIME // (len(self._data) * self._size), 1)
        for start in range(0, count, step):
            batch = {name: np.broadcast_to(values, count)[start : start + step] for name, values in theta.items()}
            templates = np.asarray(self._templates(batch))
            expected = (min(step, count - start), len(self._data), len(self._columns))
            if templates.shape != expected or templates.dtype.kind not in "fiu":
                raise InputError(
                    f"templates: it must return real numbers of shape (points, data, columns) = {expected}, "
                    f"and returned {templates.dtype} of shape {templates.shape}."
                )
            whitened, rows = self._whiten(templates), np.zeros((*expected[:2], self._size + 1))
            rows[:, :, self._columns], rows[:, :, -1] = whitened, self._data - whitened @ self._centre
            factors.append(Gaussians.from_rows(rows).factor)
        return Gaussians(np.concatenate(factors))
