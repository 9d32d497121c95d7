"""The ringdown: components × polarisation × response.

Every model is a sum of terms Re[(B₁ + i B₂) c g(t)], linear in the amplitudes B: Eqs. (2) and (7) of arXiv:2502.01093.
A component gives its template g, which for a mode is exp(s t). The polarisation and each detector's response give c.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from firefly_mpi.errors import InputError, UnknownName
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components import Component, DampedSinusoid
from firefly_mpi.physics.components.sinusoids import FreeSinusoid, QuasiNormalMode, count_points
from firefly_mpi.physics.modes import Mode, usual_label
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.physics.responses import Response
from firefly_mpi.physics.spectra import Spectrum, Values


class Amplitudes:
    """Of the components that have these labels. B has the two real amplitudes of each term in turn.

    A component has one term, or with `generic` polarisation two: its right- and left-handed circular parts. With
    `apart`, the names of detectors, it has a term for each of them instead, which no other sees. Its amplitude is then
    the mean of the strain amplitudes in the detectors.
    """

    def __init__(self, labels: Sequence[str], generic: bool, apart: Sequence[str] | None) -> None:
        self._labels = labels
        self._generic = generic
        self._apart = apart or ()
        self.terms_per_mode = 2 if generic else 1
        if apart is not None:
            self.terms_per_mode = len(apart)

    @property
    def parameters(self) -> list[Parameter]:
        """What `describe` gives, in its order."""
        if len(self._apart) > 1:
            means = [known.AMPLITUDE.of(label) for label in self._labels]
            return [*means, *self._in_detectors(known.AMPLITUDE), *self._in_detectors(known.PHASE)]
        families = [known.AMPLITUDE, known.PHASE]
        if self._generic:
            families += [known.ELLIPTICITY, known.ANGLE]
        return [family.of(label) for family in families for label in self._labels]

    def _in_detectors(self, family: Parameter) -> list[Parameter]:
        """By component, and then by detector, as the terms are."""
        return [family.of(label).in_detector(name) for label in self._labels for name in self._apart]

    def describe(self, amplitudes: np.ndarray) -> dict[str, np.ndarray]:
        """From rows of B: each amplitude and phase, and with generic polarisation each ellipticity and angle."""
        terms = (amplitudes[:, 0::2] + 1j * amplitudes[:, 1::2]).reshape(len(amplitudes), len(self._labels), -1)
        sizes = np.abs(terms)
        phases = np.angle(terms)
        amplitude = sizes.sum(axis=2)
        if len(self._apart) > 1:
            by_term = self.terms_per_mode * sizes, wrapped(phases, 2 * np.pi)
            families = [amplitude, *(each.reshape(len(terms), -1) for each in by_term)]
        elif self._generic:
            angle = wrapped((phases[:, :, 0] - phases[:, :, 1]) / 2, np.pi)
            ellipticity = (sizes[:, :, 0] - sizes[:, :, 1]) / np.maximum(amplitude, 1e-300)
            families = [amplitude, wrapped(phases[:, :, 0] - angle, 2 * np.pi), ellipticity, angle]
        else:
            families = [amplitude, wrapped(phases[:, :, 0], 2 * np.pi)]
        columns = [column for family in families for column in family.T]
        return {each.name: column for each, column in zip(self.parameters, columns, strict=True)}

    def from_described(self, described: Values) -> np.ndarray:
        """Rows of B: the inverse of `describe`."""
        if len(self._apart) > 1:
            sizes = np.stack([described[each.name] for each in self._in_detectors(known.AMPLITUDE)], axis=1)
            phases = np.stack([described[each.name] for each in self._in_detectors(known.PHASE)], axis=1)
            return (sizes / self.terms_per_mode * np.exp(1j * phases)).view(float)
        terms = []
        for label in self._labels:
            term = described[known.AMPLITUDE.of(label).name] * np.exp(1j * described[known.PHASE.of(label).name])
            if self._generic:
                ellipticity = described[known.ELLIPTICITY.of(label).name]
                turn = np.exp(1j * described[known.ANGLE.of(label).name])
                terms += [term * (1 + ellipticity) / 2 * turn, term * (1 - ellipticity) / 2 / turn]
            else:
                terms.append(term)
        return np.stack(terms, axis=1).view(float)


def wrapped(angle: np.ndarray, period: float) -> np.ndarray:
    return angle % period % period  # A tiny negative angle rounds to the period itself the first time.


class View(NamedTuple):
    """One detector, whose first sample is `first_time` seconds after the reference time.

    That sample lies `lag` seconds, less the wave's delay to it, after the time of the damped sinusoids' amplitudes.
    """

    response: Response
    lag: float
    name: str = ""
    first_time: float = 0.0


class Ringdown:
    """A list of components with their polarisation. Any quasi-normal modes come first, and share one spectrum.

    `generic` and `apart` are as for `Amplitudes`.
    """

    def __init__(
        self, components: Sequence[Component], generic: bool = False, apart: Sequence[str] | None = None
    ) -> None:
        self.components = list(components)
        self.labels = [each.label for each in components]
        self.generic = generic
        self.apart = None if apart is None else sorted(apart)
        self.is_aligned = not generic and apart is None
        self.amplitudes = Amplitudes(self.labels, generic, self.apart)
        self.terms_per_mode = self.amplitudes.terms_per_mode
        self.quasi_normal = [each for each in components if isinstance(each, QuasiNormalMode)]
        self.free_sinusoids = [each for each in components if isinstance(each, FreeSinusoid)]
        self.has_only_sinusoids = all(isinstance(each, DampedSinusoid) for each in components)
        # A spheroidal harmonic depends on θ, and so may a user's own angular factor.
        factors = {type(each).angular_factor for each in components[len(self.quasi_normal) :]}
        is_spheroidal = any(each.is_spheroidal for each in self.quasi_normal)
        self._pattern_varies = is_spheroidal or not factors <= {Component.angular_factor}
        self._at_fixed_inclination: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    @property
    def spectrum(self) -> Spectrum:
        """Of a model that has quasi-normal modes."""
        return self.quasi_normal[0].spectrum

    def with_modes(self, modes: Sequence[Mode]) -> "Ringdown":
        """With these modes of its spectrum alone."""
        return Ringdown([self.quasi_normal[0].with_mode(mode) for mode in modes], self.generic, self.apart)

    @property
    def parameters(self) -> list[Parameter]:
        """The non-linear parameters θ, but for those of the detectors' responses."""
        parameters = list(dict.fromkeys(each for component in self.components for each in component.parameters))
        if not self.has_only_sinusoids:
            parameters.append(known.PEAK_SHIFT)
            parameters += [known.PEAK_SHIFT.in_detector(name) for name in self.apart or ()]
        if self.is_aligned:
            parameters.append(known.INCLINATION)
        return parameters

    def index_of(self, mode: str | int) -> int:
        """The position of a component that a user names."""
        if usual_label(mode) not in self.labels:
            raise UnknownName(f"the model has no mode {mode!r}. Choose from: {', '.join(self.labels)}.")
        return self.labels.index(usual_label(mode))

    @cached_property
    def _spectrum_at(self) -> Callable[[Values], np.ndarray]:
        """All the modes in one call, which is several times quicker than each by itself."""
        return self.spectrum.exponents([each.mode for each in self.quasi_normal])

    def mode_exponents(self, theta: Values) -> np.ndarray:
        """By point and component: the s, in 1/s, by which its amplitude goes as exp(s × the segment's start).

        For a damped sinusoid that is 2πi f − 1/τ. Any other amplitude counts from the peak, and has s = 0.
        """
        exponents = np.zeros((count_points(theta), len(self.components)), complex)
        if self.quasi_normal:
            exponents[:, : len(self.quasi_normal)] = self._spectrum_at(theta)
        for exponent, component in zip(exponents.T, self.components, strict=True):
            if isinstance(component, QuasiNormalMode):
                component.deviations.apply(exponent, theta)
            elif isinstance(component, DampedSinusoid):
                exponent[:] = component.exponent(theta)
        return exponents

    def polarisations(self, theta: Values) -> tuple[np.ndarray, np.ndarray]:
        """Y₊ and Y×, of shape (points, terms)."""
        if self.generic:
            return np.ones((1, 2 * len(self.components))), np.tile([1.0, -1.0], (1, len(self.components)))
        if len(theta["inclination"]) > 1 or self._pattern_varies:
            return self._mirrored(theta)
        inclination = float(theta["inclination"][0])
        if inclination not in self._at_fixed_inclination:
            self._at_fixed_inclination = {inclination: self._mirrored(theta)}
        return self._at_fixed_inclination[inclination]

    def _mirrored(self, theta: Values) -> tuple[np.ndarray, np.ndarray]:
        """A mode's mirror image is the same harmonic, seen from π − ι."""
        direct = self._angular_factors(theta, theta["inclination"])
        mirror = self._angular_factors(theta, np.pi - theta["inclination"])
        return direct + mirror, direct - mirror

    def _angular_factors(self, theta: Values, inclination: np.ndarray) -> np.ndarray:
        factors = [each.angular_factor(theta, inclination) for each in self.components]
        return np.stack(np.broadcast_arrays(*factors), axis=1)

    def terms(
        self, theta: Values, views: Sequence[View], exponents: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """s of shape (points, terms), and c of shape (points, detectors, terms).

        `exponents`, of shape (points, components), take the place of `mode_exponents`.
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
                yield np.tile(len(self.apart) * is_own, (1, len(self.components)))
            return
        y_plus, y_cross = self.polarisations(theta)
        for view in views:
            f_plus, f_cross = view.response.factors(theta, exponents)
            yield f_plus * y_plus - 1j * f_cross * y_cross

    def _by_term(self, by_mode: np.ndarray) -> np.ndarray:
        return by_mode if self.terms_per_mode == 1 else np.repeat(by_mode, self.terms_per_mode, axis=1)

    def since_the_peak(self, theta: Values, view: View) -> np.ndarray:
        """By point: how many seconds after the peak has reached this detector its first sample lies."""
        shifts = [known.PEAK_SHIFT.name, known.PEAK_SHIFT.in_detector(view.name).name]
        peak = view.response.delay(theta) + sum(theta.get(name, 0.0) for name in shifts)
        return np.broadcast_to(view.first_time - peak, count_points(theta))

    def templates(
        self, theta: Values, views: Sequence[View], times: Sequence[np.ndarray], exponents: np.ndarray
    ) -> list[np.ndarray]:
        """g in each detector, by point, component and time after its first sample. `exponents` are `mode_exponents`."""
        count = len(exponents)
        every_time = np.concatenate(times)
        templates = np.empty((*exponents.shape, len(every_time)), complex)
        if not self.has_only_sinusoids:
            columns = {name: np.broadcast_to(values, count)[:, None] for name, values in theta.items()}
            firsts = [np.broadcast_to(self.since_the_peak(theta, view), count) for view in views]
            after_the_peak = np.hstack([first[:, None] + own for first, own in zip(firsts, times, strict=True)])
        for at, component in enumerate(self.components):
            if isinstance(component, DampedSinusoid):
                templates[:, at] = np.exp(exponents[:, at, None] * every_time)
            else:
                templates[:, at] = checked_template(component, columns, after_the_peak)
        return np.split(templates, np.cumsum([len(each) for each in times])[:-1], axis=2)

    def durations(self, theta: Values, views: Sequence[View]) -> np.ndarray:
        """By point: for how many seconds after the detectors' first samples any template lasts."""
        earliest = np.min([self.since_the_peak(theta, view) for view in views], axis=0)
        longest = np.zeros(len(earliest))
        for component in self.components:
            elapsed = 0 if isinstance(component, DampedSinusoid) else earliest
            longest = np.maximum(longest, component.duration(theta) - elapsed)
        return longest

    def waveforms(
        self,
        theta: Values,
        amplitudes: np.ndarray,
        view: View,
        times: np.ndarray,
        exponents: np.ndarray | None = None,
    ) -> np.ndarray:
        """The strain in one detector, of shape (points, components, times). The other arguments are as in `terms`."""
        if exponents is None:
            exponents = self.mode_exponents(theta)
        first = self.terms(theta, [view], exponents)[1][:, 0] * (amplitudes[:, 0::2] + 1j * amplitudes[:, 1::2])
        by_term = first.reshape(len(first), len(self.components), self.terms_per_mode, 1)
        (templates,) = self.templates(theta, [view], [times], exponents)
        return (by_term * templates[:, :, None]).real.sum(axis=2)


def checked_template(component: Component, columns: Values, times: np.ndarray) -> np.ndarray:
    """It may be a user's own."""
    try:
        template = np.asarray(component.template(columns, times))
    except KeyError as error:
        raise InputError(
            f"model.components: the template of {component.label} reads {error}. List that among its parameters."
        ) from None
    if template.shape != times.shape or template.dtype.kind not in "fiuc":
        raise InputError(
            f"model.components: the template of {component.label} must return numbers of the shape of `times`, "
            f"{times.shape}, and returned {template.dtype} of shape {template.shape}."
        )
    return template
