"""The commands that make or examine one result, an event's whole analysis, or several events together."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

import firefly_mpi
from firefly_mpi._util import files
from firefly_mpi.cli import options
from firefly_mpi.errors import InputError
from firefly_mpi.parallel import launch

if TYPE_CHECKING:
    from firefly_mpi.config.settings import Config
    from firefly_mpi.parallel.pool import Pool

_WHERE_THE_REST_IS = "The report has the rest, and each setting that was chosen for you. --all prints the rest here."


@click.command()
@options.configuration
@options.output("firefly-out")
@options.results
@options.max_time
def run(config: Path | None, settings: tuple[str, ...], output: Path, **given: Any) -> None:
    """Analyse CONFIG, or with none the built-in example."""
    with options.job(given["max_time"]) as job:
        from firefly_mpi.api.result import as_result
        from firefly_mpi.pipeline.analysis import FitStep, analyse, load_dataset

        chosen = job.pool.on_root_abandonably(lambda: options.read_config(config, settings))
        job.announce(config or "the built-in example")
        dataset = load_dataset(job, chosen)
        undrawn = job.pool.on_root(lambda: FitStep(chosen, dataset).undrawn_in(output))
        result = undrawn or analyse(job, chosen, dataset, output, given["overwrite"])
        options.conclude(as_result(result), given["no_report"], given["as_json"], job.pool)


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
    outcome = firefly_mpi.reweight(result, options.parsed(settings), output, overwrite=overwrite)
    return options.conclude(outcome, no_report, as_json)


def background_input(given: dict[str, Any]) -> "tuple[Config, tuple[Config, Config]]":
    """From the parsed options of `background`: the configuration, and those of its two models."""
    from firefly_mpi.api.spectroscopy import two_models
    from firefly_mpi.studies.plans import mode_labels, with_all

    changes = with_all(list(map(mode_labels, given["modes"]))) if given["modes"] else {}
    config = options.read_config(given["config"], given["settings"], changes)
    return config, two_models(config, given["modes"], given["count"], given["noise"])


@click.command()
@options.configuration
@click.option("--modes", metavar="SET", multiple=True, help="A set of modes, as 220,221. Give two.")
@click.option("-n", "--count", type=options.COUNT, default=100_000, show_default=True, help="The number of draws.")
@click.option("--noise", type=click.Choice(["gaussian", "off-source"]), default="gaussian", show_default=True)
@options.output("firefly-background")
@options.results
@options.max_time
def background(**given: Any) -> None:
    """Count how often noise would give a Bayes factor as large as the event's.

    \b
      firefly-mpi background run.toml --modes 220 --modes 220,221 --count 1e6
    """
    with options.job(given["max_time"]) as job:
        from firefly_mpi.pipeline.analysis import load_dataset
        from firefly_mpi.pipeline.background import BackgroundStep, measure_background

        configs = job.pool.on_root_abandonably(lambda: background_input(given)[1])
        job.announce(f"background of {given['config'] or 'the built-in example'}")
        step = BackgroundStep.of(job, configs, load_dataset(job, configs[1]), given["count"], given["noise"])
        found = measure_background(job, step, given["output"], given["overwrite"])
        options.conclude(found, given["no_report"], given["as_json"], job.pool)


def _numbers(_context: click.Context, _option: click.Parameter, texts: tuple[str, ...]) -> list[float]:
    try:
        return [float(word) for text in texts for word in text.split(",")]
    except ValueError:
        raise click.BadParameter("write numbers with commas between them, such as 15,60,200.") from None


@click.command()
@options.configuration
@click.option("--snr", metavar="LIST", multiple=True, required=True, callback=_numbers, help="SNRs, as 15,60,200.")
@click.option("-n", "--count", type=options.COUNT, default=200, show_default=True, help="The number of noises.")
@options.output("firefly-forecast")
@options.results
@options.max_time
def forecast(config: Path | None, settings: tuple[str, ...], **given: Any) -> None:
    """What an injection would show at each SNR: its modes, and the widths of its remnant and deviations.

    \b
      firefly-mpi forecast et.toml --snr 15,60,200
    """
    with options.job(given["max_time"]) as job:
        from firefly_mpi.completion.completing import at_any_distance, load_config
        from firefly_mpi.studies.forecast import make_forecast

        chosen = job.pool.on_root_abandonably(lambda: load_config(config, options.parsed(settings), at_any_distance))
        job.announce(f"forecast of {config or 'the built-in example'}")
        found = make_forecast(job, chosen, given["snr"], given["count"], given["output"], given["overwrite"])
        options.conclude(found, given["no_report"], given["as_json"], job.pool)


@click.command()
@click.argument("result", type=options.PATH)
@click.option("-o", "--output", type=options.PATH, help="A file to write them to, as JSON.")
@options.overwrite
@options.as_json
def findings(result: Path, output: Path | None, overwrite: bool, as_json: bool) -> None:
    """Say what a RESULT or a scan shows: is each mode there, and is it Kerr?"""
    from firefly_mpi.api import files as api

    if output:
        files.refuse_to_replace(output, overwrite)
    found = api.findings(result)
    summary = found if isinstance(found, dict) else found.summary()
    if launch.is_first_process():
        options.show(repr(found), summary, as_json)
        if output:
            files.write_text(output, files.as_json(summary))


def with_quick(settings: tuple[str, ...], is_quick: bool) -> tuple[str, ...]:
    """The settings of `spectroscopy`, with that which its flag stands for."""
    return (*settings, "spectroscopy.own_fits=off") if is_quick else settings


@click.command()
@click.argument("configs", metavar="CONFIG...", nargs=-1, required=True, type=options.PATH)
@options.settings
@options.output("firefly-spectroscopy")
@options.results
@options.max_time
@click.option("--quick", is_flag=True, help="Only the answers and the first figure: no fits under your own priors.")
@click.option("--all", "is_all", is_flag=True, help="Print every finding and table, and not just the four answers.")
@options.task
@options.token
@click.option("--event-name", "names", multiple=True, hidden=True)  # `submit` gives a job copies of the files.
@click.option("--event-request", "requests", multiple=True, hidden=True)
def spectroscopy(configs: tuple[Path, ...], settings: tuple[str, ...], output: Path, **given: Any) -> int:
    """An event's whole ringdown analysis, with its report; or a catalogue's.

    It finds the modes and the remnant, and tests Kerr and the area law.
    The same command resumes it. Further events join the catalogue that is in the folder.

    \b
      mpirun -n 16 firefly-mpi spectroscopy event.toml -o event
    """
    with options.job(given["max_time"]) as job:
        from firefly_mpi.results.assessment import Spectroscopy
        from firefly_mpi.studies.spectroscopy.catalogue import Request, analyse_events, analyse_share

        def read(path: Path, pool: "Pool") -> "Config":
            return pool.on_root_abandonably(partial(options.read_config, path, with_quick(settings, given["quick"])))

        def draw(event: Any, pool: "Pool") -> None:
            options.draw(event, given["as_json"], pool)

        request = Request(
            given=configs,
            read=read,
            path=output,
            overwrite=given["overwrite"],
            is_catalogue=len(configs) > 1 or bool(given["names"]),
            names=given["names"],
            requests=given["requests"],
            token=given["token"],
            draw=None if given["no_report"] else draw,
        )
        job.announce(f"spectroscopy of {configs[0] if len(configs) == 1 else f'{len(configs)} events'}")
        if given["task"]:
            failed = analyse_share(job, request, given["task"])
            return options.conclude_share(output, "events", failed, given["as_json"])
        found = analyse_events(job, request)
        text = ""
        if isinstance(found, Spectroscopy) and not given["is_all"]:
            text = f"{found.in_brief()}\n\n{_WHERE_THE_REST_IS}"
        return options.conclude(found, given["no_report"], given["as_json"], job.pool, text)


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
    names = [name for each in parameters for name in each.split(",")]
    overwrite = given["overwrite"] or output is None
    found = firefly_mpi.combine(*results, parameters=names, output=output or "firefly-combination", overwrite=overwrite)
    options.conclude(found, given["no_report"], given["as_json"])


@click.command()
@click.argument("config", type=options.PATH)
@options.settings
@options.as_json
@options.first_process_only
def peak(config: Path, settings: tuple[str, ...], as_json: bool) -> None:
    """Measure when the signal peaks in each detector, from the strain.

    CONFIG needs only the strain, segment.trigger_time and a rough segment.reference_mass; or an event's name.
    If it has a reference time, that is checked.
    """
    from firefly_mpi.completion.completing import load_document
    from firefly_mpi.completion.peak_report import PeakReport

    document = load_document(config, options.parsed(settings))
    try:
        found = PeakReport.of(document)
    except InputError as error:
        raise InputError(f"{config}: {error}") from None
    options.show(str(found), found.summary(), as_json)


COMMANDS = [run, reweight, findings, background, forecast, peak, spectroscopy, combine]
