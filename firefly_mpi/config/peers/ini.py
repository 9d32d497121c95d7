"""The keys of an .ini file. Values are read as literals, and nothing in them is ever run."""

import ast
import configparser
import math
import os
import re
from pathlib import Path
from typing import Any

from firefly_mpi._util.text import read_text
from firefly_mpi.config.documents import check_decoded
from firefly_mpi.errors import InputError

_REQUIRED: Any = object()


def _usual(name: str) -> str:
    return name.strip().lower().replace("-", "_")


class Ini:
    """Names count without their letter case, and with - and _ alike. What is never taken is what is ignored."""

    def __init__(self, path: Path) -> None:
        parser = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=("#", ";"))
        text = read_text(path)
        if all(line[:1].isspace() for line in text.splitlines() if line.strip()):
            text = "\n".join(line.lstrip() for line in text.splitlines())
        try:
            parser.read_string(text, path.name)
        except configparser.Error as error:
            raise InputError(
                f"{path} is no valid .ini file: {' '.join(str(error).split())}. Correct that line."
            ) from None
        self.path, self.notes, self.sections = path, list[str](), {_usual(name) for name in parser.sections()}
        self._left = {
            f"{_usual(name)}.{_usual(key)}": value for name in parser.sections() for key, value in parser[name].items()
        }
        check_decoded(path, self._left)

    @property
    def ignored(self) -> list[str]:
        return list(self._left)

    def fault(self, key: str, message: str) -> InputError:
        return InputError(f"{self.path}: {key}: {message}")

    def has(self, *keys: str) -> bool:
        return any(self._left.get(key) for key in keys)

    def peek(self, key: str) -> str:
        return self._left.get(key, "").strip()

    def text(self, *keys: str, default: Any = _REQUIRED) -> Any:
        """Of the first of these that is there. The others are its older names."""
        found = [value for key in keys if (value := self._left.pop(key, "").strip()) not in ("", "None")]
        if not found and default is _REQUIRED:
            raise self.fault(keys[0], "it is missing. Add it.")
        return re.sub(r"""^(["'])([^"']*)\1$""", r"\2", found[0]) if found else default

    def literal(self, *keys: str, default: Any = _REQUIRED) -> Any:
        key = next((each for each in keys if self.has(each)), keys[0])
        text = self.text(*keys, default=default)
        if text is default:
            return default
        try:
            return ast.literal_eval(text.capitalize() if text.lower() in ("true", "false") else text)
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            raise self.fault(key, f"{text[:60]!r} is not a plain number or list. Write it out in digits.") from None

    def number(self, *keys: str, default: Any = _REQUIRED) -> Any:
        key, value = next((each for each in keys if self.has(each)), keys[0]), self.literal(*keys, default=default)
        if value is not default and not (isinstance(value, int | float) and math.isfinite(value)):
            raise self.fault(key, f"{value!r} is not one number. Give one.")
        return value

    def names(self, *keys: str, default: Any = _REQUIRED) -> list[str]:
        return [name.upper() for name in re.findall(r"\w+", self.text(*keys, default=default))]

    def tuples(self, key: str, length: int, default: Any = _REQUIRED) -> list[tuple[int, ...]]:
        """A list of tuples of whole numbers, or one alone."""
        value = self.literal(key, default=default)
        items = [value] if isinstance(value, tuple | list) and value and isinstance(value[0], int) else value
        if not isinstance(items, tuple | list) or not all(
            isinstance(each, tuple | list) and len(each) == length and all(isinstance(n, int) for n in each)
            for each in items
        ):
            raise self.fault(key, f"{value!r} is not a list of modes, each of {length} whole numbers. Write them so.")
        return [tuple(each) for each in items]

    def refuse(self, key: str, what: str) -> None:
        """If the key is there, and is not switched off."""
        if self.text(key, default="0").lower() not in ("0", "0.0", "false"):
            raise self.fault(key, f"firefly-mpi has no model of {what}. Remove this key, or keep to the other code.")


def located(path: str) -> str:
    """Both codes count paths from the working folder."""
    return os.path.abspath(os.path.expanduser(path))
