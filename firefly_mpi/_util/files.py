"""Writing files so that a kill spoils nothing. A reader sees the old file or the whole new one.

A log only grows, a line at a time. Each line has a checksum, so a kill or damage spoils only its own.
"""

import contextlib
import errno
import fcntl
import json
import os
import re
import secrets
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from firefly_mpi.errors import Busy, InputError, switch

LOCK_NAME = ".lock"
# It puts a finished partial file in the place of another.
Publish = Callable[[Path, Path], None]


def partial_path(path: Path) -> Path:
    """A name of its own for each writer, since without locks several may write one file at once."""
    return path.with_name(f".{path.name[:200]}.{secrets.token_hex(6)}.partial")


def is_partial(path: Path) -> bool:
    return bool(re.fullmatch(r"\..+\.[0-9a-f]{12}\.partial", path.name)) and path.is_file()


def remove_partial_files(folder: Path) -> None:
    """Those that killed jobs left behind. Call it only with the folder's lock."""
    for partial in filter(is_partial, folder.glob(".*.partial")):
        partial.unlink(missing_ok=True)


def publish(partial: Path, path: Path) -> None:
    """Put the finished partial file in place, durably."""
    with open(partial, "rb+") as file:
        os.fsync(file.fileno())
    os.replace(partial, path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write into advice."""
    try:
        yield
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "Free some space and run again" if full else "Choose a place that you can write to"
        raise InputError(f"cannot write {path}: {error.strerror or error}. {remedy}.") from None


@contextlib.contextmanager
def replacing(path: Path, put_in_place: Publish | None = None) -> Iterator[Path]:
    """A temporary path to write, which takes the place of `path` if all goes well."""
    partial = partial_path(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            (put_in_place or publish)(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def refuse_to_replace(path: Path, overwrite: bool) -> None:
    if os.path.exists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another place, or replace it with {switch('overwrite')}.")


def as_json(value: Any) -> str:
    """JSON has no NaN and no infinity, so they become null."""
    return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None), indent=2)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


def create_text(path: Path, text: str) -> bool:
    """Write the file whole, unless it exists. Of several processes that try at once, one succeeds, locks or none."""
    with replacing(path, lambda *_: None) as partial:
        partial.write_text(text, encoding="utf-8")
        try:
            os.link(partial, path)
        except OSError as error:
            if error.errno not in (errno.EEXIST, errno.EPERM, errno.EOPNOTSUPP):
                raise
            if os.path.lexists(path) or error.errno == errno.EEXIST:
                return False
            publish(partial, path)  # This file system has no hard links, so there is a moment's chance of a race.
    return True


def check_space(folder: Path, size: int) -> None:
    """Fail now if `size` bytes will not fit. Reserving them finds quotas too, which the free space hides."""
    if hasattr(os, "posix_fallocate"):
        with writing(folder), tempfile.TemporaryFile(dir=folder) as probe:
            try:
                os.posix_fallocate(probe.fileno(), 0, size)
            except OSError as error:
                if error.errno not in (errno.EOPNOTSUPP, errno.EINVAL):
                    raise


@contextlib.contextmanager
def locked(folder: Path, shared: bool = False, wait: bool = False, name: str = LOCK_NAME) -> Iterator[bool]:
    """Create a folder and keep other jobs out of it. The lock dies with the process, so none is ever left stale.

    Yields False where the file system has no locks.
    """
    with contextlib.ExitStack() as stack:
        with writing(folder):
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(open(folder / name, "a+"))
        try:
            fcntl.flock(lock, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
            held = True
        except BlockingIOError:
            raise Busy(f"another job is writing {folder}. Wait for it, or choose another folder.") from None
        except OSError:
            held = False
        yield held


def append(path: Path, entry: Any, is_durable: bool = False) -> None:
    """`entry` is anything that JSON can hold. A durable one survives a power cut."""
    with writing(path), open(path, "a", encoding="ascii") as file:
        file.write(_line(entry))
        if is_durable:
            file.flush()
            os.fsync(file.fileno())


def write(path: Path, every: Iterable[Any]) -> None:
    """Replace the whole log."""
    write_text(path, "".join(map(_line, every)))


def _line(entry: Any) -> str:
    text = json.dumps(entry)
    return f"\n{zlib.crc32(text.encode()):08x} {text}\n"


def entries(path: Path) -> Iterator[Any]:
    """The sound ones. A file that is not there has none."""
    if not path.is_file():
        return
    with open(path, "rb") as file:
        for line in file:
            stated, _, text = line.rstrip(b"\n").partition(b" ")
            if text and stated == b"%08x" % zlib.crc32(text):
                yield json.loads(text)
