"""The validated settings of an analysis, and the Python priors that travel beside them, as no file can hold those."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator, ValidationError, ValidationInfo, field_validator, model_validator

from firefly_mpi.config import documents, tables
from firefly_mpi.config.documents import Document, changed, explain, flattened, plain
from firefly_mpi.config.injection import Injection
from firefly_mpi.config.model import Model, spectrum_of
from firefly_mpi.config.prior_checks import Priors, check_times, parse_priors, prior_key
from firefly_mpi.config.priors import ParameterSpec
from firefly_mpi.config.tables import FROM_PYTHON, Detector, Source, Table
from firefly_mpi.errors import InputError
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.physics.responses import AntennaPatterns, Response, Site
from firefly_mpi.physics.responses.fixed import FixedResponse, Unplaced

EXAMPLE = Path(__file__).parents[1] / "templates" / "injection.toml"
MAX_DETECTORS = 16
# In seconds from the reference time.
_LATEST_OWN_PEAK = 1.0


def model_parameters(model: Model, data: Mapping[str, Detector]) -> list[Parameter]:
    of_responses = [each for detector in data.values() for each in detector.response_kind.parameters]
    if model.polarisation == "independent":  # A sky position then only places the segments.
        of_responses = []
    return list(dict.fromkeys([*model.build(data).parameters, *of_responses]))


def _priors(table: Any, others: ValidationInfo) -> Priors:
    if not {"model", "data", "segment"} <= others.data.keys():
        return {}  # Their own faults are reported, and without them the keys cannot be judged.
    model = others.data["model"]
    parameters = model_parameters(model, others.data["data"])
    return parse_priors(table, model, parameters, others.data["segment"].reference_mass)


class Config(Table):
    """The complete, validated settings of an analysis. docs/configuration.md has its tables and keys.

    Making one reads no data and chooses nothing: `completion/` has done that. A fault raises an InputError that names
    the key, the cause and the remedy.
    """

    seed: int = Field(1, ge=0, lt=2**63)
    event: tables.EventName | None = None
    network: Literal["O5", "ET", "ET+CE", "LISA", "TianQin"] | None = None
    data: dict[tables.DetectorName, Detector] = Field(min_length=1, max_length=MAX_DETECTORS)
    source: Source = Field(default_factory=Source)
    constellation: tables.Constellation | None = None
    conditioning: tables.Conditioning = Field(default_factory=tables.Conditioning)
    segment: tables.SegmentSettings
    injection: Injection | None = None
    model: Model
    prior: Annotated[Priors, PlainValidator(_priors)]
    sampler: tables.Sampler = Field(default_factory=tables.Sampler)
    resampling: tables.Resampling = Field(default_factory=tables.Resampling)
    imr: tables.Imr | None = None
    spectroscopy: tables.Spectroscopy | None = None
    slurm: tables.Slurm = Field(default_factory=tables.Slurm)

    def __init__(self, /, **given: Any) -> None:
        try:
            super().__init__(**given)
        except ValidationError as error:
            raise explain(Config, error) from None

    def replace(self, changes: Mapping[str, Any]) -> "Config":
        """A copy with these dotted keys set, validated again. None removes a key."""
        return Config(**changed(document_for(self, changes), changes))

    def to_dict(self) -> Document:
        """Every setting, defaults included.

        Returns:
            Nested dictionaries of plain numbers and text. An array or a function stands as "<from Python>".
        """
        return plain(self, written=True)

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
        _check_own_peaks(self)
        _check_source(self)
        _check_templates(self)
        self.sampler.check_size(free_parameters(self), len(self.model.labels))
        return self


def document_for(config: Config, changes: Mapping[str, Any]) -> Document:
    """Its tables, ready for these changes: a key that is changed is no longer our choice, and a default stays one."""
    document = plain(config)
    if not config.segment.has_own_start:
        del document["segment"]["start"]
    changing = tuple(f"{key}." for key in changes)
    for table in documents.CHOOSING_TABLES:
        if chosen := documents.value_at(document, f"{table}.chosen"):
            document[table]["chosen"] = {key: why for key, why in chosen.items() if not f"{key}.".startswith(changing)}
    return document


def parameters_of(config: Config) -> dict[str, Parameter]:
    """Every non-linear parameter of the model and the detectors, whether or not [prior] speaks of it."""
    return {parameter.name: parameter for parameter in model_parameters(config.model, config.data)}


def parameter_specs(config: Config) -> dict[str, ParameterSpec]:
    """The prior of each non-linear parameter that has one: the spectrum's first, and then the others by their keys."""
    parameters = parameters_of(config).values()
    of_spectrum = spectrum_of(config.model.spectrum).parameters
    ordered = [each for each in parameters if each in of_spectrum]
    ordered += sorted((each for each in parameters if each not in of_spectrum), key=prior_key)
    specs = {parameter.name: config.prior.get(prior_key(parameter)) for parameter in ordered}
    return {name: spec for name, spec in specs.items() if isinstance(spec, ParameterSpec)}


def response_of(config: Config, name: str) -> Response:
    detector = config.data[name]
    segment = config.segment
    if detector.peak_time is not None:
        return Unplaced(detector.peak_time - segment.reference_time)
    if isinstance(detector.antenna, tuple):
        return FixedResponse(*detector.antenna)
    site = Site(name, segment.reference_time, segment.reference_detector, **dict(config.constellation or {}))
    return detector.response_kind.at(site)


def free_parameters(config: Config) -> list[str]:
    return [name for name, spec in parameter_specs(config).items() if spec.kind != "fixed"]


def source_angles(config: Config) -> dict[str, float]:
    """The angles that have a value, under [source] or fixed under [prior]."""
    angles = {name: value for name, value in config.source if value is not None}
    for name in Source.model_fields:
        spec = config.prior.get(name)
        if isinstance(spec, ParameterSpec) and spec.value is not None:
            angles[name] = spec.value
    return angles


def is_supplied(config: Config, key: str) -> bool:
    """Whether we chose this dotted key's value, from the strain or an IMR posterior."""
    return any(table and key in (table.chosen or {}) for table in (config.segment, config.imr))


def peak_error(config: Config) -> float | None:
    """The standard error of the peak's time in seconds, in the detector where it is best known."""
    return min((each.peak_error for each in config.data.values() if each.peak_error), default=None)


def injected_noise(config: Config) -> str:
    """What the injection goes into: "gaussian", "zero" or "strain"."""
    has_strain = config.event or any(detector.strain is not None for detector in config.data.values())
    return (config.injection and config.injection.noise) or ("strain" if has_strain else "gaussian")


def is_recorded(config: Config) -> bool:
    """Whether the noise is a detector's own, which may hold glitches."""
    return injected_noise(config) == "strain"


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
        _check_noise_of_channel(config, name, synthetic)
    if config.constellation and not any(each.response_kind.has_own_noise for each in config.data.values()):
        raise InputError('constellation: no detector is in space. Remove this table, or set network = "LISA".')
    if config.injection and config.injection.start is not None:
        try:
            config.segment.seconds(config.injection.start)
        except ValueError as error:
            raise InputError(f"injection.start: segment.{error}.") from None


def _check_noise_of_channel(config: Config, name: str, is_simulated: bool) -> None:
    """A time-delay channel is not a strain, so the noise curve of one does not serve for the other."""
    detector = config.data[name]
    curves = [each for each in (detector.psd, detector.asd) if isinstance(each, str) and documents.built_in_curve(each)]
    if not detector.response_kind.has_own_noise:
        if curves and curves[0].lower() == "tianqin":
            raise InputError(f'data.{name}: the TianQin curve is of its channels A and E. Set antenna = "tianqin".')
        return
    if config.segment.align == "paper":
        raise InputError('segment.align: a time-delay channel must start after its delays. Use "exact".')
    if curves and curves[0].lower() != detector.antenna:
        raise InputError(
            f'data.{name}: the {curves[0]} curve is not the noise of this channel. Use "{detector.antenna}".'
        )
    if is_simulated and detector.acf is None and not (config.conditioning.sample_rate or detector.sample_rate):
        raise InputError(
            "conditioning.sample_rate: it is missing. Give one in Hz, such as 0.2, for a detector in space."
        )


def _check_own_peaks(config: Config) -> None:
    with_own = [name for name, each in config.data.items() if each.peak_time is not None]
    if not with_own:
        return
    if config.model.polarisation != "independent":
        raise InputError(
            f'data.{with_own[0]}.peak_time: it serves only with model.polarisation = "independent". Set that, or '
            "remove these times and give source.ra and source.dec."
        )
    if config.injection:
        raise InputError(f"data.{with_own[0]}.peak_time: an injection needs a sky position instead. Give [source].")
    if without := [name for name in config.data if name not in with_own]:
        raise InputError(f"data.{without[0]}.peak_time: it is missing. Give one for every detector, or for none.")
    for name in with_own:
        if abs(float(response_of(config, name).delay({}))) > _LATEST_OWN_PEAK:
            raise InputError(f"data.{name}.peak_time: it is far from segment.reference_time. Give both as GPS times.")


def _check_templates(config: Config) -> None:
    """Of those that are no damped sinusoids."""
    models = {"model": config.model}
    if config.injection and config.injection.kind == "modes":
        models["injection"] = config.injection.model(config.model)
    filtering = [name for name, each in config.data.items() if not issubclass(each.response_kind, AntennaPatterns)]
    for table, model in models.items():
        if filtering and (model.has_merger_template or model.components):
            raise InputError(
                f"{table}.{'template' if model.has_merger_template else 'components'}: the response of {filtering[0]} "
                "depends on the frequency, and is known only for damped sinusoids. Use modes or free sinusoids."
            )
    segment = config.segment
    if config.model.has_merger_template and segment.reference_mass:
        start = segment.seconds(segment.start)
        check_times(str(config.model.template), start, segment.reference_mass, parameter_specs(config))


def _check_source(config: Config) -> None:
    angles = source_angles(config)
    kinds = {name: each.response_kind for name, each in config.data.items()}
    of_responses = [parameter.name for kind in kinds.values() for parameter in kind.parameters]
    if placing := [key for kind in kinds.values() for key in kind.placing]:
        if fixed := [name for name, kind in kinds.items() if not kind.placing]:
            raise InputError(
                f"data.{fixed[0]}.antenna: it has no time delay, while the other detectors have theirs from the sky "
                "position. Give antenna for all detectors or for none."
            )
    elif any(kind.has_own_noise for kind in kinds.values()) and len(set(kinds.values())) > 1:
        raise InputError("data: times count from the centre of one constellation. Analyse other detectors apart.")
    elif config.segment.reference_detector and config.segment.reference_detector not in config.data:
        raise InputError(f"segment.reference_detector: choose one of {', '.join(config.data)}.")
    is_independent = config.model.polarisation == "independent"
    for key in placing if is_independent else of_responses:
        if key not in angles and (key in placing or key not in config.prior):
            why = " Even where it is free, a value places the data segments." if key in config.prior else ""
            if not why and key in placing:
                why = " With segment.trigger_time in place of reference_time, no sky position is needed."
            raise InputError(f"source.{key}: it is missing. Give it, or an antenna for each detector.{why}")
    if config.model.polarisation == "aligned" and "inclination" not in angles | config.prior:
        raise InputError("source.inclination: it is missing. Give it in radians, or free it under [prior].")
    if injection := config.injection:
        injection.remnant(config.model)
        for key in of_responses if injection.is_generic else ["inclination", *of_responses]:
            if key not in angles and getattr(injection, key) is None:
                raise InputError(f"injection.{key}: it is missing, and [source] has none. Give it in radians.")


@dataclass(frozen=True)
class PythonPriors:
    """The functions and distributions of a [prior] table that have no written form, by their dotted keys."""

    by_key: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, config: Config) -> "PythonPriors":
        given = dict(flattened(plain(config.prior), "prior."))
        return cls({key: given[key] for key in _unwritten_keys(config.to_dict())})

    def put_into(self, written: Document) -> Document:
        """A copy of a written configuration, with each of these priors in the place of its marker."""
        return changed(written, {key: self.by_key[key] for key in _unwritten_keys(written) if key in self.by_key})

    def config_from(self, written: Document) -> Config:
        """The configuration that was written, ready to be fitted again. It refuses one whose priors are not here."""
        if lost := [key for key in _unwritten_keys(written) if key not in self.by_key]:
            key = lost[0].removesuffix(".distribution")
            raise InputError(
                f"{key} came from Python, and a file cannot hold it. Use the object that the analysis returned, or "
                f'give the prior again: firefly_mpi.reweight(path, {{"{key}": ...}}, output).'
            )
        return Config(**self.put_into(written))

    def __reduce__(self) -> tuple[type["PythonPriors"], tuple[()]]:
        # Functions need not be picklable, but results must be. So a pickle leaves them out, as a file does.
        return PythonPriors, ()


def _unwritten_keys(written: Document) -> list[str]:
    entries = flattened(written.get("prior", {}), "prior.")
    return [key for key, value in entries if isinstance(value, str) and value == FROM_PYTHON]
