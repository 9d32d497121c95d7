"""What is measured, and the verdicts on it. Every record is frozen, and its fields are its keys in the JSON."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from enum import StrEnum
from typing import Annotated, Any, Self

import numpy as np

from firefly_mpi._util import display
from firefly_mpi._util.display import Text, numeral
from firefly_mpi._util.documents import Document, IfSet, Inline, InMemory, Key
from firefly_mpi.errors import Caution
from firefly_mpi.physics.parameters import FINAL_MASS, Parameter

Modes = tuple[str, ...]


class Verdict(StrEnum):
    """Of a signal or of a mode."""

    FOUND = "found"
    HINT = "hint"
    ABSENT = "absent"
    UNCONFIRMED = "unconfirmed"
    # Of a fit's first mode: there is a signal, but the other modes could make it, for another remnant.
    REPLACEABLE = "replaceable"


class Agreement(StrEnum):
    """Of the ringdown with Kerr, or with the IMR posterior."""

    CONSISTENT = "consistent"
    INCONSISTENT = "inconsistent"
    UNTESTED = "untested"
    # There is a credible level, but no false-alarm probability to judge it by.
    UNCALIBRATED = "uncalibrated"

    @property
    def is_calibrated(self) -> bool:
        """Whether it rests on a p-value."""
        return self in (Agreement.CONSISTENT, Agreement.INCONSISTENT)


class Shape(StrEnum):
    """Of a parameter's posterior. Only the first is summed up by an interval."""

    MEASURED = "measured"
    FIXED = "fixed"
    PRIOR = "prior"
    TWO_PEAKS = "two-peaks"
    LOWER_EDGE = "lower-edge"
    UPPER_EDGE = "upper-edge"
    # Of a value that several events are to share, where it lies beyond every sample of one.
    EXTRAPOLATED = "extrapolated"


_WHY_NOT_MEASURED = {
    Shape.PRIOR: "returned its prior",
    Shape.TWO_PEAKS: "has two peaks",
    Shape.LOWER_EDGE: "runs into the prior's lower edge",
    Shape.UPPER_EDGE: "runs into the prior's upper edge",
    Shape.EXTRAPOLATED: "lies beyond every sample of an event",
}


def unwrapped(period: float | None, values: Any, like: np.ndarray) -> Any:
    """An angle moved by whole turns to lie round the circular mean of `like`, so that it does not split at 0.

    That mean is the direction of the mean resultant (Mardia and Jupp, Directional Statistics, 2000, chapter 2).
    """
    if period is None:
        return values
    centre = np.angle(np.mean(np.exp(2j * np.pi * like / period))) * period / (2 * np.pi)
    if np.ptp(like) < period / 2:  # The samples lie together already, and stay where they are.
        centre += period * np.round((np.median(like) - centre) / period)
    elif centre < 0:
        centre += period
    return (values - centre + period / 2) % period + centre - period / 2


@dataclass(frozen=True)
class Interval:
    """A median and its 90% interval, which is equal-tailed (Gelman et al., Bayesian Data Analysis, section 2.3)."""

    q05: float
    median: float
    q95: float
    mean: float
    std: float

    @classmethod
    def of(cls, quantity: Parameter, samples: np.ndarray) -> "Interval":
        return cls.of_values(unwrapped(quantity.period, samples, samples))

    @classmethod
    def of_values(cls, values: np.ndarray) -> "Interval":
        """They must not wrap round."""
        low, median, high = np.quantile(values, [0.05, 0.5, 0.95]).tolist()
        return cls(low, median, high, float(values.mean()), float(values.std()))

    @property
    def is_fixed(self) -> bool:
        return display.is_fixed(vars(self))

    def digits(self, value: float) -> str:
        """Of any value, as many as show this interval's width."""
        return display.formatted(vars(self) | {"value": value}, ["value"])[0]

    def text(self, unit: str = "") -> Text:
        if self.is_fixed:
            return Text("fixed at ", numeral(self.digits(self.median)), unit)
        return Text(display.interval(*map(self.digits, (self.median, self.q05, self.q95))), unit)

    def latex(self) -> str:
        return self.text().latex()


@dataclass(frozen=True)
class Estimate(Interval):
    """A number to quote. Its quantiles are always there, but they sum it up only if its `shape` is measured.

    Attributes:
        peaks: where they are, if there are two.
        is_cut_off: by an edge of the prior. One that has two peaks, or that returned its prior, can be so too.
    """

    shape: Shape = Shape.MEASURED
    peaks: IfSet[tuple[float, ...]] = ()
    is_cut_off: bool = False
    injected: IfSet[float | None] = None

    @property
    def is_measured(self) -> bool:
        return self.shape not in _WHY_NOT_MEASURED

    def text(self, unit: str = "") -> Text:
        """Where an interval would mislead, what the posterior's shape allows."""
        if self.is_measured or self.is_fixed:
            return super().text(unit)
        if self.peaks:
            return Text(self._peaks("or"), unit, " (two peaks)")
        if self.shape is Shape.LOWER_EDGE:
            return Text("below ", numeral(self.digits(self.q95)), unit, " (95%, cut by its prior)")
        if self.shape is Shape.UPPER_EDGE:
            return Text("above ", numeral(self.digits(self.q05)), unit, " (95%, cut by its prior)")
        return self.why_not_measured()

    def text_of_deviation(self) -> Text:
        """One that its prior cuts gets no limit, which would read as a claim against Kerr."""
        return self.text() if self.is_measured else self.why_not_measured()

    def why_not_measured(self) -> Text:
        return Text("has two peaks, near ", self._peaks("and")) if self.peaks else Text(_WHY_NOT_MEASURED[self.shape])

    def _peaks(self, joint: str) -> Text:
        return display.listed([numeral(self.digits(each)) for each in self.peaks], joint)

    def times(self, factor: float) -> Self:
        """In another unit."""
        numbers = {each.name: factor * getattr(self, each.name) for each in fields(Interval)}
        return replace(self, **numbers, peaks=tuple(factor * each for each in self.peaks), injected=None)


# The mass and the spin by name, as far as the spectrum has them.
Remnant = Mapping[str, Estimate]


@dataclass(frozen=True)
class Place:
    """A start: in the configuration's own unit, in masses if there is a reference mass, and in milliseconds."""

    start: float
    start_mass: float | None
    start_ms: float


@dataclass(frozen=True)
class Profile:
    """The form of one parameter's posterior.

    Attributes:
        information: its divergence from the prior, in nats.
        at_lower_edge: its density at that edge of the prior, over its greatest. So too `at_upper_edge`.
        valley: the density between two peaks, over the lower of them. It is 1 for a single peak.
        peaks: where those two are.
        valley_sigmas: how far the valley lies below the lower peak, in the errors that so many samples leave.
        natural_edges: whether the lower and the upper edge are the parameter's own limits, and no one's choice.
    """

    information: float
    at_lower_edge: float
    at_upper_edge: float
    valley: float
    peaks: tuple[float, float]
    valley_sigmas: float = math.inf
    natural_edges: tuple[bool, bool] = (False, False)


@dataclass(frozen=True)
class Signal:
    """Against noise alone. A scan's own file holds no data, and so no SNR."""

    ln_bayes_factor: float
    snr: float | None


@dataclass(frozen=True)
class Residual:
    """The loudest burst in what a model leaves, and the chance that Gaussian noise holds one as loud."""

    p_value: float
    detector: str
    snr: float
    after_start_ms: float


@dataclass(frozen=True)
class Coherence:
    """Do the detectors see one signal? If a Bayes factor tells, the p-value is only an upper bound."""

    p_value: float | None = None
    ln_bayes_factor: float | None = None


@dataclass(frozen=True)
class Checks:
    """Of a model against the data. Without the data there are none. Only recorded noise holds glitches."""

    residual: Residual | None = None
    coherence: Coherence = Coherence()
    is_recorded: IfSet[bool] = False


@dataclass(frozen=True)
class Trust:
    """The verdict on a signal, with its reasons. It `may_be_glitch` if no second detector could confirm it."""

    verdict: Verdict
    has_misfit: IfSet[bool] = False
    detectors_disagree: IfSet[bool] = False
    may_be_glitch: IfSet[bool] = False


@dataclass(frozen=True)
class BoundCurve:
    """ln B for a mode, under a flat prior to each bound of its amplitude."""

    bound: list[float]
    ln_bayes_factor: list[float]
    own_bound: float


@dataclass(frozen=True)
class Apart:
    """What a mode adds if each detector has amplitudes of its own. A wrong sky position cannot mimic that."""

    added_snr: float
    significance: float


@dataclass(frozen=True)
class ModeEvidence:
    """A mode under the user's own priors: in the model `fit`, against the model without it.

    `in_place_of_220` has, for each other harmonic of that fit, the share of the posterior in which it exceeds 220.
    """

    fit: str
    against: str
    ln_bayes_factor: float
    ln_bayes_factor_error: float
    significance: float | None
    added_snr: float | None
    amplitude: Estimate
    by_bound: BoundCurve | None
    upper_limit: InMemory[float] = field(compare=False)
    amplitude_bound: float
    apart: Apart | None = None
    in_place_of_220: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class DecayPoint:
    """A mode's amplitude at one start: as the model `measured_in` gives it, and as its decay predicts it."""

    measured: Interval
    measured_in: str
    predicted: Interval


@dataclass(frozen=True)
class ModeFinding:
    """`upper_limit` is None for a mode that needs none. `limit_is_the_priors` says that the data did not set it.

    A mode that `hides_disagreement` would be found, but only makes up for a disagreement of the detectors.
    `stand_ins` are harmonics that take the place of 220 in its fit, which leaves it without a limit.
    An overtone has none either if its merger `is_too_loud_for_a_limit`.
    Only a scan gives it a `decay`.
    """

    evidence: Inline[ModeEvidence]
    verdict: Verdict
    upper_limit: float | None
    limit_is_the_priors: bool
    hides_disagreement: IfSet[bool] = False
    stand_ins: IfSet[Modes] = ()
    is_too_loud_for_a_limit: IfSet[bool] = False
    decay: Inline[DecayPoint | None] = None


@dataclass(frozen=True, kw_only=True)
class Deviation(Estimate):
    """A parameter beyond Kerr. `limit` holds 90% of its distance from Kerr's value, and `information` is in nats."""

    limit: float
    is_one_sided: bool
    information: float

    def extras(self) -> Document:
        return {"returned_prior": self.shape is Shape.PRIOR}


@dataclass(frozen=True)
class KerrTest:
    """`credible_level` and `significance` are None if Kerr lies outside the prior."""

    ln_bayes_factor: float | None
    ln_bayes_factor_error: float | None
    credible_level: float | None
    significance: float | None
    parameters: Mapping[str, Deviation]


@dataclass(frozen=True)
class PValue:
    """Of so many `mocks`, so many do `worse` than the event. The `interval` is at 90%."""

    value: Annotated[float, Key("p_value")]
    interval: Annotated[tuple[float, float], Key("p_value_interval")]
    mocks: int
    worse: Annotated[int, Key("mocks_worse")]

    def text(self) -> Text:
        return display.interval(*(f"{each:.2g}" for each in (self.value, *self.interval)))


@dataclass(frozen=True)
class Calibration:
    """A test's `own` p-value; and `over_tests`, the chance that any of the `tests` made comes out as badly."""

    own: Inline[PValue]
    over_tests: PValue
    tests: Annotated[int, Key("tests_made")]

    def extras(self) -> Document:
        return {"p_value_over_tests": self.over_tests.value, "p_value_over_tests_interval": self.over_tests.interval}


@dataclass(frozen=True)
class Judgement:
    """The verdict of a test of general relativity, and what the mock mergers make of that test."""

    verdict: Agreement
    calibration: Annotated[Calibration | None, Key("", if_none={"p_value": None})]


@dataclass(frozen=True)
class KerrFinding(Judgement):
    test: Inline[KerrTest]


# What the JSON has in the place of a Kerr test that was not made.
UNTESTED = {"verdict": Agreement.UNTESTED.value, "p_value": None}


@dataclass(frozen=True)
class FitFindings:
    """Of one fit, under the user's own model and priors."""

    signal: Signal
    checks: Inline[Checks]
    trust: Annotated[Trust, Key("signal")]
    remnant: Remnant
    modes: Mapping[str, ModeFinding]
    returned_prior: list[str]
    warnings: InMemory[list[Caution]]
    kerr: IfSet[KerrFinding | None] = None
    is_post_merger: IfSet[bool] = False


@dataclass(frozen=True)
class StartFindings:
    """Of one start of a scan."""

    place: Inline[Place]
    signal: Signal
    checks: Inline[Checks]
    trust: Annotated[Trust, Key("signal")]
    modes: Mapping[str, ModeFinding]
    kerr: IfSet[KerrFinding | None] = None


@dataclass(frozen=True)
class ModeOverStarts:
    """`best` is the start with the greatest ln B. The first three fields are of the mode there."""

    ln_bayes_factor: float
    significance: float | None
    against: str
    best: Place
    starts_tried: int
    starts_found: int
    last_found: Place | None
    decay_from: Place
    follows_decay: bool
    follows_from: Place | None


@dataclass(frozen=True)
class ScanFindings:
    starts: list[StartFindings]
    modes: Mapping[str, ModeOverStarts]
    warnings: InMemory[list[Caution]] = field(compare=False)


@dataclass(frozen=True)
class FittedMode:
    """What a paper quotes of a mode. A quantity is None if the component has no such column.

    Attributes:
        frequency: in Hz, in the detector frame.
        damping_time: in seconds.
        amplitude_ratio: to the fit's first mode.
        phases_by_detector: they take the place of `phase` where each detector has amplitudes of its own.
    """

    frequency: Estimate | None
    damping_time: Estimate | None
    amplitude: Estimate | None
    amplitude_ratio: Estimate | None
    phase: Estimate | None
    phases_by_detector: Mapping[str, Estimate]


@dataclass(frozen=True)
class QuotedFit:
    """The `modes` are by label, and the `sample_rates` by detector, in Hz. `remnant` is this fit's own.

    It `counts_from_the_peak` if any of its components is no damped sinusoid.
    """

    modes: Mapping[str, FittedMode]
    remnant: Remnant
    sample_rates: Mapping[str, float]
    counts_from_the_peak: bool = False

    @property
    def name(self) -> str:
        return "+".join(self.modes)


@dataclass(frozen=True)
class ModeSet:
    modes: Modes
    probability: float
    remnant: Remnant


@dataclass(frozen=True)
class Census:
    """The posterior over the sets of the candidate modes.

    Attributes:
        ln_bayes_factor: for any further mode, against 220 alone.
        posterior: the probability of every set that has any to speak of.
        leading: the most probable sets, best first.
    """

    ln_bayes_factor: float
    candidates: Modes
    posterior: Mapping[Modes, float]
    leading: list[ModeSet]

    def probability(self, label: str) -> float:
        """That this mode is needed, over all the sets."""
        return min(sum(each for modes, each in self.posterior.items() if label in modes), 1.0)


@dataclass(frozen=True)
class CensusAtStart:
    """`ln_bayes_factor` is for any further mode, and has this `error`. The `probabilities` are of the further modes."""

    start_in_masses: float
    ln_bayes_factor: float
    error: float
    signal_ln_bayes_factor: float
    probabilities: Mapping[str, float]


@dataclass(frozen=True)
class PeakBand:
    """What the uncertainty of the peak's time does to the headline: 90% intervals of its start, and of its ln B."""

    start_in_masses: Annotated[tuple[float, float], Key("start_mass")]
    ln_bayes_factor: tuple[float, float]


@dataclass(frozen=True)
class CensusSweep:
    """The census at every sample. It has a `band` if the IMR posterior has times."""

    starts: list[CensusAtStart]
    band: PeakBand | None


@dataclass(frozen=True)
class MergerKerrTest:
    """A Kerr test of one mode, beside all that a merger holds.

    `probabilities` are those of the other modes that are needed, were it as likely as not that this mode deviates.
    """

    test: KerrTest
    probabilities: Mapping[str, float]
    samples: Mapping[str, np.ndarray] = field(repr=False, compare=False)


@dataclass(frozen=True)
class Consistency:
    """Of the ringdown's remnant with the IMR posterior's.

    Attributes:
        credible_level: of no difference, in the posterior of the difference between the two.
        level_of_median: the ringdown's credible level at the IMR posterior's median.
        level_of_90_percent: that of the ringdown's region which holds 90% of the IMR posterior.
        share_beyond_prior: of the IMR samples, which the ringdown's priors of the mass and spin leave out.
    """

    credible_level: float
    level_of_median: float
    level_of_90_percent: float
    share_beyond_prior: float = 0.0


@dataclass(frozen=True)
class ConsistencyFinding(Judgement):
    """Nothing is `measured` without both a remnant and an IMR posterior."""

    measured: Inline[Consistency | None]


def growth_in_sigmas(before: np.ndarray, after: np.ndarray) -> float:
    return float((after.mean() - before.mean()) / np.hypot(after.std(), before.std()))


@dataclass(frozen=True)
class AreaAtCut:
    """An area, from data that end or begin `cut_mass` masses after the peak. The other cut is the headline's."""

    cut_mass: float
    area: Interval
    significance: float

    @classmethod
    def of(cls, cut_mass: float, own: np.ndarray, before: np.ndarray, after: np.ndarray) -> "AreaAtCut":
        """`own` is one of the other two."""
        return cls(cut_mass, Interval.of_values(own), growth_in_sigmas(before, after))


@dataclass(frozen=True)
class AreaLaw:
    """It is a test only if the areas `before` are from the inspiral alone. `significance` is that of the increase.

    Attributes:
        growth: the area after over the areas before, less 1.
        end_mass: where the inspiral's data end, in masses after the peak, if we fitted them ourselves.
        by_end: the areas before, for several such ends. `by_start` has the area after, for several starts.
    """

    is_test: bool
    before: Interval
    after: Estimate
    significance: float
    share_of_pairs: float
    growth: IfSet[Interval | None] = None
    end_mass: IfSet[float | None] = None
    by_end: IfSet[tuple[AreaAtCut, ...]] = ()
    by_start: IfSet[tuple[AreaAtCut, ...]] = ()


class WhyUntested(StrEnum):
    """Of a fit of the whole merger."""

    UNCONFIRMED = "unconfirmed"
    MISFIT = "misfit"
    BEYOND_RANGE = "beyond-range"


class MockBasis(StrEnum):
    """What the mock mergers are drawn from."""

    IMR_BINARIES = "imr-binaries"
    IMR_REMNANTS = "imr-remnants"
    RINGDOWN = "ringdown"


@dataclass(frozen=True)
class MockOrigin:
    """How the mocks were made.

    Attributes:
        selected: how many have a ringdown, as the event has. The p-values are among those.
        samples: how many there were to draw from. `usable_samples` are within the waveforms' range.
        beyond_range: how many are not, by what they have that no waveform does.
        failures: how many waveforms failed all the same, and were drawn again.
        effective_nodes: of a typical mock's roughest evidence, if the mocks have evidences.
    """

    waveforms: str
    basis: MockBasis
    noise: str
    count: int
    waveform_count: int
    selected: int
    samples: int
    usable_samples: int
    beyond_range: Mapping[str, int]
    failures: int
    ignores_precession: bool
    effective_nodes: float | None


@dataclass(frozen=True)
class FalseAlarm:
    """A harmonic's ln B where it stands out most; and how often any that is absent stands out as far, at any start."""

    ln_bayes_factor: float
    start_in_masses: float
    starts: int
    harmonics: int
    p_value: Inline[PValue]


@dataclass(frozen=True)
class Prediction:
    """What the mocks hold of a mode, beside what the event does.

    Attributes:
        fit: the one that measures the ratio to 220's amplitude, and the phase φ − (m/2) φ₂₂₀.
        measured_ratio: None if that fit is biased, for the reason `why_unmeasured`.
        phase: None where it has no clear centre. So too `measured_phase`.
        ln_bayes_factor: for the mode beside all the others, with the census's sizes.
        as_weak: how often a mock's is as small as the event's.
        is_missing: the mocks show the mode, and the event is surprisingly without it.
    """

    fit: str
    ratio: Interval
    measured_ratio: Interval | None
    phase: Interval | None
    measured_phase: Interval | None
    phase_period: float
    ln_bayes_factor: Interval
    measured_ln_bayes_factor: float
    as_weak: Calibration
    is_missing: bool = False
    why_unmeasured: IfSet[str] = "220 is swapped"


@dataclass(frozen=True)
class Mocks:
    """The event among mergers that obey general relativity. The mappings are by mode."""

    origin: Inline[MockOrigin]
    kerr: Mapping[str, Calibration]
    consistency: Calibration | None
    false_alarms: Mapping[str, FalseAlarm]
    predictions: Mapping[str, Prediction]
    not_modelled: Modes = ()

    @property
    def worst(self) -> Calibration | None:
        """Of all the tests."""
        tests = [*self.kerr.values(), *filter(None, [self.consistency])]
        return min(tests, key=lambda each: each.over_tests.value, default=None)

    def extras(self) -> Document:
        return {"p_value": self.worst and self.worst.over_tests.value}


@dataclass(frozen=True)
class CatalogueTest:
    """`credible_level` is general relativity's, if each event's likelihood is taken for a Gaussian."""

    credible_level: float
    calibration: Calibration


@dataclass(frozen=True)
class CatalogueTests:
    """By mock catalogues: of one value that all the events would share, and of values that scatter."""

    common: CatalogueTest
    population: CatalogueTest

    @property
    def worst(self) -> Calibration:
        return min(self.common.calibration, self.population.calibration, key=lambda each: each.over_tests.value)


class WhyNoMocks(StrEnum):
    NOT_ASKED = "not-asked"
    NO_RINGDOWN = "no-ringdown"
    NO_LALSUITE = "no-lalsuite"
    NO_REMNANT = "no-remnant"
    BEYOND_RANGE = "beyond-range"


@dataclass(frozen=True)
class NoMocks:
    """If nearly every sample lies beyond the range of the `waveforms`, `beyond_range` says how."""

    why: Annotated[WhyNoMocks, Key("why_none")]
    waveforms: IfSet[str] = ""
    beyond_range: IfSet[tuple[str, ...]] = ()

    def extras(self) -> Document:
        return {"count": 0}


@dataclass(frozen=True)
class HeadlineMeasurement:
    """All that is measured at one start. `samples` are of the remnant and what derives from it.

    `merger_misfit` is ln B for a sum of modes against the learnt prior of mergers, if that was fitted.
    """

    start_in_masses: float
    signal: Signal
    checks: Checks
    census: Census
    remnant: Remnant
    effective_draws: float
    reference_mass: float | None = None
    merger_misfit: float | None = None
    kerr_tests: Mapping[str, MergerKerrTest] = field(default_factory=dict)
    consistency: Consistency | None = None
    samples: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False, compare=False)


class RemnantModel(StrEnum):
    """The learnt prior of mergers, a sum of modes, or the template of a binary whose spins are aligned."""

    LEARNT = "mergers"
    MODES = "modes"
    TEMPLATE = "template"


@dataclass(frozen=True, kw_only=True)
class RemnantFinding:
    """A remnant with its checks, from any start. Without a confirmed signal there is none, and nothing to test."""

    signal: Signal
    checks: Inline[Checks]
    trust: Annotated[Trust, Key("signal")]
    remnant: Remnant
    remnant_model: RemnantModel
    consistency: ConsistencyFinding
    mocks: Mocks | NoMocks
    is_unconverged: IfSet[bool] = False

    @property
    def is_confirmed(self) -> bool:
        return self.trust.verdict is Verdict.FOUND

    @property
    def is_remnant_learnt(self) -> bool:
        return self.remnant_model is RemnantModel.LEARNT


@dataclass(frozen=True)
class CensusFinding:
    """Whether any mode but 220 is needed. The leading `sets` are given only for a confirmed ringdown.

    Attributes:
        probabilities: that each candidate is needed.
        thresholds: the probabilities at which a mode is "found", and is a "hint".
    """

    ln_bayes_factor: float
    verdict: Verdict
    sets: list[ModeSet]
    probabilities: Mapping[str, float]
    thresholds: Mapping[str, float]


@dataclass(frozen=True)
class ModeTest(KerrFinding):
    """An event's Kerr test of a mode. It has `priors` as a configuration does, and may have a fit in a `file`."""

    priors: Mapping[str, Any] = field(default_factory=dict)
    file: str | None = None


@dataclass(frozen=True, kw_only=True)
class Headline(RemnantFinding):
    """The verdicts on a `HeadlineMeasurement`.

    Attributes:
        ambiguous: modes of which one is needed beside those that are found, though the data do not say which.
        rivals: for a mode that another's deviation from Kerr could stand for, that other mode.
        worst_kerr_test: the mode whose test Kerr passes least well.
        is_early: the SNR is too high for a sum of modes from this start.
        is_unlike_a_merger: the learnt prior was tried, and does not fit.
    """

    measured: InMemory[HeadlineMeasurement] = field(compare=False)
    census: CensusFinding
    modes: Annotated[Mapping[str, Verdict], Key("mode_verdicts")]
    ambiguous: Annotated[Modes, Key("ambiguous_modes")]
    rivals: IfSet[Mapping[str, str]] = field(default_factory=dict)
    kerr_tests: Mapping[str, ModeTest]
    worst_kerr_test: IfSet[str | None] = None
    is_early: IfSet[bool] = False
    is_unlike_a_merger: IfSet[bool] = False

    @property
    def found(self) -> Modes:
        return tuple(label for label, verdict in self.modes.items() if verdict is Verdict.FOUND)

    @property
    def missing(self) -> Modes:
        predictions = self.mocks.predictions if isinstance(self.mocks, Mocks) else {}
        return tuple(label for label, each in predictions.items() if each.is_missing)

    @property
    def kerr(self) -> ModeTest | None:
        return self.kerr_tests.get(self.worst_kerr_test or "")

    @property
    def trust_as_a_merger(self) -> Trust:
        if self.is_confirmed and self.is_unlike_a_merger:
            return Trust(Verdict.UNCONFIRMED, has_misfit=True)
        return self.trust

    @property
    def best_model(self) -> Modes:
        """The most probable set, less any mode that only stands for another's deviation."""
        modes = self.census.sets[0].modes if self.census.sets else ()
        return tuple(label for label in modes if label not in self.rivals)

    def extras(self) -> Document:
        mass = self.remnant.get(FINAL_MASS.name)
        return {
            "best_model": "+".join(self.best_model),
            "modes_found": self.found,
            "has_two_masses": mass is not None and mass.shape is Shape.TWO_PEAKS,
            "kerr": self.kerr or UNTESTED,
        }


@dataclass(frozen=True)
class RemnantFit:
    """What the learnt prior of mergers measures. `samples` are of the remnant, and `parameters` are the free ones."""

    signal: Signal
    checks: Checks
    remnant: Remnant
    parameters: Mapping[str, Estimate]
    consistency: Consistency | None
    effective_draws: float
    samples: Mapping[str, np.ndarray] = field(repr=False, compare=False)


@dataclass(frozen=True)
class Variation:
    """The headline under other settings. If it could not be made, `cause` says why."""

    name: str
    description: Annotated[str, Key("variation")]
    remnant: Remnant = field(default_factory=dict)
    ln_bayes_factors: Mapping[str, float] = field(default_factory=dict)
    warning_codes: list[str] = field(default_factory=list)
    cause: IfSet[str | None] = None

    @property
    def failed(self) -> bool:
        return self.cause is not None

    def extras(self) -> Document:
        return dict(self.remnant)


@dataclass(frozen=True)
class Pooled:
    """The `remnant` is over `count` samples of the IMR posterior's time and sky. Some `samples` have fits too."""

    samples: list[Variation]
    remnant: Remnant
    count: int

    def extras(self) -> Document:
        done = [each.ln_bayes_factors for each in self.samples if not each.failed]
        spreads = {}
        for label in done[0]:
            values = [each[label] for each in done]
            spreads[label] = {"least": min(values), "median": np.median(values), "greatest": max(values)}
        return {"ln_bayes_factors": spreads, **self.remnant}


@dataclass(frozen=True)
class RankedModel:
    """ln B against 220 alone, under the user's own priors: at the headline's start, and at each of the scan's."""

    modes: str
    ln_bayes_factor: float
    by_start: list[float | None]


@dataclass(frozen=True)
class Notice:
    """Why stored findings must be made again before they are quoted. If it `voids_verdicts`, none of those is said."""

    text: str
    voids_verdicts: bool = False
