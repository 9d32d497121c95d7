"""Fill in what a configuration leaves out, from the peak of its strain near a trigger, and record why."""

import numpy as np
from pydantic import BaseModel, ConfigDict

from firefly_mpi.completion import supplying
from firefly_mpi.completion.supplying import USUAL_BOUND, Draft
from firefly_mpi.config.documents import Document, validated
from firefly_mpi.config.tables import Detector, DetectorName, EventName, Positive
from firefly_mpi.data.readers.imr import ImrPosterior
from firefly_mpi.errors import InputError
from firefly_mpi.timing import peaks
from firefly_mpi.timing.filtering import read_whitened
from firefly_mpi.timing.peaks import Peaks

# In seconds. It is well below any error of the peak, and well above what another CPU's rounding changes.
_DECIMALS_OF_TIME = 5
# With a greater probability that the remnant spins against the orbit, the prior allows that.
_MOST_BACKWARD = 0.05


class _Trigger(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)
    trigger_time: float | None = None
    reference_mass: Positive | None = None


class _Needed(BaseModel):
    """The keys that finding the peak takes. The rest are validated once the configuration is complete."""

    model_config = ConfigDict(defer_build=True)
    event: EventName | None = None
    data: dict[DetectorName, Detector] = {}
    segment: _Trigger = _Trigger()


def measured(draft: Draft, posterior: ImrPosterior | None) -> Peaks:
    """It supplies the trigger, the detectors and the rough mass of a named event. A merger need not be found."""
    if draft.get("injection") is not None:
        raise InputError("segment.reference_time: it is missing. An injection peaks at that time, so give it.")
    needed = validated(_Needed, draft.document)
    if needed.event and (needed.segment.trigger_time is None or not needed.data):
        _supply_from_gwosc(draft, needed.event, posterior)
        needed = validated(_Needed, draft.document)
    if not needed.data:
        raise InputError('data: it is missing. Give each detector\'s strain, as strain = "FILE" under [data.H1].')
    mass = needed.segment.reference_mass
    if mass is None and posterior and posterior.has("final_mass"):
        mass = float(np.median(posterior.columns["final_mass"]))
    if mass is None and not needed.event:
        raise InputError(
            "segment.reference_mass: it is missing, and finding the peak near trigger_time needs it. Give the "
            "remnant's mass in the detector frame, in solar masses. A third too much or too little will do."
        )
    time = needed.segment.trigger_time
    assert time is not None
    return peaks.measure(read_whitened(needed.data, needed.event, time), time, mass)


def _supply_from_gwosc(draft: Draft, event: str, posterior: ImrPosterior | None) -> None:
    listed = supplying.ringing_event(event)
    version = f"{listed.version.name}, of {listed.version.catalogue}"
    draft.supply("segment.trigger_time", listed.time, f"as GWOSC lists it for {version}")
    mass = listed.analysis and listed.analysis.final_mass
    if mass and not (posterior and posterior.has("final_mass")):
        why = "from the masses and the redshift that GWOSC lists"
        draft.supply("segment.reference_mass", float(f"{mass:.3g}"), why)
    supplying.supply_detectors(draft, event)


def completed(document: Document, posterior: ImrPosterior | None) -> Document:
    """`segment.chosen` gets each key that was supplied, with the reason. An IMR posterior then supplies the rest."""
    draft = Draft(document)
    found = measured(draft, posterior).required("trigger_time")
    detector = draft.get("segment.reference_detector")
    best = next(iter(found.timed)) if detector is None else str(detector).upper()
    if best not in found.timed:
        raise InputError(
            f"segment.reference_detector: the peak is measured only in {', '.join(found.timed)}. Choose among those."
        )
    _supply_time(draft, "segment.reference_time", best, found)
    draft.supply("segment.reference_detector", best, "where the signal is loudest")
    has_sky = draft.get("source.ra") is not None or draft.get("source.dec") is not None
    has_antennas = any("antenna" in own for own in draft.detectors().values())
    if has_sky or has_antennas or (posterior and posterior.has("ra", "dec")):
        _supply_error(draft, best, found)
    else:
        _each_at_its_own_peak(draft, found)
    if not (posterior and posterior.has("final_mass")):
        draft.supply("segment.reference_mass", float(f"{found.final_mass:.3g}"), "that of the peak's templates")
    if posterior is None:
        needed = ["inclination", "psi"] if has_sky else ["inclination"]
        supplying.supply_unknown_angles(draft, needed, "the configuration")
        mass = draft.get("segment.reference_mass")
        supplying.supply_segment(draft, mass)
        spins_backward = found.backward > _MOST_BACKWARD
        supplying.supply_model(draft, mass, USUAL_BOUND, "the usual bound", spins_backward, found.final_mass)
    return draft.recorded_in("segment")


def _supply_time(draft: Draft, key: str, name: str, found: Peaks) -> None:
    peak = found.detectors[name]
    why = f"the peak of the strain in {name}, to ±{1e3 * peak.error:.2g} ms, at an SNR of {peak.snr:.0f}"
    draft.supply(key, round(peak.time, _DECIMALS_OF_TIME), why)


def _supply_error(draft: Draft, name: str, found: Peaks) -> None:
    error = float(f"{found.detectors[name].error:.2g}")
    draft.supply(f"{draft.key_of(name)}.peak_error", error, "one standard deviation, in seconds")


def _each_at_its_own_peak(draft: Draft, found: Peaks) -> None:
    if draft.get("model.polarisation") is None and not supplying.allows_generic(draft):
        raise InputError(
            "source.ra: it is missing, and your harmonics or priors hold only for aligned polarisation, which needs a "
            "sky position. Give source.ra and source.dec, or an [imr] table."
        )
    draft.supply("model.polarisation", "independent", "with no sky position, each detector has amplitudes of its own")
    if (polarisation := draft.get("model.polarisation")) in ("aligned", "generic"):
        raise InputError(
            f"source.ra: it is missing, and {polarisation} polarisation needs a sky position. Give source.ra and "
            "source.dec, or remove model.polarisation."
        )
    for name, peak in found.detectors.items():
        key = draft.key_of(name)
        if name in found.timed:
            _supply_time(draft, f"{key}.peak_time", name, found)
            _supply_error(draft, name, found)
        elif draft.get(f"{key}.peak_time") is None:
            draft.choose(key, None, f"at an SNR of {peak.snr:.1f}, its own peak cannot be timed")
