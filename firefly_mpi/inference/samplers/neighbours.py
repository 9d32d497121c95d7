"""Importance sampling of many integrands whose peaks lie near each other. They share their draws where they can.

One of them is explored as in `tempering.py`. Each then takes draws of that proposal until it has enough effective ones.
The proposal is fitted again to those that it serves poorly, and any that are left after that are explored alone.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np

from firefly_mpi.inference.samplers import mixture, tempering
from firefly_mpi.inference.samplers.mixture import Mixture
from firefly_mpi.inference.samplers.tempering import Draws, in_cube, ln_prior

# From points of the unit cube and the numbers of some integrands, to what each of those gives as an `Integrand`.
Integrands = Callable[[np.ndarray, Sequence[int]], Iterator[tuple[np.ndarray, np.ndarray]]]

_DRAWS_AT_A_TIME = 256
# A proposal serves an integrand if this share of its draws is effective.
_LEAST_EFFICIENCY = 1 / 12
_REFITS = 4
_COMPONENTS = 8
# The effective draws, for each dimension, that the first proposal is fitted to.
_TO_FINISH = 15
# The effective draws that each integrand gives to a new fit.
_TO_REFIT = 25
# The share of a new proposal that stays with the one before it.
_SHARE_OF_LAST = 0.2


def integrate(integrands: Integrands, ndim: int, wanted: Sequence[int], rng: np.random.Generator) -> list[Draws]:
    """`wanted` has each integrand's number of effective draws. The middle integrand should be a typical one."""
    middle = len(wanted) // 2
    proposal = tempering.Explorer(partial(_one_of, integrands, middle), ndim, wanted[middle], rng).explore(_TO_FINISH)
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
        own = tempering.tempered(draws.ln_weights, draws.ln_likelihoods, _TO_REFIT)
        shares[: len(own)] += own / len(ill_served)
    return Mixture.blend(
        [mixture.fit(points, shares, _COMPONENTS, rng), proposal], [1 - _SHARE_OF_LAST, _SHARE_OF_LAST]
    )
