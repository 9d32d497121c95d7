"""The prior of all the non-linear parameters θ, as a map from the unit cube."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from firefly_mpi.inference.priors.blocks import Block, Ordered, Single
from firefly_mpi.inference.priors.distributions import Distribution, TruncatedNormal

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
        weighed: further such blocks, which samplers do not draw from. They explore `free`, and weigh by these.
        is_straightened: whether `explore` gives each ordered parameter an axis of its own. A narrow peak in one of
            them is then a flat sheet in the cube, and not a curved one, but only a part of the cube has any weight.
    """

    free: Mapping[str, Distribution]
    fixed: Mapping[str, float] = field(default_factory=dict)
    periodic: frozenset[str] = frozenset()
    joint: Sequence[Block] = ()
    weighed: Sequence[Block] = ()
    is_straightened: bool = False

    @property
    def names(self) -> list[str]:
        return list(self.free)

    @property
    def tied(self) -> set[str]:
        """The free parameters whose prior is not just their own distribution."""
        return {name for block in (*self.joint, *self.weighed) for name in block.names}

    def only(self, names: Collection[str]) -> "ParameterPrior":
        """The prior of these parameters, and of any that it ties to them."""
        joint = [block for block in self.joint if any(name in names for name in block.names)]
        weighed = [block for block in self.weighed if any(name in names for name in block.names)]
        kept = {*names, *(name for block in (*joint, *weighed) for name in block.names)}
        free = {name: each for name, each in self.free.items() if name in kept}
        fixed = {name: value for name, value in self.fixed.items() if name in kept}
        return ParameterPrior(free, fixed, self.periodic & kept, joint, weighed)

    @cached_property
    def _blocks(self) -> list[tuple[Block, list[int]]]:
        """Every block, with its columns."""
        singles = [Single(name, each) for name, each in self.free.items() if name not in self.tied]
        blocks = [*self.joint, *self.weighed, *singles]
        return [(block, [self.names.index(name) for name in block.names]) for block in blocks if block.names]

    def transform(self, u: np.ndarray) -> np.ndarray:
        """The free parameters at points of the unit cube."""
        levels, values = np.clip(u, 1e-16, 1 - 1e-16), np.empty_like(u)
        for block, columns in self._blocks:
            values[:, columns] = block.transform(levels[:, columns])
        return values

    @cached_property
    def explored(self) -> "ParameterPrior":
        """The prior that samplers draw from: this one, with heavier tails wherever a parameter's own are too thin."""
        broadened = {
            name: each.broadened
            for name, each in self.free.items()
            if isinstance(each, TruncatedNormal) and name not in self.tied
        }
        return replace(self, free={**self.free, **broadened}, weighed=()) if broadened or self.weighed else self

    def explore(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The free parameters at points of the unit cube, and ln of the prior's density there over `explored`'s."""
        values = self.explored.transform(u)
        ln_excess = np.zeros(len(u))
        if self.explored is not self:
            ln_excess = self.ln_density(values) - self.explored.ln_density(values)
        for block, columns in self._blocks:
            if self.is_straightened and isinstance(block, Ordered):
                values[:, columns], ln_ordered = block.straight(np.clip(u[:, columns], 1e-16, 1 - 1e-16))
                ln_excess += ln_ordered
        return values, ln_excess

    def named(self, values: np.ndarray) -> Theta:
        fixed = {name: np.array([float(value)]) for name, value in self.fixed.items()}
        return fixed | dict(zip(self.free, values.T, strict=True))

    def ln_density(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros(len(values))
        for block, columns in self._blocks:
            total += block.ln_density(values[:, columns])
        return total
