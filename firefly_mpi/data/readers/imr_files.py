"""IMR posteriors as PESummary, GWTC-1 and bilby publish them, and as plain tables."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi._util import memory
from firefly_mpi._util.number_tables import Table, content_lines, table_parts
from firefly_mpi._util.text import open_text, reading
from firefly_mpi.errors import InputError, suggestion

_COMPLEX = re.compile(r"\(?[-+]?[\d.]+(?:e[-+]?\d+)?[-+][\d.]+(?:e[-+]?\d+)?j\)?")
_LINES_ABOVE = 500
# Measured: the memory that reading takes, for each byte of JSON, and for each byte of numbers that is kept.
_FOR_JSON, _FOR_NUMBERS = 5, 4
Wanted = Callable[[str], bool]


@dataclass(frozen=True)
class Published:
    """`columns` have the file's own `names`, or some of them. `psds` names the dataset of each detector's PSD."""

    columns: dict[str, np.ndarray]
    names: list[str]
    label: str | None = None
    psds: dict[str, str] = field(default_factory=dict)


def read_published(path: Path, label: str | None, is_wanted: Wanted) -> Published:
    """Of a table, only the wanted columns are kept, and no more of its text than some lines at a time."""
    with reading(path), open(path, "rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF"
    try:
        if is_hdf5:
            with reading(path), h5py.File(path, "r", locking=False) as file:
                return _from_tree(path, file, label, is_wanted)
        with open_text(path) as text:
            is_json = text.read(4096).lstrip().startswith("{")
        with open_text(path) as text:
            if is_json:
                _check_room(path, _FOR_JSON * path.stat().st_size, memory.room())
                return _from_tree(path, json.load(text), label, is_wanted)
            _choose(path, [], label)
            return _from_text(path, iter(text), is_wanted)
    except InputError:
        raise
    except MemoryError:
        raise _too_large(path, "the memory that is left") from None
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged, or of a layout that is not known ({error}). Copy it again.") from None


def _check_room(path: Path, needed: float, room: tuple[float, str]) -> None:
    free, limit = room
    if needed > free:
        raise _too_large(path, f"the {max(free, 0) / 1e6:.0f} MB that {limit} leaves")


def _too_large(path: Path, room: str) -> InputError:
    return InputError(
        f"imr.samples: {path} holds too many samples to read in {room}. Keep some 10,000 of its rows, which is "
        "plenty, or give each rank more memory."
    )


def _choose(path: Path, labels: list[str], wanted: str | None) -> str | None:
    if wanted is not None and wanted not in labels:
        advice = f"{suggestion(wanted, labels)}" if labels else "It holds one analysis: remove imr.label."
        raise InputError(f"imr.label: {path} has no analysis {wanted!r}. {advice}")
    if wanted is None and len(labels) > 1:
        if "Overall_posterior" in labels:
            return "Overall_posterior"
        raise InputError(f"imr.label: {path} holds several analyses. Choose one of: {', '.join(labels)}.")
    return wanted or next(iter(labels), None)


def _from_tree(path: Path, root: Mapping[str, Any], wanted: str | None, is_wanted: Wanted) -> Published:
    """An HDF5 file or a JSON document."""
    analyses = {name: node["posterior_samples"] for name, node in root.items() if _has(node, "posterior_samples")}
    analyses = analyses or {
        name: node for name, node in root.items() if name.endswith("_posterior") and _is_table(node)
    }
    if label := _choose(path, list(analyses), wanted):
        has_psds = (
            isinstance(root, h5py.Group) and _has(root[label], "psds") and isinstance(root[label]["psds"], Mapping)
        )
        psds = {name: f"{label}/psds/{name}" for name in root[label]["psds"]} if has_psds else {}
        return Published(*_columns(analyses[label], is_wanted), label, psds)
    table = root.get("posterior", root.get("posterior_samples", root))
    return Published(*_columns(table["content"] if _has(table, "content") else table, is_wanted))


def _has(node: Any, name: str) -> bool:
    return isinstance(node, Mapping) and name in node


def _is_table(node: Any) -> bool:
    return bool(getattr(getattr(node, "dtype", None), "names", None))


def _columns(node: Any, is_wanted: Wanted) -> tuple[dict[str, np.ndarray], list[str]]:
    """The wanted ones that hold real numbers, and the names of all."""
    pairs: Iterable[tuple[Any, Any]]
    if _is_table(node):
        pairs = ((name, node[name] if is_wanted(name) else ()) for name in node.dtype.names)
    elif _has(node, "parameter_names"):
        pairs = zip(node["parameter_names"], np.asarray(node["samples"]).T, strict=True)
    else:
        pairs = ((name, values) for name, values in dict(node).items() if not isinstance(values, Mapping))
    by_name = {name.decode() if isinstance(name, bytes) else name: values for name, values in pairs}
    arrays = {name: _as_array(values) for name, values in by_name.items() if is_wanted(name)}
    columns = {name: each.astype(float) for name, each in arrays.items() if each.dtype.kind in "fiu" and each.ndim == 1}
    return columns, list(by_name)


def _as_array(values: Any) -> np.ndarray:
    """A column of a table with complex entries elsewhere holds objects, which may all be real numbers."""
    array = np.atleast_1d(values)
    return np.array(array.tolist()) if array.dtype == object else array


def _from_text(path: Path, lines: Iterator[str], is_wanted: Wanted) -> Published:
    room = memory.room()
    above = list(islice(lines, _LINES_ABOVE))
    real = (_COMPLEX.sub("nan", line) if "j" in line else line for line in chain(above, lines))
    parts: list[np.ndarray] = []
    names: list[str] = []
    for table in table_parts(path, content_lines(real)):
        names = names or _names_of(path, table, above)
        kept = [at for at, name in enumerate(names) if is_wanted(name)]
        parts.append(table.values[:, kept].T)
        _check_room(path, _FOR_NUMBERS * len(parts) * parts[0].nbytes, room)
    columns = {names[at]: np.concatenate([part[row] for part in parts]) for row, at in enumerate(kept)}
    return Published(columns, names)


def _names_of(path: Path, table: Table, first_lines: list[str]) -> list[str]:
    names = list(table.names)
    if not names:  # numpy.savetxt writes the header as a comment.
        above = first_lines[: table.lines[0] - 1] if len(table.lines) else []
        headers = (re.findall(r"[^\s,;|#%\"]+", line) for line in reversed(above))
        names = next((each for each in headers if len(each) == table.values.shape[1]), [])
    if not names:
        raise InputError(f"{path} does not name its columns. Begin it with a line such as: final_mass final_spin")
    return names
