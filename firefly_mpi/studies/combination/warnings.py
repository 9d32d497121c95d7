"""The reasons not to trust a combination."""

from collections.abc import Iterator, Mapping

import numpy as np

from firefly_mpi.errors import Caution
from firefly_mpi.results.findings import number
from firefly_mpi.studies.combination.events import Event

# Starts are the same if they agree to this share.
_SAME_START = 0.02


def of_combination(events: list[Event], left_out: list[str], outliers: Mapping[str, list[str]]) -> list[Caution]:
    """`outliers` has, for each parameter, the events whose samples do not reach the common value."""
    names = list(outliers)
    return [
        *_own_warnings(events, names),
        *_of_left_out(left_out),
        *_of_faint_modes(events),
        *_of_starts(events),
        *_of_priors(events, names),
        *_of_outliers(outliers),
    ]


def _own_warnings(events: list[Event], names: list[str]) -> Iterator[Caution]:
    for event in events:
        for warning in event.record.warnings:
            if warning.subject not in names:
                yield warning.reworded(f"{event.label}: {warning}")


def _of_left_out(labels: list[str]) -> Iterator[Caution]:
    if labels:
        yield Caution("event-left-out", f"These have no confirmed ringdown, and are left out: {', '.join(labels)}.")


def _of_starts(events: list[Event]) -> Iterator[Caution]:
    """In masses, unless an event has no reference mass."""
    places = [each.place for each in events]
    starts = [each.start_mass for each in places if each.start_mass is not None]
    unit = "M"
    if len(starts) < len(events):
        starts = [each.start_ms for each in places]
        unit = "ms"
    if np.ptp(starts) > _SAME_START * np.abs(starts).max():
        first, last = (f"{number(starts[at], '.3g')} {unit} ({events[at].label})" for at in np.argsort(starts)[[0, -1]])
        yield Caution(
            "starts-differ",
            f"The events start from {first} to {last}. A sum of modes errs differently at each start, so their "
            "parameters may not measure the same thing. Analyse them from one start, in masses.",
        )


def _of_faint_modes(events: list[Event]) -> Iterator[Caution]:
    for mode in sorted({mode for event in events for mode in event.faint_modes}):
        labels = ", ".join(event.label for event in events if mode in event.faint_modes)
        yield Caution(
            "mode-too-faint",
            f"These runs hardly show {mode}: {labels}. Under its own prior each would favour whatever deviation hides "
            "that mode best. So they were measured again, by the model of `spectroscopy`, and those samples are used.",
            mode,
        )


def _of_priors(events: list[Event], names: list[str]) -> Iterator[Caution]:
    for name in names:
        lows, highs = np.array([event.posterior.prior_range(name) for event in events]).T
        if len(set(lows)) > 1 or len(set(highs)) > 1:
            low = f"{lows.max():g} ({events[lows.argmax()].label})"
            high = f"{highs.min():g} ({events[highs.argmin()].label})"
            yield Caution(
                "priors-differ",
                f"The events' priors of {name} have different ranges. The common value and μ are confined to what they "
                f"all allow, from {low} to {high}. Analyse them with one range.",
                name,
            )


def _of_outliers(outliers: Mapping[str, list[str]]) -> Iterator[Caution]:
    for name, labels in outliers.items():
        if labels:
            yield Caution(
                "events-disagree",
                f"The common value of {name} lies beyond every sample of {', '.join(labels)}. "
                "Unless a narrow prior forces that, the events do not share one value: quote the population.",
                name,
            )
