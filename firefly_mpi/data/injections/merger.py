"""An injection of a whole inspiral, merger and ringdown, from one of LALSuite's approximants."""

from typing import Any

import numpy as np

from firefly_mpi.config.injection import Injection
from firefly_mpi.config.settings import Config
from firefly_mpi.data.injections.signal import Signal
from firefly_mpi.data.series import Grid
from firefly_mpi.errors import InputError
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.responses import Response

# The waveform is made in steps of about this many total masses, and interpolated to each detector's samples.
_STEP = 0.25
# It begins at 10 Hz where that makes M f lie in this range: some tens to some hundreds of cycles.
_USUAL_START, _LEAST_START, _GREATEST_START = 10.0, 0.0015, 0.005
_MOST_SAMPLES = 3e7
_TAPERED_CYCLES = 4


def from_approximant(config: Config, injection: Injection, angles: dict[str, float]) -> Signal:
    """The peak of its amplitude, as seen along the orbit's axis, reaches the geocentre at the reference time."""
    from scipy.interpolate import CubicSpline

    binary = _Binary(injection)
    times, h = binary.waveform(angles["inclination"])
    times -= binary.peak_time()
    rise = np.clip((times - times[0]) * binary.start_frequency / _TAPERED_CYCLES, 0, 1)
    spline = CubicSpline(times, h * np.sin(np.pi / 2 * rise) ** 2)

    def wave(at: np.ndarray) -> np.ndarray:
        return np.where((at < times[0]) | (at > times[-1]), 0, spline(np.clip(at, times[0], times[-1])))

    def strain(response: Response, grid: Grid, indices: np.ndarray) -> np.ndarray:
        return response.project(angles, wave, grid.offset(0, config.segment.reference_time) + indices * grid.interval)

    truth = angles | {"total_mass": binary.total_mass} | binary.remnant()
    provenance = {
        "injection.approximant": str(injection.approximant),
        "injection.lalsimulation": str(binary.library.__version__),
        "injection.remnant": "the fits of IMRPhenomX, arXiv:2001.11412",
    }
    known_from = float(times[0]) + _TAPERED_CYCLES / binary.start_frequency
    return Signal(strain, lambda *_: truth, known_from, provenance=provenance)


class _Binary:
    """LALSuite's view of the injected binary. Masses are in solar masses, and frequencies in Hz."""

    def __init__(self, injection: Injection) -> None:
        assert injection.mass_1 and injection.mass_2
        self._lal, self.library = _libraries()
        self._injection = injection
        self._masses = injection.mass_1, injection.mass_2
        self._spins = injection.spin_1 or (0.0, 0.0, 0.0), injection.spin_2 or (0.0, 0.0, 0.0)
        self.total_mass = sum(self._masses)
        unit = self.total_mass * SOLAR_MASS
        usual = float(np.clip(_USUAL_START, _LEAST_START / unit, _GREATEST_START / unit))
        self.start_frequency = injection.start_frequency or usual
        self._interval = 2.0 ** np.floor(np.log2(_STEP * unit))
        self._symmetric_ratio = min(self._masses[0] * self._masses[1] / self.total_mass**2, 0.25)
        # The time to merger, to leading order in the orbital speed.
        inspiral = 5 / 256 * unit / self._symmetric_ratio * (np.pi * unit * self.start_frequency) ** (-8 / 3)
        if inspiral / self._interval > _MOST_SAMPLES:
            raise InputError(
                f"injection.start_frequency: from {self.start_frequency:.3g} Hz the inspiral lasts {inspiral:.3g} s, "
                "which is too long to compute. Raise it."
            )

    def waveform(self, inclination: float) -> tuple[np.ndarray, np.ndarray]:
        """Times in seconds from the approximant's own zero, and h₊ − i h×."""
        lal, injection = self._lal, self._injection
        level = lal.GetDebugLevel()
        lal.ClobberDebugLevel(0)  # The library would print a stack of its own for every failure.
        try:
            plus, cross = self.library.SimInspiralChooseTDWaveform(
                *(mass * lal.MSUN_SI for mass in self._masses),
                *self._spins[0],
                *self._spins[1],
                (injection.distance or 0) * 1e6 * lal.PC_SI,
                inclination,
                injection.azimuth or 0.0,
                *(0.0, 0.0, 0.0),  # A circular orbit, with no turn about the line of sight.
                self._interval,
                self.start_frequency,
                self.start_frequency,
                lal.CreateDict(),
                self.library.GetApproximantFromString(injection.approximant),
            )
        except RuntimeError:
            raise InputError(
                f"injection.approximant: LALSuite cannot make {injection.approximant!r} for these masses and spins. "
                "Check its name, and that it allows them: IMRPhenomTHM takes spins along the orbit's axis, and "
                "IMRPhenomTPHM any."
            ) from None
        finally:
            lal.ClobberDebugLevel(level)
        return float(plus.epoch) + self._interval * np.arange(plus.data.length), plus.data.data - 1j * cross.data.data

    def peak_time(self) -> float:
        """Along the axis only modes with |m| = 2 are seen, so the amplitude has no beats."""
        (times, above), (times_below, below) = self.waveform(0.0), self.waveform(np.pi)
        power = np.abs(above) ** 2 + np.interp(times, times_below, np.abs(below) ** 2)
        top = int(np.argmax(power))
        if np.max(power[-8:]) > 1e-4 * power[top] or len(power) - top < 100:
            raise InputError(
                f"injection.approximant: {self._injection.approximant} has no ringdown. Use one such as IMRPhenomTHM."
            )
        curvature, slope, _ = np.polyfit([-1, 0, 1], power[top - 1 : top + 2] / power[top], 2)
        return float(times[top] - self._interval * slope / (2 * curvature))

    def remnant(self) -> dict[str, float]:
        """By published fits. Spin in the orbit's plane adds to the aligned fit in quadrature."""
        (heavy, heavy_spin), (light, light_spin) = sorted(zip(self._masses, self._spins, strict=True), reverse=True)
        arguments = self._symmetric_ratio, heavy_spin[2], light_spin[2]
        in_plane = (heavy**2 * np.array(heavy_spin[:2]) + light**2 * np.array(light_spin[:2])) / self.total_mass**2
        return {
            "final_mass": self.total_mass * self.library.SimIMRPhenomXFinalMass2017(*arguments),
            "final_spin": float(np.linalg.norm([self.library.SimIMRPhenomXFinalSpin2017(*arguments), *in_plane])),
        }


def _libraries() -> tuple[Any, Any]:
    try:
        import lal
        import lalsimulation
    except ImportError:
        raise InputError("injection.approximant: it needs lalsuite. Run `pip install lalsuite`.") from None
    return lal, lalsimulation
