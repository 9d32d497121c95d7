"""What an SXS simulation's metadata say of its masses, its remnant and its standing.

Their masses are in the code's own unit, in which the two bodies need not sum to 1.
"""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util.text import read_text
from firefly_mpi.errors import InputError

# Most simulations are set up with a total mass of 1, which junk radiation changes by less than this.
_SETTLING = 1e-4
# A remnant's mass over the total. Outside this range the two are not in one unit.
_LIGHTEST_REMNANT, _HEAVIEST_REMNANT = 0.5, 1.1
_PLACEHOLDERS = {"nan", "none", "null", "unknown"}


@dataclass(frozen=True)
class Metadata:
    """`label` names the file or the catalogue's entry in messages. Keys are spelt as in metadata.json."""

    label: str
    entries: Mapping[str, Any] = field(default_factory=dict)

    def words(self, key: str) -> list[str]:
        """The items of an entry, be it a list or a text with commas or spaces. There are none if it is absent."""
        value = self.entries.get(key)
        items = value if isinstance(value, list | tuple | dict | np.ndarray) else [value]
        words = re.findall(r"[^\s,\[\]\"']+", " ".join(str(item) for item in items))
        return [word for word in words if word.lower() not in _PLACEHOLDERS]

    def total_mass(self) -> float:
        """M in the code's unit: the sum of the masses after the junk radiation. With no masses given it is 1."""
        for epoch in ("reference", "relaxed", "initial"):
            first, second = self._mass(f"{epoch}_mass1"), self._mass(f"{epoch}_mass2")
            if first and second:
                return 1.0 if abs(first + second - 1) < _SETTLING else first + second
        return 1.0

    def remnant_mass(self) -> float | None:
        """In units of M."""
        mass, total = self._mass("remnant_mass"), self.total_mass()
        if mass is None:
            return None
        if not _LIGHTEST_REMNANT < mass / total < _HEAVIEST_REMNANT:
            raise InputError(
                f"injection.sxs: in {self.label}, remnant_mass is {mass:g}, which a total mass of {total:g} cannot "
                "leave. Give reference_mass1 and reference_mass2 there, in the same unit."
            )
        return mass / total

    def remnant_spin(self) -> np.ndarray | None:
        """The dimensionless vector, of shape (3,), in the simulation's frame."""
        spin = self._numbers("remnant_dimensionless_spin", 3)
        if spin is None:
            # The oldest metadata give the angular momentum.
            momentum, mass = self._numbers("remnant_spin", 3), self._mass("remnant_mass")
            if momentum is None or mass is None:
                return None
            spin = momentum / mass**2
        if np.linalg.norm(spin) >= 1:
            raise InputError(
                f"injection.sxs: in {self.label}, the remnant's dimensionless spin is {np.linalg.norm(spin):g}, "
                "which is not below 1. Correct it, or download the file again."
            )
        return spin

    def _mass(self, key: str) -> float | None:
        values = self._numbers(key, 1)
        if values is None:
            return None
        if values[0] <= 0:
            raise self._unreadable(key, "a positive number")
        return float(values[0])

    def _numbers(self, key: str, count: int) -> np.ndarray | None:
        words = self.words(key)
        if not words:
            return None
        expected = "a number" if count == 1 else f"{count} numbers"
        try:
            values = np.array(words, dtype=float)
        except ValueError:
            raise self._unreadable(key, expected) from None
        if len(values) != count or not np.isfinite(values).all():
            raise self._unreadable(key, expected)
        return values

    def _unreadable(self, key: str, expected: str) -> InputError:
        return InputError(
            f"injection.sxs: in {self.label}, {key} is {self.entries[key]!r}, where {expected} should be. "
            "Correct it, with a point for decimals, or download the file again."
        )


def metadata_beside(waveform: Path) -> Metadata:
    """From metadata.json or metadata.txt, first with any prefix such as "Lev3:" that the waveform's name has."""
    prefix = re.split("Strain|rhOverM", waveform.name)[0]
    for name in (f"{prefix}metadata.json", f"{prefix}metadata.txt", "metadata.json", "metadata.txt"):
        path = waveform.with_name(name)
        if path.exists():
            entries = read_json(path) if path.suffix == ".json" else _read_assignments(path)
            return Metadata(str(path), {key.strip().lower().replace("-", "_"): entries[key] for key in entries})
    return Metadata(str(waveform))


def read_json(path: Path) -> dict[str, Any]:
    """A file that holds one JSON object."""
    text = read_text(path)
    try:
        entries = json.loads(text)
    except ValueError as error:
        raise InputError(f"injection.sxs: {path} is not valid JSON ({error}). Download it again.") from None
    if not isinstance(entries, dict):
        raise InputError(f"injection.sxs: {path} is not valid JSON for SXS: it has no keys. Download it again.")
    return entries


def _read_assignments(path: Path) -> dict[str, Any]:
    pairs = re.findall(r"^\s*([\w-]+)\s*=([^#\n]*)", read_text(path), re.MULTILINE)
    if not pairs:
        raise InputError(f"injection.sxs: {path} has no line like `remnant-mass = 0.95`. Download it again.")
    return {key: value.strip() for key, value in pairs}
