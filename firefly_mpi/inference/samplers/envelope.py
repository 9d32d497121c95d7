"""One set of nodes that integrates the likelihoods of many similar datasets.

A proposal closes in on the mean of some pilot datasets' posteriors, each tempered as in `tempering.py`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firefly_mpi.inference.samplers import mixture
from firefly_mpi.inference.samplers.mixture import Mixture
from firefly_mpi.inference.samplers.tempering import Exploration, in_cube, ln_prior

_DRAWS_A_ROUND, _MOST_ROUNDS, _COMPONENTS = 384, 20, 12
# The effective draws that each pilot is tempered to, and the share of the pilots that must then need no tempering.
_LEAST_SIZE, _SERVED = 15, 0.8
_POWERS = 0.5 ** np.arange(24, dtype=np.float32)


@dataclass(frozen=True)
class Nodes:
    """`ln_weights` turn a sum over these points of the unit cube into the integral over the prior."""

    cube: np.ndarray
    ln_weights: np.ndarray


def nodes_for(
    ln_likelihoods: Callable[[np.ndarray], np.ndarray], ndim: int, count: int, rng: np.random.Generator
) -> Nodes:
    """About `count` of them. The function takes points of the unit cube, and gives ln L by point and pilot."""
    exploration = Exploration(ndim)
    proposal = Mixture(np.ones(1), np.zeros((1, ndim)), np.eye(ndim)[None])
    for _ in range(_MOST_ROUNDS):
        points, proposal = proposal.spread_evenly(_DRAWS_A_ROUND, rng)
        exploration.add(proposal, points, ln_likelihoods(in_cube(points)))
        shares, is_tempered = _tempered(exploration.ln_weights, exploration.ln_likelihoods)
        proposal = mixture.fit(exploration.points, shares, _COMPONENTS, rng)
        if len(exploration.proposals) > 1 and np.mean(~is_tempered) >= _SERVED:
            break
    points, proposal = exploration.defended(proposal).spread_evenly(count, rng)
    return Nodes(in_cube(points), ln_prior(points) - proposal.ln_density(points) - math.log(len(points)))


def _tempered(ln_weights: np.ndarray, ln_likelihoods: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The draws' shares in the mean of the pilots' tempered posteriors, and which pilots needed tempering."""
    relative = (ln_likelihoods - ln_likelihoods.max(axis=0)).T.astype(np.float32)
    shares = np.empty_like(relative)
    powers = np.empty(len(relative))
    left = np.arange(len(relative))
    for power in _POWERS:
        ln_terms = power * relative[left] + ln_weights.astype(np.float32)
        terms = np.exp(np.maximum(ln_terms - ln_terms.max(axis=1, keepdims=True), -40))
        shares[left] = terms / terms.sum(axis=1, keepdims=True)
        powers[left] = power
        left = left[np.sum(shares[left] ** 2, axis=1) > 1 / _LEAST_SIZE]
        if not len(left):
            break
    return shares.mean(axis=0, dtype=float), powers < 1
