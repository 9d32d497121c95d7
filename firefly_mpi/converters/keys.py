"""Another code's settings, key by key. Values are read as literals, and nothing in them is ever run."""

import ast
import configparser
import datetime
import os
import re
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, FiniteFloat, TypeAdapter

from firefly_mpi._util.text import read_text
from firefly_mpi.config.documents import check_decoded
from firefly_mpi.errors import InputError

REQUIRED: Any = object()
# It is whole where it can be, as a count that is written 5e4 must.
Number = Annotated[int | FiniteFloat, Field(union_mode="left_to_right")]
_OFF = ("0", "[]", "{}", "()")


def _usual(key: str) -> str:
    return key.lower().replace("-", "_")


class Keys:
    """Text by dotted key. Keys count without their letter case, and with - and _ alike.

    A converter takes each key: it carries it over, passes it as harmless, or stops at it. What is left is unknown.
    Where a method takes several keys, it reads the first that has a value: the others are its older names.

    Attributes:
        notes: where the two codes differ in any case.
        stops: by key, why it cannot be carried over.
    """

    def __init__(self, path: Path, written: dict[str, str], fillers: Collection[str] = ()) -> None:
        """The `fillers` are names that mostly serve to fill in other values, so they are never unknown."""
        check_decoded(path, written)
        self.path = path
        self.notes: list[str] = []
        self.stops: dict[str, str] = {}
        self._fillers = set(map(_usual, fillers))
        self._left = {_usual(key): text.strip() for key, text in written.items()}
        self._as_written = {_usual(key): key for key in written}
        if twice := [key for key in written if key not in self._as_written.values()]:
            raise self.fault(twice[0], "it is given twice. Keep one.")

    @property
    def unknown(self) -> list[str]:
        return [self._as_written[key] for key in self._left if key.partition(".")[2] not in self._fillers]

    def fault(self, key: str, message: str) -> InputError:
        return InputError(f"{self.path}: {self._as_written.get(_usual(key), key)}: {message}")

    def stop(self, key: str, why: str) -> None:
        self._left.pop(_usual(key), None)
        self.stops[self._as_written.get(_usual(key), key)] = why

    def matching(self, section: str, names: str) -> list[str]:
        """Those that are left. Both are regular expressions, and `names` may be several with spaces between them."""
        return [key for key in self._left if re.fullmatch(rf"(?:{section})\.(?:{'|'.join(names.split())})", key)]

    def harmless(self, section: str, names: str) -> None:
        """These leave the posterior alone."""
        for key in self.matching(section, names):
            del self._left[key]

    def stop_at(self, section: str, names: str, why: str, unless: Collection[str] = _OFF) -> None:
        """At each of these that is there, and has none of the values `unless`: by default, those that switch it off."""
        for key in self.matching(section, names):
            if _plain(self.text(key, default="0")) not in map(_plain, unless):
                self.stop(key, why)

    def peek(self, key: str) -> str:
        return self._left.get(_usual(key), "")

    def has(self, *keys: str) -> bool:
        return any(self.peek(key) not in ("", "None") for key in keys)

    def first(self, *keys: str) -> str:
        """The one that would be read."""
        return next(filter(self.has, keys), keys[0])

    def text(self, *keys: str, default: Any = REQUIRED) -> Any:
        found = [value for key in keys if (value := self._left.pop(_usual(key), "")) not in ("", "None")]
        if not found and default is REQUIRED:
            raise self.fault(keys[0], "it is missing. Add it.")
        return re.sub(r"""^(["'])([^"']*)\1$""", r"\2", found[0]) if found else default

    def literal(self, kind: Any, what: str, *keys: str, default: Any = REQUIRED) -> Any:
        """A value of this type, which a message calls `what`."""
        key = self.first(*keys)
        text = self.text(*keys, default=default)
        if text is default:
            return default
        try:
            value = ast.literal_eval(text.capitalize() if text.lower() in ("true", "false") else text)
            return TypeAdapter(kind).validate_python(value)
        except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
            raise self.fault(key, f"{text[:60]!r} is not {what}. Write it so, in digits.") from None

    def number(self, *keys: str, default: Any = REQUIRED) -> Any:
        return self.literal(Number, "a plain number", *keys, default=default)

    def numbers(self, *keys: str, count: int, default: Any = REQUIRED) -> list[Any]:
        """One for each of `count` modes. A single one serves them all. If they have a default, any may be None."""
        key = self.first(*keys)
        each: Any = Number if default is REQUIRED else Number | None
        value = self.literal(each | Sequence[each], "a plain number, or a list of them", *keys, default=default)
        values = list(value) if isinstance(value, Sequence) else [value] * count
        if len(values) != count:
            raise self.fault(key, f"it has {len(values)} values for {count} modes. Give one, or one for each.")
        return values

    def spin(self, *keys: str, default: float, limit: float) -> float:
        """It is cut off at our `limit`."""
        key = self.first(*keys)
        is_given = self.has(key)
        spin = self.number(*keys, default=default)
        if abs(spin) > limit and is_given:
            self.stop(key, f"spins end at ±{limit:g} here")
        elif abs(spin) > limit:
            self.notes.append(f"{key} is {default:g} by default, but spins end at ±{limit:g} here.")
        return min(max(spin, -limit), limit)

    def names(self, *keys: str, default: Any = REQUIRED) -> list[str]:
        return [name.upper() for name in re.findall(r"\w+", self.text(*keys, default=default))]

    def tuples(self, key: str, length: int, default: Any = REQUIRED) -> list[tuple[int, ...]]:
        """A list of tuples of whole numbers, or one alone."""
        mode: Any = Annotated[Sequence[int], Field(min_length=length, max_length=length)]
        what = f"a list of modes, each of {length} whole numbers"
        value = self.literal(Sequence[mode] | mode, what, key, default=default)
        return [tuple(value)] if value and isinstance(value[0], int) else list(map(tuple, value))

    def is_on(self, *keys: str) -> bool:
        return _plain(self.text(*keys, default="0")) not in map(_plain, _OFF)


def read_ini(path: Path) -> Keys:
    parser = configparser.ConfigParser(inline_comment_prefixes=("#", ";"))
    text = read_text(path)
    if all(line[:1].isspace() for line in text.splitlines() if line.strip()):
        text = "\n".join(line.lstrip() for line in text.splitlines())
    try:
        parser.read_string(text, path.name)
    except configparser.Error as error:
        raise InputError(f"{path} is no valid .ini file: {' '.join(str(error).split())}. Correct that line.") from None
    written = {}
    for section in parser.sections():
        for key in parser[section]:
            try:
                value = parser.get(section, key)  # Both codes fill in %(name)s.
            except configparser.InterpolationError:
                value = parser.get(section, key, raw=True)  # A lone % stays as it is.
            written[f"{section.strip()}.{key}"] = value
    return Keys(path, written, parser.defaults())


def _plain(value: str) -> str:
    """One spelling for each value."""
    value = {"true": "1", "false": "0", "none": "0"}.get(value.lower(), value.lower())
    try:
        return repr(float(value))
    except ValueError:
        return value


def located(path: str) -> str:
    """Both codes count paths from the working folder."""
    return os.path.abspath(os.path.expanduser(path))


def event_on_the_day(ini: Keys, gps_time: float) -> str:
    """Both codes fetch open data by the time, and we by the event's name."""
    day = datetime.date(1980, 1, 6) + datetime.timedelta(seconds=min(max(gps_time, 0), 2**31))
    ini.notes.append(f"The strain is fetched by the name GW{day:%y%m%d}, which is the date of that time. Check it.")
    return f"GW{day:%y%m%d}"
