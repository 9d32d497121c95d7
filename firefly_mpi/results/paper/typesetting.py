"""From the text of the terminal to LaTeX that needs no package.

The numbers are those that the terminal and the page show, digit for digit, so the three cannot disagree.
"""

import re
import unicodedata
from collections.abc import Mapping
from decimal import Decimal

from firefly_mpi._util.tables import Verbatim
from firefly_mpi.physics.parameters import mode_symbol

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
# Our own phrases that are mathematics.
_PHRASES = {
    "φ − m φ₂₂₀/2": r"\phi - m\phi_{220}/2",
    "ln B": r"\ln\mathcal{B}",
    "ln Z": r"\ln\mathcal{Z}",
    "M☉²": r"M_\odot^2",
    "M☉": r"M_\odot",
    "δf": r"\delta f",
    "δτ": r"\delta\tau",
}
# A parameter's symbol is the user's LaTeX. It is used only if it is made of these, and else its name is.
_COMMANDS = (
    "alpha|beta|gamma|delta|epsilon|zeta|eta|theta|iota|kappa|lambda|mu|nu|xi|pi|rho|sigma|tau|phi|chi|psi|omega|"
    "Gamma|Delta|Lambda|Sigma|Phi|Psi|Omega|ell|times"
)
_LETTER = rf"(?:[A-Za-z0-9 +/-]|\\(?:{_COMMANDS})(?![A-Za-z]))"
_UPRIGHT = rf"\\mathrm\{{(?:{_LETTER}|\{{{_LETTER}\}})+\}}"
_SCRIPT = rf"(?:[A-Za-z0-9]|{_UPRIGHT}|\{{(?:{_LETTER}|{_UPRIGHT})+\}})"
_SYMBOL = re.compile(rf"(?:{_LETTER}|{_UPRIGHT})+(?:_{_SCRIPT})?(?:\^{_SCRIPT})?")

_NUMBER = r"-?\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_INTERVAL = re.compile(rf"({_NUMBER}) \[({_NUMBER}), ({_NUMBER})\]")
# No part of a word, such as the 20 of the mode 2-20.
_ALONE = r"(?<![\w.+-])(?:{})(?![\w'])"


def escaped(text: str) -> str:
    """Text that stays text, in ASCII. A character that LaTeX may have no glyph for is given by its code."""
    spelled = "".join(map(_character, unicodedata.normalize("NFC", text)))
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


def typeset(text: str, symbols: Mapping[str, str] | None = None) -> str:
    """With symbols for the names of parameters, powers of ten, minus signs, and errors in place of intervals."""
    if isinstance(text, Verbatim):
        return escaped(text)
    known = {name: symbol for name, symbol in (symbols or {}).items() if _SYMBOL.fullmatch(symbol)} | _PHRASES
    words = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    pattern = _ALONE.format(rf"{_INTERVAL.pattern}|{words}|\d+x\d+|\d-\d+|{_NUMBER}(?: M(?!☉))?|[fpmM]")
    pieces = []
    end = 0
    for match in re.finditer(pattern, text):
        pieces += [escaped(text[end : match.start()]), _mathematics(match[0], known)]
        end = match.end()
    return "".join([*pieces, escaped(text[end:])])


def _mathematics(word: str, known: Mapping[str, str]) -> str:
    if word in known:
        return f"${known[word]}$"
    if word.endswith(" M"):
        return rf"${as_number(word.removesuffix(' M'))}\,M$"
    if _INTERVAL.fullmatch(word) or re.fullmatch(_NUMBER, word):
        number = as_number(word)
        return word if number == word and not word.startswith("-") else f"${number}$"
    if word.isalpha():
        return f"${word}$"
    return f"${mode_symbol(word)}$"


def as_number(text: str) -> str:
    """For mathematical mode, from "3.6e-21" or from "68.9 [62.8, 74.0]"."""
    if interval := _INTERVAL.fullmatch(text):
        return _with_errors(*interval.groups())
    digits, _, exponent = text.partition("e")
    if not exponent:
        return digits
    power = f"10^{{{int(exponent)}}}"
    return power if digits == "1" else rf"{digits}\times{power}"


def _with_errors(median: str, low: str, high: str) -> str:
    """Numbers that are not written to the same last digit, as a p-value's are not, stay an interval."""
    values = [Decimal(each) for each in (median, low, high)]
    if len({each.as_tuple().exponent for each in values}) > 1 or not values[1] <= values[0] <= values[2]:
        return rf"{as_number(median)}\;[{as_number(low)}, {as_number(high)}]"
    exponent = int(median.partition("e")[2] or 0)
    centre, least, most = (each.scaleb(-exponent) for each in values)
    errors = f"{centre:f}^{{+{most - centre:f}}}_{{-{centre - least:f}}}"
    return rf"{errors}\times10^{{{exponent}}}" if exponent else errors


def has_interval(text: str) -> bool:
    return not isinstance(text, Verbatim) and bool(_INTERVAL.search(text))
