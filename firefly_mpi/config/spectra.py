"""What `model.spectrum` may be: a name, a table of shifts or its file, or a Spectrum from Python."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, PlainValidator, ValidationError, model_validator

from firefly_mpi._util.digests import rounded
from firefly_mpi.config.base import ModeName, Table
from firefly_mpi.config.components import PREFIX, FromPython, is_taken
from firefly_mpi.config.documents import read_toml
from firefly_mpi.config.messages import explain
from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.physics.modes import parse_mode
from firefly_mpi.physics.spectra import Spectrum, known_spectra
from firefly_mpi.physics.spectra.shifted import Shifted

Numbers = Annotated[list[float], Field(min_length=1, max_length=256)]
_SPECTRA = FromPython[Spectrum]()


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
        (low, high), (least, greatest) = self.spin_range, self.coupling_range
        if is_taken(self.coupling):
            raise ValueError(f"the coupling cannot be called {self.coupling}, which has another meaning. Rename it")
        if not (-MAX_SPIN <= low < high <= MAX_SPIN and least <= 0 <= greatest and least < greatest):
            raise ValueError(f"spin_range must rise within ±{MAX_SPIN}, and coupling_range must rise and hold 0")
        for label, shift in self.modes.items():
            if len(parse_mode(label).parents) > 1:
                raise ValueError(f"{label} is a quadratic mode, which follows from its parents. Give theirs")
            if shift.spin and not shift.spin[0] <= low < high <= shift.spin[-1]:
                raise ValueError(f"the table of {label} does not cover spin_range. Extend it, or narrow the range")
            spectrum, spins = self.build(), np.tile(np.linspace(low, high, 50), 2)
            theta = {"final_mass": np.ones(1), "final_spin": spins, self.coupling: np.repeat(self.coupling_range, 50)}
            if np.any(spectrum.omega(parse_mode(label).parents[0], theta).imag >= 0):
                raise ValueError(
                    f"mode {label} grows within these ranges. Im ω is −1/τ: check that sign, or narrow them"
                )
        return self

    def build(self) -> Spectrum:
        shifts = {parse_mode(label).parents[0]: shift.function() for label, shift in self.modes.items()}
        return Shifted(shifts, self.coupling, self.power, self.coupling_range, self.spin_range)


def _trial_values(spectrum: Spectrum) -> list[Any]:
    theta = {}
    for each in spectrum.parameters:
        low, high = max(each.domain.low, 0.0), min(each.domain.high, max(each.domain.low, 0.0) + 100)
        theta[each.name] = low + (high - low) * np.array([0.03, 0.11, 0.37])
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


def _chosen(given: Any) -> str | Shifts:
    if isinstance(given, type) and issubclass(given, Spectrum):
        given = given()
    if isinstance(given, Spectrum):
        return _SPECTRA.add(given, type(given).__name__, _trial_values)
    is_file = isinstance(given, str) and given.lower().endswith(".toml")
    if is_file or isinstance(given, Mapping):
        try:
            return Shifts(**(read_toml(Path(given)) if is_file else given))
        except ValidationError as error:
            raise InputError(f"{given if is_file else 'model'}: {explain(Shifts, error, ['spectrum'])}") from None
    if str(given).startswith(PREFIX):
        _SPECTRA.named(given)
    elif not isinstance(given, str) or given not in known_spectra():
        raise ValueError(
            f"{given!r} is not known, and is no .toml file of shifts. {suggestion(str(given), known_spectra())}"
        )
    return given


SpectrumChoice = Annotated[Any, PlainValidator(_chosen)]


def spectrum_of(choice: str | Shifts | None) -> Spectrum:
    if isinstance(choice, Shifts):
        return choice.build()
    if choice and choice.startswith(PREFIX):
        return _SPECTRA.named(choice)
    return known_spectra()[choice or "kerr"]()
