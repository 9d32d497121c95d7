"""From the events to their combination, with its verdict and its warnings."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi.errors import Caution, InputError, option
from firefly_mpi.findings import deciding
from firefly_mpi.findings.measuring.profiles import limit_sensitivity, profile_on_grid
from firefly_mpi.findings.records import Agreement
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.pipeline.combining import combined, likelihoods_of
from firefly_mpi.results import archive
from firefly_mpi.results.assessment import FINDINGS_FILES, write_findings
from firefly_mpi.results.combination import Combination
from firefly_mpi.results.findings import number
from firefly_mpi.results.summary import describe_column
from firefly_mpi.studies.combination.events import Event, admitted

Numbers = dict[str, Any]
# Starts are the same if they agree to this share.
_SAME_START = 0.02


def combine_events(results: Sequence[Any], names: list[str], folder: Path | None, overwrite: bool) -> Combination:
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise InputError(f"{option('parameter')}: give one name, or two different ones, such as delta_f_221.")
    events, left_out = admitted(results, names)
    quantities = events[0].record.quantities
    null = [quantities[name].kerr_value for name in names]
    numbers, arrays = combined(*likelihoods_of([each.record for each in events], names), names, null)
    for event, own in zip(events, numbers["events"], strict=True):
        own["label"] = event.label
        own["posterior"] = {name: describe_column(event.record, name) for name in names}
    for name, bounds in zip(names, numbers["bounds"], strict=True):
        _mark_what_the_prior_sets(numbers, arrays, name, bounds)
    numbers["symbols"] = {name: quantities[name].symbol for name in names}
    # A credible level is no false-alarm probability, so it decides nothing.
    numbers["verdict"] = (Agreement.UNTESTED if None in null else Agreement.UNCALIBRATED).value
    numbers["p_value"] = None
    warnings = [
        *_own_warnings(events, names),
        *_of_left_out(left_out),
        *_of_starts(events),
        *_of_tails(events, numbers["common"], names),
    ]
    combination = Combination(numbers, arrays, warnings, {})
    return _written(combination, folder, overwrite) if folder else combination


def _mark_what_the_prior_sets(numbers: Numbers, arrays: dict[str, np.ndarray], name: str, bounds: list[float]) -> None:
    low, high = bounds
    population = numbers["population"]["parameters"][name]
    shares = arrays[f"{name}/population"]
    axis, common_shares = arrays[f"{name}/common"]
    of_common = profile_on_grid(axis, common_shares, edges=(low, high))
    of_mean = profile_on_grid(arrays[f"{name}/mu"], shares.sum(axis=1), edges=(low, high))
    numbers["common"]["parameters"][name]["shape"] = deciding.shape(of_common).value
    population["mu"]["shape"] = deciding.shape(of_mean).value
    widths = arrays[f"{name}/sigma"]
    sensitivity = limit_sensitivity(widths, shares.sum(axis=0), population["sigma"]["q90"], (high - low) / 2)
    population["sigma"]["limit_is_the_priors"] = deciding.is_set_by_the_bound(sensitivity)


def _written(combination: Combination, folder: Path, overwrite: bool) -> Combination:
    path = Combination.path_in(folder)
    with files.locked(folder):
        archive.refuse_other_kinds(path)
        files.refuse_to_replace(path, overwrite)
        for name in FINDINGS_FILES:
            if (folder / name).exists() and not path.exists():
                raise InputError(
                    f"{folder / name} is not a combination's, and would be replaced. Move it, or choose another folder."
                )
        written = combination.written(Pool(), folder)
        write_findings(written, folder)
        return written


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


def _of_tails(events: list[Event], common: Numbers, names: list[str]) -> Iterator[Caution]:
    for event in events:
        for name in names:
            samples = event.record.posterior[name]
            if not samples.min() <= common["parameters"][name]["median"] <= samples.max():
                text = (
                    f"The common value of {name} lies beyond every sample of {event.label}, where its likelihood is "
                    "only extrapolated. The events do not share one value: quote the population."
                )
                yield Caution("events-disagree", text, name)
