"""The parts of a page."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from firefly_mpi._util.drawings import Drawing
from firefly_mpi._util.tables import Table
from firefly_mpi.results.paper.parts import Paper


@dataclass(frozen=True)
class Contents:
    """The `opening`, the `warnings` and the first of the `drawings` are in view. The rest is folded away below them.

    Attributes:
        opening: at most five sentences.
        sentences: the findings in full.
        appendix: the tables of settings and diagnostics.
    """

    title: str
    opening: list[str]
    warnings: Sequence[str]
    drawings: list[Drawing]
    tables: dict[str, Table]
    subtitle: str = ""
    sentences: list[str] = field(default_factory=list)
    paper: Paper | None = None
    appendix: dict[str, Table] = field(default_factory=dict)
    config: str = ""


def led_by(drawings: Sequence[Drawing], *names: str) -> list[Drawing]:
    """The first of these `names` that is among the figures goes to the top of the page."""
    by_name = {each.name: each for each in drawings}
    first = next((by_name[name] for name in names if name in by_name), None)
    return sorted(drawings, key=lambda each: each is not first)
