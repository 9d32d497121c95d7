"""Checks of arguments from Python, so that a mistake gets a message about the argument."""

import os
from pathlib import Path
from typing import Any

from firefly_mpi.errors import WrongType

PathLike = str | os.PathLike[str]


def check_type(value: object, kind: Any, name: str, expected: str) -> None:
    if not isinstance(value, kind):
        raise WrongType(f"{name} must be {expected}, not {type(value).__name__}.")


def as_path(value: Any, name: str, expected: str = "a path") -> Path:
    check_type(value, str | os.PathLike, name, expected)
    return Path(value)


def optional_path(value: Any, name: str) -> Path | None:
    return None if value is None else as_path(value, name)
