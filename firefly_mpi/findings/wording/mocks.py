"""What an event's mock mergers say: how they were made, and what general relativity predicts."""

import math
from collections.abc import Iterator

from firefly_mpi._util.tables import Table
from firefly_mpi.errors import Caution
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import (
    FalseAlarm,
    Headline,
    Interval,
    MockBasis,
    MockOrigin,
    Mocks,
    NoMocks,
    Verdict,
    WhyNoMocks,
)
from firefly_mpi.findings.wording import phrases

_DRAWN_FROM = {
    MockBasis.IMR_BINARIES: "the IMR posterior's binaries",
    MockBasis.IMR_REMNANTS: "binaries that end in the IMR posterior's remnant",
    MockBasis.RINGDOWN: "binaries that end in the ringdown's own remnant",
}
_WHY_NONE = {
    WhyNoMocks.NOT_ASKED: "spectroscopy.mocks is 0. Raise it",
    WhyNoMocks.NO_LALSUITE: "LALSuite is not installed. Run `pip install lalsuite`, or give spectroscopy.mock_sxs",
    WhyNoMocks.NO_REMNANT: "this spectrum gives no remnant's mass and spin to draw them from. Give an [imr] table",
}


def _why_none(none: NoMocks) -> str:
    if none.why is WhyNoMocks.BEYOND_RANGE:
        return (
            f"every sample has {phrases.listed(none.beyond_range, 'or')}, beyond the range of {none.waveforms}. "
            "Choose other waveforms"
        )
    return _WHY_NONE[none.why]


def origin(headline: Headline) -> Iterator[str]:
    mocks = headline.mocks
    if isinstance(mocks, NoMocks):
        yield f"No mock mergers calibrate these tests, since {_why_none(mocks)}."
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
    yield from _left_out(own)


def _left_out(own: MockOrigin) -> Iterator[str]:
    if own.beyond_range:
        counts = [f"{count:,} with {what}" for what, count in own.beyond_range.items()]
        yield f"Of the {own.samples:,} samples, some are beyond the range of {own.waveforms}: {phrases.listed(counts)}."
    if own.failures:
        yield f"{phrases.counted(own.failures, 'waveform')} failed, and were drawn again."


def false_alarm(alarm: FalseAlarm) -> str:
    return (
        f"Beside all the other modes, its harmonic stands out most from {alarm.start_in_masses:.3g} M, with ln B = "
        f"{alarm.ln_bayes_factor:.1f}. Over the {phrases.counted(alarm.starts, 'start')} and the "
        f"{phrases.counted(alarm.harmonics, 'harmonic')} tried, one that is not there does as well with "
        f"{phrases.p_value(alarm.p_value)}."
    )


def expectations(headline: Headline) -> Iterator[str]:
    """Whether the modes that are not found should have been."""
    if isinstance(headline.mocks, NoMocks) or headline.mocks.origin.selected < deciding.LEAST_MOCKS:
        return
    predictions = headline.mocks.predictions
    for label in headline.missing:
        own = predictions[label]
        yield (
            f"It is a surprise that {label} is not found: it has ln B = {own.measured_ln_bayes_factor:.1f}, and in the "
            f"mocks {phrases.interval(own.ln_bayes_factor)}. Some mode is that weak with "
            f"{phrases.p_value(own.as_weak.over_tests)}."
        )
    expected = [each for each in predictions if headline.modes[each] is not Verdict.FOUND]
    if expected := [label for label in expected if label not in headline.missing]:
        yield f"Among the mocks it is no surprise not to find {phrases.listed(expected, 'or')}."


def tables(headline: Headline) -> dict[str, Table]:
    mocks = headline.mocks
    if isinstance(mocks, NoMocks):
        return {}
    return {
        "Tests against the mock mergers": _tests(mocks),
        "Amplitudes and phases against 220's, beside general relativity's": _amplitudes(mocks),
        "ln B for each mode beside all the others, and what general relativity expects": _bayes_factors(mocks),
    }


def _tests(mocks: Mocks) -> Table:
    tests = {f"Kerr, by {label}": each for label, each in mocks.kerr.items()}
    if mocks.consistency:
        tests["the IMR posterior"] = mocks.consistency
    rows = [["test", "mocks that do worse", "p-value", "its 90% interval", "over all tests"]]
    for name, each in tests.items():
        own = each.own
        p_values = [f"{own.value:.2g}", "{:.2g} to {:.2g}".format(*own.interval), f"{each.over_tests.value:.2g}"]
        rows.append([name, f"{own.worse} of {own.mocks}", *p_values])
    return rows


def _amplitudes(mocks: Mocks) -> Table:
    rows = [["mode", "in the fit of", "ratio", "predicted", "φ − m φ₂₂₀/2 [rad]", "predicted", "modulo"]]
    for label, own in mocks.predictions.items():
        ratios = [phrases.interval(own.measured_ratio), phrases.interval(own.ratio)]
        period = "π" if own.phase_period == math.pi else "2π"
        rows.append([label, own.fit, *ratios, _phase(own.measured_phase), _phase(own.phase), period])
    return rows


def _phase(described: Interval | None) -> str:
    return phrases.interval(described) or "any"


def _bayes_factors(mocks: Mocks) -> Table:
    rows = [["mode", "ln B", "predicted", "mocks with less"]]
    for label, own in mocks.predictions.items():
        as_weak = own.as_weak.own
        ln_bayes_factors = [f"{own.measured_ln_bayes_factor:.2f}", phrases.interval(own.ln_bayes_factor)]
        rows.append([label, *ln_bayes_factors, f"{as_weak.worse} of {as_weak.mocks}"])
    return rows


def warnings(headline: Headline) -> Iterator[Caution]:
    mocks = headline.mocks
    if isinstance(mocks, NoMocks):
        if mocks.why not in (WhyNoMocks.NOT_ASKED, WhyNoMocks.NO_RINGDOWN):
            yield Caution("no-mocks", f"The tests of general relativity are uncalibrated, since {_why_none(mocks)}.")
    elif not deciding.stand_for_the_event(mocks.origin):
        yield Caution(
            "mocks-incomplete",
            " ".join(["The mocks stand for only a part of the event's posterior.", *_left_out(mocks.origin)])
            + " Compare with other waveforms before you quote a p-value.",
        )
