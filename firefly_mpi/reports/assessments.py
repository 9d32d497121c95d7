"""The figures of each kind of assessment."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import firefly_mpi.plot as plot
from firefly_mpi._util.drawings import Drawing
from firefly_mpi.errors import InputError
from firefly_mpi.plot import drawings
from firefly_mpi.results import archive
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.background import Background
from firefly_mpi.results.combination import Combination
from firefly_mpi.results.findings import Findings
from firefly_mpi.results.record import Record
from firefly_mpi.results.spectroscopy import BACKGROUNDS, BEST, Spectroscopy
from firefly_mpi.results.storage import read_record

# By the group of an event's arrays that holds its samples.
_REMNANTS = {"ringdown": "ringdown", "whole": "IMR posterior", "pooled": "ringdown, pooled over time and sky"}


def figures_of(found: Assessment) -> Iterator[Drawing]:
    if isinstance(found, Background):
        yield drawings.of_background(found)
    elif isinstance(found, Combination):
        caption = "Left: each event's likelihood, and their product. Right: the population's 50% and 90% regions."
        yield Drawing("population", caption, partial(plot.population, found))
    elif isinstance(found, Spectroscopy) and found.path:
        yield from _of_event(found, found.path.parent)


def _best_fit(found: Spectroscopy, folder: Path) -> Record | None:
    try:
        record = read_record(folder / BEST / archive.FILE_NAME)
    except InputError:
        return None
    return record if found.has_fit(BEST, record) else None


def _census_caption(sweep: Mapping[str, Any]) -> str:
    caption = "The census at every start. The starts share their data, and only the headline's has a verdict."
    if sweep["peak_band"]:
        caption += " The shading and the bar are the 90% intervals that the uncertainty of the peak's time gives it."
    return caption + " Near the peak and before it, the signal is no sum of modes, so any may seem to be needed."


def _of_event(found: Spectroscopy, folder: Path) -> Iterator[Drawing]:
    """The results of its stages lie beside its file. Without them, it has only the figures of its own numbers."""
    numbers = found.statistics
    record = _best_fit(found, folder)
    if record:
        waveform = next(each for each in drawings.of_run(record) if each.name == "waveform")
        yield replace(waveform, caption=f"The fit of {'+'.join(record.config['model']['modes'])}. {waveform.caption}")
    remnants = {label: found.samples(group) for group, label in _REMNANTS.items()}
    remnants = {label: own for label, own in remnants.items() if len(own) == 2 and all(map(np.ptp, own.values()))}
    if remnants:
        yield drawings.of_remnants(remnants)
    if "sweep" in numbers:
        yield Drawing("census", _census_caption(numbers["sweep"]), partial(plot.census, found))
    followed = [label for label in ("220", *numbers["kerr_tests"]) if label in numbers["modes"]]
    for drawing in drawings.of_findings(Findings(numbers["scan"]), numbers["peak_uncertainty_ms"], followed):
        yield replace(drawing, caption=f"Under your own priors. {drawing.caption}")
    yield from (replace(each, name="bounds") for each in drawings.of_findings(Findings({"modes": numbers["modes"]})))
    for label, test in numbers["kerr_tests"].items():
        if samples := found.samples(f"kerr_{label}"):
            names = [
                name for name in dict.fromkeys([*numbers["remnant"], *test["parameters"]]) if np.ptp(samples[name])
            ]
            caption = f"The Kerr test of {label}. The regions hold 50% and 90%, and the lines mark Kerr."
            marks = dict.fromkeys(test["parameters"], 0.0)
            draw = partial(plot.corner, samples, parameters=names, truth=marks, truth_label="Kerr")
            yield Drawing(f"kerr_{label}", caption, draw)
    for name, statistics in sorted(found.backgrounds.items()):
        background = Background.kept_in(folder / BACKGROUNDS / name)
        if background and background.statistics == statistics:
            drawing = drawings.of_background(background, f"background_{name}")
            yield replace(drawing, caption=f"{name.replace('_', ', in ')} noise. {drawing.caption}")
    if law := numbers.get("area_law"):
        caption = (
            "The area law."
            if law["is_test"]
            else "The areas: a consistency check, as the IMR posterior includes the ringdown."
        )
        yield Drawing("areas", caption, partial(plot.areas, found))
