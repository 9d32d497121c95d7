"""A mock merger in the event's own segments: through its responses and its filters, and with noise like its own."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from firefly_mpi.data.conditioning import filter_response
from firefly_mpi.data.off_source import QuietStrain
from firefly_mpi.data.segments import Segment
from firefly_mpi.findings.measuring.mocks.waveforms import Drawn
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.mergers import Harmonic
from firefly_mpi.physics.responses import AntennaPatterns

# The high-pass rings for about this many of its own periods.
_RINGING_PERIODS = 4


@dataclass(frozen=True)
class Detector:
    """One detector's segments, at each of the starts. The first is the headline's, whose noise model serves for all.

    Attributes:
        f_min: of the high-pass, if its strain went through one. So too `f_max`, of the anti-alias filter.
        quiet: its recorded noise, if the mocks are to have that.
    """

    segments: Sequence[Segment]
    f_min: float | None = None
    f_max: float | None = None
    quiet: QuietStrain | None = None

    def whitened(self, strain: np.ndarray) -> np.ndarray:
        return self.segments[0].whitener.whiten(strain)

    def noise(self, rng: np.random.Generator) -> np.ndarray:
        """Whitened, by start and sample. The starts share one stretch of it, as the event's do."""
        headline = self.segments[0]
        count = len(headline.strain)
        starts = np.array([each.actual_start for each in self.segments])
        firsts = np.rint((starts - starts.min()) / headline.interval).astype(int)
        length = firsts.max() + count
        if self.quiet:
            stretch = _cut_from(self.quiet, length, rng)
        elif len(self.segments) == 1:
            return rng.standard_normal((1, count))
        else:
            stretch = headline.whitener.colour(rng.standard_normal(length))
        return np.array([self.whitened(stretch[first : first + count]) for first in firsts])

    def signal(
        self, times: np.ndarray, h: np.ndarray, angles: Mapping[str, float], starts: int | None = None
    ) -> np.ndarray:
        """Whitened, by start and sample. `h` is h₊ − i h× at these times after the reference time.

        It is for the first few `starts`, or for all.
        """
        headline = self.segments[0]
        count = len(headline.strain)
        wave = _interpolated(*self._filtered(times, h))
        response = headline.response
        starts_at = np.array([[each.actual_start] for each in self.segments[:starts]])
        if isinstance(response, AntennaPatterns):
            strains = response.project(angles, wave, starts_at + headline.interval * np.arange(count))
        else:  # It works by Fourier transform, so it must see the wave from its smooth beginning.
            lead = max(int((headline.actual_start - times[0] + response.memory) / headline.interval), 0)
            since = headline.interval * np.arange(-lead, count)
            strains = np.array([response.project(angles, wave, start + since)[lead:] for start in starts_at])
        return np.array([self.whitened(each) for each in strains])

    def _filtered(self, times: np.ndarray, h: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not (self.f_min or self.f_max):
            return times, h
        from scipy.fft import next_fast_len

        headline = self.segments[0]
        step = times[1] - times[0]
        ringing = len(headline.strain) * headline.interval
        kept = len(h) + int(ringing / step)
        padded = next_fast_len(kept + int((_RINGING_PERIODS / self.f_min if self.f_min else ringing) / step))
        response = filter_response(np.fft.fftfreq(padded, step), self.f_min, self.f_max or np.inf)
        return times[0] + step * np.arange(kept), np.fft.ifft(np.fft.fft(h, padded) * response)[:kept]


def _interpolated(times: np.ndarray, h: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """By a cubic spline through evenly spaced times. It is zero outside them."""
    from scipy.ndimage import map_coordinates, spline_filter1d

    knots = spline_filter1d(h, output=complex)
    step = times[1] - times[0]

    def wave(at: np.ndarray) -> np.ndarray:
        values = np.zeros(at.shape, complex)
        is_inside = (at >= times[0]) & (at <= times[-1])
        values[is_inside] = map_coordinates(knots, [(at[is_inside] - times[0]) / step], prefilter=False)
        return values

    return wave


def _cut_from(quiet: QuietStrain, length: int, rng: np.random.Generator) -> np.ndarray:
    before, after = quiet.sides
    choices_before = max(len(before) - length + 1, 0)
    first = int(rng.integers(choices_before + max(len(after) - length + 1, 0)))
    if first < choices_before:
        return before[first : first + length]
    return after[first - choices_before :][:length]


@dataclass(frozen=True)
class Source:
    """One waveform, where and when it happens. `peak_times` are by detector, at the reference point.

    `gains` are complex factors on the wave, by detector. They stand for a place on the sky that is not known.
    """

    drawn: Drawn
    angles: Mapping[str, float]
    peak_times: np.ndarray
    parts: Mapping[Harmonic, np.ndarray]
    gains: np.ndarray | None = None

    def with_snr_shares(self, detectors: Sequence[Detector], shares: np.ndarray, rng: np.random.Generator) -> "Source":
        """With a random polarisation angle in each detector, and these shares of SNR² from the first start."""
        turns = np.exp(2j * np.pi * rng.random(len(detectors)))
        snrs = [np.linalg.norm(each) for each in replace(self, gains=turns).signals(detectors, starts=1)]
        return replace(self, gains=turns * np.sqrt(shares) / snrs)

    def signals(
        self, detectors: Sequence[Detector], harmonic: Harmonic | None = None, starts: int | None = None
    ) -> list[np.ndarray]:
        """By detector, at an arbitrary distance: of one harmonic, or of them all."""
        times = self.drawn.merger.times * self.drawn.total_mass * SOLAR_MASS
        h = np.sum(list(self.parts.values()), axis=0)
        if harmonic:
            h = self.parts.get(harmonic, np.zeros_like(h))
        gains = np.ones(len(detectors)) if self.gains is None else self.gains
        each = zip(detectors, self.peak_times, gains, strict=True)
        return [detector.signal(times + peak, gain * h, self.angles, starts) for detector, peak, gain in each]
