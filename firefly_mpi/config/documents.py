"""Configurations as plain dictionaries: reading TOML, dotted keys, and the written form of Python values."""

import datetime
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from firefly_mpi._util.arguments import check_type
from firefly_mpi._util.text import read_text
from firefly_mpi.config.base import FROM_PYTHON
from firefly_mpi.errors import InputError

Document = dict[str, Any]
BUILT_IN_CURVES = ("ET-D", "CE", "aLIGO", "LISA", "TianQin")
LALSUITE_PREFIX = "SimNoisePSD"
_PATH_KEYS = ("strain", "acf", "psd", "asd", "sxs", "samples", "inspiral")
_UNDECODED = "\N{REPLACEMENT CHARACTER}"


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
    if isinstance(value, BaseModel):
        value = dict(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item, written) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        items = [plain(item, written) for item in value]
        return FROM_PYTHON if written and (len(items) > 256 or FROM_PYTHON in items) else items
    return FROM_PYTHON if written and not isinstance(value, str | int | float) else value


def changed(document: Document, changes: Mapping[str, Any]) -> Document:
    """A copy with dotted keys set. None removes a key."""
    check_type(changes, Mapping, "changes", 'a dictionary such as {"segment.start": 20}')
    document = plain(document)
    for dotted, value in changes.items():
        *parents, last = keys = [key.strip("\"'") for key in dotted.split(".")]
        table = document
        for depth, key in enumerate(keys):
            if keys[0] == "data" and depth == 1:
                key = keys[1] = next((name for name in table if name.upper() == key.upper()), key)
            if depth == len(parents):
                last = key
            elif not isinstance(table := table.setdefault(key, {}), dict):
                raise InputError(f"{dotted}: {'.'.join(keys[: depth + 1])} is not a table. Set it as a whole.")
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


def _is_path(key: str, value: Any) -> bool:
    if key == "spectrum":
        return isinstance(value, str) and value.lower().endswith(".toml")
    if key not in _PATH_KEYS or not isinstance(value, str) or value == FROM_PYTHON:
        return False
    return not (is_sxs_id(value) if key == "sxs" else key in ("psd", "asd") and built_in_curve(value))


def _path_or_curve(key: str, value: str, folders: Iterable[Path]) -> str:
    """A user's file goes before a LALSuite curve of the same name."""
    candidates = [(folder / os.path.expanduser(value)).absolute() for folder in folders]
    if key in ("psd", "asd") and value.isalnum() and not any(map(os.path.isfile, candidates)):
        if is_lalsuite_name(value):
            return value
        if value in lalsuite_curves():
            return LALSUITE_PREFIX + value
    return os.path.realpath(next(filter(os.path.exists, candidates), candidates[0]))


def with_absolute_paths(document: Document, *folders: Path) -> Document:
    """A relative path counts from the first of the folders that has it, or else from the first."""
    resolved: Document = {}
    for key, value in document.items():
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if isinstance(value, dict) and key != "chosen":
            value = with_absolute_paths(value, *folders)
        elif key == "mock_sxs":
            sources = value if isinstance(value, list | tuple) else [value]
            value = value and [with_absolute_paths({"sxs": each}, *folders)["sxs"] for each in sources]
        elif _is_path(key, value):
            value = _path_or_curve(key, value, folders)
        resolved[key] = value
    return resolved
