"""When a merger peaks in each detector: a search near a trigger, a rough time, and then that of the learnt prior.

The search and the rough time are by binaries that do not precess. The detectors share the binary. Each has a time of
its own, and its own amplitude for each harmonic, so no sky position is needed. Those amplitudes have Gaussian priors of
the sizes that the binary gives, and are integrated out exactly.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from firefly_mpi._util.digests import checksum
from firefly_mpi._util.streams import stream
from firefly_mpi.data.segments import Segment
from firefly_mpi.errors import InputError
from firefly_mpi.inference.distributions import Cauchy, Distribution, Tabulated, Uniform
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.inference.samplers import mixture, tempering
from firefly_mpi.inference.weights import resample
from firefly_mpi.models.learnt import Detector, LearntModel
from firefly_mpi.physics import imr_template, merger_shapes
from firefly_mpi.physics.imr_template import HARMONICS, Binaries
from firefly_mpi.physics.mergers import Harmonic
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, PEAK_SHIFT, SOLAR_MASS
from firefly_mpi.physics.responses.fixed import Unplaced
from firefly_mpi.timing.filtering import LOWEST_FREQUENCY, MatchedFilter, Seen, Whitened, p_value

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
# Of a template's window: the share after the peak and the share that is tapered; and its rate over the band's top.
_SHARE_AFTER_THE_PEAK, _TAPERED_SHARE, _ROOM_FOR_ALIASES = 0.15, 0.2, 1.2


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
    ratios = 1 / np.interp(cube[:, 1], [0, 1], [1 / imr_template.GREATEST_MASS_RATIO, 1])
    spins = imr_template.GREATEST_SPIN * np.tanh(_SPIN_WIDTH / imr_template.GREATEST_SPIN * ndtri(cube[:, 2]))
    return masses, ratios, spins


def spectra_of(
    frequencies: np.ndarray,
    masses: np.ndarray,
    ratios: np.ndarray,
    spins: np.ndarray,
    harmonics: Sequence[Harmonic] = HARMONICS,
) -> np.ndarray:
    """By binary, harmonic and frequency, with the peak at time zero. Both bodies have the same spin.

    The frequencies are multiples of their even step, which sets how long the templates last.
    """
    from scipy.fft import fft, next_fast_len

    step = frequencies[1] - frequencies[0]
    bins = np.rint(frequencies / step).astype(int)
    count = next_fast_len(int(_ROOM_FOR_ALIASES * bins[-1]))
    # In shares of the window. It is circular, so its last samples are those before the peak.
    since_the_start = (np.arange(count) / count - _SHARE_AFTER_THE_PEAK) % 1
    times = (since_the_start + _SHARE_AFTER_THE_PEAK - 1) / step
    taper = np.sin(np.pi / 2 * np.minimum(since_the_start / _TAPERED_SHARE, 1)) ** 2
    own = Binaries(ratios, spins, spins)
    values = own.templates(harmonics).at(times / (masses[:, None] * SOLAR_MASS))
    return np.take(fft(values * taper, overwrite_x=True), bins, axis=2) * own.sizes[:, : len(harmonics), None]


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
    spectra = spectra_of(frequencies, masses, ratios, spins, HARMONICS[:1])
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


# In masses: how far round the search's time the posterior is followed, and the steps of the filter and of the sum.
_ROUND_THE_BEST, _FILTER_STEP, _SUM_STEP = 40, 2.0, 0.5
# The templates do not precess, and are a model. That acts as noise, so no signal counts as louder than this.
_SATURATING_SNR = 20.0
# The effective draws of the rough timing, and of the fine one.
_ROUGH_DRAWS, _FINE_DRAWS = 150, 1000
# The width of the prior of 22's amplitude, over the one that the search found; and the least SNR that sets a width.
_WIDTH_OF_22, _LEAST_SCALE = 3.0, 3.0
# The inspiral ends so many masses before the peak. It is absent if the strain has under this share of it, at so many σ.
_END_OF_INSPIRAL, _LEAST_INSPIRAL, _SIGMAS_OF_INSPIRAL = 30, 0.5, 3.5
# Beside the best template, so many are tried for the null stream, until one gives this p-value.
_OTHER_ALIGNMENTS, _UNREMARKABLE = 7, 0.01


@dataclass(frozen=True)
class Peak:
    """In one detector: the GPS `time`, its standard `error` in seconds, and the SNR of the best template."""

    time: float
    error: float
    snr: float


class _Clock:
    """One detector's likelihood of the time of the peak, over a span of times.

    `snr` is that of the search. The likelihood is raised to the power `tempering`.
    """

    def __init__(self, matched: MatchedFilter, coarse_times: np.ndarray, snr: float, tempering: float) -> None:
        from scipy.ndimage import map_coordinates

        self.matched = matched
        self._tempering = tempering
        # A complex amplitude's two parts share its power.
        self._widths = max(snr, _LEAST_SCALE) / math.sqrt(2) * np.r_[_WIDTH_OF_22, np.ones(len(HARMONICS) - 1)]
        self._to_snrs = matched.at(coarse_times)
        # ln L is smooth, so it is interpolated. Its exponential is not.
        nodes = np.arange(len(coarse_times))
        positions = np.arange(0, nodes[-1], _SUM_STEP / _FILTER_STEP)
        self.times = np.interp(positions, nodes, coarse_times)
        self._to_fine = np.array([map_coordinates(each, [positions], mode="mirror") for each in np.eye(len(nodes))])

    def _solvers(self, templates: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Matrices S, such that ln L = ½ tempering |S z|² − ln D for the harmonics' complex SNRs z; and ln D."""
        widths = sizes * self._widths * math.sqrt(self._tempering)
        overlaps = templates @ templates.conj().transpose(0, 2, 1) * widths[:, :, None] * widths[:, None]
        roots = np.linalg.cholesky(overlaps + np.eye(len(self._widths)))
        ln_determinants = 2 * np.log(np.diagonal(roots, axis1=1, axis2=2).real).sum(axis=1)
        return np.linalg.inv(roots) * widths[:, None], ln_determinants

    def powers(self, spectra: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The SNR² that each binary explains, by time; and its ln D. `sizes` are by binary and harmonic."""
        templates = self.matched.whitened(spectra)
        solvers, ln_determinants = self._solvers(templates, sizes)
        snrs = (templates.reshape(-1, templates.shape[2]) @ self._to_snrs).reshape(*templates.shape[:2], -1)
        return np.sum(np.abs(solvers @ snrs) ** 2, axis=1) @ self._to_fine, ln_determinants

    def best_fit(self, spectra: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For one binary: the spectra of its fitted signal and of the data, with its best time moved to zero."""
        time = self.times[np.argmax(self.powers(spectra, sizes)[0])]
        data = self.matched.at(np.array([time]))[:, 0].conj()
        templates = self.matched.whitened(spectra)
        (solver,), _ = self._solvers(templates, sizes)
        amplitudes = solver.conj().T @ solver @ (templates[0] @ data.conj())
        return amplitudes.conj() @ templates[0], data


class Posterior:
    """Round the loudest template of a search. A point of the unit cube holds the binary, and then its inclination."""

    def __init__(self, strains: Mapping[str, Whitened], loudest: Loudest) -> None:
        self._rough_mass = loudest.rough_mass
        self._tempering = 1 / (1 + (loudest.snr / _SATURATING_SNR) ** 2)
        unit = loudest.rough_mass * SOLAR_MASS
        spans = {name: travel_time(loudest.detector, name) + _ROUND_THE_BEST * unit for name in strains}
        widest = max(spans.values())
        matched = filters(strains, loudest.rough_mass, loudest.time - widest, loudest.time + widest)
        self._frequencies = matched[loudest.detector].frequencies
        self._clocks = {}
        for name, span in spans.items():
            steps = math.ceil(span / (_FILTER_STEP * unit))
            times = loudest.time + _FILTER_STEP * unit * np.arange(-steps, steps + 1)
            self._clocks[name] = _Clock(matched[name], times, loudest.snrs[name], self._tempering)
        self._draws = tempering.integrate(self._integrand, 4, _ROUGH_DRAWS, stream(0, "peak"))
        self._best = int(np.argmax(self._draws.ln_likelihoods))

    def _harmonics(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Their spectra, and how strongly the inclination sends each."""
        spectra = spectra_of(self._frequencies, *binaries(cube, self._rough_mass))
        return spectra, imr_template.seen_beside_22(np.arccos(cube[:, 3]))

    def _integrand(self, cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln L, summed over the times; and by detector the time's mean, its mean square, and the greatest SNR²."""
        harmonics = self._harmonics(cube)
        ln_likelihoods = np.zeros(len(cube))
        details = np.empty((len(cube), len(self._clocks), 3))
        for number, clock in enumerate(self._clocks.values()):
            powers, ln_determinants = clock.powers(*harmonics)
            greatest = powers.max(axis=1)
            weights = np.exp(np.maximum(self._tempering * (powers - greatest[:, None]) / 2, -50))
            totals = weights.sum(axis=1)
            ln_likelihoods += self._tempering * greatest / 2 + np.log(totals) - ln_determinants
            details[:, number, 0] = weights @ clock.times / totals
            details[:, number, 1] = weights @ clock.times**2 / totals
            details[:, number, 2] = greatest
        return ln_likelihoods, details

    @property
    def final_mass(self) -> float:
        return float(self._draws.shares @ binaries(self._draws.cube, self._rough_mass)[0])

    def peaks(self, origin: float) -> dict[str, Peak]:
        """`origin` is the GPS time from which the strains count."""
        means, squares, _ = np.tensordot(self._draws.shares, self._draws.details, 1).T
        errors = np.sqrt(np.maximum(squares - means**2, 0))
        snrs = np.sqrt(np.maximum(self._draws.details[self._best, :, 2], 0))
        found = np.array([origin + means, errors, snrs]).T.tolist()
        return {name: Peak(*own) for name, own in zip(self._clocks, found, strict=True)}

    def _unit(self, draw: int) -> float:
        """Its final mass, in seconds."""
        return float(binaries(self._draws.cube[[draw]], self._rough_mass)[0][0]) * SOLAR_MASS

    def null_p_value(self) -> float:
        """See `filtering.py`. A glitch must show whichever good template aligns the detectors."""
        if len(self._clocks) < 2:
            return 1.0
        greatest = 0.0
        for draw in (self._best, *resample(self._draws.shares, _OTHER_ALIGNMENTS, stream(0, "null stream"))):
            spectra, sizes = self._harmonics(self._draws.cube[[draw]])
            detectors = [Seen(own.best_fit(spectra, sizes)[1], own.matched.gains) for own in self._clocks.values()]
            greatest = max(greatest, p_value(self._frequencies * self._unit(draw), spectra[0, 0], detectors))
            if greatest > _UNREMARKABLE:
                break
        return greatest

    def has_inspiral(self) -> bool:
        """A glitch, or a sum of modes that is switched on, can match a merger's end. But nothing comes before it."""
        unit = self._unit(self._best)
        count = 2 * len(self._frequencies)
        times = np.fft.fftfreq(count, self._frequencies[1] - self._frequencies[0])
        is_late = (times > -_END_OF_INSPIRAL * unit) & (times < AFTER_THE_PEAK * unit)
        seen = expected = 0.0
        harmonics = self._harmonics(self._draws.cube[[self._best]])
        for clock in self._clocks.values():
            signal, data = (np.fft.ifft(each, count, norm="ortho") for each in clock.best_fit(*harmonics))
            late = signal * is_late
            inspiral = signal * ~is_late * np.vdot(late, data) / (np.vdot(late, late) + 1e-300)
            seen += np.vdot(inspiral, data).real
            expected += np.vdot(inspiral, inspiral).real
        return not (seen < _LEAST_INSPIRAL * expected and expected - seen > _SIGMAS_OF_INSPIRAL * math.sqrt(expected))


# A signal counts as found from this SNR in the network, and a detector's own time means something from this one.
LEAST_NETWORK_SNR, LEAST_SNR = 7.0, 5.0
# Where no mass is given, these are tried.
_ANY_MASS = (30.0, 65.0, 140.0, 300.0)
# The search is made again round its best template, for as long as that gains more SNR² than chance would.
_MOST_FOLLOW_UPS, _WORTH_OTHER_MASSES = 4, 6.0
_LEAST_GAIN, _LEAST_RELATIVE_GAIN = 15.0, 0.15
# In masses: how long before the rough peak the segment begins, how long it is, and the step between its samples.
_BEFORE, _DURATION, _STEP = 40, 450, 1.6
# In masses: how far the rough peak typically is from the true one, and how far it may be.
_ROUGH_ERROR, _GREATEST_ERROR = 5.0, 35.0
# The noise is whitened down to so many times its least PSD, which keeps its ACF within double precision.
_GREATEST_RANGE = 1e6
# In masses. Waveform families differ by this much in a precessing binary's peak, beyond what the table allows for.
_LEAST_ERROR = 1.2
_GREATEST_SNR = 30.0


@dataclass(frozen=True)
class Peaks:
    """`detectors` has them all, even where the signal is too faint to be timed. `final_mass` is the templates' mean.

    `searched` has the first and the last GPS time at which a peak was sought. `backward` is the probability that the
    remnant spins against the orbit. `null_p_value` is small if one detector has a glitch on top of the merger.
    """

    detectors: dict[str, Peak]
    final_mass: float
    has_inspiral: bool
    searched: tuple[float, float]
    backward: float = 0.0
    null_p_value: float = 1.0

    @property
    def snr(self) -> float:
        """Of the network: the root of the sum of the detectors' squares."""
        return math.hypot(*(each.snr for each in self.detectors.values()))

    @property
    def timed(self) -> dict[str, Peak]:
        """The detectors whose times mean something, loudest first. There are none if no merger is found."""
        if self.snr < LEAST_NETWORK_SNR or not self.has_inspiral:
            return {}
        in_order = sorted(self.detectors.items(), key=lambda item: -item[1].snr)
        return {name: peak for name, peak in in_order if peak.snr >= LEAST_SNR}

    def required(self, key: str) -> "Peaks":
        """Refuse them if no detector is timed. `key` is the one of [segment] that said where to look."""
        if not self.timed:
            raise InputError(f"segment.{key}: {self._why_none_is_timed()}")
        return self

    def _why_none_is_timed(self) -> str:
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


_MEASURED: dict[tuple, Peaks] = {}


def measure(strains: Mapping[str, Whitened], time: float, rough_mass: float | None) -> Peaks:
    """Near the GPS `time` from which the strains count. `rough_mass` is any guess of the remnant's, in M☉.

    The answer is kept under the arguments' content, since a configuration's check asks what its completion did.
    """
    key = time, rough_mass, *((name, checksum(own.values, own.times, own.noise.psd)) for name, own in strains.items())
    if key not in _MEASURED:
        _MEASURED[key] = _measured(strains, time, rough_mass)
    return _MEASURED[key]


def _measured(strains: Mapping[str, Whitened], time: float, rough_mass: float | None) -> Peaks:
    masses = [rough_mass] if rough_mass else _ANY_MASS
    loudest = max((search(strains, mass) for mass in masses), key=lambda each: each.snr)
    for attempt in range(_MOST_FOLLOW_UPS):
        # It may be only a part of a signal that peaks beyond the search's reach, or that has a far other mass.
        guesses = [loudest.mass] if attempt or loudest.snr < _WORTH_OTHER_MASSES else [loudest.mass, *_ANY_MASS]
        other = max((search(strains, mass, loudest.time) for mass in guesses), key=lambda each: each.snr)
        if other.snr**2 < loudest.snr**2 + max(_LEAST_GAIN, _LEAST_RELATIVE_GAIN * loudest.snr**2):
            break
        loudest = other
    posterior = Posterior(strains, loudest)
    reach = reach_of_search(loudest.rough_mass)
    rough = Peaks(posterior.peaks(time), posterior.final_mass, posterior.has_inspiral(), (time - reach, time + reach))
    if not rough.timed:
        return rough
    return replace(_timed_finely(strains, time, rough), null_p_value=posterior.null_p_value())


def _timed_finely(strains: Mapping[str, Whitened], origin: float, found: Peaks) -> Peaks:
    """By the learnt prior of mergers, which reads the last orbits, the merger and the ringdown.

    The strains count from the GPS time `origin`. A time is the median of its posterior, round the rough one.
    """
    rough, mass = found.timed, found.final_mass
    unit = mass * SOLAR_MASS
    shapes = merger_shapes.load(merger_shapes.WITH_THE_PLUNGE)
    free: dict[str, Distribution] = {
        FINAL_MASS.name: Uniform(mass / 2, 2 * mass, "log"),
        FINAL_SPIN.name: Tabulated(shapes.spin_quantiles),
    }
    reach = _GREATEST_ERROR * unit
    detectors = {}
    for name, peak in rough.items():
        free[PEAK_SHIFT.in_detector(name).name] = Cauchy(0.0, _ROUGH_ERROR * unit, -reach, reach)
        time = peak.time - origin
        detectors[name] = Detector(shapes, _segment(strains[name], time, unit), time)
    model = LearntModel(shapes, ParameterPrior(free), detectors, _GREATEST_SNR)
    draws = model.posterior(_FINE_DRAWS, stream(0, "plunge"))
    theta = model.theta(draws.cube)[0]
    peaks = dict(found.detectors)
    for name, peak in rough.items():
        shifts = model.shifts(theta, name)
        # Rare kinds of merger give the time long tails, which would pull its mean.
        median = float(np.quantile(shifts, 0.5, weights=draws.shares, method="inverted_cdf"))
        variance = draws.shares @ (shifts - median) ** 2 + (_LEAST_ERROR * unit) ** 2
        peaks[name] = replace(peak, time=peak.time + median, error=math.sqrt(variance))
    return replace(found, detectors=peaks, backward=float(draws.shares @ (theta[FINAL_SPIN.name] < 0)))


def _segment(strain: Whitened, peak: float, unit: float) -> Segment:
    """The strain with its colour given back, at a rate that suits the mass. `unit` is that mass in seconds."""
    from scipy.fft import irfft, rfft, rfftfreq

    stride = max(int(_STEP * unit / strain.interval), 1)
    count = len(strain.values) // (2 * stride) * 2
    interval = stride * strain.interval
    psd = strain.noise.at(rfftfreq(count, interval))
    psd = np.minimum(psd / psd.min(), _GREATEST_RANGE)
    spectrum = rfft(strain.values[: count * stride])[: len(psd)] / math.sqrt(stride)
    first = round((peak - _BEFORE * unit - strain.times[0]) / interval)
    values = irfft(spectrum * np.sqrt(psd))[first:][: round(_DURATION * unit / interval)]
    start = float(strain.times[0] + first * interval)
    return Segment(values, irfft(psd)[: len(values)], interval, first, start, start, 0.0, Unplaced(), 1.0)
