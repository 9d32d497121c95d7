"""What every sampler is given: the priors, and the Gaussian in B at any θ."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior, AuxiliaryPrior
from firefly_mpi.inference.priors.joint import ParameterPrior, Theta
from firefly_mpi.likelihood.gaussians import Gaussians


@dataclass(frozen=True)
class Problem:
    parameters: ParameterPrior
    amplitudes: AmplitudePrior
    auxiliary: AuxiliaryPrior
    likelihood: Callable[[Theta], Gaussians]
    at_amplitudes: Callable[[Theta, np.ndarray], np.ndarray] | None = None  # ln L, where there is a quicker way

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

    def ln_likelihood(self, values: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        if self.at_amplitudes and self.ndim:
            quick = self.at_amplitudes(self.parameters.named(values), amplitudes)
            if np.isfinite(quick).all():
                return quick
        return self.gaussians(values).ln_likelihood(amplitudes)

    def under_auxiliary(self, gaussians: Gaussians) -> Gaussians:
        return gaussians if self.auxiliary.is_flat else gaussians.shrunk(self.auxiliary.precision)

    def ln_marginal(self, values: np.ndarray) -> np.ndarray:
        """ln L^m, with B integrated out under the auxiliary prior: Eq. (13) of arXiv:2502.01093."""
        ln_marginal = self.under_auxiliary(self.gaussians(values)).ln_integral() + self.auxiliary.ln_constant
        if not np.isfinite(ln_marginal).all():
            raise InputError(SINGULAR)
        return ln_marginal


SINGULAR = (
    "sampler.auxiliary: the data cannot tell all the amplitudes apart, so their integral under the flat prior "
    'diverges. Use "gaussian", which gives the same target posterior and evidence.'
)
