"""The data of one analysis, moved: to other starts, to other places on the sky, and to noise away from the event."""

import contextlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from firefly_mpi.config.settings import Config, source_angles
from firefly_mpi.data.injections import make_signal
from firefly_mpi.data.inputs import NOISE_DURATIONS, read_inputs
from firefly_mpi.data.preparation import segment_of
from firefly_mpi.data.recordings import Strain, record
from firefly_mpi.data.segments import Dataset, Segment
from firefly_mpi.data.series import Grid
from firefly_mpi.errors import InputError, option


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


# Lengths of the segment that are left out before it, where the inspiral is, and after it.
_BEFORE, _AFTER = 5, 2
_LEAST_SEGMENTS, _SLIDES, _MOST_NUMBERS = 10, 8, 8_000_000


@dataclass(frozen=True)
class OffSource:
    """`pieces` holds each detector's whitened noise, of shape (pieces, samples). They overlap; `independent` do not."""

    pieces: list[np.ndarray]
    independent: int


@dataclass(frozen=True)
class QuietStrain:
    """One detector's strain before the event and after it, filtered as the segment is. `segments` of it fit in."""

    sides: tuple[np.ndarray, np.ndarray]
    segments: int


def quiet_strain(config: Config, key: str) -> dict[str, QuietStrain]:
    """By detector. Messages name the `key` that asked for it."""
    if not config.conditioning.noise_duration:
        config = config.replace({"conditioning.noise_duration": NOISE_DURATIONS * config.segment.duration})
    found = {}
    for name, own in read_inputs([config]).detectors.items():
        if own.strain is None:
            raise InputError(f'{key}: {name} has no recorded strain to take noise from. Use "gaussian".')
        strain = record(config, name, own, None).analysed
        series = strain.series
        before = series.cut(series.first, strain.first - _BEFORE * strain.count).values
        after = series.cut(strain.first + (1 + _AFTER) * strain.count, series.end).values
        segments = len(before) // strain.count + len(after) // strain.count
        if segments < _LEAST_SEGMENTS:
            raise InputError(
                f"{key}: away from the event, the strain of {name} holds {segments} segments, and "
                f'{_LEAST_SEGMENTS} are needed. Give a longer recording, or use "gaussian".'
            )
        found[name] = QuietStrain((before, after), segments)
    return found


def off_source(config: Config, dataset: Dataset) -> OffSource:
    """Filtered as the segment is, and whitened by its noise model."""
    quiet = quiet_strain(config, option("noise"))
    pieces = []
    for name, own in quiet.items():
        segment = dataset.segments[name]
        count = len(segment.strain)
        step = count // int(np.clip(_MOST_NUMBERS // (own.segments * count), 1, min(_SLIDES, count)))
        cut = [side[first : first + count] for side in own.sides for first in range(0, len(side) - count + 1, step)]
        pieces.append(np.array([segment.whitener.whiten(piece) for piece in cut]))
    return OffSource(pieces, min(own.segments for own in quiet.values()))


def injected_strain(config: Config) -> dict[str, np.ndarray]:
    """The injected signal in each detector's segment, with no noise."""
    inputs = read_inputs([config])
    strains = {}
    signal = make_signal(config, inputs.simulation)
    for name, own in inputs.detectors.items():
        recording = record(config, name, own, signal)
        assert recording.signal is not None
        strains[name] = recording.analysed.in_segment(recording.signal)
    return strains
