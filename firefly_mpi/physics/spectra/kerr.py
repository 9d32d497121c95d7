"""The spectrum of general relativity's uncharged black hole."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from firefly_mpi.physics.modes import MAX_SPIN, Indices, Mode, SpinInterpolant, by_sign, horizon_area, mirrored, spectra
from firefly_mpi.physics.parameters import HORIZON_AREA, SOLAR_MASS
from firefly_mpi.physics.spectra import Spectrum, Values

_FUNDAMENTAL = Mode("220", ((2, 2, 0),))
# Mω at a spin of 0.7.
TYPICAL_OMEGA_OF_220 = 0.53


@cache
def _interpolant(modes: tuple[Mode, ...], is_backward: bool) -> SpinInterpolant:
    """M s against spin, with a column for each mode. A quadratic mode's is the sum of its parents'."""
    parents = [mirrored(parent) if is_backward else parent for mode in modes for parent in mode.parents]
    first_parents = np.cumsum([0, *(len(mode.parents) for mode in modes)])[:-1]
    omega = np.add.reduceat(spectra(parents), first_parents, axis=1)
    return SpinInterpolant(1j * omega.conj())


class Kerr(Spectrum):
    """Kerr's frequencies, for spins from −0.99 to 0.99. A spectrum of your own may call `Kerr().omega`."""

    name = "kerr"
    derived = (HORIZON_AREA,)

    def __init_subclass__(cls) -> None:
        # The quick path would pass over a subclass's own `omega`, and Kerr's area need not be its area.
        raise TypeError("subclass Spectrum, and call Kerr().omega from its omega")

    def omega(self, indices: Indices, theta: Values) -> np.ndarray:
        return 1j * self.exponents([Mode("", (indices,))])(theta)[:, 0].conj()

    def exponents(self, modes: Sequence[Mode]) -> Callable[[Values], np.ndarray]:
        interpolant = cache(partial(_interpolant, tuple(modes)))

        def at(theta: Values) -> np.ndarray:
            unitless = by_sign(theta["final_spin"], lambda is_backward, spin: interpolant(is_backward)(spin))
            return unitless * (1 / (SOLAR_MASS * theta["final_mass"]))[:, None]

        return at

    def derive(self, theta: Values) -> dict[str, np.ndarray]:
        return {HORIZON_AREA.name: horizon_area(theta["final_mass"], theta["final_spin"])}


def unitless_220(spin: np.ndarray) -> np.ndarray:
    """M s of 220, where s = iω − 1/τ. A negative spin is against the orbit."""
    return by_sign(spin, lambda is_backward, size: _interpolant((_FUNDAMENTAL,), is_backward)(size))[:, 0]


def remnant_ringing_as(exponent: complex) -> tuple[float, float]:
    """The mass and the spin whose 220 has this s. The mass is in the unit of 1/s. The quality factor gives the spin."""
    spins = np.linspace(-MAX_SPIN, MAX_SPIN, 991)
    known = unitless_220(spins)
    spin = np.interp(abs(exponent.imag / exponent.real), np.abs(known.imag / known.real), spins)
    return float(np.interp(spin, spins, known.imag) / abs(exponent.imag)), float(spin)
