"""The fitted signal, from a record alone."""

import numpy as np

from firefly_mpi.config.components import is_at_hand
from firefly_mpi.config.model import Model
from firefly_mpi.errors import InputError
from firefly_mpi.physics.components import DampedSinusoid
from firefly_mpi.physics.components.sinusoids import exponent_of
from firefly_mpi.physics.parameters import DAMPING_TIME, FREQUENCY
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.results.record import Record


def has_waveforms(record: Record) -> bool:
    """A file holds no templates that came from Python."""
    return bool(record.dataset.segments) and all(map(is_at_hand, record.config["model"].get("components", ())))


def model_of(record: Record) -> Ringdown:
    """The record's components. The modes' frequencies are among the samples, so its spectrum is not needed."""
    if not record.dataset.segments:
        raise InputError("this result is of templates given in Python, so it holds no strain and no waveforms.")
    if not has_waveforms(record):
        raise InputError(
            "model.components came from Python, and a file cannot hold them. Make a Config with them again, and then "
            "go on."
        )
    return Model(**record.config["model"] | {"spectrum": None}).build(record.dataset.segments)


def mode_waveforms(record: Record, detector: str, rows: slice | np.ndarray, samples: int | None = None) -> np.ndarray:
    """The strain, of shape (posterior `rows`, components, the first `samples` of the detector's segment)."""
    model = model_of(record)
    segment = record.dataset.segments[detector]
    drawn = {name: np.array([value]) for name, value in record.exploration.fixed.items()}
    drawn |= {name: values[rows] for name, values in (record.posterior | record.derived).items()}
    amplitudes = model.amplitudes.from_described(drawn)
    exponents = np.zeros((len(amplitudes), len(model.components)), complex)
    for at, each in enumerate(model.components):
        if isinstance(each, DampedSinusoid):
            exponents[:, at] = exponent_of(
                drawn[FREQUENCY.of(each.label).name], drawn[DAMPING_TIME.of(each.label).name]
            )
    times = np.arange(len(segment.strain))[:samples] * segment.interval
    return model.waveforms(drawn, amplitudes, segment.view(detector), times, exponents)


def best_strain(record: Record) -> dict[str, np.ndarray]:
    """By detector: the signal of the most likely sample."""
    best = np.argmax(record.posterior["log_likelihood"], keepdims=True)
    return {name: mode_waveforms(record, name, best)[0].sum(axis=0) for name in record.dataset.segments}
