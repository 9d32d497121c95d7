"""Compiled weights of draws of B: the priors' shape, the plain proposal's weights, and sums over any weights.

Each SIMD lane holds one draw. A prior's shape is its density, without its constant.

A mode whose pairs have the moduli r₁, r₂, …, and whose amplitude is A = Σ r, contributes the factor

    exp(−½ precision Σ r²) / ((Π r)^pair_power × A^mode_power)

where low ≤ A ≤ high and A ≤ ratio × the parent's A. Elsewhere the density is zero. `prior.py` derives the powers.
"""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import WIDTH, Vector, at_least, at_most, exp, load, log, spread, sqrt, store, where_less

# The table of priors has one for each mode.
LAW = np.dtype(
    [
        ("low", float),
        ("high", float),
        ("precision", float),  # 1/σ² of a Gaussian prior, and otherwise 0.
        ("pair_power", int),  # 0 or 1.
        ("mode_power", int),  # It is 0 wherever that is.
        ("ratio", float),
        ("parent", int),  # The index of the mode that the ratio refers to, or −1.
        ("is_uniform_ratio", int),  # Whether the density is normalised anew below the ratio's bound.
    ]
)

# This keeps the square of a weight within single precision.
_GREATEST_EXPONENT = 40

# A weight that is this far below its point's greatest counts as zero.
_LN_NEGLIGIBLE = -40.0
# It stands for ln 0 where −∞ would make NaNs.
_LN_NOTHING = -1e300


@helper
def _mode_amplitude(moduli: np.ndarray, mode: int, pairs_per_mode: int) -> Vector:
    first_pair = mode * pairs_per_mode
    amplitude = load(moduli, first_pair)
    for pair in range(first_pair + 1, first_pair + pairs_per_mode):
        amplitude += load(moduli, pair)
    return amplitude


@helper
def ln_prior_shape(moduli: np.ndarray, prior: np.ndarray) -> Vector:
    """For one group of draws. `moduli` is by pair and lane, and `prior` is the table of priors."""
    pairs_per_mode = len(moduli) // len(prior)
    ln_shape = spread(0.0)
    for mode in range(len(prior)):
        law = prior[mode]
        amplitude = _mode_amplitude(moduli, mode, pairs_per_mode)

        divisor = spread(1.0)
        for pair in range(mode * pairs_per_mode, (mode + 1) * pairs_per_mode):
            modulus = load(moduli, pair)
            ln_shape -= 0.5 * law.precision * modulus * modulus
            divisor *= modulus
        for _ in range(law.mode_power):
            divisor *= amplitude
        if law.pair_power:
            ln_shape -= log(at_least(divisor, 1e-300))

        ln_shape = where_less(amplitude, law.low, -np.inf, ln_shape)
        ln_shape = where_less(law.high, amplitude, -np.inf, ln_shape)

        if law.parent >= 0:
            bound = law.ratio * _mode_amplitude(moduli, law.parent, pairs_per_mode)
            if law.is_uniform_ratio:
                # The constant normalises a density that is flat up to `high`, but this one ends at the bound.
                ln_shape -= log(at_least(bound * (1 / law.high), 1e-300))
            ln_shape = where_less(bound, amplitude, -np.inf, ln_shape)
    return ln_shape


@kernel
def ln_prior_shapes(moduli: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """By group and lane, from `moduli` by group, pair and lane."""
    ln_shapes = np.empty((len(moduli), WIDTH))
    for group in range(len(moduli)):
        store(ln_shapes, group, ln_prior_shape(moduli[group], prior))
    return ln_shapes


@kernel
def weigh_plain(
    means: np.ndarray,
    roots: np.ndarray,
    squares: np.ndarray,
    turns: np.ndarray,
    prior: np.ndarray,
    widths: np.ndarray,
    normals: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Weigh the draws B = mean + root · (turn × normal), as `proposals.py` derives.

    In units of its own root mean square, each pair fits single precision whatever the prior's range. The weights are
    divided by |B| in those units.

    Args:
        means, roots: each point's Gaussian. The roots are upper triangular.
        squares, turns: by point and pair, E|B|² and a complex number of modulus 1.
        prior, widths: as `AmplitudePrior` has them.
        normals: standard normals by group, entry of B and lane. All points share them.
        weights: filled in, by point, group and lane.
    """
    count, size = means.shape
    pairs = size // 2
    mean, root = np.empty(size, np.float32), np.empty((size, size), np.float32)
    least, greatest = np.empty(pairs, np.float32), np.empty(pairs, np.float32)  # The prior's bounds on |B|².
    coefficients = np.empty(pairs, np.float32)  # Of |B|² in ln w.
    for point in range(count):
        for pair in range(pairs):
            law, unit = prior[pair], squares[point, pair]
            # Single precision must neither underflow nor overflow.
            least[pair] = min(max(law.low**2 / unit, 1e-30), 1e30)
            greatest[pair] = min(law.high**2 / unit, 1e30)
            coefficients[pair] = 0.5 * (1 / widths[2 * pair] ** 2 - law.precision) * unit + 1e-20
            scale = 1 / np.sqrt(unit)
            for row in range(2 * pair, 2 * pair + 2):
                mean[row] = scale * means[point, row]
                for other in range(pair, pairs):
                    one, two = scale * roots[point, row, 2 * other], scale * roots[point, row, 2 * other + 1]
                    turn = turns[point, other]
                    root[row, 2 * other] = one * turn.real + two * turn.imag
                    root[row, 2 * other + 1] = two * turn.real - one * turn.imag

        for group in range(len(normals)):
            exponent = spread(np.float32(0))
            squared_divisor = is_inside = spread(np.float32(1))
            for pair in range(pairs):
                row = 2 * pair
                x, y = spread(mean[row]), spread(mean[row + 1])
                for column in range(np.uint64(row), np.uint64(size)):  # Unsigned indices need no test of their sign.
                    x += root[row, column] * load(normals, (group, column))
                    y += root[row + 1, column] * load(normals, (group, column))

                square = x * x + y * y
                is_inside = where_less(square, least[pair], 0, is_inside)
                is_inside = where_less(square, greatest[pair], is_inside, 0)
                exponent += coefficients[pair] * square
                if prior[pair].pair_power:
                    squared_divisor *= square

            weight = is_inside * exp(at_most(exponent, _GREATEST_EXPONENT)) / sqrt(squared_divisor + 1e-30)
            store(weights, (point, group), weight)


@kernel
def exponentiate(ln_weights: np.ndarray, ln_greatest: np.ndarray, weights: np.ndarray) -> None:
    """Fill in each point's greatest log-weight, and its weights relative to that, by point, group and lane."""
    count, groups, _ = ln_weights.shape
    lanes = np.empty((1, WIDTH))  # A vector's lanes can be read only from memory.
    for point in range(count):
        greatest_by_lane = spread(_LN_NOTHING)
        for group in range(groups):
            greatest_by_lane = at_least(load(ln_weights, (point, group)), greatest_by_lane)
        store(lanes, 0, greatest_by_lane)
        ln_greatest[point] = _LN_NOTHING
        for lane in range(WIDTH):
            ln_greatest[point] = max(ln_greatest[point], lanes[0, lane])

        for group in range(groups):
            ln_relative = load(ln_weights, (point, group)) - ln_greatest[point]
            relative = exp(at_least(ln_relative, _LN_NEGLIGIBLE))
            store(lanes, 0, where_less(ln_relative, _LN_NEGLIGIBLE, 0.0, relative))
            for lane in range(WIDTH):
                weights[point, group, lane] = lanes[0, lane]


@kernel
def sum_and_choose(weights: np.ndarray, levels: np.ndarray, sums: np.ndarray, chosen: np.ndarray) -> None:
    """Add each point's Σ w and Σ w² to the two rows of `sums`, and choose one of its draws by weight.

    `weights` is by point, group and lane. The choice is the draw at which the running sum, lane after lane, passes the
    point's level, as a share of Σ w. If rounding keeps it below, it is that lane's last draw with any weight.
    """
    count, groups, _ = weights.shape
    lanes = np.empty((2, WIDTH), np.float32)
    for point in range(count):
        total = total_of_squares = spread(np.float32(0))
        for group in range(groups):
            weight = load(weights, (point, group))
            total += weight
            total_of_squares += weight * weight
        store(lanes, 0, total)
        store(lanes, 1, total_of_squares)
        for lane in range(WIDTH):
            sums[0, point] += lanes[0, lane]
            sums[1, point] += lanes[1, lane]

        left = levels[point] * sums[0, point] * (1 - 1e-12)  # So it ends in a lane that has weight.
        lane = 0
        while lane < WIDTH - 1 and left > lanes[0, lane]:
            left -= lanes[0, lane]
            lane += 1
        for group in range(groups):
            if weights[point, group, lane] > 0:
                chosen[point] = group * WIDTH + lane
                left -= weights[point, group, lane]
                if left < 0:
                    break
