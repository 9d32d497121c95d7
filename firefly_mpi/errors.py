"""Warnings, and the ways in which a run ends early by design."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The user's configuration or data is at fault. The message names the key or file, the cause and the remedy."""


class Busy(InputError):
    """Another job holds the folder."""


class Stopped(Exception):
    """A signal or a time limit stopped the run. Running it again resumes it."""


class Caution(str):
    """A warning. It is its text, for people and for programs that expect a string; `code` names its kind."""

    code: str

    def __new__(cls, code: str, text: str) -> "Caution":
        caution = super().__new__(cls, text)
        caution.code = code
        return caution

    def __getnewargs__(self) -> tuple[str, str]:  # type: ignore[override]
        return self.code, str(self)


def suggestion(word: str, valid: Iterable[str]) -> str:
    """A sentence that offers the valid word nearest to a mistyped one, or else lists them all."""
    by_lower_case = {name.lower(): name for name in valid}
    nearest = get_close_matches(word.lower(), by_lower_case, n=1)
    if nearest:
        return f"Did you mean {by_lower_case[nearest[0]]!r}?"
    return f"Choose from: {', '.join(by_lower_case.values())}."
