"""The compiled weights of the plain proposal, which `plain.py` derives. Each SIMD lane holds one draw."""

import numpy as np

from firefly_mpi.compiled.cache import kernel
from firefly_mpi.compiled.lanes import at_most, exp, load, spread, sqrt, store, where_less

# Columns of the table of terms, which has a row for each point and pair.
LEAST_SQUARE = 0  # The prior's bounds on |B|².
GREATEST_SQUARE = 1
COEFFICIENT = 2  # Of |B|² in ln w.
IS_FLAT_IN_AMPLITUDE = 3  # Such a prior divides the weight by |B|.
TERM_COLUMNS = 4

# This keeps the square of a weight within single precision.
_GREATEST_EXPONENT = 40


@kernel
def weigh_plain(
    means: np.ndarray, roots: np.ndarray, terms: np.ndarray, normals: np.ndarray, weights: np.ndarray
) -> None:
    """Weigh the draws B = mean + root · normal, in single precision.

    Args:
        means: by point and entry of B.
        roots: each point's root of the covariance. It is upper triangular in blocks of 2 × 2.
        terms: the table of terms.
        normals: standard normals by group, entry of B and lane. All points share them.
        weights: filled in, by point, group and lane.
    """
    count, size = means.shape
    pairs = size // 2
    for point in range(count):
        for group in range(len(normals)):
            exponent = spread(np.float32(0))
            squared_divisor = spread(np.float32(1))
            is_inside = spread(np.float32(1))
            for pair in range(pairs):
                row = 2 * pair
                x, y = spread(means[point, row]), spread(means[point, row + 1])
                for other in range(pair, pairs):
                    column = 2 * other
                    normal_x = load(normals, (group, column))
                    normal_y = load(normals, (group, column + 1))
                    x = x + roots[point, row, column] * normal_x
                    x = x + roots[point, row, column + 1] * normal_y
                    y = y + roots[point, row + 1, column] * normal_x
                    y = y + roots[point, row + 1, column + 1] * normal_y

                square = x * x + y * y
                is_inside = where_less(square, terms[point, pair, LEAST_SQUARE], 0, is_inside)
                is_inside = where_less(square, terms[point, pair, GREATEST_SQUARE], is_inside, 0)
                exponent += terms[point, pair, COEFFICIENT] * square
                if terms[point, pair, IS_FLAT_IN_AMPLITUDE]:
                    squared_divisor *= square

            weight = is_inside * exp(at_most(exponent, _GREATEST_EXPONENT)) / sqrt(squared_divisor + 1e-30)
            store(weights, (point, group), weight)
