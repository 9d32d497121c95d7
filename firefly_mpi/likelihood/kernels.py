"""Compiled whitening and QR factorisation. Each SIMD lane works on one point of a batch."""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import WIDTH, load, spread, sqrt, store, where_less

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


@helper
def _fold(factor: np.ndarray, block: np.ndarray, rows: int) -> None:
    """Update an upper triangular factor with more rows, by Householder reflections. Its diagonal stays positive."""
    for pivot in range(len(factor)):
        diagonal = load(factor, (pivot, pivot))
        square = diagonal * diagonal
        for row in range(rows):
            entry = load(block, (pivot, row))
            square += entry * entry
        norm = sqrt(square)
        store(factor, (pivot, pivot), norm)
        head = diagonal + norm
        scale = 1 / (norm * head + 1e-300)
        for column in range(pivot + 1, len(factor)):
            above = load(factor, (pivot, column))
            overlap = head * above
            for row in range(rows):
                overlap += load(block, (pivot, row)) * load(block, (column, row))
            overlap *= scale
            store(factor, (pivot, column), overlap * head - above)
            for row in range(rows):
                store(block, (column, row), load(block, (column, row)) - overlap * load(block, (pivot, row)))


@helper
def _unpack(factor: np.ndarray, factors: np.ndarray, first: int) -> None:
    for lane in range(min(WIDTH, len(factors) - first)):
        for row in range(len(factor)):
            for column in range(row, len(factor)):
                factors[first + lane, row, column] = factor[row, column, lane]
    factor.fill(0.0)


@kernel
def fold_matrices(
    matrices: np.ndarray, diagonals: np.ndarray, factors: np.ndarray, factor: np.ndarray, block: np.ndarray
) -> None:
    """Fill `factors` with the R of each matrix stacked under its diagonal one. The rest is work space."""
    count, height, columns = matrices.shape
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
            _fold(factor, block, rows)
        _unpack(factor, factors, first)


@helper
def _whiten_geometric(state: np.ndarray, pair: int, noise: np.ndarray, top: int, rows: int, block: np.ndarray) -> None:
    """The next whitened samples of a geometric sequence, by Szegő's recursion (f, b) ← (z f − k b, b − k z f)."""
    z_re, z_im = load(state, (pair, 0)), load(state, (pair, 1))
    f_re, f_im = load(state, (pair, 2)), load(state, (pair, 3))
    b_re, b_im = load(state, (pair, 4)), load(state, (pair, 5))
    for row in range(rows):
        k, gain = noise[top + row, 0], noise[top + row, 1]
        store(block, (2 * pair, row), f_re * gain)
        store(block, (2 * pair + 1, row), f_im * -gain)
        zf_re, zf_im = z_re * f_re - z_im * f_im, z_re * f_im + z_im * f_re
        f_re, f_im = zf_re - k * b_re, zf_im - k * b_im
        b_re, b_im = b_re - k * zf_re, b_im - k * zf_im
    # In white noise f decays for ever, and subnormal numbers are slow.
    size = f_re * f_re + f_im * f_im
    store(state, (pair, 2), where_less(size, 1e-200, 0.0, f_re))
    store(state, (pair, 3), where_less(size, 1e-200, 0.0, f_im))
    store(state, (pair, 4), b_re)
    store(state, (pair, 5), b_im)


@helper
def _start_sequences(state: np.ndarray, steps: np.ndarray, firsts: np.ndarray, first: int, detector: int) -> None:
    for lane in range(WIDTH):
        point = min(first + lane, len(steps) - 1)
        for pair in range(len(state)):
            step, value = steps[point, detector, pair], firsts[point, detector, pair]
            state[pair, 0, lane], state[pair, 1, lane] = step.real, step.imag
            state[pair, 2, lane] = state[pair, 4, lane] = value.real
            state[pair, 3, lane] = state[pair, 5, lane] = value.imag


@kernel
def fold_sinusoids(
    steps: np.ndarray,
    firsts: np.ndarray,
    noise: np.ndarray,
    edges: np.ndarray,
    factors: np.ndarray,
    factor: np.ndarray,
    block: np.ndarray,
    state: np.ndarray,
) -> None:
    """Fill `factors` with the R of [whitened templates, whitened data], for templates Re and −Im of first × step^t.

    `steps` and `firsts` are indexed by point, detector and pair of templates. Rows `edges[d]` to `edges[d + 1]` of
    `noise` hold detector d's reflection coefficient, 1/√variance and whitened datum. The rest is work space.
    """
    count, detectors, pairs = firsts.shape
    for first in range(0, count, WIDTH):
        for detector in range(detectors):
            _start_sequences(state, steps, firsts, first, detector)
            for top in range(edges[detector], edges[detector + 1], BLOCK_ROWS):
                rows = min(BLOCK_ROWS, edges[detector + 1] - top)
                for pair in range(pairs):
                    _whiten_geometric(state, pair, noise, top, rows, block)
                for row in range(rows):
                    store(block, (2 * pairs, row), spread(noise[top + row, 2]))
                _fold(factor, block, rows)
        _unpack(factor, factors, first)


@kernel
def misfit_of_sinusoids(
    steps: np.ndarray,
    firsts: np.ndarray,
    noise: np.ndarray,
    edges: np.ndarray,
    misfits: np.ndarray,
    block: np.ndarray,
    state: np.ndarray,
) -> None:
    """Fill `misfits` with ⟨d − h|d − h⟩, for h = Σ Re(first × step^t). The arguments are those of `fold_sinusoids`."""
    for group in range(len(misfits)):
        total = spread(0.0)
        for detector in range(len(edges) - 1):
            _start_sequences(state, steps, firsts, group * WIDTH, detector)
            for top in range(edges[detector], edges[detector + 1], BLOCK_ROWS):
                rows = min(BLOCK_ROWS, edges[detector + 1] - top)
                for pair in range(len(state)):
                    _whiten_geometric(state, pair, noise, top, rows, block)
                for row in range(rows):
                    residual = spread(noise[top + row, 2])
                    for pair in range(len(state)):
                        residual -= load(block, (2 * pair, row))
                    total += residual * residual
        store(misfits, group, total)


@kernel
def whiten_sinusoids(
    steps: np.ndarray,
    firsts: np.ndarray,
    noise: np.ndarray,
    edges: np.ndarray,
    templates: np.ndarray,
    block: np.ndarray,
    state: np.ndarray,
) -> None:
    """Fill `templates`, indexed by point, template and sample. The arguments are those of `fold_sinusoids`."""
    for first in range(0, len(templates), WIDTH):
        for detector in range(len(edges) - 1):
            _start_sequences(state, steps, firsts, first, detector)
            for top in range(edges[detector], edges[detector + 1], BLOCK_ROWS):
                rows = min(BLOCK_ROWS, edges[detector + 1] - top)
                for pair in range(len(state)):
                    _whiten_geometric(state, pair, noise, top, rows, block)
                for lane in range(min(WIDTH, len(templates) - first)):
                    for column in range(2 * len(state)):
                        for row in range(rows):
                            templates[first + lane, column, top + row] = block[column, row, lane]


@kernel
def end_sinusoids(
    steps: np.ndarray, noise: np.ndarray, edges: np.ndarray, ends: np.ndarray, block: np.ndarray, state: np.ndarray
) -> None:
    """Fill `ends` with Szegő's f and b after the last sample of each sequence step^t, and its overlap with the data.

    f and b are in units of the last prediction error. The other arguments are those of `fold_sinusoids`.
    """
    count, detectors, pairs = steps.shape
    ones = np.ones_like(steps)
    for first in range(0, count, WIDTH):
        for detector in range(detectors):
            _start_sequences(state, steps, ones, first, detector)
            last = edges[detector + 1] - 1
            gain = noise[last, 1] / np.sqrt(1 - noise[last, 0] ** 2)
            for pair in range(pairs):
                real = spread(0.0)
                imaginary = spread(0.0)
                for top in range(edges[detector], last + 1, BLOCK_ROWS):
                    rows = min(BLOCK_ROWS, last + 1 - top)
                    _whiten_geometric(state, pair, noise, top, rows, block)
                    for row in range(rows):
                        real += load(block, (2 * pair, row)) * noise[top + row, 2]
                        imaginary -= load(block, (2 * pair + 1, row)) * noise[top + row, 2]
                store(block, (0, 0), real)
                store(block, (0, 1), imaginary)
                for lane in range(min(WIDTH, count - first)):
                    own = ends[first + lane, detector, pair]
                    own[0] = gain * complex(state[pair, 2, lane], state[pair, 3, lane])
                    own[1] = gain * complex(state[pair, 4, lane], state[pair, 5, lane])
                    own[2] = complex(block[0, 0, lane], block[0, 1, lane])


@kernel
def invert_triangles(factors: np.ndarray, inverses: np.ndarray) -> None:
    """Fill `inverses` with the inverse of the leading block of each upper triangular factor."""
    count, size, _ = inverses.shape
    for point in range(count):
        for row in range(size - 1, -1, -1):
            reciprocal = 1 / factors[point, row, row]
            inverses[point, row, row] = reciprocal
            for column in range(row + 1, size):
                total = 0.0
                for k in range(row + 1, column + 1):
                    total += factors[point, row, k] * inverses[point, k, column]
                inverses[point, row, column] = -total * reciprocal
