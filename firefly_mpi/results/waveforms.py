"""The fitted signal, from a record alone."""

import numpy as np

from firefly_mpi.config.tables import Model
from firefly_mpi.errors import InputError
from firefly_mpi.physics.parameters import DAMPING_TIME, FREQUENCY
from firefly_mpi.physics.ringdown import Ringdown, View, exponent_of
from firefly_mpi.results.record import Record


def model_of(record: Record) -> Ringdown:
    """The record's modes and polarisation. Its frequencies are among the samples, so its spectrum is not needed."""
    if not record.dataset.segments:
        raise InputError("this result is of templates given in Python, so it holds no strain and no waveforms.")
    return Model(**record.config["model"] | {"spectrum": None}).build(record.dataset.segments)


def mode_waveforms(record: Record, detector: str, rows: slice | np.ndarray, samples: int | None = None) -> np.ndarray:
    """The strain of each mode, of shape (posterior `rows`, modes, the first `samples` of the detector's segment)."""
    model = model_of(record)
    segment = record.dataset.segments[detector]
    drawn = {name: np.array([value]) for name, value in record.exploration.fixed.items()}
    drawn |= {name: values[rows] for name, values in (record.posterior | record.derived).items()}
    exponents = np.column_stack(
        [exponent_of(drawn[FREQUENCY.of(m.label).name], drawn[DAMPING_TIME.of(m.label).name]) for m in model.modes]
    )
    times = np.arange(len(segment.strain))[:samples] * segment.interval
    view = View(segment.response, segment.lag, detector)
    return model.waveforms(drawn, model.amplitudes(drawn), view, times, exponents)


def best_strain(record: Record) -> dict[str, np.ndarray]:
    """By detector: the signal of the most likely sample."""
    best = np.argmax(record.posterior["log_likelihood"], keepdims=True)
    return {name: mode_waveforms(record, name, best)[0].sum(axis=0) for name in record.dataset.segments}
