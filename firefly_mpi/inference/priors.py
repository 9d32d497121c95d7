"""The prior of the non-linear parameters θ, as a map from the unit cube."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

Theta = dict[str, np.ndarray]


class Distribution(Protocol):
    """The part of a frozen scipy distribution that is used. The common ones are below, as scipy's are slow to load."""

    def ppf(self, u: Any) -> Any: ...
    def cdf(self, x: Any) -> Any: ...
    def logpdf(self, x: Any) -> Any: ...
    def support(self) -> tuple[float, float]: ...


# For each scale: the function of x that is uniform, its inverse, and its slope.
_SCALES: dict[str, tuple[Any, Any, Any]] = {
    "linear": (lambda x: x, lambda y: y, np.ones_like),
    "log": (np.log, np.exp, np.reciprocal),
    "polar angle": (lambda x: -np.cos(x), lambda y: np.arccos(-y), np.sin),
    "latitude": (np.sin, np.arcsin, np.cos),
}


@dataclass(frozen=True)
class Uniform:
    """Uniform between bounds, in x itself, in its logarithm, or on the sphere."""

    low: float
    high: float
    scale: str = "linear"

    def _ends(self) -> tuple[float, float]:
        forward = _SCALES[self.scale][0]
        return forward(self.low), forward(self.high)

    def ppf(self, u: np.ndarray) -> np.ndarray:
        start, end = self._ends()
        return np.minimum(np.maximum(_SCALES[self.scale][1](start + u * (end - start)), self.low), self.high)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        start, end = self._ends()
        return (_SCALES[self.scale][0](np.clip(x, self.low, self.high)) - start) / (end - start)

    def logpdf(self, x: np.ndarray) -> np.ndarray:
        start, end = self._ends()
        inside = np.clip(x, self.low, self.high)
        with np.errstate(divide="ignore"):
            return np.where(x == inside, np.log(_SCALES[self.scale][2](inside) / (end - start)), -np.inf)

    def support(self) -> tuple[float, float]:
        return self.low, self.high


@dataclass(frozen=True)
class ParameterPrior:
    """Independent free parameters, and fixed ones. Those in `ordered` share a distribution, and come out ascending."""

    free: Mapping[str, Distribution]
    fixed: Mapping[str, float] = field(default_factory=dict)
    periodic: frozenset[str] = frozenset()
    ordered: Sequence[str] = ()

    @property
    def names(self) -> list[str]:
        return list(self.free)

    def transform(self, u: np.ndarray) -> np.ndarray:
        """The free parameters, by point and in the order of `names`."""
        levels = dict(zip(self.free, np.clip(u, 1e-16, 1 - 1e-16).T, strict=True))
        above: Any = 1.0
        for position, name in enumerate(self.ordered):
            # The least of k uniforms has 1 − CDF = (1 − x)^k, and the other k − 1 are uniform above it.
            above = above * (1 - levels[name]) ** (1 / (len(self.ordered) - position))
            levels[name] = 1 - above
        values = np.empty_like(u)
        for column, (name, distribution) in enumerate(self.free.items()):
            values[:, column] = distribution.ppf(levels[name])
        return values

    def named(self, values: np.ndarray) -> Theta:
        """θ by name. A fixed parameter has one entry, which stands for all points."""
        fixed = {name: np.array([float(value)]) for name, value in self.fixed.items()}
        return fixed | dict(zip(self.free, values.T, strict=True))

    def ln_density(self, values: np.ndarray) -> np.ndarray:
        total = np.full(len(values), math.lgamma(len(self.ordered) + 1))
        for distribution, column in zip(self.free.values(), values.T, strict=True):
            total += distribution.logpdf(column)
        return total
