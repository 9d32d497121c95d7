"""One launch of a study: where its members get their data, whether it may use the folder, and running them.

Members are dealt out on demand: to ranks, to groups of ranks, or to the tasks of a Slurm array.
"""

import contextlib
import os
import sys
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from firefly_mpi._util import files, ledger
from firefly_mpi._util.digests import digest
from firefly_mpi.config.settings import Config, PythonPriors
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.preparation import prepare
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Busy, Caution, InputError, Stopped, switch
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.stopping import stopped_by
from firefly_mpi.pipeline.analysis import FitStep, analyse, new_config, reweight
from firefly_mpi.results import archive, ownership, storage
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import SCAN_FAMILY, StudyRecord
from firefly_mpi.store.jobs import Job, holding
from firefly_mpi.store.steps import Failure
from firefly_mpi.studies.folder import Holdings, Launch, StudyFolder, Summary, member_record, members_of
from firefly_mpi.studies.gathering import gather
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.plans import Member, Plan
from firefly_mpi.timing.checking import peak_warnings, peaks_near_its_time

# How long a job waits for another to set the old study aside, before it takes that one for dead.
PATIENCE_SECONDS = 60
# A study saves its work member by member. One that is quicker than this gets no checkpoint, unless it is stopped.
_LEAST_MEMBER_SECONDS = 1.0


class FromInputs:
    """The files are read once, for all the members of a plan. So is the peak checked, unless that is done."""

    def __init__(self, plan: Plan, of_the_peak: Sequence[Caution] | None = None) -> None:
        kind = kind_named(plan.kind)
        configs = [plan.config_of(member) for member in kind.members_to_read(plan)]
        self._inputs = read_inputs(configs)
        self._names = {member.name for member in plan.members if not kind.reads_its_own(member)}
        if of_the_peak is None:
            found = peaks_near_its_time(configs[0], self._inputs)
            of_the_peak = peak_warnings(configs[0], found) if found else ()
        self._of_the_peak = of_the_peak
        self._is_scan = kind.family == SCAN_FAMILY
        self.checksums = self._inputs.checksums()
        faults = []
        # A fault that the first, middle and last member share is the configuration's, and is told once.
        for config in (configs[0], configs[len(configs) // 2], configs[-1]):
            try:
                prepare(config, self._inputs)
                return
            except InputError as error:
                faults.append(error)
        raise faults[0]

    def dataset(self, member: str, config: Config) -> Dataset:
        """It need not be a member of this launch."""
        dataset = prepare(config, self._inputs if member in self._names else read_inputs([config]))
        return replace(dataset, warnings=(*self._of_the_peak, *dataset.warnings))

    def analyse(self, job: Job, member: str, config: Config, folder: Path | None) -> Record:
        """Collective."""
        dataset = job.pool.on_root(lambda: self.dataset(member, config))
        keeps_auxiliary = folder is not None and not self._is_scan
        return analyse(job, config, dataset, folder, overwrite=True, keeps_auxiliary=keeps_auxiliary)


@dataclass(frozen=True)
class FromStudy:
    """Each member is its namesake in an earlier study, reweighted."""

    earlier: StudyRecord
    checksums: dict[str, str]

    def _record(self, member: str) -> Record:
        if record := member_record(self.earlier, member):
            return record
        raise InputError(f"{self.earlier.path.parent} lacks the whole result of {member}. Launch that study again.")

    def dataset(self, member: str, config: Config) -> Dataset:
        return self._record(member).dataset

    def analyse(self, job: Job, member: str, config: Config, folder: Path | None) -> Record:
        return reweight(job, job.pool.on_root(lambda: self._record(member)), config, folder, True)


@dataclass(frozen=True)
class Runner:
    """Its public methods are collective over the job's ranks."""

    job: Job
    plan: Plan
    folder: StudyFolder
    source: FromInputs | FromStudy
    ranks_per_member: int | None = None
    summary_only: bool = False
    # On this rank: the members that failed, and the summaries of the results that it wrote, to save reading them again.
    _failed: set[str] = field(default_factory=set)
    _written: dict[str, Summary] = field(default_factory=dict)

    @cached_property
    def _launch(self) -> Launch:
        return Launch.of(self.plan, self.source.checksums)

    def _holdings(self) -> Holdings:
        return Holdings(self.folder, kind_named(self.plan.kind))

    def would_replace(self, overwrite: bool) -> bool:
        """For one rank: whether it would set a study aside. It refuses a folder that it may not use."""
        path = self.folder.path

        def is_finished() -> bool:
            is_gathered = (path / archive.STUDY_NAME).exists() and not ownership.is_due(path)
            return is_gathered and self._launch.changes.keys() <= set(self._holdings().names())

        self.folder.check()
        return ownership.must_replace(path, "study", self._conflicts(overwrite), is_finished, overwrite)

    def _conflicts(self, overwrite: bool) -> list[str]:
        """How the work that is in the folder differs from the plan's. Further members are no difference."""
        launch = self._launch
        folder = self.folder
        holdings = self._holdings()
        earlier = folder.launches()
        if earlier and (said := earlier[0].conflicts(launch)):
            return said
        own = {member.name: member for member in self.plan.members}
        listed = {name: member for name, (member, _) in members_of(earlier).items()}
        others = {name: member for name, member in listed.items() if name not in own}
        # Members are asked themselves if no launch vouches for them, or if none read the numbers that this one did.
        has_read_the_same = any(each.checksums == launch.checksums for each in earlier)
        vouched = listed if has_read_the_same else {}
        strangers = folder.strangers()
        for name in sorted(own.keys() & strangers):
            if holdings.of(name).is_done and not self._is_as_planned(own[name]):
                raise ledger.in_the_way(folder.result(name), "this study")
        for name in holdings.names():
            # A half-done study cannot be resumed if another study's result has been copied into it.
            is_asked = name not in vouched or (overwrite and name in own)
            if is_asked and name not in strangers and (summary := holdings.of(name)).is_done:
                if said := launch.foreign_settings(name if name in own else None, summary.settings):
                    return [f"in its member {name}, {each}" for each in said]
                member = own.get(name) or others.get(name)
                if member and name not in vouched and not self._has_same_data(member, summary):
                    return [f"the data differ for {name}"]
                if name in others:
                    others = {}  # Reading an earlier launch's strain again is slow, and one member tells.
        return []

    def _is_as_planned(self, member: Member) -> bool:
        config = self.plan.config_of(member)
        dataset = self.source.dataset(member.name, config)
        place = self.folder.result(member.name).parent
        return any(FitStep(config, dataset, keeps_auxiliary=keeps).kept_in(place) for keeps in (True, False))

    def _has_same_data(self, member: Member, summary: Summary) -> bool:
        try:
            dataset = self.source.dataset(member.name, self.plan.config_of(member))
        except InputError:
            return False
        if dataset.data_id == summary.row["data_id"]:
            return True
        path = self.folder.result(member.name)
        return path.exists() and storage.read_record(path).dataset.is_same_as(dataset)

    def admit(self, overwrite: bool, token: str | None = None) -> None:
        """Record the launch.

        `overwrite` replaces another study or a finished one, and resumes this one if it is half done. A `token`
        replaces whatever is there, once: the tasks of an array, and their requeued runs, all bring the same.
        """
        folder = self.folder

        def record() -> None:
            # The same for all the jobs that find one study in the folder, and different for the next study.
            states = [path.stat() for path in (folder.plan_file, folder.members) if path.exists()]
            if token and all(each.token != token for each in folder.launches()):
                folder.check()
                self._replace(token)
            elif self.would_replace(overwrite):
                self._replace(digest([(each.st_ino, each.st_mtime_ns) for each in states]))
            ownership.refuse(folder.path, "study", folder.add(self._launch, folder.launches()).conflicts(self._launch))

        self.job.pool.on_root(record)

    def _replace(self, token: str) -> None:
        """The old study is only moved. Gathering removes it, once the new one is complete."""
        folder = self.folder
        aside = ownership.Aside(folder.path, token)

        def is_replaced() -> bool:
            first = Launch.read(folder.plan_file)
            return first is not None and first.token == token

        if not aside.create():  # Another task of this array came first.
            with contextlib.suppress(FileNotFoundError):
                while time.time() - aside.marker.stat().st_mtime < PATIENCE_SECONDS and not is_replaced():
                    time.sleep(0.2)
        if is_replaced():
            return
        try:
            with files.locked(folder.path):  # No job may be running the old study.
                folder.set_aside(aside)
        except InputError:
            aside.marker.unlink(missing_ok=True)
            raise
        folder.add(replace(self._launch, token=token), [])

    def pending(self, members: Sequence[Member]) -> list[Member]:
        """Those that have no sound result. One of other settings is refused, not replaced."""
        pool = self.job.pool
        holdings = self._holdings()
        there = set(pool.on_root(holdings.names))

        def is_done(name: str) -> bool:
            summary = holdings.of(name)
            if summary.is_done and (said := self._launch.foreign_settings(name, summary.settings)):
                raise InputError(
                    f"member {name} of {self.folder.path} is of another study: {ownership.quoted(said)}. Move it "
                    f"away, choose another folder, or replace the study with {switch('overwrite')}."
                )
            return summary.is_done and (self.summary_only or self.folder.result(name).exists())

        names = [member.name for member in members if member.name in there]
        done = dict(zip(names, pool.map(is_done, names), strict=True))
        pending = [member for member in members if not done.get(member.name)]
        if not self.summary_only:
            pool.on_root(lambda: self.folder.check_members(member.name for member in pending))
        return pending

    def run(self, members: Sequence[Member], is_wanted: Callable[[], bool] = lambda: True) -> None:
        """Run those that are not done, while they are wanted."""
        job = self.job
        with holding(job, self.folder.path, shared=True):
            pending = self.pending(members)
            ranks = job.pool.size
            job.pool.on_root(lambda: self.folder.members.mkdir(exist_ok=True))
            group_size = min(self.ranks_per_member or max(ranks // max(len(pending), 1), 1), ranks)
            at_a_time = min(-(-ranks // group_size), len(pending))
            is_talkative = job.pool.on_root(lambda: job.progress.visible)
            job.progress.say(f"{len(pending)} of {len(members)} members to run, {at_a_time} at a time")
            log = self.folder.new_log()

            def work(group: Pool, number: int) -> None:
                if not group.on_root(is_wanted):
                    return
                member = pending[number]
                outcome = self._run_member(job.quietly(group), member, log)
                if is_talkative and group.rank == 0:
                    sys.stderr.write(f"[{number + 1}/{len(pending)}] {member.name} {outcome}\n")
                if self.summary_only and (reason := max(group.share(job.stop.reason() if job.stop else ""))):
                    raise stopped_by(reason)

            job.pool.in_groups(group_size, len(pending), work)

    def _run_member(self, group: Job, member: Member, log: Path) -> str:
        """What became of it. A failure is recorded, not raised."""
        kind = kind_named(self.plan.kind)
        name = member.name
        result = self.folder.result(name)
        try:
            with group.pool.guard():
                config = self.plan.config_of(member)
                if self.summary_only:  # With no checkpoint to stop at, only a signal ends it early.
                    record = self.source.analyse(replace(group, stop=None), name, config, None)
                    group.pool.on_root(lambda: Summary.of(record, kind).append_to(log, name))
                    return "done"
                if group.pool.on_root(lambda: result.exists() and self._holdings().of(name).is_done):
                    return "was done by another job"
                group = replace(group, least_seconds=_LEAST_MEMBER_SECONDS)
                record = self.source.analyse(group, name, config, result.parent)
                group.pool.on_root(lambda: ownership.remove(self.folder.failure_file(name)))
                self._written[name] = group.pool.on_root(lambda: Summary.of(record, kind))
                return "done"
        except Stopped:
            raise
        except Busy:
            return "is being run by another job"
        except Exception as error:
            self._failed.add(name)
            summary = Summary.of_failure(Failure.of(error))
            with contextlib.suppress(InputError, OSError):  # On a full disk it will be gathered as missing.
                if group.pool.rank == 0 and self.summary_only:
                    summary.append_to(log, name)
                elif group.pool.rank == 0:
                    self.folder.record_failure(name, summary.row | {"details": traceback.format_exc()})
            return f"failed: {error}"

    def run_share(self, share: tuple[int, int] | None) -> bool:
        """Run share i of n; or with none given, what falls to this job. Returns whether that was the whole study."""
        members = self.plan.members
        pool = self.job.pool
        index, count = share or _share_of_the_array()
        own = members[index::count]
        array = os.environ.get("SLURM_ARRAY_JOB_ID")
        if share or count == 1 or array is None:  # With no id, this array's tasks cannot be told from an earlier one's.
            is_whole = not share and (count == 1 or not own)
            self.run(members if is_whole else own)
            return is_whole
        # Each task leaves a mark. Until another's appears, the folder may be this task's alone, so it goes on.
        mark = self.folder.path / "launches" / f"array-{array}" / os.environ["SLURM_ARRAY_TASK_ID"]
        pool.on_root(lambda: files.create_text(mark, ""))

        def is_alone() -> bool:
            return all(name == mark.name or not name.isdigit() for name in os.listdir(mark.parent))

        if own:
            self.run(own)
        if pool.on_root(is_alone):
            self.run([member for number, member in enumerate(members) if number % count != index], is_alone)
        return pool.on_root(is_alone)

    def failed(self) -> list[str]:
        return sorted(set().union(*self.job.pool.share(self._failed)))

    def gathered(self) -> StudyRecord:
        """The study keeps the priors from Python of its launch, which the folder cannot hold."""
        written = {name: each for own in self.job.pool.share(self._written) for name, each in own.items()}
        return replace(gather(self.job.pool, self.folder, written), python_priors=PythonPriors.of(self.plan.config))

    def run_whole(self, overwrite: bool) -> StudyRecord:
        self.admit(overwrite)
        self.run(self.plan.members)
        return self.gathered()


def _share_of_the_array() -> tuple[int, int]:
    """This task's place from 0, and the number of tasks. If their indices are not evenly spaced, each takes all."""
    if "SLURM_ARRAY_TASK_ID" not in os.environ:
        return 0, 1
    try:
        index, count = (int(os.environ[f"SLURM_ARRAY_TASK_{name}"]) for name in ("ID", "COUNT"))
        first, step = int(os.environ.get("SLURM_ARRAY_TASK_MIN", 0)), int(os.environ.get("SLURM_ARRAY_TASK_STEP", 1))
        last = int(os.environ.get("SLURM_ARRAY_TASK_MAX", first + (count - 1) * step))
    except (KeyError, ValueError):
        raise InputError("Slurm's variables do not describe this array. Give --task I/N, or 0/1 for all.") from None
    if first + (count - 1) * step == last and first <= index <= last:
        return (index - first) // max(step, 1), count
    return 0, 1


def reweight_study(
    job: Job, study: StudyRecord, changes: Mapping[str, Any], output: Path, overwrite: bool
) -> StudyRecord:
    """Collective. The new study is of the same kind, and resumes as any other does."""
    earlier = StudyFolder(study.path.parent)
    config = new_config(study.python_priors.put_into(study.config), changes)
    if earlier.path.resolve() == output.resolve():
        raise InputError(f"output: {output} holds the study that is to be reweighted. Choose another folder.")
    # The study of an event has its launch and its members in its own file.
    own = job.pool.on_root(lambda: Launch.from_text(archive.root_attribute(study.path, "launch")))
    launches = [own] if own else job.pool.on_root(earlier.launches)
    known = members_of(launches)
    members = [known[row["member"]][0] for row in study.done if row["member"] in known]
    has_results = own or all(earlier.result(member.name).exists() for member in members)
    if not (members and has_results):
        raise InputError(
            f"{earlier.path} lacks its plan or its members' whole results, which reweighting needs. Launch the study "
            "again there, without keeping summaries only: that runs just what is missing."
        )
    plan = Plan(study.kind, config, kind_named(study.kind).reweighted(config, members), launches[0].options)
    source = FromStudy(study, {"study": digest([each.checksums for each in launches])})
    return Runner(job, plan, StudyFolder(output), source).run_whole(overwrite)
