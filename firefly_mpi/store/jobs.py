"""A job: its ranks, the lock on its output folder, and the memory that it needs."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files, memory
from firefly_mpi.compiled.cache import is_cold
from firefly_mpi.compiled.lanes import WIDTH
from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes.careful import CarefulProposal
from firefly_mpi.inference.amplitudes.integrals import accumulate
from firefly_mpi.inference.amplitudes.prior import AmplitudeLaw, AmplitudePrior
from firefly_mpi.inference.amplitudes.proposals import PlainProposal
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.sinusoids import SinusoidLikelihood
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.parallel import hdf5, launch
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.parallel.stopping import StopRequest
from firefly_mpi.parallel.tasks import LEAST_SECONDS
from firefly_mpi.version import VERSION

# Measured: samples are held by their tasks, by the checkpoint, joined, and again while they are sent or written.
_WORK_SPACE_BYTES, _COPIES_IN_MEMORY = 40e6, 4.5


@dataclass(frozen=True)
class Job:
    """The ranks that work together, how they report, and what may stop them."""

    pool: Pool
    progress: Progress
    stop: StopRequest | None = None
    # Less work than this is quicker to do again than to save.
    least_seconds: float = LEAST_SECONDS

    @classmethod
    def alone(cls, pool: Pool | None = None) -> "Job":
        """With nothing to say and nothing to stop it; by default on this process only."""
        return cls(pool or Pool(), Progress(visible=False))

    def quietly(self, pool: Pool | None = None) -> "Job":
        """The same job, or a group of its ranks, with nothing to say."""
        return Job(pool or self.pool, Progress(visible=False), self.stop)

    def announce(self, what: object) -> None:
        """Collective. On first use, the ranks then compile different kernels."""
        ranks = f"{self.pool.size} ranks" if self.pool.size > 1 else "1 rank"
        writer = "parallel" if self.pool.comm is not None and hdf5.is_parallel() else "serial"
        self.progress.say(f"firefly-mpi {VERSION}: {what}, on {ranks}, with {writer} HDF5")
        if any(self.pool.share(is_cold())):
            self.progress.say("compiling the kernels, which takes some seconds this once")
            self.pool.map(lambda call: call(), [_call_likelihood, _call_careful, _call_plain])


def _call_likelihood() -> None:
    """This and the next two each call some of the kernels that any fit needs. Others compile when they are needed."""
    samples = np.arange(32.0)
    likelihood = SinusoidLikelihood([np.cos(samples)], [Whitener(0.5**samples)], [1.0])
    likelihood.by_overlaps(np.array([[-0.1 + 1j]]), np.ones((1, 1, 1), complex))


def _call_careful() -> None:
    gaussians, prior = _one_mode()
    rng = np.random.default_rng(0)
    CarefulProposal(gaussians, prior, {}, rng).block(WIDTH, keep=True)


def _call_plain() -> None:
    gaussians, prior = _one_mode()
    rng = np.random.default_rng(0)
    accumulate(PlainProposal(gaussians, prior, rng), (1, 2), WIDTH, rng)


def _one_mode() -> tuple[Gaussians, AmplitudePrior]:
    return Gaussians(np.eye(3)[None]), AmplitudePrior([AmplitudeLaw("flat", high=1.0)])


@contextlib.contextmanager
def start_job(progress: bool, stop: StopRequest | None = None, comm: Any = None) -> Iterator[Job]:
    with contextlib.ExitStack() as stack:
        if stop:
            stack.enter_context(stop.listening())
        pool = stack.enter_context(Pool(launch.world() if comm is None else comm))
        stack.enter_context(pool.guard())
        job = Job(pool, Progress(progress and pool.rank == 0), stop)
        stack.enter_context(job.progress.never_silent())
        yield job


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


def working_memory(size: int) -> float:
    """What a rank needs beyond the loaded program, in bytes, for a result of about `size` bytes."""
    return _WORK_SPACE_BYTES + _COPIES_IN_MEMORY * size


@dataclass(frozen=True)
class Size:
    """Roughly how large a result is, and the key or option that sets that."""

    bytes: int
    set_by: str = "resampling.n_target"
    remedy: str = "Lower it"


def check_memory(size: Size) -> None:
    needed = working_memory(size.bytes)
    room, limit = memory.room()
    if needed > room:
        raise InputError(
            f"{size.set_by}: each rank needs about {needed / 1e6:.0f} MB more for these sizes, and {limit} "
            f"leaves it {max(room, 0) / 1e6:.0f} MB. {size.remedy}, or give each rank more memory."
        )
