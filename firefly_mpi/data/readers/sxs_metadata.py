"""What an SXS simulation's metadata say of its masses and its remnant."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util.text import read_text
from firefly_mpi.errors import InputError

Metadata = Mapping[str, Any]
# Most simulations are set up with a total mass of 1, which the first burst of junk radiation changes by less than this.
_SETTLING = 1e-4


def beside(waveform: Path) -> Metadata:
    """From metadata.json or metadata.txt beside the waveform, with any prefix such as "Lev3:" that it has."""
    prefix = re.split("Strain|rhOverM", waveform.name)[0]
    for path in (waveform.with_name(f"{start}metadata{end}") for start in (prefix, "") for end in (".json", ".txt")):
        if path.exists() and path.suffix == ".json":
            return read_json(path)
        if path.exists():
            pairs = re.findall(r"^\s*([\w-]+)\s*=([^#\n]*)", read_text(path), re.MULTILINE)
            return {key.replace("-", "_"): value.split(",") if "," in value else value.strip() for key, value in pairs}
    return {}


def read_json(path: Path) -> Metadata:
    try:
        return dict(json.loads(read_text(path)))
    except (TypeError, ValueError):
        raise InputError(f"{path} is not valid JSON. Download it again, or remove it.") from None


def numbers(metadata: Metadata, key: str, count: int) -> np.ndarray | None:
    """None unless the entry is there, with that many finite numbers."""
    try:
        values = np.array(metadata[key], dtype=float).reshape(count)
    except (KeyError, TypeError, ValueError):
        return None
    return values if np.isfinite(values).all() else None


def total_mass(metadata: Metadata) -> float:
    """In the code's units, which are those of the metadata's other masses. With no masses given it is 1."""
    for epoch in ("reference", "relaxed", "initial"):
        first, second = (numbers(metadata, f"{epoch}_mass{body}", 1) for body in (1, 2))
        if first is not None and second is not None and first[0] + second[0] > 0:
            total = float(first[0] + second[0])
            return 1.0 if abs(total - 1) < _SETTLING else total
    return 1.0


def words(metadata: Metadata, key: str) -> list[str]:
    value = metadata.get(key) or []
    return [str(word).strip() for word in (value if isinstance(value, list) else [value])]
