"""The validated settings of an analysis."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, ValidationError, field_validator, model_validator

from firefly_mpi.errors import InputError
from firefly_mpi.schema import documents
from firefly_mpi.schema.base import DetectorName, Table
from firefly_mpi.schema.injection import Injection
from firefly_mpi.schema.messages import explain
from firefly_mpi.schema.parameters import SKY, Priors, check_priors, parse_priors
from firefly_mpi.schema.priors import ParameterSpec
from firefly_mpi.schema.tables import Conditioning, Detector, Model, Resampling, Sampler, Segment, Slurm, Source

EXAMPLE = Path(__file__).with_name("templates") / "injection.toml"
MAX_DETECTORS = 16


class Config(Table):
    """Built from the tables of docs/configuration.md, given as dictionaries. Raises InputError."""

    seed: int = Field(1, ge=0, lt=2**63)
    event: Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")] | None = None
    data: dict[DetectorName, Detector] = Field(min_length=1, max_length=MAX_DETECTORS)
    source: Source = Field(default_factory=Source)
    conditioning: Conditioning = Field(default_factory=Conditioning)
    segment: Segment
    injection: Injection | None = None
    model: Model
    prior: Annotated[Priors, PlainValidator(parse_priors)]
    sampler: Sampler = Field(default_factory=Sampler)
    resampling: Resampling = Field(default_factory=Resampling)
    slurm: Slurm = Field(default_factory=Slurm)

    def __init__(self, /, **tables: Any) -> None:
        try:
            super().__init__(**documents.with_absolute_paths(documents.plain(tables), Path()))
        except ValidationError as error:
            raise explain(Config, error) from None

    def replace(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with dotted keys set, as in ``{"segment.start": 20}``. None removes a key."""
        return Config(**documents.changed(documents.plain(self), changes))

    def to_dict(self) -> dict[str, Any]:
        """Every setting, defaults included, as plain numbers and text."""
        return documents.plain(self, written=True)

    @field_validator("data", mode="before")
    @classmethod
    def _distinct_detectors(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            if len({name.upper() for name in data}) < len(data):
                raise ValueError("two detectors differ only in case. Keep one table for each")
            if stray := [key for key in data if key in Detector.model_fields]:
                raise ValueError(f"{stray[0]} belongs to a detector. Put it under a heading such as [data.H1]")
        return data

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _check_data(self)
        check_priors(self.prior, self.model, uses_sky(self))
        _check_source(self)
        self.sampler.check_size(free_parameters(self), len(self.model.all_modes))
        return self


def uses_sky(config: Config) -> bool:
    return any(detector.antenna is None for detector in config.data.values())


def parameter_specs(config: Config) -> dict[str, ParameterSpec]:
    """The prior of each non-linear parameter, in a fixed order. Each free sinusoid gets its own copy."""
    specs: dict[str, ParameterSpec] = {}
    first = ["final_mass", "final_spin"]
    for key in sorted(config.prior, key=lambda key: (first.index(key) if key in first else 2, key)):
        if isinstance(spec := config.prior[key], ParameterSpec):
            sinusoids = [mode.label for mode in config.model.all_modes if not mode.parents]
            names = [f"{key}_{label}" for label in sinusoids] if key in ("frequency", "damping_time") else [key]
            specs |= dict.fromkeys(names, spec)
    return specs


def free_parameters(config: Config) -> list[str]:
    return [name for name, spec in parameter_specs(config).items() if spec.kind != "fixed"]


def source_angles(config: Config) -> dict[str, float]:
    """The angles that have a value, under [source] or fixed under [prior]."""
    angles = {name: value for name, value in config.source if value is not None}
    specs = parameter_specs(config)
    return angles | {n: s.value for n, s in specs.items() if n in Source.model_fields and s.value is not None}


def injected_noise(config: Config) -> str:
    """What the injection goes into: "gaussian", "zero" or "strain"."""
    has_strain = config.event or any(detector.strain is not None for detector in config.data.values())
    return (config.injection and config.injection.noise) or ("strain" if has_strain else "gaussian")


def _check_data(config: Config) -> None:
    synthetic = config.injection is not None and injected_noise(config) != "strain"
    for name, detector in config.data.items():
        has_strain = detector.strain is not None or config.event is not None
        if not has_strain and not synthetic:
            raise InputError(f"data.{name}.strain: it is missing. Give a file, an event or an [injection].")
        if has_strain and synthetic:
            raise InputError(
                f'injection.noise: "{injected_noise(config)}" would ignore the strain of {name}. '
                'Use "strain", or remove the strain.'
            )
        if synthetic and not detector.given("acf", "psd", "asd"):
            raise InputError(
                f'data.{name}: there is no strain to estimate the noise from. Give acf, psd = "ET-D" or asd.'
            )
    if config.injection and config.injection.start is not None:
        try:
            config.segment.seconds(config.injection.start)
        except ValueError as error:
            raise InputError(f"injection.start: segment.{error}.") from None


def _check_source(config: Config) -> None:
    angles = source_angles(config)
    if uses_sky(config):
        if fixed := [name for name, detector in config.data.items() if detector.antenna is not None]:
            raise InputError(
                f"data.{fixed[0]}.antenna: it has no time delay, while the other detectors have theirs from the sky "
                "position. Give antenna for all detectors or for none."
            )
        for key in SKY:
            if key not in angles and (key != "psi" or key not in config.prior):
                why = " Even where it is free, a value places the data segments." if key in config.prior else ""
                raise InputError(f"source.{key}: it is missing. Give it, or an antenna for each detector.{why}")
    elif config.segment.reference_detector and config.segment.reference_detector not in config.data:
        raise InputError(f"segment.reference_detector: choose one of {', '.join(config.data)}.")
    if config.model.polarisation == "aligned" and "inclination" not in angles | config.prior:
        raise InputError("source.inclination: it is missing. Give it in radians, or free it under [prior].")
    if injection := config.injection:
        for key in ["inclination"] * (not injection.is_generic) + ["psi"] * uses_sky(config):
            if key not in angles and getattr(injection, key) is None:
                raise InputError(f"injection.{key}: it is missing, and [source] has none. Give it in radians.")


def load_document(path: str | os.PathLike[str] | None, changes: Mapping[str, Any]) -> documents.Document:
    file = EXAMPLE if path is None else Path(path)
    document = documents.with_absolute_paths(documents.read_toml(file), file.parent)
    return documents.with_absolute_paths(documents.changed(document, changes), Path(), file.parent)


def load_config(path: str | os.PathLike[str] | None = None, changes: Mapping[str, Any] | None = None) -> Config:
    """Read a TOML file, or with none the built-in example, and set the dotted keys of `changes`."""
    document = load_document(path, changes or {})
    try:
        return Config(**document)
    except InputError as error:
        raise InputError(f"{path or 'the built-in example'}: {error}") from None
