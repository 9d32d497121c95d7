"""Nested sampling as several independent runs, spread over the ranks and merged.

Merging is exact: k runs of n live points are one run of k n (Skilling, Bayesian Analysis 1, 833, 2006). It spreads the
bookkeeping as well as the likelihood calls. The number of runs follows from the settings alone, never from the number
of ranks.

In each run the worst live point dies, and a better one takes its place. The volumes and the trapezoid rule are those of
dynesty (Speagle, arXiv:1904.02180).

New live points are made in batches, so that the likelihood stays vectorised.
They come from an enlarged ellipsoid (Mukherjee, Parkinson and Liddle, arXiv:astro-ph/0508461), or from chains of
differential evolution (ter Braak, Stat. Comput. 16, 239, 2006).
"""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from firefly_mpi.inference.problem import Settings
from firefly_mpi.inference.weights import ln_sum, shares_of
from firefly_mpi.parallel.tasks import Tasks

LnLikelihood = Callable[[np.ndarray], np.ndarray]
# Likelihood calls are cheap, so the ellipsoid is made amply large in every direction, with no bootstrap.
_ENLARGEMENT = 1.35
_MOST_CANDIDATES = 8192

# A task ends after this many likelihood calls, so that a long run can be saved and its ranks rebalanced.
CALLS_PER_TASK = 150_000
_MOST_EMPTY_BATCHES = 100

# dynesty's random streams depend on how many points it asks for at once, so that never follows the ranks.
QUEUE_SIZE = 128

# A run has at least this many live points, and this many for each dimension. Fewer do where it only finds the peaks.
_SIZE_TO_MEASURE, _SIZE_TO_FIND = (125, 25), (30, 15)


def pairs_avoiding(starts: np.ndarray, nlive: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    """For each step and chain, two different live points, neither of them the chain's start.

    Steps that depend on the start would draw the chain inward, and raise ln Z by about 1/nlive for each e-fold.
    """
    choices = max(nlive - 1, 2)
    first = rng.integers(choices, size=(steps, len(starts)))
    second = (first + rng.integers(1, choices, size=first.shape)) % choices
    return (np.array([first, second]) + starts + 1) % nlive


class Replacements:
    """Draws from the unit cube, uniform where the likelihood passes a threshold.

    Rejection from an ellipsoid around the live points gives independent draws. Once that costs more than a Markov
    chain would, `walking` is set, and chains take over. They run until they have moved `moves` times for each
    dimension, on average.
    """

    def __init__(
        self, ln_likelihood: LnLikelihood, periodic: np.ndarray, moves: int, walking: bool, rng: np.random.Generator
    ) -> None:
        self.walking = walking
        self.calls = 0
        self._ln_likelihood = ln_likelihood
        self._periodic = periodic
        self._moves = moves
        self._rng = rng
        self._efficiency = 0.5

    def batch(self, live: np.ndarray, ln_live: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Some points and their log-likelihoods."""
        if self.walking:
            above = ln_live > threshold
            return self._from_chains(live[above], ln_live[above], threshold)
        return self._from_ellipsoid(live, threshold)

    def _evaluate(self, u: np.ndarray) -> np.ndarray:
        inside = np.flatnonzero(np.floor(u) ** 2 @ np.ones(u.shape[1]) == 0)
        values = np.full(len(u), -np.inf)
        if len(inside):
            values[inside] = self._ln_likelihood(u.take(inside, axis=0))
        self.calls += len(inside)
        return values

    def _from_ellipsoid(self, live: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        nlive, ndim = live.shape
        count = int(min(nlive / self._efficiency, _MOST_CANDIDATES))
        centre = live.mean(axis=0)
        scores, lengths, directions = np.linalg.svd(live - centre, full_matrices=False)
        axes = _ENLARGEMENT * np.linalg.norm(scores, axis=1).max() * lengths[:, None] * directions
        ball = self._rng.standard_normal((count, ndim))
        ball *= (self._rng.random(count) ** (1 / ndim) / np.linalg.norm(ball, axis=1))[:, None]
        candidates = centre + ball @ axes
        half_widths = np.linalg.norm(axes, axis=0)
        low, high = np.maximum(centre - half_widths, 0), np.minimum(centre + half_widths, 1)
        if np.prod(high - low) < abs(np.linalg.det(axes)) * 2:
            # Most of the ellipsoid lies outside the cube, so the box around the part within is the better bound.
            candidates = low + (high - low) * self._rng.random((count, ndim))
        values = self._evaluate(candidates)
        accepted = values > threshold
        self._efficiency = (accepted.sum() + 1) / count
        self.walking = self._efficiency < 1 / (8 * self._moves * ndim)
        return candidates[accepted], values[accepted]

    def _from_chains(self, live: np.ndarray, ln_live: np.ndarray, threshold: float) -> tuple[np.ndarray, np.ndarray]:
        """Differential evolution: steps along differences of live points, which follow the region's shape and modes."""
        (nlive, ndim), rng = live.shape, self._rng
        # Many of so many chains will end below a later threshold, but NumPy's cost for each step outweighs that.
        count = min(3 * nlive // 2, max(nlive // 2, 512))
        starts = rng.permutation(nlive)[np.arange(count) % nlive]
        u, values = live[starts], ln_live[starts]
        scale = 1 / np.sqrt(ndim)
        moves = 0.0
        for step in range(100 * self._moves * ndim):
            if step % 16 == 0:
                ends, others = pairs_avoiding(starts, nlive, 16, rng)
                differences = live.take(ends, axis=0) - live.take(others, axis=0)
                differences -= np.round(differences) * self._periodic
                # Every fourth is a whole step, often in a few coordinates: those cross between modes, and run along
                # the arms of a funnel. The others are scaled.
                chances = rng.random((4, count, ndim))
                shares = rng.choice([1.0 / ndim, 1.0], (4, count, 1))
                differences[3::4] *= (chances < shares) | (chances == chances.min(axis=2, keepdims=True))
                sizes = np.exp(0.7 * rng.standard_normal((16, count, 1)))
            is_whole = step % 4 == 3
            proposed = u + differences[step % 16] * (1.0 if is_whole else scale * sizes[step % 16])
            proposed -= np.floor(proposed) * self._periodic
            proposed_values = self._evaluate(proposed)
            accepted = np.flatnonzero(proposed_values > threshold)
            u[accepted], values[accepted] = proposed[accepted], proposed_values[accepted]
            if not is_whole:
                scale *= math.exp((len(accepted) / count - 0.3) * 2 / (1 + step / 8))
            moves += len(accepted) / count
            if moves >= self._moves * ndim:
                break
        moved = (u != live[starts]).any(axis=1)
        return u[moved], values[moved]


@dataclass(frozen=True)
class Advance:
    """Where one task left a run. Points are rows of (u, ln L); `remaining` is how much ln Z may still rise."""

    dead: np.ndarray
    live: np.ndarray
    ln_volume: float
    ln_evidence: float
    remaining: float
    walking: bool
    calls: int


def advance(
    live: np.ndarray, ln_volume: float, ln_evidence: float, dlogz: float, replacements: Replacements
) -> Advance:
    """Take a run further, from its `live` rows of (u, ln L), the ln of the volume that they fill, and ln Z so far."""
    live = live.copy()
    by_likelihood = [(value, row) for row, value in enumerate(live[:, -1].tolist())]
    heapq.heapify(by_likelihood)
    ln_greatest = max(by_likelihood)[0]
    ln_shrinkage = math.log1p(1 / len(live))
    ln_half_shell = math.log(0.5 / (len(live) + 1))
    waiting: list[np.ndarray] = []
    dead = []
    ln_last = -math.inf
    remaining = 0.0
    # Once the live points all have one likelihood, nothing is left to learn.
    while by_likelihood[0][0] < ln_greatest:
        threshold, row = by_likelihood[0]
        better = _next_above(threshold, waiting, live, replacements)
        dead.append(live[row].copy())
        live[row] = better
        heapq.heapreplace(by_likelihood, (float(better[-1]), row))
        ln_greatest = max(ln_greatest, float(better[-1]))

        ln_evidence = _ln_add(ln_evidence, _ln_add(threshold, ln_last) + ln_volume + ln_half_shell)
        ln_volume -= ln_shrinkage
        ln_last = threshold
        remaining = _ln_add(0.0, ln_greatest + ln_volume - ln_evidence)
        if remaining < dlogz or (replacements.calls > CALLS_PER_TASK and not waiting):
            break
    else:
        remaining = 0.0
    points = np.reshape(dead, (-1, live.shape[1]))
    return Advance(points, live, ln_volume, ln_evidence, remaining, bool(replacements.walking), replacements.calls)


def _next_above(
    threshold: float, waiting: list[np.ndarray], live: np.ndarray, replacements: Replacements
) -> np.ndarray:
    """A row of (u, ln L). `waiting` keeps the rest of its batch."""
    for _ in range(_MOST_EMPTY_BATCHES):
        while waiting:
            point = waiting.pop()
            # Uniform above an earlier threshold, and above this one, is uniform above this one.
            if point[-1] > threshold:
                return point
        waiting.extend(np.column_stack(replacements.batch(live[:, :-1].copy(), live[:, -1].copy(), threshold)))
    raise RuntimeError(f"nested sampling finds no point with a log-likelihood above {threshold}")


def _ln_add(one: float, other: float) -> float:
    """As NumPy's `logaddexp`, which takes five times as long for one pair. One of them must be finite."""
    return max(one, other) + math.log1p(math.exp(-abs(one - other)))


def run_stock(
    ln_likelihood: LnLikelihood, periodic: np.ndarray, nlive: int, dlogz: float, tasks: Tasks
) -> tuple[np.ndarray, int]:
    """The cross-check: one run of dynesty, as it comes. Its calls are spread over the pool.

    Returns rows of (u, ln L), the dead and then the final live points, and the number of calls.
    """
    import dynesty  # It is slow to import.

    class Spread:
        size = QUEUE_SIZE

        @staticmethod
        def map(function: Callable[[Any], Any], arguments: Any) -> list[Any]:
            tasks.stop_if_asked()
            return tasks.pool.map(function, list(arguments))

    sampler = dynesty.NestedSampler(
        lambda u: float(ln_likelihood(u[None])[0]),
        lambda u: u,
        len(periodic),
        nlive=nlive,
        periodic=np.flatnonzero(periodic).tolist() or None,
        pool=Spread(),
        queue_size=QUEUE_SIZE,
        use_pool={"prior_transform": False, "update_bound": False},
        rstate=tasks.rng(),
    )
    sampler.run_nested(dlogz=dlogz, print_progress=False, save_bounds=False)
    results = sampler.results
    return np.column_stack([results.samples_u, results.logl]), int(np.sum(results.ncall))


@dataclass(frozen=True)
class NestedPoints:
    """The dead and final live points of all runs, by rising likelihood. `live_count` is how many were then alive."""

    u: np.ndarray
    ln_likelihood: np.ndarray
    live_count: np.ndarray
    run: np.ndarray
    run_live_count: np.ndarray
    calls: int

    @property
    def ln_prior_mass(self) -> np.ndarray:
        return _ln_prior_mass(self.live_count)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {name: np.atleast_1d(value) for name, value in vars(self).items()}

    def evidence_error(self, ln_integrand: np.ndarray) -> float:
        """The standard error of ln Σ mass × integrand, for any integrand, not only the likelihood that was sampled.

        One point more would add its own share, and shrink the mass of all later points by 1/n. The points arrive as a
        Poisson process, so the variance is the sum of these effects squared.
        """
        shares = shares_of(self.ln_prior_mass + ln_integrand)
        return float(np.linalg.norm(shares - (1 - np.cumsum(shares)) / np.maximum(self.live_count - 1, 1)))

    def error_between_runs(self, ln_integrand: np.ndarray) -> float:
        """The same error, from the scatter of the separate runs. It is larger if they found different peaks."""
        members = [self.run == run for run in np.unique(self.run)]
        if len(members) < 2:
            return float("nan")
        ln_evidences = [ln_sum(_ln_prior_mass(self.run_live_count[own]) + ln_integrand[own]) for own in members]
        return float(np.std(shares_of(np.array(ln_evidences)), ddof=1) * np.sqrt(len(members)))


def _ln_prior_mass(live_count: np.ndarray) -> np.ndarray:
    """Each point takes 1/n of the volume that is left: the choice that makes Z unbiased."""
    return np.concatenate([[0], np.cumsum(np.log1p(-1 / live_count[:-1]))]) - np.log(live_count)


def sample(ln_likelihood: LnLikelihood, periodic: np.ndarray, settings: Settings, tasks: Tasks) -> NestedPoints:
    """Nested sampling of the unit cube, whose `periodic` axes wrap round."""
    ndim = len(periodic)
    nlive = settings.nlive
    dlogz = settings.dlogz

    def without_plateaus(u: np.ndarray) -> np.ndarray:
        # Nested sampling needs a strict order. These slopes give one, and move ln Z by under 1e-7.
        return np.maximum(ln_likelihood(u) + 1e-7 * u[:, 0], -1e30 * (2 - u[:, 0]))

    if settings.method == "dynesty":
        points, calls = run_stock(without_plateaus, periodic, nlive, dlogz, tasks)
        return _merge([points], [nlive], calls)
    least, per_dimension = _SIZE_TO_FIND if settings.is_adaptive else _SIZE_TO_MEASURE
    count = max(1, nlive // max(least, per_dimension * ndim))
    sizes = [(nlive + index) // count for index in range(count)]
    runs: list[list[Advance]] = [[] for _ in sizes]
    active = list(range(count))

    def work(index: int, rng: np.random.Generator) -> Advance:
        legs = runs[active[index]]
        replacements = Replacements(without_plateaus, periodic, settings.moves, bool(legs) and legs[-1].walking, rng)
        if legs:
            return advance(legs[-1].live, legs[-1].ln_volume, legs[-1].ln_evidence, dlogz, replacements)
        u = rng.random((sizes[active[index]], ndim))
        return advance(np.column_stack([u, without_plateaus(u)]), 0.0, -np.inf, dlogz, replacements)

    while active:
        for run, leg in zip(active, tasks.map(work, Advance, len(active), False), strict=True):
            runs[run].append(leg)
        active = [run for run in active if runs[run][-1].remaining >= dlogz]
        # The volume must shrink by about `remaining` more e-folds, or far fewer while the peak is still distant.
        shrunk = -np.mean([legs[-1].ln_volume for legs in runs])
        to_go = ndim * np.log1p(np.mean([max(legs[-1].remaining - dlogz, 0) for legs in runs]))
        tasks.progress.update(float(shrunk / (shrunk + to_go + 1e-9)))
    by_run = [np.concatenate([*(leg.dead for leg in legs), legs[-1].live]) for legs in runs]
    return _merge(by_run, sizes, nlive + sum(leg.calls for legs in runs for leg in legs))


def _merge(runs: list[np.ndarray], sizes: list[int], calls: int) -> NestedPoints:
    """Each run has rows of (u, ln L): its dead points, and then so many that were alive at its end."""
    points = np.concatenate(runs)
    order = np.argsort(points[:, -1], kind="stable")
    origin = np.repeat(np.arange(len(runs)), [len(each) for each in runs])[order]
    left = np.empty(len(points))  # In its own run, from each point on.
    for number, own in enumerate(runs):
        left[origin == number] = np.arange(len(own), 0, -1)

    # A final live point is not replaced, so each one leaves one fewer alive.
    own_size = np.take(sizes, origin)
    is_final = left <= own_size
    earlier_final_points = np.cumsum(is_final, dtype=float) - is_final
    live_count = sum(sizes) - earlier_final_points
    return NestedPoints(points[order, :-1], points[order, -1], live_count, origin, np.minimum(left, own_size), calls)
