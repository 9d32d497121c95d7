"""High-pass filtering and downsampling, both with zero phase."""

from dataclasses import replace

import numpy as np

from firefly_mpi.data.series import Grid, Series, same_rate
from firefly_mpi.errors import InputError

BUTTERWORTH_ORDER = 4


def decimation(series: Series, rate: float | None) -> int:
    factor = max(round(1 / (rate * series.grid.interval)), 1) if rate else 1
    if rate and not same_rate(factor * series.grid.interval, 1 / rate):
        raise InputError(
            f"conditioning.sample_rate: {series.label} is at {1 / series.grid.interval:g} Hz, which is not a whole "
            f"multiple of {rate:g}. Choose a rate that divides it."
        )
    return factor


def settling_samples(interval: float, factor: int, f_min: float | None) -> int:
    """How much of each end the filters spoil."""
    return max(int(16 / (f_min * interval)) if f_min else 0, 512 * factor if factor > 1 else 0)


def condition(series: Series, factor: int, f_min: float | None, keep: int) -> Series:
    """Filter, drop the spoiled ends, and take every `factor`-th sample, the one of index `keep` among them.

    The high-pass has the response of a Butterworth filter run forward and backward. The anti-alias filter cuts
    sharply at the new Nyquist frequency, so the spectrum below it stays as any given PSD describes it.
    """
    interval, count = series.grid.interval, len(series.values)
    margin = settling_samples(interval, factor, f_min)
    taper = np.ones(count)
    ramp = np.sin(np.linspace(0, np.pi / 2, margin // 2, endpoint=False)) ** 2
    taper[: len(ramp)], taper[count - len(ramp) :] = ramp, ramp[::-1]
    padded = 1 << (count - 1).bit_length()
    frequencies = np.fft.rfftfreq(padded, interval)
    response = (frequencies <= 0.5 / (factor * interval)).astype(float)
    if f_min:
        steepness = (frequencies / f_min) ** (2 * BUTTERWORTH_ORDER)
        response *= steepness / (1 + steepness)
    filtered = np.fft.irfft(np.fft.rfft(series.values * taper, padded) * response, padded)
    good = replace(series, values=filtered[:count]).cut(series.first + margin, series.end - margin)
    phase, skip = keep % factor, (keep - good.first) % factor
    grid = Grid(series.grid.epoch, factor * interval, series.grid.lead + phase * interval)
    return Series(series.label, grid, (good.first + skip) // factor, good.values[skip::factor], series.length // factor)
