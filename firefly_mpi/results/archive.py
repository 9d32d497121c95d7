"""What all of this package's HDF5 files share. docs/result-format.md describes them."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi._util.text import reading
from firefly_mpi.errors import Caution, InputError, PathLike, as_path
from firefly_mpi.parallel.hdf5 import Damaged
from firefly_mpi.physics.parameters import Domain, Parameter
from firefly_mpi.results import migration
from firefly_mpi.version import VERSION

FORMAT_VERSION = 2
FILE_NAME, STUDY_NAME, PLAN_NAME, COMPARISON_NAME = "result.h5", "study.h5", "plan.json", "comparison.h5"
ALL_NAMES = (
    FILE_NAME,
    STUDY_NAME,
    COMPARISON_NAME,
    "background.h5",
    "spectroscopy.h5",
    "catalogue.h5",
    "combination.h5",
    "forecast.h5",
)


class LaterFormat(InputError):
    """The file is sound, but this version cannot read it."""


def header(kind: str, **documents: Any) -> dict[str, Any]:
    """The root attributes of every file that this package writes, and these `documents` as JSON."""
    return {"format_version": FORMAT_VERSION, "package_version": VERSION, "kind": kind} | as_attributes(**documents)


def as_attributes(**documents: Any) -> dict[str, Any]:
    return {name: json.dumps(document) for name, document in documents.items()}


def warning_attributes(warnings: Iterable[Caution]) -> dict[str, str]:
    warnings = list(warnings)
    codes = [(warning.code, warning.subject) for warning in warnings]
    return as_attributes(warnings=warnings, warning_codes=codes)


def read_warnings(attributes: Mapping[str, Any]) -> list[Caution]:
    texts = json.loads(attributes.get("warnings", "[]"))
    if "warning_codes" not in attributes:
        return migration.warnings(texts)
    codes = json.loads(attributes["warning_codes"])
    return [Caution(code, text, subject) for text, (code, subject) in zip(texts, codes, strict=True)]


def quantity_attributes(quantities: Mapping[str, Parameter]) -> dict[str, str]:
    return {"quantities": json.dumps([asdict(each) for each in quantities.values()])}


def read_quantities(attributes: Mapping[str, Any], names: Iterable[str]) -> dict[str, Parameter]:
    """`names` are those of the file's columns, which is all that format 1 says of them."""
    if "quantities" not in attributes:
        return migration.quantities(names)
    quantities = {}
    for described in json.loads(attributes["quantities"]):
        domain = described["domain"]
        domain["isotropic"] = domain["isotropic"] and tuple(domain["isotropic"])
        quantities[described["name"]] = Parameter(**described | {"domain": Domain(**domain)})
    return quantities


def locate(path: PathLike) -> Path:
    """The file itself, or the one that an output folder holds."""
    path = as_path(path, "path", "the path of a file of firefly-mpi, or of its folder")
    if not path.is_dir():
        return path
    for name in ALL_NAMES:
        if (path / name).exists():
            return path / name
    raise InputError(
        f"{path} holds no {FILE_NAME}, nor another finished result. Check the path. If its command was stopped, run "
        "that again; after an array, run `firefly-mpi gather`."
    )


@contextmanager
def opened(path: Path, wanted: str = "") -> Iterator[Any]:
    """An open file of this package's, of the `wanted` kind or of any."""
    if path.suffix.lower() in (".json", ".html", ".tex", ".toml", ".csv"):
        raise InputError(f"{path} is no result file. Give the folder of the result, or its .h5 file.")
    # By its name, HDF5 would share any handle that the user's program has on the file, and refuse if that is locked.
    with reading(path), open(path, "rb") as stream, h5py.File(stream, "r") as file:
        try:
            version, kind = file.attrs.get("format_version"), kind_of(file)
            if not isinstance(version, np.integer) or not kind:
                raise InputError(f"{path} is not a file of firefly-mpi. Give a {FILE_NAME}, or its folder.")
            if version > FORMAT_VERSION:
                raise LaterFormat(f"{path} has format {version}, from a later firefly-mpi. Upgrade to open it.")
            if wanted and kind != wanted:
                raise InputError(f"{path} holds a {kind}, where a {wanted} is needed. A study's runs are in members/.")
            yield file
        except (KeyError, json.JSONDecodeError, UnicodeDecodeError, RuntimeError, Damaged) as error:
            raise InputError(f"{path} is incomplete or damaged ({error}). Copy it again, or repeat the run.") from None


def root_attribute(path: Path, name: str) -> str:
    """It is empty if the file has no such text."""
    with opened(path) as file:
        return file.attrs.get(name, b"").decode()


def kind_of(file: Any) -> str:
    kind = file.attrs.get("kind", b"")
    return kind.decode() if isinstance(kind, bytes) else ""
