"""Run the stages of an event's analysis in turn. Each is an ordinary result or study, in a folder of its own."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from firefly_mpi.config.documents import plain
from firefly_mpi.config.settings import Config
from firefly_mpi.config.variants import has_log_density
from firefly_mpi.data.off_source import off_source
from firefly_mpi.data.readers.imr import ImrPosterior, read_posterior, remnant_samples
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.findings import deciding, documents
from firefly_mpi.findings.headline import headline_of, is_merger, survey_of
from firefly_mpi.findings.measuring.mocks.catalogues import for_catalogues
from firefly_mpi.findings.measuring.mocks.plan import MockPlan
from firefly_mpi.findings.measuring.mocks.statistics import summed_up
from firefly_mpi.findings.measuring.remnants import REMNANT, area_law, remnant_of
from firefly_mpi.findings.records import (
    EventFindings,
    Headline,
    Interval,
    NoMocks,
    Pooled,
    ScanFindings,
    Variation,
    Verdict,
)
from firefly_mpi.findings.wording import warnings
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.physics.modes import FUNDAMENTAL, OVERTONE
from firefly_mpi.physics.parameters import AMPLITUDE, HORIZON_AREA
from firefly_mpi.pipeline.analysis import analyse, load_dataset, settings_that_matter
from firefly_mpi.pipeline.background import Statistic, measure_background
from firefly_mpi.pipeline.jobs import Job, holding
from firefly_mpi.pipeline.priors import check_log_density
from firefly_mpi.results import archive
from firefly_mpi.results.background import Background
from firefly_mpi.results.record import Record
from firefly_mpi.results.spectroscopy import BACKGROUNDS, BEST, MOCKS, SCAN, VARIATIONS, Spectroscopy
from firefly_mpi.results.storage import read_record
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.studies.findings import member_fit, member_record, place_of, scan_findings
from firefly_mpi.studies.folder import StudyFolder
from firefly_mpi.studies.gathering import gather
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.plans import Plan
from firefly_mpi.studies.running import Runner
from firefly_mpi.studies.spectroscopy import conclusions, folder, mocks
from firefly_mpi.studies.spectroscopy.conclusions import AreasBefore, Samples
from firefly_mpi.studies.spectroscopy.design import Design, Setting

Numbers = dict[str, Any]
Kept = TypeVar("Kept")
_MOST_OFF_SOURCE = 20_000


def identity_of(design: Design, dataset: Dataset) -> Numbers:
    """All that the analysis depends on, but for the paths of its files."""
    document = design.config.to_dict()
    imr = {key: value for key, value in document.get("imr", {}).items() if key in ("label", "point", "approximant")}
    deviations = plain(design.deviations, written=True)
    # The mocks' own stage notices a change of their settings, and nothing else depends on those.
    options = design.options.model_dump(exclude={"mocks", "mock_approximant", "mock_sxs", "mock_noise"})
    own = {"spectroscopy": options, "deviations": deviations, "imr": imr}
    return settings_that_matter(document) | own | {"the data": dataset.data_id}


def analyse_event(job: Job, config: Config, path: Path, overwrite: bool) -> Spectroscopy:
    """Collective."""
    design = Design.of(config)
    _check_log_density(design)
    dataset = load_dataset(job, design.config)
    table = config.imr
    imr = job.pool.on_root(lambda: read_posterior(table.samples, table.label)) if table else None
    before = job.pool.on_root(lambda: conclusions.areas_before(table, imr))
    if design.has_remnant_prior_from_samples:
        before = None
    for_mocks = job.pool.on_root(lambda: mocks.MockInputs.read(design))
    with holding(job, path):
        job.pool.on_root(lambda: folder.claim(path, identity_of(design, dataset), overwrite))
        found = _Event(job, design, dataset, path, imr, before, for_mocks).analysed().written(job.pool, path)
        job.pool.on_root(lambda: folder.finish(found, path))
    return found


def _check_log_density(design: Design) -> None:
    """Before any work is done: the scan fits every set of modes under it."""
    if has_log_density(design.config):
        plan = design.scan()
        for member in plan.members:
            check_log_density(plan.config_of(member))


@dataclass(frozen=True)
class _Varied:
    """What the stage of variations gives. `kerr_files` are by mode, and relative to the event's folder."""

    robustness: list[Variation]
    pooled: Pooled | None
    pooled_samples: Samples
    kerr_files: dict[str, str]
    warnings: list[Caution]


@dataclass(frozen=True)
class _Event:
    job: Job
    design: Design
    dataset: Dataset
    path: Path
    imr: ImrPosterior | None
    areas_before: AreasBefore | None
    for_mocks: mocks.MockInputs

    @property
    def quiet(self) -> Job:
        return Job(self.job.pool, Progress(visible=False), self.job.stop)

    @property
    def imr_remnant(self) -> Samples:
        return remnant_samples(self.imr) if self.imr else {}

    def analysed(self) -> Spectroscopy:
        design = self.design
        study, scan = self._scan()
        with self.job.progress.stage("census"):
            imr = {} if design.has_remnant_prior_from_samples else self.imr_remnant
            measure = partial(headline_of, design.config, self.dataset, imr, design.deviation_priors)
            headline = self.job.pool.on_root(measure)
        best_modes = conclusions.best_among(headline, [*design.further_modes, *filter(design.can_fit, headline.found)])
        best = self._best(best_modes)
        headline, of_mocks = self._among_mocks(headline, study, scan, best)
        # The overtone is always followed up, so that every event of a catalogue has the same figures.
        followed = [label for label in design.further_modes if label in headline.found or label == OVERTONE]
        varied = self._vary(headline, best_modes, followed)
        arrays = {**self._arrays(headline, varied), **of_mocks}
        here = next(each for each in scan.starts if each.place.start == design.start)
        starts = [each.place.start for each in scan.starts]
        amplitudes = {label: AMPLITUDE.of(label) for label in best_modes if headline.is_confirmed}
        law = None
        if self.areas_before and "area/after" in arrays:
            law = area_law(arrays["area/before"], arrays["area/after"], self.areas_before.is_test)
        event = EventFindings(
            place=place_of(design.config, design.start),
            headline=headline,
            modes={
                label: deciding.mode_finding(own.evidence, headline.modes[label]) for label, own in here.modes.items()
            },
            best_fit="+".join(best_modes),
            amplitudes={label: Interval.of(each, best.posterior[each.name]) for label, each in amplitudes.items()},
            scan=scan,
            ranking=conclusions.ranking(study, starts, design.start),
            starts=starts,
            start_unit="s" if design.config.segment.start_unit == "seconds" else "M",
            fits_tried=len(study.done),
            robustness=varied.robustness,
            pooled=varied.pooled,
            backgrounds=self._backgrounds([label for label in followed if self._is_claimed(headline, scan, label)]),
            area_law=law,
            peak_uncertainty_ms=conclusions.peak_uncertainty(design.config, self.imr),
        )
        of_best = conclusions.best_warnings(best.warnings, event.best_fit, headline)
        of_scan = conclusions.scan_warnings(scan.warnings, best.warnings)
        every = [*warnings.of_headline(headline), *of_best, *of_scan, *varied.warnings]
        if design.has_remnant_prior_from_samples:
            every.append(warnings.of_prior_from_samples())
        sources = {
            label: {"file": varied.kerr_files.get(label), "priors": plain(design.given_deviations(label), written=True)}
            for label in headline.kerr_tests
        }
        # A kept fit may be from a launch with other settings of the mocks.
        config = {key: value for key, value in best.config.items() if key != "spectroscopy"}
        config["spectroscopy"] = design.options.model_dump(exclude_none=True)
        return Spectroscopy(documents.of_event(event, sources), arrays, every, config)

    def _among_mocks(
        self, headline: Headline, study: StudyRecord, scan: ScanFindings, best: Record
    ) -> tuple[Headline, Samples]:
        """The headline with its tests calibrated, and the arrays from which `combine` makes mock catalogues."""
        design = self.design
        claimed = mocks.claimed_harmonics(headline, scan)
        datasets = {design.start: self.dataset}
        if claimed and design.options.mocks:
            datasets |= self.job.pool.on_root(lambda: self._other_datasets(study))
        best_modes = best.config["model"]["modes"]
        plan = mocks.plan_of(design, self.for_mocks, datasets, headline, self.imr, claimed, best_modes)
        if isinstance(plan, NoMocks):
            return deciding.headline(headline.measured, is_merger(design.config), plan), {}
        measured = mocks.measured(self.job, plan, identity_of(design, self.dataset), self.path / MOCKS)
        fitted = self.job.pool.on_root(lambda: self._fitted(plan, study, best))
        calibrated = deciding.headline(headline.measured, is_merger(design.config), summed_up(plan, measured, fitted))
        return calibrated, for_catalogues(plan, measured)

    def _fitted(self, plan: MockPlan, scan: StudyRecord, best: Record) -> dict[str, Samples]:
        """By mode, the samples of its fit. One that lacks a found mode would be biased, and is left out."""
        members = {row["modes"]: row["member"] for row in scan.done if row["start"] == self.design.start}
        fitted: dict[str, Samples] = {}
        for label, fit in plan.fits.items():
            if label in best.config["model"]["modes"]:
                fitted[label] = best.posterior
            elif set(plan.headline.found) <= set(fit):
                fitted[label] = scan.posterior(members["+".join(fit)])
        return fitted

    def _other_datasets(self, scan: StudyRecord) -> dict[float, Dataset]:
        rows = [row for row in scan.done if row["modes"] == FUNDAMENTAL and row["start"] != self.design.start]
        return {row["start"]: member_record(scan, row["member"]).dataset for row in rows}

    def _study(self, plan: Plan, name: str) -> StudyRecord:
        with self.job.progress.stage(name):
            self.job.progress.update(0)
            own = StudyFolder(self.path / name)
            Runner.admitted(self.quiet, plan, own, overwrite=False).run(plan.members)
            return gather(self.job.pool, own, self.design.python_priors)

    def _scan(self) -> tuple[StudyRecord, ScanFindings]:
        design = self.design
        study = self._study(design.scan(), SCAN)
        if failed := [row for row in study.rows if row["start"] == design.start and row["status"] != "done"]:
            raise InputError(f"{failed[0]['modes']} has no result at the reference start: {failed[0].get('cause', '')}")
        sets = {label: "+".join(design.judged_in(label)) for label in (FUNDAMENTAL, *design.further_modes)}
        with self.job.progress.stage("findings"):
            return study, scan_findings(study, self.job.pool, sets, curves_at=design.start)

    def _best(self, labels: list[str]) -> Record:
        """A kept one serves only if it is of these data and these settings."""
        path = self.path / BEST / archive.FILE_NAME
        config = self.design.config
        config = config.replace(self.design.of_modes(labels, samples=config.resampling.n_target))
        kept = self._kept(lambda: read_record(path))
        is_alike = kept and settings_that_matter(kept.config) == settings_that_matter(config.to_dict())
        if kept and is_alike and kept.dataset.is_same_as(self.dataset):
            return replace(kept, python_priors=self.design.python_priors)
        return analyse(self.quiet, config, self.dataset, path.parent, True)

    def _kept(self, read: Callable[[], Kept]) -> Kept | None:
        """What `read` gives on rank 0, or None if it is not there, or not sound."""

        def attempt() -> Kept | None:
            try:
                return read()
            except InputError:
                return None

        return self.job.pool.on_root(attempt)

    def _vary(self, headline: Headline, best: list[str], followed: list[str]) -> _Varied:
        """The Kerr tests, the other settings and the samples of the IMR posterior: one study, as they are many."""
        design = self.design
        judged_in = {label: design.judged_in(label) for label in followed}
        sets = [best, *judged_in.values(), *(modes[:-1] for modes in judged_in.values())]
        settings = [Setting("reference", "as analysed", {}), *design.robustness(self.dataset)]
        samples = self.job.pool.on_root(lambda: list(design.pooled(self.imr)))
        tests = {label: design.kerr_test(label, best) for label in followed if label in headline.kerr_tests}
        members = [
            *tests.values(),
            *(member for each in (*settings, *samples) for member in design.members(each, sets)),
        ]
        study = self._study(kind_named("variations").plan(design.config, members), VARIATIONS)
        with self.job.progress.stage("remnants"):
            remnants = self.job.pool.map(partial(self._remnant_under, study, headline), [*settings, *samples])
        variations = [
            conclusions.variation(study, each.name, each.description, "+".join(best), judged_in, remnant)
            for each, remnant in zip([*settings, *samples], remnants, strict=True)
        ]
        of_samples = variations[len(settings) :]
        together = conclusions.joined(remnants[len(settings) :])
        pooled = None
        if not all(each.failed for each in of_samples):
            pooled = Pooled(of_samples, remnant_of(together))
        done = {row["member"] for row in study.done}
        inside = StudyFolder(Path(VARIATIONS))
        return _Varied(
            robustness=variations[: len(settings)],
            pooled=pooled,
            pooled_samples=together,
            kerr_files={label: str(inside.result(test.name)) for label, test in tests.items() if test.name in done},
            warnings=list(conclusions.variation_warnings(study, [test.name for test in tests.values()])),
        )

    def _remnant_under(self, study: StudyRecord, headline: Headline, setting: Setting) -> Samples:
        """By the headline's own model, on the data of that setting's fits."""
        rows = [row for row in study.rows if row["variation"] == setting.name]
        if not headline.is_confirmed or any(row["status"] != "done" for row in rows):
            return {}
        if all(key.startswith("prior.amp_") for key in setting.changes):  # The merger model has sizes of its own.
            return headline.measured.samples
        fit = member_fit(study, rows[0])
        assert fit.dataset
        return survey_of(fit.config, fit.dataset, self.design.further_modes).remnant_samples()

    def _arrays(self, headline: Headline, varied: _Varied) -> dict[str, np.ndarray]:
        """The samples that the figures are drawn from."""
        if not headline.is_confirmed:
            return {}
        measured = headline.measured
        remnants = {"ringdown": measured.samples, "pooled": varied.pooled_samples, "whole": self.imr_remnant}
        arrays = {f"{group}/{name}": own[name] for group, own in remnants.items() for name in REMNANT if name in own}
        for label, test in measured.kerr_tests.items():
            arrays |= {f"kerr_{label}/{name}": values for name, values in test.samples.items()}
        if self.areas_before and len(self.areas_before.samples) > 1 and HORIZON_AREA.name in measured.samples:
            arrays["area/before"] = self.areas_before.samples
            arrays["area/after"] = measured.samples[HORIZON_AREA.name]
        return {name: np.ascontiguousarray(values) for name, values in arrays.items()}

    def _is_claimed(self, headline: Headline, scan: ScanFindings, label: str) -> bool:
        """By the census, or by the mode's own fit."""
        here = next(each for each in scan.starts if each.place.start == self.design.start)
        return headline.is_confirmed and {headline.modes[label], here.modes[label].verdict} != {Verdict.ABSENT}

    def _backgrounds(self, labels: list[str]) -> dict[str, Numbers]:
        if not self.design.options.background:
            return {}
        return {label: self._backgrounds_of(label) for label in labels}

    def _backgrounds_of(self, label: str) -> Numbers:
        design = self.design
        larger = design.judged_in(label)
        configs = design.config.replace(design.of_modes(larger[:-1])), design.config.replace(design.of_modes(larger))
        statistic = cache(partial(Statistic, self.quiet, configs, self.dataset))
        counts = {"gaussian": design.options.background}
        has_recording = bool(self.dataset.off_source)
        if has_recording and self._kept(lambda: bool(off_source(configs[0], self.dataset))):
            counts["off-source"] = min(design.options.background, _MOST_OFF_SOURCE)
        found = {}
        with self.job.progress.stage("background"):
            for noise, count in counts.items():
                own = self.path / BACKGROUNDS / f"{label}_{noise}"
                background = self._kept(partial(Background.read, Background.path_in(own))) or measure_background(
                    self.quiet, configs, self.dataset, count, noise, own, True, statistic
                )
                found[noise] = background.statistics
        return found
