"""The few sentences that open a report. They repeat verdicts that the findings hold, and add none.

They are made from the findings as these are stored, so a file of any release has them.
"""

from collections.abc import Iterator, Mapping
from itertools import groupby

from firefly_mpi._util.tables import listed
from firefly_mpi.findings.deciding import is_outside
from firefly_mpi.findings.records import Agreement, Shape, Verdict
from firefly_mpi.findings.wording.phrases import TRIALS_MATTER, counted, has_intervals, level, mass_and_spin
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.results.background import QuotedFalseAlarm
from firefly_mpi.results.findings import Numbers, is_learnt, probability, remnant_in, start_in_words
from firefly_mpi.results.modes import QuotedFit, oscillation

_MOST_NAMED = 6
_ARE = {
    Verdict.FOUND: "found",
    Verdict.HINT: "hinted at, but not established",
    Verdict.ABSENT: "not found",
    Verdict.UNCONFIRMED: "unconfirmed",
    Verdict.REPLACEABLE: "replaceable by another mode",
}
_FURTHER_MODE = {
    Verdict.FOUND: "A mode beside the fundamental, 220, is needed",
    Verdict.HINT: "A mode beside the fundamental, 220, is favoured but not established",
    Verdict.ABSENT: "No mode beside the fundamental, 220, is needed",
}
_KERR_IS = {
    Agreement.CONSISTENT: "is consistent with a Kerr black hole",
    Agreement.INCONSISTENT: "is inconsistent with a Kerr black hole",
    Agreement.UNCALIBRATED: "gives no verdict on Kerr, for lack of mock mergers to calibrate it",
    Agreement.UNTESTED: "does not test Kerr",
}


def of_event(event: Numbers) -> Iterator[str]:
    """What the post-merger model finds is joined to the modes' sentences, or else stands in their place."""
    yield _signal(event["signal"], f"From {start_in_words(event['start'])} after the peak, the data hold")
    from_the_peak = event.get("post_merger", {})
    has_post_merger = from_the_peak.get("signal", {}).get("verdict") == Verdict.FOUND
    if event["signal"]["verdict"] != Verdict.FOUND:
        if has_post_merger:
            yield from _by_post_merger_alone(from_the_peak)
        else:
            yield "So no mode is found, no remnant is given, and nothing is tested."
        return
    by_modes = _by_modes(event)
    clauses = _post_merger_clauses(from_the_peak) if has_post_merger else {}
    if has_post_merger and is_learnt(from_the_peak):  # There is one remnant to quote.
        by_modes["remnant"] = f"From the peak on, the remnant has {_remnant(from_the_peak)}."
        del clauses["remnant"]
    for topic in ("remnant", "modes", "kerr", "imr"):
        if topic in by_modes and topic in clauses:
            yield f"{by_modes[topic].removesuffix('.')}; {clauses[topic]}."
        elif topic in clauses:
            yield f"{clauses[topic][0].upper()}{clauses[topic][1:]}."
        elif topic in by_modes:
            yield by_modes[topic]


def _by_modes(event: Numbers) -> dict[str, str]:
    """Sentences, by their topic."""
    said = {}
    if event["remnant"]:
        said["remnant"] = f"The remnant has {_remnant(event)}."
    if len(event["census"]["probabilities"]) > 1:
        said["modes"] = _further_modes(event)
    if event["kerr_tests"]:
        said["kerr"] = _kerr_tests(event)
    if "credible_level" in event["consistency"]:
        said["imr"] = _consistency(event["consistency"])
    return said


def _post_merger_clauses(own: Numbers) -> dict[str, str]:
    """By their topic. Its agreement with the IMR posterior is told only where it fails."""
    remnant = mass_and_spin(remnant_in(own))
    said = {"remnant": f"the post-merger model, which starts at the peak and assumes aligned spins, gives {remnant}"}
    if own["kerr"]["verdict"] != Agreement.UNTESTED:
        said["kerr"] = f"the post-merger model's 220 {_test_of_220(own['kerr'])}"
    if is_outside(own["consistency"].get("credible_level", 0)):
        said["imr"] = f"the remnant from the peak differs from the IMR posterior's{_p_value(own['consistency'])}"
    return said


def _test_of_220(test: Numbers) -> str:
    said = f"{_KERR_IS[test['verdict']]}{_p_value(test)}"
    is_any_measured = any(each["shape"] == Shape.MEASURED for each in test["parameters"].values())
    if test["verdict"] == Agreement.CONSISTENT and not is_any_measured:
        said += ", in a weak test that measures no deviation"
    return said


def _by_post_merger_alone(own: Numbers) -> Iterator[str]:
    snr = own["signal"]["snr"]
    yield f"From the peak itself there is a signal, with a signal-to-noise ratio of {snr:.1f}."
    yield f"Its remnant has {_remnant(own)}."
    if own["kerr"]["verdict"] == Agreement.UNTESTED:
        yield "The data do not test whether the spectrum is a Kerr black hole's."
    else:
        yield f"With 220 free to deviate, the spectrum {_test_of_220(own['kerr'])}."
    if "credible_level" in own["consistency"]:
        yield _consistency(own["consistency"])


def _signal(signal: Numbers, opening: str) -> str:
    if signal["verdict"] == Verdict.ABSENT:
        return f"{opening} no ringdown that stands out from the noise."
    if signal["verdict"] == Verdict.UNCONFIRMED:
        return f"{opening} more than noise, but that is unconfirmed as a ringdown."
    return f"{opening} a ringdown with a signal-to-noise ratio of {signal['snr']:.1f}."


def _remnant(headline: Numbers) -> str:
    remnant = remnant_in(headline)
    said = mass_and_spin(remnant, mass="a detector-frame mass")
    return f"{said}, with 90% intervals" if has_intervals(remnant) else said


def _further_modes(event: Numbers) -> str:
    census = event["census"]
    said = f"{_FURTHER_MODE[census['verdict']]} (ln B = {census['ln_bayes_factor']:.1f})"
    clauses = []
    if found := [label for label in event["modes_found"] if label != FUNDAMENTAL]:
        clauses.append(_are(found, Verdict.FOUND))
    if ambiguous := event["ambiguous_modes"]:
        best = max(ambiguous, key=census["probabilities"].get)
        chance = probability(census["probabilities"][best])
        likeliest = "the likeliest further one" if found else "the likeliest"
        clauses.append(f"{likeliest} is {best}, with probability {chance}, but that is not established")
    return f"{said}: {'; '.join(clauses)}." if clauses else f"{said}."


def _are(labels: list[str], verdict: Verdict) -> str:
    return f"{listed(labels)} {'is' if len(labels) == 1 else 'are'} {_ARE[verdict]}"


def _kerr_tests(event: Numbers) -> str:
    """By the test that Kerr passes least well."""
    worst = event["kerr"]
    if worst["verdict"] == Agreement.UNTESTED:
        return "The data do not test whether the spectrum is a Kerr black hole's."
    tests = event["kerr_tests"]
    label = next(label for label, test in tests.items() if test["parameters"].keys() == worst["parameters"].keys())
    said = f"With {label} free to deviate, the spectrum {_KERR_IS[worst['verdict']]}{_p_value(worst)}"
    if label not in event["modes_found"]:
        said += f"; the test is weak, since {label} is not established"
    return f"{said}."


def _p_value(test: Numbers) -> str:
    """The verdict rests on the p-value over all the tests, so that is given too where it matters."""
    if test["verdict"] == Agreement.UNCALIBRATED:
        return ""
    said = f"p = {test['p_value']:.2g}"
    if test["tests_made"] > 1 and test["p_value"] <= TRIALS_MATTER:
        said += f", or {test['p_value_over_tests']:.2g} allowing for {test['tests_made']} tests"
    return f" ({said})"


def _consistency(test: Numbers) -> str:
    if test["verdict"] == Agreement.INCONSISTENT:
        return f"The remnant does not agree with the IMR posterior's{_p_value(test)}."
    if test["verdict"] != Agreement.CONSISTENT:
        where = level(test["credible_level"])
        return f"Between the remnant and the IMR posterior's, zero difference lies {where}, which is uncalibrated."
    if is_outside(test["credible_level"]):
        return f"The remnant differs from the IMR posterior's and may be biased, as mock mergers' are{_p_value(test)}."
    return f"The remnant agrees with the IMR posterior's{_p_value(test)}."


def of_fit(found: Numbers, fit: QuotedFit) -> Iterator[str]:
    yield _signal(found["signal"], "The segment holds")
    if found["signal"]["verdict"] != Verdict.FOUND:
        yield "So no mode is found, and no remnant is given."
        return
    if found["remnant"]:
        modes = listed(list(found["modes"]))
        yield f"If the signal holds nothing but {modes}, the remnant has {_remnant(found)}."
    if found["modes"]:
        yield f"Under your priors, {_by_verdict(found['modes'])}."
    if not found["remnant"]:
        yield from _oscillations(found, fit)
    if kerr := found.get("kerr"):
        yield f"With {listed(list(kerr['parameters']))} free, the fit {_KERR_IS[kerr['verdict']]}."


def _oscillations(found: Numbers, fit: QuotedFit) -> Iterator[str]:
    """What a fit that has no remnant measures."""
    labels = [label for label, mode in found["modes"].items() if mode["verdict"] == Verdict.FOUND]
    modes = {label: fit.modes[label] for label in labels if fit.modes[label].frequency}
    if said := [f"{label} has {oscillation(mode.frequency, mode.damping_time)}" for label, mode in modes.items()]:
        yield f"With 90% intervals, {'; '.join(said)}."


def _by_verdict(modes: Mapping[str, Numbers]) -> str:
    def verdict(label: str) -> Verdict:
        return Verdict(modes[label]["verdict"])

    ordered = sorted(modes, key=lambda label: list(Verdict).index(verdict(label)))
    return "; ".join(_are(list(labels), own) for own, labels in groupby(ordered, verdict))


def of_scan(found: Numbers) -> Iterator[str]:
    starts = found["starts"]
    if not starts:
        yield from found["sentences"]
        return
    span = f"starts, from {start_in_words(starts[0])} to {start_in_words(starts[-1])}"
    yield (
        f"The scan has {len(starts)} {span}." if len(starts) > 1 else f"The scan starts at {start_in_words(starts[0])}."
    )
    seen = {label: mode for label, mode in found["modes"].items() if mode["starts_found"]}
    if seen:
        yield f"Under your priors, {'; '.join(_found_at(*each) for each in seen.items())}."
    if unseen := [label for label in found["modes"] if label not in seen]:
        yield f"No start finds {listed(unseen, 'or')}."
    if unconfirmed := sum(each["signal"]["verdict"] == Verdict.UNCONFIRMED for each in starts):
        yield f"At {counted(unconfirmed, 'start')} the signal is unconfirmed as a ringdown."
    if len(starts) > 1:
        yield "The starts share their data, so they are not independent tests."


def _found_at(label: str, mode: Numbers) -> str:
    last = start_in_words(mode["last_found"])
    return f"{label} is found at {mode['starts_found']} of {mode['starts_tried']} starts, of which the last is {last}"


def of_background(numbers: Numbers) -> Iterator[str]:
    quoted = QuotedFalseAlarm.of(numbers)
    noise = "Gaussian noise" if numbers["noise"] == "gaussian" else "the recording's own noise"
    statistic = "the statistic that stands in for ln B" if numbers["stands_in"] else "ln B"
    share = f"{numbers['exceedances']:,} of {numbers['count']:,}"
    yield f"For {numbers['larger']} against {numbers['smaller']}, {statistic} is {numbers['ln_bayes_factor']:.2f}."
    yield f"With only {numbers['smaller']} in {noise}, {share} draws reach it."
    confidence = "At 95% confidence" if numbers["is_limit"] else "So"
    yield f"{confidence} the false-alarm probability is {quoted.p_value}, and the significance {quoted.significance}σ."
    if segments := numbers["independent_segments"]:
        yield f"The recording has only {segments} independent segments, which limits that significance."


def of_catalogue(events: Mapping[str, Numbers]) -> Iterator[str]:
    done = {name: event for name, event in events.items() if "cause" not in event}
    found = {name: event for name, event in done.items() if event["signal"]["verdict"] == Verdict.FOUND}
    said = f"Of {counted(len(events), 'event')}, the analysis confirms a ringdown in {len(found)}"
    from_the_peak = {
        name: event["post_merger"] for name, event in done.items() if event.get("post_merger", {}).get("remnant")
    }
    if from_the_peak:
        said += f", and a signal from the peak in {len(from_the_peak)}"
    if unlike := [name for name, own in from_the_peak.items() if _is_inconsistent(own)]:
        said += f", which is inconsistent with Kerr or with the IMR posterior for {_named(unlike)}"
    yield f"{said}."
    if failed := [name for name in events if name not in done]:
        yield f"It failed or is unfinished for {_named(failed)}."
    if not found:
        return
    further = [name for name, event in found.items() if len(event["modes_found"]) > 1]
    said = f"A particular mode beside 220 is established in {_named(further) or 'none'}"
    if unsettled := [name for name, event in found.items() if event["ambiguous_modes"] and name not in further]:
        said += f"; some further mode is needed in {_named(unsettled)}"
    yield f"{said}."
    by_verdict: dict[str, list[str]] = {}
    for name, event in found.items():
        by_verdict.setdefault(event["kerr"]["verdict"], []).append(name)
    tests = [f"{verdict} for {_named(by_verdict[verdict])}" for verdict in Agreement if verdict in by_verdict]
    yield f"The verdict on Kerr is {'; '.join(tests)}."
    if apart := [name for name, event in found.items() if event["consistency"]["verdict"] == Agreement.INCONSISTENT]:
        yield f"The remnant does not agree with the IMR posterior's for {_named(apart)}."


def _is_inconsistent(headline: Numbers) -> bool:
    return Agreement.INCONSISTENT in (headline["kerr"]["verdict"], headline["consistency"]["verdict"])


def _named(names: list[str]) -> str:
    return listed(names) if len(names) <= _MOST_NAMED else counted(len(names), "event")
