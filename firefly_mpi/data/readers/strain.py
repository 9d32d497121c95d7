"""Readers of strain. Each finds the file's grid, and then reads only the stretch that is wanted."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import islice
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from firefly_mpi._util.text import Table, content_lines, open_text, parse_table, read_table, reading
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.readers import arrays, frames
from firefly_mpi.data.readers.arrays import Recording
from firefly_mpi.data.readers.imr_columns import DETECTORS
from firefly_mpi.data.series import INJECTION_BITS, QUALITY_BITS, Flag, Grid, Series, flags_of, same_rate
from firefly_mpi.errors import InputError, suggestion

# The attributes that hold a dataset's start and sampling interval: GWOSC's, gwpy's, PyCBC's, and plain names.
_START_NAMES = ("Xstart", "x0", "start_time", "t0", "epoch", "gps_start")
_INTERVAL_NAMES = ("Xspacing", "dx", "delta_t", "dt")
_RATE_NAMES = ("sample_rate", "sampling_rate", "sampling_frequency", "srate", "fs")
_MASKS = (
    ("quality/simple/DQmask", "quality/simple/DQShortnames", QUALITY_BITS),
    ("quality/injections/Injmask", "quality/injections/InjShortnames", INJECTION_BITS),
)


def read_strain(name: str, spec: Detector, reference: float, begin: float, end: float, start: float) -> Series:
    """What there is of the strain from `begin` to `end` seconds after the reference time, and two samples more.

    Of a table whose times have gaps, it is the part round `start`.
    """
    recording = _open(name, spec)
    if isinstance(recording, Table):
        recording = _from_table(name, spec, recording, reference + start)
    grid = recording.grid
    if not (np.isfinite(grid.epoch) and 0 < grid.interval < np.inf):
        raise InputError(f"{recording.label}: its start or sampling interval is not valid. Export the file again.")
    if spec.sample_rate and not same_rate(grid.interval, 1 / spec.sample_rate):
        raise InputError(
            f"data.{name}.sample_rate: {recording.label} is sampled at {1 / grid.interval:g} Hz. Remove this key; "
            "conditioning.sample_rate is the one that resamples."
        )
    if spec.start_time is not None and abs(grid.position(spec.start_time, 0)) > 0.01:
        raise InputError(f"data.{name}.start_time: {recording.label} starts at {grid.epoch:.15g}. Remove this key.")
    first = min(max(grid.index(reference, begin, "before") - 2, 0), recording.length)
    last = min(max(grid.index(reference, end, "after") + 3, first), recording.length)
    with reading(Path(recording.label)):
        values = np.array(recording.read(first, last) if last > first else [], dtype=float)
    if len(values) < last - first:
        raise InputError(f"{recording.label} ends before its header says. Copy or download it again.")
    return Series(recording.label, grid, first, values, recording.length, recording.flags)


def _open(name: str, spec: Detector) -> Recording | Table:
    if not isinstance(spec.strain, str):
        return _from_python(name, spec)
    path = Path(spec.strain)
    kind = arrays.format_of(path)
    if kind == "gwf":
        return _from_frame(name, spec, path)
    if kind in ("hdf5", "npz"):
        return _from_named_arrays(name, spec, path)
    if kind == "text" and (recording := _from_gwosc_text(name, path)):
        return recording
    return read_table(path)


def _stated_grid(name: str, spec: Detector, label: str, length: int) -> Grid:
    """For a series with no times: from the configuration, or else from the file's name."""
    start, rate = spec.start_time, spec.sample_rate
    if (start is None or rate is None) and (named := conventional_name(label)):
        _check_detector(name, label, named.detector)
        if rate is None:
            rate = named.rate(length)
        elif abs(length - rate * named.duration) >= 1:  # The rate is wrong, or the file was cut at an unknown end.
            raise InputError(
                f"{label} has {length} samples, which at {rate:g} Hz is not the {named.duration} s that its name "
                f"says. Correct data.{name}.sample_rate, or give data.{name}.start_time too."
            )
        start = named.start if start is None else start
    if start is None or rate is None:
        raise InputError(f"{label} has no times. Give data.{name}.start_time and data.{name}.sample_rate.")
    return Grid(start, 1 / rate)


def _from_table(name: str, spec: Detector, table: Table, time: float) -> Recording:
    timed = table.values.shape[1] > 1
    table = arrays.between_gaps(table, time) if timed else table
    values = table.column(spec.strain_column, f"data.{name}.strain_column")
    grid = arrays.even_grid(table, spec.sample_rate) if timed else _stated_grid(name, spec, table.label, len(values))
    return Recording(table.label, grid, len(values), lambda first, last: values[first:last])


def _from_python(name: str, spec: Detector) -> Recording | Table:
    series, label = spec.strain, f"data.{name}.strain"
    if hasattr(series, "t0") and hasattr(series, "dt"):  # gwpy
        values = series.value
        grid = Grid(float(series.t0.to_value("s")), float(series.dt.to_value("s")))
    elif hasattr(series, "start_time") and hasattr(series, "delta_t"):  # PyCBC
        whole = int(series.start_time)
        values, grid = series.numpy(), Grid(whole, float(series.delta_t), float(series.start_time - whole))
    else:
        return Table.of_array(label, series)
    return Recording(label, grid, len(values), lambda first, last: values[first:last])


def _check_detector(name: str, label: str, found: str) -> None:
    if name in DETECTORS and found in DETECTORS and found != name:
        raise InputError(f"data.{name}.strain: {label} holds the data of {found}. Swap the files.")


def _choose_channel(name: str, spec: Detector, path: Path, channels: list[str]) -> str:
    if spec.channel is not None:
        if spec.channel.lstrip("/") not in channels:
            advice = suggestion(spec.channel, channels)
            raise InputError(f"data.{name}.channel: {path} has no {spec.channel!r}. {advice}")
        return spec.channel.lstrip("/")
    if not channels:
        raise InputError(f"{path} holds no series of numbers. Check that it is the right file.")
    strains = [channel for channel in channels if "strain" in channel.lower()]
    pattern = rf"(?<![A-Z0-9]){name}(?![A-Z0-9])"
    own = [channel for channel in strains or channels if re.search(pattern, channel.upper())]
    for candidates in (own, strains, channels):
        if len(candidates) == 1:
            _check_detector(name, str(path), candidates[0][:2].upper())
            return candidates[0]
    raise InputError(f"{path} holds several series: {', '.join(channels[:12])}. Name one in data.{name}.channel.")


def _from_named_arrays(name: str, spec: Detector, path: Path) -> Recording | Table:
    with arrays.opened(path) as file:
        channels, times = arrays.series_in(file, "time")
        channel = _choose_channel(name, spec, path, channels)
        dataset = file[channel]
        flags = tuple(_flags_in(file))
        site = file["meta/Detector"][()] if "meta/Detector" in file else file.attrs.get("ifo")
        _check_detector(name, str(path), arrays.as_text(site))
        if dataset.ndim == 2:
            return Table.of_array(str(path), dataset[()])
        length, grid = len(dataset), _grid_in_attributes({**file.attrs, **dataset.parent.attrs, **dataset.attrs})
        if grid:
            seconds = arrays.axis_factor(str(path), dataset.attrs, "time")
            grid = Grid(grid.epoch * seconds, grid.interval * seconds)
        if grid is None and (columns := arrays.with_its_axis(file, channel, times)) is not None:
            return Table.of_array(str(path), columns)

    def read(first: int, last: int) -> np.ndarray:
        with arrays.opened(path) as file:
            return file[channel][first:last]

    return Recording(str(path), grid or _stated_grid(name, spec, str(path), length), length, read, flags)


def _flags_in(file: Any) -> Iterator[Flag]:
    for mask, names, usual_names in _MASKS:
        if mask not in file or "strain/Strain" not in file:
            continue
        # A mask that does not say so has a value a second, from the strain's own start.
        if grid := _grid_in_attributes({**file["strain/Strain"].attrs, "Xspacing": 1, **file[mask].attrs}):
            bits: Sequence[str] = usual_names
            if names in file:
                bits = [bytes(each).decode() for each in file[names][()]]
            yield from flags_of(file[mask][()], bits, grid.epoch, grid.interval)


def _grid_in_attributes(attributes: dict[str, Any]) -> Grid | None:
    def first_of(*names: str) -> float | None:
        try:
            return next((float(attributes[name]) for name in names if name in attributes), None)
        except (TypeError, ValueError):
            return None

    start, rate = first_of(*_START_NAMES), first_of(*_RATE_NAMES)
    interval = first_of(*_INTERVAL_NAMES) or (rate and 1 / rate)
    return Grid(start, interval) if start is not None and interval else None


def _from_gwosc_text(name: str, path: Path) -> Recording | None:
    with open_text(path) as file:
        header = "".join(islice(file, 12))
    rate = re.search(r"(\d+) samples per second", header)
    span = re.search(r"starting GPS (\d+(?:\.\d+)?) duration (\d+(?:\.\d+)?)", header)
    if not (rate and span and int(rate[1])):
        return None
    if site := re.search(r"(?<![A-Z0-9])[HLVKGI]1(?![A-Z0-9])", header):
        _check_detector(name, str(path), site[0])

    length = round(float(span[2]) * int(rate[1]))
    read = partial(_gwosc_samples, path.absolute(), path.stat().st_mtime_ns, length)
    return Recording(str(path), Grid(float(span[1]), 1 / int(rate[1])), length, read)


@lru_cache(maxsize=8)
def _gwosc_samples(path: Path, modified: int, length: int, first: int, last: int) -> np.ndarray:
    """Text is slow to parse, and an event's stages ask for the same stretch. `modified` tells a changed file."""
    with open_text(path) as file:
        # Telling data from comments by the first character passes over millions of lines quickly.
        data = (line for line in enumerate(file, 1) if line[1].lstrip()[:1] not in "#")
        wanted = list(islice(data, first, last))
        lines_after = sum(1 for _ in data)
    if len(wanted) != last - first or last + lines_after != length:
        raise InputError(f"{path} does not have the {length} samples that its header says. Download it again.")
    lines = (each for number, text in wanted for each in content_lines([text], number))
    table = parse_table(path, lines, headings=False)
    if table.values.shape[1] != 1:
        raise InputError(f"{table.where(0)}: a GWOSC text file has one column, with decimal points. Download it again.")
    return table.values[:, 0]


def _from_frame(name: str, spec: Detector, path: Path) -> Recording:
    channels = frames.channels(path)
    channel = _choose_channel(name, spec, path, channels)
    flags: list[Flag] = []
    for ending, bits in (("DQMASK", QUALITY_BITS), ("INJMASK", INJECTION_BITS)):
        for mask in [each for each in channels if each.endswith(ending) and each[:3] == channel[:3]]:
            own = frames.recording_of(path, mask)
            flags += flags_of(own.read(0, own.length), bits, own.grid.offset(0, 0), own.grid.interval)
    return replace(frames.recording_of(path, channel), flags=tuple(flags))


@dataclass(frozen=True)
class Name:
    """An observatory's name for a file: SITE-DETECTOR_DESCRIPTION-START-DURATION.ending, in GPS seconds.

    `stated_rate` is in Hz, for a description such as GWOSC_4KHZ_R1 or LOSC_16_V2.
    """

    path: str
    detector: str
    start: int
    duration: int
    stated_rate: int | None

    @property
    def end(self) -> int:
        return self.start + self.duration

    def rate(self, length: int) -> float:
        """In Hz, if the file holds `length` samples. A cut file must not pass for a slower one."""
        rate = length / self.duration
        if rate != self.stated_rate and (self.stated_rate or not length or not math.log2(rate).is_integer()):
            expected = f"{self.stated_rate} Hz" if self.stated_rate else "a power of two in Hz"
            raise InputError(
                f"{self.path} has {length} samples, but its name says {self.duration} s at {expected}. "
                "Download it again, or give its start_time and sample_rate."
            )
        return rate


def conventional_name(path: str) -> Name | None:
    """From a path or a URL."""
    match = re.fullmatch(r"[A-Z]+-(\w+)-(\d{9,10})-([1-9]\d*)(?:\.\w+)+", PurePath(path).name, re.ASCII)
    if not match:
        return None
    kilohertz = re.search(r"_(\d+)KHZ|LOSC_(?:C\w\w_)?(\d+)_", match[1], re.IGNORECASE)
    rate = 1024 * int(kilohertz[1] or kilohertz[2]) if kilohertz else None
    return Name(path, match[1][:2], int(match[2]), int(match[3]), rate)
