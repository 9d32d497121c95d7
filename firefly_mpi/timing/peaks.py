"""The posterior of each detector's time of the peak, over binaries of any mass ratio and spin near a rough mass.

The detectors share the binary. Each has a time, an amplitude and a phase of its own, so no sky position is needed.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from firefly_mpi._util.streams import stream
from firefly_mpi.inference.samplers import mixture, tempering
from firefly_mpi.physics import chirps
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.timing.filtering import LOWEST_FREQUENCY, MatchedFilter, Whitened

# A signal counts as found from this SNR in the network, and a detector's own time means something from this one.
LEAST_NETWORK_SNR, LEAST_SNR = 7.0, 5.0
# The search reaches this far on each side: so many seconds, or else so many masses.
_REACH_SECONDS, _REACH_MASSES = 0.2, 150
_SEARCH_TEMPLATES = 200
# The prior: ln of the final mass over the rough one is normal, and so is the spin. The mass ratio is uniform in m₂/m₁.
_MASS_WIDTH, _SPIN_WIDTH = 0.3, 0.35
# Where no mass is given, these are tried.
ANY_MASS = (30.0, 65.0, 140.0, 300.0)
# The search is made again round its best mass, if that is further than this in ln from the rough one.
_FAR_FROM_ROUGH, _MOST_SEARCHES = 0.45, 3
# The band, as M f. An equal-mass binary passes its lower end 1200 M before the peak, and the window has room for more.
_BAND, _WINDOW_MASSES, _AFTER_THE_PEAK = (0.008, 0.16), 2500, 300
# In masses: how far round the search's time the posterior is followed, and the steps of the filter and of the sum.
_ROUND_THE_BEST, _FILTER_STEP, _SUM_STEP = 40, 2.0, 0.5
# In seconds: the most that a wave takes between LIGO's two sites, and between any two on the Earth.
_ACROSS_LIGO, _ACROSS_THE_EARTH = 0.0101, 0.043
# The templates lack precession and the higher harmonics. That acts as noise: no signal is timed better than one of
# this SNR in the network would be by exact templates, nor better than to so many masses.
_SATURATING_SNR, _LEAST_ERROR = 30.0, 0.5
_EFFECTIVE_DRAWS = 150
# The inspiral ends so many masses before the peak. It is absent if the strain has under this share of it, at so many σ.
_END_OF_INSPIRAL, _LEAST_INSPIRAL, _SIGMAS_OF_INSPIRAL = 30, 0.5, 3.5


@dataclass(frozen=True)
class Peak:
    """In one detector: the GPS `time`, its standard `error` in seconds, and the SNR of the best template."""

    time: float
    error: float
    snr: float


@dataclass(frozen=True)
class Peaks:
    """`detectors` has them all, even where the signal is too faint to be timed. `final_mass` is the templates' mean.

    `searched` has the first and the last GPS time at which a peak was sought.
    """

    detectors: dict[str, Peak]
    final_mass: float
    has_inspiral: bool
    searched: tuple[float, float]

    @property
    def snr(self) -> float:
        return math.hypot(*(each.snr for each in self.detectors.values()))

    @property
    def timed(self) -> dict[str, Peak]:
        """The detectors whose times mean something, best first. There are none if no merger is found."""
        if self.snr < LEAST_NETWORK_SNR or not self.has_inspiral:
            return {}
        in_order = sorted(self.detectors.items(), key=lambda item: item[1].error)
        return {name: peak for name, peak in in_order if peak.snr >= LEAST_SNR}

    @property
    def why_none_is_timed(self) -> str:
        where = "from GPS {:.2f} to {:.2f}".format(*self.searched)
        by_hand = "To analyse it regardless, give segment.reference_time and [source], or an [imr] table."
        if self.snr < LEAST_NETWORK_SNR:
            return (
                f"no signal is found {where}. The loudest match has an SNR of {self.snr:.1f}, which noise alone can "
                f"give; it takes {LEAST_NETWORK_SNR:g}. Check the time, the mass and the strain files."
            )
        if not self.has_inspiral:
            return (
                f"no merger is found {where}. There is a burst of SNR {self.snr:.0f}, but no inspiral leads up to it, "
                f"so it may be a glitch. Check the time. {by_hand}"
            )
        return (
            f"the signal {where} has an SNR of {self.snr:.1f}, but no detector has the {LEAST_SNR:g} that timing its "
            f"peak takes. {by_hand}"
        )


def reach_of_search(mass: float) -> float:
    """In seconds."""
    return max(_REACH_SECONDS, _REACH_MASSES * mass * SOLAR_MASS)


def measure(strains: Mapping[str, Whitened], time: float, masses: Sequence[float]) -> Peaks:
    """Near the GPS `time` from which the strains count. `masses` are guesses of the remnant's, in M☉."""
    loudest = max((_search(strains, mass) for mass in masses), key=lambda each: each.snr)
    for _ in range(_MOST_SEARCHES - 1):
        if abs(math.log(loudest.mass / loudest.rough_mass)) < _FAR_FROM_ROUGH or loudest.snr < LEAST_NETWORK_SNR:
            break
        loudest = max(loudest, _search(strains, loudest.mass), key=lambda each: each.snr)
    return _Posterior(strains, loudest).summed_up(time)


def _binaries(cube: np.ndarray, rough_mass: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Final masses, mass ratios and spins, from the unit cube."""
    masses = rough_mass * np.exp(_MASS_WIDTH * np.clip(ndtri(cube[:, 0]), -4, 4))
    ratios = 1 / np.interp(cube[:, 1], [0, 1], [1 / chirps.GREATEST_MASS_RATIO, 1])
    spins = chirps.GREATEST_SPIN * np.tanh(_SPIN_WIDTH / chirps.GREATEST_SPIN * ndtri(cube[:, 2]))
    return masses, ratios, spins


def _travel_time(one: str, other: str) -> float:
    if one == other:
        return 0.0
    return _ACROSS_LIGO if {one, other} == {"H1", "L1"} else _ACROSS_THE_EARTH


def _filters(strains: Mapping[str, Whitened], mass: float, earliest: float, latest: float) -> dict[str, MatchedFilter]:
    """For peaks between these times. They share their frequencies."""
    unit = mass * SOLAR_MASS
    lowest = max(_BAND[0] / unit, LOWEST_FREQUENCY)
    inspiral = _WINDOW_MASSES * unit * (lowest * unit / _BAND[0]) ** (-8 / 3)
    end = latest + _AFTER_THE_PEAK * unit
    # Sixteenths of a second hold whole samples at every usual rate, and others round by under one sample.
    duration = math.ceil(16 * (end - earliest + inspiral)) / 16
    first = math.ceil(lowest * duration)
    frequencies = np.arange(first, max(_BAND[1] / unit * duration, first + 2)) / duration
    return {
        name: MatchedFilter(frequencies, own.spectrum(end - duration, duration, frequencies), own.gains(frequencies))
        for name, own in strains.items()
    }


@dataclass(frozen=True)
class _Loudest:
    """The best template of a search round a `rough_mass`. `time` is its peak in the `detector` where it is loudest."""

    rough_mass: float
    mass: float
    snr: float
    detector: str
    time: float


def _search(strains: Mapping[str, Whitened], rough_mass: float) -> _Loudest:
    from scipy.fft import next_fast_len

    reach = reach_of_search(rough_mass)
    margin = reach + _ACROSS_THE_EARTH
    filters = _filters(strains, rough_mass, -margin, margin)
    frequencies = next(iter(filters.values())).frequencies
    binaries = _binaries(mixture.lattice(_SEARCH_TEMPLATES, 3, stream(0, "peak search")), rough_mass)
    spectra = chirps.spectra(frequencies, *binaries)
    count = next_fast_len(2 * len(frequencies))
    times = np.arange(count) / (count * (frequencies[1] - frequencies[0])) - margin
    times = times[times < margin]
    powers = {name: own.everywhere(spectra, -margin, count)[:, : len(times)] for name, own in filters.items()}
    candidates = []
    for lead, own in powers.items():
        peak_times = times[np.argmax(own * (np.abs(times) <= reach), axis=1)]
        totals = np.zeros(len(spectra))
        for name, power in powers.items():
            allowed = _travel_time(lead, name) + (name != lead) * _FILTER_STEP * rough_mass * SOLAR_MASS
            totals += np.max(power * (np.abs(times - peak_times[:, None]) <= allowed), axis=1)
        best = int(np.argmax(totals))
        found = _Loudest(rough_mass, float(binaries[0][best]), math.sqrt(totals[best]), lead, float(peak_times[best]))
        # Two detectors can lead to the same total. The louder one is then the better timed.
        candidates.append((totals[best] + own[best].max(), found))
    return max(candidates, key=lambda each: each[0])[1]


class _Clock:
    """One detector's likelihood of the time of the peak, over a span of times."""

    def __init__(self, matched: MatchedFilter, centre: float, half_span: float, unit: float) -> None:
        from scipy.ndimage import map_coordinates

        self.matched = matched
        steps = math.ceil(half_span / (_FILTER_STEP * unit))
        coarse = centre + _FILTER_STEP * unit * np.arange(-steps, steps + 1)
        self._to_snrs = matched.at(coarse)
        # SNR² is smooth, so it is interpolated. Its exponential is not.
        positions = np.arange(0, len(coarse) - 1, _SUM_STEP / _FILTER_STEP)
        self.times = np.interp(positions, np.arange(len(coarse)), coarse)
        self._to_fine = np.array([map_coordinates(each, [positions], mode="mirror") for each in np.eye(len(coarse))])

    def powers(self, spectra: np.ndarray) -> np.ndarray:
        """SNR², by binary and time."""
        return np.abs(self.matched.whitened(spectra) @ self._to_snrs) ** 2 @ self._to_fine


class _Posterior:
    """Round the loudest template of a search."""

    def __init__(self, strains: Mapping[str, Whitened], loudest: _Loudest) -> None:
        self._rough_mass = loudest.rough_mass
        unit = loudest.rough_mass * SOLAR_MASS
        spans = {name: _travel_time(loudest.detector, name) + _ROUND_THE_BEST * unit for name in strains}
        widest = max(spans.values())
        filters = _filters(strains, loudest.rough_mass, loudest.time - widest, loudest.time + widest)
        self._frequencies = filters[loudest.detector].frequencies
        self._clocks = {name: _Clock(filters[name], loudest.time, spans[name], unit) for name in strains}
        self._tempering = 1 / (1 + (loudest.snr / _SATURATING_SNR) ** 2)

    def _spectra(self, cube: np.ndarray) -> np.ndarray:
        return chirps.spectra(self._frequencies, *_binaries(cube, self._rough_mass))

    def _integrand(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln L, summed over the times; and by detector the time's mean, its mean square, and the greatest SNR²."""
        spectra = self._spectra(cube)
        ln_likelihoods = np.zeros(len(cube))
        details = np.empty((len(cube), len(self._clocks), 3))
        for number, clock in enumerate(self._clocks.values()):
            powers = clock.powers(spectra)
            greatest = powers.max(axis=1)
            weights = np.exp(np.maximum(self._tempering * (powers - greatest[:, None]) / 2, -50))
            totals = weights.sum(axis=1)
            ln_likelihoods += self._tempering * greatest / 2 + np.log(totals)
            details[:, number, 0] = weights @ clock.times / totals
            details[:, number, 1] = weights @ clock.times**2 / totals
            details[:, number, 2] = greatest
        return ln_likelihoods, details

    def summed_up(self, origin: float) -> Peaks:
        """`origin` is the GPS time from which the strains count."""
        draws = tempering.integrate(self._integrand, 3, _EFFECTIVE_DRAWS, stream(0, "peak"))
        means, squares, _ = np.tensordot(draws.shares, draws.details, 1).T
        mass = float(draws.shares @ _binaries(draws.cube, self._rough_mass)[0])
        errors = np.sqrt(squares - means**2 + (_LEAST_ERROR * mass * SOLAR_MASS) ** 2)
        best = int(np.argmax(draws.details[:, :, 2].sum(axis=1)))
        snrs = np.sqrt(np.maximum(draws.details[best, :, 2], 0))
        peaks = [Peak(origin + mean, error, snr) for mean, error, snr in np.array([means, errors, snrs]).T.tolist()]
        reach = reach_of_search(self._rough_mass)
        by_name = dict(zip(self._clocks, peaks, strict=True))
        return Peaks(by_name, mass, self._has_inspiral(draws.cube[[best]]), (origin - reach, origin + reach))

    def _has_inspiral(self, point: np.ndarray) -> bool:
        """A glitch, or a sum of modes that is switched on, can match a merger's end. But nothing comes before it."""
        spectra = self._spectra(point)
        unit = float(_binaries(point, self._rough_mass)[0][0]) * SOLAR_MASS
        count = 2 * len(self._frequencies)
        times = np.fft.fftfreq(count, self._frequencies[1] - self._frequencies[0])
        is_late = (times > -_END_OF_INSPIRAL * unit) & (times < _AFTER_THE_PEAK * unit)
        seen = expected = 0.0
        for clock in self._clocks.values():
            peak_time = clock.times[np.argmax(clock.powers(spectra)[0])]
            template = np.fft.ifft(clock.matched.whitened(spectra)[0], count, norm="ortho")
            data = np.fft.ifft(clock.matched.at(np.array([peak_time]))[:, 0].conj(), count, norm="ortho")
            late, early = template * is_late, template * ~is_late
            inspiral = early * np.vdot(late, data) / (np.vdot(late, late) + 1e-300)
            seen += np.vdot(inspiral, data).real
            expected += np.vdot(inspiral, inspiral).real
        return not (seen < _LEAST_INSPIRAL * expected and expected - seen > _SIGMAS_OF_INSPIRAL * math.sqrt(expected))
