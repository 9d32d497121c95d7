"""Running whole processes, and choosing benchmarks by name."""

import json
import sys
import tempfile
import time
from dataclasses import dataclass
from functools import cache

import numpy as np

from tests.support import COMMAND, MPIRUN, command, flags, shared

# A process inherits its parent's peak memory, so a small one does the launching and the measuring.
_WATCHER = (
    "import resource, subprocess, sys; status = subprocess.call(sys.argv[1:]); "
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss, file=sys.stderr); sys.exit(status)"
)


@dataclass(frozen=True)
class Measured:
    seconds: float
    megabytes: float
    summary: dict


def case(name):
    return shared(f"reference/{name}.toml")


def measure(*arguments, ranks=2, changes=None, output=None, report=False, home=None):
    """One whole command, of the package in the folder `home` if that is given. The memory is its largest process's."""
    with tempfile.TemporaryDirectory() as scratch:
        launcher = [MPIRUN, "-n", ranks] if ranks else []
        words = [
            *launcher,
            *([sys.executable, "-m", "firefly_mpi"] if home else [COMMAND]),
            *arguments,
            "-o",
            output or scratch,
            "--json",
            *([] if report else ["--no-report"]),
        ]
        start = time.perf_counter()
        words += flags(changes or {})
        done = command("-S", "-c", _WATCHER, *words, program=sys.executable, timeout=7200, cwd=home)
        return Measured(time.perf_counter() - start, int(done.stderr.split()[-1]) / 1024, json.loads(done.stdout))


def seconds_of(*arguments, program=sys.executable):
    start = time.perf_counter()
    done = command(*arguments, program=program, timeout=3600)
    return time.perf_counter() - start, done.stdout


@cache
def yardstick():
    seconds = np.median([seconds_of(shared("yardstick.py"))[0] for _ in range(3)])
    print(f"(the yardstick takes {seconds:.1f} s)")
    return seconds


def main(*benchmarks):
    """Run those named on the command line, or all."""
    by_name = {benchmark.__name__: benchmark for benchmark in benchmarks}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"no benchmark {min(unknown)}; choose from {', '.join(by_name)}")
    for name in sys.argv[1:] or by_name:
        print(f"\n## {name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()
        sys.stdout.flush()
