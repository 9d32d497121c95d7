"""The macros and the methods of an event's further headline, by the post-merger model."""

from collections.abc import Iterator

from firefly_mpi._util.tables import Verbatim, listed
from firefly_mpi.results.findings import Numbers, interval, number, remnant_in
from firefly_mpi.results.paper import references
from firefly_mpi.results.paper.parts import Macro, Sentence, judged_p_value, quoted_deviation
from firefly_mpi.results.priors import prior_in_prose

_BY_IT = "by the post-merger model"
_UNITS = {"final_mass": " (in M☉)", "peak_shift": " (in s)"}


def macros(event: Numbers) -> Iterator[Macro]:
    own = event.get("post_merger", {})
    if "signal" not in own:
        return
    signal = own["signal"]
    yield Macro("post merger verdict", signal["verdict"], f"the verdict on the signal from the peak, {_BY_IT}")
    yield Macro("post merger SNR", number(signal["snr"], ".1f"), "its network SNR")
    yield Macro("post merger ln B", number(signal["ln_bayes_factor"], ".1f"), "its ln B, against noise")
    if signal["verdict"] != "found":
        return
    for name, described in remnant_in(own).items():
        yield Macro(f"post merger {name}", interval(described), f"{name}, {_BY_IT}")
    test = own["kerr"]
    yield Macro("Kerr verdict 220", test["verdict"], f"the verdict of the Kerr test of 220, {_BY_IT}")
    yield Macro("Kerr p 220", judged_p_value(test), "its p-value, by mock mergers")
    for name, deviation in test.get("parameters", {}).items():
        yield Macro(name, quoted_deviation(deviation), f"{name}, whose posterior has the shape '{deviation['shape']}'")
    consistency = own["consistency"]
    yield Macro("post merger consistency verdict", consistency["verdict"], "on its remnant, beside the IMR posterior's")
    yield Macro("post merger consistency p", judged_p_value(consistency), "its p-value, by mock mergers")


def methods(event: Numbers) -> Iterator[Sentence]:
    own = event.get("post_merger", {})
    if "signal" not in own:
        return
    yield [
        "We also fit from the peak, with the harmonics 22, 21, 33 and 44 of a binary whose spins are aligned. Their "
        "shapes are those of IMRPhenomTHM",
        references.PHENOM_THM,
        ", and each has a free complex amplitude in each detector, with a Gaussian prior.",
    ]
    priors = [f"{name} {prior_in_prose(spec)}{_unit(name)}" for name, spec in own["priors"].items()]
    yield [f"There, a priori, {listed(priors)}."]
    if own["signal"]["verdict"] != "found":
        yield ["That fit confirms no signal."]
        return
    if "parameters" in own["kerr"]:
        yield [
            "Its remnant is for no deviation. To test 220, we multiply the 22 harmonic from the peak on by the ratio "
            "of the deviated mode to Kerr's."
        ]
    if own["mocks"]["count"]:
        yield [
            f"Its p-values are from {own['mocks']['selected']} mock mergers of its own, with waveforms from ",
            Verbatim(own["mocks"]["waveforms"]),
            ".",
        ]


def _unit(name: str) -> str:
    return next((unit for start, unit in _UNITS.items() if name.startswith(start)), "")
