"""Weighted draws of B at a batch of θ, whose mean weight is the likelihood integrated over the target prior.

The points of a batch share their random numbers, which would otherwise cost several times the rest. Each turns them
by angles of its own, and what the points then still share, the radii, is stratified. So their errors are independent.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.inference.amplitudes import kernels, sites
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.priors.joint import Theta
from firefly_mpi.likelihood.gaussians import Gaussians

# Plain draws cost a tenth of careful ones, so they are used while this share of them is effective.
_LEAST_PLAIN_EFFICIENCY = 0.04
PROBE_DRAWS = 512


@dataclass(frozen=True)
class Block:
    """Weights by point and draw, in units of exp(ln_scale), and a way to get the B of chosen points and draws."""

    ln_scale: np.ndarray
    weights: np.ndarray
    amplitudes: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def sums(self) -> np.ndarray:
        """Each point's Σ w and Σ w²."""
        return kernels.sum_weights(self.weights.reshape(len(self.weights), -1, WIDTH))


class Proposal(Protocol):
    block_size: int

    def block(self, draws: int, keep: bool) -> Block:
        """At most `block_size` draws, a multiple of WIDTH. Their B can be asked for only if they are kept."""


def choose_proposal(
    gaussians: Gaussians,
    prior: AmplitudePrior,
    theta: Theta,
    rng: np.random.Generator,
    shares: np.ndarray | None = None,
) -> Proposal:
    """The plain proposal where a trial shows that it serves, and otherwise the careful one.

    `shares` tell how much each point matters, where it does no harm that the others get no weight by chance.
    """
    shrunk = gaussians.shrunk(prior.widths**-2)
    if is_plain(prior):
        plain = PlainProposal(shrunk, prior, rng)
        draws = PROBE_DRAWS if shares is None else PROBE_DRAWS // 4
        total, squares = plain.block(draws, keep=False).sums()
        if plain_draws_serve(total**2 / np.maximum(draws * squares, 1e-300), shares):
            return plain
    return CarefulProposal(gaussians, shrunk, prior, theta, rng)


def is_plain(prior: AmplitudePrior) -> bool:
    """Whether the plain proposal may be tried. A trial can miss the spike of a log-uniform prior altogether."""
    is_spiked = prior.log_density or prior.table[:, kernels.MODE_POWER].any()
    return not (is_spiked or prior.has_ratios or prior.pairs_per_mode > 1)


def plain_draws_serve(efficiencies: np.ndarray, shares: np.ndarray | None = None) -> bool:
    """From the share of each point's trial draws that is effective."""
    is_poor = efficiencies <= _LEAST_PLAIN_EFFICIENCY
    if shares is None:
        return bool(is_poor.mean() < 0.25 and efficiencies.min() > 0)
    return bool(shares @ is_poor < 0.1)


def _fill_stratified(normals: np.ndarray, rng: np.random.Generator) -> None:
    """Standard normals by group, pair, axis and lane. Each pair has one radius in each of equally likely rings."""
    groups, pairs = normals.shape[:2]
    draws = groups * WIDTH
    beyond = (np.arange(1, draws + 1) - rng.random((pairs, draws))) / draws
    radii = np.sqrt(-2 * np.log(rng.permuted(beyond, axis=1)), dtype=normals.dtype)
    radii = radii.reshape(pairs, groups, WIDTH).transpose(1, 0, 2)
    angles = 2 * np.pi * rng.random(radii.shape, normals.dtype)
    normals[:, :, 0] = radii * np.cos(angles)
    normals[:, :, 1] = radii * np.sin(angles)


class PlainProposal:
    """The Gaussian of the likelihood times the Gaussian that stands in for the prior."""

    block_size = 1024

    def __init__(self, shrunk: Gaussians, prior: AmplitudePrior, rng: np.random.Generator) -> None:
        self._rng = rng
        count, pairs = len(shrunk), shrunk.size // 2
        turns = np.exp(2j * np.pi * rng.random((count, 1, pairs)))
        self._mean, self._root = shrunk.mean, (shrunk.covariance_root.view(complex) * turns).view(float)
        # In units of its own size, each pair fits single precision whatever the prior's range.
        squares = self._mean**2 + np.einsum("nij,nij->ni", self._root, self._root)
        squares = squares[:, 0::2] + squares[:, 1::2]
        units = np.repeat(np.sqrt(squares), 2, axis=1)
        low, high, precision, power = prior.table[
            :, [kernels.LOW, kernels.HIGH, kernels.PRECISION, kernels.PAIR_POWER]
        ].T
        tilt = 0.5 * (prior.widths[::2] ** -2 - precision) * squares
        limits = np.stack(np.broadcast_arrays(low**2 / squares, high**2 / squares, tilt, power), axis=2)
        limits = np.where(np.abs(limits) < 1e-20, 0, np.minimum(limits, 1e30))
        self._scaled = [
            np.ascontiguousarray(array, np.float32)
            for array in (self._mean / units, self._root / units[:, :, None], limits)
        ]
        self._ln_scale = shrunk.ln_integral() + prior.ln_constant - 0.5 * np.log(squares) @ power
        self._normals = work_space(self.block_size // WIDTH, 2 * pairs, dtype=np.float32)
        self._weights = np.empty((count * self.block_size // WIDTH, WIDTH), np.float32)

    def block(self, draws: int, keep: bool) -> Block:
        count, groups = len(self._mean), draws // WIDTH
        normals, weights = self._normals[:groups], self._weights[: count * groups].reshape(count, groups, WIDTH)
        _fill_stratified(normals.reshape(groups, -1, 2, WIDTH), self._rng)
        mean, root, limits = self._scaled
        kernels.weigh_plain(mean, root, limits, normals, weights)

        def amplitudes(points: np.ndarray, chosen: np.ndarray) -> np.ndarray:
            picked = normals[chosen // WIDTH, :, chosen % WIDTH]
            return self._mean[points] + np.einsum("nij,nj->ni", self._root[points], picked)

        return Block(self._ln_scale, weights.reshape(count, draws), amplitudes)


class CarefulProposal:
    """For priors that are singular, or that cut deep into the likelihood.

    The Gaussian is pulled within the bounds, and flattened against those that it presses on. Pairs are then drawn
    one by one, the least significant first, each from a mixture with the prior's spike at zero amplitude.
    """

    block_size = 512

    def __init__(
        self, gaussians: Gaussians, shrunk: Gaussians, prior: AmplitudePrior, theta: Theta, rng: np.random.Generator
    ) -> None:
        self._prior, self._theta, self._rng = prior, theta, rng
        count, pairs = len(gaussians), gaussians.size // 2
        fitted = sites.fit(shrunk, prior)
        turns = 2 * np.pi * rng.random((count, pairs))
        fitted.table[:, :, kernels.TURN_COS], fitted.table[:, :, kernels.TURN_SIN] = np.cos(turns), np.sin(turns)
        fitted.table[:, :, kernels.SHIFT] = rng.random((count, pairs))
        self._order, self._walls = fitted.order, fitted.walls
        self._sites = np.take_along_axis(fitted.table, self._order[:, :, None], axis=1)
        self._gaussians, ln_factor = fitted.times(gaussians)
        self._spikes = sites.spikes(
            self._gaussians,
            sites.by_pair(prior)[self._order],
            prior.finest[self._order],
            self._order // prior.pairs_per_mode,
        )
        self._sites[:, :, kernels.LEAST_SPIKE_SHARE] *= self._spikes[:, :, 2] > 0
        self._ln_scale = self._gaussians.ln_integral() + ln_factor + prior.ln_constant
        self._work = work_space(2 * pairs), work_space(pairs)

    def block(self, draws: int, keep: bool) -> Block:
        (count, pairs), groups = self._order.shape, draws // WIDTH
        randoms = work_space(groups, pairs, 3)
        _fill_stratified(randoms[:, :, :2], self._rng)
        randoms[:, :, 2] = self._rng.random((groups, pairs, WIDTH))
        drawn = np.empty((count if keep or self._prior.log_density else 1, groups, 2 * pairs, WIDTH))
        ln_weights = np.empty((count, groups, WIDTH))
        gaussian = self._gaussians.mean, self._gaussians.covariance_root
        tables = self._order, self._sites, self._spikes, self._walls, self._prior.table
        kernels.weigh_careful(*gaussian, *tables, randoms, ln_weights, drawn, *self._work)
        if self._prior.log_density:
            theta = {name: np.repeat(np.broadcast_to(values, count), draws) for name, values in self._theta.items()}
            rows = drawn.transpose(0, 1, 3, 2).reshape(count * draws, -1)
            ln_weights += self._prior.ln_correction(rows, theta).reshape(ln_weights.shape)
        ln_greatest, weights = np.empty(count), np.empty(ln_weights.shape, np.float32)
        kernels.exponentiate(ln_weights, ln_greatest, weights)
        return Block(
            self._ln_scale + ln_greatest,
            weights.reshape(count, draws),
            lambda points, chosen: drawn[points, chosen // WIDTH, :, chosen % WIDTH],
        )
