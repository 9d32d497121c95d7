"""The prior of one mode's amplitude A, and the density in B that it implies.

A mode has n pairs, with moduli r₁ … rₙ and uniform phases, and A = Σ r. A pair's area element is r dr dφ, so a density
p(r₁ … rₙ) is p / Π (2π r) in B. Between the bounds on A, the kinds of law are:

    kind            uniform in          density in B goes as
    flat            A                   1 / (Π r × Aⁿ⁻¹)
    uniform-ratio   A                   the same, over the bound that the ratio sets
    log-uniform     ln A                1 / (Π r × Aⁿ)
    flat-b          A²ⁿ                 1
    gaussian        exp(−r² / 2σ²)      exp(−Σ r² / 2σ²)

In the first three the pairs share A uniformly. Those shares have the density (n − 1)! / Aⁿ⁻¹.
"""

import math
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class AmplitudeLaw:
    """One mode's prior.

    Attributes:
        kind: one of those above.
        low, high: the bounds on A.
        sigma: of each entry of B, for "gaussian".
        max_ratio, relative_to: A is also at most `max_ratio` times that of the mode with this index, its parent. A
            "uniform-ratio" is flat below that bound, and normalised there, so it leaves the parent's prior as it is.
        pairs: how many the mode has.
    """

    kind: str
    low: float = 0.0
    high: float = math.inf
    sigma: float = math.inf
    max_ratio: float = math.inf
    relative_to: int | None = None
    pairs: int = 1

    def _uniform_variable(self, amplitude: np.ndarray | float) -> np.ndarray:
        """The increasing function of A in which the prior is uniform."""
        if self.kind == "gaussian":
            return -np.expm1(-0.5 * np.square(np.divide(amplitude, self.sigma)))
        if self.kind == "log-uniform":
            return np.log(amplitude)
        power = 2 * self.pairs if self.kind == "flat-b" else 1
        return np.power(amplitude, power, dtype=float)

    def _amplitude_at(self, variable: np.ndarray) -> np.ndarray:
        """The inverse of `_uniform_variable`."""
        if self.kind == "gaussian":
            below_one = np.minimum(variable, 1 - 1e-16)
            return self.sigma * np.sqrt(-2 * np.log1p(-below_one))
        if self.kind == "log-uniform":
            return np.exp(variable)
        if self.kind == "flat-b":
            return variable ** (1 / (2 * self.pairs))
        return variable

    @property
    def _span(self) -> float:
        """The range of the uniform variable."""
        return float(self._uniform_variable(self.high) - self._uniform_variable(self.low))

    def cdf(self, amplitude: np.ndarray) -> np.ndarray:
        inside = np.clip(amplitude, self.low, self.high)
        return (self._uniform_variable(inside) - self._uniform_variable(self.low)) / self._span

    def ppf(self, u: np.ndarray) -> np.ndarray:
        """The inverse of `cdf`."""
        return self._amplitude_at(self._uniform_variable(self.low) + u * self._span)

    def shares(self, u: np.ndarray) -> np.ndarray:
        """How the pairs divide A, from uniform numbers with one column fewer than there are pairs.

        The shares have a Dirichlet distribution. So each pair in turn takes a beta-distributed part of what is left.
        """
        from scipy.special import betaincinv

        concentration = 2 if self.kind == "flat-b" else 1  # Flat in B is r dr in each modulus.
        shares = np.ones((len(u), self.pairs))
        for pair, levels in enumerate(u.T):
            later_pairs = self.pairs - 1 - pair
            taken = betaincinv(concentration, concentration * later_pairs, levels)
            shares[:, pair] *= taken
            shares[:, pair + 1 :] *= 1 - taken[:, None]
        return shares

    @property
    def pair_power(self) -> int:
        """The density in B is divided by each pair's modulus to this power."""
        return 0 if self.kind in ("gaussian", "flat-b") else 1

    @property
    def mode_power(self) -> int:
        """The density in B is divided by A to this power."""
        if self.kind in ("gaussian", "flat-b"):
            return 0
        if self.kind == "log-uniform":
            return self.pairs
        return self.pairs - 1

    @property
    def ln_constant(self) -> float:
        """ln of the factor that normalises the density in B."""
        if self.kind == "gaussian":
            factor = self.sigma ** (-2 * self.pairs)
        elif self.kind == "flat-b":
            factor = math.factorial(2 * self.pairs)
        else:
            factor = math.factorial(self.pairs - 1)
        return math.log(factor / self._span) - self.pairs * math.log(2 * math.pi)
