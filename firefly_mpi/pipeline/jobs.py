"""An output folder: one job at a time, a checkpoint while it runs, and a result file when it is done."""

import contextlib
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from firefly_mpi._util import files
from firefly_mpi.compiled.cache import is_cold
from firefly_mpi.config.documents import differences
from firefly_mpi.errors import InputError
from firefly_mpi.parallel import hdf5, launch, memory
from firefly_mpi.parallel.checkpoint import Checkpoint, Finished
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.parallel.stopping import StopRequest
from firefly_mpi.parallel.tasks import Tasks
from firefly_mpi.results import archive, storage
from firefly_mpi.results.figure_names import remove_report
from firefly_mpi.results.record import Record
from firefly_mpi.version import VERSION

Product = TypeVar("Product")
CHECKPOINT_NAME = "checkpoint.npz"
# Measured: samples are held by their tasks, by the checkpoint, joined, and again while they are sent or written.
_WORK_SPACE_BYTES, _COPIES_IN_MEMORY = 40e6, 4.5


@dataclass(frozen=True)
class Job:
    """The ranks that work together, how they report, and what may stop them."""

    pool: Pool
    progress: Progress
    stop: StopRequest | None = None

    def announce(self, what: object) -> None:
        ranks = f"{self.pool.size} ranks" if self.pool.size > 1 else "1 rank"
        writer = "parallel" if self.pool.comm is not None and hdf5.is_parallel() else "serial"
        self.progress.say(f"firefly-mpi {VERSION}: {what}, on {ranks}, with {writer} HDF5")
        if is_cold():
            self.progress.say("compiling the kernels, which takes some seconds this once")


@contextlib.contextmanager
def start_job(progress: bool, stop: StopRequest | None = None, comm: Any = None) -> Iterator[Job]:
    with contextlib.ExitStack() as stack:
        if stop:
            stack.enter_context(stop.listening())
        pool = stack.enter_context(Pool(launch.world() if comm is None else comm))
        stack.enter_context(pool.guard())
        yield Job(pool, Progress(progress and pool.rank == 0), stop)


@contextlib.contextmanager
def holding(job: Job, folder: Path, shared: bool = False) -> Iterator[None]:
    """Collective. Rank 0 holds the folder's lock."""
    with contextlib.ExitStack() as stack:
        has_lock = job.pool.on_root(lambda: stack.enter_context(files.locked(folder, shared)))
        if has_lock and not shared:
            job.pool.on_root(lambda: files.remove_partial_files(folder))
        if not has_lock:
            job.progress.say(
                f"note: the file system of {folder} has no locks, so take care that no other job writes it"
            )
        yield


def _how_they_differ(earlier: dict[str, Any], later: dict[str, Any]) -> list[str]:
    """Of two identities. Their `likelihood` holds computed numbers, which may differ in their last digits."""
    said = [
        f"the data of {key.removeprefix('segments.')} differ" if key.startswith("segments.") else how
        for key, how in differences(earlier, later).items()
        if key != "likelihood"
    ]
    if not said and not np.allclose(earlier["likelihood"], later["likelihood"], rtol=1e-6, equal_nan=True):
        return ["the model, or a prior from Python, gives other values"]
    return said


def working_memory(size: int) -> float:
    """What a rank needs beyond the loaded program, in bytes, for a result of about `size` bytes."""
    return _WORK_SPACE_BYTES + _COPIES_IN_MEMORY * size


def _check_memory(size: int) -> None:
    needed, (room, limit) = working_memory(size), memory.room()
    if needed > room:
        raise InputError(
            f"resampling.n_target: each rank needs about {needed / 1e6:.0f} MB more for these sizes, and {limit} "
            f"leaves it {max(room, 0) / 1e6:.0f} MB. Lower it, or give each rank more memory."
        )


def _resumed(job: Job, path: Path, identity: dict[str, Any]) -> Finished:
    if not path.exists():
        return {}
    checkpoint = Checkpoint.read(path)
    if checkpoint is None:
        aside = path.with_name(f"checkpoint.damaged-{time.strftime('%Y%m%d-%H%M%S')}.npz")
        with files.writing(aside):
            path.rename(aside)
        job.progress.say(f"{path} is damaged. It is set aside as {aside.name}, and the run starts afresh.")
        return {}
    if said := _how_they_differ(checkpoint.identity, identity):
        raise InputError(
            f"{path} belongs to another run: {'; '.join(said[:4])}. "
            "Undo the change to resume it, or choose another folder, or delete that file."
        )
    job.progress.say(f"resuming from {path}")
    return checkpoint.tasks


def produce(
    job: Job,
    folder: Path | None,
    overwrite: bool,
    identity: dict[str, Any],
    size: int,
    compute: Callable[[Tasks], Record],
) -> Record:
    """The result of one analysis. The arguments are those of `resumable`."""

    def write(result: Record, path: Path) -> Record:
        job.pool.on_root(lambda: remove_report(path.parent))
        hdf5.write(job.pool, path, storage.to_tree(result))
        return replace(result, path=path)

    return resumable(job, folder / archive.FILE_NAME if folder else None, overwrite, identity, size, compute, write)


def resumable(
    job: Job,
    path: Path | None,
    overwrite: bool,
    identity: dict[str, Any],
    size: int,
    compute: Callable[[Tasks], Product],
    write: Callable[[Product, Path], Product],
) -> Product:
    """Compute something, resuming from the checkpoint beside `path`, and write it there.

    `identity` is all that the result depends on, with its `seed`; `size` estimates its bytes.
    """
    pool, identity = job.pool, identity | {"package_version": VERSION}
    if any(_how_they_differ(other, identity) for other in pool.share(identity)):
        raise InputError(
            "the ranks were given different analyses. Every rank must make the same call; "
            "for an analysis on each, pass comm=MPI.COMM_SELF."
        )
    pool.on_all(lambda: _check_memory(size))
    if path is None:
        return compute(Tasks(pool, identity["seed"], job.progress))
    folder, checkpoint_path = path.parent, path.with_name(CHECKPOINT_NAME)

    def prepare() -> Finished:
        archive.refuse_other_kinds(path)
        files.refuse_to_replace(path, overwrite)
        files.check_space(folder, 3 * size)  # The result, and the checkpoint while it is being replaced.
        return _resumed(job, checkpoint_path, identity)

    with holding(job, folder):
        checkpoint = Checkpoint(checkpoint_path, identity, pool.on_root(prepare))
        product = write(compute(Tasks(pool, identity["seed"], job.progress, checkpoint, job.stop)), path)
        pool.on_root(lambda: checkpoint_path.unlink(missing_ok=True))
    return product
