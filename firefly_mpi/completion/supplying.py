"""The usual values of what an event's configuration leaves out, each with its reason."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from firefly_mpi.config.documents import Choice, Document, changed, value_at
from firefly_mpi.config.model import Model
from firefly_mpi.config.prior_checks import usual_masses
from firefly_mpi.config.tables import IMR, MERGER_TEMPLATES, PUBLISHED, Detector
from firefly_mpi.data.readers import open_data
from firefly_mpi.data.readers.imr_files import label_like
from firefly_mpi.errors import InputError
from firefly_mpi.findings.deciding import USUAL_START
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.modes import FUNDAMENTAL, MAX_SPIN, OVERTONE
from firefly_mpi.physics.parameters import SOLAR_MASS, Parameter

_LEAST_DURATION, _DURATION_IN_MASSES = 0.2, 300
# In masses: how much of the inspiral a single fit of the template "imr" takes.
_INSPIRAL = 500
USUAL_BOUND = 5e-20
# Of free sinusoids, in units of the reference mass.
_FREQUENCIES, _DAMPING_TIMES = (0.02, 0.25), (2.0, 40.0)
# In M☉. No neutron star is heavier. A lighter remnant rings above 1700 Hz, where GWOSC's 4 kHz strain is filtered away.
_HEAVIEST_STAR, _LIGHTEST_IN_BAND = 2.5, 10.0
# In seconds on each side of a trigger: enough strain to tell whether a detector was observing.
_GLIMPSE = (-4.0, 4.0)
_OF_ONE_MODE = re.compile(r"(?:amp|delta_f|delta_tau)_(\d.*)")
# A rough mass that is off by less than this factor leaves the remnant well within its usual range.
_ROUGH_FACTOR = 1.3


class Draft:
    """A user's `document` while it is being completed, and the `choices` that have gone into it."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.choices: list[Choice] = []

    def get(self, key: str) -> Any:
        return value_at(self.document, key)

    def choose(self, key: str, value: Any, reason: str) -> None:
        self.document = changed(self.document, {key: value})
        self.choices.append(Choice(key, value, reason))

    def supply(self, key: str, value: Any, reason: str) -> None:
        """Unless the key has a value."""
        if self.get(key) is None:
            self.choose(key, value, reason)

    def recorded_in(self, table: str) -> Document:
        """The document, with the reasons as this table's `chosen`."""
        return changed(self.document, {f"{table}.chosen": {each.key: each.reason for each in self.choices}})

    def table(self, key: str) -> Mapping[str, Any]:
        """It is empty if the key holds anything else. Validation then tells what is wrong."""
        return value if isinstance(value := self.get(key), Mapping) else {}

    def detectors(self) -> dict[str, Any]:
        return {name: own for name, own in self.table("data").items() if isinstance(own, Mapping)}

    def key_of(self, detector: str) -> str:
        """As the user wrote its name."""
        return next(f"data.{written}" for written in self.detectors() if written.upper() == detector)


def ringing_event(name: str) -> open_data.ListedEvent:
    """What GWOSC lists. An event that can show no ringdown is refused, before any file is fetched."""
    listed = open_data.listed_event(name)
    masses = listed.analysis.source_masses if listed.analysis else []
    final_mass = listed.analysis and listed.analysis.final_mass
    anyway = "To analyse it regardless, give segment.reference_time and the rest, as `firefly-mpi init event` shows."
    if masses and min(masses) < _HEAVIEST_STAR:
        raise InputError(
            f"event: {listed.name} is no merger of two black holes. GWOSC lists masses of {masses[0]:g} and "
            f"{masses[1]:g} M☉, and below {_HEAVIEST_STAR:g} M☉ a body is taken for a neutron star. {anyway}"
        )
    if final_mass and final_mass < _LIGHTEST_IN_BAND:
        raise InputError(
            f"event: {listed.name} is too light. Its remnant of about {final_mass:.2g} M☉ rings above the band of the "
            f"open strain, as any below {_LIGHTEST_IN_BAND:g} M☉ does. {anyway}"
        )
    return listed


def supply_detectors(draft: Draft, event: str) -> None:
    """Those that GWOSC lists and that have data at the trigger, unless the user names some."""
    if draft.get("data"):
        return
    listed = open_data.listed_event(event)
    for name in listed.detectors:
        try:
            open_data.read_event(event, name, Detector(), open_data.Need(listed.time, _GLIMPSE, _GLIMPSE, 0.0))
        except open_data.NotObserving:
            draft.choices.append(Choice(f"data.{name}.strain", None, "GWOSC has no data of it at the event"))
        else:
            draft.document = changed(draft.document, {f"data.{name}": {}})
    if not draft.get("data"):
        raise InputError(f"event: GWOSC has no strain of {listed.name}. Give each detector's, as in data.H1.strain.")


def supply_published(draft: Draft) -> None:
    """The posterior that `imr.samples = "published"` stands for, its label, and the detectors."""
    event = draft.get("event")
    if draft.get("imr.samples") == PUBLISHED:
        if not isinstance(event, str):
            raise InputError(f'imr.samples: "{PUBLISHED}" needs the event\'s name. Give event, or the path of a file.')
        listed = ringing_event(event)
        why = f"the posterior that GWOSC prefers for {listed.version.name}, of {listed.version.catalogue}"
        draft.choose("imr.samples", str(open_data.published_posterior(event)), why)
    samples = draft.get("imr.samples")
    if draft.get("imr.chosen") is None and isinstance(samples, str) and (origin := open_data.origin_of(samples)):
        if label := label_like(Path(samples), origin.label):
            draft.supply("imr.label", label, f"GWOSC prefers {origin.label}")
        if isinstance(event, str):
            supply_detectors(draft, event)


def supply_segment(draft: Draft, mass: float) -> None:
    if draft.get("model.template") == IMR:
        _supply_inspiral(draft, mass * SOLAR_MASS)
    duration = float(f"{max(_LEAST_DURATION, _DURATION_IN_MASSES * mass * SOLAR_MASS):.2g}")
    draft.supply("segment.duration", duration, f"{_DURATION_IN_MASSES} M, and at least {_LEAST_DURATION} s")
    if draft.get("segment.start") is None:
        start = USUAL_START * (mass * SOLAR_MASS if draft.get("segment.start_unit") == "seconds" else 1)
        why = f"{USUAL_START} M after the peak, where a sum of modes describes a merger; later if it is loud"
        draft.supply("spectroscopy.start", start, why)


def _supply_inspiral(draft: Draft, unit: float) -> None:
    """`unit` is the mass in seconds."""
    seconds_a_unit = 1.0 if draft.get("segment.start_unit") == "seconds" else unit
    draft.supply("segment.start", -_INSPIRAL * (unit / seconds_a_unit), "about the last four orbits")
    if isinstance(start := draft.get("segment.start"), int | float):
        duration = max(-start, 0) * seconds_a_unit + _DURATION_IN_MASSES * unit
        draft.supply("segment.duration", float(f"{duration:.2g}"), f"until {_DURATION_IN_MASSES} M after the peak")


def sinusoid_priors(mass: float) -> dict[str, list[float]]:
    """For a remnant of this many solar masses."""
    unit = mass * SOLAR_MASS
    return {
        known.FREQUENCY.name: [float(f"{end / unit:.3g}") for end in _FREQUENCIES],
        known.DAMPING_TIME.name: [float(f"{end * unit:.3g}") for end in _DAMPING_TIMES],
    }


def supply_model(
    draft: Draft, mass: float, bound: float, why_bound: str, spins_backward: bool, of_strain: float | None = None
) -> None:
    """The modes and their priors. `bound` is the amplitudes', and `of_strain` the mass that the strain shows."""
    if draft.get("model.sinusoids"):
        for name, ends in sinusoid_priors(mass).items():
            draft.supply(f"prior.{name}", ends, "wide enough for any mode of the reference mass")
    else:
        _supply_modes(draft)
    masses = usual_masses(mass)
    why = "half to twice the reference mass"
    # The usual range of a rough mass could cut off the remnant, if the strain's own mass is far from it.
    if of_strain and not 1 / _ROUGH_FACTOR < of_strain / mass < _ROUGH_FACTOR:
        masses += usual_masses(float(f"{of_strain:.2g}"))
        why = "half to twice both the reference mass and the strain's own"
    _supply_range(draft, known.FINAL_MASS, [min(masses), max(masses)], why)
    if spins_backward:
        why = "every spin, as the remnant may spin against the orbit"
        _supply_range(draft, known.FINAL_SPIN, [-MAX_SPIN, MAX_SPIN], why)
    else:
        _supply_range(draft, known.FINAL_SPIN, [0, MAX_SPIN], "every spin along the orbit")
    amplitude = draft.get("prior.amplitude")
    if amplitude is None or (isinstance(amplitude, Mapping) and amplitude.get("kind") != "gaussian"):
        draft.supply("prior.amplitude.max", float(f"{bound:.1g}"), why_bound)
    # No range of masses would do: 330 of a slow remnant rings as 220 of a usual one that is only an eighth lighter.
    is_ours = any(each.key in ("prior.final_mass", "prior.amplitude.max") for each in draft.choices)
    if is_ours and draft.get("prior.amplitude.max") and draft.get("prior.amplitude.kind") in (None, "flat"):
        draft.supply("prior.amplitude.max_ratio", 1.0, "so that no other harmonic takes the place of 220")


def _supply_range(draft: Draft, parameter: Parameter, ends: list[float], why: str) -> None:
    """As far as the spectrum holds, if that has this parameter."""
    own = spectrum_parameters(draft).get(parameter.name)
    if not (own and draft.get("model.modes")):
        return
    within = [max(ends[0], own.domain.low), min(ends[1], own.domain.high)]
    if within[0] >= within[1]:
        return  # Validation then asks for a range.
    draft.supply(f"prior.{own.name}", within, why if within == ends else f"{why}, as far as the spectrum holds")


def supply_unknown_angles(draft: Draft, needed: list[str], source: str) -> None:
    """For those of the `needed` angles that nothing gives. `source` is what lacks them."""
    unknown = [name for name in needed if draft.get(f"source.{name}") is None and draft.get(f"prior.{name}") is None]
    if unknown and allows_generic(draft):
        draft.supply("model.polarisation", "generic", f"{source} has no {unknown[0]}")
    if draft.get("model.polarisation") in (None, "aligned"):
        for name in unknown:
            draft.supply(f"prior.{name}", "isotropic", f"{source} has no {name}, and your model needs one")
    elif draft.get("model.polarisation") == "generic" and "psi" in needed:
        draft.supply("source.psi", 0.0, "generic polarisation makes it arbitrary")


def allows_generic(draft: Draft) -> bool:
    """Some of the user's choices hold for aligned polarisation alone."""
    for key, spec in draft.table("prior").items():
        if not (key.startswith("amp") and isinstance(spec, Mapping)):
            continue
        kind = str(spec.get("kind")).lower()
        # One mode's Gaussian inherits the common bound.
        has_bound = {"min", "max", "max_ratio"} & spec.keys() or draft.get("prior.amplitude.kind") != "gaussian"
        if kind.startswith("log") or (kind == "gaussian" and has_bound):
            return False
    return draft.get("model.harmonics") != "spheroidal" and draft.get("prior.inclination") is None


def _supply_modes(draft: Draft) -> None:
    matches = map(_OF_ONE_MODE.fullmatch, draft.table("prior"))
    named = [match[1] for match in matches if match and match[1] not in (FUNDAMENTAL, OVERTONE)]
    usual = [FUNDAMENTAL, OVERTONE] if _model(draft, [OVERTONE]) or not _model(draft, [FUNDAMENTAL]) else [FUNDAMENTAL]
    further = [model.modes[0] for label in named if (model := _model(draft, [label]))]
    why = "the fundamental mode and its first overtone" if OVERTONE in usual else "the fundamental mode"
    if draft.get("model.template") in MERGER_TEMPLATES:
        why = "the loudest harmonic"
    draft.supply("model.modes", list(dict.fromkeys(usual + further)), why + ", and those with priors" * bool(further))


def _model(draft: Draft, modes: Any) -> Model | None:
    """None if these modes do not suit the spectrum. Validation then tells what is wrong."""
    try:
        return Model(modes=modes, spectrum=draft.get("model.spectrum"), template=draft.get("model.template"))
    except (ValidationError, InputError):
        return None


def spectrum_parameters(draft: Draft) -> dict[str, Parameter]:
    """By name, with the domains in which the spectrum holds."""
    model = _model(draft, draft.get("model.modes") or [FUNDAMENTAL])
    if not model:
        return {}
    return {parameter.name: parameter for parameter in model.build().parameters}
