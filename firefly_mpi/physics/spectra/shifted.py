"""Kerr's spectrum with a shift for each mode, as most other theories publish theirs."""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.kerr import Indices
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, Domain, Parameter
from firefly_mpi.physics.spectra import Spectrum, Values
from firefly_mpi.physics.spectra.kerr import Kerr

_WHY = ", where the spectrum's shifts hold"


class Shifted(Spectrum):
    """M ω = M ω_Kerr + coupling^power × δω(χ). The horizon's area is not known in such a theory, so none is derived."""

    def __init__(
        self,
        shifts: Mapping[Indices, Callable[[np.ndarray], np.ndarray]],
        coupling: str,
        power: int,
        couplings: tuple[float, float],
        spins: tuple[float, float],
    ) -> None:
        self._shifts, self._coupling, self._power = shifts, coupling, power
        spin = replace(FINAL_SPIN, domain=Domain(*spins, why=_WHY))
        self.parameters = FINAL_MASS, spin, Parameter(coupling, domain=Domain(*couplings, why=_WHY), kerr_value=0.0)

    def has_mode(self, indices: Indices) -> bool:
        return indices in self._shifts

    def omega(self, indices: Indices, theta: Values) -> np.ndarray:
        shift = theta[self._coupling] ** self._power * self._shifts[indices](theta["final_spin"])
        return Kerr().omega(indices, theta) + shift / (SOLAR_MASS * theta["final_mass"])
