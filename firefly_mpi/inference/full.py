"""Nested sampling of all the parameters at once: the check of FIREFLY, which integrates nothing analytically."""

import numpy as np

from firefly_mpi.inference import nested
from firefly_mpi.inference.amplitude_prior import AUXILIARY_WIDTH, AmplitudeLaw, AmplitudePrior
from firefly_mpi.inference.estimate import Estimate, Samples, Settings
from firefly_mpi.inference.marginal import nested_diagnostics, nested_marginal
from firefly_mpi.inference.problem import Problem
from firefly_mpi.parallel.tasks import Tasks, chunks


def _auxiliary_as_target(problem: Problem) -> AmplitudePrior:
    """The auxiliary prior, pair by pair. The flat one is sampled within its edge."""
    widths = problem.amplitudes.widths[::2]
    if problem.auxiliary.is_flat:
        return AmplitudePrior([AmplitudeLaw("flat-b", high=width / AUXILIARY_WIDTH) for width in widths])
    return AmplitudePrior([AmplitudeLaw("gaussian", sigma=width) for width in widths])


def _amplitudes(prior: AmplitudePrior, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """B from the unit cube, whose columns are the pairs' sizes and then their phases; and ln of a prior factor.

    An amplitude with a bound on its ratio is drawn below that bound, and the factor is the probability of being so.
    """
    pairs = u.shape[1] // 2
    moduli, ln_factor = np.empty((len(u), pairs)), np.full(len(u), -prior.ln_ratio_probability)
    sizes: dict[int, np.ndarray] = {}

    def size(mode: int) -> np.ndarray:
        nonlocal ln_factor
        if mode not in sizes:
            law = prior.laws[mode]
            level = u[:, mode * law.pairs]
            if law.relative_to is not None:
                allowed = law.cdf(law.max_ratio * size(law.relative_to))
                with np.errstate(divide="ignore"):
                    level, ln_factor = level * allowed, ln_factor + np.log(allowed)
            sizes[mode] = law.ppf(level)
        return sizes[mode]

    for mode, law in enumerate(prior.laws):
        if law.pairs == 1:
            moduli[:, mode] = size(mode)
        elif law.kind == "gaussian":
            moduli[:, 2 * mode : 2 * mode + 2] = law.ppf(u[:, 2 * mode : 2 * mode + 2])
        else:
            share = u[:, 2 * mode + 1]
            if law.kind == "flat-b":
                share = 0.5 - np.sin(np.arcsin(1 - 2 * share) / 3)  # The quantile of the density 6 x (1 − x).
            moduli[:, 2 * mode], moduli[:, 2 * mode + 1] = size(mode) * share, size(mode) * (1 - share)
    return (moduli * np.exp(2j * np.pi * u[:, pairs:])).view(float), ln_factor


def estimate(problem: Problem, settings: Settings, tasks: Tasks) -> Estimate:
    parameters, ndim = problem.parameters, problem.ndim
    prior = problem.amplitudes if settings.full_prior == "target" else _auxiliary_as_target(problem)
    pairs = len(prior.widths) // 2
    periodic = np.array([name in parameters.periodic for name in parameters.free] + [False] * pairs + [True] * pairs)

    def ln_likelihood(u: np.ndarray) -> np.ndarray:
        values = parameters.transform(u[:, :ndim])
        amplitudes, ln_factor = _amplitudes(prior, u[:, ndim:])
        if prior.log_density:
            ln_factor = ln_factor + prior.ln_correction(amplitudes, parameters.named(values))
        return problem.gaussians(values).ln_likelihood(amplitudes) + ln_factor

    nested.load_sampler()
    with tasks.stage("sampling"):
        points = nested.sample(ln_likelihood, periodic, settings.nlive, settings.dlogz, tasks)

    with tasks.stage("resampling"):
        marginal = nested_marginal(points, points.u, points.ln_likelihood, settings.n_target, tasks.rng())
        parts = chunks(settings.n_target, 2000)

        def work(index: int, rng: np.random.Generator) -> np.ndarray:
            u = marginal.samples(parts[index], rng)
            values = parameters.transform(u[:, :ndim])
            return Samples.at(problem, values, problem.gaussians(values), _amplitudes(prior, u[:, ndim:])[0]).pack()

        posterior = Samples.unpack(problem, np.concatenate(tasks.map(work, len(parts))))

    evidence = {"ln_evidence": marginal.ln_evidence, "ln_evidence_error": marginal.error}
    evidence["ln_evidence_auxiliary"] = np.nan if settings.full_prior == "target" else marginal.ln_evidence
    return Estimate(posterior, None, evidence, nested_diagnostics(points, points.ln_likelihood), {}, {})
