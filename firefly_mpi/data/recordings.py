"""One detector's strain, real or simulated, with any injection in it, before and after each filter."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config.settings import Config, injected_noise
from firefly_mpi.data import noise as spectra
from firefly_mpi.data.injections import Signal
from firefly_mpi.data.inputs import MAX_SAMPLES, DetectorInputs, arrival, first_sample, sample_count, stretch
from firefly_mpi.data.noise import Autocovariance, Noise, NoiseModel, NoiseSpectrum
from firefly_mpi.data.series import Grid, Series, check_margins, condition, decimation, quality_warnings
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.likelihood.whitening import Whitener

_WELCH_DURATIONS, _LEAST_WELCH_DURATIONS, _LEAST_WELCH_PIECES = 20, 2, 7
# With 32 lengths of the segment, ln B for GW150914's overtone rose by up to 3 over that with a given PSD.
_LEAST_NOISE_DURATIONS = 40
_USUAL_RATE = 2048.0
# In M☉. For a lighter remnant, the 440 mode would ring near the usual rate's Nyquist frequency.
_LIGHTEST_AT_USUAL_RATE = 45.0
# Noise made from an ACF has exactly that ACF over this many lags, or over the segment if that is longer.
SIMULATED_LAGS = 1024
_MOST_SAMPLES = 2_000_000
_SIMULATED = "the simulated strain"


@dataclass(frozen=True)
class Strain:
    """A series and its noise's ACF, both reaching well past the segment of `count` samples from index `first`."""

    series: Series
    acf: np.ndarray
    first: int
    count: int
    band_share: float = 1.0

    def in_segment(self, values: np.ndarray) -> np.ndarray:
        """Of values that go with the series' samples."""
        return values[self.first - self.series.first :][: self.count]


@dataclass(frozen=True)
class Recording:
    """`signal` is the injected part of the analysed strain. `unfiltered` holds the strain as it was before each filter.

    `raw` is None for noise that is simulated at the analysis's own rate, to which no filter is applied.
    """

    analysed: Strain
    signal: np.ndarray | None
    raw: Series | None = None
    unfiltered: dict[str, Strain] = field(default_factory=dict)
    warnings: tuple[Caution, ...] = ()


def record(config: Config, name: str, inputs: DetectorInputs, signal: Signal | None) -> Recording:
    """Add the signal to a detector's raw strain, find the noise in it, and filter it as the configuration asks."""
    if inputs.strain:
        return _from_raw_strain(config, name, inputs, signal, inputs.strain, None)
    assert inputs.noise and signal
    raw_rate, rate = config.data[name].sample_rate, config.conditioning.sample_rate
    interval = 1 / rate if rate else inputs.noise.interval or 1 / _default_rate(config)
    if raw_rate is None or isinstance(inputs.noise, Autocovariance):
        return _without_filters(config, name, inputs, signal, interval)
    factor = max(round(raw_rate / (rate or raw_rate)), 1)
    frequencies = spectra.frequency_grid(1 / raw_rate, sample_count(config, factor / raw_rate), factor)
    noise = spectra.for_simulation(inputs.noise, 1 / raw_rate, frequencies, None)
    noise = replace(noise, is_known=np.ones_like(noise.is_known))
    return _from_raw_strain(config, name, inputs, signal, _from_spectrum(config, name, noise), noise)


def positive_definite(name: str, label: str, whitener: Whitener, count: int) -> Whitener:
    """The whitener, if it serves for `count` samples. `label` names the source of its ACF."""
    if whitener.size < count:
        raise InputError(
            f"data.{name}: the ACF of {label} is not positive definite over {whitener.size + 1} samples, and "
            f"the segment has {count}. Compute it from a positive PSD and save all its digits, or give that PSD."
        )
    return whitener


def _without_filters(config: Config, name: str, inputs: DetectorInputs, signal: Signal, interval: float) -> Recording:
    """In noise that is simulated at the analysis's own rate."""
    noise = inputs.noise
    count = sample_count(config, interval)
    assert noise
    if isinstance(noise, Autocovariance):
        noise.check(interval, count)
        acf = noise.values
    else:
        frequencies = spectra.frequency_grid(interval, count)
        acf = spectra.for_simulation(noise, interval, frequencies, config.conditioning.f_min).acf(float)
    whitener = positive_definite(name, noise.label, Whitener(acf[: max(count, SIMULATED_LAGS)]), count)
    grid = Grid(config.segment.reference_time, interval)
    if config.segment.align == "centred":  # A sum over the samples is then the midpoint rule, from the start on.
        grid = replace(grid, lead=(arrival(config, inputs.response) + interval / 2) % interval)
    start = first_sample(config, grid, inputs.response)
    lead = SIMULATED_LAGS * (1 + max(-start, 0) // SIMULATED_LAGS)
    length = min(lead + max(start, 0) + 2 * count, _MOST_SAMPLES)
    grid = replace(grid, lead=grid.lead - lead * interval)
    first = first_sample(config, grid, inputs.response)
    _check_within(config, _SIMULATED, grid, length, range(first, first + count))
    series = _simulated(config, name, grid, length, whitener.colour)
    injected = _injected(config, inputs, signal, series)
    return Recording(Strain(replace(series, values=series.values + injected), acf, first, count), injected)


def _from_raw_strain(
    config: Config, name: str, inputs: DetectorInputs, signal: Signal | None, whole: Series, noise: NoiseModel | None
) -> Recording:
    """`noise` is given if the strain was simulated from it."""
    f_min = config.conditioning.f_min
    factor = decimation(whole, config.conditioning.sample_rate)
    first = first_sample(config, whole.grid, inputs.response)
    count = sample_count(config, factor * whole.grid.interval)
    segment = range(first, first + factor * count)
    _check_within(config, whole.label, whole.grid, whole.length, segment)
    _check_no_gap(name, whole, segment)
    raw = whole.spanning(config.segment.reference_time, *stretch(config, name, inputs.response)).without_gaps(first)
    warnings = list(quality_warnings(name, whole, segment, range(raw.first, raw.end)))
    check_margins(raw, factor, f_min, segment)
    injected = None
    if signal:
        injected = replace(raw, values=_injected(config, inputs, signal, raw))
        raw = replace(raw, values=raw.values + injected.values)
        injected = condition(injected, factor, f_min, first)
    is_filtered = factor > 1 or f_min is not None
    if noise is None and (is_filtered or not isinstance(inputs.noise, Autocovariance)):
        noise, about_noise = _noise_in(config, name, inputs.noise, raw, factor, count)
        warnings += about_noise
    if isinstance(inputs.noise, Autocovariance):
        inputs.noise.check(factor * raw.grid.interval, count)
        acf, band_share = inputs.noise.values, 1.0
    else:
        assert noise
        downsampled = noise.downsampled(factor)
        acf = downsampled.acf()
        band_share = float(downsampled.is_known.mean())
    analysed = Strain(condition(raw, factor, f_min, first), acf, first // factor, count, band_share)
    unfiltered = {}
    if is_filtered and noise and factor * count <= MAX_SAMPLES:
        unfiltered["raw"] = Strain(raw, noise.acf() if factor > 1 or inputs.noise else acf, first, factor * count)
        if factor > 1 and f_min:
            unfiltered["high-passed"] = replace(unfiltered["raw"], series=condition(raw, 1, f_min, first))
    elif is_filtered:
        text = (
            f"The strain of {name} was filtered, and what that did could not be measured: the raw strain is too "
            f"short to give its noise, or the segment has over {MAX_SAMPLES} raw samples. Filters can bias a "
            "ringdown. Remove [conditioning], or give more data."
        )
        warnings.append(Caution("filter-unmeasured", text))
    return Recording(analysed, injected.values if injected else None, raw, unfiltered, tuple(warnings))


def _injected(config: Config, inputs: DetectorInputs, signal: Signal, series: Series) -> np.ndarray:
    earliest = config.segment.seconds(config.segment.start)
    if config.segment.align == "paper":
        earliest -= series.grid.interval
    if earliest < signal.known_from:
        raise InputError(
            f"segment.start: the simulation begins only {-signal.known_from:.4g} s before its peak. Start later."
        )
    return signal.strain(inputs.response, series.grid, np.arange(series.first, series.end))


def _check_within(config: Config, label: str, grid: Grid, length: int, segment: range) -> None:
    if segment.start < 0 or segment.stop > length:
        reference = config.segment.reference_time
        indices = segment.start, segment.stop, 0, length
        begin, end, first, last = (reference + grid.offset(index, reference) for index in indices)
        raise InputError(
            f"segment: from {begin:.4f} to {end:.4f} s it lies outside the data, which cover {first:.4f} to {last:.4f} "
            f"s in {label}. Check reference_time, start and duration."
        )


def _check_no_gap(name: str, series: Series, segment: range) -> None:
    missing = segment.start + np.flatnonzero(series.is_missing[segment.start - series.first :][: len(segment)])
    if len(missing):
        what = "a run of zeros, which is a gap," if series.values[missing[0] - series.first] == 0 else "NaN or infinity"
        raise InputError(
            f"data.{name}: {series.label} has {what} within the segment, at {series.grid.offset(missing[0], 0):.5f} s. "
            "Move the segment, or mend the data."
        )


def _noise_in(
    config: Config, name: str, given: Noise | None, raw: Series, factor: int, count: int
) -> tuple[NoiseModel | None, list[Caution]]:
    """The noise model of the raw strain. It is None if only an ACF of filtered strain is known."""
    interval, f_min = raw.grid.interval, config.conditioning.f_min
    try:
        estimate = _estimated(config, name, raw, factor * count)
    except InputError:
        if given is None:
            raise
        estimate = None
    if isinstance(given, Autocovariance):
        if estimate is None:
            return None, []
        given.check(factor * interval, count)
        whitener = positive_definite(name, given.label, Whitener(given.values[:count]), count)
        frequencies, psd = whitener.spectrum(factor * interval)
        given = NoiseSpectrum(given.label, frequencies[1:], psd[1:])
    model = _noise_model(given, estimate, interval, count, factor, f_min)
    if estimate is None and raw.values.std() > 30 * raw.roughness and not model.is_known[0]:
        raise InputError(
            f"data.{name}: its spectrum does not reach down to the slow swings in {raw.label}, which is too short to "
            "measure them. They would pass for a signal. Give a longer recording, or a spectrum that reaches lower."
        )
    return model, list(_noise_warnings(config, name, raw, model, estimate, is_given=given is not None))


@lru_cache(maxsize=4)
def _noise_model(
    given: NoiseSpectrum | None,
    estimate: NoiseSpectrum | None,
    interval: float,
    count: int,
    factor: int,
    f_min: float | None,
) -> NoiseModel:
    """The members of a study mostly share it."""
    return spectra.for_recording(given, estimate, interval, spectra.frequency_grid(interval, count, factor), f_min)


def _estimated(config: Config, name: str, series: Series, count: int) -> NoiseSpectrum:
    series = series.without_tapers()
    longest = 2 * len(series.values) // (_LEAST_WELCH_PIECES + 1)  # The pieces overlap by half.
    if asked := config.conditioning.welch_duration:
        length = int(asked / series.grid.interval)
    else:
        length = 2 ** round(np.log2(_WELCH_DURATIONS * count))
        while length > longest:
            length //= 2
    if not _LEAST_WELCH_DURATIONS * count <= length <= longest:
        raise InputError(
            f"data.{name}: the noise cannot be estimated from {len(series.values) * series.grid.interval:.3g} s of "
            f"gapless strain: that takes {_LEAST_WELCH_PIECES} overlapping pieces (conditioning.welch_duration), each "
            "twice the segment or more. Give more data, or acf, psd or asd."
        )
    return spectra.median_welch(series.label, series.values, series.grid.interval, length - length % 2)


def _noise_warnings(
    config: Config, name: str, raw: Series, model: NoiseModel, estimate: NoiseSpectrum | None, is_given: bool
) -> Iterator[Caution]:
    asked = config.conditioning.noise_duration
    found = len(raw.values) * raw.grid.interval
    if asked and estimate and found < 0.95 * asked:
        yield Caution(
            "short-noise-stretch",
            f"conditioning.noise_duration asks for {asked:g} s round the segment, but {name} has only {found:.4g} s "
            "there without a gap, so its noise is less well known. Give a longer recording, or ask for less.",
        )
    if estimate and not is_given and found < _LEAST_NOISE_DURATIONS * config.segment.duration:
        yield Caution(
            "noise-uncertain",
            f"The noise of {name} is estimated from only {found / config.segment.duration:.0f} lengths of the segment. "
            "The fit then trusts chance dips in the spectrum, which can raise ln B by several. Shorten "
            "segment.duration, or give a longer recording or a PSD.",
            name,
        )
    if model.psd.max() >= spectra.MAX_DYNAMIC_RANGE * model.psd.min() and not is_given:
        yield Caution(
            "noise-range",
            f"The noise of {name} spans more than {spectra.MAX_DYNAMIC_RANGE:.0e} in power, and the model cannot "
            "follow it that high. Set conditioning.f_min just above the loudest frequencies.",
        )


def _default_rate(config: Config) -> float:
    """In Hz. It does not depend on the fitted modes, so that all models of one injection see the same data."""
    assert config.injection
    mass = config.injection.final_mass or config.segment.reference_mass or _LIGHTEST_AT_USUAL_RATE
    return _USUAL_RATE * 2 ** max(math.ceil(math.log2(_LIGHTEST_AT_USUAL_RATE / mass)), 0)


def noise_seed(config: Config) -> int:
    assert config.injection
    return config.seed if config.injection.seed is None else config.injection.seed


def _simulated(config: Config, name: str, grid: Grid, count: int, colour: Callable[[np.ndarray], np.ndarray]) -> Series:
    """Its white noise does not depend on the segment's start, so all starts of a scan see the same noise."""
    assert config.injection
    white = np.zeros(count)
    if injected_noise(config) != "zero":
        white = stream(noise_seed(config), f"noise {name}").standard_normal(count)
    return Series(_SIMULATED, grid, 0, (config.injection.noise_scale or 1.0) * colour(white), count)


def _from_spectrum(config: Config, name: str, noise: NoiseModel) -> Series:
    """A long raw recording, centred on the reference time, to be conditioned as real strain is."""
    half = len(noise.psd) - 1
    grid = Grid(config.segment.reference_time, noise.interval, -half * noise.interval)
    gains = np.sqrt(noise.psd * 0.5 / noise.interval)
    return _simulated(config, name, grid, 2 * half, lambda white: np.fft.irfft(np.fft.rfft(white) * gains))
