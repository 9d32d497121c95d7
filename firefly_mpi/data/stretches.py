"""Which part of a recording an analysis needs."""

import numpy as np

from firefly_mpi.config.settings import Config, source_angles
from firefly_mpi.data.series import Grid
from firefly_mpi.errors import InputError
from firefly_mpi.physics.responses import Response

MIN_SAMPLES, MAX_SAMPLES = 4, 131_072
# The default length of the stretch that is filtered and gives the noise estimate, in durations of the segment.
NOISE_DURATIONS = 320
# This much after the segment serves to check that the data there whiten to unit variance.
OFF_SOURCE_DURATIONS = 8
_LEAST_MARGIN_SECONDS, _LEAST_MARGIN_DURATIONS = 8, 5


def onset(config: Config, response: Response) -> float:
    """When the start of the ringdown reaches a detector, in seconds after the reference time."""
    return config.segment.seconds(config.segment.start) + float(response.delay(source_angles(config)))


def arrival(config: Config, response: Response) -> float:
    """When the segment is asked to start: once the detector's output holds nothing from before the onset."""
    return onset(config, response) + response.memory


def stretch(config: Config, name: str, response: Response) -> tuple[float, float]:
    """The span of strain that the analysis uses, in seconds after the reference time."""
    start = arrival(config, response)
    duration = config.segment.duration
    conditioning = config.conditioning
    if config.data[name].acf is not None and not conditioning.given("f_min", "sample_rate", "noise_duration"):
        return start, start + (1 + OFF_SOURCE_DURATIONS) * duration
    settling = max(32 / (conditioning.f_min or np.inf), 1024 / (conditioning.sample_rate or np.inf))
    half = (conditioning.noise_duration or max(NOISE_DURATIONS * duration, 2 * settling)) / 2
    return start - half, start + duration + half


def least_stretch(config: Config, name: str, response: Response) -> tuple[float, float]:
    """The part of `stretch` that is worth a longer download. It is all of it, if its length was asked for."""
    begin, end = stretch(config, name, response)
    if config.conditioning.noise_duration:
        return begin, end
    start = arrival(config, response)
    duration = config.segment.duration
    margin = max(_LEAST_MARGIN_SECONDS, _LEAST_MARGIN_DURATIONS * duration)
    return max(begin, start - margin), min(end, start + duration + margin)


def first_sample(config: Config, grid: Grid, response: Response) -> int:
    """The index at which the segment begins."""
    start = arrival(config, response)
    return grid.index(config.segment.reference_time, start, "before" if config.segment.align == "paper" else "after")


def sample_count(config: Config, interval: float) -> int:
    """The length of the segment, in samples that lie `interval` seconds apart."""
    count = int(min(config.segment.duration / interval + 1e-6, 1e18))
    if not MIN_SAMPLES <= count <= MAX_SAMPLES:
        raise InputError(
            f"segment.duration: {config.segment.duration:g} s at {1 / interval:g} Hz is {count} samples, and "
            f"{MIN_SAMPLES} to {MAX_SAMPLES} are allowed. Change it, or conditioning.sample_rate."
        )
    if (config.conditioning.f_min or 0) >= 0.4 / interval:
        raise InputError(
            f"conditioning.f_min: it leaves little below the Nyquist frequency, {0.5 / interval:g} Hz. Lower it."
        )
    return count
