"""From several events' samples to the numbers of their combination."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.errors import InputError
from firefly_mpi.inference.population import Hyperposterior, Likelihood, posterior_grid
from firefly_mpi.inference.priors.joint import ParameterPrior
from firefly_mpi.pipeline.priors import parameter_prior
from firefly_mpi.results.credibility import ln_kernel_density
from firefly_mpi.results.record import Record

Numbers = dict[str, Any]
_BOOTSTRAPS = 200


def _prior_of(record: Record) -> ParameterPrior:
    return parameter_prior(record.python_priors.config_from(record.config))


def prior_ranges(record: Record, names: list[str]) -> np.ndarray:
    """The two ends of each parameter's prior."""
    free = _prior_of(record).explored.free
    return np.array([free[name].support() for name in names])


def prior_draws(record: Record, name: str) -> np.ndarray:
    return _draws(_prior_of(record), [name])[:, 0]


def _draws(prior: ParameterPrior, names: list[str]) -> np.ndarray:
    draws = prior.transform(stream(0, "prior").random((100_000 // len(names) ** 2, len(prior.names))))
    return draws[:, [prior.names.index(name) for name in names]]


def likelihoods_of(records: Sequence[Record], names: list[str]) -> tuple[list[Likelihood], np.ndarray]:
    """Each event's, and by parameter the range that all their priors allow."""
    supports = np.array([prior_ranges(record, names) for record in records])
    likelihoods = [_likelihood(record, names, own) for record, own in zip(records, supports, strict=True)]
    ends = np.array([[axis[[0, -1]] for axis in each.axes] for each in likelihoods])
    supports = np.where(np.isfinite(supports), supports, ends)
    bounds = np.column_stack([supports[:, :, 0].max(axis=0), supports[:, :, 1].min(axis=0)])
    if np.any(bounds[:, 0] >= bounds[:, 1]):
        raise InputError(f"the events' priors of {' and '.join(names)} do not overlap. Analyse them with the same.")
    return likelihoods, bounds


def _likelihood(record: Record, names: list[str], bounds: np.ndarray) -> Likelihood:
    prior = _prior_of(record)

    def ln_prior(points: np.ndarray) -> np.ndarray:
        if not prior.tied & set(names):
            return np.sum([prior.free[name].logpdf(own) for name, own in zip(names, points.T, strict=True)], axis=0)
        return ln_kernel_density(_draws(prior, names), points, bounds)

    return Likelihood.of(np.column_stack([record.posterior[name] for name in names]), bounds, ln_prior)


def combined(
    likelihoods: list[Likelihood], bounds: np.ndarray, names: list[str], null: list[float | None]
) -> tuple[Numbers, dict[str, np.ndarray]]:
    """The statistics and the arrays of a Combination. `null` holds the values of general relativity, if it has any."""
    common, population = (posterior_grid(likelihoods, bounds, is_common) for is_common in (True, False))
    at_null = None
    if all(value is not None and low <= value <= high for value, (low, high) in zip(null, bounds, strict=True)):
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
    numbers["events"] = [
        {
            "share": dict(zip(names, shares.tolist(), strict=True)),
            "credible_level_without": conclusion(common, 1 - left_out)["credible_level"],
        }
        for shares, left_out in zip(_shares(likelihoods, bounds), np.eye(count), strict=True)
    ]
    draws = stream(0, "bootstrap").multinomial(count, np.full(count, 1 / count), _BOOTSTRAPS)
    numbers["bootstrap"] = {
        key: _spread([conclusion(grid, repeats) for repeats in draws])
        for key, grid in (("common", common), ("population", population))
    }
    numbers |= {"null": null, "bounds": bounds.tolist()}
    return numbers, _curves(likelihoods, common, population, names)


def _shares(likelihoods: list[Likelihood], bounds: np.ndarray) -> np.ndarray:
    """By event and parameter: its part of the inverse variance that the events add to the flat prior's."""
    gains = np.array([[each.precision_gain(axis, *own) for axis, own in enumerate(bounds)] for each in likelihoods])
    gains = np.maximum(gains, np.finfo(float).tiny)
    return gains / gains.sum(axis=0)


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
        arrays[f"{name}/events"] = np.array([[each.axes[index], each.marginal(index)] for each in likelihoods])
    return arrays
