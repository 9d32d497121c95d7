"""What a result says about the black hole, as numbers, sentences and tables."""

import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from firefly_mpi._util.tables import Table, as_html, as_text, formatted

Numbers = Mapping[str, Any]
FOUND_SIGMAS, HINT_SIGMAS, FOUND_LN_BAYES_FACTOR = 3.0, 2.0, 3.0
# Kerr is called inconsistent with the data outside this credible region.
KERR_LEVEL = 0.99


class Findings(dict[str, Any]):
    """What `firefly-mpi findings --json` prints, as a dictionary that shows as sentences and tables.

    docs/findings.md lists its keys. Of a run it has `modes` and, with deviations free, `kerr`. Of a scan it has those
    for each of `starts`.
    """

    @property
    def sentences(self) -> list[str]:
        return self["sentences"]

    @property
    def tables(self) -> dict[str, Table]:
        return scan_tables(self) if "starts" in self else run_tables(self)

    def __repr__(self) -> str:
        return "\n\n".join(filter(None, [paragraphs(self.sentences), as_text(self.tables, self["warnings"])]))

    def _repr_html_(self) -> str:
        return as_html(self.tables, self["warnings"], self.sentences)


def paragraphs(sentences: list[str]) -> str:
    return "\n".join(textwrap.fill(each, 100, initial_indent="- ", subsequent_indent="  ") for each in sentences)


def verdict(ln_bayes_factor: float, significance: float | None) -> str:
    """A mode is "found" only if both measures agree. One of them alone gives a "hint"."""
    if significance is None:
        return "found" if ln_bayes_factor >= FOUND_LN_BAYES_FACTOR else "hint" if ln_bayes_factor > 1 else "absent"
    if significance >= FOUND_SIGMAS and ln_bayes_factor > 0:
        return "found"
    return "hint" if significance >= HINT_SIGMAS or ln_bayes_factor > 1 else "absent"


def number(value: float | None, form: str = ".2f") -> str:
    return "" if value is None else format(value, f"z{form}")


def interval(described: Numbers | None) -> str:
    """A median, and the 90% interval."""
    return "{} [{}, {}]".format(*formatted(dict(described), ("median", "q05", "q95"))) if described else ""


def start_in_words(place: Numbers) -> str:
    in_ms = f"{place['start_ms']:.4g} ms"
    return in_ms if place["start_mass"] is None else f"{place['start_mass']:.4g} M ({in_ms})"


def remnant_sentence(remnant: Numbers) -> str:
    parts = []
    if "final_mass" in remnant:
        parts.append(f"a mass of {interval(remnant['final_mass'])} M☉ in the detector frame")
    if "final_spin" in remnant:
        parts.append(f"a spin of {interval(remnant['final_spin'])}")
    return f"The remnant has {' and '.join(parts)} (medians and 90% intervals)."


def mode_sentence(label: str, mode: Numbers) -> str:
    opening = {"found": "is found", "hint": "is hinted at, but not established", "absent": "is not found"}
    said = f"Mode {label} {opening[mode['verdict']]}: ln B = {mode['ln_bayes_factor']:.2f} against {mode['against']}"
    if mode["significance"] is not None:
        said += f", and zero amplitude is excluded at {mode['significance']:.1f}σ"
    said += "."
    if (curve := mode["by_bound"]) and abs(mode["ln_bayes_factor"]) < 10:
        best = max(range(len(curve["bound"])), key=curve["ln_bayes_factor"].__getitem__)
        said += (
            f" ln B depends on the amplitude's bound: it is at most {curve['ln_bayes_factor'][best]:.2f}, for a flat "
            f"prior to {curve['bound'][best]:.2g}, and {curve['ln_bayes_factor'][-1]:.2f} for one to "
            f"{curve['bound'][-1]:.2g}."
        )
    if mode["upper_limit"] is not None and mode["limit_is_the_priors"]:
        said += " The data do not limit its amplitude within the prior."
    elif mode["upper_limit"] is not None:
        said += f" Its amplitude is below {mode['upper_limit']:.2g} at 90%."
    return said


def kerr_sentence(kerr: Numbers) -> str:
    parameters, level = kerr["parameters"], kerr["credible_level"]
    said = f"With {' and '.join(parameters)} free, "
    if all(each["returned_prior"] for each in parameters.values()):
        said += "the data do not test Kerr"
    elif level is None:
        said += "Kerr lies outside the prior"
    elif level > KERR_LEVEL:
        said += f"the data are inconsistent with Kerr, at about {kerr['significance']:.1f}σ"
    else:
        said += f"the data are consistent with Kerr, which lies at the {level:.0%} credible level"
    if kerr["ln_bayes_factor"] is not None:
        said += f"; ln B for Kerr is {kerr['ln_bayes_factor']:.2f}"
    measured = []
    for name, each in parameters.items():
        if each["returned_prior"]:
            measured.append(f"{name} only returned its prior")
        elif each["is_one_sided"] and (level or 0) <= KERR_LEVEL:
            measured.append(f"{name} is below {each['limit']:.3g} at 90%")
        else:
            measured.append(f"{name} is {interval(each)}")
    return f"{said}. Here {', and '.join(measured)}."


def run_sentences(findings: Numbers) -> Iterator[str]:
    signal, modes = findings["signal"], findings["modes"]
    is_signal = signal["ln_bayes_factor"] > FOUND_LN_BAYES_FACTOR
    opening = "The segment holds a ringdown" if is_signal else "No ringdown stands out from the noise"
    yield f"{opening}: ln B = {signal['ln_bayes_factor']:.1f} against noise alone, at an SNR of {signal['snr']:.1f}."
    if is_signal and findings["remnant"]:
        yield remnant_sentence(findings["remnant"])
    for label, mode in modes.items():
        if mode["verdict"] == "replaceable":
            yield (
                f"Without {label}, {mode['against']} could take its place, for another remnant: ln B for keeping "
                f"{label} is only {mode['ln_bayes_factor']:.2f}."
            )
        else:
            yield mode_sentence(label, mode)
    if "kerr" in findings:
        yield kerr_sentence(findings["kerr"])
    tested = findings.get("kerr", {}).get("parameters", {})
    if unmeasured := [name for name in findings["returned_prior"] if name not in tested]:
        yield f"These only returned their prior: {', '.join(unmeasured)}."


def modes_table(modes: Numbers) -> Table:
    rows = [["mode", "verdict", "ln B", "against", "zero excluded [σ]", "SNR added", "amplitude", "90% limit"]]
    for label, mode in modes.items():
        measures = [number(mode["ln_bayes_factor"]), mode["against"], number(mode["significance"], ".1f")]
        sizes = [number(mode["added_snr"], ".1f"), interval(mode["amplitude"]), number(mode["upper_limit"], ".2g")]
        rows.append([label, mode["verdict"], *measures, *sizes])
    return rows


def run_tables(findings: Numbers) -> dict[str, Table]:
    return {"Modes": modes_table(findings["modes"])} if findings["modes"] else {}


def decay_sentence(mode: Numbers) -> str:
    """From a mode's findings over all starts. It is empty where there is nothing to compare."""
    if mode["starts_found"] < 2:
        return ""
    predicted = f"the decay predicted from {start_in_words(mode['decay_from'])}"
    if mode["follows_decay"]:
        return f" Wherever it is found, its amplitude follows {predicted}."
    if mode["follows_from"]:
        return f" Its amplitude follows {predicted}, but only from {start_in_words(mode['follows_from'])} on."
    return f" Its amplitude does not follow {predicted}."


def scan_sentences(findings: Numbers) -> Iterator[str]:
    for label, mode in findings["modes"].items():
        if mode["last_found"] is None:
            yield (
                f"Mode {label} is found at none of the starts. Its greatest ln B against {mode['against']} is "
                f"{mode['ln_bayes_factor']:.2f}, at {start_in_words(mode['best'])}."
            )
            continue
        said = (
            f"Mode {label} is found at {mode['starts_found']} of {mode['starts_tried']} starts, against "
            f"{mode['against']}. The last is {start_in_words(mode['last_found'])}."
        )
        yield said + decay_sentence(mode)
    tests = [each for each in findings["starts"] if each.get("kerr", {}).get("credible_level") is not None]
    if failed := [start_in_words(each) for each in tests if each["kerr"]["credible_level"] > KERR_LEVEL]:
        yield f"Kerr lies outside the {KERR_LEVEL:.0%} credible region from these starts: {', '.join(failed)}."
    elif tests:
        yield f"Kerr lies within the {KERR_LEVEL:.0%} credible region from every start."
    if findings["modes"]:
        yield (
            f'"Found" means at least {FOUND_SIGMAS:g}σ and ln B > 0. The starts share their data, so they are not '
            "independent tests, and ln B depends on the amplitude's bound."
        )


def scan_tables(findings: Numbers) -> dict[str, Table]:
    def place(start: Numbers) -> list[str]:
        return [number(start["start_mass"], ".4g"), number(start["start_ms"], ".4g")]

    tables = {}
    for label, overall in findings["modes"].items():
        rows = [["start [M]", "[ms]", "verdict", "ln B", "zero excluded [σ]", "amplitude", "predicted by decay"]]
        for start in findings["starts"]:
            if mode := start["modes"].get(label):
                measures = [mode["verdict"], number(mode["ln_bayes_factor"]), number(mode["significance"], ".1f")]
                rows.append([*place(start), *measures, interval(mode["measured"]), interval(mode["predicted"])])
        tables[f"Mode {label}, against {overall['against']}"] = rows
    if tests := [start for start in findings["starts"] if "kerr" in start]:
        rows = [["start [M]", "[ms]", "ln B for Kerr", "its credible level", *tests[0]["kerr"]["parameters"]]]
        for start in tests:
            kerr = start["kerr"]
            measures = [number(kerr["ln_bayes_factor"]), number(kerr["credible_level"], ".1%")]
            rows.append([*place(start), *measures, *map(interval, kerr["parameters"].values())])
        tables["Kerr"] = rows
    return tables
