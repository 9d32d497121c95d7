"""An injection of the ringdown model itself."""

import numpy as np

from firefly_mpi.config.base import POST_MERGER
from firefly_mpi.config.injection import Injection, key_of
from firefly_mpi.config.settings import Config, source_angles
from firefly_mpi.data.injections.signal import Signal
from firefly_mpi.data.series import Grid
from firefly_mpi.physics.components.post_merger import EARLIEST_START
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN
from firefly_mpi.physics.responses import Response
from firefly_mpi.physics.responses.fixed import FixedResponse
from firefly_mpi.physics.ringdown import View


def from_modes(config: Config, injection: Injection, angles: dict[str, float]) -> Signal:
    """It begins at its own start as an analysis's model does, and is zero before."""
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
    if injection.template == POST_MERGER and not injection.sinusoids:  # A merger does not wait for the analysis.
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
        evolved = amplitudes.view(complex) * np.exp(
            np.repeat(model.mode_exponents(theta), model.terms_per_mode) * elapsed
        )
        return parameters | {
            key: float(value[0]) for key, value in model.amplitudes.describe(evolved.view(float)).items()
        }

    return Signal(strain, truth)
