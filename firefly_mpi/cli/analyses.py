"""The commands that make one result."""

from pathlib import Path

import click

from firefly_mpi.cli import options
from firefly_mpi.parallel.stopping import StopRequest


@click.command()
@options.configuration
@options.output("firefly-out")
@options.results
@options.max_time
def run(
    config: Path | None,
    settings: tuple[str, ...],
    output: Path,
    overwrite: bool,
    no_report: bool,
    as_json: bool,
    max_time: float | None,
) -> None:
    """Analyse CONFIG, or with none the built-in example."""
    # Listening begins before the slow imports, so that even an early signal ends the run resumably.
    with StopRequest(max_time).listening() as stop:
        from firefly_mpi.api.result import as_result
        from firefly_mpi.pipeline.analysis import analyse, load_dataset
        from firefly_mpi.pipeline.jobs import start_job

        with start_job(progress=True, stop=stop) as job:
            chosen = job.pool.on_root(lambda: options.read_config(config, settings))
            job.announce(config or "the built-in example")
            result = analyse(job, chosen, load_dataset(job, chosen), output, overwrite)
            options.conclude(as_result(result), no_report, as_json, job.pool)


@click.command()
@click.argument("result", type=options.PATH)
@options.settings
@options.output(None)
@options.results
def reweight(
    result: Path, settings: tuple[str, ...], output: Path, overwrite: bool, no_report: bool, as_json: bool
) -> int:
    """Apply a new prior to RESULT, or to every member of a scan or of trials.

    \b
      firefly-mpi reweight firefly-out -o wider --set prior.amplitude.kind=flat-b
    """
    from firefly_mpi.api import runs

    outcome = runs.reweight(result, options.parsed(settings), output, overwrite=overwrite)
    options.conclude(outcome, no_report, as_json)
    return options.status_of(getattr(outcome, "rows", []))


COMMANDS = [run, reweight]
