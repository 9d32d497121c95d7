"""Turning a field's spherical-harmonic modes to another axis. Modes of any spin weight turn alike."""

from functools import cache

import numpy as np

# For each (l, m), a complex series of shape (n,).
Modes = dict[tuple[int, int], np.ndarray]


def turned_to(axis: np.ndarray, modes: Modes) -> Modes:
    """The modes in the frame whose z lies along `axis`, of shape (3,), reached by the shortest turn.

    Each l must have all its m.
    """
    polar, azimuth = np.arctan2(np.hypot(axis[0], axis[1]), axis[2]), np.arctan2(axis[1], axis[0])
    turned: Modes = {}
    for ell in sorted({ell for ell, _ in modes}):
        keys = [(ell, m) for m in range(-ell, ell + 1)]
        rows = _wigner_matrix(ell, polar, azimuth) @ np.array([modes[key] for key in keys])
        turned.update(zip(keys, rows, strict=True))
    return turned


def turned_over(modes: Modes) -> Modes:
    """The modes in the frame reached by half a turn about y. That only swaps m and −m, so any may be absent."""
    return {(ell, -m): (-1) ** (ell + m) * h for (ell, m), h in modes.items()}


def out_of_turning_frame(modes: Modes, alpha: np.ndarray, beta: np.ndarray, gamma: np.ndarray) -> Modes:
    """The modes in a fixed frame, from those in a frame that has these Euler angles (z, y, z) at each time.

    A mode that is absent counts as zero.
    """
    fixed: Modes = {}
    for ell in sorted({ell for ell, _ in modes}):
        m = np.arange(-ell, ell + 1)
        vectors = _eigenvectors_of_j_y(ell)
        rows = np.array([modes.get((ell, each), np.zeros(len(alpha))) for each in m.tolist()])
        rows = rows * np.exp(-1j * np.outer(m, gamma))
        rows = vectors @ (np.exp(-1j * np.outer(m, beta)) * (vectors.conj().T @ rows))
        rows *= np.exp(-1j * np.outer(m, alpha))
        fixed.update(zip([(ell, each) for each in m.tolist()], rows, strict=True))
    return fixed


@cache
def _eigenvectors_of_j_y(ell: int) -> np.ndarray:
    """In columns, for the eigenvalues from −l to l."""
    m = np.arange(-ell, ell)
    raising = np.diag(np.sqrt((ell - m) * (ell + m + 1)), -1)
    return np.linalg.eigh((raising - raising.T) / 2j)[1]


def _wigner_matrix(ell: int, polar: float, azimuth: float) -> np.ndarray:
    """exp(−i azimuth J_z) exp(i polar J_y) exp(i azimuth J_z), with m rising from −l to l."""
    m = np.arange(-ell, ell + 1)
    vectors = _eigenvectors_of_j_y(ell)
    about_y = (vectors * np.exp(1j * polar * m)) @ vectors.conj().T
    about_z = np.diag(np.exp(1j * m * azimuth))
    return about_z.conj() @ about_y @ about_z
