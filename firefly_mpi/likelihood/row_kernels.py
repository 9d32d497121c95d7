"""Compiled whitening of damped sinusoids, row by row. Each SIMD lane works on one point of a batch.

Whitened from the segment's end, a sequence zᵗ of n samples becomes zᵗ A(z)/σ. Here A is the prediction-error filter
of order n − 1 − t, as a polynomial, and σ is its error. So a sinusoid decays after whitening as it did before. A pass
begins where it has died away, and works back to the first sample by Szegő's recursion. That also needs R, which is A
with its coefficients reversed.

The kernels take one detector. `steps` holds z, and `firsts` the factor on zᵗ, both by point and sinusoid. `rows` has,
by sample, the reflection coefficient that leads on to the sample before; 1/σ; and the datum, whitened from the end.
"""

import math

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import (
    WIDTH,
    Complex,
    constant,
    gather,
    load,
    load_complex,
    minus,
    plus,
    scaled,
    spread,
    squared_modulus,
    store,
    store_complex,
    times,
    where_less,
)
from firefly_mpi.likelihood.kernels import BLOCK_ROWS, fold, unpack

# What a pass keeps of each sinusoid.
STEP, FIRST, FILTER, REVERSED = range(4)
STATE_SIZE = 4


@helper
def szego(z: Complex, filter_: Complex, reversed_: Complex, reflection: float) -> tuple[Complex, Complex]:
    """A(z) and R(z) of the next order."""
    shifted = times(z, reversed_)
    return minus(filter_, scaled(shifted, reflection)), minus(shifted, scaled(filter_, reflection))


@helper
def lifetime(step: np.ndarray, e_folds: float, length: int) -> int:
    """The samples in which the slowest lane of z decays by so many e-folds, or `length` if that is less."""
    greatest = 1e-300
    for lane in range(WIDTH):
        square = step[0, lane] ** 2 + step[1, lane] ** 2
        if square > greatest:
            greatest = square
    rate = -0.5 * math.log(greatest)
    if rate * length <= e_folds:
        return length
    return math.ceil(e_folds / rate)


@helper
def _enter(state: np.ndarray, filters: np.ndarray, alive: int) -> int:
    """Evaluate A and R where the shortest pass begins that has so many rows. Returns its rows."""
    doublings = 0
    while BLOCK_ROWS << doublings < alive:
        doublings += 1
    z = load_complex(state, (STEP,))
    filter_ = reversed_ = constant(0.0)
    for term in range(alive - 1, -1, -1):  # The later coefficients meet powers of z that have died away.
        filter_ = plus(times(filter_, z), constant(filters[doublings, term, 0]))
        reversed_ = plus(times(reversed_, z), constant(filters[doublings, term, 1]))
    store_complex(state, (FILTER,), filter_)
    store_complex(state, (REVERSED,), reversed_)
    return BLOCK_ROWS << doublings


@helper
def _filter_block(state: np.ndarray, rows: np.ndarray, templates: np.ndarray) -> None:
    """Fill a sinusoid's two templates with A(z)/σ in these rows. The later rows must have been done."""
    z = load_complex(state, (STEP,))
    filter_ = load_complex(state, (FILTER,))
    reversed_ = load_complex(state, (REVERSED,))
    for row in range(len(rows) - 1, -1, -1):
        store(templates, (0, row), filter_[0] * rows[row, 1])
        store(templates, (1, row), filter_[1] * rows[row, 1])
        filter_, reversed_ = szego(z, filter_, reversed_, rows[row, 0])
    store_complex(state, (FILTER,), filter_)
    store_complex(state, (REVERSED,), reversed_)


@helper
def _times_sequence(state: np.ndarray, top: int, count: int, templates: np.ndarray) -> None:
    """Turn so many rows of A(z)/σ, from row `top` on, into Re and −Im of the whitened sinusoid."""
    z = square = load_complex(state, (STEP,))
    value = load_complex(state, (FIRST,))
    while top:
        if top % 2:
            value = times(value, square)
        # A lane may die long before the slowest, and subnormal numbers are slow.
        square = scaled(times(square, square), where_less(squared_modulus(square), 1e-30, 0.0, 1.0))
        top //= 2
    for row in range(count):
        whitened = times(value, (load(templates, (0, row)), load(templates, (1, row))))
        store(templates, (0, row), whitened[0])
        store(templates, (1, row), 0 - whitened[1])
        value = times(value, z)


@kernel
def fold_sinusoids(
    steps: np.ndarray,
    firsts: np.ndarray,
    rows: np.ndarray,
    filters: np.ndarray,
    e_folds: float,
    factors: np.ndarray,
    factor: np.ndarray,
    block: np.ndarray,
) -> None:
    """Fill `factors` with the R of [whitened templates, whitened data], for templates Re and −Im of first × stepᵗ.

    A sinusoid counts as zero once it has decayed by `e_folds`. Passes have BLOCK_ROWS rows, or twice as many, and so
    on. `filters` has the coefficients of A and R at the last row of each. The last two arguments are work space.
    """
    count, sinusoids = firsts.shape
    last = 2 * sinusoids
    states = np.empty((sinusoids, STATE_SIZE, 2, WIDTH))
    alive, passes, columns = np.empty(sinusoids, np.int64), np.empty(sinusoids, np.int64), np.empty(last + 1, np.int64)
    for first in range(0, count, WIDTH):
        for each in range(sinusoids):
            gather(states[each, STEP], steps[:, each], first)
            gather(states[each, FIRST], firsts[:, each], first)
            alive[each] = lifetime(states[each, STEP], e_folds, len(rows))
            passes[each] = _enter(states[each], filters, alive[each])
        beyond = 0.0  # The χ² of the rows in which every sinusoid has died.
        for top in range((len(rows) - 1) // BLOCK_ROWS * BLOCK_ROWS, -1, -BLOCK_ROWS):
            own_rows = rows[top : top + BLOCK_ROWS]
            living = 0
            for each in range(sinusoids):
                if passes[each] > top:
                    _filter_block(states[each], own_rows, block[2 * each :])
                if alive[each] > top:
                    _times_sequence(states[each], top, len(own_rows), block[2 * each :])
                    columns[living] = 2 * each
                    columns[living + 1] = 2 * each + 1
                    living += 2
            if living:
                for row in range(len(own_rows)):
                    store(block, (last, row), spread(own_rows[row, 2]))
                columns[living] = last
                fold(factor, block, len(own_rows), columns[: living + 1])
            else:
                for row in range(len(own_rows)):
                    beyond += own_rows[row, 2] ** 2
                store(factor, (last, last), spread(math.sqrt(beyond)))
        unpack(factor, factors, first)


@kernel
def whiten_forward(steps: np.ndarray, firsts: np.ndarray, rows: np.ndarray, edge: int, templates: np.ndarray) -> None:
    """Fill `templates`, by point, template and sample from `edge` on. Whitened from the start, zᵗ becomes R(z)/σ."""
    count, sinusoids = steps.shape
    lanes = np.empty((2, 2, WIDTH))
    for first in range(0, count, WIDTH):
        for each in range(sinusoids):
            gather(lanes[STEP], steps[:, each], first)
            gather(lanes[FIRST], firsts[:, each], first)
            z = load_complex(lanes, (STEP,))
            filter_ = reversed_ = load_complex(lanes, (FIRST,))
            for order in range(len(rows)):
                row = len(rows) - 1 - order
                store_complex(lanes, (0,), scaled(reversed_, rows[row, 1]))
                for lane in range(min(WIDTH, count - first)):
                    templates[first + lane, 2 * each, edge + order] = lanes[0, 0, lane]
                    templates[first + lane, 2 * each + 1, edge + order] = -lanes[0, 1, lane]
                filter_, reversed_ = szego(z, filter_, reversed_, rows[row, 0])
                # In white noise R decays for ever, and subnormal numbers are slow.
                reversed_ = scaled(reversed_, where_less(squared_modulus(reversed_), 1e-200, 0.0, 1.0))
