"""Adaptive integration of a sharply peaked function over the unit cube, in up to three dimensions.

Each cell has a tensor Gauss–Legendre rule. The logarithm of a likelihood is smooth on scales far larger than its
peak, so its slopes and curvatures at the nodes bound what can hide between them. Cells are halved until neither
that bound nor the rule's own error matters.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from firefly_mpi.inference.weights import ln_sum, shares_of

MAX_DIMENSIONS = 3
TOLERANCE = 1e-3
_MOST_NODES = 3_000_000
# From points, and a guess of each one's share of the whole: to ln f, the standard error of ln f, and a number to keep.
Integrand = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]

_ORDER = 5
_FIRST_CELLS_PER_AXIS = {1: 64, 2: 10, 3: 5}
_X, _W = legendre.leggauss(_ORDER)
_NODES, _WEIGHTS = (_X + 1) / 2, _W / 2
_HIGHEST_COEFFICIENT = (2 * _ORDER - 1) * _WEIGHTS * legendre.legvander(_X, _ORDER - 1)[:, -1]
_TO_POWERS = np.linalg.inv(np.vander(_NODES))
_NEGLIGIBLE = 16.0  # e-folds below the whole
# A cell counts as resolved when ln f can rise no further than this above its highest node.
_RESOLVED_RISE = 5.0
_NOISE_MARGIN = 1.5


@cache
def _rule(ndim: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.indices((_ORDER,) * ndim).reshape(ndim, -1).T
    return _NODES[index], _WEIGHTS[index].prod(axis=1)


@dataclass(frozen=True)
class Cells:
    """Boxes that tile the cube, with ln f, its noise and the integrand's notes at their nodes; and their integrals."""

    lower: np.ndarray
    width: np.ndarray
    ln_values: np.ndarray
    noise: np.ndarray
    notes: np.ndarray
    ln_integral: np.ndarray
    ln_error: np.ndarray
    worst_axis: np.ndarray

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, which: np.ndarray) -> "Cells":
        return Cells(*(getattr(self, each.name)[which] for each in fields(self)))

    def __add__(self, other: "Cells") -> "Cells":
        return Cells(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    def significant(self) -> "Cells":
        """In three dimensions most cells only show that nothing is there."""
        return self[self.ln_integral > self.ln_total - _NEGLIGIBLE]

    @property
    def nodes(self) -> np.ndarray:
        return _nodes(self.lower, self.width)

    @property
    def ln_node_weights(self) -> np.ndarray:
        return np.log(self.width).sum(axis=1)[:, None] + np.log(_rule(self.width.shape[1])[1])

    @property
    def node_shares(self) -> np.ndarray:
        return shares_of(self.ln_node_weights + self.ln_values)

    @property
    def mean_node_shares(self) -> np.ndarray:
        """Each cell's share, spread evenly over its nodes."""
        return np.repeat(shares_of(self.ln_integral)[:, None] / self.noise.shape[1], self.noise.shape[1], axis=1)

    @property
    def ln_total(self) -> float:
        return ln_sum(self.ln_integral)

    @property
    def noise_error(self) -> float:
        """The relative error from the noise of f, with a margin in case the nodes' errors are not independent."""
        return _NOISE_MARGIN * float(np.linalg.norm(self.node_shares * self.noise))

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


def measure(integrand: Integrand, lower: np.ndarray, width: np.ndarray, shares: np.ndarray) -> Cells:
    """Evaluate cells, given a guess of each node's share of the whole."""
    count, ndim = lower.shape
    weights = _rule(ndim)[1]
    ln_values, noise, notes = (each.reshape(count, -1) for each in integrand(_nodes(lower, width), shares.ravel()))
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
    return Cells(lower, width, ln_values, noise, notes, ln_integral, ln_error, worst_axis)


def first_cells(integrand: Integrand, ndim: int) -> Cells:
    per_axis = _FIRST_CELLS_PER_AXIS[ndim]
    lower = np.indices((per_axis,) * ndim).reshape(ndim, -1).T / per_axis
    return measure(integrand, lower, np.full_like(lower, 1 / per_axis), np.zeros((len(lower), _ORDER**ndim)))


def refine(integrand: Integrand, cells: Cells, tolerance: float = TOLERANCE, weigh: bool = False) -> Cells:
    """Halve the worst cells until the error is within the tolerance, or the nodes run out.

    With `weigh`, the integrand is told how much the new nodes are likely to matter.
    """
    # A noisy integrand is costly, and starts from cells that already fit a function much like it.
    most_nodes = min(_MOST_NODES, 4 * cells.noise.size + 200_000) if cells.noise.any() else _MOST_NODES
    while cells.ln_total > -np.inf and cells.relative_error > tolerance and cells.ln_values.size < most_nodes:
        order = np.argsort(cells.ln_error, kind="stable")
        tolerable = np.logaddexp.accumulate(cells.ln_error[order]) < cells.ln_total + np.log(tolerance / 2)
        # Only the worst at a time: until the peak is found, every cell looks as if it might matter.
        kept = max(int(tolerable.sum()), len(cells) - max(32, len(cells) // 6))
        parents = cells[order[kept:]]
        half = parents.width * (np.arange(parents.width.shape[1]) == parents.worst_axis[:, None]) / 2
        lower, width = np.concatenate([parents.lower, parents.lower + half]), np.tile(parents.width - half, (2, 1))
        shares = np.tile(cells.mean_node_shares[order[kept:]] / 2, (2, 1))
        cells = cells[order[:kept]] + measure(integrand, lower, width, shares * weigh)
    return cells


class CellDraws:
    """Independent, continuous points: a cell by its integral, then rejection from the polynomial through its ln f."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells = cells.significant()
        self._cumulative = np.cumsum(shares_of(cells.ln_integral))
        ndim = cells.lower.shape[1]
        ln_values = _without_holes(cells.ln_values)
        coefficients = (ln_values - ln_values.max(axis=1, keepdims=True)).reshape(-1, *(_ORDER,) * ndim)
        probes = coefficients
        for _ in range(ndim):  # Each turn converts the first axis of nodes, and moves it to the end.
            coefficients = np.tensordot(coefficients, _TO_POWERS, axes=(1, 1))
            probes = np.tensordot(probes, np.vander(np.linspace(0, 1, 8), _ORDER) @ _TO_POWERS, axes=(1, 1))
        # Lowered by its ceiling, the polynomial is ln of the chance of acceptance.
        coefficients[(slice(None), *(-1,) * ndim)] -= probes.reshape(len(cells), -1).max(axis=1) + 0.05
        self._coefficients = np.ascontiguousarray(np.moveaxis(coefficients, 0, -1))

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        chosen = np.searchsorted(self._cumulative, rng.random(count) * self._cumulative[-1])
        positions, pending = np.empty((count, self._cells.lower.shape[1])), np.arange(count)
        # The last few, in cells too steep to matter, keep a candidate of the last round.
        for tries in (4, 16, 256):
            candidates = rng.random((positions.shape[1], tries, len(pending)))
            heights = self._coefficients[..., None, chosen[pending]]
            for coordinate in candidates:
                heights = _horner(heights, coordinate)
            accepted = heights > -rng.standard_exponential(heights.shape)
            positions[pending] = candidates[:, accepted.argmax(axis=0), np.arange(len(pending))].T
            pending = pending[~accepted.any(axis=0)]
            if not len(pending):
                break
        return self._cells.lower[chosen] + self._cells.width[chosen] * positions


def _horner(coefficients: np.ndarray, x: np.ndarray) -> np.ndarray:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
