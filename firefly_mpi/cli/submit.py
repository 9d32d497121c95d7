"""The command that writes Slurm jobs and submits them."""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from firefly_mpi.cli import analyses, events, options, studies

if TYPE_CHECKING:
    from firefly_mpi.config.settings import Config

_JOBS = {
    command.name: command for command in (analyses.run, analyses.background, events.spectroscopy, *studies.STUDIES)
}


def _repeated(command: click.Command, given: dict[str, Any], *left_out: str) -> list[str]:
    """The options that were given, as words again."""
    words = []
    for option in command.params:
        value = given[str(option.name)]
        if (
            isinstance(option, click.Option)
            and option.name not in left_out
            and value is not None
            and value is not False
        ):
            for each in value if option.multiple else [value]:
                words.append(option.opts[-1] if each is True else f"{option.opts[-1]}={each}")
    return words


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("job", nargs=-1, type=click.UNPROCESSED)
@click.option("--dry-run", is_flag=True, help="Write the scripts, and submit nothing.")
@options.first_process_only
def submit(job: tuple[str, ...], dry_run: bool) -> None:
    """Submit a run, a study, a background or a whole spectroscopy to Slurm.

    It takes that command's own arguments. The [slurm] table of the configuration sets the resources, and the scripts
    and logs go to slurm/ in the output folder. A study becomes an array, and a job that gathers it. Submitted again,
    it runs only the indices that have failed or missing members.

    \b
      firefly-mpi submit run.toml -o out --set slurm.ntasks=16
      firefly-mpi submit scan run.toml --starts 0:30:2 -o scan
    """
    import tomli_w

    from firefly_mpi.pipeline.analysis import size_of
    from firefly_mpi.pipeline.jobs import working_memory
    from firefly_mpi.studies import slurm

    name, words = (job[0], job[1:]) if job and job[0] in _JOBS else ("run", job)
    command = _JOBS[name]
    given = command.make_context(name, list(words)).params
    if given.get("task"):
        raise click.UsageError("The array sets --task itself. Leave it out.")
    output: Path = given["output"].absolute()
    # Faults in the input show now, not after a wait in the queue.
    work = _study(command, given, output) if isinstance(command, studies.StudyCommand) else _SINGLE[name](given, output)
    resources, folder = work.config.slurm, output / "slurm"
    slurm.check_memory(resources, working_memory(size_of(work.config)))
    slurm.launcher(resources)

    copies = work.events or {"config": work.config}
    settings = [slurm.keep(folder / f"{stem}.toml", tomli_w.dumps(each.to_dict())) for stem, each in copies.items()]
    arguments = [name, *map(str, settings), "-o", str(output), *_repeated(command, work.given, "output", "settings")]
    scripts = []
    if work.array is None or work.array[0]:
        scripts.append(slurm.keep(folder / f"{name}.sh", slurm.work_script(resources, folder, arguments, work.array)))
    if work.array:
        gathering = [str(output), "--no-report"] if given["no_report"] else [str(output)]
        scripts.append(slurm.keep(folder / "gather.sh", slurm.gather_script(resources, folder, gathering)))
    jobs: list[str] = []
    if not dry_run:
        for path in scripts:
            jobs.append(slurm.sbatch(path, after=jobs[-1] if jobs else None))
        work.claim()
    lines = [f"submitted {path} as job {job}" for path, job in zip(scripts, jobs, strict=False)]
    summary = {"scripts": list(map(str, scripts)), "jobs": jobs}
    options.show("\n".join(lines or [f"wrote {path}" for path in scripts]), summary, given["as_json"])


@dataclass(frozen=True)
class _Work:
    """`array` holds the indices that have work left, and the number of shares. `claim` follows a submission."""

    config: "Config"
    given: dict[str, Any]
    array: tuple[list[int], int] | None = None
    claim: Callable[[], None] = lambda: None
    events: "dict[str, Config] | None" = None


def _checked(config: "Config", given: dict[str, Any], path: Path) -> _Work:
    """One job that will write this file."""
    from firefly_mpi._util import files
    from firefly_mpi.data.preparation import read_dataset
    from firefly_mpi.results import archive

    archive.refuse_other_kinds(path)
    files.refuse_to_replace(path, given["overwrite"])
    read_dataset(config)
    return _Work(config, given)


def _run(given: dict[str, Any], output: Path) -> _Work:
    from firefly_mpi.results import archive

    return _checked(options.read_config(given["config"], given["settings"]), given, output / archive.FILE_NAME)


def _background(given: dict[str, Any], output: Path) -> _Work:
    from firefly_mpi.results.background import Background

    return _checked(analyses.background_input(given)[0], given, Background.path_in(output))


def _spectroscopy(given: dict[str, Any], output: Path) -> _Work:
    from firefly_mpi.data.preparation import read_dataset
    from firefly_mpi.studies.spectroscopy import catalogue, design, folder, mocks, running

    configs = [options.read_config(path, given["settings"]) for path in given["configs"]]
    by_name = dict(zip(catalogue.event_names(given["configs"]), configs, strict=True))
    for name, config in by_name.items():
        planned = design.Design.of(config)
        mocks.MockInputs.read(planned)
        identity = running.identity_of(planned, read_dataset(planned.config))
        folder.would_replace(output / name if len(configs) > 1 else output, identity, given["overwrite"])
        # The job's copy spells out every default, so it would take segment.start = 0 for the user's choice.
        if planned.options.start is not None:
            by_name[name] = config.replace({"spectroscopy.start": planned.options.start})
    return _Work(configs[0], given, events=by_name)


_SINGLE = {"run": _run, "background": _background, "spectroscopy": _spectroscopy}


def _study(command: studies.StudyCommand, given: dict[str, Any], output: Path) -> _Work:
    """It changes nothing in the folder. Even with --overwrite, it is the job that sets the old study aside."""
    from firefly_mpi.parallel.pool import Pool
    from firefly_mpi.parallel.progress import Progress
    from firefly_mpi.pipeline.jobs import Job
    from firefly_mpi.studies import admission, slurm
    from firefly_mpi.studies.folder import StudyFolder
    from firefly_mpi.studies.running import Runner
    from firefly_mpi.studies.sources import FromInputs

    plan, folder = command.plan(given), StudyFolder(output)
    source, resources = FromInputs(plan), plan.config.slurm
    most = max(slurm.MOST_SUMMARY_RANKS // resources.ntasks, 1) if given["summary_only"] else slurm.MOST_ARRAY_TASKS
    shares = min(resources.array_tasks or most, len(plan.members))
    if admission.would_replace(plan, source, folder, given["overwrite"]):
        once = {"overwrite": False, "token": secrets.token_hex(8)}
        return _Work(plan.config, given | once, (list(range(shares)), shares))
    runner = Runner(Job(Pool(), Progress(visible=False)), plan, folder, source, summary_only=given["summary_only"])
    pending = {member.name for member in runner.pending(plan.members)}
    indices = sorted({number % shares for number, member in enumerate(plan.members) if member.name in pending})
    claim = partial(admission.admit, plan, source, folder, overwrite=False)
    return _Work(plan.config, given | {"overwrite": False}, (indices, shares), claim)
