"""The evidence of one model for millions of datasets, from templates that are computed once.

Under a Gaussian prior on B, ln Z less that of noise is ln Σ exp(½ |Qᵀd|² + c) over nodes of θ, where Q and c do not
depend on the whitened data d. The Q of all the nodes span few dimensions, so d is needed only in a basis of those.
The nodes are quasi-random draws from a mixture, which is fitted to the posteriors of some pilot datasets.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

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
_SHARE_OF_PRIOR, _NUMBERS_AT_A_TIME, _NODES_AT_A_TIME = 0.04, 1_500_000, 512


class Basis:
    """Orthonormal rows, added as they are needed to hold every vector that it is shown to within `tolerance`."""

    def __init__(self, samples: int, tolerance: float) -> None:
        self.rows, self._tolerance = np.empty((0, samples)), tolerance

    def coordinates(self, vectors: np.ndarray) -> np.ndarray:
        while True:
            found = vectors @ self.rows.T
            left = np.einsum("ij,ij->i", vectors, vectors) - np.einsum("ij,ij->i", found, found)
            worst = np.argsort(-left)[:32]
            if left[worst[0]] <= self._tolerance**2:
                return found
            _, sizes, directions = np.linalg.svd(vectors[worst] - found[worst] @ self.rows, full_matrices=False)
            new = directions[sizes >= min(self._tolerance, sizes[0])]
            self.rows = np.concatenate([self.rows, np.linalg.qr((new - new @ self.rows.T @ self.rows).T)[0].T])


@dataclass(frozen=True)
class Rule:
    """A model's quadrature.

    Attributes:
        basis: of shape (dimensions, samples).
        projections: Q/√2 in that basis, of shape (amplitudes, nodes, dimensions).
        ln_weights: c, with each node's share of the prior.
        error: of ln Z: its root mean square over the pilots, from two independent halves of the nodes.
    """

    basis: np.ndarray
    projections: np.ndarray
    ln_weights: np.ndarray
    error: float = 0.0

    def ln_evidences(self, coordinates: np.ndarray) -> np.ndarray:
        """Against noise, for data of shape (datasets, dimensions). It works in the precision of `projections`."""
        data = np.ascontiguousarray(coordinates.T, self.projections.dtype)
        totals = np.full(len(coordinates), -np.inf)
        for part in chunks(len(self.ln_weights), _NODES_AT_A_TIME):
            terms = np.repeat(self.ln_weights[part, None].astype(data.dtype), data.shape[1], axis=1)
            for projection in self.projections[:, part]:
                overlaps = projection @ data
                terms += np.square(overlaps, out=overlaps)
            greatest = terms.max(axis=0)
            terms -= greatest
            # Numbers that underflow are slow.
            sums = np.exp(np.maximum(terms, -60, out=terms), out=terms).sum(axis=0)
            totals = np.logaddexp(totals, greatest + np.log(sums, dtype=float))
        return totals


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

    def rule_at(nodes: _Nodes) -> Rule:
        return _projected(problem, templates, nodes, basis)

    if problem.ndim == 0:
        return rule_at(_Nodes(np.empty((1, 0)), np.empty((1, 0)), np.zeros(1)))
    components = 6 * problem.ndim
    z = np.concatenate([ndtri(np.clip(each.u, 1e-16, 1 - 1e-16)) for each in peaks])
    # The posterior wanders from one dataset to the next, so it is widened by tempering.
    aim = np.concatenate([shares_of(each.ln_prior_mass + 0.35 * each.ln_likelihood) for each in peaks])
    mixture, count = fit(z, aim / aim.sum(), components, rng), _FIRST_NODES * 2 ** max(problem.ndim - 2, 0)
    for _ in range(_ADAPTATIONS):
        nodes = _nodes(problem, mixture, min(2 * count, _MOST_NODES // 4), rng)
        terms = _ln_terms(rule_at(nodes), pilots)
        # A high power mean of the posteriors is close to their envelope, so that unusual datasets are served too.
        aim = shares_of(logsumexp(_ENVELOPE * (terms - logsumexp(terms, axis=0)), axis=1) / _ENVELOPE)
        mixture = fit(nodes.z, aim, components, rng)
    tolerance = TOLERANCE if problem.ndim <= 2 else LOOSE_TOLERANCE
    while True:
        halves = [rule_at(_nodes(problem, mixture, count // 2, rng)) for _ in range(2)]
        first, second = (half.ln_evidences(pilots @ half.basis.T) for half in halves)
        error = float(np.sqrt(np.mean((first - second) ** 2)) / 2)
        if error <= tolerance or count >= _MOST_NODES:
            projections = np.concatenate([_padded(half.projections, len(basis.rows)) for half in halves], axis=1)
            ln_weights = np.concatenate([half.ln_weights for half in halves]) - np.log(2)
            # Single precision keeps ½ SNR² to about 0.002 up to this SNR.
            return Rule(basis.rows, projections.astype(np.float32 if loudness < 150 else float), ln_weights, error)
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


def _projected(problem: Problem, templates: Templates, nodes: _Nodes, basis: Basis) -> Rule:
    widths, parts = problem.amplitudes.widths, []
    shrunk = problem.gaussians(nodes.values).shrunk(widths**-2)
    for part in chunks(len(nodes.z), max(_NUMBERS_AT_A_TIME // (basis.rows.shape[1] * len(widths)), 16)):
        orthonormal = shrunk.covariance_root[part].transpose(0, 2, 1) @ templates(nodes.values[part])
        found = basis.coordinates(orthonormal.reshape(-1, orthonormal.shape[2]))
        parts.append(found.reshape(len(orthonormal), len(widths), -1).transpose(1, 0, 2) / np.sqrt(2))
    ln_occam = -np.log(np.diagonal(shrunk.root, axis1=1, axis2=2) * widths).sum(axis=1)
    projections = np.concatenate([_padded(part, len(basis.rows)) for part in parts], axis=1)
    return Rule(basis.rows, projections, nodes.ln_mass + ln_occam)


def _padded(coordinates: np.ndarray, dimensions: int) -> np.ndarray:
    """Directions that joined the basis later hold nothing of these vectors."""
    return np.pad(coordinates, [(0, 0), (0, 0), (0, dimensions - coordinates.shape[2])])


def _ln_terms(rule: Rule, data: np.ndarray) -> np.ndarray:
    """Of shape (nodes, datasets)."""
    coordinates = rule.basis @ data.T
    return rule.ln_weights[:, None] + sum((projection @ coordinates) ** 2 for projection in rule.projections)
