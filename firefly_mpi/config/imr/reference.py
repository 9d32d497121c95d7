"""The time and the place on the sky from which a ringdown is analysed. Both come from one sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from firefly_mpi.data.readers.imr import USUAL_REFERENCE_FREQUENCY, ImrPosterior, bodies_of
from firefly_mpi.errors import InputError
from firefly_mpi.physics.binaries import Binary
from firefly_mpi.physics.responses.ground import interferometer

_TYPICAL_ROWS = 15
# Times that count from a trigger are less than this, in seconds.
LEAST_GPS_TIME = 1.0


def arrival_times(posterior: ImrPosterior, detector: str | None) -> np.ndarray:
    """Each sample's GPS time in a detector, or at the geocentre."""
    times = posterior.columns["time"]
    if detector is None or not posterior.has("ra", "dec"):
        return times
    return times + interferometer(detector, float(np.median(times))).delay(posterior.columns)


def best_timed(posterior: ImrPosterior, detectors: Sequence[str]) -> str | None:
    """The detector whose time of arrival scatters least."""
    if not posterior.has("ra", "dec"):
        return None
    return min(detectors, key=lambda name: np.std(arrival_times(posterior, name)), default=None)


def choose_sample(
    posterior: ImrPosterior, point: str, detectors: Sequence[str], given: Mapping[str, Any]
) -> tuple[int, str]:
    """A row, and how it was chosen. `given` holds the time or the sky position, if the user has fixed one."""
    columns = posterior.columns
    if "ra" in given and "dec" in given and posterior.has("ra", "dec"):
        cosines = np.sin(given["dec"]) * np.sin(columns["dec"])
        cosines += np.cos(given["dec"]) * np.cos(columns["dec"]) * np.cos(columns["ra"] - given["ra"])
        return int(np.argmax(cosines)), "the sample nearest your sky position"
    # A time at the geocentre means another time in each detector, for each place on the sky.
    if "reference_time" in given and "reference_detector" not in given and detectors and posterior.has("ra", "dec"):
        if not posterior.has("time") or abs(np.median(columns["time"])) < LEAST_GPS_TIME < given["reference_time"]:
            raise InputError(
                f"source.ra: {posterior.path} has no GPS times, so its sky positions cannot be matched to a time at "
                "the geocentre. Give source.ra and source.dec, or the time in one detector with "
                "segment.reference_detector."
            )
        return int(np.argmin(np.abs(columns["time"] - given["reference_time"]))), "the sample nearest your time"
    if point == "max-likelihood":
        if not posterior.has("ln_likelihood") and len(posterior) > 1:
            raise InputError(f'imr.point: {posterior.path} has no column log_likelihood. Use "median".')
        return int(np.nanargmax(columns.get("ln_likelihood", 0))), "the sample of greatest likelihood"
    if posterior.has("time"):
        detector = best_timed(posterior, detectors)
        where = f"in {detector}, where that scatters least" if detector else "at the geocentre"
        return _nearest_median(arrival_times(posterior, detector)), f"the sample nearest the median time {where}"
    if len(detectors) > 1 and posterior.has("ra", "dec") and "reference_time" in given:
        delays = interferometer(detectors[1], given["reference_time"], detectors[0]).delay(columns)
        return _nearest_median(delays), f"the sample nearest the median delay from {detectors[0]} to {detectors[1]}"
    name = next(name for name in ("inclination", *columns) if name in columns)
    return _nearest_median(columns[name]), f"the sample nearest the median {name}"


def _nearest_median(values: np.ndarray) -> int:
    return int(np.argmin(np.abs(values - np.median(values))))


def peak_offset(posterior: ImrPosterior, row: int, approximant: str | None) -> float:
    """How many seconds after a sample's stored time its waveform peaks. With no approximant, they are the same."""
    if approximant is None:
        return 0.0
    if (bodies := bodies_of(posterior.columns)) is None:
        raise InputError(f"imr.approximant: {posterior.path} lacks the masses or spins of the binary. Remove this key.")
    (first, second), (one, other) = bodies[0][:, row].tolist(), bodies[1][:, :, row].tolist()
    frequency = posterior.reference_frequency or USUAL_REFERENCE_FREQUENCY
    binary = Binary("imr", approximant, (first, second), (tuple(one), tuple(other)), reference_frequency=frequency)
    return binary.peak_time_as_analysed()


def is_quick(approximant: str | None) -> bool:
    """Other models take up to seconds for each waveform. Their zero of time is near the peak, for any binary."""
    return approximant is not None and approximant.startswith("IMRPhenom") and not approximant.startswith("IMRPhenomT")


def typical_peak_offset(posterior: ImrPosterior, approximant: str | None) -> float:
    """The median of `peak_offset` over a few samples."""
    rows = np.unique(np.linspace(0, len(posterior) - 1, _TYPICAL_ROWS if is_quick(approximant) else 1, dtype=int))
    return float(np.median([peak_offset(posterior, row, approximant) for row in rows]))
