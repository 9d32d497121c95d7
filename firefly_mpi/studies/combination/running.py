"""From the events to their combination, with its verdict."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from firefly_mpi._util import files
from firefly_mpi.errors import InputError, option
from firefly_mpi.findings import deciding
from firefly_mpi.findings.documents import Document, of_catalogue
from firefly_mpi.findings.measuring.mocks.catalogues import catalogue_tests
from firefly_mpi.findings.measuring.profiles import at_zero, limit_sensitivity, profile_of, profile_on_grid
from firefly_mpi.findings.records import Agreement, Profile, Shape
from firefly_mpi.findings.wording import catalogues
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.pipeline.combining import Combined, combined, likelihoods_of
from firefly_mpi.results import ownership
from firefly_mpi.results.assessment import write_findings
from firefly_mpi.results.combination import Combination
from firefly_mpi.results.credibility import information
from firefly_mpi.results.summary import describe_column
from firefly_mpi.studies.combination import documents, warnings
from firefly_mpi.studies.combination.documents import Forms
from firefly_mpi.studies.combination.events import Event, admitted


def combine_events(results: Sequence[Any], names: list[str], folder: Path | None, overwrite: bool) -> Combination:
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise InputError(f"{option('parameter')}: give one name, or two different ones, such as delta_f_221.")
    events, left_out, of_catalogues = admitted(results, names)
    quantities = events[0].record.quantities
    null = [quantities[name].kerr_value for name in names]
    likelihoods, shared_ranges = likelihoods_of([each.posterior for each in events], names)
    found = combined(likelihoods, shared_ranges, names, null)
    outliers = {name: _outliers(events, name, found.common.means[name].median) for name in names}
    forms = {
        name: _forms(found, events, name, bounds, has_outliers=bool(outliers[name]))
        for name, bounds in zip(names, shared_ranges.tolist(), strict=True)
    }
    numbers: Document = documents.of_combined(found, forms) | {"null": null, "bounds": shared_ranges.tolist()}
    numbers["events"] = []
    for at, event in enumerate(events):
        posterior = {name: describe_column(event.record, name) for name in names}
        numbers["events"].append(documents.of_event(found, forms, at, event.label, posterior))
    numbers["symbols"] = {name: quantities[name].symbol for name in names}
    returned_prior = all(each["shape"] == Shape.PRIOR for each in numbers["common"]["parameters"].values())
    numbers |= _verdict(events, found.common.credible_level is not None, returned_prior)
    every_warning = [*of_catalogues, *warnings.of_combination(events, left_out, outliers)]
    combination = Combination(numbers, found.curves, every_warning, {})
    return _written(combination, folder, overwrite) if folder else combination


def _verdict(events: list[Event], has_level: bool, returned_prior: bool) -> Document:
    """A credible level is no false-alarm probability, so only mock catalogues decide."""
    if not has_level:
        return {"verdict": Agreement.UNTESTED.value, "p_value": None}
    if lacking := [each.label for each in events if each.mocks is None]:
        said = catalogues.without_mocks(lacking, len(events))
        return {"verdict": Agreement.UNCALIBRATED.value, "p_value": None, "verdict_in_words": said}
    tests = catalogue_tests([each.mocks for each in events if each.mocks])
    return of_catalogue(tests, deciding.catalogue(tests, returned_prior), sorted({each.waveforms for each in events}))


def _own_profile(event: Event, name: str) -> Profile:
    posterior = event.posterior
    samples = posterior.samples[name]
    of_prior = posterior.prior_draws([name])[:, 0]
    return profile_of(samples, posterior.prior_range(name), information(samples, of_prior))


def _outliers(events: list[Event], name: str, common: float) -> list[str]:
    """The labels of the events whose samples all lie on one side of the common value."""
    samples = {event.label: event.record.posterior[name] for event in events}
    return [label for label, own in samples.items() if not own.min() <= common <= own.max()]


def _forms(found: Combined, events: list[Event], name: str, bounds: list[float], has_outliers: bool) -> Forms:
    low, high = bounds
    shares = found.curves[f"{name}/population"]
    axis, common_shares = found.curves[f"{name}/common"]
    of_common = profile_on_grid(axis, common_shares, edges=(low, high))
    of_mean = profile_on_grid(found.curves[f"{name}/mu"], shares.sum(axis=1), edges=(low, high))
    widths = found.curves[f"{name}/sigma"]
    width_shares = shares.sum(axis=0)
    sensitivity = limit_sensitivity(widths, width_shares, found.population.widths[name].q90, (high - low) / 2)
    return Forms(
        of_events=[_own_profile(event, name) for event in events],
        common=of_common,
        mean=of_mean,
        is_extrapolated=has_outliers,
        limit_is_the_priors=deciding.is_set_by_the_bound(sensitivity),
        is_above_zero=deciding.is_above_zero(*at_zero(widths, width_shares)),
    )


def _written(combination: Combination, folder: Path, overwrite: bool) -> Combination:
    path = Combination.path_in(folder)
    with files.locked(folder):
        ownership.claim_result(path, overwrite)
        written = combination.written(Pool(), folder)
        write_findings(written, folder)
        return written
