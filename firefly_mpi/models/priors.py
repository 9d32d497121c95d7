"""From the [prior] table to the priors that the inference uses."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config.prior_checks import amplitude_specs, scipy_distribution
from firefly_mpi.config.priors import AmplitudeSpec, ParameterSpec
from firefly_mpi.config.settings import Config, parameter_specs, parameters_of, source_angles
from firefly_mpi.config.tables import FROM_PYTHON
from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes.prior import AmplitudeLaw, AmplitudePrior
from firefly_mpi.inference.distributions import Distribution, Fixed, TruncatedNormal, Uniform
from firefly_mpi.inference.priors import Block, Constrained, Ordered, ParameterPrior, Smoothed
from firefly_mpi.physics.parameters import ANYWHERE, Domain, Parameter

_TRIAL_DRAWS = 16


def distribution(name: str, spec: ParameterSpec, allowed: Domain) -> Distribution:
    """The prior of one free parameter. Where `spec` gives no bound, that of the domain holds."""
    if spec.kind == "scipy":
        frozen = scipy_distribution(name, spec)
        if spec.distribution == "norm":
            return TruncatedNormal(frozen.mean(), frozen.std(), -math.inf, math.inf)
        return frozen
    least, greatest, scale = allowed.low, allowed.high, "linear"
    if allowed.usual_low is not None:
        least = allowed.usual_low
    if spec.kind == "log-uniform":
        scale = "log"
    elif spec.kind == "isotropic" and allowed.isotropic:
        least, greatest, scale = allowed.isotropic
    low = least if spec.min is None else spec.min
    high = greatest if spec.max is None else spec.max
    if scale in ("polar angle", "latitude"):  # A bound that was rounded may lie just past the pole.
        low, high = max(low, least), min(high, greatest)
    if low >= high:
        raise InputError(f"prior.{name}: the range from {low:g} to {high:g} is empty. Make the minimum the smaller.")
    if spec.mean is None or spec.sigma is None:
        return Uniform(low, high, scale)
    return TruncatedNormal(spec.mean, spec.sigma, low, high)


def parameter_prior(config: Config) -> ParameterPrior:
    specs, parameters = parameter_specs(config), parameters_of(config)
    free = {
        name: distribution(name, spec, parameters[name].domain) for name, spec in specs.items() if spec.kind != "fixed"
    }
    fixed = {name: value for name, value in source_angles(config).items() if name not in free}
    fixed |= {name: spec.value for name, spec in specs.items() if spec.value is not None}
    periodic = frozenset(name for name in free if _spans_its_period(parameters[name], free[name]))
    joint = list(_joint_blocks(config, free, fixed))
    return ParameterPrior(free, fixed, periodic, joint, list(_from_samples(specs, joint)))


def peak_shift_prior(written: Mapping[str, Any]) -> ParameterPrior:
    """From entries of [prior] that are shifts of the peak."""
    specs = {name: ParameterSpec.model_validate(each) for name, each in written.items()}
    free = {name: distribution(name, spec, ANYWHERE) for name, spec in specs.items() if spec.value is None}
    return ParameterPrior(free, {name: spec.value for name, spec in specs.items() if spec.value is not None})


def _from_samples(specs: Mapping[str, ParameterSpec], joint: list[Block]) -> Iterator[Block]:
    """All the priors that are given as samples belong together, row by row."""
    if not (given := {name: spec for name, spec in specs.items() if spec.values}):
        return
    if tied := [name for block in joint for name in block.names if name in given]:
        raise InputError(
            f"prior.{tied[0]}: the model ties it to another parameter, so it cannot take samples. Give a range."
        )
    try:
        samples = np.array([spec.values for spec in given.values()]).T
        yield Smoothed(list(given), samples, np.array([(spec.min, spec.max) for spec in given.values()]))
    except (ValueError, np.linalg.LinAlgError):
        raise InputError(
            f"prior.{next(iter(given))}: the samples of {', '.join(given)} must be equally many, and must vary "
            "independently. Check them, or give a range."
        ) from None


def _spans_its_period(parameter: Parameter, prior: Distribution) -> bool:
    if parameter.period is None or not isinstance(prior, Uniform):
        return False
    return math.isclose(np.ptp(prior.support()), parameter.period, rel_tol=1e-3)


def _joint_blocks(config: Config, free: Mapping[str, Distribution], fixed: Mapping[str, float]) -> Iterator[Block]:
    model = config.model.build()
    # Free sinusoids are alike, so they are told apart by the order of their frequencies.
    frequencies = [each.frequency.name for each in model.free_sinusoids]
    if frequencies and frequencies[0] in free:
        yield Ordered(frequencies, free[frequencies[0]])
    if model.quasi_normal and (constraint := model.spectrum.constraint):
        names = constraint.given, constraint.parameter
        yield Constrained({name: free.get(name) or Fixed(fixed[name]) for name in names}, constraint.bounds)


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
    pairs = config.model.build(config.data).terms_per_mode
    return amplitude_prior(amplitude_specs(config.prior, config.model), config.prior.get("amplitude"), pairs)


def trial_values(config: Config) -> np.ndarray:
    """A few draws of the parameters, and the amplitudes' ln density at each. They tell priors from Python apart."""
    amplitudes = ringdown_amplitude_prior(config)
    parameters = parameter_prior(config)
    rng = stream(0, "prior")
    values = parameters.transform(rng.random((_TRIAL_DRAWS, len(parameters.names))))
    drawn, _ = amplitudes.from_unit_cube(rng.random((_TRIAL_DRAWS, len(amplitudes.widths))))
    return np.append(values, amplitudes.ln_density(drawn, parameters.named(values)))


def check_log_density(config: Config) -> None:
    """Refuse a `log_density` that was written for other modes than those of this derived configuration."""
    if ringdown_amplitude_prior(config).log_density is None:
        return
    try:
        trial_values(config)
    except InputError:
        raise
    except Exception as error:
        modes = "+".join(config.model.labels)
        raise InputError(
            f"prior.amplitude.log_density fails for the modes {modes} ({type(error).__name__}: {error}). Findings "
            "compare several sets of modes, so write it for any number of modes."
        ) from error
