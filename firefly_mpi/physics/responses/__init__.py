"""How a detector responds to the two polarisations, and when the wave reaches it. Each file here adds its own."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from firefly_mpi._util.plugins import import_all
from firefly_mpi.physics.parameters import Parameter

# The source's angles by name: numbers, or arrays with an entry for each point of a batch.
Angles = Mapping[str, Any]
_BY_NAME: dict[str, type["Response"]] = {}


@dataclass(frozen=True)
class Site:
    """A detector's name, the reference time, and the detector at which that time holds, if not the geocentre.

    The rest is as in the [constellation] table.
    """

    detector: str
    time: float
    origin: str | None = None
    generation: int = 2
    orbit_phase: float | None = None
    triangle_phase: float = 0.0


class Response(ABC):
    """A subclass is a frozen dataclass of numbers and arrays, which result files store field by field.

    Attributes:
        name: what `data.NAME.antenna` calls it.
        parameters: the source's angles that it depends on.
        placing: the names of those that the delay depends on. They need a value, to place the segment.
        has_own_noise: whether `noise` gives the PSD of its output.
    """

    name: ClassVar[str]
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    placing: ClassVar[tuple[str, ...]] = ()
    has_own_noise: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            _BY_NAME[cls.name] = cls

    @classmethod
    def at(cls, site: Site) -> "Response":
        """The response of one detector."""
        return cls()

    @abstractmethod
    def factors(self, source: Angles, exponents: np.ndarray) -> tuple[Any, Any]:
        """F₊ and F× for waves exp(s t). `exponents` is s in 1/s, of shape (points, terms); both broadcast to that."""

    def delay(self, source: Angles) -> Any:
        """How many seconds after the reference point the wave arrives."""
        return 0.0

    @property
    def memory(self) -> float:
        """For how many seconds after a wave has changed, the output still holds what came before."""
        return 0.0

    def noise(self) -> tuple[np.ndarray, np.ndarray]:
        """Frequencies in Hz, and the one-sided PSD there."""
        raise NotImplementedError

    def project(self, source: Angles, wave: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
        """The strain at evenly spaced `times`, from a function that gives h₊ − i h× at the reference point."""
        h = wave(times - float(self.delay(source)))
        padded = 2 * len(times)
        exponents = 2j * np.pi * np.fft.rfftfreq(padded, times[1] - times[0])
        plus, cross = self.factors(source, exponents[None])
        spectrum = plus * np.fft.rfft(h.real, padded) - cross * np.fft.rfft(h.imag, padded)
        return np.fft.irfft(np.ravel(spectrum), padded)[: len(times)]


class AntennaPatterns(Response):
    """The response of a detector that is small beside the wavelength, and so the same at all frequencies."""

    @abstractmethod
    def patterns(self, source: Angles) -> tuple[Any, Any]:
        """F₊ and F×, at each point of `source`."""

    def factors(self, source: Angles, exponents: np.ndarray) -> tuple[Any, Any]:
        plus, cross = self.patterns(source)
        return np.reshape(plus, (-1, 1)), np.reshape(cross, (-1, 1))

    def project(self, source: Angles, wave: Callable[[np.ndarray], np.ndarray], times: np.ndarray) -> np.ndarray:
        h = wave(times - float(self.delay(source)))
        plus, cross = self.patterns(source)
        return plus * h.real - cross * h.imag


def sky_frame(longitude: Any, latitude: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Unit vectors towards a source, and to its west and north, along the last axis."""
    longitude, latitude = np.broadcast_arrays(longitude, latitude)
    cos, sin = np.cos(longitude), np.sin(longitude)
    towards = np.stack([np.cos(latitude) * cos, np.cos(latitude) * sin, np.sin(latitude)], axis=-1)
    west = np.stack([sin, -cos, np.zeros_like(cos)], axis=-1)
    north = np.stack([-np.sin(latitude) * cos, -np.sin(latitude) * sin, np.cos(latitude)], axis=-1)
    return towards, west, north


def known_responses() -> dict[str, type[Response]]:
    import_all(__name__)
    return _BY_NAME
