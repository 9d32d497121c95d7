"""The significance with which a mode's amplitude A excludes zero, under a prior that is flat in A.

P is the posterior mass where p(A) < p(0), and the significance is Φ⁻¹(1 − P/2). Savage and Dickey's ratio gives p(0)
exactly. Where P is small, it lies in a tail that no sample reaches, so that tail is analysed by itself.
"""

import math
from collections.abc import Callable

import numpy as np

from firefly_mpi._util.smoothing import smoothed
from firefly_mpi.results.credibility import sigmas

# From an amplitude to ln of the posterior mass above it, and samples of that part.
Tail = Callable[[float], tuple[float, np.ndarray]]
_LEAST_SHARE, _LEAST_COUNT, _BINS, _MOST_TAILS = 0.01, 60, 4096, 4
# Beyond this many σ a Gaussian tail serves: a factor of two in P then moves the result by under 0.09σ.
_GAUSSIAN_BEYOND = 8


def significance(amplitudes: np.ndarray, ln_density_at_zero: float, tail: Tail | None) -> float:
    """In σ. With no way to analyse the `tail`, it is taken to be Gaussian."""
    return sigmas(_ln_mass_below(amplitudes, ln_density_at_zero, tail))


def _ln_densities(amplitudes: np.ndarray) -> np.ndarray:
    """At each sample. The kernel is reflected at the two ends, where the prior may cut the density off."""
    counts, edges = np.histogram(amplitudes, _BINS)
    step = edges[1] - edges[0]
    spread = np.ptp(np.quantile(amplitudes, [0.16, 0.84])) / 2
    width = max(spread * len(amplitudes) ** -0.2 / step, 1)  # Scott's rule, in bins.
    density = smoothed(counts, np.array([[width**2]]), "reflect") / (step * len(amplitudes))
    return np.log(np.interp(amplitudes, edges[1:] - step / 2, density))


def _counted(ln_densities: np.ndarray, ln_level: float) -> float | None:
    """ln of the share of the samples below a density, if they are enough to count."""
    below = int(np.sum(ln_densities < ln_level))
    return math.log(below / len(ln_densities)) if below >= max(_LEAST_COUNT, _LEAST_SHARE * len(ln_densities)) else None


def _ln_mass_below(amplitudes: np.ndarray, ln_level: float, tail: Tail | None) -> float:
    ln_densities = _ln_densities(amplitudes)
    if (ln_share := _counted(ln_densities, ln_level)) is not None:
        return ln_share
    depth = math.sqrt(2 * max(ln_densities.max() - ln_level, 1))
    median, one_sigma, two_sigma = np.quantile(amplitudes, [0.5, 0.8413, 0.9772])
    width = two_sigma - one_sigma
    # In a tail, the mass beyond a point is the density there times a length that changes only slowly.
    start, length = two_sigma + width * max(depth - 2.3, 0), width / depth
    for _ in range(_MOST_TAILS if tail and depth < _GAUSSIAN_BEYOND else 0):
        assert tail
        ln_mass, beyond = tail(start)
        length = float(np.median(beyond - start)) / math.log(2)
        excess = ln_mass - math.log(length) - ln_level
        if excess > 0 and (ln_share := _counted(_ln_densities(beyond), ln_level - ln_mass)) is not None:
            return ln_mass + ln_share
        if -2 < excess <= 0:
            break
        start = max(start + (excess - 0.5) * length, (start + median) / 2)
    return ln_level + math.log(length)
