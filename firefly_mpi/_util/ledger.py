"""Each output folder lists the files that we wrote there, with their checksums. results/ownership.py goes by that."""

import contextlib
import contextvars
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from firefly_mpi._util import files
from firefly_mpi.errors import InputError

NAME = ".firefly-written"
# A file is announced before it takes its name, so that no kill can leave one of ours unlisted.
_ANNOUNCED, _WRITTEN, _REMOVED = "announced", "written", "removed"
_BYTES_AT_A_TIME = 2**22
_as_a_stage = contextvars.ContextVar("as_a_stage", default=False)


@contextlib.contextmanager
def as_a_stage() -> Iterator[None]:
    """What is written in here is a stage of a larger analysis, and is told apart from a user's own run."""
    token = _as_a_stage.set(True)
    try:
        yield
    finally:
        _as_a_stage.reset(token)


def is_in_a_stage() -> bool:
    return _as_a_stage.get()


def stamp(path: Path) -> str | None:
    """A file's size and checksum. It is None for a link, a folder, or a file that cannot be read."""
    if path.is_symlink() or not path.is_file():
        return None
    size = checksum = 0
    with contextlib.suppress(OSError), open(path, "rb") as file:
        while block := file.read(_BYTES_AT_A_TIME):
            size += len(block)
            checksum = zlib.crc32(block, checksum)
        return f"{size}-{checksum:08x}"
    return None


@dataclass(frozen=True)
class History:
    """Of one name in a folder.

    Attributes:
        stamps: of all that we ever wrote under it. `of_stages` are those that a stage wrote.
        should_be_there: whether we left a file of that name.
    """

    stamps: frozenset[str]
    of_stages: frozenset[str]
    should_be_there: bool


def history(path: Path) -> History:
    own = [entry for entry in files.entries(path.with_name(NAME)) if entry["name"] == path.name]
    announced = [entry for entry in own if entry["state"] == _ANNOUNCED]
    settled = [entry["state"] for entry in own if entry["state"] != _ANNOUNCED]
    return History(
        stamps=frozenset(entry["stamp"] for entry in announced),
        of_stages=frozenset(entry["stamp"] for entry in announced if entry["stage"]),
        should_be_there=settled[-1:] == [_WRITTEN],
    )


def is_of_a_stage(path: Path) -> bool:
    """Whether the file is as a stage wrote it."""
    return stamp(path) in history(path).of_stages


def in_the_way(path: Path, writer: str = "firefly-mpi") -> InputError:
    return InputError(
        f"{path} is in the way. It is yours, not one that {writer} wrote, so it is never replaced. "
        "Move it, or choose another folder."
    )


@contextlib.contextmanager
def entering(path: Path, content: Path) -> Iterator[None]:
    """List the file `content` under the name `path`, which it takes in here."""
    entry = {"name": path.name, "state": _ANNOUNCED, "stamp": stamp(content), "stage": is_in_a_stage()}
    files.append(path.with_name(NAME), entry)
    yield
    files.append(path.with_name(NAME), {"name": path.name, "state": _WRITTEN})


def adopt(path: Path) -> None:
    """List a file that is there already."""
    with entering(path, path):
        pass


def strike_off(path: Path) -> None:
    """For a file that is moved or removed. One that later has its name is not taken for its damaged remains."""
    files.append(path.with_name(NAME), {"name": path.name, "state": _REMOVED})


def publish(partial: Path, path: Path) -> None:
    """As `files.publish`, and list the file."""
    with entering(path, partial):
        files.publish(partial, path)


def create_text(path: Path, text: str) -> bool:
    """As `files.create_text`, and list the file."""
    with files.replacing(path, lambda *_: None) as partial:
        partial.write_text(text, encoding="utf-8")
        with entering(path, partial):
            return files.create_text(path, text)


def write_bytes(path: Path, content: bytes) -> None:
    with files.replacing(path, publish) as partial:
        partial.write_bytes(content)


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))
