"""What an inference method is given, which is the priors and the Gaussian in B at any θ; and what it returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior, AuxiliaryPrior
from firefly_mpi.inference.priors import ParameterPrior, Theta
from firefly_mpi.likelihood.gaussians import Gaussians


@dataclass(frozen=True)
class Problem:
    """`lines_across` is by free frequency: how many of the narrowest lines that the prior allows fit across it."""

    parameters: ParameterPrior
    amplitudes: AmplitudePrior
    auxiliary: AuxiliaryPrior
    likelihood: Callable[[Theta], Gaussians]
    lines_across: Mapping[str, float] = field(default_factory=dict)

    @property
    def ndim(self) -> int:
        return len(self.parameters.free)

    def gaussians(self, values: np.ndarray) -> Gaussians:
        """The likelihood at rows of free parameters."""
        gaussians = self.likelihood(self.parameters.named(values))
        if not np.isfinite(gaussians.factor[:, -1, -1]).all():
            point = values[np.argmin(np.isfinite(gaussians.factor[:, -1, -1]))]
            where = ", ".join(f"{name} = {value:g}" for name, value in zip(self.parameters.names, point, strict=True))
            raise InputError(f"the model is not finite at {where or 'the fixed parameters'}. Narrow the prior.")
        # With no free parameter, the one Gaussian stands for every row.
        return gaussians if len(gaussians) == len(values) else gaussians[np.zeros(len(values), int)]

    def under_auxiliary(self, gaussians: Gaussians) -> Gaussians:
        return gaussians if self.auxiliary.is_flat else gaussians.shrunk(self.auxiliary.precision)

    def ln_marginal(self, values: np.ndarray) -> np.ndarray:
        """ln L^m, with B integrated out under the auxiliary prior: Eq. (13) of arXiv:2502.01093."""
        return self.ln_auxiliary(self.gaussians(values))

    def ln_auxiliary(self, gaussians: Gaussians) -> np.ndarray:
        ln_marginal = self.under_auxiliary(gaussians).ln_integral() + self.auxiliary.ln_constant
        if not np.isfinite(ln_marginal).all():
            raise InputError(SINGULAR)
        return ln_marginal

    def ln_rough_target(self, gaussians: Gaussians) -> np.ndarray:
        """A smooth guess at the marginal likelihood under the target prior, for finding its peaks.

        A prior that is flat in A goes as 1/A in B. Where the data leave a mode near zero, that can raise the marginal
        likelihood a thousandfold over a Gaussian prior's, so the guess takes it at each pair's typical modulus.
        """
        prior = self.amplitudes
        shrunk = gaussians.shrunk(prior.widths**-2)
        variances = shrunk.pair_variances
        squares = shrunk.mean[:, 0::2] ** 2 + shrunk.mean[:, 1::2] ** 2
        # The density falls as a power of each modulus, and rises no further than at the lower bound.
        steepness = prior.by_pair["pair_power"] + prior.by_pair["mode_power"] / prior.pairs_per_mode
        ln_density = prior.ln_constant - 0.5 * np.log(squares + variances + prior.by_pair["low"] ** 2) @ steepness
        ln_within_bounds = _ln_within_ratios(squares, variances, prior) - _shortfall(shrunk, prior)
        return shrunk.ln_integral() + ln_density + ln_within_bounds


def _ln_within_ratios(squares: np.ndarray, variances: np.ndarray, prior: AmplitudePrior) -> np.ndarray | float:
    """About ln of the share of each Gaussian that meets the bounds on ratios. It errs on the high side.

    The arguments are by point and pair: the mean's squared modulus, and the variance summed over both entries.
    """
    total: np.ndarray | float = 0.0
    if not prior.has_ratios:
        return total
    by_mode = (len(squares), len(prior.laws), prior.pairs_per_mode)
    means = np.sqrt(squares).reshape(by_mode).sum(axis=2)
    spreads = np.sqrt(variances).reshape(by_mode).sum(axis=2)
    for mode, law in enumerate(prior.laws):
        if law.relative_to is not None:
            bound, spread_of_bound = (law.max_ratio * each[:, law.relative_to] for each in (means, spreads))
            excess = np.maximum(means[:, mode] - bound, 0)
            total = total - 0.5 * excess**2 / (spreads[:, mode] ** 2 + spread_of_bound**2)
            if law.kind == "flat":  # The bound cuts off most of a mode that the data hardly measure.
                total = total - 0.5 * np.log1p(spreads[:, mode] ** 2 / (bound**2 + spread_of_bound**2))
    return total


def _shortfall(gaussians: Gaussians, prior: AmplitudePrior) -> np.ndarray | float:
    """Half the squared distance, in standard deviations, from each Gaussian up to the amplitudes' lower bounds."""
    total: np.ndarray | float = 0.0
    for mode, law in enumerate(prior.laws):
        if law.low and law.kind != "log-uniform":
            columns = slice(2 * law.pairs * mode, 2 * law.pairs * (mode + 1))
            pairs = np.ascontiguousarray(gaussians.mean[:, columns]).view(complex)
            outward = np.exp(1j * np.angle(pairs)).view(float)
            spread = np.linalg.norm(np.einsum("ni,nij->nj", outward, gaussians.covariance_root[:, columns]), axis=1)
            total = total + 0.5 * (np.maximum(law.low - np.abs(pairs).sum(axis=1), 0) / spread) ** 2
    return total


SINGULAR = (
    "sampler.auxiliary: the data cannot tell all the amplitudes apart, so their integral under the flat prior "
    'diverges. Use "gaussian", which gives the same target posterior and evidence.'
)


@dataclass(frozen=True)
class Settings:
    """As in [sampler] and [resampling]. Where `n_w` or `n_qnm` is None, draws are spent as the tolerance needs.

    A result that `stands_alone` goes beyond its tolerance while that is cheap. Unless it `keeps_auxiliary`, it gets
    only as many samples under the auxiliary prior as its checks need.
    """

    method: str
    tolerance: float
    nlive: int
    dlogz: float
    moves: int
    full_prior: str
    resampling: str
    n_mc: int
    n_w: int | None
    n_target: int
    n_qnm: int | None
    stands_alone: bool = True
    keeps_auxiliary: bool = True

    @property
    def is_adaptive(self) -> bool:
        """Whether nested sampling only finds the peaks, and importance sampling measures them."""
        return self.method == "nested" and self.resampling == "adaptive"


@dataclass(frozen=True)
class Samples:
    """Equally weighted samples, one a row: the free θ, B, ln L, the network's SNRs, and each mode's optimal SNR."""

    values: np.ndarray
    amplitudes: np.ndarray
    ln_likelihood: np.ndarray
    optimal_snr: np.ndarray
    matched_filter_snr: np.ndarray
    mode_snrs: np.ndarray

    @classmethod
    def at(cls, problem: Problem, values: np.ndarray, gaussians: Gaussians, amplitudes: np.ndarray) -> "Samples":
        # By mode, its part of R B: the whitened signal in an orthonormal basis of the templates.
        of_modes = np.repeat(np.eye(len(problem.amplitudes.laws)), 2 * problem.amplitudes.pairs_per_mode, axis=0)
        modes = gaussians.root @ (amplitudes[:, :, None] * of_modes)
        signal = np.einsum("nim->ni", modes)
        optimal = np.sqrt(np.einsum("ni,ni->n", signal, signal))
        matched = np.einsum("ni,ni->n", signal, gaussians.projection) / np.maximum(optimal, 1e-300)
        mode_snrs = np.sqrt(np.einsum("nim,nim->nm", modes, modes))
        return cls(values, amplitudes, gaussians.ln_likelihood(amplitudes), optimal, matched, mode_snrs)


@dataclass(frozen=True)
class Estimate:
    """`points` are the weighted points of θ; `nested` is what reweighting needs of a nested-sampling run."""

    posterior: Samples
    auxiliary: Samples | None
    evidence: dict[str, float]
    diagnostics: dict[str, float]
    points: dict[str, np.ndarray]
    nested: dict[str, np.ndarray]
