"""IMR posteriors as PESummary, GWTC-1 and bilby publish them, and as plain tables."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi._util.number_tables import content_lines, parse_table
from firefly_mpi._util.text import read_text, reading
from firefly_mpi.errors import InputError, suggestion

_COMPLEX = re.compile(r"\(?[-+]?[\d.]+(?:e[-+]?\d+)?[-+][\d.]+(?:e[-+]?\d+)?j\)?")


@dataclass(frozen=True)
class Published:
    """`columns` have the file's own names. `psds` names, for each detector, the dataset that holds its PSD."""

    columns: dict[str, np.ndarray]
    label: str | None = None
    psds: dict[str, str] = field(default_factory=dict)


def read_published(path: Path, label: str | None) -> Published:
    with reading(path), open(path, "rb") as file:
        is_hdf5 = file.read(4) == b"\x89HDF"
    try:
        if is_hdf5:
            with reading(path), h5py.File(path, "r", locking=False) as file:
                return _from_tree(path, file, label)
        text = read_text(path)
        if text.lstrip().startswith("{"):
            return _from_tree(path, json.loads(text), label)
    except InputError:
        raise
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path} is damaged, or of a layout that is not known ({error}). Copy it again.") from None
    _choose(path, [], label)
    return Published(_from_text(path, text))


def _choose(path: Path, labels: list[str], wanted: str | None) -> str | None:
    if wanted is not None and wanted not in labels:
        advice = f"{suggestion(wanted, labels)}" if labels else "It holds one analysis: remove imr.label."
        raise InputError(f"imr.label: {path} has no analysis {wanted!r}. {advice}")
    if wanted is None and len(labels) > 1:
        if "Overall_posterior" in labels:
            return "Overall_posterior"
        raise InputError(f"imr.label: {path} holds several analyses. Choose one of: {', '.join(labels)}.")
    return wanted or next(iter(labels), None)


def _from_tree(path: Path, root: Mapping[str, Any], wanted: str | None) -> Published:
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
        return Published(_columns(analyses[label]), label, psds)
    table = root.get("posterior", root.get("posterior_samples", root))
    return Published(_columns(table["content"] if _has(table, "content") else table))


def _has(node: Any, name: str) -> bool:
    return isinstance(node, Mapping) and name in node


def _is_table(node: Any) -> bool:
    return bool(getattr(getattr(node, "dtype", None), "names", None))


def _columns(node: Any) -> dict[str, np.ndarray]:
    """Those that hold real numbers."""
    pairs: Iterable[tuple[Any, Any]]
    if _is_table(node):
        rows = node[()]
        pairs = ((name, rows[name]) for name in rows.dtype.names)
    elif _has(node, "parameter_names"):
        pairs = zip(node["parameter_names"], zip(*np.asarray(node["samples"]), strict=True), strict=True)
    else:
        pairs = ((name, values) for name, values in dict(node).items() if not isinstance(values, Mapping))
    arrays = {name.decode() if isinstance(name, bytes) else name: np.atleast_1d(values) for name, values in pairs}
    return {name: each.astype(float) for name, each in arrays.items() if each.dtype.kind in "fiu" and each.ndim == 1}


def _from_text(path: Path, text: str) -> dict[str, np.ndarray]:
    lines = (_COMPLEX.sub("nan", text) if "j" in text[text.find("\n") :] else text).splitlines()
    table = parse_table(path, content_lines(lines))
    names = list(table.names)
    if not names:  # numpy.savetxt writes the header as a comment.
        above = lines[: table.lines[0] - 1] if len(table.lines) else []
        headers = (re.findall(r"[^\s,;|#%\"]+", line) for line in reversed(above))
        names = next((each for each in headers if len(each) == table.values.shape[1]), [])
    if not names:
        raise InputError(f"{path} does not name its columns. Begin it with a line such as: final_mass final_spin")
    return dict(zip(names, table.values.T, strict=True))
