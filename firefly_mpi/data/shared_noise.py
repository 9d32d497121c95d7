"""Do two stretches of strain hold the same noise? That shows in the strain, whatever its time axis."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.data.periodograms import PASSED, piece_length, window
from firefly_mpi.data.series import Series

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
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(np.abs(spectrum) ** 2, _BINS_OF_A_SPECTRUM)


def coherence(one: Series, other: Series) -> float:
    """Of two detectors' raw strain at the same times: how well their phases agree at the best lag, from 0 to 1.

    It is the median of three spans, since a loud signal may fill one of them.
    """
    epoch = one.grid.epoch
    begin = max(each.grid.offset(each.first, epoch) for each in (one, other))
    end = min(each.grid.offset(each.end - 2, epoch) for each in (one, other))
    coarsest = max(one.grid.interval, other.grid.interval)
    count = piece_length(int((end - begin) / coarsest), coarsest)
    if count is None:
        return 0.0
    found = []
    for start in np.linspace(begin, end - count * coarsest, 3):
        spectra = []
        for each in (one, other):
            first, length = each.grid.index(epoch, start, "after"), round(count * coarsest / each.grid.interval)
            values = each.cut(first, first + length).values
            # The first bins hold what leaks from the seismic noise, which is alike in any two detectors.
            spectra.append(np.fft.rfft(values * window(len(values)))[count // 32 : int(PASSED * count / 2)])
        phases = np.exp(1j * (np.angle(spectra[0]) - np.angle(spectra[1])))
        found.append(np.abs(np.fft.fft(phases, 4 * count)).max() / len(phases))
    return float(np.median(found))
