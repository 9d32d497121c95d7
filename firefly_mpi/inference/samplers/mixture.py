"""A mixture of Student-t distributions, fitted to weighted points by expectation–maximisation.

The steps are those of Peel and McLachlan (Stat. Comput. 10, 339, 2000), with fixed degrees of freedom. Cappé et al.
(arXiv:0710.4242) adapt a proposal for importance sampling in this way.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, stdtrit

from firefly_mpi.inference.weights import effective_size, resample

FREEDOM = 6
# A logistic distribution of this scale has the Student-t's variance. Its quantiles are sought within so far of zero.
_LOGISTIC_SCALE, _FARTHEST, _BISECTIONS = 0.675, 32, 40
_MOST_POINTS, _ITERATIONS = 5000, 10
# So many stay in the processor's cache.
_NUMBERS_AT_A_TIME = 60_000


@dataclass(frozen=True)
class Mixture:
    """For each component: its share, its centre, and a lower triangular root of its scale matrix."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    @classmethod
    def like_the_prior(cls, ndim: int) -> "Mixture":
        """It covers a standard normal."""
        return cls(np.ones(1), np.zeros((1, ndim)), np.eye(ndim)[None])

    @classmethod
    def blend(cls, mixtures: Sequence["Mixture"], shares: Sequence[float]) -> "Mixture":
        own = [share * each.shares for each, share in zip(mixtures, shares, strict=True)]
        centres, roots = (np.concatenate([getattr(each, key) for each in mixtures]) for key in ("centres", "roots"))
        return cls(np.concatenate(own) / sum(shares), centres, roots)

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Of shape (count, dimensions)."""
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        steps = rng.standard_normal((count, self.centres.shape[1])) / np.sqrt(
            rng.chisquare(FREEDOM, (count, 1)) / FREEDOM
        )
        return self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], steps)

    def spread_evenly(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, "Mixture"]:
        """About `count` points, a lattice for each component; and the mixture with the shares that they got."""
        ndim = self.centres.shape[1]
        sizes = np.ceil(self.shares * count).astype(int)
        levels = np.concatenate([lattice(size, ndim, rng) for size in sizes])
        steps, squares = np.empty_like(levels), np.full(len(levels), float(FREEDOM))
        for axis in range(ndim):  # Given the earlier coordinates, each is a Student-t with one more degree of freedom.
            steps[:, axis] = stdtrit(FREEDOM + axis, levels[:, axis]) * np.sqrt(squares / (FREEDOM + axis))
            squares += steps[:, axis] ** 2
        chosen = np.repeat(np.arange(len(sizes)), sizes)
        points = self.centres[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], steps)
        return points, Mixture(sizes / sizes.sum(), self.centres, self.roots)

    def on_one_lattice(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and ln of their density. A smooth function's sum over them converges faster than any power.

        Each coordinate is a quantile given the earlier ones (Rosenblatt, Ann. Math. Statist. 23, 470, 1952). For that
        the components are taken to be logistic along their own axes, which has a closed form.
        """
        levels = lattice(count, self.centres.shape[1], rng)
        points, ln_density = np.empty_like(levels), np.zeros(count)
        shares = self.shares[:, None]
        centres = np.repeat(self.centres[:, :, None], count, axis=2)
        for axis, wanted in enumerate(levels.T):
            columns = _LOGISTIC_SCALE * self.roots[:, :, axis, None]
            own, scales = centres[:, axis], columns[:, axis]
            place = np.zeros(count)
            for step in _FARTHEST / 2.0 ** np.arange(1, _BISECTIONS):
                place += np.copysign(step, wanted - np.sum(shares * expit((place - own) / scales), axis=0))
            steps = (place - own) / scales
            shares = shares * expit(steps) * expit(-steps) / scales
            points[:, axis] = place
            ln_density += np.log(shares.sum(axis=0))
            shares /= shares.sum(axis=0)
            centres += columns * steps[:, None]
        return points, ln_density

    @cached_property
    def _whiteners(self) -> np.ndarray:
        return np.linalg.inv(self.roots)

    def terms(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By component and point: ln of its part of the density, and the squared distance in its own scale."""
        ndim = points.shape[1]
        steps = self._whiteners @ (points.T - self.centres[:, :, None])
        squares = np.einsum("kin,kin->kn", steps, steps)
        ln_constant = (
            math.lgamma((FREEDOM + ndim) / 2) - math.lgamma(FREEDOM / 2) - ndim / 2 * math.log(FREEDOM * math.pi)
        )
        ln_heights = np.log(self.shares) + ln_constant - np.log(np.diagonal(self.roots, axis1=1, axis2=2)).sum(axis=1)
        return ln_heights[:, None] - (FREEDOM + ndim) / 2 * np.log(1 + squares / FREEDOM), squares

    def ln_density(self, points: np.ndarray) -> np.ndarray:
        step = max(_NUMBERS_AT_A_TIME // self.centres.size // 64, 1) * 64
        parts = [ln_total(self.terms(points[first : first + step])[0]) for first in range(0, len(points), step)]
        return np.concatenate(parts)


def ln_total(ln_terms: np.ndarray) -> np.ndarray:
    """ln of the sum over the first axis."""
    greatest = ln_terms.max(axis=0)
    terms = np.maximum(ln_terms - greatest, -60)  # Numbers that underflow are slow.
    return greatest + np.log(np.exp(terms, out=terms).sum(axis=0))


def lattice(count: int, ndim: int, rng: np.random.Generator) -> np.ndarray:
    """Points that fill the unit cube evenly, with a random shift. Their steps are powers of a golden ratio."""
    ratio = 2.0
    for _ in range(40):  # The root of xᵈ = x + 1.
        ratio = (1 + ratio) ** (1 / max(ndim, 2))
    steps = np.r_[1 / count, ratio ** -np.arange(1.0, ndim)]
    return np.clip((np.arange(count)[:, None] * steps + rng.random(ndim)) % 1, 1e-12, 1 - 1e-12)


def fit(
    points: np.ndarray, shares: np.ndarray, most_components: int, rng: np.random.Generator, support: int | None = None
) -> Mixture:
    """`points` has shape (count, dimensions). Each component needs the `support` of so many effective points."""
    chosen, repeats = np.unique(resample(shares, _MOST_POINTS, rng), return_counts=True)
    points, shares, ndim = points[chosen], repeats / _MOST_POINTS, points.shape[1]
    support = support or 8 * (ndim + 1)
    components = int(np.clip(effective_size(shares) / support, 1, most_components))
    mixture = _maximised(points, shares * _first_guess(points, shares, components, rng), 1.0)
    for _ in range(_ITERATIONS):
        ln_terms, squares = mixture.terms(points)
        belonging = np.exp(ln_terms - ln_terms.max(axis=0))
        mixture = _maximised(
            points, belonging * (shares / belonging.sum(axis=0)), (FREEDOM + ndim) / (FREEDOM + squares)
        )
    return mixture


def _first_guess(points: np.ndarray, shares: np.ndarray, components: int, rng: np.random.Generator) -> np.ndarray:
    """Which seed each point is nearest. Each seed tends to lie far from the others, so small peaks get one too."""
    whole = _maximised(points, shares[None], 1.0)
    scaled = np.linalg.solve(whole.roots[0], (points - whole.centres[0]).T).T
    squares = []
    nearest = np.ones(len(points))
    for number in range(components):
        seed = scaled[rng.choice(len(points), p=shares * nearest / (shares @ nearest))]
        squares.append(np.sum((scaled - seed) ** 2, axis=1))
        nearest = np.minimum(nearest, squares[-1]) if number else squares[-1]
    return np.argmin(squares, axis=0) == np.arange(components)[:, None]


def _maximised(points: np.ndarray, weights: np.ndarray, closeness: np.ndarray | float) -> Mixture:
    """`weights` are by component and point. `closeness` gives a Student-t's outliers less say."""
    ndim = points.shape[1]
    shares = weights.sum(axis=1)
    pulls = weights * closeness
    counts = shares**2 / np.maximum(np.sum(weights**2, axis=1), 1e-300)
    is_kept = (counts > ndim / 2 + 1) | (counts == counts.max())
    shares, pulls, counts = shares[is_kept], pulls[is_kept], counts[is_kept, None, None]
    centres = pulls @ points / pulls.sum(axis=1)[:, None]
    offsets = points.T - centres[:, :, None]
    scales = (offsets * pulls[:, None]) @ offsets.transpose(0, 2, 1) / shares[:, None, None]
    # Few points make a component too thin in some direction, so it is thickened the more, the fewer it has.
    diagonal = np.eye(ndim) * (np.diagonal(scales, axis1=1, axis2=2)[:, None] + 1e-20)
    scales = scales * (1 + (ndim + 1) / counts) + diagonal * (1e-10 + np.minimum(((ndim + 1) / counts) ** 4, 1))
    return Mixture(shares / shares.sum(), centres, np.linalg.cholesky(scales))
