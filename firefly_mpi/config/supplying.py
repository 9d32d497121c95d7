"""The usual values of what an event's configuration leaves out, each with its reason."""

import re
from collections.abc import Mapping
from typing import Any

from pydantic import ValidationError

from firefly_mpi.config.base import POST_MERGER
from firefly_mpi.config.documents import Document, changed
from firefly_mpi.config.model import Model
from firefly_mpi.config.prior_checks import usual_masses
from firefly_mpi.errors import InputError
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.physics.modes import FUNDAMENTAL, OVERTONE

_LEAST_DURATION, _DURATION_IN_MASSES = 0.2, 300
USUAL_BOUND = 5e-20
# Of the headline, in masses after the peak.
USUAL_START = 6
# Of free sinusoids, in units of the reference mass.
_FREQUENCIES, _DAMPING_TIMES = (0.02, 0.25), (2.0, 40.0)
# A remark on the file, where `chosen` otherwise has keys that were supplied.
REMARK = "imr.samples"
_OF_ONE_MODE = re.compile(r"(?:amp|delta_f|delta_tau)_(\d.*)")


def value_at(document: Mapping[str, Any], key: str) -> Any:
    """Of a dotted key. None if it is not there."""
    value: Any = document
    for part in key.split("."):
        value = value.get(part) if isinstance(value, Mapping) else None
    return value


class Completion:
    """`chosen` has each key that was supplied, with the reason."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.chosen: dict[str, str] = {}

    def get(self, key: str) -> Any:
        return value_at(self.document, key)

    def supply(self, key: str, value: Any, why: str) -> None:
        if self.get(key) is None:
            self.document = changed(self.document, {key: value})
            self.chosen[key] = why

    def detectors(self) -> dict[str, Any]:
        data = self.get("data")
        if not isinstance(data, Mapping):
            return {}
        return {name: own for name, own in data.items() if isinstance(own, Mapping)}


def supply_segment(work: Completion, mass: float) -> None:
    duration = float(f"{max(_LEAST_DURATION, _DURATION_IN_MASSES * mass * SOLAR_MASS):.2g}")
    work.supply("segment.duration", duration, f"{_DURATION_IN_MASSES} M, and at least {_LEAST_DURATION} s")
    if work.get("segment.start") is None:
        start = USUAL_START * (mass * SOLAR_MASS if work.get("segment.start_unit") == "seconds" else 1)
        why = f"{USUAL_START} M after the peak, where a sum of modes describes a merger; later if it is loud"
        work.supply("spectroscopy.start", start, why)


def sinusoid_priors(mass: float) -> dict[str, list[float]]:
    """For a remnant of this many solar masses."""
    unit = mass * SOLAR_MASS
    return {
        known.FREQUENCY.name: [float(f"{end / unit:.3g}") for end in _FREQUENCIES],
        known.DAMPING_TIME.name: [float(f"{end * unit:.3g}") for end in _DAMPING_TIMES],
    }


def supply_model(work: Completion, mass: float, bound: float, why_bound: str, spins_backward: bool = False) -> None:
    """The modes and their priors. `bound` is that of the amplitudes."""
    if work.get("model.sinusoids"):
        for name, ends in sinusoid_priors(mass).items():
            work.supply(f"prior.{name}", ends, "wide enough for any mode of the reference mass")
    else:
        _supply_modes(work)
    needed = _parameters_of_model(work) if work.get("model.modes") else []
    if known.FINAL_MASS.name in needed:
        work.supply("prior.final_mass", usual_masses(mass), "half to twice the reference mass")
    if known.FINAL_SPIN.name in needed and spins_backward:
        work.supply("prior.final_spin", [-MAX_SPIN, MAX_SPIN], "every spin, as the remnant may spin against the orbit")
    elif known.FINAL_SPIN.name in needed:
        work.supply("prior.final_spin", [0, MAX_SPIN], "every spin along the orbit")
    amplitude = work.get("prior.amplitude")
    if amplitude is None or (isinstance(amplitude, Mapping) and amplitude.get("kind") != "gaussian"):
        work.supply("prior.amplitude.max", float(f"{bound:.1g}"), why_bound)


def _supply_modes(work: Completion) -> None:
    prior = work.get("prior")
    matches = map(_OF_ONE_MODE.fullmatch, prior) if isinstance(prior, Mapping) else ()
    named = [match[1] for match in matches if match and match[1] not in (FUNDAMENTAL, OVERTONE)]
    usual = [FUNDAMENTAL, OVERTONE] if _model(work, [OVERTONE]) or not _model(work, [FUNDAMENTAL]) else [FUNDAMENTAL]
    further = [model.modes[0] for label in named if (model := _model(work, [label]))]
    why = "the fundamental mode and its first overtone" if OVERTONE in usual else "the fundamental mode"
    if work.get("model.template") == POST_MERGER:
        why = "the loudest harmonic"
    work.supply("model.modes", list(dict.fromkeys(usual + further)), why + ", and those with priors" * bool(further))


def _model(work: Completion, modes: Any) -> Model | None:
    """None if these modes do not suit the spectrum. Validation then tells what is wrong."""
    try:
        return Model(modes=modes, spectrum=work.get("model.spectrum"), template=work.get("model.template"))
    except (ValidationError, InputError):
        return None


def _parameters_of_model(work: Completion) -> list[str]:
    model = _model(work, work.get("model.modes"))
    if not model:
        return []
    return [parameter.name for parameter in model.build().parameters]


def choices_table(config: Mapping[str, Any], table: str) -> list[list[str]]:
    """From a configuration as plain dictionaries: what was supplied, as the `chosen` of this table lists it."""
    rows = [["key", "value", "why"]]
    for key, why in config[table]["chosen"].items():
        value: Any = config
        for part in key.split("."):
            value = value.get(part, value.get(part.upper(), {})) if isinstance(value, Mapping) else value
        if isinstance(value, Mapping):
            value = f"{value['min']} to {value['max']}" if "min" in value else value.get("kind", "left out")
        digits = ".6f" if key.endswith("_time") and not key.startswith("prior") else ".4g"
        rows.append([key, format(value, digits) if isinstance(value, float) else str(value), why])
    return rows
