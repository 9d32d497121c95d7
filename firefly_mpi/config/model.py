"""The [model] table: the signal's components and its spectrum, by name, from a file or from Python."""

import copy
import re
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, PlainValidator, model_validator

from firefly_mpi._util.digests import definition_digest, digest, rounded
from firefly_mpi.config.documents import read_toml, validated
from firefly_mpi.config.tables import MERGER_TEMPLATES, ModeName, Table, Template
from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components import Component, post_merger
from firefly_mpi.physics.components.post_merger import MergerHarmonic
from firefly_mpi.physics.components.sinusoids import QuasiNormalMode, free_sinusoids
from firefly_mpi.physics.modes import FUNDAMENTAL, MAX_SPIN, Indices, parse_mode, split_modes
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, SOLAR_MASS, Domain, Parameter
from firefly_mpi.physics.ringdown import Ringdown, checked_template
from firefly_mpi.physics.spectra import Spectrum, Values, known_spectra
from firefly_mpi.physics.spectra.kerr import Kerr

MAX_MODES = 16
_PREFIX = "python:"
# A free sinusoid is s1, s2 and so on.
LABEL = re.compile(r"(?!s\d+$|sinusoids$|noise$)[a-z][a-z0-9]*")
_PARAMETER_NAME = re.compile(r"[a-z][a-z0-9_]*")
# These are keys of [prior] or of [injection] already.
_TAKEN = ("amplitude", "noise", "noise_scale", "seed", "start", "modes", "sinusoids", "distance", "azimuth", "peak")
# In seconds after the peak. A template is tried at these, which serve on the ground and in space.
_PROBE_TIMES = np.geomspace(1e-4, 1e4, 17)
_PROBE_LEVELS = np.array([0.03, 0.11, 0.37])
# The users' components and spectra, by the names under which configurations hold them.
_FROM_PYTHON: dict[str, Any] = {}


def _registered(given: Any, label: str, trial_values: Callable[[Any], Any]) -> str:
    """Its name, which tells its trial values and its definition, so that the results of two are never mixed.

    The values show what the definition does not, such as a file that its code reads.
    """
    # A copy stays as it is when the user changes theirs, and theirs stays as it is when the copy fills a cache.
    with suppress(Exception):  # One that holds an open file or a pointer cannot be copied.
        given = copy.deepcopy(given)
    values = digest(trial_values(given))  # First, so that whatever its code sets up on first use is there.
    name = f"{_PREFIX}{label}:{values[:8]}{definition_digest(given)[:8]}"
    _FROM_PYTHON[name] = given
    return name


def _find(name: str, kind: type) -> Any:
    """Older results hold only the start of a name. It serves if it is that of one object."""
    found = [each for whole, each in _FROM_PYTHON.items() if whole.startswith(name) and isinstance(each, kind)]
    if len(found) != 1:
        raise ValueError(
            f"{name} came from Python, and a file cannot hold it. Make a Config with it again, and then go on"
        )
    return found[0]


def component_of(choice: str) -> Component:
    return _find(choice, Component)


def is_at_hand(choice: str) -> bool:
    """It is not, in a process that has only read a result's file."""
    return sum(name.startswith(choice) for name in _FROM_PYTHON) == 1


def _is_taken(name: str) -> bool:
    """Whether a parameter of the user's own would clash with a key or a column of ours."""
    ours = [each.name for each in vars(known).values() if isinstance(each, Parameter)]
    return name in (*ours, *_TAKEN) or name.rpartition("_")[0] in ours


def _probe_values(domain: Domain) -> np.ndarray:
    """A few values within a domain, which may have no bounds."""
    low = domain.low if domain.high <= 0 else max(domain.low, 0.0)
    low = max(low, domain.high - 100) if low == -np.inf else low
    return low + (min(domain.high, low + 100) - low) * _PROBE_LEVELS


def _check(component: Component) -> None:
    label = getattr(component, "label", None)
    if not (isinstance(label, str) and LABEL.fullmatch(label)):
        raise ValueError(
            f"{type(component).__name__} has the label {label!r}. Give it one of small letters and digits, such as "
            '"tail", that is not the name of a free sinusoid'
        )
    for kind in ("parameters", "derived"):
        listed = getattr(component, kind)
        if not (isinstance(listed, tuple | list) and all(isinstance(each, Parameter) for each in listed)):
            raise ValueError(f"the {kind} of {label} must be a tuple of firefly_mpi.Parameter")
    for method in ("template", "derive", "duration"):
        if not callable(getattr(component, method)):
            raise ValueError(f"the {method} of {label} must be a method, as in `def {method}(self, theta, …)`")
    match component.harmonic:
        case (int(ell), int(m)) if ell >= max(abs(m), 2):
            pass
        case other:
            raise ValueError(f"the harmonic of {label} is {other!r}. Give (l, m), with l ≥ 2 and |m| ≤ l")
    own = [each for each in (*component.parameters, *component.derived) if each not in (FINAL_MASS, FINAL_SPIN)]
    for name in (each.name for each in own):
        if _is_taken(name) or not _PARAMETER_NAME.fullmatch(name):
            raise ValueError(f"{label} has a parameter {name!r}. That name is taken, or is not in small letters")


def _probed(component: Component, times: np.ndarray) -> np.ndarray:
    """Its template at these times, for a few values of its parameters."""
    theta = {each.name: _probe_values(each.domain)[:, None] for each in component.parameters}
    try:
        with np.errstate(all="ignore"):
            values = checked_template(component, theta, np.tile(times, (len(_PROBE_LEVELS), 1)))
            return np.nan_to_num(np.asarray(values, complex))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the template of {component.label} fails with: {error}. Its arguments are arrays, so use NumPy's "
            "functions, and np.where in place of `if`"
        ) from error


def _trial_templates(component: Component) -> list[Any]:
    values = _probed(component, _PROBE_TIMES)
    at_fewer = _probed(component, _PROBE_TIMES[1::2])
    if not np.allclose(at_fewer, values[:, 1::2], rtol=1e-6, atol=0):
        raise ValueError(
            f"the template of {component.label} changes with the other times that it is given. Make each value depend "
            "on its own time alone, and do not normalise over `times`"
        )
    probes = rounded([*values.real.ravel().tolist(), *values.imag.ravel().tolist()])
    return [probes, repr(component.parameters), repr(component.derived), list(component.harmonic)]


def _chosen_component(given: Any) -> str:
    if isinstance(given, type) and issubclass(given, Component):
        given = given()
    if isinstance(given, Component):
        _check(given)
        return _registered(given, given.label, _trial_templates)
    if not (isinstance(given, str) and given.startswith(_PREFIX)):
        raise ValueError(f"{given!r} is no component. From Python, give an instance of a subclass of Component")
    component_of(given)
    return given


ComponentChoice = Annotated[Any, PlainValidator(_chosen_component)]
Numbers = Annotated[list[float], Field(min_length=1, max_length=256)]


class Shift(Table):
    """δω at each of `spin`; or with none, the coefficients of a polynomial in the spin, from the constant up."""

    spin: Numbers | None = None
    real: Numbers
    imaginary: Numbers

    @model_validator(mode="after")
    def _is_a_table(self) -> Self:
        if self.spin and not (
            len(self.spin) == len(self.real) == len(self.imaginary) > 1 and min(np.diff(self.spin)) > 0
        ):
            raise ValueError("spin must rise, and real and imaginary need one value for each of its two or more")
        return self

    def function(self) -> Callable[[np.ndarray], np.ndarray]:
        if self.spin is None:
            real, imaginary = np.polynomial.Polynomial(self.real), np.polynomial.Polynomial(self.imaginary)
            return lambda spin: real(spin) + 1j * imaginary(spin)
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.spin, np.array(self.real) + 1j * np.array(self.imaginary))


class Shifts(Table):
    coupling: str = Field(pattern=r"^[a-z][a-z0-9_]*$")
    power: int = Field(1, ge=1, le=8)
    coupling_range: tuple[float, float]
    spin_range: tuple[float, float]
    modes: dict[ModeName, Shift] = Field(min_length=1)

    @model_validator(mode="after")
    def _holds_over_its_range(self) -> Self:
        low, high = self.spin_range
        least, greatest = self.coupling_range
        if _is_taken(self.coupling):
            raise ValueError(f"the coupling cannot be called {self.coupling}, which has another meaning. Rename it")
        if not (-MAX_SPIN <= low < high <= MAX_SPIN and least <= 0 <= greatest and least < greatest):
            raise ValueError(f"spin_range must rise within ±{MAX_SPIN}, and coupling_range must rise and hold 0")
        spins = np.tile(np.linspace(low, high, 50), 2)
        theta = {"final_mass": np.ones(1), "final_spin": spins, self.coupling: np.repeat(self.coupling_range, 50)}
        for label, shift in self.modes.items():
            if len(parse_mode(label).parents) > 1:
                raise ValueError(f"{label} is a quadratic mode, which follows from its parents. Give theirs")
            if shift.spin and not shift.spin[0] <= low < high <= shift.spin[-1]:
                raise ValueError(f"the table of {label} does not cover spin_range. Extend it, or narrow the range")
            if np.any(_Shifted(self).omega(parse_mode(label).parents[0], theta).imag >= 0):
                raise ValueError(f"mode {label} grows in these ranges. Im ω is −1/τ: check that sign, or narrow them")
        return self


class _Shifted(Spectrum):
    """M ω = M ω_Kerr + coupling^power × δω(χ). The horizon's area is not known in such a theory, so none is derived."""

    def __init__(self, table: Shifts) -> None:
        self._table = table
        self._shifts = {parse_mode(label).parents[0]: shift.function() for label, shift in table.modes.items()}
        why = ", where the spectrum's shifts hold"
        coupling = Parameter(table.coupling, domain=Domain(*table.coupling_range, why=why), kerr_value=0.0)
        self.parameters = FINAL_MASS, replace(FINAL_SPIN, domain=Domain(*table.spin_range, why=why)), coupling

    def has_mode(self, indices: Indices) -> bool:
        return indices in self._shifts

    def omega(self, indices: Indices, theta: Values) -> np.ndarray:
        shift = theta[self._table.coupling] ** self._table.power * self._shifts[indices](theta["final_spin"])
        return Kerr().omega(indices, theta) + shift / (SOLAR_MASS * theta["final_mass"])


def _trial_frequencies(spectrum: Spectrum) -> list[Any]:
    theta = {}
    for each in spectrum.parameters:
        low, high = max(each.domain.low, 0.0), min(each.domain.high, max(each.domain.low, 0.0) + 100)
        theta[each.name] = low + (high - low) * _PROBE_LEVELS
    modes = [(ell, m, n) for ell in range(2, 6) for m in range(-ell, ell + 1) for n in range(8)]
    try:
        values = [np.asarray(spectrum.omega(each, theta), complex) for each in modes if spectrum.has_mode(each)]
    except (KeyError, IndexError) as error:
        raise ValueError(
            f"its omega fails ({error!r}). List its parameters, and give has_mode if it lacks modes"
        ) from None
    if any(np.any(each.imag > 0) for each in values):
        raise ValueError("its omega has a positive imaginary part, so that mode grows. Return 2πf − i/τ, in 1/s")
    probes = rounded([[*each.real.ravel().tolist(), *each.imag.ravel().tolist()] for each in values])
    return [probes, repr(spectrum.parameters)]


def _chosen_spectrum(given: Any) -> str | Shifts:
    if isinstance(given, type) and issubclass(given, Spectrum):
        given = given()
    if isinstance(given, Spectrum):
        return _registered(given, type(given).__name__, _trial_frequencies)
    if isinstance(given, Mapping):
        return validated(Shifts, given, "model.spectrum")
    if isinstance(given, str) and given.lower().endswith(".toml"):
        return validated(Shifts, read_toml(Path(given)), f"{given}: spectrum")
    if str(given).startswith(_PREFIX):
        _find(given, Spectrum)
    elif not isinstance(given, str) or given not in known_spectra():
        raise ValueError(
            f"{given!r} is not known, and is no .toml file of shifts. {suggestion(str(given), known_spectra())}"
        )
    return given


SpectrumChoice = Annotated[Any, PlainValidator(_chosen_spectrum)]


def spectrum_of(choice: str | Shifts | None) -> Spectrum:
    if isinstance(choice, Shifts):
        return _Shifted(choice)
    if choice and choice.startswith(_PREFIX):
        return _find(choice, Spectrum)
    return known_spectra()[choice or "kerr"]()


class Model(Table):
    """[model]: Kerr modes or harmonics, then free sinusoids, then the user's own components."""

    template: Template | None = None
    modes: list[ModeName] = Field(default_factory=list)
    sinusoids: int = Field(0, ge=0, le=MAX_MODES)
    components: list[ComponentChoice] | None = None
    polarisation: Literal["aligned", "generic", "independent"] = "aligned"
    harmonics: Literal["spherical", "spheroidal"] = "spherical"
    spectrum: SpectrumChoice | None = None
    deviations: Literal["linear", "exponential"] | None = None

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        table = dict(given)
        if isinstance(table.get("modes"), str | int) and not isinstance(table["modes"], bool):
            table["modes"] = split_modes(str(table["modes"]))
        if table.get("template") in MERGER_TEMPLATES and isinstance(table.setdefault("modes", [FUNDAMENTAL]), list):
            table["modes"] = list(map(post_merger.harmonic_label, table["modes"]))
        if isinstance(table.get("components"), Component | type):
            table["components"] = [table["components"]]
        return table

    @property
    def has_merger_template(self) -> bool:
        return self.template in MERGER_TEMPLATES and bool(self.modes)

    @property
    def own_components(self) -> dict[str, str]:
        """The user's own, from each label to its entry of `components`."""
        return {component_of(choice).label: choice for choice in self.components or ()}

    @property
    def labels(self) -> list[str]:
        """Of all the components, in the order of `build`."""
        return [*self.modes, *(each.label for each in free_sinusoids(self.sinusoids)), *self.own_components]

    def build(self, detectors: Collection[str] = ()) -> Ringdown:
        """The model that this table describes. Fits, injections and figures all get theirs here.

        The names of the `detectors` matter only where each has amplitudes of its own.
        """
        modes = map(parse_mode, self.modes)
        is_exponential = self.deviations == "exponential"
        if self.has_merger_template:
            first: list[Component] = [MergerHarmonic(mode, is_exponential) for mode in modes]
        else:
            spectrum = spectrum_of(self.spectrum)
            first = [QuasiNormalMode(mode, spectrum, self.harmonics == "spheroidal", is_exponential) for mode in modes]
        return Ringdown(
            [*first, *free_sinusoids(self.sinusoids), *map(component_of, self.components or ())],
            generic=self.polarisation == "generic",
            apart=list(detectors) if self.polarisation == "independent" else None,
        )

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if repeated := [mode for mode in self.modes if self.modes.count(mode) > 1]:
            raise ValueError(f"mode {repeated[0]} is repeated in modes. List each mode once")
        if len(self.own_components) < len(self.components or ()):
            raise ValueError("two components have the same label. Give each its own")
        if not 0 < len(self.labels) <= MAX_MODES:
            raise ValueError(f'it has {len(self.labels)} modes. Give 1 to {MAX_MODES}, as in modes = ["220", "221"]')
        if self.has_merger_template:
            self._check_merger_template()
        self._check_spectrum()
        if self.components:
            self._check_shared_parameters()
        return self

    def _check_merger_template(self) -> None:
        if others := [label for label in self.modes if label not in post_merger.LABELS]:
            raise ValueError(
                f"the {self.template} model has no {others[0]}. Its modes are whole harmonics, with their overtones. "
                f"Choose from {', '.join(post_merger.LABELS)}"
            )
        if self.spectrum not in (None, "kerr"):
            raise ValueError(
                f"the {self.template} model has Kerr's spectrum. Remove spectrum, and free delta_f_220 instead"
            )
        if self.harmonics == "spheroidal":
            raise ValueError(f"the {self.template} model is made of spherical harmonics. Remove harmonics")

    def _check_spectrum(self) -> None:
        spectrum = spectrum_of(self.spectrum)
        name = self.spectrum if isinstance(self.spectrum, str) else "given"
        modes = list(map(parse_mode, self.modes))
        if unknown := [mode.label for mode in modes if not all(map(spectrum.has_mode, mode.parents))]:
            raise ValueError(f"the {name} spectrum has no mode {unknown[0]}. Leave that mode out")
        if self.harmonics != "spheroidal":
            return
        if self.polarisation != "aligned":
            raise ValueError(
                f"{self.polarisation} polarisation uses no harmonics, so they cannot be spheroidal. Choose one"
            )
        if all(each.name != FINAL_SPIN.name for each in spectrum.parameters):
            raise ValueError(
                f"spheroidal harmonics need final_spin, which the {name} spectrum lacks. Use spherical harmonics"
            )
        linear = [mode.label for mode in modes if len(mode.parents) == 1]
        if others := [label for label in self.labels if label not in (*linear, *self.own_components)]:
            raise ValueError(
                f"spheroidal harmonics belong to linear Kerr modes, and {others[0]} is a quadratic mode or a free "
                "sinusoid. Use spherical harmonics"
            )

    def _check_shared_parameters(self) -> None:
        """The user's components may have parameters in common with each other, and with the remnant."""
        ringdown = self.build()
        names = [each.name for each in ringdown.parameters]
        if differing := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two components define {differing[0]} differently. Give both the same Parameter")
        derived = {each.name for component in ringdown.components for each in component.derived}
        if both := derived.intersection(names):
            raise ValueError(f"{min(both)} is derived in this model, so no component can have it as a parameter")
