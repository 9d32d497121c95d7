"""What every kind of injection provides."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from firefly_mpi.data.series import Grid
from firefly_mpi.errors import Caution
from firefly_mpi.physics.responses import Response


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
