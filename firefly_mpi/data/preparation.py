"""From the inputs to the segments: conditioning, the noise model, the injection and the cut."""

from dataclasses import dataclass, replace

import numpy as np

from firefly_mpi.config import Config, injected_noise, source_angles
from firefly_mpi.data import conditioning
from firefly_mpi.data.injections import Signal, make_signal
from firefly_mpi.data.inputs import DetectorInputs, Inputs, read_inputs
from firefly_mpi.data.noise import Noise, median_welch
from firefly_mpi.data.readers.noise import check_not_swapped
from firefly_mpi.data.segments import Dataset, Segment
from firefly_mpi.data.series import Grid, Series
from firefly_mpi.data.stretches import OFF_SOURCE_DURATIONS, arrival, stretch
from firefly_mpi.errors import InputError
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.schema.parameters import amplitude_specs
from firefly_mpi.streams import stream

DEFAULT_RATE = 2048.0
MIN_SAMPLES, MAX_SAMPLES = 4, 131_072
# Simulated noise has exactly the ACF over this many lags, or over the segment if that is longer.
SIMULATED_LAGS = 1024
_MOST_SIMULATED_SAMPLES = 2_000_000
_WELCH_DURATIONS, _LEAST_WELCH_DURATIONS, _LEAST_WELCH_PIECES = 20, 2, 7


@dataclass(frozen=True)
class Prepared:
    """One detector's strain as analysed, with any injection, and its ACF; both reach well past the segment."""

    strain: Series
    acf: np.ndarray
    signal: np.ndarray | None
    first: int
    count: int
    band_share: float


def _sample_count(config: Config, interval: float) -> int:
    count = int(min(config.segment.duration / interval + 1e-6, 1e18))
    if not MIN_SAMPLES <= count <= MAX_SAMPLES:
        raise InputError(
            f"segment.duration: {config.segment.duration:g} s at {1 / interval:g} Hz is {count} samples, and "
            f"{MIN_SAMPLES} to {MAX_SAMPLES} are allowed. Change it, or conditioning.sample_rate."
        )
    if (config.conditioning.f_min or 0) >= 0.4 / interval:
        raise InputError(
            f"conditioning.f_min: it leaves little below the Nyquist frequency, {0.5 / interval:g} Hz. Lower it."
        )
    return count


def _first_sample(config: Config, grid: Grid, start: float) -> int:
    return grid.index(config.segment.reference_time, start, "before" if config.segment.align == "paper" else "after")


def _check_within(config: Config, name: str, series: Series, first: int, count: int) -> None:
    if first < 0 or first + count > series.length:
        reference = config.segment.reference_time
        times = [reference + series.grid.offset(index, reference) for index in (first, first + count, 0, series.length)]
        raise InputError(
            "segment: from {:.4f} to {:.4f} s it lies outside the data, which cover {:.4f} to {:.4f} s".format(*times)
            + f" in {series.label}. Check reference_time, start and duration."
        )
    finite = np.isfinite(series.cut(first, first + count).values)
    if not finite.all():
        time = series.grid.offset(first + int(np.argmin(finite)), 0)
        raise InputError(
            f"data.{name}: {series.label} has NaN or infinity within the segment, at {time:.5f} s. "
            "Move the segment, or mend the data."
        )


def _recorded(config: Config, name: str, inputs: DetectorInputs, raw: Series) -> Series:
    """The gapless stretch round the segment, conditioned."""
    reference, f_min = config.segment.reference_time, config.conditioning.f_min
    factor, start = conditioning.decimation(raw, config.conditioning.sample_rate), arrival(config, inputs.response)
    first, count = _first_sample(config, raw.grid, start), factor * _sample_count(config, factor * raw.grid.interval)
    _check_within(config, name, raw, first, count)
    begin, end = stretch(config, name, inputs.response)
    series = raw.cut(raw.grid.index(reference, begin, "before") - 2, raw.grid.index(reference, end, "after") + 3)
    gaps = series.first + np.flatnonzero(~np.isfinite(series.values))
    series = series.cut(int(gaps[gaps < first].max(initial=-1)) + 1, int(gaps[gaps > first].min(initial=series.end)))
    if factor == 1 and not f_min:
        return series
    margin = conditioning.settling_samples(raw.grid.interval, factor, f_min) + 2 * factor
    if first - margin < series.first or first + count + margin > series.end:
        raise InputError(
            f"conditioning: the filters need {margin * raw.grid.interval:.3g} s of gapless data on each side of the "
            f"segment, which {raw.label} lacks. Give more data or a longer noise_duration, or remove [conditioning]."
        )
    return conditioning.condition(series, factor, f_min, round(raw.grid.position(reference, start)))


def _estimated_noise(config: Config, name: str, series: Series, count: int) -> Noise:
    asked, longest = config.conditioning.welch_duration, 2 * len(series.values) // (_LEAST_WELCH_PIECES + 1)
    length = int(asked / series.grid.interval) if asked else 1 << round(np.log2(_WELCH_DURATIONS * count))
    while not asked and length > longest:
        length //= 2
    if not _LEAST_WELCH_DURATIONS * count <= length <= longest:
        raise InputError(
            f"data.{name}: the noise cannot be estimated from {len(series.values) * series.grid.interval:.3g} s of "
            f"gapless strain: that takes {_LEAST_WELCH_PIECES} overlapping pieces (conditioning.welch_duration), each "
            "twice the segment or more. Give more data, or acf, psd or asd."
        )
    return median_welch(series.label, series.values, series.grid.interval, length - length % 2)


def _whitener(name: str, noise: Noise, acf: np.ndarray, count: int) -> Whitener:
    whitener = Whitener(acf)
    if whitener.size < count:
        raise InputError(
            f"data.{name}: the ACF of {noise.label} is not positive definite over {whitener.size + 1} samples, and "
            f"the segment has {count}. Compute it from a positive PSD and save all its digits, or give that PSD."
        )
    return whitener


def _simulated(config: Config, name: str, inputs: DetectorInputs) -> Series:
    """It starts well before the reference time whatever the segment, so all starts of a scan see the same noise."""
    assert config.injection and inputs.noise
    rate = config.conditioning.sample_rate
    interval = 1 / rate if rate else inputs.noise.interval or 1 / DEFAULT_RATE
    count, grid = _sample_count(config, interval), Grid(config.segment.reference_time, interval)
    first = _first_sample(config, grid, arrival(config, inputs.response))
    lead = SIMULATED_LAGS * (1 + max(-first, 0) // SIMULATED_LAGS)
    values = np.zeros(min(lead + max(first, 0) + 2 * count, _MOST_SIMULATED_SAMPLES))
    if injected_noise(config) == "gaussian":
        acf = inputs.noise.acf(interval, count, config.conditioning.f_min)[: max(count, SIMULATED_LAGS)]
        seed = config.seed if config.injection.seed is None else config.injection.seed
        white = stream(seed, f"noise {name}").standard_normal(len(values))
        values = (config.injection.noise_scale or 1) * _whitener(name, inputs.noise, acf, count).colour(white)
    series = Series("the simulated strain", replace(grid, lead=-lead * interval), 0, values, len(values))
    _check_within(config, name, series, first + lead, count)
    return series


def prepare_detector(config: Config, name: str, inputs: DetectorInputs, signal: Signal | None) -> Prepared:
    series = _recorded(config, name, inputs, inputs.strain) if inputs.strain else _simulated(config, name, inputs)
    interval, start = series.grid.interval, arrival(config, inputs.response)
    first, count = _first_sample(config, series.grid, start), _sample_count(config, interval)
    scale = float(np.std(series.cut(first, first + count).values)) if inputs.strain else 0.0
    sizes = [spec.max or spec.sigma or 0 for spec in amplitude_specs(config.prior, config.model).values()]
    check_not_swapped(name, config.data[name], inputs.noise, interval, scale or max(sizes))
    noise = inputs.noise or _estimated_noise(config, name, series, count)
    acf = noise.acf(interval, count, config.conditioning.f_min)
    _whitener(name, noise, acf[:count], count)
    band_share = noise.band_share(interval, config.conditioning.f_min) if inputs.strain else 1.0
    if signal is None:
        return Prepared(series, acf, None, first, count, band_share)
    if config.segment.seconds(config.segment.start) - interval * (config.segment.align == "paper") < signal.known_from:
        raise InputError(
            f"segment.start: the simulation begins only {-signal.known_from:.4g} s before its peak. Start later."
        )
    injected = signal.strain(inputs.response, series.grid, np.arange(series.first, series.end))
    return Prepared(replace(series, values=series.values + injected), acf, injected, first, count, band_share)


def _off_source_variance(prepared: Prepared, whitener: Whitener) -> tuple[float, int]:
    """The median whitened variance of the next few segments, and their number of samples in all."""
    count = prepared.count
    after = prepared.strain.cut(prepared.first + count, prepared.strain.end).values
    pieces = min(len(after) // count, OFF_SOURCE_DURATIONS, max(8192 // count, 1))
    variances = [np.mean(whitener.whiten(piece) ** 2) for piece in after[: pieces * count].reshape(pieces, count)]
    return (float(np.median(variances)) if pieces else 1.0), pieces * count


def prepare(config: Config, inputs: Inputs) -> Dataset:
    signal = make_signal(config, inputs.simulation) if config.injection else None
    segments, off_source, snr_squared = {}, {}, 0.0
    truth: dict[str, float] = {}
    for name, own in inputs.detectors.items():
        prepared = prepare_detector(config, name, own, signal)
        series, first, count = prepared.strain, prepared.first, prepared.count
        requested, actual = arrival(config, own.response), series.grid.offset(first, config.segment.reference_time)
        origin = actual if config.segment.align == "paper" else requested
        lag = actual - origin + float(own.response.delay(source_angles(config)))
        strain, acf = series.cut(first, first + count).values.copy(), prepared.acf[:count].copy()
        segments[name] = Segment(
            strain, acf, series.grid.interval, first, requested, actual, lag, own.response, prepared.band_share
        )
        whitener = Whitener(acf)
        if own.strain:
            off_source[name] = _off_source_variance(prepared, whitener)
        if signal and prepared.signal is not None:
            snr_squared += float(np.sum(whitener.whiten(prepared.signal[first - series.first :][:count]) ** 2))
            truth = (truth or signal.truth(own.response, series.grid, origin)) | {"optimal_snr": snr_squared**0.5}
    return Dataset(segments, inputs.checksums(), truth, off_source)


def read_dataset(config: Config) -> Dataset:
    return prepare(config, read_inputs([config]))
