"""What the readers of series share: files of named arrays, gwpy's units, and the even grid behind rounded times."""

import io
import math
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import h5py
import numpy as np

from firefly_mpi._util.text import Table, reading
from firefly_mpi.data.series import Flag, Grid
from firefly_mpi.errors import InputError

# A word of an axis's name, as in t_gps, sample_times or H1_freqs.
_AXIS_WORDS = {"time": r"t|ts|times?|gps|gpstimes?|lags?", "frequency": r"f|fs|freqs?|frequency|frequencies"}
_FACTORS = {
    "time": {"s": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0},
    "frequency": {"Hz": 1.0, "1 / s": 1.0, "mHz": 1e-3, "kHz": 1e3},
}


@dataclass(frozen=True)
class Recording:
    """A series of `length` samples in a file. `read` gives those from one index up to another."""

    label: str
    grid: Grid
    length: int
    read: Callable[[int, int], Any]
    flags: tuple[Flag, ...] = ()


def format_of(path: Path) -> str:
    """By its content: "hdf5", "npz", "npy", "gwf", or else "text"."""
    with reading(path), open(path, "rb") as file:
        head = file.read(30 + 255)
    # A spreadsheet is a zip archive too. This is the name of the first member.
    first_member = head[30 : 30 + int.from_bytes(head[26:28], "little")]
    if head.startswith(b"PK\x03\x04") and first_member.endswith(b".npy"):
        return "npz"
    return {b"\x89HDF": "hdf5", b"\x93NUM": "npy", b"IGWD": "gwf"}.get(head[:4], "text")


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """As an HDF5 file. That of a .npz is made in memory, with its single values as attributes."""
    is_npz = format_of(path) == "npz"
    with reading(path), _from_npz(path) if is_npz else h5py.File(path, "r", locking=False) as file:
        yield file


def _from_npz(path: Path) -> h5py.File:
    try:
        with open(path, "rb") as source, np.load(source, allow_pickle=False) as archive:
            arrays = dict(archive)
    except (ValueError, zipfile.BadZipFile):
        raise InputError(f"{path} is not a whole .npz file of plain arrays. Save it again with numpy.savez.") from None
    file = h5py.File(io.BytesIO(), "w")
    for name, array in arrays.items():
        if array.size == 1 and array.dtype.kind in "fiuU":
            file.attrs[name] = array.item()
        elif array.dtype.kind in "fiu":
            file[name] = array.astype(array.dtype if array.dtype.kind == "f" else float)
    return file


def series_in(file: Any, quantity: Literal["time", "frequency"]) -> tuple[list[str], list[str]]:
    """The names of the datasets that hold values, and of those that hold an axis of this quantity."""
    found: list[str] = []

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.dtype.kind == "f" and node.ndim in (1, 2):
            found.append(name)

    def is_axis(name: str) -> bool:
        words = re.split(r"[\W_]+", name.rpartition("/")[2].lower())
        is_named = name == "arr_0" or any(re.fullmatch(_AXIS_WORDS[quantity], word) for word in words)
        # Values may have such a name too, as h_t and S_f have, but they do not rise evenly from the start.
        return is_named and file[name].ndim == 1 and not np.any(np.diff(file[name][:1000]) < 0)

    file.visititems(visit)
    axes = [name for name in found if len(found) > 1 and is_axis(name)]
    return [name for name in found if name not in axes], axes


def with_its_axis(file: Any, name: str, axes: list[str]) -> np.ndarray | None:
    """Two columns, if the file has an axis for this dataset. Of several, it is the one whose name is most alike."""

    def shared_words(axis: str) -> int:
        return len(set(re.split(r"[\W_]+", axis)) & set(re.split(r"[\W_]+", name)))

    beside = [axis for axis in axes if len(file[axis]) == len(file[name]) and name.startswith(axis.rpartition("/")[0])]
    if not beside:
        return None
    best = [axis for axis in beside if shared_words(axis) == max(map(shared_words, beside))]
    if any(not np.array_equal(file[axis][()], file[best[0]][()], equal_nan=True) for axis in best[1:]):
        raise InputError(f"its file has several axes for {name}: {', '.join(best)}. Save it with only the right one.")
    return np.column_stack([file[best[0]][()], file[name][()]])


def as_text(value: Any) -> str:
    """HDF5 gives text as bytes, or as a string."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def axis_factor(label: str, attributes: Mapping[str, Any], quantity: Literal["time", "frequency"]) -> float:
    """What turns a dataset's start and step into seconds, or into Hz. It is 1 where no unit is recorded."""
    unit = as_text(attributes.get("xunit", ""))
    if not unit:
        return 1.0
    if unit not in _FACTORS[quantity]:
        raise InputError(
            f"{label} is a series along an axis in {unit}, where a {quantity} is expected. Check that it is the "
            f"right file, or save it with its axis in {next(iter(_FACTORS[quantity]))}."
        )
    return _FACTORS[quantity][unit]


def finite(table: Table, column: np.ndarray, quantity: str) -> np.ndarray:
    """One of the table's columns, in double precision."""
    if len(rows := np.flatnonzero(~np.isfinite(column))):
        raise InputError(f"{table.where(rows[0])}: the {quantity} is missing or not finite. Mend the file.")
    return np.array(column, dtype=float)


_LEAST_GAP = 16  # samples


def between_gaps(table: Table, time: float) -> Table:
    """The rows round a time, as far as the nearest gaps. A few missing rows are no gap, but a fault to be refused."""
    times = table.values[:, 0]
    steps = np.diff(times)
    if not np.all(steps >= 0) or not steps.any():
        return table
    resumes = 1 + np.flatnonzero(steps > _LEAST_GAP * np.median(steps[steps > 0]))
    edges = [0, *resumes, len(times)]
    part = int(np.searchsorted(times[resumes], time, side="right"))
    rows = slice(edges[part], edges[part + 1])
    if not len(resumes) or rows.stop - rows.start < _LEAST_GAP:
        return table
    return replace(table, label=f"{table.label} (between its gaps)", values=table.values[rows], lines=table.lines[rows])


def _rounding_step(times: np.ndarray) -> float:
    """The coarsest power of ten of which the largest times are all multiples: the last digit that was written."""
    size = np.abs(times)
    largest = times[size >= 10.0 ** math.floor(math.log10(size.max() * (1 - 1e-3)))][-5000:]
    precision = float(np.spacing(size.max()))
    fraction = largest - np.round(largest)
    for decimals in range(math.floor(-math.log10(3 * precision)) + 1):
        if np.all(np.abs(fraction - np.round(fraction, decimals)) <= precision):
            return 10.0**-decimals
    return 0.0


def even_grid(table: Table, rate: float | None = None) -> Grid:
    """The grid of a table's first column, allowing for the rounding of its digits and for nothing else."""
    times = finite(table, table.values[:, 0], "time")
    steps = np.arange(len(times))
    elapsed = times - times[0]
    if elapsed[-1] <= 0 or np.any(np.diff(times) < 0):
        raise InputError(
            f"{table.where(int(np.argmax(np.diff(times) <= 0)) + 1)}: the first column does not rise. "
            "It must hold the times, in order."
        )
    fitted = float(np.dot(steps - steps.mean(), elapsed) / np.sum((steps - steps.mean()) ** 2))
    rounding = _rounding_step(times)
    precision = np.finfo(table.values.dtype).eps if table.values.dtype.kind == "f" else 0.0
    exact = max(2 * precision * np.abs(times).max(), 1e-7 * fitted)
    candidates = [2.0 ** round(math.log2(fitted)), float(f"{fitted:.2g}")]
    if rounding < fitted / 4:  # With coarser times, a row left out could pass for a slightly lower rate.
        candidates += [1 / max(round(1 / fitted), 1), fitted]
    for interval in [1 / rate] if rate else candidates:
        allowed = exact + _rounding_allowance(interval, rounding, is_fitted=interval == fitted)
        residual = elapsed - steps * interval
        if np.ptp(residual) <= allowed and exact < interval / 4:
            return _anchored(float(times[0]), interval, residual, allowed)
    raise _uneven(table, times, rate, fitted)


def _rounding_allowance(interval: float, rounding: float, is_fitted: bool) -> float:
    """How widely the rounding of the written times can scatter them about a grid of this interval."""
    if rounding == 0 or abs(interval / rounding - round(interval / rounding)) < 1e-9 * interval / rounding:
        return 0.0  # Every time is then rounded alike.
    return 1.5 * rounding if is_fitted else rounding  # A fitted interval has an error of its own.


def _anchored(first: float, interval: float, residual: np.ndarray, allowed: float) -> Grid:
    """The first time may be rounded too. Prefer a whole number of samples from zero, where the digits allow it."""
    middle = float(residual.max() + residual.min()) / 2
    whole = round((first + middle) / interval) * interval
    for epoch in (whole, first):
        if np.abs(residual - (epoch - first)).max() <= allowed / 2 * (1 + 1e-6):
            return Grid(epoch, interval)
    return Grid(first, interval, middle)


def _uneven(table: Table, times: np.ndarray, rate: float | None, fitted: float) -> InputError:
    if rate and abs(rate * fitted - 1) > 0.01:
        return InputError(
            f"{table.label} is sampled at {1 / fitted:g} Hz, not at its sample_rate of {rate:g}. Remove that key."
        )
    gaps = np.diff(times)
    row = int(np.argmax(np.abs(gaps - np.median(gaps)))) + 1
    return InputError(
        f"{table.where(row)}: the sampling is uneven: time {times[row]:.15g} comes {gaps[row - 1]:.6g} s after the one "
        f"before, where the usual step is {np.median(gaps):.6g} s. Restore any missing row, write the times with more "
        "digits, or resample the data."
    )
