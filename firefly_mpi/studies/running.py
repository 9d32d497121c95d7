"""Deal whole analyses out to ranks, or groups of ranks."""

import contextlib
import sys
import traceback

from firefly_mpi.data.inputs import Inputs, read_inputs
from firefly_mpi.data.preparation import prepare
from firefly_mpi.errors import Busy, InputError, Stopped
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.pipeline.analysis import analyse
from firefly_mpi.pipeline.jobs import Job, holding
from firefly_mpi.results import archive
from firefly_mpi.studies.folder import StudyFolder
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.plans import Member, Plan


def begin(plan: Plan, folder: StudyFolder, overwrite: bool) -> Inputs:
    """Check the members, read the data for all of them, and claim the folder."""
    configs = [plan.config_of(member) for member in kind_named(plan.kind).members_to_read(plan)]
    inputs, faults = read_inputs(configs), []
    # A fault that the first, middle and last member share is the configuration's, and is told once.
    for config in (configs[0], configs[len(configs) // 2], configs[-1]):
        try:
            prepare(config, inputs)
            break
        except InputError as error:
            faults.append(error)
    else:
        raise faults[0]
    folder.adopt(plan, inputs, overwrite)
    return inputs


def _is_done(folder: StudyFolder, member: Member) -> bool:
    with contextlib.suppress(InputError), archive.opened(folder.result(member.name), "run"):
        return True
    return False


def _run_member(group: Job, plan: Plan, member: Member, inputs: Inputs, folder: StudyFolder) -> str:
    """Collective over the group. A failure is recorded, not raised."""
    failure, details = None, ""
    try:
        with group.pool.guard():
            if group.pool.on_root(lambda: _is_done(folder, member)):
                return "was done by another job"
            config = plan.config_of(member)
            dataset = group.pool.on_root(lambda: prepare(config, inputs))
            analyse(group, config, dataset, folder.result(member.name).parent, overwrite=True)
    except Stopped:
        raise
    except Busy:
        return "is being run by another job"
    except Exception as error:
        failure, details = error, traceback.format_exc()
    if group.pool.rank == 0:
        with contextlib.suppress(InputError, OSError):  # On a full disk it will be gathered as missing.
            folder.record_failure(member.name, failure, details)
    return f"failed: {failure}" if failure else "done"


def run_members(
    job: Job, plan: Plan, folder: StudyFolder, overwrite: bool, share: tuple[int, int], ranks_per_member: int | None
) -> list[str]:
    """Run the members that are not yet done, out of share i of n, and return the names of those that failed."""
    pool = job.pool
    inputs = pool.on_root(lambda: begin(plan, folder, overwrite))
    ours = plan.members[share[0] :: share[1]]
    with holding(job, folder.path, shared=True):
        pending = [ours[i] for i in pool.on_root(lambda: [i for i, m in enumerate(ours) if not _is_done(folder, m)])]
        group_size = min(ranks_per_member or max(pool.size // max(len(pending), 1), 1), pool.size)
        groups, talkative = -(-pool.size // group_size), pool.on_root(lambda: job.progress.visible)
        job.progress.say(f"{len(pending)} of {len(ours)} members to run, {min(groups, len(pending))} at a time")
        failed: list[str] = []

        def run_own() -> None:
            for number, member in list(enumerate(pending, 1))[pool.rank // group_size :: groups]:
                outcome = _run_member(Job(group, Progress(visible=False), job.stop), plan, member, inputs, folder)
                if outcome.startswith("failed"):
                    failed.append(member.name)
                if talkative and group.rank == 0:
                    sys.stderr.write(f"[{number}/{len(pending)}] {member.name} {outcome}\n")

        with pool.split(group_size) as group:
            pool.on_all(run_own)
    return sorted({name for names in pool.share(failed) for name in names})
