"""Turning a field's spherical-harmonic modes to another axis."""

import numpy as np


def turned_to(axis: np.ndarray, ell: int, modes: np.ndarray) -> np.ndarray:
    """The modes of one l in the frame whose z lies along `axis`, reached by the shortest turn.

    `modes` has a row for each m from −l to l. Modes of any spin weight turn by the same Wigner matrix.
    """
    polar, azimuth = np.arctan2(np.hypot(axis[0], axis[1]), axis[2]), np.arctan2(axis[1], axis[0])
    m = np.arange(-ell, ell + 1)
    raising = np.diag(np.sqrt((ell - m[:-1]) * (ell + m[:-1] + 1)), -1)
    eigenvalues, vectors = np.linalg.eigh((raising - raising.T) / 2j)
    about_y = (vectors * np.exp(1j * polar * eigenvalues)) @ vectors.conj().T
    return (np.exp(-1j * m * azimuth)[:, None] * about_y * np.exp(1j * m * azimuth)) @ modes
