"""An injection of a whole inspiral, merger and ringdown, from one of LALSuite's approximants."""

import numpy as np

from firefly_mpi.config.injection import Injection
from firefly_mpi.config.settings import Config
from firefly_mpi.data.injections.signal import Signal
from firefly_mpi.data.series import Grid
from firefly_mpi.physics.binaries import NO_SPIN, Binary
from firefly_mpi.physics.responses import Response

_TAPERED_CYCLES = 4


def from_approximant(config: Config, injection: Injection, angles: dict[str, float]) -> Signal:
    """The peak of its amplitude, as seen along the orbit's axis, reaches the geocentre at the reference time."""
    from scipy.interpolate import CubicSpline

    assert injection.approximant and injection.mass_1 and injection.mass_2 and injection.distance
    masses, spins = (injection.mass_1, injection.mass_2), (injection.spin_1 or NO_SPIN, injection.spin_2 or NO_SPIN)
    binary = Binary("injection", injection.approximant, masses, spins, injection.start_frequency)
    times, h = binary.waveform(angles["inclination"], injection.azimuth or 0.0, injection.distance)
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
