"""Proposals of B. Each gives blocks of weighted draws, at a batch of points.

The points of a batch share their random numbers, which would otherwise cost several times the rest. Each turns them
by angles of its own, and what the points then still share, the radii, is stratified. So their errors are nearly
independent.

The plain proposal is the likelihood times the Gaussian that stands in for the prior.

With G(B) = exp(−½ Σ |B|² / width²), the proposal is q = L G / ∫ L G dB. So the likelihood cancels from the weight:

    w = L π / q = ∫ L G dB × π(B) / G(B).

For the priors that it serves, π / G is a product over the pairs. Within the bounds, and apart from the prior's
constant, each gives exp(½ (1/width² − 1/σ²) |B|²), which a prior that is flat in amplitude divides by |B|.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.inference.amplitudes import weight_kernels
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.likelihood.gaussians import Gaussians


@dataclass(frozen=True)
class Block:
    """Some draws at each point.

    Attributes:
        ln_scale: by point, ln of the unit of its weights.
        weights: by point, group and lane.
        amplitudes: from the index of one draw for each point to the rows of B.
    """

    ln_scale: np.ndarray
    weights: np.ndarray
    amplitudes: Callable[[np.ndarray], np.ndarray]


class Proposal(Protocol):
    block_size: int

    def block(self, draws: int, keep: bool) -> Block:
        """At most `block_size` draws, a multiple of WIDTH. Their B can be asked for only if they are kept."""


def blocks(proposal: Proposal, draws: int, keep: bool) -> Iterator[Block]:
    """At least this many draws: the last block is rounded up to whole groups."""
    for made in range(0, draws, proposal.block_size):
        wanted = min(proposal.block_size, draws - made)
        groups = math.ceil(wanted / WIDTH)
        yield proposal.block(groups * WIDTH, keep)


def fill_stratified(normals: np.ndarray, rng: np.random.Generator) -> None:
    """Fill in standard normals by group, pair, axis and lane, by the Box–Muller transform.

    The plane is cut into as many equally likely rings as there are draws, and each pair has one draw in each ring.
    """
    groups, pairs = normals.shape[:2]
    draws = groups * WIDTH
    probability_beyond = (np.arange(1, draws + 1) - rng.random((pairs, draws))) / draws
    shuffled = rng.permuted(probability_beyond, axis=1)
    radii = np.sqrt(-2 * np.log(shuffled), dtype=normals.dtype)
    radii = radii.reshape(pairs, groups, WIDTH).transpose(1, 0, 2)
    angles = 2 * np.pi * rng.random(radii.shape, normals.dtype)
    normals[:, :, 0] = radii * np.cos(angles)
    normals[:, :, 1] = radii * np.sin(angles)


class PlainProposal:
    """For modes of one pair, with no bound on a ratio, and a prior that is flat in A, flat in B or Gaussian."""

    block_size = 1024

    def __init__(self, gaussians: Gaussians, prior: AmplitudePrior, rng: np.random.Generator) -> None:
        self._rng = rng
        self._prior = prior
        self._shrunk = shrunk = gaussians.shrunk(prior.widths**-2)
        self._mean_squares = shrunk.mean[:, 0::2] ** 2 + shrunk.mean[:, 1::2] ** 2 + shrunk.pair_variances
        angles = 2 * np.pi * rng.random(self._mean_squares.shape, np.float32)
        self._turns = np.cos(angles) + 1j * np.sin(angles)

        # The kernel divides by |B| in units of its root mean square, so the scale divides by those units.
        ln_units = 0.5 * np.log(self._mean_squares) @ prior.table["pair_power"]
        self._ln_scale = shrunk.ln_integral() + prior.ln_constant - ln_units

    def block(self, draws: int, keep: bool) -> Block:
        """No B is stored: those that are asked for are made again from their normals, in double precision."""
        mean, root = self._shrunk.mean, self._shrunk.covariance_root
        count, size = mean.shape
        normals = work_space(draws // WIDTH, size, dtype=np.float32)
        fill_stratified(normals.reshape(len(normals), -1, 2, WIDTH), self._rng)
        weights = np.empty((count, len(normals), WIDTH), np.float32)
        laws = self._prior.table, self._prior.widths
        weight_kernels.weigh_plain(mean, root, self._mean_squares, self._turns, *laws, normals, weights)

        def amplitudes(chosen: np.ndarray) -> np.ndarray:
            by_draw = normals.transpose(0, 2, 1).reshape(draws, size).astype(float)
            turned = by_draw.take(chosen, axis=0).view(complex) * self._turns
            return mean + np.einsum("nij,nj->ni", root, turned.view(float))

        return Block(self._ln_scale, weights, amplitudes)
