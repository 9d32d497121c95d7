"""What is said of a remnant with its checks and its tests, from the headline's start and from the peak."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from firefly_mpi._util.display import Text, number
from firefly_mpi._util.documents import Document, InMemory
from firefly_mpi.config.tables import POST_MERGER
from firefly_mpi.errors import Caution
from firefly_mpi.findings import deciding, paper, phrases, warnings
from firefly_mpi.findings.paper import Macro, NamedTable
from firefly_mpi.findings.records import (
    Agreement,
    ConsistencyFinding,
    Estimate,
    Judgement,
    KerrFinding,
    Mocks,
    NoMocks,
    RemnantFinding,
    RemnantFit,
    RemnantModel,
    Shape,
    Trust,
    Verdict,
    WhyNoMocks,
)
from firefly_mpi.findings.topics import Finding
from firefly_mpi.physics.parameters import DELTA_F, DELTA_TAU


@dataclass(frozen=True)
class Terms:
    """The words that tell one remnant's sentences and macros from another's.

    Attributes:
        signal: what the data are to hold.
        start: where they begin.
        remnant: as the subject of a sentence.
        prefix: of the macros' names.
    """

    signal: str
    start: str
    remnant: str
    prefix: str = ""


def signal_sentence(finding: RemnantFinding, terms: Terms, after: str = "") -> str:
    """`after` completes the start of a signal that is confirmed."""
    signal = finding.signal
    if finding.trust.verdict is Verdict.ABSENT:
        return f"No {terms.signal} stands out from the noise from {terms.start}: ln B = {signal.ln_bayes_factor:.1f}."
    measure = f"at an SNR of {signal.snr:.1f} and with ln B = {signal.ln_bayes_factor:.1f} against noise alone"
    if finding.trust.verdict is Verdict.UNCONFIRMED:
        return (
            f"From {terms.start} there is more than noise, {measure}. But that is unconfirmed as a {terms.signal}, "
            f"since {phrases.why_unconfirmed(finding.trust)}."
        )
    return f"From {terms.start}{after} there is a {terms.signal}, {measure}."


def consistency_sentences(finding: ConsistencyFinding, terms: Terms) -> Iterator[str]:
    if finding.measured is None:
        return
    opening, caveat = f"{terms.remnant} agrees with the IMR posterior:", ""
    if deciding.is_biased(finding):
        opening = f"{terms.remnant} differs from the IMR posterior:"
        caveat = " That is too common to count against the theory, but the ringdown's remnant may be biased."
    elif finding.verdict is Agreement.INCONSISTENT:
        opening = f"{terms.remnant} does not agree with the IMR posterior:"
        caveat = (
            " Strong precession can do that too, or an error of the peak's time or of the IMR analysis's waveforms."
        )
    elif finding.verdict is Agreement.UNCALIBRATED:
        opening = "Set against the IMR posterior,"
    where = f"in the difference between the two, zero lies {phrases.level(finding.measured.credible_level)}"
    yield f"{opening} {where}. {phrases.calibration(finding.verdict, finding.calibration)}{caveat}"


def consistency_in_brief(finding: ConsistencyFinding, other: str) -> str:
    """`other` says whose remnant it is set against. It is empty if nothing was measured."""
    if finding.measured is None:
        return ""
    p_value = p_value_in_brief(finding)
    if finding.verdict is Agreement.INCONSISTENT:
        return f"It does not agree with {other}{p_value}."
    if finding.verdict is not Agreement.CONSISTENT:
        where = phrases.level(finding.measured.credible_level)
        return f"Between it and {other}, zero difference lies {where}, which is uncalibrated."
    if deciding.is_biased(finding):
        return f"It differs from {other} and may be biased, as mock mergers' are{p_value}."
    return f"It agrees with {other}{p_value}."


def p_value_in_brief(test: Judgement) -> str:
    """The verdict rests on the p-value over all the tests, so that is given too where it matters."""
    if test.calibration is None or test.verdict is Agreement.UNCALIBRATED:
        return ""
    calibration = test.calibration
    said = f"p = {calibration.own.value:.2g}"
    if calibration.tests > 1 and calibration.own.value <= phrases.TRIALS_MATTER:
        said += f", or {calibration.over_tests.value:.2g} allowing for {calibration.tests} tests"
    return f" ({said})"


def judged_p_value(test: Judgement) -> Text:
    """Empty, unless the test has a verdict that rests on it."""
    return number(test.calibration.own.value, ".2g") if test.calibration and test.verdict.is_calibrated else Text()


def macros(finding: RemnantFinding, terms: Terms, origin: str) -> Iterator[Macro]:
    """Of its signal; and if that is confirmed, of the remnant, which is from this `origin`."""
    signal, consistency = finding.signal, finding.consistency
    prefix = terms.prefix
    yield Macro(f"{prefix or 'signal'} verdict", finding.trust.verdict, f"the verdict on the {terms.signal}")
    yield Macro(f"{prefix} SNR", number(signal.snr, ".1f"), f"the network SNR from {terms.start}")
    meaning = f"ln B for a {terms.signal}, against noise"
    yield Macro(f"{prefix or 'signal'} ln B", number(signal.ln_bayes_factor, ".1f"), meaning)
    if not finding.is_confirmed:
        return
    for name, meaning in phrases.REMNANT_MEANINGS.items():
        value = phrases.cell(finding.remnant.get(name))
        yield Macro(f"{prefix} {name}", value, f"the remnant's {meaning}, from {origin}")
    meaning = "the verdict on the remnant, beside the IMR posterior's"
    yield Macro(f"{prefix} consistency verdict", consistency.verdict, meaning)
    yield Macro(f"{prefix} consistency p", judged_p_value(consistency), "its p-value, by mock mergers")


def kerr_macros(label: str, finding: KerrFinding | None, by: str = "") -> Iterator[Macro]:
    """Of the test of one mode, which may not have been made. `by` names its model."""
    judged = finding or Judgement(Agreement.UNTESTED, None)
    yield Macro(f"Kerr verdict {label}", judged.verdict, f"the verdict of the Kerr test of {label}{by}")
    yield Macro(f"Kerr p {label}", judged_p_value(judged), "its p-value, by mock mergers")
    if finding is None:
        return
    yield Macro(f"Kerr ln B {label}", number(finding.test.ln_bayes_factor), "its ln B for Kerr")
    for name, deviation in finding.test.parameters.items():
        # One that belongs to no mode, such as a charge, is free in every test.
        is_own = name in (DELTA_F.of(label).name, DELTA_TAU.of(label).name)
        meaning = f"{name}, whose posterior has the shape '{deviation.shape}'"
        quoted = deviation.text_of_deviation()
        # One whose prior ends at Kerr's value has an interval that leaves that out, whatever the data.
        if deviation.is_one_sided and deviation.is_measured:
            quoted = Text("below ", number(deviation.limit, ".3g"), " at 90%")
        yield Macro(name if is_own else f"Kerr {name} {label}", quoted, meaning)


_TERMS = Terms("merger", "the peak", "That remnant", "post merger")


class WhyNoPostMerger(StrEnum):
    """Why there is no fit from the peak, or none of the whole merger."""

    NOT_ASKED = "not-asked"
    NO_MERGER = "no-merger"
    OTHER_SPECTRUM = "other-spectrum"
    OTHER_RESPONSE = "other-response"
    NO_DATA = "no-data"
    NO_SIGNAL = "no-signal"
    NOT_STORED = "not-stored"


@dataclass(frozen=True)
class NoPostMerger(Finding):
    subject = POST_MERGER

    why_none: WhyNoPostMerger

    def sentences(self) -> Iterator[str]:
        """Nothing is said where no one would expect this model."""
        if self.why_none is WhyNoPostMerger.NO_DATA:
            yield "Nothing is fitted from the peak, since the data do not reach back to it."


@dataclass(frozen=True, kw_only=True)
class PostMergerHeadline(RemnantFinding, Finding):
    """The verdicts on a `RemnantFit` from the peak.

    Attributes:
        own_trust: by this model's checks alone. `trust` also heeds those of the modes' headline.
        parameters: the free ones of the remnant's model.
    """

    subject = POST_MERGER

    fit: InMemory[RemnantFit] = field(compare=False)
    own_trust: InMemory[Trust] = field(compare=False)
    parameters: Mapping[str, Estimate]

    @classmethod
    def of(cls, fit: RemnantFit, of_modes: Trust, mocks: Mocks | NoMocks = deciding.NOT_ASKED) -> "PostMergerHeadline":
        """`of_modes` is `Headline.trust_as_a_merger`. The modes can tie the detectors closer, and can fit more."""
        own = deciding.trust(fit.signal, fit.checks)
        both = of_modes if own.verdict is Verdict.FOUND and of_modes.verdict is Verdict.UNCONFIRMED else own
        remnant = deciding.remnant(fit, both, RemnantModel.LEARNT, mocks)
        parameters = fit.parameters if remnant.is_confirmed else {}
        return cls(**vars(remnant), fit=fit, own_trust=own, parameters=parameters)

    def extras(self) -> Document:
        returned_prior = [name for name, each in self.parameters.items() if each.shape is Shape.PRIOR]
        return {"returned_prior": returned_prior, "sentences": list(self.sentences())}

    def sentences(self) -> Iterator[str]:
        said = signal_sentence(self, _TERMS)
        yield (
            f"{said} So it gives no remnant, and tests nothing." if self.trust.verdict is Verdict.UNCONFIRMED else said
        )
        if not self.is_confirmed:
            return
        use = "and is the remnant to quote" if self.is_remnant_learnt else "for spins along the orbit"
        yield f"{phrases.remnant(self.remnant)} That is from the peak, {use}."
        yield from consistency_sentences(self.consistency, _TERMS)
        if isinstance(self.mocks, NoMocks) and self.mocks.why is WhyNoMocks.BEYOND_RANGE:
            yield f"That has no mock mergers, since the samples lie beyond the range of {self.mocks.waveforms}."

    def tables(self) -> Iterator[NamedTable]:
        if not self.is_confirmed:
            return
        cells = {name: each.text() for name, each in {**self.remnant, **self.parameters}.items()}
        rows: list[list[str]] = [[phrases.symbol(name), cell] for name, cell in cells.items()]
        yield NamedTable("post merger", "From the peak", [["parameter", "median and 90% interval"], *rows])

    def macros(self) -> Iterator[Macro]:
        return macros(self, _TERMS, "the peak: the one to quote")

    def methods(self) -> Iterator[str]:
        if self.is_remnant_learnt:
            yield Text("We also fit from the peak, under ", paper.LEARNT_PRIOR, ".")
        if not self.is_confirmed:
            yield "That fit confirms no signal."
            return
        if self.is_remnant_learnt:
            yield "The remnant that we quote is the one from the peak, under the learnt prior."
        if isinstance(self.mocks, Mocks):
            source = f"{self.mocks.origin.selected} mock mergers, with waveforms from {self.mocks.origin.waveforms}"
            yield Text("The ", phrases.P, f"-values from the peak are from {source}.")

    def warnings(self) -> Iterator[Caution]:
        of_fit = list(warnings.of_remnant_finding(self, self.own_trust, "the remnant from the headline's start"))
        if self.is_unconverged:
            text = (
                "A fit has few effective draws, so its numbers are rough. Narrow the priors, or compare another seed."
            )
            of_fit.append(Caution("findings-unconverged", text))
        yield from (each.reworded(f"From the peak: {each}") for each in of_fit)
