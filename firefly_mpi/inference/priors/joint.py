"""The prior of all the non-linear parameters θ, as a map from the unit cube."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from firefly_mpi.inference.priors.blocks import Block, Single
from firefly_mpi.inference.priors.distributions import Distribution

# θ by name. Each entry has a value for every point of a batch, or one value for all.
Theta = dict[str, np.ndarray]


@dataclass(frozen=True)
class ParameterPrior:
    """Arrays of values have a row for each point, and a column for each of `names`.

    Attributes:
        free: each free parameter's own distribution.
        fixed: the values of the others.
        periodic: the free parameters whose range is one whole period.
        joint: blocks that tie some of the free parameters together. The rest are independent.
    """

    free: Mapping[str, Distribution]
    fixed: Mapping[str, float] = field(default_factory=dict)
    periodic: frozenset[str] = frozenset()
    joint: Sequence[Block] = ()

    @property
    def names(self) -> list[str]:
        return list(self.free)

    @cached_property
    def _blocks(self) -> list[tuple[Block, list[int]]]:
        """Every block, with its columns."""
        tied = {name for block in self.joint for name in block.names}
        blocks = [*self.joint, *(Single(name, each) for name, each in self.free.items() if name not in tied)]
        return [(block, [self.names.index(name) for name in block.names]) for block in blocks if block.names]

    def transform(self, u: np.ndarray) -> np.ndarray:
        """The free parameters at points of the unit cube."""
        levels, values = np.clip(u, 1e-16, 1 - 1e-16), np.empty_like(u)
        for block, columns in self._blocks:
            values[:, columns] = block.transform(levels[:, columns])
        return values

    def named(self, values: np.ndarray) -> Theta:
        fixed = {name: np.array([float(value)]) for name, value in self.fixed.items()}
        return fixed | dict(zip(self.free, values.T, strict=True))

    def ln_density(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros(len(values))
        for block, columns in self._blocks:
            total += block.ln_density(values[:, columns])
        return total
