"""The stage of an event's analysis that starts at the peak: the remnant to quote."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.analyses import learnt_remnant
from firefly_mpi.analyses.learnt_remnant import LearntRemnant, is_merger, segments_from
from firefly_mpi.analyses.merger_model import MergerModel
from firefly_mpi.analyses.mocks.plan import SeparateShapes, distances_from_imr
from firefly_mpi.analyses.mocks.population import population_of
from firefly_mpi.analyses.mocks.sources import Mock, MockSources
from firefly_mpi.analyses.mocks.statistics import calibrations
from firefly_mpi.config.prior_checks import usual_masses
from firefly_mpi.config.settings import Config, is_recorded
from firefly_mpi.data.readers.imr import remnant_samples
from firefly_mpi.data.segments import Dataset, Segment
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import Mocks, NoMocks, RemnantFit, Trust, Verdict, WhyNoMocks
from firefly_mpi.findings.topics.remnants import NoPostMerger, PostMergerHeadline, WhyNoPostMerger
from firefly_mpi.inference.many_datasets import integrate
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.models.priors import peak_shift_prior
from firefly_mpi.parallel.tasks import Tasks
from firefly_mpi.physics.modes import FUNDAMENTAL, MAX_SPIN
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, PEAK_SHIFT
from firefly_mpi.store.steps import Derived, SharedStep, Step, Store
from firefly_mpi.studies.spectroscopy import conclusions, mocks
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.folder import EventInputs

_WAVEFORMS_PER_TASK = 8


@dataclass(frozen=True)
class PostMergerFindings:
    """The `samples` of its remnant are there only if that is confirmed."""

    headline: PostMergerHeadline | NoPostMerger
    samples: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def verdict(self) -> Verdict:
        return self.headline.trust.verdict if isinstance(self.headline, PostMergerHeadline) else Verdict.ABSENT


def why_none(design: Design, inputs: EventInputs) -> WhyNoPostMerger | None:
    config = design.config
    if design.options.post_merger == "off":
        return WhyNoPostMerger.NOT_ASKED
    if not is_merger(config):
        return WhyNoPostMerger.NO_MERGER
    if not learnt_remnant.has_kerr_spectrum(config):
        return WhyNoPostMerger.OTHER_SPECTRUM
    if not learnt_remnant.is_seen_undistorted(inputs.dataset.segments):
        return WhyNoPostMerger.OTHER_RESPONSE
    return None


def remnant_from_the_peak(design: Design, inputs: EventInputs, segments: Mapping[str, Segment]) -> LearntRemnant:
    """`segments` begin at the peak."""
    config = design.config
    assert config.segment.reference_mass
    if design.has_remnant_prior_from_samples:  # The remnant is to be the ringdown's alone.
        ranges = {FINAL_MASS.name: usual_masses(config.segment.reference_mass), FINAL_SPIN.name: [-MAX_SPIN, MAX_SPIN]}
        config = config.replace({f"prior.{name}": ends for name, ends in ranges.items()})
    times = learnt_remnant.time_priors(config, conclusions.time_error(config, inputs.imr))
    if given := {name: spec for name, spec in design.post_merger_priors.items() if name.startswith(PEAK_SHIFT.name)}:
        times = peak_shift_prior(given)
    return LearntRemnant.of(config, segments, 0.0, times, "from the peak")


@dataclass(frozen=True)
class _RemnantStep(Step[RemnantFit]):
    """From the peak. `config` and `dataset` are the headline's, and `imr` holds the IMR posterior's remnants."""

    config: Config
    dataset: Dataset
    prior: ParameterPrior
    imr: Mapping[str, np.ndarray]
    remnant: Derived[LearntRemnant]

    def run(self) -> RemnantFit:
        return self.remnant.fit(self.imr, is_recorded(self.config))


@dataclass(frozen=True)
class _Made:
    """By waveform. The data are by noise, and by coordinate of the learnt prior's bases."""

    data: np.ndarray
    tone_errors: np.ndarray
    failures: np.ndarray


@dataclass(frozen=True)
class _MocksStep(SharedStep[Mocks]):
    """The remnant's distance from the IMR posterior's, among so many mocks. `fit` is the event's."""

    after: _RemnantStep
    event: EventInputs
    count: int
    sources: Derived[MockSources]
    fit: Derived[RemnantFit]

    @property
    def seed(self) -> int:
        return self.after.config.seed

    def run_on(self, tasks: Tasks) -> Mocks:
        sources = self.sources
        shapes = SeparateShapes(self.after.remnant.model, self.fit.samples, sources.population.snr)

        def describe(mock: Mock) -> _Made:
            data = sources.in_bases(shapes.bases, mock.whitened)
            return _Made(data[None], mock.tone_error[None], np.array([mock.failures]))

        with tasks.stage("its mocks"):
            made = sources.made(describe, _Made, _WAVEFORMS_PER_TASK, tasks)
            (remnants,) = integrate([shapes.analysis(sources.with_the_event(shapes.bases, made.data))], tasks)
        is_kept = deciding.stands_out(remnants.ln_evidence[1:])
        distances = distances_from_imr(remnants, self.after.imr, made.tone_errors)[np.r_[True, is_kept]]
        (consistency,) = calibrations(distances[:, None], sources.waveform_of_each[is_kept])
        origin = sources.origin(int(is_kept.sum()), int(made.failures.sum()), remnants.effective_nodes)
        return Mocks(origin=origin, kerr={}, consistency=consistency, false_alarms={}, predictions={})


@dataclass(frozen=True)
class PostMergerStage:
    store: Store
    design: Design
    inputs: EventInputs

    def findings(self, of_modes: Trust) -> PostMergerFindings:
        """Collective. `of_modes` is the headline's `trust_as_a_merger`."""
        config = self.design.config
        job = self.store.job
        if why := why_none(self.design, self.inputs):
            return PostMergerFindings(NoPostMerger(why))
        segments = job.pool.on_root_abandonably(lambda: segments_from(config, self.inputs.dataset, 0.0))
        if segments is None:
            return PostMergerFindings(NoPostMerger(WhyNoPostMerger.NO_DATA))
        remnant = remnant_from_the_peak(self.design, self.inputs, segments)
        imr = remnant_samples(self.inputs.imr) if self.inputs.imr else {}
        step = _RemnantStep(config, self.inputs.dataset, remnant.model.prior, imr, remnant=remnant)
        with job.progress.stage("post-merger"):
            fit = self.store.get(step)
        headline = PostMergerHeadline.of(fit, of_modes)
        if not headline.is_confirmed:
            return PostMergerFindings(headline)
        return PostMergerFindings(PostMergerHeadline.of(fit, of_modes, self._among_mocks(step, fit)), fit.samples)

    def _among_mocks(self, after: _RemnantStep, fit: RemnantFit) -> Mocks | NoMocks:
        if not fit.consistency:
            return NoMocks(WhyNoMocks.NOT_ASKED)
        sources = sources_of(self.design, self.inputs, after.remnant.model.segments, fit)
        if isinstance(sources, NoMocks):
            return sources
        return self.store.together(_MocksStep(after, self.inputs, sources.count, sources=sources, fit=fit))


def sources_of(
    design: Design, inputs: EventInputs, segments: Mapping[str, Segment], fit: RemnantFit
) -> MockSources | NoMocks:
    config = design.config
    given = inputs.for_mocks
    if not design.options.mocks:
        return NoMocks(WhyNoMocks.NOT_ASKED)
    if given.waveforms is None:
        return NoMocks(WhyNoMocks.NO_LALSUITE)
    of_modes = MergerModel.of(config, inputs.dataset, [FUNDAMENTAL]).moved(segments, 0.0, {})
    rng = stream(config.seed, "post-merger mock population")
    population = population_of(config, of_modes, fit.samples, fit.signal, inputs.imr, rng)
    assert population
    detectors = []
    for name, segment in segments.items():
        detector = mocks.detector_of(config, name, [inputs.dataset], given.quiet)
        detectors.append(replace(detector, segments=[segment]))
    sources = MockSources(design.options.mocks, given.waveforms, population, detectors)
    return sources.why_none() or sources
