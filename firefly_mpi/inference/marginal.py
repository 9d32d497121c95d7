"""The posterior of θ, weighted from the auxiliary prior to the target, and then of all the parameters.

Steps 1 to 3 of FIREFLY are Eqs. (12), (16) and (15) of arXiv:2502.01093. Step 4 draws the amplitudes.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes.integrals import (
    PILOT_DRAWS,
    TRIAL_DRAWS,
    combined_error,
    draws_for,
    first_attempt,
    integrate,
    target_marginals,
)
from firefly_mpi.inference.amplitudes.proposals import blocks
from firefly_mpi.inference.problem import Problem, Samples, Settings
from firefly_mpi.inference.samplers import nested
from firefly_mpi.inference.weights import effective_size, ln_sum, pareto_index, resample, shares_of
from firefly_mpi.parallel.tasks import Tasks, chunks, joined, rows_of


@dataclass(frozen=True)
class Marginal:
    """An evidence, and equally weighted samples of θ."""

    ln_evidence: float
    error: float
    samples: np.ndarray


@dataclass(frozen=True)
class Weighted:
    """Under both priors. `points` are those of `describe_points`, and `posterior` has B too, if that is drawn."""

    auxiliary: Marginal
    target: Marginal
    points: dict[str, np.ndarray]
    diagnostics: dict[str, float]
    posterior: Samples | None = None


def sample_nested(
    problem: Problem, ln_likelihood: Callable[[np.ndarray], np.ndarray], settings: Settings, tasks: Tasks
) -> nested.NestedPoints:
    """`ln_likelihood` takes rows of the free parameters."""
    prior = problem.parameters

    def on_cube(u: np.ndarray) -> np.ndarray:
        values, ln_excess = prior.explore(u)
        return ln_likelihood(values) + ln_excess

    with tasks.stage("sampling"):
        return nested.sample(on_cube, np.array([name in prior.periodic for name in prior.free]), settings, tasks)


def nested_marginal(
    points: nested.NestedPoints, values: np.ndarray, ln_integrand: np.ndarray, count: int, rng: np.random.Generator
) -> Marginal:
    ln_weights = points.ln_prior_mass + ln_integrand
    chosen = resample(shares_of(ln_weights), count, rng)
    error, scatter = points.evidence_error(ln_integrand), points.error_between_runs(ln_integrand)
    return Marginal(ln_sum(ln_weights), scatter if scatter > 2 * error else error, values[chosen])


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
    draw_error = combined_error(shares, integrals)
    target = replace(target, error=float(np.hypot(target.error, draw_error)))
    stored = describe_points(values, ln_mass, ln_auxiliary, integrals.ln_value)
    diagnostics = nested_diagnostics(points, ln_prior_ratio + integrals.ln_value)
    drawn = stored["ln_weight"][np.unique(resample(shares_of(ln_mass + ln_auxiliary), 4000, tasks.rng()))]
    diagnostics["theta_pareto_k"] = pareto_index(shares_of(drawn)) if np.isfinite(drawn).any() else float("nan")
    return Weighted(auxiliary, target, stored, diagnostics | {"weights_error": draw_error})


def target_shares(ln_weights: np.ndarray) -> np.ndarray:
    if not np.isfinite(ln_weights).any():
        raise InputError("prior.amplitude: no draw of the amplitudes has any prior weight. Widen the prior.")
    return shares_of(ln_weights)


def describe_points(
    values: np.ndarray, ln_mass: np.ndarray, ln_auxiliary: np.ndarray, ln_target: np.ndarray
) -> dict[str, np.ndarray]:
    """The weighted points, as they are stored."""
    ln_weight = ln_target - ln_auxiliary
    return {"theta": values, "ln_prior_mass": ln_mass, "ln_marginal_likelihood": ln_auxiliary, "ln_weight": ln_weight}


def weigh_fixed(problem: Problem, n_w: int, count: int, tasks: Tasks) -> Weighted:
    """With no free θ, only the integral over B is left. Several batches give it an honest error."""
    repeats = 16
    values = np.empty((repeats, 0))
    integrals, ln_auxiliary = target_marginals(problem, values, np.full(repeats, n_w), tasks)
    ln_mass = np.full(repeats, -np.log(repeats))
    error = combined_error(target_shares(integrals.ln_value), integrals)
    return Weighted(
        auxiliary=Marginal(float(ln_auxiliary[0]), 0.0, np.empty((count, 0))),
        target=Marginal(ln_sum(ln_mass + integrals.ln_value), error, np.empty((count, 0))),
        points=describe_points(values, ln_mass, ln_auxiliary, integrals.ln_value),
        diagnostics={
            "likelihood_calls": 1,
            "theta_effective_samples": count,
            "theta_pareto_k": np.nan,
            "weights_error": error,
        },
    )


_SAMPLES_PER_TASK = 500
_AUXILIARY_SAMPLES_PER_TASK, _AUXILIARY_SAMPLES_FOR_CHECKS = 1250, 64
# Choosing among n effective draws distorts the density of B by about 1/n.
_FIRST_DRAWS, _EFFECTIVE_DRAWS = 512, 60
_TAIL_POINTS, _TAIL_DRAWS = 8, 4096


@dataclass(frozen=True)
class AuxiliaryDraws:
    """Samples under the auxiliary prior, and their ln(target prior / auxiliary prior).

    `ln_sums` has a row for each task: ln Σ of that ratio over its samples, for each of the n_mc sets of draws.
    """

    samples: Samples
    ln_prior_ratio: np.ndarray
    ln_sums: np.ndarray

    def evidence(self, auxiliary: Marginal) -> tuple[float, float]:
        """The paper's ln Z and its error. Its Eq. (15) is the mean over the sets of ln(Z_aux × mean prior ratio)."""
        count = len(self.ln_prior_ratio)
        ln_means = np.logaddexp.reduce(self.ln_sums) - np.log(count)
        error = float("inf")
        if np.isfinite(ln_means).all():
            # A few sets cannot show their own scatter, but the weights of one can.
            by_weights = np.sqrt(max(1 / effective_size(shares_of(self.ln_prior_ratio)) - 1 / count, 0))
            error = float(np.hypot(auxiliary.error, max(ln_means.std(), by_weights)))
        return auxiliary.ln_evidence + float(ln_means.mean()), error


@dataclass(frozen=True)
class _TargetBatch:
    samples: Samples
    effective_draws: np.ndarray


def draw_auxiliary(problem: Problem, marginal: Marginal, settings: Settings, tasks: Tasks) -> AuxiliaryDraws:
    """One B for each θ, by Eq. (14) of arXiv:2502.01093."""
    count = settings.n_target if settings.keeps_auxiliary else min(settings.n_target, _AUXILIARY_SAMPLES_FOR_CHECKS)
    parts = chunks(count, _AUXILIARY_SAMPLES_PER_TASK)

    def work(index: int, rng: np.random.Generator) -> AuxiliaryDraws:
        values = marginal.samples[parts[index]]
        gaussians, theta = problem.gaussians(values), problem.parameters.named(values)
        conditional = problem.under_auxiliary(gaussians)
        ln_sums = []
        for _ in range(settings.n_mc):
            amplitudes = conditional.draw(rng)
            ln_ratio = problem.amplitudes.ln_density(amplitudes, theta) - problem.auxiliary.ln_density(amplitudes)
            ln_sums.append(ln_sum(ln_ratio))
        return AuxiliaryDraws(Samples.at(problem, values, gaussians, amplitudes), ln_ratio, np.array([ln_sums]))

    return joined(tasks.map(work, AuxiliaryDraws, len(parts), show_progress=False))


def draw_target(
    problem: Problem, marginal: Marginal, settings: Settings, tasks: Tasks
) -> tuple[Samples, dict[str, float]]:
    """For each θ, one B out of n_qnm weighted draws, or out of as many as give enough effective ones."""
    draws, wanted = settings.n_qnm or _FIRST_DRAWS, None if settings.n_qnm else _EFFECTIVE_DRAWS
    parts = chunks(settings.n_target, _SAMPLES_PER_TASK)

    def work(index: int, rng: np.random.Generator) -> _TargetBatch:
        values = marginal.samples[parts[index]]
        gaussians = problem.gaussians(values)
        integrals = integrate(problem, values, gaussians, draws, rng, choose=True, wanted=wanted)
        return _TargetBatch(Samples.at(problem, values, gaussians, integrals.amplitudes), integrals.effective)

    drawn = joined(tasks.map(work, _TargetBatch, len(parts)))
    effective, failed = drawn.effective_draws, drawn.effective_draws == 0
    if failed.all():
        raise InputError("prior.amplitude: no draw of the amplitudes has any prior weight. Raise resampling.n_qnm.")
    # A θ at which no draw has weight has no B. The diagnostics tell if there are enough of these to matter.
    rows = np.arange(len(failed))
    rows[failed] = tasks.rng().choice(np.flatnonzero(~failed), failed.sum())
    samples = rows_of(drawn.samples, rows)
    # The tail matters only where the effective draws are few, and elsewhere a rough index will do.
    probes = _TAIL_POINTS if np.median(effective) >= _EFFECTIVE_DRAWS else 4 * _TAIL_POINTS
    return samples, {
        "amplitude_effective_draws": float(np.median(effective)),
        "amplitude_effective_draws_worst_decile": float(np.quantile(effective, 0.1)),
        "amplitude_pareto_k": _tail_index(
            problem, samples.values[:probes], min(settings.n_qnm or _TAIL_DRAWS, _TAIL_DRAWS), tasks
        ),
        "amplitude_failures": float(failed.mean()),
    }


def _tail_index(problem: Problem, values: np.ndarray, draws: int, tasks: Tasks) -> float:
    """The median Pareto index of the weights of B, over these samples of θ."""
    parts = chunks(len(values), _TAIL_POINTS)

    def work(index: int, rng: np.random.Generator) -> np.ndarray:
        batch = values[parts[index]]
        proposal, _ = first_attempt(problem, batch, problem.gaussians(batch), TRIAL_DRAWS, rng, choose=False)
        with np.errstate(divide="ignore"):
            by_block = [each.ln_scale[:, None, None] + np.log(each.weights) for each in blocks(proposal, draws, False)]
        ln_weights = np.hstack(by_block).reshape(len(batch), -1)
        return np.array([pareto_index(shares_of(row)) if np.isfinite(row).any() else np.inf for row in ln_weights])

    return float(np.median(np.concatenate(tasks.map(work, np.ndarray, len(parts), show_progress=False))))


def resample_directly(draws: AuxiliaryDraws, tasks: Tasks) -> tuple[Samples, dict[str, float]]:
    """The paper's one-step importance sampling: whole samples, chosen by the ratio of the priors."""
    if not np.isfinite(draws.ln_sums.max(axis=0)).all():
        raise InputError('resampling.method: too few auxiliary samples lie within the target prior. Use "two-step".')
    shares = shares_of(draws.ln_prior_ratio)
    samples = rows_of(draws.samples, resample(shares, len(shares), tasks.rng()))
    return samples, {"direct_effective_samples": effective_size(shares), "direct_pareto_k": pareto_index(shares)}
