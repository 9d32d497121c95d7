"""The FIREFLY algorithm of arXiv:2502.01093, and its check: nested sampling of all the parameters at once."""

from dataclasses import replace

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.inference import importance, marginal, refinement
from firefly_mpi.inference.amplitudes.integrals import PILOT_DRAWS, integrate
from firefly_mpi.inference.amplitudes.prior import AUXILIARY_WIDTH, AmplitudeLaw, AmplitudePrior
from firefly_mpi.inference.importance import Measurement
from firefly_mpi.inference.marginal import Marginal, Weighted, nested_diagnostics, nested_marginal, sample_nested
from firefly_mpi.inference.problem import SINGULAR, Estimate, Problem, Samples, Settings
from firefly_mpi.inference.samplers import nested, quadrature
from firefly_mpi.inference.samplers.nested import NestedPoints
from firefly_mpi.inference.samplers.quadrature import Cells
from firefly_mpi.inference.weights import resample, shares_of
from firefly_mpi.parallel.tasks import Tasks, chunks, joined, rows_of

# Draws of B for a marginal weight, where n_w is left to us and no rule adds more.
_WEIGHT_DRAWS = 50_000


def estimate(problem: Problem, settings: Settings, tasks: Tasks) -> Estimate:
    _try_out(problem, tasks.rng())
    nested = None
    if problem.ndim == 0:
        with tasks.stage("weights"):
            weighted = marginal.weigh_fixed(problem, settings.n_w or _WEIGHT_DRAWS, settings.n_target, tasks)
    elif settings.method == "quadrature":
        with tasks.stage("sampling"):
            guessed = importance.guessed_grid(problem, tasks)
        with tasks.stage("weights"):
            weighted = _on_grid(problem, guessed, settings, tasks)
    elif settings.is_adaptive:
        problem = replace(problem, parameters=replace(problem.parameters, is_straightened=True))
        nested = sample_nested(problem, lambda at: problem.ln_rough_target(problem.gaussians(at)), settings, tasks)
        with tasks.stage("weights"):
            weighted = _resampled(*refinement.from_nested(problem, nested, settings, tasks), settings, tasks)
    else:
        nested = sample_nested(problem, problem.ln_marginal, settings, tasks)
        with tasks.stage("weights"):
            weighted = _weigh_as_the_paper(problem, nested, settings, tasks)

    with tasks.stage("resampling"):
        auxiliary = marginal.draw_auxiliary(problem, weighted.auxiliary, settings, tasks)
        posterior = weighted.posterior
        diagnostics: dict[str, float] = {}
        if settings.resampling == "direct":
            posterior, diagnostics = marginal.resample_directly(auxiliary, tasks)
        elif posterior is None or settings.n_qnm:
            posterior, diagnostics = marginal.draw_target(problem, weighted.target, settings, tasks)

    by_paper, papers_error = auxiliary.evidence(weighted.auxiliary)
    evidence = {
        "ln_evidence": weighted.target.ln_evidence,
        "ln_evidence_error": weighted.target.error,
        "ln_evidence_auxiliary": weighted.auxiliary.ln_evidence,
        "ln_evidence_auxiliary_error": weighted.auxiliary.error,
        "ln_evidence_n_mc": by_paper,
        "ln_evidence_n_mc_error": papers_error,
    }
    stored = nested.to_arrays() | {"values": problem.parameters.explore(nested.u)[0]} if nested else {}
    return Estimate(posterior, auxiliary.samples, evidence, weighted.diagnostics | diagnostics, weighted.points, stored)


def _weigh_as_the_paper(problem: Problem, nested: NestedPoints, settings: Settings, tasks: Tasks) -> Weighted:
    n_w = settings.n_w or _WEIGHT_DRAWS
    weighted = marginal.weigh_nested(problem, nested, n_w, settings.n_target, tasks)
    # A prior can move the posterior to where nested sampling left few points. Quadrature follows it there.
    too_few = weighted.diagnostics["theta_effective_samples"] < settings.nlive / 2
    if too_few and problem.ndim <= quadrature.MAX_DIMENSIONS and settings.method == "nested":
        tasks.progress.say("the target prior leaves few of the nested samples, so quadrature takes their place")
        weighted = _on_grid(problem, importance.guessed_grid(problem, tasks), replace(settings, n_w=None), tasks)
    return weighted


def _on_grid(problem: Problem, guessed: Cells, settings: Settings, tasks: Tasks) -> Weighted:
    weighted = _resampled(*refinement.from_grid(problem, guessed, settings, tasks), settings, tasks)
    if not settings.keeps_auxiliary:
        return weighted
    # Under the auxiliary prior the integrand is exact, so a grid of its own gives that evidence with no noise.
    cells = importance.grid_of(problem, problem.ln_auxiliary, quadrature.TOLERANCE, tasks)
    auxiliary = replace(weighted.auxiliary, ln_evidence=cells.ln_total, error=cells.relative_error)
    return replace(weighted, auxiliary=auxiliary)


def _resampled(measurement: Measurement, diagnostics: dict[str, float], settings: Settings, tasks: Tasks) -> Weighted:
    """Both priors' evidences and samples of θ, and whole samples under the target prior."""
    draws, count = measurement.draws, settings.n_target
    values = draws.samples.values

    def weighted_by(ln_likelihood: np.ndarray) -> tuple[Marginal, np.ndarray]:
        chosen = resample(shares_of(draws.ln_mass + ln_likelihood), count, tasks.rng())
        return Marginal(*measurement.evidence(ln_likelihood), values[chosen]), chosen

    (auxiliary, _), (target, chosen) = weighted_by(draws.ln_auxiliary), weighted_by(draws.ln_target)
    # Rounding each draw's weight to a whole number of samples adds a scatter of its own.
    fractions = measurement.shares * count % 1
    effective = 1 / (1 / measurement.effective_samples(tasks.rng()) + fractions @ (1 - fractions) / count**2)
    diagnostics |= {
        "theta_effective_samples": effective,
        "distinct_samples": int(np.count_nonzero(np.bincount(chosen))),
        "ln_evidence_error_over_tolerance": target.error / settings.tolerance,
    }
    ln_mass = draws.ln_mass - np.log(measurement.count)
    points = marginal.describe_points(values, ln_mass, draws.ln_auxiliary, draws.ln_target)
    return Weighted(auxiliary, target, points, diagnostics, rows_of(draws.samples, chosen))


def _try_out(problem: Problem, rng: np.random.Generator) -> None:
    """Take a few points through every step, so that faults show, and kernels load, before the work begins."""
    values = problem.parameters.transform(rng.random((32, problem.ndim)))
    gaussians = problem.gaussians(values)
    # Templates that are dependent everywhere would turn rounding errors into a flat-prior marginal likelihood.
    if problem.auxiliary.is_flat and gaussians.condition_of_root().min() > 1e13:
        raise InputError(SINGULAR)
    amplitudes = integrate(problem, values, gaussians, PILOT_DRAWS, rng, choose=True).amplitudes
    problem.amplitudes.ln_built_in(amplitudes)


def _auxiliary_as_target(problem: Problem) -> AmplitudePrior:
    """The auxiliary prior, pair by pair. The flat one is sampled within its edge."""
    widths = problem.amplitudes.widths[::2]
    if problem.auxiliary.is_flat:
        return AmplitudePrior([AmplitudeLaw("flat-b", high=width / AUXILIARY_WIDTH) for width in widths])
    return AmplitudePrior([AmplitudeLaw("gaussian", sigma=width) for width in widths])


def estimate_in_full(problem: Problem, settings: Settings, tasks: Tasks) -> Estimate:
    parameters, ndim = problem.parameters, problem.ndim
    prior = problem.amplitudes if settings.full_prior == "target" else _auxiliary_as_target(problem)
    pairs = len(prior.widths) // 2
    periodic = np.array([name in parameters.periodic for name in parameters.free] + [False] * pairs + [True] * pairs)

    def ln_likelihood(u: np.ndarray) -> np.ndarray:
        values, ln_excess = parameters.explore(u[:, :ndim])
        amplitudes, ln_factor = prior.from_unit_cube(u[:, ndim:])
        if prior.log_density:
            ln_factor = ln_factor + prior.ln_correction(amplitudes, parameters.named(values))
        return problem.gaussians(values).ln_likelihood(amplitudes) + ln_factor + ln_excess

    with tasks.stage("sampling"):
        points = nested.sample(ln_likelihood, periodic, settings, tasks)

    with tasks.stage("resampling"):
        marginal = nested_marginal(points, points.u, points.ln_likelihood, settings.n_target, tasks.rng())
        parts = chunks(settings.n_target, 2000)

        def work(index: int, _: np.random.Generator) -> Samples:
            u = marginal.samples[parts[index]]
            values = parameters.explored.transform(u[:, :ndim])
            return Samples.at(problem, values, problem.gaussians(values), prior.from_unit_cube(u[:, ndim:])[0])

        posterior = joined(tasks.map(work, Samples, len(parts)))

    evidence = {"ln_evidence": marginal.ln_evidence, "ln_evidence_error": marginal.error}
    evidence["ln_evidence_auxiliary"] = np.nan if settings.full_prior == "target" else marginal.ln_evidence
    if ndim == 0 and settings.full_prior == "auxiliary":
        # The experiment of the paper's appendix: this integral is known.
        evidence["ln_evidence_closed_form"] = float(problem.ln_marginal(np.empty((1, 0)))[0])
    diagnostics = nested_diagnostics(points, points.ln_likelihood)
    return Estimate(posterior, None, evidence, diagnostics, {}, {})
