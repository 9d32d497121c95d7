"""Compiled evidences of every subset of some damped sinusoids, under Gaussian priors on their amplitudes."""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import WIDTH, Vector, at_least, exp, load, log, spread, store

# A step integrates out two terms, such as a sinusoid's polarisations. Each has a complex amplitude.
TERMS = 2
AMPLITUDES = 2 * TERMS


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

    `panel` gets those columns of L D. The last entry gathers −2 ln B: ln of the determinant, less the χ² gained.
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
