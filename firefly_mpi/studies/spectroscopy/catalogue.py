"""Several events in one job. One that fails does not stop the rest."""

import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from firefly_mpi.config.settings import Config
from firefly_mpi.errors import Caution, InputError, Stopped
from firefly_mpi.pipeline.jobs import Job, holding
from firefly_mpi.results import archive
from firefly_mpi.results.spectroscopy import Catalogue, Spectroscopy
from firefly_mpi.studies.spectroscopy.running import analyse_event

_HEADLINES = (
    "start",
    "signal",
    "best_model",
    "modes_found",
    "ambiguous_modes",
    "remnant",
    "kerr",
    "consistency",
    "warning_codes",
)


def event_names(paths: Sequence[Path | None]) -> list[str]:
    """Each file's name without its ending; where those repeat, with its folder's name too."""
    names = [path.stem if path else f"event_{number}" for number, path in enumerate(paths, 1)]
    if len(set(names)) < len(names):
        names = [
            f"{path.absolute().parent.name}_{name}" if path else name for path, name in zip(paths, names, strict=True)
        ]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two configurations would share the folder {repeated[0]}. Rename one.")
    return names


def analyse_events(
    job: Job,
    given: Any,
    read: Callable[[Any], Config],
    folder: Path,
    overwrite: bool,
    on_done: Callable[[Spectroscopy], Any] = lambda _: None,
) -> Spectroscopy | Catalogue:
    """Collective, as `read` must be. It turns what is `given` into a configuration; a list of those is a catalogue.

    `on_done` gets each event of a catalogue as soon as it is finished.
    """
    if not isinstance(given, list | tuple):
        return analyse_event(job, read(given), folder, overwrite)
    paths = [Path(each) if isinstance(each, str | os.PathLike) else None for each in given]
    events = {name: partial(read, each) for name, each in zip(event_names(paths), given, strict=True)}
    return _analyse_catalogue(job, events, folder, overwrite, on_done)


def _analyse_catalogue(
    job: Job,
    events: Mapping[str, Callable[[], Config]],
    folder: Path,
    overwrite: bool,
    on_done: Callable[[Spectroscopy], Any],
) -> Catalogue:
    """Collective. `events` gives, by name, a collective way to read each configuration."""
    found, warnings = {}, []
    with holding(job, folder):
        job.pool.on_root(lambda: archive.refuse_other_kinds(Catalogue.path_in(folder)))
        for name, read in events.items():
            job.progress.say(f"\n{name}")
            try:
                with job.pool.guard():
                    event = analyse_event(job, read(), folder / name, overwrite)
            except Stopped:
                raise
            except Exception as error:
                cause = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
                found[name] = {"cause": cause, "bad_input": isinstance(error, InputError)}
                warnings.append(Caution("event-failed", f"{name} failed: {cause}", name))
                continue
            found[name] = {key: value for key, value in event.summary().items() if key in _HEADLINES}
            warnings += [warning.reworded(f"{name}: {warning}") for warning in event.warnings]
            on_done(event)
        return Catalogue({"events": found}, {}, warnings, {}).written(job.pool, folder)
