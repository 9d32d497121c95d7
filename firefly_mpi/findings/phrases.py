"""What is said alike of a fit, a scan and an event."""

import math
from collections.abc import Iterable

from firefly_mpi._util import display
from firefly_mpi._util.display import Span, Table, Text, formula, listed, number
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import (
    Agreement,
    Calibration,
    Deviation,
    Estimate,
    Interval,
    KerrFinding,
    ModeEvidence,
    ModeFinding,
    ModeOverStarts,
    Place,
    PValue,
    QuotedFit,
    Remnant,
    Shape,
    Trust,
    Verdict,
)
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components.post_merger import BINARY

LN_B = formula("ln B", r"\ln\mathcal{B}")
P, F, M, AZIMUTHAL_NUMBER = (formula(letter, letter) for letter in "pfMm")
SOLAR_MASS = formula("M☉", r"M_\odot")
# A paper speaks in the first person, and its captions say what the intervals are.
YOUR_OWN = Text(Span("your own", "our own"))
MEDIAN = Text(Span("median [5%, 95%]", "median"))
REMNANT_HEADINGS = (Text("mass [", SOLAR_MASS, "]"), "spin")
REMNANT_MEANINGS = {"final_mass": "mass, in solar masses in the detector frame", "final_spin": "spin"}
MODE_IS = {
    Verdict.FOUND: "is found",
    Verdict.HINT: "is hinted at, but not established",
    Verdict.ABSENT: "is not found",
    Verdict.UNCONFIRMED: "is unconfirmed",
    Verdict.REPLACEABLE: "is replaceable by another mode",
}
KERR_IS = {
    Agreement.CONSISTENT: "is consistent with a Kerr black hole",
    Agreement.INCONSISTENT: "is inconsistent with a Kerr black hole",
    Agreement.UNCALIBRATED: "gives no verdict on Kerr, for lack of mock mergers to calibrate it",
    Agreement.UNTESTED: "does not test Kerr",
}
NOISES = {"gaussian": "Gaussian noise", "off-source": "the recording's own noise"}
UNCALIBRATED = (
    "That is uncalibrated, and so no verdict on general relativity: a credible level is no false-alarm probability, "
    "and mergers that obey the theory can pass 99%."
)
_ADVICE = {
    Shape.TWO_PEAKS: "No one interval sums up that {}: quote its plot.",
    Shape.LOWER_EDGE: "That {} runs into the prior's lower edge, so it is only a limit, and depends on that edge.",
    Shape.UPPER_EDGE: "That {} runs into the prior's upper edge, so it is only a limit, and depends on that edge.",
    Shape.PRIOR: "That {} is no measurement.",
}
# Beyond this ln B, no reasonable bound on the amplitude would change its sign.
_BOUND_MATTERS = 10
_ERROR_OF_THE_CURVE = 0.05
# Above this p-value, the number of tests changes no reading of it.
TRIALS_MATTER = 0.05
# Damping times below this many seconds are given in milliseconds.
_LONGEST_IN_MS = 0.1
_IN_SOLAR_MASSES = Text(" ", SOLAR_MASS)


def symbol(name: str) -> Text:
    """Of a parameter of our own models. The inclination's name is a word of the sentences too, so it stays one."""
    ending = name.rpartition("_")[2]
    candidates = [known.FINAL_MASS, known.FINAL_SPIN, known.RA, known.DEC, known.PSI, *BINARY, known.PEAK_SHIFT]
    candidates += [family.of(ending) for family in (known.AMPLITUDE, known.DELTA_F, known.DELTA_TAU)]
    candidates.append(known.PEAK_SHIFT.in_detector(ending))
    return display.symbol(name, next((each.symbol for each in candidates if each.name == name), ""))


def mode_label(label: str) -> Text:
    """Only a retrograde or a quadratic one needs a formula."""
    return Text(label) if label.isdigit() or label[0].isalpha() else display.symbol(label, known.mode_symbol(label))


def cell(interval: Interval | None) -> Text:
    return interval.text() if interval else Text()


def probability(value: float) -> str:
    """Rounded down, so that one just short of a threshold does not seem to reach it."""
    if value >= 0.99:
        return "above 0.99"
    return "below 0.01" if value < 0.01 else f"{math.floor(100 * value) / 100:.2f}"


def in_masses(time: float, form: str = ".4g") -> Text:
    digits = number(time, form)
    return formula(f"{digits} M", rf"{digits.latex().strip('$')}\,M")


def start(place: Place) -> Text:
    in_ms = Text(number(place.start_ms, ".4g"), " ms")
    return in_ms if place.start_mass is None else Text(in_masses(place.start_mass), " (", in_ms, ")")


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def amount(estimate: Estimate, unit: str = "") -> Text:
    """To follow a noun such as "a mass"."""
    if estimate.is_fixed or estimate.shape in (Shape.LOWER_EDGE, Shape.UPPER_EDGE):
        return estimate.text(unit)
    if estimate.is_measured or estimate.peaks:
        return Text("of ", estimate.text(unit))
    return Text("that ", estimate.why_not_measured())


def remnant(own: Remnant) -> str:
    said = f"The remnant has {mass_and_spin(own, ' M☉ in the detector frame')}"
    if _has_intervals(own):
        said += " (medians and 90% intervals)"
    unmeasured = {name: each for name, each in own.items() if not each.is_measured}
    advice = [_ADVICE[each.shape].format(name.removeprefix("final_")) for name, each in unmeasured.items()]
    return " ".join([f"{said}.", *advice])


def remnant_in_brief(own: Remnant) -> str:
    said = mass_and_spin(own, mass="a detector-frame mass")
    return f"{said}, with 90% intervals" if _has_intervals(own) else said


def remnant_cells(own: Remnant) -> list[Text]:
    return [cell(own.get(name)) for name in REMNANT_MEANINGS]


def mass_and_spin(own: Remnant, unit: str = _IN_SOLAR_MASSES, mass: str = "a mass") -> Text:
    parts = []
    if "final_mass" in own:
        parts.append(Text(mass, " ", amount(own["final_mass"], unit)))
    if "final_spin" in own:
        parts.append(Text("a spin ", amount(own["final_spin"])))
    return listed(parts)


def _has_intervals(own: Remnant) -> bool:
    return any(each.is_measured and not each.is_fixed for each in own.values())


def time_unit(damping_times: Iterable[float]) -> tuple[str, float]:
    """The unit in which these are all given, and how many of it make a second."""
    return ("ms", 1e3) if max(damping_times, default=0) < _LONGEST_IN_MS else ("s", 1.0)


def damping_times(fit: QuotedFit) -> tuple[str, dict[str, Estimate]]:
    """Their unit, and each mode's in that unit."""
    in_seconds = {label: each.damping_time for label, each in fit.modes.items() if each.damping_time}
    unit, per_second = time_unit(each.median for each in in_seconds.values())
    return unit, {label: each.times(per_second) for label, each in in_seconds.items()}


def oscillation(frequency: Estimate, damping_time: Estimate) -> str:
    unit, per_second = time_unit([damping_time.median])
    return f"f = {frequency.text(' Hz')} and τ = {damping_time.times(per_second).text(f' {unit}')}"


def modes_table(fit: QuotedFit) -> Table:
    """A column that no mode has is left out."""
    modes = list(fit.modes.values())
    unit, times = damping_times(fit)
    columns = {
        Text(F, " [Hz]"): [each.frequency for each in modes],
        f"τ [{unit}]": [times.get(label) for label in fit.modes],
        "amplitude": [each.amplitude for each in modes],
        f"ratio to {next(iter(fit.modes), '')}": [each.amplitude_ratio for each in modes],
        "φ [rad]": [each.phase for each in modes],
    }
    for name in fit.sample_rates:
        columns[f"φ in {name} [rad]"] = [each.phases_by_detector.get(name) for each in modes]
    cells = {heading: list(map(cell, column)) for heading, column in columns.items() if any(column)}
    rows = zip(map(mode_label, fit.modes), *cells.values(), strict=True)
    return [["mode", *cells], *map(list, rows)]


def why_unconfirmed(trust: Trust) -> str:
    reasons = []
    if trust.has_misfit:
        reasons.append("the model does not fit")
    if trust.detectors_disagree:
        reasons.append("the detectors disagree")
    return listed(reasons)


def evidence(mode: ModeEvidence) -> str:
    said = f"ln B = {mode.ln_bayes_factor:.2f} against {mode.against}"
    if mode.significance is not None:
        said += f", and zero amplitude is excluded at {mode.significance:.1f}σ"
    return f"{said}."


def bounds_and_limit(mode: ModeFinding) -> list[str]:
    said = []
    curve = mode.evidence.by_bound
    if curve and abs(mode.evidence.ln_bayes_factor) < _BOUND_MATTERS:
        greatest, at_bound = max(zip(curve.ln_bayes_factor, curve.bound, strict=True))
        # The user's own prior is then of another kind, or is tied to another mode's.
        is_off_the_curve = mode.evidence.ln_bayes_factor > greatest + _ERROR_OF_THE_CURVE
        opening = "Under flat priors in place of yours, " if is_off_the_curve else ""
        said.append(
            f"{opening}ln B depends on the amplitude's bound: it is at most {greatest:.2f}, for a flat prior to "
            f"{at_bound:.2g}, and {curve.ln_bayes_factor[-1]:.2f} for one to {curve.bound[-1]:.2g}."
        )
    if mode.stand_ins:
        said.append(f"That fit gives no limit, since {listed(mode.stand_ins)} can take the place of 220 in it.")
    elif mode.is_too_loud_for_a_limit:
        said.append("It gets no limit, since a few modes describe so loud a merger too roughly for that.")
    elif mode.limit_is_the_priors:
        said.append("The data do not limit its amplitude within the prior.")
    elif mode.upper_limit is not None:
        said.append(f"Its amplitude is below {mode.upper_limit:.2g} at 90%.")
    return said


def limit_cell(mode: ModeFinding) -> str:
    if mode.stand_ins:
        return "none: 220 is swapped"
    if mode.is_too_loud_for_a_limit:
        return "none: too loud"
    return "the prior's" if mode.limit_is_the_priors else number(mode.upper_limit, ".2g")


def decay(mode: ModeOverStarts) -> list[str]:
    """Nothing, where there are no two starts to compare."""
    if mode.starts_found < 2:
        return []
    predicted = f"the decay predicted from {start(mode.decay_from)}"
    if mode.follows_decay:
        return [f"At those starts its amplitude follows {predicted}."]
    if mode.follows_from:
        return [f"Its amplitude follows {predicted}, but only from {start(mode.follows_from)} on."]
    return [f"Its amplitude does not follow {predicted}."]


def p_value(own: PValue) -> str:
    said = f"p = {own.text()}"
    return said if own.worse else f"{said} (the least that {own.mocks:,} mocks can give)"


def p_value_range(ends: tuple[float, float]) -> Text:
    return Text(number(ends[0], ".2g"), " to ", number(ends[1], ".2g"))


def level(credible_level: float) -> str:
    """Of a point. Far out, the samples do not give the level's digits."""
    if deciding.is_outside(credible_level):
        return f"outside the {deciding.INCONSISTENT_LEVEL:.0%} credible region"
    return f"at the {credible_level:.0%} credible level"


def calibration(verdict: Agreement, own: Calibration | None) -> str:
    """What the mock mergers make of a credible level."""
    if own is None:
        return UNCALIBRATED
    if verdict is Agreement.UNCALIBRATED:
        return f"That is uncalibrated: a verdict needs {deciding.LEAST_MOCKS} mocks, and there are {own.own.mocks}."
    said = f"Mergers that obey general relativity do as badly with {p_value(own.own)}"
    if own.tests > 1 and own.own.value <= TRIALS_MATTER:
        said += f", and in any of the {own.tests} tests made with {p_value(own.over_tests)}"
    return " ".join([f"{said}.", *if_rare(verdict, own)])


def if_rare(verdict: Agreement, own: Calibration) -> list[str]:
    if verdict is Agreement.CONSISTENT and deciding.is_unusual(own):
        return ["That is rare, but the deviation is within its errors, and the mocks' waveforms have errors too."]
    return []


def kerr(finding: KerrFinding) -> str:
    test = finding.test
    if test.credible_level is None:
        said = "Kerr lies outside the prior"
    elif finding.verdict is Agreement.UNTESTED:
        said = "the data do not test Kerr"
    elif finding.verdict is Agreement.UNCALIBRATED:
        said = f"Kerr lies {level(test.credible_level)}"
    else:
        said = f"the data are {finding.verdict.value} with Kerr, which lies {level(test.credible_level)}"
    if test.ln_bayes_factor is not None:
        said += f"; ln B for Kerr is {test.ln_bayes_factor:.2f}"
    sentences = [f"With {listed(list(test.parameters))} free, {said}."]
    if finding.verdict is not Agreement.UNTESTED:
        sentences.append(calibration(finding.verdict, finding.calibration))
    is_excluded = deciding.is_outside(test.credible_level or 0)
    measured = [f"{name} {_deviation(each, is_excluded)}" for name, each in test.parameters.items()]
    return " ".join([*sentences, f"Here {'; '.join(measured)}."])


def _deviation(deviation: Deviation, is_kerr_excluded: bool) -> str:
    if deviation.shape is Shape.PRIOR:
        return "only returned its prior"
    if not deviation.is_measured:
        return f"is not measured: it {deviation.why_not_measured()}"
    if deviation.is_one_sided and not is_kerr_excluded:
        return f"is below {deviation.limit:.3g} at 90%"
    return f"is {deviation.text()}"
