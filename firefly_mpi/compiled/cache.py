"""Compile kernels once, into a cache that works for read-only installations and for many ranks at a time."""

import contextlib
import fcntl
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Callable
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from llvmlite import binding
from numba.core.runtime import rtsys

Function = TypeVar("Function", bound=Callable[..., Any])
_KERNEL_BYTES = 2**21
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
PACKAGE = Path(__file__).parents[1]


@cache
def cache_folder() -> Path:
    """A folder for this state of the kernels' sources: numba notices a change in a kernel's own file only."""
    sources = sorted([*PACKAGE.glob("compiled/*.py"), *PACKAGE.rglob("*kernels.py")])
    # Each kind of CPU has a folder of its own. In a shared one, two could save their code under the same name.
    cpu = [numba.config.CPU_NAME or binding.get_host_cpu_name(), numba.config.CPU_FEATURES or _cpu_features()]
    state = [sys.version, numba.__version__, *cpu, *((str(path), path.stat().st_mtime_ns) for path in sources)]
    name = hashlib.sha256(repr(state).encode()).hexdigest()[:16]
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    bases = [
        Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache, "firefly-mpi"),
        Path(tempfile.gettempdir(), f"firefly-mpi-{os.getuid()}"),
    ]
    for base in bases:
        with contextlib.suppress(OSError):
            base.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so another user's folder must not be trusted.
            if base.stat().st_uid == os.getuid():
                (base / name).mkdir(exist_ok=True)
                _try_out(base / name)
                return base / name
    return Path(tempfile.mkdtemp(prefix="firefly-mpi-"))


def _cpu_features() -> str:
    try:
        return str(binding.get_host_cpu_features().flatten())
    except RuntimeError:
        return ""


def _try_out(folder: Path) -> None:
    """Raises OSError unless the folder can be written, has locks, and has room for the kernels if it lacks them."""
    with tempfile.TemporaryFile(dir=folder) as probe:
        fcntl.flock(probe, fcntl.LOCK_EX)
        probe.write(bytes(1 if any(folder.rglob("*.nbc")) else _KERNEL_BYTES))
        probe.flush()


def import_in_turn(name: str) -> ModuleType:
    """Import a package that compiles as it loads. Two first imports at once can leave it a cache that crashes."""
    if name in sys.modules:
        return sys.modules[name]
    with open(cache_folder() / f"{name}.lock", "a") as lock:
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        return import_module(name)


def is_cold() -> bool:
    """Whether the kernels have yet to be compiled."""
    return not any(cache_folder().rglob("*.nbc"))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call."""
    return cast(Function, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def _load_without_compiler(dispatcher: Any) -> None:
    """Before it loads cached code, numba imports its whole compiler, a fifth of a short run. Its runtime is enough."""
    stored = getattr(dispatcher, "_cache", None)
    if stored is None or not hasattr(stored, "_load_overload"):
        return

    def load_overload(signature: Any, context: Any) -> Any:
        rtsys.initialize(context)
        try:
            return stored._load_overload(signature, context)
        except (OSError, EOFError, pickle.UnpicklingError):  # A damaged cache is compiled afresh.
            stored.flush()
            return None

    stored.load_overload = load_overload


def kernel(function: Function) -> Function:
    """Compile a function at its first call and cache it. Where several processes start at once, one compiles."""
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder())
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = users_folder
    _load_without_compiler(dispatcher)
    compile_or_load = dispatcher.compile
    lock_path = cache_folder() / f"{function.__name__}.lock"

    def compile_in_turn(signature: Any) -> Any:
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(OSError):  # Without a lock, every process compiles for itself.
                lock = stack.enter_context(open(lock_path, "a"))
                fcntl.flock(lock, fcntl.LOCK_EX)
            try:
                return compile_or_load(signature)
            except OSError:  # The code is compiled, but the disk has no room to keep it.
                return compile_or_load(signature)

    dispatcher.compile = compile_in_turn
    return cast(Function, dispatcher)
