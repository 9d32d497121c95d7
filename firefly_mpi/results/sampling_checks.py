"""Checks that hold for any linear model: of the sampling, the arithmetic, the residual and the prior's bounds."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.errors import Caution
from firefly_mpi.inference.importance import GRID_TOLERANCE
from firefly_mpi.inference.problem import Estimate, Problem, Settings
from firefly_mpi.inference.samplers import quadrature
from firefly_mpi.physics.parameters import Domain, Parameter

# The outer part of a prior that counts as its edge, and the posterior mass there that means the prior cuts it.
EDGE, PILED_UP = 0.02, 0.03
_SIDES = {"low": "lower edge", "high": "upper edge", "ratio": "bound on the ratio"}


# A bound that is so many times the largest amplitude is taken to be in other units.
_FAR_TOO_WIDE = 1e8


@dataclass(frozen=True)
class Edge:
    """`mass` is the posterior's share there. A natural edge is the parameter's own limit, not the user's choice.

    At a last edge the model ends, so the prior cannot be widened.
    """

    side: str
    name: str
    mass: float
    is_natural: bool = False
    is_last: bool = False

    @property
    def key(self) -> str:
        return f"edge_{self.side}_{self.name}"


def of_parameters(problem: Problem, values: np.ndarray, quantities: Mapping[str, Parameter]) -> Iterator[Edge]:
    """`values` are posterior samples of θ."""
    for (name, distribution), own in zip(problem.parameters.free.items(), values.T, strict=True):
        if name in problem.parameters.periodic:
            continue
        levels = distribution.cdf(own)
        low, high = distribution.support()
        domain = quantities[name].domain
        for side, end, is_there in (("low", low, levels < EDGE), ("high", high, levels > 1 - EDGE)):
            mass = float(np.mean(is_there)) if math.isfinite(end) else 0.0
            yield Edge(side, name, mass, _is_natural(domain, side, end), end in (domain.low, domain.high))


def beyond_reach(problem: Problem, values: np.ndarray) -> Iterator[Caution]:
    """Where the posterior presses on the last point of an unbounded tail that the samplers can reach."""
    prior = problem.parameters
    for (name, explored), own in zip(prior.explored.free.items(), values.T, strict=True):
        (low, high), (first, last) = prior.free[name].support(), explored.ppf(np.array([1e-13, 1 - 1e-13]))
        margin = 0 if explored is prior.free[name] else EDGE * (last - first)
        is_cut = [np.isinf(low) or explored.support()[0] > low, np.isinf(high) or explored.support()[1] < high]
        if np.mean((is_cut[0] & (own <= first + margin)) | (is_cut[1] & (own >= last - margin))) > PILED_UP:
            text = (
                f"The data pull {name} further into the tail of its prior than can be sampled, so the posterior and "
                "the evidence are wrong. Use a wider prior."
            )
            yield Caution("prior-tail", text, name)


def _is_natural(domain: Domain, side: str, end: float) -> bool:
    if domain.isotropic:
        low, high, _ = domain.isotropic
        return math.isclose(end, low if side == "low" else high, abs_tol=1e-2)
    return side == "low" and math.isclose(end, domain.low if domain.usual_low is None else domain.usual_low)


def of_amplitudes(problem: Problem, amplitudes: np.ndarray, names: Sequence[str]) -> Iterator[Edge]:
    """For the first modes, as many as have `names`. `amplitudes` are posterior samples of B."""
    laws = problem.amplitudes.laws
    sizes = np.hypot(amplitudes[:, 0::2], amplitudes[:, 1::2]).reshape(len(amplitudes), len(laws), -1).sum(axis=2)
    for name, law, own in zip(names, laws, sizes.T, strict=False):
        levels = law.cdf(own)
        yield Edge("high", name, float(np.mean(levels > 1 - EDGE)) if math.isfinite(law.high) else 0.0)
        # A log-uniform prior cannot begin at zero, so an absent mode always reaches its lower end.
        yield Edge("low", name, float(np.mean(levels < EDGE)) if law.low and law.kind != "log-uniform" else 0.0)
        if law.relative_to is not None:
            yield Edge("ratio", name, float(np.mean(own > (1 - EDGE) * law.max_ratio * sizes[:, law.relative_to])))


def of_units(problem: Problem, amplitudes: np.ndarray, names: Sequence[str]) -> Iterator[Caution]:
    """Other codes count amplitudes in units such as 1e-21. `amplitudes` are posterior samples of B."""
    largest = float(np.abs(amplitudes).max())
    for name, law in zip(names, problem.amplitudes.laws, strict=False):
        if law.kind in ("flat", "flat-b") and law.high > _FAR_TOO_WIDE * largest:
            text = (
                f"The prior of {name} reaches {law.high:g}, though no amplitude is above {largest:.1g}. That counts "
                "heavily against every mode's ln B. Give the bound in the data's own units, such as 5e-20 in strain."
            )
            yield Caution("prior-wide", text, name)
            return


def warnings(edges: Sequence[Edge], effective_samples: float) -> Iterator[Caution]:
    for edge in edges:
        if not edge.is_natural and edge.mass > PILED_UP + 3 * math.sqrt(EDGE / effective_samples):
            remedy = "widen it, unless it is meant"
            if edge.is_last:
                remedy = "the model ends there, so check the start, the modes and the noise, or quote a limit"
            text = (
                f"{edge.mass:.0%} of the posterior of {edge.name} lies in the last {EDGE:.0%} of its prior, at the "
                f"{_SIDES[edge.side]}. The result depends on that bound: {remedy}."
            )
            yield Caution("prior-edge", text, edge.name)


LEAST_EFFECTIVE_SAMPLES, LEAST_EFFECTIVE_DRAWS, MOST_PARETO_K = 400, 20, 0.7
MOST_SIGMAS, LEAST_EFFICIENCY, MOST_UNCOVERED = 4.0, 0.05, 0.02
MOST_RUN_SCATTER, MOST_WEIGHTS_ERROR, MOST_ROUNDING_ERROR = 2.5, 0.05, 1e-3
MOST_QUADRATURE_ERROR = 10 * GRID_TOLERANCE
_PROBES = 64


def chi_squared_sigmas(reduced: float, freedom: float, band_share: float) -> float:
    """How many standard deviations a χ² per degree of freedom lies above 1, by Wilson and Hilferty's cube root.

    Where the noise model ignores part of the band, anything from `band_share` to 1 is as it should be.
    """
    variance = 2 / (9 * freedom * band_share)
    reduced = reduced if reduced > 1 else min(reduced / band_share, 1)
    return float((np.cbrt(reduced) - 1 + variance) / math.sqrt(variance))


def measure(problem: Problem, estimate: Estimate, samples: int, template_error: float) -> dict[str, float]:
    """The diagnostics of any linear model."""
    posterior = estimate.posterior
    numbers = dict(estimate.diagnostics)
    effective = numbers.get("direct_effective_samples", numbers["theta_effective_samples"])
    numbers["effective_samples"] = min(effective, numbers["theta_effective_samples"], len(posterior.values))
    numbers["condition_of_m"] = float(np.median(problem.gaussians(posterior.values[:_PROBES]).condition_of_root()) ** 2)
    if estimate.auxiliary:
        gaussians = problem.under_auxiliary(problem.gaussians(estimate.auxiliary.values[:_PROBES]))
        numbers["rounding_error"] = float(np.mean(gaussians.rounding_error(template_error)))
    numbers["chi_squared"] = -2 * float(np.mean(posterior.ln_likelihood))
    numbers["degrees_of_freedom"] = samples
    return {name: float(value) for name, value in numbers.items()}


def sampling_warnings(numbers: Mapping[str, float], settings: Settings, ndim: int) -> Iterator[Caution]:
    def get(name: str) -> float:
        return numbers.get(name, math.nan)  # Every comparison with NaN is false, so absent numbers raise no warning.

    more_points = "Raise sampler.nlive"
    if ndim <= quadrature.MAX_DIMENSIONS and settings.method == "nested":
        more_points += ', or run with sampler.method = "quadrature"'
    theta = get("theta_effective_samples")
    least = 2.5 * LEAST_EFFECTIVE_SAMPLES if get("theta_pareto_k") > MOST_PARETO_K else LEAST_EFFECTIVE_SAMPLES
    if "run_scatter_over_error" in numbers and theta < least:
        yield Caution(
            "few-samples",
            f"The posterior rests on only {theta:.0f} effective samples of the non-linear parameters. {more_points}.",
        )
    yield from _refinement_warnings(numbers)
    integral, error = get("density_integral"), get("density_integral_error")
    if abs(integral - 1) > max(MOST_SIGMAS * error, 0.02):
        yield Caution(
            "density-unnormalised",
            f"log_density integrates to {integral:.3g} ± {error:.1g} over the amplitudes, within their bounds. "
            "Unless it has weight too narrow to be found, ln Z is off by the logarithm of that. Normalise it.",
        )
    if get("run_scatter_over_error") > MOST_RUN_SCATTER:
        yield Caution(
            "runs-disagree",
            f"The independent parts of the nested sampling disagree by {get('run_scatter_over_error'):.1f} times their "
            f"error, so some may have missed a peak. {more_points}; or raise sampler.moves.",
        )
    if get("quadrature_error") > MOST_QUADRATURE_ERROR:
        yield Caution(
            "quadrature-unconverged",
            f"The quadrature did not converge: its relative error is {get('quadrature_error'):.2g}. "
            'Narrow the priors, or use sampler.method = "nested".',
        )
    worst, typical = get("amplitude_effective_draws_worst_decile"), get("amplitude_effective_draws")
    heavy = get("amplitude_pareto_k") > MOST_PARETO_K and typical < 2.5 * LEAST_EFFECTIVE_DRAWS
    are_few = typical < LEAST_EFFECTIVE_DRAWS or worst < LEAST_EFFECTIVE_DRAWS / 4
    if are_few or heavy or get("amplitude_failures") > 0.01:
        yield Caution(
            "few-amplitude-draws",
            f"Each sample's amplitudes were chosen from only {typical:.0f} effective draws ({worst:.0f} in the worst "
            f"tenth; Pareto k = {get('amplitude_pareto_k'):.2f}), so the posterior and evidence may be biased. "
            'Raise resampling.n_qnm and n_w tenfold, or check with sampler.method = "full".',
        )
    if get("weights_error") > MOST_WEIGHTS_ERROR:
        yield Caution(
            "weights-error",
            f"The marginal weights leave an error of {get('weights_error'):.2f} in ln Z. Raise resampling.n_w.",
        )
    if get("direct_effective_samples") < LEAST_EFFECTIVE_SAMPLES or get("direct_pareto_k") > MOST_PARETO_K:
        yield Caution(
            "direct-sampling-poor",
            f"Direct importance sampling left {get('direct_effective_samples'):.0f} effective samples (Pareto k = "
            f'{get("direct_pareto_k"):.2f}), so its posterior has false structure. Use resampling.method = "adaptive".',
        )
    if get("rounding_error") > MOST_ROUNDING_ERROR:
        yield Caution(
            "rounding",
            f"The templates are nearly dependent (M has condition {get('condition_of_m'):.0e}), and rounding may move "
            f"ln_evidence_auxiliary by {get('rounding_error'):.1g}. "
            'Use sampler.auxiliary = "gaussian", or fewer modes.',
        )


def _refinement_warnings(numbers: Mapping[str, float]) -> Iterator[Caution]:
    if "refinement_efficiency" not in numbers:
        return
    signs = []
    if numbers["ln_evidence_error_over_tolerance"] > 1:
        signs.append(f"the error of ln Z is {numbers['ln_evidence_error_over_tolerance']:.2g} times sampler.tolerance")
    # Bounded weights can look heavy-tailed, so the tail counts only where it also costs most of the draws.
    if numbers["theta_pareto_k"] > MOST_PARETO_K and numbers["refinement_efficiency"] < LEAST_EFFICIENCY:
        signs.append(f"a few draws carry much of the weight (Pareto k = {numbers['theta_pareto_k']:.2f})")
    if numbers.get("uncovered_share", 0) > MOST_UNCOVERED:
        signs.append(f"{numbers['uncovered_share']:.0%} of its scouts ended where it hardly draws")
    if numbers["halves_over_error"] > MOST_SIGMAS:
        signs.append(f"the two halves of its draws disagree by {numbers['halves_over_error']:.1f} times their error")
    if numbers.get("nested_excess_over_error", 0) > MOST_SIGMAS and numbers["nested_excess"] > 0.1:
        signs.append(f"nested sampling found {numbers['nested_excess']:.2f} more in ln Z than it did")
    if signs:
        remedy = 'Use sampler.method = "nested"' if "quadrature_error" in numbers else "Raise sampler.nlive fourfold"
        yield Caution(
            "refinement-unconverged",
            f"Importance sampling did not converge: {'; '.join(signs)}. The evidence and the tails may be wrong by "
            f"more than is stated. {remedy}, or narrow the priors, and compare several seeds.",
        )


def residual_warnings(numbers: Mapping[str, float], noise_free: bool, band_share: float = 1.0) -> Iterator[Caution]:
    samples = numbers["degrees_of_freedom"]
    reduced = numbers["chi_squared"] / samples
    sigmas = chi_squared_sigmas(reduced, samples, band_share)
    stated = (
        f"The whitened residual is not of unit variance: χ² is {numbers['chi_squared']:.4g} for {samples:.0f} samples."
    )
    if sigmas > MOST_SIGMAS:
        yield Caution(
            "residual-high",
            f"{stated} The model misses part of the signal, or the noise model is too low. "
            "Check the start, the modes, the priors and the noise.",
        )
    elif sigmas < -MOST_SIGMAS and not noise_free:
        yield Caution(
            "residual-low",
            f"{stated} Unless the data are free of noise, the noise model is too high. Check its units and its band.",
        )
