"""Everything that an analysis reads from disk. A study reads it once, for all its members."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.config.settings import Config, response_of
from firefly_mpi.data.noise import Noise, Spectrum
from firefly_mpi.data.readers import events
from firefly_mpi.data.readers.noise import read_noise
from firefly_mpi.data.readers.simulations import Simulation, load_simulation
from firefly_mpi.data.readers.strain import read_strain
from firefly_mpi.data.series import Series
from firefly_mpi.data.stretches import arrival, least_stretch, stretch
from firefly_mpi.errors import InputError
from firefly_mpi.physics.responses import Response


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


def read_inputs(configs: Sequence[Config]) -> Inputs:
    """For configurations that differ in nothing that is read, but for the start of the segment."""
    config, detectors = configs[0], {}
    reference = config.segment.reference_time
    for name, spec in config.data.items():
        response = response_of(config, name)
        begins, ends = zip(*(stretch(each, name, response) for each in configs), strict=True)
        wanted, start = (min(begins), max(ends)), arrival(configs[len(configs) // 2], response)
        strain = None
        if spec.strain is None and config.event:
            begins, ends = zip(*(least_stretch(each, name, response) for each in configs), strict=True)
            need = events.Need(reference, wanted, (min(begins), max(ends)), start)
            strain = events.read_event(config.event, name, spec, need)
        try:
            if spec.strain is not None:
                strain = read_strain(name, spec, reference, *wanted, start)
            detectors[name] = DetectorInputs(response, strain, read_noise(name, spec))
        except InputError as error:
            raise InputError(error if str(error).startswith("data.") else f"data.{name}: {error}") from None
    source = config.injection and config.injection.sxs
    return Inputs(detectors, load_simulation(source) if source else None)
