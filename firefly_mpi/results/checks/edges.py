"""Where the posterior piles up against a bound of its prior."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.errors import Caution
from firefly_mpi.inference.problem import Problem
from firefly_mpi.physics.parameters import Domain, Parameter

# The outer part of a prior that counts as its edge, and the posterior mass there that means the prior cuts it.
EDGE, PILED_UP = 0.02, 0.03
_SIDES = {"low": "lower edge", "high": "upper edge", "ratio": "bound on the ratio"}


@dataclass(frozen=True)
class Edge:
    """`mass` is the posterior's share there. A natural edge is the parameter's own limit, not the user's choice.

    At a last edge the model ends, so the prior cannot be widened.
    """

    side: str
    name: str
    mass: float
    is_natural: bool = False
    is_last: bool = False

    @property
    def key(self) -> str:
        return f"edge_{self.side}_{self.name}"


def of_parameters(problem: Problem, values: np.ndarray, quantities: Mapping[str, Parameter]) -> Iterator[Edge]:
    """`values` are posterior samples of θ."""
    for (name, distribution), own in zip(problem.parameters.free.items(), values.T, strict=True):
        if name in problem.parameters.periodic:
            continue
        levels = distribution.cdf(own)
        low, high = distribution.support()
        domain = quantities[name].domain
        for side, end, is_there in (("low", low, levels < EDGE), ("high", high, levels > 1 - EDGE)):
            mass = float(np.mean(is_there)) if math.isfinite(end) else 0.0
            yield Edge(side, name, mass, _is_natural(domain, side, end), end in (domain.low, domain.high))


def beyond_reach(problem: Problem, values: np.ndarray) -> Iterator[Caution]:
    """Where the posterior presses on the last point of an unbounded tail that the samplers can reach."""
    prior = problem.parameters
    for (name, explored), own in zip(prior.explored.free.items(), values.T, strict=True):
        (low, high), (first, last) = prior.free[name].support(), explored.ppf(np.array([1e-13, 1 - 1e-13]))
        margin = 0 if explored is prior.free[name] else EDGE * (last - first)
        is_cut = [np.isinf(low) or explored.support()[0] > low, np.isinf(high) or explored.support()[1] < high]
        if np.mean((is_cut[0] & (own <= first + margin)) | (is_cut[1] & (own >= last - margin))) > PILED_UP:
            text = (
                f"The data pull {name} further into the tail of its prior than can be sampled, so the posterior and "
                "the evidence are wrong. Use a wider prior."
            )
            yield Caution("prior-tail", text, name)


def _is_natural(domain: Domain, side: str, end: float) -> bool:
    if domain.isotropic:
        low, high, _ = domain.isotropic
        return math.isclose(end, low if side == "low" else high, abs_tol=1e-2)
    return side == "low" and math.isclose(end, domain.low if domain.usual_low is None else domain.usual_low)


def of_amplitudes(problem: Problem, amplitudes: np.ndarray, names: Sequence[str]) -> Iterator[Edge]:
    """For the first modes, as many as have `names`. `amplitudes` are posterior samples of B."""
    laws = problem.amplitudes.laws
    sizes = np.hypot(amplitudes[:, 0::2], amplitudes[:, 1::2]).reshape(len(amplitudes), len(laws), -1).sum(axis=2)
    for name, law, own in zip(names, laws, sizes.T, strict=False):
        levels = law.cdf(own)
        yield Edge("high", name, float(np.mean(levels > 1 - EDGE)) if math.isfinite(law.high) else 0.0)
        # A log-uniform prior cannot begin at zero, so an absent mode always reaches its lower end.
        yield Edge("low", name, float(np.mean(levels < EDGE)) if law.low and law.kind != "log-uniform" else 0.0)
        if law.relative_to is not None:
            yield Edge("ratio", name, float(np.mean(own > (1 - EDGE) * law.max_ratio * sizes[:, law.relative_to])))


def warnings(edges: Sequence[Edge], effective_samples: float) -> Iterator[Caution]:
    for edge in edges:
        if not edge.is_natural and edge.mass > PILED_UP + 3 * math.sqrt(EDGE / effective_samples):
            remedy = "widen it, unless it is meant"
            if edge.is_last:
                remedy = "the model ends there, so check the start, the modes and the noise, or quote a limit"
            text = (
                f"{edge.mass:.0%} of the posterior of {edge.name} lies in the last {EDGE:.0%} of its prior, at the "
                f"{_SIDES[edge.side]}. The result depends on that bound: {remedy}."
            )
            yield Caution("prior-edge", text, edge.name)
