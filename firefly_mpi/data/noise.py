"""The noise's autocovariance: read from a file, computed from a spectrum, or estimated from the strain."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.data.series import same_rate
from firefly_mpi.errors import InputError

# A spectrum is capped at this multiple of its least value. Louder noise carries no information, and would take the
# Toeplitz matrix past double precision.
MAX_DYNAMIC_RANGE = 1e9
# Outside its band, a spectrum is this multiple of its greatest value within; below a high-pass, within an octave.
OUT_OF_BAND = 10
_ROLL_OFF = 10
_LEAST_FREQUENCIES = 2**17


@dataclass(frozen=True)
class Autocovariance:
    """`interval` is None for bare values, which are taken to be at the analysis's rate."""

    label: str
    values: np.ndarray
    interval: float | None

    def acf(self, interval: float, count: int, f_min: float | None) -> np.ndarray:
        """At least `count` lags."""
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
        return self.values

    def band_share(self, interval: float, f_min: float | None) -> float:
        return 1.0


@dataclass(frozen=True)
class Spectrum:
    """A one-sided power spectral density, all of whose values are measurements. It is interpolated log–log."""

    label: str
    frequencies: np.ndarray
    psd: np.ndarray
    is_estimate: bool = False
    is_built_in: bool = False
    interval = None

    def acf(self, interval: float, count: int, f_min: float | None) -> np.ndarray:
        psd = self._on_grid(interval, max(_LEAST_FREQUENCIES, 4 * count), f_min)[0]
        return np.fft.irfft(psd)[: len(psd) // 4] * 0.5 / interval

    def band_share(self, interval: float, f_min: float | None) -> float:
        """The share of the frequencies that the spectrum describes. Elsewhere it is raised, to ignore them."""
        return float(self._on_grid(interval, 4096, f_min)[1].mean())

    def _on_grid(self, interval: float, steps: int, f_min: float | None) -> tuple[np.ndarray, np.ndarray]:
        nyquist = 0.5 / interval
        frequencies = np.linspace(0, nyquist, steps + 1)
        # A table that stops just short of either end of the band was meant to reach it.
        low = max(self.frequencies[0] if self.frequencies[0] > 1e-3 * nyquist else 0, f_min or 0)
        high = self.frequencies[-1] if self.frequencies[-1] < 0.98 * nyquist else nyquist
        in_band = (frequencies >= low) & (frequencies <= high)
        if high - low < 0.02 * nyquist:
            raise InputError(
                f"{self.label} covers {self.frequencies[0]:g} to {self.frequencies[-1]:g} Hz, almost none of the band "
                f"from {f_min or 0:g} to {nyquist:g} Hz. Check its units, and conditioning.sample_rate."
            )
        ln_frequencies = np.log(np.maximum(frequencies, self.frequencies[0]))
        psd = np.exp(np.interp(ln_frequencies, np.log(self.frequencies), np.log(self.psd)))
        # An anti-alias filter leaves next to no noise below Nyquist, but no signal either, which the model cannot know.
        passed = np.median(psd[(frequencies > 0.4 * nyquist) & (frequencies < 0.7 * nyquist)])
        rolled_off = (frequencies > 0.7 * nyquist) & (psd < passed / _ROLL_OFF)
        psd[rolled_off] = passed
        fill = np.full_like(psd, OUT_OF_BAND * psd[in_band].max())
        if f_min and low <= f_min * 1.01:
            # Filtered strain is quiet down there. The loudest line of the whole band would be a needlessly high
            # level, and cost the first samples of the segment much of their weight.
            fill[frequencies < low] = OUT_OF_BAND * psd[in_band & (frequencies <= 2 * low + frequencies[1])].max()
        psd = np.where(in_band, psd, np.maximum(fill, psd * self.is_estimate))
        return np.minimum(psd, MAX_DYNAMIC_RANGE * psd.min()), in_band & ~rolled_off


Noise = Autocovariance | Spectrum


def median_welch(label: str, strain: np.ndarray, interval: float, length: int) -> Spectrum:
    """The median of Hann-windowed periodograms of `length` samples that overlap by half. Signals hardly move it."""
    pieces = np.lib.stride_tricks.sliding_window_view(strain, length)[:: length // 2]
    window = np.hanning(length + 1)[:-1]
    power = np.abs(np.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * window)) ** 2
    # The median of n exponential variables is low by the alternating harmonic sum.
    terms = np.arange(1, (len(pieces) - 1) // 2 * 2 + 2)
    psd = np.median(power, axis=0) / np.sum((-1.0) ** (terms + 1) / terms) * 2 * interval / np.sum(window**2)
    if not np.all(psd[1:-1] > 0):
        raise InputError(f"{label} has no noise to estimate a spectrum from. Give acf, psd or asd.")
    return Spectrum(
        f"the noise estimated from {label}", np.fft.rfftfreq(length, interval)[1:-1], psd[1:-1], is_estimate=True
    )
