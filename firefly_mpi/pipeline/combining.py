"""From several events' samples to the numbers of their combination."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.errors import InputError
from firefly_mpi.inference.population import Hyperposterior, Likelihood, posterior_grid
from firefly_mpi.inference.priors.joint import ParameterPrior
from firefly_mpi.results.credibility import ln_kernel_density

Numbers = dict[str, Any]
_BOOTSTRAPS = 200


@dataclass(frozen=True)
class Posterior:
    """One event's samples, and the prior that they were drawn under."""

    samples: Mapping[str, np.ndarray]
    prior: ParameterPrior

    def prior_range(self, name: str) -> tuple[float, float]:
        low, high = self.prior.explored.free[name].support()
        return low, high

    def prior_draws(self, names: list[str]) -> np.ndarray:
        """Of shape (draws, names)."""
        count = 100_000 // len(names) ** 2
        draws = self.prior.transform(stream(0, "prior").random((count, len(self.prior.names))))
        return draws[:, [self.prior.names.index(name) for name in names]]


def likelihoods_of(posteriors: Sequence[Posterior], names: list[str]) -> tuple[list[Likelihood], np.ndarray]:
    """Each event's, and by parameter the range that all their priors allow."""
    supports = np.array([[each.prior_range(name) for name in names] for each in posteriors])
    likelihoods = [_likelihood(each, names, own) for each, own in zip(posteriors, supports, strict=True)]
    ends = np.array([[axis[[0, -1]] for axis in each.axes] for each in likelihoods])
    supports = np.where(np.isfinite(supports), supports, ends)
    bounds = np.column_stack([supports[:, :, 0].max(axis=0), supports[:, :, 1].min(axis=0)])
    if np.any(bounds[:, 0] >= bounds[:, 1]):
        raise InputError(f"the events' priors of {' and '.join(names)} do not overlap. Analyse them with the same.")
    return likelihoods, bounds


def _likelihood(posterior: Posterior, names: list[str], bounds: np.ndarray) -> Likelihood:
    prior = posterior.prior

    def ln_prior(points: np.ndarray) -> np.ndarray:
        if not prior.tied & set(names):
            return np.sum([prior.free[name].logpdf(own) for name, own in zip(names, points.T, strict=True)], axis=0)
        return ln_kernel_density(posterior.prior_draws(names), points, bounds)

    return Likelihood.of(np.column_stack([posterior.samples[name] for name in names]), bounds, ln_prior)


@dataclass(frozen=True)
class _Conclusion:
    """What one grid says.

    Attributes:
        means: by parameter, the quantiles and moments of μ, or of the common value.
        widths: those of σ. It is empty where the events share one value.
        credible_level: of general relativity, if the priors allow it.
    """

    means: dict[str, dict[str, float]]
    widths: dict[str, dict[str, float]]
    credible_level: float | None


def combined(
    likelihoods: list[Likelihood], bounds: np.ndarray, names: list[str], null: list[float | None]
) -> tuple[Numbers, dict[str, np.ndarray]]:
    """The statistics and the arrays of a Combination. `null` holds the values of general relativity, if it has any."""
    common, population = (posterior_grid(likelihoods, bounds, is_common) for is_common in (True, False))
    at_null = None
    if all(value is not None and low <= value <= high for value, (low, high) in zip(null, bounds, strict=True)):
        point = [np.array([value]) for value in null], [np.zeros(1)] * len(names)
        at_null = np.array([each.ln_population(*point).item() for each in likelihoods])

    def conclusion(grid: Hyperposterior, repeats: np.ndarray) -> _Conclusion:
        """With each event counted so many times."""
        total = grid.ln_total(repeats)
        shares = grid.shares(total)
        means = {name: grid.describe(shares, 2 * index) for index, name in enumerate(names)}
        widths = {}
        if grid is population:
            widths = {name: grid.describe(shares, 2 * index + 1) for index, name in enumerate(names)}
        level = None if at_null is None else min(float(shares[total > repeats @ at_null].sum()), 1.0)
        return _Conclusion(means, widths, level)

    count = len(likelihoods)
    draws = stream(0, "bootstrap").multinomial(count, np.full(count, 1 / count), _BOOTSTRAPS)
    numbers: Numbers = {}
    bootstrap = {}
    for key, grid in (("common", common), ("population", population)):
        found = conclusion(grid, np.ones(count))
        numbers[key] = _as_stored(found.means, found.widths, found.credible_level)
        bootstrap[key] = _spread([conclusion(grid, repeats) for repeats in draws])
    numbers["events"] = [
        {
            "share": dict(zip(names, shares.tolist(), strict=True)),
            "credible_level_without": conclusion(common, 1 - left_out).credible_level,
        }
        for shares, left_out in zip(_shares(likelihoods, bounds), np.eye(count), strict=True)
    ]
    numbers |= {"bootstrap": bootstrap, "null": null, "bounds": bounds.tolist()}
    return numbers, _curves(likelihoods, common, population, names)


def _shares(likelihoods: list[Likelihood], bounds: np.ndarray) -> np.ndarray:
    """By event and parameter: its part of the inverse variance that the events add to the flat prior's."""
    gains = np.array([[each.precision_gain(axis, *own) for axis, own in enumerate(bounds)] for each in likelihoods])
    gains = np.maximum(gains, np.finfo(float).tiny)
    return gains / gains.sum(axis=0)


def _spread(conclusions: list[_Conclusion]) -> Numbers:
    """The 5% and 95% points, over the bootstrap, of every median and of the credible level."""

    def ends(values: list[float]) -> list[float]:
        return np.quantile(values, [0.05, 0.95]).tolist()

    first = conclusions[0]
    means = {name: ends([each.means[name]["median"] for each in conclusions]) for name in first.means}
    widths = {name: ends([each.widths[name]["median"] for each in conclusions]) for name in first.widths}
    levels = [each.credible_level for each in conclusions if each.credible_level is not None]
    return _as_stored(means, widths, ends(levels) if levels else None)


def _as_stored(means: Mapping[str, object], widths: Mapping[str, object], level: object) -> Numbers:
    """The layout that findings.json has, for a conclusion and for its spread alike."""
    parameters = dict(means)
    for name, width in widths.items():
        parameters[name] = {"mu": means[name], "sigma": width}
    return {"parameters": parameters, "credible_level": level}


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
