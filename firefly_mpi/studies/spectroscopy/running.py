"""Run the stages of an event's analysis in turn. Each is an ordinary result or study, in a folder of its own."""

from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi.config.documents import plain
from firefly_mpi.config.settings import Config
from firefly_mpi.config.variants import has_log_density
from firefly_mpi.data.off_source import off_source
from firefly_mpi.data.readers.imr import ImrPosterior, read_posterior
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.pipeline.analysis import analyse, load_dataset, settings_that_matter
from firefly_mpi.pipeline.background import Statistic, measure_background
from firefly_mpi.pipeline.findings import answers, kerr_finding, remnant_of, signal_of
from firefly_mpi.pipeline.jobs import Job, holding
from firefly_mpi.pipeline.priors import check_log_density
from firefly_mpi.pipeline.refits import Fit
from firefly_mpi.results import archive
from firefly_mpi.results.background import Background
from firefly_mpi.results.record import Record
from firefly_mpi.results.spectroscopy import BACKGROUNDS, BEST, RIVALS, SCAN, VARIATIONS, Spectroscopy
from firefly_mpi.results.storage import read_record
from firefly_mpi.results.study import Row, StudyRecord
from firefly_mpi.studies.findings import member_fit, place_of, scan_findings
from firefly_mpi.studies.folder import StudyFolder
from firefly_mpi.studies.gathering import gather
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.plans import Plan
from firefly_mpi.studies.running import Runner
from firefly_mpi.studies.spectroscopy import conclusions, folder
from firefly_mpi.studies.spectroscopy.design import FUNDAMENTAL, OVERTONE, Design

Numbers = dict[str, Any]
_MOST_OFF_SOURCE = 20_000


def identity_of(design: Design, dataset: Dataset) -> Numbers:
    """All that the analysis depends on, but for the paths of its files."""
    document = design.config.to_dict()
    imr = {key: value for key, value in document.get("imr", {}).items() if key in ("label", "point", "approximant")}
    deviations = plain(design.deviations, written=True)
    own = {"spectroscopy": design.options.model_dump(), "deviations": deviations, "imr": imr}
    return settings_that_matter(document) | own | {"the data": dataset.data_id}


def analyse_event(job: Job, config: Config, path: Path, overwrite: bool) -> Spectroscopy:
    """Collective."""
    design, imr = Design.of(config), config.imr
    _check_log_density(design)
    dataset = load_dataset(job, design.config)
    whole = job.pool.on_root(lambda: read_posterior(imr.samples, imr.label)) if imr else None
    inspiral = job.pool.on_root(lambda: conclusions.inspiral_of(imr)) if imr else None
    with holding(job, path):
        job.pool.on_root(lambda: folder.claim(path, identity_of(design, dataset), overwrite))
        found = _Event(job, design, dataset, path, whole, inspiral).analysed().written(job.pool, path)
        job.pool.on_root(lambda: folder.finish(found, path))
    return found


def _check_log_density(design: Design) -> None:
    """Before any work is done: the scan fits every set of modes under it."""
    if has_log_density(design.config):
        plan = design.scan()
        for member in plan.members:
            check_log_density(plan.config_of(member))


@dataclass(frozen=True)
class _Event:
    job: Job
    design: Design
    dataset: Dataset
    path: Path
    whole: ImrPosterior | None
    inspiral: np.ndarray | None

    @property
    def quiet(self) -> Job:
        return Job(self.job.pool, Progress(visible=False), self.job.stop)

    def analysed(self) -> Spectroscopy:
        design, pool = self.design, self.job.pool
        scan = self._study(design.scan(), SCAN)
        if failed := [row for row in scan.rows if row["start"] == design.start and row["status"] != "done"]:
            raise InputError(f"{failed[0]['modes']} has no result at the reference start: {failed[0].get('cause', '')}")
        sets = {label: "+".join(design.judged_in(label)) for label in (FUNDAMENTAL, *design.further_modes)}
        with self.job.progress.stage("findings"):
            by_start = scan_findings(scan, pool, sets, curves_at=design.start)
        modes = conclusions.modes_at_reference(scan, by_start, design.start)
        if len(self._found(modes)) > 1:
            modes = conclusions.modes_at_reference(scan, by_start, design.start, self._rivals(self._found(modes)))
        found = self._found(modes)
        # The overtone is always followed up, so that every event of a catalogue has the same test.
        followed = [label for label in design.further_modes if label in found or label == OVERTONE]
        best = self._best([FUNDAMENTAL, *found])
        numbers: Numbers = {
            "start": place_of(design.config, design.start),
            "best_model": "+".join([FUNDAMENTAL, *found]),
            "signal": signal_of(Fit.of(best)),
            "remnant": remnant_of(best.posterior),
            "modes": modes,
            "scan": {key: by_start[key] for key in ("starts", "modes")},
            "peak_uncertainty_ms": conclusions.peak_uncertainty(design.config, self.whole),
            **conclusions.ranking(scan, design.start),
        }
        arrays: dict[str, np.ndarray] = {}
        doubts = self._vary(numbers, arrays, [FUNDAMENTAL, *found], followed)
        for label in followed:
            if design.options.background and modes[label]["verdict"] != "absent":
                modes[label]["backgrounds"] = self._backgrounds(label)
        conclusions.against_the_whole_signal(numbers, arrays, best, self.whole, self.inspiral)
        warnings = [*best.warnings, *conclusions.scan_warnings(by_start["warnings"], best.warnings), *doubts]
        return Spectroscopy(numbers, arrays, warnings, best.config)

    def _study(self, plan: Plan, name: str) -> StudyRecord:
        with self.job.progress.stage(name):
            self.job.progress.update(0)
            own = StudyFolder(self.path / name)
            Runner.admitted(self.quiet, plan, own, overwrite=False).run(plan.members)
            return gather(self.job.pool, own, self.design.python_priors)

    def _found(self, modes: Numbers) -> list[str]:
        return [label for label in self.design.further_modes if modes[label]["verdict"] == "found"]

    def _rivals(self, found: list[str]) -> list[Row]:
        rivals = self.design.rivals(found)
        study = self._study(kind_named("variations").plan(self.design.config, list(rivals.values())), RIVALS)
        if failed := [row for row in study.rows if row["status"] != "done"]:
            raise InputError(f"{RIVALS}/{failed[0]['member']} has no result: {failed[0].get('cause', '')}")
        descriptions = {member.name: said for said, member in rivals.items()}
        return [row | {"description": descriptions[row["member"]]} for row in study.done]

    def _best(self, labels: list[str]) -> Record:
        path, config = self.path / BEST / archive.FILE_NAME, self.design.config
        config = config.replace(self.design.of_modes(labels, samples=config.resampling.n_target))
        if kept := self._kept(lambda: read_record(path)):
            return replace(kept, python_priors=self.design.python_priors)
        return analyse(self.quiet, config, self.dataset, path.parent, True)

    def _kept(self, read: Any) -> Any:
        """What `read` gives on rank 0, or None if it is not there, or not sound."""

        def attempt() -> Any:
            try:
                return read()
            except InputError:
                return None

        return self.job.pool.on_root(attempt)

    def _vary(
        self, numbers: Numbers, arrays: dict[str, np.ndarray], best: list[str], followed: list[str]
    ) -> list[Caution]:
        """The Kerr tests, the other settings and the samples of the whole signal: one study, as they are many."""
        design = self.design
        pairs = {label: (design.judged_in(label), design.judged_in(label)[:-1]) for label in followed}
        sets = list(dict.fromkeys(map(tuple, [best, *(each for pair in pairs.values() for each in pair)])))
        robustness = [("reference", "as analysed", {}), *design.robustness(self.dataset)]
        pooled = self.job.pool.on_root(lambda: list(design.pooled(self.whole)))
        tests = {label: design.kerr_test(label, best) for label in followed}
        members = [
            *tests.values(),
            *(m for name, _, own in (*robustness, *pooled) for m in design.members(name, own, sets)),
        ]
        study = self._study(kind_named("variations").plan(design.config, members), VARIATIONS)
        rows = {row["member"]: row for row in study.done}
        fits = {label: member_fit(study, rows[test.name]) for label, test in tests.items() if test.name in rows}
        kerr, doubts = answers(
            self.job.pool, [partial(kerr_finding, fit) for fit in fits.values()], list(fits.values())
        )
        numbers["kerr_tests"] = {
            label: own | {"file": str(StudyFolder(Path(VARIATIONS)).result(tests[label].name))}
            for label, own in zip(fits, kerr, strict=True)
        }
        if kerr:
            numbers["kerr"] = max(numbers["kerr_tests"].values(), key=lambda each: each["significance"] or 0)
        numbers["robustness"] = [conclusions.variation(study, name, said, best, pairs) for name, said, _ in robustness]
        samples = [conclusions.variation(study, name, said, best, pairs) for name, said, _ in pooled]
        conclusions.pool_samples(numbers, arrays, study, samples, best)
        return [*doubts, *conclusions.variation_warnings(study, [test.name for test in tests.values()])]

    def _backgrounds(self, label: str) -> Numbers:
        design, found, larger = self.design, {}, self.design.judged_in(label)
        configs = design.config.replace(design.of_modes(larger[:-1])), design.config.replace(design.of_modes(larger))
        statistic = cache(partial(Statistic, self.quiet, configs, self.dataset))
        counts = {"gaussian": design.options.background}
        if self.dataset.off_source and self._kept(lambda: bool(off_source(configs[0], self.dataset))):
            counts["off-source"] = min(design.options.background, _MOST_OFF_SOURCE)
        with self.job.progress.stage("background"):
            for noise, count in counts.items():
                own = self.path / BACKGROUNDS / f"{label}_{noise}"
                background = self._kept(partial(Background.read, Background.path_in(own))) or measure_background(
                    self.quiet, configs, self.dataset, count, noise, own, True, statistic
                )
                found[noise] = background.statistics
        return found
