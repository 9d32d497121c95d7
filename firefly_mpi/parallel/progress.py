"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from firefly_mpi.parallel.launch import launcher

_SECONDS_BETWEEN_LINES = 10


def on_terminal() -> bool:
    """Under mpirun a rank writes to a pipe, so what counts is where the launcher writes."""
    if sys.stderr.isatty():
        return True
    with suppress(OSError, ValueError, IndexError):
        process = os.getppid()
        for _generation in range(3 if launcher() else 0):
            name, _, rest = Path(f"/proc/{process}/stat").read_text().partition("(")[2].rpartition(")")
            if name.startswith(("mpirun", "mpiexec", "orterun", "prterun")):
                return os.readlink(f"/proc/{process}/fd/2").startswith(("/dev/pts/", "/dev/tty"))
            process = int(rest.split()[1])
    return False


class Progress:
    def __init__(self, visible: bool) -> None:
        self.visible = visible
        self._bar: Any = None
        self._name = ""
        self._last_line = 0.0

    def say(self, message: str) -> None:
        if self.visible:
            print(message, file=sys.stderr, flush=True)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._name = name
        start = self._last_line = time.monotonic()
        if self.visible and on_terminal():
            from tqdm import tqdm

            layout = "{desc:<12}{percentage:3.0f}% |{bar}| {elapsed}"
            self._bar = tqdm(total=1.0, desc=name, bar_format=layout, ncols=72, nrows=9, leave=False, mininterval=0)
        try:
            yield
        finally:
            if self._bar is not None:
                self._bar.close()
                self._bar = None
        self.say(f"{name:<12}done in {time.monotonic() - start:.1f} s")

    def update(self, fraction: float) -> None:
        if self._bar is not None:
            self._bar.n = max(self._bar.n, min(fraction, 1.0))
            self._bar.refresh()
        elif time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            self.say(f"{self._name:<12}{fraction:.0%}")
