"""The examination of strain and noise, where they enter. Does the noise model whiten the strain, in every band?

PyCBC's units and a spectrum's padding are put right. Anything else is refused, with its cause. A refusal that names no
key gets the detector's from `about_detector`.
"""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from firefly_mpi.config.tables import Detector
from firefly_mpi.data import periodograms
from firefly_mpi.data.noise import PASSED, SEISMIC_BAND, SIMULATED_DYNAMIC_RANGE, Autocovariance, Noise, NoiseSpectrum
from firefly_mpi.data.periodograms import LEAST_RATE, LOWEST_FREQUENCY, Hole, Periodograms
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
# Noise whose power falls by this factor over its last octave has been low-passed, whatever model is given for it.
_STEEP_OCTAVE = 30.0
# In Hz. With a given noise model, the strain may be empty below the first, and above the second.
_HIGHEST_CUT, _LOWEST_TOP = 28.0, 800.0
# The 220 mode must ring this many times higher than a sharp cut, a filter that an ACF describes, or any other filter.
_PAST_A_CUT, _PAST_AN_ACF, _PAST_A_FILTER = 1.5, 3.0, 8.0
# Open data that end below this frequency, in Hz, were downsampled. The mode must ring this many times lower than that
# filter's roll-off.
_OBSERVATORIES_NYQUIST, _PAST_A_ROLL_OFF = 2000.0, 2.5
# Below 20 Hz, the geometric mean of real noise is about this many times its power in the best band.
_SEISMIC_EXCESS = 1e5
# The coherence of two detectors is about 0.1 or less, and that of a recording with itself 1.
_SAME_RECORDING = 0.5
# In Hz. Below the first, real noise changes from one second to the next. Above the second, few ringdowns lie.
_LOWEST_COMPARED, _BEST_BAND_ENDS = 30.0, 700.0
# In Hz. A spectrum that is constant from lower down than this is meant to be white.
_LOWEST_PADDED_TOP = 400.0
# The factors in power by which a given model may be off: as a whole, in one of the best bands, and in another. An ACF
# has the resolution of its few lags, so it follows the lines less well.
_TOLERANCES = {NoiseSpectrum: (1.08, 1.4, 3.0), Autocovariance: (1.25, 3.0, 30.0)}
_LEAST_ACF_LAGS, _ACF_LAGS = 16, 1024
# A line is this many times above a spectrum that lacks it. Together, such lines may hold as much whitened power as a
# band of so many Hz.
_LEAST_LINE, _MISSED_LINES = 30.0, 100.0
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
    """A detector's inputs as they are to be used. `noisy` is the part that was examined, if that holds noise."""

    strain: Series | None
    noise: Noise | None
    band: Band
    noisy: Series | None = None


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
    reach = 4 * periodograms.longest_piece(interval)
    near = strain.cut(index - reach, index + reach).without_gaps(index).without_tapers()
    if len(near.values) < 4:
        return Examined(strain, noise, Band())  # Whoever cuts the strain tells what it lacks.
    if isinstance(noise, NoiseSpectrum) and near.roughness > 0:
        _check_not_swapped(name, spec, noise, near.roughness * np.sqrt(2 * interval))
    given = _as_spectrum(noise, interval)
    length = periodograms.piece_length(len(near.values), interval)
    measured = Periodograms.of(near.values, interval, length) if length else None
    if measured is None or _is_noise_free(near, measured, given):
        levels = [2 * interval * near.roughness**2, given.psd.min()] if given else []
        _check_amplitudes(max(levels, default=0), interval, amplitude)
        noisy = near if measured is None and not _dies_away(near) else None
        return Examined(strain, noise, _band_of_model(name, spec, noise, given), noisy)

    is_ground = interval <= 1 / LEAST_RATE and not spec.response_kind.has_own_noise
    has_usual_prior = amplitude is not None and _is_within(amplitude, _ANY_AMPLITUDE)
    if is_ground and measured.is_white and not _is_within(measured.level**0.5, _ANY_GROUND_ASD):
        # No detector has white noise of that size. Its own model and prior would make it a toy in other units.
        is_described = given and 0.1 < measured.level / given.at(np.array(100.0)) < 10
        if not is_described or has_usual_prior:
            raise InputError(
                f"data.{name}.strain: {near.label} has been whitened: its spectrum is flat, and its samples are of "
                f"size {near.values.std():.2g}. Whitening changes the signal's shape. {_REMEDY}"
            )
    if is_ground and (amplitude is None or has_usual_prior):
        of_strain, of_noise = _pycbc_scales(name, near, measured, given)
        if of_strain > 1 or of_noise > 1:
            unscaled = replace(strain, values=strain.values / of_strain)
            noise = noise and noise.scaled(of_noise**-2)
            return examined(name, spec, unscaled, noise, index, amplitude, will_be_filtered)

    band = Band()
    if isinstance(noise, NoiseSpectrum) and is_ground:
        noise = _without_padding(noise, measured)
    if is_ground and name not in _OF_OTHER_SHAPE:
        noise, band = _past_the_filters(near, measured, noise)
    if noise and not (will_be_filtered and isinstance(noise, Autocovariance)):
        _check_whitening(near, measured, noise, is_ground)
    if is_ground and has_usual_prior:
        _check_level(name, near, measured)
    _check_amplitudes(measured.level if is_ground else np.median(measured.psd), interval, amplitude)
    return Examined(strain, noise, band, near)


def check_distinct(detectors: Mapping[str, Examined]) -> None:
    """Refuse one recording that is given for two detectors, whatever its scale, rate and small shift in time."""
    noisy = {name: each.noisy for name, each in detectors.items() if each.noisy}
    for (name, one), (other_name, other) in combinations(noisy.items(), 2):
        if np.array_equal(one.values, other.values) or periodograms.coherence(one, other) > _SAME_RECORDING:
            raise InputError(
                f"data.{other_name}.strain: {other.label} holds the same noise as {one.label}, the strain of {name}. "
                "One recording would count as two detectors that agree. Give each its own, or remove one of them."
            )


def _dies_away(near: Series) -> bool:
    """Noise is about as loud all the time. The ends are left out, since a filter leaves those ringing."""
    parts = np.array_split(np.diff(near.values, 2), 32)[1:-1]
    sizes = np.array([np.abs(part).max(initial=0) for part in parts])
    return bool(sizes.max() >= 30 * np.quantile(sizes, 0.25))


def _is_noise_free(near: Series, measured: Periodograms, given: NoiseSpectrum | None) -> bool:
    """A bare signal lies far below its noise model at most times and frequencies. So does noise that was scaled down,
    but that does so evenly.
    """
    if np.mean(near.values == 0) > 0.5:
        return True
    if given is None or (near.grid.interval <= 1 / LEAST_RATE and measured.is_observed):
        return False
    ratios = measured.powers / given.at(measured.frequencies)
    quiet = [np.quantile(ratios[:, bins], 0.25) for bins in measured.bands(measured.clear_from, measured.top)]
    return max(quiet, default=1) < 0.01 and (max(quiet) > 1e4 * min(quiet) or _dies_away(near))


def _band_of(curve: NoiseSpectrum, dynamic_range: float) -> Band:
    """Where only a given spectrum tells the noise."""
    first, last = curve.frequencies[[0, -1]]
    said = "{} gives the noise only {} {:.3g} Hz. Give a spectrum that reaches {}."
    why_low = said.format(curve.label, "from", first, "lower")
    frequencies = np.geomspace(first, last, 1000)  # A power law may have no row for decades.
    low = frequencies[np.argmax(curve.at(frequencies) / dynamic_range <= curve.psd.min())]
    if low > first:
        why_low = f"below {low:.3g} Hz {curve.label} is too loud to simulate. Choose a detector that hears it."
    return Band(low, last, why_low, said.format(curve.label, "up to", last, "higher"))


def _band_of_model(name: str, spec: Detector, noise: Noise | None, given: NoiseSpectrum | None) -> Band:
    """Where the strain tells nothing. An ACF, whose spectrum is `given`, still shows the filters that went before."""
    if given is None:
        return Band()
    if isinstance(noise, NoiseSpectrum):
        return _band_of(noise, math.inf)
    if given.frequencies[-1] < LEAST_RATE / 2 or spec.response_kind.has_own_noise or name in _OF_OTHER_SHAPE:
        return Band()
    frequencies = np.arange(0, given.frequencies[-1])
    holes = _beyond_any_shape(Periodograms(frequencies, given.at(frequencies)[None]))
    if any(hole.high > _HIGHEST_CUT for hole in holes):
        raise _filtered(given.label, holes)
    return _above(given.label, holes[0], _PAST_AN_ACF) if holes else Band()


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
    asd = measured.level**0.5
    usual = _usual_asd(name, near)
    ends = (usual / _UNHEARD_OF, usual * _UNHEARD_OF) if usual else _ANY_OBSERVED_ASD
    if not _is_within(asd, ends if measured.is_observed else _ANY_GROUND_ASD):
        usual = usual or _LIGO[1.23e9]
        raise InputError(
            f"data.{name}.strain: {near.label} has been scaled by about {asd / usual:.2g}: its noise is {asd:.2g} per "
            f"√Hz, where the detector's is near {usual:.2g}. Divide the strain by the factor that it was given."
        )


def _check_amplitudes(psd: float, interval: float, amplitude: float | None) -> None:
    """Strain may be in any unit, if the prior is in the same. `psd` is that of the quieter frequencies."""
    if psd and amplitude and not _is_within(amplitude / (noise := math.sqrt(psd / 2 / interval)), (1e-4, 1e12)):
        raise InputError(
            f"its noise is about {noise:.1g} in each sample, and prior.amplitude reaches {amplitude:g}. "
            f"They differ by a factor of {noise / amplitude:.0e}, so the strain has been scaled or whitened, or the "
            "prior is in other units. Give the raw strain, and amplitudes in its unit."
        )


def _beyond_any_shape(measured: Periodograms) -> list[Hole]:
    """The holes, unless simulated noise may have them. That can fall from a peak to a floor, or gently all the way."""
    holes = measured.holes
    if measured.is_observed or any(hole.low == 0 or hole.is_sharp for hole in holes):
        return holes
    middle, last = (np.median(measured.psd[measured.between(0.8 * end, end)]) for end in measured.top * np.r_[0.5, 1])
    return holes if last < middle / _STEEP_OCTAVE else []


def _filtered(label: str, holes: list[Hole]) -> InputError:
    filters = ", and ".join(map(str, holes[:3]))
    return InputError(
        f"{label} has been through {filters}. That changes the signal, and the noise model would trust "
        f"what was changed. {_REMEDY} If it is simulated, give the PSD that it was drawn from."
    )


def _above(label: str, hole: Hole, margin: float) -> Band:
    return Band(margin * hole.high, why_low=f"{label} has been through {hole}, which is too near. {_REMEDY}")


def _past_the_filters(near: Series, measured: Periodograms, noise: Noise | None) -> tuple[Noise | None, Band]:
    """Refuse filtered strain, unless it is empty only far from any ringdown, and the noise there can be modelled."""
    holes = _beyond_any_shape(measured) if noise else measured.holes
    band = Band()
    top = math.inf
    if measured.is_observed:
        band = Band(LOWEST_FREQUENCY, why_low="the observatory has filtered its strain there. Check the mass.")
    if measured.has_seismic_noise:
        top = measured.passed_up_to
        if measured.is_observed and (nyquist := measured.frequencies[-1]) < _OBSERVATORIES_NYQUIST:
            top /= _PAST_A_CUT if top == nyquist else _PAST_A_ROLL_OFF
    for hole in holes:
        if isinstance(noise, Autocovariance) and hole.high <= _HIGHEST_CUT:
            band = _above(near.label, hole, _PAST_AN_ACF)
        elif not isinstance(noise, NoiseSpectrum) or (hole.high > _HIGHEST_CUT and hole.low < _LOWEST_TOP):
            raise _filtered(near.label, holes)
        elif _is_drawn_from(noise, hole, measured.step):
            noise = _across(noise, hole, measured)
            band, top = (band, hole.low) if hole.low else (_above(near.label, hole, _PAST_A_CUT), top)
        elif hole.low == 0 and (filtered := _below_raw_spectrum(noise, measured)).high <= _HIGHEST_CUT:
            band = _above(near.label, filtered, _PAST_A_FILTER)
        else:
            raise _filtered(near.label, holes)
    why_high = f"{near.label} has been downsampled or filtered, and suits only ringdowns below {top:.0f} Hz. {_REMEDY}"
    return noise, replace(band, high=top, why_high=why_high)


def _is_drawn_from(noise: NoiseSpectrum, hole: Hole, step: float) -> bool:
    """Simulated noise ends sharply, at or within the ends of its spectrum. That spectrum shows no filter itself."""
    edge, outward = (hole.low, 1) if hole.low else (hole.high, -1)
    inside, outside = noise.at(edge + outward * step * np.array([-4, 12]))
    return hole.is_sharp and noise.frequencies[0] - 1 < edge < 1.01 * noise.frequencies[-1] and outside > inside / 30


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
        return Hole(0, math.inf)
    shares = np.convolve(measured.psd / expected, np.ones(9) / 9, "same")
    is_removed = (shares < 0.25) & (measured.frequencies < SEISMIC_BAND)
    return Hole(0, float(measured.frequencies[is_removed].max(initial=LOWEST_FREQUENCY)))


def _is_within(value: float, ends: tuple[float, float]) -> bool:
    return ends[0] < value < ends[1]


def _as_spectrum(noise: Noise | None, interval: float) -> NoiseSpectrum | None:
    """None if an ACF has too few sound lags. Whoever uses the ACF tells why."""
    if not isinstance(noise, Autocovariance):
        return noise
    if (whitener := Whitener(noise.values[:_ACF_LAGS])).size <= _LEAST_ACF_LAGS:
        return None
    frequencies, psd = whitener.spectrum(noise.interval or interval)
    return NoiseSpectrum(noise.label, frequencies[1:], psd[1:])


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
            f"near {asd:.0e}. Give the file as {other} instead, unless the strain has been scaled."
        )


def _without_padding(noise: NoiseSpectrum, measured: Periodograms) -> NoiseSpectrum:
    """A spectrum's ends may be made up, or be those of filtered strain. Without them, the strain's own take over."""
    frequencies, psd = noise.frequencies, noise.psd
    varying = np.flatnonzero(np.abs(np.diff(np.log(psd))) > 1e-9)
    low, high = frequencies[0], frequencies[-1]
    # A constant end is padding, unless the strain was simulated from it. It repeats the last true value, or jumps.
    if len(varying) and (first := varying[0]) > 0 and frequencies[first] < SEISMIC_BAND:
        jumps = not _is_within(psd[first] / psd[first + 1], _NO_JUMP)
        loudest = measured.psd[measured.between(0, frequencies[first])].max(initial=0)
        if jumps or measured.is_observed or not _is_within(loudest / psd[0], (0.1, 10)):
            low = frequencies[first + 1 if jumps else first]
    if len(varying) and (last := varying[-1] + 1) < len(psd) - 1 and frequencies[last] > _LOWEST_PADDED_TOP:
        jumps = not _is_within(psd[last] / psd[last - 1], _NO_JUMP)
        beyond = measured.psd[measured.between(frequencies[last], measured.top)]
        # The mean tells of lines too.
        if jumps or measured.is_observed or (len(beyond) and not _is_within(beyond.mean() / psd[-1], (0.5, 2))):
            high = frequencies[last - 1 if jumps else last]
    noise = noise.between(low, high)

    expected = measured.expected(noise)
    tolerance = _TOLERANCES[NoiseSpectrum][-1]
    clear = min(measured.clear_from, SEISMIC_BAND)
    blurred = measured.between(low, clear)
    quiet = np.quantile(measured.powers[:, blurred], 0.25, axis=0)
    if low < LOWEST_FREQUENCY and quiet.max(initial=0) > 100 * expected[blurred].max(initial=0):
        low = clear
    for bins in measured.bands(max(low, measured.clear_from), SEISMIC_BAND):
        if np.quantile(np.median(measured.powers[:, bins] / expected[bins], axis=1), 0.25) > tolerance:
            low = measured.frequencies[bins.stop]
    return noise.between(low, high)


def _check_whitening(near: Series, measured: Periodograms, noise: Noise, is_ground: bool) -> None:
    """Refuse a given noise model that leaves the strain too loud or too quiet: as a whole, in a band, or at a line."""
    ratios = _whitened_powers(near, measured, noise)
    low, high = measured.clear_from, measured.top
    if is_ground:
        low = max(low, _LOWEST_COMPARED)
        high = min([high, *(hole.low for hole in measured.holes if hole.low and hole.is_sharp)])
    if isinstance(noise, NoiseSpectrum):  # It may end in the roll-off of the strain that it was made from.
        low, high = max(low, noise.frequencies[0]), min(high, PASSED * noise.frequencies[-1])
    if ratios is None or not (bands := measured.bands(low, high)):
        return

    of_all, of_best_bands, of_others = _TOLERANCES[type(noise)]
    if is_ground:
        best = measured.between(max(low, min(SEISMIC_BAND, high / 2)), min(high, _BEST_BAND_ENDS))
        whole = _clear_factor(ratios[:, best], of_all) if best.stop > best.start else 1.0
        factors = []
        for bins in bands:
            is_best = SEISMIC_BAND < measured.frequencies[bins.start] < _BEST_BAND_ENDS
            factors.append(_clear_factor(ratios[:, bins] / whole, of_best_bands if is_best else of_others))
        worst = int(np.argmax(np.abs(np.log(factors))))
        if factors[worst] != 1:
            where = "From {:.0f} to {:.0f} Hz".format(*measured.frequencies[[bands[worst].start, bands[worst].stop]])
            raise _mismatch(near, noise, where, whole * factors[worst], "One of them has been filtered")
    else:  # In space the noise has nulls, and a signal can fill a band for days.
        whole = _clear_factor(ratios[:, measured.between(low, high)], of_best_bands)
    if whole != 1:
        raise _mismatch(near, noise, "In every band", whole, "One of them has been scaled")
    if is_ground and isinstance(noise, NoiseSpectrum):
        _check_lines(near, measured, noise, ratios)


def _whitened_powers(near: Series, measured: Periodograms, noise: Noise) -> np.ndarray | None:
    """By piece and frequency, in units of what the model expects. None if an ACF cannot whiten this strain."""
    if isinstance(noise, NoiseSpectrum):
        return measured.powers / measured.expected(noise)
    length = 2 * (len(measured.frequencies) - 1)
    whitener = Whitener(noise.values[:_ACF_LAGS])
    has_other_rate = noise.interval and not same_rate(noise.interval, near.grid.interval)
    if has_other_rate or not _LEAST_ACF_LAGS < whitener.size <= len(near.values) - 2 * length:
        return None
    (predictor,) = whitener.filters([whitener.size - 1])
    white = np.convolve(near.values, predictor / whitener.deviation[-1], "valid")
    return Periodograms.of(white, 0.5, length).powers  # At that interval, a unit variance is a unit PSD.


def _clear_factor(ratios: np.ndarray, tolerance: float) -> float:
    """Their mean, if it is off beyond chance, and beyond the tolerance in three quarters of the pieces. Otherwise 1."""
    lower, middle, upper = np.quantile(np.median(ratios, axis=1) / math.log(2), (0.25, 0.5, 0.75))
    # Five errors. Two bins, and two pieces, count as one, and the error of a median is 1.44 times that of a mean.
    chance = math.exp(5 * 1.44 / math.sqrt(ratios.size / 4))
    is_clear = (lower > tolerance and middle > chance) or (upper < 1 / tolerance and middle < 1 / chance)
    return max(float(middle), 1e-100) if is_clear else 1.0


def _check_lines(near: Series, measured: Periodograms, noise: NoiseSpectrum, ratios: np.ndarray) -> None:
    """A smoothed spectrum, or one of another day, lacks some of the strain's lines. Each would pass for a signal."""
    last = noise.frequencies[-1]
    bins = measured.between(max(measured.clear_from, noise.frequencies[0], _LOWEST_COMPARED), last)
    frequencies = measured.frequencies[bins]
    steady = np.quantile(ratios[:, bins], 0.25, axis=0)
    # Where the spectrum ends in a roll-off, the noise model fills that in.
    is_filled = (frequencies > PASSED * last) & (noise.at(frequencies) < noise.at(np.array(last / 2)) / 10)
    missed = np.where((steady > _LEAST_LINE) & ~is_filled, steady, 0)
    if missed.sum() * measured.step > _MISSED_LINES:
        where = f"At {frequencies[np.argmax(missed)]:.0f} Hz"
        raise _mismatch(near, noise, where, missed.max(), "The model lacks a line")


def _mismatch(near: Series, noise: Noise, where: str, ratio: float, cause: str) -> InputError:
    return InputError(
        f"{noise.label} does not describe {near.label}. {where}, the strain's noise is {ratio**0.5:.3g} "
        f"times the model's in amplitude, or {ratio:.3g} times in power. {cause}, or the model is of other data. Give "
        "the raw strain with its own noise model, or with none, and the noise is estimated."
    )
