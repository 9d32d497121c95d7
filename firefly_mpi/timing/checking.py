"""Hold a configuration against its strain: the time of the peak, the rough mass, and the frame of an IMR posterior."""

import contextlib
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from firefly_mpi.config.documents import choices_in
from firefly_mpi.config.settings import Config, is_supplied, parameter_specs, response_of, source_angles
from firefly_mpi.data.inputs import Inputs, read_inputs
from firefly_mpi.data.preparation import prepare
from firefly_mpi.data.readers.imr import ImrPosterior, read_posterior
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.physics.parameters import FINAL_SPIN, SOLAR_MASS
from firefly_mpi.timing import peaks
from firefly_mpi.timing.filtering import REACH, Whitened, read_whitened
from firefly_mpi.timing.peaks import Peaks

# A time is wrong if it is off by so many masses and by so many errors. In the loudest detector, those lie
# about midway between a right time and one that must not pass: 5 masses and 4 errors.
_IN_THE_BEST = 2.8, 2.35
# The others only add a test of the delays, and their errors have heavier tails.
_IN_THE_OTHERS = 5.0, 4.0
# The templates' mass may differ from a rough one by this factor.
_MASS_MARGIN = 1.6
CODES_OF_THE_PEAK = ("peak-mismatch", "one-detector", "reference-mass", "backward-spin")
# From this probability of a backward spin, a prior that leaves those out is pointed out.
_LIKELY_BACKWARD = 0.5
# In ln M: how far the strain's mass may lie outside the posterior's 90% interval is the first, plus the second over
# the SNR. Its templates do not precess, so the margin does not vanish for a loud signal.
_MARGIN, _MARGIN_TIMES_SNR = 0.1, 1.5


def checked_dataset(config: Config) -> Dataset:
    """The dataset, with any warning about its time, and with the check of its null stream."""
    inputs = read_inputs([config])
    dataset = prepare(config, inputs)
    if (found := peaks_near_its_time(config, inputs)) is None:
        return dataset
    warnings = *peak_warnings(config, found), *dataset.warnings
    return replace(dataset, warnings=warnings, null_p_value=found.null_p_value)


def peaks_near_its_time(config: Config, inputs: Inputs) -> Peaks | None:
    """None where the strain cannot tell. An injection's time is right by construction."""
    if config.injection:
        return None
    time, mass = config.segment.reference_time, config.segment.reference_mass
    if is_repeat := _can_repeat_its_timing(config):
        assert config.segment.trigger_time is not None
        time = config.segment.trigger_time
        mass = None if is_supplied(config, "segment.reference_mass") and not config.event else mass  # GWOSC gave it.
    strains: dict[str, Whitened] = {}
    for name, own in inputs.detectors.items():
        if own.strain is None or own.response.has_own_noise:
            continue
        with contextlib.suppress(InputError):
            # With an ACF, a fit reads nothing from before its segment.
            if config.data[name].acf is not None or (is_repeat and not own.strain.has_all(time, -REACH, REACH)):
                strains |= read_whitened({name: config.data[name]}, config.event, time)
            else:
                strains[name] = Whitened.of(name, own.strain, own.noise, time)
    if not strains:
        return None
    found = peaks.measure(strains, time, mass)
    if found.timed:
        check_frame(config, found.final_mass, found.snr)
    return found


def _can_repeat_its_timing(config: Config) -> bool:
    """Whether its time is the strain's, and it still holds the detectors, the noise and the mass that gave that time.

    The check then asks the same question, which `peaks.measure` has answered already, unless this is a job's copy.
    """
    if config.segment.trigger_time is None or "segment.reference_time" not in (config.segment.chosen or {}):
        return False
    from_imr = [each.key for each in choices_in(config.to_dict(), "imr")]
    return not (_left_out(config) or any(key.startswith(("data.", "segment.reference_mass")) for key in from_imr))


def _left_out(config: Config) -> list[str]:
    """The detectors that were too faint to be timed."""
    return [name for each in choices_in(config.to_dict(), "segment") if (name := each.detector_left_out)]


def peak_warnings(config: Config, found: Peaks) -> tuple[Caution, ...]:
    if not config.segment.chosen:
        return *mismatches(config, found), *_of_backward_spin(config, found)
    alone = unconfirmed(found, _left_out(config)) if len(config.data) == 1 else ()
    return *mismatches(config, found), *alone, *_of_rough_mass(config, found), *_of_backward_spin(config, found)


def unconfirmed(found: Peaks, silent: Sequence[str]) -> tuple[Caution, ...]:
    """`silent` are the detectors that were observing, and show too little to be timed."""
    if len(found.timed) != 1 or not silent:
        return ()
    ((name, peak),) = found.timed.items()
    text = (
        f"Only {name} shows the signal, at an SNR of {peak.snr:.0f}; in {' and '.join(silent)} it is too faint to "
        "time. A glitch looks just like that, and can pass for a merger and its ringdown. Go on only if this is a "
        "known event, and above all not if a detector that is as sensitive sees nothing."
    )
    return (Caution("one-detector", text, name),)


def _of_rough_mass(config: Config, found: Peaks) -> tuple[Caution, ...]:
    rough = config.segment.reference_mass
    if not (rough and found.timed) or abs(math.log(found.final_mass / rough)) < math.log(_MASS_MARGIN):
        return ()
    text = (
        f"The strain suggests a remnant of about {found.final_mass:.0f} M☉, far from segment.reference_mass, "
        f"{rough:g} M☉. That is the unit of the start, and sets the usual priors. Give the mass in the detector frame."
    )
    return (Caution("reference-mass", text),)


def _of_backward_spin(config: Config, found: Peaks) -> tuple[Caution, ...]:
    spec = parameter_specs(config).get(FINAL_SPIN.name)
    if found.backward < _LIKELY_BACKWARD or spec is None or spec.kind == "scipy" or (spec.value or spec.min or 0) < 0:
        return ()
    text = (
        f"By the last orbits, the remnant spins against the orbit with a probability of {found.backward:.0%}. "
        "prior.final_spin leaves that out, so the mass may come out too high. Let it begin at -0.99."
    )
    return (Caution("backward-spin", text),)


def assumed_times(config: Config) -> dict[str, float]:
    """When the configuration has the signal peak in each detector."""
    angles = source_angles(config)
    time = config.segment.reference_time
    return {name: time + float(response_of(config, name).delay(angles)) for name in config.data}


def wrongly_timed(assumed: Mapping[str, float], found: Peaks) -> list[str]:
    """The detectors whose `assumed` GPS time of the peak is off, loudest first."""
    wrong = []
    for rank, (name, peak) in enumerate(found.timed.items()):
        masses, errors = _IN_THE_OTHERS if rank else _IN_THE_BEST
        if abs(assumed[name] - peak.time) > max(masses * found.final_mass * SOLAR_MASS, errors * peak.error):
            wrong.append(name)
    return wrong


def mismatches(config: Config, found: Peaks) -> tuple[Caution, ...]:
    """The warning about the loudest detector whose time is wrong, if there is one."""
    assumed = assumed_times(config)
    wrong = wrongly_timed(assumed, found)
    if config.segment.reference_mass is None:  # Nothing is then said to be so many masses after the peak.
        start = config.segment.seconds(config.segment.start)
        wrong = [name for name in wrong if assumed[name] + start < found.detectors[name].time]
    if not wrong:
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
    else:
        remedy += "; or give segment.trigger_time in place of both, and the peak is found for you"
    text = (
        f"The strain peaks in {name} at GPS {peak.time:.4f} ± {peak.error:.4f}, but the configuration has the peak at "
        f"{assumed[name]:.4f} there. So its start is {1e3 * abs(late):.1f} ms ({masses:.1f} M) too {side}. {harm} "
        f"{remedy}."
    )
    return (Caution("peak-mismatch", text, name),)


def check_frame(config: Config, strain_mass: float, snr: float) -> None:
    """Refuse an IMR posterior that does not tell the frame of its masses, if the strain speaks against the detector's.

    `strain_mass` is the remnant's in M☉, from a merger that was found at this SNR in the network.
    """
    if (imr := config.imr) is None:
        return
    margin = _MARGIN + _MARGIN_TIMES_SNR / snr
    found = f"but the strain suggests about {strain_mass:.0f} M☉"
    # The file is read again only if its median, which the configuration has kept, leaves a doubt.
    median = config.segment.reference_mass if "segment.reference_mass" in (imr.chosen or {}) else None
    is_in_doubt = median is None or abs(math.log(strain_mass / median)) > margin / 2
    if is_in_doubt and imr.frame is None and os.path.exists(imr.samples):
        posterior = read_posterior(imr.samples, imr.label)
        if mass := _disagreeing_mass(posterior, strain_mass, margin):
            needs = "" if posterior.redshift else ", and give the file a column redshift"
            raise InputError(
                f"imr.frame: {imr.samples} does not say in which frame its masses are. They give a remnant of "
                f'{mass:.0f} M☉, {found}. For the source frame set imr.frame = "source"{needs}. For the detector '
                'frame, check that the file is of this event, and set imr.frame = "detector".'
            )
    if imr.inspiral is not None and os.path.exists(imr.inspiral):
        posterior = read_posterior(imr.inspiral, imr.inspiral_label)
        if mass := _disagreeing_mass(posterior, strain_mass, margin):
            raise InputError(
                f"imr.inspiral: {imr.inspiral} does not say in which frame its masses are. They give a remnant of "
                f"{mass:.0f} M☉, {found}. End the names of its masses with _detector; or with _source, and give it a "
                "column redshift."
            )


def _disagreeing_mass(posterior: ImrPosterior, strain_mass: float, margin: float) -> float | None:
    """Its median final mass, if its frame is only assumed and the strain speaks against that."""
    if not (posterior.is_frame_assumed and posterior.has("final_mass")):
        return None
    low, median, high = np.quantile(posterior.columns["final_mass"], [0.05, 0.5, 0.95]).tolist()
    if not low * math.exp(-margin) < strain_mass < high * math.exp(margin):
        return median
    # The codes that write a redshift also name the source frame's masses, so a file with the first alone is suspect.
    # Half the margin from its median will do, if the source frame suits the strain better.
    if posterior.redshift and 2 * math.log(strain_mass / median) > max(math.log1p(posterior.redshift), margin):
        return median
    return None
