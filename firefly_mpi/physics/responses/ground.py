"""Interferometers on the Earth, at the sites that LALSuite knows."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics.constants import LIGHT_METRE
from firefly_mpi.physics.parameters import DEC, PSI, RA
from firefly_mpi.physics.responses import Angles, AntennaPatterns, Site, sky_frame

# LALSuite has no site for Cosmic Explorer; as is usual, it stands at Hanford.
_LAL_PREFIXES = {
    **{name: name for name in ("H1", "L1", "V1", "K1", "G1", "I1", "E1", "E2", "E3")},
    "ET1": "E1",
    "ET2": "E2",
    "ET3": "E3",
    "CE": "H1",
}


@dataclass(frozen=True)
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

    def _sky_frame(self, source: Angles) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        longitude = source["ra"] - self.sidereal_angle
        latitude = source["dec"]
        if np.shape(longitude) == np.shape(latitude) == (1,):
            return _fixed_sky_frame(longitude[0], latitude[0])
        return sky_frame(longitude, latitude)

    def patterns(self, source: Angles) -> tuple[Any, Any]:
        """F₊ and F× for the source's ra, dec and psi."""
        _, west, north = self._sky_frame(source)
        circular = west + 1j * north
        response = np.sum(circular @ self.tensor * circular, axis=-1) * np.exp(-2j * source["psi"])
        return response.real, response.imag

    def delay(self, source: Angles) -> Any:
        return -self._sky_frame(source)[0] @ self.position


@lru_cache(maxsize=16)
def _fixed_sky_frame(longitude: float, latitude: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A fit at a fixed sky position asks for it with every batch of points."""
    return sky_frame(np.array([longitude]), np.array([latitude]))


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
