"""Typed records as JSON, and back: to the bit for the store, and under their public keys for users.

Only the types that the reader names are ever built. A field is a key of the same name, unless its annotation says else.

A record may also have a method `extras`. It gives keys that follow from the fields, and that are never read back.
"""

import base64
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, dataclass, fields, is_dataclass
from functools import cache
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from firefly_mpi.errors import Caution


def stored(value: Any) -> Any:
    """Of dataclasses, mappings, sequences, arrays, warnings, and what JSON holds by itself."""
    if is_dataclass(value):
        return {field.name: stored(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, Mapping):
        return {"items": [[stored(key), stored(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [stored(item) for item in value]
    if isinstance(value, np.ndarray):
        return {"array": [value.dtype.str, value.shape, base64.b64encode(value.tobytes()).decode()]}
    if isinstance(value, Caution):
        return [value.code, str(value), value.subject]
    return value.item() if isinstance(value, np.generic) else value


def restored(kind: Any, value: Any) -> Any:
    """The inverse of `stored`, for a value of this type.

    A union must be of one type and None. `Any` stands for plain values, arrays, and mappings and lists of those.
    """
    if kind is Any and isinstance(value, dict):
        kind = np.ndarray if "array" in value else dict[Any, Any]
    elif kind is Any:
        kind = list[Any] if isinstance(value, list) else type(value)
    origin = get_origin(kind)
    inner = get_args(kind)
    if value is None:
        return None
    if origin is UnionType:
        (only,) = (each for each in inner if each is not NoneType)
        return restored(only, value)
    if isinstance(kind, type) and is_dataclass(kind):
        kinds = get_type_hints(kind)
        return kind(**{field.name: restored(kinds[field.name], value[field.name]) for field in fields(kind)})
    if origin in (Mapping, dict):
        return {restored(inner[0], key): restored(inner[1], item) for key, item in value["items"]}
    if origin in (list, tuple):
        return origin(restored(inner[0], item) for item in value)
    if kind is np.ndarray:
        dtype, shape, content = value["array"]
        return np.frombuffer(base64.b64decode(content), dtype).reshape(shape).copy()
    if kind is Caution:
        return Caution(*value)
    return kind(value)


Document = dict[str, Any]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Key:
    """How a field is written.

    Attributes:
        name: in place of its own. Records under one name are merged, and "" is the document itself.
        if_none: what stands for None.
        only_if_set: it is left out while it has its default.
    """

    name: str | None = None
    if_none: Document | None = None
    only_if_set: bool = False
    is_written: bool = True


Inline = Annotated[Value, Key("")]
IfSet = Annotated[Value, Key(only_if_set=True)]
# It is None in a record that was read.
InMemory = Annotated[Value, Key(is_written=False)]


@dataclass(frozen=True)
class _Entry:
    """A record's field, which is written under `name`."""

    field: str
    name: str
    kind: Any
    default: Any
    key: Key


@cache
def _entries(record: Any) -> list[_Entry]:
    """Only a record has any."""
    if not is_dataclass(record):
        return []
    hints = get_type_hints(record, include_extras=True)
    entries = []
    for field in fields(record):
        hint = hints[field.name]
        kind, key = get_args(hint) if get_origin(hint) is Annotated else (hint, Key())
        default = field.default if field.default_factory is MISSING else field.default_factory()
        entries.append(_Entry(field.name, field.name if key.name is None else key.name, kind, default, key))
    return entries


def as_document(value: Any) -> Any:
    """Of records, mappings by name, sequences, and plain values."""
    if is_dataclass(value):
        return _record_as_document(value)
    if isinstance(value, Mapping):
        return {str(name): as_document(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [as_document(each) for each in value]
    if isinstance(value, str):
        return str(value)
    return value.item() if isinstance(value, np.generic) else value


def _record_as_document(record: Any) -> Document:
    document: Document = {}
    kind: Any = type(record)
    for entry in _entries(kind):
        value = getattr(record, entry.field)
        if not entry.key.is_written or (entry.key.only_if_set and value == entry.default):
            continue
        written = as_document(entry.key.if_none if value is None else value)
        if not entry.name:
            document |= written or {}
        elif entry.name in document:
            document[entry.name] |= written
        else:
            document[entry.name] = written
    return document | as_document(record.extras()) if hasattr(record, "extras") else document


def from_document(kind: Any, written: Any) -> Any:
    """The inverse of `as_document`, for a value of this type. A key that is lacking raises a KeyError."""
    origin = get_origin(kind)
    inner = get_args(kind)
    if written is None or kind is Any:
        return written
    if origin in (UnionType, Union):
        kinds = [each for each in inner if each is not NoneType]
        return from_document(next((each for each in kinds if _has_keys_of(each, written)), kinds[0]), written)
    if is_dataclass(kind):
        return kind(**dict(_fields_in(kind, written)))  # type: ignore[operator]
    if origin in (Mapping, dict):
        return {name: from_document(inner[1], each) for name, each in written.items()}
    if origin in (list, tuple):
        return origin(from_document(inner[0], each) for each in written)
    return kind(written)


def _fields_in(record: Any, document: Document) -> Iterator[tuple[str, Any]]:
    for entry in _entries(record):
        if not entry.key.is_written:
            yield entry.field, None
        elif not entry.name:
            kind, *may_be_none = get_args(entry.kind) or [entry.kind]
            is_none = may_be_none and not _has_keys_of(kind, document)
            yield entry.field, None if is_none else from_document(kind, document)
        elif entry.name in document or entry.default is MISSING:
            written = document[entry.name]
            yield entry.field, None if written == entry.key.if_none else from_document(entry.kind, written)


def _has_keys_of(record: Any, written: Any) -> bool:
    """Whether all those are there that the record needs. That tells it from the other members of a union."""
    needed = [each for each in _entries(record) if each.name and each.key.is_written and each.default is MISSING]
    return all(each.name in written for each in needed)
