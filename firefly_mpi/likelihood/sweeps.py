"""The overlaps of damped sinusoids at every start of a segment, from one pass over it."""

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.likelihood import kernels, sweep_kernels
from firefly_mpi.likelihood.sweep_kernels import KEPT, TERMS_AT_A_TIME, Starts
from firefly_mpi.likelihood.whitening import Whitener

# A polynomial's terms count until the sinusoid has decayed by this much. The late coefficients are small, so what is
# left out is near the rounding.
_E_FOLDS = 32.0


class _Room(threading.local):
    """Vectors that one batch after another uses. Fresh pages for each would cost more than filling them does."""

    def __init__(self) -> None:
        self._vectors = work_space(1)

    def of_shape(self, *shape: int) -> np.ndarray:
        size = math.prod(shape)
        if len(self._vectors) < size:
            self._vectors = work_space(size)
        return self._vectors[:size].reshape(*shape, WIDTH)


_FOR_OVERLAPS = _Room()


@cache
def _small_space(purpose: str, *shape: int) -> np.ndarray:
    """For use within one kernel. Kernels hold the GIL, so threads may share it."""
    return work_space(*shape)


def starts_of(whitened: np.ndarray, whitener: Whitener, skipped: np.ndarray) -> Starts:
    """`whitened` are one detector's data, whitened from their end, and listed from there. `skipped` counts samples."""
    samples = np.unique(skipped)
    slots = np.full(samples[-1] + 1, -1)
    slots[samples] = np.arange(len(samples))
    length = len(whitened) - samples[-1]
    weighed, filter_ = kernels.weigh_by_inverse(whitened[:length], whitener.reflection, whitener.deviation)
    polynomials = np.zeros((-(-length // TERMS_AT_A_TIME) * TERMS_AT_A_TIME, 3))
    polynomials[:length] = np.column_stack([filter_, filter_[::-1], weighed])
    orders = len(whitened) - 1 - np.arange(len(slots))
    rows = np.column_stack([whitener.reflection[orders], 1 / whitener.deviation[orders], whitened[orders]])
    return Starts(polynomials, rows, slots)


@dataclass(frozen=True)
class Overlaps:
    """M = ⟨g|g⟩ at `count` points, with ⟨g|d⟩ as a last row.

    `matrices` is by group of points, row, column and lane. Only the lower triangle is filled.
    """

    matrices: np.ndarray
    count: int

    @property
    def powers(self) -> np.ndarray:
        """The diagonal of M, by point and amplitude."""
        diagonals = np.diagonal(self.matrices, axis1=1, axis2=2)
        return diagonals.reshape(-1, diagonals.shape[-1])[: self.count, :-1]

    def factorised(self, power: float) -> tuple[np.ndarray, np.ndarray]:
        """By point: the factor of `Gaussians`, and how much a relative error of M moves ln L. `power` is ⟨d|d⟩."""
        groups, size = self.matrices.shape[:2]
        factors = np.zeros((self.count, size, size))
        growths = np.empty((groups, WIDTH))
        work = _small_space("root", size, size), _small_space("best", size)
        sweep_kernels.factorise(self.matrices, power, factors, growths, *work)
        return factors, growths.ravel()[: self.count]


class Sweeper:
    """For some starts of a segment, all with its end. `skipped` counts their samples, by start and detector.

    Each sweep takes the room of the last.
    """

    def __init__(
        self,
        whitened: Sequence[np.ndarray],
        whiteners: Sequence[Whitener],
        intervals: Sequence[float],
        skipped: np.ndarray,
    ) -> None:
        self._starts = [starts_of(*each) for each in zip(whitened, whiteners, skipped.T, strict=True)]
        self._intervals = intervals
        self._slots = np.column_stack([own.slots[each] for own, each in zip(self._starts, skipped.T, strict=True)])
        self._counts = (self._slots.max(axis=0) + 1).tolist()
        self._rooms = [_Room() for _ in whitened]

    def sweep(self, exponents: np.ndarray) -> "Sweep":
        """s is by point and sinusoid."""
        count, sinusoids = exponents.shape
        steps = {interval: np.exp(exponents * interval, order="C") for interval in set(self._intervals)}
        work = _small_space("step", 1, 2), _small_space("powers", TERMS_AT_A_TIME, 2)
        kept = []
        for starts, interval, slots, room in zip(self._starts, self._intervals, self._counts, self._rooms, strict=True):
            kept.append(room.of_shape(slots, -(-count // WIDTH), sinusoids, KEPT, 2))
            sweep_kernels.sweep_sinusoids(steps[interval], starts, _E_FOLDS, kept[-1], *work)
        return Sweep(exponents, kept, self._slots)


@dataclass(frozen=True)
class Sweep:
    """`kept` has what `sweep_sinusoids` gives of each detector. `slots` says where, by start and detector."""

    exponents: np.ndarray
    kept: list[np.ndarray]
    slots: np.ndarray

    def overlaps(self, start: int, coefficients: np.ndarray, links: np.ndarray) -> Overlaps:
        """Of modes that are sums of the sinusoids. The answer takes the room of the last.

        Each row of `links` has a sinusoid, and the mode that it is a part of. c is by point, detector, link and term.
        """
        count, _, _, terms = coefficients.shape
        size = 2 * terms * (int(links[:, 1].max()) + 1) + 1
        matrices = _FOR_OVERLAPS.of_shape(-(-count // WIDTH), size, size)
        work = _small_space("coefficients", len(links), terms, 2)
        for detector, (kept, slot) in enumerate(zip(self.kept, self.slots[start], strict=True)):
            own = np.ascontiguousarray(coefficients[:, detector], dtype=complex)
            sweep_kernels.add_overlaps(kept[slot], own, links, detector == 0, matrices, work)
        return Overlaps(matrices, count)
