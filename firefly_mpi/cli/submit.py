"""The command that writes Slurm jobs and submits them."""

from pathlib import Path
from typing import Any

import click

from firefly_mpi.cli import analyses, events, options, studies, submitted_work

_JOBS = {
    command.name: command for command in (analyses.run, analyses.background, events.spectroscopy, *studies.STUDIES)
}


def _repeated(command: click.Command, given: dict[str, Any], *left_out: str) -> list[str]:
    """The options that were given, as words again."""
    words = []
    for option in command.params:
        value = given[str(option.name)]
        is_given = value is not None and value is not False
        if isinstance(option, click.Option) and option.name not in left_out and is_given:
            for each in value if option.multiple else [value]:
                words.append(option.opts[-1] if each is True else f"{option.opts[-1]}={each}")
    return words


@click.command(context_settings={"ignore_unknown_options": True})
@click.argument("job", nargs=-1, type=click.UNPROCESSED)
@click.option("--dry-run", is_flag=True, help="Write the scripts, and submit nothing.")
@options.first_process_only
def submit(job: tuple[str, ...], dry_run: bool) -> None:
    """Submit a run, a study, a background, a whole spectroscopy or a catalogue to Slurm.

    It takes that command's own arguments. The [slurm] table of the configuration sets the resources, and the scripts
    and logs go to slurm/ in the output folder. A study or a catalogue becomes an array, and a job that gathers it.
    Submitted again, it runs only the indices that have work left.

    \b
      firefly-mpi submit run.toml -o out --set slurm.ntasks=16
      firefly-mpi submit scan run.toml --starts 0:30:2 -o scan
      firefly-mpi submit spectroscopy events/*.toml -o catalogue
    """
    import tomli_w

    from firefly_mpi.results import ownership
    from firefly_mpi.studies import slurm

    name, words = (job[0], job[1:]) if job and job[0] in _JOBS else ("run", job)
    command = _JOBS[name]
    given = command.make_context(name, list(words)).params
    if given.get("task"):
        raise click.UsageError("The array sets --task itself. Leave it out.")
    output: Path = given["output"].absolute()
    folder = output / "slurm"
    # Faults in the input show now, not after a wait in the queue.
    ownership.check_folder(folder)
    work = submitted_work.of(command, given, output)
    resources = work.resources
    slurm.check_memory(resources, work.size)
    slurm.launcher(resources)

    copies = [slurm.keep(folder / f"{stem}.toml", tomli_w.dumps(each.to_dict())) for stem, each in work.configs.items()]
    arguments = [name, *map(str, copies), "-o", str(output), *_repeated(command, work.given, "output", "settings")]
    scripts = []
    if work.array is None or work.array.indices:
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
    lines = lines or [f"wrote {path}" for path in scripts]
    summary = {"scripts": list(map(str, scripts)), "jobs": jobs}
    options.show("\n".join(filter(None, [work.expectation, *lines])), summary, given["as_json"])
