"""The data of one analysis from other starts, and for other places on the sky. Their end and their noise stay."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from firefly_mpi.config.settings import Config, source_angles
from firefly_mpi.data.injections import make_signal
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.preparation import segment_of
from firefly_mpi.data.recordings import Strain, record
from firefly_mpi.data.segments import Dataset, Segment
from firefly_mpi.data.series import Grid
from firefly_mpi.errors import InputError


@dataclass(frozen=True)
class Shift:
    """A start so many `seconds` later than the analysis's own, for a source that has these `angles` instead."""

    seconds: float
    angles: Mapping[str, float]


@dataclass(frozen=True)
class Tails:
    """Segments of which every shifted one is a tail. `angles` and `is_aligned_as_paper` are the analysis's own."""

    segments: Mapping[str, Segment]
    angles: Mapping[str, float]
    is_aligned_as_paper: bool

    @classmethod
    def of(cls, config: Config, dataset: Dataset, shifts: Sequence[Shift]) -> "Tails":
        """They reach back for all the `shifts`, or else for as many as the data allow, roughly."""
        own = cls(dataset.segments, source_angles(config), config.segment.align == "paper")
        earliest = min((own._later_by(each, shift) for each in own.segments.values() for shift in shifts), default=0)
        if earliest >= 0:
            return own
        for share in (1, 0.75, 0.5, 0.25):
            with contextlib.suppress(InputError):
                return replace(own, segments=_lengthened(config, dataset, -share * earliest))
        return own

    @property
    def counts(self) -> list[int]:
        """Of each detector's samples."""
        return [len(each.strain) for each in self.segments.values()]

    def _later_by(self, segment: Segment, shift: Shift) -> float:
        """How much later the wave of that start arrives."""
        if not shift.angles:
            return shift.seconds
        delay = segment.response.delay
        return shift.seconds + float(delay({**self.angles, **shift.angles}) - delay(self.angles))

    def firsts(self, shift: Shift) -> list[int] | None:
        """Each detector's first sample. None, if one lies before its segment, or in the second half of that."""
        side: Literal["before", "after"] = "before" if self.is_aligned_as_paper else "after"
        firsts = []
        for segment in self.segments.values():
            grid = Grid(0.0, segment.interval, segment.actual_start)
            firsts.append(grid.index(0.0, segment.requested_start + self._later_by(segment, shift), side))
            if not 0 <= firsts[-1] <= len(segment.strain) // 2:
                return None
        return firsts

    def cut(self, shift: Shift) -> dict[str, Segment]:
        """The segments of a shift that has `firsts`."""
        firsts = self.firsts(shift)
        assert firsts
        found = {}
        for (name, segment), first in zip(self.segments.items(), firsts, strict=True):
            later_by = self._later_by(segment, shift)
            skipped = first * segment.interval
            count = len(segment.strain) - first
            # The paper's amplitudes refer to the first sample, and ours to the start.
            lag = segment.lag + (later_by - shift.seconds if self.is_aligned_as_paper else skipped - shift.seconds)
            found[name] = replace(
                segment,
                strain=segment.strain[first:],
                acf=segment.acf[:count],
                acf_remainder=None if segment.acf_remainder is None else segment.acf_remainder[:count],
                first_sample=segment.first_sample + first,
                requested_start=segment.requested_start + later_by,
                actual_start=segment.actual_start + skipped,
                lag=lag,
            )
        return found


def _lengthened(config: Config, dataset: Dataset, seconds: float) -> dict[str, Segment]:
    """The dataset's segments, begun at least so much earlier. Where a given ACF is too short, they end earlier too."""
    margin = seconds + 2 * max(each.interval for each in dataset.segments.values())
    earlier = config.replace({"segment.start": config.segment.start - margin / config.segment.seconds(1)})
    if config.injection and config.injection.kind == "modes" and config.injection.start is None:
        raise InputError("injection.start: the modes would move with the start.")
    inputs = read_inputs([config, earlier])
    signal = make_signal(config, inputs.simulation)
    segments = {}
    for name, own in inputs.detectors.items():
        # This also tells whether the recording, and any simulation, begin early enough.
        early = record(earlier, name, own, signal).analysed
        strain = _begun_with(record(config, name, own, signal).analysed, early, config.segment.reference_time)
        segment = segment_of(config, strain, own.response)
        if segment.whitener.size < strain.count:
            segment = segment_of(config, replace(strain, count=segment.whitener.size), own.response)
        segments[name] = segment
    return segments


def _begun_with(strain: Strain, early: Strain, reference: float) -> Strain:
    """The first strain, from about the time at which the other begins."""
    grid = strain.series.grid
    more = strain.first - grid.index(reference, early.series.grid.offset(early.first, reference), "before")
    count = min(strain.count + more, len(strain.acf))
    if strain.first - more >= strain.series.first:
        return replace(strain, first=strain.first - more, count=count)
    # With a given ACF, no strain from before the segment is read.
    return replace(early, count=min(count, early.series.end - early.first))
