"""Job scripts for Slurm, and which share of a study an array task takes."""

import os
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from firefly_mpi.config.tables import Slurm
from firefly_mpi.errors import InputError

# Below the limit on the size of an array that Slurm has unless a site raises it.
MOST_ARRAY_TASKS = 1000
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


def array_share() -> tuple[int, int] | None:
    """This task's position in its array, and the array's length."""
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return None
    try:
        task, count = (int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "COUNT"))
        first, step = int(os.environ.get("SLURM_ARRAY_TASK_MIN", 0)), int(os.environ.get("SLURM_ARRAY_TASK_STEP", 1))
        last = int(os.environ.get("SLURM_ARRAY_TASK_MAX", first + (count - 1) * step))
    except (KeyError, ValueError):
        task = count = first = last = step = 0
    if count < 1 or first + (count - 1) * step != last or not first <= task <= last:
        raise InputError("the Slurm array's indices are not evenly spaced, so its shares are unknown. Give --task I/N.")
    return (task - first) // max(step, 1), count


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
    directives = [
        _directive(key.replace("_", "-"), value) for key, value in (options | own).items() if value is not None
    ]
    extras = [
        _directive(*option[2:].split("=", 1)) if "=" in option else f"#SBATCH {option}" for option in slurm.options
    ]
    return ["#!/bin/bash", *directives, *extras]


def _program() -> list[str]:
    beside = Path(sys.executable).with_name("firefly-mpi")
    return [str(beside)] if beside.exists() else [sys.executable, "-m", "firefly_mpi"]


def work_script(slurm: Slurm, folder: Path, arguments: Sequence[str], array_tasks: int | None) -> str:
    # A warning as long as the job itself would requeue it for ever.
    warning = min(slurm.warning_seconds, _seconds(slurm.time) // 4 or 120) if slurm.time else slurm.warning_seconds
    array, log = (f"0-{array_tasks - 1}", "task-%A_%a.log") if array_tasks else (None, "job-%j.log")
    header = _header(
        slurm,
        folder,
        slurm.job_name,
        log,
        ntasks=slurm.ntasks,
        nodes=slurm.nodes,
        array=array,
        signal=f"B:USR1@{warning}",
    )
    mpirun = Path(sys.executable).with_name("mpirun")
    launcher = slurm.launcher or [str(mpirun) if mpirun.exists() else "mpirun", "-n", str(slurm.ntasks)]
    job = "${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID" if array_tasks else "$SLURM_JOB_ID"
    launch = f"{shlex.join([*launcher, *_program(), *arguments])} &"
    return "\n".join([*header, "#SBATCH --requeue", "", *slurm.setup, launch, "", _REQUEUE.format(job=job)])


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
