"""The careful proposal, for priors that are singular, or that cut deep into the likelihood.

It imitates the prior in two steps.

1. The likelihood is multiplied by a Gaussian T(B), which pulls it within the prior's bounds: see `tilts.py`.
2. The pairs are drawn from L T one by one, the least significant first, each given those before it. A pair that may be
   near zero comes from a mixture of its Gaussian and the prior's spike there: see `spikes.py`.

The likelihood cancels from the weight:

    w = L π / q = ∫ L T dB × π(B) / T(B) / Π (a pair's mixture / its Gaussian).
"""

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.inference.amplitudes import careful_kernels, weight_kernels
from firefly_mpi.inference.amplitudes.blocks import Block, fill_stratified
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.amplitudes.spikes import table_of_spikes
from firefly_mpi.inference.amplitudes.tilts import fit_tilts
from firefly_mpi.inference.priors.joint import Theta
from firefly_mpi.likelihood.gaussians import Gaussians


class CarefulProposal:
    """For any prior. A draw costs about ten times as much as a plain one."""

    block_size = 512

    def __init__(
        self, gaussians: Gaussians, shrunk: Gaussians, prior: AmplitudePrior, theta: Theta, rng: np.random.Generator
    ) -> None:
        self._prior = prior
        self._theta = theta
        self._rng = rng
        pairs = gaussians.size // 2

        self._tilts = fit_tilts(shrunk, prior)
        self._tilted, ln_factor = self._tilts.times(gaussians)
        self._ln_scale = self._tilted.ln_integral() + ln_factor + prior.ln_constant
        self._spikes = table_of_spikes(self._tilted, self._tilts, prior)
        self._scrambles = self._tilts.in_order(_table_of_scrambles(len(gaussians), pairs, rng))

        self._normals = work_space(2 * pairs)
        self._moduli = work_space(pairs)

    def block(self, draws: int, keep: bool) -> Block:
        count, pairs = self._tilts.order.shape
        groups = draws // WIDTH

        randoms = work_space(groups, pairs, careful_kernels.RANDOMS_PER_PAIR)
        fill_stratified(randoms[:, :, : careful_kernels.UNIFORM], self._rng)
        randoms[:, :, careful_kernels.UNIFORM] = self._rng.random((groups, pairs, WIDTH))

        stored_points = count if keep or self._prior.log_density else 1
        drawn = np.empty((stored_points, groups, 2 * pairs, WIDTH))
        ln_weights = np.empty((count, groups, WIDTH))
        careful_kernels.weigh_careful(
            self._tilted.mean,
            self._tilted.covariance_root,
            self._tilts.order,
            self._tilts.table,
            self._spikes,
            self._scrambles,
            self._tilts.boundary_rows,
            self._prior.table,
            randoms,
            ln_weights,
            drawn,
            self._normals,
            self._moduli,
        )
        if self._prior.log_density:
            ln_weights += self._ln_correction(drawn)

        ln_greatest = np.empty(count)
        weights = np.empty(ln_weights.shape, np.float32)
        weight_kernels.exponentiate(ln_weights, ln_greatest, weights)

        def amplitudes(points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            group, lane = np.divmod(chosen, WIDTH)
            return drawn[points, group, :, lane]

        return Block(self._ln_scale + ln_greatest, weights.reshape(count, draws), amplitudes)

    def _ln_correction(self, drawn: np.ndarray) -> np.ndarray:
        """ln of the user's density over the laws', by point, group and lane."""
        count, groups, size, _ = drawn.shape
        draws = groups * WIDTH
        rows = drawn.transpose(0, 1, 3, 2).reshape(count * draws, size)
        theta = {name: np.repeat(np.broadcast_to(values, count), draws) for name, values in self._theta.items()}
        return self._prior.ln_correction(rows, theta).reshape(count, groups, WIDTH)


def _table_of_scrambles(count: int, pairs: int, rng: np.random.Generator) -> np.ndarray:
    """The columns are those that `careful_kernels.py` names."""
    turns = 2 * np.pi * rng.random((count, pairs))
    shifts = rng.random((count, pairs))
    return np.stack([np.cos(turns), np.sin(turns), shifts], axis=2)
