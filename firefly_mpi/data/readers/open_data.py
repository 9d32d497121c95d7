"""Public events, from GWOSC: what it lists of them, their strain, and their IMR posteriors.

Its lists and the files are cached, so a second run needs no network. Which files are read depends on the stretch that
is needed, never on the cache.
"""

import contextlib
import hashlib
import json
import os
import re
import tempfile
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any, TypeVar
from urllib.parse import urlparse

import h5py
import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.digests import digest
from firefly_mpi._util.documents import restored, stored
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.readers.strain import Name, conventional_name, read_strain
from firefly_mpi.data.series import Series
from firefly_mpi.errors import Caution, InputError, suggestion
from firefly_mpi.parallel.progress import Progress

SAMPLE_RATE, RUN_FILE_SECONDS = 4096, 4096
TIME_OUT_SECONDS, RETRIES = 60, 3
USUAL_DETECTORS = ("H1", "L1")
# The LVK's catalogues, the most trusted first: confident events, papers on single events, and then the rest.
_LVK_CATALOGUES = (r"GWTC-[\d.]+(-confident)?", r"O\d\w*_Discovery_Papers", r"GWTC.*|O\d.*|Initial_LIGO_Virgo")
# The share of a binary's mass that its remnant keeps, to within 4% of it.
_KEPT_MASS = 0.955
_CHUNK_BYTES = 2**16
_BY_HAND = (
    "Download the event's 4 kHz HDF5 strain from gwosc.org. Give each detector's file, as in data.H1.strain, and the "
    "event's GPS time as segment.trigger_time."
)
Kept = TypeVar("Kept")


class Unreachable(InputError):
    """GWOSC did not answer."""


@dataclass(frozen=True)
class Version:
    """One release of an event. `name` is as in GW150914-v3, and `files` are the URLs of its 4 kHz HDF5 strain."""

    name: str
    catalogue: str
    doi: str
    files: list[str]


@dataclass(frozen=True)
class Analysis:
    """A version's preferred IMR analysis: where its posterior is, if anywhere, and the medians that GWOSC lists."""

    url: str
    label: str
    doi: str
    medians: dict[str, float]

    @property
    def source_masses(self) -> list[float]:
        """Of the two bodies, in M☉. It is empty if they are not listed."""
        masses = [self.medians.get(f"mass_{body}_source", 0.0) for body in (1, 2)]
        return masses if all(masses) else []

    @property
    def final_mass(self) -> float | None:
        """Roughly, in M☉ in the detector frame."""
        in_source_frame = self.medians.get("final_mass_source") or _KEPT_MASS * sum(self.source_masses)
        if not in_source_frame or "redshift" not in self.medians:
            return None
        return in_source_frame * (1 + self.medians["redshift"])


@dataclass(frozen=True)
class ListedEvent:
    """What GWOSC lists.

    Attributes:
        name: GWOSC's own, with no version.
        version: the one that gives the trigger's GPS `time`, the `detectors` and the `analysis`.
        strain: the one whose files are read. With no files of its own, it has those of the observing `run`.
        other_versions: their names.
    """

    name: str
    version: Version
    strain: Version
    other_versions: list[str]
    time: float
    run: str
    detectors: list[str]
    analysis: Analysis | None


def listed_event(event: str) -> ListedEvent:
    """`event` is a full name, an alias or the date alone; with or without a version, as in GW150914-v3."""
    return _Cache(event).listing("listed", ListedEvent, lambda api: _look_up(api, event))


class _Api:
    """Version 2 of GWOSC's API. The gwosc package turns the pages, and tries again after a time-out or a 429."""

    def __init__(self) -> None:
        import gwosc.api.v2

        self._client = gwosc.api.v2
        self._host = gwosc.api.DEFAULT_URL

    def one(self, path: str) -> dict[str, Any]:
        """It is empty if there is no such thing."""
        return self._unless_absent(lambda: self._client.fetch_json(f"{self._host}/api/v2/{path}")) or {}

    def every(self, path: str) -> list[dict[str, Any]]:
        pages = self._client.produce_fetched_objects(f"{self._host}/api/v2/{path}?pagesize=100")
        return self._unless_absent(lambda: list(pages)) or []

    def files_of_run(self, run: str, detector: str, first: int, last: int) -> list[str]:
        pages = self._client.fetch_run_strain_files(run, detector, first, last, SAMPLE_RATE, host=self._host)
        return _strain_urls(self._unless_absent(lambda: list(pages)) or [])

    @staticmethod
    def _unless_absent(ask: Callable[[], Kept]) -> Kept | None:
        import requests

        try:
            return ask()
        except requests.HTTPError as error:
            if error.response is not None and error.response.status_code == 404:
                return None
            raise


def _look_up(api: _Api, given: str) -> ListedEvent:
    written, _, number = given.partition("-v")
    event = _event_called(api, written)
    name = event["name"]
    in_order = sorted(event["versions"], key=lambda each: (_rank(each["catalog"]), -each["version"]))
    catalogues = {f"{name}-v{each['version']}": each["catalog"] for each in in_order}
    chosen = f"{name}-v{number}" if number else next(iter(catalogues))
    if chosen not in catalogues:
        known = ", ".join(f"{version} ({catalogue})" for version, catalogue in sorted(catalogues.items()))
        raise InputError(f"event: GWOSC has no version {number} of {name}. Choose from: {known}.")

    def version(called: str) -> Version:
        doi = _doi_in(api.one(f"event-versions/{called}").get("doi"))
        urls = _strain_urls(api.every(f"event-versions/{called}/strain-files"))
        return Version(called, catalogues[called], doi, urls)

    own = strain = version(chosen)
    others = [each for each in catalogues if each != chosen]
    if not own.files:
        # Only a short file is worth going to another version for, and never a preliminary one's.
        trusted = (version(each) for each in others if _rank(catalogues[each]) < len(_LVK_CATALOGUES) - 1)
        strain = next((each for each in trusted if any(map(_is_short, _named(each.files)))), own)
    if not strain.files:
        strain = replace(own, files=_strain_urls(api.every(f"events/{name}/strain-files")))
    about = api.one(f"event-versions/{chosen}")
    return ListedEvent(
        name=name,
        version=own,
        strain=strain,
        other_versions=others,
        time=float(about["gps"]),
        run=about["run"],
        detectors=sorted(about.get("detectors") or USUAL_DETECTORS),
        analysis=_preferred(api.every(f"event-versions/{chosen}/parameters")),
    )


def _event_called(api: _Api, name: str) -> dict[str, Any]:
    """An exact name wins: GW190521 is an event of its own, beside GW190521_074359."""

    def names_of(event: dict[str, Any]) -> list[str]:
        return [each.upper() for each in (event["name"], *(event.get("aliases") or ()))]

    wanted = name.upper()
    if (event := api.one(f"events/{name}")) and wanted in names_of(event):
        return event
    events = api.every("events")
    exact = [each for each in events if wanted in names_of(each)]
    found = exact or [each for each in events if any(own.startswith(f"{wanted}_") for own in names_of(each))]
    if len(found) > 1:
        candidates = ", ".join(sorted(each["name"] for each in found))
        raise InputError(f"event: {name} may be any of {candidates}. Give the full name.")
    if not found:
        advice = suggestion(name, [each["name"] for each in events])
        advice = advice if advice.startswith("Did") else "Check its name at gwosc.org."
        raise InputError(f"event: GWOSC knows no event {name!r}. {advice}")
    return found[0]


def _rank(catalogue: str) -> int:
    """Another group's catalogue comes last."""
    ranks = (rank for rank, pattern in enumerate(_LVK_CATALOGUES) if re.fullmatch(pattern, catalogue))
    return next(ranks, len(_LVK_CATALOGUES))


def _strain_urls(listed: Sequence[dict[str, Any]]) -> list[str]:
    """A version lists each format apart. An observing run has one entry for them all."""
    at_the_rate = [each for each in listed if each["sample_rate_kHz"] == SAMPLE_RATE // 1024]
    urls = [each["download_url"] if each.get("file_format") == "HDF" else each.get("hdf5_url") for each in at_the_rate]
    return [url for url in urls if url and conventional_name(url)]


def _doi_in(link: str | None) -> str:
    found = re.search(r"\b10\.\d{4,}/[\w./()-]+", link or "", re.ASCII)
    return found[0] if found else ""


def _preferred(pipelines: Sequence[dict[str, Any]]) -> Analysis | None:
    """The others are searches, and analyses by other waveform models."""
    entry = next((each for each in pipelines if each["pipeline_type"] == "pe" and each["is_preferred"]), None)
    if entry is None:
        return None
    links = [each["url"] for each in entry.get("links") or () if each["label"] == "posterior-samples"]
    medians = {each["name"]: float(each["best"]) for each in entry["parameters"] if each["best"] is not None}
    return Analysis(entry["data_url"] or "", entry["waveform_family"] or "", _doi_in(" ".join(links)), medians)


class _Cache:
    """One folder of it. A cache that cannot be written is still read; what it lacks goes to the temporary folder."""

    def __init__(self, *place: str) -> None:
        self._own = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "firefly-mpi")
        self._bases = (self._own, Path(tempfile.gettempdir(), f"firefly-mpi-{os.getuid()}"))
        self._place = Path("events", *map(_as_file_name, place))

    def paths(self, pattern: str) -> list[Path]:
        trusted = filter(self._is_trusted, self._bases)
        return [path for base in trusted for path in sorted((base / self._place).glob(pattern))]

    def listing(self, key: str, kind: Any, ask: Callable[[_Api], Kept]) -> Kept:
        for path in self.paths(f"{key}.json"):
            with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
                return restored(kind, json.loads(path.read_text()))
        try:
            answer = ask(_Api())
        except InputError:
            raise
        except ImportError:
            raise Unreachable(f"event: fetching data needs `pip install gwosc`. Or: {_BY_HAND}") from None
        except (KeyError, TypeError, AttributeError, StopIteration) as error:
            raise Unreachable(f"event: GWOSC's reply is not of the known form ({error!r}). {_BY_HAND}") from None
        except Exception as error:  # gwosc lets through the exceptions of requests, tenacity and json.
            raise Unreachable(f"event: GWOSC cannot be reached ({type(error).__name__}). {_BY_HAND}") from None
        files.write_text(self._writable_folder() / f"{key}.json", json.dumps(stored(answer)))
        return answer

    def file(self, url: str, key: str) -> Path:
        """`key` is the setting that can give the file instead."""
        name = _as_file_name(Path(urlparse(url).path.removesuffix("/content")).name)  # Zenodo's may end so.
        if kept := next(filter(_is_whole, self.paths(name)), None):
            return kept
        path = self._writable_folder() / name
        with files.locked(path.parent, wait=True):
            # Another job may have fetched it meanwhile.
            if not _is_whole(path) and (cause := _download(url, path)):
                raise InputError(
                    f"{key}: the download of {url} failed ({' '.join(cause.split())[-100:]}). Run again to go on with "
                    f"it, or download it yourself and give its path as {key}."
                )
        return path

    def _is_trusted(self, base: Path) -> bool:
        """Anyone can make a folder of the spare's name, and fill it with other strain."""
        return base == self._own or (base.exists() and base.lstat().st_uid == os.getuid())

    def _writable_folder(self) -> Path:
        for base in self._bases:
            with contextlib.suppress(OSError):
                base.mkdir(mode=0o700, parents=True, exist_ok=True)
                if not self._is_trusted(base):
                    continue
                (base / self._place).mkdir(parents=True, exist_ok=True)
                tempfile.TemporaryFile(dir=base / self._place).close()
                return base / self._place
        raise InputError(f"event: {self._own} cannot be written. Set XDG_CACHE_HOME to a folder that can.")


def _as_file_name(name: str) -> str:
    return re.sub(r"^\.|[^\w.+-]", "_", name)


def _download(url: str, path: Path) -> str | None:
    """Returns why it failed, if it did. What has arrived is kept, so another try or launch goes on from there."""
    try:
        import requests
        from urllib3.util import Retry
    except ImportError:
        return "it needs `pip install gwosc`"

    parts = f".{path.name}.*.part"
    when_busy = Retry(total=RETRIES, read=False, status_forcelist=(429, 500, 502, 503, 504), backoff_factor=0.2)
    progress = Progress(visible=True)
    with requests.Session() as session, progress.stage("download"):
        for scheme in ("http://", "https://"):
            session.mount(scheme, requests.adapters.HTTPAdapter(max_retries=when_busy))
        session.headers["Accept-Encoding"] = "identity"  # Ranges count the bytes as they are sent.
        most_bytes = fruitless = 0
        while fruitless <= RETRIES:
            try:
                part = _fetch_the_rest(session, url, path, progress)
            except (requests.HTTPError, requests.exceptions.RetryError) as error:
                return str(error)
            except requests.RequestException as error:
                cause = str(error) or repr(error)
            except OSError as error:
                return f"cannot write in {path.parent}: {error.strerror}"
            else:
                if _is_whole(part, path.suffix):
                    files.publish(part, path)
                    for stale in path.parent.glob(parts):
                        stale.unlink()
                    return None
                part.unlink()
                cause = "the reply is no whole HDF5 file"
            arrived = max((each.stat().st_size for each in path.parent.glob(parts)), default=0)
            fruitless += arrived <= most_bytes
            most_bytes = max(arrived, most_bytes)
    return cause


def _fetch_the_rest(session: Any, url: str, path: Path, progress: Progress) -> Path:
    """A part is named by the file's size and stamps, so that two releases of a file are never joined."""
    get = partial(session.get, url, stream=True, timeout=TIME_OUT_SECONDS)
    with get() as whole:
        whole.raise_for_status()
        size = int(whole.headers.get("Content-Length", 0))
        stamps = [size, whole.headers.get("ETag"), whole.headers.get("Last-Modified")]
        part = path.with_name(f".{path.name}.{digest(stamps)}.part")
        arrived = part.stat().st_size if part.exists() else 0
        reply = whole
        if 0 < arrived < size:
            whole.close()
            reply = get(headers={"Range": f"bytes={arrived}-"})
            reply.raise_for_status()
        if reply.status_code != 206:  # It sends the whole file.
            arrived = 0
        resumed = f", from {_in_megabytes(arrived)} on" if arrived else ""
        progress.say(f"fetching {path.name}: {_in_megabytes(size) if size else 'size unknown'}{resumed}")
        with reply, open(part, "ab" if arrived else "wb") as file:
            for chunk in reply.iter_content(_CHUNK_BYTES):
                arrived += file.write(chunk)
                progress.update(arrived / size if size else 0.0)
    return part


def _in_megabytes(size: int) -> str:
    return f"{size / 1e6:.0f} MB" if size >= 1e7 else f"{size / 1e6:.2g} MB"


def _is_whole(path: Path, suffix: str = "") -> bool:
    """HDF5 records its own length, and refuses to open a file that is cut short. Other files go by their size."""
    if (suffix or path.suffix) not in (".h5", ".hdf", ".hdf5"):
        return path.is_file()
    try:
        with h5py.File(path, "r", locking=False):
            return True
    except OSError:
        return False


@lru_cache
def _sha256(path: Path, modified: int) -> str:
    """`modified` tells a changed file."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@dataclass(frozen=True)
class Origin:
    """Of a posterior that was fetched. `label` is the analysis that GWOSC prefers, as GWOSC spells it."""

    version: str
    label: str
    url: str
    doi: str
    sha256: str


def published_posterior(event: str) -> Path:
    """The file of the event's preferred IMR analysis."""
    listed = listed_event(event)
    version, analysis = listed.version, listed.analysis
    if not (analysis and analysis.url):
        others = f", or try {' or '.join(listed.other_versions)} as the event" if listed.other_versions else ""
        raise InputError(
            f"imr.samples: GWOSC lists no posterior for {version.name} ({version.catalogue}). Remove [imr], and the "
            f"peak is found from the strain{others}."
        )
    path = _Cache(version.name, "posterior").file(analysis.url, "imr.samples")
    if origin_of(str(path)) is None:
        origin = Origin(
            version.name, analysis.label, analysis.url, analysis.doi, _sha256(path, path.stat().st_mtime_ns)
        )
        files.write_text(_note_beside(path), json.dumps(stored(origin)))
    return path


def origin_of(samples: str) -> Origin | None:
    """None for a file that the user brought."""
    try:
        return restored(Origin, json.loads(_note_beside(Path(samples)).read_text()))
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _note_beside(path: Path) -> Path:
    return path.with_name(f".{path.name}.origin.json")


@dataclass(frozen=True)
class Need:
    """Spans in seconds after the `reference` time: the stretch that is `wanted`, and the `least` that will do."""

    reference: float
    wanted: tuple[float, float]
    least: tuple[float, float]
    start: float

    def in_gps(self, span: tuple[float, float]) -> tuple[float, float]:
        return self.reference + span[0], self.reference + span[1]


class NotObserving(InputError):
    """A detector has no data at the time."""


def read_event(event: str, detector: str, spec: Detector, need: Need) -> Series:
    """Its `provenance` has the version, its DOI and the files' checksums."""
    cautions: tuple[Caution, ...] = ()
    provenance = {}
    try:
        listed = listed_event(event)
    except Unreachable:  # A cache that was filled by hand, or by an earlier release, has files but no list of them.
        chosen = _sufficient(_named(map(str, _Cache(event, detector).paths("*"))), need)
        if not chosen:
            raise
        if need.wanted != need.least and not _is_short(chosen[0]):
            text = (
                f"GWOSC cannot be reached, so {detector} was read from the long files in the cache. If {event} has a "
                "short file, a run with a network reads that, and its noise estimate differs. Set "
                "conditioning.noise_duration, or run once with a network."
            )
            cautions = (Caution("unconfirmed-files", text, detector),)
        paths = [Path(each.path) for each in chosen]
    else:
        paths = _strain_files(listed, detector, need)
        provenance = {
            "event.version": listed.version.name,
            "event.catalogue": listed.version.catalogue,
            "event.doi": listed.version.doi,
            "event.strain_version": listed.strain.name,
            "event.strain_doi": listed.strain.doi,
        }
    provenance |= {f"event.sha256.{path.name}": _sha256(path, path.stat().st_mtime_ns) for path in paths}
    specs = [spec.model_copy(update={"strain": str(path)}) for path in paths]
    parts = [read_strain(detector, each, need.reference, *need.wanted, need.start) for each in specs]
    series = parts[0] if len(parts) == 1 else _joined(parts)
    index = series.grid.index(need.reference, need.start, "after")
    if not np.isfinite(series.cut(index, index + 1).values).all():
        raise _not_observing(event, detector, need)
    return replace(series, cautions=cautions, provenance=provenance)


def _strain_files(listed: ListedEvent, detector: str, need: Need) -> list[Path]:
    """The event's own if they suffice. Else all those of its observing run that the stretch touches."""
    cache = _Cache(listed.strain.name, detector)
    published = [each for each in _named(listed.strain.files) if each.detector == detector]
    begin, end = need.in_gps(need.wanted)
    if not (chosen := _sufficient(published, need)):
        first = int(begin // RUN_FILE_SECONDS) * RUN_FILE_SECONDS
        last = int(end // RUN_FILE_SECONDS + 1) * RUN_FILE_SECONDS
        key = f"run-{first}-{last}"
        of_run = cache.listing(key, list[str], lambda api: api.files_of_run(listed.run, detector, first, last))
        chosen = _touching(_named(of_run), begin, end) or _touching(published, begin, end)
    if not any(each.start <= need.reference + need.start < each.end for each in chosen):
        raise _not_observing(listed.name, detector, need)
    return [cache.file(each.path, f"data.{detector}.strain") for each in chosen]


def _not_observing(event: str, detector: str, need: Need) -> NotObserving:
    return NotObserving(
        f"event: GWOSC has no {detector} data of {event} at GPS {need.reference + need.start:.3f}. "
        f"Check segment.reference_time; or remove [data.{detector}], if it was not observing."
    )


def _named(urls: Iterable[str]) -> list[Name]:
    return [name for url in sorted(urls) if (name := conventional_name(url))]


def _is_short(name: Name) -> bool:
    return name.duration < RUN_FILE_SECONDS


def _sufficient(names: Sequence[Name], need: Need) -> list[Name]:
    """A short file if that will do, since a long one takes minutes to fetch.

    Else one file, or a row of neighbours, that holds all that is wanted. It is empty if they leave any out.
    """
    for candidates, span in ((filter(_is_short, names), need.least), (names, need.wanted)):
        first, last = need.in_gps(span)
        if covering := [each for each in candidates if each.start <= first and last < each.end]:
            return [min(covering, key=lambda each: each.duration)]
    begin, end = need.in_gps(need.wanted)
    row = _touching(names, begin, end)
    is_gapless = all(one.end == other.start for one, other in pairwise(row))
    return row if row and is_gapless and row[0].start <= begin and end <= row[-1].end else []


def _touching(names: Sequence[Name], begin: float, end: float) -> list[Name]:
    """Those of the longest kind, in the order of time, one for each start."""
    touching = [each for each in names if each.start < end and each.end > begin]
    longest = max((each.duration for each in touching), default=0)
    by_start = {each.start: each for each in touching if each.duration == longest}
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
