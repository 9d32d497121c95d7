"""The compiled parts of the careful proposal, which `careful.py` derives.

The tilts pull a Gaussian in B within the prior's bounds.
Each bound is imposed on a pair's mean square E|B|², by a Lagrange multiplier λ ≥ 0. An upper bound multiplies the
Gaussian by exp(−½ λ |B|²). A lower bound would need exp(+½ λ |B|²), which could leave no Gaussian. So it acts through
the slope of that factor at the mean, as exp(force · B) with force = λ × mean. A bound on a ratio does both: it pulls
its own mode in, and pushes the parent out.

The multipliers are found by Newton steps on one at a time.

A pair is drawn from a mixture of its Gaussian and its spike.
Given the pairs that are already drawn, this pair's Gaussian is B = centre + root · z, with z standard normal and

    root = [[xx, xy],
            [ 0, yy]].

Its density is exp(−½ |z|²) / (2π xx yy). The spike has a uniform phase, and a modulus r between an inner and an outer
radius. Its density in B is 1 / (2π span r), or on a logarithmic scale 1 / (2π span r (r + core)).
"""

from typing import Any

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import Vector, at_least, at_most, exp, floor, load, log, spread, sqrt, store, where_less
from firefly_mpi.inference.amplitudes.weight_kernels import ln_prior_shape

# The kinds of bound.
UPPER = 0
BY_RATIO = 1
LOWER = 2
KINDS_OF_BOUND = 3

_MOST_PASSES = 2000
# The pushes have settled once they move the mean by less than this, in squared standard deviations.
_SETTLED_MOVE = 1e-3

# How one pair is drawn at one point.
RECIPE = np.dtype(
    [
        ("precision", float),  # Its tilt is exp(−½ precision |B|² + force · B).
        ("force", complex),
        ("inner_radius", float),  # Of its spike.
        ("outer_radius", float),
        ("span", float),  # From the inner radius to the outer, on the spike's own scale.
        ("is_logarithmic", int),  # Whether that scale is ln(r + core), or r itself.
        ("core", float),
        ("least_share", float),  # Of the draws. It is 0 for a pair that has no spike.
        ("turn", complex),  # It makes the shared random numbers its own: the normals are turned by this,
        ("shift", float),  # and this is added to the uniform number, modulo 1.
    ]
)
Recipe = Any

_GREATEST_SHARE = 0.9
# This keeps an exponential within double precision.
_GREATEST_EXPONENT = 300.0

# The entries xx, xy and yy.
Root = tuple[float, float, float]

# The random numbers of one pair in one draw.
NORMAL_X = 0
NORMAL_Y = 1
UNIFORM = 2
RANDOMS_PER_PAIR = 3


@helper
def _mean_square(mean: np.ndarray, covariance: np.ndarray, pair: int) -> float:
    """E|B|² of one pair."""
    row = 2 * pair
    x, y = mean[row], mean[row + 1]
    return x * x + y * y + covariance[row, row] + covariance[row + 1, row + 1]


@helper
def _mean_square_slope(mean: np.ndarray, covariance: np.ndarray, pair: int) -> float:
    """−dE|B|²/dλ, which is half the variance of |B|²."""
    row = 2 * pair
    x, y = mean[row], mean[row + 1]
    xx = covariance[row, row]
    xy = covariance[row, row + 1]
    yy = covariance[row + 1, row + 1]
    return 2 * (x * x * xx + 2 * x * y * xy + y * y * yy) + xx * xx + 2 * xy * xy + yy * yy


@helper
def _add_precision(mean: np.ndarray, covariance: np.ndarray, pair: int, step: float, column: np.ndarray) -> None:
    """Multiply a Gaussian by exp(−½ step |B|²) of one pair, in place, by the Sherman–Morrison formula.

    `column` is work space.
    """
    size = len(mean)
    for axis in range(2 * pair, 2 * pair + 2):
        for i in range(size):
            column[i] = covariance[i, axis]
        gain = step / (1 + step * column[axis])
        centre = mean[axis]
        for i in range(size):
            mean[i] -= gain * column[i] * centre
            for j in range(size):
                covariance[i, j] -= gain * column[i] * column[j]


@helper
def _typical_amplitude(mean: np.ndarray, covariance: np.ndarray, mode: int, pairs_per_mode: int) -> float:
    """The sum of the root-mean-square moduli of a mode's pairs."""
    amplitude = 0.0
    for pair in range(mode * pairs_per_mode, (mode + 1) * pairs_per_mode):
        amplitude += np.sqrt(_mean_square(mean, covariance, pair))
    return amplitude


@helper
def _greatest_modulus(mean: np.ndarray, covariance: np.ndarray, prior: np.ndarray, pair: int, kind: int) -> float:
    """What a bound of this kind leaves one pair, if its mode's pairs keep their shares of the amplitude."""
    pairs_per_mode = len(mean) // 2 // len(prior)
    mode = pair // pairs_per_mode
    modulus = np.sqrt(_mean_square(mean, covariance, pair))
    share = modulus / _typical_amplitude(mean, covariance, mode, pairs_per_mode)
    if kind == UPPER:
        return share * prior[mode].high

    parent_amplitude = 0.0
    if prior[mode].parent >= 0:
        parent_amplitude = _typical_amplitude(mean, covariance, prior[mode].parent, pairs_per_mode)
    if parent_amplitude > 0:
        return share * prior[mode].ratio * parent_amplitude
    return np.inf


@helper
def _push_outward(
    mean: np.ndarray, covariance: np.ndarray, prior: np.ndarray, multipliers: np.ndarray, forces: np.ndarray
) -> float:
    """Update the forces of lower bounds and of ratios, for modes of one pair.

    Returns how far the mean moved, in squared standard deviations.
    """
    moved = 0.0
    for mode in range(len(prior)):
        row = 2 * mode
        square = _mean_square(mean, covariance, mode)
        slope = _mean_square_slope(mean, covariance, mode)
        shortfall = prior[mode].low / np.sqrt(square) - 1
        wanted = multipliers[LOWER, mode] + shortfall * square / slope
        # Any larger, and the ring outside the bound could hold a second peak, which a push to one side would hide.
        greatest = 0.4 / (covariance[row, row] + covariance[row + 1, row + 1])
        multipliers[LOWER, mode] = min(max(wanted, 0.0), greatest)

        total_multiplier = multipliers[LOWER, mode]
        for child in range(len(prior)):
            if prior[child].parent == mode:
                total_multiplier += multipliers[BY_RATIO, child] * prior[child].ratio ** 2

        for axis in range(row, row + 2):
            change = total_multiplier * mean[axis] - forces[axis]
            forces[axis] += change
            moved += change * change * covariance[axis, axis]
            for i in range(len(mean)):
                mean[i] += covariance[i, axis] * change
    return moved


@kernel
def tilt_into_bounds(
    means: np.ndarray, covariances: np.ndarray, prior: np.ndarray, all_multipliers: np.ndarray, forces: np.ndarray
) -> None:
    """Find the multipliers that bring each pair's E|B|² within its bounds.

    Args:
        means, covariances: each point's Gaussian, which is tilted in place.
        prior: the table of priors.
        all_multipliers: zeros, to be filled in by point, kind of bound and pair.
        forces: zeros, to be filled in by point and entry of B. They stay zero if a mode has several pairs.
    """
    count, size = means.shape
    pairs = size // 2
    has_forces = pairs == len(prior)
    work_space = np.empty(size)
    for point in range(count):
        mean = means[point]
        covariance = covariances[point]
        multipliers = all_multipliers[point]
        for _ in range(_MOST_PASSES):
            is_settled = True
            for pair in range(pairs):
                for kind in range(UPPER, BY_RATIO + 1):
                    square = _mean_square(mean, covariance, pair)
                    slope = _mean_square_slope(mean, covariance, pair)
                    excess = np.sqrt(square) / _greatest_modulus(mean, covariance, prior, pair, kind) - 1
                    if kind == BY_RATIO and has_forces and prior[pair].parent >= 0:
                        # The same multiplier pushes the parent out, which closes the gap as well.
                        parent_slope = _mean_square_slope(mean, covariance, prior[pair].parent)
                        slope += 2 * prior[pair].ratio ** 4 * parent_slope

                    newton_step = min(excess, 1e3) * 2 * square / slope
                    step = max(newton_step, -0.5 * multipliers[kind, pair])  # The multiplier stays positive.

                    # A step matters if it moves the pair by a fair part of its width, or of the layer at the bound.
                    move = abs(step) * np.sqrt(slope)
                    if move > 0.2 / (1 + multipliers[kind, pair] * np.sqrt(slope)):
                        is_settled = False
                        multipliers[kind, pair] += step
                        _add_precision(mean, covariance, pair, step, work_space)
            if has_forces and _push_outward(mean, covariance, prior, multipliers, forces[point]) > _SETTLED_MOVE:
                is_settled = False
            if is_settled:
                break


@helper
def _standardised(x: Vector, y: Vector, root: Root) -> tuple[Vector, Vector]:
    """root⁻¹ · (x, y)."""
    xx, xy, yy = root
    normal_y = y * (1 / yy)
    normal_x = (x - xy * normal_y) * (1 / xx)
    return normal_x, normal_y


@helper
def _spike_share(centre_x: Vector, centre_y: Vector, root: Root, spike: Recipe) -> Vector:
    """A rough estimate of the posterior mass in the spike. The weights are exact whatever this share is."""
    xx, xy, yy = root
    inner = spike.inner_radius
    variance = xx * yy

    # The squared distance from the centre to the spike, in standard deviations.
    normal_x, normal_y = _standardised(centre_x, centre_y, root)
    centre_square = centre_x * centre_x + centre_y * centre_y
    distance_square = normal_x * normal_x + normal_y * normal_y
    if inner * inner > 0.01 * variance:
        part_outside = at_least(1 - inner / sqrt(centre_square + 1e-300), 0.0)
        distance_square *= part_outside * part_outside

    # The odds are about the Gaussian's density at the spike, over the spike's at the Gaussian's typical modulus.
    typical_square = at_least(centre_square + (xx * xx + xy * xy + yy * yy), inner * inner)
    odds = exp(at_least(-0.5 * distance_square, -50.0)) * (0.5 * spike.span / variance)
    if spike.is_logarithmic:
        odds *= typical_square + spike.core * sqrt(typical_square)
    else:
        odds *= sqrt(typical_square)

    share = odds / (1 + odds)
    return at_most(at_least(share, spike.least_share), _GREATEST_SHARE)


@helper
def _spike_radius(level: Vector, spike: Recipe) -> Vector:
    """The modulus below which this share of the spike lies."""
    if spike.is_logarithmic:
        return (spike.inner_radius + spike.core) * exp(level * spike.span) - spike.core
    return spike.inner_radius + level * spike.span


@helper
def _spike_over_peak(x: Vector, y: Vector, root: Root, spike: Recipe) -> Vector:
    """The spike's density at B = (x, y), over the Gaussian's at its centre."""
    xx, _, yy = root
    square = x * x + y * y + 1e-300
    modulus = sqrt(square)
    divisor = square + spike.core * modulus if spike.is_logarithmic else modulus
    ratio = xx * yy / (spike.span * divisor)
    ratio = where_less(square, spike.outer_radius * spike.outer_radius, ratio, 0.0)
    return where_less(square, spike.inner_radius * spike.inner_radius, 0.0, ratio)


@helper
def draw_with_spike(
    centre_x: Vector,
    centre_y: Vector,
    root: Root,
    spike: Recipe,
    normal_x: Vector,
    normal_y: Vector,
    uniform: Vector,
) -> tuple[Vector, Vector, Vector]:
    """Turn a standard normal z and a uniform number into a draw from the mixture.

    Returns the two entries of the draw's z, and ln of the mixture's density over the Gaussian's.
    """
    xx, xy, yy = root
    share = _spike_share(centre_x, centre_y, root, spike)

    # Where uniform < share the draw is the spike's. The uniform number then gives its modulus, and z its phase.
    radius = _spike_radius(at_most(uniform / share, 1.0), spike)
    stretch = radius / sqrt(normal_x * normal_x + normal_y * normal_y + 1e-300)
    spike_x, spike_y = _standardised(normal_x * stretch - centre_x, normal_y * stretch - centre_y, root)
    normal_x = where_less(uniform, share, spike_x, normal_x)
    normal_y = where_less(uniform, share, spike_y, normal_y)

    x = centre_x + xx * normal_x + xy * normal_y
    y = centre_y + yy * normal_y
    spike_over_peak = _spike_over_peak(x, y, root, spike)
    exponent = 0.5 * (normal_x * normal_x + normal_y * normal_y)

    # For a draw from the spike, the part of the exponent that would overflow is added after the logarithm.
    overflow = where_less(uniform, share, at_least(exponent - _GREATEST_EXPONENT, 0.0), 0.0)
    # A draw from the spike that a rounding has put just outside it keeps its vanishing weight.
    never_zero = where_less(0.0, spike_over_peak, spike_over_peak, 1e100)
    spike_over_peak = where_less(uniform, share, never_zero, spike_over_peak)

    mixture_over_gaussian = 1 - share + share * spike_over_peak * exp(at_most(exponent, _GREATEST_EXPONENT))
    return normal_x, normal_y, log(mixture_over_gaussian) + overflow


@kernel
def weigh_careful(
    means: np.ndarray,
    roots: np.ndarray,
    order: np.ndarray,
    recipes: np.ndarray,
    boundary_rows: np.ndarray,
    prior: np.ndarray,
    randoms: np.ndarray,
    ln_weights: np.ndarray,
    draws: np.ndarray,
    normals: np.ndarray,
    moduli: np.ndarray,
) -> None:
    """Draw B one pair after another, from the last to the first, and weigh it under any built-in prior.

    Args:
        means, roots: each point's tilted Gaussian, with its pairs in `order`. The roots are upper triangular.
        order: for each point, the pairs' usual indices.
        recipes: by point and pair, in that order.
        boundary_rows: each is a factor exp(−½ (row · (B, −1))²) of the proposal, with B in the usual order.
        prior: the table of priors.
        randoms: by point, group, pair, kind of number and lane. If they are of one point only, all share them.
        ln_weights: filled in, by point, group and lane.
        draws: filled in with B in the usual order, by point, group, entry and lane. If it has room for one point only,
            each overwrites the one before.
        normals, moduli: work space, for the z of each entry and the |B| of each pair.
    """
    count, pairs = order.shape
    for point in range(count):
        slot = min(point, len(draws) - 1)
        source = min(point, len(randoms) - 1)
        for group in range(randoms.shape[1]):
            ln_weight = spread(0.0)
            for pair in range(pairs - 1, -1, -1):
                # This pair's Gaussian, given the pairs after it.
                row = 2 * pair
                centre_x, centre_y = spread(means[point, row]), spread(means[point, row + 1])
                for column in range(row + 2, 2 * pairs):
                    centre_x += roots[point, row, column] * load(normals, column)
                    centre_y += roots[point, row + 1, column] * load(normals, column)
                xx = roots[point, row, row]
                xy = roots[point, row, row + 1]
                yy = roots[point, row + 1, row + 1]

                # Its standard normal z, which a draw from the spike may replace.
                shared_x = load(randoms, (source, group, pair, NORMAL_X))
                shared_y = load(randoms, (source, group, pair, NORMAL_Y))
                recipe = recipes[point, pair]
                cos, sin = recipe.turn.real, recipe.turn.imag
                normal_x = cos * shared_x - sin * shared_y
                normal_y = sin * shared_x + cos * shared_y
                if recipe.least_share:
                    uniform = load(randoms, (source, group, pair, UNIFORM)) + recipe.shift
                    uniform -= floor(uniform)
                    normal_x, normal_y, ln_mixture_over_gaussian = draw_with_spike(
                        centre_x, centre_y, (xx, xy, yy), recipe, normal_x, normal_y, uniform
                    )
                    ln_weight -= ln_mixture_over_gaussian
                store(normals, row, normal_x)
                store(normals, row + 1, normal_y)

                # Its B. The weight divides the tilt out again.
                x = centre_x + xx * normal_x + xy * normal_y
                y = centre_y + yy * normal_y
                square = x * x + y * y
                ln_weight += 0.5 * recipe.precision * square - recipe.force.real * x - recipe.force.imag * y

                usual_pair = order[point, pair]
                store(moduli, usual_pair, sqrt(square))
                store(draws, (slot, group, 2 * usual_pair), x)
                store(draws, (slot, group, 2 * usual_pair + 1), y)

            # The weight divides the boundary factors out too. A point that does not press on a bound has zeros there.
            for bound in range(boundary_rows.shape[1]):
                if boundary_rows[point, bound, -1]:
                    deviation = spread(-boundary_rows[point, bound, -1])
                    for column in range(2 * pairs):
                        deviation += boundary_rows[point, bound, column] * load(draws, (slot, group, column))
                    ln_weight += 0.5 * deviation * deviation

            store(ln_weights, (point, group), ln_weight + ln_prior_shape(moduli, prior))
