"""A result in a few numbers, for the terminal, a notebook or a script."""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from firefly_mpi.results.result import Result

LEVELS = {"q05": 0.05, "median": 0.5, "q95": 0.95}


def period_of(name: str) -> float | None:
    if name.startswith("phi_") or name == "ra":
        return 2 * np.pi
    return np.pi if name.startswith("angle_") or name == "psi" else None


def unwrapped(name: str, values: Any, like: np.ndarray) -> Any:
    """An angle moved by whole turns to lie round the circular mean of `like`, so that it does not split at 0."""
    period = period_of(name)
    if period is None:
        return values
    centre = np.angle(np.mean(np.exp(2j * np.pi * like / period))) * period / (2 * np.pi)
    centre += (
        period * np.round((np.median(like) - centre) / period) if np.ptp(like) < period / 2 else period * (centre < 0)
    )
    return (values - centre + period / 2) % period + centre - period / 2


def describe(name: str, samples: np.ndarray, truth: float | None = None) -> dict[str, float]:
    values = unwrapped(name, samples, samples)
    described = dict(zip(LEVELS, np.quantile(values, list(LEVELS.values())).tolist(), strict=True))
    described |= {"mean": float(values.mean()), "std": float(values.std())}
    return described if truth is None else described | {"injected": float(unwrapped(name, truth, samples))}


def summarise(result: "Result") -> dict[str, Any]:
    truth = result.truth
    return {
        "file": str(result.path) if result.path else None,
        "parameters": {name: describe(name, result.posterior[name], truth.get(name)) for name in result.parameters},
        "derived": {name: describe(name, values, truth.get(name)) for name, values in result.derived.items()},
        "evidence": dict(result.evidence),
        "segments": segments_of(result),
        "provenance": dict(result._dataset.provenance),
        "diagnostics": dict(result.diagnostics),
        "timings": dict(result.timings),
        "warnings": list(result.warnings),
    }


def segments_of(result: "Result") -> dict[str, dict[str, float]]:
    """For each detector: its requested and actual start in seconds after the reference time, its rate and length."""
    return {
        name: {
            "requested_start": segment.requested_start,
            "actual_start": segment.actual_start,
            "sample_rate": 1 / segment.interval,
            "samples": len(segment.strain),
        }
        for name, segment in result._dataset.segments.items()
    }


def segment_rows(result: "Result") -> list[list[str]]:
    """The header, and for each detector the time of its first sample."""
    rows = [["detector", "actual start [s]", "after the one asked for [ms]", "rate [Hz]", "samples"]]
    for name, segment in segments_of(result).items():
        start = result.config["segment"]["reference_time"] + segment["actual_start"]
        delay = round(1e3 * (segment["actual_start"] - segment["requested_start"]), 3) + 0.0
        rows.append([name, f"{start:.6f}", f"{delay:.3f}", f"{segment['sample_rate']:g}", str(segment["samples"])])
    return rows


def formatted(described: dict[str, float], keys: Sequence[str]) -> list[str]:
    """With enough digits to show the width of the interval, and one power of ten for the row."""
    size = max(abs(described["q05"]), abs(described["q95"]), 1e-300)
    exponent = math.floor(math.log10(size))
    exponent = 0 if -3 <= exponent <= 6 or size == 1e-300 else exponent
    width = max(described["q95"] - described["q05"], 1e-8 * size, 1e-8 * 10.0**exponent) / 10.0**exponent
    decimals, suffix = max(2 - math.floor(math.log10(width)), 0), f"e{exponent}" if exponent else ""
    return [f"{described[key] / 10.0**exponent:.{decimals}f}{suffix}" if key in described else "" for key in keys]


def table_rows(result: "Result", derived: bool = False) -> list[list[str]]:
    """The header, and a row for each free parameter and the network's SNR; or for each derived quantity."""
    samples = {name: result.posterior[name] for name in result.parameters}
    samples |= {name: values for name, values in result.derived.items() if name == "optimal_snr"}
    samples = result.derived if derived else samples
    keys = ["median", "q05", "q95"] + ["injected"] * any(name in result.truth for name in samples)
    rows = [
        [name, *formatted(describe(name, values, result.truth.get(name)), keys)] for name, values in samples.items()
    ]
    return [["parameter", "median", "5%", "95%", "injected"][: 1 + len(keys)], *rows]


def with_error(value: float, error: float) -> str:
    return f"{value:.3f} ± {error:.3f}" if error >= 0.0005 else f"{value:.4f} ± {error:.4f}"


def evidence_lines(result: "Result") -> list[tuple[str, str]]:
    evidence = result.evidence
    lines = [("ln Z", with_error(evidence["ln_evidence"], evidence["ln_evidence_error"]))]
    if "ln_evidence_closed_form" in evidence:
        lines.append(("ln Z in closed form", f"{evidence['ln_evidence_closed_form']:.3f}"))
    if "ln_evidence_n_mc" in evidence:
        paper = with_error(evidence["ln_evidence_n_mc"], evidence["ln_evidence_n_mc_error"])
        lines.append(("ln Z by the paper's n_mc estimate", paper))
    lines.append(
        ("ln Bayes factor against noise", with_error(evidence["ln_bayes_factor"], evidence["ln_evidence_error"]))
    )
    return [*lines, ("effective samples", f"{result.diagnostics['effective_samples']:.0f}")]


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """A table whose first column is set to the left, and the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            [row[0].ljust(widths[0]), *(cell.rjust(w) for cell, w in zip(row[1:], widths[1:], strict=True))]
        ).rstrip()
        for row in rows
    )


def warning_lines(warnings: Sequence[str]) -> list[str]:
    return [
        textwrap.fill(f"WARNING: {warning}", 100, subsequent_indent="  ", break_on_hyphens=False)
        for warning in warnings
    ]


def as_text(result: "Result") -> str:
    tables = [segment_rows(result)] if result._dataset.segments else []
    blocks = [aligned(rows) for rows in (*tables, table_rows(result), evidence_lines(result))]
    return "\n\n".join([*blocks, *warning_lines(result.warnings)])
