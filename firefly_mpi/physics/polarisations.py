"""How a component's complex amplitudes divide into terms, and what is quoted of them."""

from collections.abc import Sequence

import numpy as np

from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.physics.spectra import Values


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
