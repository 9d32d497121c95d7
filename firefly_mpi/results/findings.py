"""Findings as users hold them, and the forms in which their numbers are written."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from firefly_mpi._util.tables import Table, as_html, as_text, formatted, is_fixed

Numbers = Mapping[str, Any]
# What `--json` prints. Records become this at the edge, and the manual lists its keys.
Document = dict[str, Any]


class Findings(dict[str, Any]):
    """What `firefly-mpi findings --json` prints, as a dictionary that shows as sentences and tables.

    docs/findings.md lists its keys. Of a run it has `modes` and, with deviations free, `kerr`. Of a scan it has those
    for each of `starts`.
    """

    def __init__(self, numbers: Numbers, tables: Mapping[str, Table] | None = None) -> None:
        super().__init__(numbers)
        self.tables = dict(tables or {})

    @property
    def sentences(self) -> list[str]:
        return self["sentences"]

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [paragraphs(self.sentences), as_text(self.tables, self["warnings"])]))

    def _repr_html_(self) -> str:
        return as_html(self.tables, self["warnings"], self.sentences)


def paragraphs(sentences: list[str]) -> str:
    return "\n".join(textwrap.fill(each, 100, initial_indent="- ", subsequent_indent="  ") for each in sentences)


def number(value: float | None, form: str = ".2f") -> str:
    return "" if value is None else format(value, f"z{form}")


def interval(described: Numbers | None) -> str:
    """A median, and the 90% interval."""
    if not described:
        return ""
    median, low, high = formatted(dict(described), ("median", "q05", "q95"))
    return f"fixed at {median}" if is_fixed(described) else f"{median} [{low}, {high}]"


def probability(value: float) -> str:
    """Rounded down, so that one just short of a threshold does not seem to reach it."""
    if value >= 0.99:
        return "above 0.99"
    return "below 0.01" if value < 0.01 else f"{math.floor(100 * value) / 100:.2f}"


def start_in_words(place: Numbers) -> str:
    in_ms = f"{place['start_ms']:.4g} ms"
    return in_ms if place["start_mass"] is None else f"{place['start_mass']:.4g} M ({in_ms})"
