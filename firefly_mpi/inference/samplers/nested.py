"""Nested sampling as several independent runs, spread over the ranks and merged.

Merging is exact: k runs of n live points are one run of k n (Skilling, Bayesian Analysis 1, 833, 2006). It spreads the
bookkeeping as well as the likelihood calls. The number of runs follows from the settings alone, never from the number
of ranks.
"""

from dataclasses import dataclass, field

import numpy as np

from firefly_mpi.inference.estimate import Settings
from firefly_mpi.inference.samplers import shrinking
from firefly_mpi.inference.samplers.replacements import LnLikelihood, Replacements
from firefly_mpi.inference.samplers.shrinking import Advance
from firefly_mpi.inference.weights import ln_sum, shares_of
from firefly_mpi.parallel.tasks import Tasks

# A run has at least this many live points, and this many for each dimension. Fewer do where it only finds the peaks.
_SIZE_TO_MEASURE, _SIZE_TO_FIND = (125, 25), (30, 15)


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


@dataclass
class _Run:
    nlive: int
    live: np.ndarray | None = None
    dead: list[np.ndarray] = field(default_factory=list)
    ln_volume: float = 0.0
    ln_evidence: float = -np.inf
    remaining: float = np.inf
    walking: bool = False
    calls: int = 0

    def advance(
        self, ln_likelihood: LnLikelihood, periodic: np.ndarray, settings: Settings, rng: np.random.Generator
    ) -> Advance:
        live = self.live
        if live is None:
            u = rng.random((self.nlive, len(periodic)))
            live = np.column_stack([u, ln_likelihood(u)])
        replacements = Replacements(ln_likelihood, periodic, settings.moves, self.walking, rng)
        return shrinking.advance(live, self.ln_volume, self.ln_evidence, settings.dlogz, replacements)

    def take(self, advance: Advance) -> None:
        self.live, self.walking = advance.live, advance.walking
        self.ln_volume, self.ln_evidence, self.remaining = advance.ln_volume, advance.ln_evidence, advance.remaining
        self.calls += advance.calls
        self.dead.append(advance.dead)

    def points(self) -> np.ndarray:
        """Rows of (u, ln L, live points of this run, whether the point was alive at the end)."""
        assert self.live is not None
        points = np.concatenate([*self.dead, self.live[np.argsort(self.live[:, -1])]])
        left = len(points) - np.arange(len(points))
        return np.column_stack([points, np.minimum(left, self.nlive), left <= self.nlive])


def sample(ln_likelihood: LnLikelihood, periodic: np.ndarray, settings: Settings, tasks: Tasks) -> NestedPoints:
    """Nested sampling of the unit cube, whose `periodic` axes wrap round."""
    ndim = len(periodic)
    nlive = settings.nlive
    dlogz = settings.dlogz

    def without_plateaus(u: np.ndarray) -> np.ndarray:
        # Nested sampling needs a strict order. These slopes give one, and move ln Z by under 1e-7.
        return np.maximum(ln_likelihood(u) + 1e-7 * u[:, 0], -1e30 * (2 - u[:, 0]))

    if settings.method == "dynesty":
        from firefly_mpi.inference.samplers.dynesty_run import run_stock  # dynesty is slow to import.

        points, calls = run_stock(without_plateaus, periodic, nlive, dlogz, tasks)
        return _merge([_Run(nlive, points[-nlive:], [points[:-nlive]], calls=calls - nlive)])
    least, per_dimension = _SIZE_TO_FIND if settings.is_adaptive else _SIZE_TO_MEASURE
    count = max(1, nlive // max(least, per_dimension * ndim))
    runs = [_Run((nlive + index) // count) for index in range(count)]
    active = list(runs)
    while active:
        legs = tasks.map(
            lambda index, rng: active[index].advance(without_plateaus, periodic, settings, rng),
            Advance,
            len(active),
            False,
        )
        for run, leg in zip(active, legs, strict=True):
            run.take(leg)
        active[:] = [run for run in runs if run.remaining >= dlogz]
        # The volume must shrink by about `remaining` more e-folds, or far fewer while the peak is still distant.
        shrunk = -np.mean([run.ln_volume for run in runs])
        to_go = ndim * np.log1p(np.mean([max(run.remaining - dlogz, 0) for run in runs]))
        tasks.progress.update(float(shrunk / (shrunk + to_go + 1e-9)))
    return _merge(runs)


def _merge(runs: list[_Run]) -> NestedPoints:
    tables = [run.points() for run in runs]
    origin = np.repeat(np.arange(len(runs)), [len(table) for table in tables])
    table = np.concatenate(tables)
    order = np.argsort(table[:, -3], kind="stable")
    table = table[order]
    u = table[:, :-3]
    ln_likelihood, run_live_count, is_final = table[:, -3:].T

    # A final live point is not replaced, so each one leaves one fewer alive.
    nlive = sum(run.nlive for run in runs)
    earlier_final_points = np.cumsum(is_final) - is_final
    live_count = nlive - earlier_final_points
    calls = nlive + sum(run.calls for run in runs)
    return NestedPoints(u, ln_likelihood, live_count, origin[order], run_live_count, calls)
