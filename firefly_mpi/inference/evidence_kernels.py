"""The compiled sum over nodes that gives an evidence. Each SIMD lane holds one dataset."""

import numpy as np

from firefly_mpi.compiled.cache import kernel
from firefly_mpi.compiled.lanes import at_least, exp, load, spread, store

# They share each load of the data, and their sums do not wait on each other.
NODES_AT_A_TIME = 4


@kernel
def sum_over_nodes(
    projections: np.ndarray,
    ln_weights: np.ndarray,
    data: np.ndarray,
    heights: np.ndarray,
    sums: np.ndarray,
    ln_terms: np.ndarray,
) -> None:
    """By group of datasets, fill `heights` with the greatest |Qᵀd|² + c, and `sums` with Σ exp of each less that.

    Q is by block of nodes, amplitude, dimension and node; c by block and node; and d by group and dimension.
    `ln_terms` is work space for each node.
    """
    blocks, amplitudes, dimensions, _ = projections.shape
    zero = spread(ln_weights[0, 0]) * 0
    for group in range(len(data)):
        greatest = zero + ln_weights[0, 0]
        for block in range(blocks):
            for node in range(NODES_AT_A_TIME):
                store(ln_terms, (block, node), spread(ln_weights[block, node]))
            for amplitude in range(amplitudes):
                first = second = third = fourth = zero
                for dimension in range(dimensions):
                    coordinate = load(data, (group, dimension))
                    first += coordinate * projections[block, amplitude, dimension, 0]
                    second += coordinate * projections[block, amplitude, dimension, 1]
                    third += coordinate * projections[block, amplitude, dimension, 2]
                    fourth += coordinate * projections[block, amplitude, dimension, 3]
                store(ln_terms, (block, 0), load(ln_terms, (block, 0)) + first * first)
                store(ln_terms, (block, 1), load(ln_terms, (block, 1)) + second * second)
                store(ln_terms, (block, 2), load(ln_terms, (block, 2)) + third * third)
                store(ln_terms, (block, 3), load(ln_terms, (block, 3)) + fourth * fourth)
            for node in range(NODES_AT_A_TIME):
                greatest = at_least(load(ln_terms, (block, node)), greatest)
        total = zero
        for block in range(blocks):
            for node in range(NODES_AT_A_TIME):
                total += exp(at_least(load(ln_terms, (block, node)) - greatest, -60))
        store(heights, group, greatest)
        store(sums, group, total)
