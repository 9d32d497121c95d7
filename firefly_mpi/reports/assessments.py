"""What goes on the page of a background, an event, a catalogue or a combination."""

from collections.abc import Iterator
from functools import partial

import tomli_w

import firefly_mpi.plot as plot
from firefly_mpi._util.drawings import Drawing
from firefly_mpi.findings.wording import openings
from firefly_mpi.plot import drawings
from firefly_mpi.reports.event_figures import figures_of_event
from firefly_mpi.reports.layout import Contents
from firefly_mpi.reports.settings import about, settings_tables
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.background import Background
from firefly_mpi.results.combination import Combination
from firefly_mpi.results.priors import deviation_priors
from firefly_mpi.results.spectroscopy import Catalogue, Spectroscopy


def contents_of(found: Assessment) -> Contents:
    """That of an earlier release opens with the advice not to quote it, in the place of the warnings."""
    has_event = "segment" in found.config
    deviations = deviation_priors(found.statistics) if isinstance(found, Spectroscopy) else {}
    outdated = found.sentences[-1:] if found.is_outdated else []
    return Contents(
        title=found.title,
        opening=["An earlier release made these results, so they have no summary."] if outdated else _opening(found),
        warnings=[*outdated, *found.warnings],
        drawings=list(_figures(found)),
        tables=found.tables,
        subtitle=about(found.config) if has_event else "",
        sentences=found.sentences,
        paper=None if outdated else found.paper,
        appendix=settings_tables(found.config, deviations) if has_event else {},
        config=tomli_w.dumps(found.config),
    )


def _opening(found: Assessment) -> list[str]:
    if isinstance(found, Background):
        return list(openings.of_background(found.statistics))
    if isinstance(found, Catalogue):
        return list(openings.of_catalogue(found.statistics["events"]))
    if isinstance(found, Combination):
        return found.opening
    return list(openings.of_event(found.statistics))


def _figures(found: Assessment) -> Iterator[Drawing]:
    if isinstance(found, Background):
        yield drawings.of_background(found)
    elif isinstance(found, Combination):
        caption = "Left: each event's likelihood, and their product. Right: the population's 50% and 90% regions."
        yield Drawing("population", caption, partial(plot.population, found))
    elif isinstance(found, Catalogue) and len(found.failed) < len(found.statistics["events"]):
        caption = "Each event's remnant by its ringdown, in the detector frame: medians and 90% intervals."
        yield Drawing("remnants", caption, partial(plot.catalogue, found))
    elif isinstance(found, Spectroscopy) and found.path:
        yield from figures_of_event(found, found.path.parent)
