"""What a stretch of strain tells of itself: its noise, the bands that a filter took, and whether another shares it."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import betaincinv, gammaincinv

from firefly_mpi.data.noise import PASSED, SEISMIC_BAND, NoiseSpectrum
from firefly_mpi.data.series import Series

# No anti-alias filter takes much before this share of the Nyquist frequency.
_EARLIEST_ROLL_OFF = 0.78
# In Hz. Below it the observatories filter their strain themselves, and do not calibrate it.
LOWEST_FREQUENCY = 10.0
# In Hz: where the seismic noise peaks in open data, and a frequency below their loud calibration lines.
_SEISMIC_PEAK, _BELOW_THE_LINES = (5.0, 12.0), 33.0
# Strain at a lower rate than this, in Hz, is not from the ground.
LEAST_RATE = 128
_PIECE_SECONDS, _PIECE_SAMPLES, _LEAST_PIECE_SAMPLES = 4.0, 4096, 256
# A band is a third of an octave, and has enough bins for its median to pass over a line.
_BAND_RATIO, _LEAST_BINS = 2 ** (1 / 3), 24
# The window spreads the loudest seismic noise over so many bins.
_LEAKAGE_BINS = 20
# In decades of power over the best band. In the open data of O1 to O4 the seismic noise peaks at 7.5 or more, and its
# mean from 10 to 25 Hz is 2.8 or more.
_LEAST_SEISMIC_PEAK, _LEAST_SEISMIC_MEAN = 6.5, 2.4
# In Hz. A high-pass that leaves no hole has its edge about here, or lower.
_USUAL_HIGH_PASS = 20.0
# A filter's nominal edge is where it leaves this share of the power.
_AT_THE_EDGE = 0.25
# A cut is sharp if the power falls by this factor within so many bins.
_SHARP_FALL, _SHARP_BINS = 1e6, 6


@dataclass(frozen=True)
class Hole:
    """A band, in Hz, that has too little noise. It `is_sharp` if its edge is, as no filter in the time domain's is."""

    low: float
    high: float
    is_sharp: bool = False

    def __str__(self) -> str:
        if self.low == 0:
            return f"a high-pass filter, below about {self.high:.0f} Hz"
        if self.high == math.inf:
            return f"a low-pass filter, above about {self.low:.0f} Hz"
        return f"a band-stop filter, from about {math.floor(self.low)} to {math.ceil(self.high)} Hz"


@dataclass(frozen=True, eq=False)
class Periodograms:
    """One-sided PSDs, by piece of the strain and by frequency. A signal or a glitch is in only a few of the pieces."""

    frequencies: np.ndarray
    powers: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, interval: float, length: int) -> "Periodograms":
        """Of pieces of `length` samples, which overlap by two thirds."""
        pieces = np.lib.stride_tricks.sliding_window_view(values, length)[:: length // 3]
        taper = window(length)
        powers = np.abs(np.fft.rfft(pieces * taper)) ** 2 * (2 * interval / (taper @ taper))
        # Where a filter left nothing, rounding may leave exact zeros, which have no logarithm.
        return cls(np.fft.rfftfreq(length, interval), np.maximum(powers, max(1e-36 * powers.max(), 1e-200)))

    @property
    def step(self) -> float:
        return float(self.frequencies[1])

    @property
    def top(self) -> float:
        """The highest frequency that is examined."""
        return PASSED * float(self.frequencies[-1])

    @cached_property
    def psd(self) -> np.ndarray:
        return np.median(self.powers, axis=0) / math.log(2)

    @cached_property
    def _seismic(self) -> np.ndarray:
        """The PSD below the calibration lines, from the quieter pieces, as a loud inspiral can fill half of them."""
        return np.quantile(self.powers[:, self.frequencies < _BELOW_THE_LINES], 0.25, axis=0) / -math.log(0.75)

    @cached_property
    def level(self) -> float:
        """The PSD where a detector on the ground is at its best."""
        return float(np.median(self.psd[self.between(min(100, self.top / 2), min(300, self.top))]))

    def between(self, low: float, high: float) -> slice:
        return slice(*np.searchsorted(self.frequencies, (low, high)))

    def bands(self, low: float, high: float) -> list[slice]:
        """Those that tile the frequencies from `low` to `high`."""
        whole = self.between(low, high)
        edges = [whole.stop]
        while (below := min(edges[-1] - _LEAST_BINS, int(edges[-1] / _BAND_RATIO))) >= whole.start:
            edges.append(below)
        edges[-1] = whole.start
        return [slice(begin, end) for begin, end in pairwise(edges[::-1])]

    @property
    def clear_from(self) -> float:
        """The frequency from which nothing leaks in from the loudest noise below."""
        loudest = int(np.argmax(self.psd[: len(self.psd) // 8]))
        if self.frequencies[loudest] > SEISMIC_BAND:
            loudest = 0
        span = self.psd[loudest] / np.median(self.psd)
        return self.step * (loudest + 2 + min((10 * span) ** 0.1, _LEAKAGE_BINS))

    def expected(self, noise: NoiseSpectrum) -> np.ndarray:
        """The mean periodogram of such noise. Its lines are spread as the window spreads those of the strain."""
        edges = np.append(self.frequencies, self.frequencies[-1] + self.step) - self.step / 2
        points = np.union1d(edges, noise.frequencies[noise.frequencies < edges[-1]])
        values = noise.at(points)
        areas = np.diff(points) * (values[1:] + values[:-1]) / 2
        by_bin = np.add.reduceat(areas, np.searchsorted(points, edges[:-1])) / self.step
        side = np.r_[16, 1, 30 / np.arange(3.0, _LEAKAGE_BINS) ** 10]
        return np.convolve(by_bin, np.r_[side[::-1], 36, side] / 70, "same")

    @property
    def is_white(self) -> bool:
        floors = [np.median(self.psd[band]) for band in self.bands(30, min(self.top, 600))]
        return len(floors) > 1 and max(floors) < 2.5 * min(floors)

    @cached_property
    def _seismic_peak(self) -> int:
        """Its bin. An offset or a drift may be louder still, and fills the first few."""
        first = max(2, int(2.5 / self.step))
        return first + int(np.argmax(self._seismic[first:]))

    @property
    def _falls_toward_zero(self) -> bool:
        """A detector that hears lower than today's may have its simulated noise cut off lower, and does not count."""
        peak = self._seismic_peak
        return bool(peak * self.step >= _SEISMIC_PEAK[0] and self._seismic[:peak].min() < 1e-3 * self._seismic[peak])

    @property
    def has_seismic_noise(self) -> bool:
        """As much of it as the raw strain of LIGO and Virgo has."""
        decades = np.log10(self._seismic / self.level)
        peak, mean = decades[self.between(*_SEISMIC_PEAK)].max(), decades[self.between(LOWEST_FREQUENCY, 25)].mean()
        return bool(peak > _LEAST_SEISMIC_PEAK and mean > _LEAST_SEISMIC_MEAN)

    @property
    def is_observed(self) -> bool:
        """Whether it has both an observatory's seismic noise, and the filter that the observatory puts below that."""
        return self.has_seismic_noise and self._falls_toward_zero

    @cached_property
    def holes(self) -> list[Hole]:
        """The bands with less noise than a detector on the ground can have, given the noise in its other bands."""
        bands = self.bands(LOWEST_FREQUENCY, self.top)
        centres = np.array([self.frequencies[band].mean() for band in bands])
        is_trusted = centres > max(40, _LEAKAGE_BINS * self.step)
        if not is_trusted.any():
            return []
        # A detector's noise falls no faster than `seismic` toward its best band, and rises no faster than `shot`.
        seismic, shot = 1 + (100 / centres) ** 8, 1 + (centres / 150) ** 3
        floors = np.array([np.quantile(self.psd[band], 0.2) for band in bands])
        implied = is_trusted * floors / seismic * np.minimum(shot[:, None] / shot, 1)
        least = np.interp(self.frequencies, centres, implied.max(axis=1))
        smooth = np.exp(np.interp(self.frequencies, centres, np.log([np.median(self.psd[band]) for band in bands])))
        is_notch = self._is_far_below(np.minimum(least, smooth))
        is_hole = is_notch | (smooth < _AT_THE_EDGE * least)

        first, last = bands[0].start, bands[-1].stop
        runs = first + np.flatnonzero(np.diff(is_hole[first:last], prepend=False, append=False))
        found = []
        for begin, end in runs.reshape(-1, 2).tolist():
            low = 0.0 if self.frequencies[begin] <= _USUAL_HIGH_PASS else float(self.frequencies[begin])
            high = math.inf if end == last else float(self.frequencies[end])
            found.append(Hole(low, high))
        top = self.passed_up_to
        if top < _EARLIEST_ROLL_OFF * self.frequencies[-1] and not any(hole.high == math.inf for hole in found):
            found = [*(hole for hole in found if hole.low < 0.9 * self.top), Hole(top, math.inf)]
        return self._with_sharp_top(self._with_high_pass(found))

    def _is_far_below(self, psd: np.ndarray) -> np.ndarray:
        """By bin, beyond a chance of 10⁻¹². The mean tells best, unless a narrow filter still rings in some pieces."""
        count = len(self.powers)
        middle = (count + 1) // 2
        least_median = -math.log1p(-betaincinv(middle, count + 1 - middle, 1e-12)) / math.log(2)
        least_mean = gammaincinv(count, 1e-12) / count
        return (self.powers.mean(axis=0) < least_mean * psd) | (self.psd < least_median * psd)

    def _with_high_pass(self, holes: list[Hole]) -> list[Hole]:
        """The seismic noise is so steep that a high-pass may leave no hole, but only too low a peak of it."""
        lacks_seismic_noise = self._falls_toward_zero and not self.has_seismic_noise
        if not lacks_seismic_noise and all(hole.low > 0 for hole in holes):
            return holes
        edge = max((hole.high for hole in holes if hole.low < SEISMIC_BAND), default=0.0)
        peak = self._seismic[self._seismic_peak]
        first = int(np.argmax(self._seismic > peak / 30))
        is_sharp = first >= _SHARP_BINS and self._seismic[first - _SHARP_BINS] < peak / _SHARP_FALL
        if is_sharp and edge < self.frequencies[first] + _LEAST_BINS * self.step:
            cut = Hole(0, float(self.frequencies[first + 1]), is_sharp=True)
        else:
            cut = Hole(0, max(edge, _USUAL_HIGH_PASS))
        return [cut, *(hole for hole in holes if hole.low >= SEISMIC_BAND)]

    def _with_sharp_top(self, holes: list[Hole]) -> list[Hole]:
        if not holes or holes[-1].high < math.inf or holes[-1].low == 0:
            return holes
        below = self.between(holes[-1].low / 2, holes[-1].low)
        floor = np.median(self.psd[below])
        last = below.start + int(np.argmax(self.psd[below.start :] < floor / 1e3))
        if self.psd[last] < floor / 1e3 and np.median(self.psd[last - 4 * _SHARP_BINS : last]) > floor / 3:
            return [*holes[:-1], Hole(float(self.frequencies[last - _SHARP_BINS]), math.inf, is_sharp=True)]
        return holes

    @property
    def passed_up_to(self) -> float:
        """Where the anti-alias filter sets in."""
        floor = np.median(self.psd[self.between(self.top / 2, self.top)])
        fine = np.array_split(np.arange(len(self.psd))[self.between(self.top, math.inf)], 10)
        faded = [bins[0] for bins in fine if np.median(self.psd[bins]) < _AT_THE_EDGE * floor]
        return float(self.frequencies[min(faded, default=-1)])


def window(length: int) -> np.ndarray:
    """The square of Hann's. Its leakage falls as the tenth power, which the seismic noise calls for."""
    return np.sin(np.pi * np.arange(length) / length) ** 4


def longest_piece(interval: float) -> int:
    return round(_PIECE_SECONDS / interval) if interval <= 1 / LEAST_RATE else _PIECE_SAMPLES


def piece_length(count: int, interval: float) -> int | None:
    """For strain of `count` samples. None if that is too short to tell anything."""
    length = min(longest_piece(interval), count // 4) // 2 * 2
    is_too_coarse = interval <= 1 / LEAST_RATE and length * interval < 0.2
    return None if length < _LEAST_PIECE_SAMPLES or is_too_coarse else length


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


def correlation(one: Noise, other: Noise) -> float:
    """The greatest squared cross-correlation at any lag and phase, over its variance for independent noises.

    The two may differ in rate, length and filters. The variance is Bartlett's, from their smoothed spectra.
    """
    from scipy.ndimage import uniform_filter1d

    period = one.duration + other.duration
    first, second = (np.fft.rfft(each.values, round(period / each.interval)) for each in (one, other))
    shared = min(len(first), len(second))
    first, second = first[:shared], second[:shared]
    by_lag = np.abs(np.fft.fft(first * second.conj(), 2 * shared)) ** 2
    smoothed = uniform_filter1d(np.abs([first, second]) ** 2, _BINS_OF_A_SPECTRUM)
    # The variance is greatest at the lags where the shorter stretch lies within the longer.
    variance = smoothed[0] @ smoothed[1] * period / max(one.duration, other.duration)
    return float(by_lag.max() / variance) if variance > 0 else 0.0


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
