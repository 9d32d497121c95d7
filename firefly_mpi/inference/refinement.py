"""Adaptive importance sampling of θ, which measures the peaks that nested sampling has found.

Each draw of θ gets a few hundred weighted draws of B, and keeps one. Their mean weight is an unbiased estimate of the
marginal likelihood, so the pair (θ, B) is a properly weighted sample, however few those draws are.

θ is drawn as z, the standard normal quantiles of its place in the unit cube, where no peak is cut by an edge.

The proposal is refitted to its own draws and to *scouts*: short Metropolis chains that favour the places where it falls
short of the posterior. See `samplers/scouts.py`.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from firefly_mpi.inference.amplitudes.integrals import accumulate
from firefly_mpi.inference.amplitudes.proposals import choose_proposal
from firefly_mpi.inference.estimate import Samples, Settings
from firefly_mpi.inference.marginal import target_shares
from firefly_mpi.inference.problem import Problem
from firefly_mpi.inference.samplers import scouts
from firefly_mpi.inference.samplers.mixture import Mixture, fit
from firefly_mpi.inference.samplers.nested import NestedPoints
from firefly_mpi.inference.weights import effective_size, ln_sum, pareto_index, resample, shares_of
from firefly_mpi.parallel.records import joined, rows_of
from firefly_mpi.parallel.tasks import Tasks

# Every round has at least this many tasks. They are independent, so their scatter gives the errors.
TASKS = 64
_MOST_DRAWS_PER_TASK = 768
_SHARE_OF_PRIOR, _SHARE_OF_LAST = 0.02, 0.15
# Draws of B for each θ. They are multiplied while too few are effective.
_FIRST_AMPLITUDE_DRAWS, _MOST_AMPLITUDE_DRAWS, _EFFECTIVE_AMPLITUDE_DRAWS = 128, 8192, 6
_MOST_ADAPTATIONS, _MOST_RESTARTS = 16, 2
_SCOUTS_PER_DIMENSION, _SCOUTING_TASKS = 1024, 16
# It adapts until no more than this share of the scouts is where the proposal falls far short.
_UNCOVERED, _SIGN_OF_FUNNEL = 0.003, 0.01
# It gives up after this many times the draws that a perfect proposal would need.
_MOST_EFFORT = 60


@dataclass(frozen=True)
class Draws:
    """Weighted draws, one a row. The weights' means over all draws, those left out too, are the evidences.

    Attributes:
        z: the place of θ.
        samples: θ with its B.
        ln_mass: ln of the prior's density over the proposal's.
        ln_target, ln_auxiliary, ln_rough: the marginal likelihood under each prior, and the guess that found the peaks.
        effective_draws: how many draws of B counted.
    """

    z: np.ndarray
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
        return cls(joined(batches), np.repeat(np.arange(len(batches)), [len(b.z) for b in batches]), len(batches), size)

    @property
    def count(self) -> int:
        return self.tasks * self.size

    @property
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

    def effective_samples(self) -> float:
        """How many independent samples would fix the 5% and 95% points as well as these do, by the tasks' scatter."""
        shares, samples, variances = self.shares, self.draws.samples, []
        moduli = np.hypot(samples.amplitudes[:, 0::2], samples.amplitudes[:, 1::2])
        for values in (*samples.values.T, *moduli.T):
            order = np.argsort(values)
            levels = np.empty(len(values))
            levels[order] = np.cumsum(shares[order])
            for is_in_tail in (levels <= 0.05, levels > 0.95):
                by_task = np.bincount(self.task, shares * (is_in_tail - 0.05), self.tasks)
                variances.append(by_task.var(ddof=1) * self.tasks)
        return 0.05 * 0.95 / max(float(np.mean(variances)), 1e-300)


@dataclass(frozen=True)
class _Proposal:
    """What to draw from.

    Attributes:
        mixture: the density of z, apart from the prior's share.
        latest: its newest components.
        scouts: the z of each.
        uncovered: for each earlier proposal, the share of them that it fell far short of.
        amplitude_draws: the draws of B for each θ.
        ln_negligible: under the target and the auxiliary prior, a weight below which draws are thinned.
    """

    mixture: Mixture
    latest: Mixture
    scouts: np.ndarray
    uncovered: tuple[float, ...]
    amplitude_draws: int
    ln_negligible: tuple[float, float] | None = None


def refine(
    problem: Problem, found: NestedPoints, settings: Settings, tasks: Tasks
) -> tuple[Measurement, dict[str, float]]:
    """The final draws, and their diagnostics."""
    proposal = _first_proposal(problem, found, tasks)
    history: list[Measurement] = []
    size = min(_MOST_DRAWS_PER_TASK, 32 * max(problem.ndim, 2))
    while not history or not _has_settled(history, proposal, problem.ndim):
        history.append(Measurement.of(_draw(problem, proposal, TASKS, size, tasks), size))
        proposal = _adapted(problem, proposal, history, tasks)
    for restarts_left in range(_MOST_RESTARTS, -1, -1):
        measurement, is_sound = _measure(
            problem, proposal, history[-1].efficiency, bool(restarts_left), settings, tasks
        )
        if is_sound:
            break
        history.append(measurement)
        proposal = _adapted(problem, proposal, history, tasks)
    calls = measurement.count + sum(each.count + len(proposal.scouts) * (scouts.STEPS + 1) for each in history)
    counts = {"likelihood_calls": found.calls + calls, "uncovered_share": proposal.uncovered[-1]}
    return measurement, _diagnostics(measurement, found) | counts


def _first_proposal(problem: Problem, found: NestedPoints, tasks: Tasks) -> _Proposal:
    # Tempering the weights spreads it over the peaks' surroundings, and favours the small peaks.
    z = ndtri(np.clip(found.u, 1e-16, 1 - 1e-16))
    ln_weights = found.ln_prior_mass + found.ln_likelihood
    shares = 0.6 * shares_of(ln_weights) + 0.4 * shares_of(found.ln_prior_mass + 0.7 * found.ln_likelihood)
    first = _fitted([(z, shares)] * 2, tasks)
    starts = z[resample(shares, _SCOUTS_PER_DIMENSION * max(problem.ndim, 2), tasks.rng())]
    return _Proposal(first, first, starts, (), _FIRST_AMPLITUDE_DRAWS)


def _has_settled(history: list[Measurement], proposal: _Proposal, ndim: int) -> bool:
    """Good efficiency is not enough, since it says nothing of a funnel that no draw has entered."""
    if len(history) == _MOST_ADAPTATIONS:
        return True
    # Once a funnel has shown itself, one round can miss its tip by chance.
    clean_rounds = 2 if max(proposal.uncovered) > _SIGN_OF_FUNNEL else 1
    if max(proposal.uncovered[-clean_rounds:]) > _UNCOVERED or len(history) < (1 if ndim <= 2 else 2):
        return False
    *earlier, last = (each.efficiency for each in history)
    return last > 0.35 or (len(earlier) > 1 and 0.1 < last < 1.15 * max(earlier))


def _fitted(weighted_points: list[tuple[np.ndarray, np.ndarray]], tasks: Tasks) -> Mixture:
    """A fit to each of two sets of points, so that each covers what the other misses."""
    components = 6 * weighted_points[0][0].shape[1]
    fits = tasks.map(lambda index, rng: fit(*weighted_points[index], components, rng), Mixture, 2, False)
    return Mixture.blend(fits, [1, 1])


def _scouted(problem: Problem, proposal: _Proposal, last: Measurement, tasks: Tasks) -> scouts.Scouts:
    """Half of the scouts stay, so that no region is forgotten after one round. The rest start from the last draws."""
    rng = tasks.rng()
    half = len(proposal.scouts) // 2
    starts = np.concatenate([rng.permutation(proposal.scouts)[:half], last.draws.z[resample(_aim(last), half, rng)]])
    groups = np.split(starts, _SCOUTING_TASKS)
    ln_evidence = last.evidence(last.draws.ln_rough)[0]

    def ln_posterior(z: np.ndarray) -> np.ndarray:
        values, ln_excess = problem.parameters.explore(ndtr(z))
        return problem.ln_rough_target(problem.gaussians(values)) + ln_excess + _ln_prior(z) - ln_evidence

    def work(index: int, rng: np.random.Generator) -> scouts.Scouts:
        return scouts.walk(groups[index], ln_posterior, proposal.mixture, rng)

    return joined(tasks.map(work, scouts.Scouts, _SCOUTING_TASKS, show_progress=False))


def _ln_prior(z: np.ndarray) -> np.ndarray:
    return -0.5 * np.sum(z**2, axis=1) - 0.5 * z.shape[1] * np.log(2 * np.pi)


def _adapted(problem: Problem, proposal: _Proposal, history: list[Measurement], tasks: Tasks) -> _Proposal:
    recent, last = history[-3:], history[-1]
    scouted = _scouted(problem, proposal, last, tasks)
    pooled = np.concatenate([aim * effective_size(aim) for aim in map(_aim, recent)])
    of_draws = np.concatenate([each.draws.z for each in recent]), pooled / pooled.sum()
    latest = _fitted([of_draws, (scouted.z, np.full(len(scouted.z), 1 / len(scouted.z)))], tasks)
    amplitude_draws = proposal.amplitude_draws
    noise = last.shares @ (1 / np.maximum(last.draws.effective_draws, 1))
    if noise > 1 / _EFFECTIVE_AMPLITUDE_DRAWS:
        amplitude_draws = min(3 * amplitude_draws, _MOST_AMPLITUDE_DRAWS)
    ln_target, ln_auxiliary = (last.evidence(each)[0] for each in (last.draws.ln_target, last.draws.ln_auxiliary))
    ln_level = np.log(0.05 / max(last.efficiency, 0.02))
    mixture = Mixture.blend([latest, proposal.latest], [1 - _SHARE_OF_LAST, _SHARE_OF_LAST])
    ln_negligible = ln_target + ln_level, ln_auxiliary + ln_level
    return _Proposal(
        mixture, latest, scouted.z, (*proposal.uncovered, scouted.uncovered), amplitude_draws, ln_negligible
    )


def _aim(measurement: Measurement) -> np.ndarray:
    """What to fit: mostly the posterior; more where the proposal fell short of it; and the auxiliary posterior."""
    draws, shares = measurement.draws, measurement.shares
    most = 2 / np.sqrt(measurement.count)  # No single draw may claim a component for itself.
    short = np.minimum(shares, most) ** 2
    parts = np.minimum(shares, most), short, np.minimum(shares_of(draws.ln_mass + draws.ln_auxiliary), most)
    return np.array([0.7, 0.2, 0.1]) @ [part / part.sum() for part in parts]


def _measure(
    problem: Problem, proposal: _Proposal, efficiency: float, may_restart: bool, settings: Settings, tasks: Tasks
) -> tuple[Measurement, bool]:
    """Fresh draws, until the error is within the tolerance and there are enough for distinct samples.

    Also returns False if they found weight that the proposal hardly covers, which calls for a refit.
    """
    proposal = replace(proposal, amplitude_draws=settings.n_w or proposal.amplitude_draws)
    wanted = max(1.5 * settings.n_target, 1.3 / settings.tolerance**2)
    size = int(np.clip(wanted / efficiency / TASKS, 32, _MOST_DRAWS_PER_TASK))
    most_tasks = int(_MOST_EFFORT * wanted / size)
    batches: list[Draws] = []
    more = TASKS
    while True:
        batches += _draw(problem, proposal, more, size, tasks)
        measurement = Measurement.of(batches, size)
        error = measurement.evidence(measurement.draws.ln_target)[1]
        shares = measurement.shares
        shortfall = max((error / (0.9 * settings.tolerance)) ** 2, 1.2 * settings.n_target / effective_size(shares))
        if may_restart and measurement.efficiency < 0.4 * min(efficiency, 0.5):
            return measurement, False
        if shortfall <= 1 or len(batches) >= most_tasks:
            return measurement, True
        tasks.progress.update(1 / shortfall)
        more = min(
            int(np.clip(len(batches) * (1.1 * shortfall - 1), TASKS, 3 * len(batches))), most_tasks - len(batches)
        )


def _draw(problem: Problem, proposal: _Proposal, count: int, size: int, tasks: Tasks) -> list[Draws]:
    def work(_: int, rng: np.random.Generator) -> Draws:
        z = proposal.mixture.draw(size, rng)
        from_prior = rng.random(size) < _SHARE_OF_PRIOR
        z[from_prior] = rng.standard_normal((from_prior.sum(), problem.ndim))
        ln_prior = _ln_prior(z)
        ln_proposal = np.logaddexp(
            np.log(_SHARE_OF_PRIOR) + ln_prior, np.log1p(-_SHARE_OF_PRIOR) + proposal.mixture.ln_density(z)
        )
        values, ln_excess = problem.parameters.explore(ndtr(z))
        draws = _weighed(problem, z, values, ln_prior + ln_excess - ln_proposal, proposal.amplitude_draws, rng)
        return _thinned(draws, proposal.ln_negligible, rng) if proposal.ln_negligible else draws

    return tasks.map(work, Draws, count, show_progress=False)


def _weighed(
    problem: Problem,
    z: np.ndarray,
    values: np.ndarray,
    ln_mass: np.ndarray,
    amplitude_draws: int,
    rng: np.random.Generator,
) -> Draws:
    gaussians, theta = problem.gaussians(values), problem.parameters.named(values)
    ln_rough = problem.ln_rough_target(gaussians)
    of_amplitudes = choose_proposal(gaussians, problem.amplitudes, theta, rng, shares_of(ln_mass + ln_rough))
    integrals = accumulate(of_amplitudes, (len(z), gaussians.size), amplitude_draws, rng)
    samples = Samples.at(problem, values, gaussians, integrals.amplitudes)
    return Draws(
        z, samples, ln_mass, integrals.ln_value, problem.ln_auxiliary(gaussians), ln_rough, integrals.effective
    )


def _thinned(draws: Draws, ln_negligible: tuple[float, float], rng: np.random.Generator) -> Draws:
    """A light draw is kept only by chance, and then weighs as much more. That saves memory, and biases nothing."""
    heaviness = np.maximum(draws.ln_target - ln_negligible[0], draws.ln_auxiliary - ln_negligible[1]) + draws.ln_mass
    ln_chance = np.clip(heaviness, -7, 0)
    return rows_of(
        replace(draws, ln_mass=draws.ln_mass - ln_chance), ln_chance > -rng.standard_exponential(len(ln_chance))
    )


def _diagnostics(measurement: Measurement, found: NestedPoints) -> dict[str, float]:
    """A small error proves nothing of a region that no draw reached, so these look for signs of one."""
    draws, shares = measurement.draws, measurement.shares
    ln_rough, rough_error = measurement.evidence(draws.ln_rough)
    by_nested = ln_sum(found.ln_prior_mass + found.ln_likelihood)
    nested_error = np.fmax(found.evidence_error(found.ln_likelihood), found.error_between_runs(found.ln_likelihood))
    is_first_half = measurement.task < measurement.tasks // 2
    imbalance = shares @ is_first_half - (measurement.tasks // 2) / measurement.tasks
    return {
        "refinement_efficiency": measurement.efficiency,
        "theta_pareto_k": pareto_index(shares),
        "halves_over_error": abs(2 * imbalance) / measurement.evidence(draws.ln_target)[1],
        "nested_excess_over_error": (by_nested - ln_rough) / float(np.hypot(nested_error, rough_error)),
        "nested_excess": by_nested - ln_rough,
    }
