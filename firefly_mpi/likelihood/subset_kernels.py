"""Compiled evidences of every subset of some damped sinusoids, under Gaussian priors on their amplitudes."""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import WIDTH, at_least, load, log, spread, sqrt, store

# Each sinusoid has two polarisations, and each of those a complex amplitude.
TERMS = 2
AMPLITUDES = 2 * TERMS


@helper
def _product(
    step: complex, ends: tuple[complex, complex], other_step: complex, others: tuple[complex, complex]
) -> complex:
    """Σ over the whitened samples of two geometric sequences, by the Christoffel–Darboux formula."""
    gap = 1 - step * other_step
    return (ends[1] * others[1] - ends[0] * others[0]) * gap.conjugate() * (1 / (gap.real**2 + gap.imag**2))


@kernel
def fill_overlaps(steps: np.ndarray, ends: np.ndarray, coefficients: np.ndarray, overlaps: np.ndarray) -> None:
    """Add to the lower triangle of `overlaps` the inner products of the templates Re and −Im of c × step^t.

    Its last row gets their overlaps with the data. `ends` is from `kernels.end_sinusoids`.
    """
    count, detectors, sinusoids = steps.shape
    for point in range(count):
        matrix = overlaps[point]
        for detector in range(detectors):
            z = steps[point, detector]
            own = ends[point, detector]
            c = coefficients[point, detector]
            for j in range(sinusoids):
                for term in range(TERMS):
                    with_data = c[j, term] * own[j, 2]
                    matrix[-1, AMPLITUDES * j + 2 * term] += with_data.real
                    matrix[-1, AMPLITUDES * j + 2 * term + 1] -= with_data.imag
                for k in range(j + 1):
                    ends_j = (own[j, 0], own[j, 1])
                    plain = 0.5 * _product(z[j], ends_j, z[k], (own[k, 0], own[k, 1]))
                    conjugates = (own[k, 0].conjugate(), own[k, 1].conjugate())
                    crossed = 0.5 * _product(z[j], ends_j, z[k].conjugate(), conjugates)
                    for term in range(TERMS):
                        row = AMPLITUDES * j + 2 * term
                        for other in range(TERMS):
                            column = AMPLITUDES * k + 2 * other
                            same = c[j, term] * plain * c[k, other]
                            opposite = c[j, term] * crossed * c[k, other].conjugate()
                            matrix[row, column] += opposite.real + same.real
                            matrix[row + 1, column] -= opposite.imag + same.imag
                            matrix[row, column + 1] += opposite.imag - same.imag
                            matrix[row + 1, column + 1] += opposite.real - same.real


@helper
def _add_rows(matrix: np.ndarray, target: int, source: int, ratio: complex) -> None:
    """The sinusoid at row `target` gains `ratio` times that at row `source`."""
    for term in range(0, AMPLITUDES, 2):
        real = matrix[source + term]
        imaginary = matrix[source + term + 1]
        for column in range(len(real)):
            matrix[target + term, column] += ratio.real * real[column] + ratio.imag * imaginary[column]
            matrix[target + term + 1, column] += ratio.real * imaginary[column] - ratio.imag * real[column]


@kernel
def tie_sinusoids(overlaps: np.ndarray, pairs: np.ndarray, ratios: np.ndarray, smaller: np.ndarray) -> None:
    """For each of the `pairs`, the first sinusoid brings the second along, at that point's complex ratio.

    `smaller` gets the lower triangle of the first templates, and the last row.
    """
    count, size, _ = overlaps.shape
    kept = smaller.shape[1] - 1
    for point in range(count):
        matrix = overlaps[point]
        for row in range(size):
            for column in range(row):
                matrix[column, row] = matrix[row, column]
        for pair in range(len(pairs)):
            _add_rows(matrix, AMPLITUDES * pairs[pair, 0], AMPLITUDES * pairs[pair, 1], ratios[point, pair])
        matrix[kept] = matrix[size - 1]
        for row in range(kept + 1):
            own = matrix[row]
            for pair in range(len(pairs)):
                for term in range(0, AMPLITUDES, 2):
                    source = AMPLITUDES * pairs[pair, 1] + term
                    gain = complex(own[source], own[source + 1]) * ratios[point, pair].conjugate()
                    own[AMPLITUDES * pairs[pair, 0] + term] += gain.real
                    own[AMPLITUDES * pairs[pair, 0] + term + 1] += gain.imag
            for column in range(min(row + 1, kept)):
                smaller[point, row, column] = own[column]


@helper
def _begin(overlaps: np.ndarray, scales: np.ndarray, first: int, matrix: np.ndarray) -> None:
    """1 + scale² M, bordered by scale × ⟨g|d⟩ and a zero."""
    last = len(matrix) - 1
    for lane in range(WIDTH):
        point = min(first + lane, len(overlaps) - 1)
        scale = scales[point]
        for row in range(last):
            for column in range(row + 1):
                matrix[row, column, lane] = scale * scale * overlaps[point, row, column]
            matrix[row, row, lane] += 1
            matrix[last, row, lane] = scale * overlaps[point, last, row]
        matrix[last, last, lane] = 0


@helper
def _integrate_out(matrices: np.ndarray, depth: int, top: int, panel: np.ndarray) -> None:
    """Four steps of a Cholesky factorisation from row `top` of one matrix. What is left goes to the next matrix.

    The last entry gathers −2 ln B: the logarithm of the determinant, less the χ² that is gained.
    """
    size = matrices.shape[1]
    determinant = spread(1.0)
    for step in range(AMPLITUDES):
        pivot = top + step
        diagonal = load(matrices, (depth, pivot, pivot))
        for earlier in range(step):
            diagonal -= load(panel, (pivot, earlier)) * load(panel, (pivot, earlier))
        diagonal = at_least(diagonal, 1.0)  # The prior alone gives 1, so only rounding could give less.
        determinant *= diagonal
        reciprocal = 1 / sqrt(diagonal)
        for row in range(pivot + 1, size):
            entry = load(matrices, (depth, row, pivot))
            for earlier in range(step):
                entry -= load(panel, (row, earlier)) * load(panel, (pivot, earlier))
            store(panel, (row, step), entry * reciprocal)
    for row in range(top + AMPLITUDES, size):
        for column in range(top + AMPLITUDES, row + 1):
            entry = load(matrices, (depth, row, column))
            for step in range(AMPLITUDES):
                entry -= load(panel, (row, step)) * load(panel, (column, step))
            store(matrices, (depth + 1, row, column), entry)
    corner = (depth + 1, size - 1, size - 1)
    store(matrices, corner, load(matrices, corner) + log(determinant))


@kernel
def subset_evidences(
    overlaps: np.ndarray,
    scales: np.ndarray,
    walk: np.ndarray,
    ln_bayes_factors: np.ndarray,
    matrices: np.ndarray,
    panel: np.ndarray,
) -> None:
    """Fill `ln_bayes_factors`, by point and subset, for amplitudes whose prior has each point's scale as its width.

    Each row of `walk` is one subset: how many sinusoids it keeps of the subset before it, and the one that it adds.
    """
    count, size, _ = overlaps.shape
    for first in range(0, count, WIDTH):
        _begin(overlaps, scales, first, matrices[0])
        for subset in range(len(walk)):
            depth = walk[subset, 0]
            _integrate_out(matrices, depth, AMPLITUDES * walk[subset, 1], panel)
            for lane in range(min(WIDTH, count - first)):
                ln_bayes_factors[first + lane, subset] = -0.5 * matrices[depth + 1, size - 1, size - 1, lane]
