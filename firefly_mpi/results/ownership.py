"""The one rule for every output folder: we replace or remove only what we wrote, and only as we wrote it.

A name that is taken by another's file is dealt with by the kind of file that we have for it:

    work, such as result.h5     the command is refused before it starts
    a view, such as a figure    ours gets a number, as corner-2.png, and a note says so
"""

import contextlib
import json
import os
import re
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from firefly_mpi._util import files, ledger
from firefly_mpi.errors import InputError, Stopped, switch
from firefly_mpi.parallel import hdf5, tasks
from firefly_mpi.results import archive

PAGE = "report.html"
_DUE = ".firefly-report-due"


def is_due(folder: Path) -> bool:
    """The result is written, and its command was stopped while it drew. That command is then not finished."""
    return (folder / _DUE).exists()


def settle(folder: Path) -> None:
    with contextlib.suppress(OSError):
        (folder / _DUE).unlink()


@contextlib.contextmanager
def drawing(folder: Path) -> Iterator[None]:
    """The report stays due if this is stopped or killed. One that fails would only fail again."""
    with contextlib.suppress(OSError):
        (folder / _DUE).touch()
    try:
        yield
    except Stopped:
        raise
    except Exception:
        settle(folder)
        raise
    settle(folder)


# Names that begin so are the package's own.
RESERVED = ".firefly-"
EVENT_CLAIM = f"{RESERVED}event.json"
CATALOGUE_MARK = f"{RESERVED}catalogue"
FAILURE_NAME = "failure.json"
_VIEW = re.compile(r"[^.].*\.(png|pdf|html)|study(-\d+)?\.csv|findings(-\d+)?\.(json|tex|bib)")
_KEYS_OF_A_LAUNCH = {"kind", "options", "settings", "checksums", "members"}
_KEYS_OF_A_FAILURE = {"status", "cause", "bad_input"}


def is_ours(path: Path) -> bool:
    """By the folder's ledger. Work is known by its content too, since a ledger may be lost."""
    stamp = ledger.stamp(path)
    return stamp is not None and (stamp in ledger.history(path).stamps or _is_sound_work(path))


def may_replace(path: Path) -> bool:
    """A stage of a larger analysis leaves alone even our files, if another command wrote them."""
    if ledger.is_in_a_stage():
        return ledger.is_of_a_stage(path)
    return is_ours(path)


def _is_damaged(path: Path) -> bool:
    """We left work under this name, and what is there now cannot be read."""
    if path.is_symlink() or not path.is_file() or _VIEW.fullmatch(path.name):
        return False
    return (ledger.history(path).should_be_there or _opens(path, whole=False)) and not is_ours(path)


def check(path: Path) -> None:
    """Refuse to go on if work is to be written to this name, and another's file has it. Nothing is changed."""
    check_folder(path.parent)
    if os.path.lexists(path) and not may_replace(path) and not _is_damaged(path):
        raise ledger.in_the_way(path, "this analysis" if ledger.is_in_a_stage() else "firefly-mpi")


def check_folder(folder: Path) -> None:
    """Likewise for a folder that work is to go in."""
    for each in (folder, *folder.parents):
        if os.path.lexists(each) and not each.is_dir():
            raise InputError(f"cannot write in {each}, which is no folder. Move it, or choose another folder.")


def make_room(path: Path) -> None:
    """For work that is about to be written."""
    check(path)
    set_aside_if_damaged(path)


def set_aside_if_damaged(path: Path) -> None:
    """It is kept, since damage cannot be told from a user's own doing."""
    if not _is_damaged(path):
        return
    label = f"{path.stem}.damaged-{time.strftime('%Y%m%d-%H%M%S')}"
    aside = next(each for each in numbered(path.with_stem(label)) if not os.path.lexists(each))
    with files.writing(aside), contextlib.suppress(FileNotFoundError):  # Another job may have come first.
        path.rename(aside)
        ledger.strike_off(path)  # Only now: the list alone tells that a damaged file was ours.
        print(f"note: {path} is damaged. It is set aside as {aside.name}, and made again.", file=sys.stderr)


def remove(path: Path) -> None:
    """If it is ours."""
    if is_ours(path):
        ledger.strike_off(path)
        with files.writing(path):
            path.unlink(missing_ok=True)


def numbered(path: Path) -> Iterator[Path]:
    """The path, and then name-2, name-3 and so on."""
    yield path
    for number in count(2):
        yield path.with_stem(f"{path.stem}-{number}")


def place_for_view(path: Path) -> Path:
    """That path, or else the first numbered one that holds nothing of another's."""
    place = next(each for each in numbered(path) if not os.path.lexists(each) or is_ours(each))
    if place != path:
        print(f"note: {path} is yours or was edited, so it stays as it is. The new one is {place}.", file=sys.stderr)
    return place


def write_view(path: Path, text: str) -> Path:
    """Returns where it went."""
    place = place_for_view(path)
    ledger.write_text(place, text)
    return place


def views_in(folder: Path) -> list[Path]:
    """Our figures, tables and pages of the folder's result."""
    return [path for path in sorted(folder.glob("*")) if _VIEW.fullmatch(path.name) and is_ours(path)]


def remove_views(folder: Path) -> None:
    """Those of an earlier result must not stand beside a new one."""
    for path in views_in(folder):
        remove(path)
    settle(folder)


def clear_for_result(path: Path) -> None:
    """Just before a result is written."""
    check(path)
    remove_views(path.parent)
    set_aside_if_damaged(path)


def tidy(folder: Path) -> None:
    """Remove the folders in here, and this one, that hold only our own bookkeeping. No job may be using them."""
    emptied = set()
    for name, _, _ in os.walk(folder, topdown=False):
        place = Path(name)
        inside = list(place.iterdir())
        if (inside or place in emptied) and all(map(_is_bookkeeping, inside)):
            with contextlib.suppress(OSError):
                for path in inside:
                    path.unlink()
                place.rmdir()
                emptied.add(place.parent)


def _is_bookkeeping(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    is_lock = path.name == files.LOCK_NAME and not path.stat().st_size
    return is_lock or path.name.startswith(RESERVED) or files.is_partial(path)


def refuse_other_kinds(path: Path) -> None:
    """A folder holds the work of one command, whose result is `path`: their reports would overwrite each other."""
    unfinished = {archive.PLAN_NAME: archive.STUDY_NAME, EVENT_CLAIM: "spectroscopy.h5", CATALOGUE_MARK: "catalogue.h5"}
    for name in archive.ALL_NAMES:
        other = path.with_name(name)
        if other != path and other.exists():
            what = "the work of another command" if is_ours(other) else "a name that another command's result has"
            raise InputError(f"{path.parent} holds {name}, {what}. Choose another folder.")
    for name, result in unfinished.items():
        mark = path.with_name(name)
        if result != path.name and mark.exists() and (name.startswith(RESERVED) or is_ours(mark)):
            raise InputError(f"{path.parent} holds {name}, the work of another command. Choose another folder.")


def claim_result(path: Path, overwrite: bool) -> None:
    """Refuse to go on unless this file of results may be written. Nothing is changed."""
    refuse_other_kinds(path)
    check(path)
    files.refuse_to_replace(path, overwrite)


def _opens(path: Path, whole: bool) -> bool:
    """Whether it is one of our HDF5 files: by its header, or else by the `whole` of it."""
    if path.name in archive.ALL_NAMES:
        with contextlib.suppress(InputError), archive.opened(path) as file:
            return not whole or bool(hdf5.read(file))
    return False


def _is_sound_work(path: Path) -> bool:
    """It has one of our names, and reads as such a file of ours does."""
    if path.name in archive.ALL_NAMES:
        return _opens(path, whole=True)
    if path.name == tasks.CHECKPOINT_NAME:
        return tasks.Checkpoint.read(path) is not None
    if path.name == archive.PLAN_NAME or (path.parent.name == "launches" and path.suffix == ".json"):
        return _json_keys(path) >= _KEYS_OF_A_LAUNCH
    if path.name == FAILURE_NAME:
        return _json_keys(path) >= _KEYS_OF_A_FAILURE
    if re.fullmatch(r"summaries-[0-9a-f]{12}\.log", path.name):
        return any(files.entries(path))
    return bool(re.fullmatch(r"launches/array-\d+/\d+", "/".join(path.parts[-3:]))) and not path.stat().st_size


def _json_keys(path: Path) -> set[str]:
    """None, unless the file holds a JSON object."""
    try:
        return set(json.loads(path.read_bytes()).keys())
    except (OSError, ValueError, AttributeError, RecursionError):
        return set()


_MARKER = ".replaced"
_CONFLICTS_QUOTED = 4


def quoted(conflicts: list[str]) -> str:
    return "; ".join(conflicts[:_CONFLICTS_QUOTED])


def refuse(folder: Path, what: str, conflicts: list[str]) -> None:
    """Unless there are no `conflicts`, which say how the work in the folder differs. `what` names that work."""
    if conflicts:
        raise InputError(
            f"{folder} holds another {what}: {quoted(conflicts)}. "
            f"Choose another folder, or replace it with {switch('overwrite')}."
        )


def must_replace(
    folder: Path, what: str, conflicts: list[str], is_finished: Callable[[], bool], overwrite: bool
) -> bool:
    """`overwrite` replaces other work or finished work, and resumes the rest. Without it, other work is refused."""
    if not overwrite:
        refuse(folder, what, conflicts)
        return False
    return bool(conflicts) or is_finished()


def files_in(path: Path) -> Iterator[Path]:
    """The file itself, or all those in the folder, at any depth. Links to other folders are not followed."""
    if path.is_file():
        yield path
    for place, _, names in os.walk(path):
        yield from (Path(place, name) for name in sorted(names))


@dataclass(frozen=True)
class Aside:
    """Where the replaced work of a folder waits. Jobs that bring the same `token` share it."""

    folder: Path
    token: str

    @property
    def marker(self) -> Path:
        """Only a folder that has this file is ever emptied. Its time shows that the move is going on."""
        return self.folder / f"replaced-{self.token}" / _MARKER

    def create(self) -> bool:
        """False if another job came first."""
        return files.create_text(self.marker, "")

    def take_views(self) -> None:
        for path in views_in(self.folder):
            self._move(path)

    def take(self, paths: Iterable[Path]) -> None:
        """Move our files here, from among these files and folders, in their order. All others stay where they are."""
        for path in paths:
            for each in list(files_in(path)):
                set_aside_if_damaged(each)
            for each in [each for each in files_in(path) if may_replace(each)]:
                self._move(each)
            tidy(path)

    def _move(self, path: Path) -> None:
        target = self.marker.parent / path.relative_to(self.folder)
        with files.writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
            with ledger.entering(target, path):
                ledger.strike_off(path)
                path.rename(target)
        with contextlib.suppress(OSError):
            os.utime(self.marker, (time.time(),) * 2)


def remove_replaced(folder: Path) -> None:
    """Call it once the replacement is complete."""
    for marker in folder.glob(f"replaced-*/{_MARKER}"):
        if marker.is_file() and not marker.stat().st_size:
            for path in [each for each in files_in(marker.parent) if is_ours(each)]:
                remove(path)
            marker.unlink(missing_ok=True)
            tidy(marker.parent)
