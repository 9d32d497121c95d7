"""The likelihood of a sum of damped sinusoids in stationary noise, in time linear in the number of samples.

It is Eq. (8) of arXiv:2502.01093, without the constant.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.likelihood import kernels, subset_kernels
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.whitening import Whitener


@cache
def _work_spaces(pairs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factor, a block of rows, and the state of the recursion. Kernels hold the GIL, so threads may share them."""
    columns = 2 * pairs + 1
    return work_space(columns, columns), work_space(columns, kernels.BLOCK_ROWS), work_space(pairs, 6)


class SinusoidLikelihood:
    """For signals Σ Re[(B₁ + i B₂) c exp(s t)], with t counted from each detector's first sample."""

    def __init__(
        self, strains: Sequence[np.ndarray], whiteners: Sequence[Whitener], intervals: Sequence[float]
    ) -> None:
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

    def _sequences(self, exponents: np.ndarray, coefficients: np.ndarray) -> tuple[np.ndarray, ...]:
        steps = np.ascontiguousarray(np.exp(exponents[:, None, :] * self._intervals))
        return steps, np.ascontiguousarray(coefficients, dtype=complex), self._noise, self._edges

    def gaussians(self, exponents: np.ndarray, coefficients: np.ndarray) -> Gaussians:
        """From s, indexed by point and sinusoid, and c, indexed by point, detector and sinusoid."""
        count, pairs = exponents.shape
        factors = np.zeros((count, 2 * pairs + 1, 2 * pairs + 1))
        steps, firsts, noise, edges = self._sequences(exponents, coefficients)
        kernels.fold_sinusoids(steps, firsts, noise, edges, factors, *_work_spaces(pairs))
        return Gaussians(factors)

    @property
    def whitened_data(self) -> np.ndarray:
        """All the detectors' samples, one after another."""
        return self._noise[:, 2]

    def whitened_templates(self, exponents: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Of shape (points, amplitudes, samples), with the samples as in `whitened_data`."""
        count, pairs = exponents.shape
        templates = np.empty((count, 2 * pairs, self.samples))
        steps, firsts, noise, edges = self._sequences(exponents, coefficients)
        kernels.whiten_sinusoids(steps, firsts, noise, edges, templates, *_work_spaces(pairs)[1:])
        return templates

    def ln_likelihood(self, exponents: np.ndarray, coefficients: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """At one B for each point, which is quicker than the whole Gaussian."""
        count, pairs = exponents.shape
        misfits = np.empty((-(-count // WIDTH), WIDTH))
        steps, firsts, noise, edges = self._sequences(exponents, coefficients * amplitudes.view(complex)[:, None])
        kernels.misfit_of_sinusoids(steps, firsts, noise, edges, misfits, *_work_spaces(pairs)[1:])
        return -0.5 * misfits.ravel()[:count]

    def overlaps(self, exponents: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """M = ⟨g|g⟩, with ⟨g|d⟩ as a last row. Only the lower triangle is filled.

        Each sinusoid has two terms, so c is indexed by point, detector, sinusoid and term. M is formed, so this
        serves only beside a Gaussian prior that keeps it well conditioned.
        """
        count, pairs = exponents.shape
        steps, coefficients, noise, edges = self._sequences(exponents, coefficients)
        ends = np.empty((*steps.shape, 3), complex)
        kernels.end_sinusoids(steps, noise, edges, ends, *_work_spaces(pairs)[1:])
        size = subset_kernels.AMPLITUDES * pairs + 1
        overlaps = np.zeros((count, size, size))
        subset_kernels.fill_overlaps(steps, ends, coefficients, overlaps)
        return overlaps
