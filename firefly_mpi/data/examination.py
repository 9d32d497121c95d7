"""The examination of strain and noise, where they enter. Does the noise model whiten the strain, in every band?

What can be put right is: PyCBC's units, and a spectrum's padding. Anything else is refused, with its cause.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from firefly_mpi.config.tables import Detector
from firefly_mpi.data.noise import Autocovariance, Noise, NoiseSpectrum
from firefly_mpi.data.noise_model import SIMULATED_DYNAMIC_RANGE
from firefly_mpi.data.periodograms import (
    LEAST_RATE,
    LOWEST_FREQUENCY,
    PASSED,
    SEISMIC_BAND,
    Hole,
    Periodograms,
    longest_piece,
    piece_length,
    window,
)
from firefly_mpi.data.series import Series, same_rate
from firefly_mpi.errors import InputError
from firefly_mpi.likelihood.whitening import Whitener

# PyCBC's DYN_RANGE_FAC, by which it keeps strain within single precision.
_PYCBC_SCALE = 2.0**69
# The ASD from 100 to 300 Hz in each observing run, by the GPS time at which the run begins, as in its open data.
_LIGO = {1.12e9: 8.3e-24, 1.16e9: 7.4e-24, 1.23e9: 5.0e-24, 1.36e9: 3.7e-24}
_SENSITIVITIES = {"H1": _LIGO, "L1": _LIGO, "V1": {1.23e9: 1.4e-23}}
_END_OF_RUNS = 1.45e9
# Strain in PyCBC's units is within the first factor of that, which tells them from units of 10⁻²¹. No strain that was
# observed is off by the second.
_AS_USUAL, _UNHEARD_OF = 1.35, 2.5
_ANY_OBSERVED_ASD, _ANY_GROUND_ASD, _ANY_AMPLITUDE = (2e-24, 6e-23), (1e-26, 1e-19), (1e-26, 1e-13)
# The noise of KAGRA and of GEO 600 is shaped unlike that of LIGO and Virgo.
_OF_OTHER_SHAPE = ("K1", "G1")
# Simulated noise may be of any shape that its given model has, short of a fall by this factor in power.
_DEEP = 1e3
# In Hz. With a given noise model, the strain may be empty below the first, and above the second.
_HIGHEST_CUT, _LOWEST_TOP = 28.0, 800.0
# The 220 mode must ring this many times higher than a sharp cut, a filter that an ACF describes, or any other filter.
_PAST_A_CUT, _PAST_AN_ACF, _PAST_A_FILTER = 1.5, 4.0, 8.0
# Open data that end below this frequency, in Hz, were downsampled. The mode must ring this many times lower than that
# filter's roll-off.
_OBSERVATORIES_NYQUIST, _PAST_A_ROLL_OFF = 2000.0, 2.5
# Below 20 Hz, the geometric mean of real noise is about this many times its power in the best band.
_SEISMIC_EXCESS = 1e5
# The factors in power by which a given model may be off: as a whole, in one band, and in the seismic band. An ACF has
# the resolution of its few lags, so it follows the lines less well.
_TOLERANCES = {NoiseSpectrum: (1.08, 1.4, 3.0), Autocovariance: (1.25, 3.0, 30.0)}
_ACF_LAGS = 1024
# In Hz: lines that a spectrum lacks may hold as much whitened power as a band this wide. That moves ln B by under 1.
_MISSED_LINES = 100.0
# Neighbouring rows of a true spectrum are within these factors.
_NO_JUMP = (0.01, 100.0)
_REMEDY = "Give the raw strain, which needs no filter."


@dataclass(frozen=True)
class Band:
    """The frequencies at which a ringdown can be analysed, in Hz. Each end has its cause and remedy, as sentences."""

    low: float = 0.0
    high: float = math.inf
    why_low: str = ""
    why_high: str = ""


@dataclass(frozen=True)
class Examined:
    """A detector's inputs as they are to be used. `sample` is the part that was examined, if that holds noise."""

    strain: Series | None
    noise: Noise | None
    band: Band
    sample: Series | None = None


@contextmanager
def about_detector(name: str) -> Iterator[None]:
    """A refusal that names no key gets the detector's."""
    try:
        yield
    except InputError as error:
        if str(error).startswith(("data.", "event:")):
            raise
        raise InputError(f"data.{name}: {error}") from None


def examined_curve(name: str, spec: Detector, noise: Noise, amplitude: float) -> Examined:
    """For noise that is to be simulated. `amplitude` is the greatest that the prior expects."""
    if isinstance(noise, Autocovariance):
        return Examined(None, noise, Band())
    _check_not_swapped(name, spec, noise, amplitude / np.sqrt(noise.frequencies[-1]))
    return Examined(None, noise, _band_of(noise, SIMULATED_DYNAMIC_RANGE))


def examined(
    name: str,
    spec: Detector,
    strain: Series,
    noise: Noise | None,
    index: int,
    amplitude: float | None = None,
    will_be_filtered: bool = True,
) -> Examined:
    """Of the strain round its sample of this `index`.

    `amplitude` is the greatest that the prior expects. With none, as for finding the peak, any unit will do. If the
    strain `will_be_filtered`, an ACF describes it only after that.
    """
    interval = strain.grid.interval
    reach = 4 * longest_piece(interval)
    near = strain.cut(index - reach, index + reach).without_gaps(index).without_tapers()
    if len(near.values) < 4:
        return Examined(strain, noise, Band())  # Whoever cuts the strain tells what it lacks.
    if isinstance(noise, NoiseSpectrum) and near.roughness > 0:
        _check_not_swapped(name, spec, noise, near.roughness * np.sqrt(2 * interval))
    given = _as_spectrum(noise, interval)
    length = piece_length(len(near.values), interval)
    measured = Periodograms.of(near.values, interval, length) if length else None
    if measured is None or _is_noise_free(near, measured, given):
        _check_amplitudes(name, given.psd.min() if given else None, interval, amplitude)
        if isinstance(noise, NoiseSpectrum):
            return Examined(strain, noise, _band_of(noise, math.inf))
        return Examined(strain, noise, _band_of_acf(name, spec, given) if given else Band())

    is_ground = interval <= 1 / LEAST_RATE and not spec.response_kind.has_own_noise
    if is_ground and measured.is_white and not _is_within(measured.level**0.5, _ANY_GROUND_ASD):
        _check_not_whitened(name, near, measured, given, amplitude)
    if is_ground and (amplitude is None or _is_within(amplitude, _ANY_AMPLITUDE)):
        of_strain, of_noise = _pycbc_scales(name, near, measured, given)
        if of_strain > 1 or of_noise > 1:
            unscaled = replace(strain, values=strain.values / of_strain)
            return examined(name, spec, unscaled, noise and noise.scaled(of_noise**-2), index, amplitude, will_be_filtered)

    band = Band()
    if isinstance(noise, NoiseSpectrum) and is_ground:
        noise = _without_padding(noise, measured)
    if is_ground and name not in _OF_OTHER_SHAPE:
        noise, band = _past_the_filters(name, near, measured, noise)
    if noise and not (will_be_filtered and isinstance(noise, Autocovariance)):
        _check_whitening(name, near, measured, noise, is_ground)
    if isinstance(noise, NoiseSpectrum) and is_ground:
        _check_lines(name, near, measured, noise)
    if is_ground and amplitude and _is_within(amplitude, _ANY_AMPLITUDE):
        _check_level(name, near, measured)
    _check_amplitudes(name, measured.level if is_ground else np.median(measured.psd), interval, amplitude)
    return Examined(strain, noise, band, near)


def check_distinct(detectors: Mapping[str, Examined]) -> None:
    """Refuse one recording that is given for two detectors, whatever its scale, rate and small shift in time."""
    samples = {name: each.sample for name, each in detectors.items() if each.sample}
    for (name, one), (other_name, other) in combinations(samples.items(), 2):
        if _coherence(one, other) > 0.5:
            raise InputError(
                f"data.{other_name}.strain: {other.label} holds the same noise as {one.label}, the strain of {name}. "
                "One recording would count as two detectors that agree. Give each its own, or remove one of them."
            )


def _coherence(one: Series, other: Series) -> float:
    """Of their phases, at the best lag, from 0 to 1. It is the least of three spans, since a signal is in both."""
    epoch = one.grid.epoch
    begin = max(each.grid.offset(each.first, epoch) for each in (one, other))
    end = min(each.grid.offset(each.end - 2, epoch) for each in (one, other))
    coarsest = max(one.grid.interval, other.grid.interval)
    count = min(int((end - begin) / coarsest) // 3, longest_piece(coarsest))
    if count < 256:
        return 0.0
    found = []
    for start in np.linspace(begin, end - count * coarsest, 3):
        spectra = []
        for each in (one, other):
            first, length = each.grid.index(epoch, start, "after"), round(count * coarsest / each.grid.interval)
            values = each.cut(first, first + length).values
            # The first bins hold what leaks from the seismic noise, which is alike in any two detectors.
            spectra.append(np.fft.rfft(values * window(len(values)))[count // 32 : int(PASSED * count / 2)])
        phases = np.exp(1j * (np.angle(spectra[0]) - np.angle(spectra[1])))
        found.append(np.abs(np.fft.fft(phases, 4 * count)).max() / len(phases))
    return float(min(found))


def _is_within(value: float, ends: tuple[float, float]) -> bool:
    return ends[0] < value < ends[1]


def _whitener(acf: Autocovariance, interval: float) -> Whitener | None:
    """None if it cannot describe strain at this rate. Whoever uses the ACF tells why."""
    if acf.interval and not same_rate(acf.interval, interval):
        return None
    whitener = Whitener(acf.values[:_ACF_LAGS])
    return whitener if whitener.size > 16 else None


def _as_spectrum(noise: Noise | None, interval: float) -> NoiseSpectrum | None:
    if not isinstance(noise, Autocovariance):
        return noise
    if (whitener := _whitener(noise, noise.interval or interval)) is None:
        return None
    frequencies, psd = whitener.spectrum(noise.interval or interval)
    return NoiseSpectrum(noise.label, frequencies[1:], psd[1:])


def _is_noise_free(near: Series, measured: Periodograms, given: NoiseSpectrum | None) -> bool:
    """Noise is about as loud all the time. A bare signal is not, and mostly lies far below any noise."""
    if not measured.psd.any():
        return True
    if given is None or (near.grid.interval <= 1 / LEAST_RATE and measured.is_observed):
        return False
    # A filter leaves the ends of the strain ringing.
    sizes = np.array([np.abs(part).max() for part in np.array_split(np.diff(near.values, 2), 32)[1:-1]])
    ratios = measured.powers / given.at(measured.frequencies)
    bands = measured.bands(measured.clear_from, measured.top)
    is_quiet = all(np.quantile(ratios[:, bins], 0.25) < 0.01 for bins in bands)
    return is_quiet and bool(sizes.max() > 30 * np.quantile(sizes, 0.25))


def _band_of(curve: NoiseSpectrum, dynamic_range: float) -> Band:
    """Where only a given spectrum tells the noise."""
    known = curve.frequencies[curve.psd / dynamic_range <= curve.psd.min()]
    said = "{} gives the noise only {} {:.3g} Hz. Give a spectrum that reaches {}."
    why_low = said.format(curve.label, "from", known[0], "lower")
    if known[0] > curve.frequencies[0]:
        why_low = f"below {known[0]:.3g} Hz {curve.label} is too loud to simulate. Choose a detector that hears it."
    return Band(known[0], known[-1], why_low, said.format(curve.label, "up to", known[-1], "higher"))


def _band_of_acf(name: str, spec: Detector, given: NoiseSpectrum) -> Band:
    """Where the strain is too short to tell, an ACF still shows the filters that it went through."""
    if given.frequencies[-1] < LEAST_RATE / 2 or spec.response_kind.has_own_noise or name in _OF_OTHER_SHAPE:
        return Band()
    frequencies = np.arange(0, given.frequencies[-1])
    holes = [hole for hole in Periodograms(frequencies, given.at(frequencies)[None]).holes() if hole.depth > _DEEP]
    if any(hole.high > _HIGHEST_CUT for hole in holes):
        raise _filtered(name, given.label, holes)
    return _above(given.label, holes[0], _PAST_AN_ACF) if holes else Band()


def _check_not_swapped(name: str, spec: Detector, noise: NoiseSpectrum, asd: float) -> None:
    """Refuse a PSD given as an ASD, or the reverse, by how far each reading lies from a rough `asd`."""
    if noise.is_built_in:
        return
    kind, other, power = ("asd", "psd", 0.5) if spec.asd is not None else ("psd", "asd", 2)
    floor = np.log10(np.quantile(noise.psd, 0.1)) / 2
    stated, swapped = (abs(floor * each - np.log10(asd)) for each in (1, power))
    if stated > 5 and swapped < min(5.5, stated - 2):
        raise InputError(
            f"data.{name}.{kind}: the values in {noise.label} look like {other.upper()} values, judged by an ASD "
            f"near {asd:.0e}. Give the file as {other} instead."
        )


def _check_not_whitened(
    name: str, near: Series, measured: Periodograms, given: NoiseSpectrum | None, amplitude: float | None
) -> None:
    """For white noise of a size that no detector has. Its own model and prior would make it a toy in other units."""
    is_described = given and 0.1 < measured.level / given.at(np.array(100.0)) < 10
    if not is_described or (amplitude and _is_within(amplitude, _ANY_AMPLITUDE)):
        raise InputError(
            f"data.{name}.strain: {near.label} has been whitened: its spectrum is flat, and its samples are of size "
            f"{near.values.std():.2g}. Whitening changes the signal's shape. {_REMEDY}"
        )


def _usual_asd(name: str, near: Series) -> float | None:
    time = near.grid.offset(near.first, 0)
    begun = [asd for start, asd in _SENSITIVITIES.get(name, {}).items() if start < time < _END_OF_RUNS]
    return begun[-1] if begun else None


def _pycbc_scales(name: str, near: Series, measured: Periodograms, given: NoiseSpectrum | None) -> tuple[float, float]:
    """By how much the strain, and the amplitude of the given noise, were multiplied."""

    def is_scaled(asd: float, right: float | None) -> bool:
        return right is not None and _is_within(asd / _PYCBC_SCALE / right, (1 / _AS_USUAL, _AS_USUAL))

    asd = measured.level**0.5
    if given is None:
        return (_PYCBC_SCALE if is_scaled(asd, _usual_asd(name, near)) else 1.0), 1.0
    modelled = replace(measured, powers=measured.expected(given)[None] * math.log(2)).level ** 0.5
    if is_scaled(asd, modelled):
        return _PYCBC_SCALE, 1.0
    if is_scaled(modelled, asd):
        return 1.0, _PYCBC_SCALE
    return (_PYCBC_SCALE, _PYCBC_SCALE) if is_scaled(asd, _usual_asd(name, near)) else (1.0, 1.0)


def _check_level(name: str, near: Series, measured: Periodograms) -> None:
    asd, usual = measured.level**0.5, _usual_asd(name, near)
    ends = (usual / _UNHEARD_OF, usual * _UNHEARD_OF) if usual else _ANY_OBSERVED_ASD
    if not _is_within(asd, ends if measured.is_observed else _ANY_GROUND_ASD):
        usual = usual or _LIGO[1.23e9]
        raise InputError(
            f"data.{name}.strain: {near.label} has been scaled by about {asd / usual:.2g}: its noise is {asd:.2g} per "
            f"√Hz, where the detector's is near {usual:.2g}. Divide the strain by the factor that it was given."
        )


def _check_amplitudes(name: str, psd: float | None, interval: float, amplitude: float | None) -> None:
    """Strain may be in any unit, if the prior is in the same. `psd` is that of the quieter frequencies."""
    if psd and amplitude and not _is_within(amplitude / (noise := math.sqrt(psd / 2 / interval)), (1e-4, 1e12)):
        raise InputError(
            f"data.{name}: its noise is about {noise:.1g} in each sample, and prior.amplitude reaches {amplitude:g}. "
            f"They differ by a factor of {noise / amplitude:.0e}, so the strain has been scaled or whitened, or the "
            "prior is in other units. Give the raw strain, and amplitudes in its unit."
        )


def _filtered(name: str, label: str, holes: list[Hole]) -> InputError:
    filters = ", and ".join(map(str, holes[:3]))
    return InputError(
        f"data.{name}: {label} has been through {filters}. That changes the signal, and the noise model would trust "
        f"what was changed. {_REMEDY} If it is simulated, give the PSD that it was drawn from."
    )


def _above(label: str, hole: Hole, margin: float) -> Band:
    return Band(margin * hole.high, why_low=f"{label} has been through {hole}, which is too near. {_REMEDY}")


def _past_the_filters(
    name: str, near: Series, measured: Periodograms, noise: Noise | None
) -> tuple[Noise | None, Band]:
    """Refuse filtered strain, unless it is empty only far from any ringdown, and the noise there can be modelled."""
    holes = measured.holes()
    if noise and not measured.is_observed and all(hole.depth < _DEEP for hole in holes):
        holes = []
    band, top = Band(), measured.passed_up_to
    if measured.is_observed:
        band = Band(LOWEST_FREQUENCY, why_low="the observatory has filtered its strain there. Check the mass.")
    for hole in holes:
        if isinstance(noise, Autocovariance) and hole.high <= _HIGHEST_CUT:
            band = _above(near.label, hole, _PAST_AN_ACF)
        elif not isinstance(noise, NoiseSpectrum) or (hole.high > _HIGHEST_CUT and hole.low < _LOWEST_TOP):
            raise _filtered(name, near.label, holes)
        elif _is_drawn_from(noise, hole, measured):
            noise = _across(noise, hole, measured)
            band, top = (band, hole.low) if hole.low else (_above(near.label, hole, _PAST_A_CUT), top)
        elif hole.low == 0 and (filtered := _below_raw_spectrum(noise, measured)).high <= _HIGHEST_CUT:
            band = _above(near.label, filtered, _PAST_A_FILTER)
        else:
            raise _filtered(name, near.label, holes)
    if measured.is_observed and (nyquist := measured.frequencies[-1]) < _OBSERVATORIES_NYQUIST:
        top /= _PAST_A_CUT if top == nyquist else _PAST_A_ROLL_OFF
    why_high = f"{near.label} has been downsampled or filtered, and suits only ringdowns below {top:.0f} Hz. {_REMEDY}"
    return noise, replace(band, high=top, why_high=why_high)


def _is_drawn_from(noise: NoiseSpectrum, hole: Hole, measured: Periodograms) -> bool:
    """Simulated noise ends sharply, at or within the ends of its spectrum. That spectrum shows no filter itself."""
    if hole.low:
        reaches, end, inside = noise.frequencies[-1] > 0.99 * hole.low, noise.psd[-1], 0.9 * hole.low
    else:
        reaches, end, inside = noise.frequencies[0] < hole.high + 1, noise.psd[0], hole.high + 3 * measured.step
    is_raw = replace(measured, powers=measured.expected(noise)[None]).has_seismic_noise and not hole.low
    return hole.is_sharp and reaches and (is_raw or end > noise.at(np.array(inside)) / 30)


def _across(noise: NoiseSpectrum, hole: Hole, measured: Periodograms) -> NoiseSpectrum:
    """Where the spectrum ends with the strain, the strain's estimate must not take over: the fit would trust it."""
    if hole.low:
        floor = np.median(noise.at(np.linspace(0.8 * hole.low, hole.low)))
        return noise.extended(float(measured.frequencies[-1]), float(floor))
    if noise.frequencies[0] < 1.1 * LOWEST_FREQUENCY:
        return noise
    return noise.extended(measured.step, max(_SEISMIC_EXCESS * measured.level, noise.psd[0]))


def _below_raw_spectrum(noise: NoiseSpectrum, measured: Periodograms) -> Hole:
    """The high-pass, as the raw strain's spectrum shows it. With any other spectrum it may reach anywhere."""
    expected = measured.expected(noise)
    if not replace(measured, powers=expected[None]).has_seismic_noise:
        return Hole(0, math.inf, math.inf)
    shares = np.convolve(measured.psd / expected, np.ones(9) / 9, "same")
    is_removed = (shares < 0.25) & (measured.frequencies < SEISMIC_BAND)
    return Hole(0, float(measured.frequencies[is_removed].max(initial=LOWEST_FREQUENCY)), math.inf)


def _without_padding(noise: NoiseSpectrum, measured: Periodograms) -> NoiseSpectrum:
    """A spectrum's ends may be made up, or be those of filtered strain. Without them, the strain's own take over."""
    frequencies, psd = noise.frequencies, noise.psd
    varying = np.flatnonzero(np.abs(np.diff(np.log(psd))) > 1e-9)
    low, high = frequencies[0], frequencies[-1]
    # A constant end is padding, unless the strain was simulated from it. It repeats the last true value, or jumps.
    if len(varying) and varying[0] > 0 and frequencies[first := varying[0]] < SEISMIC_BAND:
        loudest = measured.psd[measured.between(0, frequencies[first])].max(initial=0)
        if measured.is_observed or not _is_within(loudest / psd[0], (0.1, 10)):
            low = frequencies[first + (not _is_within(psd[first] / psd[first + 1], _NO_JUMP))]
    if len(varying) and (last := varying[-1] + 1) < len(psd) - 1 and frequencies[last] > _LOWEST_TOP / 2:
        beyond = measured.psd[measured.between(frequencies[last], measured.top)]
        if measured.is_observed or (len(beyond) and not _is_within(np.median(beyond) / psd[-1], (0.5, 2))):
            high = frequencies[last - (not _is_within(psd[last] / psd[last - 1], _NO_JUMP))]
    noise = noise.between(low, high)

    expected, tolerance = measured.expected(noise), _TOLERANCES[NoiseSpectrum][-1]
    clear = min(measured.clear_from, SEISMIC_BAND)
    blurred = measured.between(low, clear)
    quiet = np.quantile(measured.powers[:, blurred], 0.25, axis=0)
    if low < LOWEST_FREQUENCY and quiet.max(initial=0) > 100 * expected[blurred].max(initial=0):
        low = clear
    for bins in measured.bands(max(low, measured.clear_from), SEISMIC_BAND):
        if np.quantile(np.median(measured.powers[:, bins] / expected[bins], axis=1), 0.25) > tolerance:
            low = measured.frequencies[bins.stop]
    return noise.between(low, high)


def _check_lines(name: str, near: Series, measured: Periodograms, noise: NoiseSpectrum) -> None:
    """A smoothed spectrum, or one of another day, lacks some of the strain's lines. Each would pass for a signal."""
    last = noise.frequencies[-1]
    ratios = np.quantile(measured.powers, 0.25, axis=0) / measured.expected(noise)
    # Where the spectrum ends in a roll-off, the noise model fills that in.
    is_filled = (measured.frequencies > PASSED * last) & (noise.at(measured.frequencies) < noise.at(np.array(last / 2)) / 10)
    bins = measured.between(max(measured.clear_from, noise.frequencies[0], _HIGHEST_CUT), last)
    missed = np.where((ratios > 30) & ~is_filled, ratios, 0)[bins]
    if missed.sum() * measured.step > _MISSED_LINES:
        where = f"At {measured.frequencies[bins][np.argmax(missed)]:.0f} Hz"
        raise _mismatch(name, near, noise, where, missed.max(), "The model lacks a line, or is of other data.")


def _mismatch(name: str, near: Series, noise: Noise, where: str, ratio: float, cause: str) -> InputError:
    return InputError(
        f"data.{name}: {noise.label} does not describe {near.label}. {where}, the strain's noise is {ratio**0.5:.3g} "
        f"times as large in amplitude, or {ratio:.3g} times in power. {cause} Give the raw strain with its own noise "
        "model, or with none, and the noise is estimated."
    )


def _check_whitening(name: str, near: Series, measured: Periodograms, noise: Noise, is_ground: bool) -> None:
    """Refuse a given noise model if three quarters of the strain's pieces show it to be wrong in the same way."""
    of_all, of_one, of_seismic = _TOLERANCES[type(noise)]
    low, high = measured.clear_from, min([measured.top, *(hole.low for hole in measured.holes() if hole.low and hole.is_sharp)])
    if isinstance(noise, NoiseSpectrum):
        ratios = measured.powers / measured.expected(noise)
        # A spectrum may end in the roll-off of the strain that it was made from.
        low, high = max(low, noise.frequencies[0]), min(high, PASSED * noise.frequencies[-1])
    elif whitener := _whitener(noise, near.grid.interval):
        (predictor,) = whitener.filters([whitener.size - 1])
        white = np.convolve(near.values, predictor / whitener.deviation[-1], "valid")
        length = 2 * (len(measured.frequencies) - 1)
        if len(white) < 2 * length:
            return
        ratios = Periodograms.of(white, 0.5, length).powers
    else:
        return

    def factor(bins: slice, tolerance: float) -> float | None:
        """The strain's power over the model's, if that is beyond both the tolerance and chance."""
        by_piece = np.median(ratios[:, bins], axis=1) / math.log(2)
        # Two bins make one independent value, and the error of a median is 1.44 times that of a mean.
        chance = 5 * 1.44 / math.sqrt((bins.stop - bins.start) / 2 * len(by_piece) / 2)
        lower, middle, upper = np.quantile(by_piece, (0.25, 0.5, 0.75))
        is_off = min(lower / tolerance, middle / math.exp(chance)) > 1
        return float(middle) if is_off or max(upper * tolerance, middle * math.exp(chance)) < 1 else None

    if is_ground:
        low = max(low, _HIGHEST_CUT + 2)
    bands = measured.bands(low, high)
    if not bands:
        return
    core = measured.between(max(low, min(SEISMIC_BAND, high / 2)), min(high, 700)) if is_ground else None
    whole = factor(core or slice(bands[0].start, bands[-1].stop), of_all if is_ground else of_one)
    if whole:
        ratios = ratios / whole
    wrong = [
        (bins, ratio)
        for bins in (bands if is_ground else [])
        if (ratio := factor(bins, of_one if SEISMIC_BAND < measured.frequencies[bins.start] < 700 else of_seismic))
    ]
    if wrong:
        bins, ratio = max(wrong, key=lambda each: abs(math.log(each[1])))
        where = "From {:.0f} to {:.0f} Hz".format(*measured.frequencies[[bins.start, bins.stop]])
        cause = "One of them has been filtered, or the model is of other data."
        raise _mismatch(name, near, noise, where, ratio * (whole or 1), cause)
    if whole:
        cause = "One of them has been scaled, or the model is of other data."
        raise _mismatch(name, near, noise, "In every band", whole, cause)
