"""Signals of known parameters, at the samples of one detector."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firefly_mpi.config import Config, source_angles
from firefly_mpi.data.series import Grid
from firefly_mpi.data.simulations import Simulation
from firefly_mpi.errors import InputError
from firefly_mpi.physics import harmonics
from firefly_mpi.physics.constants import MEGAPARSEC, SOLAR_MASS
from firefly_mpi.physics.detectors import Response
from firefly_mpi.physics.modes import free_sinusoids, parse_mode
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.schema.injection import Injection
from firefly_mpi.schema.tables import Source


@dataclass(frozen=True)
class Signal:
    """`strain` takes a detector's response and grid, and indices of samples.

    `truth` takes the same response and grid, and the time after the reference time, at that detector, that the
    analysis's amplitudes refer to. The signal is known from `known_from` seconds after the reference time.
    """

    strain: Callable[[Response, Grid, np.ndarray], np.ndarray]
    truth: Callable[[Response, Grid, float], dict[str, float]]
    known_from: float = -np.inf


def make_signal(config: Config, simulation: Simulation | None) -> Signal:
    injection = config.injection
    assert injection
    angles = source_angles(config) | {key: getattr(injection, key) for key in injection.given(*Source.model_fields)}
    if simulation:
        return _from_simulation(config, injection, angles, simulation)
    return _from_modes(config, injection, angles)


def _from_modes(config: Config, injection: Injection, angles: dict[str, float]) -> Signal:
    """It begins at its own start as an analysis's model does, and is zero before."""
    modes = [*map(parse_mode, injection.modes), *free_sinusoids(len(injection.sinusoids))]
    spheroidal = (injection.harmonics or config.model.harmonics) == "spheroidal"
    model = Ringdown(modes, injection.is_generic, spheroidal)
    parameters = angles | {key: getattr(injection, key) for key in injection.given("final_mass", "final_spin")}
    described: dict[str, np.ndarray] = {}
    for mode, each in zip(
        modes, [*injection.modes.values(), *sorted(injection.sinusoids, key=lambda s: s.frequency)], strict=True
    ):
        own = ("delta_f", "delta_tau") if mode.parents else ("frequency", "damping_time")
        parameters |= {f"{key}_{mode.label}": getattr(each, key) for key in own}
        values = {"amp": each.amplitude, "phi": each.phase, "ellipticity": each.ellipticity, "angle": each.angle}
        described |= {f"{key}_{mode.label}": np.array([value or 0.0]) for key, value in values.items()}
    theta, amplitudes = {key: np.array([value]) for key, value in parameters.items()}, model.amplitudes(described)
    segment, nominal = config.segment, source_angles(config)
    start = segment.seconds(segment.start if injection.start is None else injection.start)

    def origin(response: Response, grid: Grid) -> float:
        arrival = start + float(response.delay(nominal))
        if segment.align == "paper":
            return grid.offset(grid.index(segment.reference_time, arrival, "before"), segment.reference_time)
        return arrival

    def strain(response: Response, grid: Grid, indices: np.ndarray) -> np.ndarray:
        first = grid.index(segment.reference_time, origin(response, grid), "after")
        lag = grid.offset(first, segment.reference_time) - origin(response, grid) + float(response.delay(nominal))
        times = np.maximum(indices - first, 0) * grid.interval
        return model.waveforms(theta, amplitudes, response, lag, times)[0].sum(axis=0) * (indices >= first)

    def truth(response: Response, grid: Grid, at: float) -> dict[str, float]:
        elapsed = at - origin(response, grid)
        if elapsed < -grid.interval / 2:
            return parameters
        evolved = amplitudes.view(complex) * np.exp(
            np.repeat(model.mode_exponents(theta), model.terms_per_mode) * elapsed
        )
        return parameters | {
            key: float(value[0]) for key, value in model.describe_amplitudes(evolved.view(float)).items()
        }

    return Signal(strain, truth)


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


def _from_simulation(config: Config, injection: Injection, angles: dict[str, float], simulation: Simulation) -> Signal:
    """Its peak reaches the geocentre at the reference time. After its end it keeps its last value."""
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
    unit, inclination = total_mass * SOLAR_MASS, np.array(angles["inclination"])
    h = sum(
        _without_memory(injection, simulation.modes[ell, m])
        * harmonics.spherical(ell, m, inclination)
        * np.exp(1j * m * (injection.azimuth or 0))
        for ell, m in chosen
    )
    times = (simulation.times - _peak_time(injection, simulation)) * unit
    spline = CubicSpline(times, h * unit / ((injection.distance or 0) * MEGAPARSEC))

    def strain(response: Response, grid: Grid, indices: np.ndarray) -> np.ndarray:
        at = grid.offset(0, config.segment.reference_time) + indices * grid.interval - float(response.delay(angles))
        values = spline(np.clip(at, times[0], times[-1])) * (at >= times[0])
        plus, cross = response.patterns(angles)
        return plus * values.real - cross * values.imag  # h = h₊ − i h×

    truth = angles | {"total_mass": total_mass}
    if simulation.remnant_mass is not None and simulation.remnant_spin is not None:
        truth |= {"final_mass": total_mass * simulation.remnant_mass, "final_spin": simulation.remnant_spin}
    return Signal(strain, lambda *_: truth, float(times[0]))
