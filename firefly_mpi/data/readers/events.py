"""Open data of a named event, fetched through the gwosc package and cached."""

import os
import re
from pathlib import Path

from firefly_mpi._util import files
from firefly_mpi.errors import InputError

SAMPLE_RATE = 4096


def _span(name: str) -> tuple[int, int] | None:
    """From a file's name, which ends in its GPS start and duration."""
    match = re.fullmatch(r"[\w-]+-(\d+)-(\d+)\.(?:hdf5|h5|hdf)", name)
    return (int(match[1]), int(match[1]) + int(match[2])) if match else None


def _shortest_covering(names: list[str], time: float) -> str | None:
    spans = {name: span for name in names if (span := _span(name.rpartition("/")[2])) and span[0] <= time < span[1]}
    return min(spans, key=lambda name: spans[name][1] - spans[name][0], default=None)


def strain_file(event: str, detector: str, time: float) -> Path:
    """The shortest 4 kHz file that covers the time. Once it is cached, no network is needed."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "firefly-mpi", "events", event, detector)
    with files.locked(cache, wait=True):
        if cached := _shortest_covering([path.name for path in cache.iterdir()], time):
            return cache / cached
        return _download(event, detector, time, cache)


def _download(event: str, detector: str, time: float, cache: Path) -> Path:
    by_hand = (
        f"Download the 4 kHz HDF5 strain file of {event} for each detector from gwosc.org (for {detector}, its name is "
        f"like {detector[0]}-{detector}_GWOSC_4KHZ_R1-*.hdf5), and give it as data.{detector}.strain."
    )
    try:
        import requests
        from gwosc.locate import get_event_urls
    except ImportError:
        raise InputError(f"event: fetching data needs `pip install gwosc`. Or: {by_hand}") from None
    try:
        urls = get_event_urls(event, detector=detector, sample_rate=SAMPLE_RATE)
    except Exception as error:  # gwosc lets through the exceptions of requests, tenacity and json.
        if isinstance(error, requests.HTTPError) and error.response is not None and error.response.status_code == 404:
            raise InputError(f"event: GWOSC knows no event {event!r}. Check its name at gwosc.org.") from None
        raise InputError(f"event: GWOSC cannot be reached ({type(error).__name__}). {by_hand}") from None
    url = _shortest_covering(urls, time)
    if url is None:
        raise InputError(
            f"event: GWOSC has no {detector} data of {event} at GPS {time:.3f}. "
            f"Check segment.reference_time, and that {detector} was observing."
        )
    path = cache / url.rpartition("/")[2]
    with files.replacing(path) as partial, open(partial, "wb") as file:
        try:
            with requests.get(url, stream=True, timeout=60) as response:
                response.raise_for_status()
                file.writelines(response.iter_content(2**20))
        except requests.RequestException as error:
            raise InputError(f"event: the download of {url} failed ({type(error).__name__}). {by_hand}") from None
        file.flush()
        with open(partial, "rb") as written:
            if written.read(4) != b"\x89HDF":
                raise InputError(f"event: {url} gave something other than an HDF5 file. {by_hand}")
    return path
