"""Which parameters a model has, where each may lie, and the checks of [prior] against them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pydantic import ValidationError

from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.physics.modes import usual_label
from firefly_mpi.schema.base import FROM_PYTHON
from firefly_mpi.schema.messages import explain
from firefly_mpi.schema.priors import AmplitudeSpec, ParameterSpec
from firefly_mpi.schema.tables import Model

Priors = dict[str, ParameterSpec | AmplitudeSpec]
SKY = ("ra", "dec", "psi")


@dataclass(frozen=True)
class Domain:
    """Where a parameter may lie. An angle also has the range and scale that make it isotropic."""

    low: float = -math.inf
    high: float = math.inf
    low_is_open: bool = False
    isotropic: tuple[float, float, str] | None = None

    def holds(self, low: float, high: float) -> bool:
        return (low > self.low if self.low_is_open else low >= self.low) and high <= self.high

    def __str__(self) -> str:
        return f"above {self.low:g}" if self.high == math.inf else f"from {self.low:g} to {self.high:g}"


_DOMAINS = {
    "final_mass": Domain(0, low_is_open=True),
    "final_spin": Domain(0, MAX_SPIN),
    "inclination": Domain(0, 3.142, isotropic=(0, math.pi, "polar angle")),
    "ra": Domain(-6.284, 6.284, isotropic=(0, 2 * math.pi, "linear")),
    "dec": Domain(-1.571, 1.571, isotropic=(-math.pi / 2, math.pi / 2, "latitude")),
    "psi": Domain(-6.284, 6.284, isotropic=(0, math.pi, "linear")),
    "delta_f_": Domain(-1, low_is_open=True),
    "delta_tau_": Domain(-1, low_is_open=True),
    "frequency": Domain(0),
    "damping_time": Domain(0, low_is_open=True),
}


def domain(name: str) -> Domain:
    return next(each for start, each in _DOMAINS.items() if name.startswith(start))


def is_amplitude_key(key: str) -> bool:
    return key == "amplitude" or key.startswith("amp_")


def parse_priors(table: Any) -> Priors:
    if not isinstance(table, Mapping):
        raise ValueError(f"{table!r} is not a table. Write its keys under [prior]")
    priors: Priors = {}
    for key, value in table.items():
        kind: Any = AmplitudeSpec if is_amplitude_key(key) else ParameterSpec
        if not is_amplitude_key(key) and not key.startswith(tuple(_DOMAINS)) and isinstance(value, Mapping):
            value = 0.0  # An unknown key is reported as that, not by what it holds.
        try:
            priors[_with_usual_mode_name(key)] = kind.model_validate(value)
        except ValidationError as error:
            raise explain(kind, error, ("prior", key)) from None
    return priors


def _with_usual_mode_name(key: str) -> str:
    start, underscore, mode = key.rpartition("_")
    return start + underscore + usual_label(mode)


def check_priors(priors: Priors, model: Model, uses_sky: bool) -> None:
    required = ["final_mass", "final_spin"] * bool(model.modes) + ["frequency", "damping_time"] * bool(model.sinusoids)
    optional = ["amplitude", *(f"amp_{mode.label}" for mode in model.all_modes)]
    optional += [f"delta_{quantity}_{mode}" for mode in model.modes for quantity in ("f", "tau")]
    optional += ["inclination"] * (model.polarisation == "aligned") + list(SKY) * uses_sky
    for key, spec in priors.items():
        if key not in required + optional:
            raise InputError(f"prior.{key}: {_why_unused(key, required + optional)}")
        if isinstance(spec, ParameterSpec):
            _check_domain(key, spec)
    if missing := [key for key in required if key not in priors]:
        raise InputError(f"prior.{missing[0]}: it is missing. Give a range, [min, max], or a fixed value.")
    if model.sinusoids > 1 and priors["frequency"].kind == "fixed":
        raise InputError("prior.frequency: several sinusoids are told apart by their frequencies. Give a range.")
    amplitude_specs(priors, model)


def _why_unused(key: str, valid: list[str]) -> str:
    if key == "inclination":
        return "generic polarisation takes the place of the inclination. Remove one of them."
    if key in SKY:
        return "it has no effect on antenna patterns that are given as numbers. Remove it, or each data.NAME.antenna."
    if key in ("final_mass", "final_spin", "frequency", "damping_time"):
        return f"the model has no {'Kerr modes' if key.startswith('final') else 'free sinusoids'}. Remove this key."
    return f"unknown key, or a mode that is not in the model. {suggestion(key, valid)}"


def _check_domain(key: str, spec: ParameterSpec) -> None:
    allowed = domain(key)
    if spec.kind == "isotropic" and not allowed.isotropic:
        raise InputError(f"prior.{key}: only inclination, ra, dec and psi can be isotropic. Give a range.")
    ends = [end for end in (spec.value, spec.min, spec.max) if end is not None]
    if spec.kind == "scipy" and spec.distribution != FROM_PYTHON:
        low, high = scipy_distribution(key, spec).support()
        ends = [math.nextafter(low, math.inf) if low == allowed.low else low, high]
    if spec.kind == "normal" and spec.min is None and allowed.low_is_open:
        raise InputError(f"prior.{key}: a normal prior needs a min here, as the parameter must be {allowed}.")
    if ends and not allowed.holds(min(ends), max(ends)):
        table = ", where the Kerr table ends" if key == "final_spin" else ""
        raise InputError(f"prior.{key}: it reaches from {min(ends):g} to {max(ends):g}. Keep it {allowed}{table}.")


def scipy_distribution(key: str, spec: ParameterSpec) -> Any:
    if not isinstance(spec.distribution, str):
        return spec.distribution
    if spec.distribution == FROM_PYTHON:
        raise InputError(f"prior.{key} came from Python, and the file cannot hold it. Give this prior again.")
    import scipy.stats

    family = getattr(scipy.stats, spec.distribution, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise InputError(f"prior.{key}: scipy.stats has no continuous distribution {spec.distribution!r}. Check it.")
    try:
        frozen = family(*spec.arguments or (), **spec.keywords or {})
    except TypeError:
        frozen = None
    if frozen is None or math.isnan(frozen.support()[0]):
        raise InputError(f"prior.{key}: these are no valid arguments of {spec.distribution}. See scipy's manual.")
    return frozen


def amplitude_specs(priors: Priors, model: Model) -> dict[str, AmplitudeSpec]:
    """Each mode's complete amplitude prior."""
    labels = [mode.label for mode in model.all_modes]
    given = {key: spec for key, spec in priors.items() if isinstance(spec, AmplitudeSpec)}
    common = given.get("amplitude", AmplitudeSpec())
    if common.given("max_ratio", "relative_to"):
        raise InputError("prior.amplitude: a ratio belongs to one mode. Put it in a table such as prior.amp_330.")
    specs = {label: given.get(f"amp_{label}", AmplitudeSpec()).over(common) for label in labels}
    for label, spec in specs.items():
        if fault := amplitude_fault(label, spec, specs, model.polarisation == "generic"):
            raise InputError(f"prior.{f'amp_{label}' if f'amp_{label}' in given else 'amplitude'}: {fault}.")
    return specs


def amplitude_fault(label: str, spec: AmplitudeSpec, specs: dict[str, AmplitudeSpec], generic: bool) -> str | None:
    needed = {"gaussian": ["sigma"], "log-uniform": ["min", "max"]}.get(str(spec.kind), ["max"])
    if missing := [key for key in needed if not getattr(spec, key)]:
        return f"a {spec.kind} prior needs a {missing[0]} above 0, in strain"
    if spec.sigma and spec.kind != "gaussian":
        return f'a {spec.kind} prior takes no sigma. Remove it, or use kind = "gaussian"'
    if (spec.min or 0) >= (spec.max or math.inf):
        return f"the range from {spec.min:g} to {spec.max:g} is empty. Make the minimum the smaller"
    if spec.sigma and (spec.min or 0) > 5 * spec.sigma:
        return "min leaves almost none of the Gaussian. Lower it, or raise sigma"
    if not all(1e-60 < size < 1e30 for size in (spec.min, spec.max, spec.sigma) if size):
        return "its sizes must lie between 1e-60 and 1e30"
    if spec.log_density:
        return "log_density is a function of all the modes. Put it in prior.amplitude"
    if len(spec.given("max_ratio", "relative_to")) == 1:
        return 'max_ratio and relative_to go together, as in { max_ratio = 0.9, relative_to = "220" }'
    if generic and spec.kind == "log-uniform":
        return "a log-uniform prior does not combine with generic polarisation. Use flat, flat-b or gaussian"
    parents = [other.relative_to for other in specs.values()]
    if generic and spec.kind == "gaussian" and (spec.min or spec.max or spec.max_ratio or label in parents):
        return "with generic polarisation, a gaussian prior takes no bound and no ratio. Remove them"
    ancestor = spec
    for _ in specs:
        if ancestor.relative_to is None:
            return None
        if ancestor.relative_to not in specs:
            return f"relative_to names {ancestor.relative_to}, which is not in the model. Choose one of its modes"
        ancestor = specs[ancestor.relative_to]
    return "the bounds on ratios go round in a circle. Remove one"
