"""The [injection] table: a signal of known parameters, from the ringdown model, SXS or LALSuite."""

import math
from collections.abc import Callable
from difflib import get_close_matches
from typing import Any, Literal, Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from firefly_mpi.config.documents import validated
from firefly_mpi.config.model import ComponentChoice, Model, SpectrumChoice, spectrum_of
from firefly_mpi.config.tables import MERGER_TEMPLATES, ApproximantName, ModeName, Positive, Source, Table, Template
from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics.components.post_merger import BINARY, harmonic_label
from firefly_mpi.physics.modes import MAX_SPIN
from firefly_mpi.physics.parameters import AMPLITUDE, PEAK_SHIFT, PHASE, Parameter
from firefly_mpi.physics.spectra import known_spectra

_OF_THEIR_MODEL = ("final_mass", "final_spin", "start", "harmonics", "spectrum", "template")
_KEYS_BY_KIND = {
    "modes": ("modes", "sinusoids", "components", "distance", *_OF_THEIR_MODEL),
    "sxs": ("sxs", "total_mass", "final_mass", "distance", "azimuth", "sxs_modes", "peak", "memory"),
    "approximant": ("approximant", "mass_1", "mass_2", "spin_1", "spin_2", "distance", "azimuth", "start_frequency"),
}


def key_of(parameter: Parameter) -> str:
    """What the table of an injected mode calls one of that mode's parameters."""
    family = str(parameter.family)
    return {AMPLITUDE.name: "amplitude", PHASE.name: "phase"}.get(family, family)


class Oscillation(Table):
    amplitude: float = Field(ge=0)
    phase: float = 0.0
    ellipticity: float | None = Field(None, ge=-1, le=1)
    angle: float | None = None


class InjectedMode(Oscillation):
    delta_f: float = 0.0
    delta_tau: float = 0.0


class InjectedSinusoid(Oscillation):
    frequency: Positive
    damping_time: Positive


class InjectedComponent(Oscillation):
    component: ComponentChoice


class Injection(Source):
    """Beside its own keys it takes the further parameters of its model, such as a charge or a mass ratio."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, float]

    noise: Literal["gaussian", "zero", "strain"] | None = None
    noise_scale: Positive | None = None
    snr: Positive | None = None
    seed: int | None = Field(None, ge=0, lt=2**63)
    final_mass: Positive | None = None
    final_spin: float | None = Field(None, ge=-MAX_SPIN, le=MAX_SPIN)
    start: float | None = None
    modes: dict[ModeName, InjectedMode] = Field(default_factory=dict)
    sinusoids: list[InjectedSinusoid] = Field(default_factory=list)
    components: list[InjectedComponent] | None = None
    template: Template | None = None
    harmonics: Literal["spherical", "spheroidal"] | None = None
    spectrum: SpectrumChoice | None = None
    sxs: str | None = None
    total_mass: Positive | None = None
    distance: Positive | None = None
    azimuth: float | None = None
    sxs_modes: list[tuple[int, int]] | None = Field(None, min_length=1)
    peak: Literal["h22", "norm"] | None = None
    memory: Literal["remove", "keep"] | None = None
    approximant: ApproximantName | None = None
    mass_1: Positive | None = None
    mass_2: Positive | None = None
    spin_1: tuple[float, float, float] | None = None
    spin_2: tuple[float, float, float] | None = None
    start_frequency: Positive | None = None

    @model_validator(mode="before")
    @classmethod
    def _known_names(cls, given: Any) -> Any:
        """Refuse an unknown key, and give a merger's harmonics their usual names."""
        if not isinstance(given, dict):
            return given
        valid = [*cls.model_fields, *(each.name for kind in known_spectra().values() for each in kind.parameters)]
        valid += [each.name for each in (*BINARY, PEAK_SHIFT)]
        for key in (key for key in given if key not in valid):
            # A number under a name like none of ours may be a parameter of the user's spectrum. `remnant` tells.
            if not isinstance(given[key], int | float) or get_close_matches(key, cls.model_fields, 1, 0.8):
                raise InputError(f"injection.{key}: unknown key. {suggestion(key, valid)}")
        if given.get("template") in MERGER_TEMPLATES and isinstance(given.get("modes"), dict):
            return given | {"modes": {harmonic_label(name): each for name, each in given["modes"].items()}}
        return given

    @field_validator("spin_1", "spin_2", mode="wrap")
    @classmethod
    def _below_the_kerr_limit(cls, given: Any, validate: Callable[[Any], Any]) -> Any:
        """One number is the spin along the axis."""
        spin = validate((0.0, 0.0, given) if isinstance(given, int | float) and not isinstance(given, bool) else given)
        if spin and math.hypot(*spin) >= 1:
            raise ValueError(f"its magnitude is {math.hypot(*spin):g}. Keep it below 1")
        return spin

    @property
    def kind(self) -> str:
        """Where the signal comes from: "sxs", "approximant" or "modes"."""
        return next(iter(self.given("sxs", "approximant")), "modes")

    @property
    def oscillations(self) -> list[Oscillation]:
        """In the order of their model's components."""
        sinusoids = sorted(self.sinusoids, key=lambda each: each.frequency)
        return [*self.modes.values(), *sinusoids, *(self.components or ())]

    @property
    def is_generic(self) -> bool:
        return any(each.given("ellipticity", "angle") for each in self.oscillations)

    def louder(self, factor: float) -> Self:
        """With seven digits of each new value, on which all CPUs agree."""

        def scaled(each: Any) -> Any:
            return each.model_copy(update={"amplitude": float(f"{each.amplitude * factor:.7g}")})

        update = {
            "distance": self.distance and float(f"{self.distance / factor:.7g}"),
            "modes": {label: scaled(each) for label, each in self.modes.items()},
            "sinusoids": list(map(scaled, self.sinusoids)),
            "components": self.components and list(map(scaled, self.components)),
        }
        return self.model_copy(update=update)

    def model(self, fitted: Model) -> Model:
        """The model of the injected signal. The harmonics and the spectrum of its modes are by default as fitted."""
        is_merger = self.template in MERGER_TEMPLATES
        return Model.model_construct(
            template=self.template,
            modes=list(self.modes),
            sinusoids=len(self.sinusoids),
            components=[each.component for each in self.components or ()],
            polarisation="generic" if self.is_generic else "aligned",
            harmonics=self.harmonics or ("spherical" if is_merger else fitted.harmonics),
            spectrum=self.spectrum or (None if is_merger else fitted.spectrum),
            deviations=fitted.deviations,
        )

    def remnant(self, fitted: Model) -> dict[str, float]:
        """The parameters that belong to no one mode. One that goes beyond Kerr has no effect unless it is given."""
        values = {key: getattr(self, key) for key in self.given("final_mass", "final_spin")} | (self.model_extra or {})
        for label, mode in self.modes.items():
            if fitted.deviations != "exponential" and min(mode.delta_f, mode.delta_tau) <= -1:
                raise InputError(f"injection.modes.{label}: keep delta_f and delta_tau above -1.")
        model = self.model(fitted)
        ringdown = model.build()
        parameters = [each for each in ringdown.parameters if not each.mode and each.name not in Source.model_fields]
        if stray := set(self.model_extra or ()) - {parameter.name for parameter in parameters}:
            raise InputError(
                f"injection.{min(stray)}: the injected spectrum has no such parameter. Set its spectrum or its "
                "template, or correct the key."
            )
        for parameter in parameters:
            value = values.setdefault(parameter.name, 0.0 if parameter is PEAK_SHIFT else parameter.kerr_value)
            if value is None or not parameter.domain.holds(value, value):
                raise InputError(f"injection.{parameter.name}: give a value {parameter.domain}{parameter.domain.why}.")
        constraint = spectrum_of(model.spectrum).constraint
        if ringdown.quasi_normal and constraint and not constraint.allows(values):
            raise InputError(
                f"injection.{constraint.parameter}: it is not allowed at this {constraint.given}. Change one."
            )
        return values

    @model_validator(mode="after")
    def _one_kind_of_signal(self) -> Self:
        kind = self.kind
        for key in dict.fromkeys(key for keys in _KEYS_BY_KIND.values() for key in keys):
            if key not in _KEYS_BY_KIND[kind] and getattr(self, key) not in (None, {}, []):
                owners = " or ".join(owner for owner, keys in _KEYS_BY_KIND.items() if key in keys)
                if kind == "modes":
                    raise ValueError(f"{key} goes with {owners}. Give that, or remove it")
                raise ValueError(f"{key} does not go with {kind}. Remove one of them")
        if kind == "sxs" and (len(self.given("total_mass", "final_mass")) != 1 or self.distance is None):
            raise ValueError("sxs needs a distance in Mpc or an snr, and either total_mass or final_mass")
        if self.sxs_modes and len(set(self.sxs_modes)) < len(self.sxs_modes):
            raise ValueError("sxs_modes repeats a mode. List each once")
        if kind == "approximant" and len(self.given("mass_1", "mass_2", "distance")) < 3:
            raise ValueError("approximant needs mass_1 and mass_2 in solar masses, and a distance in Mpc or an snr")
        if kind == "modes":
            self._check_modes()
        return self

    def _check_modes(self) -> None:
        if not self.oscillations:
            raise ValueError(
                "it has no signal. Give sxs, approximant, or modes as in modes.220 = { amplitude = 1e-21, phase = 0 }"
            )
        if self.template in MERGER_TEMPLATES:
            if self.final_spin is not None:
                raise ValueError("this template derives final_spin. Give mass_ratio, chi_1 and chi_2 in its place")
            given = {key: getattr(self, key) for key in self.given("template", "harmonics", "spectrum")}
            validated(Model, given | {"modes": list(self.modes)}, "injection")
        elif self.modes and len(self.given("final_mass", "final_spin")) < 2:
            raise ValueError("Kerr modes need final_mass and final_spin. Give both")
        if self.is_generic and any(each.ellipticity is None for each in self.oscillations):
            raise ValueError("with generic polarisation every mode needs an ellipticity. Give it for all or for none")
        if len({each.component for each in self.components or ()}) < len(self.components or ()):
            raise ValueError("a component is repeated. List each once")
