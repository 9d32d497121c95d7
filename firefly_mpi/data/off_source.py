"""What a background needs of the recordings: their noise away from the event, and any injected signal alone."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.config.settings import Config
from firefly_mpi.data.injections import make_signal
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.recordings import Strain, record
from firefly_mpi.data.segments import Dataset
from firefly_mpi.data.stretches import NOISE_DURATIONS
from firefly_mpi.errors import InputError, option

# Lengths of the segment that are left out before it, where the inspiral is, and after it.
_BEFORE, _AFTER = 5, 2
_LEAST_SEGMENTS, _SLIDES, _MOST_NUMBERS = 10, 8, 8_000_000


@dataclass(frozen=True)
class OffSource:
    """`pieces` holds each detector's whitened noise, of shape (pieces, samples). They overlap; `independent` do not."""

    pieces: list[np.ndarray]
    independent: int


def off_source(config: Config, dataset: Dataset) -> OffSource:
    """Filtered as the segment is, and whitened by its noise model."""
    if not config.conditioning.noise_duration:
        config = config.replace({"conditioning.noise_duration": NOISE_DURATIONS * config.segment.duration})
    inputs, pieces, counts = read_inputs([config]), [], []
    for name, own in inputs.detectors.items():
        if own.strain is None:
            raise InputError(f'{option("noise")}: {name} has no recorded strain to take noise from. Use "gaussian".')
        strain = record(config, name, own, None).analysed
        sides, count = _sides(strain), strain.count
        counts.append(sum(len(side) // count for side in sides))
        if counts[-1] < _LEAST_SEGMENTS:
            raise InputError(
                f"{option('noise')}: away from the event, the strain of {name} holds {counts[-1]} segments, and "
                f'{_LEAST_SEGMENTS} are needed. Give a longer recording, or use "gaussian".'
            )
        step = count // int(np.clip(_MOST_NUMBERS // (counts[-1] * count), 1, min(_SLIDES, count)))
        cut = [side[first : first + count] for side in sides for first in range(0, len(side) - count + 1, step)]
        pieces.append(np.array([dataset.segments[name].whitener.whiten(piece) for piece in cut]))
    return OffSource(pieces, min(counts))


def _sides(strain: Strain) -> tuple[np.ndarray, np.ndarray]:
    series = strain.series
    before = series.cut(series.first, strain.first - _BEFORE * strain.count)
    return before.values, series.cut(strain.first + (1 + _AFTER) * strain.count, series.end).values


def injected_strain(config: Config) -> dict[str, np.ndarray]:
    """The injected signal in each detector's segment, with no noise."""
    inputs, strains = read_inputs([config]), {}
    signal = make_signal(config, inputs.simulation)
    for name, own in inputs.detectors.items():
        recording = record(config, name, own, signal)
        assert recording.signal is not None
        strain = recording.analysed
        strains[name] = recording.signal[strain.first - strain.series.first :][: strain.count]
    return strains
