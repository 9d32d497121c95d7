"""Antenna patterns that are given as numbers, with no time delay."""

from dataclasses import dataclass

from firefly_mpi.physics.responses import Angles, AntennaPatterns


@dataclass(frozen=True)
class FixedResponse(AntennaPatterns):
    """`antenna = [F_plus, F_cross]`. The defaults are the Einstein Telescope's triangle, averaged over the sky."""

    name = "et-sky-average"
    plus: float = 1.5 / 5**0.5
    cross: float = 1.5 / 5**0.5

    def patterns(self, source: Angles) -> tuple[float, float]:
        return self.plus, self.cross
