"""The posterior of θ alone: first under the auxiliary prior, then weighted to the target.

These are steps 1 to 3 of FIREFLY: Eqs. (12), (16) and (15) of arXiv:2502.01093.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes.integrals import PILOT_DRAWS, combined_error, draws_for, target_marginals
from firefly_mpi.inference.estimate import Settings
from firefly_mpi.inference.problem import Problem
from firefly_mpi.inference.samplers import nested
from firefly_mpi.inference.weights import effective_size, ln_sum, pareto_index, resample, shares_of
from firefly_mpi.parallel.tasks import Tasks

# Gives the rows `part` of a set of equally weighted samples.
SampleSource = Callable[[slice, np.random.Generator], np.ndarray]


@dataclass(frozen=True)
class Marginal:
    """An evidence, and a source of samples of θ."""

    ln_evidence: float
    error: float
    samples: SampleSource


@dataclass(frozen=True)
class Weighted:
    auxiliary: Marginal
    target: Marginal
    points: dict[str, np.ndarray]
    diagnostics: dict[str, float] = field(default_factory=dict)


def sample_nested(
    problem: Problem, ln_likelihood: Callable[[np.ndarray], np.ndarray], settings: Settings, tasks: Tasks
) -> nested.NestedPoints:
    """`ln_likelihood` takes rows of the free parameters."""
    prior = problem.parameters

    def on_cube(u: np.ndarray) -> np.ndarray:
        values, ln_excess = prior.explore(u)
        return ln_likelihood(values) + ln_excess

    return nested.sample(on_cube, np.array([name in prior.periodic for name in prior.free]), settings, tasks)


def nested_marginal(
    points: nested.NestedPoints, values: np.ndarray, ln_integrand: np.ndarray, count: int, rng: np.random.Generator
) -> Marginal:
    ln_weights = points.ln_prior_mass + ln_integrand
    chosen = resample(shares_of(ln_weights), count, rng)
    error, scatter = points.evidence_error(ln_integrand), points.error_between_runs(ln_integrand)
    return Marginal(ln_sum(ln_weights), scatter if scatter > 2 * error else error, lambda part, _: values[chosen[part]])


def nested_diagnostics(points: nested.NestedPoints, ln_integrand: np.ndarray) -> dict[str, float]:
    return {
        "likelihood_calls": points.calls,
        "theta_effective_samples": effective_size(shares_of(points.ln_prior_mass + ln_integrand)),
        "run_scatter_over_error": points.error_between_runs(ln_integrand) / points.evidence_error(ln_integrand),
    }


def weigh_nested(problem: Problem, points: nested.NestedPoints, n_w: int, count: int, tasks: Tasks) -> Weighted:
    """The paper's marginal weights, at the points of nested sampling under the auxiliary prior."""
    values, ln_prior_ratio = problem.parameters.explore(points.u)
    ln_auxiliary, ln_mass = points.ln_likelihood - ln_prior_ratio, points.ln_prior_mass + ln_prior_ratio
    integrals, _ = target_marginals(problem, values, np.full(len(values), min(PILOT_DRAWS, n_w)), tasks)
    # A pilot can be unlucky, so the auxiliary posterior has a say in where the draws go.
    expected = 0.8 * target_shares(ln_mass + integrals.ln_value) + 0.2 * shares_of(ln_mass + ln_auxiliary)
    draws = draws_for(expected, n_w, 1 / effective_size(expected))
    again = np.flatnonzero(draws > PILOT_DRAWS)
    if len(again):
        integrals.put(again, target_marginals(problem, values[again], draws[again], tasks)[0])

    shares = target_shares(ln_mass + integrals.ln_value)
    auxiliary = nested_marginal(points, values, ln_prior_ratio + ln_auxiliary, count, tasks.rng())
    target = nested_marginal(points, values, ln_prior_ratio + integrals.ln_value, count, tasks.rng())
    described = describe_points(values, ln_mass, ln_auxiliary, integrals.ln_value, tasks.rng())
    diagnostics = nested_diagnostics(points, ln_prior_ratio + integrals.ln_value) | described[1]
    return with_draw_error(auxiliary, target, combined_error(shares, integrals), described[0], diagnostics)


def target_shares(ln_weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(ln_weights).any():
        raise InputError("prior.amplitude: no draw of the amplitudes has any prior weight. Widen the prior.")
    return shares_of(ln_weights)


def describe_points(
    values: np.ndarray, ln_mass: np.ndarray, ln_auxiliary: np.ndarray, ln_target: np.ndarray, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The weighted points as they are stored, and the tail index of their marginal weights."""
    ln_weight = ln_target - ln_auxiliary
    points = {"theta": values, "ln_prior_mass": ln_mass, "ln_marginal_likelihood": ln_auxiliary, "ln_weight": ln_weight}
    drawn = ln_weight[np.unique(resample(shares_of(ln_mass + ln_auxiliary), 4000, rng))]
    tail = pareto_index(shares_of(drawn)) if np.isfinite(drawn).any() else float("nan")
    return points, {"theta_pareto_k": tail}


def with_draw_error(
    auxiliary: Marginal,
    target: Marginal,
    draw_error: float,
    points: dict[str, np.ndarray],
    diagnostics: dict[str, float],
) -> Weighted:
    target = Marginal(target.ln_evidence, float(np.hypot(target.error, draw_error)), target.samples)
    return Weighted(auxiliary, target, points, diagnostics | {"weights_error": draw_error})


def weigh_fixed(problem: Problem, n_w: int, count: int, tasks: Tasks) -> Weighted:
    """With no free θ, only the integral over B is left. Several batches give it an honest error."""
    repeats = 16
    values = np.empty((repeats, 0))
    integrals, ln_auxiliary = target_marginals(problem, values, np.full(repeats, n_w), tasks)
    ln_mass = np.full(repeats, -np.log(repeats))
    shares = target_shares(integrals.ln_value)

    def marginal(ln_evidence: float) -> Marginal:
        return Marginal(ln_evidence, 0.0, lambda part, _: np.empty((part.stop - part.start, 0)))

    points, tail = describe_points(values, ln_mass, ln_auxiliary, integrals.ln_value, tasks.rng())
    diagnostics = {"likelihood_calls": 1.0, "theta_effective_samples": count} | tail
    target = marginal(ln_sum(ln_mass + integrals.ln_value))
    return with_draw_error(
        marginal(float(ln_auxiliary[0])), target, combined_error(shares, integrals), points, diagnostics
    )
