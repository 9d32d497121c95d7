"""A model's evidences and posterior moments for many datasets at once, on nodes of θ that they share.

Under Gaussian priors on B, ln Z less that of noise is ln Σ exp(½ |Q d|² + c) over the nodes, where Q and c do not
depend on the whitened data d. So each node's templates are computed once. `samplers/families.py` places the nodes.

The Q of all the nodes span few dimensions, so the data are needed only in a basis of those. Neighbouring nodes span
fewer still. There are as many nodes as bring the evidences of some pilot datasets within a tolerance.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.inference.reduced_basis import Basis
from firefly_mpi.inference.samplers.families import Nodes, Pilots, proposal_for
from firefly_mpi.inference.samplers.mixture import Mixture, ln_total
from firefly_mpi.inference.samplers.tempering import Budget, Explorer, in_batches
from firefly_mpi.inference.weights import LN_NOTHING
from firefly_mpi.likelihood.gaussians import Projections, QuadraticForm
from firefly_mpi.parallel.tasks import Tasks, chunks, joined, rows_of

_DATASETS_AT_A_TIME = 1024
_NODES_PER_TASK, _MOST_TASKS = 512, 4
# The event counts as this many of the pilots, since it may lie far from every other dataset.
_PILOTS, _EVENT_PILOTS = 48, 12
# The most that placing the nodes may take.
_CALLS = 6000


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
        ln_evidence = ln_total(ln_terms)
        shares = np.exp(ln_terms - ln_evidence)
        return cls(
            ln_evidence,
            ln_total(np.array([each.ln_squares for each in parts]) + 2 * ln_chances),
            np.einsum("pd,pdi->di", shares, [each.means for each in parts]),
            np.einsum("pd,pdij->dij", shares, [each.products for each in parts]),
            ln_total(np.array([each.ln_evidence_without for each in parts]) + ln_chances[..., None]),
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


@dataclass(frozen=True)
class LinearModel:
    """Its functions take points of a unit cube of `ndim` dimensions.

    Attributes:
        templates: by point, amplitude and coordinate of the data. The amplitudes have unit Gaussian priors.
        theta: by point, the functions of θ whose moments are wanted; and ln of the weight that the prior gives it.
        groups: of positions among the amplitudes. Each is left out in turn.
    """

    ndim: int
    templates: Callable[[np.ndarray], np.ndarray]
    theta: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    groups: Sequence[Sequence[int]] = ()
    nodes_at_a_time: int = 128

    def at(self, nodes: Nodes) -> Iterator["Batch"]:
        """A few of them at a time. One whose templates are not finite, as where a spectrum fails, gets no weight."""
        for part in chunks(len(nodes.cube), self.nodes_at_a_time):
            templates = self.templates(nodes.cube[part])
            values, ln_weights = self.theta(nodes.cube[part])
            has_failed = ~np.isfinite(templates.sum(axis=(1, 2)))
            templates[has_failed] = 0
            ln_weights = np.where(has_failed, LN_NOTHING, np.maximum(ln_weights + nodes.ln_weights[part], LN_NOTHING))
            yield Batch(Projections(templates), ln_weights, values)

    def pilots_likelihoods(self, pilots: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """As `proposal_for` takes them. Half of these data have the whole model, and the rest lack a group in turn."""
        numbers = np.arange(len(pilots))
        left_out = np.where(numbers % 2, numbers // 2 % max(len(self.groups), 1), -1)

        def ln_likelihoods(cube: np.ndarray) -> np.ndarray:
            parts = []
            for batch in self.at(Nodes(cube, np.zeros(len(cube)))):
                own = batch.ln_terms(pilots).astype(float)
                for group, amplitudes in enumerate(self.groups):
                    own[:, left_out == group] -= batch.projections.gain_from(amplitudes)(pilots[left_out == group])
                parts.append(own)
            return np.concatenate(parts)

        return ln_likelihoods


@dataclass(frozen=True)
class Analysis:
    """One model on about so many `nodes`. The `data` are by dataset and coordinate, and the event's are first.

    With `data_for_group`, each of the model's groups is judged on datasets of its own. The answer then has the groups'
    datasets one after another.
    """

    model: LinearModel
    nodes: int
    data: np.ndarray
    data_for_group: Callable[[int], np.ndarray] | None = None

    def placed(self, rng: np.random.Generator) -> Nodes:
        rows = np.r_[np.zeros(_EVENT_PILOTS, int), rng.integers(len(self.data), size=_PILOTS)]
        of_pilots = self.model.pilots_likelihoods(self.data[rows])
        return Nodes.of(proposal_for(of_pilots, self.model.ndim, _CALLS, rng, Pilots()), self.nodes, rng)

    def integrals(self, nodes: Nodes) -> Integrals:
        groups = self.model.groups
        if self.data_for_group is None:
            return Integrals.summed([batch.integrals(self.data, groups) for batch in self.model.at(nodes)])
        data = [self.data_for_group(number) for number in range(len(groups))]
        parts = []
        for batch in self.model.at(nodes):
            parts.append(joined([batch.integrals(own, [group]) for own, group in zip(data, groups, strict=True)]))
        return Integrals.summed(parts)


def integrate(analyses: Sequence[Analysis], tasks: Tasks) -> list[Integrals]:
    """Collective."""
    nodes = tasks.map(lambda at, rng: analyses[at].placed(rng), Nodes, len(analyses), False)
    pieces = [(at, part) for at, own in enumerate(nodes) for part in _even_parts(len(own.cube))]

    def work(index: int, _: np.random.Generator) -> Integrals:
        at, part = pieces[index]
        return analyses[at].integrals(rows_of(nodes[at], part))

    by_analysis: list[list[Integrals]] = [[] for _ in analyses]
    for (at, _), integrals in zip(pieces, tasks.map(work, Integrals, len(pieces)), strict=True):
        by_analysis[at].append(integrals)
    return [Integrals.summed(parts) for parts in by_analysis]


def _even_parts(count: int) -> list[slice]:
    return chunks(count, -(-count // min(round(count / _NODES_PER_TASK), _MOST_TASKS)))


@dataclass(frozen=True)
class Batch:
    """Some nodes. `values` are the functions of θ that are averaged, by node."""

    projections: Projections
    ln_weights: np.ndarray
    values: np.ndarray

    def ln_terms(self, data: np.ndarray) -> np.ndarray:
        """Of the evidences, by node and dataset, in the data's precision."""
        return self.projections.ln_evidences(data) + self.ln_weights.astype(data.dtype)[:, None]

    def integrals(self, data: np.ndarray, groups: Sequence[Sequence[int]]) -> Integrals:
        gains = [self.projections.gain_from(amplitudes) for amplitudes in groups]
        products = self.values[:, :, None] * self.values[:, None]
        found = []
        for some in chunks(len(data), _DATASETS_AT_A_TIME):
            ln_terms = self.ln_terms(data[some])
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


# The root-mean-square error of ln Z over the pilots that the nodes must reach, in up to two dimensions and beyond.
TOLERANCE, LOOSE_TOLERANCE = 0.007, 0.03
_FIRST_NODES, _MOST_NODES, _NODES_PER_PATCH = 768, 65_536, 160
# The pilots' envelope is their mean of this power. It is fitted to so many effective draws a dimension.
_SHARPNESS, _TO_FINISH, _CALLS_FOR_ENVELOPE = 12, 200, 4096
_SHARE_OF_PRIOR = 0.15


@dataclass(frozen=True)
class Rule:
    """A model's quadrature, which is kept for datasets that come later.

    Attributes:
        basis: of shape (dimensions, samples). It holds the Q of all the nodes.
        patches: groups of neighbouring nodes. Each spans only a few directions in that basis, which saves most of the
            work: it has those directions as rows, and its nodes' terms of ln Z in them.
        precision: the type of the patches.
        error: of ln Z: its root mean square over the pilots, from two independent sets of nodes.
    """

    basis: np.ndarray
    patches: list[tuple[np.ndarray, QuadraticForm]]
    error: float
    precision: type

    def ln_evidences(self, coordinates: np.ndarray) -> np.ndarray:
        """Against noise, for data of shape (datasets, dimensions). It works in the precision of the patches."""
        data: np.ndarray = coordinates.T.astype(self.precision)
        return ln_total(np.array([ln_total(terms((directions @ data).T)) for directions, terms in self.patches], float))


def make_rule(model: LinearModel, pilots: np.ndarray, rng: np.random.Generator) -> Rule:
    """`pilots` are whitened datasets, of shape (datasets, samples). The model's templates have those samples."""
    loudness = float(np.sqrt(max(np.sum(pilots**2, axis=1).max() - pilots.shape[1], 100)))
    # Single precision keeps ½ SNR² to about 0.002 up to this SNR.
    precision = np.float32 if loudness < 150 else np.float64
    nodes = Nodes(np.empty((1, 0)), np.zeros(1))
    error = 0.0
    if model.ndim:
        nodes, error = _enough_nodes(model, pilots.astype(precision), rng)

    basis = Basis(pilots.shape[1], max(0.01 / loudness, 2e-7))
    patches = []
    for near in _neighbours(nodes.cube, np.arange(len(nodes.cube))):
        rows, constants = [], []
        for batch in model.at(rows_of(nodes, near)):
            form = batch.projections.ln_evidences
            rows.append(basis.coordinates(form.rows.reshape(-1, pilots.shape[1])))
            constants.append(batch.ln_weights + form.constants)
        vectors = np.concatenate([_padded(each, basis) for each in rows])
        directions = _spanning(vectors, basis.tolerance)
        in_patch = (vectors @ directions.T).reshape(len(near), -1, len(directions))
        patches.append((directions, QuadraticForm(in_patch.astype(precision), np.concatenate(constants))))
    return Rule(
        basis.rows, [(_padded(own, basis).astype(precision), terms) for own, terms in patches], error, precision
    )


def _enough_nodes(model: LinearModel, pilots: np.ndarray, rng: np.random.Generator) -> tuple[Nodes, float]:
    """And their error. They follow the pilots' envelope."""
    more_if_many_dimensions = 2 ** max(model.ndim - 2, 0)
    calls = _CALLS_FOR_ENVELOPE * more_if_many_dimensions
    budget = Budget(calls // 32, calls, least_effort=2, draws_a_round=384)
    of_pilots = in_batches(model.pilots_likelihoods(pilots))
    explorer = Explorer(of_pilots, model.ndim, budget, rng, Pilots(sharpness=_SHARPNESS))
    explorer.explore(_TO_FINISH)
    parts = [explorer.proposal, Mixture.like_the_prior(model.ndim)]
    proposal = Mixture.blend(parts, [1 - _SHARE_OF_PRIOR, _SHARE_OF_PRIOR])

    def ln_evidences(nodes: Nodes) -> np.ndarray:
        return ln_total(np.array([ln_total(batch.ln_terms(pilots)) for batch in model.at(nodes)]))

    count = _FIRST_NODES * more_if_many_dimensions
    tolerance = TOLERANCE if model.ndim <= 2 else LOOSE_TOLERANCE
    while True:
        both = [Nodes.on_one_lattice(proposal, min(count, _MOST_NODES), rng) for _ in range(2)]
        first, second = map(ln_evidences, both)
        error = float(np.sqrt(np.mean((first - second) ** 2) / 2))
        if error <= tolerance or count >= _MOST_NODES:
            return both[0], error
        count = int(count * np.clip((error / tolerance) ** (model.ndim / 4), 1.4, 4))


def _neighbours(cube: np.ndarray, nodes: np.ndarray) -> list[np.ndarray]:
    """The nodes in small groups, by halving them along their widest axis."""
    if len(nodes) <= _NODES_PER_PATCH:
        return [nodes]
    places = cube[nodes]
    halves = np.array_split(nodes[np.argsort(places[:, np.argmax(places.var(axis=0))])], 2)
    return [group for half in halves for group in _neighbours(cube, half)]


def _spanning(vectors: np.ndarray, tolerance: float) -> np.ndarray:
    """The fewest of their principal directions that hold every one of the vectors to within `tolerance`."""
    directions = np.linalg.svd(np.linalg.qr(vectors, mode="r"), full_matrices=False)[2]
    left_from = np.cumsum((vectors @ directions[::-1].T) ** 2, axis=1).max(axis=0)
    return directions[: max(int(np.sum(left_from > tolerance**2)), 1)]


def _padded(vectors: np.ndarray, basis: Basis) -> np.ndarray:
    """Directions that joined the basis later hold nothing of these vectors."""
    return np.pad(vectors, [(0, 0), (0, len(basis.rows) - vectors.shape[1])])
