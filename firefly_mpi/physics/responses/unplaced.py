"""A detector that sees a source whose place on the sky is not known."""

from dataclasses import dataclass

from firefly_mpi.physics.responses import Angles, AntennaPatterns


@dataclass(frozen=True)
class Unplaced(AntennaPatterns):
    """The signal peaks `lateness` seconds after the reference time. The model gives it amplitudes of its own."""

    name = "unplaced"
    lateness: float = 0.0

    def patterns(self, source: Angles) -> tuple[float, float]:
        return 1.0, 0.0

    def delay(self, source: Angles) -> float:
        return self.lateness
