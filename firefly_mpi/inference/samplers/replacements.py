"""New live points for nested sampling, made in batches so that the likelihood stays vectorised.

They come from an enlarged ellipsoid (Mukherjee, Parkinson and Liddle, arXiv:astro-ph/0508461), or from chains of
differential evolution (ter Braak, Stat. Comput. 16, 239, 2006).
"""

import math
from collections.abc import Callable

import numpy as np

LnLikelihood = Callable[[np.ndarray], np.ndarray]
# Likelihood calls are cheap, so the ellipsoid is made amply large in every direction, with no bootstrap.
_ENLARGEMENT = 1.35
_MOST_CANDIDATES = 8192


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
