"""A model's evidences and posterior moments for many datasets at once, on nodes that they share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import logsumexp

from firefly_mpi.findings.measuring.mocks.sources import NOISES_PER_WAVEFORM, tone_of_220
from firefly_mpi.findings.measuring.remnants import Samples
from firefly_mpi.inference.priors.joint import Theta
from firefly_mpi.inference.reduced_basis import ReducedBasis
from firefly_mpi.inference.samplers.envelope import Nodes, nodes_for
from firefly_mpi.likelihood.projections import Projections
from firefly_mpi.parallel.records import joined
from firefly_mpi.parallel.tasks import chunks
from firefly_mpi.physics.parameters import FINAL_MASS

_NODES_AT_A_TIME, _DATASETS_AT_A_TIME = 128, 1024
# The event counts as this many of the pilots, since it may lie far from every mock.
_PILOTS, _EVENT_PILOTS = 48, 12
# ln of the weight of a node where the spectrum fails.
_FAILED = -1e30


@dataclass(frozen=True)
class Integrals:
    """Over some nodes, for each dataset.

    Attributes:
        ln_evidence: against noise alone.
        ln_squares: ln of the sum of the nodes' squared terms.
        means: of some functions of θ, over the posterior. `products` are the means of their products.
        ln_evidence_without: by dataset, and by group of modes that is left out.
    """

    ln_evidence: np.ndarray
    ln_squares: np.ndarray
    means: np.ndarray
    products: np.ndarray
    ln_evidence_without: np.ndarray

    @classmethod
    def summed(cls, parts: Sequence["Integrals"], chances: Sequence[float] | None = None) -> "Integrals":
        """Over more nodes, or over models that have these prior chances."""
        ln_chances = np.log(chances or np.ones(len(parts)))[:, None]
        ln_terms = np.array([each.ln_evidence for each in parts]) + ln_chances
        ln_evidence = logsumexp(ln_terms, axis=0)
        shares = np.exp(ln_terms - ln_evidence)
        return cls(
            ln_evidence,
            logsumexp(np.array([each.ln_squares for each in parts]) + 2 * ln_chances, axis=0),
            np.einsum("pd,pdi->di", shares, [each.means for each in parts]),
            np.einsum("pd,pdij->dij", shares, [each.products for each in parts]),
            logsumexp(np.array([each.ln_evidence_without for each in parts]) + ln_chances[..., None], axis=0),
        )

    @property
    def effective_nodes(self) -> np.ndarray:
        return np.exp(2 * self.ln_evidence - self.ln_squares)

    @property
    def covariances(self) -> np.ndarray:
        """Few nodes make one too small, so each gains a typical one over its number of effective nodes."""
        own = self.products - self.means[:, :, None] * self.means[:, None]
        typical = np.diag(np.median(np.diagonal(own, axis1=1, axis2=2), axis=0).clip(1e-12))
        return own + typical / self.effective_nodes[:, None, None]

    @property
    def ln_bayes_factors(self) -> np.ndarray:
        """By dataset and group: for its modes, beside all the others."""
        return self.ln_evidence[:, None] - self.ln_evidence_without


def distances_from_imr(remnant: Integrals, imr: Samples, tone_errors: np.ndarray) -> np.ndarray:
    """By dataset, as a χ². `remnant` has the moments of `tone_of_220`, and `tone_errors` are by waveform.

    Each mock's IMR posterior is the event's, moved by the gap between its own remnant and its sample's.
    """
    tones = tone_of_220(imr)
    gaps = remnant.means - tones.mean(axis=0)
    gaps[1:] -= np.repeat(tone_errors, NOISES_PER_WAVEFORM, axis=0)[: len(gaps) - 1]
    return np.einsum("di,dij,dj->d", gaps, np.linalg.inv(remnant.covariances + np.cov(tones.T)), gaps)


class LinearModel(Protocol):
    """Templates whose amplitudes have unit Gaussian priors, at points of a unit cube."""

    @property
    def ndim(self) -> int: ...

    def theta(self, cube: np.ndarray) -> tuple[Theta, np.ndarray]: ...

    def templates(self, cube: np.ndarray, bases: Sequence[ReducedBasis]) -> np.ndarray: ...


@dataclass(frozen=True)
class Analysis:
    """One model, for data in the coordinates of `bases`. Data are by dataset and coordinate, and the event's are first.

    Attributes:
        nodes: about how many it gets.
        averaged: the parameters whose moments are wanted. The remnant's mass and spin stand for `tone_of_220`.
        groups: of positions among the model's real amplitudes. Each is left out in turn.
    """

    model: LinearModel
    bases: Sequence[ReducedBasis]
    nodes: int
    averaged: Sequence[str] = ()
    groups: Sequence[Sequence[int]] = ()

    def _projections(self, cube: np.ndarray) -> tuple[Projections, np.ndarray]:
        """Also ln of the weight that the prior gives each node."""
        templates = self.model.templates(cube, self.bases)
        has_failed = ~np.isfinite(templates.sum(axis=(1, 2)))
        templates[has_failed] = 0
        return Projections(templates), np.maximum(np.where(has_failed, _FAILED, self.model.theta(cube)[1]), _FAILED)

    def nodes_for(self, data: np.ndarray, rng: np.random.Generator) -> Nodes:
        """They serve the whole model, and the model without each group."""
        rows = np.r_[np.zeros(_EVENT_PILOTS, int), rng.integers(len(data), size=_PILOTS)]
        pilots = data[rows]
        # Half the pilots have the whole model, and the rest take the groups in turn.
        left_out = np.where(np.arange(len(rows)) % 2, np.arange(len(rows)) // 2 % max(len(self.groups), 1), -1)

        def ln_likelihoods(cube: np.ndarray) -> np.ndarray:
            parts = []
            for part in chunks(len(cube), _NODES_AT_A_TIME):
                projections, ln_weights = self._projections(cube[part])
                own = projections.ln_evidences(pilots) + ln_weights[:, None]
                for group, amplitudes in enumerate(self.groups):
                    own[:, left_out == group] -= projections.gain_from(amplitudes)(pilots[left_out == group])
                parts.append(own)
            return np.concatenate(parts)

        return nodes_for(ln_likelihoods, self.model.ndim, self.nodes, rng)

    def integrals(self, nodes: Nodes, data: np.ndarray) -> Integrals:
        batches = (self._batch(nodes, part) for part in chunks(len(nodes.cube), _NODES_AT_A_TIME))
        return Integrals.summed([batch.integrals(data, self.groups) for batch in batches])

    def integrals_by_group(self, nodes: Nodes, data: Sequence[np.ndarray]) -> Integrals:
        """Each group is judged on datasets of its own. The answer has the groups' datasets one after another."""
        parts = []
        for part in chunks(len(nodes.cube), _NODES_AT_A_TIME):
            pairs = zip(data, self.groups, strict=True)
            batch = self._batch(nodes, part)
            parts.append(joined([batch.integrals(own, [amplitudes]) for own, amplitudes in pairs]))
        return Integrals.summed(parts)

    def _batch(self, nodes: Nodes, part: slice) -> "_Batch":
        projections, ln_weights = self._projections(nodes.cube[part])
        return _Batch(projections, ln_weights + nodes.ln_weights[part], self._values(nodes.cube[part]))

    def _values(self, cube: np.ndarray) -> np.ndarray:
        theta = self.model.theta(cube)[0]
        if FINAL_MASS.name in self.averaged:
            return tone_of_220(theta)
        return np.reshape([theta[name] for name in self.averaged], (len(self.averaged), len(cube))).T


@dataclass(frozen=True)
class _Batch:
    """Some nodes. `values` are the functions of θ that are averaged, by node."""

    projections: Projections
    ln_weights: np.ndarray
    values: np.ndarray

    def integrals(self, data: np.ndarray, groups: Sequence[Sequence[int]]) -> Integrals:
        gains = [self.projections.gain_from(amplitudes) for amplitudes in groups]
        products = self.values[:, :, None] * self.values[:, None]
        found = []
        for some in chunks(len(data), _DATASETS_AT_A_TIME):
            ln_terms = self.projections.ln_evidences(data[some]) + self.ln_weights.astype(data.dtype)[:, None]
            ln_evidence, shares = _normalised(ln_terms)
            without = [_normalised(ln_terms - gain(data[some]))[0] for gain in gains]
            own = Integrals(
                ln_evidence=ln_evidence,
                ln_squares=2 * ln_evidence + np.log(np.sum(shares**2, axis=0)),
                means=shares.T @ self.values,
                products=np.tensordot(shares, products, axes=(0, 0)),
                ln_evidence_without=np.reshape(without, (len(gains), len(ln_evidence))).T,
            )
            found.append(own)
        return joined(found)


def _normalised(ln_terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ln of each column's sum, and the terms' shares of it."""
    greatest = ln_terms.max(axis=0)
    # Numbers that underflow are slow.
    terms = np.exp(np.maximum(ln_terms - greatest, -40)).astype(float)
    sums = terms.sum(axis=0)
    return greatest + np.log(sums), terms / sums
