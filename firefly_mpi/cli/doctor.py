"""What MPI and HDF5 this installation has, and how to get parallel ones."""

import os
import re
import shutil
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from firefly_mpi.errors import InputError
from firefly_mpi.parallel import launch
from firefly_mpi.version import VERSION

_PACKAGES = ("numpy", "scipy", "numba", "dynesty", "mpi4py", "schwimmbad", "h5py", "sxs", "lalsuite", "gwosc", "pooch")
_PARALLEL_HDF5 = (
    "h5py is serial, so rank 0 gathers and writes; the results are the same. For parallel writes, install or load "
    "an MPI with parallel HDF5 (Debian: openmpi-bin libhdf5-openmpi-dev pkg-config) and run `make install` again, "
    "or use conda with environment.yml."
)


def _version_of(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"


def _family(description: str) -> str:
    is_open_mpi = "Open MPI" in description or "OpenRTE" in description
    return "Open MPI" if is_open_mpi else "MPICH"


def _describe_launcher(path: str) -> str:
    try:
        said = subprocess.run([path, "--version"], capture_output=True, text=True, timeout=20, check=False)
    except (OSError, subprocess.TimeoutExpired):
        return "does not answer"
    return " ".join(" ".join((said.stdout or said.stderr).splitlines()[:2]).split())


def _slurm(library: str) -> tuple[str, list[str]]:
    """How to launch with srun, and advice if that is not how a plain srun does it."""
    if not shutil.which("srun"):
        return "no srun on PATH", []
    plugins = launch.srun_plugins() if library != "none" else None
    if not plugins:
        return "which `srun --mpi` suits this MPI is not known; its own mpirun does", []
    try:
        said = subprocess.run(
            ["scontrol", "show", "config"], capture_output=True, text=True, timeout=5, check=False
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        said = ""
    default = re.search(r"^MpiDefault\s*=\s*(\S+)", said, re.MULTILINE)
    how = f"mpirun, or srun --mpi={plugins[0]}"
    if default is None or default[1].startswith(tuple(plugins)):
        return f"launch with {how}", []
    return f"launch with {how}", [
        f"A plain srun uses --mpi={default[1]} here, under which {library} cannot start. Use {how}."
    ]


def examine() -> dict[str, Any]:
    import h5py

    from firefly_mpi.compiled.cache import cache_folder

    advice, ranks, library = [], 1, "none"
    try:
        library, world = launch.library_name(), launch.world()
        ranks = world.size if world else 1
    except InputError as error:
        advice.append(str(error))
    on_path, beside = shutil.which("mpirun"), Path(sys.executable).with_name("mpirun")
    launcher = _describe_launcher(on_path) if on_path else ""
    if library != "none" and (not on_path or _family(launcher) != _family(library)):
        fault = (
            f"The mpirun on PATH, {on_path}, is not that of {library}." if on_path else "There is no mpirun on PATH."
        )
        remedy = (
            f"Use {beside}." if os.access(beside, os.X_OK) else "Load the module of that MPI, or run `make install`."
        )
        advice.append(f"{fault} {remedy}")
    slurm, about_slurm = _slurm(library)
    advice += about_slurm
    parallel = bool(h5py.get_config().mpi)
    return {
        "firefly-mpi": VERSION,
        "Python": f"{sys.version.split()[0]} ({sys.executable})",
        "MPI library": library,
        "mpirun on PATH": f"{on_path} ({launcher})" if on_path else "none",
        "ranks": ranks,
        "Slurm": slurm,
        "HDF5": f"{h5py.version.hdf5_version}, {'parallel' if parallel else 'serial'}",
        "kernel cache": str(cache_folder()),
        **{package: _version_of(package) for package in _PACKAGES},
        "advice": advice + [_PARALLEL_HDF5] * (not parallel),
    }
