"""The units that gwpy records beside a series in HDF5."""

from collections.abc import Mapping
from typing import Any, Literal

from firefly_mpi.errors import InputError

_FACTORS = {
    "time": {"s": 1.0, "second": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "min": 60.0, "h": 3600.0},
    "frequency": {"Hz": 1.0, "1 / s": 1.0, "mHz": 1e-3, "kHz": 1e3},
}


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def axis_factor(label: str, attributes: Mapping[str, Any], quantity: Literal["time", "frequency"]) -> float:
    """What turns a dataset's start and step into seconds, or into Hz. It is 1 where no unit is recorded."""
    unit = _text(attributes.get("xunit", ""))
    if not unit:
        return 1.0
    if unit not in _FACTORS[quantity]:
        raise InputError(
            f"{label} is a series along an axis in {unit}, where a {quantity} is expected. Check that it is the "
            f"right file, or save it with its axis in {next(iter(_FACTORS[quantity]))}."
        )
    return _FACTORS[quantity][unit]


def spectrum_kind(attributes: Mapping[str, Any]) -> Literal["psd", "asd"] | None:
    """By the unit of the values, such as "strain2 / Hz" or "1 / Hz(1/2)". None where that does not tell."""
    unit = _text(attributes.get("unit", ""))
    if unit.endswith("/ Hz(1/2)"):
        return "asd"
    if unit.endswith("/ Hz"):
        return "psd"
    return None
