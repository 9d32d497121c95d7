"""What a detector sees of a merger: a prior that scripts/make_merger_shapes.py learns from precessing binaries.

Time is the phase of 220 since the peak, τ = ω₂₂₀ (t − t_peak), so the remnant's mass drops out. The signal is

    h(τ) = Re[c e^{iτ} (m(τ) + Σ zⱼ uⱼ(τ))],

with a complex amplitude c, and unit complex normals zⱼ. At each final spin there are several *kinds* of merger, such as
equal masses seen face on. Each has its own chance, its typical shape m, and its ways u of differing from that.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from firefly_mpi.physics.spectra.kerr import unitless_220

# The tables: of the signal from about its peak on, and of the signal with its last orbits.
FROM_THE_PEAK = Path(__file__).with_name("merger_shapes.npz")
WITH_THE_PLUNGE = Path(__file__).with_name("plunge_shapes.npz")
# The population's range. A negative final spin is against the orbit.
GREATEST_MASS_RATIO, GREATEST_BODY_SPIN = 8.0, 0.99
FINAL_SPINS = (-0.7, 0.97)
# The shapes are tabulated evenly in asinh(τ / PHASE_SCALE), until they have died away.
PHASE_SCALE, LAST_PHASE = 10.0, 90.0
# One set of `series` serves frequencies of 220 that differ by up to this in their logarithm.
BAND_WIDTH = 0.24


def damping_of(spin: np.ndarray) -> np.ndarray:
    """How fast ln of 220's amplitude falls with its own phase."""
    exponents = unitless_220(spin)
    return -exponents.real / exponents.imag


def since_the_peak(phases: np.ndarray) -> np.ndarray:
    """The phase over which 220's damping has acted. It sets in smoothly."""
    return np.log1p(np.exp(-np.abs(phases))) + np.maximum(phases, 0)


def spin_coordinate(spin: np.ndarray) -> np.ndarray:
    """The tables' spins are even in it, and so crowd where the spectrum bends."""
    return -np.sqrt(1 - spin)


@dataclass(frozen=True)
class MergerShapes:
    """One table.

    Attributes:
        phases: the values of τ at which the shapes are known.
        spins: the final spins at which they are.
        basis: complex series over those phases, by row.
        coefficients: of m and then each u in that basis; by spin, kind, shape, row, and real and imaginary part.
        chances: by spin and kind.
        series: real series over `phases_in_segment`. They span any of the signals, in a segment that begins anywhere.
        spin_quantiles: of the prior of the final spin, at even levels from 0 to 1.
    """

    phases: np.ndarray
    spins: np.ndarray
    basis: np.ndarray
    coefficients: np.ndarray
    chances: np.ndarray
    phases_in_segment: np.ndarray
    series: np.ndarray
    spin_quantiles: np.ndarray

    @cached_property
    def envelopes(self) -> np.ndarray:
        """m and each u; by spin, phase, shape's real and then imaginary part, and kind."""
        shapes = self.coefficients.astype(np.float32).view(np.complex64)[..., 0] @ self.basis
        parts = np.stack([shapes.real, shapes.imag], axis=3)
        spins, kinds = self.chances.shape
        return np.ascontiguousarray(parts.reshape(spins, kinds, -1, len(self.phases)).transpose(0, 3, 2, 1))

    def rows_near(self, spin: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """One of the two tabulated spins round each. Over uniform `levels`, that interpolates between the two."""
        positions = np.interp(spin_coordinate(spin), spin_coordinate(self.spins), np.arange(len(self.spins)))
        return np.minimum((positions + levels).astype(int), len(self.spins) - 1)

    def lookups(self, phases: np.ndarray, spin: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For phases by point: their positions among the table's, and the factors that make signals of its envelopes.

        Each factor holds the oscillation, and the gap between the damping of the point's spin and that of its row.
        Before the table begins, the envelope keeps its first value.
        """
        first, last = np.arcsinh(self.phases[[0, -1]] / PHASE_SCALE).tolist()
        steps = len(self.phases) - 1
        positions = (np.arcsinh(phases / PHASE_SCALE) - first) * (steps / (last - first))
        more_damping = (damping_of(spin) - damping_of(self.spins)[rows]).astype(phases.dtype)
        sizes = np.exp(-more_damping[:, None] * since_the_peak(np.minimum(phases, LAST_PHASE)))
        return np.clip(positions, 0, steps - 1e-3), sizes * (np.cos(phases) + 1j * np.sin(phases))

    def series_at(self, phases: np.ndarray) -> np.ndarray:
        """Orthonormal rows that span the signals at these phases since a segment's first sample."""
        is_ringing = phases < self.phases_in_segment[-1]
        _, sizes, directions = np.linalg.svd(self._series_spline(phases[is_ringing]), full_matrices=False)
        # A low rate or a short segment cannot tell all of them apart.
        return np.pad(directions[sizes > 1e-4 * sizes[0]], [(0, 0), (0, np.sum(~is_ringing))])

    @cached_property
    def _series_spline(self) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.phases_in_segment, self.series, axis=1)


@cache
def load(table: Path) -> MergerShapes:
    with np.load(table) as arrays:
        return MergerShapes(**arrays)
