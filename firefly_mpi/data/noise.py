"""Noise as it is given or estimated, and the model made from that: a PSD from zero to Nyquist, with its ACF.

The noise is stationary and Gaussian, so its autocovariance is the inverse Fourier transform of half its one-sided PSD
(the Wiener–Khinchin theorem). Isi and Farr (arXiv:2107.05609) describe this model for ringdowns in the time domain.

A filter mixes earlier data into the segment. That does no harm while the noise model distrusts the frequencies which
the filter changed, so the model of a recording is always that of its raw strain, whatever is done to the strain.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from firefly_mpi._util.digests import checksum
from firefly_mpi.data.series import same_rate
from firefly_mpi.errors import InputError

# Of the Nyquist frequency. Above it every recording's anti-alias filter may set in.
PASSED = 0.7
# Seismic noise rises steeply below this frequency, in Hz.
SEISMIC_BAND = 50.0
# The greatest ratio of two values of a PSD that the arithmetic can follow: see likelihood/whitening.py.
MAX_DYNAMIC_RANGE = 1e16
# Simulated noise is made from its model, so any model is exact. This cap keeps it within double precision.
SIMULATED_DYNAMIC_RANGE = 1e9
# Where nothing tells the level of the noise, it is this multiple of the greatest known value.
OUT_OF_BAND = 10
# A stretch of the band this many times quieter than its neighbourhood has been filtered out.
_FILTERED_OUT = 10
_LEAST_STEPS = 2**17


@dataclass(frozen=True)
class Autocovariance:
    """`interval` is in seconds, or None for bare values, which are taken to be at the analysis's rate."""

    label: str
    values: np.ndarray
    interval: float | None

    @property
    def checksum(self) -> str:
        return checksum(self.values)

    def scaled(self, factor: float) -> "Autocovariance":
        return replace(self, values=factor * self.values)

    def check(self, interval: float, count: int) -> None:
        """Refuse it if it cannot describe `count` samples that lie `interval` seconds apart."""
        if self.interval and not same_rate(self.interval, interval):
            raise InputError(
                f"{self.label} is at {1 / self.interval:g} Hz, but the strain is analysed at {1 / interval:g} Hz. "
                "Give an ACF at that rate or a PSD, or set conditioning.sample_rate."
            )
        if len(self.values) < count:
            raise InputError(
                f"{self.label} is too short: it has {len(self.values)} lags, and the segment {count} samples. "
                "Shorten segment.duration, or give a longer ACF."
            )


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """A one-sided power spectral density in 1/Hz, at rising frequencies in Hz. All its values are measurements."""

    label: str
    frequencies: np.ndarray
    psd: np.ndarray
    is_built_in: bool = False
    interval = None

    @property
    def checksum(self) -> str:
        """A named curve may be computed, so it goes by its name."""
        return checksum(np.array(self.label.encode())) if self.is_built_in else checksum(self.frequencies, self.psd)

    def at(self, frequencies: np.ndarray) -> np.ndarray:
        """The PSD at any frequencies, interpolated log–log. Beyond its ends it keeps its first and last value."""
        ln_frequencies = np.log(np.maximum(frequencies, self.frequencies[0]))
        return np.exp(np.interp(ln_frequencies, np.log(self.frequencies), np.log(self.psd)))

    def scaled(self, factor: float) -> "NoiseSpectrum":
        return replace(self, psd=factor * self.psd)

    def between(self, low: float, high: float) -> "NoiseSpectrum":
        """The rows of its table from `low` to `high` Hz, unless fewer than two are."""
        kept = (self.frequencies >= low) & (self.frequencies <= high)
        if kept.all() or kept.sum() < 2:
            return self
        return replace(self, frequencies=self.frequencies[kept], psd=self.psd[kept])

    def extended(self, frequency: float, psd: float) -> "NoiseSpectrum":
        """With a constant value from its nearer end to this frequency, unless it reaches that far."""
        first, last = self.frequencies[[0, -1]]
        if frequency < 0.99 * first:
            rows = np.r_[frequency, 0.99 * first, self.frequencies], np.r_[psd, psd, self.psd]
        elif frequency > 1.01 * last:
            rows = np.r_[self.frequencies, 1.01 * last, frequency], np.r_[self.psd, psd, psd]
        else:
            return self
        return replace(self, frequencies=rows[0], psd=rows[1])


Noise = Autocovariance | NoiseSpectrum


def median_welch(label: str, strain: np.ndarray, interval: float, length: int) -> NoiseSpectrum:
    """The median of Hann-windowed periodograms of `length` samples that overlap by half. Signals hardly move it.

    It is the method of Welch (IEEE Trans. Audio Electroacoust. 15, 70, 1967), with the median and its bias as in Allen
    et al. (arXiv:gr-qc/0509116).

    The pieces keep their means: an offset or a drift is part of the noise, and some open data have a large one.
    """
    return _median_welch(label, np.asarray(strain, float).tobytes(), interval, length)


@lru_cache(maxsize=4)
def _median_welch(label: str, strain_bytes: bytes, interval: float, length: int) -> NoiseSpectrum:
    """The members of a study mostly share their stretch of strain."""
    strain = np.frombuffer(strain_bytes)
    pieces = np.lib.stride_tricks.sliding_window_view(strain, length)[:: length // 2]
    window = np.hanning(length + 1)[:-1]
    power = np.abs(np.fft.rfft(pieces * window)) ** 2
    # The median of n exponential variables is low by the alternating harmonic sum.
    terms = np.arange(1, (len(pieces) - 1) // 2 * 2 + 2)
    median_bias = np.sum((-1.0) ** (terms + 1) / terms)
    psd = np.median(power, axis=0) / median_bias * 2 * interval / np.sum(window**2)
    if not np.all(psd[:-1] > 0):
        raise InputError(f"{label} has no noise to estimate a spectrum from. Give acf, psd or asd.")
    frequencies = np.fft.rfftfreq(length, interval)
    frequencies[0] = frequencies[1] / 2  # The first bin reaches this far, and zero has no logarithm.
    return NoiseSpectrum(f"the noise estimated from {label}", frequencies[:-1], psd[:-1])


@dataclass(frozen=True)
class NoiseModel:
    """`psd` is one-sided, in 1/Hz, at even steps from zero to the Nyquist frequency of samples `interval` s apart.

    `is_known` is False where the PSD was raised above the noise, so that the analysis ignores those frequencies.
    """

    psd: np.ndarray
    is_known: np.ndarray
    interval: float

    def downsampled(self, factor: int) -> "NoiseModel":
        """After a sharp cut at the new Nyquist frequency. `factor` divides the number of steps."""
        kept = slice((len(self.psd) - 1) // factor + 1)
        return NoiseModel(self.psd[kept], self.is_known[kept], factor * self.interval)

    def acf(self, precision: type = np.longdouble) -> np.ndarray:
        """C(τ) = ∫ S(f) cos 2πfτ df, in strain², over a quarter as many lags as the PSD S has steps."""
        return _acf_of(self.psd.astype(float).tobytes(), self.interval, precision).copy()


@lru_cache(maxsize=4)
def _acf_of(psd_bytes: bytes, interval: float, precision: type) -> np.ndarray:
    """The members of a study mostly share their noise, and a transform in long double is slow."""
    psd: np.ndarray = np.frombuffer(psd_bytes).astype(precision)
    return np.fft.irfft(psd)[: len(psd) // 4] * 0.5 / interval


def frequency_grid(interval: float, count: int, factor: int = 1) -> np.ndarray:
    """Frequencies fine enough for a segment of `count` samples after downsampling by `factor`."""
    steps = factor * max(-(-_LEAST_STEPS // factor), 4 * count)
    return np.linspace(0, 0.5 / interval, steps + 1)


def for_simulation(curve: NoiseSpectrum, interval: float, frequencies: np.ndarray, f_min: float | None) -> NoiseModel:
    """The noise to simulate from a curve, which is cut off below `f_min`."""
    low, is_known = _band_of(curve, frequencies, f_min)
    psd, rolled_off = _without_roll_off(curve.at(frequencies), frequencies)
    fill = np.full_like(psd, OUT_OF_BAND * psd[is_known].max())
    if f_min and low <= f_min * 1.01:
        first_octave = is_known & (frequencies <= 2 * low + frequencies[1])
        fill[frequencies < low] = OUT_OF_BAND * psd[first_octave].max()
    psd = np.where(is_known, psd, fill)
    return NoiseModel(np.minimum(psd, SIMULATED_DYNAMIC_RANGE * psd.min()), is_known & ~rolled_off, interval)


def for_recording(
    given: NoiseSpectrum | None,
    estimate: NoiseSpectrum | None,
    interval: float,
    frequencies: np.ndarray,
    f_min: float | None,
) -> NoiseModel:
    """The noise in raw strain: the `given` spectrum as far as it goes, and the strain's own `estimate` elsewhere.

    A given spectrum may be that of filtered strain, so below `f_min` the louder of the two counts.
    """
    is_known = np.ones(len(frequencies), bool)
    measured = estimate.at(frequencies) if estimate else None
    psd = given.at(frequencies) if given else measured
    assert psd is not None
    if given:
        _, in_band = _band_of(given, frequencies, None)
        # Strain that is far quieter than its given spectrum, a bare signal say, tells nothing of the noise.
        if measured is not None and np.median((measured / psd)[in_band]) > 1 / _FILTERED_OUT:
            first, last = given.frequencies[[0, -1]]
            psd = np.where(frequencies < max(first, f_min or 0), np.maximum(psd, measured), psd)
            # A table made from downsampled strain ends in that filter's dip, which the raw strain does not have.
            if last < 0.98 * frequencies[-1]:
                is_dip = (frequencies > PASSED * last) & (psd < measured / _FILTERED_OUT)
                psd = np.where((frequencies > last) | is_dip, measured, psd)
        else:
            psd = np.where(in_band, psd, OUT_OF_BAND * psd[in_band].max())
            is_known = in_band
    psd, rolled_off = _without_roll_off(psd, frequencies)
    if estimate and frequencies[-1] >= 5 * SEISMIC_BAND:
        # The observatory's high-pass leaves the seismic band quieter than a detector on the ground can be.
        best = np.quantile(psd[(frequencies > SEISMIC_BAND) & (frequencies < PASSED * frequencies[-1])], 0.1)
        psd = np.where((frequencies < SEISMIC_BAND) & (psd < best / _FILTERED_OUT), np.median(psd), psd)
    return NoiseModel(np.minimum(psd, MAX_DYNAMIC_RANGE * psd.min()), is_known & ~rolled_off, interval)


def _band_of(spectrum: NoiseSpectrum, frequencies: np.ndarray, f_min: float | None) -> tuple[float, np.ndarray]:
    """The lowest frequency that a table describes, and a mask of all that it does."""
    nyquist, first, last = frequencies[-1], spectrum.frequencies[0], spectrum.frequencies[-1]
    # A table that stops just short of either end of the band was meant to reach it.
    low = max(first if first > 1e-3 * nyquist else 0, f_min or 0)
    high = last if last < 0.98 * nyquist else nyquist
    if high - low < 0.02 * nyquist:
        raise InputError(
            f"{spectrum.label} covers {first:g} to {last:g} Hz, almost none of the band "
            f"from {f_min or 0:g} to {nyquist:g} Hz. Check its units, and conditioning.sample_rate."
        )
    return low, (frequencies >= low) & (frequencies <= high)


def _without_roll_off(psd: np.ndarray, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fill the dip of an anti-alias filter, which leaves next to no noise, but no signal either. Returns where too."""
    nyquist = frequencies[-1]
    passed = np.median(psd[(frequencies > 0.4 * nyquist) & (frequencies < PASSED * nyquist)])
    rolled_off = (frequencies > PASSED * nyquist) & (psd < passed / _FILTERED_OUT)
    return np.where(rolled_off, passed, psd), rolled_off
