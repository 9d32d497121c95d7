"""The compiled step from a harmonic's spline to its values at any times."""

import math

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel


@helper
def _spline(coefficients: np.ndarray, position: float) -> complex:
    """A uniform cubic B-spline, with `position` in knots. It is straight before the first, and level after the last."""
    intervals = len(coefficients) - 3
    if position < 0:
        at_first_knot = (coefficients[0] + 4 * coefficients[1] + coefficients[2]) / 6
        return at_first_knot + position * (coefficients[2] - coefficients[0]) / 2
    position = min(position, intervals)
    knot = min(int(position), intervals - 1)
    x = position - knot
    y = 1 - x
    outer = y * y * y * coefficients[knot] + x * x * x * coefficients[knot + 3]
    inner = (4 - 3 * x * x * (1 + y)) * coefficients[knot + 1] + (4 - 3 * y * y * (1 + x)) * coefficients[knot + 2]
    return (outer + inner) * (1 / 6)


@kernel
def fill_harmonic(
    splines: np.ndarray,
    first_knot: float,
    knot_spacing: float,
    exponents: np.ndarray,
    deviations: np.ndarray,
    times: np.ndarray,
    values: np.ndarray,
) -> None:
    """Fill `values` with exp(s t + spline(t)), times exp(δs t) after the peak. Each row is one point of a batch.

    Times are in final masses after the peak, and the exponents s and their deviations δs are in the inverse of that.
    """
    count, samples = values.shape
    for point in range(count):
        for sample in range(samples):
            time = times[point, sample]
            logarithm = exponents[point] * time + _spline(splines[point], (time - first_knot) / knot_spacing)
            if time > 0:
                logarithm += deviations[point] * time
            # Numbers that underflow are slow.
            size = math.exp(max(logarithm.real, -100.0))
            values[point, sample] = complex(size * math.cos(logarithm.imag), size * math.sin(logarithm.imag))
