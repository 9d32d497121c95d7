"""The ringdown: spectrum × polarisation × response.

Every model is a sum of terms Re[(B₁ + i B₂) c exp(s t)], linear in the amplitudes B: Eqs. (2) and (7) of
arXiv:2502.01093. The spectrum gives s. The polarisation and each detector's response give c.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firefly_mpi.errors import UnknownName
from firefly_mpi.physics import harmonics
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.modes import Mode, usual_label
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.physics.responses import Response
from firefly_mpi.physics.spectra import Spectrum, Values


class View(NamedTuple):
    """One detector. Its t = 0 lies `lag` seconds, less the wave's delay to it, after the time of the amplitudes."""

    response: Response
    lag: float
    name: str = ""


class Ringdown:
    """A list of modes, the spectrum's first and then the free sinusoids, with their polarisation.

    A mode has one term, or with generic polarisation two: its right- and left-handed circular parts. B has the two
    real amplitudes of each term in turn.

    With `apart`, the names of detectors, a mode has a term for each of them instead, which no other sees. Its
    amplitude is then the mean of the strain amplitudes in the detectors.
    """

    def __init__(
        self,
        modes: Sequence[Mode],
        spectrum: Spectrum,
        generic: bool = False,
        spheroidal: bool = False,
        exponential_deviations: bool = False,
        apart: Sequence[str] | None = None,
    ) -> None:
        self.modes = list(modes)
        self.spectrum = spectrum
        self.generic = generic
        self.spheroidal = spheroidal
        self.exponential_deviations = exponential_deviations
        self.apart = None if apart is None else sorted(apart)
        self.is_aligned = not generic and apart is None
        self.terms_per_mode = 2 if generic else 1
        if apart is not None:
            self.terms_per_mode = len(apart)
        self.remnant_modes = [mode for mode in modes if mode.parents]
        self.sinusoids = [mode for mode in modes if not mode.parents]
        self._at_fixed_inclination: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def with_modes(self, modes: Sequence[Mode]) -> "Ringdown":
        return Ringdown(modes, self.spectrum, self.generic, self.spheroidal, self.exponential_deviations, self.apart)

    @property
    def parameters(self) -> list[Parameter]:
        """The non-linear parameters θ, but for those of the detectors' responses."""
        parameters = list(self.spectrum.parameters) if self.remnant_modes else []
        for mode in self.modes:
            parameters += self._own_parameters[mode.label]
        if self.is_aligned:
            parameters.append(known.INCLINATION)
        return parameters

    @cached_property
    def _own_parameters(self) -> dict[str, tuple[Parameter, Parameter]]:
        """For each mode, what sets or shifts its frequency and its damping time."""
        deviations = known.DELTA_F, known.DELTA_TAU
        if self.exponential_deviations:
            deviations = replace(known.DELTA_F, domain=known.ANYWHERE), replace(known.DELTA_TAU, domain=known.ANYWHERE)
        own = {mode.label: deviations for mode in self.remnant_modes}
        own |= {mode.label: (known.FREQUENCY, known.DAMPING_TIME) for mode in self.sinusoids}
        return {label: (first.of(label), second.of(label)) for label, (first, second) in own.items()}

    @property
    def amplitude_parameters(self) -> list[Parameter]:
        """What `describe_amplitudes` gives, in its order."""
        if self._has_several_detectors:
            return [known.AMPLITUDE.of(mode.label) for mode in self.modes] + [
                each for family in (known.AMPLITUDE, known.PHASE) for each in self._in_detectors(family)
            ]
        families = [known.AMPLITUDE, known.PHASE]
        if self.generic:
            families += [known.ELLIPTICITY, known.ANGLE]
        return [family.of(mode.label) for family in families for mode in self.modes]

    @property
    def _has_several_detectors(self) -> bool:
        return len(self.apart or ()) > 1

    def _in_detectors(self, family: Parameter) -> list[Parameter]:
        """By mode, and then by detector, as the terms are."""
        return [family.of(mode.label).in_detector(name) for mode in self.modes for name in self.apart or ()]

    def index_of(self, mode: str | int) -> int:
        """The position in `modes` of a mode that a user names."""
        labels = [each.label for each in self.modes]
        if usual_label(mode) not in labels:
            raise UnknownName(f"the model has no mode {mode!r}. Choose from: {', '.join(labels)}.")
        return labels.index(usual_label(mode))

    @cached_property
    def _spectrum_at(self) -> Callable[[Values], np.ndarray]:
        return self.spectrum.exponents(self.remnant_modes)

    def mode_exponents(self, theta: Values) -> np.ndarray:
        """s = 2πi f − 1/τ in 1/s, of shape (points, modes)."""
        exponents = np.empty((max(map(len, theta.values()), default=1), len(self.modes)), complex)
        if self.remnant_modes:
            exponents[:, : len(self.remnant_modes)] = self._spectrum_at(theta)
        for exponent, mode in zip(exponents.T, self.modes, strict=True):
            of_frequency, of_damping = (theta.get(each.name) for each in self._own_parameters[mode.label])
            if not mode.parents:
                assert of_frequency is not None and of_damping is not None
                exponent[:] = exponent_of(of_frequency, of_damping)
                continue
            if of_frequency is not None:
                exponent.imag *= self._factor(of_frequency)
            if of_damping is not None:
                exponent.real /= self._factor(of_damping)
        return exponents

    def _factor(self, deviation: np.ndarray) -> np.ndarray:
        return np.exp(deviation) if self.exponential_deviations else 1 + deviation

    def _harmonic(self, mode: Mode, theta: Values, inclination: np.ndarray) -> np.ndarray:
        if self.spheroidal and mode.parents:
            return harmonics.spheroidal(mode.parents[0], theta["final_spin"], inclination).conj()
        return harmonics.spherical(*mode.harmonic, inclination)

    def polarisations(self, theta: Values) -> tuple[np.ndarray, np.ndarray]:
        """Y₊ and Y×, of shape (points, terms)."""
        if self.generic:
            return np.ones((1, 2 * len(self.modes))), np.tile([1.0, -1.0], (1, len(self.modes)))
        if len(theta["inclination"]) > 1 or self.spheroidal:
            return self._mirrored(theta)
        inclination = float(theta["inclination"][0])
        if inclination not in self._at_fixed_inclination:
            self._at_fixed_inclination = {inclination: self._mirrored(theta)}
        return self._at_fixed_inclination[inclination]

    def _mirrored(self, theta: Values) -> tuple[np.ndarray, np.ndarray]:
        """A mode's mirror image is the same harmonic, seen from π − ι."""
        direct, mirror = (
            np.stack(np.broadcast_arrays(*(self._harmonic(mode, theta, angle) for mode in self.modes)), axis=1)
            for angle in (theta["inclination"], np.pi - theta["inclination"])
        )
        return direct + mirror, direct - mirror

    def terms(
        self, theta: Values, views: Sequence[View], exponents: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """s of shape (points, terms), and c of shape (points, detectors, terms).

        `exponents`, of shape (points, modes), take the place of the spectrum's.
        """
        if exponents is None:
            exponents = self.mode_exponents(theta)
        of_modes = exponents
        exponents = self._by_term(of_modes)
        coefficients = np.empty((len(exponents), len(views), exponents.shape[1]), complex)
        for detector, factors in enumerate(self._factors(theta, views, exponents)):
            elapsed = np.reshape(views[detector].lag - views[detector].response.delay(theta), (-1, 1))
            if elapsed.any():
                factors = factors * self._by_term(np.exp(of_modes * elapsed))
            coefficients[:, detector] = factors
        return exponents, coefficients

    def _factors(self, theta: Values, views: Sequence[View], exponents: np.ndarray) -> Iterator[np.ndarray]:
        """For each detector, c at the time of the amplitudes."""
        if self.apart is not None:
            for view in views:
                is_own = np.array(self.apart) == view.name
                yield np.tile(len(self.apart) * is_own, (1, len(self.modes)))
            return
        y_plus, y_cross = self.polarisations(theta)
        for view in views:
            f_plus, f_cross = view.response.factors(theta, exponents)
            yield f_plus * y_plus - 1j * f_cross * y_cross

    def _by_term(self, by_mode: np.ndarray) -> np.ndarray:
        return by_mode if self.terms_per_mode == 1 else np.repeat(by_mode, self.terms_per_mode, axis=1)

    def waveforms(
        self,
        theta: Values,
        amplitudes: np.ndarray,
        view: View,
        times: np.ndarray,
        exponents: np.ndarray | None = None,
    ) -> np.ndarray:
        """The strain in one detector, of shape (points, modes, times). The other arguments are those of `terms`."""
        exponents, coefficients = self.terms(theta, [view], exponents)
        first = coefficients[:, 0] * (amplitudes[:, 0::2] + 1j * amplitudes[:, 1::2])
        terms = (first[:, :, None] * np.exp(exponents[:, :, None] * times)).real
        return terms.reshape(len(terms), len(self.modes), self.terms_per_mode, -1).sum(axis=2)

    def describe_amplitudes(self, amplitudes: np.ndarray) -> dict[str, np.ndarray]:
        """From rows of B: each mode's amplitude and phase, and with generic polarisation its ellipticity and angle."""
        terms = (amplitudes[:, 0::2] + 1j * amplitudes[:, 1::2]).reshape(len(amplitudes), len(self.modes), -1)
        sizes, phases = np.abs(terms), np.angle(terms)
        amplitude = sizes.sum(axis=2)
        if self._has_several_detectors:
            by_term = self.terms_per_mode * sizes, wrapped(phases, 2 * np.pi)
            families = [amplitude, *(each.reshape(len(terms), -1) for each in by_term)]
        elif self.generic:
            angle = wrapped((phases[:, :, 0] - phases[:, :, 1]) / 2, np.pi)
            ellipticity = (sizes[:, :, 0] - sizes[:, :, 1]) / np.maximum(amplitude, 1e-300)
            families = [amplitude, wrapped(phases[:, :, 0] - angle, 2 * np.pi), ellipticity, angle]
        else:
            families = [amplitude, wrapped(phases[:, :, 0], 2 * np.pi)]
        columns = [column for family in families for column in family.T]
        return {each.name: column for each, column in zip(self.amplitude_parameters, columns, strict=True)}

    def amplitudes(self, described: Values) -> np.ndarray:
        """Rows of B: the inverse of `describe_amplitudes`."""
        if self._has_several_detectors:
            sizes = np.stack([described[each.name] for each in self._in_detectors(known.AMPLITUDE)], axis=1)
            phases = np.stack([described[each.name] for each in self._in_detectors(known.PHASE)], axis=1)
            return (sizes / self.terms_per_mode * np.exp(1j * phases)).view(float)
        terms = []
        for mode in self.modes:
            amplitude, phase = (described[family.of(mode.label).name] for family in (known.AMPLITUDE, known.PHASE))
            term = amplitude * np.exp(1j * phase)
            if self.generic:
                ellipticity = described[known.ELLIPTICITY.of(mode.label).name]
                turn = np.exp(1j * described[known.ANGLE.of(mode.label).name])
                terms += [term * (1 + ellipticity) / 2 * turn, term * (1 - ellipticity) / 2 / turn]
            else:
                terms.append(term)
        return np.stack(terms, axis=1).view(float)


def exponent_of(frequency: np.ndarray, damping_time: np.ndarray) -> np.ndarray:
    return 2j * np.pi * frequency - 1 / damping_time


def wrapped(angle: np.ndarray, period: float) -> np.ndarray:
    return angle % period % period  # A tiny negative angle rounds to the period itself the first time.
