"""The evidences of many subsets of some damped sinusoids, from one matrix of overlaps.

With Gaussian priors on the amplitudes each evidence is a closed form, and adding a sinusoid to a subset continues that
subset's Cholesky factor. So subsets that begin alike share their work.
"""

from collections.abc import Sequence

import numpy as np

from firefly_mpi.compiled.lanes import work_space
from firefly_mpi.likelihood import subset_kernels
from firefly_mpi.likelihood.subset_kernels import AMPLITUDES


def tied(overlaps: np.ndarray, pairs: Sequence[tuple[int, int]], ratios: np.ndarray, kept: int) -> np.ndarray:
    """Centre the prior of each pair's second sinusoid on a multiple of the first's amplitude. It spoils `overlaps`.

    `ratios` are complex, by point and pair. Sinusoids after the first `kept` get just
    that multiple, and are left out of the answer.
    """
    size = AMPLITUDES * kept + 1
    smaller = np.zeros((len(overlaps), size, size))
    subset_kernels.tie_sinusoids(overlaps, np.array(pairs), np.ascontiguousarray(ratios, dtype=complex), smaller)
    return smaller


class Subsets:
    """Each subset is a rising tuple of positions among `count` sinusoids."""

    def __init__(self, subsets: Sequence[tuple[int, ...]], count: int) -> None:
        beginnings = sorted({subset[:length] for subset in subsets for length in range(1, len(subset) + 1)})
        self._walk = np.array([(len(each) - 1, each[-1]) for each in beginnings])
        positions = {each: position for position, each in enumerate(beginnings)}
        self._wanted = np.array([positions[subset] for subset in subsets])
        size = AMPLITUDES * count + 1
        self._matrices = work_space(max(map(len, subsets)) + 1, size, size)
        self._panel = work_space(size, AMPLITUDES)

    def ln_bayes_factors(self, overlaps: np.ndarray, scales: np.ndarray) -> np.ndarray:
        """Against noise alone, by point and subset. At each point, every real amplitude has the prior N(0, scale²)."""
        found = np.empty((len(overlaps), len(self._walk)))
        subset_kernels.subset_evidences(overlaps, scales, self._walk, found, self._matrices, self._panel)
        return found[:, self._wanted]
