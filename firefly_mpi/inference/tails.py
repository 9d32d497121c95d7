"""The evidence in a far tail of one mode's amplitude A, under a prior that is flat in A between two bounds.

Along any ray from zero, that mode's Gaussian times its prior has a closed integral. So the tail is drawn from directly,
however far out it lies. The other modes follow from their Gaussian given that draw, and are weighed by their priors.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from firefly_mpi.inference.amplitudes.prior import AuxiliaryPrior
from firefly_mpi.inference.problem import Problem
from firefly_mpi.inference.samplers import tempering
from firefly_mpi.inference.samplers.tempering import Draws
from firefly_mpi.likelihood.gaussians import Gaussians

# The rays are turned at random, so too few would add noise but no bias.
_RAYS = 96
_DRAWS_OF_OTHER_MODES = 16
# ln of a weight of zero.
_NOTHING = -1e30


@dataclass(frozen=True)
class _InRing:
    """By point: ln of the mean of 1/A within the ring, over the Gaussian; and one draw of the mode by that weight.

    The draw is given as the standard normal `offsets` along the orthonormal `directions` that move this mode.
    """

    ln_mean: np.ndarray
    moduli: np.ndarray
    directions: np.ndarray
    offsets: np.ndarray


def integrate_tail(problem: Problem, mode: int, effective_draws: int, rng: np.random.Generator) -> Draws:
    """For modes of one pair. The draws' details are this mode's A."""
    prior = problem.amplitudes
    stand_in = AuxiliaryPrior.standing_in_for(prior, "gaussian")
    repeats = _DRAWS_OF_OTHER_MODES if len(prior.laws) > 1 else 1

    def integrand(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, ln_excess = problem.parameters.explore(cube)
        gaussians = problem.gaussians(values).shrunk(stand_in.precision)
        ring = _in_ring(gaussians, mode, prior.laws[mode].low, prior.laws[mode].high, rng)
        normals = rng.standard_normal((len(cube), gaussians.size, repeats))
        normals += ring.directions @ (ring.offsets[:, :, None] - ring.directions.transpose(0, 2, 1) @ normals)
        amplitudes = gaussians.mean[:, :, None] + gaussians.covariance_root @ normals
        amplitudes = amplitudes.transpose(0, 2, 1).reshape(-1, gaussians.size)
        ln_ratios = (prior.ln_built_in(amplitudes) - stand_in.ln_density(amplitudes)).reshape(-1, repeats)
        ln_ratio = np.logaddexp.reduce(ln_ratios, axis=1) - math.log(repeats) + np.log(ring.moduli)
        ln_values = gaussians.ln_integral() + stand_in.ln_constant + ring.ln_mean + ln_ratio + ln_excess
        return np.fmax(ln_values, _NOTHING), ring.moduli

    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return tempering.integrate(integrand, problem.ndim, effective_draws, rng)


def _in_ring(gaussians: Gaussians, mode: int, low: float, high: float, rng: np.random.Generator) -> _InRing:
    """It works where this mode's Gaussian is a standard normal about `centres`."""
    count = len(gaussians)
    pair = slice(2 * mode, 2 * mode + 2)
    directions, triangles = np.linalg.qr(gaussians.covariance_root[:, pair].transpose(0, 2, 1))
    roots = triangles.transpose(0, 2, 1)
    centres = np.linalg.solve(roots, gaussians.mean[:, pair, None])[:, :, 0]

    turns = np.exp(2j * np.pi * rng.random((count, 1)) / _RAYS) * np.exp(2j * np.pi * np.arange(_RAYS) / _RAYS)
    rays = np.stack([turns.real, turns.imag], axis=1)
    stretches = np.linalg.norm(roots @ rays, axis=1)
    along = np.einsum("ni,nir->nr", centres, rays)
    across = centres[:, :1] * rays[:, 1] - centres[:, 1:] * rays[:, 0]
    ln_beyond_low = log_ndtr(along - low / stretches)
    within = -np.expm1(log_ndtr(along - high / stretches) - ln_beyond_low)
    ln_by_ray = np.fmax(ln_beyond_low + np.log(within / stretches) - 0.5 * across**2, _NOTHING)

    highest = ln_by_ray.max(axis=1)
    cumulative = np.cumsum(np.exp(ln_by_ray - highest[:, None]), axis=1)
    ln_mean = highest + np.log(cumulative[:, -1] / _RAYS) + 0.5 * math.log(2 * math.pi)
    points = np.arange(count)
    chosen = np.argmax(cumulative > rng.random((count, 1)) * cumulative[:, -1:], axis=1)
    ln_beyond = ln_beyond_low[points, chosen] + np.log1p(-rng.random(count) * within[points, chosen])
    radii = along[points, chosen] - ndtri_exp(ln_beyond)
    offsets = radii[:, None] * rays[points, :, chosen] - centres
    return _InRing(ln_mean, radii * stretches[points, chosen], directions, offsets)
