"""Merging binaries through LALSuite: its approximants and their ranges, their waveforms, peaks and remnants."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics.mergers import LAST_ORBITS, Harmonic, Merger, Modes, Span, out_of_turning_frame
from firefly_mpi.physics.parameters import SOLAR_MASS
from firefly_mpi.physics.spectra.kerr import remnant_ringing_as

Spin = tuple[float, float, float]
NO_SPIN: Spin = (0.0, 0.0, 0.0)
# The waveform is made in steps of about this many total masses, and interpolated to each detector's samples.
_MODE_STEP = 0.25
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

    The spins are those at the reference frequency, or else at the start. `flags` are the approximant's settings.
    """

    def __init__(
        self,
        table: str,
        approximant: str,
        masses: tuple[float, float],
        spins: tuple[Spin, Spin],
        start_frequency: float | None = None,
        reference_frequency: float | None = None,
        flags: Mapping[str, int] | None = None,
    ) -> None:
        self._flags = flags or {}
        self._lal, self.library = libraries(f"{table}.approximant")
        self._code = approximant_code(approximant, f"{table}.approximant")
        self._table = table
        self._approximant = approximant
        self._masses = masses
        self._spins = spins
        self.total_mass = sum(self._masses)
        unit = self.total_mass * SOLAR_MASS
        usual = float(np.clip(_USUAL_START, _LEAST_START / unit, _GREATEST_START / unit))
        self.start_frequency = start_frequency or min(usual, reference_frequency or usual)
        self._reference_frequency = reference_frequency or self.start_frequency
        self._interval = 2.0 ** np.floor(np.log2(_MODE_STEP * unit))
        self._symmetric_ratio = min(self._masses[0] * self._masses[1] / self.total_mass**2, 0.25)
        inspiral = self._seconds_from(self.start_frequency)
        if inspiral / self._interval > _MOST_SAMPLES:
            raise InputError(
                f"{table}.start_frequency: from {self.start_frequency:.3g} Hz the inspiral lasts {inspiral:.3g} s, "
                "which is too long to compute. Raise it."
            )

    def waveform(self, inclination: float, azimuth: float = 0.0, distance: float = 1.0) -> Waveform:
        """Times in seconds from the approximant's own zero, and h₊ − i h× at a distance in Mpc."""
        generate = self.library.SimInspiralChooseTDWaveform
        plus, cross = self._generated(generate, inclination, azimuth, distance, self._interval, self.start_frequency)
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
        settings = lal.CreateDict()
        for name, value in self._flags.items():
            with suppress(AttributeError):  # It is another library's.
                getattr(self.library, f"SimInspiralWaveformParamsInsert{name}")(settings, value)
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
                    settings,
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


# The only one that LALSuite gives in the frame of the remnant's spin. Any other gets the spins along the orbit's axis.
PRECESSING = "IMRPhenomTPHM"
# Its other harmonics are only what precession turns out of these. That is most of 20, but not of 32.
_MODELLED_BY_PRECESSING = {(2, 2), (2, 1), (2, 0), (3, 3), (4, 4), (5, 5)}
# The waveform scales with the total mass, so any will do.
_TOTAL_MASS = 100.0
# M f at the start. A phenomenological model may start anywhere; one that integrates the orbit needs a longer run-up.
_PHENOM_START, _OTHER_START = 0.012, 0.006
# Newton's time to merger is up to so many times the true one.
_LONGER_BY_NEWTON = 2.0
# A waveform has a ringdown if it ends below this share of its peak.
_RUNG_DOWN = 0.01
# In total masses: half the time that the merger takes, and when after the peak only 220 is left of 22.
_HALF_OF_MERGER, _LATE = 10.0, 120.0


@dataclass(frozen=True)
class Range:
    """The greatest mass ratio and spin."""

    mass_ratio: float
    spin: float


# The surrogates' are those of their training, and the others' are the limits that LALSuite states.
_RANGES = {
    "IMRPhenomTHM": Range(20, 0.99),
    PRECESSING: Range(20, 0.99),
    "NRHybSur3dq8": Range(8, 0.8),
    "NRSur7dq4": Range(4, 0.8),
}
_USUAL_RANGE = Range(100, 1.0)


@dataclass(frozen=True)
class Approximant:
    """Messages name the configuration's `key`."""

    name: str
    key: str
    span: Span = LAST_ORBITS

    @property
    def range(self) -> Range:
        return _RANGES.get(self.name, _USUAL_RANGE)

    @property
    def precesses(self) -> bool:
        return self.name == PRECESSING

    def usable_spins(self, spins: np.ndarray) -> np.ndarray:
        """Of shape (2, 3, n): without the parts in the orbit's plane, unless it precesses."""
        return spins if self.precesses else spins * np.array([0, 0, 1])[:, None]

    def harmonics_of(self, merger: Merger) -> set[Harmonic]:
        """Those that it models."""
        return _MODELLED_BY_PRECESSING if self.precesses else merger.harmonics

    def merger(self, masses: np.ndarray, spins: np.ndarray) -> Merger | None:
        """From the two bodies' masses, and their spins of shape (2, 3). None if LALSuite cannot make its ringdown."""
        heavier_first = np.argsort(-masses, kind="stable")
        shares = masses[heavier_first] / masses.sum()
        spins = spins[heavier_first]
        lal, _ = libraries(self.key)
        try:
            with quietly(lal):
                modes, euler_angles = self._generated(shares, spins)
        except RuntimeError:
            return None
        size = np.abs(modes[2, 2])
        if not size[-1] < _RUNG_DOWN * size.max():
            return None
        step = self.span.step
        if self.precesses:
            # Its own final spin leaves out precession, but it rings with the whole.
            late = np.argmax(size) + int(_LATE / step)
            remnant = remnant_ringing_as(np.log(modes[2, 2][late + 1] / modes[2, 2][late]) / step)
            alpha, beta, gamma = euler_angles
            modes = ringing_as_kerr(modes, alpha, beta, gamma, step)
        else:
            remnant = remnants(shares[:, None], spins[:, :, None], self.key)[:, 0].tolist()
        final_mass, final_spin = remnant
        return Merger.from_the_peak(step * np.arange(len(size)), modes, final_mass, final_spin, self.span)

    def _generated(self, shares: np.ndarray, spins: np.ndarray) -> tuple[Modes, list[np.ndarray]]:
        """The modes in the frame that precesses with the orbit; and that frame's Euler angles, if it does."""
        lal, library = libraries(self.key)
        unit = _TOTAL_MASS * SOLAR_MASS
        bodies = [*(shares * _TOTAL_MASS * lal.MSUN_SI).tolist(), *spins.ravel().tolist()]
        step = self.span.step * unit
        start = (_PHENOM_START if self.name.startswith("IMRPhenom") else _OTHER_START) / unit
        if self.span != LAST_ORBITS:
            start = min(start, frequency_before(_LONGER_BY_NEWTON * self.span.before, shares.prod()) / unit)
        distance = 1e6 * lal.PC_SI
        if self.precesses:
            arguments = *bodies, distance, 0, step, start, start, 0, lal.CreateDict(), 0
            node, alpha, cos_beta, gamma, _ = library.SimIMRPhenomTPHM_CoprecModes(*arguments)
            beta = np.arccos(np.clip(cos_beta.data.data, -1, 1))
            return _modes_from(node), [np.array(alpha.data.data), beta, np.array(gamma.data.data)]
        code = approximant_code(self.name, self.key)
        node = library.SimInspiralChooseTDModes(0, step, *bodies, start, start, distance, lal.CreateDict(), 5, code)
        return _modes_from(node), []


def frequency_before(time: float, symmetric_ratio: float) -> float:
    """M f of 22, so many total masses before the merger, to leading order in the orbital speed."""
    return (5 / 256 / symmetric_ratio / time) ** (3 / 8) / np.pi


def _modes_from(node: Any) -> Modes:
    """From LALSuite's linked list. In its orbit's frame a binary is its own mirror image, so half may be left out."""
    modes = {}
    while node:
        modes[node.l, node.m] = np.array(node.mode.data.data)
        node = node.next
    return {(ell, -m): (-1) ** ell * h.conj() for (ell, m), h in modes.items()} | modes


def ringing_as_kerr(
    modes: Modes, alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray, step: float = LAST_ORBITS.step
) -> Modes:
    """The modes along the remnant's spin, from those in the frame that precesses with the orbit by these angles.

    LALSuite's models give Kerr's frequencies to the precessing frame, so they ring up to 8% too fast. Those belong to
    the fixed frame (Hamilton, London and Hannam, arXiv:2301.06558). So from the merger on, γ undoes the whole of α.
    """
    peak = np.argmax(np.abs(modes[2, 2]))
    since_peak = step * (np.arange(len(alpha)) - peak)
    has_merged = np.sin(np.pi / 4 * np.clip(1 + since_peak / _HALF_OF_MERGER, 0, 2)) ** 2
    cos_beta = np.cos(beta)
    along_the_spin = np.sign(cos_beta[peak + int(_LATE / step)])
    turns = np.diff(np.unwrap(alpha), prepend=alpha[0])
    return out_of_turning_frame(modes, alpha, beta, gamma - np.cumsum(has_merged * (along_the_spin - cos_beta) * turns))
