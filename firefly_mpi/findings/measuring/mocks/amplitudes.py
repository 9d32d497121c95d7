"""A mode's amplitude and phase against 220's: as a fit measures them, and as a mock merger holds them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firefly_mpi.config.settings import Config
from firefly_mpi.data.segments import Segment, views_of
from firefly_mpi.findings.measuring.mocks.strain import Source
from firefly_mpi.likelihood.sinusoids import SinusoidLikelihood
from firefly_mpi.physics.components.sinusoids import QuasiNormalMode
from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.physics.mergers import Harmonic
from firefly_mpi.physics.modes import FUNDAMENTAL, Mode, parse_mode
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.physics.spectra.kerr import Kerr
from firefly_mpi.pipeline.building import likelihood_of
from firefly_mpi.pipeline.priors import parameter_prior

# An amplitude that the detectors see less well than this, beside the best seen, is left at zero.
_UNSEEN = 1e-3


def harmonic_of(mode: Mode) -> Harmonic:
    ell, m = mode.harmonic
    return ell, abs(m)


def is_predictable(mode: Mode) -> bool:
    """An approximant's harmonic does not tell a quadratic or a retrograde mode from the ordinary ones."""
    return len(mode.parents) == 1 and mode.harmonic[1] >= 0


def phase_period(mode: Mode) -> float:
    """Of φ − (m/2) φ₂₂₀. It moves by π (1 − m/2) with the sign of h, which is open: ψ + π/2 turns it."""
    m = mode.harmonic[1]
    if m % 2:
        return np.pi / 2
    return 2 * np.pi if m == 2 else np.pi


def against_220(mode: Mode, own: np.ndarray, of_220: np.ndarray, is_aligned: bool) -> tuple[np.ndarray, np.ndarray]:
    """The ratio of the amplitudes, and φ − (m/2) φ₂₂₀, which does not depend on the observer's azimuth.

    The complex amplitudes are by sample and term. Unless the polarisation is aligned or m = 2, the phase is NaN.
    """
    ratios = np.abs(own).sum(axis=1) / np.abs(of_220).sum(axis=1)
    m = mode.harmonic[1]
    if m == 2:
        return ratios, np.angle(np.sum(own * of_220.conj(), axis=1))
    if not is_aligned:
        return ratios, np.full(len(own), np.nan)
    return ratios, np.angle(own[:, 0]) - m / 2 * np.angle(of_220[:, 0])


def measured_against_220(
    config: Config, label: str, samples: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """From the samples of a fit that has this mode."""
    pair = config.model.build(config.data).with_modes([parse_mode(FUNDAMENTAL), parse_mode(label)])
    rows = np.ascontiguousarray(pair.amplitudes.from_described(samples))
    amplitudes = rows.view(complex).reshape(-1, 2, pair.terms_per_mode)
    return against_220(parse_mode(label), amplitudes[:, 1], amplitudes[:, 0], pair.is_aligned)


@dataclass(frozen=True)
class AmplitudeFits:
    """Each harmonic of a mock is fitted alone, with no noise, at the true remnant, in the user's own convention.

    `fits` has, for each mode to predict, the modes of the fit that measures it.
    """

    config: Config
    segments: Mapping[str, Segment]
    fits: Mapping[str, Sequence[str]]

    @cached_property
    def _ringdown(self) -> Ringdown:
        own = self.config.model.build(self.segments)
        labels = dict.fromkeys(label for fit in self.fits.values() for label in fit)
        is_spheroidal = self.config.model.harmonics == "spheroidal"
        modes = [QuasiNormalMode(parse_mode(label), Kerr(), is_spheroidal) for label in labels]
        return Ringdown(modes, own.generic, own.apart)

    @cached_property
    def _likelihood(self) -> SinusoidLikelihood:
        return likelihood_of(list(self.segments.values()))

    @cached_property
    def _fixed_angles(self) -> dict[str, float]:
        return dict(parameter_prior(self.config).fixed)

    @property
    def harmonics(self) -> list[Harmonic]:
        return sorted({harmonic_of(each.mode) for each in self._ringdown.quasi_normal})

    def of(self, source: Source, parts: Mapping[Harmonic, np.ndarray]) -> np.ndarray:
        """Each mode's ratio and phase, of shape (modes, 2). `parts` are whitened, with the detectors in turn."""
        if not self.fits:
            return np.empty((0, 2))
        templates = self._templates(source)
        found = []
        for label, fit in self.fits.items():
            own, of_220 = (self._amplitude(each, fit, templates, parts) for each in (label, FUNDAMENTAL))
            compared = against_220(parse_mode(label), own[None], of_220[None], self._ringdown.is_aligned)
            found.append(np.concatenate(compared))
        return np.array(found)

    def _templates(self, source: Source) -> np.ndarray:
        """By mode, real amplitude and sample."""
        drawn = source.drawn
        values = {name: self._fixed_angles.get(name, value) for name, value in source.angles.items()}
        values |= {FINAL_MASS.name: drawn.final_mass, FINAL_SPIN.name: min(drawn.merger.final_spin, MAX_SPIN)}
        theta = {name: np.array([value]) for name, value in values.items()}
        terms = self._ringdown.terms(theta, views_of(self.segments))
        return self._likelihood.whitened_templates(*terms).reshape(
            len(self._ringdown.components), -1, self._likelihood.samples
        )

    def _amplitude(
        self, label: str, fit: Sequence[str], templates: np.ndarray, parts: Mapping[Harmonic, np.ndarray]
    ) -> np.ndarray:
        """The fit's other modes of the same m join in, since a spherical harmonic holds some of each."""
        harmonic = harmonic_of(parse_mode(label))
        alike = [each for each in fit if harmonic_of(parse_mode(each))[1] == harmonic[1]]
        if label == FUNDAMENTAL:
            alike = [each for each in alike if harmonic_of(parse_mode(each)) == harmonic]
        rows = np.concatenate([templates[self._ringdown.index_of(each)] for each in alike])
        # A harmonic that the inclination nearly hides has small templates, and is not to be cut off for that.
        sizes = np.repeat(np.linalg.norm(rows.reshape(len(alike), -1), axis=1), templates.shape[1]) + 1e-300
        solution = np.linalg.lstsq(rows.T / sizes, parts[harmonic], rcond=_UNSEEN)[0] / sizes
        return solution.view(complex).reshape(len(alike), -1)[alike.index(label)]
