"""The spikes of the careful proposal: where they lie, and which pairs get one.

A prior that is flat in A goes as 1/|B| in B, and a log-uniform one as 1/|B|². Where the likelihood reaches zero
amplitude, Gaussian draws under such a prior have weights of infinite variance. So a share of that pair's draws comes
from a *spike*: a disc or ring about zero, with the prior's own profile. `spike_kernels.py` gives its density.

The weights divide by the mixture's density, so the choices here decide only how efficient the draws are.
"""

import numpy as np

from firefly_mpi.inference.amplitudes import spike_kernels
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.amplitudes.prior_kernels import HIGH, LOW, MODE_POWER, PAIR_POWER
from firefly_mpi.inference.amplitudes.tilts import TiltedPairs, Tilts
from firefly_mpi.likelihood.gaussians import Gaussians

# A pair within so many standard deviations of its spike takes at least this share of its draws from it. The more
# weight a prior can hold at small amplitudes, the greater are both.
_FLAT_REACH, _FLAT_SHARE = 5, 0.03
_LOG_UNIFORM_REACH, _LOG_UNIFORM_SHARE = 7, 0.1
_HIDDEN_REACH, _HIDDEN_SHARE = 8, 0.3  # For a density of the user's that hides weight there.


def table_of_spikes(tilted: Gaussians, tilts: Tilts, prior: AmplitudePrior) -> np.ndarray:
    """The table that `spike_kernels.py` describes. Its pairs are in the tilts' order, as those of `tilted` are."""
    order = tilts.order
    low = prior.column(LOW)[order]
    high = prior.column(HIGH)[order]
    hidden_scales = prior.hidden_scales[order]
    is_steep = prior.column(MODE_POWER)[order] > 0  # The density falls faster than 1/|B|.

    # Of each pair, given those that are drawn before it.
    deviations = np.diagonal(tilted.covariance_root, axis1=1, axis2=2)
    variance = deviations[:, 0::2] * deviations[:, 1::2]

    # One standard deviation, or several decay lengths of a Gaussian tail that is cut from below.
    outer = np.minimum(np.sqrt(low**2 + variance + 6 * np.minimum(low**2, variance)), high)
    inner = np.maximum(low, np.minimum(hidden_scales, outer / 10))

    # A logarithmic scale needs a floor: an inner radius, or else a core.
    has_floor = (is_steep & (low > 0)) | (hidden_scales > 0)
    needs_core = is_steep & ~has_floor & (prior.pairs_per_mode > 1)
    core = np.where(needs_core, _resolved_size(tilted, variance, modes=order // prior.pairs_per_mode), 0)
    is_logarithmic = has_floor | (core > 0)
    start = np.where(is_logarithmic, inner + core, outer)  # The second only keeps an unused logarithm finite.
    span = np.where(is_logarithmic, np.log((outer + core) / start), outer - inner)

    least_shares = np.take_along_axis(_least_shares(tilts.pairs, prior), order, axis=1)

    table = np.empty((*order.shape, spike_kernels.SPIKE_COLUMNS))
    table[:, :, spike_kernels.INNER_RADIUS] = inner
    table[:, :, spike_kernels.OUTER_RADIUS] = outer
    table[:, :, spike_kernels.SPAN] = span
    table[:, :, spike_kernels.IS_LOGARITHMIC] = is_logarithmic
    table[:, :, spike_kernels.CORE] = core
    table[:, :, spike_kernels.LEAST_SHARE] = least_shares * (span > 0)
    return table


def _resolved_size(tilted: Gaussians, variance: np.ndarray, modes: np.ndarray) -> np.ndarray:
    """By point and pair: its mean's modulus, plus the least standard deviation among its mode's pairs.

    Detectors that are nearly aligned see one combination of a mode's two pairs. Along the other, the prior falls
    steeply, from the size of what they do see. `modes` tells whose each pair is.
    """
    is_same_mode = modes[:, :, None] == modes[:, None, :]
    least_variance = np.where(is_same_mode, variance[:, None, :], np.inf).min(axis=2)
    return np.sqrt(least_variance) + np.abs(tilted.mean.view(complex))


def _least_shares(pairs: TiltedPairs, prior: AmplitudePrior) -> np.ndarray:
    """By point and pair, in the usual order. It is 0 for a pair that needs no spike."""
    is_log_uniform = (prior.column(MODE_POWER) > 0) & (prior.pairs_per_mode == 1)
    reach = np.where(is_log_uniform, _LOG_UNIFORM_REACH, _FLAT_REACH)
    share = np.where(is_log_uniform, _LOG_UNIFORM_SHARE, _FLAT_SHARE)

    # A lower bound leaves a ring, which a Gaussian covers as badly as it does a peak.
    has_peak_or_ring = (prior.column(PAIR_POWER) > 0) | (prior.column(LOW) > 0)
    is_within_reach = (pairs.chi_square_to_floor < reach**2) & ~pairs.is_in_arc
    under_laws = np.where(has_peak_or_ring & is_within_reach, share, 0.0)

    where_hidden = np.where(pairs.chi_square_to_zero < _HIDDEN_REACH**2, _HIDDEN_SHARE, 0.0)
    return np.where(prior.hidden_scales > 0, where_hidden, under_laws)
