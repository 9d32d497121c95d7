"""Do two stretches of whitened strain hold the same noise? That shows in the strain, whatever its time axis."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import uniform_filter1d

# Independent Gaussian noises pass this at one lag in 10¹¹.
SAME_NOISE = 25.0
_BINS_OF_A_SPECTRUM = 24


@dataclass(frozen=True)
class Noise:
    """One detector's whitened residual, and the time between its samples."""

    values: np.ndarray
    interval: float

    @property
    def duration(self) -> float:
        return len(self.values) * self.interval

    def spectrum(self, period: float) -> np.ndarray:
        """At the multiples of 1/period."""
        return np.fft.rfft(self.values, round(period / self.interval))


def correlation(one: Noise, other: Noise) -> float:
    """The greatest squared cross-correlation at any lag and phase, over its variance for independent noises.

    The two may differ in rate, length and filters. The variance is Bartlett's, from their smoothed spectra.
    """
    period = one.duration + other.duration
    first, second = one.spectrum(period), other.spectrum(period)
    shared = min(len(first), len(second))
    first, second = first[:shared], second[:shared]
    by_lag = np.abs(np.fft.fft(first * second.conj(), 2 * shared)) ** 2
    mean_variance = _smoothed_power(first) @ _smoothed_power(second)
    # The variance is greatest at the lags where the shorter stretch lies within the longer.
    variance = mean_variance * period / max(one.duration, other.duration)
    return float(by_lag.max() / variance) if variance > 0 else 0.0


def _smoothed_power(spectrum: np.ndarray) -> np.ndarray:
    return uniform_filter1d(np.abs(spectrum) ** 2, _BINS_OF_A_SPECTRUM)
