"""Samples of the IMR posterior. Each puts the segment at its own peak, and the source at its own place."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config.imr.reference import arrival_times, peak_offset
from firefly_mpi.config.settings import source_angles
from firefly_mpi.data.readers.imr import ImrPosterior
from firefly_mpi.data.shifting import Shift
from firefly_mpi.studies.spectroscopy.design import Design, Setting

# Unless the user gives a number: how many samples the remnant is pooled over, and how many of them get fits too.
_POOLED, _FITTED = 200, 8


@dataclass(frozen=True)
class Pooling:
    """`rows` are of the `posterior`. The first `fitted` of them are fitted under the user's own priors."""

    design: Design
    posterior: ImrPosterior
    rows: list[int]
    fitted: int

    @classmethod
    def of(cls, design: Design, posterior: ImrPosterior | None) -> "Pooling | None":
        given, seed = design.options.pooled, design.config.seed
        if given == 0 or posterior is None or not posterior.has("time") or len(posterior) < max(given or 0, 2):
            return None
        fitted = min(given or _FITTED, len(posterior))
        rows = stream(seed, "pooled").choice(len(posterior), fitted, replace=False)
        others = stream(seed, "pooled further").permutation(np.setdiff1d(np.arange(len(posterior)), rows))
        return cls(design, posterior, [*rows.tolist(), *others[: (given or _POOLED) - fitted].tolist()], fitted)

    @cached_property
    def _angles(self) -> list[str]:
        config = self.design.config
        return [name for name in source_angles(config) if self.posterior.has(name) and name not in config.prior]

    @cached_property
    def _times(self) -> np.ndarray:
        return arrival_times(self.posterior, self.design.config.segment.reference_detector)

    @cached_property
    def _median_time(self) -> float:
        return float(np.median(self._times))

    def shift(self, row: int) -> Shift:
        """Where the user gave the time, the samples keep only their scatter round it."""
        config = self.design.config
        assert config.imr
        is_users = "segment.reference_time" not in (config.imr.chosen or {})
        if "ra" in self._angles and config.segment.reference_detector is None:
            is_users = False  # A time at the geocentre belongs to one place on the sky, so it cannot be carried over.
        late = self._times[row] - self._median_time
        if not is_users:
            peak = self._times[row] + peak_offset(self.posterior, row, config.imr.approximant)
            late = peak - config.segment.reference_time
        return Shift(float(late), {name: float(self.posterior.columns[name][row]) for name in self._angles})

    def setting(self, row: int, shift: Shift) -> Setting:
        changes = {f"source.{name}": angle for name, angle in shift.angles.items()}
        changes["segment.start"] = self.design.start + shift.seconds / self.design.config.segment.seconds(1)
        return Setting(f"sample_{row + 1}", f"row {row + 1}", changes)
