"""The stage of an event's analysis that gives its further headline, by the post-merger model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config.documents import plain
from firefly_mpi.config.imr.post_merger import suitability
from firefly_mpi.config.post_merger import USUAL_PRIORS
from firefly_mpi.config.prior_checks import usual_masses
from firefly_mpi.config.priors import ParameterSpec
from firefly_mpi.config.settings import Config, is_recorded, source_angles
from firefly_mpi.data.readers.imr import remnant_samples
from firefly_mpi.data.segments import Segment
from firefly_mpi.data.shifting import Shift, Tails
from firefly_mpi.findings import deciding
from firefly_mpi.findings.headline import is_merger, quantiles_of
from firefly_mpi.findings.measuring import post_merger
from firefly_mpi.findings.measuring.merger_model import MergerModel
from firefly_mpi.findings.measuring.mocks import post_merger as among_mocks
from firefly_mpi.findings.measuring.mocks.catalogues import POST_MERGER_GROUP, catalogue_arrays
from firefly_mpi.findings.measuring.mocks.population import population_of
from firefly_mpi.findings.measuring.mocks.sources import MockSources
from firefly_mpi.findings.measuring.post_merger import Deviating, PostMergerModel
from firefly_mpi.findings.records import (
    Mocks,
    NoMocks,
    PostMergerFit,
    PostMergerHeadline,
    Trust,
    WhyNoMocks,
    WhyNoPostMerger,
)
from firefly_mpi.parallel.questions import Answers, Question
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.physics.parameters import FINAL_MASS, PEAK_SHIFT
from firefly_mpi.physics.responses import AntennaPatterns
from firefly_mpi.pipeline.jobs import Job
from firefly_mpi.pipeline.priors import post_merger_prior
from firefly_mpi.studies.spectroscopy import conclusions, mocks
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.inputs import EventInputs

# In reference masses: the error of the peak's time where nothing gives one, and that of any waveform's own peak.
_USUAL_TIME_ERROR = 2.0
_LEAST_TIME_ERROR = 1.0
_TIME_ERRORS_TO_BOUND = 4
# The bases are made for this many times the SNR of the modes' headline, which begins later; and for at least this SNR.
_LOUDER_FROM_THE_PEAK = 2.0
_LEAST_SNR = 10.0


@dataclass(frozen=True)
class PostMergerFindings:
    """`priors` are as a configuration has them. `arrays` are for the event's file."""

    headline: PostMergerHeadline | WhyNoPostMerger
    priors: Mapping[str, Any] = field(default_factory=dict)
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)


def why_none(design: Design, inputs: EventInputs) -> WhyNoPostMerger | None:
    config = design.config
    if design.options.post_merger == "off":
        return WhyNoPostMerger.NOT_ASKED
    if not is_merger(config):
        return WhyNoPostMerger.NO_MERGER
    if config.model.spectrum not in (None, "kerr"):
        return WhyNoPostMerger.OTHER_SPECTRUM
    if not all(isinstance(each.response, AntennaPatterns) for each in inputs.dataset.segments.values()):
        return WhyNoPostMerger.OTHER_RESPONSE
    if inputs.imr and suitability(inputs.imr).priors is None:
        return WhyNoPostMerger.BEYOND_RANGE
    return None


def priors_of(design: Design, inputs: EventInputs) -> dict[str, Any]:
    """The user's own, where the configuration has them."""
    config = design.config
    mass = _mass_prior(config)
    of_binary = suitability(inputs.imr).priors if inputs.imr else USUAL_PRIORS
    given = design.post_merger_priors
    is_time_given = any(name.startswith(PEAK_SHIFT.name) for name in given)
    of_times = {} if is_time_given else _time_priors(config, inputs)
    priors = {FINAL_MASS.name: mass, **(of_binary or {}), **of_times, **given, **design.given_deviations(FUNDAMENTAL)}
    return {name: plain(ParameterSpec.model_validate(each)) for name, each in priors.items()}


def _mass_prior(config: Config) -> dict[str, Any]:
    """A range is taken as log-uniform.

    A faint signal measures only f ∝ (1 + δf) / M. A prior that is uniform in M would then tilt δf by 1 + δf in every
    event, and those tilts multiply over a catalogue.
    """
    assert config.segment.reference_mass
    given = plain(config.prior[FINAL_MASS.name])
    if given["kind"] == "samples":  # The remnant is to be the ringdown's alone.
        least, greatest = usual_masses(config.segment.reference_mass)
        return {"kind": "log-uniform", "min": least, "max": greatest}
    if given["kind"] == "uniform":
        return given | {"kind": "log-uniform"}
    return given


def _time_priors(config: Config, inputs: EventInputs) -> dict[str, Any]:
    """One shift for all the detectors, or one for each that was timed by itself."""
    assert config.segment.reference_mass
    unit = config.segment.reference_mass * SOLAR_MASS
    known = conclusions.peak_errors(config, inputs.imr)
    errors = {PEAK_SHIFT.name: _USUAL_TIME_ERROR * unit if known is None else float(np.std(known))}
    if len(config.data) > 1 and all(each.peak_time is not None for each in config.data.values()):
        common = errors.pop(PEAK_SHIFT.name)
        errors = {PEAK_SHIFT.in_detector(name).name: each.peak_error or common for name, each in config.data.items()}
    priors = {}
    for name, error in errors.items():
        sigma = float(f"{np.hypot(error, _LEAST_TIME_ERROR * unit):.2g}")
        bound = _TIME_ERRORS_TO_BOUND * sigma
        priors[name] = {"kind": "normal", "mean": 0.0, "sigma": sigma, "min": -bound, "max": bound}
    return priors


def from_the_peak(config: Config, inputs: EventInputs) -> dict[str, Segment] | None:
    """The headline's segments, begun at the peak. None if the data do not reach back to it."""
    shift = Shift(-config.segment.seconds(config.segment.start), {})
    tails = Tails.of(config, inputs.dataset, [shift])
    return tails.cut(shift) if tails.firsts(shift) else None


@dataclass(frozen=True)
class PostMergerStage:
    """`event` is all that the modes' headline depends on, and `folder` is for the mocks' work."""

    job: Job
    design: Design
    inputs: EventInputs
    answers: Answers
    event: Any
    folder: Path

    def findings(self, snr_of_modes: float, of_modes: Trust) -> PostMergerFindings:
        """Collective. Both arguments are of the modes' headline."""
        config = self.design.config
        if why := why_none(self.design, self.inputs):
            return PostMergerFindings(why)
        segments = self.job.pool.on_root_abandonably(lambda: from_the_peak(config, self.inputs))
        if segments is None:
            return PostMergerFindings(WhyNoPostMerger.NO_DATA)
        priors = priors_of(self.design, self.inputs)
        is_exponential = config.model.deviations == "exponential"
        prior = post_merger_prior(priors, segments, is_exponential)
        prior = replace(prior, fixed={**source_angles(config), **prior.fixed})
        snr = max(round(_LOUDER_FROM_THE_PEAK * snr_of_modes), _LEAST_SNR)
        model = PostMergerModel.of(prior, segments, snr, is_exponential)
        if model is None:
            return PostMergerFindings(WhyNoPostMerger.TOO_WIDE)
        headline, arrays = self._measured(model, of_modes)
        return PostMergerFindings(headline, plain(priors, written=True), arrays)

    def _measured(self, model: PostMergerModel, of_modes: Trust) -> tuple[PostMergerHeadline, dict[str, np.ndarray]]:
        config = self.design.config
        imr = remnant_samples(self.inputs.imr) if self.inputs.imr else {}
        about = ["post-merger", quantiles_of(model.prior.free), dict(model.prior.fixed), self.inputs.imr_sums]
        as_kerr = partial(post_merger.fit_as_kerr, model, imr, is_recorded(config), config.seed)
        deviating = partial(post_merger.fit_deviating, model, config.seed)
        with self.job.progress.stage("post-merger"):
            fit, free = self.answers.of(
                [Question(about, PostMergerFit, as_kerr), Question([about], Deviating, deviating)]
            )
        chi_p = suitability(self.inputs.imr).chi_p if self.inputs.imr else None
        decided = partial(deciding.post_merger, fit, of_modes, chi_p)
        if not decided().is_confirmed:
            return decided(), {}
        arrays = {f"post_merger/{name}": values for name, values in fit.samples.items()}
        arrays |= {f"whole/{name}": values for name, values in imr.items()}
        if not model.deviations:
            return decided(), arrays
        test = post_merger.kerr_test_of(model, fit, free, config.seed)
        arrays |= {f"kerr_{FUNDAMENTAL}/{name}": values for name, values in test.samples.items()}
        among, of_mocks = self._among_mocks(model, fit, imr if fit.consistency else {}, about)
        return decided(test.test, free.effective_draws, among), arrays | of_mocks

    def _among_mocks(
        self, model: PostMergerModel, fit: PostMergerFit, imr: Mapping[str, np.ndarray], about: Any
    ) -> tuple[Mocks | NoMocks, dict[str, np.ndarray]]:
        """With the arrays from which `combine` makes mock catalogues."""
        sources = self._sources(model, fit)
        if isinstance(sources, NoMocks):
            return sources, {}
        event = [self.event, about, self.inputs.dataset.checksums]
        work = partial(among_mocks.measure, sources, model, imr)
        identity = mocks.identity_of(sources, event)
        seed = self.design.config.seed
        measured = mocks.resumed(self.job, seed, identity, self.folder, among_mocks.PostMergerMocks, work)
        priors = {each.name: model.prior.free[each.name] for each in model.deviations}
        arrays = catalogue_arrays(
            POST_MERGER_GROUP, [priors], measured.is_selected, measured.means, measured.covariances
        )
        return among_mocks.summed_up(sources, measured), arrays

    def _sources(self, model: PostMergerModel, fit: PostMergerFit) -> MockSources | NoMocks:
        config = self.design.config
        given = self.inputs.for_mocks
        if not self.design.options.mocks:
            return NoMocks(WhyNoMocks.NOT_ASKED)
        if given.waveforms is None:
            return NoMocks(WhyNoMocks.NO_LALSUITE)
        of_modes = MergerModel.of(config, self.inputs.dataset, [FUNDAMENTAL]).moved(model.segments, 0.0, {})
        rng = stream(config.seed, "post-merger mock population")
        population = population_of(config, of_modes, fit.samples, fit.signal, self.inputs.imr, rng)
        assert population
        detectors = []
        for name, segment in model.segments.items():
            detector = mocks.detector_of(config, name, [self.inputs.dataset], given.quiet)
            detectors.append(replace(detector, segments=[segment]))
        sources = MockSources(self.design.options.mocks, given.waveforms, population, detectors)
        return sources.why_none() or sources
