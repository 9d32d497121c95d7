"""Compiled evidences of every subset of some damped sinusoids, under Gaussian priors on their amplitudes."""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.complex_lanes import (
    Complex,
    conjugate,
    constant,
    load_complex,
    minus,
    scaled,
    squared_modulus,
    times,
)
from firefly_mpi.compiled.lanes import WIDTH, Vector, at_least, exp, load, log, spread, store
from firefly_mpi.likelihood.sinusoid_kernels import END_FILTER, END_OVERLAP, END_REVERSED

# Each sinusoid has two polarisations, and each of those a complex amplitude.
TERMS = 2
AMPLITUDES = 2 * TERMS
# A whitened sequence: its step z, and A/σ and z R/σ at its start.
Whitened = tuple[Complex, Complex, Complex]


@helper
def _whitened(steps: np.ndarray, ends: np.ndarray, sinusoid: int) -> Whitened:
    step = load_complex(steps, (sinusoid,))
    return step, load_complex(ends, (sinusoid, END_FILTER)), load_complex(ends, (sinusoid, END_REVERSED))


@helper
def _half_product(one: Whitened, other: Whitened) -> Complex:
    """½ Σ over the whitened samples of two geometric sequences, by the Christoffel–Darboux formula."""
    gap = minus(constant(1.0), times(one[0], other[0]))
    difference = minus(times(one[1], other[1]), times(one[2], other[2]))
    return scaled(times(difference, conjugate(gap)), 0.5 / squared_modulus(gap))


@helper
def _add(matrix: np.ndarray, row: int, column: int, value: Vector) -> None:
    store(matrix, (row, column), load(matrix, (row, column)) + value)


@helper
def _gather(vectors: np.ndarray, values: np.ndarray, first: int) -> None:
    """From complex numbers by point. The lanes beyond the last point repeat it."""
    for lane in range(WIDTH):
        point = min(first + lane, len(values) - 1)
        for each in range(values.shape[1]):
            vectors[each, 0, lane] = values[point, each].real
            vectors[each, 1, lane] = values[point, each].imag


@helper
def _add_detector(
    matrix: np.ndarray, steps: np.ndarray, ends: np.ndarray, coefficients: np.ndarray, links: np.ndarray
) -> None:
    last = len(matrix) - 1
    for link in range(len(links)):
        one = _whitened(steps, ends, links[link, 0])
        top = AMPLITUDES * links[link, 1]
        with_data = load_complex(ends, (links[link, 0], END_OVERLAP))
        for term in range(TERMS):
            overlap = times(load_complex(coefficients, (link, term)), with_data)
            _add(matrix, last, top + 2 * term, overlap[0])
            _add(matrix, last, top + 2 * term + 1, 0 - overlap[1])
        for other_link in range(len(links)):
            left = AMPLITUDES * links[other_link, 1]
            if left > top:
                continue
            other = _whitened(steps, ends, links[other_link, 0])
            plain = _half_product(one, other)
            crossed = _half_product(one, (conjugate(other[0]), conjugate(other[1]), conjugate(other[2])))
            for term in range(TERMS):
                c = load_complex(coefficients, (link, term))
                for other_term in range(TERMS):
                    other_c = load_complex(coefficients, (other_link, other_term))
                    same = times(times(c, plain), other_c)
                    opposite = times(times(c, crossed), conjugate(other_c))
                    row = top + 2 * term
                    column = left + 2 * other_term
                    _add(matrix, row, column, opposite[0] + same[0])
                    _add(matrix, row + 1, column, 0 - opposite[1] - same[1])
                    _add(matrix, row, column + 1, opposite[1] - same[1])
                    _add(matrix, row + 1, column + 1, opposite[0] - same[0])


@kernel
def fill_overlaps(
    steps: np.ndarray,
    ends: np.ndarray,
    slots: np.ndarray,
    coefficients: np.ndarray,
    links: np.ndarray,
    matrices: np.ndarray,
    own_steps: np.ndarray,
    own_coefficients: np.ndarray,
) -> None:
    """Fill `matrices` as `Sweep.overlaps` describes, for templates Re and −Im of c × stepᵗ. The rest is work space."""
    count, detectors, _ = steps.shape
    size = matrices.shape[1]
    for group in range(len(matrices)):
        _gather(own_steps.reshape(-1, 2, WIDTH), steps.reshape(count, -1), group * WIDTH)
        _gather(own_coefficients.reshape(-1, 2, WIDTH), coefficients.reshape(count, -1), group * WIDTH)
        matrix = matrices[group]
        for row in range(size):
            for column in range(min(row + AMPLITUDES, size)):
                store(matrix, (row, column), spread(0.0))
        for detector in range(detectors):
            own_ends = ends[detector, slots[detector], group]
            _add_detector(matrix, own_steps[detector], own_ends, own_coefficients[detector], links)


@helper
def _begin(overlaps: np.ndarray, scale: Vector, matrix: np.ndarray) -> None:
    """1 + scale² M, bordered by scale × ⟨g|d⟩ and a zero."""
    last = len(matrix) - 1
    square = scale * scale
    for row in range(last):
        for column in range(row):
            store(matrix, (row, column), square * load(overlaps, (row, column)))
        store(matrix, (row, row), square * load(overlaps, (row, row)) + 1)
        store(matrix, (last, row), scale * load(overlaps, (last, row)))
    store(matrix, (last, last), spread(0.0))


@helper
def _integrate_out(matrices: np.ndarray, depth: int, top: int, panel: np.ndarray) -> None:
    """Four steps of the factorisation L D Lᵀ, from row `top` of one matrix. What is left goes to the next matrix.

    `panel` gets those columns of L D. The last entry gathers −2 ln B: ln of the determinant, less the χ² that is gained.
    """
    size = matrices.shape[1]
    # The prior alone gives each pivot 1, so only rounding could give less.
    d0 = at_least(load(matrices, (depth, top, top)), 1.0)
    r0 = 1 / d0
    a10 = load(matrices, (depth, top + 1, top))
    a20 = load(matrices, (depth, top + 2, top))
    a30 = load(matrices, (depth, top + 3, top))
    l10, l20, l30 = a10 * r0, a20 * r0, a30 * r0

    d1 = at_least(load(matrices, (depth, top + 1, top + 1)) - a10 * l10, 1.0)
    r1 = 1 / d1
    a21 = load(matrices, (depth, top + 2, top + 1)) - a20 * l10
    a31 = load(matrices, (depth, top + 3, top + 1)) - a30 * l10
    l21, l31 = a21 * r1, a31 * r1

    d2 = at_least(load(matrices, (depth, top + 2, top + 2)) - a20 * l20 - a21 * l21, 1.0)
    r2 = 1 / d2
    a32 = load(matrices, (depth, top + 3, top + 2)) - a30 * l20 - a31 * l21
    l32 = a32 * r2

    d3 = at_least(load(matrices, (depth, top + 3, top + 3)) - a30 * l30 - a31 * l31 - a32 * l32, 1.0)
    r3 = 1 / d3

    for row in range(top + AMPLITUDES, size):
        a0 = load(matrices, (depth, row, top))
        a1 = load(matrices, (depth, row, top + 1)) - a0 * l10
        a2 = load(matrices, (depth, row, top + 2)) - a0 * l20 - a1 * l21
        a3 = load(matrices, (depth, row, top + 3)) - a0 * l30 - a1 * l31 - a2 * l32
        store(panel, (row, 0), a0)
        store(panel, (row, 1), a1)
        store(panel, (row, 2), a2)
        store(panel, (row, 3), a3)
        l0, l1, l2, l3 = a0 * r0, a1 * r1, a2 * r2, a3 * r3
        for column in range(top + AMPLITUDES, row + 1):
            entry = load(matrices, (depth, row, column)) - l0 * load(panel, (column, 0)) - l1 * load(panel, (column, 1))
            entry = entry - l2 * load(panel, (column, 2)) - l3 * load(panel, (column, 3))
            store(matrices, (depth + 1, row, column), entry)
    corner = (depth + 1, size - 1, size - 1)
    store(matrices, corner, load(matrices, corner) + log(d0 * d1 * d2 * d3))


@kernel
def subset_evidences(
    overlaps: np.ndarray,
    scales: np.ndarray,
    walk: np.ndarray,
    ln_bayes_factors: np.ndarray,
    matrices: np.ndarray,
    panel: np.ndarray,
) -> None:
    """Fill `ln_bayes_factors`, by group and subset, for amplitudes whose prior has each point's scale as its width.

    Each row of `walk` is one step: how many sinusoids it keeps of the step before it, the one that it adds, and the
    subset that this makes, or −1.
    """
    last = overlaps.shape[1] - 1
    for group in range(len(overlaps)):
        _begin(overlaps[group], load(scales, group), matrices[0])
        for step in range(len(walk)):
            depth = walk[step, 0]
            _integrate_out(matrices, depth, AMPLITUDES * walk[step, 1], panel)
            if walk[step, 2] >= 0:
                store(ln_bayes_factors, (group, walk[step, 2]), -0.5 * load(matrices, (depth + 1, last, last)))


@kernel
def mix_subsets(
    ln_bayes_factors: np.ndarray, ln_prior: np.ndarray, ln_totals: np.ndarray, probabilities: np.ndarray
) -> None:
    """Fill `ln_totals` with ln B over all the subsets, and `probabilities` by point and subset. It spoils its input."""
    groups, subsets, _ = ln_bayes_factors.shape
    for group in range(groups):
        terms = ln_bayes_factors[group]
        greatest = load(terms, 0) + ln_prior[0]
        for subset in range(subsets):
            greatest = at_least(greatest, load(terms, subset) + ln_prior[subset])
        total = spread(0.0)
        for subset in range(subsets):
            # Numbers that underflow are slow.
            term = exp(at_least(load(terms, subset) + ln_prior[subset] - greatest, -60.0))
            store(terms, subset, term)
            total += term
        # The logarithm would not pass on a NaN.
        store(ln_totals, group, greatest + log(total) + 0 * total)
        reciprocal = 1 / total
        for subset in range(subsets):
            store(terms, subset, load(terms, subset) * reciprocal)
        for lane in range(WIDTH):
            for subset in range(subsets):
                probabilities[group * WIDTH + lane, subset] = terms[subset, lane]
