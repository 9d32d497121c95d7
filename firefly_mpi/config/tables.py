"""What all tables of a configuration share, and those that describe the data and the computation."""

import datetime
import math
import os
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from firefly_mpi.errors import InputError
from firefly_mpi.physics.modes import parse_mode
from firefly_mpi.physics.parameters import SOLAR_MASS
from firefly_mpi.physics.responses import Response, known_responses
from firefly_mpi.physics.responses.fixed import FixedResponse, Unplaced
from firefly_mpi.physics.responses.ground import Interferometer

Positive = Annotated[float, Field(gt=0)]
ModeName = Annotated[str, BeforeValidator(lambda name: parse_mode(name).label)]
DetectorName = Annotated[str, BeforeValidator(lambda name: str(name).upper()), Field(pattern=r"^[A-Z0-9_-]{1,32}$")]
EventName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")]
ApproximantName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_]+$")]
Template = Literal["qnm", "post-merger", "imr"]
POST_MERGER, IMR = MERGER_TEMPLATES = ("post-merger", "imr")
# As `imr.samples`, it stands for the posterior that GWOSC lists for the event.
PUBLISHED = "published"
# How a result file records a value that came from Python and has no written form.
FROM_PYTHON = "<from Python>"


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _no_booleans(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError(
                f"{str(value).lower()} is no value for this key, which is no switch. See the manual for what it takes"
            )
        return value

    def given(self, *keys: str) -> list[str]:
        """Those of these keys that have a value."""
        return [key for key in keys if getattr(self, key) is not None]


MAX_QUADRATURE_PARAMETERS = 3
# Each allows for the limit rounded to a few decimals.
Inclination = Annotated[float, Field(ge=0, le=3.142)]
Declination = Annotated[float, Field(ge=-1.571, le=1.571)]
Angle = Annotated[float, Field(ge=-6.284, le=6.284)]
Column = Annotated[int, Field(ge=2)] | str


class Detector(Table):
    """[data.NAME]: one detector's strain, noise and response. Times are GPS seconds, and rates are in Hz.

    `strain`, `acf`, `psd` and `asd` are paths or, from Python, arrays or series.
    """

    strain: Any = None
    channel: str | None = None
    strain_column: Column | None = None
    start_time: float | None = None
    sample_rate: Positive | None = None
    acf: Any = None
    psd: Any = None
    asd: Any = None
    noise_column: Column | None = None
    antenna: Any = None
    peak_time: float | None = None
    peak_error: Positive | None = None

    @field_validator("strain", "acf", "psd", "asd")
    @classmethod
    def _path_or_array(cls, value: Any) -> Any:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if value is not None and (isinstance(value, dict) or not hasattr(value, "__len__")):
            raise ValueError(f"{value!r} is not a path. Give one, in quotes")
        return value

    @field_validator("antenna")
    @classmethod
    def _patterns(cls, value: Any) -> Any:
        if value is None or (isinstance(value, str) and value in known_responses() and value != Unplaced.name):
            return value
        try:
            plus, cross = map(float, () if isinstance(value, str) else value)
        except (TypeError, ValueError):
            named = [name for name in known_responses() if name not in (Interferometer.name, Unplaced.name)]
            names = " or ".join(f'"{name}"' for name in named)
            raise ValueError(f"{value!r} is not understood. Give [F_plus, F_cross] or {names}") from None
        if not 0 < math.hypot(plus, cross) < math.inf:
            raise ValueError("F_plus and F_cross must be finite, and not both zero")
        return plus, cross

    @model_validator(mode="after")
    def _one_noise_model(self) -> Self:
        if len(given := self.given("acf", "psd", "asd")) > 1:
            raise ValueError(f"{' and '.join(given)} each describe the noise. Keep one")
        if len(self.given("antenna", "peak_time")) > 1:
            raise ValueError("with a peak_time the detector has amplitudes of its own, and no antenna. Keep one")
        return self

    @property
    def response_kind(self) -> type[Response]:
        if self.peak_time is not None:
            return Unplaced
        if isinstance(self.antenna, tuple):
            return FixedResponse
        return known_responses()[self.antenna or Interferometer.name]


class Source(Table):
    """[source]: its place and orientation, in radians."""

    inclination: Inclination | None = None
    ra: Angle | None = None
    dec: Declination | None = None
    psi: Angle | None = None
    ecliptic_longitude: Angle | None = None
    ecliptic_latitude: Declination | None = None


class Constellation(Table):
    """[constellation]: the generation of the time-delay channels, and the spacecraft's phases in radians."""

    generation: int = Field(2, ge=1, le=2)
    orbit_phase: float | None = None
    triangle_phase: float = 0.0


class Conditioning(Table):
    """[conditioning]: the filters, in Hz; and the lengths behind a noise estimate, in seconds."""

    sample_rate: Positive | None = None
    f_min: Positive | None = None
    noise_duration: Positive | None = None
    welch_duration: Positive | None = None


class SegmentSettings(Table):
    """[segment]: the strain that is fitted. Times are in seconds, but for `start`; the mass is in M☉.

    `chosen` has each key that the strain supplied, and why.
    """

    reference_time: float
    trigger_time: float | None = None
    reference_mass: Positive | None = None
    reference_detector: DetectorName | None = None
    start: float = 0.0
    start_unit: Literal["mass", "seconds"] = "mass"
    duration: Positive
    align: Literal["exact", "paper", "centred"] = "exact"
    chosen: dict[str, str] | None = None

    @property
    def has_own_start(self) -> bool:
        """Whether `start` was given, and is not just its default."""
        return "start" in self.model_fields_set

    def seconds(self, start: float) -> float:
        """A time after the reference time, from the unit of `start`. One mass is G M / c³."""
        if self.start_unit == "seconds" or start == 0:
            return start
        if self.reference_mass is None:
            raise ValueError('start is in masses, so it needs reference_mass. Give that, or start_unit = "seconds"')
        return start * self.reference_mass * SOLAR_MASS

    @model_validator(mode="after")
    def _start_has_a_unit(self) -> Self:
        self.seconds(self.start)
        return self


class Sampler(Table):
    """[sampler]: how the non-linear parameters are explored."""

    method: Literal["nested", "quadrature", "full", "dynesty"] = "nested"
    tolerance: float = Field(0.01, ge=1e-4, le=1)
    auxiliary: Literal["gaussian", "flat"] = "gaussian"
    nlive: int | None = Field(None, ge=50, le=200_000)
    dlogz: float = Field(0.1, ge=1e-6, le=10)
    moves: int | None = Field(None, ge=1, le=1000)
    full_prior: Literal["target", "auxiliary"] = "target"

    def check_size(self, free: list[str], modes: int) -> None:
        """Refuse more free non-linear parameters, or modes, than these settings can take."""
        if self.method == "quadrature" and len(free) > MAX_QUADRATURE_PARAMETERS:
            raise InputError(
                f"sampler.method: quadrature takes up to {MAX_QUADRATURE_PARAMETERS} free non-linear parameters, and "
                f'there are {len(free)}: {", ".join(free)}. Use "nested", or fix some.'
            )
        if self.nlive and self.nlive < 10 * (len(free) + 4 * modes * (self.method == "full")):
            raise InputError(f"sampler.nlive: {self.nlive} is too few for so many parameters. Raise it.")


class Resampling(Table):
    """[resampling]: how samples and ln Z under the user's prior are made. The counts are those of arXiv:2502.01093."""

    method: Literal["adaptive", "two-step", "direct"] = "adaptive"
    n_mc: int | None = Field(None, ge=1, le=10_000)
    n_w: int | None = Field(None, ge=16, le=50_000_000)
    n_target: int = Field(20_000, ge=16, le=2_000_000)
    n_qnm: int | None = Field(None, ge=16, le=5_000_000)


class Imr(Table):
    """[imr]: a posterior of the whole signal. `chosen` has each key that it supplied, and why.

    For the post-merger model it supplies `chi_p`, the samples' median precession spin.
    """

    samples: str
    label: str | None = None
    frame: Literal["detector", "source"] | None = None
    point: Literal["median", "max-likelihood"] = "median"
    approximant: ApproximantName | None = None
    inspiral: str | None = None
    inspiral_label: str | None = None
    chi_p: float | None = Field(None, ge=0)
    chosen: dict[str, str] | None = None


_ONE_OR_MORE = BeforeValidator(lambda given: [given] if isinstance(given, str) else given)
Variation = Literal["rate", "filter", "duration", "noise", "bound"]


class Spectroscopy(Table):
    """[spectroscopy]: what an event's whole analysis includes. Starts are in the unit of `segment.start`."""

    start: float | None = None
    starts: list[float] | None = Field(None, min_length=1)
    modes: list[ModeName] | None = None
    sinusoids: int = Field(2, ge=0, le=4)
    deviation: float = Field(0.5, gt=0, lt=1)
    background: int = Field(100_000, ge=0, le=200_000_000)
    sweep: int = Field(1000, ge=0, le=100_000)
    pooled: int | None = Field(None, ge=0, le=1000)
    vary: Annotated[list[Variation], _ONE_OR_MORE] | None = None
    samples: int = Field(4000, ge=500, le=2_000_000)
    mocks: int = Field(1000, ge=0, le=100_000)
    mock_approximant: ApproximantName | None = None
    mock_sxs: Annotated[list[str], _ONE_OR_MORE] | None = Field(None, min_length=1)
    mock_noise: Literal["gaussian", "off-source"] = "gaussian"
    post_merger: Literal["auto", "off"] | None = None
    own_fits: Literal["auto", "off"] | None = None

    @model_validator(mode="after")
    def _one_kind_of_waveform(self) -> Self:
        if self.mock_approximant and self.mock_sxs:
            raise ValueError("mock_approximant and mock_sxs each give the mocks' waveforms. Keep one")
        if self.mock_approximant:
            from firefly_mpi.physics import binaries

            if binaries.has_lalsuite():  # Without it there are no mocks.
                binaries.approximant_code(self.mock_approximant, "spectroscopy.mock_approximant")
        return self


def _as_typed(value: Any) -> Any:
    """Without quotes, TOML reads an account 1234 as a number, and 00:30:00 as a time of day."""
    return str(value) if isinstance(value, int | datetime.date | datetime.time) else value


Line = Annotated[str, Field(pattern=r"^[^\x00-\x1f]+$"), BeforeValidator(_as_typed)]


class Slurm(Table):
    """[slurm]: the resources that `submit` asks for."""

    job_name: Line = "firefly"
    ntasks: int = Field(1, ge=1)
    nodes: int | None = Field(None, ge=1)
    time: Annotated[str, Field(pattern=r"^(\d+-)?\d+(:\d+){0,2}$"), BeforeValidator(_as_typed)] | None = None
    partition: Line | None = None
    account: Line | None = None
    qos: Line | None = None
    mem_per_cpu: Line | None = None
    array_tasks: int | None = Field(None, ge=1, le=10_000)
    max_running: int | None = Field(None, ge=1)
    warning_seconds: int = Field(120, ge=1, le=65535)
    launcher: list[Line] | None = None
    options: list[Annotated[str, Field(pattern=r"^--[a-z-]+(=[^\x00-\x1f]+)?$")]] = Field(default_factory=list)
    setup: list[str] = Field(default_factory=list)
