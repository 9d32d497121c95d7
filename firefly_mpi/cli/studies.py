"""The commands that run many analyses, and gather them."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from firefly_mpi.cli import options
from firefly_mpi.parallel.stopping import StopRequest

if TYPE_CHECKING:
    from firefly_mpi.studies.plans import Plan
    from firefly_mpi.studies.study import Study


def _share(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise click.BadParameter("write I/N, with I from 0 to N − 1.")
    return int(match[1]), int(match[2])


_common = options.together(
    options.results,
    options.max_time,
    click.option("--ranks-per-member", type=click.IntRange(1), help="Default: as many as leave no rank idle."),
    click.option(
        "--task", metavar="I/N", callback=_share, help="Run share I of N, and do not gather. A Slurm array sets it."
    ),
)


def plan_of(command: str, given: dict[str, Any]) -> "Plan":
    """From a command's parsed options."""
    from firefly_mpi.studies import calibration, plans

    path, settings = given["config"], given["settings"]
    if command == "trials":
        return plans.trials_plan(options.read_config(path, settings), given["count"], given["fresh_noise"])
    if command == "calibrate":
        config = calibration.load_for_calibration(path, options.parsed(settings))
        return calibration.calibration_plan(config, given["count"], given["noise_scale"])
    sets = [plans.mode_labels(re.split(r"[,+\s]+", modes.strip())) for modes in given["modes"]]
    # With all the sets' modes in the model, [prior] may speak of any of them.
    union = {"model.modes": list(dict.fromkeys(mode for modes in sets for mode in modes))} if sets else {}
    config = options.read_config(path, settings, union)
    starts = [config.segment.start] if given["starts"] is None and sets else plans.parse_starts(given["starts"] or "")
    return plans.scan_plan(config, starts, sets)


def _conclude(study: "Study", no_report: bool, as_json: bool) -> int:
    options.conclude(study, no_report, as_json)
    unfinished = [row for row in study.rows if row["status"] != "done"]
    return 0 if not unfinished else 2 if all(row.get("bad_input") for row in unfinished) else 1


def _launch(command: str, given: dict[str, Any]) -> int:
    with StopRequest(given["max_time"]).listening() as stop:
        from firefly_mpi.output import start_job
        from firefly_mpi.studies import gathering, running, slurm
        from firefly_mpi.studies.folder import StudyFolder

        share, folder = given["task"] or slurm.array_share(), StudyFolder(given["output"])
        with start_job(progress=True, stop=stop) as job:
            plan = job.pool.on_root(lambda: plan_of(command, given))
            job.announce(f"{plan.kind} of {given['config'] or 'the built-in example'}")
            failed = running.run_members(
                job, plan, folder, given["overwrite"], share or (0, 1), given["ranks_per_member"]
            )
            study = None if share else gathering.gather(job.pool, folder)
    if study:
        return _conclude(study, given["no_report"], given["as_json"])
    if job.pool.rank == 0:
        print(f"When all tasks have ended: firefly-mpi gather {folder.path}", file=sys.stderr)
        options.show(f"failed members: {', '.join(failed) or 'none'}", {"failed": failed}, given["as_json"])
    return int(bool(failed))


@click.command()
@options.configuration
@click.option("--starts", metavar="LIST", help="10,15,20 or FIRST:LAST:STEP, in the unit of segment.start.")
@click.option("--modes", multiple=True, metavar="SET", help="A set of modes, as 220,221. Repeat it for several sets.")
@options.output("firefly-scan")
@_common
def scan(**given: Any) -> int:
    """Analyse from many start times, with one or more sets of modes.

    \b
      firefly-mpi scan run.toml --starts 0:30:2 --modes 220 --modes 220,221
    """
    if given["starts"] is None and not given["modes"]:
        raise click.UsageError("Give --starts, or --modes, or both.")
    return _launch("scan", given)


@click.command()
@options.configuration
@click.option("-n", "--count", type=int, default=10, show_default=True, help="The number of trials.")
@click.option("--fresh-noise", is_flag=True, help="Draw new noise for each trial of an injection.")
@options.output("firefly-trials")
@_common
def trials(**given: Any) -> int:
    """Repeat an analysis with independent seeds."""
    return _launch("trials", given)


@click.command()
@options.configuration
@click.option("-n", "--count", type=int, default=100, show_default=True, help="The number of injections.")
@click.option("--noise-scale", type=float, default=1.0, help="Make the noise this many times louder than is assumed.")
@options.output("firefly-calibration")
@_common
def calibrate(**given: Any) -> int:
    """Test the credible intervals on injections drawn from the prior."""
    return _launch("calibrate", given)


@click.command()
@click.argument("folder", type=options.PATH)
@options.no_report
@options.as_json
def gather(folder: Path, no_report: bool, as_json: bool) -> int:
    """Collect a study's members into study.h5 and study.csv."""
    from firefly_mpi.output import start_job
    from firefly_mpi.studies import gathering
    from firefly_mpi.studies.folder import StudyFolder

    with start_job(progress=False) as job:
        study = gathering.gather(job.pool, StudyFolder(folder))
    return _conclude(study, no_report, as_json)


COMMANDS = [scan, trials, calibrate, gather]
