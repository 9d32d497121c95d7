"""The [injection] table: a signal of known parameters, from the ringdown model or from an SXS simulation."""

import os
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.schema.base import ModeName, Positive, Table
from firefly_mpi.schema.tables import Source


class Oscillation(Table):
    amplitude: float = Field(ge=0)
    phase: float = 0.0
    ellipticity: float | None = Field(None, ge=-1, le=1)
    angle: float | None = None


class InjectedMode(Oscillation):
    delta_f: float = Field(0.0, gt=-1)
    delta_tau: float = Field(0.0, gt=-1)


class InjectedSinusoid(Oscillation):
    frequency: Positive
    damping_time: Positive


class Injection(Source):
    noise: Literal["gaussian", "zero", "strain"] | None = None
    noise_scale: Positive | None = None
    seed: int | None = Field(None, ge=0, lt=2**63)
    final_mass: Positive | None = None
    final_spin: float | None = Field(None, ge=0, le=MAX_SPIN)
    start: float | None = None
    modes: dict[ModeName, InjectedMode] = Field(default_factory=dict)
    sinusoids: list[InjectedSinusoid] = Field(default_factory=list)
    harmonics: Literal["spherical", "spheroidal"] | None = None
    sxs: str | None = None
    total_mass: Positive | None = None
    distance: Positive | None = None
    azimuth: float | None = None
    sxs_modes: list[tuple[int, int]] | None = Field(None, min_length=1)
    peak: Literal["h22", "norm"] | None = None
    memory: Literal["remove", "keep"] | None = None

    @field_validator("sxs", mode="before")
    @classmethod
    def _path(cls, value: Any) -> Any:
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    @property
    def oscillations(self) -> list[Oscillation]:
        return [*self.modes.values(), *self.sinusoids]

    @property
    def is_generic(self) -> bool:
        return any(each.given("ellipticity", "angle") for each in self.oscillations)

    @model_validator(mode="after")
    def _one_kind_of_signal(self) -> Self:
        if self.sxs is not None:
            if stray := self.given("final_spin", "start", "harmonics") or ["modes"] * bool(self.oscillations):
                raise ValueError(f"{stray[0]} does not go with sxs: the simulation sets it. Remove one of them")
            if len(self.given("total_mass", "final_mass")) != 1 or self.distance is None:
                raise ValueError("sxs needs a distance in Mpc, and either total_mass or final_mass")
            if self.sxs_modes and len(set(self.sxs_modes)) < len(self.sxs_modes):
                raise ValueError("sxs_modes repeats a mode. List each once")
        elif stray := self.given("total_mass", "distance", "azimuth", "sxs_modes", "peak", "memory"):
            raise ValueError(f"{stray[0]} goes with sxs. Give a simulation, or remove it")
        elif not self.oscillations:
            raise ValueError("it has no signal. Give sxs, or modes as in modes.220 = { amplitude = 1e-21, phase = 0 }")
        elif self.modes and len(self.given("final_mass", "final_spin")) < 2:
            raise ValueError("Kerr modes need final_mass and final_spin. Give both")
        elif self.is_generic and any(each.ellipticity is None for each in self.oscillations):
            raise ValueError("with generic polarisation every mode needs an ellipticity. Give it for all or for none")
        return self
