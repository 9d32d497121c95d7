"""Findings as users hold them, and the forms in which their numbers are written."""

import math
import textwrap
from collections.abc import Mapping
from typing import Any

from firefly_mpi._util.tables import Table, as_html, as_text, formatted, is_fixed

Numbers = Mapping[str, Any]
# What `--json` prints. Records become this at the edge, and the manual lists its keys.
Document = dict[str, Any]
# By the shape of a posterior that no interval sums up.
_NOT_MEASURED = {
    "prior": "returned its prior",
    "two-peaks": "has two peaks",
    "lower-edge": "runs into the prior's lower edge",
    "upper-edge": "runs into the prior's upper edge",
    "extrapolated": "lies beyond every sample of an event",
}
# The `remnant_model` of the learnt prior of mergers.
LEARNT = "mergers"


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


def is_measured(described: Numbers) -> bool:
    """Whether an interval sums it up. A number that has no shape is taken to be so."""
    return described.get("shape") not in _NOT_MEASURED


def interval(described: Numbers | None, unit: str = "") -> str:
    """A median and the 90% interval; or, where those would mislead, what the posterior's shape allows."""
    if not described:
        return ""
    median, low, high = formatted(dict(described), ("median", "q05", "q95"))
    if is_fixed(described):
        return f"fixed at {median}{unit}"
    if is_measured(described):
        return f"{median} [{low}, {high}]{unit}"
    if "peaks" in described:
        return f"{' or '.join(_peaks(described))}{unit} (two peaks)"
    if described["shape"] == "lower-edge":
        return f"below {high}{unit} (95%, cut by its prior)"
    if described["shape"] == "upper-edge":
        return f"above {low}{unit} (95%, cut by its prior)"
    return why_not_measured(described)


def amount(described: Numbers, unit: str = "") -> str:
    """The same, to follow a noun such as "a mass"."""
    if is_fixed(described) or described.get("shape") in ("lower-edge", "upper-edge"):
        return interval(described, unit)
    if is_measured(described) or "peaks" in described:
        return f"of {interval(described, unit)}"
    return f"that {why_not_measured(described)}"


def why_not_measured(described: Numbers) -> str:
    if "peaks" in described:
        return f"has two peaks, near {' and '.join(_peaks(described))}"
    return _NOT_MEASURED[described["shape"]]


def deviation_interval(described: Numbers) -> str:
    """One that its prior cuts gets no limit, which would read as a claim against Kerr."""
    return interval(described) if is_measured(described) else why_not_measured(described)


def _peaks(described: Numbers) -> list[str]:
    """With the digits that its interval would have."""
    first, second = described["peaks"]
    return formatted({**described, "first": first, "second": second}, ("first", "second"))


def is_learnt(headline: Numbers) -> bool:
    """Whether its remnant is by the learnt prior of mergers."""
    return bool(headline.get("remnant_model") == LEARNT)


def remnant_in(headline: Numbers) -> dict[str, Numbers]:
    """Its mass and spin, as far as it has them. Release 0.3 stored what it knew of their shapes beside them."""
    shapes = dict.fromkeys(headline.get("returned_prior", ()), "prior")
    if headline.get("has_two_masses"):
        shapes["final_mass"] = "two-peaks"
    return {name: {"shape": shapes.get(name, "measured"), **own} for name, own in headline.get("remnant", {}).items()}


def probability(value: float) -> str:
    """Rounded down, so that one just short of a threshold does not seem to reach it."""
    if value >= 0.99:
        return "above 0.99"
    return "below 0.01" if value < 0.01 else f"{math.floor(100 * value) / 100:.2f}"


def start_in_words(place: Numbers) -> str:
    in_ms = f"{place['start_ms']:.4g} ms"
    return in_ms if place["start_mass"] is None else f"{place['start_mass']:.4g} M ({in_ms})"
