"""The target prior of the linear amplitudes B, and the analytic auxiliary priors that stand in for it.

B is a row of pairs. A mode has one pair or more; its amplitude A is the sum of their moduli, and their phases are
uniform. The moduli of several pairs share A uniformly, unless the prior is flat or Gaussian in B.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH
from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes import kernels
from firefly_mpi.inference.priors.joint import Theta

LogDensity = Callable[[np.ndarray, Theta], np.ndarray]
# A Gaussian of this width, in units of the bound, is the one that needs the smallest weights to fill a disc.
AUXILIARY_WIDTH = 0.7


@dataclass(frozen=True)
class AmplitudeLaw:
    """One mode's prior: "flat", "flat-b" or "log-uniform" from `low` to `high`, or "gaussian" in B.

    With `relative_to`, the index of another mode, A is also at most `max_ratio` times that mode's. A
    "uniform-ratio" is flat below that bound, and normalised there, so it leaves the other mode's prior as it is.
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
        return np.power(amplitude, 2 * self.pairs if self.kind == "flat-b" else 1, dtype=float)

    @property
    def _span(self) -> float:
        return float(self._uniform_variable(self.high) - self._uniform_variable(self.low))

    def cdf(self, amplitude: np.ndarray) -> np.ndarray:
        inside = np.clip(amplitude, self.low, self.high)
        return (self._uniform_variable(inside) - self._uniform_variable(self.low)) / self._span

    def ppf(self, u: np.ndarray) -> np.ndarray:
        variable = self._uniform_variable(self.low) + u * self._span
        if self.kind == "gaussian":
            return self.sigma * np.sqrt(-2 * np.log1p(-np.minimum(variable, 1 - 1e-16)))
        if self.kind == "log-uniform":
            return np.exp(variable)
        return variable ** (1 / (2 * self.pairs)) if self.kind == "flat-b" else variable

    def shares(self, u: np.ndarray) -> np.ndarray:
        """How the pairs divide A, from one level fewer than there are pairs: a Dirichlet distribution, pair by pair."""
        from scipy.special import betaincinv

        concentration = 2 if self.kind == "flat-b" else 1
        shares = np.ones((len(u), self.pairs))
        for pair, levels in enumerate(u.T):
            taken = betaincinv(concentration, concentration * (self.pairs - 1 - pair), levels)
            shares[:, pair] *= taken
            shares[:, pair + 1 :] *= 1 - taken[:, None]
        return shares

    @property
    def powers(self) -> tuple[int, int]:
        """The density in B is divided by each pair's modulus to the first of these, and by A to the second."""
        if self.kind in ("gaussian", "flat-b"):
            return 0, 0
        return 1, self.pairs - 1 + (self.kind == "log-uniform")

    @property
    def ln_constant(self) -> float:
        factor = {"gaussian": self.sigma ** (-2 * self.pairs), "flat-b": math.factorial(2 * self.pairs)}
        of_shares = math.factorial(self.pairs - 1)
        return math.log(factor.get(self.kind, of_shares) / self._span) - self.pairs * math.log(2 * math.pi)


class AmplitudePrior:
    """The product of the modes' laws, cut to their bounds on ratios and normalised again.

    A `log_density` of the user's takes the place of that product, within its bounds. The laws then guide the draws.
    """

    def __init__(self, laws: Sequence[AmplitudeLaw], log_density: LogDensity | None = None) -> None:
        self.laws = list(laws)
        self.log_density = log_density
        self.pairs_per_mode = laws[0].pairs
        self.has_ratios = any(law.relative_to is not None for law in laws)
        self.table = np.zeros((len(laws), kernels.PRIOR_COLUMNS))
        for row, law in zip(self.table, laws, strict=True):
            row[[kernels.LOW, kernels.HIGH, kernels.PRECISION]] = law.low, law.high, law.sigma**-2
            row[[kernels.PAIR_POWER, kernels.MODE_POWER]] = law.powers
            row[[kernels.RATIO, kernels.PARENT]] = law.max_ratio, -1 if law.relative_to is None else law.relative_to
            row[kernels.UNIFORM_RATIO] = law.kind == "uniform-ratio"
        self.ln_ratio_probability = self._ln_ratio_probability() if self.has_ratios else 0.0
        self.ln_constant = sum(law.ln_constant for law in laws) - self.ln_ratio_probability
        self.widths = np.repeat([self._width(index) for index in range(len(laws))], 2 * self.pairs_per_mode)
        # For each pair: the power of its modulus by which the density falls, and where that ends, squared, in widths.
        by_mode = [law.powers[0] + law.powers[1] / law.pairs for law in laws]
        self.steepness = np.repeat(by_mode, self.pairs_per_mode)
        self.floors = (np.repeat([law.low for law in laws], self.pairs_per_mode) / self.widths[::2]) ** 2
        # For each pair, the least modulus at which `log_density` has far more weight than the laws, or else 0.
        self.finest = np.zeros(len(self.widths) // 2)

    def _width(self, mode: int) -> float:
        law = self.laws[mode]
        by_ratio = math.inf if law.relative_to is None else law.max_ratio * self._width(law.relative_to)
        return min(law.sigma, AUXILIARY_WIDTH * law.high / law.pairs, by_ratio)

    def _ln_ratio_probability(self) -> float:
        """How likely the independent laws are to meet the ratios. These form trees, summed from the leaves inward."""
        # Edges that crowd towards both ends resolve a constraint that leaves only a sliver of the prior.
        edges = np.sin(np.linspace(0, np.pi / 2, 20001)) ** 2
        middles = (edges[1:] + edges[:-1]) / 2

        def cumulative(mode: int) -> np.ndarray:
            """P(this mode's CDF level is below each edge, and all the ratios under it hold)."""
            allowed = np.diff(edges)
            for child, law in enumerate(self.laws):
                if law.relative_to == mode and law.kind != "uniform-ratio":
                    levels = law.cdf(law.max_ratio * self.laws[mode].ppf(middles))
                    allowed = allowed * np.interp(levels, edges, cumulative(child))
            return np.concatenate([[0], np.cumsum(allowed)])

        probability = math.prod(cumulative(mode)[-1] for mode, law in enumerate(self.laws) if law.relative_to is None)
        if probability <= 0:
            raise InputError("prior: no amplitudes meet both their own bounds and max_ratio. Loosen one of them.")
        return math.log(probability)

    def from_unit_cube(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B from the unit cube, whose columns are the pairs' sizes and then their phases; and ln of a prior factor.

        An amplitude with a bound on its ratio is drawn below that bound, and the factor is the probability of being so.
        """
        pairs = u.shape[1] // 2
        moduli, ln_factor = np.empty((len(u), pairs)), np.full(len(u), -self.ln_ratio_probability)
        sizes: dict[int, np.ndarray] = {}

        def size(mode: int) -> np.ndarray:
            nonlocal ln_factor
            if mode not in sizes:
                law = self.laws[mode]
                level = u[:, mode * law.pairs]
                if law.relative_to is not None:
                    allowed = law.cdf(law.max_ratio * size(law.relative_to))
                    level = level * allowed
                    if law.kind != "uniform-ratio":
                        with np.errstate(divide="ignore"):
                            ln_factor = ln_factor + np.log(allowed)
                sizes[mode] = law.ppf(level)
            return sizes[mode]

        for mode, law in enumerate(self.laws):
            own = slice(law.pairs * mode, law.pairs * (mode + 1))
            if law.pairs == 1:
                moduli[:, mode] = size(mode)
            elif law.kind == "gaussian":
                moduli[:, own] = law.ppf(u[:, own])
            else:
                moduli[:, own] = size(mode)[:, None] * law.shares(u[:, own][:, 1:])
        return (moduli * np.exp(2j * np.pi * u[:, pairs:])).view(float), ln_factor

    def ln_built_in(self, amplitudes: np.ndarray) -> np.ndarray:
        """The laws' density at each row of B."""
        count = len(amplitudes)
        moduli = np.ones((-(-count // WIDTH) * WIDTH, amplitudes.shape[1] // 2))
        moduli[:count] = np.sqrt(amplitudes[:, 0::2] ** 2 + amplitudes[:, 1::2] ** 2)
        in_lanes = np.ascontiguousarray(moduli.reshape(-1, WIDTH, moduli.shape[1]).transpose(0, 2, 1))
        return kernels.ln_prior_shapes(in_lanes, self.table).ravel()[:count] + self.ln_constant

    def ln_correction(self, amplitudes: np.ndarray, theta: Theta) -> np.ndarray:
        """ln of the user's density over the laws'. The user's function sees only points within the bounds."""
        assert self.log_density
        built_in = self.ln_built_in(amplitudes)
        inside = np.isfinite(built_in)
        correction = np.full(len(amplitudes), -np.inf)
        if inside.any():
            theta = {name: np.broadcast_to(values, inside.shape)[inside] for name, values in theta.items()}
            given = np.asarray(self.log_density(amplitudes[inside], theta), dtype=float)
            if given.shape != (inside.sum(),) or not np.all(given < np.inf):
                raise InputError(
                    "prior.amplitude.log_density must return one number or -inf for each row of B, and never NaN or "
                    f"+inf. For {inside.sum()} rows it returned shape {given.shape}, "
                    f"with {np.sum(~(given < np.inf))} bad values."
                )
            correction[inside] = given - built_in[inside]
        return correction

    def ln_density(self, amplitudes: np.ndarray, theta: Theta) -> np.ndarray:
        built_in = self.ln_built_in(amplitudes)
        return built_in + self.ln_correction(amplitudes, theta) if self.log_density else built_in


@dataclass(frozen=True)
class AuxiliaryPrior:
    """exp(ln_constant − ½ Σ precision B²): Gaussian, or the paper's flat prior with its edge ignored."""

    precision: np.ndarray
    ln_constant: float

    @classmethod
    def standing_in_for(cls, target: AmplitudePrior, kind: str) -> "AuxiliaryPrior":
        if kind == "gaussian":
            return cls(target.widths**-2, -float(np.log(np.sqrt(2 * np.pi) * target.widths).sum()))
        bounds = target.widths[::2] / AUXILIARY_WIDTH
        return cls(np.zeros_like(target.widths), -float(np.log(np.pi * bounds**2).sum()))

    @property
    def is_flat(self) -> bool:
        return not self.precision.any()

    def ln_density(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.ln_constant - 0.5 * amplitudes**2 @ self.precision
