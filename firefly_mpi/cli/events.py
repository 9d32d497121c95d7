"""The commands for an event's whole analysis, and for several events together."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from firefly_mpi.cli import options
from firefly_mpi.parallel.stopping import StopRequest


@click.command()
@click.argument("configs", metavar="CONFIG...", nargs=-1, required=True, type=options.PATH)
@options.settings
@options.output("firefly-spectroscopy")
@options.results
@options.max_time
def spectroscopy(configs: tuple[Path, ...], settings: tuple[str, ...], output: Path, **given: Any) -> int:
    """An event's whole ringdown analysis, with its report; or a catalogue's.

    It scans the start, ranks the sets of modes, tests Kerr, counts false alarms and varies the settings.
    The same command resumes it.

    \b
      mpirun -n 16 firefly-mpi spectroscopy event.toml -o event
    """
    with StopRequest(given["max_time"]).listening() as stop:
        from firefly_mpi.pipeline.jobs import start_job
        from firefly_mpi.results.spectroscopy import Catalogue
        from firefly_mpi.results.summary import choices_text
        from firefly_mpi.studies.spectroscopy.catalogue import analyse_events

        with start_job(progress=True, stop=stop) as job:
            job.announce(f"spectroscopy of {', '.join(map(str, configs))}")

            def read(path: Path) -> Any:
                config = job.pool.on_root(partial(options.read_config, path, settings))
                if config.imr and config.imr.chosen:
                    job.progress.say(choices_text(config.to_dict()))
                return config

            def draw(event: Any) -> None:
                if not given["no_report"]:
                    options.draw(event, given["as_json"], job.pool)

            events = configs[0] if len(configs) == 1 else configs
            found = analyse_events(job, events, read, output, given["overwrite"], draw)
            options.conclude(found, given["no_report"], given["as_json"], job.pool)
            if not isinstance(found, Catalogue):
                return options.DONE
            failed = [found.statistics["events"][name] | {"status": "failed"} for name in found.failed]
            return options.status_of(failed)


@click.command()
@click.argument("results", metavar="RESULT...", nargs=-1, required=True, type=options.PATH)
@click.option("--parameter", "parameters", metavar="NAME", multiple=True, required=True, help="Give it once or twice.")
@click.option("-o", "--output", type=options.PATH, help="Default: firefly-combination, which is replaced each time.")
@options.results
@options.first_process_only
def combine(results: tuple[Path, ...], parameters: tuple[str, ...], output: Path | None, **given: Any) -> None:
    """One value, and a population, from several events.

    A RESULT is a run in which the parameters are free, or the folder of a spectroscopy or of a catalogue.

    \b
      firefly-mpi combine catalogue --parameter delta_f_221 --parameter delta_tau_221
    """
    from firefly_mpi.api import spectroscopy as api

    names = [name for each in parameters for name in each.split(",")]
    overwrite = given["overwrite"] or output is None
    found = api.combine(*results, parameters=names, output=output or "firefly-combination", overwrite=overwrite)
    options.conclude(found, given["no_report"], given["as_json"])


COMMANDS = [spectroscopy, combine]
