"""Signals of known parameters, at the samples of one detector."""

from firefly_mpi.config.settings import Config, source_angles
from firefly_mpi.config.tables import Source
from firefly_mpi.data.injections.merger import from_approximant
from firefly_mpi.data.injections.modes import from_modes
from firefly_mpi.data.injections.signal import Signal
from firefly_mpi.data.injections.simulation import from_simulation
from firefly_mpi.data.readers.simulations import Simulation


def make_signal(config: Config, simulation: Simulation | None) -> Signal | None:
    """The signal that the [injection] table describes, if there is one."""
    injection = config.injection
    if injection is None:
        return None
    angles = source_angles(config) | {key: getattr(injection, key) for key in injection.given(*Source.model_fields)}
    if simulation:
        return from_simulation(config, injection, angles, simulation)
    if injection.approximant:
        return from_approximant(config, injection, angles)
    return from_modes(config, injection, angles)
