"""The entries of the [prior] table."""

import math
from numbers import Real
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from firefly_mpi.config.documents import Document
from firefly_mpi.config.tables import FROM_PYTHON, Positive, Table
from firefly_mpi.physics.modes import usual_label

_KEYS_BY_KIND = {
    "fixed": ({"value"}, set()),
    "uniform": ({"min", "max"}, set()),
    "log-uniform": ({"min", "max"}, set()),
    "normal": ({"mean", "sigma"}, {"min", "max"}),
    "isotropic": (set(), {"min", "max"}),
    "samples": ({"values", "min", "max"}, set()),
    "scipy": ({"distribution"}, {"arguments", "keywords"}),
}
_OTHER_SPELLINGS = {"loguniform": "log-uniform", "truncated-normal": "normal", "flat-in-b": "flat-b"}


def _usual_spelling(kind: Any) -> str:
    word = str(kind).lower().replace("_", "-")
    return _OTHER_SPELLINGS.get(word, word)


ParameterKind = Literal["uniform", "normal", "log-uniform", "isotropic", "fixed", "scipy", "samples"]
AmplitudeKind = Literal["flat", "flat-b", "gaussian", "log-uniform", "uniform-ratio"]


class ParameterSpec(Table):
    """Also written as a number, as [min, max], as "isotropic", or from Python as a frozen scipy distribution."""

    min: float | None = None
    max: float | None = None
    kind: Annotated[ParameterKind, BeforeValidator(_usual_spelling)] = "uniform"
    value: float | None = None
    mean: float | None = None
    sigma: Positive | None = None
    distribution: Any = None
    arguments: list[float] | None = None
    keywords: dict[str, float] | None = None
    values: list[float] | None = Field(None, min_length=20, max_length=256)

    @model_validator(mode="before")
    @classmethod
    def _short_forms(cls, given: Any) -> Any:
        if isinstance(given, Real):
            return {"kind": "fixed", "value": given}
        if isinstance(given, str):
            if given == "imr":
                raise ValueError('"imr" needs an [imr] table, and serves the remnant and the source\'s angles')
            return {"kind": given}
        if hasattr(given, "ppf"):
            return _scipy_table(given)
        if isinstance(given, list | tuple):
            if len(given) != 2:
                raise ValueError(f"a range has two numbers, not {len(given)}. Write [min, max]")
            return {"min": given[0], "max": given[1]}
        return given

    @model_validator(mode="after")
    def _keys_suit_kind(self) -> Self:
        if self.min is not None and self.max is not None and self.min >= self.max:
            raise ValueError(f"the range from {self.min:g} to {self.max:g} is empty. Make the minimum the smaller")
        needed, optional = _KEYS_BY_KIND[self.kind]
        given = set(self.given(*type(self).model_fields)) - {"kind"}
        if needed - given:
            raise ValueError(f"a {self.kind} prior needs {' and '.join(sorted(needed - given))}")
        if stray := given - needed - optional:
            raise ValueError(f"a {self.kind} prior takes no {min(stray)}. Remove it, or change the kind")
        if self.kind == "log-uniform" and not (self.min or 0) > 0:
            raise ValueError("a log-uniform prior needs a min above 0")
        return self


def _scipy_table(frozen: Any) -> Document:
    """By name where scipy has one for it, so that a result file can bring it back."""
    import scipy.stats

    if not all(hasattr(frozen, method) for method in ("cdf", "logpdf", "support")):
        raise ValueError("give a frozen continuous distribution, such as scipy.stats.beta(2, 2)")
    family: Any = getattr(frozen, "dist", None)
    name = getattr(family, "name", "")
    if family is not None and type(getattr(scipy.stats, name, None)) is type(family):
        numbers = [*frozen.args, *frozen.kwds.values()]
        if all(isinstance(number, Real) and math.isfinite(number) for number in numbers):
            return {"kind": "scipy", "distribution": name, "arguments": frozen.args, "keywords": frozen.kwds}
    return {"kind": "scipy", "distribution": frozen}


class AmplitudeSpec(Table):
    """`amplitude` holds for every mode. A table such as `amp_221` changes some of its keys for that mode.

    The `max_ratio` of `amplitude` is to 220, and bounds each mode that can pass for 220 and has no table of its own.
    """

    min: float | None = Field(None, ge=0)
    max: Positive | None = None
    kind: Annotated[AmplitudeKind, BeforeValidator(_usual_spelling)] | None = None
    sigma: Positive | None = None
    max_ratio: Positive | None = None
    relative_to: str | None = None
    log_density: Any = None

    @model_validator(mode="before")
    @classmethod
    def _short_form(cls, given: Any) -> Any:
        if isinstance(given, list | tuple) and len(given) == 2:
            return {"kind": "flat", "min": given[0], "max": given[1]}
        return given

    @field_validator("relative_to", mode="before")
    @classmethod
    def _usual_name(cls, name: Any) -> Any:
        return usual_label(name) if isinstance(name, str | int) else name

    @field_validator("log_density")
    @classmethod
    def _callable(cls, value: Any) -> Any:
        if not (value is None or callable(value) or value == FROM_PYTHON):
            raise ValueError("it must be a function of B and θ, given from Python")
        return value

    def over(self, common: "AmplitudeSpec") -> "AmplitudeSpec":
        """This table, with what it leaves out taken from the common one: every key for the same kind, else max."""
        kind = self.kind or common.kind or "flat"
        inherited = ("min", "max", "sigma") if kind == (common.kind or "flat") else ("max",)
        return self.model_copy(
            update={key: getattr(common, key) for key in inherited if getattr(self, key) is None} | {"kind": kind}
        )
