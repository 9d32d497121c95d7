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
from firefly_mpi.findings.topics.census import further_modes
from firefly_mpi.findings.topics.relativity import ImrFit
from firefly_mpi.findings.topics.settings import prior_in_prose
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.physics.parameters import DAMPING_TIME, FREQUENCY
from firefly_mpi.plot import drawings
from firefly_mpi.plot.events import event_overview
from firefly_mpi.plot.posteriors import Samples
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
    yield from _overview(found, _best_fit(found, folder))
    if not event.own_fits.are_made:  # The quick analysis draws only that.
        return
    # The learnt prior's remnant is pooled already.
    groups = [each for each in _REMNANTS if each != "pooled" or not event.headline.is_remnant_learnt]
    if remnants := _remnants(found, groups):
        yield drawings.of_remnants(remnants)
    if event.sweep:
        caption = "The census at every start. The starts share their data, and only the headline's has a verdict."
        if event.sweep.peak_band:
            caption += " The shading and the bar are 90% intervals, from the uncertainty of the peak's time."
        caption += " Near the peak and before it, the signal is no sum of modes, so any may seem to be needed."
        yield Drawing("census", caption, partial(plot.census, found))
    yield from _kerr_tests(found)
    if law := event.area_law:
        caption = "The area law."
        if not law.is_test:
            caption = "The areas: a consistency check, as the IMR posterior includes the ringdown."
        elif law.by_end:
            caption += (
                " On the right are the medians and 90% intervals for other cuts, each with the growth's significance "
                "if the other cut stays. The filled points are the cuts that were fixed beforehand: quote only those."
            )
        yield Drawing("areas", caption, partial(plot.areas, found))


def figures_of_own_fits(found: Spectroscopy, folder: Path) -> Iterator[Drawing]:
    event = found.findings
    if fit := _best_fit(found, folder):
        waveform = next(each for each in drawings.of_run(fit) if each.name == "waveform")
        yield replace(waveform, caption=f"The fit of {'+'.join(fit.config['model']['modes'])}. {waveform.caption}")
    yield from _sinusoids(found, folder)
    followed = [label for label in (FUNDAMENTAL, *event.headline.kerr_tests) if label in event.own_fits.modes]
    yield from drawings.of_scan(event.own_fits.scan, event.peak_uncertainty_ms, followed)
    yield from drawings.of_bounds(event.own_fits.modes, "bounds")
    for name, findings in sorted(found.backgrounds.items()):
        background = Background.kept_in(folder / BACKGROUNDS / name)
        if background and background.findings == findings:
            drawing = drawings.of_background(background, f"background_{name}")
            yield replace(drawing, caption=f"{name.replace('_', ', in ')} noise. {drawing.caption}")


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
    ln_bayes_factors = event.own_fits.sinusoid_fits()
    if not (event.headline.is_confirmed and ln_bayes_factors):
        return
    try:
        scan = read_study(folder / SCAN / archive.STUDY_NAME)
        if not found.has_scan(scan):
            return
        fits = [_scanned(scan, event.place.start, modes) for modes in ln_bayes_factors]
    except InputError:
        return
    remnants = {"the IMR posterior": found.samples("whole"), "the ringdown's remnant": found.samples("ringdown")}
    drawing = drawings.of_sinusoids(fits, remnants, event.headline.found)
    yield replace(drawing, caption=" ".join([drawing.caption, *_of_sinusoids(scan, fits[0], ln_bayes_factors)]))


def _scanned(scan: StudyRecord, start: float, modes: str) -> Samples:
    """A study keeps only the free parameters, so a fixed frequency or damping time is filled in."""
    fixed = {}
    for label, family in product(modes.split("+"), (FREQUENCY, DAMPING_TIME)):
        if "value" in (spec := scan.config["prior"][family.name]):
            fixed[family.of(label).name] = np.array([spec["value"]])
    members = {row["modes"]: row["member"] for row in scan.done if row["start"] == start}
    return fixed | scan.posterior(members[modes])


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
        caption += " The regions hold 50% and 90%." + " The lines mark Kerr." * bool(kerr)
        yield Drawing(group, caption, partial(plot.corner, samples, parameters=free, truth=kerr, truth_label="Kerr"))
