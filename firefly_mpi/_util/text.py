"""Users' text files: opening them, reading their tables of numbers, and writing CSV that is safe to open."""

import csv
import gzip
import io
import json
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi.errors import InputError, suggestion


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read into advice."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied. Check its permissions.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). It may be damaged: copy or download it again.") from None


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Gzipped or not, in any Unicode encoding and with any line ends. Bytes of a legacy code page become U+FFFD."""
    with reading(path), open(path, "rb") as raw:
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        head = stream.peek(256)[:256]
        encoding = json.detect_encoding(head)
        if re.search("[\0-\2]", head.decode(encoding, "replace")):
            raise InputError(f"{path} is a binary file, where text is expected. Check the path, or export it as text.")
        yield io.TextIOWrapper(stream, encoding, errors="replace")


def read_text(path: Path) -> str:
    with open_text(path) as file:
        return file.read()


# A spreadsheet's error, such as #N/A, is a damaged cell and no comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*|%.*|^\s*(?://|!).*|^\"?sep=.\"?$")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d)")
_LOOK_ALIKES = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " ", "\ufeff": None, "\x1a": None})
_AXIS_NAME = re.compile(r"(time|t|gps|lag|freq|frequency|f)(?![a-z])", re.IGNORECASE)
_NUMERIC = re.compile(r'[\s",;]*[-+]?[.,]?\d')
_BLANK = ' \t\r\n,;|"'
# Such as None, N/A, -- or a spreadsheet's error.
_NO_VALUE = re.compile(r"\D*|#DIV/0!")
_LINES_TO_SNIFF = 200
_NUMBERS_AT_A_TIME = 200_000
Line = tuple[int, str]


@dataclass(frozen=True)
class Table:
    """`lines` holds the line number of each row, and is empty for a table that is not text."""

    label: str
    values: np.ndarray
    lines: np.ndarray
    names: tuple[str, ...] = ()

    @classmethod
    def of_array(cls, label: str, array: object) -> "Table":
        """From one series, or from columns that lie either way round."""
        try:
            values = np.asarray(array) if isinstance(array, np.memmap) else np.array(array)
            if values.dtype.kind not in "fiu" or not 1 <= values.ndim <= 2 or values.size < 2:
                raise ValueError
        except ValueError:
            raise InputError(f"{label} is not a series of real numbers. Give values, or columns of them.") from None
        values = values[:, None] if values.ndim == 1 else values
        return cls(label, values.T if values.shape[0] < values.shape[1] else values, np.empty(0, int))

    def where(self, row: int) -> str:
        return f"{self.label}, line {self.lines[row]}" if len(self.lines) else f"{self.label}, row {row + 1}"

    def column(self, choice: int | str | None, key: str) -> np.ndarray:
        """The values that go with the first column. `key` is the setting that chooses among several."""
        count = self.values.shape[1]
        filled = [index for index in range(1, count) if not np.isnan(self.values[:, index]).all()]
        if choice is None and len(filled) == 1:
            choice = filled[0] + 1
        if choice is None and count > 2:
            names = f" ({', '.join(self.names)})" if self.names else ""
            raise InputError(
                f"{self.label} has {count} columns{names}. Say which to use: set {key} to one of 2 to {count}."
            )
        if isinstance(choice, str):
            if choice not in self.names[1:]:
                advice = suggestion(choice, self.names[1:]) if self.names else "Give its number instead."
                raise InputError(f"{key}: {self.label} has no column named {choice!r}. {advice}")
            choice = self.names.index(choice) + 1
        if choice is not None and choice > count:
            raise InputError(f"{key}: {self.label} has only {count} columns. Choose one of those.")
        return self.values[:, (choice or count) - 1]


@dataclass(frozen=True)
class _Dialect:
    delimiter: str | None
    decimal_comma: bool

    def fields(self, text: str) -> list[str]:
        if '"' in text:
            parts = next(csv.reader([text], delimiter=self.delimiter or " ", skipinitialspace=True))
        else:
            parts = text.split(self.delimiter)
        parts = [part.strip() for part in parts if self.delimiter or part.strip()]
        while parts and not parts[-1]:
            parts.pop()
        return parts

    def number(self, field: str) -> float | None:
        if self.decimal_comma and "." in field:
            return None
        field = _FORTRAN_EXPONENT.sub("e", field.replace(",", ".") if self.decimal_comma else field)
        try:
            return None if "_" in field else float(field)
        except ValueError:
            return None


def _has_cells_between_tabs(lines: list[Line], numeric: list[str]) -> bool:
    """Tabs may only align the columns. They part cells, which may be empty, if every row has one for each name."""
    counts = {text.count("\t") for text in numeric}
    if len(counts) != 1 or 0 in counts or any(re.search(r"[\d.] +[-+.]?\d|,\t", text) for text in numeric):
        return False
    headers = (text.split("\t") for _, text in lines if not _NUMERIC.match(text))
    return any(len(names) - 1 in counts and all(names[1:]) for names in headers)


def _sniff(lines: list[Line]) -> _Dialect:
    numeric = [text for _, text in lines if _NUMERIC.match(text)][-50:]
    sample = "\n".join(numeric)
    delimiter = next((mark for mark in ";|" if mark in sample), None)
    if delimiter is None and _has_cells_between_tabs(lines, numeric):
        delimiter = "\t"
    if delimiter is None and re.search(r'",\s*"|\d,"|",\d', sample):
        return _Dialect(",", bool(re.search(r'"[-+]?\d*,\d[^",.]*"', sample)))
    if delimiter or re.search(r'\d"?[ \t]+"?[-+]?[.,]?\d', sample) or "," not in sample:
        return _Dialect(delimiter, bool(re.search(r"\d,\d", sample)))
    return _Dialect(",", False)


def content_lines(lines: Iterable[str], first_number: int = 1) -> Iterator[Line]:
    for number, line in enumerate(lines, first_number):
        if not line.isascii() or "\x1a" in line:
            line = line.translate(_LOOK_ALIKES)
        if (line := _COMMENT.sub("", line).strip(" \r\n")).strip(_BLANK):
            yield number, line


def _is_heading(fields: list[str], dialect: _Dialect, width: int) -> bool:
    """A damaged first row must not pass for a heading, so a row with any number needs a word and another shape."""
    numbers = [dialect.number(field) is not None for field in fields]
    has_word = any(
        re.search(r"[^\W\d_]{2}|^[^\W\d_]", field) for field, ok in zip(fields, numbers, strict=True) if not ok
    )
    if not any(numbers):
        is_damaged_value = width == 1 and fields[0].startswith("#")
        return (has_word or not re.search(r"\d", "".join(fields))) and not is_damaged_value
    return has_word and len(fields) != width


def _parse_rows(
    path: Path, lines: list[Line], dialect: _Dialect, width: int, worded: set[int], words_are_nan: bool
) -> np.ndarray:
    """The `worded` columns hold notes, and become NaN."""
    if not dialect.decimal_comma:
        try:
            quick = np.loadtxt([text for _, text in lines], delimiter=dialect.delimiter, comments=None, ndmin=2)
            if quick.shape[1] == width:
                return quick
        except ValueError:
            pass
    values = np.empty((len(lines), width))
    for row, (number, text) in zip(values, lines, strict=True):
        fields = dialect.fields(text)
        if dialect.delimiter and text.count(dialect.delimiter) >= width - 1:  # pandas writes NaN as an empty cell.
            fields = [field or "nan" for field in fields] + ["nan"] * (width - len(fields))
        if len(fields) != width:
            raise InputError(
                f"{path}, line {number}: it has {len(fields)} columns, and the others {width}. Mend or remove it."
            )
        for index, field in enumerate(fields):
            is_word = index in worded or (words_are_nan and _NO_VALUE.fullmatch(field))
            if (value := np.nan if is_word else dialect.number(field)) is None:
                style = " with a decimal comma, as the others have" if dialect.decimal_comma else ""
                raise InputError(
                    f"{path}, line {number}: {field[:40]!r} is not a number{style}. Mend or remove the line."
                )
            row[index] = value
    return values


def table_parts(
    path: Path, lines: Iterator[Line], headings: bool = True, words_are_nan: bool = False
) -> Iterator[Table]:
    """Parse numbered lines, some at a time. The first few may be titles and names of columns."""
    head = list(islice(lines, _LINES_TO_SNIFF))
    dialect = _sniff(head)
    rows = [dialect.fields(text) for _, text in head]
    widths = [len(fields) for fields in rows if any(dialect.number(field) is not None for field in fields)]
    if not widths:
        raise InputError(f"{path} holds no table of numbers. Check that it is the right file.")
    width = max(set(widths), key=widths.count)
    first = next(
        (index for index, fields in enumerate(rows) if not (headings and _is_heading(fields, dialect, width))),
        len(rows),
    )
    if dialect.delimiter and width > 1 and first < len(rows):
        # The last columns may have names, and in most rows no values.
        cells = head[first][1].count(dialect.delimiter) + 1
        width = max([width, *(len(fields) for fields in rows[:first] if len(fields) <= cells)])
    names = next((tuple(fields) for fields in rows[:first] if len(fields) == width), ())
    body = [fields + [""] * (width - len(fields)) for fields in rows[first:] if len(fields) <= width]

    def holds_a_number(column: int) -> bool:
        return any(re.match(r"\W*\d|nan|inf", row[column].lower()) for row in body)

    worded = {column for column in range(1, width) if body and not holds_a_number(column)}
    rest = chain(head[first:], lines)
    while True:
        batch = list(islice(rest, _NUMBERS_AT_A_TIME // width + 1))
        values = _parse_rows(path, batch, dialect, width, worded, words_are_nan) if batch else np.empty((0, width))
        yield _in_order(Table(str(path), values, np.array([number for number, _ in batch], int), names))
        if not batch:
            return


def parse_table(path: Path, lines: Iterator[Line], headings: bool = True) -> Table:
    parts = list(table_parts(path, lines, headings))
    values = np.concatenate([part.values for part in parts])
    return Table(str(path), values, np.concatenate([part.lines for part in parts]), parts[0].names)


def _in_order(table: Table) -> Table:
    names = table.names
    width = table.values.shape[1]
    if names and not names[0] and width > 2:  # The unnamed index that pandas writes.
        return Table(table.label, table.values[:, 1:], table.lines, names[1:])
    if len(names) == 2 and _AXIS_NAME.match(names[1]) and not _AXIS_NAME.match(names[0]):
        return Table(table.label, table.values[:, ::-1], table.lines, names[::-1])
    return table


def read_table(path: Path) -> Table:
    if path.suffix.lower() == ".npy":
        with reading(path):
            try:
                array = np.load(path, mmap_mode="r", allow_pickle=False)
            except ValueError:
                raise InputError(f"{path} is not a whole .npy file of numbers. Write it with numpy.save.") from None
        return Table.of_array(str(path), array)
    with open_text(path) as file:
        table = parse_table(path, content_lines(file))
    if len(table.values) < 2:
        raise InputError(f"{path} has fewer than two rows of numbers. Check that it is the right file.")
    return table


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with files.replacing(path) as partial, open(partial, "w", newline="", encoding="utf-8") as file:
        _write_to(file, header, rows)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    text = io.StringIO()
    _write_to(text, header, rows)
    return text.getvalue()


def _write_to(file: IO[str], header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_as_text, header))
    writer.writerows(map(_as_text, row) for row in rows)
