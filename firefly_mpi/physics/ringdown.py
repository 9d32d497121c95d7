"""Ringdown models. Every one is a sum of terms Re[(B₁ + i B₂) c exp(s t)], linear in the amplitudes B."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from firefly_mpi.physics import harmonics, kerr
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.detectors import Response
from firefly_mpi.physics.modes import Mode

Parameters = Mapping[str, np.ndarray]


class Ringdown:
    """A list of modes, Kerr's first and then the free sinusoids, with their polarisation and angular dependence.

    Parameters are arrays with an entry for each point of a batch, or with one entry for all. A mode has one term,
    or with generic polarisation two: its right- and left-handed circular parts.
    """

    def __init__(self, modes: Sequence[Mode], generic: bool = False, spheroidal: bool = False) -> None:
        self.modes = list(modes)
        self.generic = generic
        self.spheroidal = spheroidal
        self.terms_per_mode = 2 if generic else 1
        self._at_fixed_inclination: dict[float, tuple[np.ndarray, np.ndarray]] = {}
        self._spectrum = None
        if parents := [parent for mode in modes for parent in mode.parents]:
            firsts = np.cumsum([0, *(len(mode.parents) for mode in modes if mode.parents)])[:-1]
            omega = np.add.reduceat(kerr.spectra(parents), firsts, axis=1)
            self._spectrum = kerr.SpinInterpolant(1j * omega.conj())

    def mode_exponents(self, theta: Parameters) -> np.ndarray:
        """s = 2πi f − 1/τ, by point and mode."""
        count = max(map(len, theta.values()))
        exponents = np.empty((count, len(self.modes)), complex)
        if self._spectrum:
            in_kerr = self._spectrum(theta["final_spin"]) * (1 / (SOLAR_MASS * theta["final_mass"]))[:, None]
            exponents[:, : in_kerr.shape[1]] = in_kerr
        for s, mode in zip(exponents.T, self.modes, strict=True):
            if not mode.parents:
                s[:] = 2j * np.pi * theta[f"frequency_{mode.label}"] - 1 / theta[f"damping_time_{mode.label}"]
            if f"delta_f_{mode.label}" in theta:
                s.imag *= 1 + theta[f"delta_f_{mode.label}"]
            if f"delta_tau_{mode.label}" in theta:
                s.real /= 1 + theta[f"delta_tau_{mode.label}"]
        return exponents

    def _harmonic(self, mode: Mode, theta: Parameters, inclination: np.ndarray) -> np.ndarray:
        if self.spheroidal and mode.parents:
            return harmonics.spheroidal(mode.parents[0], theta["final_spin"], inclination).conj()
        return harmonics.spherical(*mode.harmonic, inclination)

    def polarisations(self, theta: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """Y₊ and Y× by point and term."""
        if self.generic:
            return np.ones((1, 2 * len(self.modes))), np.tile([1.0, -1.0], (1, len(self.modes)))
        if len(theta["inclination"]) > 1 or self.spheroidal:
            return self._mirrored(theta)
        inclination = float(theta["inclination"][0])
        if inclination not in self._at_fixed_inclination:
            self._at_fixed_inclination = {inclination: self._mirrored(theta)}
        return self._at_fixed_inclination[inclination]

    def _mirrored(self, theta: Parameters) -> tuple[np.ndarray, np.ndarray]:
        """A mode's mirror image is the same harmonic, seen from π − ι."""
        direct, mirror = (
            np.stack(np.broadcast_arrays(*(self._harmonic(mode, theta, angle) for mode in self.modes)), axis=1)
            for angle in (theta["inclination"], np.pi - theta["inclination"])
        )
        return direct + mirror, direct - mirror

    def terms(
        self, theta: Parameters, responses: Sequence[Response], lags: Sequence[float]
    ) -> tuple[np.ndarray, np.ndarray]:
        """s by point and term, and c by point, detector and term.

        Each detector's t = 0 lies its `lag`, less the wave's delay to it, after the time of the amplitudes.
        """
        exponents = np.repeat(self.mode_exponents(theta), self.terms_per_mode, axis=1)
        y_plus, y_cross = self.polarisations(theta)
        coefficients = np.empty((len(exponents), len(responses), exponents.shape[1]), complex)
        for detector, (response, lag) in enumerate(zip(responses, lags, strict=True)):
            f_plus, f_cross = map(_column, response.patterns(theta))
            coefficients[:, detector] = f_plus * y_plus - 1j * f_cross * y_cross
            elapsed = _column(lag - response.delay(theta))
            if elapsed.any():
                coefficients[:, detector] *= np.exp(exponents * elapsed)
        return exponents, coefficients

    def waveforms(
        self, theta: Parameters, amplitudes: np.ndarray, response: Response, lag: float, times: np.ndarray
    ) -> np.ndarray:
        """The strain in one detector by point, mode and time."""
        exponents, coefficients = self.terms(theta, [response], [lag])
        first = coefficients[:, 0] * (amplitudes[:, 0::2] + 1j * amplitudes[:, 1::2])
        terms = (first[:, :, None] * np.exp(exponents[:, :, None] * times)).real
        return terms.reshape(len(terms), len(self.modes), self.terms_per_mode, -1).sum(axis=2)

    def describe_amplitudes(self, amplitudes: np.ndarray) -> dict[str, np.ndarray]:
        """Amplitude and phase of each mode, and with generic polarisation its ellipticity and angle."""
        terms = (amplitudes[:, 0::2] + 1j * amplitudes[:, 1::2]).reshape(len(amplitudes), len(self.modes), -1)
        sizes, phases = np.abs(terms), np.angle(terms)
        columns = {"amp": sizes.sum(axis=2), "phi": wrapped(phases[:, :, 0], 2 * np.pi)}
        if self.generic:
            angle = wrapped((phases[:, :, 0] - phases[:, :, 1]) / 2, np.pi)
            columns["phi"] = wrapped(phases[:, :, 0] - angle, 2 * np.pi)
            columns["ellipticity"] = (sizes[:, :, 0] - sizes[:, :, 1]) / np.maximum(columns["amp"], 1e-300)
            columns["angle"] = angle
        return {
            f"{quantity}_{mode.label}": values[:, index]
            for quantity, values in columns.items()
            for index, mode in enumerate(self.modes)
        }

    def amplitudes(self, described: Parameters) -> np.ndarray:
        """The inverse of `describe_amplitudes`."""
        terms = []
        for mode in self.modes:
            term = described[f"amp_{mode.label}"] * np.exp(1j * described[f"phi_{mode.label}"])
            if self.generic:
                ellipticity, turn = (
                    described[f"ellipticity_{mode.label}"],
                    np.exp(1j * described[f"angle_{mode.label}"]),
                )
                terms += [term * (1 + ellipticity) / 2 * turn, term * (1 - ellipticity) / 2 / turn]
            else:
                terms.append(term)
        return np.stack(terms, axis=1).view(float)


def _column(values: Any) -> np.ndarray:
    return np.reshape(values, (-1, 1))


def wrapped(angle: np.ndarray, period: float) -> np.ndarray:
    return angle % period % period  # A tiny negative angle rounds to the period itself the first time.
