"""An injection of the ringdown model itself."""

import numpy as np

from firefly_mpi.config.injection import Injection, key_of
from firefly_mpi.config.settings import Config, source_angles
from firefly_mpi.data.injections.signal import Signal
from firefly_mpi.data.series import Grid
from firefly_mpi.physics.responses import Response
from firefly_mpi.physics.responses.fixed import FixedResponse
from firefly_mpi.physics.ringdown import View


def from_modes(config: Config, injection: Injection, angles: dict[str, float]) -> Signal:
    """It begins at its own start as an analysis's model does, and is zero before."""
    model = injection.model(config.model).build()
    parameters = angles | injection.remnant(config.model)
    described: dict[str, np.ndarray] = {}
    oscillations = [*injection.modes.values(), *sorted(injection.sinusoids, key=lambda each: each.frequency)]
    by_mode = {mode.label: each for mode, each in zip(model.modes, oscillations, strict=True)}
    for parameter in model.parameters:
        if parameter.mode:
            parameters[parameter.name] = getattr(by_mode[parameter.mode], key_of(parameter))
    for parameter in model.amplitude_parameters:
        described[parameter.name] = np.array([getattr(by_mode[str(parameter.mode)], key_of(parameter)) or 0.0])
    theta, amplitudes = {key: np.array([value]) for key, value in parameters.items()}, model.amplitudes(described)
    segment, nominal = config.segment, source_angles(config)
    start = segment.seconds(segment.start if injection.start is None else injection.start)

    def origin(response: Response, grid: Grid) -> float:
        arrival = start + float(response.delay(nominal))
        if segment.align == "paper":
            return grid.offset(grid.index(segment.reference_time, arrival, "before"), segment.reference_time)
        return arrival

    def wave(times: np.ndarray) -> np.ndarray:
        plus, cross = (
            model.waveforms(theta, amplitudes, View(FixedResponse(*pattern), 0.0), np.maximum(times - start, 0))[0].sum(
                axis=0
            )
            for pattern in ((1.0, 0.0), (0.0, 1.0))
        )
        return (plus - 1j * cross) * (times >= start)

    def strain(response: Response, grid: Grid, indices: np.ndarray) -> np.ndarray:
        if response.memory:  # Its delays reach back to before the signal began.
            return response.project(angles, wave, grid.offset(0, segment.reference_time) + indices * grid.interval)
        first = grid.index(segment.reference_time, origin(response, grid), "after")
        lag = grid.offset(first, segment.reference_time) - origin(response, grid) + float(response.delay(nominal))
        times = np.maximum(indices - first, 0) * grid.interval
        return model.waveforms(theta, amplitudes, View(response, lag), times)[0].sum(axis=0) * (indices >= first)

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
