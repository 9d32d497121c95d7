"""The figures of an event's whole analysis, in the order of its page.

The results of its stages lie beside its file. Without them, it has only the figures of its own numbers.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

import firefly_mpi.plot as plot
from firefly_mpi._util.display import Drawing, listed
from firefly_mpi.analyses.posteriors import estimate_of
from firefly_mpi.errors import InputError
from firefly_mpi.findings.phrases import oscillation, start
from firefly_mpi.findings.topics.census import CensusCurves, further_modes
from firefly_mpi.findings.topics.event import EventFindings
from firefly_mpi.findings.topics.relativity import ImrFit
from firefly_mpi.findings.topics.settings import prior_in_prose
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.physics.parameters import DAMPING_TIME, FREQUENCY
from firefly_mpi.plot import drawings
from firefly_mpi.plot.events import event_overview
from firefly_mpi.plot.posteriors import KERR_MODES, Samples
from firefly_mpi.results import archive
from firefly_mpi.results.assessment import BACKGROUNDS, BEST, SCAN, Background, Spectroscopy
from firefly_mpi.results.record import Record
from firefly_mpi.results.storage import read_record
from firefly_mpi.results.study import StudyRecord, read_study

# By the group of an event's arrays that holds its samples.
_REMNANTS = {
    "ringdown": "ringdown",
    "whole": "IMR posterior",
    "post_merger": "from the peak",
    "pooled": "ringdown, pooled over time and sky",
}


def figures_of_event(found: Spectroscopy, folder: Path) -> Iterator[Drawing]:
    event = found.findings
    fit = _best_fit(found, folder)
    yield from _overview(found, fit)
    if not event.own_fits.are_made:  # The quick analysis draws only that.
        return
    # The learnt prior's remnant is pooled already.
    groups = [each for each in _REMNANTS if each != "pooled" or not event.headline.is_remnant_learnt]
    if remnants := _remnants(found, groups):
        yield drawings.of_remnants(remnants)
    if event.sweep:
        yield Drawing("census", _census_caption(event.sweep), partial(plot.census, found))
    yield from _kerr_tests(found)
    yield from _areas(found)


def figures_of_own_fits(found: Spectroscopy, folder: Path) -> Iterator[Drawing]:
    if fit := _best_fit(found, folder):
        waveform = next(each for each in drawings.of_run(fit) if each.name == "waveform")
        yield replace(waveform, caption=f"The fit of {'+'.join(fit.config['model']['modes'])}. {waveform.caption}")
    yield from _sinusoids(found, folder)
    yield from _under_own_priors(found.findings)
    yield from _backgrounds(found, folder)


def _best_fit(found: Spectroscopy, folder: Path) -> Record | None:
    try:
        record = read_record(folder / BEST / archive.FILE_NAME)
    except InputError:
        return None
    return record if found.has_fit(BEST, record) else None


def _remnants(found: Spectroscopy, groups: list[str]) -> dict[str, Samples]:
    """By their labels, those that have a region: with the mass or the spin fixed there is none."""
    event = found.findings
    labels = _REMNANTS | {"ringdown": f"from {start(event.place).partition(' (')[0]}"}
    if isinstance(event.imr_fit, ImrFit) and event.imr_fit.stands_in:
        labels["whole"] = "whole merger"
    remnants = {labels[group]: found.samples(group) for group in groups}
    return {label: own for label, own in remnants.items() if len(own) == 2 and all(map(np.ptp, own.values()))}


def _overview(found: Spectroscopy, fit: Record | None) -> Iterator[Drawing]:
    remnants = _remnants(found, ["ringdown", "whole", "post_merger"])
    if not found.findings.headline.is_confirmed:
        if remnants:  # From the peak alone.
            yield replace(drawings.of_remnants(remnants), name="overview")
        return
    further = further_modes(found.findings.headline)
    panels = {
        "the whitened data of one detector, with the fit and its 90% band": fit,
        "the 90% regions of the remnant's mass and spin": remnants,
        "the probability that each mode beside 220 is needed": further,
    }
    if shown := [words for words, content in panels.items() if content]:
        caption = f"Unless a label says else, from {start(found.findings.place)} after the peak: {'; '.join(shown)}."
        if _REMNANTS["post_merger"] in remnants:
            caption += " The remnant to quote is the one from the peak."
        yield Drawing("overview", caption, partial(event_overview, fit, remnants, further))


def _sinusoids(found: Spectroscopy, folder: Path) -> Iterator[Drawing]:
    """The scan's free sinusoids, over the Kerr modes of the IMR posterior, or else of the ringdown's remnant."""
    event = found.findings
    if not event.headline.is_confirmed:
        return
    ln_bayes_factors = event.own_fits.sinusoid_fits()
    try:
        scan = read_study(folder / SCAN / archive.STUDY_NAME)
        fits = _scanned(scan, event.place.start, ln_bayes_factors) if found.has_scan(scan) else []
    except InputError:
        return
    if not fits:
        return
    remnants = {"the IMR posterior": found.samples("whole"), "the ringdown's remnant": found.samples("ringdown")}
    label = next((label for label, own in remnants.items() if len(own) == 2), "")
    modes = list(dict.fromkeys([*KERR_MODES, *event.headline.found]))
    drawing = drawings.of_sinusoids(fits, remnants.get(label), label, modes)
    yield replace(drawing, caption=" ".join([drawing.caption, *_of_sinusoids(scan, fits[0], ln_bayes_factors)]))


def _scanned(scan: StudyRecord, start: float, sets: Iterable[str]) -> list[Samples]:
    """The samples of these sets of modes."""
    rows = {row["modes"]: row for row in scan.done if row["start"] == start}
    # A study keeps only the free parameters, so a fixed frequency or damping time is filled in.
    return [_fixed_in(scan, modes) | scan.posterior(rows[modes]["member"]) for modes in sets]


def _fixed_in(scan: StudyRecord, modes: str) -> dict[str, np.ndarray]:
    fixed = {}
    for label, family in product(modes.split("+"), (FREQUENCY, DAMPING_TIME)):
        if "value" in (spec := scan.config["prior"][family.name]):
            fixed[family.of(label).name] = np.array([spec["value"]])
    return fixed


def _of_sinusoids(scan: StudyRecord, alone: Samples, ln_bayes_factors: dict[str, float]) -> Iterator[str]:
    """`alone` is the fit of one sinusoid."""
    label = next(iter(ln_bayes_factors))
    quantities = (FREQUENCY.of(label), DAMPING_TIME.of(label))
    frequency, damping_time = (estimate_of(each, alone[each.name]) for each in quantities)
    yield f"One alone has {oscillation(frequency, damping_time)}; any other mode in the signal biases that."
    evidences = listed([f"{value:.1f} for {modes}" for modes, value in ln_bayes_factors.items()])
    yield f"Under your own priors, ln B against 220 is {evidences}."
    priors = scan.config["prior"]
    yield f"A priori, f in Hz {prior_in_prose(priors[FREQUENCY.name])},"
    yield f"and τ in s {prior_in_prose(priors[DAMPING_TIME.name])}."
    yield "A sinusoid that the data do not need fills much of its prior."


def _census_caption(sweep: CensusCurves) -> str:
    caption = "The census at every start. The starts share their data, and only the headline's has a verdict."
    if sweep.peak_band:
        caption += " The shading and the bar are the 90% intervals that the uncertainty of the peak's time gives it."
    return caption + " Near the peak and before it, the signal is no sum of modes, so any may seem to be needed."


def _under_own_priors(event: EventFindings) -> Iterator[Drawing]:
    fits = event.own_fits
    followed = [label for label in (FUNDAMENTAL, *event.headline.kerr_tests) if label in fits.modes]
    for drawing in drawings.of_scan(fits.scan, event.peak_uncertainty_ms, followed):
        yield replace(drawing, caption=f"Under your own priors. {drawing.caption}")
    yield from drawings.of_bounds(fits.modes, "bounds")


def _kerr_tests(found: Spectroscopy) -> Iterator[Drawing]:
    headline = found.findings.headline
    for label, own in headline.kerr_tests.items():
        marks = dict.fromkeys(own.test.parameters, 0.0)
        yield from _corner(found, f"kerr_{label}", f"The Kerr test of {label}.", [*headline.remnant, *marks], marks)
    for test in (each for finding in found.findings.further for each in finding.sampled_tests()):
        names = [*test.beside, *(each.name for each in test.quantities)]
        marks = {each.name: each.kerr_value for each in test.quantities if each.kerr_value is not None}
        yield from _corner(found, test.group, test.caption, names, marks)


def _corner(
    found: Spectroscopy, group: str, caption: str, names: Iterable[str], kerr: Mapping[str, float]
) -> Iterator[Drawing]:
    if samples := found.samples(group):
        free = [name for name in dict.fromkeys(names) if np.ptp(samples[name])]
        caption += (
            " The regions hold 50% and 90%, and the lines mark Kerr." if kerr else " The regions hold 50% and 90%."
        )
        yield Drawing(group, caption, partial(plot.corner, samples, parameters=free, truth=kerr, truth_label="Kerr"))


def _backgrounds(found: Spectroscopy, folder: Path) -> Iterator[Drawing]:
    for name, findings in sorted(found.backgrounds.items()):
        background = Background.kept_in(folder / BACKGROUNDS / name)
        if background and background.findings == findings:
            drawing = drawings.of_background(background, f"background_{name}")
            yield replace(drawing, caption=f"{name.replace('_', ', in ')} noise. {drawing.caption}")


def _areas(found: Spectroscopy) -> Iterator[Drawing]:
    if law := found.findings.area_law:
        caption = "The area law."
        if not law.is_test:
            caption = "The areas: a consistency check, as the IMR posterior includes the ringdown."
        elif law.by_end:
            caption += (
                " On the right are the medians and 90% intervals for other cuts, each with the growth's significance "
                "if the other cut stays. The filled points are the cuts that were fixed beforehand: quote only those."
            )
        yield Drawing("areas", caption, partial(plot.areas, found))
