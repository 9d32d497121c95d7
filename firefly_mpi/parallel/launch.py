"""Find out how this process was launched, and start MPI only where there is a launcher to talk to."""

import os
import subprocess
import sys
from dataclasses import dataclass
from typing import Any

from firefly_mpi.errors import InputError

OPEN_MPI, PMI, SRUN = "Open MPI's mpirun", "a PMI launcher (MPICH's mpirun, or srun)", "srun"
# In order of precedence: an mpirun inside a Slurm job sees Slurm's variables too. `mpirun -pmi-port` tells no size.
_LAUNCHERS = (
    (OPEN_MPI, "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    (PMI, "PMI_SIZE", "PMI_RANK"),
    (PMI, "", "PMI_ID"),
    (SRUN, "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


@dataclass(frozen=True)
class Launcher:
    name: str
    size: int | None
    rank: int


def launcher() -> Launcher | None:
    for name, size_variable, rank_variable in _LAUNCHERS:
        if (size_variable or rank_variable) in os.environ:
            size = int(os.environ[size_variable]) if size_variable else None
            # In an interactive srun shell the variables are set, but MPI would abort on starting.
            if name == SRUN and (size == 1 or "SLURM_PTY_PORT" in os.environ):
                return None
            return Launcher(name, size, int(os.environ.get(rank_variable, 0)))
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


def srun_plugins() -> list[str] | None:
    """The values of `srun --mpi` that this MPI library can start under, the best first. None if that is unknown."""
    mpi = _library()
    name, version = mpi.get_vendor()
    if name == "Open MPI":
        # If ompi_info does not answer, it may have PMI-2, so it is let try.
        has_pmi2 = version < (5,) and ((said := answer_of("ompi_info")) is None or "pmix: s2" in said)
        return ["pmix", "pmi2"] if has_pmi2 else ["pmix"]
    if name == "MPICH":
        return ["pmix"] if "--with-pmix=/" in mpi.Get_library_version() else ["pmi2"]
    return None


def answer_of(*command: str, seconds: float = 30) -> str | None:
    """What a program of the system prints, or None if it does not answer."""
    try:
        done = subprocess.run(command, capture_output=True, text=True, timeout=seconds, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout or done.stderr


def _srun_plugin(found: Launcher) -> str | None:
    """The `--mpi` that srun started this process with, or None if another launcher started it."""
    if found.name == SRUN:
        return "pmix" if "PMIX_RANK" in os.environ else "none"
    by_hydra = "MPI_LOCALRANKID" in os.environ or "HYDI_CONTROL_FD" in os.environ
    return "pmi2" if found.name == PMI and "SLURM_STEP_ID" in os.environ and not by_hydra else None


def _mismatch(found: Launcher) -> InputError:
    plugins = srun_plugins()
    with_srun = f"`srun --mpi={plugins[0]}`" if plugins else "srun with the right --mpi"
    plugin = _srun_plugin(found)
    return InputError(
        f"the launcher does not match the MPI library: {f'srun --mpi={plugin}' if plugin else found.name} started "
        f"these processes, but mpi4py uses {library_name()}, so they cannot work together. "
        f"Use the mpirun beside firefly-mpi, or {with_srun}. `firefly-mpi doctor` tells more."
    )


def _check_before_starting(found: Launcher, vendor: str) -> None:
    """The wrong launcher makes MPI abort as it starts, with pages of its own errors."""
    if found.name == OPEN_MPI and "MPICH" in vendor:
        raise _mismatch(found)
    plugin = _srun_plugin(found)
    is_usual = (plugin, vendor) == ("pmix", "Open MPI")
    if plugin and not is_usual and plugin not in (srun_plugins() or [plugin]):
        raise _mismatch(found)
    if found.name == PMI:
        # MPICH's mpirun starts its helpers with srun. Where Slurm's default is PMIx, that leaves misleading variables.
        for variable in [name for name in os.environ if name.startswith("PMIX_")]:
            del os.environ[variable]


def world() -> Any:
    """The communicator of all ranks, or None for a process that was started on its own."""
    found = launcher()
    if found is None and ("PMIX_RANK" not in os.environ or "SLURM_STEP_NUM_TASKS" in os.environ):
        return None
    mpi = _library()
    if not mpi.Is_initialized():
        if found:
            _check_before_starting(found, mpi.get_vendor()[0])
        mpi.Init_thread(mpi.THREAD_MULTIPLE)
    if found and mpi.COMM_WORLD.size < (found.size or max(found.rank + 1, int(os.environ.get("MPI_LOCALNRANKS", 1)))):
        raise _mismatch(found)
    return mpi.COMM_WORLD
