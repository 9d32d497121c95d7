"""Requests to stop early: signals and a time limit. They take effect when the ranks next meet."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


class StopRequest:
    def __init__(self, max_seconds: float | None = None) -> None:
        self._made_at, self._signal = time.monotonic(), ""
        self.limit(max_seconds)

    def limit(self, max_seconds: float | None) -> None:
        """Set the time limit, counted from when this request was made."""
        self._deadline = float("inf") if max_seconds is None else self._made_at + max_seconds

    def reason(self) -> str:
        """Why to stop, or an empty string."""
        return self._signal or ("the time limit" if time.monotonic() > self._deadline else "")

    @contextmanager
    def listening(self) -> Iterator["StopRequest"]:
        def note(number: int, _: Any) -> None:
            if self._signal == "Ctrl-C" and number == signal.SIGINT:
                raise KeyboardInterrupt
            self._signal = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name

        in_main_thread = threading.current_thread() is threading.main_thread()
        numbers = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT) if in_main_thread else ()
        earlier = {number: signal.signal(number, note) for number in numbers}
        try:
            yield self
        finally:
            for number, handler in earlier.items():
                signal.signal(number, handler)
