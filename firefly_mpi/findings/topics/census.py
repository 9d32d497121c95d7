"""Which modes an event needs: from the headline's start, and at every start."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from firefly_mpi._util.display import Table, Text, listed, number
from firefly_mpi.findings import paper, phrases
from firefly_mpi.findings.paper import Macro, NamedTable
from firefly_mpi.findings.records import CensusSweep, Headline, PeakBand, Place, QuotedFit, Verdict
from firefly_mpi.physics.modes import FUNDAMENTAL

_FURTHER_MODE_IS = {
    Verdict.FOUND: "A mode beside {} is needed",
    Verdict.HINT: "A mode beside {} is favoured, but not established",
    Verdict.ABSENT: "No mode beside {} is needed",
}


@dataclass(frozen=True)
class CensusCurves:
    """A `CensusSweep` by quantity, so that each is a curve. The starts are in masses."""

    start_mass: list[float]
    ln_bayes_factor: list[float]
    ln_bayes_factor_error: list[float]
    signal_ln_bayes_factor: list[float]
    probabilities: Mapping[str, list[float]]
    peak_band: PeakBand | None

    @classmethod
    def of(cls, sweep: CensusSweep) -> "CensusCurves":
        starts = sweep.starts
        return cls(
            start_mass=[each.start_in_masses for each in starts],
            ln_bayes_factor=[each.ln_bayes_factor for each in starts],
            ln_bayes_factor_error=[each.error for each in starts],
            signal_ln_bayes_factor=[each.signal_ln_bayes_factor for each in starts],
            probabilities={label: [each.probabilities[label] for each in starts] for label in starts[0].probabilities},
            peak_band=sweep.band,
        )

    def span(self) -> Text:
        first, last = number(self.start_mass[0], ".1f"), phrases.in_masses(self.start_mass[-1], ".1f")
        return Text(f"{len(self.start_mass)} starts from ", first, " to ", last)

    def sentences(self, place: Place) -> Iterator[str]:
        if band := self.peak_band:
            (earliest, latest), (least, greatest) = band.start_in_masses, band.ln_bayes_factor
            between = f"between {earliest:.1f} and {latest:.1f} M"
            yield f"The peak's time is uncertain, so this start belongs {between}, at 90%."
            yield f"That puts the ln B for any further mode between {least:.1f} and {greatest:.1f}."
        yield f"The census is also made at {self.span()}."
        start = phrases.start(place)
        yield f"Only {start} gets a verdict: the error rates hold for one start that is fixed beforehand."


def further_modes(headline: Headline) -> dict[str, float]:
    """The probability of each candidate but 220."""
    return {label: each for label, each in headline.census.probabilities.items() if label != FUNDAMENTAL}


def _chance(headline: Headline, label: str) -> str:
    return phrases.probability(headline.census.probabilities[label])


def sentences(headline: Headline) -> Iterator[str]:
    census = headline.census
    if not further_modes(headline):
        yield "The spectrum has no mode but 220."
        return
    verdict = _FURTHER_MODE_IS[census.verdict].format(FUNDAMENTAL)
    yield f"{verdict}: ln B = {census.ln_bayes_factor:.1f} for any, against 220 alone."
    if not headline.ambiguous:
        return
    if len(headline.found) > 1:
        yield f"Beside {listed(headline.found)}, at least one more is needed."
    if len(headline.ambiguous) == 1:
        yield f"It is most probably {headline.ambiguous[0]}."
    else:
        named = [f"{label} (probability {_chance(headline, label)})" for label in headline.ambiguous]
        yield f"The data do not settle which. Most likely it is one or more of {listed(named)}."
    yield "The table of the leading sets gives the remnant of each."


def mode_sentences(headline: Headline, label: str) -> Iterator[str]:
    verdict = phrases.MODE_IS[headline.modes[label]]
    yield f"Mode {label} {verdict}: the probability that it is needed is {_chance(headline, label)}."
    if label in headline.rivals:
        yield f"But that is among Kerr's modes alone, and {rival(headline, label)} explains the data better."


def rival(headline: Headline, label: str) -> str:
    return f"{'+'.join(headline.found)} with {headline.rivals[label]} free to deviate from Kerr"


def in_brief(headline: Headline) -> str:
    """It is empty if the spectrum has no further mode."""
    census = headline.census
    if not further_modes(headline):
        return ""
    verdict = _FURTHER_MODE_IS[census.verdict].format("the fundamental, 220,")
    said = f"{verdict} (ln B = {census.ln_bayes_factor:.1f})"
    clauses = []
    if found := [label for label in headline.found if label != FUNDAMENTAL]:
        clauses += [f"{label} is found, with probability {_chance(headline, label)}" for label in found]
    if headline.ambiguous:
        best = max(headline.ambiguous, key=census.probabilities.__getitem__)
        likeliest = "the likeliest further one" if found else "the likeliest"
        clauses.append(
            f"{likeliest} is {best}, with probability {_chance(headline, best)}, but that is not established"
        )
    return f"{said}: {'; '.join(clauses)}." if clauses else f"{said}."


def modes_table(headline: Headline, place: Place, fit: QuotedFit | None) -> NamedTable:
    rows: Table = [["mode", "verdict", "probability"]]
    for label in headline.census.probabilities:
        rows.append([phrases.mode_label(label), headline.modes[label], _chance(headline, label)])
    if fit:
        amplitudes = {label: phrases.cell(mode.amplitude) for label, mode in fit.modes.items()}
        cells = [f"amplitude, in the fit of {fit.name}"]
        cells += [amplitudes.get(label, "") for label in headline.census.probabilities]
        rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    return NamedTable("census", Text("Modes from ", phrases.start(place)), rows)


def sets_table(headline: Headline) -> NamedTable:
    rows: Table = [["modes", "probability", *phrases.REMNANT_HEADINGS]]
    for each in headline.census.sets:
        rows.append(["+".join(each.modes), phrases.probability(each.probability), *phrases.remnant_cells(each.remnant)])
    return NamedTable(
        "sets", "The leading sets of modes. Unlike the headline's, each remnant is of that set alone", rows
    )


def macros(headline: Headline, followed: Iterable[str]) -> Iterator[Macro]:
    """Of the modes that are `followed` under the user's priors, and of those that are needed."""
    census = headline.census
    yield Macro("further mode ln B", number(census.ln_bayes_factor, ".1f"), "ln B for any mode beside 220")
    yield Macro("further mode verdict", census.verdict, "the verdict on that")
    for label in dict.fromkeys([*followed, *headline.found, *headline.ambiguous]):
        yield Macro(f"probability {label}", _chance(headline, label), f"the probability that {label} is needed")
        if label in followed:
            yield Macro(f"verdict {label}", headline.modes[label], f"the verdict on {label}")


def methods(headline: Headline, curves: CensusCurves | None) -> Iterator[str]:
    if not (further := list(map(phrases.mode_label, further_modes(headline)))):
        return
    yield Text(
        "To find which modes are needed, we compare 220 alone with the sets that add any of ",
        listed(further, "or"),
        ", under heavy-tailed priors on their amplitudes whose scales are guided by numerical relativity",
        paper.cite(paper.MODE_SIZES),
        ".",
    )
    yield "A mode's probability is summed over the sets that hold it."
    yield "It is found at a probability of {found:g}, and hinted at from {hint:g}.".format(**headline.census.thresholds)
    if curves:
        yield Text("We repeat that at ", curves.span(), ", but draw conclusions only from the start above.")
