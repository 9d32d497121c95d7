"""Deviations of one mode's frequency and damping time from the spectrum's, as in Gossan et al., arXiv:1111.5819."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.physics.spectra import Values


@dataclass(frozen=True)
class Deviations:
    """f and τ are multiplied by 1 + δ, or if the deviations `are_exponential`, by exp δ."""

    of_frequency: Parameter
    of_damping_time: Parameter
    are_exponential: bool

    @property
    def parameters(self) -> tuple[Parameter, Parameter]:
        return self.of_frequency, self.of_damping_time

    def apply(self, exponent: np.ndarray, theta: Values) -> None:
        """Change s in place. A deviation that is not in `theta` is zero."""
        if self.of_frequency.name in theta:
            exponent.imag *= self._factor(theta[self.of_frequency.name])
        if self.of_damping_time.name in theta:
            exponent.real /= self._factor(theta[self.of_damping_time.name])

    def applied(self, exponent: np.ndarray, theta: Values) -> np.ndarray:
        deviated = np.empty(count_points(theta), complex)
        deviated[:] = exponent
        self.apply(deviated, theta)
        return deviated

    def _factor(self, deviation: np.ndarray) -> np.ndarray:
        return np.exp(deviation) if self.are_exponential else 1 + deviation


@cache
def deviations_of(label: str, are_exponential: bool) -> Deviations:
    families = [known.DELTA_F, known.DELTA_TAU]
    if are_exponential:
        families = [replace(each, domain=known.ANYWHERE) for each in families]
    return Deviations(families[0].of(label), families[1].of(label), are_exponential)


def count_points(theta: Values) -> int:
    return max(map(len, theta.values()), default=1)
