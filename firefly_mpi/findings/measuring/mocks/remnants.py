"""How far the learnt prior's remnant lies from the IMR posterior, for the event and for its mocks alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firefly_mpi.findings.measuring.mocks.evidences import Analysis, Integrals
from firefly_mpi.findings.measuring.remnants import REMNANT, Samples
from firefly_mpi.inference.priors.joint import Theta
from firefly_mpi.inference.reduced_basis import ReducedBasis
from firefly_mpi.inference.samplers.envelope import Nodes
from firefly_mpi.models.learnt import LearntModel, real_rows
from firefly_mpi.parallel.records import rows_of
from firefly_mpi.parallel.tasks import Tasks, chunks

_NODES, _NODES_PER_TASK = 4096, 1024
# The typical shape, and the ways of differing from it that count most.
_SHAPES = 8


@dataclass(frozen=True)
class SeparateShapes:
    """The learnt prior, with a shape of its own in each detector. Then no weight depends on the data.

    It only gives a statistic, which the mocks calibrate. A point of the unit cube holds θ, a level for the table's
    spins, and one for the kind. `samples` are of the event's remnant, and `snr` is the event's.
    """

    model: LearntModel
    samples: Samples
    snr: float

    @property
    def ndim(self) -> int:
        return len(self.model.prior.names) + 2

    @cached_property
    def bases(self) -> list[ReducedBasis]:
        return self.model.bases_near(dict(self.samples))

    def theta(self, cube: np.ndarray) -> tuple[Theta, np.ndarray]:
        return self.model.theta(cube)

    def templates(self, cube: np.ndarray, bases: Sequence[ReducedBasis]) -> np.ndarray:
        """By point, amplitude and coordinate, with the detectors one after another."""
        kinds = self.model.kinds_at(cube, cube[:, -1])
        size = len(bases[0].rows)
        templates = np.zeros((len(cube), len(bases), 2 * _SHAPES, len(bases), size))
        for number, (name, basis) in enumerate(zip(self.model.detectors, bases, strict=True)):
            shapes = self.model.whitened_shapes(cube, kinds, name, basis)[:, :_SHAPES]
            norms = np.maximum(np.linalg.norm(shapes, axis=(1, 2), keepdims=True), 1e-300)
            templates[:, number, :, number] = real_rows(shapes) * self.snr / (math.sqrt(len(bases)) * norms)
        return templates.reshape(len(cube), -1, len(bases) * size)

    def integrals(self, data: np.ndarray, tasks: Tasks) -> Integrals:
        """Collective. The data are by dataset and coordinate of `bases`, and the event's are first."""
        return integrals_of(Analysis(self, self.bases, _NODES, REMNANT), data, tasks)


def integrals_of(analysis: Analysis, data: np.ndarray, tasks: Tasks) -> Integrals:
    """Collective."""
    (nodes,) = tasks.map(lambda _, rng: analysis.nodes_for(data, rng), Nodes, 1, False)
    parts = chunks(len(nodes.cube), _NODES_PER_TASK)
    done = tasks.map(lambda at, _: analysis.integrals(rows_of(nodes, parts[at]), data), Integrals, len(parts))
    return Integrals.summed(done)
