"""Steps, and the store that keeps their results. One rule decides whether kept work still holds: its key is the same.

A key is what the work depends on, in a form that JSON can hold and on which all CPUs agree.

A step is a frozen dataclass. Its fields are its inputs, and those give its key. Its result is a typed record. So to
resume, to add work or to follow a changed setting, a command only asks for its steps again.
"""

import contextlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from functools import cached_property, partial, singledispatch
from pathlib import Path
from typing import Annotated, Any, ClassVar, Generic, TypeVar, get_args, get_type_hints

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.digests import digest, rounded
from firefly_mpi._util.documents import restored, stored
from firefly_mpi.config.documents import differences
from firefly_mpi.config.settings import Config, PythonPriors
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError, Stopped, switch
from firefly_mpi.inference.distributions import Distribution
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.models.priors import trial_values
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.stopping import stopped_by
from firefly_mpi.parallel.tasks import CHECKPOINT_NAME, Checkpoint, Tasks
from firefly_mpi.results import ownership
from firefly_mpi.store.jobs import Job, Size, check_memory, holding
from firefly_mpi.version import VERSION

# Under this name stand some values of an object from Python, which no file can hold.
FROM_PYTHON = "from_python"
_LEVELS = np.array([0.01, 0.3, 0.6, 0.99])

Value = TypeVar("Value")
# A field that follows from the others, or that changes no number. It is no part of a key.
Derived = Annotated[Value, "derived"]


@singledispatch
def described(value: Any) -> Any:
    """Of plain values, arrays, configurations, datasets and priors, and of dataclasses, mappings and lists of those."""
    if is_dataclass(value):
        names = [each.name for each in fields(value) if "derived" not in get_args(each.type)]
        return {name: described(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {str(name): described(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [described(each) for each in value]
    if value is None or isinstance(value, str | int | float):
        return rounded(value)
    raise TypeError(f"a {type(value).__name__} cannot be part of a key. Mark its field as Derived.")


@described.register
def _(samples: np.ndarray) -> str:
    """Computed numbers differ in their last bits between CPUs, so they count by their moments."""
    if not samples.size:
        return ""
    return f"{samples.size} {np.nanmean(samples):.13g} {np.nanstd(samples):.6g}"


@described.register
def _(config: Config) -> dict[str, Any]:
    return settings_that_matter(config.to_dict()) | {FROM_PYTHON: python_probes(config)}


@described.register
def _(dataset: Dataset) -> dict[str, str]:
    return dataset.fingerprint()


@described.register
def _(prior: ParameterPrior) -> list[Any]:
    return [quantiles_of(prior.free), described(prior.fixed)]


def quantiles_of(priors: Mapping[str, Distribution]) -> dict[str, list[str]]:
    """They tell priors apart, be they from a file or from Python."""
    return {name: [f"{value:.8g}" for value in prior.ppf(_LEVELS)] for name, prior in priors.items()}


def settings_that_matter(document: Mapping[str, Any]) -> dict[str, Any]:
    """All the settings that a result depends on. The data count by their content instead, so files may move."""
    settings = {
        key: value for key, value in document.items() if key not in ("data", "event", "slurm", "imr", "spectroscopy")
    }
    if "injection" in settings:  # Its numbers may have been drawn, with another CPU's rounding.
        settings["injection"] = rounded({key: value for key, value in settings["injection"].items() if key != "sxs"})
    if "segment" in settings:  # Those only tell how its time was found.
        settings["segment"] = {k: v for k, v in settings["segment"].items() if k not in ("trigger_time", "chosen")}
    settings["data"] = {}
    for name, table in document["data"].items():
        antenna = table.get("antenna")
        timing = {key: table[key] for key in ("peak_time", "peak_error") if key in table}
        settings["data"][name] = {"antenna": str(tuple(antenna) if isinstance(antenna, list) else antenna), **timing}
    return settings


def python_probes(config: Config) -> dict[str, list[str]]:
    """Some values of its priors, under the name of its set of modes. There are none if no prior is from Python."""
    if PythonPriors.of(config).by_key:
        with contextlib.suppress(Exception):  # Its fit will say what is wrong.
            return {"+".join(config.model.labels): [f"{value:.5g}" for value in trial_values(config)]}
    return {}


def conflicts(earlier: Mapping[str, Any], later: Mapping[str, Any]) -> list[str]:
    """How two descriptions differ, in a user's words. The settings of a `config` go by their own dotted keys.

    A change of settings often changes the data and the priors' values too. It alone is then the cause to name.
    """
    earlier, later = ({**each, **each.get("config", {}), "config": None} for each in (earlier, later))
    said = differences(earlier, later)
    if "package_version" in said:
        return [f"it was made by another version of firefly-mpi than {later['package_version']}"]
    if causes := [how for key, how in said.items() if not key.startswith(("dataset", FROM_PYTHON))]:
        return causes
    if detectors := [key.removeprefix("dataset.") for key in said if key.startswith("dataset.")]:
        return [f"the data of {' and '.join(detectors)} differ"]
    before, after = earlier.get(FROM_PYTHON, {}), later.get(FROM_PYTHON, {})
    if any(before[modes] != after[modes] for modes in before.keys() & after.keys()):
        return ["a model or a prior from Python gives other values"]
    return []


Result = TypeVar("Result")

LOG_NAME = f"{ownership.RESERVED}steps"


class Step(ABC, Generic[Result]):
    """Work for one rank. `described` says which types its fields may have, and `_util/documents.py` its result."""

    # Whether the store goes on keeping its result once the whole analysis is written.
    is_lasting: ClassVar[bool] = True

    @abstractmethod
    def run(self) -> Result:
        """Annotate what it returns: the store reads its results back as that type."""

    @property
    def kind(self) -> Any:
        return get_type_hints(self.run)["return"]

    @cached_property
    def inputs(self) -> dict[str, Any]:
        """All that its result depends on, as a file would give it back."""
        return json.loads(json.dumps(described(self) | {"package_version": VERSION}))

    @cached_property
    def key(self) -> str:
        return digest([type(self).__name__, self.inputs])


class SharedStep(Step[Result]):
    """Work that is cut into tasks. Ranks can share those, and a checkpoint keeps the ones that are done."""

    @property
    @abstractmethod
    def seed(self) -> int:
        """Of its tasks' random streams."""

    @abstractmethod
    def run_on(self, tasks: Tasks) -> Result:
        """Collective."""

    def run(self) -> Result:
        return self.run_on(Tasks(Pool(), self.seed))

    @property
    def kind(self) -> Any:
        return get_type_hints(self.run_on)["return"]


@dataclass(frozen=True)
class Failure:
    """Why one piece of work among many has no result."""

    cause: str
    bad_input: bool

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        if isinstance(error, InputError):
            return cls(str(error), bad_input=True)
        last_line = str(error).strip().rpartition("\n")[2]
        return cls(f"{type(error).__name__}: {last_line}", bad_input=False)


@dataclass(frozen=True)
class _Entry:
    """A step's result as JSON holds it."""

    key: str
    result: Any
    is_new: bool


class Store:
    """The steps of one output folder, in a log that only rank 0 writes. With no folder, nothing is kept.

    Making one, and each of its methods, is collective.
    """

    def __init__(self, job: Job, folder: Path | None = None) -> None:
        self.job = job
        self._log = folder / LOG_NAME if folder else None
        self._kept: dict[str, Any] = job.pool.on_root(self._read)
        self._lasting: set[str] = set()

    def get(self, step: Step[Result]) -> Result:
        return self.all([step])[0]

    def all(self, steps: Sequence[Step[Result]]) -> list[Result]:
        """Those that are not kept are dealt out over the ranks, in this order. So put the slowest first."""
        if self._log is None:
            return self.job.pool.map(lambda step: step.run(), steps)
        return self._dealt(steps, tolerated=())

    def attempts(self, steps: Sequence[Step[Result]]) -> list[Result | Failure]:
        """As `all`, but a step that fails does not stop the rest. The next launch tries it again."""
        return self._dealt(steps, tolerated=(Exception,))

    def together(self, step: SharedStep[Result]) -> Result:
        """All the ranks share its tasks. If they are stopped, the next launch goes on from there."""
        job = self.job
        if self._log is None:
            return step.run_on(Tasks(job.pool, step.seed, job.progress))
        key = job.pool.on_root(lambda: step.key)
        self._lasting.add(key)
        with contextlib.suppress(KeyError):
            return restored(step.kind, self._kept[key])
        path = self._log.with_name(f"{LOG_NAME}-{key}.npz")
        saved = job.pool.on_root(lambda: Checkpoint.read(path) or Checkpoint(path, {}))
        result = step.run_on(Tasks(job.pool, step.seed, job.progress, saved, job.stop))
        job.pool.on_root(lambda: self._append([_Entry(key, stored(result), is_new=True)]))
        return result

    def tidy(self) -> None:
        """Once the analysis is written: keep only the lasting steps that this launch asked for."""

        def rewrite(log: Path) -> None:
            lasting = [entry for entry in self._read().items() if entry[0] in self._lasting]
            files.write(log, lasting)
            for path in log.parent.glob(f"{LOG_NAME}-*.npz"):
                path.unlink()

        if log := self._log:
            self.job.pool.on_root(lambda: rewrite(log))

    @staticmethod
    def empty(folder: Path) -> None:
        """Forget all that this folder's store holds. It is for one rank."""
        for path in folder.glob(f"{LOG_NAME}*"):
            path.unlink()

    def _read(self) -> dict[str, Any]:
        return dict(files.entries(self._log)) if self._log else {}

    def _append(self, entries: Sequence[_Entry]) -> None:
        if self._log:
            for entry in entries:
                files.append(self._log, [entry.key, entry.result])

    def _dealt(self, steps: Sequence[Step], tolerated: tuple[type[Exception], ...]) -> list[Any]:
        def work(step: Step) -> _Entry | Failure:
            try:
                with contextlib.suppress(KeyError):  # It is not kept, or its record has gained a field since.
                    restored(step.kind, self._kept[step.key])
                    return _Entry(step.key, self._kept[step.key], is_new=False)
                return _Entry(step.key, stored(step.run()), is_new=True)
            except Stopped:
                raise
            except tolerated as error:
                return Failure.of(error)

        job = self.job
        results: dict[int, Any] = {}
        for finished in job.pool.rounds(lambda number: work(steps[number]), range(len(steps))):
            entries = {number: each for number, each in finished.items() if isinstance(each, _Entry)}
            results |= finished | {number: restored(steps[number].kind, own.result) for number, own in entries.items()}
            self._lasting |= {entry.key for number, entry in entries.items() if steps[number].is_lasting}
            job.progress.update(len(results) / len(steps))
            # Only new work is followed by a stop, so a job that is stopped at once every time still gets to its end.
            if new := [entry for entry in entries.values() if entry.is_new]:
                job.pool.on_root(partial(self._append, new))
                if job.stop and (reason := max(job.pool.share(job.stop.reason()))):
                    raise stopped_by(reason)
        return [results[number] for number in range(len(steps))]


def produce(
    job: Job,
    step: SharedStep[Result],
    size: Size,
    path: Path | None,
    overwrite: bool,
    write: Callable[[Result, Path], Result],
) -> Result:
    """Collective. Run a step whose result is a file that users open, from the checkpoint beside that `path`.

    `write` puts the step's key in the file. `size` is that of the result.
    """
    pool = job.pool
    if pool.size > 1 and len(set(pool.share(step.key))) > 1:
        raise InputError(
            "the ranks were given different analyses. Every rank must make the same call; "
            "for an analysis on each, pass comm=MPI.COMM_SELF."
        )
    pool.on_all(lambda: check_memory(size))
    if path is None:
        return Store(job).together(step)

    def prepare() -> Checkpoint:
        ownership.claim_result(path, overwrite)
        files.check_space(path.parent, 3 * size.bytes)  # The result, and the checkpoint while it is being replaced.
        place = path.with_name(CHECKPOINT_NAME)
        ownership.make_room(place)
        kept = Checkpoint.read(place)
        if kept and kept.identity == step.inputs:
            job.progress.say(f"resuming from {place}")
            return kept
        if kept and not overwrite:
            raise InputError(
                f"{place} belongs to another run: {ownership.quoted(conflicts(kept.identity, step.inputs))}. "
                f"Undo the change to resume it, or choose another folder, or replace it with {switch('overwrite')}."
            )
        return Checkpoint(place, step.inputs, least_seconds=job.least_seconds)

    with holding(job, path.parent):
        saved = pool.on_root(prepare)
        result = write(step.run_on(Tasks(pool, step.seed, job.progress, saved, job.stop)), path)
        pool.on_root(lambda: ownership.remove(saved.path))
    return result
