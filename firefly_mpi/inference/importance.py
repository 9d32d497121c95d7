"""Importance sampling of θ, which gives the posterior and the evidence; and the grid that proposes θ in few dimensions.

Each draw of θ gets a few hundred weighted draws of B, and keeps one. Their mean weight is an unbiased estimate of the
marginal likelihood, so the pair (θ, B) is a properly weighted sample, however few those draws are.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firefly_mpi.inference.amplitudes.integrals import first_attempt, target_marginals
from firefly_mpi.inference.marginal import target_shares
from firefly_mpi.inference.problem import Problem, Samples, Settings
from firefly_mpi.inference.samplers import quadrature
from firefly_mpi.inference.samplers.quadrature import Boxes, Cells
from firefly_mpi.inference.weights import LN_NOTHING, effective_size, ln_sum, pareto_index, resample, shares_of
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.parallel.tasks import Tasks, chunks, joined, rows_of

# Gives so many points of the unit cube, and ln of the density with which it drew each.
Proposal = Callable[[int, np.random.Generator], tuple[np.ndarray, np.ndarray]]

# The tasks are independent, so their scatter gives the errors. There are so many, unless they would be too small.
_LEAST_TASKS, _USUAL_TASKS = 8, 32
LEAST_DRAWS_PER_TASK, _MOST_DRAWS_PER_TASK = 256, 1024
# Draws of B for each θ. They are multiplied while too few are effective.
_FIRST_AMPLITUDE_DRAWS, _MOST_AMPLITUDE_DRAWS, _EFFECTIVE_AMPLITUDE_DRAWS = 128, 8192, 6
# It gives up after this many times the draws that a perfect proposal would need.
_MOST_EFFORT = 60
_SAMPLES_FOR_QUANTILES = 4000

_NODES_PER_TASK = 1250
# A grid that is only a proposal needs no smaller error than this.
GRID_TOLERANCE = 0.005
# The guess knows little of the prior's bounds. They matter if its grid is less efficient than this, or if they leave
# so many e-folds less evidence than it has.
_LEAST_EFFICIENCY_OF_GUESS, _MOST_LN_CUT_OFF = 0.2, 3.0
# Bounds that cost more e-folds than this can move the posterior by more widths than tempering crosses in its rounds.
_LN_FAR_OFF = 30.0
# A cell is left out if even the guess, which no bound cuts, is so many e-folds below the evidence.
_LN_LEFT_OUT = 25.0


@dataclass(frozen=True)
class Draws:
    """Weighted draws, one a row. The weights' means over all draws, those left out too, are the evidences.

    Attributes:
        cube: the place of θ in the unit cube.
        samples: θ with its B.
        ln_mass: ln of the prior's density over the proposal's.
        ln_target, ln_auxiliary, ln_rough: the marginal likelihood under each prior, and the guess that found the peaks.
        effective_draws: how many draws of B counted.
    """

    cube: np.ndarray
    samples: Samples
    ln_mass: np.ndarray
    ln_target: np.ndarray
    ln_auxiliary: np.ndarray
    ln_rough: np.ndarray
    effective_draws: np.ndarray


@dataclass(frozen=True)
class Measurement:
    """Draws from one proposal. `task` tells which of the `tasks` made each, out of `size` draws apiece."""

    draws: Draws
    task: np.ndarray
    tasks: int
    size: int

    @classmethod
    def of(cls, batches: list[Draws], size: int) -> "Measurement":
        task = np.repeat(np.arange(len(batches)), [len(batch.cube) for batch in batches])
        return cls(joined(batches), task, len(batches), size)

    @property
    def count(self) -> int:
        return self.tasks * self.size

    @cached_property
    def shares(self) -> np.ndarray:
        return target_shares(self.draws.ln_mass + self.draws.ln_target)

    @property
    def efficiency(self) -> float:
        return effective_size(self.shares) / self.count

    def evidence(self, ln_likelihood: np.ndarray) -> tuple[float, float]:
        """ln Z and its error: by the single weights, or by the tasks' sums if shared draws of B make that larger."""
        ln_weights = self.draws.ln_mass + ln_likelihood
        shares = shares_of(ln_weights)
        by_task = np.bincount(self.task, shares, self.tasks).var(ddof=1) * self.tasks
        return ln_sum(ln_weights) - np.log(self.count), float(np.sqrt(max(shares @ shares - 1 / self.count, by_task)))

    def effective_samples(self, rng: np.random.Generator) -> float:
        """How many independent samples would fix the 5% and 95% points as well as these do, by the tasks' scatter."""
        shares, samples, variances = self.shares, self.draws.samples, []
        chosen = resample(shares, _SAMPLES_FOR_QUANTILES, rng)
        of_tasks = np.bincount(self.task, shares, self.tasks)
        for values in (*samples.values.T, *np.abs(samples.amplitudes.view(complex)).T):
            low, high = np.quantile(values[chosen], [0.05, 0.95])
            for is_in_tail in (values <= low, values > high):
                by_task = np.bincount(self.task, shares * is_in_tail, self.tasks)
                variances.append(np.var(by_task - by_task.sum() * of_tasks, ddof=1) * self.tasks)
        return 0.05 * 0.95 / max(float(np.mean(variances)), 1e-300)

    def diagnostics(self) -> dict[str, float]:
        """A small error proves nothing of a region that no draw reached, so these look for signs of one."""
        shares = self.shares
        is_first_half = self.task < self.tasks // 2
        imbalance = shares @ is_first_half - (self.tasks // 2) / self.tasks
        return {
            "refinement_efficiency": self.efficiency,
            "theta_pareto_k": pareto_index(shares),
            "halves_over_error": abs(2 * imbalance) / max(self.evidence(self.draws.ln_target)[1], 1e-300),
        }


def weighed(
    problem: Problem, cube: np.ndarray, ln_proposal: np.ndarray | float, amplitude_draws: int, rng: np.random.Generator
) -> Draws:
    """`ln_proposal` is ln of the density with which these points of the unit cube were drawn."""
    values, ln_excess = problem.parameters.explore(cube)
    ln_mass = ln_excess - ln_proposal
    gaussians = problem.gaussians(values)
    ln_rough = problem.ln_rough_target(gaussians)
    shares = shares_of(ln_mass + ln_rough)
    _, integrals = first_attempt(problem, values, gaussians, amplitude_draws, rng, choose=True, shares=shares)
    samples = Samples.at(problem, values, gaussians, integrals.amplitudes)
    ln_auxiliary = problem.ln_auxiliary(gaussians)
    return Draws(cube, samples, ln_mass, integrals.ln_value, ln_auxiliary, ln_rough, integrals.effective)


def amplitude_draws_for(problem: Problem, cube: np.ndarray, rng: np.random.Generator) -> int:
    """How many each θ needs, by trials at these typical points."""
    count = _FIRST_AMPLITUDE_DRAWS
    while count < _MOST_AMPLITUDE_DRAWS:
        draws = weighed(problem, cube, 0.0, count, rng)
        shares = shares_of(np.fmax(draws.ln_target - draws.ln_rough, LN_NOTHING))
        if shares @ (1 / np.maximum(draws.effective_draws, 1)) <= 1 / _EFFECTIVE_AMPLITUDE_DRAWS:
            break
        count = min(3 * count, _MOST_AMPLITUDE_DRAWS)
    return count


def measure(
    problem: Problem,
    proposal: Proposal,
    amplitude_draws: int,
    least_efficiency: float,
    settings: Settings,
    tasks: Tasks,
) -> Measurement:
    """Fresh draws, until the error is within the tolerance and there are enough for distinct samples.

    While that is cheap, a result that stands alone goes on to half the tolerance. It stops at once if too few of the
    draws are effective.
    """
    cheap = max(1.5 * settings.n_target, 1.3 / settings.tolerance**2)
    size = int(np.clip(cheap / _USUAL_TASKS, LEAST_DRAWS_PER_TASK, _MOST_DRAWS_PER_TASK))
    most_tasks = max(int(_MOST_EFFORT * cheap / size), _LEAST_TASKS)

    def work(_: int, rng: np.random.Generator) -> Draws:
        return _thinned(weighed(problem, *proposal(size, rng), settings.n_w or amplitude_draws, rng), rng)

    batches: list[Draws] = []
    more = int(np.clip(1.4 * settings.n_target / size, _LEAST_TASKS, _USUAL_TASKS))
    while True:
        batches += tasks.map(work, Draws, more, show_progress=False)
        measurement = Measurement.of(batches, size)
        excess = (measurement.evidence(measurement.draws.ln_target)[1] / settings.tolerance) ** 2
        shortfall = max(excess / 0.9**2, 1.2 * settings.n_target / effective_size(measurement.shares))
        if settings.stands_alone:
            shortfall = max(shortfall, min(excess / 0.5**2, cheap / measurement.count))
        if shortfall <= 1 or len(batches) >= most_tasks or measurement.efficiency < least_efficiency:
            return measurement
        tasks.progress.update(1 / shortfall)
        more = min(math.ceil(len(batches) * min(1.1 * shortfall - 1, 3)), most_tasks - len(batches))


def _thinned(draws: Draws, rng: np.random.Generator) -> Draws:
    """A light draw is kept only by chance, and then weighs as much more. That saves memory, and biases nothing."""
    chances = np.full(len(draws.cube), 1e-3)
    for ln_likelihood in (draws.ln_target, draws.ln_auxiliary):
        shares = shares_of(np.fmax(draws.ln_mass + ln_likelihood, LN_NOTHING))
        chances = np.clip(20 * shares * max(effective_size(shares), 0.02 * len(shares)), chances, 1)
    if chances.mean() > 0.5:  # It would save little.
        return draws
    return rows_of(replace(draws, ln_mass=draws.ln_mass - np.log(chances)), rng.random(len(chances)) < chances)


def grid_of(problem: Problem, ln_marginal: Callable[[Gaussians], np.ndarray], tolerance: float, tasks: Tasks) -> Cells:
    """Cells that integrate this function of the likelihood over the prior. Their notes are the auxiliary integrand."""

    def integrand(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, ln_excess = problem.parameters.explore(cube)
        parts = chunks(len(values), _NODES_PER_TASK)

        def work(index: int, _: np.random.Generator) -> np.ndarray:
            gaussians = problem.gaussians(values[parts[index]])
            return np.column_stack([ln_marginal(gaussians), problem.ln_auxiliary(gaussians)])

        ln_values, ln_auxiliary = np.concatenate(tasks.map(work, np.ndarray, len(parts), show_progress=False)).T
        return ln_values + ln_excess, np.zeros(len(cube)), ln_auxiliary + ln_excess

    lines = [problem.lines_across.get(name, 0) for name in problem.parameters.names]
    return quadrature.refine(integrand, quadrature.first_cells(integrand, problem.ndim, lines), tolerance)


def guessed_grid(problem: Problem, tasks: Tasks) -> Cells:
    return grid_of(problem, problem.ln_rough_target, GRID_TOLERANCE, tasks)


def on_grid(
    problem: Problem, guessed: Cells, settings: Settings, tasks: Tasks
) -> tuple[Measurement, dict[str, float]] | None:
    """The final draws, and their diagnostics. None if the guess is near the posterior, but too poor to propose it.

    Where it is far off, the target's own marginal likelihood is measured at the nodes, and refines the grid.
    """
    rng = tasks.rng()
    cells = guessed
    boxes = Boxes(cells)
    amplitude_draws = amplitude_draws_for(problem, boxes.typical(LEAST_DRAWS_PER_TASK, rng), rng)
    calls = guessed.ln_values.size
    ln_cut_off = math.inf
    if not problem.amplitudes.log_density:  # A density from Python may exceed the guess by any factor.
        measurement = measure(problem, boxes.draw, amplitude_draws, _LEAST_EFFICIENCY_OF_GUESS, settings, tasks)
        calls += measurement.count
        ln_cut_off = guessed.ln_total - measurement.evidence(measurement.draws.ln_target)[0]
    if ln_cut_off > _LN_FAR_OFF:
        ln_least = guessed.ln_total - ln_cut_off - _LN_LEFT_OUT
        may_matter = np.logaddexp(guessed.ln_integral, guessed.ln_error) > ln_least
        cells = _grid_of_target(problem, rows_of(guessed, may_matter), 2 * amplitude_draws, tasks)
        boxes = Boxes(cells)
        amplitude_draws = amplitude_draws_for(problem, boxes.typical(LEAST_DRAWS_PER_TASK, rng), rng)
        measurement = measure(problem, boxes.draw, amplitude_draws, 0, settings, tasks)
        calls += cells.ln_values.size + measurement.count
    elif ln_cut_off > _MOST_LN_CUT_OFF or measurement.efficiency < _LEAST_EFFICIENCY_OF_GUESS:
        return None
    of_grid = {"likelihood_calls": calls, "quadrature_error": cells.relative_error}
    return measurement, measurement.diagnostics() | of_grid


def _grid_of_target(problem: Problem, start: Cells, amplitude_draws: int, tasks: Tasks) -> Cells:
    def integrand(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        values, ln_excess = problem.parameters.explore(cube)
        integrals, ln_auxiliary = target_marginals(problem, values, np.full(len(cube), amplitude_draws), tasks)
        return integrals.ln_value + ln_excess, integrals.relative_error, ln_auxiliary + ln_excess

    cells = quadrature.refine(integrand, quadrature.measure(integrand, start.lower, start.width), GRID_TOLERANCE)
    target_shares(cells.ln_integral)
    return cells
