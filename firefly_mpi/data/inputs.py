"""Everything that an analysis reads from disk. A study reads it once, for all its members."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.config import Config, source_angles
from firefly_mpi.data import events
from firefly_mpi.data.noise import Noise, Spectrum, read_noise
from firefly_mpi.data.series import Series
from firefly_mpi.data.simulations import Simulation, load_simulation
from firefly_mpi.data.strain import read_strain
from firefly_mpi.errors import InputError
from firefly_mpi.physics.detectors import ET_SKY_AVERAGE, FixedResponse, Response, interferometer

# The default length of the stretch that is filtered and gives the noise estimate, in durations of the segment.
NOISE_DURATIONS = 320
# Otherwise this much is read after the segment, to check that the data there whiten to unit variance.
OFF_SOURCE_DURATIONS = 8


@dataclass(frozen=True)
class DetectorInputs:
    response: Response
    strain: Series | None
    noise: Noise | None


@dataclass(frozen=True)
class Inputs:
    detectors: dict[str, DetectorInputs]
    simulation: Simulation | None

    def checksums(self) -> dict[str, str]:
        """Of the numbers that were read, so they do not depend on a file's name or format."""
        arrays = {}
        for name, each in self.detectors.items():
            if each.strain:
                arrays[f"{name}.strain"] = [each.strain.values]
            if isinstance(each.noise, Spectrum):
                arrays[f"{name}.noise"] = [each.noise.frequencies, each.noise.psd]
            elif each.noise:
                arrays[f"{name}.noise"] = [each.noise.values]
        if self.simulation:
            arrays["injection.sxs"] = [self.simulation.times, *self.simulation.modes.values()]
        return {key: checksum(*values) for key, values in arrays.items()}


def checksum(*arrays: np.ndarray) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()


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


def read_inputs(configs: Sequence[Config]) -> Inputs:
    """For configurations that differ in nothing that is read, but for the start of the segment."""
    config, detectors = configs[0], {}
    reference = config.segment.reference_time
    for name, spec in config.data.items():
        if spec.antenna is None:
            response: Response = interferometer(name, reference, config.segment.reference_detector)
        else:
            response = FixedResponse(*(ET_SKY_AVERAGE if spec.antenna == "et-sky-average" else spec.antenna))
        if spec.strain is None and config.event:
            spec = spec.model_copy(update={"strain": str(events.strain_file(config.event, name, reference))})
        begins, ends = zip(*(stretch(each, name, response) for each in configs), strict=True)
        span = min(begins), max(ends), arrival(configs[len(configs) // 2], response)
        try:
            strain = None if spec.strain is None else read_strain(name, spec, reference, *span)
            detectors[name] = DetectorInputs(response, strain, read_noise(name, spec))
        except InputError as error:
            raise InputError(error if str(error).startswith("data.") else f"data.{name}: {error}") from None
    source = config.injection and config.injection.sxs
    return Inputs(detectors, load_simulation(source) if source else None)
