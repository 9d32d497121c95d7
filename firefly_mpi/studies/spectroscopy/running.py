"""An event's whole analysis: its stages in turn, each a few steps of the folder's store."""

from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import ledger
from firefly_mpi.analyses.census import headline_of, is_merger
from firefly_mpi.analyses.mocks.plan import MockPlan
from firefly_mpi.analyses.mocks.statistics import for_catalogues, summed_up
from firefly_mpi.analyses.modes import in_place_of_220
from firefly_mpi.analyses.posteriors import REMNANT, Samples, area_law, priors_of, quoted_fit
from firefly_mpi.config.documents import plain
from firefly_mpi.config.settings import Config
from firefly_mpi.data.readers.imr import remnant_samples
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.findings import deciding, warnings
from firefly_mpi.findings.records import AreaLaw, CensusSweep, Headline, Modes, NoMocks, ScanFindings, Verdict
from firefly_mpi.findings.topics.census import CensusCurves
from firefly_mpi.findings.topics.event import EventFindings
from firefly_mpi.findings.topics.own_fits import OwnFits, event_modes
from firefly_mpi.findings.topics.relativity import NoImrFit
from firefly_mpi.findings.topics.remnants import PostMergerHeadline
from firefly_mpi.physics.modes import FUNDAMENTAL, OVERTONE
from firefly_mpi.physics.parameters import HORIZON_AREA
from firefly_mpi.pipeline.refits import Fit
from firefly_mpi.results import archive, ownership
from firefly_mpi.results.assessment import BEST, SCAN, Background, Spectroscopy
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.store.jobs import Job, check_memory, holding
from firefly_mpi.store.steps import Store
from firefly_mpi.studies.findings import member_fit, member_record, place_of, scan_findings
from firefly_mpi.studies.spectroscopy import conclusions, costs, mocks
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.folder import EventFolder, EventInputs, Identity, read_event
from firefly_mpi.studies.spectroscopy.imr_fit import ImrFindings, WholeMerger, fitted_whole
from firefly_mpi.studies.spectroscopy.post_merger import PostMergerFindings, PostMergerStage
from firefly_mpi.studies.spectroscopy.stages import Stages
from firefly_mpi.studies.spectroscopy.variations import Sweeps, VariationStage


def analyse_event(
    job: Job, config: Config, path: Path, overwrite: bool, token: str | None = None, is_alone: bool = True
) -> Spectroscopy:
    """Collective. With a `token`, `overwrite` acts once. An event that `is_alone` says how long it will take."""
    pool = job.pool
    folder = EventFolder(path)
    design, inputs = read_event(config, pool)
    if design.is_quick and not overwrite and pool.on_root(folder.has_own_fits):
        job.progress.say("this folder holds a full analysis, so it stays one")
        design = design.in_full
    identity = pool.on_root(lambda: Identity.of(design, inputs))
    pool.on_all(lambda: check_memory(costs.largest_size(design, inputs)))
    with holding(job, path):
        pool.on_root(lambda: folder.claim(design, identity, overwrite, token))
        if kept := pool.on_root(lambda: folder.whole(identity)):
            pool.on_root(lambda: ownership.settle(path))
            return kept
        if is_alone and any(pool.share(job.progress.visible)):
            seconds = pool.on_root(lambda: costs.seconds_of(design, inputs, True))
            job.progress.say(costs.sentence([seconds], 1, pool.size, pool))
        store = Store(job, path)
        with ledger.as_a_stage():
            analysed, is_whole = _Event(store, design, inputs, identity, folder).analysed()
        found = analysed.written(pool, path)
        pool.on_root(lambda: folder.finish(found, is_whole))
        store.tidy()
    return found


def _remnant_arrays(group: str, samples: Samples) -> dict[str, np.ndarray]:
    return {f"{group}/{name}": np.ascontiguousarray(samples[name]) for name in REMNANT if name in samples}


@dataclass(frozen=True)
class _Files:
    """The `pieces` that lie beside the result. A report or a combination opens them again.

    It knows the fits by their `evidences`, and the `scan` by its key.
    """

    evidences: dict[str, float] = field(default_factory=dict)
    scan: str | None = ""
    pieces: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _UnderOwnPriors:
    """What the fits under the user's own priors add, if they are made; and the `headline` among its mocks.

    Attributes:
        config: that of the best fit, as it is written.
        is_whole: whether all the fits could be made.
    """

    headline: Headline
    fits: OwnFits
    config: dict[str, Any]
    arrays: Samples
    warnings: list[Caution]
    kerr_files: dict[str, str] = field(default_factory=dict)
    files: _Files = field(default_factory=_Files)
    is_whole: bool = True


@dataclass(frozen=True)
class _Event:
    """Its methods are collective."""

    store: Store
    design: Design
    inputs: EventInputs
    identity: Identity
    folder: EventFolder

    @property
    def job(self) -> Job:
        return self.store.job

    @property
    def dataset(self) -> Dataset:
        return self.inputs.dataset

    @property
    def imr_remnant(self) -> Samples:
        return remnant_samples(self.inputs.imr) if self.inputs.imr else {}

    @property
    def stages(self) -> Stages:
        return Stages(self.store, self.design, self.dataset, self.folder)

    def analysed(self) -> tuple[Spectroscopy, bool]:
        """With whether all its fits could be made."""
        whole = fitted_whole(self.store, self.design, self.inputs)
        if isinstance(whole, WholeMerger) and whole.stands_in:
            return replace(self, inputs=replace(self.inputs, imr=whole.as_posterior()))._from_the_census(whole)
        return self._from_the_census(whole)

    def _from_the_census(self, whole: WholeMerger | NoImrFit) -> tuple[Spectroscopy, bool]:
        design = self.design
        with self.job.progress.stage("census"):
            imr = {} if design.has_remnant_prior_from_samples else self.imr_remnant
            time_error = conclusions.time_error(design.config, self.inputs.imr)
            headline = headline_of(design.config, self.dataset, imr, design.deviation_priors, self.store, time_error)
        event = replace(self, design=design.having_found(headline.found))
        from_the_peak = PostMergerStage(self.store, event.design, self.inputs).findings(headline.trust_as_a_merger)
        if isinstance(from_the_peak.headline, PostMergerHeadline):
            headline = deciding.heeding(from_the_peak.headline.checks.coherence, headline, is_merger(design.config))
        return event._after_the_census(headline, from_the_peak, whole)

    def _after_the_census(
        self, headline: Headline, from_the_peak: PostMergerFindings, whole: WholeMerger | NoImrFit
    ) -> tuple[Spectroscopy, bool]:
        design = self.design
        peak_errors = conclusions.peak_errors(design.config, self.inputs.imr)
        own = self._without_own_fits(headline) if design.is_quick else self._with_own_fits(headline)
        headline = own.headline
        sweep = self._census_at_every_start(headline, peak_errors)
        of_whole = whole.findings(from_the_peak.verdict) if isinstance(whole, WholeMerger) else ImrFindings(whole)
        law, areas = self._area_law(headline, whole, from_the_peak.samples)
        arrays = {**self._arrays(headline, from_the_peak.samples), **own.arrays, **of_whole.arrays, **areas}
        tests = {}
        for label, test in headline.kerr_tests.items():
            priors = plain(design.given_deviations(label), written=True)
            tests[label] = replace(test, file=own.kerr_files.get(label), priors=priors)
        provenance = self.dataset.provenance
        of_open_data = {key: provenance[key] for key in provenance if not key.startswith("injection.")}
        event = EventFindings(
            place=place_of(design.config, design.start),
            headline=replace(headline, kerr_tests=tests),
            own_fits=own.fits,
            sweep=CensusCurves.of(sweep) if sweep else None,
            area_law=law,
            peak_uncertainty_ms=conclusions.peak_uncertainty(peak_errors),
            post_merger=from_the_peak.headline,
            imr_fit=of_whole.fit,
            open_data=of_open_data or None,
        )
        every = [*warnings.of_headline(headline), *own.warnings, *event.further_warnings()]
        if design.has_remnant_prior_from_samples:
            every.append(warnings.of_prior_from_samples())
        # A kept fit may be from a launch with other settings of the mocks.
        config = {key: value for key, value in own.config.items() if key not in ("spectroscopy", "slurm")}
        config["spectroscopy"] = design.options.model_dump(exclude_none=True)
        inputs = {"identity": asdict(self.identity), **asdict(own.files)}
        return Spectroscopy(event, arrays, every, config, inputs=inputs), own.is_whole

    def _best_modes(self, headline: Headline) -> list[str]:
        found_modes = [label for label in self.design.beside if label in headline.found]
        return conclusions.best_among(headline, [*self.design.further_modes, *found_modes])

    def _without_own_fits(self, headline: Headline) -> _UnderOwnPriors:
        best_modes = self._best_modes(headline)
        config = self.design.config.replace(self.design.best(best_modes).changes)
        no_fits = OwnFits()
        headline, of_mocks = self._among_mocks(headline, best_modes, mocks.claimed_harmonics(headline, no_fits.scan))
        return _UnderOwnPriors(headline, no_fits, config.to_dict(), of_mocks, list(self.dataset.warnings))

    def _with_own_fits(self, headline: Headline) -> _UnderOwnPriors:
        design = self.design
        study, scan = self._scan()
        best_modes = self._best_modes(headline)
        with self.job.progress.stage(BEST):
            best = self.stages.fit(design.best(best_modes), self.folder.path / BEST)
        claimed = mocks.claimed_harmonics(headline, scan)
        headline, of_mocks = self._among_mocks(headline, best_modes, claimed, (study, best))
        # The overtone is always followed up, so that every event of a catalogue has the same figures.
        followed = [label for label in design.further_modes if label in headline.found or label == OVERTONE]
        kerr_fits = self._kerr_fits([label for label in followed if label in headline.kerr_tests], best_modes)
        varied = VariationStage(self.stages, self.inputs, headline).varied(best_modes, followed)
        backgrounds = self._backgrounds([label for label in followed if self._is_claimed(headline, scan, label)])

        starts = [each.place.start for each in scan.starts]
        quoted = quoted_fit(best, priors_of(design.config)) if headline.is_confirmed else None
        own_fits = OwnFits(
            modes=event_modes(headline, scan, place_of(design.config, design.start), quoted, backgrounds),
            quoted_fit=quoted,
            scan=scan,
            ranking=conclusions.ranking(study, starts, design.start),
            starts=starts,
            start_unit="s" if design.config.segment.start_unit == "seconds" else "M",
            fits_tried=len(study.done),
            robustness=varied.robustness,
            pooled=varied.pooled,
        )
        cautions = [
            *warnings.of_modes(own_fits.modes),
            *conclusions.best_warnings(best.warnings, "+".join(best_modes), headline),
            *conclusions.scan_warnings(scan.warnings, best.warnings),
            *conclusions.kerr_fit_warnings(kerr_fits),
            *conclusions.variation_warnings(varied.study),
        ]
        kerr_files = {label: self._name_of(fit.path) for label, fit in kerr_fits.items()}
        fits = {BEST: best} | {kerr_files[label]: fit for label, fit in kerr_fits.items()}
        pieces = [study.path, varied.study.path, *(fit.path for fit in fits.values())]
        for label, by_noise in backgrounds.items():
            pieces += [Background.path_in(self.folder.background(label, noise)) for noise in by_noise]
        files = _Files(
            evidences={name: fit.evidence["ln_evidence"] for name, fit in fits.items()},
            scan=self.job.pool.on_root(lambda: archive.root_attribute(study.path, "key")),
            pieces=list(map(self._name_of, pieces)),
        )
        arrays = {**of_mocks, **_remnant_arrays("pooled", varied.pooled_samples)}
        is_whole = all(len(each.done) == len(each.rows) for each in (study, varied.study))
        return _UnderOwnPriors(headline, own_fits, best.config, arrays, cautions, kerr_files, files, is_whole)

    def _name_of(self, path: Path | None) -> str:
        assert path
        return str(path.relative_to(self.folder.path))

    def _kerr_fits(self, labels: list[str], best: list[str]) -> dict[str, Record]:
        """By mode, its Kerr test under the user's own priors."""
        fits = {}
        with self.job.progress.stage("Kerr fits"):
            for label in labels:
                member = self.design.kerr_test(label, best)
                fits[label] = self.stages.fit(member, self.folder.kerr_test(label))
        return fits

    def _census_at_every_start(self, headline: Headline, peak_errors: np.ndarray | None) -> CensusSweep | None:
        if not (self.design.options.sweep and headline.is_confirmed and len(headline.measured.census.candidates) > 1):
            return None
        with self.job.progress.stage("sweep"):
            sweeps = Sweeps(self.design.config, self.dataset, store=self.store)
            return sweeps.census(self.design.options.sweep, peak_errors)

    def _among_mocks(
        self,
        headline: Headline,
        best_modes: list[str],
        claimed: Modes,
        own_fits: tuple[StudyRecord, Record] | None = None,
    ) -> tuple[Headline, Samples]:
        """The headline with its tests calibrated, and the arrays from which `combine` makes mock catalogues.

        `own_fits` are the scan and the best fit. The harmonics that are `claimed` are tried at all its starts.
        """
        design = self.design
        datasets = {design.start: self.dataset}
        if claimed and own_fits and design.options.mocks:
            datasets |= self.job.pool.on_root(lambda: self._other_datasets(own_fits[0]))
        plan = mocks.plan_of(design, self.inputs.for_mocks, datasets, headline, self.inputs.imr, claimed, best_modes)
        if isinstance(plan, NoMocks):
            return deciding.headline(headline.measured, is_merger(design.config), plan), {}
        measured = self.store.together(mocks.MocksStep.of(plan, self.inputs))
        fitted = self.job.pool.on_root(lambda: self._fitted(plan, *own_fits)) if own_fits else {}
        calibrated = deciding.headline(headline.measured, is_merger(design.config), summed_up(plan, measured, fitted))
        return calibrated, for_catalogues(plan, measured)

    def _fitted(self, plan: MockPlan, scan: StudyRecord, best: Record) -> dict[str, Samples]:
        """By mode, the samples of its fit. One in which a harmonic takes the place of 220 is left out."""
        rows = {row["modes"]: row for row in scan.done if row["start"] == self.design.start}
        fitted: dict[str, Samples] = {}
        for label, modes in plan.fits.items():
            fit = Fit.of(best) if label in best.config["model"]["modes"] else member_fit(scan, rows["+".join(modes)])
            if not deciding.stand_ins(in_place_of_220(fit), plan.headline.found):
                fitted[label] = fit.samples
        return fitted

    def _other_datasets(self, scan: StudyRecord) -> dict[float, Dataset]:
        rows = [row for row in scan.done if row["modes"] == FUNDAMENTAL and row["start"] != self.design.start]
        return {row["start"]: record.dataset for row in rows if (record := member_record(scan, row["member"]))}

    def _scan(self) -> tuple[StudyRecord, ScanFindings]:
        design = self.design
        study = self.stages.study(design.scan(), SCAN)
        if failed := [row for row in study.rows if row["start"] == design.start and row["status"] != "done"]:
            raise InputError(f"{failed[0]['modes']} has no result at the reference start: {failed[0].get('cause', '')}")
        sets = {label: "+".join(design.judged_in(label)) for label in (FUNDAMENTAL, *design.further_modes)}
        with self.job.progress.stage("findings"):
            return study, scan_findings(study, self.store, sets, curves_at=design.start)

    def _arrays(self, headline: Headline, from_the_peak: Samples) -> dict[str, np.ndarray]:
        """The samples that the figures are drawn from."""
        arrays = _remnant_arrays("post_merger", from_the_peak)
        if from_the_peak or headline.is_confirmed:
            arrays |= _remnant_arrays("whole", self.imr_remnant)
        if headline.is_confirmed:
            arrays |= _remnant_arrays("ringdown", headline.measured.samples)
            for label, test in headline.measured.kerr_tests.items():
                arrays |= {f"kerr_{label}/{name}": np.ascontiguousarray(each) for name, each in test.samples.items()}
        return arrays

    def _area_law(
        self, headline: Headline, whole: WholeMerger | NoImrFit, from_the_peak: Samples
    ) -> tuple[AreaLaw | None, Samples]:
        """With its arrays. The user's inspiral posterior comes first, then our own, and then the IMR posterior."""
        after = headline.measured.samples.get(HORIZON_AREA.name)
        if not headline.is_confirmed or after is None or self.design.has_remnant_prior_from_samples:
            return None, {}
        given = self.inputs.areas_before
        is_own_wanted = not (given and given.is_test)
        if is_own_wanted and isinstance(whole, WholeMerger) and (own := whole.area_law(headline, from_the_peak)):
            law, before = own
        elif given and len(given.samples) > 1:
            before = given.samples
            law = area_law(before, after, given.is_test, headline.measured.remnant)
        else:
            return None, {}
        return law, {"area/before": np.ascontiguousarray(before), "area/after": np.ascontiguousarray(after)}

    def _is_claimed(self, headline: Headline, scan: ScanFindings, label: str) -> bool:
        """By the census, or by the mode's own fit."""
        here = next(each for each in scan.starts if each.place.start == self.design.start)
        return headline.is_confirmed and {headline.modes[label], here.modes[label].verdict} != {Verdict.ABSENT}

    def _backgrounds(self, labels: list[str]) -> dict[str, dict[str, Any]]:
        return {label: self.stages.backgrounds(label) for label in labels if self.design.options.background}
