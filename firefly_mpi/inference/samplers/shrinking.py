"""One run of nested sampling: the worst live point dies, and a better one from a batch takes its place.

It is the algorithm of Skilling (Bayesian Analysis 1, 833, 2006), with the volumes and the trapezoid rule that dynesty
takes (Speagle, arXiv:1904.02180).
"""

import heapq
import math
from dataclasses import dataclass

import numpy as np

from firefly_mpi.inference.samplers.replacements import Replacements

# A task ends after this many likelihood calls, so that a long run can be saved and its ranks rebalanced.
CALLS_PER_TASK = 150_000
_MOST_EMPTY_BATCHES = 100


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
