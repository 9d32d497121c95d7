"""A catalogue's folder. It has the events of all its launches, and no two jobs change one file of it.

.firefly-catalogue            marks the folder
.firefly-overwrite            the token of an --overwrite that is not yet complete
NAME/.firefly-listed.json     puts that event in the catalogue
NAME/.firefly-request         which analysis of it the last launch asked for
NAME/.firefly-failure.json    why its last launch failed
"""

import json
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TypeVar

from firefly_mpi._util import files
from firefly_mpi.errors import InputError
from firefly_mpi.results import ownership
from firefly_mpi.results.spectroscopy import Catalogue, Spectroscopy
from firefly_mpi.studies.spectroscopy.folder import EventFolder

Record = TypeVar("Record")
_LISTED = f"{ownership.RESERVED}listed.json"
_REQUEST = f"{ownership.RESERVED}request"
_FAILURE = f"{ownership.RESERVED}failure.json"


@dataclass(frozen=True)
class Entry:
    """`source` is the path of the event's configuration, where that is known."""

    name: str
    position: int
    source: str | None = None


@dataclass(frozen=True)
class Failure:
    cause: str
    bad_input: bool


@dataclass(frozen=True)
class CatalogueFolder:
    path: Path

    def exists(self) -> bool:
        return (self.path / ownership.CATALOGUE_MARK).exists() or ownership.is_ours(Catalogue.path_in(self.path))

    def last_gathered(self) -> list[str]:
        found = Catalogue.kept_in(self.path)
        return list(found.statistics["events"]) if found else []

    def entries(self) -> list[Entry]:
        """In their order. The gathered file stands in for entries that are lost, or that release 0.2 never wrote."""
        gathered = [Entry(name, position) for position, name in enumerate(self.last_gathered())]
        by_name = {entry.name: entry for entry in gathered if (self.path / entry.name).is_dir()}
        for path in self.path.glob(f"*/{_LISTED}"):
            entry = _read(Entry, path)
            if entry and entry.name == path.parent.name:  # Else the folder is a user's copy.
                by_name[entry.name] = entry
        return sorted(by_name.values(), key=lambda entry: (entry.position, entry.name))

    def names(self) -> list[str]:
        return [entry.name for entry in self.entries()]

    def unlisted(self) -> list[str]:
        """The folders in here that hold an analysis, but no event of this catalogue."""
        analysed = {path.parent.name for path in self.path.glob(f"*/{Spectroscopy.kind}.h5")}
        return sorted(analysed - set(self.names()))

    def names_for(self, paths: Sequence[Path | None]) -> list[str]:
        """Each file's name without its ending; where those repeat, with its folder's name too. A name stays."""
        names = [path.stem if path else f"event_{number}" for number, path in enumerate(paths, 1)]
        if len(set(names)) < len(names):
            names = [
                f"{path.absolute().parent.name}_{name}" if path else name
                for path, name in zip(paths, names, strict=True)
            ]
        known = {entry.source: entry.name for entry in self.entries() if entry.source}
        names = [known.get(source_of(path) or "", name) for path, name in zip(paths, names, strict=True)]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise InputError(f"two configurations would share the folder {repeated[0]}. Rename one.")
        return names

    def check(self, names: Sequence[str]) -> None:
        """Refuse a folder that a catalogue of these events may not use."""
        ownership.refuse_other_kinds(Catalogue.path_in(self.path))
        ownership.check(Catalogue.path_in(self.path))
        for name in names:
            ownership.check_folder(self.path / name)

    def add(self, sources: Mapping[str, str | None]) -> None:
        """List these events, by name, after those of other launches. Jobs that do so at once agree on the order."""
        self.check(list(sources))
        files.create_text(self.path / ownership.CATALOGUE_MARK, "")
        entries = {entry.name: entry for entry in self.entries()}
        first = 1 + max((entry.position for name, entry in entries.items() if name not in sources), default=-1)
        for position, (name, source) in enumerate(sources.items(), first):
            earlier = entries.get(name, Entry(name, position))
            entries[name] = Entry(name, earlier.position, source or earlier.source)
        for name, entry in entries.items():
            path = self.path / name / _LISTED
            if _read(Entry, path) != entry:
                files.write_text(path, json.dumps(asdict(entry)))

    def ask(self, requests: Mapping[str, str]) -> None:
        """By name, the `Identity.request` that is now wanted. An earlier analysis then counts no more."""
        for name, request in requests.items():
            if self._request(name) != request:
                files.write_text(self.path / name / _REQUEST, json.dumps(request))

    def _request(self, name: str) -> str | None:
        try:
            return json.loads((self.path / name / _REQUEST).read_bytes())
        except (OSError, ValueError):
            return None

    def finished(self, name: str) -> Spectroscopy | None:
        """The event's analysis, if it is the one that was last asked for."""
        found = None if self.failure(name) else EventFolder(self.path / name).finished()
        return found if found and self._request(name) in (None, found.request) else None

    def failure(self, name: str) -> Failure | None:
        return _read(Failure, self.path / name / _FAILURE)

    def record(self, name: str, failure: Failure | None) -> None:
        path = self.path / name / _FAILURE
        if failure:
            files.write_text(path, json.dumps(asdict(failure)))
        else:
            path.unlink(missing_ok=True)

    @property
    def _token_file(self) -> Path:
        return self.path / f"{ownership.RESERVED}overwrite"

    def token(self) -> str:
        """That of the overwriting which is under way, or else a new one."""
        try:
            return self._token_file.read_text(encoding="ascii", errors="replace").strip("\0") or "damaged"
        except OSError:
            return secrets.token_hex(8)

    def begin_overwriting(self, token: str | None) -> str:
        """Returns the token, which every launch with --overwrite shares until all the events are done."""
        if token:
            files.write_text(self._token_file, token)
        else:
            files.create_text(self._token_file, self.token())
        return token or self.token()

    def end_overwriting(self) -> None:
        self._token_file.unlink(missing_ok=True)


def source_of(path: Path | None) -> str | None:
    return str(path.resolve()) if path else None


def _read(kind: type[Record], path: Path) -> Record | None:
    try:
        return kind(**json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return None
