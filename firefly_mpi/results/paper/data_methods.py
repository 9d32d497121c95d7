"""The sentences of the methods that say what data were analysed, from a configuration as it is written."""

from collections.abc import Iterator, Mapping

from firefly_mpi._util.tables import Verbatim, listed
from firefly_mpi.results.findings import Numbers, start_in_words
from firefly_mpi.results.paper import references
from firefly_mpi.results.paper.parts import Sentence

_ANGLES = {
    "ra": "right ascension",
    "dec": "declination",
    "ecliptic_longitude": "ecliptic longitude",
    "ecliptic_latitude": "ecliptic latitude",
    "psi": "polarisation angle",
    "inclination": "inclination",
}
_INJECTED_INTO = {"gaussian": "simulated Gaussian noise", "zero": "zero noise", "strain": "recorded strain"}


def data_sentences(config: Numbers, start: Numbers, sample_rates: Mapping[str, float]) -> Iterator[Sentence]:
    """The `sample_rates` are those that were analysed, where they are known."""
    yield _origin(config)
    yield _segment(config["segment"], start, sample_rates)
    yield _reference(config)
    yield from _angles(config)
    yield from _filters(config)
    yield from _noise(config)


def _noise_kind(config: Numbers) -> str:
    has_strain = "event" in config or any("strain" in each for each in config["data"].values())
    return config.get("injection", {}).get("noise", "strain" if has_strain else "gaussian")


def _origin(config: Numbers) -> Sentence:
    detectors = Verbatim(listed(list(config["data"])))
    injection = config.get("injection")
    if injection is None:
        of_event = [" around ", Verbatim(config["event"])] if "event" in config else []
        return ["We analyse the strain of ", detectors, *of_event, "."]
    signal = "a sum of damped sinusoids"
    if "sxs" in injection:
        signal = "a numerical-relativity waveform"
    elif "approximant" in injection:
        signal = Verbatim(f"a waveform of {injection['approximant']}")
    return ["We analyse ", signal, f", injected into {_INJECTED_INTO[_noise_kind(config)]} in ", detectors, "."]


def _segment(segment: Numbers, start: Numbers, sample_rates: Mapping[str, float]) -> Sentence:
    rates = [f"{rate:g}" for rate in dict.fromkeys(sample_rates.values())]
    sampled = f", sampled at {listed(rates)} Hz," if rates else ""
    return [
        f"The segment is {segment['duration']:g} s long{sampled} and starts {start_in_words(start)} after the "
        f"reference time, with M = {segment['reference_mass']:g} M☉."
    ]


def _reference(config: Numbers) -> Sentence:
    segment = config["segment"]
    said: list[str] = [f"That time, which we take for the signal's peak, is {segment['reference_time']:.6f} s"]
    if "reference_detector" in segment:
        said += [" in ", Verbatim(segment["reference_detector"])]
    elif "ra" in config.get("source", {}):
        said.append(" at the geocentre")
    if "segment.reference_time" in config.get("imr", {}).get("chosen", {}):
        said.append(", from one sample of an inspiral-merger-ringdown (IMR) posterior")
    elif "segment.reference_time" in segment.get("chosen", {}):
        said.append(", as measured in the strain")
    if any("peak_time" in each for each in config["data"].values()):
        said.append("; each detector's segment counts from the peak in that detector")
    return [*said, "."]


def _angles(config: Numbers) -> Iterator[Sentence]:
    """Only those that the model uses, and that are not free."""
    unused = {"generic": {"inclination"}, "independent": {"inclination", "psi"}}.get(config["model"]["polarisation"])
    values = {name: value for name, value in config.get("source", {}).items() if name not in (unused or ())}
    for name in _ANGLES.keys() & config["prior"].keys():
        values[name] = config["prior"][name].get("value")
    fixed = [f"the {words} at {values[name]:.4g}" for name, words in _ANGLES.items() if values.get(name) is not None]
    if fixed:
        yield [f"We fix {listed(fixed)}, in radians."]


def _filters(config: Numbers) -> Iterator[Sentence]:
    f_min = config.get("conditioning", {}).get("f_min")
    if _noise_kind(config) == "strain":
        yield [f"The strain is high-passed at {f_min:g} Hz." if f_min else "We apply no high-pass filter."]


def _noise(config: Numbers) -> Iterator[Sentence]:
    given = [name for name, each in config["data"].items() if each.keys() & {"acf", "psd", "asd"}]
    estimated = [name for name in config["data"] if name not in given]
    yield [
        "The likelihood is Gaussian in the time domain, with the noise's autocovariance",
        references.TIME_DOMAIN,
        ".",
    ]
    if given:
        yield ["That of ", Verbatim(listed(given)), " follows from a noise model that we supply."]
    if estimated:
        opening = ["That of ", Verbatim(listed(estimated)), " follows from the median Welch spectrum"]
        yield [*opening, references.WELCH, " of the surrounding strain."]
