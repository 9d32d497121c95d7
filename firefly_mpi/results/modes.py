"""What a paper quotes of each mode of a fit: its frequency, damping time, amplitude and phase."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from firefly_mpi._util.tables import Table
from firefly_mpi.physics.parameters import (
    AMPLITUDE,
    DAMPING_TIME,
    FINAL_MASS,
    FINAL_SPIN,
    FREQUENCY,
    PEAK_SHIFT,
    PHASE,
    Parameter,
    amplitude_ratio,
)
from firefly_mpi.results.findings import interval
from firefly_mpi.results.record import Record
from firefly_mpi.results.summary import describe_column, segments_of

# A posterior in a few numbers, as `summary.describe` gives them.
Described = Mapping[str, float]
# Damping times below this many seconds are given in milliseconds.
_LONGEST_IN_MS = 0.1
_REMNANT = (FINAL_MASS, FINAL_SPIN)


@dataclass(frozen=True)
class FittedMode:
    """Each quantity has a median and a 90% interval, or is None if the component has no such column.

    Attributes:
        frequency: in Hz, in the detector frame.
        damping_time: in seconds.
        amplitude_ratio: to the fit's first mode.
        phases_by_detector: they take the place of `phase` where each detector has amplitudes of its own.
    """

    frequency: Described | None
    damping_time: Described | None
    amplitude: Described | None
    amplitude_ratio: Described | None
    phase: Described | None
    phases_by_detector: Mapping[str, Described]


@dataclass(frozen=True)
class QuotedFit:
    """The `modes` are by label, and the `sample_rates` by detector, in Hz. `remnant` is this fit's own.

    It `counts_from_the_peak` if any of its components is no damped sinusoid.
    """

    modes: Mapping[str, FittedMode]
    remnant: Mapping[str, Described]
    sample_rates: Mapping[str, float]
    counts_from_the_peak: bool = False


def quoted_fit(record: Record) -> QuotedFit:
    labels = mode_labels(record)
    modes = {label: _fitted_mode(record, label, labels[0]) for label in labels}
    rates = {name: segment["sample_rate"] for name, segment in segments_of(record).items()}
    columns = record.posterior | record.derived
    remnant = {each.name: describe_column(record, each.name) for each in _REMNANT if each.name in columns}
    return QuotedFit(modes, remnant, rates, PEAK_SHIFT.name in record.quantities)


def mode_labels(record: Record) -> list[str]:
    """Of every component that has an amplitude, in the model's order."""
    quantities = [record.quantities[name] for name in record.parameters]
    return [str(each.mode) for each in quantities if each.family == AMPLITUDE.name]


def _fitted_mode(record: Record, label: str, first: str) -> FittedMode:
    def described(quantity: Parameter) -> Described | None:
        has_column = quantity.name in record.posterior or quantity.name in record.derived
        return describe_column(record, quantity.name) if has_column else None

    phases = {name: described(PHASE.of(label).in_detector(name)) for name in record.dataset.segments}
    return FittedMode(
        frequency=described(FREQUENCY.of(label)),
        damping_time=described(DAMPING_TIME.of(label)),
        amplitude=described(AMPLITUDE.of(label)),
        amplitude_ratio=described(amplitude_ratio(label, first)),
        phase=described(PHASE.of(label)),
        phases_by_detector={name: phase for name, phase in phases.items() if phase},
    )


def time_unit(damping_times: Sequence[Described | None]) -> tuple[str, float]:
    """The unit in which these are all given, and how many of it make a second."""
    longest = max((each["median"] for each in damping_times if each), default=0)
    return ("ms", 1e3) if longest < _LONGEST_IN_MS else ("s", 1.0)


def scaled(described: Described | None, factor: float) -> Described | None:
    if described is None:
        return None
    return {key: factor * value for key, value in described.items()}


def oscillation(frequency: Described | None, damping_time: Described | None) -> str:
    unit, per_second = time_unit([damping_time])
    return f"f = {interval(frequency)} Hz and τ = {interval(scaled(damping_time, per_second))} {unit}"


def modes_table(fit: QuotedFit) -> Table:
    """A column that no mode has is left out."""
    modes = list(fit.modes.values())
    unit, per_second = time_unit([mode.damping_time for mode in modes])
    columns = {
        "f [Hz]": [mode.frequency for mode in modes],
        f"τ [{unit}]": [scaled(mode.damping_time, per_second) for mode in modes],
        "amplitude": [mode.amplitude for mode in modes],
        f"ratio to {next(iter(fit.modes), '')}": [mode.amplitude_ratio for mode in modes],
        "φ [rad]": [mode.phase for mode in modes],
    }
    for name in fit.sample_rates:
        columns[f"φ in {name} [rad]"] = [mode.phases_by_detector.get(name) for mode in modes]
    cells = {heading: list(map(interval, column)) for heading, column in columns.items() if any(column)}
    rows = zip(fit.modes, *cells.values(), strict=True)
    return [["mode", *cells], *map(list, rows)]
