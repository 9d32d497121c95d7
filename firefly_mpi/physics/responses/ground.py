"""Interferometers on the Earth, at the sites that LALSuite knows."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics.parameters import DEC, LIGHT_METRE, PSI, RA
from firefly_mpi.physics.responses import Angles, AntennaPatterns, Site, sky_frame

# LALSuite has no site for Cosmic Explorer; as is usual, it stands at Hanford.
_LAL_PREFIXES = {
    **{name: name for name in ("H1", "L1", "V1", "K1", "G1", "I1", "E1", "E2", "E3")},
    "ET1": "E1",
    "ET2": "E2",
    "ET3": "E3",
    "CE": "H1",
}


@dataclass(frozen=True, eq=False)
class Interferometer(AntennaPatterns):
    """A detector on the Earth, at one sidereal angle. `position` is in light-seconds from where times are counted."""

    name = "ground"
    parameters = (RA, DEC, PSI)
    placing = (RA.name, DEC.name)
    tensor: np.ndarray
    position: np.ndarray
    sidereal_angle: float

    @classmethod
    def at(cls, site: Site) -> "Interferometer":
        return interferometer(site.detector, site.time, site.origin)

    def patterns(self, source: Angles) -> tuple[Any, Any]:
        """F₊ and F× for the source's ra, dec and psi."""
        response = self._towards(source)[0] * np.exp(-2j * source["psi"])
        return response.real, response.imag

    def delay(self, source: Angles) -> Any:
        return self._towards(source)[1]

    def _towards(self, source: Angles) -> tuple[Any, Any]:
        """F₊ + i F× at ψ = 0, and the delay."""
        ra, dec = source["ra"], source["dec"]
        return self._at_place(ra[0], dec[0]) if np.shape(ra) == np.shape(dec) == (1,) else self._computed(ra, dec)

    @lru_cache(maxsize=1024)  # noqa: B019  A detector is a few numbers.
    def _at_place(self, ra: float, dec: float) -> tuple[Any, Any]:
        """A fit at a fixed sky position asks for it with every batch of points."""
        return self._computed(np.array([ra]), np.array([dec]))

    def _computed(self, ra: Any, dec: Any) -> tuple[Any, Any]:
        towards, west, north = sky_frame(ra - self.sidereal_angle, dec)
        circular = west + 1j * north
        return np.sum(circular @ self.tensor * circular, axis=-1), -towards @ self.position


def interferometer(name: str, gps_time: float, origin: str | None = None) -> Interferometer:
    """A detector from LALSuite's geometry. Delays count from the geocentre, or from the detector `origin`."""
    for each in filter(None, (name, origin)):
        if each not in _LAL_PREFIXES:
            raise InputError(
                f"data.{each}: no detector of this name has a known site. {suggestion(each, _LAL_PREFIXES)} "
                f'Or give data.{each}.antenna, as [F_plus, F_cross] or "et-sky-average".'
            )
    if not 0 <= gps_time < 2**31:
        raise InputError(f"segment.reference_time: {gps_time} is not a GPS time, which the sky position needs.")
    try:
        import lal
    except ImportError:
        raise InputError(
            f"data.{name}: antenna patterns from the sky position need lalsuite. "
            f"Run `pip install lalsuite`, or give data.{name}.antenna."
        ) from None
    site = lal.cached_detector_by_prefix[_LAL_PREFIXES[name]]
    zero = lal.cached_detector_by_prefix[_LAL_PREFIXES[origin]].location if origin else 0.0
    angle = lal.GreenwichMeanSiderealTime(lal.LIGOTimeGPS(gps_time))
    return Interferometer(np.array(site.response, dtype=float), (site.location - zero) * LIGHT_METRE, angle)
