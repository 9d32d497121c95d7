"""What tasks return: an array, or a dataclass whose fields are numbers, arrays or more such dataclasses."""

from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, TypeVar, get_type_hints

import numpy as np

Kind = TypeVar("Kind")


def to_arrays(record: Any, path: str = "") -> dict[str, np.ndarray]:
    """Every field as an array, by its dotted name."""
    if not is_dataclass(record):
        return {path: np.asarray(record)}
    arrays: dict[str, np.ndarray] = {}
    for field in fields(record):
        arrays |= to_arrays(getattr(record, field.name), f"{path}.{field.name}")
    return arrays


def from_arrays(kind: type[Kind], arrays: Mapping[str, np.ndarray], path: str = "") -> Kind:
    """The inverse of `to_arrays`."""
    if not is_dataclass(kind):
        value: Any = arrays[path] if kind is np.ndarray else arrays[path].item()
        return value
    return kind(**{name: from_arrays(own, arrays, f"{path}.{name}") for name, own in _types_of(kind).items()})


@cache
def _types_of(kind: type) -> dict[str, Any]:
    return get_type_hints(kind)


def joined(records: Sequence[Kind]) -> Kind:
    """One record with the rows of them all. Every field must be an array of rows."""
    parts = [to_arrays(record) for record in records]
    return from_arrays(type(records[0]), {name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def rows_of(record: Kind, rows: np.ndarray | slice) -> Kind:
    """Chosen rows of every field."""
    return from_arrays(type(record), {name: array[rows] for name, array in to_arrays(record).items()})
