"""Merging binaries through LALSuite: their waveforms, the times of their peaks, and their remnants."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from typing import Any

import numpy as np

from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics.constants import SOLAR_MASS

Spin = tuple[float, float, float]
NO_SPIN: Spin = (0.0, 0.0, 0.0)
# The waveform is made in steps of about this many total masses, and interpolated to each detector's samples.
_STEP = 0.25
# It begins at 10 Hz where that makes M f lie in this range: some tens to some hundreds of cycles.
_USUAL_START, _LEAST_START, _GREATEST_START = 10.0, 0.0015, 0.005
_MOST_SAMPLES = 3e7
_START_FOR_THE_PEAK = 0.01
Waveform = tuple[np.ndarray, np.ndarray]
# Inclinations and azimuths. A sum over the corners of an icosahedron is exact for the power of the modes with l = 2.
_ALONG_THE_AXIS = [(0.0, 0.0), (np.pi, 0.0)]
_ALL_ROUND = _ALONG_THE_AXIS + [(float(np.arctan2(2, (-1) ** step)), step * np.pi / 5) for step in range(10)]


class Binary:
    """Masses are in solar masses, and frequencies in Hz. Messages name the configuration's `table`.

    The spins are those at the reference frequency, or else at the start.
    """

    def __init__(
        self,
        table: str,
        approximant: str,
        masses: tuple[float, float],
        spins: tuple[Spin, Spin],
        start_frequency: float | None = None,
        reference_frequency: float | None = None,
    ) -> None:
        self._lal, self.library = libraries(f"{table}.approximant")
        self._code = approximant_code(approximant, f"{table}.approximant")
        self._table, self._approximant, self._masses, self._spins = table, approximant, masses, spins
        self.total_mass = sum(self._masses)
        unit = self.total_mass * SOLAR_MASS
        usual = float(np.clip(_USUAL_START, _LEAST_START / unit, _GREATEST_START / unit))
        self.start_frequency = start_frequency or min(usual, reference_frequency or usual)
        self._reference_frequency = reference_frequency or self.start_frequency
        self._interval = 2.0 ** np.floor(np.log2(_STEP * unit))
        self._symmetric_ratio = min(self._masses[0] * self._masses[1] / self.total_mass**2, 0.25)
        inspiral = self._seconds_from(self.start_frequency)
        if inspiral / self._interval > _MOST_SAMPLES:
            raise InputError(
                f"{table}.start_frequency: from {self.start_frequency:.3g} Hz the inspiral lasts {inspiral:.3g} s, "
                "which is too long to compute. Raise it."
            )

    def waveform(
        self, inclination: float, azimuth: float = 0.0, distance: float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Times in seconds from the approximant's own zero, and h₊ − i h× at a distance in Mpc."""
        plus, cross = self._generated(
            self.library.SimInspiralChooseTDWaveform,
            inclination,
            azimuth,
            distance,
            self._interval,
            self.start_frequency,
        )
        return float(plus.epoch) + self._interval * np.arange(plus.data.length), plus.data.data - 1j * cross.data.data

    def _from_spectrum(self, inclination: float, azimuth: float) -> Waveform:
        """As `waveform`, but only its last few hundred M, and with the zero of time of the frequency-domain form."""
        start = _START_FOR_THE_PEAK / (self.total_mass * SOLAR_MASS)
        count = 2 ** int(np.ceil(np.log2(3 * self._seconds_from(start) / self._interval)))
        step, nyquist = 1 / (count * self._interval), 0.5 / self._interval
        generate = self.library.SimInspiralChooseFDWaveform
        spectra = self._generated(generate, inclination, azimuth, 1.0, step, start, nyquist)
        frequencies = step * np.arange(spectra[0].data.length)
        rise = np.sin(np.pi / 2 * np.clip(2 * (frequencies / start - 1), 0, 1)) ** 2
        before = 3 * count // 4
        plus, cross = (np.roll(np.fft.irfft(rise * each.data.data, count), before) for each in spectra)
        return self._interval * (np.arange(count) - before), plus - 1j * cross

    def _seconds_from(self, frequency: float) -> float:
        """The time to merger, to leading order in the orbital speed."""
        unit = self.total_mass * SOLAR_MASS
        return 5 / 256 * unit / self._symmetric_ratio * (np.pi * unit * frequency) ** (-8 / 3)

    def _generated(self, generate: Any, inclination: float, azimuth: float, distance: float, *grid: float) -> Any:
        """The two polarisations. `grid` has the generator's step and its limits of frequency."""
        lal = self._lal
        try:
            with quietly(lal):
                return generate(
                    *(mass * lal.MSUN_SI for mass in self._masses),
                    *self._spins[0],
                    *self._spins[1],
                    distance * 1e6 * lal.PC_SI,
                    inclination,
                    azimuth,
                    *(0.0, 0.0, 0.0),  # A circular orbit, with no turn about the line of sight.
                    *grid,
                    self._reference_frequency,
                    lal.CreateDict(),
                    self._code,
                )
        except RuntimeError:
            raise InputError(
                f"{self._table}.approximant: LALSuite cannot make {self._approximant!r} for these masses and spins. "
                "Check that it allows them: IMRPhenomTHM takes spins along the orbit's axis, and IMRPhenomTPHM any."
            ) from None

    def peak_time(self) -> float:
        """Of `waveform`. Along the axis only modes with |m| = 2 are seen, so the amplitude has no beats."""
        return self._peak_of(self.waveform, _ALONG_THE_AXIS)

    def peak_time_as_analysed(self) -> float:
        """An IMR analysis takes a model's frequency-domain form, if it has one. Its zero of time is another.

        A precessing orbit has no fixed axis, so its power is summed over all directions. Time-domain models take too
        long for that.
        """
        directions = _ALL_ROUND if np.any(np.array(self._spins)[:, :2]) else _ALONG_THE_AXIS
        with quietly(self._lal), suppress(RuntimeError, InputError):
            if self.library.SimInspiralImplementedFDApproximants(self._code):
                return self._peak_of(self._from_spectrum, directions)
        return self.peak_time()

    def _peak_of(self, waveform: Callable[[float, float], Waveform], directions: list[tuple[float, float]]) -> float:
        seen = [waveform(*direction) for direction in directions]
        times = seen[0][0]
        power = np.sum([np.interp(times, own, np.abs(h) ** 2) for own, h in seen], axis=0)
        top = int(np.argmax(power))
        if np.max(power[-8:]) > 1e-4 * power[top] or len(power) - top < 100:
            raise InputError(
                f"{self._table}.approximant: {self._approximant} has no ringdown. Use one such as IMRPhenomTHM."
            )
        curvature, slope, _ = np.polyfit([-1, 0, 1], power[top - 1 : top + 2] / power[top], 2)
        return float(times[top] - self._interval * slope / (2 * curvature))

    def remnant(self) -> dict[str, float]:
        masses, spins = np.array(self._masses)[:, None], np.array(self._spins)[:, :, None]
        return dict(zip(("final_mass", "final_spin"), remnants(masses, spins, self._table)[:, 0].tolist(), strict=True))


def remnants(masses: np.ndarray, spins: np.ndarray, key: str) -> np.ndarray:
    """Final masses and spins, of shape (2, n), from the two bodies' masses (2, n) and spins (2, 3, n).

    They are the fits of IMRPhenomX (arXiv:2001.11412), with spin in the orbit's plane added in quadrature. A remnant
    that spins against the orbit has a negative spin.
    """
    _, library = libraries(key)
    total = masses.sum(axis=0)
    heavy, light = np.where(masses[0] >= masses[1], spins[:, 2], spins[::-1, 2])
    arguments = np.column_stack([np.minimum(masses.prod(axis=0) / total**2, 0.25), heavy, light]).tolist()
    in_plane = np.linalg.norm(np.sum((masses / total)[:, None] ** 2 * spins[:, :2], axis=0), axis=0)
    kept = np.array([library.SimIMRPhenomXFinalMass2017(*each) for each in arguments])
    aligned = np.array([library.SimIMRPhenomXFinalSpin2017(*each) for each in arguments])
    return np.array([total * kept, np.copysign(np.hypot(aligned, in_plane), aligned)])


def spins_from_angles(rows: np.ndarray, reference_frequency: float) -> np.ndarray:
    """Both spins as vectors, of shape (n, 6), from bilby's and LALInference's angles. A bad row gives NaN.

    A row has theta_jn, phi_jl, tilt_1, tilt_2, phi_12, a_1, a_2, the two masses, and the phase.
    """
    lal, library = libraries("imr.samples")
    spins = np.full((len(rows), 6), np.nan)
    with quietly(lal):
        for number in np.flatnonzero(np.isfinite(rows).all(axis=1)):
            *angles, first, second, phase = rows[number].tolist()
            with suppress(RuntimeError):
                spins[number] = library.SimInspiralTransformPrecessingNewInitialConditions(
                    *angles, first * lal.MSUN_SI, second * lal.MSUN_SI, reference_frequency, phase
                )[1:]
    return spins


def approximant_code(name: str, key: str) -> int:
    """LALSuite's number for the approximant of exactly this name. Its own look-up accepts any name that holds one."""
    lal, library = libraries(key)
    codes = {}
    with quietly(lal):
        for code in range(library.NumApproximants):
            with suppress(RuntimeError):  # Some numbers are retired.
                codes[library.SimInspiralGetStringFromApproximant(code)] = code
    if name not in codes:
        near = get_close_matches(name.lower(), map(str.lower, codes), n=8)
        # Letters in the wrong order are nearer than letters that are missing.
        reordered = [each for each in codes if each.lower() in near and sorted(each.lower()) == sorted(name.lower())]
        advice = suggestion(name, reordered or codes) if near else "Use one such as IMRPhenomTPHM."
        raise InputError(f"{key}: LALSuite has no approximant {name!r}. {advice}")
    return codes[name]


def has_lalsuite() -> bool:
    try:
        libraries("")
    except InputError:
        return False
    return True


def libraries(key: str) -> tuple[Any, Any]:
    try:
        import lal
        import lalsimulation
    except ImportError:
        raise InputError(f"{key}: it needs lalsuite. Run `pip install lalsuite`.") from None
    return lal, lalsimulation


@contextmanager
def quietly(lal: Any) -> Iterator[None]:
    """The library would print a stack of its own for every failure."""
    level = lal.GetDebugLevel()
    lal.ClobberDebugLevel(0)
    try:
        yield
    finally:
        lal.ClobberDebugLevel(level)
