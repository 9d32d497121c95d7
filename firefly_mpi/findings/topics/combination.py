"""Several events combined: one value that they share, and the population that they come from.

The Gaussian population is that of Isi, Chatziioannou and Farr (arXiv:1904.08011), and the bootstrap over the events is
Efron's (Ann. Statist. 7, 1, 1979).
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from firefly_mpi._util import display
from firefly_mpi._util.display import Table, Text, listed, number
from firefly_mpi._util.documents import IfSet, Inline, Key
from firefly_mpi.errors import Caution
from firefly_mpi.findings import deciding, paper, phrases
from firefly_mpi.findings.paper import Macro, NamedTable, Paper, cite
from firefly_mpi.findings.records import Agreement, CatalogueTests, Estimate, Interval, Notice, PValue, Shape

_VERDICTS = {
    Agreement.CONSISTENT: "are consistent with general relativity (p = {}, by mock catalogues)",
    Agreement.INCONSISTENT: "are inconsistent with general relativity (p = {}, by mock catalogues)",
    Agreement.UNCALIBRATED: "give no verdict on general relativity, as the test is not calibrated by mock catalogues",
    Agreement.UNTESTED: "do not test general relativity",
}
_UNCALIBRATED = (
    "Those levels are uncalibrated, so they give no verdict on general relativity. A credible level is no false-alarm "
    "probability: mergers that obey the theory can pass 99%, above all when they are many."
)
_MOST_NAMED = 5
# Redrawing fewer events than this says little of how another set would differ.
_FEWEST_FOR_BOOTSTRAP = 5
_DOMINANT_SHARE = 2 / 3


@dataclass(frozen=True, kw_only=True)
class Mean(Estimate):
    """A common value, or a population's μ."""

    q90: float

    def clause(self) -> str:
        return f"is {self.text()}" if self.is_measured else f"is not measured, as it {self.why_not_measured()}"


@dataclass(frozen=True)
class Width(Interval):
    """A population's σ. It is quoted by its limit `q90`, unless it `is_above_zero`."""

    q90: float
    limit_is_the_priors: bool
    is_above_zero: bool

    def text(self, unit: str = "") -> Text:
        if self.limit_is_the_priors and self.is_above_zero:
            return Text("above ", number(self.q05, ".2g"), " at 95%")
        if self.limit_is_the_priors:
            return Text("its limit is the prior's")
        return super().text(unit) if self.is_above_zero else Text("below ", number(self.q90, ".2g"), " at 90%")

    def clause(self) -> str:
        if not self.limit_is_the_priors:
            return f"is {self.text()}"
        if self.is_above_zero:
            return f"is {self.text()}, with only the prior's own upper limit"
        return f"has only the prior's own limit, {self.q90:.2g} at 90%"


@dataclass(frozen=True)
class Gaussian:
    mu: Mean
    sigma: Width


@dataclass(frozen=True)
class Common:
    """If the events share one value. The `credible_level` is general relativity's, if the priors allow that."""

    parameters: Mapping[str, Mean]
    credible_level: float | None


@dataclass(frozen=True)
class Population:
    parameters: Mapping[str, Gaussian]
    credible_level: float | None


@dataclass(frozen=True)
class Redrawn:
    """The 5% and 95% points of each median, and of the level, over a bootstrap of the events."""

    parameters: Mapping[str, Any]
    credible_level: tuple[float, float] | None


@dataclass(frozen=True)
class CombinedEvent:
    """By parameter: its own `posterior`, and its `share` of what is known."""

    label: str
    posterior: Mapping[str, Estimate]
    share: Mapping[str, float]
    credible_level_without: float | None


@dataclass(frozen=True)
class CatalogueVerdict:
    """A credible level is no false-alarm probability, so only mock catalogues decide.

    The `p_value` is over both of their `tests`.
    """

    verdict: Agreement
    verdict_in_words: IfSet[str] = ""
    p_value: Annotated[PValue | None, Key("", if_none={"p_value": None})] = None
    tests_made: IfSet[int] = 0
    tests: IfSet[Mapping[str, PValue]] = field(default_factory=dict)
    waveforms: IfSet[tuple[str, ...]] = ()

    @classmethod
    def without_mocks(cls, lacking: Sequence[str], events: int) -> "CatalogueVerdict":
        """`lacking` names the events that have no mocks of these parameters."""
        who = "no event has any" if len(lacking) == events else f"these have none: {', '.join(lacking[:_MOST_NAMED])}"
        if _MOST_NAMED < len(lacking) < events:
            who += f", and {len(lacking) - _MOST_NAMED} more"
        needs = "mock mergers of every event, which `spectroscopy` makes for the δf and δτ of one mode"
        return cls(Agreement.UNCALIBRATED, f"{_UNCALIBRATED} A verdict needs {needs}, and {who}.")

    @classmethod
    def by_mocks(cls, tests: CatalogueTests, returned_prior: bool, waveforms: Sequence[str]) -> "CatalogueVerdict":
        """`returned_prior` is of every common value."""
        verdict = deciding.catalogue(tests, returned_prior)
        worst = tests.worst
        own = {"common": tests.common.calibration.own, "population": tests.population.calibration.own}
        count = worst.own.mocks
        if verdict is Agreement.UNTESTED:
            said = ["So these events do not test general relativity."]
        elif verdict is Agreement.UNCALIBRATED:
            said = [_UNCALIBRATED, f"A verdict needs {deciding.LEAST_MOCKS} mocks of every event, and one has {count}."]
        else:
            common, population, either = map(phrases.p_value, (*own.values(), worst.over_tests))
            said = [
                f"The events are {verdict} with general relativity. Of {count:,} mock catalogues that obey it, by "
                f"{listed(waveforms)}, a common value does as badly with {common}, a scatter of values with "
                f"{population}, and either with {either}. Quote that last figure, and not the credible levels.",
                *phrases.if_rare(verdict, worst),
            ]
        return cls(verdict, " ".join(said), worst.over_tests, worst.tests, own, tuple(waveforms))

    @property
    def judged_p_value(self) -> Text:
        """Empty, unless the verdict rests on it."""
        return number(self.p_value.value, ".2g") if self.p_value and self.verdict.is_calibrated else Text()


@dataclass(frozen=True, kw_only=True)
class CombinationFindings:
    """The `bootstrap` is of "common" and of "population".

    Attributes:
        null: for each parameter, general relativity's value, if it has one.
        bounds: for each, the range that all the events' priors allow.
        symbols: in LaTeX, by the parameters' names.
    """

    common: Common
    population: Population
    bootstrap: Mapping[str, Redrawn]
    null: list[float | None]
    bounds: list[list[float]]
    events: list[CombinedEvent]
    symbols: Mapping[str, str]
    judged: Inline[CatalogueVerdict]
    notice: IfSet[Notice | None] = None

    def _symbol(self, name: str) -> Text:
        return display.symbol(name, self.symbols[name])

    @property
    def _has_bootstrap(self) -> bool:
        return len(self.events) >= _FEWEST_FOR_BOOTSTRAP

    @property
    def _levels(self) -> dict[str, float]:
        """Those to quote. A value that the events do not share says nothing of general relativity."""
        is_shared = all(each.shape is not Shape.EXTRAPOLATED for each in self.common.parameters.values())
        levels = {"common": self.common.credible_level if is_shared else None}
        levels["population"] = self.population.credible_level
        return {key: level for key, level in levels.items() if level is not None}

    def opening(self) -> Iterator[str]:
        verdict = _VERDICTS[self.judged.verdict].format(self.judged.judged_p_value)
        yield f"Together, the {len(self.events)} events {verdict}."
        for name, common in self.common.parameters.items():
            yield f"If they share one value of {name}, it {common.clause()}."
        yield from self._dominant_events()

    def sentences(self) -> Iterator[str]:
        shared = [f"{name} {each.clause()}" for name, each in self.common.parameters.items()]
        yield f"If the {len(self.events)} events share one value, {'; '.join(shared)}.{self._level('common')}"
        spread = [
            f"the mean μ of {name} {each.mu.clause()}, and its width σ {each.sigma.clause()}"
            for name, each in self.population.parameters.items()
        ]
        yield f"If they come from a Gaussian population, {'; '.join(spread)}.{self._level('population')}"
        if self.judged.verdict_in_words:
            yield self.judged.verdict_in_words
        yield from self._dominant_events()

    def _level(self, key: str) -> str:
        if key not in self._levels:
            return ""
        said = f" General relativity lies at the {self._levels[key]:.1%} credible level"
        if self._has_bootstrap and (ends := self.bootstrap[key].credible_level):
            said += " ({:.0%} to {:.0%} in a bootstrap over the events)".format(*ends)
        return f"{said}."

    def _dominant_events(self) -> Iterator[str]:
        for name, common in self.common.parameters.items():
            largest = max(self.events, key=lambda event: event.share[name])
            if largest.share[name] > _DOMINANT_SHARE and common.is_measured:
                yield f"{largest.label} alone gives {largest.share[name]:.0%} of what is known of {name}."

    def tables(self) -> Iterator[NamedTable]:
        yield NamedTable("combined", "Combined", _without_empty_columns(self._combined_rows()))
        yield NamedTable("events", "Events", _without_empty_columns(self._event_rows()))

    def _combined_rows(self) -> Iterator[list[str]]:
        def redrawn(is_measured: bool, ends: Sequence[float]) -> str:
            is_shown = self._has_bootstrap and is_measured
            return Text(number(ends[0], ".3g"), " to ", number(ends[1], ".3g")) if is_shown else ""

        yield ["quantity", phrases.MEDIAN, "its median in a bootstrap"]
        for name, common in self.common.parameters.items():
            symbol = self._symbol(name)
            own = self.population.parameters[name]
            of_common, again = (self.bootstrap[key].parameters[name] for key in ("common", "population"))
            yield [Text("common ", symbol), common.text_of_deviation(), redrawn(common.is_measured, of_common)]
            yield [Text("μ of ", symbol), own.mu.text_of_deviation(), redrawn(own.mu.is_measured, again["mu"])]
            yield [Text("σ of ", symbol), own.sigma.text(), redrawn(not own.sigma.limit_is_the_priors, again["sigma"])]
        for key, level in self._levels.items():
            yield [f"uncalibrated level of general relativity, {key}", f"{level:.1%}", ""]
        if p_value := self.judged.p_value:
            yield ["verdict on general relativity", self.judged.verdict, ""]
            yield [Text("its ", phrases.P, f"-value, by {p_value.mocks:,} mock catalogues"), p_value.text(), ""]

    def _event_rows(self) -> Iterator[list[str]]:
        measured = [name for name, each in self.common.parameters.items() if each.is_measured]
        shares = [Text("share of ", self._symbol(name)) for name in measured]
        yield ["event", *map(self._symbol, self.common.parameters), *shares, "common level without it"]
        for event in self.events:
            cells = [each.text_of_deviation() for each in event.posterior.values()]
            level = number(event.credible_level_without, ".0%") if "common" in self._levels else ""
            yield [event.label, *cells, *(f"{event.share[name]:.0%}" for name in measured), level]

    def paper(self, warnings: Sequence[Caution]) -> Paper:
        return Paper("ffAll", list(self.tables()), warnings, list(self._macros()), list(self._methods()))

    def _macros(self) -> Iterator[Macro]:
        yield Macro("events", str(len(self.events)), "the number of events")
        for name, common in self.common.parameters.items():
            own = self.population.parameters[name]
            width = "" if own.sigma.limit_is_the_priors else own.sigma.text()
            yield Macro(f"common {name}", common.text_of_deviation(), f"the {name} that the events would share")
            yield Macro(f"mean {name}", own.mu.text_of_deviation(), "the mean of its population")
            yield Macro(f"width {name}", width, "the width of its population")
        yield Macro("verdict", self.judged.verdict, "the verdict on general relativity")
        yield Macro("p", self.judged.judged_p_value, "its p-value, by mock catalogues")

    def _methods(self) -> Iterator[str]:
        symbols = list(map(self._symbol, self.symbols))
        labels = listed([event.label for event in self.events])
        yield Text("We combine the posteriors of ", listed(symbols), f" from {labels}.")
        yield Text(
            "Each was found with firefly-mpi", cite(paper.FIREFLY), ", and is divided by its prior and smoothed."
        )
        inferred = "We infer one value that the events share, and the mean μ and width σ of a Gaussian population"
        yield Text(inferred, cite(paper.POPULATION), ".")
        for symbol, (low, high) in zip(symbols, self.bounds, strict=True):
            uniform = Text("For ", symbol, ", the shared value and μ are uniform from ", low, " to ", high)
            yield Text(uniform, " a priori, and σ from 0 to ", (high - low) / 2, ".")
        if len(symbols) > 1:
            yield "The two parameters are taken to be uncorrelated in the population."
        yield "Selection effects are not modelled."
        judged = self.judged
        if not (judged.p_value and judged.verdict.is_calibrated):
            yield "Mock catalogues give no verdict here, and a credible level is no false-alarm probability."
            return
        yield Text(
            "The ",
            phrases.P,
            f"-value is the share of {judged.p_value.mocks} mock catalogues, with waveforms from ",
            listed(judged.waveforms),
            cite(*map(paper.APPROXIMANTS.get, judged.waveforms)),
            ", that do as badly in either analysis",
            cite(paper.WORST_OF_TESTS),
            ", with the real catalogue counted among them",
            cite(paper.COUNTED_P_VALUES),
            ".",
        )


def _without_empty_columns(rows: Iterator[list[str]]) -> Table:
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*columns, strict=True)]
