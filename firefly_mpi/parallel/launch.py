"""Find out how this process was launched, and start MPI only where there is a launcher to talk to."""

import os
import sys
from dataclasses import dataclass
from typing import Any

from firefly_mpi.errors import InputError

# In order of precedence: an mpirun inside a Slurm job sees Slurm's variables too.
_LAUNCHERS = (
    ("Open MPI's mpirun", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's mpirun, or srun)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


@dataclass(frozen=True)
class Launcher:
    name: str
    size: int
    rank: int


def launcher() -> Launcher | None:
    for name, size_variable, rank_variable in _LAUNCHERS:
        if size_variable in os.environ:
            found = Launcher(name, int(os.environ[size_variable]), int(os.environ.get(rank_variable, 0)))
            # In an interactive srun shell the variables are set, but MPI would abort on starting.
            alone = name == "srun" and (found.size == 1 or "SLURM_PTY_PORT" in os.environ)
            return None if alone else found
    return None


def is_first_process() -> bool:
    """Whether this process should do the talking. It holds even where MPI cannot start."""
    found = launcher()
    return found.rank == 0 if found else os.environ.get("PMIX_RANK", "0") == "0"


def has_started() -> bool:
    return "mpi4py.MPI" in sys.modules and bool(sys.modules["mpi4py.MPI"].Is_initialized())


def _library() -> Any:
    """mpi4py's MPI module, loaded but not started."""
    try:
        import mpi4py

        if "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"mpi4py cannot load an MPI library ({str(error).splitlines()[0]}). "
            "Load your cluster's MPI module, or run `pip install mpich`."
        ) from None
    return MPI


def library_name() -> str:
    name, version = _library().get_vendor()
    return f"{name} {'.'.join(map(str, version))}"


def world() -> Any:
    """The communicator of all ranks, or None for a process that was started on its own."""
    found = launcher()
    if found is None and "PMIX_RANK" not in os.environ:
        return None
    mpi = _library()
    foreign = found is not None and found.name.startswith("Open MPI") and "MPICH" in mpi.get_vendor()[0]
    if not foreign and not mpi.Is_initialized():
        mpi.Init()
    if found and (foreign or mpi.COMM_WORLD.size != found.size):
        raise InputError(
            f"the launcher does not match the MPI library: {found.name} started {found.size} processes, but mpi4py "
            f"uses {library_name()}, so each would run alone and they would overwrite each other. "
            "Use the mpirun beside firefly-mpi, or with srun choose the right --mpi. `firefly-mpi doctor` tells more."
        )
    return mpi.COMM_WORLD
