"""Compiled whitening and QR factorisation. Each SIMD lane works on one point of a batch.

Whitening is by the recursion of Levinson (J. Math. Phys. 25, 261, 1947) and Durbin (Rev. Int. Stat. Inst. 28, 233,
1960).
"""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import WIDTH, Vector, load, spread, sqrt, store

# Rows are folded into the factor a few at a time, so the work stays in the first-level cache at any length.
BLOCK_ROWS = 32


@kernel
def levinson(acf: np.ndarray, reflection: np.ndarray, variance: np.ndarray) -> int:
    """Fill in the reflection coefficients and prediction-error variances, by Schur's recursion.

    Returns the largest size at which the Toeplitz matrix of the ACF is positive definite.
    """
    forward, backward = acf.copy(), acf.copy()
    for order in range(len(acf)):
        variance[order] = backward[0]
        if not backward[0] > 1e-15 * acf[0]:
            return order
        ahead = forward[order + 1 :]
        k = ahead[0] / backward[0] if len(ahead) else 0.0
        reflection[order] = k
        for lag in range(len(ahead)):
            ahead[lag], backward[lag] = ahead[lag] - k * backward[lag], backward[lag] - k * ahead[lag]
    return len(acf)


@kernel
def prediction_errors(series: np.ndarray, reflection: np.ndarray) -> np.ndarray:
    """What is left of each sample after the best linear prediction from all those before it, by a lattice filter."""
    forward, backward = series.copy(), series.copy()
    for order in range(len(series) - 1):
        ahead, k = forward[order + 1 :], reflection[order]
        for lag in range(len(ahead)):
            ahead[lag], backward[lag] = ahead[lag] - k * backward[lag], backward[lag] - k * ahead[lag]
    return forward


@kernel
def series_from_errors(errors: np.ndarray, reflection: np.ndarray) -> np.ndarray:
    """The inverse of `prediction_errors`. Past the last coefficient it runs on as an autoregressive process."""
    series, backward = np.empty_like(errors), np.zeros(len(reflection))
    for t in range(len(errors)):
        value = errors[t]
        for order in range(min(t, len(reflection) - 1) - 1, -1, -1):
            value += reflection[order] * backward[order]
            backward[order + 1] = backward[order] - reflection[order] * value
        series[t] = backward[0] = value
    return series


@kernel
def weigh_by_inverse(whitened: np.ndarray, reflection: np.ndarray, deviation: np.ndarray, found: np.ndarray) -> None:
    """From d whitened backward, and listed from its last sample to its first: C⁻¹d, and the filter of the first.

    They fill the first two rows of `found`, which holds zeros. The third is for the filter in reverse, which ends where
    that row does, so that both are read forward.
    """
    count = len(whitened)
    predictor = found[1]
    predictor[0] = found[2, -1] = 1.0
    for order in range(count):
        later = found[0, count - 1 - order :]
        weight = whitened[order] / deviation[order]
        for lag in range(order + 1):
            later[lag] += weight * predictor[lag]
        if order + 1 < count:
            shifted, k = found[2, count - order - 2 :], reflection[order]
            for lag in range(len(shifted)):
                predictor[lag], shifted[lag] = predictor[lag] - k * shifted[lag], shifted[lag] - k * predictor[lag]


@helper
def _overlap(block: np.ndarray, one: int, other: int, rows: int) -> Vector:
    """Of two columns. With two sums, neither waits for its last addition."""
    even = spread(0.0)
    odd = spread(0.0)
    for row in range(0, rows - 1, 2):
        even += load(block, (one, row)) * load(block, (other, row))
        odd += load(block, (one, row + 1)) * load(block, (other, row + 1))
    if rows % 2:
        even += load(block, (one, rows - 1)) * load(block, (other, rows - 1))
    return even + odd


@helper
def fold(factor: np.ndarray, block: np.ndarray, rows: int, columns: np.ndarray) -> None:
    """Update an upper triangular factor with more rows, by Householder reflections. Its diagonal stays positive.

    Only these `columns` take part. The others must be zero in the factor.
    """
    for position in range(len(columns)):
        pivot = columns[position]
        diagonal = load(factor, (pivot, pivot))
        square = diagonal * diagonal + _overlap(block, pivot, pivot, rows)
        norm = sqrt(square)
        store(factor, (pivot, pivot), norm)
        head = diagonal + norm
        scale = 1 / (norm * head + 1e-300)
        for later in range(position + 1, len(columns)):
            column = columns[later]
            above = load(factor, (pivot, column))
            overlap = (head * above + _overlap(block, pivot, column, rows)) * scale
            store(factor, (pivot, column), overlap * head - above)
            for row in range(rows):
                store(block, (column, row), load(block, (column, row)) - overlap * load(block, (pivot, row)))


@helper
def unpack(factor: np.ndarray, factors: np.ndarray, first: int) -> None:
    """Give each point its own matrix, and clear the factor."""
    for lane in range(min(WIDTH, len(factors) - first)):
        for row in range(len(factor)):
            for column in range(row, len(factor)):
                factors[first + lane, row, column] = factor[row, column, lane]
    for row in range(len(factor)):
        for column in range(row, len(factor)):
            store(factor, (row, column), spread(0.0))


@kernel
def fold_matrices(
    matrices: np.ndarray, diagonals: np.ndarray, factors: np.ndarray, factor: np.ndarray, block: np.ndarray
) -> None:
    """Fill `factors` with the R of each matrix stacked under its diagonal one. The rest is work space."""
    count, height, columns = matrices.shape
    every_column = np.empty(columns, np.int64)
    for column in range(columns):  # `arange` is slow to compile.
        every_column[column] = column
    for first in range(0, count, WIDTH):
        for lane in range(WIDTH):
            for column in range(columns):
                factor[column, column, lane] = diagonals[min(first + lane, count - 1), column]
        for top in range(0, height, BLOCK_ROWS):
            rows = min(BLOCK_ROWS, height - top)
            for lane in range(WIDTH):
                point = min(first + lane, count - 1)
                for row in range(rows):
                    for column in range(columns):
                        block[column, row, lane] = matrices[point, top + row, column]
            fold(factor, block, rows, every_column)
        unpack(factor, factors, first)


@kernel
def invert_triangles(factors: np.ndarray, inverses: np.ndarray, means: np.ndarray, variances: np.ndarray) -> None:
    """Fill in R⁻¹, B̂ and each pair's variance, summed over its two entries. All three must hold zeros."""
    count, size, _ = inverses.shape
    for point in range(count):
        for row in range(size - 1, -1, -1):
            inverses[point, row, row] = 1.0
            for later in range(row + 1, size):
                entry = factors[point, row, later]
                for column in range(np.uint64(later), np.uint64(size)):  # Unsigned indices let it be vectorised.
                    inverses[point, row, column] -= entry * inverses[point, later, column]
            reciprocal = 1 / factors[point, row, row]
            mean = variance = 0.0
            for column in range(row, size):
                entry = inverses[point, row, column] * reciprocal
                inverses[point, row, column] = entry
                mean += entry * factors[point, column, size]
                variance += entry * entry
            means[point, row] = mean
            variances[point, row // 2] += variance
