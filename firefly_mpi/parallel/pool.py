"""A schwimmbad pool in which every rank runs the same program, and pieces of work are dealt out on demand.

Rank 0 works like the others, so a thread of its own answers their requests.
"""

import os
import sys
import threading
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, TypeVar

from schwimmbad import MPIPool

from firefly_mpi.errors import InputError, Stopped
from firefly_mpi.parallel import stopping


def wait_until(is_ready: Callable[[], bool], patience: float = float("inf"), longest_nap: float = 0.01) -> bool:
    """False if `patience` seconds pass first."""
    start = time.monotonic()
    while not is_ready():
        waited = time.monotonic() - start
        if waited > patience:
            return False
        if waited < 1e-3:
            os.sched_yield()
        else:
            time.sleep(min(waited / 20, longest_nap))
    return True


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
        with _serving(channel, count, is_over) as take:
            yield chain([first], iter(take, None))
    else:
        failed = True
        try:
            yield chain([first], iter(lambda: _ask(channel), None))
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


def _ask(channel: Any) -> int | None:
    channel.send("more", 0)
    wait_until(lambda: channel.iprobe(0), longest_nap=_NAP_SECONDS)
    return channel.recv(source=0)


@contextmanager
def _serving(channel: Any, count: int, is_over: Callable[[], bool]) -> Iterator[Callable[[], int | None]]:
    """On rank 0, a thread deals to the other ranks until each has ended. It yields the way to take a number."""
    from mpi4py import MPI

    numbers = iter(range(channel.size, count))
    has_stopped = threading.Event()
    lock = threading.Lock()

    def take() -> int | None:
        # `is_over` can change its mind, but a rank that was turned away does not ask again, and would be left idle.
        with lock:
            if is_over():
                has_stopped.set()
            return None if has_stopped.is_set() else next(numbers, None)

    def serve() -> None:
        working = channel.size - 1
        status = MPI.Status()
        while working:
            # Some libraries report a message only to the probe after the one that received it.
            if not (channel.iprobe(status=status) or channel.iprobe(status=status)):
                time.sleep(_NAP_SECONDS)
            elif (message := channel.recv(source=status.source)) == "more":
                channel.send(take(), status.source)
            else:
                working -= 1
                if message == "failed":
                    has_stopped.set()

    interval = sys.getswitchinterval()
    sys.setswitchinterval(_NAP_SECONDS / 2)  # Or Python would let a request wait for 5 ms.
    thread = threading.Thread(target=serve, daemon=True)
    thread.start()
    try:
        yield take
    except BaseException:
        has_stopped.set()
        raise
    finally:
        thread.join()
        sys.setswitchinterval(interval)


Value = TypeVar("Value")
# Ranks meet this often, to share results, show progress and notice a signal. Each meeting leaves them idle for part
# of a task, so where tasks are long they meet up to twenty times less often.
ROUND_SECONDS, _LONG_TASK_SECONDS, _MOST_STRETCH = 0.5, 0.03, 20
# How long a failing rank waits to learn whether all the others are failing with it.
GRACE_SECONDS = 5.0


class RankError(RuntimeError):
    """An unexpected exception on another rank. The message holds its traceback."""


@dataclass(frozen=True)
class _Failure:
    """An exception in a form that can always be sent."""

    kind: type[Exception]
    message: str


class Pool(MPIPool):
    """All methods are collective: every rank calls them, in the same order, and gets the whole answer.

    Unlike schwimmbad's own, workers do not loop and exit, so a collective write can follow a map, and functions
    are never pickled. With no communicator it is a pool of one that never touches MPI.
    """

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = comm.rank if comm else 0
        self.size: int = comm.size if comm else 1
        self._failure_channel = comm.Dup() if self.size > 1 else None
        self._dealing_channel = comm.Dup() if self.size > 1 else None
        # The ranks take turns to get a round's first task. Else few tasks would always fall to the same few ranks.
        self._lead = 0

    def close(self) -> None:
        if self._failure_channel:
            self._failure_channel.Free()
            self._dealing_channel.Free()  # type: ignore[union-attr]
            self._failure_channel = self._dealing_channel = None

    def wait(self, callback: Any = None) -> None:
        """Wait for the other ranks."""
        if self.size > 1:
            wait_until(self.comm.Ibarrier().Test)

    def share(self, value: Value) -> list[Value]:
        """Every rank's value, in rank order."""
        if self.size == 1:
            return [value]
        self.wait()
        return self.comm.allgather(value)

    def on_all(self, action: Callable[[], Value]) -> list[Value]:
        """What the action returns on each rank. If it raises on any, it raises on all."""
        try:
            outcome = action()
        except Exception as error:
            if isinstance(error, InputError | Stopped):
                self.share(_Failure(type(error), str(error)))
            else:
                self.share(_Failure(RankError, f"rank {self.rank} failed:\n{traceback.format_exc()}"))
            raise
        outcomes = self.share(outcome)
        for each in outcomes:
            if isinstance(each, _Failure):
                raise each.kind(each.message)
        return outcomes

    def on_root(self, action: Callable[[], Value]) -> Value:
        """What the action returns, or raises, on rank 0 alone."""
        outcomes: list[Any] = self.on_all(action if self.rank == 0 else lambda: None)
        return outcomes[0]

    def on_root_abandonably(self, action: Callable[[], Value]) -> Value:
        """As `on_root`, for long work that a signal may cut short."""
        return self.on_root(partial(stopping.abandonable, action))

    def rounds(self, work: Callable[[int], Value], indices: Iterable[int]) -> Iterator[dict[int, Value]]:
        """Do the work for each index, yielding what all the ranks have finished each time that they meet.

        If a signal makes a rank abandon a task, what is finished is yielded once more, and then Stopped is raised.
        """
        pending = list(indices)

        def my_turn() -> tuple[dict[int, Value], str]:
            finished = {}
            start = time.monotonic()
            task_began = start
            longest = 0.0

            def is_over() -> bool:
                if stopping.is_signalled():
                    return True
                now = time.monotonic()
                stretch = min(max(longest, now - task_began) / _LONG_TASK_SECONDS, _MOST_STRETCH)
                return now - start > ROUND_SECONDS * max(stretch if self.size > 1 else 1, 1)

            with dealing(self._dealing_channel, len(pending), is_over, self._lead) as positions:
                for position in positions:
                    task_began = time.monotonic()
                    try:
                        finished[pending[position]] = stopping.abandonable(partial(work, pending[position]))
                    except Stopped as stop:
                        return finished, str(stop)
                    longest = max(longest, time.monotonic() - task_began)
            return finished, ""

        while pending:
            turns = self.on_all(my_turn)
            finished = {index: value for part, _ in turns for index, value in part.items()}
            self._lead = (self._lead + len(finished)) % self.size
            pending[:] = [index for index in pending if index not in finished]
            yield finished
            if message := max(message for _, message in turns):
                raise Stopped(message)

    def map(self, worker: Callable[[Any], Value], tasks: Sequence[Any], callback: Any = None) -> list[Value]:
        results: dict[int, Value] = {}
        for finished in self.rounds(lambda index: worker(tasks[index]), range(len(tasks))):
            results |= finished
        return list(self._call_callback(callback, (results[index] for index in range(len(tasks)))))

    def in_groups(self, group_size: int, count: int, work: Callable[["Pool", int], None]) -> None:
        """Form groups of neighbouring ranks, and have each call `work` together on numbers below `count`, on demand."""
        is_leader = self.rank % group_size == 0
        is_split = self.size > 1 and group_size > 1
        own = self.comm.Split(self.rank // group_size, self.rank) if is_split else None
        leaders = self.comm.Split(int(is_leader), self.rank) if self.size > 1 else None

        def take_part() -> None:
            with dealing(leaders if is_leader else None, count) as numbers:
                while (number := group.on_root(lambda: next(numbers, None))) is not None:
                    work(group, number)

        try:
            with Pool(own) as group:
                self.on_all(take_part)
        finally:
            for comm in filter(None, (own, leaders)):
                comm.Free()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Let an exception through if every rank has one. Otherwise end the job, for the rest would wait for ever."""
        try:
            yield
        except BaseException as error:
            if self._failure_channel and not wait_until(self._failure_channel.Ibarrier().Test, GRACE_SECONDS):
                at_fault = isinstance(error, InputError)
                message = error if at_fault else traceback.format_exc()
                print(f"firefly-mpi: rank {self.rank} failed: {message}", file=sys.stderr, flush=True)
                self.comm.Abort(2 if at_fault else 1)
            raise
