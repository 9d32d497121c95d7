"""One leg of one nested-sampling run, by dynesty."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import dynesty.utils
import numpy as np
from dynesty.internal_samplers import UniformBoundSampler
from dynesty.sampler import Sampler

from firefly_mpi.inference.samplers.replacements import Replacements

# A leg ends after this many likelihood calls, so that a long run can be saved and its ranks rebalanced.
CALLS_PER_LEG = 150_000


class _BatchedSampler(Sampler):
    """dynesty's sampler, with its new points taken from batches instead of made one call at a time."""

    def __init__(self, live: np.ndarray, ln_live: np.ndarray, ln_volume: float, replacements: Replacements) -> None:
        ndim = live.shape[1]
        super().__init__(
            loglikelihood=None,
            prior_transform=None,
            ndim=ndim,
            live_points=(live.copy(), live.copy(), ln_live.copy()),
            sampling=UniformBoundSampler(ndim=ndim),
            bounding="none",
            rstate=np.random.default_rng(0),  # Unused: all draws come from `replacements`.
            use_pool={},
            first_bound_update={},
            logvol_init=ln_volume,
        )
        self._replacements = replacements
        self.waiting: list[tuple[np.ndarray, float]] = []

    def _new_point(self, loglstar: float) -> tuple[np.ndarray, np.ndarray, float, int, None]:
        for _ in range(100):
            while self.waiting:
                u, ln_likelihood = self.waiting.pop()
                # Uniform above an earlier threshold, and above this one, is uniform above this one.
                if ln_likelihood > loglstar:
                    return u, u, ln_likelihood, 1, None
            points, values = self._replacements.batch(self.live_u, self.live_logl, loglstar)
            self.waiting = list(zip(points, values.tolist(), strict=True))
        raise RuntimeError(f"nested sampling finds no point with a log-likelihood above {loglstar}")


@contextmanager
def _scalar_logsumexp() -> Iterator[None]:
    """Each of dynesty's iterations calls scipy's logsumexp on two numbers, which takes most of the run's time."""

    def of_two(a: Sequence[float], b: Sequence[float]) -> float:
        return a[0] + math.log(b[0] + b[1] * math.exp(a[1] - a[0]))

    utilities: Any = dynesty.utils
    original, utilities.logsumexp = utilities.logsumexp, of_two
    try:
        yield
    finally:
        utilities.logsumexp = original


def run_leg(
    live: np.ndarray, ln_volume: float, ln_evidence: float, dlogz: float, replacements: Replacements
) -> tuple[np.ndarray, np.ndarray, tuple[float, float, float]]:
    """Advance a run whose points are rows of (u, ln L).

    Returns the points that died, the live points, and the new ln X, ln Z and remaining change in ln Z.
    """
    sampler = _BatchedSampler(live[:, :-1], live[:, -1], ln_volume, replacements)
    dead, ln_total, remaining = [], ln_evidence, 0.0
    with _scalar_logsumexp():
        for step in sampler.sample(dlogz=None, save_bounds=False):
            dead.append((*step.ustar, step.loglstar))
            ln_volume, ln_total = step.logvol, float(np.logaddexp(ln_evidence, step.logz))
            remaining = float(np.logaddexp(0, sampler.live_logl.max() + ln_volume - ln_total))
            if remaining < dlogz or (replacements.calls > CALLS_PER_LEG and not sampler.waiting):
                break
        else:
            remaining = 0.0  # The live points all have one likelihood, so nothing is left to learn.
    live = np.column_stack([sampler.live_u, sampler.live_logl])
    return np.reshape(dead, (-1, live.shape[1])), live, (ln_volume, ln_total, remaining)
