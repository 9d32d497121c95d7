"""From several events' results to their combination."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.streams import stream
from firefly_mpi.errors import Caution, InputError, option
from firefly_mpi.inference.population import Hyperposterior, Likelihood, posterior_grid
from firefly_mpi.inference.priors.joint import ParameterPrior
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.pipeline.priors import parameter_prior
from firefly_mpi.results import archive
from firefly_mpi.results.combination import Combination
from firefly_mpi.results.credibility import ln_kernel_density
from firefly_mpi.results.loading import as_outcome, as_record
from firefly_mpi.results.record import Record
from firefly_mpi.results.spectroscopy import BEST, Catalogue, Spectroscopy
from firefly_mpi.results.summary import describe_column

Numbers = dict[str, Any]
_BOOTSTRAPS = 200


def combine_events(results: Sequence[Any], names: list[str], folder: Path | None, overwrite: bool) -> Combination:
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise InputError(f"{option('parameter')}: give one name, or two different ones, such as delta_f_221.")
    every = [each for number, given in enumerate(results, 1) for each in _events(given, f"event {number}", names)]
    events = [(label, record) for label, record in every if record]
    left_out = [label for label, record in every if record is None]
    if left_out and len(events) < 2:
        raise InputError(
            f"combine needs two events or more, and these have no confirmed ringdown: {', '.join(left_out)}."
        )
    _check(events, names)
    priors = [parameter_prior(record.python_priors.config_from(record.config)) for _, record in events]
    supports = np.array([[prior.explored.free[name].support() for name in names] for prior in priors])
    likelihoods = [
        _likelihood(record, prior, names, own) for (_, record), prior, own in zip(events, priors, supports, strict=True)
    ]
    ends = np.array([[axis[[0, -1]] for axis in each.axes] for each in likelihoods])
    supports = np.where(np.isfinite(supports), supports, ends)
    bounds = np.column_stack([supports[:, :, 0].max(axis=0), supports[:, :, 1].min(axis=0)])
    if np.any(bounds[:, 0] >= bounds[:, 1]):
        raise InputError(f"the events' priors of {' and '.join(names)} do not overlap. Analyse them with the same.")
    first = events[0][1]
    numbers, arrays = combined(likelihoods, bounds, names, [first.quantities[name].kerr_value for name in names])
    for (label, record), own in zip(events, numbers["events"], strict=True):
        own |= {"label": label, "posterior": {name: describe_column(record, name) for name in names}}
    numbers["symbols"] = {name: first.quantities[name].symbol for name in names}
    warnings = [
        each.reworded(f"{label}: {each}")
        for label, record in events
        for each in record.warnings
        if each.subject not in names
    ]
    if left_out:
        text = f"These have no confirmed ringdown, and are left out: {', '.join(left_out)}."
        warnings.append(Caution("event-left-out", text))
    combination = Combination(numbers, arrays, [*warnings, *_tail_warnings(events, numbers["common"], names)], {})
    if folder is None:
        return combination
    with files.locked(folder):
        archive.refuse_other_kinds(Combination.path_in(folder))
        files.refuse_to_replace(Combination.path_in(folder), overwrite)
        return combination.written(Pool(), folder)


def _events(given: Any, unnamed: str, names: list[str]) -> Iterator[tuple[str, Record | None]]:
    outcome = as_outcome(given, "each of the results")
    label = (
        unnamed
        if outcome.path is None
        else str(outcome.path.parent if outcome.path.name in archive.ALL_NAMES else outcome.path)
    )
    if isinstance(outcome, Catalogue) and outcome.path:
        for name in outcome.statistics["events"]:
            if name in outcome.failed:
                raise InputError(f"{label}: its event {name} failed. Mend that, or name the others' folders.")
            yield from _events(outcome.path.parent / name, name, names)
    elif isinstance(outcome, Spectroscopy) and outcome.path:
        yield label, _of_event(outcome, outcome.path.parent, names)
    else:
        yield label, as_record(outcome if isinstance(outcome, Record) else given, "each of the results")


def _of_event(event: Spectroscopy, folder: Path, names: list[str]) -> Record | None:
    """The fit in which these are free, with the samples that the event's findings quote. None without a ringdown."""
    if event.statistics.get("signal", {}).get("verdict", "found") != "found":
        return None
    for mode, test in event.statistics["kerr_tests"].items():
        if set(names) <= test["parameters"].keys():
            if test["file"] is None:
                raise InputError(
                    f"{folder}: its test of {mode} has no fit of its own. "
                    f"Add {mode} to spectroscopy.modes, and run it again."
                )
            record = as_record(folder / test["file"])
            samples = event.samples(f"kerr_{mode}")
            # Release 0.2 quoted that fit's own samples, and kept no others.
            return replace(record, posterior=samples, derived={}, warnings=event.warnings) if samples else record
    return as_record(folder / BEST)


def _check(events: list[tuple[str, Record]], names: list[str]) -> None:
    if len(events) < 2:
        raise InputError("combine needs two events or more.")
    seen: dict[str, str] = {}

    def meaning(record: Record) -> tuple[Any, Any]:
        return record.config["model"].get("deviations", "linear"), record.config["model"].get("spectrum", "kerr")

    for label, record in events:
        if absent := [name for name in names if name not in record.exploration.supports or not record.dataset.segments]:
            free = ", ".join(record.exploration.supports)
            raise InputError(
                f"{label}: {absent[0]} is no free non-linear parameter of a ringdown there. It has {free}."
            )
        if meaning(record) != meaning(events[0][1]):
            raise InputError(
                f"{label}: its model.deviations or model.spectrum is not that of {events[0][0]}. Use the same."
            )
        if twin := seen.get(record.dataset.data_id) or _same_time(record, events, label):
            raise InputError(f"{label} and {twin} are of the same event, which would count twice. Leave one out.")
        seen[record.dataset.data_id] = label


def _same_time(record: Record, events: list[tuple[str, Record]], own: str) -> str | None:
    """Another result of recorded strain whose segment overlaps this one's."""
    segment = record.config["segment"]
    for label, other in events:
        is_real = not any("injection" in each.config for each in (record, other)) and segment["reference_time"] > 1e8
        if (
            is_real
            and label != own
            and abs(other.config["segment"]["reference_time"] - segment["reference_time"]) < segment["duration"]
        ):
            return label
    return None


def _likelihood(record: Record, prior: ParameterPrior, names: list[str], bounds: np.ndarray) -> Likelihood:
    def ln_prior(points: np.ndarray) -> np.ndarray:
        if not prior.tied & set(names):
            return np.sum([prior.free[name].logpdf(own) for name, own in zip(names, points.T, strict=True)], axis=0)
        draws = prior.transform(stream(0, "prior").random((100_000 // len(names) ** 2, len(prior.names))))
        return ln_kernel_density(draws[:, [prior.names.index(name) for name in names]], points, bounds)

    return Likelihood.of(np.column_stack([record.posterior[name] for name in names]), bounds, ln_prior)


def combined(
    likelihoods: list[Likelihood], bounds: np.ndarray, names: list[str], null: list[float | None]
) -> tuple[Numbers, dict[str, np.ndarray]]:
    """The statistics and the arrays of a Combination. `null` holds the values of general relativity, if it has any."""
    common, population = (posterior_grid(likelihoods, bounds, is_common) for is_common in (True, False))
    at_null = None
    if None not in null:
        point = [np.array([value]) for value in null], [np.zeros(1)] * len(names)
        at_null = np.array([each.ln_population(*point).item() for each in likelihoods])

    def conclusion(grid: Hyperposterior, repeats: np.ndarray) -> Numbers:
        total = grid.ln_total(repeats)
        shares, found = grid.shares(total), {}
        for index, name in enumerate(names):
            mean = grid.describe(shares, 2 * index)
            found[name] = mean if grid is common else {"mu": mean, "sigma": grid.describe(shares, 2 * index + 1)}
        level = None if at_null is None else min(float(shares[total > repeats @ at_null].sum()), 1.0)
        return {"parameters": found, "credible_level": level}

    count = len(likelihoods)
    numbers: Numbers = {
        key: conclusion(grid, np.ones(count)) for key, grid in (("common", common), ("population", population))
    }
    numbers["events"] = []
    for left_out in np.eye(count):  # For Gaussian events, an event's share is its part of the inverse variance.
        rest, every = conclusion(common, 1 - left_out), numbers["common"]["parameters"]
        shares = {name: max(1 - (every[name]["std"] / rest["parameters"][name]["std"]) ** 2, 0) for name in names}
        numbers["events"].append({"share": shares, "credible_level_without": rest["credible_level"]})
    draws = stream(0, "bootstrap").multinomial(count, np.full(count, 1 / count), _BOOTSTRAPS)
    numbers["bootstrap"] = {
        key: _spread([conclusion(grid, repeats) for repeats in draws])
        for key, grid in (("common", common), ("population", population))
    }
    numbers |= {"null": null, "bounds": bounds.tolist()}
    return numbers, _curves(likelihoods, common, population, names)


def _spread(conclusions: list[Any]) -> Any:
    """The 5% and 95% points, over the bootstrap, of every median and credible level."""
    first = conclusions[0]
    if isinstance(first, dict) and "median" not in first:
        return {key: _spread([each[key] for each in conclusions]) for key in first}
    if first is None:
        return None
    return np.quantile(
        [each["median"] if isinstance(each, dict) else each for each in conclusions], [0.05, 0.95]
    ).tolist()


def _curves(
    likelihoods: list[Likelihood], common: Hyperposterior, population: Hyperposterior, names: list[str]
) -> dict[str, np.ndarray]:
    arrays = {}
    for index, name in enumerate(names):
        arrays[f"{name}/common"] = np.array(
            [common.axes[2 * index], common.marginal(common.shares(common.ln_total()), 2 * index)]
        )
        arrays[f"{name}/mu"], arrays[f"{name}/sigma"] = population.axes[2 * index : 2 * index + 2]
        arrays[f"{name}/population"] = population.marginal(
            population.shares(population.ln_total()), 2 * index, 2 * index + 1
        )
        arrays[f"{name}/events"] = np.array(
            [
                [each.axes[index], np.moveaxis(each.values, index, 0).reshape(len(each.axes[index]), -1).sum(axis=1)]
                for each in likelihoods
            ]
        )
    return arrays


def _tail_warnings(events: list[tuple[str, Record]], common: Numbers, names: list[str]) -> Iterator[Caution]:
    for label, record in events:
        for name in names:
            if not record.posterior[name].min() <= common["parameters"][name]["median"] <= record.posterior[name].max():
                text = (
                    f"The common value of {name} lies beyond every sample of {label}, where its likelihood is only "
                    "extrapolated. The events do not share one value: quote the population."
                )
                yield Caution("events-disagree", text, name)
