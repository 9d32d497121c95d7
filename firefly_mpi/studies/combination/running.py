"""From the events to their combination, with its verdict."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi.errors import InputError, option
from firefly_mpi.findings import deciding, documents
from firefly_mpi.findings.measuring.mocks.catalogues import catalogue_tests
from firefly_mpi.findings.measuring.profiles import level_of_zero, limit_sensitivity, profile_of, profile_on_grid
from firefly_mpi.findings.records import Agreement, Shape
from firefly_mpi.findings.wording import catalogues
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.pipeline.combining import Numbers, combined, likelihoods_of
from firefly_mpi.results import archive
from firefly_mpi.results.assessment import FINDINGS_FILES, write_findings
from firefly_mpi.results.combination import Combination
from firefly_mpi.results.credibility import information
from firefly_mpi.results.summary import describe_column
from firefly_mpi.studies.combination import warnings
from firefly_mpi.studies.combination.events import Event, admitted


def combine_events(results: Sequence[Any], names: list[str], folder: Path | None, overwrite: bool) -> Combination:
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise InputError(f"{option('parameter')}: give one name, or two different ones, such as delta_f_221.")
    events, left_out = admitted(results, names)
    quantities = events[0].record.quantities
    null = [quantities[name].kerr_value for name in names]
    likelihoods, shared_ranges = likelihoods_of([each.posterior for each in events], names)
    numbers, arrays = combined(likelihoods, shared_ranges, names, null)
    for event, own in zip(events, numbers["events"], strict=True):
        own["label"] = event.label
        own["posterior"] = {}
        for name in names:
            own["posterior"][name] = describe_column(event.record, name) | {"shape": _own_shape(event, name).value}
    outliers = {name: _outliers(events, name, numbers["common"]["parameters"][name]["median"]) for name in names}
    for name, bounds in zip(names, numbers["bounds"], strict=True):
        _add_shapes(numbers, arrays, name, bounds, has_outliers=bool(outliers[name]))
    numbers["symbols"] = {name: quantities[name].symbol for name in names}
    numbers |= _verdict(events, has_level=numbers["common"]["credible_level"] is not None)
    combination = Combination(numbers, arrays, warnings.of_combination(events, left_out, outliers), {})
    return _written(combination, folder, overwrite) if folder else combination


def _verdict(events: list[Event], has_level: bool) -> Numbers:
    """A credible level is no false-alarm probability, so only mock catalogues decide."""
    if not has_level:
        return {"verdict": Agreement.UNTESTED.value, "p_value": None}
    if lacking := [each.label for each in events if each.mocks is None]:
        said = catalogues.without_mocks(lacking, len(events))
        return {"verdict": Agreement.UNCALIBRATED.value, "p_value": None, "verdict_in_words": said}
    tests = catalogue_tests([each.mocks for each in events if each.mocks])
    return documents.of_catalogue(tests, deciding.catalogue(tests), sorted({each.waveforms for each in events}))


def _own_shape(event: Event, name: str) -> Shape:
    posterior = event.posterior
    samples = posterior.samples[name]
    of_prior = posterior.prior_draws([name])[:, 0]
    profile = profile_of(samples, posterior.prior_range(name), information(samples, of_prior))
    return deciding.shape(profile)


def _outliers(events: list[Event], name: str, common: float) -> list[str]:
    """The labels of the events whose samples all lie on one side of the common value."""
    samples = {event.label: event.record.posterior[name] for event in events}
    return [label for label, own in samples.items() if not own.min() <= common <= own.max()]


def _add_shapes(
    numbers: Numbers, arrays: dict[str, np.ndarray], name: str, bounds: list[float], has_outliers: bool
) -> None:
    """They say which posteriors an interval sums up."""
    low, high = bounds
    population = numbers["population"]["parameters"][name]
    shares = arrays[f"{name}/population"]
    axis, common_shares = arrays[f"{name}/common"]
    of_common = profile_on_grid(axis, common_shares, edges=(low, high))
    of_mean = profile_on_grid(arrays[f"{name}/mu"], shares.sum(axis=1), edges=(low, high))
    common_shape = Shape.EXTRAPOLATED if has_outliers else deciding.shape(of_common)
    numbers["common"]["parameters"][name]["shape"] = common_shape.value
    population["mu"]["shape"] = deciding.shape(of_mean).value
    widths = arrays[f"{name}/sigma"]
    width_shares = shares.sum(axis=0)
    sensitivity = limit_sensitivity(widths, width_shares, population["sigma"]["q90"], (high - low) / 2)
    population["sigma"]["limit_is_the_priors"] = deciding.is_set_by_the_bound(sensitivity)
    population["sigma"]["is_above_zero"] = deciding.is_above_zero(level_of_zero(widths, width_shares))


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
