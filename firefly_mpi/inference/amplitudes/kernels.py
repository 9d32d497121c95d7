"""Compiled weighted draws of the amplitudes. Each SIMD lane holds one draw."""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import (
    WIDTH,
    Vector,
    at_least,
    at_most,
    exp,
    floor,
    load,
    log,
    spread,
    sqrt,
    store,
    where_less,
)

# Columns of the table of priors, which has a row for each mode.
LOW, HIGH, PRECISION, PAIR_POWER, MODE_POWER, RATIO, PARENT, UNIFORM_RATIO, PRIOR_COLUMNS = range(9)
# Columns of the table of sites, which has a row for each point and pair. A site is the factor
# exp(−½ SHRINK |B|² + FORCE · B) by which a proposal imitates the prior.
SHRINK, FORCE_X, FORCE_Y, LEAST_SPIKE_SHARE, TURN_COS, TURN_SIN, SHIFT, SITE_COLUMNS = range(8)


@helper
def _mode_amplitude(moduli: np.ndarray, mode: int, pairs: int) -> Vector:
    total = load(moduli, mode * pairs)
    for pair in range(mode * pairs + 1, (mode + 1) * pairs):
        total += load(moduli, pair)
    return total


@helper
def _ln_prior_shape(moduli: np.ndarray, prior: np.ndarray) -> Vector:
    """ln of the target density in B, without its constant, from the modulus of each pair."""
    pairs = len(moduli) // len(prior)
    total = spread(0.0)
    for mode in range(len(prior)):
        amplitude = _mode_amplitude(moduli, mode, pairs)
        divisor = spread(1.0)
        for pair in range(mode * pairs, (mode + 1) * pairs):
            modulus = load(moduli, pair)
            total -= 0.5 * prior[mode, PRECISION] * modulus * modulus
            divisor *= modulus
        for _ in range(int(prior[mode, MODE_POWER])):
            divisor *= amplitude
        if prior[mode, PAIR_POWER]:
            total -= log(at_least(divisor, 1e-300))
        total = where_less(amplitude, prior[mode, LOW], -np.inf, total)
        total = where_less(prior[mode, HIGH], amplitude, -np.inf, total)
        if prior[mode, PARENT] >= 0:
            bound = prior[mode, RATIO] * _mode_amplitude(moduli, int(prior[mode, PARENT]), pairs)
            if prior[mode, UNIFORM_RATIO]:
                total -= log(at_least(bound * (1 / prior[mode, HIGH]), 1e-300))
            total = where_less(bound, amplitude, -np.inf, total)
    return total


@kernel
def ln_prior_shapes(moduli: np.ndarray, prior: np.ndarray) -> np.ndarray:
    shapes = np.empty((len(moduli), WIDTH))
    for group in range(len(moduli)):
        store(shapes, group, _ln_prior_shape(moduli[group], prior))
    return shapes


@kernel
def weigh_plain(means: np.ndarray, roots: np.ndarray, limits: np.ndarray, normals: np.ndarray, out: np.ndarray) -> None:
    """Weights of the draws mean + root · normal, in single precision: the path of the common priors.

    For each point and pair, `limits` holds the least and greatest |B|², the coefficient of |B|² in the log-weight,
    and whether the prior is flat in amplitude, which divides the weight by |B|.
    """
    count, size = means.shape
    for point in range(count):
        for group in range(len(normals)):
            exponent, product, inside = spread(np.float32(0)), spread(np.float32(1)), spread(np.float32(1))
            for pair in range(size // 2):
                x, y = spread(means[point, 2 * pair]), spread(means[point, 2 * pair + 1])
                for other in range(pair, size // 2):
                    first, second = load(normals, (group, 2 * other)), load(normals, (group, 2 * other + 1))
                    x = x + roots[point, 2 * pair, 2 * other] * first + roots[point, 2 * pair, 2 * other + 1] * second
                    y = y + roots[point, 2 * pair + 1, 2 * other] * first
                    y = y + roots[point, 2 * pair + 1, 2 * other + 1] * second
                square = x * x + y * y
                inside = where_less(square, limits[point, pair, 0], 0, inside)
                inside = where_less(square, limits[point, pair, 1], inside, 0)
                exponent += limits[point, pair, 2] * square
                if limits[point, pair, 3]:
                    product *= square
            store(out, (point, group), inside * exp(at_most(exponent, 40)) / sqrt(product + 1e-30))


@helper
def _draw_pair(
    centre_x: Vector,
    centre_y: Vector,
    root: tuple[float, float, float],
    spike: np.ndarray,
    least_share: float,
    x: Vector,
    y: Vector,
    uniform: Vector,
) -> tuple[Vector, Vector, Vector]:
    """Draw one pair from a mixture of its conditional Gaussian and the prior's own spike around zero amplitude.

    Takes a standard normal (x, y). Returns the draw in those coordinates, and ln of the mixture's density over
    the Gaussian's. The spike's share follows a rough estimate of its posterior mass; any share would be exact.
    """
    a, b, d = root
    low, top, span, is_log, core = spike[0], spike[1], spike[2], spike[3], spike[4]
    variance = a * d
    zero_y = centre_y * (1 / d)
    zero_x = (centre_x - b * zero_y) * (1 / a)
    centre_square = centre_x * centre_x + centre_y * centre_y
    distance_square = zero_x * zero_x + zero_y * zero_y
    if low * low > 0.01 * variance:
        gap = at_least(1 - low / sqrt(centre_square + 1e-300), 0.0)
        distance_square *= gap * gap
    typical_square = at_least(centre_square + (a * a + b * b + d * d), low * low)
    odds = exp(at_least(-0.5 * distance_square, -50.0)) * (0.5 * span / variance)
    odds *= typical_square + core * sqrt(typical_square) if is_log else sqrt(typical_square)
    share = at_most(at_least(odds / (1 + odds), least_share), 0.9)

    level = at_most(uniform / share, 1.0)
    radius = (low + core) * exp(level * span) - core if is_log else low + level * span
    stretch = radius / sqrt(x * x + y * y + 1e-300)
    spike_y = (y * stretch - centre_y) * (1 / d)
    spike_x = (x * stretch - centre_x - b * spike_y) * (1 / a)
    x, y = where_less(uniform, share, spike_x, x), where_less(uniform, share, spike_y, y)

    drawn_x, drawn_y = centre_x + a * x + b * y, centre_y + d * y
    square = drawn_x * drawn_x + drawn_y * drawn_y + 1e-300
    modulus = sqrt(square)
    density = where_less(square, top * top, variance / (span * (square + core * modulus if is_log else modulus)), 0.0)
    density = where_less(square, low * low, 0.0, density)
    exponent = 0.5 * (x * x + y * y)
    # A draw from the spike that a rounding has put just outside it keeps its vanishing weight.
    overflow = where_less(uniform, share, at_least(exponent - 300, 0.0), 0.0)
    density = where_less(uniform, share, where_less(0.0, density, density, 1e100), density)
    return x, y, log(1 - share + share * density * exp(at_most(exponent, 300.0))) + overflow


@kernel
def weigh_careful(
    means: np.ndarray,
    roots: np.ndarray,
    order: np.ndarray,
    sites: np.ndarray,
    spikes: np.ndarray,
    walls: np.ndarray,
    prior: np.ndarray,
    randoms: np.ndarray,
    ln_weights: np.ndarray,
    draws: np.ndarray,
    normals: np.ndarray,
    moduli: np.ndarray,
) -> None:
    """Log-weights of draws made one pair after another, from the last to the first, for any built-in prior.

    `means`, `roots`, `sites` and `spikes` list the pairs in each point's own `order`; `draws` is filled in the usual
    order, for every point or, if it has one row, for none but the last. `normals` and `moduli` are work space.
    A row of `walls`, in the usual order too, is a further factor exp(−½ (row · (B, −1))²) of the proposal.
    """
    count, pairs = order.shape
    for point in range(count):
        kept = min(point, len(draws) - 1)
        for group in range(len(randoms)):
            ln_weight = spread(0.0)
            for pair in range(pairs - 1, -1, -1):
                site, row = sites[point, pair], 2 * pair
                centre_x, centre_y = spread(means[point, row]), spread(means[point, row + 1])
                for column in range(row + 2, 2 * pairs):
                    centre_x += roots[point, row, column] * load(normals, column)
                    centre_y += roots[point, row + 1, column] * load(normals, column)
                a, b, d = roots[point, row, row], roots[point, row, row + 1], roots[point, row + 1, row + 1]
                first, second = load(randoms, (group, pair, 0)), load(randoms, (group, pair, 1))
                x = site[TURN_COS] * first - site[TURN_SIN] * second
                y = site[TURN_SIN] * first + site[TURN_COS] * second
                if site[LEAST_SPIKE_SHARE]:
                    uniform = load(randoms, (group, pair, 2)) + site[SHIFT]
                    uniform -= floor(uniform)
                    spike, least = spikes[point, pair], site[LEAST_SPIKE_SHARE]
                    x, y, ln_excess = _draw_pair(centre_x, centre_y, (a, b, d), spike, least, x, y, uniform)
                    ln_weight -= ln_excess
                store(normals, row, x)
                store(normals, row + 1, y)
                x, y = centre_x + a * x + b * y, centre_y + d * y
                square = x * x + y * y
                ln_weight += 0.5 * site[SHRINK] * square - site[FORCE_X] * x - site[FORCE_Y] * y
                store(moduli, order[point, pair], sqrt(square))
                store(draws, (kept, group, 2 * order[point, pair]), x)
                store(draws, (kept, group, 2 * order[point, pair] + 1), y)
            for wall in range(walls.shape[1]):
                if walls[point, wall, -1]:
                    depth = spread(-walls[point, wall, -1])
                    for column in range(2 * pairs):
                        depth += walls[point, wall, column] * load(draws, (kept, group, column))
                    ln_weight += 0.5 * depth * depth
            store(ln_weights, (point, group), ln_weight + _ln_prior_shape(moduli, prior))


@kernel
def exponentiate(ln_weights: np.ndarray, ln_scales: np.ndarray, weights: np.ndarray) -> None:
    """Fill in each point's greatest log-weight, and its weights relative to that."""
    lanes = np.empty((1, WIDTH))
    for point in range(len(ln_weights)):
        greatest = spread(-1e300)
        for group in range(ln_weights.shape[1]):
            greatest = at_least(load(ln_weights, (point, group)), greatest)
        store(lanes, 0, greatest)
        ln_scales[point] = -1e300
        for lane in range(WIDTH):
            ln_scales[point] = max(ln_scales[point], lanes[0, lane])
        for group in range(ln_weights.shape[1]):
            relative = load(ln_weights, (point, group)) - ln_scales[point]
            store(lanes, 0, where_less(relative, -40.0, 0.0, exp(at_least(relative, -40.0))))
            for lane in range(WIDTH):
                weights[point, group, lane] = lanes[0, lane]


@kernel
def sum_weights(weights: np.ndarray) -> np.ndarray:
    """Each point's sum of weights, and of their squares."""
    sums, lanes = np.zeros((2, len(weights))), np.empty((2, WIDTH), np.float32)
    for point in range(len(weights)):
        total = square = spread(np.float32(0))
        for group in range(weights.shape[1]):
            weight = load(weights, (point, group))
            total += weight
            square += weight * weight
        store(lanes, 0, total)
        store(lanes, 1, square)
        for lane in range(WIDTH):
            sums[0, point] += lanes[0, lane]
            sums[1, point] += lanes[1, lane]
    return sums


@kernel
def find_draws(weights: np.ndarray, points: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """For each of these points, the first draw at which the running sum of its weights passes its threshold."""
    found = np.zeros(len(points), np.int64)
    for index in range(len(points)):
        total, start, row = 0.0, 0, weights[points[index]]
        # Whole groups are passed over first: their sums do not wait on each other.
        while start + WIDTH < len(row):
            group = np.float32(0)
            for lane in range(WIDTH):
                group += row[start + lane]
            if total + group >= thresholds[index] * (1 - 1e-5):
                break
            total, start = total + float(group), start + WIDTH
        for draw in range(start, len(row)):
            if row[draw] > 0:
                found[index] = draw
                total += row[draw]
                if total > thresholds[index]:
                    break
    return found
