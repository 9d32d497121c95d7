"""From the inputs to the dataset: each detector's segment, cut from its recording. An injection can be written out."""

import json
import os
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from firefly_mpi._util import files, ledger
from firefly_mpi._util.digests import checksum, digest, rounded
from firefly_mpi.config.documents import changed, plain
from firefly_mpi.config.settings import Config, injected_noise, source_angles
from firefly_mpi.data.injections import make_signal
from firefly_mpi.data.inputs import OFF_SOURCE_DURATIONS, Inputs, arrival, onset, open_data_of, read_inputs
from firefly_mpi.data.noise import Autocovariance
from firefly_mpi.data.recordings import SIMULATED_LAGS, Recording, Strain, noise_seed, positive_definite, record
from firefly_mpi.data.segments import Dataset, Segment
from firefly_mpi.data.series import Series
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.physics.parameters import AMPLITUDE, FINAL_MASS, FREQUENCY, PHASE, SOLAR_MASS
from firefly_mpi.physics.responses import Response

# Rounding of the ACF may move the whitened variance by this fraction before long double takes over, or it warns.
_NEGLIGIBLE_ROUNDING, _MOST_ROUNDING = 1e-8, 0.01
# M f of the 220 mode, at the usual spin of 0.69.
_FUNDAMENTAL = 0.084


def read_dataset(config: Config) -> Dataset:
    return prepare(config, read_inputs([config]))


def prepare(config: Config, inputs: Inputs) -> Dataset:
    """Inject, condition and cut the strain of every detector."""
    signal = make_signal(config, inputs.simulation)
    segments, off_source, identities, snr_squared = {}, {}, {}, 0.0
    unfiltered: dict[str, dict[str, Segment]] = {}
    truth: dict[str, float] = {}
    warnings = list(signal.warnings) if signal else []
    for name, own in inputs.detectors.items():
        recording = record(config, name, own, signal)
        strain = recording.analysed
        identities[name] = _identity(config, name, inputs, recording)
        segment = segments[name] = segment_of(config, strain, own.response)
        label = own.noise.label if own.noise else "the estimated noise"
        whitener = positive_definite(name, label, segment.whitener, strain.count)
        warnings += [*recording.warnings, *_rounding_warnings(name, whitener)]
        for stage, earlier in recording.unfiltered.items():
            unfiltered.setdefault(stage, {})[name] = segment_of(config, earlier, own.response)
        if own.strain:
            off_source[name] = _off_source_variance(strain, whitener)
        if signal and recording.signal is not None:
            injected = strain.in_segment(recording.signal)
            snr_squared += float(np.sum(whitener.whiten(injected) ** 2))
            truth = truth or signal.truth(own.response, strain.series.grid, _origin(config, strain, own.response))
            truth = truth | {"optimal_snr": snr_squared**0.5}
    check_heard(config, inputs, truth)
    # A detector that a filter passed over is the same before and after it.
    unfiltered = {stage: segments | unfiltered["raw"] | found for stage, found in unfiltered.items()}
    if config.model.polarisation == "independent":  # Its amplitudes are the detectors', and not the source's.
        of_source = tuple(f"{family.name}_" for family in (AMPLITUDE, PHASE))
        truth = {name: value for name, value in truth.items() if not name.startswith(of_source)}
    provenance = open_data_of(config, inputs) | (signal.provenance if signal else {})
    is_noise_free = any(own.is_noise_free for own in inputs.detectors.values())
    return Dataset(
        segments,
        inputs.checksums(),
        truth,
        off_source,
        unfiltered,
        tuple(warnings),
        provenance,
        identities,
        is_noise_free,
    )


def optimal_snr(dataset: Dataset) -> float:
    """Of its injection, which must not be silent."""
    if not dataset.truth["optimal_snr"] > 0:
        raise InputError(
            "injection: its SNR in the segment is zero, so it cannot be made louder. Give a mode an amplitude, and "
            "check that the segment holds the signal."
        )
    return dataset.truth["optimal_snr"]


def check_heard(config: Config, inputs: Inputs, truth: Mapping[str, float]) -> None:
    """Refuse a ringdown at frequencies where the noise is unknown, or a filter has removed the data."""
    f_min = config.conditioning.f_min
    for name, own in inputs.detectors.items():
        band = own.band
        if f_min and f_min > band.low:
            band = replace(band, low=f_min, why_low=f"conditioning.f_min removes all below {f_min:g} Hz. Lower it.")
        for what, lowest, highest in _expected_frequencies(config, truth):
            if highest < band.low:
                raise InputError(f"data.{name}: {what} rings at {highest:.3g} Hz, but {band.why_low}")
            if lowest > band.high:
                raise InputError(f"data.{name}: {what} rings at {lowest:.3g} Hz, but {band.why_high}")


def _expected_frequencies(config: Config, truth: Mapping[str, float]) -> Iterator[tuple[str, float, float]]:
    """What rings, and the least and the greatest frequency that it may have, in Hz."""
    for key, frequency in truth.items():
        if key.startswith(f"{FREQUENCY.name}_"):
            yield "an injected sinusoid", frequency, frequency
    prior = config.prior.get(FINAL_MASS.name)
    if mass := truth.get(FINAL_MASS.name, config.segment.reference_mass):
        frequency = _FUNDAMENTAL / (mass * SOLAR_MASS)
        yield f"a remnant of {mass:.4g} M☉", frequency, frequency
    elif prior and prior.min and prior.max:
        lowest, highest = (_FUNDAMENTAL / (mass * SOLAR_MASS) for mass in (prior.max, prior.min))
        yield "even the best remnant within prior.final_mass", lowest, highest


def _origin(config: Config, strain: Strain, response: Response) -> float:
    """The time that the amplitudes refer to in this detector, in seconds after the reference time."""
    if config.segment.align == "paper":
        return strain.series.grid.offset(strain.first, config.segment.reference_time)
    return onset(config, response)


def segment_of(config: Config, strain: Strain, response: Response) -> Segment:
    grid, exact_acf = strain.series.grid, strain.acf[: strain.count]
    actual_start = grid.offset(strain.first, config.segment.reference_time)
    acf = exact_acf.astype(float)
    remainder = None
    if exact_acf.dtype != acf.dtype:
        in_doubles = Whitener(acf)
        if in_doubles.size < strain.count or in_doubles.rounding_error > _NEGLIGIBLE_ROUNDING:
            remainder = (exact_acf - acf).astype(float)
    return Segment(
        strain=strain.series.cut(strain.first, strain.first + strain.count).values.copy(),
        acf=acf,
        interval=grid.interval,
        first_sample=strain.first,
        requested_start=arrival(config, response),
        actual_start=actual_start,
        lag=actual_start - _origin(config, strain, response) + float(response.delay(source_angles(config))),
        response=response,
        band_share=strain.band_share,
        acf_remainder=remainder,
    )


def _rounding_warnings(name: str, whitener: Whitener) -> Iterator[Caution]:
    if whitener.rounding_error > _MOST_ROUNDING:
        yield Caution(
            "noise-rounding",
            f"The noise of {name} spans so much that rounding of its ACF may move χ² by a fraction "
            f"{whitener.rounding_error:.1g}. Give a PSD in place of an ACF, which is then computed with more digits.",
        )


def _off_source_variance(strain: Strain, whitener: Whitener) -> tuple[float, int]:
    """The median whitened variance of the next few segments, and their number of samples in all."""
    count = strain.count
    after = strain.series.cut(strain.first + count, strain.series.end).values
    pieces = min(len(after) // count, OFF_SOURCE_DURATIONS, max(8192 // count, 1))
    variances = [np.mean(whitener.whiten(piece) ** 2) for piece in after[: pieces * count].reshape(pieces, count)]
    return (float(np.median(variances)) if pieces else 1.0), pieces * count


def _identity(config: Config, name: str, inputs: Inputs, recording: Recording) -> str:
    """Which data a segment holds, by its inputs and settings. Its own numbers round differently on each kind of CPU."""
    own, analysed, conditioning = inputs.detectors[name], recording.analysed, config.conditioning
    described: dict[str, Any] = {
        "samples": analysed.count,
        "interval": rounded(analysed.series.grid.interval),
        "noise": own.noise.checksum if own.noise else conditioning.welch_duration,
        "f_min": conditioning.f_min,
    }
    first_time = analysed.series.grid.offset(analysed.first, config.segment.reference_time)
    if own.strain and recording.raw:
        first = round(own.strain.grid.position(config.segment.reference_time, first_time))
        used = own.strain.cut(recording.raw.first, recording.raw.end)
        if isinstance(own.noise, Autocovariance) and analysed.series is recording.raw:
            used = used.cut(first, first + analysed.count)  # Nothing outside the segment reaches it.
        described |= {"strain": checksum(used.values), "first": first - used.first}
    else:
        described |= {"detector": name, "first": round(first_time / analysed.series.grid.interval, 3) + 0.0}
        described["raw_rate"] = config.data[name].sample_rate
    if config.injection:
        described["injection"] = _injection_identity(config, name, inputs)
    return digest(described)


def _injection_identity(config: Config, name: str, inputs: Inputs) -> dict[str, Any]:
    injection, segment = config.injection, config.segment
    assert injection
    described = source_angles(config) | plain(injection) | {"noise": injected_noise(config), "seed": None}
    described |= {"antenna": plain(config.data[name].antenna), "origin": segment.reference_detector}
    if injected_noise(config) == "gaussian":
        described["seed"] = noise_seed(config)
    if config.constellation:
        described["constellation"] = plain(config.constellation)
    if inputs.simulation:
        described["sxs"] = inputs.checksums()["injection.sxs"]
    if injection.kind == "modes":
        start = segment.start if injection.start is None else injection.start
        model = injection.model(config.model)
        described |= {"start": float(segment.seconds(start)), "align": segment.align, "harmonics": model.harmonics}
        described["spectrum"] = plain(model.spectrum) or "kerr"
        deviates = any(each.delta_f or each.delta_tau for each in injection.modes.values())
        if model.deviations == "exponential" and deviates:
            described["deviations"] = model.deviations
    return rounded(described) | {"reference_time": float(segment.reference_time)}


def _write_columns(path: Path, header: str, *columns: np.ndarray) -> None:
    with files.replacing(path, ledger.publish) as partial:
        np.savetxt(partial, np.column_stack(columns), fmt="%.17g", header=header)


def _times(series: Series) -> np.ndarray:
    return series.grid.epoch + (series.grid.lead + series.grid.interval * np.arange(series.first, series.end))


def write_injection(config: Config, folder: Path, overwrite: bool) -> dict[str, Any]:
    """NAME_strain.txt, NAME_signal.txt and NAME_acf.txt for each detector, injection.json and analysis.toml.

    Those are as analysed. A signal that went into raw strain is in NAME_raw.txt too, and analysis.toml then begins
    from there, so that it measures what the filters do.
    """
    if config.injection is None:
        raise InputError("injection: it is missing. Add an [injection] table; `firefly-mpi init sxs` writes one.")
    inputs = read_inputs([config])
    dataset, signal = prepare(config, inputs), make_signal(config, inputs.simulation)
    recordings = {name: record(config, name, own, signal) for name, own in inputs.detectors.items()}
    is_raw = all(recording.raw for recording in recordings.values())
    kinds = ("strain", "signal", "acf", "raw") if is_raw else ("strain", "signal", "acf")
    paths = [folder / f"{name}_{kind}.txt" for name in config.data for kind in kinds]
    paths += [folder / "injection.json", folder / "analysis.toml"]
    changes: dict[str, Any] = {"injection": None, "event": None}
    with files.locked(folder):
        for path in paths:
            files.refuse_to_replace(path, overwrite)
            if os.path.lexists(path) and ledger.stamp(path) not in ledger.history(path).stamps:
                raise ledger.in_the_way(path)
        for name, recording in recordings.items():
            series, spec = recording.analysed.series, config.data[name]
            acf = recording.analysed.acf[: max(recording.analysed.count, SIMULATED_LAGS)].astype(float)
            assert recording.signal is not None
            _write_columns(folder / f"{name}_strain.txt", "time strain", _times(series), series.values)
            _write_columns(folder / f"{name}_signal.txt", "time signal", _times(series), recording.signal)
            _write_columns(folder / f"{name}_acf.txt", "lag acf", series.grid.interval * np.arange(len(acf)), acf)
            if is_raw and recording.raw:
                _write_columns(folder / f"{name}_raw.txt", "time strain", _times(recording.raw), recording.raw.values)
                kept = {key: getattr(spec, key) for key in ("acf", "psd", "asd", "noise_column", "antenna")}
                changes[f"data.{name}"] = kept | {"strain": f"{name}_raw.txt"}
            else:
                written = {"strain": f"{name}_strain.txt", "acf": f"{name}_acf.txt", "antenna": spec.antenna}
                changes |= {f"data.{name}": written, "conditioning": None}
        ledger.write_text(paths[-2], json.dumps(dataset.truth, indent=2))
        ledger.write_text(paths[-1], tomli_w.dumps(changed(config.to_dict(), changes)))
    return {"files": list(map(str, paths)), "truth": dataset.truth, "warnings": list(dataset.warnings)}
