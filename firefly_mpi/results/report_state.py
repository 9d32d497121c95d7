"""Whether a folder's report is drawn. This is apart from the drawing, which is slow to import."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from firefly_mpi.errors import Stopped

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
