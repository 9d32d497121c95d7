"""The analysis of any model that is linear in its amplitudes, given as a Python function."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, ValidationError

from firefly_mpi._util.digests import checksum
from firefly_mpi.config.documents import explain, plain
from firefly_mpi.config.model import MAX_MODES
from firefly_mpi.config.prior_checks import amplitude_fault
from firefly_mpi.config.priors import AmplitudeSpec, ParameterSpec
from firefly_mpi.config.tables import Resampling, Sampler, Table
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior, AuxiliaryPrior, LogDensity
from firefly_mpi.inference.distributions import Distribution
from firefly_mpi.inference.priors import ParameterPrior, Theta
from firefly_mpi.inference.problem import Problem, Samples, Settings
from firefly_mpi.likelihood.sampled import TemplateLikelihood
from firefly_mpi.models.priors import amplitude_prior, distribution
from firefly_mpi.parallel.tasks import Tasks
from firefly_mpi.physics.parameters import AMPLITUDE, ANYWHERE, PHASE, Parameter
from firefly_mpi.physics.ringdown import wrapped
from firefly_mpi.pipeline.analysis import infer, produce_result, result_size
from firefly_mpi.pipeline.assembly import Description, record_of
from firefly_mpi.pipeline.building import PAPERS_NLIVE, settings_of
from firefly_mpi.results.record import Record
from firefly_mpi.store.jobs import Job, Size
from firefly_mpi.store.steps import Derived, SharedStep


class LinearSettings(Table):
    seed: int = Field(ge=0, lt=2**63)
    prior: dict[str, ParameterSpec]
    amplitudes: dict[str, AmplitudeSpec]
    coefficients: dict[str, ParameterSpec]
    sampler: Sampler
    resampling: Resampling


def linear_settings(**tables: Any) -> LinearSettings:
    try:
        settings = LinearSettings(**{key: {} if value is None else value for key, value in tables.items()})
    except ValidationError as error:
        raise explain(LinearSettings, error) from None
    names = [
        *settings.prior,
        *settings.coefficients,
        *(f"{q}_{n}" for n in settings.amplitudes for q in ("amp", "phi")),
    ]
    if len({*names, "log_likelihood"}) <= len(names) or not all(name.isidentifier() for name in names):
        raise InputError("the names in prior, amplitudes and coefficients must be distinct Python identifiers.")
    if not 0 < len(settings.amplitudes) + len(settings.coefficients) <= MAX_MODES:
        raise InputError(f"give 1 to {MAX_MODES} amplitudes and coefficients in all.")
    for name, spec in (settings.prior | settings.coefficients).items():
        if spec.kind in ("isotropic", "samples") or (spec.kind == "fixed" and name in settings.coefficients):
            raise InputError(f"{name}: its prior cannot be {spec.kind} here. Give a range or a distribution.")
    return settings


class _Amplitudes:
    """The inference works on pairs. A real coefficient becomes a pair whose second template is zero.

    Each coefficient is counted from the middle of its prior, and has a Gaussian law. Where its prior is no such
    Gaussian, or the user gives a density of their own, a Python density corrects for that.
    """

    def __init__(self, settings: LinearSettings, log_density: LogDensity | None) -> None:
        specs = {name: spec.over(AmplitudeSpec()) for name, spec in settings.amplitudes.items()}
        for name, spec in specs.items():
            if spec.kind == "uniform-ratio":
                raise InputError(f"amplitudes.{name}: a uniform ratio is for ringdown modes. Use log_density.")
            if fault := amplitude_fault(name, spec, specs, "aligned"):
                raise InputError(f"amplitudes.{name}: {fault}.")
        self.pairs, self.names = list(specs), list(settings.coefficients)
        self._real: list[Distribution] = [distribution(n, spec, ANYWHERE) for n, spec in settings.coefficients.items()]
        self.columns = np.r_[: 2 * len(specs), 2 * len(specs) + 2 * np.arange(len(self.names))]
        self.centre = np.r_[np.zeros(2 * len(specs)), [float(each.ppf(0.5)) for each in self._real]]
        is_gaussian = [s.kind == "normal" and not s.given("min", "max") for s in settings.coefficients.values()]
        self._sigmas = np.array(
            [
                spec.sigma if exact else max(np.abs(each.ppf(np.array([0.01, 0.99])) - each.ppf(0.5))) * 0.7
                for spec, each, exact in zip(settings.coefficients.values(), self._real, is_gaussian, strict=True)
            ]
        )
        specs |= {f" {i}": AmplitudeSpec(kind="gaussian", sigma=float(sigma)) for i, sigma in enumerate(self._sigmas)}
        self._laws = amplitude_prior(specs, None, 1)
        self._users = log_density
        self.prior = AmplitudePrior(self._laws.laws, self._ln_density if log_density or not all(is_gaussian) else None)

    def of(self, padded: np.ndarray) -> np.ndarray:
        """B as the user's templates order it."""
        return padded[:, self.columns] + self.centre

    def _ln_density(self, padded: np.ndarray, theta: Theta) -> np.ndarray:
        first = 2 * len(self.pairs)

        def ln_gaussians(values: np.ndarray) -> np.ndarray:
            return np.sum(-0.5 * (values / self._sigmas) ** 2 - np.log(math.sqrt(2 * math.pi) * self._sigmas), axis=1)

        if self._users:
            given = np.asarray(self._users(self.of(padded), theta))
            return given + ln_gaussians(padded[:, first + 1 :: 2]) if given.shape == (len(padded),) else given
        own = sum(each.logpdf(values) for each, values in zip(self._real, self.of(padded)[:, first:].T, strict=True))
        return self._laws.ln_built_in(padded) + own - ln_gaussians(padded[:, first::2])

    def describe(self, padded: np.ndarray) -> dict[str, np.ndarray]:
        values = self.of(padded)
        columns: dict[str, np.ndarray] = {}
        for index, name in enumerate(self.pairs):
            pair = values[:, 2 * index] + 1j * values[:, 2 * index + 1]
            columns |= {f"amp_{name}": np.abs(pair), f"phi_{name}": wrapped(np.angle(pair), 2 * np.pi)}
        return columns | {name: values[:, 2 * len(self.pairs) + index].copy() for index, name in enumerate(self.names)}


def analyse_linear(
    job: Job,
    given: LinearSettings,
    templates: Callable[[Theta], np.ndarray],
    data: np.ndarray,
    noise: float | np.ndarray,
    log_density: LogDensity | None,
    folder: Path | None,
    overwrite: bool,
) -> Record:
    """Collective. `run_linear` describes the arguments."""
    linear = _Amplitudes(given, log_density)
    likelihood = TemplateLikelihood(templates, data, noise, linear.columns, len(linear.prior.widths), linear.centre)
    parameters = ParameterPrior(
        {name: distribution(name, spec, ANYWHERE) for name, spec in given.prior.items() if spec.value is None},
        {name: spec.value for name, spec in given.prior.items() if spec.value is not None},
    )
    given.sampler.check_size(parameters.names, len(linear.prior.laws))
    # Nothing is known of how many peaks a user's model has, or how slow it is. Many runs serve in either case.
    sampler = given.sampler.model_copy(update={"nlive": given.sampler.nlive or PAPERS_NLIVE})
    settings = settings_of(sampler, given.resampling, len(parameters.names))
    auxiliary = AuxiliaryPrior.standing_in_for(linear.prior, given.sampler.auxiliary)
    problem, config = Problem(parameters, linear.prior, auxiliary, likelihood), plain(given, written=True)
    dataset = Dataset({}, {"data": checksum(np.asarray(data, dtype=float), np.asarray(noise, dtype=float))})
    quantities = {name: Parameter(name) for name in (*given.prior, *given.coefficients, "log_likelihood")}
    quantities |= {each.name: each for pair in linear.pairs for each in (AMPLITUDE.of(pair), PHASE.of(pair))}

    def named(samples: Samples) -> dict[str, np.ndarray]:
        theta, count = parameters.named(samples.values), len(samples.values)
        columns = {name: np.broadcast_to(values, count).copy() for name, values in theta.items()}
        return columns | linear.describe(samples.amplitudes) | {"log_likelihood": samples.ln_likelihood.copy()}

    description = Description(
        problem=problem,
        likelihood=likelihood,
        dataset=dataset,
        config=config,
        named=named,
        quantities=quantities,
        linear_names=list(linear.describe(np.zeros((1, len(linear.prior.widths))))),
        amplitude_names=[AMPLITUDE.of(pair).name for pair in linear.pairs],
    )

    step = _LinearFit(config, dataset, {"templates": _probe(problem)}, description=description, settings=settings)
    size = Size(result_size(problem.ndim, len(linear.prior.widths), settings))
    return produce_result(job, step, size, folder, overwrite)


@dataclass(frozen=True)
class _LinearFit(SharedStep[Record]):
    config: dict[str, Any]
    dataset: Dataset
    from_python: dict[str, list[str]]
    description: Derived[Description]
    settings: Derived[Settings]

    @property
    def seed(self) -> int:
        return self.config["seed"]

    def run_on(self, tasks: Tasks) -> Record:
        estimate = infer(self.description.problem, self.settings, tasks)
        return record_of(self.description, estimate, self.settings, tasks.timings)


def _probe(problem: Problem) -> list[str]:
    """The posterior at a few points. It tells apart analyses that differ only in Python functions."""
    rng = np.random.default_rng(0)
    values = problem.parameters.transform(rng.random((3, problem.ndim)))
    amplitudes = problem.amplitudes.from_unit_cube(rng.random((3, len(problem.amplitudes.widths))))[0]
    ln_prior = problem.amplitudes.ln_density(amplitudes, problem.parameters.named(values))
    return [f"{value:.6g}" for value in (*problem.gaussians(values).ln_likelihood(amplitudes), *ln_prior)]
