"""The evidence for a signal whose shape has a Gaussian prior, with an amplitude of its own in each detector.

Detector d sees Re[c_d (m + Σ zⱼ uⱼ)]. That is linear in c_d and z, once the c_d that multiplies z is taken at its best
fit. So all are integrated out at once, by Laplace's method. A part of each z is the detector's own, and the rest is
shared. Each lane of a vector holds another m with its u.

Templates have a real and an imaginary column for m, and then for each u. Their coordinates come in fours.
"""

import numpy as np

from firefly_mpi.compiled.cache import helper, kernel
from firefly_mpi.compiled.lanes import at_least, load, log, spread, sqrt, store

_ZERO = np.float32(0)


@helper
def _fill(
    table: np.ndarray, positions: np.ndarray, factors: np.ndarray, whitening: np.ndarray, out: np.ndarray
) -> None:
    """The table at these positions, times the complex factors, and then times the lower triangular `whitening`."""
    size, columns, _ = out.shape
    for time in range(size):
        node = int(positions[time])
        beyond = np.float32(positions[time] - node)
        factor = factors[time]
        for column in range(0, columns, 2):
            real = load(table, (node, column))
            real += beyond * (load(table, (node + 1, column)) - real)
            imaginary = load(table, (node, column + 1))
            imaginary += beyond * (load(table, (node + 1, column + 1)) - imaginary)
            store(out, (time, column), factor.real * real - factor.imag * imaginary)
            store(out, (time, column + 1), factor.real * imaginary + factor.imag * real)
    # Four coordinates of two columns at a time keep the processor busy. None needs an earlier time than its own.
    for column in range(0, columns, 2):
        for first in range(0, size, 4):
            r0 = r1 = r2 = r3 = i0 = i1 = i2 = i3 = spread(_ZERO)
            for time in range(first, size):
                real, imaginary = load(out, (time, column)), load(out, (time, column + 1))
                w0, w1 = whitening[time, first], whitening[time, first + 1]
                w2, w3 = whitening[time, first + 2], whitening[time, first + 3]
                r0, r1, r2, r3 = r0 + w0 * real, r1 + w1 * real, r2 + w2 * real, r3 + w3 * real
                i0, i1, i2, i3 = i0 + w0 * imaginary, i1 + w1 * imaginary, i2 + w2 * imaginary, i3 + w3 * imaginary
            store(out, (first, column), r0)
            store(out, (first + 1, column), r1)
            store(out, (first + 2, column), r2)
            store(out, (first + 3, column), r3)
            store(out, (first, column + 1), i0)
            store(out, (first + 1, column + 1), i1)
            store(out, (first + 2, column + 1), i2)
            store(out, (first + 3, column + 1), i3)


@helper
def _overlaps(templates: np.ndarray, data: np.ndarray, columns: int, overlaps: np.ndarray) -> None:
    """The lower triangle, for the first so many columns. The last row has their overlaps with the data."""
    last = len(overlaps) - 1
    for row in range(0, columns, 2):
        for column in range(0, row + 1, 2):
            rr = ri = ir = ii = spread(_ZERO)
            for each in range(len(data)):
                real, imaginary = load(templates, (each, row)), load(templates, (each, row + 1))
                other_real, other_imaginary = load(templates, (each, column)), load(templates, (each, column + 1))
                rr += real * other_real
                ri += real * other_imaginary
                ir += imaginary * other_real
                ii += imaginary * other_imaginary
            store(overlaps, (row, column), rr)
            store(overlaps, (row, column + 1), ri)
            store(overlaps, (row + 1, column), ir)
            store(overlaps, (row + 1, column + 1), ii)
    for column in range(columns):
        total = spread(_ZERO)
        for each in range(len(data)):
            total += data[each] * load(templates, (each, column))
        store(overlaps, (last, column), total)


@helper
def _scale(templates: np.ndarray, overlaps: np.ndarray, snr: float, scatter: float) -> None:
    """Give m this root-mean-square SNR, and each u this share of the best fit of m, for amplitudes of unit variance."""
    last = len(overlaps) - 1
    rr, ir, ii = load(overlaps, (0, 0)), load(overlaps, (1, 0)), load(overlaps, (1, 1))
    of_real, of_imaginary = load(overlaps, (last, 0)), load(overlaps, (last, 1))
    power = at_least(rr + ii, 1e-30)
    # The prior keeps the fit finite where the segment sees only one of the two phases.
    precision = power / snr**2
    rr, ir, ii = (rr + precision) / power, ir / power, (ii + precision) / power
    factor = scatter * 0.5**0.5 / (power * (rr * ii - ir * ir))
    real = factor * (ii * of_real - ir * of_imaginary)
    imaginary = factor * (ir * of_real - rr * of_imaginary)
    width = snr / sqrt(power)
    for each in range(len(templates)):
        for column in range(2):
            store(templates, (each, column), width * load(templates, (each, column)))
        for column in range(2, templates.shape[1], 2):
            one, other = load(templates, (each, column)), load(templates, (each, column + 1))
            store(templates, (each, column), real * one - imaginary * other)
            store(templates, (each, column + 1), real * other + imaginary * one)


@helper
def _integrate_out(form: np.ndarray, count: int) -> None:
    """Of the first so many amplitudes, under unit Gaussian priors.

    `form` is the lower triangle of the overlaps, with the data's in its last row. Its last entry is −2 ln L.
    """
    size = len(form)
    for pivot in range(count):
        precision = at_least(load(form, (pivot, pivot)), 0) + 1
        variance = 1 / precision
        for row in range(pivot + 1, size):
            own = load(form, (row, pivot))
            store(form, (pivot, row), own * variance)
            for column in range(pivot + 1, row + 1):
                store(form, (row, column), load(form, (row, column)) - own * load(form, (pivot, column)))
        store(form, (size - 1, size - 1), load(form, (size - 1, size - 1)) + log(precision))


@kernel
def add_detector(
    tables: np.ndarray,
    rows: np.ndarray,
    positions: np.ndarray,
    factors: np.ndarray,
    whitening: np.ndarray,
    data: np.ndarray,
    widths: np.ndarray,
    templates: np.ndarray,
    overlaps: np.ndarray,
    form: np.ndarray,
    points: np.ndarray,
    shared: np.ndarray,
) -> None:
    """Integrate out one detector's own amplitudes, and add what is left to the form of the `shared` ones at `points`.

    `widths` are by point: the SNR, the scatter of z, and the share of that which is the detector's own.
    `templates`, `overlaps` and `form` are work space.
    """
    columns = templates.shape[1]
    size = len(form)
    sources = np.concatenate((np.arange(columns), np.arange(2, columns + 1)))
    weights = np.ones(size, np.float32)
    for number, point in enumerate(points):
        snr, scatter, own = widths[number]
        _fill(tables[rows[number]], positions[number], factors[number], whitening, templates)
        _overlaps(templates, data, 2, overlaps)
        _scale(templates, overlaps, snr, scatter)
        _overlaps(templates, data, columns, overlaps)
        weights[2:columns] = own
        weights[columns:-1] = np.sqrt(1 - own**2)
        for row in range(size):
            for column in range(row + 1):
                source = max(sources[row], sources[column]), min(sources[row], sources[column])
                store(form, (row, column), weights[row] * weights[column] * load(overlaps, source))
        _integrate_out(form, columns)
        for row in range(size - columns):
            for column in range(row + 1):
                left = load(form, (columns + row, columns + column))
                store(shared, (point, row, column), load(shared, (point, row, column)) + left)


@kernel
def integrate_shared(shared: np.ndarray) -> None:
    """The last entry of each point's form is then −2 ln Z against noise."""
    for point in range(len(shared)):
        _integrate_out(shared[point], shared.shape[1] - 1)
