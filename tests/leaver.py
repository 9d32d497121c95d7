"""Leaver's continued fractions (Proc. R. Soc. A 402, 285) in 30 digits: a check of the Kerr table that shares no code."""

import mpmath as mp


def _fraction(alpha, beta, gamma, inversion, depth):
    tail = 0
    for k in range(depth, inversion, -1):
        tail = alpha(k - 1) * gamma(k) / (beta(k) - tail)
    head = 0
    for k in range(inversion):
        head = alpha(k) * gamma(k + 1) / (beta(k) - head)
    return beta(inversion) - head - tail


def polish(ell, m, n, spin, omega, separation, depth=1500):
    """The root nearest to a guess of Mω and the separation constant. Leaver's units have 2M = 1."""
    s, a = -2, mp.mpf(spin) / 2
    k1, k2 = abs(m - s) / 2, abs(m + s) / 2

    def angular(w, A):
        c = a * w
        return _fraction(
            lambda k: -2 * (k + 1) * (k + 2 * k1 + 1),
            lambda k: (
                k * (k - 1)
                + 2 * k * (k1 + k2 + 1 - 2 * c)
                - (2 * c * (2 * k1 + s + 1) - (k1 + k2) * (k1 + k2 + 1))
                - (c * c + s * (s + 1) + A)
            ),
            lambda k: 2 * c * (k + k1 + k2 + s),
            ell - max(abs(m), 2),
            60,
        )

    def radial(w, A):
        b = mp.sqrt(1 - 4 * a * a)
        q = (w / 2 - a * m) / b
        c0 = 1 - s - 1j * w - 2j * q
        c1 = -4 + 2j * w * (2 + b) + 4j * q
        c2 = s + 3 - 3j * w - 2j * q
        c3 = w * w * (4 + 2 * b - a * a) - 2 * a * m * w - s - 1 + (2 + b) * 1j * w - A + (4 * w + 2j) * q
        c4 = s + 1 - 2 * w * w - (2 * s + 3) * 1j * w - (4 * w + 2j) * q
        return _fraction(
            lambda k: k * k + (c0 + 1) * k + c0,
            lambda k: -2 * k * k + (c1 + 2) * k + c3,
            lambda k: k * k + (c2 - 3) * k + c4 - c2 + 2,
            n,
            depth,
        )

    with mp.workdps(30):
        root = mp.findroot([angular, radial], (2 * mp.mpc(omega), mp.mpc(separation)), tol=1e-22)
    return complex(root[0]) / 2
