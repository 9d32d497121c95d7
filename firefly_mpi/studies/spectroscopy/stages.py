"""The stages of an event's analysis that users can open: its two studies, its single fits and its backgrounds."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import ledger
from firefly_mpi._util.digests import digest
from firefly_mpi.config.documents import changed
from firefly_mpi.data.segments import Dataset
from firefly_mpi.data.shifting import quiet_strain
from firefly_mpi.errors import InputError
from firefly_mpi.findings.topics.background import BackgroundFindings
from firefly_mpi.parallel import hdf5
from firefly_mpi.pipeline.analysis import FitStep, analyse
from firefly_mpi.pipeline.background import BackgroundStep, measure_background
from firefly_mpi.results import archive, storage
from firefly_mpi.results.assessment import Background
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord, whole_member
from firefly_mpi.store.steps import Failure, Step, Store
from firefly_mpi.studies.folder import Launch, Summary
from firefly_mpi.studies.gathering import concluded, write_study
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.plans import Member, Plan, count_sinusoids, labels_of
from firefly_mpi.studies.running import FromInputs
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.folder import EventFolder
from firefly_mpi.timing.checking import CODES_OF_THE_PEAK

_MOST_OFF_SOURCE = 20_000
_UNNOTICEABLE = 1e-4


@dataclass(frozen=True)
class _MemberFit(Step[hdf5.Tree]):
    """It has the key of its fit. Its data are prepared only by the rank that it falls to, through `fit_of`.

    The study's own file, at `path`, keeps it in the end.
    """

    is_lasting = False
    name: str
    fit_of: Callable[[str], FitStep]
    path: Path

    @cached_property
    def key(self) -> str:
        return self.fit_of(self.name).key

    def run(self) -> hdf5.Tree:
        with contextlib.suppress(InputError):
            if (kept := whole_member(self.path, self.name)) and kept.key == self.key:
                return _compact(kept)
        return _compact(replace(self.fit_of(self.name).run(), key=self.key))


def _effort(member: Member) -> tuple[bool, int]:
    """It orders fits by their cost. Several free sinusoids have too many parameters for a grid."""
    labels = labels_of(member.coordinates)
    return count_sinusoids(labels) > 1, len(labels)


def _compact(record: Record) -> hdf5.Tree:
    """Samples get single precision, wherever that moves none by a noticeable share of their spread."""

    def rounded(samples: np.ndarray) -> np.ndarray:
        single = samples.astype(np.float32)
        return single if np.abs(single - samples).max() < _UNNOTICEABLE * samples.std() else samples

    posterior = {name: rounded(samples) for name, samples in record.posterior.items()}
    derived = {name: rounded(samples) for name, samples in record.derived.items()}
    return storage.to_tree(replace(record, posterior=posterior, derived=derived))


@dataclass(frozen=True)
class Stages:
    """Its methods are collective."""

    store: Store
    design: Design
    dataset: Dataset
    folder: EventFolder

    def study(self, plan: Plan, name: str) -> StudyRecord:
        """Its file holds the members whole, but for their auxiliary samples. They have no files of their own."""
        job = self.store.job
        path = self.folder.path / name / archive.STUDY_NAME
        of_the_peak = [each for each in self.dataset.warnings if each.code in CODES_OF_THE_PEAK]
        members = {member.name: member for member in plan.members}
        with job.progress.stage(name):
            source = job.pool.on_root_abandonably(lambda: FromInputs(plan, of_the_peak))

            @lru_cache(maxsize=1)
            def fit_of(name: str) -> FitStep:
                config = plan.config_of(members[name])
                return FitStep(config, source.dataset(name, config), stands_alone=False)

            slowest_first = [each.name for each in sorted(plan.members, key=_effort, reverse=True)]
            fits = self.store.attempts([_MemberFit(name, fit_of, path) for name in slowest_first])
            by_name = dict(zip(slowest_first, fits, strict=True))
            study = job.pool.on_root_abandonably(lambda: _written(plan, source, by_name, path))
        return replace(study, python_priors=self.design.python_priors)

    def fit(self, member: Member, folder: Path) -> Record:
        """A result with a file of its own. All the ranks share it."""
        job = self.store.job
        config = self.design.config.replace(member.changes)
        if kept := job.pool.on_root(lambda: FitStep(config, self.dataset, stands_alone=False).kept_in(folder)):
            return replace(kept, python_priors=self.design.python_priors)
        return analyse(job.quietly(), config, self.dataset, folder, overwrite=True, stands_alone=False)

    def backgrounds(self, label: str) -> dict[str, BackgroundFindings]:
        """The findings of each, by its kind of noise."""
        design = self.design
        job = self.store.job
        smaller, larger = design.of_modes(design.judged_against(label)), design.of_modes(design.judged_in(label))
        configs = design.config.replace(smaller), design.config.replace(larger)
        counts = {"gaussian": design.options.background}
        if bool(self.dataset.off_source) and job.pool.on_root_abandonably(self._has_quiet_strain):
            counts["off-source"] = min(design.options.background, _MOST_OFF_SOURCE)
        steps = [BackgroundStep.of(job.quietly(), configs, self.dataset, counts[noise], noise) for noise in counts]
        statistic = cache(steps[0].statistic)
        with job.progress.stage("background"):
            found = {step.noise: self._background(label, replace(step, statistic=statistic)) for step in steps}
        return {noise: each.findings for noise, each in found.items()}

    def _background(self, label: str, step: BackgroundStep) -> Background:
        job = self.store.job.quietly()
        folder = self.folder.background(label, step.noise)
        kept = job.pool.on_root(lambda: step.kept_in(folder))
        if kept and kept.statistics["count"] == step.count:
            return kept
        return measure_background(job, step, folder, overwrite=True)

    def _has_quiet_strain(self) -> bool:
        try:
            return bool(quiet_strain(self.design.config, "spectroscopy.background"))
        except InputError:
            return False


def _written(plan: Plan, source: FromInputs, fits: dict[str, hdf5.Tree | Failure], path: Path) -> StudyRecord:
    """A file that holds just these fits already is left as it is."""
    kind = kind_named(plan.kind)
    summaries = {}
    tree = hdf5.Tree()
    outcomes: dict[str, Any] = {}
    for name, fit in fits.items():
        if isinstance(fit, Failure):
            summaries[name] = Summary.of_failure(fit)
            outcomes[name] = fit.cause
        else:
            record = storage.from_tree(fit, None)
            summaries[name] = Summary.of(record, kind)
            outcomes[name] = record.key
            tree.include(f"members/{name}", fit)
    config = changed(plan.config.to_dict(), {"spectroscopy": None, "slurm": None})
    study = concluded(kind, plan.members, summaries, config, path)
    key = digest([outcomes, config])
    if ledger.is_of_a_stage(path) and archive.root_attribute(path, "key") == key:
        return study
    tree.attributes[""] = {"key": key, "launch": Launch.of(plan, source.checksums).as_text()}
    write_study(study, tree)
    return study
