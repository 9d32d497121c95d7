"""The likelihood of a sum of damped sinusoids in stationary noise, in time linear in the number of samples."""

from collections.abc import Sequence

import numpy as np

from firefly_mpi.compiled.lanes import work_space
from firefly_mpi.likelihood import kernels
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.whitening import Whitener


class SinusoidLikelihood:
    """For signals Σ Re[(B₁ + i B₂) c exp(s t)], with t counted from each detector's first sample."""

    def __init__(self, strains: Sequence[np.ndarray], acfs: Sequence[np.ndarray], intervals: Sequence[float]) -> None:
        whiteners = [Whitener(acf) for acf in acfs]
        whitened = [whitener.whiten(strain) for whitener, strain in zip(whiteners, strains, strict=True)]
        self._noise = np.concatenate(
            [np.column_stack([w.reflection, 1 / w.deviation, d]) for w, d in zip(whiteners, whitened, strict=True)]
        )
        self._edges = np.cumsum([0, *map(len, strains)])
        self._intervals = np.array(intervals)[:, None]
        self.samples = len(self._noise)
        self.ln_noise_evidence = -0.5 * float(np.sum(self._noise[:, 2] ** 2))
        # Rounding of the recursion, relative to a whitened template; the tests hold it against 60-digit arithmetic.
        self.template_error = 4 * np.finfo(float).eps

    def __call__(self, exponents: np.ndarray, coefficients: np.ndarray) -> Gaussians:
        """From s, indexed by point and sinusoid, and c, indexed by point, detector and sinusoid."""
        count, pairs = exponents.shape
        columns = 2 * pairs + 1
        factors = np.zeros((count, columns, columns))
        kernels.fold_sinusoids(
            np.ascontiguousarray(np.exp(exponents[:, None, :] * self._intervals)),
            np.ascontiguousarray(coefficients, dtype=complex),
            self._noise,
            self._edges,
            factors,
            work_space(columns, columns),
            work_space(columns, kernels.BLOCK_ROWS),
            work_space(pairs, 6),
        )
        return Gaussians(factors)
