"""Requests to stop early: signals and a time limit. They take effect when the ranks next meet.

A signal cannot wait for a long task to end. So soon after it, all work that can be done again is abandoned.
"""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, TypeVar

from firefly_mpi.errors import Stopped

Value = TypeVar("Value")
# A task that ends this soon after a signal is still saved.
GRACE_SECONDS = 1.0
_WATCH_SECONDS = 0.2


class _Abandoned(BaseException):
    """Like Ctrl-C's own exception, it passes every handler of faults."""


def stopped_by(reason: str) -> Stopped:
    return Stopped(f"stopped by {reason}. The work so far is saved: run the same command to resume.")


@contextmanager
def every(seconds: float, action: Callable[[], None]) -> Iterator[None]:
    """A thread repeats the action, whatever the main thread is doing or waiting for."""
    has_ended = threading.Event()

    def repeat() -> None:
        while not has_ended.wait(seconds):
            action()

    thread = threading.Thread(target=repeat, daemon=True)
    thread.start()
    try:
        yield
    finally:
        has_ended.set()
        thread.join()


class StopRequest:
    # Signals are the whole process's, so at most one request hears them.
    listener: ClassVar["StopRequest | None"] = None

    def __init__(self, max_seconds: float | None = None) -> None:
        self._made_at = time.monotonic()
        self._signal = ""
        self._signalled_at = float("inf")
        self._may_abandon = False
        self.limit(max_seconds)

    def limit(self, max_seconds: float | None) -> None:
        """Set the time limit, counted from when this request was made."""
        self._deadline = float("inf") if max_seconds is None else self._made_at + max_seconds

    def reason(self) -> str:
        """Why to stop, or an empty string."""
        return self._signal or ("the time limit" if time.monotonic() > self._deadline else "")

    @contextmanager
    def listening(self) -> Iterator["StopRequest"]:
        if StopRequest.listener is self or threading.current_thread() is not threading.main_thread():
            yield self
            return
        earlier = {
            number: signal.signal(number, self._hear) for number in (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
        }
        earlier_listener = StopRequest.listener
        StopRequest.listener = self
        try:
            with every(_WATCH_SECONDS, self._break_in):
                yield self
        finally:
            StopRequest.listener = earlier_listener
            for number, handler in earlier.items():
                signal.signal(number, handler)

    def _hear(self, number: int, _: Any) -> None:
        if self._signal == "Ctrl-C" and number == signal.SIGINT:
            raise KeyboardInterrupt
        if not self._signal:
            self._signal = "Ctrl-C" if number == signal.SIGINT else signal.Signals(number).name
            self._signalled_at = time.monotonic()
        if self._must_abandon():
            raise _Abandoned

    def _must_abandon(self) -> bool:
        return self._may_abandon and time.monotonic() - self._signalled_at > GRACE_SECONDS

    def _break_in(self) -> None:
        """Only a signal's handler can break into the main thread. It is called again if a library swallows that."""
        if self._must_abandon():
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGUSR1)

    def unless_overdue(self, work: Callable[[], Value]) -> Value:
        if self._may_abandon:  # The outermost work is the one that is abandoned.
            return work()
        try:
            try:
                self._may_abandon = True
                if self._must_abandon():
                    raise _Abandoned
                return work()
            finally:
                self._may_abandon = False
        except _Abandoned:
            self._may_abandon = False
            raise stopped_by(self._signal) from None


def is_signalled() -> bool:
    return StopRequest.listener is not None and bool(StopRequest.listener._signal)


def abandonable(work: Callable[[], Value]) -> Value:
    """Do the work, unless a signal cuts it short: then raise Stopped. It must not talk to other ranks."""
    if StopRequest.listener is None or threading.current_thread() is not threading.main_thread():
        return work()
    return StopRequest.listener.unless_overdue(work)
