"""The open strain of a named event. Which files are read depends on the stretch that is needed, never on the cache."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from firefly_mpi.config.tables import Detector
from firefly_mpi.data.readers.names import Name, conventional_name
from firefly_mpi.data.readers.open_data import RUN_FILE_SECONDS, OpenData, Unreachable
from firefly_mpi.data.readers.strain import read_strain
from firefly_mpi.data.series import Series
from firefly_mpi.errors import Caution, InputError


@dataclass(frozen=True)
class Need:
    """Spans in seconds after the `reference` time: the stretch that is `wanted`, and the `least` that will do."""

    reference: float
    wanted: tuple[float, float]
    least: tuple[float, float]
    start: float


def read_event(event: str, detector: str, spec: Detector, need: Need) -> Series:
    archive = OpenData(event, detector)
    wanted, least = (tuple(need.reference + time for time in span) for span in (need.wanted, need.least))
    cautions: tuple[Caution, ...] = ()
    try:
        published = archive.of_event()
    except Unreachable:  # A cache that was filled by hand, or by version 0.1, has files but no list of them.
        cached = archive.in_cache()
        urls = _short_file(cached, least) or _covering(cached, wanted)
        if not urls:
            raise
        if wanted != least and _name(urls[0]).duration >= RUN_FILE_SECONDS:
            cautions = (_unconfirmed(archive),)
    else:
        urls = _short_file(published, least) or _long_files(archive, published, wanted, need.reference + need.start)
    specs = [spec.model_copy(update={"strain": str(archive.file(url))}) for url in urls]
    parts = [read_strain(detector, each, need.reference, *need.wanted, need.start) for each in specs]
    return replace(parts[0] if len(parts) == 1 else _joined(parts), cautions=cautions)


def _unconfirmed(archive: OpenData) -> Caution:
    text = (
        f"GWOSC cannot be reached, so {archive.detector} was read from the long files in the cache. If "
        f"{archive.event} has a short file, a run with a network reads that, and its noise estimate differs. "
        "Set conditioning.noise_duration, or run once with a network."
    )
    return Caution("unconfirmed-files", text, archive.detector)


def _short_file(urls: Sequence[str], least: Sequence[float]) -> list[str]:
    """The one that will do, if any, since a long file takes minutes to fetch."""
    url = _shortest_covering(urls, least)
    return [url] if url and _name(url).duration < RUN_FILE_SECONDS else []


def _long_files(archive: OpenData, published: Sequence[str], wanted: Sequence[float], start: float) -> list[str]:
    """All that the stretch touches: the event's own if they are enough, or else the observing run's."""
    chosen = _covering(published, wanted) or _touching(archive.of_run(*wanted), wanted) or _touching(published, wanted)
    if not _shortest_covering(chosen, (start, start)):
        raise InputError(
            f"event: GWOSC has no {archive.detector} data of {archive.event} at GPS {start:.3f}. "
            f"Check segment.reference_time, and that {archive.detector} was observing."
        )
    return chosen


def _name(url: str) -> Name:
    name = conventional_name(url)
    assert name
    return name


def _shortest_covering(urls: Sequence[str], span: Sequence[float]) -> str | None:
    covering = [url for url in sorted(urls) if _name(url).start <= span[0] and span[1] < _name(url).end]
    return min(covering, key=lambda url: _name(url).duration, default=None)


def _covering(urls: Sequence[str], span: Sequence[float]) -> list[str]:
    """One file, or a row of neighbours, that holds all of the span. It is empty if they leave any out."""
    if whole := _shortest_covering(urls, span):
        return [whole]
    chosen = _touching(urls, span)
    names = [_name(url) for url in chosen]
    if not names or names[0].start > span[0] or names[-1].end < span[1]:
        return []
    is_gapless = all(one.end == other.start for one, other in pairwise(names))
    return chosen if is_gapless else []


def _touching(urls: Sequence[str], span: Sequence[float]) -> list[str]:
    """Those of the longest kind, in the order of time, one for each start."""
    touching = [url for url in sorted(urls) if _name(url).start < span[1] and _name(url).end > span[0]]
    longest = max((_name(url).duration for url in touching), default=0)
    by_start = {_name(url).start: url for url in touching if _name(url).duration == longest}
    return [by_start[start] for start in sorted(by_start)]


def _joined(parts: Sequence[Series]) -> Series:
    """One series on the first part's grid, with NaN where a file is missing."""
    first = parts[0]
    shifts = [round(first.grid.position(part.grid.epoch, part.grid.lead)) for part in parts]
    values = np.full(shifts[-1] + parts[-1].end - first.first, np.nan)
    for shift, part in zip(shifts, parts, strict=True):
        values[shift + part.first - first.first : shift + part.end - first.first] = part.values
    flags = tuple(flag for part in parts for flag in part.flags)
    label = f"{first.label} and its neighbours"
    return replace(first, label=label, values=values, length=shifts[-1] + parts[-1].length, flags=flags)
