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
# The shapes are tabulated evenly in asinh(τ / PHASE_SCALE).
PHASE_SCALE = 10.0
# After so many damping times only the table's own error is left, so the signal is faded out there.
_DAMPING_TIMES = 7.0
# One set of knots serves frequencies of 220 that differ by up to this in their logarithm.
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
        knots: phases since a segment's first sample. A signal's values there give the whole of it.
        cardinals: what each of those values multiplies, over `phases_in_segment`.
        spin_quantiles: of the prior of the final spin, at even levels from 0 to 1.
    """

    phases: np.ndarray
    spins: np.ndarray
    basis: np.ndarray
    coefficients: np.ndarray
    chances: np.ndarray
    phases_in_segment: np.ndarray
    knots: np.ndarray
    cardinals: np.ndarray
    spin_quantiles: np.ndarray

    @cached_property
    def envelopes(self) -> np.ndarray:
        """m and each u; by spin, phase, shape's real and then imaginary part, and kind."""
        shapes = self.coefficients.astype(np.float32).view(np.complex64)[..., 0] @ self.basis
        parts = np.stack([shapes.real, shapes.imag], axis=3)
        spins, kinds = self.chances.shape
        return np.ascontiguousarray(parts.reshape(spins, kinds, -1, len(self.phases)).transpose(0, 3, 2, 1))

    @property
    def count(self) -> int:
        """Of m and the u together."""
        return self.coefficients.shape[2]

    def envelopes_at(self, rows: np.ndarray, kinds: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Of one row and kind for each point; by point, shape and position."""
        nodes = positions.astype(int)
        before, after = (self.envelopes[rows[:, None], nodes + step, :, kinds[:, None]] for step in (0, 1))
        parts = before + (positions - nodes)[..., None] * (after - before)
        return (parts[..., ::2] + 1j * parts[..., 1::2]).transpose(0, 2, 1)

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
        damping = damping_of(spin).astype(phases.dtype)[:, None]
        since = since_the_peak(np.minimum(phases, float(self.phases[-1])))
        fading = np.square(np.square(np.square(damping * since / _DAMPING_TIMES)))
        sizes = np.exp(np.maximum((self._dampings[rows, None] - damping) * since - fading, -12))
        return np.clip(positions, 0, steps - 1e-3), sizes * (np.cos(phases) + 1j * np.sin(phases))

    @cached_property
    def _dampings(self) -> np.ndarray:
        return damping_of(self.spins).astype(np.float32)

    def cardinals_at(self, phases: np.ndarray) -> np.ndarray:
        """By knot, and by these phases since a segment's first sample."""
        return np.nan_to_num(self._cardinal_spline(phases))

    @cached_property
    def _cardinal_spline(self) -> Callable[[np.ndarray], np.ndarray]:
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.phases_in_segment, self.cardinals, axis=1, extrapolate=False)


@cache
def load(table: Path) -> MergerShapes:
    with np.load(table) as arrays:
        return MergerShapes(**arrays)
