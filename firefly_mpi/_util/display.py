"""What is shown to users: text that knows its LaTeX, tables, and figures on their way to a report.

A `Text` is the string that the terminal and the page show. Its numbers have the same digits in LaTeX, so the three
cannot disagree. A plain string is only words: nothing in it is ever taken for a number, a symbol or a command.
"""

import html
import math
import re
import textwrap
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_GREEK = {"α": "alpha", "δ": "delta", "ι": "iota", "μ": "mu", "π": "pi", "σ": "sigma", "τ": "tau", "φ": "phi"}
_GREEK |= {"χ": "chi", "ψ": "psi"}
_SIGNS = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    **{character: f"${character}$" for character in "<>|"},
    **{letter: f"$\\{name}$" for letter, name in _GREEK.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    '"': r"\texttt{\char34}",
    "`": r"{}`{}",
    "☉": r"$_\odot$",
    "²": "$^2$",
    "±": r"$\pm$",
    "−": "$-$",
    "×": r"$\times$",
    "–": r"\textendash{}",
}
# By combining character.
_ACCENTS = {"\u0300": "`", "\u0301": "'", "\u0302": "^", "\u0303": "~", "\u0308": '"', "\u030c": "v", "\u0327": "c"}
# A parameter's symbol may be the user's LaTeX. It is used only if it is made of these.
_COMMANDS = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega|"
    "Gamma|Delta|Lambda|Sigma|Phi|Psi|Omega|ell|times"
)
_LETTER = rf"(?:[A-Za-z0-9 +/-]|\\(?:{_COMMANDS})(?![A-Za-z]))"
_UPRIGHT = rf"\\mathrm\{{(?:{_LETTER}|\{{{_LETTER}\}})+\}}"
_SCRIPT = rf"(?:[A-Za-z0-9]|{_UPRIGHT}|\{{(?:{_LETTER}|{_UPRIGHT})+\}})"
_SAFE_SYMBOL = re.compile(rf"(?:{_LETTER}|{_UPRIGHT})+(?:_{_SCRIPT})?(?:\^{_SCRIPT})?")


@dataclass(frozen=True)
class Span:
    """A piece that is `shown` in one way, and has this `source` in LaTeX. A citation has `references`."""

    shown: str
    source: str
    is_formula: bool = False
    is_interval: bool = False
    references: tuple[Any, ...] = ()

    def __str__(self) -> str:
        return self.shown

    def latex(self) -> str:
        return f"${self.source}$" if self.is_formula else self.source


class Text(str):
    """Words, spans, numbers and other texts, in a row."""

    pieces: list[str | Span]

    def __new__(cls, *parts: str | Span | float) -> "Text":
        pieces: list[str | Span] = []
        for part in parts:
            own = part if isinstance(part, str | Span) else number(part, "g")
            pieces += own.pieces if isinstance(own, Text) else [own]
        text = super().__new__(cls, "".join(map(str, pieces)))
        text.pieces = [piece for piece in pieces if piece]
        return text

    @property
    def spans(self) -> list[Span]:
        return [piece for piece in self.pieces if isinstance(piece, Span)]

    def latex(self) -> str:
        return "".join(piece.latex() if isinstance(piece, Span) else escaped(piece) for piece in self.pieces)


def joined(joint: str, parts: Iterable[str]) -> Text:
    """As `str.join`, which would lose their LaTeX."""
    return Text(*[piece for part in parts for piece in (joint, part)][1:])


def formula(shown: str, source: str) -> Text:
    return Text(Span(shown, source, is_formula=True))


def symbol(name: str, source: str) -> Text:
    """A parameter. With no symbol, or one that could do harm, LaTeX has its name too."""
    return formula(name, source) if _SAFE_SYMBOL.fullmatch(source) else Text(name)


def number(value: float | None, form: str = ".2f") -> Text:
    """It is empty for None."""
    return Text() if value is None else numeral(format(value, f"z{form}"))


def numeral(digits: str) -> Text:
    """Only a minus sign or a power of ten makes it a formula."""
    return formula(digits, _with_power(digits)) if digits.startswith("-") or "e" in digits else Text(digits)


def interval(median: str, low: str, high: str) -> Text:
    """From their digits. LaTeX has errors in its place, unless they end at different digits, as a p-value's do."""
    shown = f"{median} [{low}, {high}]"
    values = [Decimal(each) for each in (median, low, high)]
    source = rf"{_with_power(median)}\;[{_with_power(low)}, {_with_power(high)}]"
    if len({each.as_tuple().exponent for each in values}) == 1 and values[1] <= values[0] <= values[2]:
        exponent = int(median.partition("e")[2] or 0)
        centre, least, most = (each.scaleb(-exponent) for each in values)
        source = f"{centre:f}^{{+{most - centre:f}}}_{{-{centre - least:f}}}"
        source += rf"\times10^{{{exponent}}}" if exponent else ""
    return Text(Span(shown, source, is_formula=True, is_interval=True))


def _with_power(digits: str) -> str:
    mantissa, _, exponent = digits.partition("e")
    if not exponent:
        return mantissa
    power = f"10^{{{int(exponent)}}}"
    return power if mantissa == "1" else rf"{mantissa}\times{power}"


def escaped(words: str) -> str:
    """In ASCII. A character that LaTeX may have no glyph for is given by its code."""
    spelled = "".join(map(_character, unicodedata.normalize("NFC", words)))
    return re.sub(r"-(?=-)", "-{}", spelled)


def _character(character: str) -> str:
    if character in _SIGNS:
        return _SIGNS[character]
    if character.isspace():
        return " "
    if character.isascii() and character.isprintable():
        return character
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and letter.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"(U+{ord(character):04X})"


# Rows of cells, of which the first row is the header.
Table = list[list[str]]


def listed(words: Sequence[str], last_joint: str = "and") -> Text:
    return joined(f" {last_joint} ", filter(None, [joined(", ", words[:-1]), *words[-1:]]))


def is_fixed(described: Mapping[str, float]) -> bool:
    """Whether an interval has no width but for rounding, as that of a fixed parameter or of what follows from it."""
    return math.isclose(described["q05"], described["q95"], rel_tol=1e-13)


def formatted(described: Mapping[str, float], keys: Sequence[str]) -> list[str]:
    """With enough digits to show the width of the interval, and one power of ten for the row."""
    if is_fixed(described):
        return [f"{described[key]:g}" if key in described else "" for key in keys]
    size = max(abs(described["q05"]), abs(described["q95"]), 1e-300)
    exponent = math.floor(math.log10(size))
    exponent = 0 if -3 <= exponent <= 6 or size == 1e-300 else exponent
    width = max(described["q95"] - described["q05"], 1e-8 * size, 1e-8 * 10.0**exponent) / 10.0**exponent
    decimals = max(2 - math.floor(math.log10(width)), 0)
    suffix = f"e{exponent}" if exponent else ""
    return [f"{described[key] / 10.0**exponent:z.{decimals}f}{suffix}" if key in described else "" for key in keys]


def with_error(value: float, error: float) -> str:
    return f"{value:.3f} ± {error:.3f}" if error >= 0.0005 else f"{value:.4f} ± {error:.4f}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first column is set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for first, *others in rows:
        to_the_right = [cell.rjust(width) for cell, width in zip(others, widths[1:], strict=True)]
        lines.append("  ".join([first.ljust(widths[0]), *to_the_right]).rstrip())
    return "\n".join(lines)


def warning_lines(warnings: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(f"WARNING: {warning}", 100, subsequent_indent="  ", break_on_hyphens=False)
        for warning in warnings
    ]


def paragraphs(sentences: Sequence[str]) -> str:
    return "\n".join(textwrap.fill(each, 100, initial_indent="- ", subsequent_indent="  ") for each in sentences)


def as_text(tables: Mapping[str, Table], warnings: Sequence[str], sentences: Sequence[str] = ()) -> str:
    """The sentences, the tables under their titles, and then the warnings."""
    titled = [f"{title}\n{aligned(rows)}" for title, rows in tables.items()]
    return "\n\n".join(filter(None, [paragraphs(sentences), *titled, *warning_lines(warnings)]))


def as_html(tables: Mapping[str, Table], warnings: Sequence[str], sentences: Sequence[str] = ()) -> str:
    """The warnings, the sentences, and then the tables under their titles. All text stays text."""

    def row(cells: Sequence[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    parts = [f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in warnings]
    parts += [f"<p>{html.escape(sentence)}</p>" for sentence in sentences]
    for title, (header, *rows) in tables.items():
        body = "".join(row(cells, "td") for cells in rows)
        parts.append(f"<table><caption>{html.escape(title)}</caption>{row(header, 'th')}{body}</table>")
    return "".join(parts)


@dataclass(frozen=True)
class Drawing:
    """`name` is that of its files. `draw` is called when the figure is wanted, on whichever rank draws it."""

    name: str
    caption: str
    draw: Callable[[], "Figure"]
