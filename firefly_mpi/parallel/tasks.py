"""Numbered tasks with their own random streams, so that no result depends on which rank did what, or when."""

import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.parallel.checkpoint import Checkpoint
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.parallel.records import Kind, from_arrays, to_arrays
from firefly_mpi.parallel.stopping import StopRequest, stopped_by


class Tasks:
    """Runs the tasks of one analysis.

    A task is a pure function of its index and its stream, and returns an array or a named record. A checkpoint is
    therefore just what has finished, and a run resumes by starting again and finding that done.
    """

    def __init__(
        self,
        pool: Pool,
        seed: int,
        progress: Progress | None = None,
        checkpoint: Checkpoint | None = None,
        stop: StopRequest | None = None,
    ) -> None:
        self.pool = pool
        self.progress = progress or Progress(visible=False)
        self.timings: dict[str, float] = {}
        self._seed = seed
        self._checkpoint = checkpoint
        self._stop = stop
        self._stage, self._step = "", 0

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._stage, self._step = name, 0
        start = time.perf_counter()
        with self.progress.stage(name):
            yield
        self.timings[name] = time.perf_counter() - start
        if self._checkpoint:
            self.pool.on_root(self._checkpoint.save_if_worth_it)

    def rng(self) -> np.random.Generator:
        """A fresh stream, the same on every rank."""
        self._step += 1
        return stream(self._seed, self._stage, self._step)

    def map(
        self, work: Callable[[int, np.random.Generator], Kind], kind: type[Kind], count: int, show_progress: bool = True
    ) -> list[Kind]:
        """Do tasks 0 to `count` − 1 over the ranks. Each returns a `kind`, as parallel/records.py describes."""
        self._step += 1
        stage, step = self._stage, self._step
        key = zlib.crc32(stage.encode()), step
        saved = self._checkpoint.finished(key) if self._checkpoint else {}
        done = {index: from_arrays(kind, fields) for index, fields in saved.items()}
        pending = [index for index in range(count) if index not in done]
        for finished in self.pool.rounds(lambda index: work(index, stream(self._seed, stage, step, index)), pending):
            done |= finished
            if self._checkpoint:
                self._checkpoint.record(key, {index: to_arrays(each) for index, each in finished.items()})
            if show_progress:
                self.progress.update(len(done) / count)
            self.stop_if_asked()
        return [done[index] for index in range(count)]

    def stop_if_asked(self) -> None:
        """Save a checkpoint if one is due, and stop if any rank has been asked to.

        This follows new work only, so a run that is stopped at once every time still gets to its end.
        """
        if not (self._checkpoint or self._stop):
            return

        def save_if_due() -> str:
            if self._checkpoint and self.pool.rank == 0 and self._checkpoint.is_due():
                self._checkpoint.save()
            return self._stop.reason() if self._stop else ""

        if reason := max(self.pool.on_all(save_if_due)):
            if self._checkpoint:
                self.pool.on_root(self._checkpoint.save)
            raise stopped_by(reason)


def chunks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
