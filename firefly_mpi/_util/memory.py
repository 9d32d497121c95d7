"""How much memory this process may still take."""

import contextlib
import math
import os
import re
import resource
from collections.abc import Iterator
from pathlib import Path


def ranks_on_this_node() -> int:
    counts = ("OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_STEP_TASKS_PER_NODE")
    return next((int(re.split(r"\D", os.environ[name])[0]) for name in counts if name in os.environ), 1)


def room() -> tuple[float, str]:
    """In bytes, with the name of the limit that binds. It is infinite where the system does not tell."""
    limits = [(math.inf, "")]
    with contextlib.suppress(OSError, KeyError, ValueError):
        limits += _limits()
    return min(limits)


def _kilobyte_table(path: str) -> dict[str, int]:
    rows = [line.split() for line in Path(path).read_text().splitlines()]
    return {row[0].rstrip(":"): 1024 * int(row[1]) for row in rows if row[-1] == "kB"}


def _limits() -> Iterator[tuple[float, str]]:
    own, sharing = _kilobyte_table("/proc/self/status"), ranks_on_this_node()
    for limit, used, name in (
        (resource.RLIMIT_AS, "VmSize", "ulimit -v"),
        (resource.RLIMIT_DATA, "VmData", "ulimit -d"),
    ):
        if (most := resource.getrlimit(limit)[0]) != resource.RLIM_INFINITY:
            yield most - own[used], name
    yield _kilobyte_table("/proc/meminfo")["MemTotal"] / sharing - own["VmRSS"], "the node's memory"
    for line in Path("/proc/self/cgroup").read_text().splitlines():
        _, controller, group = line.split(":", 2)
        file = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        for folder in (Path(group), *Path(group).parents) if file else ():
            path = Path(f"/sys/fs/cgroup/{controller}{folder}/{file}")
            if path.exists() and (text := path.read_text().strip()).isdigit():
                yield int(text) / sharing - own["VmRSS"], "the job's memory limit"
