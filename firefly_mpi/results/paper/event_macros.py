"""The headline numbers of an event, from its findings."""

from collections.abc import Iterator, Mapping

from firefly_mpi.physics.parameters import DELTA_F, DELTA_TAU
from firefly_mpi.results.background import QuotedFalseAlarm
from firefly_mpi.results.findings import (
    Numbers,
    interval,
    is_measured,
    number,
    probability,
    remnant_in,
    why_not_measured,
)
from firefly_mpi.results.modes import FittedMode, scaled, time_unit
from firefly_mpi.results.paper.parts import Macro, judged_p_value, quoted_deviation

_REMNANT = {"final_mass": "mass, in solar masses in the detector frame", "final_spin": "spin"}


def event_macros(event: Numbers, imr_remnant: Mapping[str, Numbers]) -> Iterator[Macro]:
    yield from _signal(event)
    for name, described in imr_remnant.items():
        yield Macro(f"imr {name}", interval(described), f"the IMR posterior's final {_REMNANT[name]}")
    if event["signal"]["verdict"] != "found":
        return
    yield from _remnant(event)
    yield from _census(event)
    yield from _quoted_fit(event)
    yield from _predictions(event)
    yield from _own_priors(event)
    yield from _kerr_tests(event)
    yield from _against_imr(event)


def _signal(event: Numbers) -> Iterator[Macro]:
    start = event["start"]
    signal = event["signal"]
    yield Macro("start", number(start["start_mass"], ".4g"), "the start after the peak, in reference masses")
    yield Macro("start ms", number(start["start_ms"], ".4g"), "that start in milliseconds")
    yield Macro("signal verdict", signal["verdict"], "the verdict on the ringdown")
    yield Macro("SNR", number(signal["snr"], ".1f"), "the network SNR from that start")
    yield Macro("signal ln B", number(signal["ln_bayes_factor"], ".1f"), "ln B for a ringdown, against noise")


def _remnant(event: Numbers) -> Iterator[Macro]:
    for name, meaning in _REMNANT.items():
        yield Macro(name, interval(remnant_in(event).get(name)), f"the remnant's {meaning}, from the headline's start")
        if name in event.get("pooled", {}):
            yield Macro(f"pooled {name}", interval(event["pooled"][name]), "the same, pooled over time and sky")


def _census(event: Numbers) -> Iterator[Macro]:
    census = event["census"]
    yield Macro("further mode ln B", number(census["ln_bayes_factor"], ".1f"), "ln B for any mode beside 220")
    yield Macro("further mode verdict", census["verdict"], "the verdict on that")
    for label in dict.fromkeys([*event["modes"], *event["modes_found"], *event["ambiguous_modes"]]):
        chance = probability(census["probabilities"][label])
        yield Macro(f"probability {label}", chance, f"the probability that {label} is needed")
        if label in event["modes"]:
            yield Macro(f"verdict {label}", event["modes"][label]["verdict"], f"the verdict on {label}")


def _quoted_fit(event: Numbers) -> Iterator[Macro]:
    if "quoted_fit" not in event:
        return
    modes = {label: FittedMode(**each) for label, each in event["quoted_fit"]["modes"].items()}
    for name, own in event["quoted_fit"]["remnant"].items():
        yield Macro(f"fit {name}", interval(own), f"the {_REMNANT[name]}, by {'+'.join(modes)} alone")
    unit, per_second = time_unit([mode.damping_time for mode in modes.values()])
    for label, mode in modes.items():
        quantities = {
            "frequency": (mode.frequency, "frequency in Hz"),
            "damping time": (scaled(mode.damping_time, per_second), f"damping time in {unit}"),
            "amplitude": (mode.amplitude, "amplitude at the start"),
            "amplitude ratio": (mode.amplitude_ratio, "amplitude over 220's at the start"),
            "phase": (mode.phase, "phase at the start, in radians"),
        }
        for name, (described, meaning) in quantities.items():
            if described:
                yield Macro(f"{name} {label}", interval(described), f"{label}'s {meaning}, by {'+'.join(modes)}")


def _predictions(event: Numbers) -> Iterator[Macro]:
    """For the modes whose ratio is quoted."""
    quoted = event.get("quoted_fit", {}).get("modes", {})
    for label, own in event["mocks"].get("predictions", {}).items():
        if label in quoted:
            meaning = f"{label}'s amplitude over 220's in the mock mergers, by {own['fit']}"
            yield Macro(f"predicted ratio {label}", interval(own["ratio"]), meaning)


def _own_priors(event: Numbers) -> Iterator[Macro]:
    """They allow for no choice among models, so their names keep them apart from the census's."""
    for label, mode in event["modes"].items():
        fit = f"in the fit of {mode['fit']} under your own priors"
        yield Macro(f"own ln B {label}", number(mode["ln_bayes_factor"]), f"ln B against {mode['against']}, {fit}")
        yield Macro(f"own sigma {label}", number(mode["significance"], ".1f"), f"zero amplitude excluded, {fit}")
        if mode["upper_limit"] is not None:
            limit = "" if mode["limit_is_the_priors"] else number(mode["upper_limit"], ".2g")
            yield Macro(f"own limit {label}", limit, f"the upper limit on its amplitude at 90 per cent, {fit}")
        for noise, background in mode.get("backgrounds", {}).items():
            p_value = QuotedFalseAlarm.of(background).p_value
            yield Macro(f"own false alarm {noise} {label}", p_value, f"the false-alarm probability in {noise} noise")


def _kerr_tests(event: Numbers) -> Iterator[Macro]:
    for label, test in event["kerr_tests"].items():
        yield Macro(f"Kerr verdict {label}", test["verdict"], f"the verdict of the Kerr test of {label}")
        yield Macro(f"Kerr p {label}", judged_p_value(test), "its p-value, by mock mergers")
        yield Macro(f"Kerr ln B {label}", number(test["ln_bayes_factor"]), "its ln B for Kerr")
        for name, deviation in test["parameters"].items():
            # One that belongs to no mode, such as a charge, is free in every test.
            is_own = name in (DELTA_F.of(label).name, DELTA_TAU.of(label).name)
            meaning = f"{name}, whose posterior has the shape '{deviation['shape']}'"
            yield Macro(name if is_own else f"Kerr {name} {label}", quoted_deviation(deviation), meaning)
    is_judged = any(map(judged_p_value, [*event["kerr_tests"].values(), event["consistency"]]))
    p_value = event["mocks"]["p_value"] if is_judged else None
    yield Macro("p over tests", number(p_value, ".2g"), "the event's p-value over all its tests of general relativity")


def _against_imr(event: Numbers) -> Iterator[Macro]:
    consistency = event["consistency"]
    yield Macro("consistency verdict", consistency["verdict"], "the verdict on the remnant, beside the IMR posterior's")
    yield Macro("consistency p", judged_p_value(consistency), "its p-value, by mock mergers")
    if law := event.get("area_law"):
        name = "area test sigma" if law["is_test"] else "area check sigma"
        sigmas = number(law["significance"], ".1f")
        if not is_measured(law["after"]):
            sigmas = f"not measured, as the final area {why_not_measured(law['after'])}"
        yield Macro(name, sigmas, "the horizon area's increase, in standard deviations")
