"""An event's whole analysis, and a catalogue of events: their sentences and tables."""

from collections.abc import Iterator
from typing import Any

from firefly_mpi._util.tables import Table, as_latex
from firefly_mpi.results import findings
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.findings import interval, number, start_in_words

Numbers = dict[str, Any]
# The folders of its stages.
STAGES = SCAN, RIVALS, BEST, VARIATIONS, BACKGROUNDS = "scan", "rivals", "best", "variations", "backgrounds"
_NOISES = {"gaussian": "Gaussian noise", "off-source": "the recording's own noise"}


class Spectroscopy(Assessment):
    """An event's whole analysis. `statistics` is what findings.json holds; docs/spectroscopy.md lists its keys."""

    kind = "spectroscopy"
    title = "Black-hole spectroscopy"

    def summary(self) -> dict[str, Any]:
        return self.statistics | super().summary()

    @property
    def sentences(self) -> list[str]:
        return list(_sentences(self.statistics))

    @property
    def tables(self) -> dict[str, Table]:
        numbers, at = self.statistics, start_in_words(self.statistics["start"])
        tables = {f"Modes from {at}": findings.modes_table(numbers["modes"])}
        unit = "s" if self.config["segment"]["start_unit"] == "seconds" else "M"
        ranked = [[each["modes"], *(number(value, ".1f") for value in each["by_start"])] for each in numbers["ranking"]]
        heading = ["modes", *(f"{start:.4g} {unit}" for start in numbers["starts"])]
        tables[f"ln B against 220 by start, ranked at {at}"] = [heading, *ranked]
        more = {
            "Kerr tests": _kerr_rows(numbers),
            "Backgrounds": _background_rows(numbers),
            f"What the settings do to {numbers['best_model']}": _variation_rows(numbers["robustness"]),
            "At samples of the whole signal's time and sky": _variation_rows(
                numbers.get("pooled", {}).get("samples", [])
            ),
            "Against the whole signal": _consistency_rows(numbers),
        }
        return tables | {title: rows for title, rows in more.items() if len(rows) > 1}

    def latex(self) -> str:
        """Every table, for a paper.

        Returns:
            LaTeX that needs no package.
        """
        return as_latex(self.tables)


def _sentences(numbers: Numbers) -> Iterator[str]:
    signal, modes, at = numbers["signal"], numbers["modes"], start_in_words(numbers["start"])
    if signal["ln_bayes_factor"] <= findings.FOUND_LN_BAYES_FACTOR:
        yield f"No ringdown stands out from the noise from {at}: ln B = {signal['ln_bayes_factor']:.1f}."
    else:
        yield (
            f"From {at} after the peak, the modes that are found are {numbers['best_model']}, at an SNR of "
            f"{signal['snr']:.1f} and with ln B = {signal['ln_bayes_factor']:.1f} against noise alone."
        )
    if numbers["remnant"]:
        yield f"{findings.remnant_sentence(numbers['remnant'])}{_trust_in_remnant(numbers)}"
    if (consistency := numbers.get("consistency")) and consistency["level_of_median"] > findings.KERR_LEVEL:
        yield (
            "It does not agree with the analysis of the whole signal, whose median lies outside the ringdown's "
            f"{findings.KERR_LEVEL:.0%} region. A start that is too early, or a mode that the model lacks, can do that."
        )
    elif consistency:
        yield (
            "It agrees with the analysis of the whole signal, whose median lies at the ringdown's "
            f"{consistency['level_of_median']:.0%} credible level; the {consistency['level_of_90_percent']:.0%} region "
            "holds nine tenths of its samples."
        )
    further = dict(list(modes.items())[1:])
    shown = [label for label, mode in further.items() if mode["verdict"] != "absent" or label in numbers["kerr_tests"]]
    yield from (findings.mode_sentence(label, modes[label]) + _trust_in_mode(label, numbers) for label in shown)
    if absent := [label for label in further if label not in shown]:
        yield f"These modes are not found: {', '.join(absent)}. The table gives their limits."
    if elsewhere := [label for label in absent if modes[label]["last_found"]]:
        where = ", ".join(f"{label} up to {start_in_words(modes[label]['last_found'])}" for label in elsewhere)
        yield f"Some are found at other starts: {where}. Near the peak, any mode can absorb what a model lacks."
    for label, test in numbers["kerr_tests"].items():
        weak = "" if modes[label]["verdict"] == "found" else f" As {label} is not found, this is a weak test."
        yield findings.kerr_sentence(test) + weak
    if law := numbers.get("area_law"):
        said = (
            f"the final horizon's area less the initial ones' is {law['significance']:+.1f}σ, and is positive in "
            f"{law['share_of_pairs']:.1%} of pairs of samples"
        )
        if law["is_test"]:
            yield f"The area law: {said}."
        else:
            yield f"A consistency check, and no test of the area law, as the whole signal's model assumes it: {said}."
    yield (
        f"{numbers['models_tried']} models were tried, in {numbers['fits_tried']} fits over {len(numbers['starts'])} "
        f"starts. At {at} the most evidence goes to {numbers['ranking'][0]['modes']}. No significance is corrected for "
        "the number of models or starts."
    )


def _trust_in_remnant(numbers: Numbers) -> str:
    reference, *others = [each for each in numbers["robustness"] if "cause" not in each] or [{}]
    shifts = [
        (abs(each[name]["median"] - reference[name]["median"]) / reference[name]["std"], each["variation"])
        for each in others
        for name in ("final_mass", "final_spin")
        if name in each
    ]
    said = " Other settings move them by up to {:.1f}σ ({}).".format(*max(shifts)) if shifts else ""
    if "final_mass" in (pooled := numbers.get("pooled", {})):
        said += (
            f" Pooled over {pooled['count']} samples of the peak's time and the sky, they are "
            f"{interval(pooled['final_mass'])} M☉ and {interval(pooled['final_spin'])}."
        )
    return said


def _trust_in_mode(label: str, numbers: Numbers) -> str:
    mode, said = numbers["modes"][label], ""
    if "rival" in mode:
        said += f" But {mode['rival']} explains the data better."
    varied = [each["ln_bayes_factors"] for each in numbers["robustness"] if "cause" not in each]
    if len(values := [each[label] for each in varied if label in each]) > 1:
        said += f" Over the settings tried, ln B runs from {min(values):.1f} to {max(values):.1f}."
    if spread := numbers.get("pooled", {}).get("ln_bayes_factors", {}).get(label):
        said += f" Over the samples of time and sky it runs from {spread['least']:.1f} to {spread['greatest']:.1f}."
    if alarms := [f"{_p_value(each)} in {_NOISES[noise]}" for noise, each in mode.get("backgrounds", {}).items()]:
        said += f" Its false-alarm probability is {' and '.join(alarms)}."
    if mode["last_found"]:
        said += f" The last start at which it is found is {start_in_words(mode['last_found'])}."
        said += findings.decay_sentence(numbers["scan"]["modes"][label])
    return said


def _p_value(background: Numbers) -> str:
    return f"{'below ' if background['is_limit'] else ''}{background['p_value']:.2g}"


def _kerr_rows(numbers: Numbers) -> Table:
    rows = [["parameter", "median [5%, 95%]", "measured", "ln B for Kerr", "Kerr's credible level"]]
    for test in numbers["kerr_tests"].values():
        verdict = [number(test["ln_bayes_factor"]), number(test["credible_level"], ".1%")]
        for name, each in test["parameters"].items():
            rows.append([name, interval(each), "no: its prior" if each["returned_prior"] else "yes", *verdict])
    return rows


def _background_rows(numbers: Numbers) -> Table:
    rows = [["mode", "noise", "statistic", "draws", "p-value", "its 90% interval", "σ"]]
    for label, mode in numbers["modes"].items():
        for noise, each in mode.get("backgrounds", {}).items():
            counts = [number(each["ln_bayes_factor"]), str(each["count"]), _p_value(each)]
            p_range = "{:.2g} to {:.2g}".format(*each["p_value_interval"])
            sigmas = f"{'above ' if each['is_limit'] else ''}{each['significance']:.1f}"
            rows.append([label, noise, *counts, p_range, sigmas])
    return rows


def _variation_rows(variations: list[Numbers]) -> Table:
    labels = list(next((each["ln_bayes_factors"] for each in variations if "cause" not in each), ()))
    rows = [["variation", "mass [M☉]", "spin", *(f"ln B for {label}" for label in labels), "warnings"]]
    for each in variations:
        if "cause" in each:
            rows.append([each["variation"], *[""] * (2 + len(labels)), "failed"])
            continue
        remnant = interval(each.get("final_mass")), interval(each.get("final_spin"))
        rows.append(
            [
                each["variation"],
                *remnant,
                *map(number, each["ln_bayes_factors"].values()),
                ", ".join(each["warning_codes"]),
            ]
        )
    return rows


def _consistency_rows(numbers: Numbers) -> Table:
    rows = [["quantity", "value"]]
    if consistency := numbers.get("consistency"):
        rows.append(["credible level of its median remnant", f"{consistency['level_of_median']:.0%}"])
        rows.append(["level that holds 90% of its samples", f"{consistency['level_of_90_percent']:.0%}"])
    if law := numbers.get("area_law"):
        rows += [[f"horizon area {when} [M☉²]", interval(law[when])] for when in ("before", "after")]
        rows.append(
            [f"increase [σ], {'a test' if law['is_test'] else 'a consistency check'}", f"{law['significance']:.1f}"]
        )
    return rows


class Catalogue(Assessment):
    """Several events' whole analyses. `statistics["events"]` has each one's headline numbers, or why it failed."""

    kind = "catalogue"
    title = "Catalogue"

    @property
    def failed(self) -> list[str]:
        return [name for name, event in self.statistics["events"].items() if "cause" in event]

    @property
    def sentences(self) -> list[str]:
        count = len(self.statistics["events"])
        return [
            f"{count - len(self.failed)} of {count} events are analysed. Each has its own report, in its own folder."
        ]

    @property
    def tables(self) -> dict[str, Table]:
        rows = [["event", "start", "SNR", "modes found", "mass [M☉]", "spin", "Kerr's credible level", "warnings"]]
        for name, event in self.statistics["events"].items():
            if "cause" in event:
                rows.append([name, "failed", *[""] * 6])
                continue
            opening = [name, start_in_words(event["start"]), number(event["signal"]["snr"], ".1f"), event["best_model"]]
            level = number(event.get("kerr", {}).get("credible_level"), ".0%")
            remnant = [interval(event["remnant"].get(name)) for name in ("final_mass", "final_spin")]
            rows.append([*opening, *remnant, level, str(len(event["warning_codes"]))])
        return {"Events": rows}
