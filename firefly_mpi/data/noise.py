"""Descriptions of noise, as they are given or estimated: an autocovariance or a spectrum."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from firefly_mpi._util.digests import checksum
from firefly_mpi.data.series import same_rate
from firefly_mpi.errors import InputError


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
