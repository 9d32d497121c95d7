"""The figures of reports, with their captions."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import firefly_mpi.plot as plot
from firefly_mpi._util.display import Drawing
from firefly_mpi.findings.deciding import FOUND_SIGMAS
from firefly_mpi.findings.records import ModeFinding, ScanFindings
from firefly_mpi.plot.posteriors import KERR_MODES, MOST_OVERLAID, Samples
from firefly_mpi.plot.studies import against_bound, bound_curves
from firefly_mpi.results.assessment import Background
from firefly_mpi.results.comparison import Comparison
from firefly_mpi.results.record import Record, has_waveforms
from firefly_mpi.results.study import StudyRecord

_LONGEST_LABEL = 24


def of_run(record: Record) -> Iterator[Drawing]:
    caption = "The posterior. The regions hold 50% and 90% of it. Phases are centred on their mean."
    yield Drawing("corner", caption, partial(plot.corner, record))
    if has_waveforms(record):
        caption = "Data and signal, each mode, and the residual, whitened from the segment's end. Bands hold 90%."
        yield Drawing("waveform", caption, partial(plot.waveform, record))
        caption = (
            "The noise spectrum as far as the segment resolves it, and each mode's frequency with its 90% interval."
        )
        yield Drawing("spectrum", caption, partial(plot.noise, record))


def of_scan(
    scan: ScanFindings, peak_uncertainty: float | None = None, decaying: list[str] | None = None
) -> Iterator[Drawing]:
    if scan.starts and scan.modes:
        caption = (
            "For each mode: ln B for keeping it, and the significance with which it excludes zero amplitude. "
            f"The grey lines are at ln B = 0 and {FOUND_SIGMAS:g}σ. "
            "The starts share their data, so the points are not independent."
        )
        caption += " The shading is the 90% uncertainty of the peak's time." if peak_uncertainty else ""
        yield Drawing("findings", caption, partial(plot.findings, scan, peak_uncertainty=peak_uncertainty))
        caption = (
            "Each amplitude's median and 90% interval, beside the band predicted by its own decay from the start that "
            "is circled. A real mode follows its band. The amplitudes' axis is logarithmic."
        )
        yield Drawing("decay", caption, partial(plot.decay, scan, modes=decaying))


def of_bounds(modes: Mapping[str, ModeFinding], name: str = "findings") -> Iterator[Drawing]:
    if bound_curves(modes):
        caption = "ln B for keeping each mode, against the bound of a flat prior on its amplitude. Dots mark yours."
        yield Drawing(name, caption, partial(against_bound, modes))


def of_remnants(remnants: Mapping[str, Any]) -> Drawing:
    """From results or samples, by their labels."""
    caption = "The 90% regions of the remnant's mass, in the detector frame, and its spin."
    return Drawing("remnant", caption, partial(plot.remnant, *remnants.values(), labels=list(remnants)))


def of_sinusoids(fits: Sequence[Any], remnants: Mapping[str, Samples], modes: Sequence[str] = ()) -> Drawing:
    """Over the usual Kerr modes and these `modes`, of the first of the `remnants` that has a mass and a spin."""
    caption = "The 90% region of each free sinusoid. Those of one fit are numbered by rising frequency."
    label = next((label for label, own in remnants.items() if len(own) == 2), "")
    if label:
        caption += f" In grey are those of the Kerr modes of {label}."
    modes = list(dict.fromkeys([*KERR_MODES, *modes]))
    draw = partial(plot.sinusoids, *fits, remnant=remnants.get(label), remnant_label=label, modes=modes)
    return Drawing("sinusoids", caption, draw)


def of_background(background: Background, name: str = "background") -> Drawing:
    caption = (
        "The share of the draws whose ln B is at least as large, with its 90% interval, beside the event's. "
        "The dashed curve is the same share with the larger model in the data."
    )
    return Drawing(name, caption, partial(plot.background, background))


def of_runs(runs: Comparison | StudyRecord) -> Iterator[Drawing]:
    """Of a comparison, or of a study whose members are all of one model."""
    rows = runs.runs if isinstance(runs, Comparison) else runs.done
    names = [str(row.get("label", row.get("member"))) for row in rows[:MOST_OVERLAID]]
    labels = [f"{number}: {_shortened(name)}" for number, name in enumerate(names, 1)]
    caption = "The posteriors. Each region holds 90%. Phases are centred on their mean."
    yield Drawing("corner", caption, partial(plot.corner, runs, labels=labels))
    if isinstance(runs, StudyRecord) or runs.is_of_one_model:
        caption = "P-P curves of each marginal posterior against the first run's. Equal ones lie on the diagonal."
        yield Drawing("pp", caption, partial(plot.pp, runs))
        caption = "The marginals' mean Wasserstein distance, in standard deviations of the reference run."
        yield Drawing("wasserstein", caption, partial(plot.distances, runs))
    yield from of_evidences(runs)


def of_evidences(runs: Comparison | StudyRecord) -> Iterator[Drawing]:
    rows = runs.runs if isinstance(runs, Comparison) else runs.done
    if any(row["data_id"] == rows[0]["data_id"] for row in rows[1:]):
        caption = "The evidences of the first run's data, with their stated errors."
        yield Drawing("evidences", caption, partial(plot.evidences, runs))


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else f"…{text[1 - _LONGEST_LABEL :]}"
