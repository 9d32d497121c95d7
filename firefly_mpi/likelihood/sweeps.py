"""The overlaps of damped sinusoids at every start of a segment, from one pass over it.

One matrix of overlaps gives the evidences of many subsets of the sinusoids.
With Gaussian priors on the amplitudes each evidence is a closed form, and adding a sinusoid to a subset continues that
subset's Cholesky factor. So subsets that begin alike share their work.
"""

import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.likelihood import subset_kernels, sweep_kernels
from firefly_mpi.likelihood.subset_kernels import AMPLITUDES, TERMS
from firefly_mpi.likelihood.sweep_kernels import KEPT, TERMS_AT_A_TIME
from firefly_mpi.likelihood.whitening import StationaryData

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
    """For the starts of a segment, all with its end, as far as each detector's `last` sample.

    Each sweep takes the room of the one before.
    """

    def __init__(self, data: StationaryData, last: Sequence[int]) -> None:
        self._starts = []
        for whitener, whitened, rows, own in zip(data.whiteners, data.from_the_end, data.rows, last, strict=True):
            polynomials = whitener.polynomials(whitened[: len(whitened) - own])
            padded = np.pad(polynomials, [(0, -len(polynomials) % TERMS_AT_A_TIME), (0, 0)])
            self._starts.append((padded, rows[: own + 1]))
        self._intervals = data.intervals
        self._rooms = [_Room() for _ in last]

    def sweep(self, exponents: np.ndarray, firsts: Sequence[Sequence[int]] | None = None) -> "Sweep":
        """s is by point and sinusoid. `firsts` are samples, by start and detector: by default the segment's own."""
        count, sinusoids = exponents.shape
        steps = {interval: np.exp(exponents * interval, order="C") for interval in set(self._intervals)}
        work = _small_space("step", 1, 2), _small_space("powers", TERMS_AT_A_TIME, 2)
        by_detector = zip(*firsts, strict=True) if firsts else [(0,)] * len(self._starts)
        kept = []
        for starts, interval, own, room in zip(self._starts, self._intervals, by_detector, self._rooms, strict=True):
            samples = sorted(set(own))
            by_sample = room.of_shape(len(samples), -(-count // WIDTH), sinusoids, KEPT, 2)
            sweep_kernels.sweep_sinusoids(steps[interval], *starts, np.array(samples), _E_FOLDS, by_sample, *work)
            kept.append([by_sample[samples.index(each)] for each in own])
        return Sweep(exponents, kept)


@dataclass(frozen=True)
class Sweep:
    """`kept` has what `sweep_sinusoids` gives, by detector and start."""

    exponents: np.ndarray
    kept: list[list[np.ndarray]]

    def overlaps(self, start: int, coefficients: np.ndarray, links: np.ndarray) -> Overlaps:
        """Of modes that are sums of the sinusoids. The answer takes the room of the last.

        Each row of `links` has a sinusoid, and the mode that it is a part of. c is by point, detector, link and term.
        """
        count, _, _, terms = coefficients.shape
        size = 2 * terms * (int(links[:, 1].max()) + 1) + 1
        matrices = _FOR_OVERLAPS.of_shape(-(-count // WIDTH), size, size)
        work = _small_space("coefficients", len(links), terms, 2)
        for detector, kept in enumerate(self.kept):
            own = np.ascontiguousarray(coefficients[:, detector], dtype=complex)
            sweep_kernels.add_overlaps(kept[start], own, links, detector == 0, matrices, work)
        return Overlaps(matrices, count)


class Subsets:
    """Each subset is a rising tuple of positions among `count` sinusoids. Those have an even number of `terms`."""

    def __init__(self, subsets: Sequence[tuple[int, ...]], count: int, terms: int = TERMS) -> None:
        steps = terms // TERMS
        subsets = [tuple(steps * each + step for each in subset for step in range(steps)) for subset in subsets]
        beginnings = sorted({subset[:length] for subset in subsets for length in range(1, len(subset) + 1)})
        numbers = {subset: number for number, subset in enumerate(subsets)}
        self._walk = np.array([(len(each) - 1, each[-1], numbers.get(each, -1)) for each in beginnings])
        self._count = len(subsets)
        size = 2 * terms * count + 1
        self._matrices = work_space(max(map(len, subsets)) + 1, size, size)
        self._panel = work_space(size, AMPLITUDES)

    def mixed(self, overlaps: Overlaps, scales: np.ndarray, ln_prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By point: ln B against noise, summed over the subsets with this prior; and the subsets' probabilities.

        At each point, every real amplitude has the prior N(0, scale²).
        """
        groups = len(overlaps.matrices)
        by_subset = np.empty((groups, self._count, WIDTH))
        scales = np.resize(scales, (groups, WIDTH))
        subset_kernels.subset_evidences(overlaps.matrices, scales, self._walk, by_subset, self._matrices, self._panel)
        ln_totals = np.empty((groups, WIDTH))
        probabilities = np.empty((groups * WIDTH, self._count), np.float32)
        subset_kernels.mix_subsets(by_subset, ln_prior, ln_totals, probabilities)
        return ln_totals.ravel()[: overlaps.count], probabilities[: overlaps.count]

    def mixed_for_each(
        self, templates: np.ndarray, data: np.ndarray, ln_prior: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """As `mixed`, for many whitened datasets in turn. Only the last row of the overlaps differs between them.

        The `templates` are by point, amplitude and coordinate, for amplitudes of unit width.
        """
        count, size, _ = templates.shape
        templates = np.pad(templates, [(0, -count % WIDTH), (0, 0), (0, 0)]).reshape(-1, WIDTH, *templates.shape[1:])
        matrices = _FOR_OVERLAPS.of_shape(len(templates), size + 1, size + 1)
        matrices[:, :-1, :-1] = np.moveaxis(templates @ templates.swapaxes(2, 3), 1, -1)
        for with_the_data in np.tensordot(data, templates, (1, 3)):
            matrices[:, -1, :-1] = with_the_data.swapaxes(1, 2)
            yield self.mixed(Overlaps(matrices, count), np.ones(count), ln_prior)
