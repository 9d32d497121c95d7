"""The commands that run many analyses, and gather them."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from firefly_mpi.cli import options
from firefly_mpi.parallel.stopping import StopRequest

if TYPE_CHECKING:
    from firefly_mpi.studies.kinds import Option
    from firefly_mpi.studies.plans import Plan


_common = options.together(
    options.results,
    options.max_time,
    click.option("--ranks-per-member", type=click.IntRange(1), help="Default: as many as leave no rank idle."),
    options.task,
    click.option("--summary-only", is_flag=True, help="Keep only each member's row, in a few files, and no samples."),
    options.token,
)


class StudyCommand(click.Command):
    """The command of a kind of study. The kind is imported only when its own options or help are needed."""

    def __init__(self, name: str, kind: str, short_help: str) -> None:
        super().__init__(name, short_help=short_help)
        self.kind = kind

    def get_params(self, ctx: click.Context) -> list[click.Parameter]:
        if not self.params:
            from firefly_mpi.studies.kinds import kind_named

            kind = kind_named(self.kind)
            decorate = options.together(
                options.configuration, *map(_own_option, kind.options), options.output(f"firefly-{kind.name}"), _common
            )
            self.params = click.command()(decorate(lambda: None)).params
            self.help = kind.__doc__
        return super().get_params(ctx)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if ctx.parent:  # Listening begins before the slow imports, so that even an early signal ends it resumably.
            ctx.obj = ctx.with_resource(StopRequest().listening())
        return super().parse_args(ctx, args)

    def plan(self, given: dict[str, Any]) -> "Plan":
        """From the parsed options."""
        from firefly_mpi.studies.kinds import kind_named

        kind = kind_named(self.kind)
        names = [option.flags[-1].lstrip("-").replace("-", "_") for option in kind.options]
        own = {name: given[name] for name in names}
        return kind.plan_from_command(given["config"], options.parsed(given["settings"]), own)

    def invoke(self, ctx: click.Context) -> int:
        from firefly_mpi.api.studies import as_study
        from firefly_mpi.store.jobs import start_job
        from firefly_mpi.studies.folder import StudyFolder
        from firefly_mpi.studies.running import FromInputs, Runner

        given = ctx.params
        ctx.obj.limit(given["max_time"])
        folder = StudyFolder(given["output"])
        with start_job(progress=True, stop=ctx.obj) as job:
            plan = job.pool.on_root_abandonably(lambda: self.plan(given))
            job.announce(f"{plan.kind} of {given['config'] or 'the built-in example'}")
            source = job.pool.on_root_abandonably(lambda: FromInputs(plan))
            runner = Runner(job, plan, folder, source, given["ranks_per_member"], given["summary_only"])
            runner.admit(given["overwrite"], given["token"])
            if runner.run_share(given["task"]):
                return options.conclude(as_study(runner.gathered()), given["no_report"], given["as_json"], job.pool)
            return options.conclude_share(folder.path, "members", runner.failed(), given["as_json"])


def _own_option(option: "Option") -> options.Decorator:
    if option.type is bool:
        return click.option(*option.flags, is_flag=True, help=option.help)
    described: dict[str, Any] = {"type": option.type, "metavar": option.metavar, "multiple": option.multiple}
    if option.default is not None:
        described |= {"default": option.default, "show_default": True}
    return click.option(*option.flags, help=option.help, **described)


@click.command()
@click.argument("folder", type=options.PATH)
@options.no_report
@options.as_json
def gather(folder: Path, no_report: bool, as_json: bool) -> int:
    """Collect a study's members into study.h5 and study.csv, or a catalogue's events into catalogue.h5."""
    with options.job() as job:
        from firefly_mpi.api.studies import as_study
        from firefly_mpi.studies import gathering
        from firefly_mpi.studies.folder import StudyFolder
        from firefly_mpi.studies.spectroscopy.catalogue import gather_catalogue
        from firefly_mpi.studies.spectroscopy.listing import CatalogueFolder

        if job.pool.on_root(CatalogueFolder(folder).exists):
            return options.conclude(gather_catalogue(job.pool, CatalogueFolder(folder)), no_report, as_json, job.pool)
        return options.conclude(as_study(gathering.gather(job.pool, StudyFolder(folder))), no_report, as_json, job.pool)


STUDIES = [
    StudyCommand("scan", "scan", "Analyse from many start times, with one or more sets of modes."),
    StudyCommand("trials", "trials", "Repeat an analysis with independent seeds."),
    StudyCommand("calibrate", "calibration", "Test the credible intervals on injections from the prior."),
]
COMMANDS = [*STUDIES, gather]
