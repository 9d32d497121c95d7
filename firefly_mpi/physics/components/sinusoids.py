"""The two kinds of damped sinusoid: a quasi-normal mode, and one whose frequency and damping time are free."""

import numpy as np

from firefly_mpi.physics import harmonics
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components import DampedSinusoid
from firefly_mpi.physics.components.deviations import deviations_of
from firefly_mpi.physics.modes import Mode
from firefly_mpi.physics.spectra import Spectrum, Values


class QuasiNormalMode(DampedSinusoid):
    """A mode of the remnant's spectrum."""

    def __init__(
        self, mode: Mode, spectrum: Spectrum, is_spheroidal: bool = False, exponential_deviations: bool = False
    ) -> None:
        self.mode = mode
        self.spectrum = spectrum
        self.is_spheroidal = is_spheroidal
        self.deviations = deviations_of(mode.label, exponential_deviations)
        self.label = mode.label
        self.harmonic = mode.harmonic
        self.parameters = (*spectrum.parameters, *self.deviations.parameters)
        self.derived = spectrum.derived

    def with_mode(self, mode: Mode) -> "QuasiNormalMode":
        return QuasiNormalMode(mode, self.spectrum, self.is_spheroidal, self.deviations.are_exponential)

    def exponent(self, theta: Values) -> np.ndarray:
        return self.deviations.applied(self.spectrum.exponents([self.mode])(theta)[:, 0], theta)

    def derive(self, theta: Values) -> dict[str, np.ndarray]:
        return self.spectrum.derive(theta)

    def angular_factor(self, theta: Values, inclination: np.ndarray) -> np.ndarray:
        if self.is_spheroidal:
            return harmonics.spheroidal(self.mode.parents[0], theta[known.FINAL_SPIN.name], inclination).conj()
        return super().angular_factor(theta, inclination)


class FreeSinusoid(DampedSinusoid):
    """They are numbered from 1, by rising frequency."""

    def __init__(self, number: int) -> None:
        self.label = f"s{number}"
        self.frequency = known.FREQUENCY.of(self.label)
        self.damping_time = known.DAMPING_TIME.of(self.label)
        self.parameters = (self.frequency, self.damping_time)

    def exponent(self, theta: Values) -> np.ndarray:
        return exponent_of(theta[self.frequency.name], theta[self.damping_time.name])


def free_sinusoids(count: int) -> list[FreeSinusoid]:
    return [FreeSinusoid(number) for number in range(1, count + 1)]


def exponent_of(frequency: np.ndarray, damping_time: np.ndarray) -> np.ndarray:
    return 2j * np.pi * frequency - 1 / damping_time


def tone_of(label: str, exponent: np.ndarray) -> dict[known.Parameter, np.ndarray]:
    """A mode's frequency and damping time: the inverse of `exponent_of`."""
    return {known.FREQUENCY.of(label): exponent.imag / (2 * np.pi), known.DAMPING_TIME.of(label): -1 / exponent.real}
