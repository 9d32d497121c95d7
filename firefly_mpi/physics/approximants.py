"""The modes of LALSuite's time-domain approximants, and the binaries that each is made for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from firefly_mpi.physics.binaries import approximant_code, libraries, quietly, remnants
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.mergers import Harmonic, Merger
from firefly_mpi.physics.rotations import Modes, out_of_turning_frame
from firefly_mpi.physics.spectra.kerr import remnant_ringing_as

# The only one that LALSuite gives in the frame of the remnant's spin. Any other gets the spins along the orbit's axis.
PRECESSING = "IMRPhenomTPHM"
# Its other harmonics are only what precession turns out of these. That is most of 20, but not of 32.
_MODELLED_BY_PRECESSING = {(2, 2), (2, 1), (2, 0), (3, 3), (4, 4), (5, 5)}
# The waveform scales with the total mass, so any will do. The step is in total masses.
_TOTAL_MASS, _STEP = 100.0, 0.5
# M f at the start. A phenomenological model may start anywhere; one that integrates the orbit needs a longer run-up.
_PHENOM_START, _OTHER_START = 0.012, 0.006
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
        if self.precesses:
            # Its own final spin leaves out precession, but it rings with the whole.
            late = np.argmax(size) + int(_LATE / _STEP)
            remnant = remnant_ringing_as(np.log(modes[2, 2][late + 1] / modes[2, 2][late]) / _STEP)
            modes = ringing_as_kerr(modes, *euler_angles)
        else:
            remnant = remnants(shares[:, None], spins[:, :, None], self.key)[:, 0].tolist()
        return Merger.from_the_peak(_STEP * np.arange(len(size)), modes, *remnant)

    def _generated(self, shares: np.ndarray, spins: np.ndarray) -> tuple[Modes, list[np.ndarray]]:
        """The modes in the frame that precesses with the orbit; and that frame's Euler angles, if it does."""
        lal, library = libraries(self.key)
        unit = _TOTAL_MASS * SOLAR_MASS
        bodies = [*(shares * _TOTAL_MASS * lal.MSUN_SI).tolist(), *spins.ravel().tolist()]
        step = _STEP * unit
        start = (_PHENOM_START if self.name.startswith("IMRPhenom") else _OTHER_START) / unit
        distance = 1e6 * lal.PC_SI
        if self.precesses:
            arguments = *bodies, distance, 0, step, start, start, 0, lal.CreateDict(), 0
            node, alpha, cos_beta, gamma, _ = library.SimIMRPhenomTPHM_CoprecModes(*arguments)
            beta = np.arccos(np.clip(cos_beta.data.data, -1, 1))
            return _modes_from(node), [np.array(alpha.data.data), beta, np.array(gamma.data.data)]
        code = approximant_code(self.name, self.key)
        node = library.SimInspiralChooseTDModes(0, step, *bodies, start, start, distance, lal.CreateDict(), 5, code)
        return _modes_from(node), []


def _modes_from(node: Any) -> Modes:
    """From LALSuite's linked list. In its orbit's frame a binary is its own mirror image, so half may be left out."""
    modes = {}
    while node:
        modes[node.l, node.m] = np.array(node.mode.data.data)
        node = node.next
    return {(ell, -m): (-1) ** ell * h.conj() for (ell, m), h in modes.items()} | modes


def ringing_as_kerr(modes: Modes, alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray) -> Modes:
    """The modes along the remnant's spin, from those in the frame that precesses with the orbit by these angles.

    LALSuite's models give Kerr's frequencies to the precessing frame, so they ring up to 8% too fast. Those belong to
    the fixed frame (Hamilton, London and Hannam, arXiv:2301.06558). So from the merger on, γ undoes the whole of α.
    """
    peak = np.argmax(np.abs(modes[2, 2]))
    since_peak = _STEP * (np.arange(len(alpha)) - peak)
    has_merged = np.sin(np.pi / 4 * np.clip(1 + since_peak / _HALF_OF_MERGER, 0, 2)) ** 2
    cos_beta = np.cos(beta)
    along_the_spin = np.sign(cos_beta[peak + int(_LATE / _STEP)])
    turns = np.diff(np.unwrap(alpha), prepend=alpha[0])
    return out_of_turning_frame(modes, alpha, beta, gamma - np.cumsum(has_merged * (along_the_spin - cos_beta) * turns))
