"""The default algorithm's proposal of θ, for measuring the peaks that nested sampling has found.

θ is drawn as z, the standard normal quantiles of its place in the unit cube, where no peak is cut by an edge. The
explorer of `samplers/tempering.py` adapts the proposal, from a fit to the nested points.
"""

import math
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from firefly_mpi.inference.importance import (
    LEAST_DRAWS_PER_TASK,
    Measurement,
    amplitude_draws_for,
    measure,
    on_grid,
    weighed,
)
from firefly_mpi.inference.problem import Problem, Settings
from firefly_mpi.inference.samplers.families import Pilots
from firefly_mpi.inference.samplers.mixture import Mixture, fit
from firefly_mpi.inference.samplers.nested import NestedPoints
from firefly_mpi.inference.samplers.quadrature import Boxes, Cells
from firefly_mpi.inference.samplers.tempering import Budget, Explorer, ln_prior
from firefly_mpi.inference.weights import LN_NOTHING, ln_sum, resample, shares_of
from firefly_mpi.parallel.tasks import Tasks, chunks

# Of the proposal: the explorer's mixture, the wider one that it began with, and the prior.
_SHARES_OF_PARTS = (0.9, 0.08, 0.02)
# Of what the explorer fits: the target posterior, and the auxiliary one.
_SHARES_OF_POSTERIORS = (0.9, 0.1)
# The effective draws that the proposal is fitted to, for each dimension and each unit of the explorer's effort.
_TO_FINISH = 120
_CALLS_TO_EXPLORE, _GREATEST_EFFORT_TO_EXPLORE = 240_000, 8
_ATTEMPTS, _DRAWS_OF_A_GRID = 3, 4000


class _FromTheGuess(Pilots):
    """ln L has three columns: the guess that found the peaks, the target's, and the auxiliary prior's.

    Tempering leads from the first to the other two, so it never forgets those peaks.
    """

    def raised(self, ln_likelihoods: np.ndarray, power: float) -> np.ndarray:
        return (1 - power) * ln_likelihoods[:, 0] + power * ln_likelihoods.T[1:]

    def scouted(self, ln_likelihoods: np.ndarray) -> np.ndarray:
        """The auxiliary posterior can have funnels of its own, and no answer rests on those."""
        return self.raised(ln_likelihoods, self.power)[0]


# The final draws, and their diagnostics.
Refined = tuple[Measurement, dict[str, float]]


def from_nested(problem: Problem, found: NestedPoints, settings: Settings, tasks: Tasks) -> Refined:
    # Tempering the weights spreads the proposal over the peaks' surroundings, and favours the small peaks.
    shares = 0.6 * shares_of(found.ln_prior_mass + found.ln_likelihood)
    shares += 0.4 * shares_of(found.ln_prior_mass + 0.7 * found.ln_likelihood)
    measurement, diagnostics = _refined(problem, found.u, shares, found.calls, settings, tasks)
    return measurement, diagnostics | _beside_nested(measurement, found)


def from_grid(problem: Problem, guessed: Cells, settings: Settings, tasks: Tasks) -> Refined:
    """A grid is the proposal, if one serves. Otherwise the mixture begins with its draws."""
    if served := on_grid(problem, guessed, settings, tasks):
        return served
    cube = Boxes(guessed).draw(_DRAWS_OF_A_GRID, tasks.rng())[0]
    shares = np.full(len(cube), 1 / len(cube))
    measurement, diagnostics = _refined(problem, cube, shares, guessed.ln_values.size, settings, tasks)
    return measurement, diagnostics | {"quadrature_error": guessed.relative_error}


def _refined(
    problem: Problem, cube: np.ndarray, shares: np.ndarray, calls: int, settings: Settings, tasks: Tasks
) -> Refined:
    """From weighted points that follow the guess, and which took so many `calls`."""
    z = _normal_quantiles(cube)
    effort = int(np.clip(2 * (problem.ndim - 1), 2, _GREATEST_EFFORT_TO_EXPLORE))
    fits = []
    for attempts_left in range(_ATTEMPTS - 1, -1, -1):
        rng = tasks.rng()
        amplitude_draws = amplitude_draws_for(problem, ndtr(z[resample(shares, LEAST_DRAWS_PER_TASK, rng)]), rng)
        fits.append(fit(z, shares, 6 * problem.ndim, rng))
        start = Mixture.blend(fits, [1] * len(fits))
        explorer = _explorer(problem, start, amplitude_draws, effort, tasks)
        explorer.explore(_TO_FINISH * effort)
        proposal = Mixture.blend([explorer.proposal, start, Mixture.like_the_prior(problem.ndim)], _SHARES_OF_PARTS)

        # Far less than that shows weight that the proposal hardly covers.
        least_efficiency = 0.4 * min(explorer.efficiency, 0.5) if attempts_left else 0
        measurement = measure(problem, partial(_drawn, proposal), amplitude_draws, least_efficiency, settings, tasks)
        calls += explorer.calls + measurement.count
        if measurement.efficiency >= least_efficiency:
            break
        z = _normal_quantiles(measurement.draws.cube)
        shares = np.minimum(measurement.shares, 2 / math.sqrt(measurement.count))  # No draw may claim a component.
        shares /= shares.sum()
        effort = _GREATEST_EFFORT_TO_EXPLORE
    counts = {"likelihood_calls": calls, "uncovered_share": explorer.uncovered[-1] if explorer.uncovered else math.nan}
    return measurement, measurement.diagnostics() | counts


def _normal_quantiles(cube: np.ndarray) -> np.ndarray:
    return ndtri(np.clip(cube, 1e-16, 1 - 1e-16))


def _drawn(proposal: Mixture, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """As an `importance.Proposal` gives them."""
    z = proposal.draw(count, rng)
    return ndtr(z), proposal.ln_density(z) - ln_prior(z)


def _explorer(problem: Problem, start: Mixture, amplitude_draws: int, effort: int, tasks: Tasks) -> Explorer:
    """Every rank has the same one, and they share its calls."""

    def ln_likelihoods(z: np.ndarray) -> np.ndarray:
        parts = chunks(len(z), int(np.clip(len(z) // 2, 1, LEAST_DRAWS_PER_TASK)))

        def work(index: int, rng: np.random.Generator) -> np.ndarray:
            draws = weighed(problem, ndtr(z[parts[index]]), 0.0, amplitude_draws, rng)
            columns = np.column_stack([draws.ln_rough, draws.ln_target, draws.ln_auxiliary])
            return np.fmax(columns + draws.ln_mass[:, None], LN_NOTHING)

        return np.concatenate(tasks.map(work, np.ndarray, len(parts), show_progress=False))

    target = _FromTheGuess(shares=_SHARES_OF_POSTERIORS)
    budget = Budget(None, _CALLS_TO_EXPLORE, effort, _GREATEST_EFFORT_TO_EXPLORE)
    return Explorer(ln_likelihoods, problem.ndim, budget, tasks.rng(), target, start)


def _beside_nested(measurement: Measurement, found: NestedPoints) -> dict[str, float]:
    """Both have integrated the guess. If nested sampling found more of it, the proposal has lost a peak."""
    ln_rough, rough_error = measurement.evidence(measurement.draws.ln_rough)
    by_nested = ln_sum(found.ln_prior_mass + found.ln_likelihood)
    nested_error = np.fmax(found.evidence_error(found.ln_likelihood), found.error_between_runs(found.ln_likelihood))
    return {
        "nested_excess_over_error": (by_nested - ln_rough) / float(np.hypot(nested_error, rough_error)),
        "nested_excess": by_nested - ln_rough,
    }
