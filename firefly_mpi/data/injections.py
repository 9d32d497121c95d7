"""Signals of known parameters, at the samples of one detector: a sum of modes, an approximant or a simulation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from firefly_mpi.config.injection import Injection, key_of
from firefly_mpi.config.settings import Config, source_angles
from firefly_mpi.config.tables import MERGER_TEMPLATES, Source
from firefly_mpi.data.inputs import first_sample
from firefly_mpi.data.readers.simulations import Simulation
from firefly_mpi.data.series import Grid
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.physics import harmonics
from firefly_mpi.physics.binaries import NO_SPIN, Binary
from firefly_mpi.physics.components.post_merger import EARLIEST_START
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, MEGAPARSEC, SOLAR_MASS
from firefly_mpi.physics.responses import Response
from firefly_mpi.physics.responses.fixed import FixedResponse
from firefly_mpi.physics.ringdown import View

_TAPERED_CYCLES = 4
# In units of the total mass: two or three cycles of a typical simulation's early inspiral.
_SWITCH_ON = 500


@dataclass(frozen=True)
class Signal:
    """`strain` takes a detector's response and grid, and indices of samples.

    `truth` takes the same response and grid, and the time after the reference time, at that detector, that the
    analysis's amplitudes refer to. The signal is known from `known_from` seconds after the reference time.
    `warnings` and `provenance`, which says where the waveform came from, go into the result.
    """

    strain: Callable[[Response, Grid, np.ndarray], np.ndarray]
    truth: Callable[[Response, Grid, float], dict[str, float]]
    known_from: float = -np.inf
    warnings: tuple[Caution, ...] = ()
    provenance: dict[str, str] = field(default_factory=dict)


def make_signal(config: Config, simulation: Simulation | None) -> Signal | None:
    """The signal that the [injection] table describes, if there is one."""
    injection = config.injection
    if injection is None:
        return None
    angles = source_angles(config) | {key: getattr(injection, key) for key in injection.given(*Source.model_fields)}
    if simulation:
        return _from_simulation(config, injection, angles, simulation)
    if injection.approximant:
        return _from_approximant(config, injection, angles)
    return _from_modes(config, injection, angles)


def _from_modes(config: Config, injection: Injection, angles: dict[str, float]) -> Signal:
    """The ringdown model itself. It begins at its own start as an analysis's model does, and is zero before."""
    model = injection.model(config.model).build()
    parameters = angles | injection.remnant(config.model)
    described: dict[str, np.ndarray] = {}
    by_mode = dict(zip(model.labels, injection.oscillations, strict=True))
    for parameter in model.parameters:
        if parameter.mode:
            parameters[parameter.name] = getattr(by_mode[parameter.mode], key_of(parameter))
    for parameter in model.amplitudes.parameters:
        described[parameter.name] = np.array([getattr(by_mode[str(parameter.mode)], key_of(parameter)) or 0.0])
    theta = {key: np.array([value]) for key, value in parameters.items()}
    amplitudes = model.amplitudes.from_described(described)
    for component in model.components:
        if FINAL_SPIN in component.derived:
            parameters[FINAL_SPIN.name] = float(component.derive(theta)[FINAL_SPIN.name][0])
    segment = config.segment
    nominal = source_angles(config)
    start = segment.seconds(segment.start if injection.start is None else injection.start)
    if injection.template in MERGER_TEMPLATES and not injection.sinusoids:  # A merger does not wait for the analysis.
        start = min(start, EARLIEST_START * parameters[FINAL_MASS.name] * SOLAR_MASS)

    def origin(response: Response, grid: Grid) -> float:
        arrival = start + float(response.delay(nominal))
        if segment.align == "paper":
            return grid.offset(grid.index(segment.reference_time, arrival, "before"), segment.reference_time)
        return arrival

    def wave(times: np.ndarray) -> np.ndarray:
        views = [View(FixedResponse(*pattern), 0.0, first_time=start) for pattern in ((1.0, 0.0), (0.0, 1.0))]
        since = np.maximum(times - start, 0)
        plus, cross = (model.waveforms(theta, amplitudes, view, since)[0].sum(axis=0) for view in views)
        return (plus - 1j * cross) * (times >= start)

    def strain(response: Response, grid: Grid, indices: np.ndarray) -> np.ndarray:
        if response.memory:  # Its delays reach back to before the signal began.
            return response.project(angles, wave, grid.offset(0, segment.reference_time) + indices * grid.interval)
        first = grid.index(segment.reference_time, origin(response, grid), "after")
        first_time = grid.offset(first, segment.reference_time)
        lag = first_time - origin(response, grid) + float(response.delay(nominal))
        view = View(response, lag, first_time=first_time)
        times = np.maximum(indices - first, 0) * grid.interval
        return model.waveforms(theta, amplitudes, view, times)[0].sum(axis=0) * (indices >= first)

    def truth(response: Response, grid: Grid, at: float) -> dict[str, float]:
        elapsed = at - origin(response, grid)
        if elapsed < -grid.interval / 2:
            return parameters
        exponents = np.repeat(model.mode_exponents(theta), model.terms_per_mode)
        evolved = model.amplitudes.describe((amplitudes.view(complex) * np.exp(exponents * elapsed)).view(float))
        return parameters | {key: float(value[0]) for key, value in evolved.items()}

    return Signal(strain, truth)


def _from_approximant(config: Config, injection: Injection, angles: dict[str, float]) -> Signal:
    """A whole merger, by LALSuite. Its peak, as seen along the orbit's axis, is at the geocentre's reference time."""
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


def _peak_time(injection: Injection, simulation: Simulation) -> float:
    from scipy.interpolate import CubicSpline

    if injection.peak != "norm" and (2, 2) not in simulation.modes:
        raise InputError(f'injection.peak: {simulation.label} has no (2, 2) mode. Use "norm".')
    modes = simulation.modes.values() if injection.peak == "norm" else [simulation.modes[2, 2]]
    power = np.sum([np.abs(h) ** 2 for h in modes], axis=0)
    times = simulation.times
    # Junk radiation at the start of a whole simulation can outshine the merger.
    skipped = np.searchsorted(times, times[0] + 200) if times[-1] - times[0] > 1000 else 0
    top = int(skipped + np.argmax(power[skipped:]))
    near = slice(max(top - 8, 0), top + 9)
    fine = np.linspace(times[max(top - 1, 0)], times[min(top + 1, len(times) - 1)], 20001)
    return float(fine[np.argmax(CubicSpline(times[near], power[near])(fine))])


def _from_simulation(config: Config, injection: Injection, angles: dict[str, float], simulation: Simulation) -> Signal:
    """h₊ − i h× = (M / D) Σ h_lm ₋₂Y_lm(ι, φ). It peaks at the geocentre's reference time, and keeps its last value.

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
    azimuth = injection.azimuth or 0
    if injection.memory != "keep":
        simulation = replace(simulation, modes={key: h - h[-1] for key, h in simulation.modes.items()})
    modes = simulation.modes
    h = sum(modes[ell, m] * harmonics.spherical(ell, m, inclination) * np.exp(1j * m * azimuth) for ell, m in chosen)
    times = (simulation.times - _peak_time(injection, simulation)) * unit
    spline = CubicSpline(times, h * unit / ((injection.distance or 0) * MEGAPARSEC))

    def strain(response: Response, grid: Grid, indices: np.ndarray) -> np.ndarray:
        reference = config.segment.reference_time
        analysed_from = grid.offset(first_sample(config, grid, response), reference) - float(response.delay(angles))
        analysed_from -= response.memory
        risen = min(times[0] + _SWITCH_ON * unit, 0.0, analysed_from)

        def wave(at: np.ndarray) -> np.ndarray:
            # With no room for a rise, it is a step.
            rise = (at - times[0]) / (risen - times[0]) if risen > times[0] else at >= times[0]
            return spline(np.clip(at, times[0], times[-1])) * np.sin(np.pi / 2 * np.clip(rise, 0, 1)) ** 2

        return response.project(angles, wave, grid.offset(0, reference) + indices * grid.interval)

    truth = angles | {"total_mass": total_mass}
    if simulation.remnant_mass is not None:
        truth["final_mass"] = total_mass * simulation.remnant_mass
    if simulation.remnant_spin is not None:
        truth["final_spin"] = simulation.remnant_spin
    return Signal(strain, lambda *_: truth, float(times[0]), simulation.warnings, simulation.provenance)
