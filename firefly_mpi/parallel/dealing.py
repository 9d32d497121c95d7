"""Dealing out numbered pieces of work on demand, so that uneven ones leave no rank idle.

Rank 0 works like the others, so a thread of its own answers their requests.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from firefly_mpi.parallel.waiting import wait_until

_NAP_SECONDS = 1e-3


@contextmanager
def dealing(
    channel: Any, count: int, is_over: Callable[[], bool] = lambda: False, lead: int = 0
) -> Iterator[Iterator[int]]:
    """Collective over `channel`, a communicator that carries nothing else, or None for a rank alone.

    It gives each rank its share of the numbers from 0 to `count` − 1. The first go round the ranks, from that
    numbered `lead`. No more are dealt once `is_over` says so on rank 0, or a rank has failed.
    """
    rank, size = (channel.rank, channel.size) if channel else (0, 1)
    first = (rank - lead) % size
    if size == 1 or count <= size or not _has_threads():
        yield _in_turn(range(first, count, size), is_over)
    elif rank == 0:
        with _Dealer(channel, count, is_over).serving() as dealer:
            yield _first_and_then(first, dealer.take)
    else:
        failed = True
        try:
            yield _first_and_then(first, lambda: _ask(channel))
            failed = False
        finally:
            channel.send("failed" if failed else "done", 0)


def _has_threads() -> bool:
    from mpi4py import MPI

    return MPI.Query_thread() == MPI.THREAD_MULTIPLE


def _in_turn(numbers: range, is_over: Callable[[], bool]) -> Iterator[int]:
    for number in numbers:
        yield number
        if is_over():
            return


def _first_and_then(first: int, take: Callable[[], int | None]) -> Iterator[int]:
    yield first
    yield from iter(take, None)


def _ask(channel: Any) -> int | None:
    channel.send("more", 0)
    wait_until(lambda: channel.iprobe(0), longest_nap=_NAP_SECONDS)
    return channel.recv(source=0)


class _Dealer:
    def __init__(self, channel: Any, count: int, is_over: Callable[[], bool]) -> None:
        self._channel, self._is_over = channel, is_over
        self._numbers = iter(range(channel.size, count))
        self._has_stopped = False
        self._lock = threading.Lock()

    def take(self) -> int | None:
        # `is_over` can change its mind, but a rank that was turned away does not ask again, and would be left idle.
        with self._lock:
            if self._is_over():
                self._has_stopped = True
            return None if self._has_stopped else next(self._numbers, None)

    @contextmanager
    def serving(self) -> Iterator["_Dealer"]:
        thread, interval = threading.Thread(target=self._serve, daemon=True), sys.getswitchinterval()
        sys.setswitchinterval(_NAP_SECONDS / 2)  # Or Python would let a request wait for 5 ms.
        thread.start()
        try:
            yield self
        except BaseException:
            self._has_stopped = True
            raise
        finally:
            thread.join()
            sys.setswitchinterval(interval)

    def _serve(self) -> None:
        from mpi4py import MPI

        working = self._channel.size - 1
        status = MPI.Status()
        while working:
            # Some libraries report a message only to the probe after the one that received it.
            if not (self._channel.iprobe(status=status) or self._channel.iprobe(status=status)):
                time.sleep(_NAP_SECONDS)
            elif (message := self._channel.recv(source=status.source)) == "more":
                self._channel.send(self.take(), status.source)
            else:
                working -= 1
                if message == "failed":
                    self._has_stopped = True
