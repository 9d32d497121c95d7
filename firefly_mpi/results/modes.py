"""What a paper quotes of each mode of a fit: its frequency, damping time, amplitude and phase."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from firefly_mpi._util.tables import Table
from firefly_mpi.physics.parameters import AMPLITUDE
from firefly_mpi.results.findings import Numbers, interval
from firefly_mpi.results.record import Record

# A posterior in a few numbers, as `summary.describe` gives them, and any `shape` and `peaks`.
Described = Numbers
# Damping times below this many seconds are given in milliseconds.
_LONGEST_IN_MS = 0.1
_NOT_NUMBERS = ("shape", "peaks", "is_cut_off")


@dataclass(frozen=True)
class FittedMode:
    """Each quantity has a median, a 90% interval and a shape, or is None if the component has no such column.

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


def mode_labels(record: Record) -> list[str]:
    """Of every component that has an amplitude, in the model's order."""
    quantities = [record.quantities[name] for name in record.parameters]
    return [str(each.mode) for each in quantities if each.family == AMPLITUDE.name]


def time_unit(damping_times: Sequence[Described | None]) -> tuple[str, float]:
    """The unit in which these are all given, and how many of it make a second."""
    longest = max((each["median"] for each in damping_times if each), default=0)
    return ("ms", 1e3) if longest < _LONGEST_IN_MS else ("s", 1.0)


def scaled(described: Described | None, factor: float) -> Described | None:
    if described is None:
        return None
    numbers = {key: factor * value for key, value in described.items() if key not in _NOT_NUMBERS}
    if "peaks" in described:
        return {**described, **numbers, "peaks": [factor * each for each in described["peaks"]]}
    return {**described, **numbers}


def oscillation(frequency: Described | None, damping_time: Described | None) -> str:
    unit, per_second = time_unit([damping_time])
    in_that_unit = interval(scaled(damping_time, per_second), f" {unit}")
    return f"f = {interval(frequency, ' Hz')} and τ = {in_that_unit}"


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
