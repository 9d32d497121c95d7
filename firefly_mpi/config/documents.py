"""Configurations as plain dictionaries: TOML, dotted keys, the record of our choices, and the message about faults."""

import datetime
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError

from firefly_mpi._util.text import read_text
from firefly_mpi.config.tables import FROM_PYTHON
from firefly_mpi.errors import InputError, check_type, suggestion

Document = dict[str, Any]
BUILT_IN_CURVES = ("ET-D", "CE", "aLIGO", "LISA", "TianQin")
LALSUITE_PREFIX = "SimNoisePSD"
# The tables whose `chosen` lists what the strain, and what an IMR posterior, supplied.
CHOOSING_TABLES = ("segment", "imr")
_UNDECODED = "\N{REPLACEMENT CHARACTER}"


@dataclass(frozen=True)
class Choice:
    """What we chose for a dotted `key`, and why. A `value` of None leaves it out."""

    key: str
    value: Any
    reason: str

    @property
    def detector_left_out(self) -> str | None:
        table, *within = self.key.split(".")
        return within[0] if table == "data" and len(within) == 1 else None

    @property
    def written_value(self) -> str:
        if self.value is None or self.detector_left_out:
            return "left out"
        if isinstance(self.value, Mapping):
            return "{min} to {max}".format(**self.value) if "min" in self.value else self.value["kind"]
        if not isinstance(self.value, float):
            return str(self.value)
        is_gps_time = self.key.endswith("_time") and not self.key.startswith("prior")
        return format(self.value, ".6f" if is_gps_time else ".4g")


def choices_in(document: Mapping[str, Any], table: str) -> list[Choice]:
    """Those that this table's `chosen` lists, with the values that the document has."""
    reasons = value_at(document, f"{table}.chosen") or {}
    return [Choice(key, value_at(document, key), reason) for key, reason in reasons.items()]


def choices_table(document: Mapping[str, Any], table: str) -> list[list[str]]:
    rows = [[each.key, each.written_value, each.reason] for each in choices_in(document, table)]
    return [["key", "value", "why"], *rows]


def read_toml(path: Path) -> Document:
    text = read_text(path)
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        advice = "Correct that line. Words and paths need quotes."
        if _UNDECODED in text:
            advice += " The file also has letters in a legacy code page: save it as UTF-8."
        if path.suffix.lower() in (".yaml", ".yml"):
            advice = "`firefly-mpi convert` turns a YAML configuration of Firefly-ringdown into TOML."
        if path.suffix.lower() == ".ini":
            advice = "`firefly-mpi convert` turns a configuration of ringdown or pyRing into TOML."
        raise InputError(f"{path} is not valid TOML: {error}. {advice}") from None
    check_decoded(path, document)
    return document


def check_decoded(path: Path, document: Document) -> None:
    """A legacy code page cannot be told from its bytes. In a comment that does no harm, but a path would be wrong."""
    for key, value in flattened(document):
        if _UNDECODED in f"{key}{value}":
            raise InputError(
                f"{path}: {key}: it has letters in a legacy code page, which cannot be read for certain. "
                "Save the file as UTF-8."
            )


def parse_settings(settings: Iterable[str]) -> Document:
    """From KEY=VALUE, where the value is TOML and a bare word is a string."""
    changes = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"--set {setting!r} is not of the form KEY=VALUE. An example: --set segment.start=20")
        try:
            changes[key] = tomllib.loads(f"value = {text}")["value"]
        except tomllib.TOMLDecodeError:
            if text[0] in "[{":
                raise InputError(
                    f"--set {key}: {text} is not a TOML value. Close its brackets, and quote the words within it."
                ) from None
            changes[key] = text
        if isinstance(changes[key], datetime.date | datetime.time):  # No key takes one: 00:30:00 is meant as text.
            changes[key] = text
    return changes


def plain(value: Any, written: bool = False) -> Any:
    """A copy made of dictionaries and lists. If `written`, Python's arrays and functions become FROM_PYTHON."""
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item, written) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        items = [plain(item, written) for item in value]
        return FROM_PYTHON if written and (len(items) > 256 or FROM_PYTHON in items) else items
    return FROM_PYTHON if written else value


def _key_in(table: Mapping[str, Any], parents: list[str], key: str) -> str:
    """A detector's name has no letter case."""
    if parents != ["data"]:
        return key
    return next((name for name in table if name.upper() == key.upper()), key)


def value_at(document: Mapping[str, Any], dotted: str) -> Any:
    """None if it is not there."""
    value: Any = document
    keys = dotted.split(".")
    for depth, key in enumerate(keys):
        value = value.get(_key_in(value, keys[:depth], key)) if isinstance(value, Mapping) else None
    return value


def changed(document: Document, changes: Mapping[str, Any]) -> Document:
    """A copy with dotted keys set. None removes a key."""
    check_type(changes, Mapping, "changes", 'a dictionary such as {"segment.start": 20}')
    document = plain(document)
    for dotted, value in changes.items():
        *parents, last = [key.strip("\"'") for key in dotted.split(".")]
        table = document
        for depth, key in enumerate(parents):
            table = table.setdefault(_key_in(table, parents[:depth], key), {})
            if not isinstance(table, dict):
                raise InputError(f"{dotted}: {'.'.join(parents[: depth + 1])} is not a table. Set it as a whole.")
        last = _key_in(table, parents, last)
        if value is None:
            table.pop(last, None)
        else:
            table[last] = plain(value)
    return document


def flattened(document: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in document.items():
        if isinstance(value, Mapping):
            yield from flattened(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def differences(old: Mapping[str, Any], new: Mapping[str, Any]) -> dict[str, str]:
    """For each dotted key that differs, a phrase that says how."""
    before, after = dict(flattened(old)), dict(flattened(new))
    return {
        key: f"{key} was {before.get(key, 'not set')} and is now {after.get(key, 'not set')}"
        for key in before | after
        if before.get(key) != after.get(key)
    }


def built_in_curve(name: str) -> str | None:
    return next((curve for curve in BUILT_IN_CURVES if curve.lower() == name.lower()), None)


def lalsuite_curves() -> list[str]:
    """Their names, without the prefix. There are none if LALSuite is not installed."""
    try:
        import lalsimulation
    except ImportError:
        return []
    names = [name.removeprefix(LALSUITE_PREFIX) for name in dir(lalsimulation) if name.startswith(LALSUITE_PREFIX)]
    return [name for name in names if name and not name.endswith("Ptr")]


def is_lalsuite_name(name: str) -> bool:
    """In a resolved configuration a curve has its prefix and a path is absolute, so neither passes for the other."""
    return name.startswith(LALSUITE_PREFIX) and name.isalnum()


def is_sxs_id(name: str) -> bool:
    """Whether this names a catalogue entry. Nothing else may reach the sxs package's loader, which goes online."""
    return bool(re.fullmatch(r"SXS:(BBH|BHNS|NSNS)(_ExtCCE)?:\d{4,}(v\d+(\.\d+)?)?(/Lev-?\d+)?", name))


Validated = TypeVar("Validated", bound=BaseModel)
_MOST_FAULTS = 5
_ANGLES = ("inclination", "ra", "dec", "psi", "ecliptic_longitude", "ecliptic_latitude")


def _tables_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables_in(argument)


def _table_at(root: type[BaseModel], location: Sequence[Any]) -> type[BaseModel]:
    for key in location:
        if key in root.model_fields:
            root = next(_tables_in(root.model_fields[key].annotation), root)
    return root


def _unknown_key(root: type[BaseModel], location: Sequence[Any]) -> str:
    key = str(location[-1])
    valid = list(_table_at(root, location[:-1]).model_fields)
    advice = suggestion(key, valid)
    homes = [name for name in root.model_fields if key in _table_at(root, [name]).model_fields]
    if key in root.model_fields:
        advice = "It belongs at the top of the file, before the first table."
    elif homes and not advice.startswith("Did"):
        advice = f"It belongs under [{homes[0]}{'.NAME' if homes[0] == 'data' else ''}]."
    return f"unknown key. {advice}"


def _sentence(root: type[BaseModel], fault: Any) -> str:
    kind = fault["type"]
    value = fault["input"]
    context = fault.get("ctx", {})
    if kind == "extra_forbidden":
        return _unknown_key(root, fault["loc"])
    if kind == "missing":
        return "it is missing. Add it; `firefly-mpi init` writes a complete example."
    if kind == "value_error":
        return f"{context['error']}".rstrip(".") + "."
    if kind == "literal_error":
        choices = context["expected"].replace(" or ", ", ").replace("'", "").split(", ")
        return f"{value!r} is not allowed. {suggestion(str(value), choices)}"
    if kind in ("model_type", "dict_type"):
        return f"{value!r} is not a table. Write its keys under a [heading], or as {{ key = value }}."
    if kind == "too_short" and not value:
        return "it is empty. Give at least one entry, or leave the key out."
    if kind == "string_pattern_mismatch":
        return f"{value!r} has characters that are not allowed here. It must match {context['pattern']}"
    hint = " Angles are in radians." if fault["loc"] and fault["loc"][-1] in _ANGLES else ""
    return f"{fault['msg'].replace('Input', 'it', 1)}, but is {value!r}.{hint}"


def explain(root: type[BaseModel], error: ValidationError, prefix: Sequence[str] = ()) -> InputError:
    faults = error.errors()
    # A mistyped key is also a missing one; it is enough to say so once.
    mistyped = {fault["loc"][:-1] for fault in faults if fault["type"] == "extra_forbidden"}
    # A network stands for [data] tables, which are not to blame if it is unknown.
    has_no_network = any(fault["loc"] == ("network",) for fault in faults)
    lines: dict[str, str] = {}
    for fault in faults:
        if fault["type"] == "missing" and fault["loc"][:-1] in mistyped:
            continue
        if has_no_network and fault["loc"] == ("data",) and fault["type"] in ("missing", "too_short"):
            continue
        # The location of a fault in a union also holds the name of the alternative that was tried.
        parts = [str(part) for part in fault["loc"]]
        key = ".".join([*prefix, *(p for p in parts if p not in ("[key]", "int", "str") and "constrained" not in p)])
        cause = fault.get("ctx", {}).get("error")
        lines.setdefault(key, str(cause) if isinstance(cause, InputError) else f"{key}: {_sentence(root, fault)}")
    return InputError("\n".join(list(lines.values())[:_MOST_FAULTS]))


def validated(kind: type[Validated], value: Any, *prefix: str) -> Validated:
    """The value as a table of this kind. `prefix` is where it stands in the configuration, for the message."""
    try:
        return kind.model_validate(value)
    except ValidationError as error:
        raise explain(kind, error, prefix) from None
