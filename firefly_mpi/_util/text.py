"""The one place where users' text files are opened and decoded."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from firefly_mpi.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read into advice."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise InputError(f"{path} is a folder. Name a file in it.") from None
    except PermissionError:
        raise InputError(f"{path} cannot be read: permission denied. Check its permissions.") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be read ({error}). It may be damaged: copy or download it again.") from None


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for zeros, encoding in ((head[1::2], "utf-16-le"), (head[0::2], "utf-16-be")):
        if len(zeros) > 1 and zeros.count(0) > 0.8 * len(zeros):
            return encoding
    return "utf-8"


@contextmanager
def open_text(path: Path) -> Iterator[IO[str]]:
    """Gzipped or not, in any Unicode encoding and with any line ends. Bytes of a legacy code page become U+FFFD."""
    with reading(path), open(path, "rb") as raw:
        stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        head = stream.peek(256)[:256]
        if _encoding(head) == "utf-8" and b"\0" in head:
            raise InputError(f"{path} is a binary file, where text is expected. Check the path, or export it as text.")
        yield io.TextIOWrapper(stream, _encoding(head), errors="replace")


def read_text(path: Path) -> str:
    with open_text(path) as file:
        return file.read()
