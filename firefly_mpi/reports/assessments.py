"""The figures of each kind of assessment."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import firefly_mpi.plot as plot
from firefly_mpi._util.drawings import Drawing
from firefly_mpi.plot import drawings
from firefly_mpi.results import archive
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.background import Background
from firefly_mpi.results.combination import Combination
from firefly_mpi.results.findings import Findings
from firefly_mpi.results.spectroscopy import BACKGROUNDS, BEST, Spectroscopy
from firefly_mpi.results.storage import read_record

_REMNANT = ("final_mass", "final_spin")


def figures_of(found: Assessment) -> Iterator[Drawing]:
    if isinstance(found, Background):
        yield drawings.of_background(found)
    elif isinstance(found, Combination):
        caption = "Left: each event's likelihood, and their product. Right: the population's 50% and 90% regions."
        yield Drawing("population", caption, partial(plot.population, found))
    elif isinstance(found, Spectroscopy) and found.path:
        yield from _of_event(found, found.path.parent)


def _of_event(found: Spectroscopy, folder: Path) -> Iterator[Drawing]:
    """The results of its stages lie beside its file. Without them, it has only the figures of its own numbers."""
    numbers, best = found.statistics, folder / BEST / archive.FILE_NAME
    remnants: dict[str, Any] = {}
    if best.exists():
        record = read_record(best)
        yield from (each for each in drawings.of_run(record) if each.name == "waveform")
        if all(name in numbers["remnant"] for name in _REMNANT):
            remnants[f"ringdown, {numbers['best_model']}"] = record
    for group, label in (("whole", "whole signal"), ("pooled", "ringdown, pooled over time and sky")):
        if f"{group}/final_mass" in found.arrays:
            remnants[label] = {name: found.arrays[f"{group}/{name}"] for name in _REMNANT}
    if remnants:
        yield drawings.of_remnants(remnants)
    followed = ["220", *numbers["kerr_tests"]]
    yield from drawings.of_findings(Findings(numbers["scan"]), numbers["peak_uncertainty_ms"], followed)
    yield from (replace(each, name="bounds") for each in drawings.of_findings(Findings(modes=numbers["modes"])))
    for label, test in numbers["kerr_tests"].items():
        if (path := folder / test["file"]).exists():
            names = [*numbers["remnant"], *test["parameters"]]
            caption = f"The Kerr test of {label}. The regions hold 50% and 90%, and the lines mark Kerr."
            marks = dict.fromkeys(test["parameters"], 0.0)
            yield Drawing(
                f"kerr_{label}", caption, partial(plot.corner, path, parameters=names, truth=marks, truth_label="Kerr")
            )
    for path in sorted((folder / BACKGROUNDS).glob(f"*/{Background.kind}.h5")):
        drawing = drawings.of_background(Background.read(path), f"background_{path.parent.name}")
        yield replace(drawing, caption=f"{path.parent.name.replace('_', ', in ')} noise. {drawing.caption}")
    if law := numbers.get("area_law"):
        caption = (
            "The area law."
            if law["is_test"]
            else "The areas: a consistency check, as the whole signal includes the ringdown."
        )
        yield Drawing("areas", caption, partial(plot.areas, found))
