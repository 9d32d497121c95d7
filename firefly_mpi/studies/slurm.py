"""Job scripts for Slurm."""

import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

from firefly_mpi._util import files
from firefly_mpi.config.tables import Slurm
from firefly_mpi.errors import InputError
from firefly_mpi.parallel import launch
from firefly_mpi.results import ownership
from firefly_mpi.store.jobs import Size, working_memory

# Below the limit on the size of an array that Slurm has unless a site raises it.
MOST_ARRAY_TASKS = 1000
# Each task leaves a log and a file of summaries, and a study that keeps only those is meant to have few files.
MOST_SUMMARY_RANKS = 64
_PROGRAM_BYTES = 200e6
_REQUEUE = """\
# Slurm warns this shell before the time limit. The run then saves its work and exits with 75, to be requeued.
child=$!
trap 'warned=1; kill -USR1 "$child"' USR1
warned=1
while [ "$warned" = 1 ]; do
    warned=0
    wait "$child"
    status=$?
done
if [ "$status" = 75 ]; then
    scontrol requeue "{job}"
fi
exit "$status"
"""


@dataclass(frozen=True)
class Array:
    """The work is cut into so many `shares`, and those at these `indices` have some left."""

    indices: list[int]
    shares: int


def _directive(option: str, value: object) -> str:
    """sbatch reads quotes, backslashes and # in a directive, but expands nothing."""
    text = str(value)
    if not re.fullmatch(r"[\w%@:,./+=-]+", text):
        text = '"' + re.sub(r'(["\\])', r"\\\1", text) + '"'
    return f"#SBATCH --{option}={text}"


def _seconds(time: str) -> int:
    """Slurm's forms: M, M:S, H:M:S, D-H, D-H:M and D-H:M:S."""
    days, _, clock = time.rpartition("-")
    parts = [int(part) for part in clock.split(":")]
    units = (3600, 60, 1) if days or len(parts) == 3 else (60, 1)
    return int(days or 0) * 86400 + sum(part * unit for part, unit in zip(parts, units, strict=False))


def _header(slurm: Slurm, folder: Path, name: str, log: str, **own: object) -> list[str]:
    if re.search(r"[\\\x00-\x1f]", str(folder)):
        raise InputError(
            f"Slurm cannot write its log to {str(folder)!r}. Choose a folder with no backslash or line break."
        )
    options = {"job_name": name, "output": f"{str(folder).replace('%', '%%')}/{log}", "open_mode": "append"}
    options |= {key: getattr(slurm, key) for key in ("time", "partition", "account", "qos", "mem_per_cpu")}
    lines = ["#!/bin/bash"]
    lines += [_directive(key.replace("_", "-"), value) for key, value in (options | own).items() if value is not None]
    lines += [_directive(*each[2:].split("=", 1)) if "=" in each else f"#SBATCH {each}" for each in slurm.options]
    return lines


def _program() -> list[str]:
    beside = Path(sys.executable).with_name("firefly-mpi")
    return [str(beside)] if beside.exists() else [sys.executable, "-m", "firefly_mpi"]


def work_script(slurm: Slurm, folder: Path, arguments: Sequence[str], array: Array | None) -> str:
    # A warning as long as the job itself would requeue it for ever.
    warning = min(slurm.warning_seconds, _seconds(slurm.time) // 4 or 120) if slurm.time else slurm.warning_seconds
    own: dict[str, object] = {"ntasks": slurm.ntasks, "nodes": slurm.nodes}
    log, job, share = "job-%j.log", "$SLURM_JOB_ID", ""
    if array:
        own["array"] = _ranges(array.indices) + (f"%{slurm.max_running}" if slurm.max_running else "")
        log, job = "task-%A_%a.log", "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID"
        share = f' --task "$SLURM_ARRAY_TASK_ID/{array.shares}"'
    header = _header(slurm, folder, slurm.job_name, log, **own, signal=f"B:USR1@{warning}")
    start = f"{shlex.join([*launcher(slurm), *_program(), *arguments])}{share} &"
    return "\n".join([*header, "#SBATCH --requeue", "", *slurm.setup, start, "", _REQUEUE.format(job=job)])


def _ranges(indices: list[int]) -> str:
    """As in 0-3,7."""
    runs = [[index for _, index in run] for _, run in groupby(enumerate(indices), lambda pair: pair[1] - pair[0])]
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def launcher(slurm: Slurm) -> list[str]:
    """The words that start the ranks. srun is given the `--mpi` that the library needs, where that is known."""
    if not slurm.launcher:
        mpirun = Path(sys.executable).with_name("mpirun")
        return [str(mpirun) if mpirun.exists() else "mpirun", "-n", str(slurm.ntasks)]
    # The lines of `setup` may load another MPI than the one that is found here.
    plugins = launch.srun_plugins() if Path(slurm.launcher[0]).name == "srun" and not slurm.setup else None
    if not plugins:
        return slurm.launcher
    chosen = re.search(r"--mpi[= ](pmix|\w+)", " ".join(slurm.launcher))
    if chosen is None:
        return [slurm.launcher[0], f"--mpi={plugins[0]}", *slurm.launcher[1:]]
    if chosen[1] in ("pmix", "pmi2", "none") and chosen[1] not in plugins:
        raise InputError(
            f"slurm.launcher: {launch.library_name()} cannot start under {chosen[0]}. Use --mpi={plugins[0]}."
        )
    return slurm.launcher


def check_memory(slurm: Slurm, size: Size) -> None:
    match = re.fullmatch(r"(\d+)([KMGT]?)B?", (slurm.mem_per_cpu or "").upper())
    if not match or not int(match[1]):
        return
    cpus = re.search(r"--cpus-per-task=(\d+)", " ".join(slurm.options))
    given = int(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or "M")) * (int(cpus[1]) if cpus else 1)
    needed = _PROGRAM_BYTES + working_memory(size.bytes)
    if given < needed:
        raise InputError(
            f"slurm.mem_per_cpu: each rank needs about {needed / 2**20:.0f} MB, and it gives {given / 2**20:.0f}. "
            f"Raise it, or ask for less through {size.set_by}."
        )


def keep(path: Path, text: str) -> Path:
    """Write a file that a queued job may need. One of other contents is left alone, and this one gets a number."""

    def is_kept(place: Path) -> bool:
        return files.create_text(place, text) or (place.is_file() and place.read_bytes() == text.encode("utf-8"))

    return next(filter(is_kept, ownership.numbered(path)))


def gather_script(slurm: Slurm, folder: Path, arguments: Sequence[str]) -> str:
    header = _header(slurm, folder, f"{slurm.job_name}-gather", "gather-%j.log", ntasks=1)
    return "\n".join([*header, "", *slurm.setup, shlex.join([*_program(), "gather", *arguments]), ""])


def sbatch(script: Path, after: str | None = None) -> str:
    """Submit, to start once job `after` has ended in any way. Returns the job's id."""
    if not shutil.which("sbatch"):
        raise InputError(
            f"there is no sbatch on PATH. {script} is written; submit it where Slurm is, or use --dry-run."
        )
    arguments = ["sbatch", "--parsable", *[f"--dependency=afterany:{after}"] * bool(after), str(script)]
    done = subprocess.run(arguments, capture_output=True, text=True, check=False)
    if done.returncode:
        raise InputError(f"sbatch refused {script}: {' '.join(done.stderr.split())}. Check the [slurm] table.")
    return done.stdout.split()[-1].partition(";")[0]
