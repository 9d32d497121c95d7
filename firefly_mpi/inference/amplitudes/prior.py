"""The target prior of the linear amplitudes B, and the analytic auxiliary priors that stand in for it.

The target prior is the product of the modes' laws, cut to their bounds on ratios:

    π(B) = Π law(B of that mode) × [every A ≤ max_ratio × its parent's A] / P,

where P is the probability that independent draws from the laws meet those bounds.

A law is the prior of one mode's amplitude A.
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
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH
from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes import weight_kernels
from firefly_mpi.inference.priors import Theta

LogDensity = Callable[[np.ndarray, Theta], np.ndarray]
# A Gaussian of this width, in units of the bound, is the one that needs the smallest weights to fill a disc.
AUXILIARY_WIDTH = 0.7
# P is integrated over this many cells of each mode's cumulative probability.
_RATIO_CELLS = 20000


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


class AmplitudePrior:
    """The target prior.

    Attributes:
        laws: one for each mode. All have the same number of pairs.
        log_density: the user's, if any. It takes the place of π(B) within the bounds, and the laws guide the draws.
        table, by_pair: the laws as the kernels read them, by mode and by pair.
        ln_ratio_probability: ln P.
        ln_constant: ln of the factor that normalises the kernels' shape of the density.
        widths: for each entry of B, the standard deviation of the Gaussian that stands in for the prior.
        hidden_scales: for each pair, the least modulus at which `log_density` has far more weight than the laws, or
            else 0. `survey.py` finds them.
    """

    def __init__(self, laws: Sequence[AmplitudeLaw], log_density: LogDensity | None = None) -> None:
        self.laws = list(laws)
        self.log_density = log_density
        self.pairs_per_mode = laws[0].pairs
        self.has_ratios = any(law.relative_to is not None for law in laws)
        self.table = np.array([_table_row(law) for law in laws], weight_kernels.LAW)
        self.by_pair = np.repeat(self.table, self.pairs_per_mode)

        self.ln_ratio_probability = _ln_ratio_probability(*laws) if self.has_ratios else 0.0
        self.ln_constant = sum(law.ln_constant for law in laws) - self.ln_ratio_probability

        self.widths = np.repeat([self._width(law) for law in laws], 2 * self.pairs_per_mode)
        self.hidden_scales = np.zeros(len(self.by_pair))

    def _width(self, law: AmplitudeLaw) -> float:
        """The narrowest that the law's σ, its upper bound and its ratio call for."""
        width = min(law.sigma, AUXILIARY_WIDTH * law.high / law.pairs)
        if law.relative_to is None:
            return width
        parent = self.laws[law.relative_to]
        return min(width, law.max_ratio * self._width(parent))

    def from_unit_cube(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rows of B, and ln of the weights that make them draws from the laws' π(B).

        The first half of the columns of `u` give the pairs' moduli, and the second half their phases. An amplitude with
        a bound on its ratio is drawn below that bound, and weighs as much as the probability of being so.
        """
        count = len(u)
        pairs = u.shape[1] // 2
        moduli = np.empty((count, pairs))
        ln_weights = np.full(count, -self.ln_ratio_probability)
        amplitudes: dict[int, np.ndarray] = {}

        for mode in _parents_first(self.laws):
            law = self.laws[mode]
            own_pairs = slice(law.pairs * mode, law.pairs * (mode + 1))
            own_levels = u[:, own_pairs]

            level = own_levels[:, 0]
            if law.relative_to is not None:
                probability_below = law.cdf(law.max_ratio * amplitudes[law.relative_to])
                level = level * probability_below
                if law.kind != "uniform-ratio":
                    with np.errstate(divide="ignore"):
                        ln_weights += np.log(probability_below)
            amplitudes[mode] = law.ppf(level)

            if law.pairs == 1:
                moduli[:, mode] = amplitudes[mode]
            elif law.kind == "gaussian":
                moduli[:, own_pairs] = law.ppf(own_levels)  # Its pairs are independent.
            else:
                moduli[:, own_pairs] = amplitudes[mode][:, None] * law.shares(own_levels[:, 1:])

        phasors = np.exp(2j * np.pi * u[:, pairs:])
        return (moduli * phasors).view(float), ln_weights

    def ln_built_in(self, amplitudes: np.ndarray) -> np.ndarray:
        """ln π(B) by the laws, at each row of B."""
        count, size = amplitudes.shape
        pairs = size // 2
        groups = math.ceil(count / WIDTH)
        moduli = np.ones((groups * WIDTH, pairs))  # The kernel takes whole groups, so the last is padded.
        moduli[:count] = np.sqrt(amplitudes[:, 0::2] ** 2 + amplitudes[:, 1::2] ** 2)
        in_lanes = np.ascontiguousarray(moduli.reshape(groups, WIDTH, pairs).transpose(0, 2, 1))
        ln_shapes = weight_kernels.ln_prior_shapes(in_lanes, self.table)
        return ln_shapes.ravel()[:count] + self.ln_constant

    def ln_correction(self, amplitudes: np.ndarray, theta: Theta) -> np.ndarray:
        """ln of the user's density over the laws'. The user's function sees only points within the bounds."""
        assert self.log_density
        ln_built_in = self.ln_built_in(amplitudes)
        is_inside = np.isfinite(ln_built_in)
        ln_correction = np.full(len(amplitudes), -np.inf)
        if is_inside.any():
            theta_inside = {name: np.broadcast_to(values, is_inside.shape)[is_inside] for name, values in theta.items()}
            ln_given = np.asarray(self.log_density(amplitudes[is_inside], theta_inside), dtype=float)
            _check_log_density(ln_given, rows=is_inside.sum())
            ln_correction[is_inside] = ln_given - ln_built_in[is_inside]
        return ln_correction

    def ln_density(self, amplitudes: np.ndarray, theta: Theta) -> np.ndarray:
        """ln of the target prior at each row of B: the user's, if there is one."""
        ln_built_in = self.ln_built_in(amplitudes)
        if self.log_density:
            return ln_built_in + self.ln_correction(amplitudes, theta)
        return ln_built_in


def _table_row(law: AmplitudeLaw) -> tuple[float, ...]:
    """In the order of `weight_kernels.LAW`."""
    parent = -1 if law.relative_to is None else law.relative_to
    tie = law.max_ratio, parent, law.kind == "uniform-ratio"
    return law.low, law.high, law.sigma**-2, law.pair_power, law.mode_power, *tie


def _parents_first(laws: Sequence[AmplitudeLaw]) -> list[int]:
    """The indices of the modes, each after that of its parent."""
    ordered: list[int] = []

    def add(mode: int) -> None:
        parent = laws[mode].relative_to
        if parent is not None:
            add(parent)
        if mode not in ordered:
            ordered.append(mode)

    for mode in range(len(laws)):
        add(mode)
    return ordered


def _cumulative(laws: Sequence[AmplitudeLaw], mode: int, edges: np.ndarray) -> np.ndarray:
    """At each edge, the probability that this mode's CDF is below it and that all its descendants' ratios hold."""
    by_cell = np.diff(edges)
    for child, law in enumerate(laws):
        if law.relative_to == mode and law.kind != "uniform-ratio":
            bounds = law.max_ratio * laws[mode].ppf((edges[1:] + edges[:-1]) / 2)
            by_cell = by_cell * np.interp(law.cdf(bounds), edges, _cumulative(laws, child, edges))
    return np.concatenate([[0], np.cumsum(by_cell)])


@lru_cache(maxsize=1024)
def _ln_ratio_probability(*laws: AmplitudeLaw) -> float:
    """ln P. The ratios join the modes into trees, and each tree is integrated from its leaves inward."""
    # Cells that crowd towards both ends resolve a constraint that leaves only a sliver of the prior.
    edges = np.sin(np.linspace(0, np.pi / 2, _RATIO_CELLS + 1)) ** 2
    roots = [mode for mode, law in enumerate(laws) if law.relative_to is None]
    probability = math.prod(_cumulative(laws, root, edges)[-1] for root in roots)
    if probability <= 0:
        raise InputError("prior: no amplitudes meet both their own bounds and max_ratio. Loosen one of them.")
    return math.log(probability)


def _check_log_density(ln_given: np.ndarray, rows: int) -> None:
    is_bad = np.isnan(ln_given) | np.isposinf(ln_given)
    if ln_given.shape != (rows,) or is_bad.any():
        raise InputError(
            "prior.amplitude.log_density must return one number or -inf for each row of B, and never NaN or "
            f"+inf. For {rows} rows it returned shape {ln_given.shape}, with {is_bad.sum()} bad values."
        )


@dataclass(frozen=True)
class AuxiliaryPrior:
    """exp(ln_constant − ½ Σ precision B²): Gaussian, or the paper's flat prior with its edge ignored."""

    precision: np.ndarray
    ln_constant: float

    @classmethod
    def standing_in_for(cls, target: AmplitudePrior, kind: str) -> "AuxiliaryPrior":
        """`kind` is "gaussian" or "flat"."""
        if kind == "gaussian":
            ln_volume = np.log(np.sqrt(2 * np.pi) * target.widths).sum()
            return cls(target.widths**-2, -float(ln_volume))
        radii = target.widths[::2] / AUXILIARY_WIDTH  # Each pair is uniform in a disc.
        ln_volume = np.log(np.pi * radii**2).sum()
        return cls(np.zeros_like(target.widths), -float(ln_volume))

    @property
    def is_flat(self) -> bool:
        return not self.precision.any()

    def ln_density(self, amplitudes: np.ndarray) -> np.ndarray:
        return self.ln_constant - 0.5 * amplitudes**2 @ self.precision
