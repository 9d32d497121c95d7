"""The FIREFLY algorithm of arXiv:2502.01093, from a problem to its posterior and evidence."""

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.inference import marginal, resampling
from firefly_mpi.inference.amplitudes.integrals import PILOT_DRAWS, integrate
from firefly_mpi.inference.estimate import Estimate, Settings
from firefly_mpi.inference.marginal import NestedSamples
from firefly_mpi.inference.problem import SINGULAR, Problem
from firefly_mpi.inference.samplers import quadrature
from firefly_mpi.inference.samplers.nested import load_sampler
from firefly_mpi.parallel.tasks import Tasks


def estimate(problem: Problem, settings: Settings, tasks: Tasks, earlier: NestedSamples | None = None) -> Estimate:
    """With `earlier` samples, made under wider priors, there is no sampling."""
    _try_out(problem, tasks.rng())
    nested, sizes = earlier, (settings.n_w, settings.n_target)
    if problem.ndim == 0:
        with tasks.stage("weights"):
            weighted = marginal.weigh_fixed(problem, *sizes, tasks)
    elif settings.method == "quadrature":
        with tasks.stage("sampling"):
            cells = marginal.integrate_auxiliary(problem, tasks)
        with tasks.stage("weights"):
            weighted = marginal.weigh_cells(problem, cells, *sizes, tasks)
    else:
        if nested is None:
            load_sampler()
            with tasks.stage("sampling"):
                nested = marginal.sample_nested(problem, settings, tasks)
        with tasks.stage("weights"):
            weighted = marginal.weigh_nested(problem, nested, earlier is not None, *sizes, tasks)
            # A prior can move the posterior to where nested sampling left few points. Quadrature follows it there.
            too_few = weighted.diagnostics["theta_effective_samples"] < settings.nlive / 2
            if too_few and problem.ndim <= quadrature.MAX_DIMENSIONS:
                weighted = marginal.weigh_cells(problem, marginal.integrate_auxiliary(problem, tasks), *sizes, tasks)
                tasks.progress.say("the target prior leaves few of the nested samples, so quadrature takes their place")

    with tasks.stage("resampling"):
        auxiliary = resampling.draw_auxiliary(problem, weighted.auxiliary, settings, tasks)
        if settings.resampling == "direct":
            posterior, diagnostics = resampling.resample_directly(problem, auxiliary, tasks)
        else:
            posterior, diagnostics = resampling.draw_target(problem, weighted.target, settings, tasks)

    evidence = {
        "ln_evidence": weighted.target.ln_evidence,
        "ln_evidence_error": weighted.target.error,
        "ln_evidence_auxiliary": weighted.auxiliary.ln_evidence,
        "ln_evidence_auxiliary_error": weighted.auxiliary.error,
        "ln_evidence_n_mc": auxiliary.ln_evidence,
        "ln_evidence_n_mc_error": auxiliary.error,
    }
    stored = nested.to_arrays() if nested else {}
    return Estimate(posterior, auxiliary.samples, evidence, weighted.diagnostics | diagnostics, weighted.points, stored)


def _try_out(problem: Problem, rng: np.random.Generator) -> None:
    """Take a few points through every step, so that faults show, and kernels load, before the work begins."""
    values = problem.parameters.transform(rng.random((32, problem.ndim)))
    gaussians = problem.gaussians(values)
    # Templates that are dependent everywhere would turn rounding errors into a flat-prior marginal likelihood.
    if problem.auxiliary.is_flat and gaussians.condition_of_root().min() > 1e13:
        raise InputError(SINGULAR)
    amplitudes = integrate(problem, values, gaussians, PILOT_DRAWS, rng, choose=True).amplitudes
    problem.amplitudes.ln_built_in(amplitudes)
