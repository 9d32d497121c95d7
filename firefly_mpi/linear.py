"""FIREFLY for any model that is linear in its amplitudes, given as a Python function."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field, ValidationError

from firefly_mpi import assembly
from firefly_mpi.analysis import PathLike, infer, result_size
from firefly_mpi.data.inputs import checksum
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitude_prior import AmplitudePrior, AuxiliaryPrior, LogDensity
from firefly_mpi.inference.estimate import Samples
from firefly_mpi.inference.priors import Distribution, ParameterPrior, Theta
from firefly_mpi.inference.problem import Problem
from firefly_mpi.likelihood.templates import TemplateLikelihood
from firefly_mpi.output import produce, start_job
from firefly_mpi.parallel.stopping import StopRequest
from firefly_mpi.parallel.tasks import Tasks
from firefly_mpi.physics.ringdown import wrapped
from firefly_mpi.problem import amplitude_prior, distribution, settings_of
from firefly_mpi.results import diagnostics
from firefly_mpi.results.result import Result
from firefly_mpi.schema.base import Table
from firefly_mpi.schema.documents import plain
from firefly_mpi.schema.messages import explain
from firefly_mpi.schema.parameters import Domain, amplitude_fault
from firefly_mpi.schema.priors import AmplitudeSpec, ParameterSpec
from firefly_mpi.schema.tables import MAX_MODES, Resampling, Sampler


class _Settings(Table):
    seed: int = Field(ge=0, lt=2**63)
    prior: dict[str, ParameterSpec]
    amplitudes: dict[str, AmplitudeSpec]
    coefficients: dict[str, ParameterSpec]
    sampler: Sampler
    resampling: Resampling


def _validated(**tables: Any) -> _Settings:
    try:
        settings = _Settings(**{key: {} if value is None else value for key, value in tables.items()})
    except ValidationError as error:
        raise explain(_Settings, error) from None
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
        if spec.kind == "isotropic" or (spec.kind == "fixed" and name in settings.coefficients):
            raise InputError(f"{name}: its prior cannot be {spec.kind} here. Give a range or a distribution.")
    return settings


class _Amplitudes:
    """The inference works on pairs. A real coefficient becomes a pair whose second template is zero.

    Each coefficient is counted from the middle of its prior, and has a Gaussian law. Where its prior is no such
    Gaussian, or the user gives a density of their own, a Python density corrects for that.
    """

    def __init__(self, settings: _Settings, log_density: LogDensity | None) -> None:
        specs = {name: spec.over(AmplitudeSpec()) for name, spec in settings.amplitudes.items()}
        for name, spec in specs.items():
            if fault := amplitude_fault(name, spec, specs, generic=False):
                raise InputError(f"amplitudes.{name}: {fault}.")
        self.pairs, self.names = list(specs), list(settings.coefficients)
        self._real: list[Distribution] = [distribution(n, spec, Domain()) for n, spec in settings.coefficients.items()]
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
        self._laws, self._users = amplitude_prior(specs, None, 1), log_density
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


def run_linear(
    templates: Callable[[Theta], np.ndarray],
    data: np.ndarray,
    noise: float | np.ndarray,
    *,
    prior: Mapping[str, Any],
    amplitudes: Mapping[str, Any] | None = None,
    coefficients: Mapping[str, Any] | None = None,
    log_density: LogDensity | None = None,
    sampler: Mapping[str, Any] | None = None,
    resampling: Mapping[str, Any] | None = None,
    seed: int = 1,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    comm: Any = None,
) -> Result:
    """The posterior and evidence of data = templates(θ) · B + Gaussian noise.

    `templates` takes θ by name, each an array of n points, and returns an array of shape (n, len(data), columns): two
    columns for each of `amplitudes`, which A cos φ and A sin φ multiply, and then one for each of `coefficients`.
    `noise` is a standard deviation, one for each datum, or a covariance matrix. `prior` and `coefficients` take the
    priors of non-linear parameters, and `amplitudes` those of modes. `log_density(B, θ)` replaces both of the latter
    within their bounds. The other arguments are those of a configuration, and of `run`.
    """
    with start_job(progress, None if output is None else StopRequest(), comm) as job:
        tables = {"prior": prior, "amplitudes": amplitudes, "coefficients": coefficients, "sampler": sampler}
        given = _validated(seed=seed, resampling=resampling, **tables)
        linear, settings = _Amplitudes(given, log_density), settings_of(given.sampler, given.resampling)
        likelihood = TemplateLikelihood(templates, data, noise, linear.columns, len(linear.prior.widths), linear.centre)
        parameters = ParameterPrior(
            {name: distribution(name, spec, Domain()) for name, spec in given.prior.items() if spec.value is None},
            {name: spec.value for name, spec in given.prior.items() if spec.value is not None},
        )
        given.sampler.check_size(parameters.names, len(linear.prior.laws))
        problem = Problem(
            parameters, linear.prior, AuxiliaryPrior.standing_in_for(linear.prior, given.sampler.auxiliary), likelihood
        )
        config = plain(given, written=True)
        dataset = Dataset({}, {"data": checksum(np.asarray(data, dtype=float), np.asarray(noise, dtype=float))})

        def named(samples: Samples) -> dict[str, np.ndarray]:
            theta = {
                name: np.broadcast_to(v, len(samples.values)).copy()
                for name, v in parameters.named(samples.values).items()
            }
            return theta | linear.describe(samples.amplitudes) | {"log_likelihood": samples.ln_likelihood.copy()}

        def compute(tasks: Tasks) -> Result:
            estimate = infer(problem, settings, tasks)
            numbers = diagnostics.measure(problem, estimate, len(data), likelihood.template_error)
            edges = diagnostics.amplitude_edges(
                problem, estimate.posterior.amplitudes, [f"amp_{n}" for n in linear.pairs]
            )
            warnings = [
                *diagnostics.sampling_warnings(numbers, settings, problem.ndim),
                *diagnostics.residual_warnings(numbers, noise_free=False),
                *diagnostics.edge_warnings(numbers | edges, natural=set()),
            ]
            return Result(
                posterior=named(estimate.posterior),
                derived={},
                auxiliary=named(estimate.auxiliary) if estimate.auxiliary else {},
                evidence=assembly.evidences(estimate, likelihood.ln_noise_evidence),
                diagnostics=numbers | edges,
                warnings=warnings,
                truth={},
                config=config,
                timings=tasks.timings,
                _names=[*parameters.names, *linear.describe(estimate.posterior.amplitudes[:1])],
                _dataset=dataset,
                _sampling={},
                _arrays=assembly.stored_arrays(estimate),
            )

        identity = config | {"segments": dataset.fingerprint(), "likelihood": assembly.probe(problem)}
        return produce(
            job, None if output is None else Path(output), overwrite, identity, result_size(problem, settings), compute
        )
