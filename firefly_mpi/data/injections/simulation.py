"""An injection of a numerical-relativity waveform."""

import numpy as np

from firefly_mpi.config.injection import Injection
from firefly_mpi.config.settings import Config
from firefly_mpi.data.injections.signal import Signal
from firefly_mpi.data.readers.simulations import Simulation
from firefly_mpi.data.series import Grid
from firefly_mpi.data.stretches import first_sample
from firefly_mpi.errors import InputError
from firefly_mpi.physics import harmonics
from firefly_mpi.physics.constants import MEGAPARSEC, SOLAR_MASS
from firefly_mpi.physics.responses import Response

# In units of the total mass: two or three cycles of a typical simulation's early inspiral.
_SWITCH_ON = 500


def _peak_time(injection: Injection, simulation: Simulation) -> float:
    from scipy.interpolate import CubicSpline

    if injection.peak != "norm" and (2, 2) not in simulation.modes:
        raise InputError(f'injection.peak: {simulation.label} has no (2, 2) mode. Use "norm".')
    modes = simulation.modes.values() if injection.peak == "norm" else [simulation.modes[2, 2]]
    power = np.sum([np.abs(_without_memory(injection, h)) ** 2 for h in modes], axis=0)
    times = simulation.times
    # Junk radiation at the start of a whole simulation can outshine the merger.
    skipped = np.searchsorted(times, times[0] + 200) if times[-1] - times[0] > 1000 else 0
    top = int(skipped + np.argmax(power[skipped:]))
    near = slice(max(top - 8, 0), top + 9)
    fine = np.linspace(times[max(top - 1, 0)], times[min(top + 1, len(times) - 1)], 20001)
    return float(fine[np.argmax(CubicSpline(times[near], power[near])(fine))])


def _without_memory(injection: Injection, h: np.ndarray) -> np.ndarray:
    return h if injection.memory == "keep" else h - h[-1]


def _switched_on(at: np.ndarray, begin: float, end: float) -> np.ndarray:
    """0 before `begin` and 1 from `end`, with a smooth rise between them if there is room."""
    if end <= begin:
        return np.where(at >= begin, 1.0, 0.0)
    return np.sin(np.pi / 2 * np.clip((at - begin) / (end - begin), 0, 1)) ** 2


def from_simulation(config: Config, injection: Injection, angles: dict[str, float], simulation: Simulation) -> Signal:
    """Its peak reaches the geocentre at the reference time. After its end it keeps its last value.

    It is switched on smoothly, since a filter would carry a step into the segment. The rise is over by the peak, and
    by the first analysed sample.
    """
    from scipy.interpolate import CubicSpline

    chosen = injection.sxs_modes or list(simulation.modes)
    if absent := [mode for mode in chosen if mode not in simulation.modes]:
        there = ", ".join(f"[{ell}, {m}]" for ell, m in sorted(simulation.modes)[:21])
        raise InputError(f"injection.sxs_modes: {simulation.label} has no mode {list(absent[0])}. It has {there}.")
    if injection.total_mass is None and simulation.remnant_mass is None:
        raise InputError(
            f"injection.final_mass: no metadata beside {simulation.label} gives the remnant's mass. "
            "Put the simulation's metadata.json there, or give total_mass."
        )
    total_mass = injection.total_mass or (injection.final_mass or 0) / (simulation.remnant_mass or 1)
    unit = total_mass * SOLAR_MASS
    inclination = np.array(angles["inclination"])
    h = sum(
        _without_memory(injection, simulation.modes[ell, m])
        * harmonics.spherical(ell, m, inclination)
        * np.exp(1j * m * (injection.azimuth or 0))
        for ell, m in chosen
    )
    times = (simulation.times - _peak_time(injection, simulation)) * unit
    spline = CubicSpline(times, h * unit / ((injection.distance or 0) * MEGAPARSEC))

    def strain(response: Response, grid: Grid, indices: np.ndarray) -> np.ndarray:
        reference = config.segment.reference_time
        analysed_from = grid.offset(first_sample(config, grid, response), reference) - float(response.delay(angles))
        analysed_from -= response.memory
        risen = min(times[0] + _SWITCH_ON * unit, 0.0, analysed_from)

        def wave(at: np.ndarray) -> np.ndarray:
            return spline(np.clip(at, times[0], times[-1])) * _switched_on(at, times[0], risen)

        return response.project(angles, wave, grid.offset(0, reference) + indices * grid.interval)

    truth = angles | {"total_mass": total_mass}
    if simulation.remnant_mass is not None:
        truth["final_mass"] = total_mass * simulation.remnant_mass
    if simulation.remnant_spin is not None:
        truth["final_spin"] = simulation.remnant_spin
    return Signal(strain, lambda *_: truth, float(times[0]), simulation.warnings, simulation.provenance)
