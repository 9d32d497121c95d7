"""A merger's waveform by spherical harmonic, from an approximant or a simulation, and turning it to another axis."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from firefly_mpi.physics import harmonics

# For each (l, m), a complex series of shape (n,).
Modes = dict[tuple[int, int], np.ndarray]


def turned_to(axis: np.ndarray, modes: Modes) -> Modes:
    """The modes in the frame whose z lies along `axis`, of shape (3,), reached by the shortest turn.

    Each l must have all its m.
    """
    polar = np.arctan2([np.hypot(axis[0], axis[1])], axis[2])
    azimuth = np.arctan2([axis[1]], axis[0])
    return out_of_turning_frame(modes, azimuth, -polar, -azimuth)


def turned_over(modes: Modes) -> Modes:
    """The modes in the frame reached by half a turn about y. That only swaps m and −m, so any may be absent."""
    return {(ell, -m): (-1) ** (ell + m) * h for (ell, m), h in modes.items()}


def out_of_turning_frame(modes: Modes, alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray) -> Modes:
    """The modes in a fixed frame, from a frame that has these Euler angles (z, y, z) at each time, or at all times.

    A mode that is absent counts as zero.
    """
    fixed: Modes = {}
    greatest = max(ell for ell, _ in modes)
    by_alpha, by_beta, by_gamma = (_phase_factors(angle, greatest) for angle in (alpha, beta, gamma))
    for ell in sorted({ell for ell, _ in modes}):
        keys = [(ell, m) for m in range(-ell, ell + 1)]
        own = slice(greatest - ell, greatest + ell + 1)
        vectors = _eigenvectors_of_j_y(ell)
        rows = np.array([modes.get(key, np.zeros(len(alpha))) for key in keys]) * by_gamma[own]
        rows = vectors @ (by_beta[own] * (vectors.conj().T @ rows))
        fixed.update(zip(keys, rows * by_alpha[own], strict=True))
    return fixed


def _phase_factors(angle: np.ndarray, greatest: int) -> np.ndarray:
    """exp(−i m angle), with a row for each m from −`greatest` on. Products are quicker than exponentials."""
    positive = np.cumprod(np.broadcast_to(np.exp(-1j * angle), (greatest, len(angle))), axis=0)
    return np.concatenate([positive[::-1].conj(), np.ones((1, len(angle))), positive])


@cache
def _eigenvectors_of_j_y(ell: int) -> np.ndarray:
    """In columns, for the eigenvalues from −l to l."""
    m = np.arange(-ell, ell)
    raising = np.diag(np.sqrt((ell - m) * (ell + m + 1)), -1)
    return np.linalg.eigh((raising - raising.T) / 2j)[1]


# (l, |m|): a mode and its mirror image together.
Harmonic = tuple[int, int]
# In total masses: how much of the start is tapered, and how much is kept after the peak.
_TAPER, _KEPT_AFTER = 300.0, 300.0
# Junk radiation at the start of a simulation can outshine the merger, so the peak is sought this near to the end.
_PEAK_WITHIN = 1000.0


@dataclass(frozen=True)
class Span:
    """In total masses: how much of a waveform is kept `before` its peak, and the `step` between its samples."""

    before: float = 600.0
    step: float = 0.5


LAST_ORBITS = Span()


@dataclass(frozen=True)
class Merger:
    """Times count from the peak, in total masses, and are evenly spaced. The modes are along the remnant's spin.

    `final_mass` is in total masses. The modes' common scale is arbitrary.
    """

    times: np.ndarray
    modes: Modes
    final_mass: float
    final_spin: float

    @classmethod
    def from_the_peak(
        cls, times: np.ndarray, modes: Modes, final_mass: float, final_spin: float, span: Span = LAST_ORBITS
    ) -> "Merger":
        """The peak is that of Σ |h₂ₘ|², which no turn of the axes changes. Any memory is taken away."""
        from scipy.interpolate import CubicSpline

        is_late = times > times[-1] - _PEAK_WITHIN - span.before
        times = times[is_late]
        series = np.array([h[is_late] - h[-1] for h in modes.values()])
        if not np.allclose(np.diff(times), span.step):
            even = np.arange(times[0], times[-1], span.step)
            series = CubicSpline(times, series, axis=1)(even)
            times = even
        power = np.sum(np.abs(series[[ell == 2 for ell, _ in modes]]) ** 2, axis=0)
        top = int(np.argmax(power * (times > times[-1] - _PEAK_WITHIN)))
        times = times - times[top] - span.step * _vertex(power[top - 1 : top + 2])
        is_kept = (times > -span.before) & (times < _KEPT_AFTER)
        times = times[is_kept]
        # A simulation that begins near its peak has no room for a taper.
        taper = min(_TAPER, -times[0] - _TAPER / 2)
        rise = np.sin(np.pi / 2 * np.clip((times - times[0]) / taper, 0, 1)) ** 2 if taper > 0 else 1.0
        return cls(times, dict(zip(modes, series[:, is_kept] * rise, strict=True)), final_mass, final_spin)

    @property
    def harmonics(self) -> set[Harmonic]:
        return {(ell, abs(m)) for ell, m in self.modes}

    def seen_from(self, inclination: float, azimuth: float) -> dict[Harmonic, np.ndarray]:
        """Each harmonic's part of h₊ − i h×."""
        parts: dict[Harmonic, np.ndarray] = {}
        for (ell, m), h in self.modes.items():
            factor = harmonics.spherical(ell, m, np.array(inclination)) * np.exp(1j * m * azimuth)
            parts[ell, abs(m)] = parts.get((ell, abs(m)), 0) + factor * h
        return parts


def _vertex(heights: np.ndarray) -> float:
    """Of the parabola through three evenly spaced points, in steps from the middle one."""
    if len(heights) < 3:
        return 0.0
    before, middle, after = heights
    return float((before - after) / (2 * (before - 2 * middle + after)))
