"""The data that the likelihood sees: for each detector, one segment of strain and its autocovariance."""

import json
from dataclasses import dataclass, field

import numpy as np

from firefly_mpi.data.inputs import checksum
from firefly_mpi.physics.detectors import Response


@dataclass(frozen=True)
class Segment:
    """Times are in seconds after the reference time, at this detector.

    The model at the first sample is the model at its amplitudes' time, evolved by `lag` less the wave's delay.
    The noise model describes `band_share` of the frequencies, and ignores the rest.
    """

    strain: np.ndarray
    acf: np.ndarray
    interval: float
    first_sample: int
    requested_start: float
    actual_start: float
    lag: float
    response: Response
    band_share: float


@dataclass(frozen=True)
class Dataset:
    """`truth` holds the parameters of an injection; `off_source` the whitened variance after each segment."""

    segments: dict[str, Segment]
    checksums: dict[str, str]
    truth: dict[str, float] = field(default_factory=dict)
    off_source: dict[str, tuple[float, int]] = field(default_factory=dict)

    def fingerprint(self) -> dict[str, str]:
        """Equal for two analyses exactly when their likelihoods are of the same data, and evidences compare."""
        return {name: checksum(s.strain, s.acf) for name, s in sorted(self.segments.items())} or self.checksums

    @property
    def data_id(self) -> str:
        return checksum(np.frombuffer(json.dumps(sorted(self.fingerprint().values())).encode(), np.uint8))[:16]
