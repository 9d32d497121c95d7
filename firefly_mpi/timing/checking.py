"""Hold a configuration's reference time against the peak of its strain."""

import contextlib
from collections.abc import Mapping
from dataclasses import replace

from firefly_mpi.config.settings import Config, response_of, source_angles
from firefly_mpi.data.inputs import Inputs, read_inputs
from firefly_mpi.data.preparation import prepare
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.timing import peaks, reading
from firefly_mpi.timing.filtering import Whitened
from firefly_mpi.timing.peaks import Peaks

# A time is wrong if it is off by so many masses and by so many errors. In the detector that is best timed, those lie
# about midway between a right time and one that must not pass: 5 masses and 4 errors.
_IN_THE_BEST = 2.8, 2.3
# The others only add a test of the delays, and their errors have heavier tails.
_IN_THE_OTHERS = 5.0, 4.0


def checked_dataset(config: Config) -> Dataset:
    """The dataset, with any warning about its time."""
    inputs = read_inputs([config])
    dataset = prepare(config, inputs)
    return replace(dataset, warnings=(*peak_warnings(config, inputs), *dataset.warnings))


def peak_warnings(config: Config, inputs: Inputs) -> tuple[Caution, ...]:
    """There are none where the strain cannot tell. An injection's time is right by construction."""
    if config.injection or _are_all_measured(config):
        return ()
    time = config.segment.reference_time
    strains = {}
    for name, own in inputs.detectors.items():
        with contextlib.suppress(InputError):
            if config.data[name].acf is not None:  # A fit then reads nothing from before its segment.
                strains[name] = reading.whitened(name, config.data[name], config.event, time)
            elif own.strain and not own.response.has_own_noise:
                strains[name] = Whitened.of(name, own.strain, own.noise, time)
    if not strains:
        return ()
    return mismatches(config, peaks.measure(strains, time, rough_masses(config)))


def _are_all_measured(config: Config) -> bool:
    chosen = {key.lower() for key in config.segment.chosen or {}}
    if "segment.reference_time" not in chosen:
        return False
    return len(config.data) == 1 or all(f"data.{name.lower()}.peak_time" in chosen for name in config.data)


def rough_masses(config: Config) -> tuple[float, ...]:
    return (config.segment.reference_mass,) if config.segment.reference_mass else peaks.ANY_MASS


def assumed_times(config: Config) -> dict[str, float]:
    """When the configuration has the signal peak in each detector."""
    angles = source_angles(config)
    return {
        name: config.segment.reference_time + float(response_of(config, name).delay(angles)) for name in config.data
    }


def wrongly_timed(assumed: Mapping[str, float], found: Peaks) -> list[str]:
    """The detectors, best timed first."""
    wrong = []
    for rank, (name, peak) in enumerate(found.timed.items()):
        masses, errors = _IN_THE_OTHERS if rank else _IN_THE_BEST
        if abs(assumed[name] - peak.time) > max(masses * found.final_mass * SOLAR_MASS, errors * peak.error):
            wrong.append(name)
    return wrong


def mismatches(config: Config, found: Peaks) -> tuple[Caution, ...]:
    assumed = assumed_times(config)
    if not (wrong := wrongly_timed(assumed, found)):
        return ()
    name = wrong[0]
    peak = found.detectors[name]
    late = assumed[name] - peak.time
    masses = abs(late) / ((config.segment.reference_mass or found.final_mass) * SOLAR_MASS)
    side = "late" if late > 0 else "early"
    harm = "The ringdown is then fainter than it need be."
    if late < 0:
        harm = "A fit of the merger as if it were a ringdown gives confident, wrong modes."
    remedy = f'Set segment.reference_time = {peak.time:.5f} and segment.reference_detector = "{name}"'
    if config.data[name].peak_time is not None:
        remedy = f"Set data.{name}.peak_time = {peak.time:.5f}"
    elif name != (best := next(iter(found.timed))):
        remedy = f"The time in {best} is right, so check the sky position"
    text = (
        f"The strain peaks in {name} at GPS {peak.time:.4f} ± {peak.error:.4f}, but the configuration has the peak at "
        f"{assumed[name]:.4f} there. So its start is {1e3 * abs(late):.2g} ms ({masses:.1f} M) too {side}. {harm} "
        f"{remedy}; or give segment.trigger_time in place of the time, and the peak is found for you."
    )
    return (Caution("peak-mismatch", text, name),)
