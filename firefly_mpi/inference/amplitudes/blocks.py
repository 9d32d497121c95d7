"""What every proposal gives: blocks of weighted draws of B, at a batch of points.

The points of a batch share their random numbers, which would otherwise cost several times the rest. Each turns them
by angles of its own, and what the points then still share, the radii, is stratified. So their errors are nearly
independent.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH
from firefly_mpi.inference.amplitudes import weight_kernels


class WeightSums(NamedTuple):
    """Each point's Σ w and Σ w²."""

    weights: np.ndarray
    squares: np.ndarray


@dataclass(frozen=True)
class Block:
    """Some draws at each point. A block is valid until its proposal makes the next.

    Attributes:
        ln_scale: by point, ln of the unit of its weights.
        weights: by point and draw.
        amplitudes: from indices of points, and of one draw for each, to the rows of B.
    """

    ln_scale: np.ndarray
    weights: np.ndarray
    amplitudes: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def sums(self) -> WeightSums:
        in_lanes = self.weights.reshape(len(self.weights), -1, WIDTH)
        sums = weight_kernels.sum_weights(in_lanes)
        return WeightSums(sums[0], sums[1])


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
