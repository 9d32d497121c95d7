"""From a configuration and its data to the problem that the inference solves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from firefly_mpi.config import Config, parameter_specs, source_angles
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitude_prior import AmplitudeLaw, AmplitudePrior, AuxiliaryPrior
from firefly_mpi.inference.estimate import Settings
from firefly_mpi.inference.priors import Distribution, ParameterPrior, Theta, Uniform
from firefly_mpi.inference.problem import Problem
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.sinusoids import SinusoidLikelihood
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.schema.base import FROM_PYTHON
from firefly_mpi.schema.parameters import Domain, amplitude_specs, domain, scipy_distribution
from firefly_mpi.schema.priors import AmplitudeSpec, ParameterSpec
from firefly_mpi.schema.tables import Resampling, Sampler


@dataclass(frozen=True)
class RingdownProblem:
    config: Config
    dataset: Dataset
    model: Ringdown
    likelihood: SinusoidLikelihood
    problem: Problem


def distribution(name: str, spec: ParameterSpec, allowed: Domain) -> Distribution:
    if spec.kind == "scipy":
        return scipy_distribution(name, spec)
    low, high, scale = allowed.low, allowed.high, "log" if spec.kind == "log-uniform" else "linear"
    if spec.kind == "isotropic" and allowed.isotropic:
        low, high, scale = allowed.isotropic
    given = (low if spec.min is None else spec.min), (high if spec.max is None else spec.max)
    low, high = (max(given[0], low), min(given[1], high)) if scale in ("polar angle", "latitude") else given
    if low >= high:
        raise InputError(f"prior.{name}: the range from {low:g} to {high:g} is empty. Make the minimum the smaller.")
    if spec.mean is None or spec.sigma is None:
        return Uniform(low, high, scale)
    from scipy.stats import truncnorm

    return _Clipped(
        truncnorm((low - spec.mean) / spec.sigma, (high - spec.mean) / spec.sigma, spec.mean, spec.sigma), low, high
    )


class _Clipped:
    """scipy computes a truncated normal's ends from its mean and width, and may overstep them by a rounding."""

    def __init__(self, frozen: Distribution, low: float, high: float) -> None:
        self.cdf, self.logpdf = frozen.cdf, frozen.logpdf
        self.ppf = lambda u: np.clip(frozen.ppf(u), low, high)
        self.support = lambda: (low, high)


def parameter_prior(config: Config) -> ParameterPrior:
    specs = parameter_specs(config)
    free = {name: distribution(name, spec, domain(name)) for name, spec in specs.items() if spec.kind != "fixed"}
    fixed = source_angles(config) | {name: spec.value for name, spec in specs.items() if spec.value is not None}
    periodic = {
        name
        for name, period in (("ra", 2 * math.pi), ("psi", math.pi))
        if isinstance(free.get(name), Uniform) and math.isclose(np.ptp(free[name].support()), period, rel_tol=1e-3)
    }
    ordered = [name for name in free if name.startswith("frequency_")]
    return ParameterPrior(free, {k: v for k, v in fixed.items() if k not in free}, frozenset(periodic), ordered)


def amplitude_prior(specs: Mapping[str, AmplitudeSpec], common: object, pairs: int) -> AmplitudePrior:
    laws = [
        AmplitudeLaw(
            kind=str(spec.kind),
            low=spec.min or 0.0,
            high=spec.max or math.inf,
            sigma=spec.sigma or math.inf,
            max_ratio=spec.max_ratio or math.inf,
            relative_to=None if spec.relative_to is None else list(specs).index(spec.relative_to),
            pairs=pairs,
        )
        for spec in specs.values()
    ]
    log_density = common.log_density if isinstance(common, AmplitudeSpec) else None
    if log_density == FROM_PYTHON:
        raise InputError(
            "prior.amplitude.log_density came from Python, and the file cannot hold it. "
            "Give it again, or set prior.amplitude as a whole."
        )
    return AmplitudePrior(laws, log_density)


def ringdown_amplitude_prior(config: Config) -> AmplitudePrior:
    pairs = 2 if config.model.polarisation == "generic" else 1
    return amplitude_prior(amplitude_specs(config.prior, config.model), config.prior.get("amplitude"), pairs)


def ringdown_model(config: Config) -> Ringdown:
    model = config.model
    return Ringdown(model.all_modes, model.polarisation == "generic", model.harmonics == "spheroidal")


def build(config: Config, dataset: Dataset) -> RingdownProblem:
    model, segments = ringdown_model(config), list(dataset.segments.values())
    likelihood = SinusoidLikelihood(
        [each.strain for each in segments], [each.whitener for each in segments], [each.interval for each in segments]
    )
    responses, lags = [each.response for each in segments], [each.lag for each in segments]

    def gaussians(theta: Theta) -> Gaussians:
        with np.errstate(over="ignore", invalid="ignore"):  # Problem reports a model that is not finite.
            return likelihood.gaussians(*model.terms(theta, responses, lags))

    def at_amplitudes(theta: Theta, amplitudes: np.ndarray) -> np.ndarray:
        return likelihood.ln_likelihood(*model.terms(theta, responses, lags), amplitudes)

    amplitudes = ringdown_amplitude_prior(config)
    auxiliary = AuxiliaryPrior.standing_in_for(amplitudes, config.sampler.auxiliary)
    return RingdownProblem(
        config,
        dataset,
        model,
        likelihood,
        Problem(parameter_prior(config), amplitudes, auxiliary, gaussians, at_amplitudes),
    )


def settings_of(sampler: Sampler, resampling: Resampling) -> Settings:
    sizes = resampling.n_mc, resampling.n_w, resampling.n_target, resampling.n_qnm
    return Settings(
        sampler.method, sampler.nlive, sampler.dlogz, sampler.moves, sampler.full_prior, resampling.method, *sizes
    )
