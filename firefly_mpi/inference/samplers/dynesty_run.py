"""Nested sampling by dynesty, through its public interface: with our batches of new points, or all its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dynesty
import numpy as np
from dynesty.internal_samplers import InternalSampler, SamplerReturn

from firefly_mpi.inference.samplers.replacements import LnLikelihood, Replacements
from firefly_mpi.parallel.tasks import Tasks

# A task ends after this many likelihood calls, so that a long run can be saved and its ranks rebalanced.
CALLS_PER_TASK = 150_000
# Stock dynesty's random streams depend on how many points it asks for at once, so that never follows the ranks.
QUEUE_SIZE = 128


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


class _FromBatches(InternalSampler):
    """Gives dynesty its new points out of batches, since one call of the likelihood costs as much as a hundred."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self._next_point = settings["next_point"]

    def prepare_sampler(self, loglstar: Any = None, nested_sampler: Any = None, **_: Any) -> list[SamplerReturn]:
        u, ln_likelihood = self._next_point(nested_sampler.live_u, nested_sampler.live_logl, loglstar)
        return [SamplerReturn(u, u, ln_likelihood, 1, [], None, None)]

    @staticmethod
    def sample(prepared: SamplerReturn) -> SamplerReturn:
        return prepared


def advance(
    live: np.ndarray, ln_volume: float, ln_evidence: float, dlogz: float, replacements: Replacements
) -> Advance:
    """Take a run further, from its `live` rows of (u, ln L), the ln of the volume that they fill, and ln Z so far."""
    waiting: list[tuple[np.ndarray, float]] = []

    def next_point(u: np.ndarray, ln_live: np.ndarray, threshold: float) -> tuple[np.ndarray, float]:
        for _ in range(100):
            while waiting:
                point, ln_likelihood = waiting.pop()
                # Uniform above an earlier threshold, and above this one, is uniform above this one.
                if ln_likelihood > threshold:
                    return point, ln_likelihood
            points, values = replacements.batch(u, ln_live, threshold)
            waiting.extend(zip(points, values.tolist(), strict=True))
        raise RuntimeError(f"nested sampling finds no point with a log-likelihood above {threshold}")

    u, ln_live = live[:, :-1], live[:, -1]
    sampler = dynesty.NestedSampler(
        _never_called,
        _never_called,
        u.shape[1],
        nlive=len(u),
        bound="none",
        sample=_FromBatches(next_point=next_point),
        live_points=[u.copy(), u.copy(), ln_live.copy()],
        update_interval=10**9,
        rstate=np.random.default_rng(0),  # It decides nothing: all draws come from `replacements`.
    )
    sampler.update_bound_if_needed(-np.inf, force=True)  # Or dynesty would begin by drawing from the whole cube.
    dead, ln_left, ln_total, remaining = [], ln_volume, ln_evidence, 0.0
    for step in sampler.sample(dlogz=None, save_bounds=False):
        dead.append((*step.ustar, step.loglstar))
        # dynesty counts volumes from where this task began.
        ln_left, ln_total = ln_volume + step.logvol, float(np.logaddexp(ln_evidence, ln_volume + step.logz))
        remaining = float(np.logaddexp(0, sampler.live_logl.max() + ln_left - ln_total))
        if remaining < dlogz or (replacements.calls > CALLS_PER_TASK and not waiting):
            break
    else:
        remaining = 0.0  # The live points all have one likelihood, so nothing is left to learn.
    live = np.column_stack([sampler.live_u, sampler.live_logl])
    points = np.reshape(dead, (-1, live.shape[1]))
    return Advance(points, live, ln_left, ln_total, remaining, bool(replacements.walking), replacements.calls)


def _never_called(_: np.ndarray) -> None:
    raise AssertionError("dynesty is given every point, and its likelihood")


def run_stock(
    ln_likelihood: LnLikelihood, periodic: np.ndarray, nlive: int, dlogz: float, tasks: Tasks
) -> tuple[np.ndarray, int]:
    """One run of dynesty as it comes, with its calls spread over the pool. Every rank keeps the same books.

    Returns rows of (u, ln L), the dead and then the final live points, and the number of calls.
    """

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
