"""The evidences of many subsets of some damped sinusoids, from one matrix of overlaps.

With Gaussian priors on the amplitudes each evidence is a closed form, and adding a sinusoid to a subset continues that
subset's Cholesky factor. So subsets that begin alike share their work.
"""

from collections.abc import Sequence

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.likelihood import subset_kernels
from firefly_mpi.likelihood.subset_kernels import AMPLITUDES, TERMS
from firefly_mpi.likelihood.sweeps import Overlaps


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
