"""Compiled arithmetic on the weights of many draws, for any proposal."""

import numpy as np

from firefly_mpi.compiled.cache import kernel
from firefly_mpi.compiled.lanes import WIDTH, at_least, exp, load, spread, store, where_less

# A weight that is this far below its point's greatest counts as zero.
_LN_NEGLIGIBLE = -40.0
# It stands for ln 0 where −∞ would make NaNs.
_LN_NOTHING = -1e300
# A sum of one group in single precision is good to this share of itself.
_ROUNDING = 1e-5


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
def sum_weights(weights: np.ndarray) -> np.ndarray:
    """Two rows: each point's Σ w, and its Σ w². `weights` is by point, group and lane."""
    count, groups, _ = weights.shape
    sums = np.zeros((2, count))
    lanes = np.empty((2, WIDTH), np.float32)
    for point in range(count):
        total = spread(np.float32(0))
        total_of_squares = spread(np.float32(0))
        for group in range(groups):
            weight = load(weights, (point, group))
            total += weight
            total_of_squares += weight * weight
        store(lanes, 0, total)
        store(lanes, 1, total_of_squares)
        for lane in range(WIDTH):
            sums[0, point] += lanes[0, lane]
            sums[1, point] += lanes[1, lane]
    return sums


@kernel
def find_draws(weights: np.ndarray, points: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """For each of these points, the first draw at which the running sum of its weights passes its threshold.

    `weights` is by point and draw. If rounding keeps the sum below the threshold, it is the last draw with any weight.
    """
    found = np.zeros(len(points), np.int64)
    for index in range(len(points)):
        own_weights = weights[points[index]]
        threshold = thresholds[index]
        running_sum = 0.0

        # Whole groups are passed over first, which is faster: their sums do not wait on each other.
        start = 0
        while start + WIDTH < len(own_weights):
            group_sum = np.float32(0)
            for lane in range(WIDTH):
                group_sum += own_weights[start + lane]
            if running_sum + group_sum >= threshold * (1 - _ROUNDING):
                break
            running_sum += float(group_sum)
            start += WIDTH

        for draw in range(start, len(own_weights)):
            if own_weights[draw] > 0:
                found[index] = draw
                running_sum += own_weights[draw]
                if running_sum > threshold:
                    break
    return found
