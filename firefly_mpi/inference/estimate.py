"""What an inference method is told, and what it returns."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.inference.problem import Problem
from firefly_mpi.likelihood.gaussians import Gaussians


@dataclass(frozen=True)
class Settings:
    """As in [sampler] and [resampling]. Where `n_w` or `n_qnm` is None, draws are spent as the tolerance needs.

    Unless the result `is_kept`, it gets only as many samples under the auxiliary prior as its checks need.
    """

    method: str
    tolerance: float
    nlive: int
    dlogz: float
    moves: int
    full_prior: str
    resampling: str
    n_mc: int
    n_w: int | None
    n_target: int
    n_qnm: int | None
    is_kept: bool = True

    @property
    def is_adaptive(self) -> bool:
        """Whether nested sampling only finds the peaks, and importance sampling measures them."""
        return self.method == "nested" and self.resampling == "adaptive"


@dataclass(frozen=True)
class Samples:
    """Equally weighted samples, one a row: the free θ, B, ln L, the network's SNRs, and each mode's optimal SNR."""

    values: np.ndarray
    amplitudes: np.ndarray
    ln_likelihood: np.ndarray
    optimal_snr: np.ndarray
    matched_filter_snr: np.ndarray
    mode_snrs: np.ndarray

    @classmethod
    def at(cls, problem: Problem, values: np.ndarray, gaussians: Gaussians, amplitudes: np.ndarray) -> "Samples":
        parts = (gaussians.root * amplitudes[:, None, :]).reshape(*amplitudes.shape, len(problem.amplitudes.laws), -1)
        modes = np.einsum("nimk->nim", parts)
        signal = np.einsum("nim->ni", modes)
        optimal = np.sqrt(np.einsum("ni,ni->n", signal, signal))
        matched = np.einsum("ni,ni->n", signal, gaussians.projection) / np.maximum(optimal, 1e-300)
        mode_snrs = np.sqrt(np.einsum("nim,nim->nm", modes, modes))
        return cls(values, amplitudes, gaussians.ln_likelihood(amplitudes), optimal, matched, mode_snrs)


@dataclass(frozen=True)
class Estimate:
    """`points` are the weighted points of θ; `nested` is what reweighting needs of a nested-sampling run."""

    posterior: Samples
    auxiliary: Samples | None
    evidence: dict[str, float]
    diagnostics: dict[str, float]
    points: dict[str, np.ndarray]
    nested: dict[str, np.ndarray]
