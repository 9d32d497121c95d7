"""A result in a few numbers, for the terminal, a notebook or a script."""

import textwrap
from dataclasses import asdict
from typing import Any

from firefly_mpi._util.display import Table, aligned, formatted, is_fixed, warning_lines, with_error
from firefly_mpi._util.documents import Document
from firefly_mpi.config.documents import choices_table
from firefly_mpi.findings.records import Interval, unwrapped
from firefly_mpi.physics.parameters import AMPLITUDE, MODE_SNR, OPTIMAL_SNR, SOLAR_MASS, Parameter
from firefly_mpi.results.record import Record, quoted_names


def describe_column(result: Record, name: str) -> dict[str, float]:
    """The median, the 90% interval, the mean and the standard deviation, and any injected value."""
    quantity = result.quantities[name]
    samples = (result.posterior | result.derived)[name]
    described = asdict(Interval.of(quantity, samples))
    if name in result.truth:
        described["injected"] = float(unwrapped(quantity.period, result.truth[name], samples))
    return described


def summarise(result: Record) -> Document:
    return {
        "file": str(result.path) if result.path else None,
        "parameters": {name: describe_column(result, name) for name in quoted_names(result)},
        "derived": {name: describe_column(result, name) for name in result.derived},
        "evidence": dict(result.evidence),
        "segments": segments_of(result),
        "imr": result.config.get("imr", {}).get("chosen", {}),
        "provenance": dict(result.dataset.provenance),
        "diagnostics": dict(result.diagnostics),
        "timings": dict(result.timings),
        "warnings": list(result.warnings),
        "warning_codes": [warning.code for warning in result.warnings],
    }


def segments_of(result: Record) -> dict[str, dict[str, float]]:
    """For each detector: its requested and actual start in seconds after the reference time, its rate and length."""
    return {
        name: {
            "requested_start": segment.requested_start,
            "actual_start": segment.actual_start,
            "sample_rate": 1 / segment.interval,
            "samples": len(segment.strain),
        }
        for name, segment in result.dataset.segments.items()
    }


def segment_rows(result: Record) -> Table:
    """The header, and for each detector the time of its first sample."""
    rows = [["detector", "actual start [s]", "after the one asked for [ms]", "rate [Hz]", "samples"]]
    for name, segment in segments_of(result).items():
        start = result.config["segment"]["reference_time"] + segment["actual_start"]
        delay = round(1e3 * (segment["actual_start"] - segment["requested_start"]), 3) + 0.0
        rows.append([name, f"{start:.6f}", f"{delay:.3f}", f"{segment['sample_rate']:g}", str(segment["samples"])])
    return rows


def delay_notes(result: Record) -> list[str]:
    """For time-delay channels, why their segments start late."""
    if not (memory := max((each.response.memory for each in result.dataset.segments.values()), default=0)):
        return []
    mass = result.config["segment"].get("reference_mass")
    in_masses = f" ({memory / (mass * SOLAR_MASS):.3g} M)" if mass else ""
    return [
        f"The segments begin {memory:.3g} s{in_masses} after segment.start, when the channels' delays no longer reach "
        "back before it. The amplitudes are those at segment.start, at the constellation's centre."
    ]


def with_unit(quantity: Parameter) -> str:
    return f"{quantity.name} [{quantity.unit}]" if quantity.unit else quantity.name


def mode_labels(result: Record) -> list[str]:
    """Of every component that has an amplitude, in the model's order."""
    quantities = [result.quantities[name] for name in result.parameters]
    return [str(each.mode) for each in quantities if each.family == AMPLITUDE.name]


def table_rows(result: Record, derived: bool = False) -> Table:
    """The header, and a row for each free parameter and the network's SNR; or for each derived quantity."""
    names = [*quoted_names(result), *(name for name in result.derived if name == OPTIMAL_SNR.name)]
    if derived:
        # Modes overlap, so one mode's own SNR says little of whether it is there. The findings give what it adds.
        names = [name for name in result.derived if result.quantities[name].family != MODE_SNR.name]
    headings = {"median": "median", "q05": "5%", "q95": "95%"}
    if any(name in result.truth for name in names):
        headings["injected"] = "injected"
    rows = [["parameter", *headings.values()]]
    for name in names:
        described = describe_column(result, name)
        cells = dict(zip(headings, formatted(described, list(headings)), strict=True))
        if name not in result.parameters and is_fixed(described):
            cells |= {"q05": "fixed", "q95": ""}
        rows.append([with_unit(result.quantities[name]), *cells.values()])
    return rows


def evidence_lines(result: Record) -> Table:
    evidence = result.evidence
    lines = [["ln Z", with_error(evidence["ln_evidence"], evidence["ln_evidence_error"])]]
    if "ln_evidence_closed_form" in evidence:
        lines.append(["ln Z in closed form", f"{evidence['ln_evidence_closed_form']:.3f}"])
    if "ln_evidence_n_mc" in evidence:
        paper = with_error(evidence["ln_evidence_n_mc"], evidence["ln_evidence_n_mc_error"])
        lines.append(["ln Z by the paper's n_mc estimate", paper])
    return [
        *lines,
        ["ln Bayes factor against noise", with_error(evidence["ln_bayes_factor"], evidence["ln_evidence_error"])],
        ["effective samples", f"{result.diagnostics['effective_samples']:.0f}"],
    ]


def run_tables(result: Record) -> dict[str, Table]:
    tables = {"Posterior": table_rows(result), "Evidence": [["quantity", "value"], *evidence_lines(result)]}
    if result.dataset.segments:
        tables["Data"] = segment_rows(result)
    return tables


def supplied_tables(config: dict[str, Any]) -> dict[str, Table]:
    """What the strain and the [imr] table supplied."""
    titles = {"segment": "Taken from the strain", "imr": "Taken from the IMR posterior"}
    return {title: choices_table(config, name) for name, title in titles.items() if config.get(name, {}).get("chosen")}


def as_text(result: Record) -> str:
    tables = [segment_rows(result)] if result.dataset.segments else []
    blocks = [aligned(rows) for rows in (*tables, table_rows(result), evidence_lines(result))]
    blocks[1:1] = [textwrap.fill(note, 100) for note in delay_notes(result)]
    choices = []
    for name, source in (("segment", "the strain"), ("imr", result.config.get("imr", {}).get("samples"))):
        if result.config.get(name, {}).get("chosen"):
            choices.append(f"From {source}:")
            choices += [f"  {key} = {value}: {why}" for key, value, why in choices_table(result.config, name)[1:]]
    return "\n\n".join(filter(None, ["\n".join(choices), *blocks, *warning_lines(result.warnings)]))
