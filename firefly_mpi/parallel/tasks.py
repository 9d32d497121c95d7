"""Numbered tasks with their own random streams, so that no result depends on which rank did what; and their checkpoint.

A checkpoint is a NumPy archive of the finished tasks: it has checksums, and holds no pickles.
"""

import json
import time
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast, get_type_hints

import numpy as np

from firefly_mpi._util import files, ledger
from firefly_mpi._util.streams import stream
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.parallel.stopping import StopRequest, stopped_by

Kind = TypeVar("Kind")


def to_arrays(record: Any, path: str = "") -> dict[str, np.ndarray]:
    """Every field as an array, by its dotted name."""
    if not is_dataclass(record):
        return {path: np.asarray(record)}
    arrays: dict[str, np.ndarray] = {}
    for each in fields(record):
        arrays |= to_arrays(getattr(record, each.name), f"{path}.{each.name}")
    return arrays


def from_arrays(kind: type[Kind], arrays: Mapping[str, np.ndarray], path: str = "") -> Kind:
    """The inverse of `to_arrays`."""
    if not is_dataclass(kind):
        value: Any = arrays[path] if kind is np.ndarray else arrays[path].item()
        return value
    return kind(**{name: from_arrays(own, arrays, f"{path}.{name}") for name, own in _types_of(kind).items()})


_types_of = cache(get_type_hints)


def joined(records: Sequence[Kind]) -> Kind:
    """One record with the rows of them all. Every field must be an array of rows."""
    kind: Any = type(records[0])
    if not is_dataclass(records[0]):
        return cast(Kind, np.concatenate(cast(Any, records)))
    return kind(**{name: joined([getattr(each, name) for each in records]) for name in _types_of(kind)})


def rows_of(record: Kind, rows: np.ndarray | slice) -> Kind:
    """Chosen rows of every field."""
    kind: Any = type(record)
    if not is_dataclass(record):
        return cast(Kind, np.asarray(record)[rows])
    return kind(**{name: rows_of(getattr(record, name), rows) for name in _types_of(kind)})


CHECKPOINT_NAME = "checkpoint.npz"
INTERVAL_SECONDS = 30
# For the first save, and at the end of a stage: less work than this is quicker to do again than to save.
LEAST_SECONDS = 0.3
# By stage, step and task, the fields of what the task returned.
Finished = dict[tuple[int, int], dict[int, dict[str, np.ndarray]]]


@dataclass
class Checkpoint:
    """`identity` tells what was being computed, so that one analysis is never resumed from another's work."""

    path: Path
    identity: dict[str, Any]
    tasks: Finished = field(default_factory=dict)
    least_seconds: float = LEAST_SECONDS
    has_news: bool = False
    saved_at: float | None = None
    made_at: float = field(default_factory=time.monotonic)

    def save_if_due(self) -> None:
        self.save(self.least_seconds if self.saved_at is None else INTERVAL_SECONDS)

    def save(self, after: float = 0) -> None:
        """Unless it was saved less than `after` seconds ago."""
        if not self.has_news or time.monotonic() - (self.saved_at or self.made_at) < after:
            return
        entries, contents = [], []
        for key, results in self.tasks.items():
            for index, arrays in results.items():
                entries += [(key, index, name, array.dtype.str, array.shape) for name, array in arrays.items()]
                contents += [array.tobytes() for array in arrays.values()]
        header = json.dumps({"identity": self.identity, "fields": entries}).encode()
        with files.replacing(self.path, ledger.publish) as partial, open(partial, "wb") as file:
            np.savez(file, header=np.frombuffer(header, np.uint8), values=np.frombuffer(b"".join(contents), np.uint8))
        self.saved_at = time.monotonic()
        self.has_news = False

    @classmethod
    def read(cls, path: Path) -> "Checkpoint | None":
        """None if the file is damaged."""
        try:
            with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
                header = json.loads(file["header"].tobytes())
                values = file["values"]
            finished: Finished = {}
            start = 0
            # An earlier version's file has no fields. It is then refused by the version in its identity.
            for key, index, name, dtype, shape in header.get("fields", []):
                array = np.frombuffer(values, dtype, int(np.prod(shape)), start).reshape(shape)
                finished.setdefault((key[0], key[1]), {}).setdefault(index, {})[name] = array.copy()
                start += array.nbytes
            return cls(path, dict(header["identity"]), finished)
        except Exception:  # Damage can surface as almost any exception of zipfile, NumPy or json.
            return None


@dataclass(eq=False)
class Tasks:
    """Runs the tasks of one analysis.

    A task is a pure function of its index and its stream, and returns an array or a named record. A checkpoint is
    therefore just what has finished, and a run resumes by starting again and finding that done.
    """

    pool: Pool
    seed: int
    progress: Progress = field(default_factory=lambda: Progress(visible=False))
    checkpoint: Checkpoint | None = None
    stop: StopRequest | None = None
    timings: dict[str, float] = field(default_factory=dict, init=False)
    _stage: str = field(default="", init=False)
    _step: int = field(default=0, init=False)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        self._stage = name
        self._step = 0
        start = time.perf_counter()
        with self.progress.stage(name):
            yield
        self.timings[name] = time.perf_counter() - start
        if checkpoint := self.checkpoint:
            self.pool.on_root(lambda: checkpoint.save(checkpoint.least_seconds))

    def rng(self) -> np.random.Generator:
        """A fresh stream, the same on every rank."""
        self._step += 1
        return stream(self.seed, self._stage, self._step)

    def map(
        self, work: Callable[[int, np.random.Generator], Kind], kind: type[Kind], count: int, show_progress: bool = True
    ) -> list[Kind]:
        """Do tasks 0 to `count` − 1 over the ranks. Each returns a `kind`, as parallel/tasks.py describes."""
        self._step += 1
        stage, step = self._stage, self._step
        key = zlib.crc32(stage.encode()), step
        saved = self.checkpoint.tasks.setdefault(key, {}) if self.checkpoint else {}
        done = {index: from_arrays(kind, fields) for index, fields in saved.items()}
        pending = [index for index in range(count) if index not in done]
        for finished in self.pool.rounds(lambda index: work(index, stream(self.seed, stage, step, index)), pending):
            done |= finished
            if self.checkpoint:
                saved |= {index: to_arrays(each) for index, each in finished.items()}
                self.checkpoint.has_news = True
            if show_progress:
                self.progress.update(len(done) / count)
            self.stop_if_asked()
        return [done[index] for index in range(count)]

    def stop_if_asked(self) -> None:
        """Save a checkpoint if one is due, and stop if any rank has been asked to.

        This follows new work only, so a run that is stopped at once every time still gets to its end.
        """
        if not (self.checkpoint or self.stop):
            return

        def save_if_due() -> str:
            if self.checkpoint and self.pool.rank == 0:
                self.checkpoint.save_if_due()
            return self.stop.reason() if self.stop else ""

        if reason := max(self.pool.on_all(save_if_due)):
            if self.checkpoint:
                self.pool.on_root(self.checkpoint.save)
            raise stopped_by(reason)


def chunks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]
