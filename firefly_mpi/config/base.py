"""What all tables of a configuration share."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator

from firefly_mpi.physics.modes import parse_mode

Positive = Annotated[float, Field(gt=0)]
ModeName = Annotated[str, BeforeValidator(lambda name: parse_mode(name).label)]
DetectorName = Annotated[str, BeforeValidator(lambda name: str(name).upper()), Field(pattern=r"^[A-Z0-9_-]{1,32}$")]
EventName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")]
Template = Literal["qnm", "post-merger"]
POST_MERGER = "post-merger"
# How a result file records a value that came from Python and has no written form.
FROM_PYTHON = "<from Python>"


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @field_validator("*", mode="before")
    @classmethod
    def _no_booleans(cls, value: Any) -> Any:
        if isinstance(value, bool):
            raise ValueError(
                f"{str(value).lower()} is no value for this key, which is no switch. See the manual for what it takes"
            )
        return value

    def given(self, *keys: str) -> list[str]:
        """Those of these keys that have a value."""
        return [key for key in keys if getattr(self, key) is not None]
