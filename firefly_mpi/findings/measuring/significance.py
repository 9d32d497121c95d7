"""The significance with which a mode's amplitude A excludes zero, under a prior that is flat in A.

With p(A) the posterior density,

    P = the posterior mass where p(A) < p(0),        significance = Φ⁻¹(1 − P/2).

No sample need lie near zero, since the Savage–Dickey ratio gives p(0) exactly (Dickey, Ann. Math. Statist. 42, 204,
1971): p(0) = prior(0) × Z(without the mode) / Z(with it).

P is found in the first of three ways that serves:

1. If enough samples have a density below p(0), they are counted.
2. Otherwise P lies in the upper tail, which no sample reaches. That tail is analysed by itself, from a threshold on.
   The threshold is moved until enough of the tail's samples can be counted.
3. A tail falls about exponentially. So P ≈ p(0) × its decay length near where p(A) = p(0). The length is that of the
   last tail that was analysed, at its start or its far end, or else a Gaussian's.
"""

import math
from collections.abc import Callable

import numpy as np

from firefly_mpi._util.smoothing import smoothed
from firefly_mpi.results.credibility import sigmas

# From a threshold in amplitude to ln of the posterior mass above it, and samples of that part.
Tail = Callable[[float], tuple[float, np.ndarray]]

_BINS = 4096
# Samples are enough to count if they are this many, and this share of all.
_LEAST_COUNT = 60
_LEAST_SHARE = 0.01
# The first threshold lies this many σ short of where a Gaussian would fall to p(0), and never below 2σ.
_SIGMAS_SHORT = 0.3
_MOST_TAILS = 4
# A threshold that is less than this many decay lengths past p(A) = p(0) is near enough to give the length there.
_NEAR_ENOUGH = 2
# So is a tail's far end that is less than this many short of it.
_NEAR_ENOUGH_AT_END = 4
# Beyond this many σ a Gaussian tail serves: a factor of two in P then moves the result by under 0.09σ.
_GAUSSIAN_BEYOND = 8


def significance(
    amplitudes: np.ndarray, ln_density_at_zero: float, tail: Tail | None, bound: float = math.inf
) -> float:
    """In σ, from posterior samples of A, whose prior ends at `bound`. With no `tail`, that is taken to be Gaussian."""
    return sigmas(_ln_mass_below(amplitudes, ln_density_at_zero, tail, bound))


def _ln_mass_below(amplitudes: np.ndarray, ln_level: float, tail: Tail | None, bound: float) -> float:
    """ln P: of the posterior mass where ln p(A) is below this level."""
    ln_densities = _ln_densities(amplitudes)
    ln_share = _ln_share_below(ln_densities, ln_level)
    if ln_share is not None:
        return ln_share

    # A Gaussian with the samples' upper flank falls to the level this many σ from its peak.
    gaussian_sigmas = math.sqrt(2 * max(ln_densities.max() - ln_level, 1))
    median, at_one_sigma, at_two_sigma = np.quantile(amplitudes, [0.5, 0.8413, 0.9772])
    sigma = at_two_sigma - at_one_sigma
    if tail is None or gaussian_sigmas >= _GAUSSIAN_BEYOND:
        decay_length = sigma / gaussian_sigmas
        return ln_level + math.log(decay_length)

    first_threshold = at_two_sigma + sigma * max(gaussian_sigmas - (2 + _SIGMAS_SHORT), 0)
    return _ln_mass_in_tail(tail, ln_level, first_threshold, median, bound)


def _ln_mass_in_tail(tail: Tail, ln_level: float, threshold: float, median: float, bound: float) -> float:
    """ln P, from analyses of the tail. `median` is that of the whole posterior."""
    for _ in range(_MOST_TAILS):
        ln_tail_mass, tail_samples = tail(threshold)
        decay_length, lengths_to_level = _as_exponential(tail_samples - threshold, ln_tail_mass, ln_level)

        if lengths_to_level > 0:
            # The tail's own samples have a density that is normalised to 1.
            ln_share = _ln_share_below(_ln_densities(tail_samples), ln_level - ln_tail_mass)
            if ln_share is not None:
                return ln_tail_mass + ln_share
        elif lengths_to_level > -_NEAR_ENOUGH:
            break

        just_short_of_level = threshold + (lengths_to_level - 0.5) * decay_length
        half_way_to_median = (threshold + median) / 2
        threshold = max(just_short_of_level, half_way_to_median)

        # Past the bound, a mode that cancels this one meets its own bound. A fit there can take many minutes.
        if lengths_to_level > 0 and threshold > bound:
            length_at_end, lengths_from_end = _at_far_end(tail_samples, ln_tail_mass, ln_level)
            if lengths_from_end < _NEAR_ENOUGH_AT_END:
                return ln_level + math.log(length_at_end)
    return ln_level + math.log(decay_length)


def _as_exponential(excesses: np.ndarray, ln_mass: float, ln_level: float) -> tuple[float, float]:
    """A tail's decay length, and how many of those lie from its start to the level. `excesses` are over that start."""
    # An exponential's median is ln 2 decay lengths, and its density at the start is its mass over that length.
    decay_length = float(np.median(excesses)) / math.log(2)
    ln_density_at_start = ln_mass - math.log(decay_length)
    return decay_length, ln_density_at_start - ln_level


def _at_far_end(tail_samples: np.ndarray, ln_tail_mass: float, ln_level: float) -> tuple[float, float]:
    """The same, for the farthest part of a tail that has enough samples."""
    start, *farthest = np.sort(tail_samples)[-_LEAST_COUNT - 1 :]
    ln_mass = ln_tail_mass + math.log(len(farthest) / len(tail_samples))
    return _as_exponential(np.array(farthest) - start, ln_mass, ln_level)


def _ln_densities(amplitudes: np.ndarray) -> np.ndarray:
    """ln of a kernel density estimate at each sample.

    The kernel's width is by Scott's rule (Multivariate Density Estimation, 1992). It is reflected at the two ends,
    where the prior may cut the density off.
    """
    count = len(amplitudes)
    counts, edges = np.histogram(amplitudes, _BINS)
    bin_width = edges[1] - edges[0]
    centres = edges[1:] - bin_width / 2

    q16, q84 = np.quantile(amplitudes, [0.16, 0.84])
    sigma = (q84 - q16) / 2
    kernel_bins = max(sigma * count**-0.2 / bin_width, 1)
    density = smoothed(counts, np.array([[kernel_bins**2]]), "reflect") / (bin_width * count)
    return np.log(np.interp(amplitudes, centres, density))


def _ln_share_below(ln_densities: np.ndarray, ln_level: float) -> float | None:
    """ln of the share of the samples whose density is below a level. None if they are too few to count."""
    below = int(np.sum(ln_densities < ln_level))
    if below < max(_LEAST_COUNT, _LEAST_SHARE * len(ln_densities)):
        return None
    return math.log(below / len(ln_densities))
