"""The overlaps of damped sinusoids at every start of a segment, from one pass over it."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.likelihood import subset_kernels
from firefly_mpi.likelihood.subset_kernels import AMPLITUDES, TERMS

_room = np.empty(0)


def _reused(*shape: int) -> np.ndarray:
    """Fresh pages for each batch would cost more than filling them does."""
    global _room
    size = int(np.prod(shape))
    if len(_room) < size:
        _room = work_space(size)
    return _room[:size].reshape(*shape, WIDTH)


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


@dataclass(frozen=True)
class Sweep:
    """`steps` and `ends` are those of `sweep_sinusoids`. `slots` says where in `ends` each start is, by detector."""

    exponents: np.ndarray
    steps: np.ndarray
    ends: np.ndarray
    slots: np.ndarray

    def overlaps(self, start: int, coefficients: np.ndarray, links: np.ndarray) -> Overlaps:
        """Of modes that are sums of the sinusoids. The answer is valid until the next is asked for.

        Each row of `links` has a sinusoid, and the mode that it is a part of. c is by point, detector, link and
        term. M is formed, so this serves only beside a Gaussian prior that keeps it well conditioned.
        """
        count, detectors, sinusoids = self.steps.shape
        size = AMPLITUDES * (links[:, 1].max() + 1) + 1
        matrices = _reused(self.ends.shape[2], size, size)
        work = work_space(detectors, sinusoids, 2), work_space(detectors, len(links), TERMS, 2)
        coefficients = np.ascontiguousarray(coefficients, dtype=complex)
        subset_kernels.fill_overlaps(self.steps, self.ends, self.slots[start], coefficients, links, matrices, *work)
        return Overlaps(matrices, count)
