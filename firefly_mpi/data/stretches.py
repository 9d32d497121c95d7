"""Which part of a recording an analysis needs."""

import numpy as np

from firefly_mpi.config import Config, source_angles
from firefly_mpi.physics.detectors import Response

# The default length of the stretch that is filtered and gives the noise estimate, in durations of the segment.
NOISE_DURATIONS = 320
# Otherwise this much is read after the segment, to check that the data there whiten to unit variance.
OFF_SOURCE_DURATIONS = 8


def arrival(config: Config, response: Response) -> float:
    """When the segment is asked to start in a detector, in seconds after the reference time."""
    return config.segment.seconds(config.segment.start) + float(response.delay(source_angles(config)))


def stretch(config: Config, name: str, response: Response) -> tuple[float, float]:
    """The span of strain that the analysis uses, in seconds after the reference time."""
    start, duration, conditioning = arrival(config, response), config.segment.duration, config.conditioning
    if config.data[name].given("acf", "psd", "asd") and not conditioning.given("f_min", "sample_rate"):
        return start, start + (1 + OFF_SOURCE_DURATIONS) * duration
    settling = max(32 / (conditioning.f_min or np.inf), 1024 / (conditioning.sample_rate or np.inf))
    half = (conditioning.noise_duration or max(NOISE_DURATIONS * duration, 2 * settling)) / 2
    return start - half, start + duration + half
