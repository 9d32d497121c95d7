"""Signals of known parameters, at the samples of one detector."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from firefly_mpi.config import Config, source_angles
from firefly_mpi.data.injections.modes import from_modes
from firefly_mpi.data.injections.signal import Signal
from firefly_mpi.data.injections.simulation import from_simulation
from firefly_mpi.data.readers.simulations import Simulation
from firefly_mpi.data.series import Grid
from firefly_mpi.errors import InputError
from firefly_mpi.physics import harmonics
from firefly_mpi.physics.constants import MEGAPARSEC, SOLAR_MASS
from firefly_mpi.physics.detectors import Response
from firefly_mpi.physics.modes import free_sinusoids, parse_mode
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.schema.injection import Injection
from firefly_mpi.schema.tables import Source


def make_signal(config: Config, simulation: Simulation | None) -> Signal:
    injection = config.injection
    assert injection
    angles = source_angles(config) | {key: getattr(injection, key) for key in injection.given(*Source.model_fields)}
    if simulation:
        return from_simulation(config, injection, angles, simulation)
    return from_modes(config, injection, angles)
