"""An event's headline: the census of its modes, its Kerr tests and its remnant at one start, with their verdicts."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import expit

from firefly_mpi._util.streams import stream
from firefly_mpi.analyses import coherence, learnt_remnant, residuals
from firefly_mpi.analyses.expectations import UNLIKE_A_MERGER, ModeSets
from firefly_mpi.analyses.learnt_remnant import LearntRemnant, is_merger
from firefly_mpi.analyses.merger_model import Alternative, Average, MergerModel, SetPosterior
from firefly_mpi.analyses.posteriors import Marginals, consistency_of, informations, kerr_test, marginals_of, remnant_of
from firefly_mpi.config import variants
from firefly_mpi.config.settings import Config
from firefly_mpi.data.segments import Dataset
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import (
    Census,
    Checks,
    Coherence,
    Headline,
    HeadlineMeasurement,
    MergerKerrTest,
    Modes,
    ModeSet,
    Remnant,
    Signal,
    Verdict,
)
from firefly_mpi.inference.distributions import Distribution
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.inference.weights import effective_size, ln_sum
from firefly_mpi.physics.modes import FUNDAMENTAL, OVERTONE
from firefly_mpi.store.jobs import Job
from firefly_mpi.store.steps import Step, Store

_EFFECTIVE_DRAWS, _DRAWS_FOR_A_SET, _SAMPLES = 1000, 300, 4000
_MOST_LEADING, _LEAST_LEADING, _NEGLIGIBLE = 8, 0.01, 1e-7


@dataclass(frozen=True)
class Survey:
    """Each question gets its own prior.

    Which modes are needed: each must earn its place, with any phase. That is the census.
    What is the remnant: that is by the `learnt` prior of mergers. Where that does not suit the signal, every mode is
    there, and the overtones are near a merger's; and that is averaged with the census's sets that have an overtone.
    A Kerr test takes all the sets. If its mode had to be there, an event without it would favour whatever hides it.

    Each measurement has a random stream of its own, so none depends on which others are made. `as_kerr` is the model
    with Kerr's own spectrum, if that of `model` has a free parameter beyond it. `null_p_value` is the dataset's.
    """

    model: MergerModel
    seed: int
    as_kerr: MergerModel | None = None
    learnt: LearntRemnant | None = None
    null_p_value: float = 1.0

    def _stream(self, purpose: str) -> np.random.Generator:
        return stream(self.seed, f"merger model: {purpose}")

    @cached_property
    def _priors(self) -> Marginals:
        return marginals_of(self.model.prior, self._stream("prior"))

    @cached_property
    def _sets(self) -> ModeSets:
        return ModeSets.of(self.model.candidates, self.model.modes)

    def _as_census(self, model: MergerModel, purpose: str) -> SetPosterior:
        rng = self._stream(f"census {purpose}")
        return SetPosterior.of(model, self._sets.members, self._sets.ln_prior, _EFFECTIVE_DRAWS, rng)

    def _as_merger(self, model: MergerModel, purpose: str) -> SetPosterior:
        return SetPosterior.of_all_modes(model.rising(), _EFFECTIVE_DRAWS, self._stream(f"merger {purpose}"))

    @cached_property
    def _census(self) -> SetPosterior:
        return self._as_census(self.model, "")

    @cached_property
    def _merger(self) -> SetPosterior:
        return self._as_merger(self.model, "")

    def _average(self, merger: SetPosterior, census: SetPosterior, required: str = FUNDAMENTAL) -> Average:
        """Of the census, only the sets with the `required` mode count, if it has any."""
        sets = self._sets
        kept = sets.holding(required)
        ln_plain = census.draws.ln_evidence + math.log(census.probabilities()[kept].sum()) - ln_sum(sets.ln_prior[kept])
        return averaged(merger, Alternative(census, census.shares_among(kept), ln_plain))

    @cached_property
    def _remnant(self) -> Average:
        return self._average(self._merger, self._census, required=OVERTONE)

    @cached_property
    def _kerr_remnant(self) -> Average:
        if self.as_kerr is None:
            return self._average(self._merger, self._census)
        return self._average(self._as_merger(self.as_kerr, "as Kerr"), self._as_census(self.as_kerr, "as Kerr"))

    def remnant_samples(self) -> dict[str, np.ndarray]:
        if self.learnt:
            return self.learnt.samples()
        return remnant_samples(self._remnant, _SAMPLES, self._stream("remnant"))

    @property
    def remnant_prior(self) -> ParameterPrior:
        return (self.learnt or self).model.prior

    @property
    def remnant_marginals(self) -> Marginals:
        return self.learnt.marginals if self.learnt else self._priors

    def headline(self) -> HeadlineMeasurement:
        """Without the Kerr tests, and the comparison with an IMR posterior."""
        point, best_set = self._census.best_point()
        signals, left = self.model.fitted(point, self._sets.members[best_set])
        signal = Signal(self._census.draws.ln_evidence, residuals.matched_filter_snr(signals, left))
        misfit = self.against_a_merger(signal)
        if self.learnt and deciding.is_like_a_merger(misfit):
            samples = self.learnt.samples()
            remnant = remnant_of(samples, self.learnt.marginals)
            effective_draws = self.learnt.draws.effective_size
        else:
            samples = remnant_samples(self._remnant, _SAMPLES, self._stream("remnant"))
            remnant = remnant_of(samples, self._priors)
            effective_draws = self._remnant.effective_size
        return HeadlineMeasurement(
            start_in_masses=self.model.start_in_masses,
            signal=signal,
            checks=Checks(residuals.examine(left, self.model.segments), self._coherence(), self.model.is_recorded),
            census=self._summed_up(),
            remnant=remnant,
            effective_draws=min(self._census.draws.effective_size, effective_draws),
            reference_mass=self.model.reference_mass,
            merger_misfit=misfit,
            samples=samples,
        )

    def against_a_merger(self, signal: Signal) -> float | None:
        """ln B for the census's sums of modes, against the learnt prior."""
        if self.learnt is None:
            return None
        power = (signal.snr or 0) ** 2
        ln_bayes_factor = signal.ln_bayes_factor - self.learnt.ln_evidence_at(power)
        if self.model.is_apart:
            return ln_bayes_factor
        # A sky position spares the modes each further detector's amplitude. That says nothing of the signal's shape.
        count = len(self.model.segments)
        return ln_bayes_factor - (count - 1) * math.log1p(power / (2 * count))

    def _coherence(self) -> Coherence:
        """The detectors must see one merger, and with a sky position also the same modes. A failed check counts."""
        checks = [self.learnt.coherence()] if self.learnt else []
        if not (self.learnt and self.model.is_apart):
            checks.insert(0, coherence.by_bayes_factor(self._merger, self._stream("coherence")))
        checks.append(Coherence(self.null_p_value))
        return max(checks, key=deciding.detectors_disagree)

    def _summed_up(self) -> Census:
        sets = self._sets
        probabilities = self._census.probabilities()
        best, *others = (int(each) for each in np.argsort(-probabilities) if probabilities[each] > _NEGLIGIBLE)
        leading = [best, *(each for each in others if probabilities[each] >= _LEAST_LEADING)][:_MOST_LEADING]
        ln_bayes_factor = 0.0
        if len(probabilities) > 1:
            ln_further = self._census.draws.ln_evidence + math.log(probabilities[1:].sum()) - ln_sum(sets.ln_prior[1:])
            # Where 220 alone is ruled out, no draw is near its remnant, so it gets draws of its own.
            ln_bayes_factor = ln_further - self._alone(0).draws.ln_evidence
        return Census(
            ln_bayes_factor=ln_bayes_factor,
            candidates=tuple(mode.label for mode in self.model.candidates),
            posterior={sets.labels[each]: float(probabilities[each]) for each in (best, *others)},
            leading=[
                ModeSet(sets.labels[each], float(probabilities[each]), self._remnant_by(each)) for each in leading
            ],
        )

    def _alone(self, which: int) -> SetPosterior:
        model = self.model.with_positions(self._sets.members[which])
        return SetPosterior.of_all_modes(model, _DRAWS_FOR_A_SET, self._stream(f"set {which}"))

    def _remnant_by(self, which: int) -> Remnant:
        """If the signal held just this set."""
        rng = self._stream(f"remnant of set {which}")
        shares = self._census.shares_among([which])
        if effective_size(shares) >= _DRAWS_FOR_A_SET:
            return remnant_of(self._census.samples(_SAMPLES, rng, shares), self._priors)
        return remnant_of(self._alone(which).samples(_SAMPLES, rng), self._priors)

    def kerr_test(self, label: str, priors: Mapping[str, Distribution], others: Sequence[str]) -> MergerKerrTest:
        """`priors` are those of this mode's deviations. `others` are modes that may only stand for that deviation."""
        rng = self._stream(f"Kerr test of {label}")
        model = self.model.with_free(priors)
        kerr = self._kerr_remnant
        census = self._as_census(model, f"with {label} free")
        free = self._average(self._as_merger(model, f"with {label} free"), census)
        theta = free.samples(_SAMPLES, rng)
        beyond = [each for each in model.ringdown.parameters if each.kerr_value is not None]
        parameters = [each for each in beyond if each.name in model.prior.free]
        ln_bayes_factor = kerr.ln_evidence - free.ln_evidence
        error = math.sqrt(1 / kerr.effective_size + 1 / free.effective_size)
        test = kerr_test(parameters, theta, model.prior, informations(model.prior, theta, rng), ln_bayes_factor, error)
        kept = [*(each.name for each in model.ringdown.spectrum.parameters), *priors]
        return MergerKerrTest(test, self._if_deviating(census, others), {name: theta[name] for name in kept})

    def _if_deviating(self, free: SetPosterior, others: Sequence[str]) -> dict[str, float]:
        deviates = expit(free.draws.ln_evidence - self._census.draws.ln_evidence)
        by_set = deviates * free.probabilities() + (1 - deviates) * self._census.probabilities()
        return {other: float(by_set[[other in each for each in self._sets.labels]].sum()) for other in others}


def averaged(merger: SetPosterior, plain: Alternative) -> Average:
    """Over a signal that rises as a merger does, and a `plain` sum of modes, whose weight is its evidence."""
    rising = Alternative(merger, merger.draws.shares, math.log(1 - UNLIKE_A_MERGER) + merger.draws.ln_evidence)
    return Average([rising, replace(plain, ln_weight=math.log(UNLIKE_A_MERGER) + plain.ln_weight)])


def remnant_samples(average: Average, count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Of the spectrum's parameters, and of what it derives from them."""
    spectrum = average.alternatives[0].posterior.model.ringdown.spectrum
    theta = average.samples(count, rng)
    return {each.name: theta[each.name] for each in spectrum.parameters} | spectrum.derive(theta)


# From a mode's label to the priors of its deviations, by name. A mode that has none is not tested.
DeviationPriors = Callable[[str], Mapping[str, Distribution]]
_LOUDEST_HARMONIC = "330"


def survey_of(config: Config, dataset: Dataset, wanted: Sequence[str], time_error: float | None = None) -> Survey:
    """The candidates are the usual ones, and those wanted. `time_error` is that of the peak, in seconds."""
    survey = Survey(MergerModel.of(config, dataset, wanted), config.seed, null_p_value=dataset.null_p_value)
    if variants.beyond_kerr(config):
        survey = replace(survey, as_kerr=MergerModel.of(config.replace(variants.as_kerr(config)), dataset, wanted))
    if not learnt_remnant.suits(config, dataset.segments):
        return survey
    start = config.segment.seconds(config.segment.start)
    times = learnt_remnant.time_priors(config, time_error)
    learnt = LearntRemnant.of(variants.as_plain_modes(config), dataset.segments, start, times, "remnant")
    return replace(survey, learnt=learnt)


@dataclass(frozen=True)
class CensusStep(Step[HeadlineMeasurement]):
    """The census, the checks and the remnant at the configuration's start. `time_error` is the peak's, in seconds."""

    config: Config
    dataset: Dataset
    time_error: float | None

    @cached_property
    def survey(self) -> Survey:
        return survey_of(self.config, self.dataset, self.config.model.modes, self.time_error)

    def run(self) -> HeadlineMeasurement:
        return self.survey.headline()


@dataclass(frozen=True)
class KerrTestStep(Step[MergerKerrTest]):
    """Of one mode, whose deviations have this `prior`. The `others` are modes that may only stand for those."""

    census: CensusStep
    label: str
    prior: ParameterPrior
    others: list[str]

    def run(self) -> MergerKerrTest:
        return self.census.survey.kerr_test(self.label, self.prior.free, self.others)


def headline_of(
    config: Config,
    dataset: Dataset,
    imr: Mapping[str, np.ndarray],
    deviation_priors: DeviationPriors,
    store: Store | None = None,
    time_error: float | None = None,
) -> Headline:
    """`imr` holds the IMR posterior's samples of the remnant, if it has any. With a `store` it is collective."""
    store = store or Store(Job.alone())
    census = CensusStep(config, dataset, time_error)
    measured = store.get(census)
    if deciding.trust(measured.signal, measured.checks).verdict is Verdict.FOUND:
        steps = _kerr_steps(census, measured.census, deviation_priors)
        tests = {step.label: test for step, test in zip(steps, store.all(steps), strict=True)}
        prior = as_measured(census.survey, measured).remnant_prior
        consistency = consistency_of(measured.samples, prior, imr, stream(config.seed, "consistency"))
        measured = replace(measured, kerr_tests=tests, consistency=consistency)
    return deciding.headline(measured, is_merger(config))


def as_measured(survey: Survey, measured: HeadlineMeasurement) -> Survey:
    """Without the learnt prior, if that did not give the headline's remnant."""
    return survey if deciding.is_like_a_merger(measured.merger_misfit) else replace(survey, learnt=None)


def always_tested(config: Config) -> Modes:
    """Every event of a catalogue must have the same tests. And a mode that is not Kerr's may not be found as Kerr's."""
    return (OVERTONE, _LOUDEST_HARMONIC) if _LOUDEST_HARMONIC in config.model.modes else (OVERTONE,)


def _kerr_steps(step: CensusStep, census: Census, deviation_priors: DeviationPriors) -> list[KerrTestStep]:
    """Of each further mode that is needed, and of those that are always tested."""
    tested = {*always_tested(step.config), *deciding.needed_modes(census)} - {FUNDAMENTAL}
    likely = [label for label in deciding.likely_modes(census) if label != FUNDAMENTAL]
    steps = []
    for label in census.candidates:
        if label in tested and (priors := deviation_priors(label)):
            steps.append(KerrTestStep(step, label, ParameterPrior(priors), [each for each in likely if each != label]))
    return steps
