"""The stage of an event's analysis that fits the whole merger: the test of 220, and the area law."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.analyses import imr_fit, learnt_remnant
from firefly_mpi.analyses.imr_fit import FitStep, Fitted, Inspiral, InspiralStep, SearchStep, WholeData
from firefly_mpi.analyses.learnt_remnant import LearntRemnant
from firefly_mpi.analyses.mocks import imr_fit as among_mocks
from firefly_mpi.analyses.mocks.imr_fit import ImrMocks
from firefly_mpi.analyses.posteriors import REMNANT, Samples, area_law, remnant_of
from firefly_mpi.config.documents import plain
from firefly_mpi.config.priors import ParameterSpec
from firefly_mpi.config.settings import Config
from firefly_mpi.data.readers.imr import ImrPosterior
from firefly_mpi.data.readers.imr_columns import BODIES
from firefly_mpi.data.segments import Dataset
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import (
    AreaAtCut,
    AreaLaw,
    Headline,
    Interval,
    Mocks,
    NoMocks,
    Verdict,
    WhyNoMocks,
    WhyUntested,
)
from firefly_mpi.findings.topics.relativity import ImrFit, NoImrFit
from firefly_mpi.findings.topics.remnants import WhyNoPostMerger
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.models.imr import CHI_IN_PLANE, ImrModel, bodies_of
from firefly_mpi.parallel.tasks import Tasks
from firefly_mpi.physics.binaries import has_lalsuite
from firefly_mpi.physics.components.post_merger import BINARY
from firefly_mpi.physics.components.sinusoids import deviations_of
from firefly_mpi.physics.modes import FUNDAMENTAL, horizon_area
from firefly_mpi.physics.parameters import HORIZON_AREA
from firefly_mpi.store.steps import Derived, SharedStep, Step, Store
from firefly_mpi.studies.spectroscopy import conclusions
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.folder import EventInputs
from firefly_mpi.studies.spectroscopy.post_merger import why_none

# In masses after the peak: where the area law's inspiral ends; and the other ends and starts that its figure shows.
INSPIRAL_END = -40.0
_OTHER_ENDS, _OTHER_STARTS = (-250.0, -100.0, -20.0), (3.0, 10.0, 15.0)


@dataclass(frozen=True)
class ImrFindings:
    """`arrays` are for the event's file."""

    fit: ImrFit | NoImrFit
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True)
class _MocksStep(SharedStep[ImrMocks]):
    after: FitStep
    count: int
    noise: str
    measure: Derived[Callable[[Tasks], ImrMocks]]

    @property
    def seed(self) -> int:
        return self.after.after.config.seed

    def run_on(self, tasks: Tasks) -> ImrMocks:
        return self.measure(tasks)


@dataclass(frozen=True)
class FinalAreaStep(Step[np.ndarray | None]):
    """By the learnt prior, from `start` masses after the peak. None if the data do not allow that start."""

    config: Config
    dataset: Dataset
    start: float
    time_error: float | None

    def run(self) -> np.ndarray | None:
        seconds = self.start * imr_fit.rough_guess(self.config).unit
        segments = learnt_remnant.segments_from(self.config, self.dataset, seconds)
        if segments is None:
            return None
        times = learnt_remnant.time_priors(self.config, self.time_error)
        return LearntRemnant.of(self.config, segments, seconds, times, "final area").samples()[HORIZON_AREA.name]


def fitted_whole(store: Store, design: Design, inputs: EventInputs) -> "WholeMerger | NoImrFit":
    """Collective."""
    if why := why_none(design, inputs):
        return NoImrFit(why)
    config, job = design.config, store.job
    read = partial(WholeData.read, config, inputs.dataset)
    with job.progress.stage("whole merger"):
        rough = job.pool.on_root_abandonably(lambda: read(imr_fit.rough_guess(config)))
        if rough is None:
            return NoImrFit(WhyNoPostMerger.NO_DATA)
        search = SearchStep(config, inputs.dataset, data=rough)
        guess = store.get(search)
        if not deciding.is_worth_fitting(math.hypot(*guess.snrs)):
            return NoImrFit(WhyNoPostMerger.NO_SIGNAL)
        data = job.pool.on_root_abandonably(lambda: read(guess, bool(inputs.for_mocks.quiet))) or rough
        as_kerr = data.model(guess)
        deviations = deviations_of(FUNDAMENTAL, config.model.deviations == "exponential")
        fixed = {name: spec["value"] for name, spec in _deviation_specs(design).items() if "value" in spec}
        free = as_kerr.deviating(deviations, ParameterPrior(design.deviation_priors(FUNDAMENTAL), fixed))
        free_step, kerr_step = (FitStep(search, each.prior, model=each) for each in (free, as_kerr))
        free_fit, kerr_fit = store.all([free_step, kerr_step])
    return WholeMerger(store, design, inputs, data, free_step, kerr_step, free_fit, kerr_fit)


def _deviation_specs(design: Design) -> dict[str, dict]:
    given = design.given_deviations(FUNDAMENTAL)
    return {name: plain(ParameterSpec.model_validate(each), written=True) for name, each in given.items()}


@dataclass(frozen=True)
class WholeMerger:
    """Its two fits: with 220 free to deviate, and as Kerr. Its methods are collective."""

    store: Store
    design: Design
    inputs: EventInputs
    data: WholeData
    free_step: FitStep
    kerr_step: FitStep
    free: Fitted
    as_kerr: Fitted

    @cached_property
    def _binaries(self) -> Samples:
        return self.kerr_step.model.theta(self.as_kerr.points)

    @cached_property
    def fault(self) -> WhyUntested | None:
        """A deviation would be a misfit to Kerr, so the free fit's residual is the one that counts."""
        medians = {name: float(np.median(values)) for name, values in self._binaries.items()}
        assert self.design.config.segment.reference_mass
        return deciding.fault_of_whole(
            self.free.signal, self.free.residual, medians, self.design.config.segment.reference_mass
        )

    @property
    def stands_in(self) -> bool:
        """For an IMR posterior, where the user has none."""
        return self.inputs.imr is None and not self.fault

    def as_posterior(self) -> ImrPosterior:
        masses, spins = bodies_of(dict(self._binaries), stream(self.design.config.seed, "spins in the plane"))
        columns = dict(zip(BODIES, [*masses, *spins.reshape(6, -1)], strict=True))
        columns |= {name: self._binaries[name] for name in REMNANT}
        rows = 1 + np.arange(masses.shape[1])
        return ImrPosterior(Path("the fit of the whole merger"), None, columns, rows, {}, is_fitted=True)

    def findings(self, from_the_peak: Verdict) -> ImrFindings:
        """`from_the_peak` is the verdict on the signal there, which has the checks for a glitch."""
        model = self.kerr_step.model
        why = self.fault or (None if from_the_peak is Verdict.FOUND else WhyUntested.UNCONFIRMED)
        draws = min(self.free.effective_draws, self.as_kerr.effective_draws)
        fit = ImrFit(
            start_mass=round(model.start / model.guess.unit),
            signal=self.as_kerr.signal,
            residual=self.free.residual,
            why_untested=why,
            stands_in=self.stands_in,
        )
        if why:
            return ImrFindings(fit)
        shown = [*(each.name for each in BINARY), CHI_IN_PLANE]
        fit = replace(
            fit,
            remnant=remnant_of(self._binaries, {}),
            parameters={name: Interval.of_values(self._binaries[name]) for name in shown},
            inspiral_snr=self.snr_before(INSPIRAL_END),
            is_unconverged=draws < deciding.LEAST_EFFECTIVE_DRAWS,
        )
        arrays = {f"imr_fit/{name}": self._binaries[name] for name in (*REMNANT, *shown)}
        return self._with_test(fit, arrays) if self.free_step.prior.free else ImrFindings(fit, arrays)

    def _with_test(self, fit: ImrFit, arrays: Samples) -> ImrFindings:
        model = self.free_step.model
        seed = self.design.config.seed
        mocks, measured = self._among_mocks()
        theta = model.theta(self.free.points)
        credible = {name: theta[name] for name in model.prior.names}
        quoted: Samples = credible
        if measured:
            quoted = among_mocks.with_their_errors(credible, model.prior, measured, stream(seed, "errors of mocks"))
            arrays = {**arrays, **among_mocks.for_catalogues(fit.mocks_group, model.prior, measured)}
        test = imr_fit.kerr_test_of(model, credible, quoted, self.as_kerr, self.free)
        calibration = mocks.kerr[FUNDAMENTAL] if isinstance(mocks, Mocks) else None
        fit = replace(
            fit,
            kerr=deciding.kerr(test, Verdict.FOUND, calibration),
            credible={name: Interval.of_values(values) for name, values in credible.items()},
            priors=_deviation_specs(self.design),
            mocks=mocks,
        )
        samples = {name: theta[name] for name in REMNANT} | dict(quoted)
        return ImrFindings(fit, {**arrays, **{f"kerr_{FUNDAMENTAL}/{name}": each for name, each in samples.items()}})

    def _among_mocks(self) -> tuple[Mocks | NoMocks, ImrMocks | None]:
        options = self.design.options
        if not options.mocks:
            return NoMocks(WhyNoMocks.NOT_ASKED), None
        if not has_lalsuite():
            return NoMocks(WhyNoMocks.NO_LALSUITE), None
        rng = stream(self.design.config.seed, "binaries of mocks")
        sources = among_mocks.sources_of(self.kerr_step.model, self.as_kerr, options.mocks, self.data.quiet, rng)
        work = partial(among_mocks.measure, self.free_step.model, sources, self.as_kerr, self.free)
        measured = self.store.together(_MocksStep(self.free_step, options.mocks, options.mock_noise, measure=work))
        return among_mocks.summed_up(sources, measured), measured

    @cached_property
    def _signals(self) -> dict[str, np.ndarray]:
        return self.kerr_step.model.fitted(self.as_kerr.highest)

    def snr_before(self, end: float) -> float:
        model = self.kerr_step.model
        return math.hypot(*imr_fit.snrs_before(model, self._signals, end * model.guess.unit))

    def inspiral_step(self, end: float) -> InspiralStep:
        """`end` is in masses after the peak."""
        model: ImrModel = self.kerr_step.model
        return InspiralStep(self.kerr_step.after, end * model.guess.unit, whole=model, signals=self._signals)

    def area_law(self, headline: Headline, from_the_peak: Samples) -> tuple[AreaLaw, np.ndarray] | None:
        """With the samples of the areas before. None unless a loud inspiral and the ringdown are measured apart.

        `from_the_peak` has the samples of that remnant, if it is confirmed.
        """
        measured = headline.measured
        ends = [INSPIRAL_END, *(_OTHER_ENDS if self.design.has_other_cuts else ())]
        ends = [end for end in ends if deciding.is_worth_fitting(self.snr_before(end))]
        if self.fault or INSPIRAL_END not in ends or measured.start_in_masses < 0:
            return None
        starts = _OTHER_STARTS if self.design.has_other_cuts and headline.is_remnant_learnt else ()
        time_error = conclusions.time_error(self.design.config, self.inputs.imr)
        of_remnant = [FinalAreaStep(self.design.config, self.inputs.dataset, each, time_error) for each in starts]
        steps: list[Step] = [*map(self.inspiral_step, ends), *of_remnant]
        with self.store.job.progress.stage("area law"):
            found = self.store.all(steps)
        inspirals: list[Inspiral] = found[: len(ends)]
        if inspirals[0].effective_draws < deciding.LEAST_EFFECTIVE_DRAWS / 2:
            return None
        before, after = inspirals[0].areas, measured.samples[HORIZON_AREA.name]
        by_end = {end: each.areas for end, each in zip(ends, inspirals, strict=True)}
        by_start = {start: each for start, each in zip(starts, found[len(ends) :], strict=True) if each is not None}
        if starts and from_the_peak:
            by_start[0.0] = horizon_area(*(from_the_peak[name] for name in REMNANT))
        by_start[round(measured.start_in_masses, 6)] = after
        law = replace(
            area_law(before, after, True, measured.remnant),
            end_mass=INSPIRAL_END,
            by_end=tuple(AreaAtCut.of(end, by_end[end], by_end[end], after) for end in sorted(by_end)),
            by_start=tuple(AreaAtCut.of(start, by_start[start], before, by_start[start]) for start in sorted(by_start)),
        )
        return law, before
