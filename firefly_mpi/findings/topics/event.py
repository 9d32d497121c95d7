"""An event's whole analysis: its record, and the order in which its topics are told."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Annotated

from firefly_mpi._util.display import Text, number
from firefly_mpi._util.documents import Document, IfSet, Inline, Key
from firefly_mpi.errors import Caution
from firefly_mpi.findings import phrases
from firefly_mpi.findings.paper import LEARNT_PRIOR, Macro, NamedTable, Paper, by_title, with_rows
from firefly_mpi.findings.records import (
    Agreement,
    AreaLaw,
    Headline,
    Interval,
    Notice,
    Place,
    RemnantModel,
    Shape,
    Verdict,
)
from firefly_mpi.findings.topics import Finding, census, mocks, relativity, remnants, settings
from firefly_mpi.findings.topics.own_fits import OwnFits
from firefly_mpi.findings.topics.remnants import NoPostMerger, PostMergerHeadline
from firefly_mpi.physics.modes import OVERTONE

_TERMS = remnants.Terms("ringdown", "that start", "It")
_BY_MODEL = {
    RemnantModel.LEARNT: "under a prior learnt from simulated mergers",
    RemnantModel.MODES: "by a sum of modes",
    RemnantModel.TEMPLATE: "by the post-merger template",
}


@dataclass(frozen=True, kw_only=True)
class EventFindings:
    """The fields are the keys of findings.json. Any that is a `Finding` is told after the others, in their order."""

    place: Annotated[Place, Key("start")]
    headline: Inline[Headline]
    own_fits: Inline[OwnFits]
    sweep: IfSet[census.CensusCurves | None] = None
    area_law: IfSet[AreaLaw | None] = None
    peak_uncertainty_ms: float | None = None
    post_merger: PostMergerHeadline | NoPostMerger
    imr_fit: relativity.ImrFit | relativity.NoImrFit
    open_data: IfSet[dict[str, str] | None] = None
    notice: IfSet[Notice | None] = None

    def extras(self) -> Document:
        return {"sentences": list(self.sentences()), "tables": by_title(self.tables())}

    @property
    def further(self) -> list[Finding]:
        return [each for each in vars(self).values() if isinstance(each, Finding)]

    @property
    def _from_the_peak(self) -> PostMergerHeadline | None:
        """If that confirms a merger."""
        own = self.post_merger
        return own if isinstance(own, PostMergerHeadline) and own.is_confirmed else None

    @property
    def _signal(self) -> str:
        terms = replace(_TERMS, start=phrases.start(self.place))
        return remnants.signal_sentence(self.headline, terms, " after the peak")

    def further_warnings(self) -> Iterator[Caution]:
        """That no second detector confirms the signal is said once."""
        for finding in self.further:
            for each in finding.warnings():
                if not (each.code == "coherence-untested" and self.headline.trust.may_be_glitch):
                    yield Caution(each.code, str(each), finding.subject)

    def opening(self) -> Iterator[str]:
        """The four questions, each with its one answer. The terminal prints these, and the report opens with them."""
        answers = {
            "Is there a ringdown, and which modes?": self._on_the_modes(),
            "What is the remnant?": self._on_the_remnant(),
            "Does it ring as general relativity says?": self._on_kerr(),
            "Did the horizon grow?": self._on_the_area(),
        }
        for question, sentences in answers.items():
            answer = " ".join(filter(None, sentences)) or "That is not tested."
            yield f"{question} {answer}"

    def _on_the_modes(self) -> Iterator[str]:
        headline = self.headline
        yield self._signal
        if headline.is_confirmed:
            yield census.in_brief(headline)
            if self.sweep and (band := self.sweep.peak_band) and headline.census.verdict is not Verdict.ABSENT:
                least, greatest = band.ln_bayes_factor
                yield f"The uncertain time of the peak puts that ln B between {least:.1f} and {greatest:.1f}."
            yield from mocks.false_alarms_in_brief(headline)
        elif peak := self._from_the_peak:
            yield f"No mode is found, but from the peak itself there is a merger, at an SNR of {peak.signal.snr:.1f}."

    def _on_the_remnant(self) -> Iterator[str]:
        headline, peak = self.headline, self._from_the_peak
        quoted = peak or headline
        if not quoted.remnant:
            yield "None is given."
            return
        start = "the peak" if peak else phrases.start(self.place)
        yield f"From {start} on, {_BY_MODEL[quoted.remnant_model]}, it has {phrases.remnant_in_brief(quoted.remnant)}."
        yield remnants.consistency_in_brief(quoted.consistency, self._compared_with)

    @property
    def _compared_with(self) -> str:
        stands_in = isinstance(self.imr_fit, relativity.ImrFit) and self.imr_fit.stands_in
        return "that of our own fit of the whole merger" if stands_in else "the IMR posterior's"

    def _on_kerr(self) -> Iterator[str]:
        headline, peak = self.headline, self._from_the_peak
        if peak and isinstance(self.imr_fit, relativity.ImrFit):
            yield self.imr_fit.in_brief() or "The data do not test 220."
        yield relativity.kerr_in_brief(headline, self.place)
        # The remnant that is quoted has its own comparison. This one is said only if it fails.
        if peak and headline.consistency.verdict is Agreement.INCONSISTENT:
            later = f"The remnant from {phrases.start(self.place)}"
            yield f"{later} does not agree with {self._compared_with}{remnants.p_value_in_brief(headline.consistency)}."

    def _on_the_area(self) -> Iterator[str]:
        if self.area_law:
            yield relativity.area_in_brief(self.area_law, self.place)
        elif isinstance(self.imr_fit, relativity.ImrFit) and self.imr_fit.has_faint_inspiral:
            yield "That is not tested: the inspiral is too faint."
        elif isinstance(self.imr_fit, relativity.ImrFit) and self.imr_fit.why_untested:
            yield "That is not tested: it needs a confirmed ringdown, and a good fit of the whole merger."

    def sentences(self) -> Iterator[str]:
        headline = self.headline
        if headline.trust.verdict is Verdict.ABSENT:
            yield f"{self._signal} So the modes give no remnant, and nothing to test."
        elif headline.trust.verdict is Verdict.UNCONFIRMED:
            yield f"{self._signal} So no mode is found, no remnant is given, and nothing is tested."
        else:
            yield self._signal
            yield from self._sentences_of_ringdown()
        for finding in self.further:
            yield from finding.sentences()
        yield from self.sentences_of_own_fits()

    def sentences_of_own_fits(self) -> Iterator[str]:
        """They come last, as they decide nothing."""
        if self.headline.is_confirmed:
            yield from self.own_fits.sentences(self.place)

    def _sentences_of_ringdown(self) -> Iterator[str]:
        headline = self.headline
        if headline.remnant:
            yield " ".join(self._sentences_of_remnant())
        yield from remnants.consistency_sentences(headline.consistency, _TERMS)
        yield " ".join(census.sentences(headline))
        if self.sweep and len(self.sweep.start_mass) > 1:
            yield " ".join(self.sweep.sentences(self.place))
        absent = []
        for label in census.further_modes(headline):
            alarm = list(mocks.false_alarm(headline, label))
            if alarm or label in headline.kerr_tests or headline.modes[label] is not Verdict.ABSENT:
                yield " ".join([*census.mode_sentences(headline, label), *alarm])
            elif label not in headline.ambiguous:
                absent.append(label)
        if absent:
            yield f"These modes are not found: {', '.join(absent)}."
        yield from mocks.expectations(headline)
        for label, test in headline.kerr_tests.items():
            weak = "" if label in headline.found else f" As {label} is not established, this is a weak test."
            yield phrases.kerr(test) + weak
        yield " ".join(mocks.origin(headline))
        if self.area_law:
            yield relativity.area_sentence(self.area_law)

    def _sentences_of_remnant(self) -> Iterator[str]:
        own, pooled = self.headline.remnant, self.own_fits.pooled
        yield phrases.remnant(own)
        if any(each.is_fixed for each in own.values()):
            yield "All that follows rests on what you fixed, and there is no test against an IMR posterior."
        if all(each.is_fixed for each in own.values()):
            return
        if self.headline.is_remnant_learnt:
            yield f"That is from {phrases.start(self.place)} on, and allows for precession."
            if self._from_the_peak:
                yield "The remnant to quote is the one from the peak, below."
        else:
            yield "That allows for every mode of the spectrum that a merger is expected to hold, found or not."
        shifts = [
            (abs(estimate.median - own[name].median) / own[name].std, variation.description)
            for variation in self.own_fits.robustness[1:]
            for name, estimate in variation.remnant.items()
            if own[name].shape is Shape.MEASURED and not own[name].is_fixed
        ]
        if shifts:
            yield "Other settings move it by up to {:.1f}σ ({}).".format(*max(shifts))
        if pooled and pooled.remnant and not self.headline.is_remnant_learnt:
            over = f"{phrases.counted(pooled.count, 'sample')} of the peak's time and the sky"
            yield f"Pooled over {over}, it has {phrases.mass_and_spin(pooled.remnant)}."

    def tables(self) -> list[NamedTable]:
        headline, fit = self.headline, self.own_fits.quoted_fit
        tables = [census.modes_table(headline, self.place, fit)] if headline.is_confirmed else []
        tables += [census.sets_table(headline), relativity.kerr_table(headline), *mocks.tables(headline)]
        tables.append(relativity.imr_table(headline, self.area_law))
        tables += [table for finding in self.further for table in finding.tables()]
        return with_rows([*tables, *self.own_fits.tables(self.place)])

    def paper(self, config: settings.Settings, warnings: Sequence[Caution], imr: Mapping[str, Interval]) -> Paper:
        """`imr` is the IMR posterior's remnant, if there is one."""
        priors = settings.priors_table(config, relativity.deviation_priors(self.headline))
        tables = [*self.tables(), NamedTable("priors", "Priors", priors)]
        if self.notice and self.notice.voids_verdicts:
            return Paper("ff", tables, warnings, [], [self.notice.text])
        macros = [*self._macros(imr), *(each for finding in self.further for each in finding.macros())]
        methods = [*self._methods(config), *(each for finding in self.further for each in finding.methods())]
        return Paper("ff", tables, warnings, macros, methods)

    def _macros(self, imr: Mapping[str, Interval]) -> Iterator[Macro]:
        headline, fits = self.headline, self.own_fits
        yield Macro("start", number(self.place.start_mass, ".4g"), "the start after the peak, in reference masses")
        yield Macro("start ms", number(self.place.start_ms, ".4g"), "that start in milliseconds")
        origin = "the headline's start" + ": not the one to quote" * (self._from_the_peak is not None)
        yield from remnants.macros(headline, _TERMS, origin)
        for name, own in imr.items():
            yield Macro(f"imr {name}", own.text(), f"the IMR posterior's final {phrases.REMNANT_MEANINGS[name]}")
        if not headline.is_confirmed:
            return
        yield from census.macros(headline, list(fits.modes))
        if fits.quoted_fit:
            yield from mocks.macros(headline, fits.quoted_fit)
        yield from fits.macros()
        yield from relativity.kerr_macros(headline)
        if self.area_law:
            yield from relativity.area_macros(self.area_law)

    def _methods(self, config: settings.Settings) -> Iterator[str]:
        """Each sentence stands only if its stage was run."""
        headline, fit = self.headline, self.own_fits.quoted_fit
        yield from settings.methods(config, self.place, fit.sample_rates if fit else {})
        yield from settings.open_data(self.open_data or {})
        yield from census.methods(headline, self.sweep)
        if not headline.is_confirmed:
            yield "No ringdown is confirmed, so the modes give no remnant and no test."
            return
        if headline.remnant:
            yield from self._methods_of_remnant()
        has_fixed_sky = "ra" in config.get("source", {}) and "ra" not in config["prior"]
        if has_fixed_sky and len(config["data"]) > 1 and config["model"]["polarisation"] != "independent":
            yield "These analyses allow for an error in each delay between the detectors."
        yield from relativity.methods(headline, self.area_law, config["model"])
        yield from mocks.methods(headline, config["spectroscopy"])
        yield from self.own_fits.methods(config)
        yield "We quote medians and equal-tailed 90% credible intervals, in the detector frame."

    def _methods_of_remnant(self) -> Iterator[str]:
        if self.headline.is_remnant_learnt:
            yield Text("The remnant from that start is under ", LEARNT_PRIOR, ".")
            yield Text(
                "There a uniform prior only bounds the remnant. The mass is log-uniform. The spin lies within ",
                -0.7,
                " to 0.97, and its density is three parts uniform to two parts that population's. Where the strain or "
                "an IMR posterior ruled out backward spins, those keep a probability of 2%.",
            )
            return
        yield "The remnant allows for all the candidate modes, found or not."
        if OVERTONE in self.headline.census.probabilities:
            yield (
                "It is averaged, by evidence, over the sets that hold 221 and a model whose overtones are centred on "
                "what general relativity predicts for a merger."
            )
        if (pooled := self.own_fits.pooled) and "final_mass" in pooled.remnant:
            yield f"We also pool it over {pooled.count} samples of the peak's time and the sky position."
