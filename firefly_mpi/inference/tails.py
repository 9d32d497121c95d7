"""The posterior density of one mode's amplitude A, from zero out to its far tail, under a prior that is flat in A.

At each of some amplitudes, it is an integral over θ, over the mode's direction in B, and over the other modes:

1. θ has nodes that all the amplitudes share, as in `samplers/families.py`.
2. The direction is a *ray*. It is drawn from the mode's Gaussian, given a precision that brings it to that amplitude.
   For a far tail the precision is negative: see `tail_kernels.py`.
3. The other modes come from the careful proposal, given this one.

All the amplitudes share their random numbers, so the density is smooth, and its ratios have less noise than it has.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH
from firefly_mpi.inference.amplitudes.careful import CarefulProposal
from firefly_mpi.inference.amplitudes.careful_kernels import RANDOMS_PER_PAIR, UNIFORM
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.problem import Problem
from firefly_mpi.inference.samplers.families import Nodes, Pilots, proposal_for
from firefly_mpi.inference.samplers.mixture import ln_total
from firefly_mpi.inference.tail_kernels import aim_rays
from firefly_mpi.inference.weights import LN_NOTHING
from firefly_mpi.parallel.tasks import chunks

# The density is followed to at most this many times the bound of the mode's prior.
_REACH = 10
_AMPLITUDES, _NEAR_THE_CROSSING = 2 * WIDTH, WIDTH // 2
_NODES_PER_DIMENSION, _NODES_AT_A_TIME = 1000, 256
_RAYS_TO_EXPLORE, _RAYS = 2, 4
_CLEAR_FALL = 3.0
# Where no draw lies within the other modes' bounds, the density is taken to be this far below p(0).
_LEAST_LN_RATIO = -40.0


@dataclass(frozen=True)
class Density:
    """`ln_ratios` are ln p(A) − ln p(0), at these rising `amplitudes`. Beyond the last, it keeps its value."""

    amplitudes: np.ndarray
    ln_ratios: np.ndarray

    def ln_ratio_at(self, amplitudes: np.ndarray) -> np.ndarray:
        """p is even in A, since the phases are uniform. So it is interpolated in A²."""
        return np.interp(amplitudes**2, self.amplitudes**2, self.ln_ratios)


def amplitude_density(problem: Problem, mode: int, width: float, fall: float, rng: np.random.Generator) -> Density:
    """Until it has fallen well below p(0). `width` is about that of its peak, and `fall` about ln of peak over p(0)."""
    laws = list(problem.amplitudes.laws)
    reach = _REACH * laws[mode].high
    laws[mode] = replace(laws[mode], high=1.001 * reach)
    integrand = _Integrand(replace(problem, amplitudes=AmplitudePrior(laws)), mode, width, rng)

    # Only a density that is nearly level needs many nodes: it is hard to tell where that one falls through p(0).
    all_nodes = _NODES_PER_DIMENSION * max(problem.ndim, 2)
    count = all_nodes if fall < _CLEAR_FALL else all_nodes // 2
    to_explore = partial(integrand.ln_values, amplitudes=_spaced(width, reach, WIDTH), rays=_RAYS_TO_EXPLORE)
    proposal = proposal_for(to_explore, max(problem.ndim, 1), 4 * all_nodes, rng, Pilots(depth=1.5 * fall + 5))
    rough = integrand.density(Nodes.of(proposal, count // 8, rng), _spaced(width, reach, _AMPLITUDES))
    return integrand.density(Nodes.of(proposal, count, rng), _finer(rough, width))


def _spaced(width: float, end: float, count: int) -> np.ndarray:
    """Amplitudes from next to zero on: evenly spaced for a few widths, and then in a fixed ratio."""
    steps = np.linspace(0, np.arcsinh(end / (2 * width)), count)
    return 2 * width * np.sinh(np.maximum(steps, 1e-3 * steps[1]))


def _finer(rough: Density, width: float) -> np.ndarray:
    """Amplitudes as far as any mass counts beside p(0) × width. More of them lie where p last falls through p(0)."""
    amplitudes = rough.amplitudes
    ln_masses = rough.ln_ratios + np.log(np.maximum(amplitudes / width, 1))
    end = amplitudes[min(np.flatnonzero(ln_masses > -6)[-1] + 1, _AMPLITUDES - 1)]
    last_above = min(np.flatnonzero(rough.ln_ratios >= 0)[-1], _AMPLITUDES - 2)
    near = np.linspace(amplitudes[last_above], amplitudes[last_above + 1], _NEAR_THE_CROSSING + 1)[1:]
    return np.sort(np.r_[_spaced(width, end, _AMPLITUDES - _NEAR_THE_CROSSING), near])


@dataclass(frozen=True)
class _Integrand:
    """∫ L π dB over all B in which this mode has a given amplitude."""

    problem: Problem
    mode: int
    width: float
    rng: np.random.Generator

    def density(self, nodes: Nodes, amplitudes: np.ndarray) -> Density:
        parts = chunks(len(nodes.cube), _NODES_AT_A_TIME)
        by_node = np.concatenate([self.ln_values(nodes.cube[part], amplitudes, _RAYS) for part in parts])
        ln_densities = ln_total(by_node + nodes.ln_weights[:, None])
        return Density(amplitudes, np.maximum(ln_densities - ln_densities[0], _LEAST_LN_RATIO))

    def ln_values(self, cube: np.ndarray, amplitudes: np.ndarray, rays: int) -> np.ndarray:
        """ln of an unbiased estimate, by point of the unit cube and amplitude.

        Whether p rises or falls from zero can decide a significance. So small amplitudes share their rays, and the two
        senses of a ray share the other modes' random numbers. That leaves no noise that is linear in A.
        """
        problem, rng = self.problem, self.rng
        values, ln_excess = problem.parameters.explore(cube[:, : problem.ndim])
        own = problem.amplitudes.pairs_per_mode
        given = slice(self.mode * own, (self.mode + 1) * own)
        theta = problem.parameters.named(values)
        careful = CarefulProposal(problem.gaussians(values), problem.amplitudes, theta, rng, given)

        count = len(cube)
        others = careful.tilted.size // 2 - own
        in_lanes = amplitudes.reshape(-1, WIDTH)
        of_others = rng.standard_normal((count, 1, rays, others, RANDOMS_PER_PAIR, 1))
        of_others[..., UNIFORM, 0] = rng.random((count, 1, rays, others))
        randoms = np.empty((count, len(in_lanes), 2 * rays, others + own, RANDOMS_PER_PAIR, WIDTH))
        randoms[:, :, :, :others] = np.repeat(of_others, 2, axis=2)

        ln_factors = np.empty((*randoms.shape[:3], WIDTH))
        normals = rng.standard_normal((count, rays, 2 * own + 1))
        aim_rays(*_principal_axes(careful, 2 * own), in_lanes, 2 * self.width, normals, randoms, ln_factors)
        ln_weights, _ = careful.weigh(randoms.reshape(count, -1, *randoms.shape[3:]), keep=False)

        by_draw = np.fmax(ln_factors + ln_weights.reshape(ln_factors.shape), LN_NOTHING).transpose(2, 0, 1, 3)
        ln_means = ln_total(by_draw).reshape(count, -1) - np.log(2 * rays)
        return np.fmax(ln_means + (careful.ln_scale + ln_excess)[:, None], LN_NOTHING)


def _principal_axes(careful: CarefulProposal, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first four arguments of `aim_rays`, for the Gaussian of the last so many entries of B.

    Its Q is Σ r²/share over the pairs. That equals A² where their moduli r have those shares of A.
    """
    root = careful.tilted.covariance_root[:, -size:, -size:]
    mean = np.ascontiguousarray(careful.tilted.mean[:, -size:])
    deviations = np.linalg.norm(root.reshape(len(root), size // 2, -1), axis=2)
    moduli = np.abs(mean.view(complex)) + 3 * deviations
    scaled = root / np.sqrt(np.repeat(moduli / moduli.sum(axis=1, keepdims=True), 2, axis=1))[:, :, None]

    squares, axes = np.linalg.eigh(scaled.transpose(0, 2, 1) @ scaled)
    squares = np.maximum(squares, 1e-14 * squares[:, -1:])  # Rounding can leave one negative.
    centres = np.einsum("nij,ni->nj", axes, careful.tilted.projection[:, -size:])
    return squares, np.ascontiguousarray(centres), np.ascontiguousarray(axes), root @ axes
