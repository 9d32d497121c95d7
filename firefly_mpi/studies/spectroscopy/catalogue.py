"""Several events, dealt out to groups of ranks and gathered into one file. One that fails does not stop the rest."""

import contextlib
import gc
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from firefly_mpi._util import files
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import Busy, Caution, InputError, Stopped
from firefly_mpi.findings.topics.catalogue import CatalogueFindings, EventSummary, FailedEvent
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.results import ownership
from firefly_mpi.results.assessment import Catalogue, Spectroscopy
from firefly_mpi.store.jobs import Job
from firefly_mpi.store.steps import Failure
from firefly_mpi.studies.kinds import listed
from firefly_mpi.studies.spectroscopy import costs
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.folder import EventFolder, Identity, read_event
from firefly_mpi.studies.spectroscopy.listing import Arrival, CatalogueFolder
from firefly_mpi.studies.spectroscopy.running import analyse_event

_UNFINISHED = Failure(
    "the analysis that was last asked for is not finished. Wait for its job, or launch it again.", bad_input=False
)


def gather_catalogue(pool: Pool, folder: CatalogueFolder) -> Catalogue:
    """Collective."""
    names = pool.on_root(folder.names)
    rows = pool.map(partial(_row_of, folder), names)

    def write() -> Catalogue:
        events = {name: row for name, (row, _) in zip(names, rows, strict=True)}
        warnings = [*_not_among(names, folder), *(warning for _, own in rows for warning in own)]
        with files.locked(folder.path, wait=True, name=".firefly-gathering"):
            catalogue = Catalogue(CatalogueFindings(events), {}, warnings, {}).written(Pool(), folder.path)
            if not catalogue.failed:
                folder.end_overwriting()
        return catalogue

    return pool.on_root(write)


def _row_of(folder: CatalogueFolder, name: str) -> tuple[EventSummary | FailedEvent, list[Caution]]:
    event = folder.finished(name)
    if event is None:
        failure = folder.failure(name) or _UNFINISHED
        row = FailedEvent(failure.cause, failure.bad_input)
        return row, [Caution("event-failed", f"{name} failed: {failure.cause}", name)]
    warnings = [warning.reworded(f"{name}: {warning}") for warning in event.warnings]
    return EventSummary.of(event.findings, event.warnings), warnings


def _not_among(names: list[str], folder: CatalogueFolder) -> Iterator[Caution]:
    if gone := [name for name in folder.last_gathered() if name not in names]:
        yield Caution(
            "event-removed", f"These events have left the catalogue, as their folders are gone: {listed(gone)}."
        )
    if strays := folder.unlisted():
        yield Caution(
            "event-unlisted",
            f"These folders hold analyses that no launch of this catalogue made, and are left out: {listed(strays)}. "
            "To include one, launch its configuration into the catalogue.",
        )


# With fewer events a rank than this, the last ones would leave many ranks idle. So the ranks then work in pairs.
_EVENTS_FOR_A_RANK_ALONE = 4


@dataclass(frozen=True)
class Request:
    """One launch of `spectroscopy`.

    Attributes:
        given: what stands for the events: paths, dictionaries or configurations.
        read: turns one of those into its configuration. It is collective over the pool that it is given.
        is_catalogue: even if there is only one event.
        names: of the events' folders. By default the catalogue finds them.
        requests: by name, the analysis that was submitted. They reveal an event whose task never starts.
        token: makes `overwrite` act once for all the jobs that bring it.
        draw: draws an event's report, collectively.
    """

    given: Sequence[Any]
    read: Callable[[Any, Pool], Config]
    path: Path
    overwrite: bool
    is_catalogue: bool
    names: Sequence[str] = ()
    requests: Sequence[str] = ()
    token: str | None = None
    draw: Callable[[Spectroscopy, Pool], None] | None = None


def analyse_events(job: Job, request: Request) -> Spectroscopy | Catalogue:
    """Collective. One event that is launched into a catalogue's folder joins that catalogue."""
    folder = CatalogueFolder(request.path)
    if not request.is_catalogue and not job.pool.on_root(folder.exists):
        config = request.read(request.given[0], job.pool)
        return analyse_event(job, config, request.path, request.overwrite, request.token)
    analyse_share(job, request, (0, 1))
    return gather_catalogue(job.pool, folder)


def analyse_share(job: Job, request: Request, share: tuple[int, int]) -> list[str]:
    """Collective. Run share i of n of a catalogue. Returns the names of its events that failed."""
    folder = CatalogueFolder(request.path)
    with job.progress.stage("reading"):
        events = _admitted(job.pool, request, folder)[share[0] :: share[1]]
        seconds = {at: own for at, own in enumerate(job.pool.map(_Event.cost, events)) if own is not None}
    # The longest go first, so that the ranks end together.
    pending = sorted(seconds, key=lambda at: -seconds[at])
    group_size = ranks_per_event(job.pool.size, len(pending))
    groups = min(-(-job.pool.size // group_size), len(pending))
    job.progress.say(f"{len(pending)} of {len(events)} events to analyse, {groups} at a time")
    if pending:
        job.progress.say(costs.sentence(list(seconds.values()), groups, group_size, job.pool))
    is_talkative = job.pool.on_root(lambda: job.progress.visible)

    def work(group: Pool, number: int) -> None:
        event = events[pending[number]]
        progress = Progress(is_talkative and group.rank == 0, f"{event.name}: ", has_bar=groups == 1)
        outcome = event.analyse(Job(group, progress, job.stop))
        gc.collect()  # Figures are full of cycles, and would pile up from event to event.
        progress.say(f"{outcome} [{number + 1}/{len(pending)}]")

    job.pool.in_groups(group_size, len(pending), work)
    return job.pool.on_root(lambda: [event.name for event in events if folder.failure(event.name)])


def ranks_per_event(ranks: int, events: int) -> int:
    least = 1 if events >= _EVENTS_FOR_A_RANK_ALONE * ranks else 2
    return min(max(ranks // max(events, 1), least), ranks)


def _admitted(pool: Pool, request: Request, folder: CatalogueFolder) -> list["_Event"]:
    """Collective. A job that is told the names has only copies of the files, and its events are listed already."""
    arrivals = [Arrival()] * len(request.names)
    if not request.names:
        arrivals = pool.map(partial(Arrival.of, lambda given: request.read(given, Pool())), list(request.given))

    def admit() -> tuple[Sequence[str], str | None]:
        if request.names:
            folder.add(dict(zip(request.names, arrivals, strict=True)))
        names = request.names or folder.admit(arrivals)
        folder.ask(dict(zip(request.names, request.requests, strict=False)))
        return names, folder.begin_overwriting(request.token) if request.overwrite else None

    names, token = pool.on_root(admit)
    # One that could not be read may yet be readable at its turn. Its folder may then be another event's.
    return [
        _Event(request, name, given, request.overwrite and bool(request.names or arrival.origin), token)
        for name, given, arrival in zip(names, request.given, arrivals, strict=True)
    ]


def has_work_left(
    folder: EventFolder, design: Design, identity: Identity, overwrite: bool, token: str | None, is_drawn: bool
) -> bool:
    """It refuses a folder that the event may not use, and changes nothing."""
    if folder.would_replace(design, identity, overwrite, token) or not folder.whole(identity):
        return True
    has_page = any(path.suffix == ".html" for path in ownership.views_in(folder.path))
    return is_drawn and (ownership.is_due(folder.path) or not has_page)


@dataclass(frozen=True)
class _Event:
    request: Request
    name: str
    given: Any
    overwrite: bool
    token: str | None

    @property
    def catalogue(self) -> CatalogueFolder:
        return CatalogueFolder(self.request.path)

    @property
    def folder(self) -> EventFolder:
        return EventFolder(self.request.path / self.name)

    def cost(self) -> float | None:
        """In seconds on one rank. It is None if there is nothing to do."""
        request = self.request
        is_drawn = request.draw is not None
        try:
            design, inputs = read_event(request.read(self.given, Pool()), Pool())
            identity = Identity.of(design, inputs)
            self.catalogue.ask({self.name: identity.request})
            if has_work_left(self.folder, design, identity, self.overwrite, self.token, is_drawn):
                return costs.seconds_of(design, inputs, is_drawn)
        except Stopped:
            raise
        except Exception:  # Its analysis will fail likewise, and say why.
            return 0.0
        self.catalogue.record(self.name, None)
        return None

    def analyse(self, group: Job) -> str:
        """Collective. Returns what became of it. A failure is recorded, not raised."""
        request = self.request
        pool = group.pool
        try:
            with pool.guard():
                pool.on_root(lambda: self.catalogue.record(self.name, None))
                config = request.read(self.given, pool)
                found = analyse_event(group, config, self.folder.path, self.overwrite, self.token, is_alone=False)
        except Stopped:
            raise
        except Busy:
            return "it is being run by another job"
        except Exception as error:
            failure = Failure.of(error)
            if pool.rank == 0:
                with contextlib.suppress(InputError):  # On a full disk it will be gathered as unfinished.
                    self.catalogue.record(self.name, failure)
            return f"failed: {failure.cause}"
        if request.draw:
            request.draw(found, pool)
        return "done"
