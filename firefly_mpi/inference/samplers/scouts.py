"""Scouts: short Metropolis chains on the posterior, which show a proposal where it must reach.

A region that the proposal hardly covers gets a few heavy draws, too few to fit. Scouts that start from those spread
through the region, and down its funnels. They only shape the proposal, so their errors bias nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firefly_mpi.inference.samplers.mixture import Mixture

STEPS = 8
# Scouts favour a place by as much as the posterior exceeds the proposal there, up to e to this power.
_MOST_FAVOUR = 3.0
_FAR_SHORT = 3.5


@dataclass(frozen=True)
class Scouts:
    """Where each is, and ln of the posterior's density over the proposal's there."""

    z: np.ndarray
    ln_shortfall: np.ndarray

    @property
    def uncovered(self) -> float:
        return float(np.mean(self.ln_shortfall > _FAR_SHORT))


def walk(
    z: np.ndarray, ln_posterior: Callable[[np.ndarray], np.ndarray], proposal: Mixture, rng: np.random.Generator
) -> Scouts:
    """Metropolis steps from each row of `z`, shaped like a component of `proposal` that it belongs to."""

    def judged(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln of the density that the chains sample, and ln of the posterior's over the proposal's."""
        ln_density = ln_posterior(places)
        ln_shortfall = ln_density - proposal.ln_density(places)
        return ln_density + np.clip(ln_shortfall, 0, _MOST_FAVOUR), ln_shortfall

    count, ndim = z.shape
    z = z.copy()
    ln_terms = proposal.terms(z)[0]
    roots = proposal.roots[np.argmax(ln_terms + rng.gumbel(size=ln_terms.shape), axis=0)]
    ln_favoured, ln_shortfall = judged(z)
    scales = np.full(count, 2 / np.sqrt(ndim))
    for _ in range(STEPS):
        proposed = z + scales[:, None] * np.einsum("nij,nj->ni", roots, rng.standard_normal(z.shape))
        ln_favoured_there, ln_shortfall_there = judged(proposed)
        is_accepted = ln_favoured_there - ln_favoured > -rng.standard_exponential(count)
        z[is_accepted] = proposed[is_accepted]
        ln_favoured[is_accepted] = ln_favoured_there[is_accepted]
        ln_shortfall[is_accepted] = ln_shortfall_there[is_accepted]
        scales *= np.where(is_accepted, 1.5, 0.8)
    return Scouts(z, ln_shortfall)
