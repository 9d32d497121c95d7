"""Options and output that several commands share."""

import contextlib
import functools
import re
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from firefly_mpi._util import files
from firefly_mpi.errors import Stopped
from firefly_mpi.parallel import launch
from firefly_mpi.parallel.stopping import StopRequest

if TYPE_CHECKING:
    from firefly_mpi.config.settings import Config
    from firefly_mpi.parallel.pool import Pool
    from firefly_mpi.store.jobs import Job

DONE, FAILED, BAD_INPUT, RESUMABLE = 0, 1, 2, 75
PATH = click.Path(path_type=Path, readable=False)
Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def _whole_number(text: str) -> int:
    if not float(text).is_integer():
        raise ValueError(f"{text!r} is not a whole number.")
    return int(float(text))


# It takes 1e6 too.
COUNT = click.types.FuncParamType(_whole_number)
COUNT.name = "integer"


def together(*decorators: Decorator) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def _seconds(_context: click.Context, _option: click.Parameter, text: str | None) -> float | None:
    if text is None:
        return None
    if match := re.fullmatch(r"(\d+\.?\d*|\.\d+)([smh]?)", text):
        return float(match[1]) * {"m": 60, "h": 3600}.get(match[2], 1)
    if match := re.fullmatch(r"(\d+):(\d\d):(\d\d)", text):
        return float(3600 * int(match[1]) + 60 * int(match[2]) + int(match[3]))
    raise click.BadParameter(f"{text!r} is no duration. Write it like 90, 90s, 30m, 2h or 01:30:00.")


def _share(_context: click.Context, _option: click.Parameter, text: str | None) -> tuple[int, int] | None:
    if text is None:
        return None
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise click.BadParameter("write I/N, with I from 0 to N − 1.")
    return int(match[1]), int(match[2])


def output(default: str | None, help: str = "The output folder.") -> Decorator:
    extra: dict[str, Any] = {"required": True} if default is None else {"default": default, "show_default": True}
    return click.option("-o", "--output", type=PATH, help=help, **extra)


settings = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Set a dotted key to a TOML value."
)
configuration = together(click.argument("config", type=PATH, required=False), settings)
overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier result.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print the summary as JSON.")
no_report = click.option("--no-report", is_flag=True, help="Draw no figures and no report.html.")
max_time = click.option(
    "--max-time", metavar="TIME", callback=_seconds, help="Save and exit with 75 after this long: 90s, 30m, 2h."
)
task = click.option("--task", metavar="I/N", callback=_share, help="Run share I of N, and do not gather.")
token = click.option("--replace-once", "token", hidden=True)  # How `submit` makes --overwrite act once.
results = together(overwrite, no_report, as_json)


def first_process_only(command: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(command)
    def once(**given: Any) -> Any:
        return command(**given) if launch.is_first_process() else None

    return once


def parsed(settings: tuple[str, ...]) -> dict[str, Any]:
    from firefly_mpi.config.documents import parse_settings

    return parse_settings(settings)


def read_config(path: Path | None, settings: tuple[str, ...], changes: dict[str, Any] | None = None) -> "Config":
    from firefly_mpi.completion.completing import load_config

    return load_config(path, parsed(settings) | (changes or {}))


def show(text: str, summary: dict[str, Any], as_json: bool) -> None:
    print(files.as_json(summary) if as_json else text, flush=True)


@contextlib.contextmanager
def job(max_time: float | None = None) -> Iterator["Job"]:
    """Listening begins before the slow imports, so that even an early signal ends the command resumably."""
    with StopRequest(max_time).listening() as stop:
        from firefly_mpi.store.jobs import start_job

        with start_job(progress=True, stop=stop) as started:
            yield started


def _status_of(outcome: Any) -> int:
    """A study may have unfinished members, and a catalogue failed events."""
    unfinished = [row for row in getattr(outcome, "rows", []) if row["status"] != "done"]
    unfinished += [outcome.statistics["events"][name] for name in getattr(outcome, "failed", [])]
    if not unfinished:
        return DONE
    if all(each.get("bad_input") for each in unfinished):
        return BAD_INPUT
    return FAILED


def conclude_share(folder: Path, what: str, failed: list[str], as_json: bool) -> int:
    """For a task of an array, which does not gather."""
    if launch.is_first_process():
        print(f"When all tasks have ended: firefly-mpi gather {folder}", file=sys.stderr)
        show(f"failed {what}: {', '.join(failed) or 'none'}", {"failed": failed}, as_json)
    return FAILED if failed else DONE


def conclude(outcome: Any, no_report: bool, as_json: bool, pool: "Pool | None" = None, text: str = "") -> int:
    """Print the summary of a result, study or comparison whose file is safe, draw its report, and return the status.

    With a `pool` it is collective, and all the ranks draw. Any `text` is printed in place of the whole summary.
    """
    from firefly_mpi.results import ownership

    is_first = launch.is_first_process()
    if is_first:
        where = f"\nwrote {outcome.path}" if outcome.path else ""
        show(f"\n{text or repr(outcome)}\n{where}", outcome.summary(), as_json)
        for warning in outcome.warnings if as_json else ():
            print(f"WARNING: {warning}", file=sys.stderr)
    if outcome.path and not no_report and (is_first or pool):
        draw(outcome, as_json, pool)
    elif outcome.path and is_first:
        ownership.settle(outcome.path.parent)
    return _status_of(outcome)


def draw(outcome: Any, as_json: bool, pool: "Pool | None") -> None:
    """Collective, with a `pool`. A signal stops it, and the same command then draws what is left."""
    from firefly_mpi.results import ownership

    is_first = pool.rank == 0 if pool else launch.is_first_process()
    folder = outcome.path.parent

    def tell(sentences: str) -> None:
        if is_first and not as_json:
            print(f"\nFindings\n{sentences}\n", flush=True)

    try:
        with ownership.drawing(folder) if is_first else contextlib.nullcontext():
            if pool:  # If Matplotlib cannot load on one rank, all must learn of it.
                pool.on_all(lambda: import_module("firefly_mpi.reports.pages").__name__)
            from firefly_mpi.reports.pages import write_report

            page = write_report(outcome, folder, pool, tell)
        if is_first:
            print(f"wrote {page} and its figures", file=sys.stderr if as_json else sys.stdout)
    except Stopped:
        raise
    except Exception as error:  # Nothing that goes wrong in drawing may cost the result.
        if is_first:
            print(
                f"firefly-mpi: the result is safe, but drawing failed ({type(error).__name__}: {error}). "
                f"Try `firefly-mpi report {outcome.path}`.",
                file=sys.stderr,
            )
