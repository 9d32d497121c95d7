"""Progress on standard error: a bar on a terminal, and plain lines in a log."""

import os
import sys
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from firefly_mpi.parallel.launch import launcher
from firefly_mpi.parallel.stopping import every

_SECONDS_BETWEEN_LINES = 10
# A log is never silent for much longer.
LONGEST_SILENCE = 30.0
# A stage's own name keys its random streams, so it must stay. These are what users are told.
_IN_USERS_WORDS = {
    "whole merger": "fitting the whole merger",
    "census": "finding the modes",
    "scan": "fits from each start",
    "findings": "judging each fit's modes",
    "best": "fitting the best modes",
    "mocks": "making mock mergers",
    "mock fits": "testing the mocks' modes",
    "Kerr fits": "fits with deviations",
    "variations": "fits with other settings",
    "remnants": "their remnants",
    "pooling": "other times and skies",
    "sweep": "the modes at every start",
    "post-merger": "the remnant from the peak",
    "its mocks": "the mocks' remnants",
    "mocks of the whole merger": "testing the mocks' 220",
}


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


def in_words(seconds: float) -> str:
    """A rough duration."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Where several share the terminal, each has a `prefix` for its lines, and none has a bar."""

    def __init__(self, visible: bool, prefix: str = "", has_bar: bool = True) -> None:
        self.visible = visible
        self._prefix = prefix
        self._has_bar = has_bar
        self._bar: Any = None
        self._name = ""
        self._last_line = self._last_said = time.monotonic()

    def say(self, message: str) -> None:
        if self.visible:
            self._last_said = time.monotonic()
            sys.stderr.write(f"{self._prefix}{message}\n")
            sys.stderr.flush()

    def never_silent(self) -> AbstractContextManager[None]:
        """In a log, a thread says that the job is alive."""
        start = time.monotonic()

        def break_silence() -> None:
            if time.monotonic() - self._last_said > LONGEST_SILENCE:
                self.say(f"{self._name or 'working '}still running, {in_words(time.monotonic() - start)} in all")

        return every(LONGEST_SILENCE / 10, break_silence) if self.visible and not on_terminal() else nullcontext()

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._name = name = f"{_IN_USERS_WORDS.get(name, name):<26}"
        start = self._last_line = time.monotonic()
        if self.visible and self._has_bar and on_terminal():
            from tqdm import tqdm

            layout = "{desc}{percentage:3.0f}% |{bar}| {elapsed}"
            self._bar = tqdm(total=1.0, desc=name, bar_format=layout, ncols=72, nrows=9, leave=False, mininterval=0)
        try:
            yield
        finally:
            self._name = ""
            if self._bar is not None:
                self._bar.close()
                self._bar = None
        self.say(f"{name}done in {time.monotonic() - start:.1f} s")

    def update(self, fraction: float) -> None:
        if self._bar is not None:
            self._bar.n = max(self._bar.n, min(fraction, 1.0))
            self._bar.refresh()
        elif time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            self.say(f"{self._name}{fraction:.0%}")
