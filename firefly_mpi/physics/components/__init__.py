"""The components of a signal. Each has a label, its non-linear parameters, a template and one complex amplitude."""

from abc import ABC, abstractmethod

import numpy as np

from firefly_mpi.physics import harmonics
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.physics.spectra import Values

# A template that dies away is followed for this many damping times.
E_FOLDS = 15


class Component(ABC):
    """A part of the signal. Subclass it, give `template`, and list an instance in `model.components`.

    Its strain is Re[A exp(iφ) c template(t)], where c holds the polarisation and the detector's antenna patterns.
    A and φ are integrated out, as a mode's are.

    Attributes:
        label: its name in results, as in amp_LABEL. It has small letters and digits, and begins with a letter.
        parameters: what the template depends on. Each needs an entry in [prior]. Components share those of one name.
        derived: the quantities that `derive` gives.
        harmonic: the (l, m) of its angular dependence, which matters for aligned polarisation alone.
    """

    label: str
    parameters: tuple[Parameter, ...] = ()
    derived: tuple[Parameter, ...] = ()
    harmonic: tuple[int, int] = (2, 2)

    @abstractmethod
    def template(self, theta: Values, times: np.ndarray) -> np.ndarray:
        """The real or complex template, of shape (points, samples). An oscillation turns as exp(+2πi f t).

        Args:
            theta: the parameters by name, each of shape (points, 1).
            times: in seconds after the signal's peak, of shape (points, samples).
        """

    def derive(self, theta: Values) -> dict[str, np.ndarray]:
        """The `derived` quantities by name. Each of them, and each parameter in `theta`, has the shape (points,)."""
        return {}

    def duration(self, theta: Values) -> np.ndarray | float:
        """The seconds after the peak from which the template counts as zero. Override it only to be faster."""
        return np.inf

    def angular_factor(self, theta: Values, inclination: np.ndarray) -> np.ndarray:
        """How strongly it is sent towards this inclination. By default, the spherical harmonic of spin weight −2."""
        return harmonics.spherical(*self.harmonic, inclination)


class DampedSinusoid(Component):
    """exp(s t), whose likelihood has a closed form. Its time, and so its amplitude, count from the segment's start."""

    @abstractmethod
    def exponent(self, theta: Values) -> np.ndarray:
        """s = 2πi f − 1/τ in 1/s, at each point."""

    def template(self, theta: Values, times: np.ndarray) -> np.ndarray:
        return np.exp(self.exponent(as_rows(theta))[:, None] * times)

    def duration(self, theta: Values) -> np.ndarray:
        return -E_FOLDS / self.exponent(theta).real


def as_rows(theta: Values) -> Values:
    """From the columns that `template` is given."""
    return {name: values[:, 0] for name, values in theta.items()}
