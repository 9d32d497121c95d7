"""What `submit` does: it writes Slurm jobs and submits them.

Finding out what a submission has left to do changes nothing: with --overwrite, the job does.
"""

import secrets
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import click
import tomli_w

from firefly_mpi.cli import analyses, options, studies
from firefly_mpi.config.settings import Config
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.errors import InputError
from firefly_mpi.parallel import tasks
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.progress import in_words
from firefly_mpi.pipeline.analysis import FitStep, size_of
from firefly_mpi.pipeline.background import BackgroundStep, size_of_background
from firefly_mpi.results import archive, ownership
from firefly_mpi.results.assessment import Background
from firefly_mpi.store.jobs import Job, Size
from firefly_mpi.studies import slurm
from firefly_mpi.studies.folder import StudyFolder
from firefly_mpi.studies.running import FromInputs, Runner
from firefly_mpi.studies.spectroscopy import costs
from firefly_mpi.studies.spectroscopy.catalogue import has_work_left
from firefly_mpi.studies.spectroscopy.folder import EventFolder, Identity, config_for_a_job, read_event
from firefly_mpi.studies.spectroscopy.listing import Arrival, CatalogueFolder

_FAULTS_QUOTED = 3


@dataclass(frozen=True)
class Work:
    """One submission.

    Attributes:
        configs: the job's copies, by their files' stems. The first sets the resources.
        given: the job's options.
        size: of the largest thing that a rank must hold.
        claim: follows a submission.
        expectation: how long it will take, in words.
    """

    configs: dict[str, Config]
    given: dict[str, Any]
    size: Size
    array: slurm.Array | None = None
    claim: Callable[[], None] = lambda: None
    expectation: str = ""


def _run(given: dict[str, Any], output: Path) -> Work:
    config = options.read_config(given["config"], given["settings"])
    is_undrawn = FitStep(config, read_dataset(config)).undrawn_in(output) is not None
    ownership.claim_result(output / archive.FILE_NAME, given["overwrite"] or is_undrawn)
    ownership.check(output / tasks.CHECKPOINT_NAME)
    return Work({"config": config}, given, Size(size_of(config)))


def _background(given: dict[str, Any], output: Path) -> Work:
    config, models = analyses.background_input(given)
    step = BackgroundStep.of(Job.alone(), models, read_dataset(models[1]), given["count"], given["noise"])
    kept = step.kept_in(output)
    goes_on = kept is not None and (kept.statistics["count"] < given["count"] or ownership.is_due(output))
    ownership.claim_result(Background.path_in(output), given["overwrite"] or goes_on)
    ownership.check(output / tasks.CHECKPOINT_NAME)
    return Work({"config": config}, given, size_of_background(given["count"]))


@dataclass(frozen=True)
class _Event:
    """`seconds` is its cost on one rank, or None if it is done. `request` is that of its identity."""

    config: Config
    size: Size
    seconds: float | None
    request: str


def _event(path: Path, folder: Path, given: dict[str, Any]) -> _Event:
    config = options.read_config(path, given["settings"])
    design, inputs = read_event(config, Pool())
    is_drawn = not given["no_report"]
    identity = Identity.of(design, inputs)
    seconds = None
    if has_work_left(EventFolder(folder), design, identity, given["overwrite"], given["token"], is_drawn):
        seconds = costs.seconds_of(design, inputs, is_drawn)
    return _Event(config_for_a_job(config, design), costs.largest_size(design, inputs), seconds, identity.request)


def _spectroscopy(given: dict[str, Any], output: Path) -> Work:
    given = given | {"settings": analyses.with_quick(given["settings"], given["quick"])}
    paths = given["configs"]
    if len(paths) > 1 or CatalogueFolder(output).exists():
        return _catalogue(given, output)
    if given["overwrite"]:
        given = given | {"token": secrets.token_hex(8)}
    event = _event(paths[0], output, given)
    expectation = costs.sentence([event.seconds], 1, event.config.slurm.ntasks) if event.seconds else ""
    return Work({paths[0].stem: event.config}, given, event.size, expectation=expectation)


def _catalogue(given: dict[str, Any], output: Path) -> Work:
    """Each task of the array has one event, unless there are too many for that."""
    folder = CatalogueFolder(output)
    read = partial(options.read_config, settings=given["settings"])
    arrivals = [Arrival.of(read, path) for path in given["configs"]]
    paths = dict(zip(folder.names_for(arrivals), given["configs"], strict=True))
    folder.check(list(paths))
    given = given | {"names": list(paths), "token": folder.token() if given["overwrite"] else None}
    events, faults = {}, []
    for name, path in paths.items():
        try:
            events[name] = _event(path, output / name, given)
        except InputError as error:
            faults.append(f"{name}: {error}")
    if faults:
        quoted = "\n".join(faults[:_FAULTS_QUOTED])
        raise InputError(f"{len(faults)} of {len(paths)} events would fail. Mend them, or leave them out.\n{quoted}")

    resources = next(iter(events.values())).config.slurm
    shares = min(resources.array_tasks or slurm.MOST_ARRAY_TASKS, len(events))
    by_index: dict[int, float] = {}
    for number, (name, event) in enumerate(events.items()):
        if event.seconds or folder.failure(name):
            by_index[number % shares] = by_index.get(number % shares, 0) + (event.seconds or 0)
    expectation = ""
    if by_index:
        longest = costs.wall_seconds([max(by_index.values())], 1, resources.ntasks)
        expectation = (
            f"{len(by_index)} of {shares} tasks have work left. Expect about {in_words(longest)} of the longest."
        )
    requests = {name: event.request for name, event in events.items()}

    def claim() -> None:
        folder.add(dict(zip(paths, arrivals, strict=True)))
        folder.ask(requests)

    return Work(
        configs={name: event.config for name, event in events.items()},
        given=given | {"requests": list(requests.values())},
        size=max((event.size for event in events.values()), key=lambda size: size.bytes),
        array=slurm.Array(sorted(by_index), shares),
        claim=claim,
        expectation=expectation,
    )


def _study(command: studies.StudyCommand, given: dict[str, Any], output: Path) -> Work:
    plan = command.plan(given)
    runner = Runner(Job.alone(), plan, StudyFolder(output), FromInputs(plan), summary_only=given["summary_only"])
    resources = plan.config.slurm
    most = max(slurm.MOST_SUMMARY_RANKS // resources.ntasks, 1) if given["summary_only"] else slurm.MOST_ARRAY_TASKS
    shares = min(resources.array_tasks or most, len(plan.members))
    work = partial(Work, {"config": plan.config}, size=Size(size_of(plan.config)))
    if runner.would_replace(given["overwrite"]):
        once = {"overwrite": False, "token": secrets.token_hex(8)}
        return work(given | once, array=slurm.Array(list(range(shares)), shares))
    pending = {member.name for member in runner.pending(plan.members)}
    indices = sorted({number % shares for number, member in enumerate(plan.members) if member.name in pending})
    claim = partial(runner.admit, overwrite=False)
    return work(given | {"overwrite": False}, array=slurm.Array(indices, shares), claim=claim)


_JOBS = {
    command.name: command for command in (analyses.run, analyses.background, analyses.spectroscopy, *studies.STUDIES)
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


def submit(job: tuple[str, ...], dry_run: bool) -> None:
    name, words = (job[0], job[1:]) if job and job[0] in _JOBS else ("run", job)
    command = _JOBS[name]
    given = command.make_context(name, list(words)).params
    if given.get("task"):
        raise click.UsageError("The array sets --task itself. Leave it out.")
    output: Path = given["output"].absolute()
    folder = output / "slurm"
    # Faults in the input show now, not after a wait in the queue.
    ownership.check_folder(folder)
    if isinstance(command, studies.StudyCommand):
        work = _study(command, given, output)
    else:
        work = {"run": _run, "background": _background, "spectroscopy": _spectroscopy}[name](given, output)
    resources = next(iter(work.configs.values())).slurm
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
