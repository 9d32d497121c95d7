"""The evidence of one model for millions of datasets, from templates that are computed once.

Under a Gaussian prior on B, ln Z less that of noise is ln Σ exp(½ |Qᵀd|² + c) over nodes of θ, where Q and c do not
depend on the whitened data d. The Q of all the nodes span few dimensions, so d is needed only in a basis of those.
The nodes are quasi-random draws from a mixture, which is fitted to the posteriors of some pilot datasets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.inference.evidence_kernels import NODES_AT_A_TIME, sum_over_nodes
from firefly_mpi.inference.problem import Problem
from firefly_mpi.inference.samplers.mixture import Mixture, fit, lattice
from firefly_mpi.inference.samplers.nested import NestedPoints
from firefly_mpi.inference.weights import shares_of
from firefly_mpi.parallel.tasks import chunks

# From rows of θ to whitened templates, of shape (points, amplitudes, samples).
Templates = Callable[[np.ndarray], np.ndarray]
# The root-mean-square error of ln Z over the pilots that the nodes must reach, in up to two dimensions and beyond.
TOLERANCE, LOOSE_TOLERANCE = 0.007, 0.03
_ADAPTATIONS, _FIRST_NODES, _MOST_NODES = 3, 1024, 65_536
_ENVELOPE = 12
_SHARE_OF_PRIOR, _NUMBERS_AT_A_TIME, _NODES_PER_PATCH = 0.04, 1_500_000, 320


class Basis:
    """Orthonormal rows, added as they are needed to hold every vector that it is shown to within `tolerance`."""

    def __init__(self, samples: int, tolerance: float) -> None:
        self.rows = np.empty((0, samples))
        self.tolerance = tolerance

    def coordinates(self, vectors: np.ndarray) -> np.ndarray:
        while True:
            found = vectors @ self.rows.T
            left = np.einsum("ij,ij->i", vectors, vectors) - np.einsum("ij,ij->i", found, found)
            worst = np.argsort(-left)[:32]
            if left[worst[0]] <= self.tolerance**2:
                return found
            _, sizes, directions = np.linalg.svd(vectors[worst] - found[worst] @ self.rows, full_matrices=False)
            new = directions[sizes >= min(self.tolerance, sizes[0])]
            self.rows = np.concatenate([self.rows, np.linalg.qr((new - new @ self.rows.T @ self.rows).T)[0].T])


@dataclass(frozen=True)
class _Patch:
    """Some nodes, in a basis that holds their templates.

    Attributes:
        z: each node's place, as standard normal quantiles of the unit cube.
        basis: of shape (dimensions, those of the data that it is given).
        projections: Q/√2 in that basis, of shape (amplitudes, nodes, dimensions).
        ln_weights: c, with each node's share of the prior.
    """

    z: np.ndarray
    basis: np.ndarray
    projections: np.ndarray
    ln_weights: np.ndarray

    def ln_terms(self, data: np.ndarray) -> np.ndarray:
        """Of shape (nodes, datasets), for data with a column for each dataset."""
        coordinates, terms = self.basis @ data, self.ln_weights[:, None]
        for projection in self.projections:
            overlaps = projection @ coordinates
            terms = np.add(np.square(overlaps, out=overlaps), terms, out=overlaps)
        return terms

    @cached_property
    def _in_blocks(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The projections, the weights and the work space of `sum_over_nodes`. Nodes of no weight fill the last."""
        amplitudes, nodes, dimensions = self.projections.shape
        missing = -nodes % NODES_AT_A_TIME
        projections = np.pad(self.projections, [(0, 0), (0, missing), (0, 0)])
        projections = projections.reshape(amplitudes, -1, NODES_AT_A_TIME, dimensions).transpose(1, 0, 3, 2)
        ln_weights = np.pad(self.ln_weights, (0, missing), constant_values=-1e30).reshape(-1, NODES_AT_A_TIME)
        return np.ascontiguousarray(projections), ln_weights, work_space(*ln_weights.shape, dtype=self.basis.dtype.type)

    def sum_terms(self, data: np.ndarray, heights: np.ndarray, sums: np.ndarray) -> None:
        """Fill in the greatest of `ln_terms`, and the sum relative to it. The datasets fill groups of WIDTH."""
        coordinates = (self.basis @ data).reshape(len(self.basis), -1, WIDTH).transpose(1, 0, 2)
        projections, ln_weights, work = self._in_blocks
        sum_over_nodes(projections, ln_weights, np.ascontiguousarray(coordinates), heights, sums, work)


@dataclass(frozen=True)
class Rule:
    """A model's quadrature.

    Attributes:
        basis: of shape (dimensions, samples).
        patches: groups of neighbouring nodes. Each spans only a few of those dimensions, which saves most of the work.
        error: of ln Z: its root mean square over the pilots, from two independent halves of the nodes.
    """

    basis: np.ndarray
    patches: list[_Patch]
    error: float = 0.0

    def ln_evidences(self, coordinates: np.ndarray) -> np.ndarray:
        """Against noise, for data of shape (datasets, dimensions). It works in the precision of the patches."""
        count, dimensions = coordinates.shape
        groups = -(-count // WIDTH)
        data = np.zeros((dimensions, groups * WIDTH), self.patches[0].basis.dtype)
        data[:, :count] = coordinates.T
        heights, sums = np.empty((2, len(self.patches), groups, WIDTH), data.dtype)
        for patch, own_heights, own_sums in zip(self.patches, heights, sums, strict=True):
            patch.sum_terms(data, own_heights, own_sums)
        highest = heights.max(axis=0).astype(float)
        return (highest + np.log(np.sum(sums * np.exp(heights - highest), axis=0))).ravel()[:count]


@dataclass(frozen=True)
class _Nodes:
    """`z` is each node's place, as standard normal quantiles of the unit cube."""

    z: np.ndarray
    values: np.ndarray
    ln_mass: np.ndarray


def make_rule(
    problem: Problem, templates: Templates, peaks: Sequence[NestedPoints], pilots: np.ndarray, rng: np.random.Generator
) -> Rule:
    """`peaks` are nested runs on typical data, and `pilots` whitened datasets of shape (datasets, samples)."""
    loudness = float(np.sqrt(max(np.sum(pilots**2, axis=1).max() - pilots.shape[1], 100)))
    basis = Basis(pilots.shape[1], max(0.01 / loudness, 2e-7))
    # Single precision keeps ½ SNR² to about 0.002 up to this SNR.
    precision = np.float32 if loudness < 150 else np.float64

    def projected(nodes: _Nodes) -> _Patch:
        return _projected(problem, templates, nodes, basis)

    if problem.ndim == 0:
        return _rule_of([projected(_Nodes(np.empty((1, 0)), np.empty((1, 0)), np.zeros(1)))], basis, np.float64)
    components = 6 * problem.ndim
    z = np.concatenate([ndtri(np.clip(each.u, 1e-16, 1 - 1e-16)) for each in peaks])
    # The posterior wanders from one dataset to the next, so it is widened by tempering.
    aim = np.concatenate([shares_of(each.ln_prior_mass + 0.35 * each.ln_likelihood) for each in peaks])
    mixture = fit(z, aim / aim.sum(), components, rng)
    count = _FIRST_NODES * 2 ** max(problem.ndim - 2, 0)
    for _ in range(_ADAPTATIONS):
        nodes = _nodes(problem, mixture, min(2 * count, _MOST_NODES // 4), rng)
        terms = projected(nodes).ln_terms(pilots.T)
        # A high power mean of the posteriors is close to their envelope, so that unusual datasets are served too.
        aim = shares_of(logsumexp(_ENVELOPE * (terms - logsumexp(terms, axis=0)), axis=1) / _ENVELOPE)
        mixture = fit(nodes.z, aim, components, rng)
    tolerance = TOLERANCE if problem.ndim <= 2 else LOOSE_TOLERANCE
    while True:
        halves = [projected(_nodes(problem, mixture, count // 2, rng)) for _ in range(2)]
        first, second = (_rule_of([half], basis, np.float64).ln_evidences(pilots @ basis.rows.T) for half in halves)
        error = float(np.sqrt(np.mean((first - second) ** 2)) / 2)
        if error <= tolerance or count >= _MOST_NODES:
            return replace(_rule_of(halves, basis, precision), error=error)
        count = min(int(count * np.clip(1.1 * error / tolerance, 1.3, 4)), _MOST_NODES)


def _nodes(problem: Problem, mixture: Mixture, count: int, rng: np.random.Generator) -> _Nodes:
    """Each component, and the prior, gets an evenly spread set of its own."""
    from_prior = int(_SHARE_OF_PRIOR * count)
    drawn, mixture = mixture.spread_evenly(count - from_prior, rng)
    z = np.concatenate([drawn, ndtri(lattice(from_prior, problem.ndim, rng))])
    ln_prior = -0.5 * np.sum(z**2, axis=1) - 0.5 * problem.ndim * np.log(2 * np.pi)
    ln_density = np.logaddexp(np.log(from_prior) + ln_prior, np.log(len(drawn)) + mixture.ln_density(z))
    values, ln_excess = problem.parameters.explore(ndtr(z))
    return _Nodes(z, values, np.maximum(ln_prior + ln_excess - ln_density, -1e30))


def _projected(problem: Problem, templates: Templates, nodes: _Nodes, basis: Basis) -> _Patch:
    widths, parts = problem.amplitudes.widths, []
    shrunk = problem.gaussians(nodes.values).shrunk(widths**-2)
    for part in chunks(len(nodes.z), max(_NUMBERS_AT_A_TIME // (basis.rows.shape[1] * len(widths)), 16)):
        orthonormal = shrunk.covariance_root[part].transpose(0, 2, 1) @ templates(nodes.values[part])
        found = basis.coordinates(orthonormal.reshape(-1, orthonormal.shape[2]))
        parts.append(found.reshape(len(orthonormal), len(widths), -1).transpose(1, 0, 2) / np.sqrt(2))
    ln_occam = -np.log(np.diagonal(shrunk.root, axis1=1, axis2=2) * widths).sum(axis=1)
    projections = np.concatenate([_padded(part, len(basis.rows)) for part in parts], axis=1)
    return _Patch(nodes.z, basis.rows, projections, nodes.ln_mass + ln_occam)


def _rule_of(sets: list[_Patch], basis: Basis, precision: type) -> Rule:
    """The mean of independent sets of nodes, regrouped into patches of neighbours."""
    z = np.concatenate([each.z for each in sets])
    projections = np.concatenate([_padded(each.projections, len(basis.rows)) for each in sets], axis=1)
    ln_weights = np.concatenate([each.ln_weights for each in sets]) - np.log(len(sets))
    patches = []
    for nodes in _neighbours(z, np.arange(len(z))):
        vectors = projections[:, nodes]
        directions = _spanning(vectors.reshape(-1, len(basis.rows)), basis.tolerance / np.sqrt(2))
        arrays = directions, vectors @ directions.T, ln_weights[nodes]
        patches.append(_Patch(z[nodes], *(np.ascontiguousarray(each, precision) for each in arrays)))
    return Rule(basis.rows, patches)


def _neighbours(z: np.ndarray, nodes: np.ndarray) -> list[np.ndarray]:
    """The nodes in small groups, by halving them along their widest axis."""
    if len(nodes) <= _NODES_PER_PATCH:
        return [nodes]
    places = ndtr(z[nodes])
    halves = np.array_split(nodes[np.argsort(places[:, np.argmax(places.var(axis=0))])], 2)
    return [group for half in halves for group in _neighbours(z, half)]


def _spanning(vectors: np.ndarray, tolerance: float) -> np.ndarray:
    """The fewest of their principal directions that hold every one of the vectors to within `tolerance`."""
    directions = np.linalg.svd(np.linalg.qr(vectors, mode="r"), full_matrices=False)[2]
    left_from = np.cumsum((vectors @ directions[::-1].T) ** 2, axis=1).max(axis=0)
    return directions[: max(int(np.sum(left_from > tolerance**2)), 1)]


def _padded(coordinates: np.ndarray, dimensions: int) -> np.ndarray:
    """Directions that joined the basis later hold nothing of these vectors."""
    return np.pad(coordinates, [(0, 0), (0, 0), (0, dimensions - coordinates.shape[2])])
