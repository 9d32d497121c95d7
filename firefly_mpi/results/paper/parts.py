"""The parts of a paper, before they are typeset."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from firefly_mpi._util.tables import Table
from firefly_mpi.errors import Caution
from firefly_mpi.results.findings import Numbers, deviation_interval, is_measured
from firefly_mpi.results.paper.references import Reference

# Pieces of text, in order. What a user wrote is `Verbatim`, and a reference is cited where it stands.
Sentence = Sequence[str | Reference]
_DIGITS = ("Zero", "One", "Two", "Three", "Four", "Five", "Six", "Seven", "Eight", "Nine")


@dataclass(frozen=True)
class Macro:
    """A headline number or word, as the terminal would show it.

    Attributes:
        name: any words. `command_name` makes the macro's name of them.
        value: empty if there is none to quote. The macro is then not defined, so no paper can quote it unawares.
    """

    name: str
    value: str
    meaning: str


@dataclass(frozen=True)
class Paper:
    """All that findings.tex and findings.bib hold.

    Attributes:
        prefix: begins each macro and label, so that one paper can hold an event and a combination.
        table_names: by how a table's title begins, the name of its macro and label. Any other is named by its title.
        symbols: in LaTeX, by the names of the parameters.
    """

    prefix: str
    tables: Mapping[str, Table]
    warnings: Sequence[Caution]
    macros: Sequence[Macro] = ()
    methods: Sequence[Sentence] = ()
    table_names: Mapping[str, str] = field(default_factory=dict)
    symbols: Mapping[str, str] = field(default_factory=dict)

    @property
    def references(self) -> list[Reference]:
        """Each once, in the order of the methods."""
        cited: dict[str, Reference] = {}
        for sentence in self.methods:
            cited |= {piece.key: piece for piece in sentence if isinstance(piece, Reference)}
        return list(cited.values())

    def command(self, name: str) -> str:
        return f"\\{self.prefix}{command_name(name)}"

    def table_command(self, title: str) -> str:
        return self.command(f"table {self._table_name(title)}")

    def table_label(self, title: str) -> str:
        return f"tab:{self.prefix}{command_name(self._table_name(title))}"

    def _table_name(self, title: str) -> str:
        return next((name for opening, name in self.table_names.items() if title.startswith(opening)), title)


def command_name(words: str) -> str:
    """LaTeX allows only letters: "delta_f_221" becomes "DeltaFTwoTwoOne"."""
    words = re.sub(r"(?<=\d)-(?=\d)", " minus ", words)
    words = re.sub(r"(?<=\d)x(?=\d)", " times ", words)
    words = re.sub(r"[0-9]", lambda digit: f" {_DIGITS[int(digit[0])]} ", words)
    return "".join(word[0].upper() + word[1:] for word in re.findall(r"[A-Za-z]+", words))


def judged_p_value(test: Numbers) -> str:
    """Empty, unless the test has a verdict that rests on it."""
    return f"{test['p_value']:.2g}" if test["verdict"] in ("consistent", "inconsistent") else ""


def in_plain_text(sentence: Sentence) -> str:
    said = ""
    for piece in with_citations_joined(sentence):
        if isinstance(piece, str):
            said += piece
        else:
            said += f" ({'; '.join(each.short for each in piece)})"
    return said


def with_citations_joined(sentence: Sentence) -> list[str | list[Reference]]:
    """References that follow each other make one citation."""
    pieces: list[str | list[Reference]] = []
    for piece in sentence:
        if isinstance(piece, str):
            pieces.append(piece)
        elif pieces and isinstance(pieces[-1], list):
            pieces[-1].append(piece)
        else:
            pieces.append([piece])
    return pieces


def quoted_deviation(deviation: Numbers) -> str:
    """One whose prior ends at Kerr's value has an interval that leaves that out, whatever the data."""
    if deviation["is_one_sided"] and is_measured(deviation):
        return f"below {deviation['limit']:.3g} at 90%"
    return deviation_interval(deviation)
