"""The macros and the methods of what an event's analysis measures from the peak."""

from collections.abc import Iterator

from firefly_mpi._util.tables import Verbatim, listed
from firefly_mpi.results.findings import Numbers, interval, is_learnt, number, remnant_in
from firefly_mpi.results.paper import references
from firefly_mpi.results.paper.parts import Macro, Sentence, judged_p_value, quoted_deviation
from firefly_mpi.results.priors import prior_in_prose

_UNITS = {"final_mass": " (in M☉)", "peak_shift": " (in s)"}


def macros(event: Numbers) -> Iterator[Macro]:
    own = event.get("post_merger", {})
    if "signal" not in own:
        return
    signal = own["signal"]
    yield Macro("post merger verdict", signal["verdict"], "the verdict on the signal from the peak")
    yield Macro("post merger SNR", number(signal["snr"], ".1f"), "its network SNR")
    yield Macro("post merger ln B", number(signal["ln_bayes_factor"], ".1f"), "its ln B, against noise")
    if signal["verdict"] != "found":
        return
    for name, described in remnant_in(own).items():
        yield Macro(f"post merger {name}", interval(described), f"{name}, from the peak: the one to quote")
    test = own["kerr"]
    yield Macro("Kerr verdict 220", test["verdict"], "the verdict of the Kerr test of 220, by the post-merger model")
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
    if is_learnt(own):
        yield ["We also fit from the peak, under ", *references.LEARNT_PRIOR, "."]
    if own["priors"]:
        yield from _aligned_model(own)
    if own["signal"]["verdict"] != "found":
        yield ["That fit confirms no signal."]
        return
    if is_learnt(own):
        yield ["The remnant that we quote is the one from the peak, under the learnt prior."]
    if own["mocks"]["count"]:
        yield [
            f"The p-values from the peak are from {own['mocks']['selected']} mock mergers, with waveforms from ",
            Verbatim(own["mocks"]["waveforms"]),
            ".",
        ]


def _aligned_model(own: Numbers) -> Iterator[Sentence]:
    yield [
        "From the peak, we fit the harmonics 22, 21, 33 and 44 of a binary whose spins are aligned. Their shapes are "
        "those of IMRPhenomTHM",
        references.PHENOM_THM,
        ", and each has a free complex amplitude in each detector, with a Gaussian prior.",
    ]
    priors = [f"{name} {prior_in_prose(spec)}{_unit(name)}" for name, spec in own["priors"].items()]
    yield [f"There, a priori, {listed(priors)}."]
    if "parameters" in own["kerr"]:
        yield ["To test 220, we multiply that 22 harmonic by the ratio of the deviated mode to Kerr's."]


def _unit(name: str) -> str:
    return next((unit for start, unit in _UNITS.items() if name.startswith(start)), "")
