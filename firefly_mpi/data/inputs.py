"""Everything that an analysis reads from disk. A study reads it once, for all its members."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi._util.digests import checksum
from firefly_mpi.config.documents import built_in_curve
from firefly_mpi.config.settings import Config, response_of
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.noise import Noise, NoiseSpectrum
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
        """Of the numbers that were read, so they do not depend on a file's name or format, or on the CPU."""
        sums = {}
        for name, each in self.detectors.items():
            if each.strain:
                sums[f"{name}.strain"] = checksum(each.strain.values)
            if each.noise:
                sums[f"{name}.noise"] = each.noise.checksum
        if simulation := self.simulation:  # Its modes are computed as they are unpacked.
            powers = [float(f"{np.sum(np.abs(h) ** 2):.5g}") for h in simulation.modes.values()]
            sums["injection.sxs"] = checksum(simulation.times, np.array(powers))
        return sums


def _noise(name: str, spec: Detector, response: Response) -> Noise | None:
    """For a time-delay channel, a detector's name stands for that channel's own noise."""
    curve = spec.psd if spec.psd is not None else spec.asd
    if response.has_own_noise and isinstance(curve, str) and built_in_curve(curve):
        label = f"the noise of {built_in_curve(curve)}'s channels, of generation {getattr(response, 'generation', 0)}"
        return NoiseSpectrum(label, *response.noise(), is_built_in=True)
    return read_noise(name, spec)


def read_inputs(configs: Sequence[Config]) -> Inputs:
    """For configurations that differ in nothing that is read, but for the start of the segment."""
    config, detectors = configs[0], {}
    reference = config.segment.reference_time
    for name, spec in config.data.items():
        response = response_of(config, name)
        begins, ends = zip(*(stretch(each, name, response) for each in configs), strict=True)
        wanted = (min(begins), max(ends))
        start = arrival(configs[len(configs) // 2], response)
        strain = None
        if spec.strain is None and config.event:
            begins, ends = zip(*(least_stretch(each, name, response) for each in configs), strict=True)
            need = events.Need(reference, wanted, (min(begins), max(ends)), start)
            strain = events.read_event(config.event, name, spec, need)
        try:
            if spec.strain is not None:
                strain = read_strain(name, spec, reference, *wanted, start)
            detectors[name] = DetectorInputs(response, strain, _noise(name, spec, response))
        except InputError as error:
            raise InputError(error if str(error).startswith("data.") else f"data.{name}: {error}") from None
    source = config.injection and config.injection.sxs
    return Inputs(detectors, load_simulation(source) if source else None)
