"""Evenly sampled series."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from firefly_mpi.errors import Caution


@dataclass(frozen=True)
class Grid:
    """Sample i is at epoch + lead + i × interval. The large part is kept apart, so GPS times lose no precision."""

    epoch: float
    interval: float
    lead: float = 0.0

    def position(self, reference: float, offset: float) -> float:
        """The fractional index of the time reference + offset."""
        return ((reference - self.epoch) + offset - self.lead) / self.interval

    def index(self, reference: float, offset: float, side: Literal["before", "after"]) -> int:
        """The sample at a time, to within the rounding of that time; or else the one on the given side."""
        slack = max(1e-6, min(math.ulp(reference) / self.interval, 0.01))
        position = self.position(reference, offset)
        return math.floor(position + slack) if side == "before" else math.ceil(position - slack)

    def offset(self, index: int, reference: float) -> float:
        """How long after the reference time a sample is."""
        return (self.epoch - reference) + self.lead + index * self.interval


@dataclass(frozen=True)
class Flag:
    """A span of GPS time in which the observatory's check of this name failed."""

    name: str
    begin: float
    end: float


@dataclass(frozen=True)
class Series:
    """A stretch of a longer recording. `values` are the samples from index `first` on, of `length` in all.

    `flags` come from the observatory's masks, and `cautions` from the choice of files.
    """

    label: str
    grid: Grid
    first: int
    values: np.ndarray
    length: int
    flags: tuple[Flag, ...] = ()
    cautions: tuple[Caution, ...] = ()

    @property
    def end(self) -> int:
        return self.first + len(self.values)

    def cut(self, start: int, end: int) -> "Series":
        start = min(max(start, self.first), self.end)
        return replace(self, first=start, values=self.values[start - self.first : max(end, start) - self.first])


def same_rate(interval: float, other: float) -> bool:
    return abs(interval / other - 1) < 1e-6
