"""Turning a field's spherical-harmonic modes to another axis. Modes of any spin weight turn alike."""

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


def _wigner_matrix(ell: int, polar: float, azimuth: float) -> np.ndarray:
    """exp(−i azimuth J_z) exp(i polar J_y) exp(i azimuth J_z), with m rising from −l to l."""
    m = np.arange(-ell, ell + 1)
    raising = np.diag(np.sqrt((ell - m[:-1]) * (ell + m[:-1] + 1)), -1)
    eigenvalues, vectors = np.linalg.eigh((raising - raising.T) / 2j)
    about_y = (vectors * np.exp(1j * polar * eigenvalues)) @ vectors.conj().T
    about_z = np.diag(np.exp(1j * m * azimuth))
    return about_z.conj() @ about_y @ about_z
