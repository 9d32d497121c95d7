"""The form of a parameter's posterior: an interval sums up only one that has a single peak, inside the prior."""

from collections.abc import Mapping

import numpy as np

from firefly_mpi._util.smoothing import smoothed
from firefly_mpi.findings.records import Profile
from firefly_mpi.inference.population import quantiles_on_grid
from firefly_mpi.inference.priors.joint import ParameterPrior
from firefly_mpi.physics.components.post_merger import BINARY, final_spin_of
from firefly_mpi.physics.parameters import FINAL_SPIN
from firefly_mpi.results import credibility

_PRIOR_DRAWS, _BINS = 50_000, 400
# The kernel's width over the posterior's. It is Scott's for 1000 independent samples, as repeated ones add nothing.
_SMOOTHING, _LEAST_WIDTH = 0.25, 1e-9
# A peak with less of the posterior than this leaves the 90% interval alone.
_LEAST_PEAK = 0.05
_EVEN_LEVELS = (np.arange(4000) + 0.5) / 4000


def informations(
    prior: ParameterPrior, samples: Mapping[str, np.ndarray], rng: np.random.Generator
) -> dict[str, float]:
    """By free parameter: the divergence of its posterior from its prior, in nats.

    A final spin that is derived from a free binary has a prior too, and counts among them.
    """
    draws = prior.named(prior.transform(rng.random((_PRIOR_DRAWS, len(prior.names)))))
    of_prior = {name: draws[name] for name in prior.names}
    if any(each.name in prior.free for each in BINARY) and all(each.name in draws for each in BINARY):
        of_prior[FINAL_SPIN.name] = final_spin_of(draws)
    return {name: credibility.information(samples[name], own) for name, own in of_prior.items() if name in samples}


def profile_of(samples: np.ndarray, edges: tuple[float, float], information: float) -> Profile:
    """`edges` are the prior's. One that is infinite, or NaN, is not looked at."""
    # A sampler that failed may leave one distinct sample.
    width = max(_SMOOTHING * samples.std(), _LEAST_WIDTH * np.abs(samples).max())
    reach = 4 * width
    low = np.fmax(edges[0], samples.min() - reach)
    high = np.fmin(edges[1], samples.max() + reach)
    counts, borders = np.histogram(samples, _BINS, (low, high))
    step = borders[1] - borders[0]
    density = np.maximum(smoothed(counts, np.array([[(width / step) ** 2]]), "reflect"), 0)
    density /= density.max()
    valley, peaks = _deepest_valley(density)
    places = borders[peaks] + step / 2
    return Profile(
        information=information,
        at_lower_edge=float(density[0]) if low == edges[0] else 0.0,
        at_upper_edge=float(density[-1]) if high == edges[1] else 0.0,
        valley=valley,
        peaks=(float(places[0]), float(places[1])),
    )


def profile_on_grid(nodes: np.ndarray, shares: np.ndarray, edges: tuple[float, float]) -> Profile:
    """Of a posterior that is given by the trapezoidal rule, under a prior that is flat between the edges."""
    samples = quantiles_on_grid(nodes, shares, _EVEN_LEVELS)
    of_prior = np.interp(_EVEN_LEVELS, (0, 1), edges)
    return profile_of(samples, edges, credibility.information(samples, of_prior))


def limit_sensitivity(nodes: np.ndarray, shares: np.ndarray, limit: float, bound: float) -> float:
    """d ln(limit) / d ln(bound), for the 90% limit of such a posterior, whose prior is flat from 0 to the bound."""
    if nodes[-1] < bound and not np.isclose(nodes[-1], bound):  # The grid has closed in on the posterior.
        return 0.0
    density = _density(shares)
    return float(0.9 * bound * density[-1] / (limit * np.interp(limit, nodes, density)))


def at_zero(nodes: np.ndarray, shares: np.ndarray) -> tuple[float, float]:
    """The share of such a posterior that is denser than at zero; and its density there, over its greatest."""
    density = _density(shares)
    there = np.interp(0, nodes, density, left=0)
    return float(shares[density > there].sum()), float(there / density.max())


def _density(shares: np.ndarray) -> np.ndarray:
    return np.r_[2 * shares[0], shares[1:-1], 2 * shares[-1]]


def _deepest_valley(density: np.ndarray) -> tuple[float, list[int]]:
    """Its height over the lower of the peaks on its two sides, and the positions of those."""
    to_the_left = np.maximum.accumulate(density)
    to_the_right = np.maximum.accumulate(density[::-1])[::-1]
    mass = np.cumsum(density) / density.sum()
    inner = np.flatnonzero((mass > _LEAST_PEAK) & (mass < 1 - _LEAST_PEAK))
    heights = density[inner] / np.minimum(to_the_left, to_the_right)[inner]
    lowest = inner[np.argmin(heights)]
    return float(heights.min()), [int(np.argmax(density[: lowest + 1])), lowest + int(np.argmax(density[lowest:]))]
