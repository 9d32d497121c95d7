"""The careful proposal, for priors that are singular, or that cut deep into the likelihood.

It imitates the prior in two steps.

1. The likelihood is multiplied by a Gaussian T(B), which pulls it within the prior's bounds.
2. The pairs are drawn from L T one by one, the least significant first, each given those before it. A pair that may be
   near zero comes from a mixture of its Gaussian and the prior's spike there.

The likelihood cancels from the weight:

    w = L π / q = ∫ L T dB × π(B) / T(B) / Π (a pair's mixture / its Gaussian).

The Gaussian of step 1 is

    T(B) = Π over pairs exp(−½ precision |B|² + force · B) × Π over bounds exp(−½ (row · (B, −1))²)

The first factors are the *tilts*. They hold the Gaussian that stands in for the prior, and they move the likelihood
within the bounds. The second are the *boundary factors*. Where the likelihood peaks beyond a bound, the posterior is a
thin layer inside it, and these make the proposal thin there too.

A prior that is flat in A goes as 1/|B| in B, and a log-uniform one as 1/|B|². Where the likelihood reaches zero
amplitude, Gaussian draws under such a prior have weights of infinite variance. So a share of that pair's draws comes
from a *spike*: a disc or ring about zero, with the prior's own profile. `careful_kernels.py` gives its density.

The weights divide T and the mixtures out again, so they decide only how efficient the draws are.
"""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH, work_space
from firefly_mpi.inference.amplitudes import careful_kernels, weight_kernels
from firefly_mpi.inference.amplitudes.careful_kernels import BY_RATIO, KINDS_OF_BOUND, LOWER, UPPER
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.amplitudes.proposals import Block, fill_stratified
from firefly_mpi.inference.priors import Theta
from firefly_mpi.likelihood.gaussians import Gaussians

# Inward from a bound that it presses on, the posterior falls off exponentially. A boundary factor is a Gaussian that
# covers this layer: so many decay lengths wide, and centred so many deep.
_LAYER_WIDTH = 2.5
_LAYER_DEPTH = 1.5
# A mean presses on a bound only if its modulus is at least this share of the bound's radius.
_NEAR_BOUND = 0.7

# A pair within so many standard deviations of its spike takes at least this share of its draws from it. The more
# weight a prior can hold at small amplitudes, the greater are both.
_FLAT_REACH, _FLAT_SHARE = 5, 0.03
_LOG_UNIFORM_REACH, _LOG_UNIFORM_SHARE = 7, 0.1
_HIDDEN_REACH, _HIDDEN_SHARE = 8, 0.3  # For a density of the user's that hides weight there.


@dataclass(frozen=True)
class TiltedPairs:
    """Where the tilts leave each pair, by point and pair in the usual order.

    Attributes:
        chi_square_to_zero: the squared distance from its mean to B = 0, in standard deviations.
        chi_square_to_floor: likewise along that line, but only as far as the lower bound. It is 0 within that bound.
        is_in_arc: whether the force alone has carried it out to its lower bound. It then lies in a narrow arc of that
            circle, not all round it.
    """

    chi_square_to_zero: np.ndarray
    chi_square_to_floor: np.ndarray
    is_in_arc: np.ndarray


def _tilted_pairs(mean: np.ndarray, covariance: np.ndarray, low: np.ndarray, is_pushed: np.ndarray) -> TiltedPairs:
    x = mean[:, 0::2]
    y = mean[:, 1::2]
    modulus = np.hypot(x, y)
    variances = np.diagonal(covariance, axis1=1, axis2=2)
    xx = variances[:, 0::2]
    yy = variances[:, 1::2]
    xy = np.diagonal(covariance, offset=1, axis1=1, axis2=2)[:, 0::2]

    determinant = np.maximum(xx * yy - xy * xy, 1e-12 * xx * yy)
    chi_square_to_zero = (x * x * yy - 2 * x * y * xy + y * y * xx) / determinant
    part_outside_floor = np.clip(1 - low / (modulus + 1e-300), 0, 1)
    chi_square_to_floor = chi_square_to_zero * part_outside_floor**2

    is_on_floor = (chi_square_to_floor < 0.1) & ((low - modulus) ** 2 < 0.1 * np.minimum(xx, yy))
    is_far_from_zero = modulus**2 > 25 * (xx + yy)
    return TiltedPairs(chi_square_to_zero, chi_square_to_floor, is_in_arc=is_pushed & is_on_floor & is_far_from_zero)


def _boundary_rows(prior: AmplitudePrior, mean: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """By point and bound, for each that some point's mean presses on. A row is zero at the points that do not.

    Each bound is made straight at the mean, which is by point and pair, as x + iy.
    """
    count, pairs = mean.shape
    rows = [np.empty((count, 0, 2 * pairs + 1))]
    if prior.pairs_per_mode > 1:
        return rows[0]
    modulus = np.abs(mean) + 1e-300
    own = np.eye(pairs)

    def add(kind: int, mode: int, factors: np.ndarray, limit: float, radius: np.ndarray | float) -> None:
        """The bound Σ factor × |B| ≤ limit, at which this mode has that radius."""
        is_near = modulus[:, mode] > _NEAR_BOUND * radius
        # The tilt's slope at the bound balances the likelihood's, which is one over the layer's decay length.
        inverse_width = multipliers[:, kind, mode] * np.where(is_near, radius, 0.0) / _LAYER_WIDTH
        if inverse_width.any():
            normal = (factors * mean / modulus).view(float)
            centre_in_widths = (inverse_width * limit - _LAYER_DEPTH / _LAYER_WIDTH) * (inverse_width > 0)
            rows.append(np.column_stack([inverse_width[:, None] * normal, centre_in_widths])[:, None])

    for mode, law in enumerate(prior.laws):
        add(UPPER, mode, own[mode], limit=law.high, radius=law.high)
        if (parent := law.relative_to) is not None:
            factors = own[mode] - law.max_ratio * own[parent]
            add(BY_RATIO, mode, factors, limit=0.0, radius=law.max_ratio * modulus[:, parent])
        if law.low > 0:
            add(LOWER, mode, -own[mode], limit=-law.low, radius=law.low)
    return np.concatenate(rows, axis=1)


def _times_tilts(
    gaussians: Gaussians, boundary_rows: np.ndarray, order: np.ndarray, recipes: np.ndarray
) -> tuple[Gaussians, np.ndarray]:
    """L T, with its pairs in `order`; and ln of a constant factor that those Gaussians leave out."""
    count = len(gaussians)

    # The likelihood is exp(−½ |factor · (B, −1)|²), so the boundary factors are just further rows.
    rows = np.concatenate([gaussians.factor, boundary_rows], axis=1)
    amplitude_columns = (2 * order[:, :, None] + (0, 1)).reshape(count, -1)
    columns = np.column_stack([amplitude_columns, np.full(count, gaussians.size)])
    rows_in_order = rows[np.arange(count)[:, None], :, columns].transpose(0, 2, 1)
    without_forces = Gaussians.from_rows(rows_in_order, np.repeat(recipes["precision"], 2, axis=1))
    if not recipes["force"].any():
        return without_forces, np.zeros(count)

    # Completing the square: a linear term F · B adds R⁻ᵀ F to R B̂.
    shift = np.einsum("nij,ni->nj", without_forces.covariance_root, recipes["force"].copy().view(float))
    factor = without_forces.factor.copy()
    factor[:, :-1, -1] += shift
    return Gaussians(factor), np.sum(shift * (without_forces.projection + shift / 2), axis=1)


def _shape_spikes(recipes: np.ndarray, tilted: Gaussians, order: np.ndarray, prior: AmplitudePrior) -> None:
    """Fill in their sizes. The pairs of `recipes` and of `tilted` are in `order`."""
    low = prior.by_pair["low"][order]
    hidden_scales = prior.hidden_scales[order]
    is_steep = prior.by_pair["mode_power"][order] > 0  # The density falls faster than 1/|B|.

    # Of each pair, given those that are drawn before it.
    deviations = np.diagonal(tilted.covariance_root, axis1=1, axis2=2)
    variance = deviations[:, 0::2] * deviations[:, 1::2]

    # One standard deviation, or several decay lengths of a Gaussian tail that is cut from below.
    outer = np.minimum(np.sqrt(low**2 + variance + 6 * np.minimum(low**2, variance)), prior.by_pair["high"][order])
    inner = np.maximum(low, np.minimum(hidden_scales, outer / 10))

    # A logarithmic scale needs a floor: an inner radius, or else a core.
    has_floor = (is_steep & (low > 0)) | (hidden_scales > 0)
    needs_core = is_steep & ~has_floor & (prior.pairs_per_mode > 1)
    core = np.where(needs_core, _resolved_size(tilted, variance, order, prior.pairs_per_mode), 0)
    is_logarithmic = has_floor | (core > 0)
    start = np.where(is_logarithmic, inner + core, outer)  # The second only keeps an unused logarithm finite.

    recipes["inner_radius"] = inner
    recipes["outer_radius"] = outer
    recipes["span"] = np.where(is_logarithmic, np.log((outer + core) / start), outer - inner)
    recipes["is_logarithmic"] = is_logarithmic
    recipes["core"] = core
    recipes["least_share"] *= recipes["span"] > 0


def _resolved_size(tilted: Gaussians, variance: np.ndarray, order: np.ndarray, pairs_per_mode: int) -> np.ndarray:
    """By point and pair: its mean's modulus, plus the least standard deviation among its mode's pairs.

    Detectors that are nearly aligned see one combination of a mode's two pairs. Along the other, the prior falls
    steeply, from the size of what they do see.
    """
    points = np.arange(len(order))[:, None]
    by_mode = np.empty((pairs_per_mode, len(order), order.shape[1] // pairs_per_mode))
    modes, places = np.divmod(order, pairs_per_mode)
    by_mode[places, points, modes] = variance
    return np.sqrt(by_mode.min(axis=0)[points, modes]) + np.abs(tilted.mean.view(complex))


def _least_shares(pairs: TiltedPairs, prior: AmplitudePrior) -> np.ndarray:
    """By point and pair, in the usual order. It is 0 for a pair that needs no spike."""
    is_log_uniform = (prior.by_pair["mode_power"] > 0) & (prior.pairs_per_mode == 1)
    reach = np.where(is_log_uniform, _LOG_UNIFORM_REACH, _FLAT_REACH)
    share = np.where(is_log_uniform, _LOG_UNIFORM_SHARE, _FLAT_SHARE)

    # A lower bound leaves a ring, which a Gaussian covers as badly as it does a peak.
    has_peak_or_ring = (prior.by_pair["pair_power"] > 0) | (prior.by_pair["low"] > 0)
    is_within_reach = (pairs.chi_square_to_floor < reach**2) & ~pairs.is_in_arc
    under_laws = np.where(has_peak_or_ring & is_within_reach, share, 0.0)

    where_hidden = np.where(pairs.chi_square_to_zero < _HIDDEN_REACH**2, _HIDDEN_SHARE, 0.0)
    return np.where(prior.hidden_scales > 0, where_hidden, under_laws)


class CarefulProposal:
    """For any prior. A draw costs about ten times as much as a plain one.

    Any `given` pairs are drawn first, and from their normals as they are. So a caller of `weigh` can place them.

    Attributes:
        tilted: L T, with the pairs in the reverse of the order in which they are drawn.
        ln_scale: by point, ln of the unit of the weights.
    """

    block_size = 512

    def __init__(
        self,
        gaussians: Gaussians,
        prior: AmplitudePrior,
        theta: Theta,
        rng: np.random.Generator,
        given: slice = slice(0, 0),
    ) -> None:
        self._prior = prior
        self._theta = theta
        self._rng = rng

        shrunk = gaussians.shrunk(prior.widths**-2)
        count, size = shrunk.mean.shape
        mean = shrunk.mean.copy()
        covariance = shrunk.covariance_root @ shrunk.covariance_root.transpose(0, 2, 1).copy()
        multipliers = np.zeros((count, KINDS_OF_BOUND, size // 2))
        forces = np.zeros((count, size))
        careful_kernels.tilt_into_bounds(mean, covariance, prior.table, multipliers, forces)
        pairs = _tilted_pairs(mean, covariance, prior.by_pair["low"], is_pushed=multipliers[:, LOWER] > 0)

        # A boundary factor is straight, so it suits a lower bound only along a narrow arc.
        multipliers[:, LOWER] *= pairs.is_in_arc
        self._boundary_rows = _boundary_rows(prior, mean.view(complex), multipliers)

        recipes = np.zeros((count, size // 2), careful_kernels.RECIPE)
        recipes["precision"] = prior.widths[::2] ** -2 + multipliers[:, UPPER] + multipliers[:, BY_RATIO]
        recipes["force"] = forces.view(complex)
        recipes["least_share"] = _least_shares(pairs, prior)
        recipes["turn"] = np.exp(2j * np.pi * rng.random(recipes.shape))
        recipes["shift"] = rng.random(recipes.shape)
        recipes["least_share"][:, given] = 0
        recipes["turn"][:, given] = 1

        # By point: the pairs' usual indices, from the most significant pair to the least, and then the given ones.
        ranks = -pairs.chi_square_to_zero
        ranks[:, given] = np.inf
        self._order = np.argsort(ranks, axis=1, kind="stable")
        self._recipes = recipes.take(self._order + size // 2 * np.arange(count)[:, None])
        self.tilted, ln_factor = _times_tilts(gaussians, self._boundary_rows, self._order, self._recipes)
        self.ln_scale = self.tilted.ln_integral() + ln_factor + prior.ln_constant
        _shape_spikes(self._recipes, self.tilted, self._order, prior)

    def block(self, draws: int, keep: bool) -> Block:
        count, pairs = self._order.shape
        groups = draws // WIDTH

        randoms = work_space(groups, pairs, careful_kernels.RANDOMS_PER_PAIR)
        fill_stratified(randoms[:, :, : careful_kernels.UNIFORM], self._rng)
        randoms[:, :, careful_kernels.UNIFORM] = self._rng.random((groups, pairs, WIDTH))
        ln_weights, drawn = self.weigh(randoms[None], keep)

        ln_greatest = np.empty(count)
        weights = np.empty(ln_weights.shape, np.float32)
        weight_kernels.exponentiate(ln_weights, ln_greatest, weights)

        def amplitudes(chosen: np.ndarray) -> np.ndarray:
            group, lane = np.divmod(chosen, WIDTH)
            return drawn[np.arange(count), group, :, lane]

        return Block(self.ln_scale + ln_greatest, weights, amplitudes)

    def weigh(self, randoms: np.ndarray, keep: bool) -> tuple[np.ndarray, np.ndarray]:
        """ln w and B of the draws that these random numbers make, in the shapes that `weigh_careful` describes."""
        count, pairs = self._order.shape
        groups = randoms.shape[1]
        stored_points = count if keep or self._prior.log_density else 1
        drawn = np.empty((stored_points, groups, 2 * pairs, WIDTH))
        ln_weights = np.empty((count, groups, WIDTH))
        careful_kernels.weigh_careful(
            self.tilted.mean,
            self.tilted.covariance_root,
            self._order,
            self._recipes,
            self._boundary_rows,
            self._prior.table,
            randoms,
            ln_weights,
            drawn,
            work_space(2 * pairs),
            work_space(pairs),
        )
        if self._prior.log_density:
            ln_weights += self._ln_correction(drawn)
        return ln_weights, drawn

    def _ln_correction(self, drawn: np.ndarray) -> np.ndarray:
        """ln of the user's density over the laws', by point, group and lane."""
        count, groups, size, _ = drawn.shape
        draws = groups * WIDTH
        rows = drawn.transpose(0, 1, 3, 2).reshape(count * draws, size)
        theta = {name: np.repeat(np.broadcast_to(values, count), draws) for name, values in self._theta.items()}
        return self._prior.ln_correction(rows, theta).reshape(count, groups, WIDTH)
