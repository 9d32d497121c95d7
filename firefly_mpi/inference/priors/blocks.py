"""Blocks of the prior. Each holds one parameter, or several that depend on each other."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.inference.priors.distributions import Distribution, Fixed


class Block(Protocol):
    """Arrays have a row for each point, and a column for each of `names`."""

    @property
    def names(self) -> Sequence[str]: ...

    def transform(self, u: np.ndarray) -> np.ndarray:
        """The parameters at points of the unit cube. Uniform points give draws from the prior."""

    def ln_density(self, values: np.ndarray) -> np.ndarray:
        """Normalised, and −∞ where the prior has no weight."""


@dataclass(frozen=True)
class Single:
    name: str
    distribution: Distribution

    @property
    def names(self) -> list[str]:
        return [self.name]

    def transform(self, u: np.ndarray) -> np.ndarray:
        return self.distribution.ppf(u[:, 0])[:, None]

    def ln_density(self, values: np.ndarray) -> np.ndarray:
        return self.distribution.logpdf(values[:, 0])


@dataclass(frozen=True)
class Ordered:
    """Independent draws of one distribution, sorted to ascend."""

    names: Sequence[str]
    distribution: Distribution

    def transform(self, u: np.ndarray) -> np.ndarray:
        values, above = np.empty_like(u), np.ones(len(u))
        for position, level in enumerate(u.T):
            # The least of k uniforms has 1 − CDF = (1 − x)^k, and the other k − 1 are uniform above it.
            above = above * (1 - level) ** (1 / (len(self.names) - position))
            values[:, position] = self.distribution.ppf(1 - above)
        return values

    def straight(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parameters with `u` as each one's own level, and ln of the prior's density in the cube.

        Levels out of order have no weight. A slope there, in place of −∞, leads a sampler out.
        """
        disorder = np.maximum(-np.diff(u), 0).sum(axis=1)
        return self.distribution.ppf(np.sort(u)), math.lgamma(len(self.names) + 1) - 1e20 * disorder

    def ln_density(self, values: np.ndarray) -> np.ndarray:
        unsorted = self.distribution.logpdf(values).sum(axis=1) + math.lgamma(len(self.names) + 1)
        return np.where((np.diff(values) >= 0).all(axis=1), unsorted, -np.inf)


class Constrained:
    """Two parameters' own priors, cut to where the second lies within `bounds` of the first, and normalised again.

    Either may be Fixed, and is then not among the `names`.
    """

    _CELLS = 2**16

    def __init__(self, pair: dict[str, Distribution], bounds: Callable[[np.ndarray], tuple[Any, Any]]) -> None:
        self._first, self._second = pair.values()
        self._bounds = bounds
        self._is_free = np.array([not isinstance(each, Fixed) for each in pair.values()])
        self.names = [name for name, is_free in zip(pair, self._is_free, strict=True) if is_free]
        # The first parameter's marginal prior, tabulated against the levels of its own distribution.
        self._edges = np.linspace(0, 1, self._CELLS + 1)
        chances = self._allowed_levels(self._first.ppf(self._edges[1:] - 0.5 / self._CELLS))[1]
        chances_at_edges = self._allowed_levels(self._first.ppf(np.clip(self._edges, 1e-16, 1 - 1e-16)))[1]
        chances[(chances_at_edges[1:] == 0) | (chances_at_edges[:-1] == 0)] = 0
        if not chances.any():
            first, second = pair
            raise InputError(f"prior.{second}: none of it is allowed at any {first} of the prior. Change one of them.")
        self._ln_probability = math.log(chances.mean())
        self._cumulative = np.concatenate([[0], np.cumsum(chances)]) / chances.sum()

    def _allowed_levels(self, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level of the second parameter's distribution at its lower bound, and the mass up to its upper one."""
        low, high, _ = np.broadcast_arrays(*self._bounds(first), first)
        start = self._second.cdf(np.nextafter(low, -np.inf))
        return start, np.maximum(self._second.cdf(high) - start, 0)

    def transform(self, u: np.ndarray) -> np.ndarray:
        levels = np.full((len(u), 2), 0.5)
        levels[:, self._is_free] = u
        first = self._first.ppf(np.interp(levels[:, 0], self._cumulative, self._edges))
        start, mass = self._allowed_levels(first)
        second = np.clip(self._second.ppf(start + levels[:, 1] * mass), *self._bounds(first))
        return np.column_stack([first, second])[:, self._is_free]

    def ln_density(self, values: np.ndarray) -> np.ndarray:
        both = np.tile([self._first.support()[0], self._second.support()[0]], (len(values), 1)).astype(float)
        both[:, self._is_free] = values
        first, second = both.T
        low, high = self._bounds(first)
        density = self._first.logpdf(first) + self._second.logpdf(second) - self._ln_probability
        return np.where((second >= low) & (second <= high), density, -np.inf)
