"""An injection of the ringdown model itself."""

import numpy as np

from firefly_mpi.config import Config, source_angles
from firefly_mpi.data.injections.signal import Signal
from firefly_mpi.data.series import Grid
from firefly_mpi.physics.detectors import Response
from firefly_mpi.physics.modes import free_sinusoids, parse_mode
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.schema.injection import Injection


def from_modes(config: Config, injection: Injection, angles: dict[str, float]) -> Signal:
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
