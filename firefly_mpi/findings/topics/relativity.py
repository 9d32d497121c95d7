"""An event's tests of general relativity: by its modes, by its whole merger, and of the area law."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from typing import Annotated, Any

from firefly_mpi._util.display import Table, Text, formula, listed, number
from firefly_mpi._util.documents import Document, IfSet, Key
from firefly_mpi.config.tables import IMR, POST_MERGER
from firefly_mpi.errors import Caution
from firefly_mpi.findings import deciding, paper, phrases, warnings
from firefly_mpi.findings.paper import Macro, NamedTable
from firefly_mpi.findings.records import (
    UNTESTED,
    Agreement,
    AreaLaw,
    Headline,
    Interval,
    KerrFinding,
    Mocks,
    NoMocks,
    Place,
    Remnant,
    Residual,
    Signal,
    WhyUntested,
)
from firefly_mpi.findings.topics import Finding, SampledTest, remnants
from firefly_mpi.findings.topics.remnants import WhyNoPostMerger
from firefly_mpi.findings.topics.settings import Settings, prior_in_prose, priors_in_prose
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.physics.parameters import DELTA_F, DELTA_TAU

_DELTAS = formula("δf", DELTA_F.symbol), formula("δτ", DELTA_TAU.symbol)
_AREA_UNIT = formula("M☉²", r"M_\odot^2")


def deviation_priors(headline: Headline) -> dict[str, Settings]:
    """By parameter, over all the Kerr tests."""
    priors = {}
    for test in headline.kerr_tests.values():
        for name, spec in test.priors.items():
            if isinstance(spec, list):
                spec = dict(zip(("min", "max"), spec, strict=True))
            priors[name] = {"kind": "uniform"} | spec
    return priors


def kerr_in_brief(headline: Headline, place: Place) -> str:
    """By the test that Kerr passes least well. It is empty if there is none."""
    worst, label = headline.kerr, headline.worst_kerr_test
    if worst is None:
        return ""
    if worst.verdict is Agreement.UNTESTED:
        return "The further modes give no test."
    said = f"From {phrases.start(place)}, with {label} free to deviate, the spectrum {phrases.KERR_IS[worst.verdict]}"
    said += remnants.p_value_in_brief(worst)
    if label not in headline.found:
        return f"{said}; the test is weak, since {label} is not established."
    return f"{said}{_measured_deviations(worst)}.{_if_left_to_mocks(worst)}"


def _measured_deviations(finding: KerrFinding) -> str:
    """As a clause, which may be empty. If Kerr is excluded, that may be by one that has no interval."""
    quoted = []
    for name, each in finding.test.parameters.items():
        if each.is_measured:
            quoted.append(f"{name} = {each.text()}")
        elif _excludes_kerr(finding):
            quoted.append(f"a {name} that {each.why_not_measured()}")
    return f", with {listed(quoted)}" if quoted else ""


def _excludes_kerr(finding: KerrFinding) -> bool:
    """By the posterior alone."""
    return deciding.is_outside(finding.test.credible_level or 0)


def _if_left_to_mocks(finding: KerrFinding) -> str:
    if finding.verdict is Agreement.CONSISTENT and _excludes_kerr(finding):
        return " The posterior alone excludes Kerr, but too many mock mergers do as badly for a claim."
    return ""


def area_in_brief(law: AreaLaw, place: Place) -> str:
    if not law.is_test:
        return "That is not tested: the IMR posterior assumes it."
    if not law.after.is_measured:
        return f"That is not measured: the final area {law.after.why_not_measured()}."
    said = f"The data do not tell: its growth is at {law.significance:+.1f}σ"
    if deciding.is_clear(law):
        said = f"Its area {'grew' if law.significance > 0 else 'shrank'}, at {abs(law.significance):.1f}σ"
        said += f", with a fractional change of {law.growth.text()}" if law.growth else ""
    after = f"data that begin {phrases.start(place)} after the peak"
    return f"{said}. The areas before are from {_inspiral_of(law)}, and the final one from {after}."


def area_sentence(law: AreaLaw) -> str:
    change = f"{'grew' if law.significance > 0 else 'shrank'}, at {abs(law.significance):.1f}σ"
    if not deciding.is_clear(law):
        change = f"shows no clear change, at {law.significance:+.1f}σ"
    growth = f"its fractional growth is {law.growth.text()}, and " if law.growth and law.after.is_measured else ""
    said = f"The horizon area {change}; {growth}it grew in {law.share_of_pairs:.1%} of pairs of samples."
    if not law.after.is_measured:
        said += f" But the final area {law.after.why_not_measured()}, so that σ is not to be quoted."
    if law.is_test:
        return f"{said} The areas before are from {_inspiral_of(law)}, so this tests the area law."
    return f"{said} The IMR model assumes the area law, so this checks consistency only."


def _inspiral_of(law: AreaLaw) -> str:
    return f"data that end {-law.end_mass:g} M before the peak" if law.end_mass else "the inspiral alone"


def kerr_table(headline: Headline) -> NamedTable:
    """A test is of its parameters together, so its verdict stands once."""
    for_kerr = Text(phrases.LN_B, " for Kerr")
    rows: Table = [["test, and its parameters", phrases.MEDIAN, "verdict", for_kerr, "Kerr's credible level"]]
    for label, finding in headline.kerr_tests.items():
        test = finding.test
        # In a posterior that is as flat as its prior, the level is only scatter.
        level = None if finding.verdict is Agreement.UNTESTED else test.credible_level
        rows.append(
            [phrases.mode_label(label), "", finding.verdict, number(test.ln_bayes_factor), number(level, ".1%")]
        )
        rows += [[phrases.symbol(name), each.text_of_deviation(), "", "", ""] for name, each in test.parameters.items()]
    return NamedTable("Kerr", "Kerr tests", rows)


def imr_table(headline: Headline, law: AreaLaw | None) -> NamedTable:
    rows: Table = [["quantity", "value"]]
    if consistency := headline.consistency.measured:
        rows.append(["verdict", headline.consistency.verdict])
        rows.append(["credible level of zero difference", f"{consistency.credible_level:.1%}"])
        rows.append(["credible level of its median remnant", f"{consistency.level_of_median:.0%}"])
        rows.append(["level that holds 90% of its samples", f"{consistency.level_of_90_percent:.0%}"])
    if law:
        rows.append([Text("horizon area before [", _AREA_UNIT, "]"), law.before.text()])
        rows.append([Text("horizon area after [", _AREA_UNIT, "]"), law.after.text()])
        kind = "a test" if law.is_test else "a consistency check"
        rows.append([f"increase [σ], {kind}", number(law.significance, ".1f")])
    return NamedTable("IMR", "Against the whole merger, and the area law" if law else "Against the whole merger", rows)


def kerr_macros(headline: Headline) -> Iterator[Macro]:
    for label, finding in headline.kerr_tests.items():
        yield from remnants.kerr_macros(label, finding)
    is_judged = any(each.verdict.is_calibrated for each in (*headline.kerr_tests.values(), headline.consistency))
    worst = headline.mocks.worst if is_judged and isinstance(headline.mocks, Mocks) else None
    p_value = number(worst.over_tests.value, ".2g") if worst else ""
    yield Macro("p over tests", p_value, "the event's p-value over all its tests of general relativity")


def area_macros(law: AreaLaw) -> Iterator[Macro]:
    sigmas = number(law.significance, ".1f")
    if not law.after.is_measured:
        sigmas = Text("not measured, as the final area ", law.after.why_not_measured())
    name = "area test sigma" if law.is_test else "area check sigma"
    yield Macro(name, sigmas, "the horizon area's increase, in standard deviations")
    if law.is_test and law.growth and law.after.is_measured:
        yield Macro("area growth", law.growth.text(), "that increase, over the initial areas")


def methods(headline: Headline, law: AreaLaw | None, model: Settings) -> Iterator[str]:
    yield from _kerr_methods(headline, model)
    if headline.consistency.measured:
        yield Text(
            "We compare the remnant with an inspiral-merger-ringdown (IMR) posterior through their difference",
            paper.cite(paper.CONSISTENCY),
            "; the two share the ringdown's data, so they are not independent.",
        )
    if law:
        before = _inspiral_of(law) if law.is_test else "the IMR posterior, which assumes the law"
        opening = f"We {'test' if law.is_test else 'check'} the area law"
        yield Text(opening, paper.cite(paper.AREA_LAW), f" with initial areas from {before}.")


def _kerr_methods(headline: Headline, model: Settings) -> Iterator[str]:
    if not (priors := deviation_priors(headline)):
        return
    is_exponential = model.get("deviations") == "exponential"
    factors = listed([Text("exp(", each, ")") if is_exponential else Text("1 + ", each) for each in _DELTAS])
    modes = Text(
        listed(list(map(phrases.mode_label, headline.kerr_tests))), " in turn" * (len(headline.kerr_tests) > 1)
    )
    yield Text("To test the spectrum, we multiply the frequency and damping time of ", modes, " by ", factors, ".")
    by_prior: dict[str, list[str]] = {}
    for label, family in product(headline.kerr_tests, (DELTA_F, DELTA_TAU)):
        name = family.of(label).name
        spec = priors.get(name, {"kind": "fixed", "value": family.kerr_value})
        by_prior.setdefault(prior_in_prose(spec), []).append(phrases.symbol(name))
    for prior, names in by_prior.items():
        yield Text("A priori, ", "each of " if len(names) > 1 else "", listed(names), " ", prior, ".")


DEVIATIONS = (DELTA_F.of(FUNDAMENTAL), DELTA_TAU.of(FUNDAMENTAL))
_FOR_PRECESSION = Text(
    ", with further linear templates for precession that draw on NRSur7dq2", paper.cite(paper.NR_SUR_7DQ2)
)
_WHY_UNTESTED = {
    WhyUntested.UNCONFIRMED: "no merger is confirmed from the peak",
    WhyUntested.MISFIT: "the template of the whole merger leaves a residual, as a glitch or a binary unlike it would",
    WhyUntested.BEYOND_RANGE: (
        f"the binary lies beyond the template's range: mass ratios up to {deciding.WHOLE_MASS_RATIO:g}, spins along "
        f"the orbit within ±{deciding.WHOLE_SPIN:g}, and a final mass within a factor {deciding.WHOLE_MASS_FACTOR:g} "
        "of segment.reference_mass"
    ),
}


@dataclass(frozen=True)
class NoImrFit(Finding):
    subject = IMR

    why_none: WhyNoPostMerger

    def sentences(self) -> Iterator[str]:
        """Nothing is said where no one would expect this fit."""
        if self.why_none is WhyNoPostMerger.NO_DATA:
            yield "220 itself is not tested: the strain or its noise does not reach back into the inspiral."


@dataclass(frozen=True, kw_only=True)
class ImrFit(Finding):
    """The fit of the whole merger, from `start_mass` masses after its peak, and its test of 220.

    Attributes:
        template: an earlier release tested 220 from the peak, by the post-merger template. Nothing else has that.
        remnant: as Kerr. So too the binary's `parameters`.
        inspiral_snr: of the data that end where the area law's do.
        kerr: its intervals carry the template's errors on any mocks. Its level does not, nor do the `credible` ones.
        priors: those of the deviations, as a configuration has them.
        stands_in: for an IMR posterior, in the comparisons of remnants and for the other mocks.
    """

    template: str = IMR
    start_mass: float
    signal: Signal
    residual: Residual | None = None
    why_untested: IfSet[WhyUntested | None] = None
    remnant: Remnant = field(default_factory=dict)
    parameters: Mapping[str, Interval] = field(default_factory=dict)
    inspiral_snr: float | None = None
    kerr: Annotated[KerrFinding | None, Key(if_none=UNTESTED)] = None
    credible: Mapping[str, Interval] = field(default_factory=dict)
    priors: Mapping[str, Any] = field(default_factory=dict)
    mocks: Mocks | NoMocks = deciding.NOT_ASKED
    stands_in: bool = False
    is_unconverged: IfSet[bool] = False

    @property
    def subject(self) -> str:  # type: ignore[override]
        return self.template

    @property
    def mocks_group(self) -> str:
        """Where an event's file keeps what `combine` needs of the mocks."""
        return f"{self.template.replace('-', '_')}_mocks"

    @property
    def _start(self) -> str:
        return "the peak" if self.template == POST_MERGER else f"{-self.start_mass:g} M before the peak"

    def extras(self) -> Document:
        return {"sentences": list(self.sentences())}

    def in_brief(self) -> str:
        """One sentence on 220."""
        if self.why_untested:
            return f"220 itself is not tested, since {_WHY_UNTESTED[self.why_untested]}."
        if self.kerr is None or self.kerr.verdict is Agreement.UNTESTED:
            return ""
        said = f"In a fit of the whole merger from {self._start}, 220 {phrases.KERR_IS[self.kerr.verdict]}"
        said += remnants.p_value_in_brief(self.kerr)
        said += _measured_deviations(self.kerr) or ", in a weak test that measures no deviation"
        return f"{said}.{_if_left_to_mocks(self.kerr)}"

    @property
    def has_faint_inspiral(self) -> bool:
        return self.inspiral_snr is not None and not deciding.is_worth_fitting(self.inspiral_snr)

    def sentences(self) -> Iterator[str]:
        if self.template == POST_MERGER:
            yield from self._of_an_earlier_release()
        elif self.why_untested is not WhyUntested.UNCONFIRMED:
            yield " ".join(self._of_the_test())
        if self.remnant:
            yield " ".join(self._of_the_binary())

    def _of_the_binary(self) -> Iterator[str]:
        remnant = phrases.remnant_in_brief(self.remnant)
        yield f"As Kerr, that fit has an SNR of {self.signal.snr:.1f}, and a remnant with {remnant}."
        if self.stands_in:
            yield "It stands in for an IMR posterior."
        if self.has_faint_inspiral:
            yield "Its inspiral is too faint for the area law."

    def _of_the_test(self) -> Iterator[str]:
        yield self.in_brief() or f"Fitted from {self._start}, the data do not test 220 itself."
        if self.kerr is None or self.kerr.verdict is Agreement.UNTESTED:
            return
        if self.kerr.calibration is None:
            yield "So the intervals lack the template's errors too, and can be too narrow."
            return
        yield f"That allows for the template's errors on {self.kerr.calibration.own.mocks:,} precessing mock mergers."
        yield from phrases.if_rare(self.kerr.verdict, self.kerr.calibration)

    def _of_an_earlier_release(self) -> Iterator[str]:
        if self.kerr:
            yield f"The post-merger model tests 220 itself, with spins along the orbit. {phrases.kerr(self.kerr)}"
        if isinstance(self.mocks, Mocks):
            origin = self.mocks.origin
            yield f"The p-values from the peak are from {origin.selected:,} mock mergers, by {origin.waveforms}."

    def tables(self) -> Iterator[NamedTable]:
        deviations = self.kerr.test.parameters if self.kerr else {}
        if self.template == POST_MERGER or any(each.is_measured for each in deviations.values()):
            rows: Table = [["parameter", "quoted", "without the template's errors"]]
            for name, each in deviations.items():
                credible = self.credible[name].text() if each.is_measured and name in self.credible else ""
                rows.append([phrases.symbol(name), each.text_of_deviation(), credible])
            yield NamedTable("IMR fit", f"The fundamental mode's deviations, from {self._start}", rows)

    def macros(self) -> Iterator[Macro]:
        yield from remnants.kerr_macros(FUNDAMENTAL, self.kerr, f", from {self._start}")
        if self.template == IMR and not self.why_untested:
            yield Macro("imr fit start", number(self.start_mass, "g"), "its start after the peak, in final masses")
            yield Macro("imr fit SNR", number(self.signal.snr, ".1f"), "the network SNR from there")
            for name, meaning in phrases.REMNANT_MEANINGS.items():
                yield Macro(f"imr fit {name}", self.remnant[name].text(), f"the remnant's {meaning}, by that fit")

    def methods(self) -> Iterator[str]:
        if self.why_untested:
            return
        yield Text(
            f"From {self._start}, we fit the harmonics 22, 21, 33 and 44 of IMRPhenomTHM",
            paper.cite(paper.PHENOM_THM),
            _FOR_PRECESSION if self.template == IMR else "",
            ". Each has a complex amplitude in each detector, with a Gaussian prior.",
        )
        if self.stands_in:
            yield "That fit is our IMR posterior."
        if self.kerr and self.template == IMR:
            yield Text("Deviations of 220 set in over the merger, as in pSEOBNR", paper.cite(paper.PSEOBNR), ".")
        if self.kerr:
            yield Text("There, a priori, ", priors_in_prose(self.priors), ".")
        if self.kerr and isinstance(self.mocks, Mocks):
            source = f"{self.mocks.origin.selected} mock mergers by {self.mocks.origin.waveforms}"
            errors = ", and its intervals carry the template's errors on those" * (self.template == IMR)
            yield Text("Its ", phrases.P, f"-value is from {source}{errors}.")

    def warnings(self) -> Iterator[Caution]:
        if self.why_untested is WhyUntested.MISFIT and (burst := self.residual):
            yield Caution(
                "model-misfit",
                f"The template of the whole merger leaves a burst of SNR {burst.snr:.0f} in {burst.detector}, about "
                f"{burst.after_start_ms:.3g} ms after its start. So it tests nothing. Check the data's quality there.",
            )
        if isinstance(self.mocks, Mocks):
            yield from warnings.of_mocks(self.mocks)
        if self.is_unconverged:
            text = "The fit of the whole merger has few effective draws, so its numbers are rough. Try another seed."
            yield Caution("findings-unconverged", text)

    def sampled_tests(self) -> Iterator[SampledTest]:
        if self.kerr:
            yield SampledTest(
                group=f"kerr_{FUNDAMENTAL}",
                caption=f"The Kerr test of {FUNDAMENTAL}, from {self._start}.",
                quantities=[each for each in DEVIATIONS if each.name in self.kerr.test.parameters],
                priors=self.priors,
                beside=list(phrases.REMNANT_MEANINGS),
                mocks_group=self.mocks_group,
                waveforms=self.mocks.origin.waveforms if isinstance(self.mocks, Mocks) else "",
            )
