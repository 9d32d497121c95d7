"""Importance sampling of a whole family of likelihoods, by the explorer of `tempering.py`.

`proposal_for` serves members that are all evaluated together, such as many similar datasets. It closes in on the
posteriors of some of them, which are the *pilots*.

`integrate_neighbours` serves members that each cost a call of their own, and whose peaks lie near each other. One of
them is explored. Each then takes draws of that proposal until it has enough effective ones. The proposal is fitted
again to those that it serves poorly, and any that are left after that are explored alone.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from firefly_mpi.inference.samplers import mixture, tempering
from firefly_mpi.inference.samplers.mixture import Mixture, ln_total
from firefly_mpi.inference.samplers.tempering import (
    POWERS,
    Budget,
    Draws,
    Explorer,
    Tempered,
    in_batches,
    in_cube,
    ln_prior,
)
from firefly_mpi.inference.weights import effective_size, shares_of

# From points of the unit cube and the numbers of some integrands, to what each of those gives as an `Integrand`.
Integrands = Callable[[np.ndarray, Sequence[int]], Iterator[tuple[np.ndarray, np.ndarray]]]

# The power rises only while this share of the pilots keep so many effective draws each.
_SERVED, _LEAST_SIZE = 0.8, 15
# The effective draws, for each dimension, that a proposal for pilots is fitted to, and one for neighbours.
_FOR_PILOTS, _FOR_NEIGHBOURS = 25, 15
# Many pilots make a broad target, which needs fewer draws to find than one likelihood does.
_DRAWS_A_ROUND, _CALLS_PER_EFFECTIVE_DRAW = 384, 32

_DRAWS_AT_A_TIME = 256
# A proposal serves a neighbour if this share of its draws is effective.
_LEAST_EFFICIENCY = 1 / 12
# Each of so many new fits has these components, takes so many effective draws of each neighbour, and leaves this share
# to the proposal before it.
_REFITS, _COMPONENTS, _TO_REFIT, _SHARE_OF_LAST = 4, 8, 25, 0.2


@dataclass(frozen=True)
class Nodes:
    """`ln_weights` turn a sum over these points of the unit cube into the integral over the prior."""

    cube: np.ndarray
    ln_weights: np.ndarray

    @classmethod
    def of(cls, proposal: Mixture, count: int, rng: np.random.Generator) -> "Nodes":
        """About so many, spread evenly."""
        points, proposal = proposal.spread_evenly(count, rng)
        return cls(in_cube(points), ln_prior(points) - proposal.ln_density(points) - math.log(len(points)))

    @classmethod
    def on_one_lattice(cls, proposal: Mixture, count: int, rng: np.random.Generator) -> "Nodes":
        """They cost more to place, and in few dimensions far fewer are needed."""
        points, ln_density = proposal.on_one_lattice(count, rng)
        return cls(in_cube(points), ln_prior(points) - ln_density - math.log(count))


class Pilots(Tempered):
    """The mean of their tempered likelihoods, each over its own evidence. ln L is by point and pilot.

    Args:
        shares: each pilot's in that mean. By default they are equal.
        sharpness: the mean is of this power. A high one gives the pilots' envelope, which serves unusual members too.
        depth: a pilot is left out while its greatest ln L lies so far below another's.
    """

    def __init__(self, shares: Sequence[float] = (1.0,), sharpness: float = 1, depth: float = math.inf) -> None:
        self._shares = np.array(shares)
        self._sharpness = sharpness
        self._depth = depth
        self._is_kept = np.empty(0, bool)
        self._ln_factors = np.empty(0)

    def raised(self, ln_likelihoods: np.ndarray, power: float) -> np.ndarray:
        """ln of the tempered likelihoods, by pilot and point."""
        return power * ln_likelihoods.T

    def __call__(self, ln_likelihoods: np.ndarray) -> np.ndarray:
        ln_terms = self.raised(ln_likelihoods, self.power)[self._is_kept] + self._ln_factors[:, None]
        return ln_total(self._sharpness * ln_terms) / self._sharpness

    def rise(self, ln_weights: np.ndarray, ln_likelihoods: np.ndarray, least_size: float) -> None:
        heights = self.raised(ln_likelihoods, 1).max(axis=1)
        self._is_kept = heights >= heights.max() - self._depth
        of_pilots = (self._shares * self._is_kept)[self._is_kept]
        of_pilots /= of_pilots.sum()
        for power in POWERS:
            ln_masses = ln_weights + self.raised(ln_likelihoods, power)[self._is_kept]
            greatest = ln_masses.max(axis=1)
            masses = np.exp(np.maximum(ln_masses - greatest[:, None], -40))  # Numbers that underflow are slow.
            totals = masses.sum(axis=1)
            is_served = totals**2 >= _LEAST_SIZE * np.einsum("pn,pn->p", masses, masses)
            is_enough = of_pilots @ is_served >= _SERVED and effective_size(of_pilots / totals @ masses) >= least_size
            if is_enough or power <= self.power:
                break
        self.power = float(power)
        self._ln_factors = np.log(of_pilots / totals) - greatest


def proposal_for(
    ln_likelihoods: Callable[[np.ndarray], np.ndarray], ndim: int, calls: int, rng: np.random.Generator, pilots: Pilots
) -> Mixture:
    """In about so many calls at most. The function takes points of the unit cube, and gives ln L by point and pilot."""
    budget = Budget(calls // _CALLS_PER_EFFECTIVE_DRAW, calls, draws_a_round=_DRAWS_A_ROUND)
    return Explorer(in_batches(ln_likelihoods), ndim, budget, rng, pilots).explore(_FOR_PILOTS)


def integrate_neighbours(
    integrands: Integrands, ndim: int, wanted: Sequence[int], rng: np.random.Generator
) -> list[Draws]:
    """`wanted` has each integrand's number of effective draws. The middle integrand should be a typical one."""
    middle = len(wanted) // 2
    of_middle = in_batches(lambda cube: _one_of(integrands, middle, cube)[0])
    proposal = Explorer(of_middle, ndim, Budget(wanted[middle]), rng).explore(_FOR_NEIGHBOURS)
    found: dict[int, Draws] = {}
    pending = list(range(len(wanted)))
    for refits_left in range(_REFITS, -1, -1):
        points, latest = _drawn(integrands, {number: wanted[number] for number in pending}, proposal, rng)
        found |= latest
        pending = [number for number in pending if found[number].effective_size < wanted[number]]
        if not pending or not refits_left:
            break
        proposal = _refitted(proposal, points, [found[number] for number in pending], rng)
    for number in pending:
        found[number] = tempering.integrate(partial(_one_of, integrands, number), ndim, wanted[number], rng)
    return [found[number] for number in range(len(wanted))]


def _one_of(integrands: Integrands, number: int, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return next(integrands(cube, [number]))


def _drawn(
    integrands: Integrands, wanted: dict[int, int], proposal: Mixture, rng: np.random.Generator
) -> tuple[np.ndarray, dict[int, Draws]]:
    """The points, and each integrand's draws, which are at the first of them. It stops with enough, or too few."""
    points = np.empty((0, proposal.centres.shape[1]))
    ln_ratios = np.empty(0)
    parts: dict[int, list[tuple[np.ndarray, np.ndarray]]] = {number: [] for number in wanted}
    found = {}
    active = list(wanted)
    while active:
        latest = proposal.draw(_DRAWS_AT_A_TIME, rng)
        points = np.concatenate([points, latest])
        ln_ratios = np.concatenate([ln_ratios, ln_prior(latest) - proposal.ln_density(latest)])
        cube = in_cube(points)
        for number, part in zip(active, integrands(cube[-len(latest) :], active), strict=True):
            parts[number].append(part)
            ln_likelihoods, details = map(np.concatenate, zip(*parts[number], strict=True))
            found[number] = Draws(cube, ln_ratios - math.log(len(points)), ln_likelihoods, details)
        least = _LEAST_EFFICIENCY * len(points)
        active = [number for number in active if least <= found[number].effective_size < wanted[number]]
    return points, found


def _refitted(proposal: Mixture, points: np.ndarray, ill_served: list[Draws], rng: np.random.Generator) -> Mixture:
    shares = np.zeros(len(points))
    for draws in ill_served:
        tempered = Tempered()
        tempered.rise(draws.ln_weights, draws.ln_likelihoods, _TO_REFIT)
        own = shares_of(draws.ln_weights + tempered(draws.ln_likelihoods))
        shares[: len(own)] += own / len(ill_served)
    return Mixture.blend(
        [mixture.fit(points, shares, _COMPONENTS, rng), proposal], [1 - _SHARE_OF_LAST, _SHARE_OF_LAST]
    )
