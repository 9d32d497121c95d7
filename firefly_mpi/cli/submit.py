"""The command that writes Slurm jobs and submits them."""

from pathlib import Path
from typing import Any

import click

from firefly_mpi.cli import analyses, options, studies

_JOBS = {command.name: command for command in (analyses.run, *studies.STUDIES)}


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
    """Submit a run, scan, trials or calibrate command to Slurm.

    It takes that command's own arguments. The [slurm] table of the configuration sets the resources, and the scripts
    and logs go to slurm/ in the output folder. A study becomes an array, and a job that gathers it.

    \b
      firefly-mpi submit run.toml -o out --set slurm.ntasks=16
      firefly-mpi submit scan run.toml --starts 0:30:2 -o scan
    """
    import tomli_w

    from firefly_mpi._util import files
    from firefly_mpi.data.preparation import read_dataset
    from firefly_mpi.results import archive
    from firefly_mpi.studies import running, slurm
    from firefly_mpi.studies.folder import StudyFolder

    name, words = (job[0], job[1:]) if job and job[0] in _JOBS else ("run", job)
    given = _JOBS[name].make_context(name, list(words)).params
    if given.get("task"):
        raise click.UsageError("The array sets --task itself. Leave it out.")
    output: Path = given["output"].absolute()
    # Faults in the input show now, not after a wait in the queue.
    command = _JOBS[name]
    if not isinstance(command, studies.StudyCommand):
        config, tasks = options.read_config(given["config"], given["settings"]), None
        files.refuse_to_replace(output / archive.FILE_NAME, given["overwrite"])
        read_dataset(config)
    else:
        plan = command.plan(given)
        running.begin(plan, StudyFolder(output), given["overwrite"])
        config, given["overwrite"] = plan.config, False
        tasks = min(config.slurm.array_tasks or slurm.MOST_ARRAY_TASKS, len(plan.members))

    folder = output / "slurm"
    arguments = [
        name,
        str(folder / "config.toml"),
        "-o",
        str(output),
        *_repeated(_JOBS[name], given, "output", "settings"),
    ]
    scripts = {folder / f"{name}.sh": slurm.work_script(config.slurm, folder, arguments, tasks)}
    if tasks:
        scripts[folder / "gather.sh"] = slurm.gather_script(
            config.slurm, folder, [str(output), *["--no-report"] * given["no_report"]]
        )
    files.write_text(folder / "config.toml", tomli_w.dumps(config.to_dict()))
    for path, script in scripts.items():
        files.write_text(path, script)
    jobs: list[str] = []
    for path in [] if dry_run else scripts:
        jobs.append(slurm.sbatch(path, jobs[-1] if jobs else None))
    lines = [f"submitted {path} as job {job}" for path, job in zip(scripts, jobs, strict=False)]
    summary = {"scripts": list(map(str, scripts)), "jobs": jobs}
    options.show("\n".join(lines or [f"wrote {path}" for path in scripts]), summary, given["as_json"])
