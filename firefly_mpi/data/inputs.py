"""Everything that an analysis reads from disk, and which part of each recording. A study reads it once."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from firefly_mpi._util.digests import checksum
from firefly_mpi.config.documents import built_in_curve
from firefly_mpi.config.prior_checks import amplitude_specs
from firefly_mpi.config.settings import Config, response_of, source_angles
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.examination import Band, about_detector, check_distinct, examined, examined_curve
from firefly_mpi.data.noise import Noise, NoiseSpectrum
from firefly_mpi.data.readers.noise import read_noise
from firefly_mpi.data.readers.open_data import Need, origin_of, read_event
from firefly_mpi.data.readers.simulations import Simulation, load_simulation
from firefly_mpi.data.readers.strain import read_strain
from firefly_mpi.data.series import Grid, Series
from firefly_mpi.errors import InputError
from firefly_mpi.physics.responses import Response

MIN_SAMPLES, MAX_SAMPLES = 4, 131_072
# The default length of the stretch that is filtered and gives the noise estimate, in durations of the segment.
NOISE_DURATIONS = 320
# This much after the segment serves to check that the data there whiten to unit variance.
OFF_SOURCE_DURATIONS = 8
_LEAST_MARGIN_SECONDS, _LEAST_MARGIN_DURATIONS = 8, 5
# With an ACF a fit needs little strain, but at least so many seconds on each side of its start are examined.
_EXAMINED = 4.0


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


@dataclass(frozen=True)
class DetectorInputs:
    response: Response
    strain: Series | None
    noise: Noise | None
    band: Band
    is_noise_free: bool = False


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


def open_data_of(config: Config, inputs: Inputs) -> dict[str, str]:
    """The versions, DOIs and checksums of all that came from GWOSC."""
    strains = [each.strain for each in inputs.detectors.values() if each.strain]
    provenance = {key: value for strain in strains for key, value in strain.provenance.items()}
    if config.imr and (origin := origin_of(config.imr.samples)):
        provenance |= {f"imr.{key}": value for key, value in asdict(origin).items()}
        provenance["imr.label"] = config.imr.label or origin.label
    return provenance


def _noise(name: str, spec: Detector, response: Response) -> Noise | None:
    """For a time-delay channel, a detector's name stands for that channel's own noise."""
    curve = spec.psd if spec.psd is not None else spec.asd
    if response.has_own_noise and isinstance(curve, str) and built_in_curve(curve):
        label = f"the noise of {built_in_curve(curve)}'s channels, of generation {getattr(response, 'generation', 0)}"
        return NoiseSpectrum(label, *response.noise(), is_built_in=True)
    return read_noise(name, spec)


def read_inputs(configs: Sequence[Config]) -> Inputs:
    """For configurations that differ in nothing that is read, but for the start of the segment."""
    config = configs[0]
    amplitude = max(each.max or each.sigma or 0 for each in amplitude_specs(config.prior, config.model).values())
    will_be_filtered = bool(config.conditioning.given("f_min", "sample_rate"))
    found, detectors = {}, {}
    for name, spec in config.data.items():
        response = response_of(config, name)
        with about_detector(name):
            noise = _noise(name, spec, response)
            if spec.strain is None and not config.event:
                assert noise
                own = examined_curve(name, spec, noise, amplitude)
                detectors[name] = DetectorInputs(response, None, own.noise, own.band)
                continue
            need = _need(configs, name, response)
            whole = read_recording(name, spec, config.event, need)
            index = whole.grid.index(need.reference, need.start, "after")
            own = found[name] = examined(name, spec, whole, noise, index, amplitude, will_be_filtered)
        strain = own.strain and own.strain.spanning(need.reference, *need.wanted)
        detectors[name] = DetectorInputs(response, strain, own.noise, own.band, is_noise_free=own.noisy is None)
    check_distinct(found)
    source = config.injection and config.injection.sxs
    return Inputs(detectors, load_simulation(source) if source else None)


def _need(configs: Sequence[Config], name: str, response: Response) -> Need:
    """The least that will do is what is worth a longer download. It is all, if its length was asked for."""
    wanted, least = [], []
    for config in configs:
        begin, end = stretch(config, name, response)
        wanted += [begin, end]
        if not config.conditioning.noise_duration:
            start = arrival(config, response)
            duration = config.segment.duration
            margin = max(_LEAST_MARGIN_SECONDS, _LEAST_MARGIN_DURATIONS * duration)
            begin, end = max(begin, start - margin), min(end, start + duration + margin)
        least += [begin, end]
    middle = arrival(configs[len(configs) // 2], response)
    return Need(configs[0].segment.reference_time, (min(wanted), max(wanted)), (min(least), max(least)), middle)


def read_recording(name: str, spec: Detector, event: str | None, need: Need) -> Series:
    """A detector's own strain, or else the event's from GWOSC."""
    if spec.strain is not None:
        span = min(need.wanted[0], need.start - _EXAMINED), max(need.wanted[1], need.start + _EXAMINED)
        return read_strain(name, spec, need.reference, *span, need.start)
    if not event:
        raise InputError(f"data.{name}.strain: it is missing, and the peak is found from it. Give a file or an event.")
    return read_event(event, name, spec, need)
