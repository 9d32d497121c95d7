"""A study within a Slurm array. The tasks may share one study, or each may have a study of its own."""

import os
from dataclasses import dataclass

from firefly_mpi._util import files
from firefly_mpi.errors import InputError
from firefly_mpi.studies.running import Runner


@dataclass(frozen=True)
class ArrayTask:
    """`position` counts from 0 among the `count` tasks. It is None if their indices are not evenly spaced."""

    job: str | None
    index: int
    position: int | None
    count: int


def array_task() -> ArrayTask | None:
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return None
    try:
        index, count = (int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "COUNT"))
        first, step = int(os.environ.get("SLURM_ARRAY_TASK_MIN", 0)), int(os.environ.get("SLURM_ARRAY_TASK_STEP", 1))
        last = int(os.environ.get("SLURM_ARRAY_TASK_MAX", first + (count - 1) * step))
    except (KeyError, ValueError):
        raise InputError("Slurm's variables do not describe this array. Give --task I/N, or 0/1 for all.") from None
    is_even = first + (count - 1) * step == last and first <= index <= last
    position = (index - first) // max(step, 1) if is_even else None
    return ArrayTask(os.environ.get("SLURM_ARRAY_JOB_ID"), index, position, count)


def run_share(runner: Runner, share: tuple[int, int] | None) -> tuple[list[str], bool]:
    """Collective. Run share i of n; or with none given, what falls to this job.

    Returns the names of the members that failed, and whether this job took on the whole study.
    """
    members, pool = runner.plan.members, runner.job.pool
    if share:
        return runner.run(members[share[0] :: share[1]]), False
    task = array_task()
    if task is None or task.position is None or task.count == 1:
        return runner.run(members), True
    own = members[task.position :: task.count]
    if task.job is None:  # Nothing would tell the other tasks of this array from those of an earlier one.
        return runner.run(own or members), not own

    # Each task leaves a mark. Until another's appears, the folder may be this task's alone, so it goes on to the rest.
    marks = runner.folder.path / "launches" / f"array-{task.job}"
    pool.on_root(lambda: files.create_text(marks / str(task.index), ""))

    def is_alone() -> bool:
        return all(name == str(task.index) or not name.isdigit() for name in os.listdir(marks))

    failed = runner.run(own) if own else []
    if pool.on_root(is_alone):
        failed += runner.run(
            [member for number, member in enumerate(members) if number % task.count != task.position], is_alone
        )
    return failed, pool.on_root(is_alone)
