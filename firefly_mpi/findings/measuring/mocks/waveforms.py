"""The mock mergers' waveforms: from an approximant, or from the user's simulations."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from firefly_mpi._util.digests import checksum
from firefly_mpi._util.streams import stream
from firefly_mpi.config.tables import Spectroscopy
from firefly_mpi.data.readers.simulations import load_simulation
from firefly_mpi.errors import InputError
from firefly_mpi.findings.measuring.mocks.population import Population
from firefly_mpi.physics.approximants import PRECESSING, Approximant
from firefly_mpi.physics.binaries import has_lalsuite, remnants
from firefly_mpi.physics.mergers import Harmonic, Merger

_APPROXIMANT_KEY, _SXS_KEY = "spectroscopy.mock_approximant", "spectroscopy.mock_sxs"
# Binaries that end in a given remnant are chosen among so many, with mass ratios and spins up to these.
_BINARIES, _GREATEST_RATIO, _GREATEST_SPIN = 20_000, 8.0, 0.99
# How far a binary's final spin may lie from the one that it stands for. There are far fewer simulations.
_SPIN_TOLERANCE, _SIMULATED_SPIN_TOLERANCE = 0.01, 0.05


@dataclass(frozen=True)
class Drawn:
    """`total_mass` is in solar masses."""

    merger: Merger
    total_mass: float

    @property
    def final_mass(self) -> float:
        return self.total_mass * self.merger.final_mass


class Waveforms(ABC):
    @property
    @abstractmethod
    def name(self) -> str: ...

    @property
    def identity(self) -> str:
        """It differs if the waveforms do."""
        return self.name

    @property
    @abstractmethod
    def harmonics(self) -> set[Harmonic]:
        """Those that they model."""

    @abstractmethod
    def beyond_range(self, population: Population) -> dict[str, np.ndarray]:
        """Which samples have no waveform, by what they have that none does."""

    @abstractmethod
    def draw(self, population: Population, row: int, rng: np.random.Generator) -> Drawn | None:
        """For a sample that is within the range. None if its waveform fails all the same."""

    def ignores_precession_of(self, population: Population) -> bool:
        return False


@dataclass(frozen=True)
class _Binaries:
    """Their masses, of shape (2, n), and their spins, of shape (2, 3, n), by rising final spin."""

    masses: np.ndarray
    spins: np.ndarray
    final_spins: np.ndarray


@dataclass(frozen=True)
class FromApproximant(Waveforms):
    approximant: Approximant

    @property
    def name(self) -> str:
        return self.approximant.name

    @cached_property
    def harmonics(self) -> set[Harmonic]:
        merger = self.approximant.merger(np.array([2.0, 1.0]), np.zeros((2, 3)))
        if merger is None:
            raise InputError(
                f"{_APPROXIMANT_KEY}: LALSuite gives no modes of {self.name!r} that ring down. Use IMRPhenomTPHM, "
                "IMRPhenomTHM or SEOBNRv4HM_PA. A surrogate needs its data file, in a folder on LAL_DATA_PATH."
            )
        return self.approximant.harmonics_of(merger)

    def ignores_precession_of(self, population: Population) -> bool:
        if self.approximant.precesses or population.bodies is None:
            return False
        return bool(population.bodies[1][:, :2].any())

    @cached_property
    def _binaries(self) -> _Binaries:
        """As in an IMR analysis's usual prior: uniform in the mass ratio and the spins' sizes, and isotropic."""
        rng = stream(0, "binaries")
        limits = self.approximant.range
        lighter = rng.uniform(1 / min(_GREATEST_RATIO, limits.mass_ratio), 1, _BINARIES)
        masses = np.array([np.ones(_BINARIES), lighter]) / (1 + lighter)
        directions = rng.standard_normal((2, 3, _BINARIES))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        sizes = rng.uniform(0, min(_GREATEST_SPIN, limits.spin), (2, 1, _BINARIES))
        spins = self.approximant.usable_spins(sizes * directions)
        final_spins = remnants(masses, spins, _APPROXIMANT_KEY)[1]
        order = np.argsort(final_spins)
        return _Binaries(masses[:, order], spins[:, :, order], final_spins[order])

    def beyond_range(self, population: Population) -> dict[str, np.ndarray]:
        if population.bodies is None:
            return _beyond_final_spins(self._binaries.final_spins, population, _SPIN_TOLERANCE)
        masses, spins = population.bodies
        limits = self.approximant.range
        sizes = np.linalg.norm(self.approximant.usable_spins(spins), axis=1)
        return {
            f"a mass ratio above {limits.mass_ratio:g}": masses.max(axis=0) > limits.mass_ratio * masses.min(axis=0),
            f"a spin above {limits.spin:g}": sizes.max(axis=0) > limits.spin,
        }

    def draw(self, population: Population, row: int, rng: np.random.Generator) -> Drawn | None:
        if population.bodies is not None:
            masses, spins = population.bodies
            merger = self.approximant.merger(masses[:, row], self.approximant.usable_spins(spins[:, :, [row]])[:, :, 0])
            return Drawn(merger, float(masses[:, row].sum())) if merger else None
        binaries = self._binaries
        chosen = rng.integers(*_near(binaries.final_spins, population.final_spin[row], _SPIN_TOLERANCE))
        merger = self.approximant.merger(binaries.masses[:, chosen], binaries.spins[:, :, chosen])
        return Drawn(merger, population.final_mass[row] / merger.final_mass) if merger else None


@dataclass(frozen=True)
class FromSimulations(Waveforms):
    """`mergers` are by rising final spin. Each is scaled to a sample's final mass."""

    labels: Sequence[str]
    mergers: Sequence[Merger]

    @classmethod
    def read(cls, sources: Sequence[str]) -> "FromSimulations":
        mergers = sorted(map(_simulated_merger, sources), key=lambda each: each.final_spin)
        return cls([_short_name(source) for source in sources], mergers)

    @property
    def name(self) -> str:
        return f"the simulation {self.labels[0]}" if len(self.labels) == 1 else f"{len(self.labels)} simulations"

    @property
    def identity(self) -> str:
        return checksum(*(each.modes[2, 2].real for each in self.mergers))

    @property
    def harmonics(self) -> set[Harmonic]:
        return set.intersection(*(each.harmonics for each in self.mergers))

    @property
    def _final_spins(self) -> np.ndarray:
        return np.array([each.final_spin for each in self.mergers])

    def beyond_range(self, population: Population) -> dict[str, np.ndarray]:
        return _beyond_final_spins(self._final_spins, population, _SIMULATED_SPIN_TOLERANCE)

    def draw(self, population: Population, row: int, rng: np.random.Generator) -> Drawn:
        near = _near(self._final_spins, population.final_spin[row], _SIMULATED_SPIN_TOLERANCE)
        merger = self.mergers[int(rng.integers(*near))]
        return Drawn(merger, population.final_mass[row] / merger.final_mass)


def waveforms_of(options: Spectroscopy) -> Waveforms | None:
    """None if they would need LALSuite, and it is not installed."""
    if options.mock_sxs:
        return FromSimulations.read(options.mock_sxs)
    if not has_lalsuite():
        return None
    waveforms = FromApproximant(Approximant(options.mock_approximant or PRECESSING, _APPROXIMANT_KEY))
    assert waveforms.harmonics  # It refuses a name that does not serve.
    return waveforms


def _simulated_merger(source: str) -> Merger:
    try:
        simulation = load_simulation(source)
    except InputError as error:
        raise InputError(f"{_SXS_KEY}: {str(error).removeprefix('injection.sxs: ')}") from None
    if simulation.remnant_mass is None or simulation.remnant_spin is None:
        raise InputError(
            f"{_SXS_KEY}: no metadata beside {source} gives the remnant's mass and spin. "
            "Put the simulation's metadata.json there."
        )
    if (2, 2) not in simulation.modes or (2, -2) not in simulation.modes:
        raise InputError(f"{_SXS_KEY}: {source} lacks the mode (2, 2) or (2, −2). Give a file that has both.")
    return Merger.from_the_peak(simulation.times, simulation.modes, simulation.remnant_mass, simulation.remnant_spin)


def _short_name(source: str) -> str:
    """A simulation's files have the same names as every other's, so its folder names it."""
    path = Path(source)
    if not path.is_absolute():
        return source
    return path.name if path.is_dir() else f"{path.parent.name}/{path.name}"


def _near(rising: np.ndarray, values: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """The range of positions that lie within the tolerance."""
    return np.searchsorted(rising, values - tolerance), np.searchsorted(rising, values + tolerance)


def _beyond_final_spins(rising: np.ndarray, population: Population, tolerance: float) -> dict[str, np.ndarray]:
    spins = population.final_spin
    first, end = _near(rising, spins, tolerance)
    is_low = end == 0
    is_high = first == len(rising)
    return {
        f"a final spin below {rising[0] - tolerance:.2f}": is_low,
        f"a final spin above {rising[-1] + tolerance:.2f}": is_high,
        f"a final spin more than {tolerance:g} from any waveform's": (first == end) & ~is_low & ~is_high,
    }
