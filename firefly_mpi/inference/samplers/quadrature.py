"""Adaptive integration of a sharply peaked function over the unit cube, in up to three dimensions.

Each cell has a tensor Gauss–Legendre rule. The logarithm of a likelihood is smooth on scales far larger than its
peak, so its slopes and curvatures at the nodes bound what can hide between them. Cells are halved until neither
that bound nor the rule's own error matters. They then serve as a proposal for importance sampling.

A narrow line breaks that bound: beside its ridge there is only noise. So cells are also held against their neighbours,
and a ridge that was found anywhere is followed to its ends.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import legendre

from firefly_mpi.inference.weights import ln_sum, resample, shares_of
from firefly_mpi.parallel.tasks import chunks, joined, rows_of

MAX_DIMENSIONS = 3
TOLERANCE = 1e-3
_MOST_NODES = 3_000_000
# From points to ln f, the standard error of ln f, and ln of a second function that draws should cover too.
Integrand = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

_ORDER = 5
_FIRST_CELLS_PER_AXIS = {1: 64, 2: 10, 3: 5}
# Then no node is more than three of a line's widths from it, which its wings reach.
_LINES_A_CELL = 20
_X, _W = legendre.leggauss(_ORDER)
_NODES, _WEIGHTS = (_X + 1) / 2, _W / 2
_HIGHEST_COEFFICIENT = (2 * _ORDER - 1) * _WEIGHTS * legendre.legvander(_X, _ORDER - 1)[:, -1]
# A cell counts as resolved when ln f can rise no further than this above its highest node.
_RESOLVED_RISE = 5.0
# So many of the heaviest cells are held against their neighbours, so many at a time.
_MOST_WITNESSES, _WITNESSES_AT_A_TIME = 1024, 256
# Of the draws from a grid: those that follow f, its square root, the second function, and the volume.
_SHARES_OF_DRAWS = (0.9, 0.06, 0.035, 0.005)


def _indices(ndim: int) -> np.ndarray:
    """By node of a cell and axis: which node of that axis it is."""
    return np.indices((_ORDER,) * ndim).reshape(ndim, -1).T


@cache
def _rule(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    index = _indices(ndim)
    return _NODES[index], _WEIGHTS[index].prod(axis=1)


@dataclass(frozen=True)
class Cells:
    """Boxes that tile the cube, with ln f, its noise and the integrand's notes at their nodes; and their integrals.

    `rise` is how far ln f can lie from its value at the nearest node, as far as a cell's own nodes tell.
    """

    lower: np.ndarray
    width: np.ndarray
    ln_values: np.ndarray
    noise: np.ndarray
    notes: np.ndarray
    ln_integral: np.ndarray
    ln_error: np.ndarray
    worst_axis: np.ndarray
    rise: np.ndarray

    @property
    def ln_total(self) -> float:
        return ln_sum(self.ln_integral)

    @property
    def relative_error(self) -> float:
        return float(np.exp(min(ln_sum(self.ln_error) - self.ln_total, 50)))


def _nodes(lower: np.ndarray, width: np.ndarray) -> np.ndarray:
    return (lower[:, None] + width[:, None] * _rule(lower.shape[1])[0]).reshape(-1, lower.shape[1])


def _without_holes(ln_values: np.ndarray) -> np.ndarray:
    """Nodes where f = 0 take their cell's least value, so that slopes stay finite."""
    finite = np.isfinite(ln_values)
    least = np.min(ln_values, axis=1, keepdims=True, where=finite, initial=1e300)
    return np.where(finite, ln_values, np.where(least < 1e300, least, -1e300))


def measure(integrand: Integrand, lower: np.ndarray, width: np.ndarray) -> Cells:
    """Evaluate the cells with these corners and widths."""
    count, ndim = lower.shape
    weights = _rule(ndim)[1]
    ln_values, noise, notes = (each.reshape(count, -1) for each in integrand(_nodes(lower, width)))
    smooth = _without_holes(ln_values)
    highest = smooth.max(axis=1)
    relative = np.exp(ln_values - highest[:, None])
    mean = relative @ weights
    rises, errors = np.empty((ndim, count)), np.empty((ndim, count))
    for axis in range(ndim):
        logs, values, deviations = (
            np.moveaxis(each.reshape(count, *(_ORDER,) * ndim), axis + 1, -1).reshape(count, -1, _ORDER)
            for each in (smooth, relative, relative * noise)
        )
        slopes = np.diff(logs) / np.diff(_NODES)
        curvatures = np.diff(slopes) * 2 / (_NODES[2:] - _NODES[:-2])
        # Twice what a quadratic could gain towards the cell's edge, and between two nodes.
        gap = np.diff(_NODES).max()
        rises[axis] = 2 * _NODES[0] * np.abs(slopes).max(axis=(1, 2))
        rises[axis] += ndim * gap**2 / 4 * np.abs(curvatures).max(axis=(1, 2))
        across = weights.reshape(-1, _ORDER).sum(axis=1)
        last = np.abs(values @ _HIGHEST_COEFFICIENT) - 3 * np.sqrt(deviations**2 @ _HIGHEST_COEFFICIENT**2)
        last = np.maximum(last, 0) @ across
        # The rule is exact to degree 9, so its error falls much faster than the coefficient of degree 4.
        errors[axis] = last * np.sqrt(np.minimum(last / np.maximum(mean, 1e-300), 1))
    rise = rises.sum(axis=0)
    unresolved = rise > _RESOLVED_RISE + 4 * ndim**2 * noise.max(axis=1)
    ln_scale = highest + np.log(width).sum(axis=1)
    with np.errstate(divide="ignore"):
        ln_error = ln_scale + np.where(unresolved, rise, np.log(errors.sum(axis=0)))
        ln_integral = ln_scale + np.log(mean)
    worst_axis = np.where(unresolved, rises.argmax(axis=0), errors.argmax(axis=0))
    return Cells(lower, width, ln_values, noise, notes, ln_integral, ln_error, worst_axis, rise)


def first_cells(integrand: Integrand, ndim: int, lines: Sequence[float] = (0,)) -> Cells:
    """`lines` is by axis: how many of its narrowest peaks would fit along it, where that is known."""
    per_axis = np.maximum(np.full(ndim, _FIRST_CELLS_PER_AXIS[ndim]), np.ceil(np.divide(lines, _LINES_A_CELL)))
    while per_axis.prod() * _ORDER**ndim > _MOST_NODES / 2:
        per_axis[per_axis.argmax()] //= 2
    lower = np.indices(tuple(per_axis.astype(int))).reshape(ndim, -1).T / per_axis
    return measure(integrand, lower, np.ones_like(lower) / per_axis)


def _heeding_neighbours(cells: Cells) -> Cells:
    """A cell's bound is false if a finer neighbour shows more at their common face. That value then sets its error."""
    ndim = cells.lower.shape[1]
    nodes = _rule(ndim)[0]
    upper = cells.lower + cells.width
    ceilings = cells.ln_values.max(axis=1) + cells.rise
    ln_error, worst_axis = cells.ln_error.copy(), cells.worst_axis.copy()
    heaviest = np.argsort(-cells.ln_integral, kind="stable")[:_MOST_WITNESSES]
    for some, axis, side in product(chunks(len(heaviest), _WITNESSES_AT_A_TIME), range(ndim), (0, -1)):
        witnesses = rows_of(cells, heaviest[some])
        at_the_face = np.where(nodes[:, axis] == _NODES[side], witnesses.ln_values, -np.inf)
        seen = at_the_face.max(axis=1) - witnesses.rise
        places = nodes[at_the_face.argmax(axis=1)]
        places[:, axis] = 1 + 1e-3 if side else -1e-3
        beyond = witnesses.lower + witnesses.width * places
        is_contradicted = seen[:, None] > ceilings
        for each in range(ndim):
            is_contradicted &= (cells.lower[:, each] <= beyond[:, [each]]) & (beyond[:, [each]] < upper[:, each])
        for witness, cell in np.argwhere(is_contradicted):
            coarseness = cells.width[cell] / witnesses.width[witness]
            ln_hidden = seen[witness] + np.log(cells.width[cell]).sum()
            if coarseness.max() > 1 and ln_hidden > ln_error[cell]:
                ln_error[cell] = ln_hidden
                worst_axis[cell] = coarseness.argmax()
    return replace(cells, ln_error=ln_error, worst_axis=worst_axis)


def refine(integrand: Integrand, cells: Cells, tolerance: float = TOLERANCE) -> Cells:
    """Halve the worst cells until the error is within the tolerance, or the nodes run out."""
    # A noisy integrand is costly, and starts from cells that already fit a function much like it.
    most_nodes = min(_MOST_NODES, 4 * cells.noise.size + 200_000) if cells.noise.any() else _MOST_NODES
    while cells.ln_total > -np.inf and cells.ln_values.size < most_nodes:
        if cells.relative_error <= tolerance:
            cells = _heeding_neighbours(cells)
        if cells.relative_error <= tolerance:
            break
        order = np.argsort(cells.ln_error, kind="stable")
        tolerable = np.logaddexp.accumulate(cells.ln_error[order]) < cells.ln_total + np.log(tolerance / 2)
        # Only the worst at a time: until the peak is found, every cell looks as if it might matter.
        kept = max(int(tolerable.sum()), len(order) - max(32, len(order) // 6))
        parents = rows_of(cells, order[kept:])
        half = parents.width * (np.arange(parents.width.shape[1]) == parents.worst_axis[:, None]) / 2
        lower, width = np.concatenate([parents.lower, parents.lower + half]), np.tile(parents.width - half, (2, 1))
        cells = joined([rows_of(cells, order[:kept]), measure(integrand, lower, width)])
    return cells


class Boxes:
    """A proposal whose density is constant round each node. A node's weight in the rule is the volume of its box."""

    def __init__(self, cells: Cells) -> None:
        ndim = cells.lower.shape[1]
        index = _indices(ndim)
        corners = np.cumsum(_WEIGHTS) - _WEIGHTS
        self._lower = (cells.lower[:, None] + cells.width[:, None] * corners[index]).reshape(-1, ndim)
        self._width = (cells.width[:, None] * _WEIGHTS[index]).reshape(-1, ndim)
        ln_volumes = np.log(self._width).sum(axis=1)
        ln_values = _without_holes(cells.ln_values).ravel()
        parts = [shares_of(ln_volumes + each) for each in (ln_values, ln_values / 2, cells.notes.ravel(), 0)]
        self._of_integrand = parts[0]
        shares = np.array(_SHARES_OF_DRAWS) @ parts
        self._cumulative = np.cumsum(shares)
        self._ln_densities = np.log(shares) - ln_volumes

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and ln of the density at each. They are stratified: each has an equal part of the probability."""
        levels = (np.arange(count) + rng.random(count)) / count * self._cumulative[-1]
        chosen = np.searchsorted(self._cumulative, levels)
        return self._within(chosen, rng), self._ln_densities[chosen]

    def typical(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Points that follow f alone, roughly."""
        return self._within(resample(self._of_integrand, count, rng), rng)

    def _within(self, boxes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self._lower[boxes] + self._width[boxes] * rng.random((len(boxes), self._lower.shape[1]))
