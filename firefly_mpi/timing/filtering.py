"""The strain round a trigger: whitened, filtered with the spectra of mergers, and searched for a glitch on top of one.

The inspiral fixes each detector's amplitude, phase and time. So near the peak, the others predict what each should see.
What is left is the null stream (Gürsel and Tinto, Phys. Rev. D 40, 3884), and it is searched with wavelets.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.config.tables import Detector
from firefly_mpi.data.examination import about_detector, check_distinct, examined
from firefly_mpi.data.inputs import read_recording
from firefly_mpi.data.noise import Noise, NoiseSpectrum, for_recording, median_welch
from firefly_mpi.data.periodograms import LEAST_RATE, LOWEST_FREQUENCY
from firefly_mpi.data.readers.noise import read_noise
from firefly_mpi.data.readers.open_data import Need
from firefly_mpi.data.series import Series
from firefly_mpi.errors import InputError

# In seconds: the strain that is used on each side, the least that will do on each side, and in all.
REACH, _LEAST_MARGIN, _LEAST_IN_ALL = 16.0, 1.0, 4.0
# The noise estimate's pieces last at most so many seconds, and fit at least so many times into the strain.
_LONGEST_PIECE, _LEAST_PIECES = 2.0, 4
_TAPER_SECONDS = 0.5
# In seconds on each side: with this much in an event's short file, no long one is fetched.
_WORTH_FETCHING = 4.0


@dataclass(frozen=True)
class Whitened:
    """`values` are white from the lowest frequency up. `times` are in seconds after the time that was asked for."""

    values: np.ndarray
    times: np.ndarray
    noise: NoiseSpectrum

    @classmethod
    def of(cls, name: str, series: Series, given: Noise | None, time: float) -> "Whitened":
        """Of the strain round a GPS time, as far as its nearest gaps. Its spectrum is divided by √(PSD / 2 Δt)."""
        from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

        grid = series.grid
        if grid.interval > 1 / LEAST_RATE:
            raise InputError(
                f"data.{name}: the peak is found only in strain of {LEAST_RATE} Hz or more, from a detector on the "
                "ground. Give segment.reference_time."
            )
        near = series.cut(grid.index(time, -REACH, "after"), grid.index(time, REACH, "after"))
        near = near.without_gaps(grid.index(time, 0, "after"))
        times = grid.offset(near.first, time) + grid.interval * np.arange(len(near.values))
        if not len(times) or min(-times[0], times[-1]) < _LEAST_MARGIN or times[-1] - times[0] < _LEAST_IN_ALL - 0.01:
            raise InputError(
                f"data.{name}: finding the peak takes {_LEAST_IN_ALL:g} s of strain without a gap, with "
                f"{_LEAST_MARGIN:g} s on each side of GPS {time:.2f}, and {series.label} lacks that. Check the time, "
                "or give more strain."
            )
        padded = 2 * next_fast_len(-(-len(times) // 2), real=True)
        noise = _noise_in(near, given, rfftfreq(padded, grid.interval))
        from_the_ends = np.minimum(times - times[0], times[-1] - times)
        taper = np.sin(np.pi / 2 * np.minimum(from_the_ends / _TAPER_SECONDS, 1)) ** 2
        spectrum = rfft(taper * near.values, padded)
        spectrum[0] = 0
        spectrum[1:] *= np.sqrt(2 * grid.interval / noise.psd) * (noise.frequencies >= LOWEST_FREQUENCY)
        return cls(irfft(spectrum)[: len(times)], times, noise)

    @property
    def interval(self) -> float:
        return float(self.times[1] - self.times[0])

    def spectrum(self, begin: float, duration: float, frequencies: np.ndarray) -> np.ndarray:
        """Of one window, at some multiples of 1/`duration`. In noise the real and imaginary parts have unit variance.

        The duration is a whole number of samples. Where the window passes the ends of the strain, it holds zeros.
        """
        count = round(duration / self.interval)
        first = round((begin - self.times[0]) / self.interval)
        window = np.zeros(count)
        inside = self.values[max(first, 0) : first + count]
        window[max(-first, 0) :][: len(inside)] = inside
        bins = np.rint(frequencies * duration).astype(int)
        heard = bins < count // 2
        spectrum = np.fft.rfft(window)[bins * heard] * heard * np.sqrt(2 / count)
        return spectrum * np.exp(-2j * np.pi * frequencies * (self.times[0] + first * self.interval))

    def gains(self, frequencies: np.ndarray) -> np.ndarray:
        """What whitening multiplies a signal by, up to a constant."""
        psd = self.noise.at(frequencies)
        return np.sqrt(psd.min() / psd) * (frequencies < 0.5 / self.interval)


def _noise_in(series: Series, given: Noise | None, frequencies: np.ndarray) -> NoiseSpectrum:
    """As a fit would model it, from shorter pieces."""
    interval = series.grid.interval
    length = min(int(_LONGEST_PIECE / interval), len(series.values) // _LEAST_PIECES)
    spectrum = given if isinstance(given, NoiseSpectrum) else None
    try:
        estimate = median_welch(series.label, series.values, interval, length - length % 2)
    except InputError:
        if spectrum is None:
            raise
        estimate = None
    model = for_recording(spectrum, estimate, interval, frequencies, None)
    return NoiseSpectrum(series.label, frequencies[1:], model.psd[1:])


@dataclass(frozen=True)
class MatchedFilter:
    """`data` and `gains` are those of `Whitened`, at the `frequencies`."""

    frequencies: np.ndarray
    data: np.ndarray
    gains: np.ndarray

    def whitened(self, spectra: np.ndarray) -> np.ndarray:
        """Templates by binary, harmonic and frequency. Each binary's first harmonic has unit SNR."""
        templates = spectra * self.gains
        first = templates[:, 0].view(float)
        templates *= 1 / np.sqrt(np.einsum("kf,kf->k", first, first) + 1e-300)[:, None, None]
        return templates

    def at(self, times: np.ndarray) -> np.ndarray:
        """The matrix that takes whitened templates to their complex SNRs, were they to peak at these times."""
        return self.data.conj()[:, None] * np.exp(-2j * np.pi * np.outer(self.frequencies, times))

    def everywhere(self, spectra: np.ndarray, begin: float, count: int) -> np.ndarray:
        """The first harmonic's SNR², by binary and by `count` even steps through the window, from the time `begin`."""
        from scipy.fft import fft

        products = self.whitened(spectra)[:, 0] * self.at(np.array([begin]))[:, 0]
        return np.abs(fft(products, count)) ** 2


def read_whitened(data: Mapping[str, Detector], event: str | None, time: float) -> dict[str, Whitened]:
    """By detector: read round a GPS time, examined and whitened."""
    need = Need(time, (-REACH, REACH), (-_WORTH_FETCHING, _WORTH_FETCHING), 0.0)
    found, strains = {}, {}
    for name, spec in data.items():
        with about_detector(name):
            if spec.response_kind.has_own_noise:
                raise InputError("the peak is found only in detectors on the ground. Give segment.reference_time.")
            series = read_recording(name, spec, event, need)
            index = series.grid.index(time, 0, "after")
            own = found[name] = examined(name, spec, series, read_noise(name, spec), index)
            assert own.strain
            strains[name] = Whitened.of(name, own.strain, own.noise, time)
    check_distinct(found)
    return strains


# In the remnant's mass: the wavelets' frequencies, the span of their times round the peak, and their greatest width.
_FREQUENCIES = np.geomspace(0.012, 0.2, 14)
_TIMES = (-20, 80)
_WIDEST = 60
_QUALITIES = (1.5, 3, 6)
# Detectors see different polarisations, so their signals differ by this share of what lies within so many masses.
_OWN_SHARE, _NEARBY = 0.1, 15


@dataclass(frozen=True)
class Seen:
    """One detector's whitened spectrum, with its peak moved to time zero; and what whitening multiplies a signal by."""

    data: np.ndarray
    gains: np.ndarray


def p_value(frequencies: np.ndarray, chirp: np.ndarray, detectors: Sequence[Seen]) -> float:
    """That noise leaves as loud a wavelet in any null stream, by Bonferroni's bound.

    `frequencies` are even steps of M f. `chirp` is the spectrum of the 22 harmonic that fits best, of any size.
    """
    times, centres, widths = _tiles()
    wavelets = np.exp(-((np.pi * widths[:, None] * (frequencies - centres[:, None])) ** 2))
    wavelets = wavelets * np.exp(-2j * np.pi * np.outer(times, frequencies))
    left, responses = np.empty((2, len(detectors), len(times)), complex)
    nearby_power = np.zeros(len(times))
    for number, seen in enumerate(detectors):
        template = chirp * seen.gains
        amplitude = np.vdot(template, seen.data) / np.vdot(template, template)
        whitened = wavelets * seen.gains
        norms = np.linalg.norm(whitened, axis=1) + 1e-100
        left[number] = whitened.conj() @ (seen.data - amplitude * template) / norms
        responses[number] = amplitude * norms
        nearby_power += _power_near(times, np.hypot(widths, _NEARBY), frequencies, amplitude * template)
    responses /= np.linalg.norm(responses, axis=0)
    shares = np.abs(responses) ** 2
    # Of each complex overlap. The noise gives each of its two parts a variance of 1.
    variances = 2 + _OWN_SHARE**2 * nearby_power * shares
    precision_of_shared = np.sum(shares / variances, axis=0)
    shared = np.sum(responses.conj() * left / variances, axis=0) / precision_of_shared
    null_variances = np.maximum(variances - shares / precision_of_shared, 1e-9)
    exponents = np.abs(left - responses * shared) ** 2 / null_variances
    return min(float(exponents.size * np.exp(-exponents.max())), 1.0)


def _tiles() -> np.ndarray:
    """Each wavelet's time, frequency and width, by row."""
    tiles = []
    for frequency in _FREQUENCIES:
        for quality in _QUALITIES:
            if (width := quality / (2 * np.pi * frequency)) <= _WIDEST:
                tiles += [(time, frequency, width) for time in np.arange(*_TIMES, max(width / 2, 2))]
    return np.transpose(tiles)


def _power_near(times: np.ndarray, widths: np.ndarray, frequencies: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """A whitened signal's SNR² in a Gaussian window round each time."""
    count = 2 * len(frequencies)
    since = np.fft.fftfreq(count, frequencies[1] - frequencies[0])
    powers = np.abs(np.fft.ifft(spectrum, count, norm="ortho")) ** 2
    is_near = np.abs(since) < _TIMES[1] + 2 * _WIDEST
    return np.exp(-(((since[is_near] - times[:, None]) / widths[:, None]) ** 2) / 2) @ powers[is_near]
