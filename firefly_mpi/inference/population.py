"""Several events' likelihoods of one or two parameters, combined: a common value, and a Gaussian population.

This is the hierarchical test of Isi, Chatziioannou and Farr (arXiv:1904.08011). Each event's parameter x is drawn from
a Gaussian with a mean μ and a width σ. Under a flat prior on those,

    p(μ, σ | events) ∝ Π over events ∫ N(x | μ, σ) L(x) dx.

Two parameters have a μ and a σ each, and no correlation. A common value is σ = 0. `event_likelihood.py` gives each
event's factor.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from firefly_mpi.inference.event_likelihood import Likelihood

# The numbers of nodes of each μ and each σ, by the number of parameters.
_NODES = {1: (161, 81), 2: (33, 17)}
_COMMON_NODES = {1: (801, 1), 2: (161, 1)}
# The grid closes in on where ln p is within this much of its peak. It stops once every axis would keep this share.
_NEGLIGIBLE = 12.0
_SETTLED_SHARE = 0.7
_MOST_GRIDS = 4


@dataclass(frozen=True)
class Summary:
    """Of one axis of a grid."""

    q05: float
    median: float
    q90: float
    q95: float
    mean: float
    std: float


@dataclass(frozen=True)
class Hyperposterior:
    """The posterior of μ and σ on a grid, under a flat prior.

    Attributes:
        axes: the nodes of μ₁, σ₁ and perhaps μ₂, σ₂.
        ln_likelihoods: by event, and then by those axes.
    """

    axes: list[np.ndarray]
    ln_likelihoods: np.ndarray

    def ln_total(self, repeats: np.ndarray | None = None) -> np.ndarray:
        """ln of the product of the events' likelihoods, with each counted so many times, or else once."""
        if repeats is None:
            repeats = np.ones(len(self.ln_likelihoods))
        return np.tensordot(repeats.astype(np.float32), self.ln_likelihoods, axes=1)

    def shares(self, ln_total: np.ndarray) -> np.ndarray:
        """Each node's share of the posterior, by the trapezoidal rule."""
        shares = np.exp(np.maximum(ln_total - ln_total.max(), -60))  # The limit prevents underflow.
        for axis, nodes in enumerate(shares.shape):
            if nodes > 1:
                axis_first = np.moveaxis(shares, axis, 0)  # A view.
                axis_first[[0, -1]] /= 2
        return shares / shares.sum()

    def marginal(self, shares: np.ndarray, *kept: int) -> np.ndarray:
        """The shares, summed over all axes but these."""
        others = tuple(axis for axis in range(shares.ndim) if axis not in kept)
        return shares.sum(axis=others, dtype=float)

    def describe(self, shares: np.ndarray, axis: int) -> Summary:
        nodes = self.axes[axis]
        marginal = self.marginal(shares, axis)
        q05, median, q90, q95 = quantiles_on_grid(nodes, marginal, np.array([0.05, 0.5, 0.9, 0.95])).tolist()
        mean = float(marginal @ nodes)
        variance = marginal @ (nodes - mean) ** 2
        return Summary(q05, median, q90, q95, mean, float(np.sqrt(variance)))


def quantiles_on_grid(nodes: np.ndarray, shares: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Each node's share is spread evenly, to half-way to its neighbours."""
    half_way = (nodes[1:] + nodes[:-1]) / 2
    borders = np.r_[nodes[0], half_way, nodes[-1]]
    share_below = np.r_[0, np.cumsum(shares)]
    return np.interp(levels, share_below, borders)


class _Range(NamedTuple):
    low: float
    high: float

    @property
    def length(self) -> float:
        return self.high - self.low


def posterior_grid(events: Sequence[Likelihood], bounds: np.ndarray, is_common: bool) -> Hyperposterior:
    """μ lies within the bounds, and σ is at most half their width. The grid closes in on the posterior."""
    ndim = len(bounds)
    sizes_per_parameter = _COMMON_NODES[ndim] if is_common else _NODES[ndim]
    sizes = sizes_per_parameter * ndim
    ranges = []
    for low, high in bounds:
        greatest_sigma = 0 if is_common else (high - low) / 2
        ranges += [_Range(low, high), _Range(0, greatest_sigma)]

    for _ in range(_MOST_GRIDS):
        axes = [np.linspace(each.low, each.high, size) for each, size in zip(ranges, sizes, strict=True)]
        ln_likelihoods = [event.ln_population(means=axes[0::2], widths=axes[1::2]) for event in events]
        grid = Hyperposterior(axes, np.array(ln_likelihoods, np.float32))
        closer = _ranges_that_matter(grid)
        if all(new.length >= _SETTLED_SHARE * old.length for new, old in zip(closer, ranges, strict=True)):
            break
        ranges = closer
    return grid


def _ranges_that_matter(grid: Hyperposterior) -> list[_Range]:
    """Along each axis, the nodes where the posterior is not negligible, and one more on each side."""
    ln_total = grid.ln_total()
    indices_by_axis = np.nonzero(ln_total > ln_total.max() - _NEGLIGIBLE)
    ranges = []
    for nodes, indices in zip(grid.axes, indices_by_axis, strict=True):
        first = max(indices.min() - 1, 0)
        last = min(indices.max() + 1, len(nodes) - 1)
        ranges.append(_Range(nodes[first], nodes[last]))
    return ranges
