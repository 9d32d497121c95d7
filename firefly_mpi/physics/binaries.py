"""Merging binaries through LALSuite: their waveforms, the times of their peaks, and their remnants."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.physics.constants import SOLAR_MASS

Spin = tuple[float, float, float]
NO_SPIN: Spin = (0.0, 0.0, 0.0)
# The waveform is made in steps of about this many total masses, and interpolated to each detector's samples.
_STEP = 0.25
# It begins at 10 Hz where that makes M f lie in this range: some tens to some hundreds of cycles.
_USUAL_START, _LEAST_START, _GREATEST_START = 10.0, 0.0015, 0.005
_MOST_SAMPLES = 3e7


class Binary:
    """Masses are in solar masses, and frequencies in Hz. Messages name the configuration's `table`."""

    def __init__(
        self,
        table: str,
        approximant: str,
        masses: tuple[float, float],
        spins: tuple[Spin, Spin],
        start_frequency: float | None = None,
    ) -> None:
        self._lal, self.library = libraries(f"{table}.approximant")
        self._table, self._approximant, self._masses, self._spins = table, approximant, masses, spins
        self.total_mass = sum(self._masses)
        unit = self.total_mass * SOLAR_MASS
        usual = float(np.clip(_USUAL_START, _LEAST_START / unit, _GREATEST_START / unit))
        self.start_frequency = start_frequency or usual
        self._interval = 2.0 ** np.floor(np.log2(_STEP * unit))
        self._symmetric_ratio = min(self._masses[0] * self._masses[1] / self.total_mass**2, 0.25)
        # The time to merger, to leading order in the orbital speed.
        inspiral = 5 / 256 * unit / self._symmetric_ratio * (np.pi * unit * self.start_frequency) ** (-8 / 3)
        if inspiral / self._interval > _MOST_SAMPLES:
            raise InputError(
                f"{table}.start_frequency: from {self.start_frequency:.3g} Hz the inspiral lasts {inspiral:.3g} s, "
                "which is too long to compute. Raise it."
            )

    def waveform(
        self, inclination: float, azimuth: float = 0.0, distance: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times in seconds from the approximant's own zero, and h₊ − i h× at a distance in Mpc."""
        lal = self._lal
        try:
            with quietly(lal):
                plus, cross = self.library.SimInspiralChooseTDWaveform(
                    *(mass * lal.MSUN_SI for mass in self._masses),
                    *self._spins[0],
                    *self._spins[1],
                    distance * 1e6 * lal.PC_SI,
                    inclination,
                    azimuth,
                    *(0.0, 0.0, 0.0),  # A circular orbit, with no turn about the line of sight.
                    self._interval,
                    self.start_frequency,
                    self.start_frequency,
                    lal.CreateDict(),
                    self.library.GetApproximantFromString(self._approximant),
                )
        except RuntimeError:
            raise InputError(
                f"{self._table}.approximant: LALSuite cannot make {self._approximant!r} for these masses and spins. "
                "Check its name, and that it allows them: IMRPhenomTHM takes spins along the orbit's axis, and "
                "IMRPhenomTPHM any."
            ) from None
        return float(plus.epoch) + self._interval * np.arange(plus.data.length), plus.data.data - 1j * cross.data.data

    def peak_time(self) -> float:
        """Along the axis only modes with |m| = 2 are seen, so the amplitude has no beats."""
        (times, above), (times_below, below) = self.waveform(0.0), self.waveform(np.pi)
        power = np.abs(above) ** 2 + np.interp(times, times_below, np.abs(below) ** 2)
        top = int(np.argmax(power))
        if np.max(power[-8:]) > 1e-4 * power[top] or len(power) - top < 100:
            raise InputError(
                f"{self._table}.approximant: {self._approximant} has no ringdown. Use one such as IMRPhenomTHM."
            )
        curvature, slope, _ = np.polyfit([-1, 0, 1], power[top - 1 : top + 2] / power[top], 2)
        return float(times[top] - self._interval * slope / (2 * curvature))

    def remnant(self) -> dict[str, float]:
        masses, spins = np.array(self._masses)[:, None], np.array(self._spins)[:, :, None]
        return dict(zip(("final_mass", "final_spin"), remnants(masses, spins, self._table)[:, 0].tolist(), strict=True))


def remnants(masses: np.ndarray, spins: np.ndarray, key: str) -> np.ndarray:
    """Final masses and spins, of shape (2, n), from the two bodies' masses (2, n) and spins (2, 3, n).

    They are the fits of IMRPhenomX (arXiv:2001.11412), with spin in the orbit's plane added in quadrature.
    """
    _, library = libraries(key)
    total = masses.sum(axis=0)
    heavy, light = np.where(masses[0] >= masses[1], spins[:, 2], spins[::-1, 2])
    arguments = np.column_stack([np.minimum(masses.prod(axis=0) / total**2, 0.25), heavy, light]).tolist()
    in_plane = np.linalg.norm(np.sum((masses / total)[:, None] ** 2 * spins[:, :2], axis=0), axis=0)
    kept = np.array([library.SimIMRPhenomXFinalMass2017(*each) for each in arguments])
    aligned = np.array([library.SimIMRPhenomXFinalSpin2017(*each) for each in arguments])
    return np.array([total * kept, np.hypot(aligned, in_plane)])


def has_lalsuite() -> bool:
    try:
        libraries("")
    except InputError:
        return False
    return True


def libraries(key: str) -> tuple[Any, Any]:
    try:
        import lal
        import lalsimulation
    except ImportError:
        raise InputError(f"{key}: it needs lalsuite. Run `pip install lalsuite`.") from None
    return lal, lalsimulation


@contextmanager
def quietly(lal: Any) -> Iterator[None]:
    """The library would print a stack of its own for every failure."""
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)
