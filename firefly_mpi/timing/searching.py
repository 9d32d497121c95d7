"""The search for a merger near a trigger, with templates of the 22 mode alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from firefly_mpi._util.streams import stream
from firefly_mpi.inference.samplers import mixture
from firefly_mpi.physics import chirps
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.timing.filtering import LOWEST_FREQUENCY, MatchedFilter, Whitened

# It reaches this far on each side: so many seconds, or else so many masses.
_REACH_SECONDS, _REACH_MASSES = 0.2, 150
_TEMPLATES = 200
# In M☉: the remnants that ring within the band of a detector on the ground.
_MASSES = 10, 2000
# The prior: ln of the final mass over the rough one is normal, and so is the spin. The mass ratio is uniform in m₂/m₁.
_MASS_WIDTH, _SPIN_WIDTH = 0.3, 0.35
# As M f. An equal-mass binary passes the lower end 900 M before its peak, and the window has room for twice that.
_BAND, _WINDOW_MASSES = (0.009, 0.22), 1800
# In masses: by then the ringdown has died away.
AFTER_THE_PEAK = 150
# In seconds: the most that a wave takes between LIGO's two sites, and between any two on the Earth.
_ACROSS_LIGO, _ACROSS_THE_EARTH = 0.0101, 0.043
# In masses: how far noise may move two detectors' times apart.
_SLACK = 3


@dataclass(frozen=True)
class Loudest:
    """The best template of a search round a `rough_mass`. `time` is its peak in the `detector` where it is loudest."""

    rough_mass: float
    mass: float
    snrs: dict[str, float]
    detector: str
    time: float

    @property
    def snr(self) -> float:
        return math.hypot(*self.snrs.values())


def reach_of_search(mass: float) -> float:
    """In seconds."""
    return max(_REACH_SECONDS, _REACH_MASSES * mass * SOLAR_MASS)


def binaries(cube: np.ndarray, rough_mass: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Final masses, mass ratios and spins, from the first three columns of the unit cube."""
    masses = rough_mass * np.exp(_MASS_WIDTH * np.clip(ndtri(cube[:, 0]), -4, 4))
    ratios = 1 / np.interp(cube[:, 1], [0, 1], [1 / chirps.GREATEST_MASS_RATIO, 1])
    spins = chirps.GREATEST_SPIN * np.tanh(_SPIN_WIDTH / chirps.GREATEST_SPIN * ndtri(cube[:, 2]))
    return masses, ratios, spins


def travel_time(one: str, other: str) -> float:
    if one == other:
        return 0.0
    return _ACROSS_LIGO if {one, other} == {"H1", "L1"} else _ACROSS_THE_EARTH


def filters(strains: Mapping[str, Whitened], mass: float, earliest: float, latest: float) -> dict[str, MatchedFilter]:
    """For peaks between these times. They share their frequencies."""
    unit = mass * SOLAR_MASS
    lowest = max(_BAND[0] / unit, LOWEST_FREQUENCY)
    inspiral = _WINDOW_MASSES * unit * (lowest * unit / _BAND[0]) ** (-8 / 3)
    end = latest + AFTER_THE_PEAK * unit
    # Sixteenths of a second hold whole samples at every usual rate, and others round by under one sample.
    duration = math.ceil(16 * (end - earliest + inspiral)) / 16
    first = math.ceil(lowest * duration)
    frequencies = np.arange(first, max(_BAND[1] / unit * duration, first + 2)) / duration
    return {
        name: MatchedFilter(frequencies, own.spectrum(end - duration, duration, frequencies), own.gains(frequencies))
        for name, own in strains.items()
    }


def search(strains: Mapping[str, Whitened], rough_mass: float, centre: float = 0.0) -> Loudest:
    """`centre` is in seconds after the time from which the strains count."""
    from scipy.fft import next_fast_len

    rough_mass = float(np.clip(rough_mass, *_MASSES))
    reach = reach_of_search(rough_mass)
    margin = reach + _ACROSS_THE_EARTH
    matched = filters(strains, rough_mass, centre - margin, centre + margin)
    frequencies = next(iter(matched.values())).frequencies
    masses, ratios, spins = binaries(mixture.lattice(_TEMPLATES, 3, stream(0, "peak search")), rough_mass)
    spectra = chirps.spectra(frequencies, masses, ratios, spins, count=1)
    count = next_fast_len(3 * len(frequencies) // 2)
    times = np.arange(count) / (count * (frequencies[1] - frequencies[0])) - margin
    times = times[times < margin]
    powers = {name: own.everywhere(spectra, centre - margin, count)[:, : len(times)] for name, own in matched.items()}
    candidates = []
    for lead, own in powers.items():
        peak_times = times[np.argmax(own * (np.abs(times) <= reach), axis=1)]
        apart = np.abs(times - peak_times[:, None]) - _SLACK * rough_mass * SOLAR_MASS
        greatest = {name: np.max(each * (apart <= travel_time(lead, name)), axis=1) for name, each in powers.items()}
        best = int(np.argmax(sum(greatest.values())))
        snrs = {name: math.sqrt(each[best]) for name, each in greatest.items()}
        candidates.append(Loudest(rough_mass, float(masses[best]), snrs, lead, centre + float(peak_times[best])))
    # Several detectors lead to the same signal. The loudest of them times it best.
    return max(candidates, key=lambda each: each.snr + each.snrs[each.detector])
