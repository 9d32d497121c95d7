"""Importance sampling with a proposal that closes in on the likelihood by tempering.

It works in coordinates in which the prior is a standard normal. While it explores, each draw is weighed against all the
proposals so far (Cornuet et al., arXiv:0907.1254). The answer comes from fresh draws, so it has no bias from that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from firefly_mpi.inference.samplers import mixture
from firefly_mpi.inference.samplers.mixture import Mixture
from firefly_mpi.inference.weights import effective_size, ln_sum, shares_of

# From points of the unit cube to ln L, and more numbers for each point.
Integrand = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

_DRAWS_A_ROUND, _DRAWS_AT_A_TIME, _MOST_ROUNDS, _COMPONENTS = 768, 256, 40, 6
# The effective draws, for each dimension, that a tempered proposal is fitted to, and that the last one is.
_TO_TEMPER, _TO_FINISH = 12, 40
# The share of the last proposal that goes to the earlier, wider ones, which keeps the weights bounded.
_DEFENCE = 0.1
_ATTEMPTS, _DRAWS_PER_EFFECTIVE = 3, 8


@dataclass(frozen=True)
class Draws:
    """`ln_weights` turn a sum over the points into the integral over the prior. `details` are the integrand's."""

    cube: np.ndarray
    ln_weights: np.ndarray
    ln_likelihoods: np.ndarray
    details: np.ndarray

    @property
    def ln_evidence(self) -> float:
        return ln_sum(self.ln_weights + self.ln_likelihoods)

    @property
    def shares(self) -> np.ndarray:
        return shares_of(self.ln_weights + self.ln_likelihoods)

    @property
    def effective_size(self) -> float:
        """The error of ln Z is at most its inverse square root."""
        return effective_size(self.shares)

    @property
    def error(self) -> float:
        """The standard error of ln Z."""
        return math.sqrt(max(1 / self.effective_size - 1 / len(self.cube), 0))


def in_cube(points: np.ndarray) -> np.ndarray:
    return np.clip(ndtr(points), 1e-12, 1 - 1e-12)


def _evaluated(integrand: Integrand, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    cube = in_cube(points)
    parts = [integrand(cube[first : first + _DRAWS_AT_A_TIME]) for first in range(0, len(cube), _DRAWS_AT_A_TIME)]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def ln_prior(points: np.ndarray) -> np.ndarray:
    return -0.5 * (np.sum(points**2, axis=1) + points.shape[1] * math.log(2 * math.pi))


class Exploration:
    """All the draws so far, and the proposals that they came from."""

    def __init__(self, ndim: int) -> None:
        self.points = np.empty((0, ndim))
        self.proposals: list[Mixture] = []
        self._counts: list[int] = []
        self._ln_likelihoods: list[np.ndarray] = []
        self._ln_density_of_draws = np.empty(0)

    def add(self, proposal: Mixture, points: np.ndarray, ln_likelihoods: np.ndarray) -> None:
        self.proposals.append(proposal)
        self._counts.append(len(points))
        self._ln_likelihoods.append(ln_likelihoods)
        earlier = self._ln_density_of_draws
        if len(earlier):
            earlier = np.logaddexp(earlier, proposal.ln_density(self.points) + math.log(len(points)))
        latest = Mixture.blend(self.proposals, self._counts).ln_density(points) + math.log(sum(self._counts))
        self._ln_density_of_draws = np.concatenate([earlier, latest])
        self.points = np.concatenate([self.points, points])

    @property
    def ln_weights(self) -> np.ndarray:
        return ln_prior(self.points) - self._ln_density_of_draws

    @property
    def ln_likelihoods(self) -> np.ndarray:
        return np.concatenate(self._ln_likelihoods)

    def defended(self, proposal: Mixture) -> Mixture:
        earlier = [_DEFENCE / len(self.proposals)] * len(self.proposals)
        return Mixture.blend([proposal, *self.proposals], [1 - _DEFENCE, *earlier])

    def refitted(self, components: int, rng: np.random.Generator) -> Mixture:
        shares = tempered(self.ln_weights, self.ln_likelihoods, _TO_TEMPER * self.points.shape[1])
        return mixture.fit(self.points, shares, components, rng)


def tempered(ln_weights: np.ndarray, ln_likelihoods: np.ndarray, least_size: float) -> np.ndarray:
    """The draws' shares, with the likelihood to the greatest power, up to 1, that leaves so many effective ones."""
    for power in 0.7 ** np.arange(80):
        shares = shares_of(ln_weights + power * ln_likelihoods)
        if effective_size(shares) >= least_size:
            break
    return shares


def explore(integrand: Integrand, ndim: int, to_finish: int, rng: np.random.Generator) -> tuple[Exploration, Mixture]:
    """Until the proposal is fitted to so many effective draws for each dimension."""
    exploration = Exploration(ndim)
    proposal = Mixture(np.ones(1), np.zeros((1, ndim)), np.eye(ndim)[None])
    for _ in range(_MOST_ROUNDS):
        points, proposal = proposal.spread_evenly(_DRAWS_A_ROUND, rng)
        exploration.add(proposal, points, _evaluated(integrand, points)[0])
        proposal = exploration.refitted(_COMPONENTS, rng)
        if effective_size(shares_of(exploration.ln_weights + exploration.ln_likelihoods)) >= to_finish * ndim:
            break
    return exploration, proposal


def integrate(integrand: Integrand, ndim: int, effective_draws: int, rng: np.random.Generator) -> Draws:
    """Draw until there are this many effective draws. If that fails, the answer has fewer."""
    exploration, proposal = explore(integrand, ndim, _TO_FINISH, rng)
    for _ in range(_ATTEMPTS):
        defended = exploration.defended(proposal)
        points, draws = _fresh_draws(integrand, defended, effective_draws, rng)
        if draws.effective_size >= effective_draws / 2:
            break
        exploration.add(defended, points, draws.ln_likelihoods)
        proposal = exploration.refitted(2 * _COMPONENTS, rng)
    return draws


def _fresh_draws(
    integrand: Integrand, proposal: Mixture, effective_draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, Draws]:
    parts = []
    for _ in range(_DRAWS_PER_EFFECTIVE):
        drawn = proposal.draw(effective_draws, rng)
        parts.append((drawn, ln_prior(drawn) - proposal.ln_density(drawn), *_evaluated(integrand, drawn)))
        points, ln_weights, ln_likelihoods, details = map(np.concatenate, zip(*parts, strict=True))
        draws = Draws(in_cube(points), ln_weights - math.log(len(points)), ln_likelihoods, details)
        if draws.effective_size >= effective_draws:
            break
    return points, draws
