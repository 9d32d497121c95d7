"""What an event's mock mergers say: how they were made, and what general relativity predicts."""

import math
from collections.abc import Iterator

from firefly_mpi._util.display import Text, formula, listed, number
from firefly_mpi.findings import deciding, paper, phrases, warnings
from firefly_mpi.findings.paper import Macro, NamedTable, cite
from firefly_mpi.findings.records import Agreement, Headline, MockBasis, Mocks, NoMocks, QuotedFit, Verdict
from firefly_mpi.findings.topics.settings import Settings

_DRAWN_FROM = {
    MockBasis.IMR_BINARIES: "the IMR posterior's binaries",
    MockBasis.IMR_REMNANTS: "binaries that end in the IMR posterior's remnant",
    MockBasis.RINGDOWN: "binaries that end in the ringdown's own remnant",
}
# By quarter turns.
_PERIODS = {1: "π/2", 2: "π", 4: "2π"}
_PHASE = formula("φ − m φ₂₂₀/2", r"\phi - m\phi_{220}/2")


def origin(headline: Headline) -> Iterator[str]:
    mocks = headline.mocks
    if isinstance(mocks, NoMocks):
        yield f"No mock mergers calibrate these tests, since {warnings.why_no_mocks(mocks)}."
        return
    own = mocks.origin
    yield (
        f"The p-values are from {phrases.counted(own.count, 'mock merger')} that obey general relativity, at the "
        f"event's SNR, in {phrases.NOISES[own.noise]}. They are {_DRAWN_FROM[own.basis]}, by {own.waveforms}."
    )
    if own.selected < own.count:
        yield f"Only the {own.selected:,} in which a ringdown stands out are counted."
    if own.ignores_precession:
        yield "They lack the posterior's precession, which only IMRPhenomTPHM gives here."
    yield from warnings.samples_left_out(own)
    if mocks.worst:
        yield (
            f"Over the {phrases.counted(mocks.worst.tests, 'test')} made from this start, the event has "
            f"{phrases.p_value(mocks.worst.over_tests)}."
        )
        if any(each.verdict is Agreement.UNTESTED for each in headline.kerr_tests.values()):
            yield "That counts the Kerr tests that returned their priors too, since the mocks get the same tests."


def false_alarm(headline: Headline, label: str) -> Iterator[str]:
    """Of a harmonic that might be claimed."""
    if isinstance(headline.mocks, NoMocks) or not (alarm := headline.mocks.false_alarms.get(label)):
        return
    tried = f"{phrases.counted(alarm.starts, 'start')} and {phrases.counted(alarm.harmonics, 'harmonic')}"
    yield (
        f"Beside all the other modes, its harmonic stands out most from {alarm.start_in_masses:.3g} M. With {tried} "
        f"tried, one that is not there does as well with {phrases.p_value(alarm.p_value)}."
    )
    if label in headline.ambiguous and deciding.is_mimicked(alarm):
        yield "Another mode can take its place, which raises that figure. It says nothing against the need for one."
    if label in headline.found and deciding.is_mimicked(alarm):
        yield (
            "So the mocks do not confirm that it is this harmonic. The data need it, but what a sum of modes lacks "
            "can pass for one, above all in a loud merger."
        )


def false_alarms_in_brief(headline: Headline) -> Iterator[str]:
    """Of the harmonics that are found."""
    alarms = headline.mocks.false_alarms if isinstance(headline.mocks, Mocks) else {}
    for label in filter(alarms.__contains__, headline.found):
        said = f"A harmonic that is not there does as well as {label} with p = {alarms[label].p_value.value:.2g}"
        doubt = ", so the mocks do not confirm that it is this one" if deciding.is_mimicked(alarms[label]) else ""
        yield f"{said}{doubt}."


def expectations(headline: Headline) -> Iterator[str]:
    """Whether the modes that are not found should have been."""
    if isinstance(headline.mocks, NoMocks) or headline.mocks.origin.selected < deciding.LEAST_MOCKS:
        return
    predictions = headline.mocks.predictions
    for label in headline.missing:
        own = predictions[label]
        yield (
            f"It is a surprise that {label} is not found: it has ln B = {own.measured_ln_bayes_factor:.1f}, and in the "
            f"mocks {own.ln_bayes_factor.text()}. Some mode is that weak with "
            f"{phrases.p_value(own.as_weak.over_tests)}. That is no claim against the theory: the mocks' waveforms or "
            "binaries can be at fault."
        )
    expected = [each for each in predictions if headline.modes[each] is Verdict.ABSENT]
    if expected := [label for label in expected if label not in (*headline.missing, *headline.ambiguous)]:
        yield f"Among the mocks it is no surprise not to find {listed(expected, 'or')}."
    if predictions:
        unknown = headline.mocks.not_modelled
        yield (
            "The tables set each mode beside what general relativity predicts. That is no test: a fit also takes up "
            "what its model lacks, so the two can differ."
            + (f" These waveforms predict nothing of {listed(unknown, 'or')}." if unknown else "")
        )


def tables(headline: Headline) -> Iterator[NamedTable]:
    mocks = headline.mocks
    if isinstance(mocks, NoMocks):
        return
    tests = [(Text("Kerr, by ", phrases.mode_label(label)), each) for label, each in headline.kerr_tests.items()]
    rows = [["test", "verdict", "mocks that do worse", Text(phrases.P, "-value"), "its 90% interval", "over all tests"]]
    for name, test in [*tests, ("the IMR posterior", headline.consistency)]:
        if test.calibration:
            alone, over_tests = test.calibration.own, test.calibration.over_tests
            cells = [number(alone.value, ".2g"), phrases.p_value_range(alone.interval)]
            rows.append(
                [name, test.verdict, f"{alone.worse} of {alone.mocks}", *cells, number(over_tests.value, ".2g")]
            )
    yield NamedTable("mocks", "Tests against the mock mergers", rows)

    rows = [["mode", "in the fit of", "ratio", "predicted", Text(_PHASE, " [rad]"), "predicted", "modulo"]]
    for label, own in mocks.predictions.items():
        ratio = Text("below ", deciding.LEAST_RATIO) if own.ratio.q95 < deciding.LEAST_RATIO else own.ratio.text()
        fit = own.fit if own.measured_ratio else f"none: {own.why_unmeasured}"
        measured_phase = (phrases.cell(own.measured_phase) or "any") if own.measured_ratio else ""
        phases = [measured_phase, phrases.cell(own.phase) or "any", _PERIODS[round(2 * own.phase_period / math.pi)]]
        rows.append([phrases.mode_label(label), fit, phrases.cell(own.measured_ratio), ratio, *phases])
    yield NamedTable("predicted amplitudes", "Amplitudes and phases against 220's, beside general relativity's", rows)

    rows = [["mode", phrases.LN_B, "predicted", "mocks with less"]]
    for label, own in mocks.predictions.items():
        as_weak = own.as_weak.own
        ln_bayes_factors = [number(own.measured_ln_bayes_factor), own.ln_bayes_factor.text()]
        rows.append([phrases.mode_label(label), *ln_bayes_factors, f"{as_weak.worse} of {as_weak.mocks}"])
    title = Text(phrases.LN_B, " for each mode beside all the others, and what general relativity expects")
    yield NamedTable("predicted ln B", title, rows)


def macros(headline: Headline, fit: QuotedFit) -> Iterator[Macro]:
    """For the modes whose ratio that fit gives."""
    predictions = headline.mocks.predictions if isinstance(headline.mocks, Mocks) else {}
    for label, own in predictions.items():
        if label in fit.modes:
            meaning = f"{label}'s amplitude over 220's in the mock mergers, by {own.fit}"
            yield Macro(f"predicted ratio {label}", own.ratio.text(), meaning)


def methods(headline: Headline, options: Settings) -> Iterator[str]:
    """`options` are the table [spectroscopy]."""
    if any(test.verdict is Agreement.UNCALIBRATED for test in (*headline.kerr_tests.values(), headline.consistency)):
        yield "These tests are not calibrated, so their credible levels are no false-alarm probabilities."
        return
    if isinstance(headline.mocks, NoMocks):
        return
    own = headline.mocks.origin
    cited = "" if "mock_sxs" in options else cite(paper.APPROXIMANTS.get(own.waveforms), paper.LALSUITE, paper.SWIGLAL)
    selected = f", of which the {own.selected} with a ringdown count" if own.selected < own.count else ""
    yield Text(
        f"We calibrate the tests on {own.count} mock mergers at the event's SNR in {phrases.NOISES[own.noise]}"
        f"{selected}. They are {_DRAWN_FROM[own.basis]}, with waveforms from {own.waveforms}",
        cited,
        ".",
    )
    yield Text(
        "A ",
        phrases.P,
        "-value is the share of the mocks that do as badly, with the event counted among them",
        cite(paper.COUNTED_P_VALUES),
        "; to allow for the number of tests, we take each mock's worst",
        cite(paper.WORST_OF_TESTS),
        ".",
    )
