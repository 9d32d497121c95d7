"""Leaver's continued fractions (Proc. R. Soc. A 402, 285): a check of the Kerr table that shares no code with it."""

import numpy as np
from scipy.optimize import root


def _fraction(alpha, beta, gamma, inversion):
    products, beta = (alpha[:-1] * gamma[1:]).tolist(), beta.tolist()
    head = tail = 0
    for k in range(len(products), inversion, -1):
        tail = products[k - 1] / (beta[k] - tail)
    for k in range(inversion):
        head = products[k] / (beta[k] - head)
    return beta[inversion] - head - tail


def polish(ell, m, n, spin, omega, separation, depth=40_000):
    """The Mω nearest to a guess of it and of the separation constant. Leaver's units have 2M = 1."""
    s, a = -2, spin / 2
    k1, k2 = abs(m - s) / 2, abs(m + s) / 2

    def angular(w, A):
        c, k = a * w, np.arange(80.0)
        beta = k * (k - 1) + 2 * k * (k1 + k2 + 1 - 2 * c) - 2 * c * (2 * k1 + s + 1) + (k1 + k2) * (k1 + k2 + 1)
        alpha, gamma = -2 * (k + 1) * (k + 2 * k1 + 1), 2 * c * (k + k1 + k2 + s)
        return _fraction(alpha, beta - c * c - s * (s + 1) - A, gamma, ell - max(abs(m), 2))

    def radial(w, A):
        b, k = np.sqrt(1 - 4 * a * a), np.arange(float(depth))
        q = (w / 2 - a * m) / b
        c0 = 1 - s - 1j * w - 2j * q
        c1 = -4 + 2j * w * (2 + b) + 4j * q
        c2 = s + 3 - 3j * w - 2j * q
        c3 = w * w * (4 + 2 * b - a * a) - 2 * a * m * w - s - 1 + (2 + b) * 1j * w - A + (4 * w + 2j) * q
        c4 = s + 1 - 2 * w * w - (2 * s + 3) * 1j * w - (4 * w + 2j) * q
        alpha, gamma = k * k + (c0 + 1) * k + c0, k * k + (c2 - 3) * k + c4 - c2 + 2
        return _fraction(alpha, -2 * k * k + (c1 + 2) * k + c3, gamma, n)

    def both(x):
        w, A = x[0] + 1j * x[1], x[2] + 1j * x[3]
        return np.array([angular(w, A), radial(w, A)]).view(float)

    solution = root(both, np.array([2 * omega, separation], complex).view(float), tol=1e-11)
    assert np.abs(solution.fun).max() < 1e-6
    return (solution.x[0] + 1j * solution.x[1]) / 2
