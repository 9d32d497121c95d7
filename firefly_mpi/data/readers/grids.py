"""Finding the even grid behind a column of rounded times."""

import math
from dataclasses import replace

import numpy as np

from firefly_mpi._util.number_tables import Table
from firefly_mpi.data.series import Grid
from firefly_mpi.errors import InputError

_LEAST_GAP = 16  # samples


def between_gaps(table: Table, time: float) -> Table:
    """The rows round a time, as far as the nearest gaps. A few missing rows are no gap, but a fault to be refused."""
    times = table.values[:, 0]
    steps = np.diff(times)
    if not np.all(steps >= 0) or not steps.any():
        return table
    resumes = 1 + np.flatnonzero(steps > _LEAST_GAP * np.median(steps[steps > 0]))
    edges = [0, *resumes, len(times)]
    part = int(np.searchsorted(times[resumes], time, side="right"))
    rows = slice(edges[part], edges[part + 1])
    if not len(resumes) or rows.stop - rows.start < _LEAST_GAP:
        return table
    return replace(table, label=f"{table.label} (between its gaps)", values=table.values[rows], lines=table.lines[rows])


def _rounding_step(times: np.ndarray) -> float:
    """The coarsest power of ten of which the largest times are all multiples: the last digit that was written."""
    size = np.abs(times)
    largest = times[size >= 10.0 ** math.floor(math.log10(size.max() * (1 - 1e-3)))][-5000:]
    precision = float(np.spacing(size.max()))
    fraction = largest - np.round(largest)
    for decimals in range(math.floor(-math.log10(3 * precision)) + 1):
        if np.all(np.abs(fraction - np.round(fraction, decimals)) <= precision):
            return 10.0**-decimals
    return 0.0


def even_grid(table: Table, rate: float | None = None) -> Grid:
    """The grid of a table's first column, allowing for the rounding of its digits and for nothing else."""
    times = np.array(table.values[:, 0], dtype=float)
    if not np.isfinite(times).all():
        raise InputError(f"{table.where(int(np.argmin(np.isfinite(times))))}: the time is not a number. Mend it.")
    steps = np.arange(len(times))
    elapsed = times - times[0]
    if elapsed[-1] <= 0 or np.any(np.diff(times) < 0):
        raise InputError(
            f"{table.where(int(np.argmax(np.diff(times) <= 0)) + 1)}: the first column does not rise. "
            "It must hold the times, in order."
        )
    fitted = float(np.dot(steps - steps.mean(), elapsed) / np.sum((steps - steps.mean()) ** 2))
    rounding = _rounding_step(times)
    precision = np.finfo(table.values.dtype).eps if table.values.dtype.kind == "f" else 0.0
    exact = max(2 * precision * np.abs(times).max(), 1e-7 * fitted)
    candidates = [2.0 ** round(math.log2(fitted)), float(f"{fitted:.2g}")]
    if rounding < fitted / 4:  # With coarser times, a row left out could pass for a slightly lower rate.
        candidates += [1 / max(round(1 / fitted), 1), fitted]
    for interval in [1 / rate] if rate else candidates:
        allowed = exact + _rounding_allowance(interval, rounding, is_fitted=interval == fitted)
        residual = elapsed - steps * interval
        if np.ptp(residual) <= allowed and exact < interval / 4:
            return _anchored(float(times[0]), interval, residual, allowed)
    raise _uneven(table, times, rate, fitted)


def _rounding_allowance(interval: float, rounding: float, is_fitted: bool) -> float:
    """How widely the rounding of the written times can scatter them about a grid of this interval."""
    if rounding == 0:
        return 0.0
    in_last_digits = interval / rounding
    if abs(in_last_digits - round(in_last_digits)) < 1e-9 * interval / rounding:
        return 0.0  # Every time is then rounded alike.
    if is_fitted:
        return 1.5 * rounding  # The interval has an error of its own.
    return rounding


def _anchored(first: float, interval: float, residual: np.ndarray, allowed: float) -> Grid:
    """The first time may be rounded too. Prefer a whole number of samples from zero, where the digits allow it."""
    middle = float(residual.max() + residual.min()) / 2
    whole = round((first + middle) / interval) * interval
    for epoch in (whole, first):
        if np.abs(residual - (epoch - first)).max() <= allowed / 2 * (1 + 1e-6):
            return Grid(epoch, interval)
    return Grid(first, interval, middle)


def _uneven(table: Table, times: np.ndarray, rate: float | None, fitted: float) -> InputError:
    if rate and abs(rate * fitted - 1) > 0.01:
        return InputError(
            f"{table.label} is sampled at {1 / fitted:g} Hz, not at its sample_rate of {rate:g}. Remove that key."
        )
    gaps = np.diff(times)
    row = int(np.argmax(np.abs(gaps - np.median(gaps)))) + 1
    return InputError(
        f"{table.where(row)}: the sampling is uneven: time {times[row]:.15g} comes {gaps[row - 1]:.6g} s after the one "
        f"before, where the usual step is {np.median(gaps):.6g} s. Restore any missing row, write the times with more "
        "digits, or resample the data."
    )
