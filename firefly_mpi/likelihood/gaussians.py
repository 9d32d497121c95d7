"""A batch of likelihoods that are Gaussian in the amplitudes, in square-root form.

Equation numbers are those of arXiv:2502.01093, whose Eq. (3) is ln L = F − ½ (B − B̂)ᵀ M (B − B̂) − ½ ⟨d|d⟩.
M = ⟨g|g⟩ is never formed: its condition number is the square of the templates', and passes the reach of double
precision at eight overtones.

`Gaussians` are of one dataset, and `Projections` of many. Two compiled kernels have that integral under Gaussian priors
in forms of their own, since a matrix for each case would cost many times more. `subset_kernels.py` continues one factor
through hundreds of sets of modes. `shape_kernels.py` sums over the kinds of merger, in single precision. The tests hold
all four against one dense Gaussian.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from firefly_mpi.compiled.lanes import work_space
from firefly_mpi.likelihood import kernels

# So many overlaps stay in the processor's cache.
_OVERLAPS_AT_A_TIME = 200_000
_GREATEST_OVERLAP = 1e10


@cache
def fold_spaces(columns: int) -> tuple[np.ndarray, np.ndarray]:
    """A factor, and a block of rows to fold into it. Kernels hold the GIL, so threads may share them."""
    return work_space(columns, columns), work_space(columns, kernels.BLOCK_ROWS)


@dataclass(frozen=True)
class Gaussians:
    """For each point, ln L(B) = −½ |factor · (B, −1)|², with `factor` upper triangular.

    Its leading block R has RᵀR = M, its last column holds R B̂, and its last entry squared is the least χ².
    """

    factor: np.ndarray

    @classmethod
    def from_rows(cls, rows: np.ndarray, precision: np.ndarray | None = None) -> "Gaussians":
        """From matrices whose columns are the whitened templates and then the whitened data, `shrunk` if asked."""
        count, _, columns = rows.shape
        start = np.zeros((count, columns))
        if precision is not None:
            start[:, :-1] = np.sqrt(precision)
        factors = np.zeros((count, columns, columns))
        kernels.fold_matrices(np.ascontiguousarray(rows, dtype=float), start, factors, *fold_spaces(columns))
        return cls(factors)

    def __len__(self) -> int:
        return len(self.factor)

    def __getitem__(self, points: np.ndarray | slice) -> "Gaussians":
        return Gaussians(self.factor[points])

    @property
    def size(self) -> int:
        """The number of real amplitudes."""
        return self.factor.shape[1] - 1

    @property
    def root(self) -> np.ndarray:
        return self.factor[:, :-1, :-1]

    @property
    def projection(self) -> np.ndarray:
        return self.factor[:, :-1, -1]

    @property
    def f_statistic(self) -> np.ndarray:
        """F = ½ sᵀ M⁻¹ s, Eq. (10): ln L at the best amplitudes, less that of noise alone."""
        return 0.5 * np.sum(self.projection**2, axis=1)

    @property
    def ln_greatest(self) -> np.ndarray:
        """ln L at the best amplitudes."""
        return -0.5 * self.factor[:, -1, -1] ** 2

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        shape = len(self), self.size
        moments = np.zeros((*shape, self.size)), np.zeros(shape), np.zeros((len(self), (self.size + 1) // 2))
        kernels.invert_triangles(np.ascontiguousarray(self.factor), *moments)
        return moments

    @property
    def covariance_root(self) -> np.ndarray:
        """R⁻¹: with z standard normal, mean + R⁻¹ z is a draw."""
        return self._moments[0]

    @property
    def mean(self) -> np.ndarray:
        return self._moments[1]

    @property
    def pair_variances(self) -> np.ndarray:
        """By point and pair of amplitudes: the sum of their two variances."""
        return self._moments[2]

    @cached_property
    def ln_determinant(self) -> np.ndarray:
        """Of R."""
        with np.errstate(divide="ignore"):
            return _ln_determinants(self.root)

    def ln_integral(self) -> np.ndarray:
        """ln ∫ L dB = F − ½⟨d|d⟩ − ½ ln det M + N ln 2π, Eq. (4). Infinite where M is singular."""
        return 0.5 * self.size * np.log(2 * np.pi) + self.ln_greatest - self.ln_determinant

    def shrunk(self, precision: np.ndarray) -> "Gaussians":
        """L(B) × exp(−½ Σ precision B²), with one precision an amplitude, for all points or for each."""
        key = precision.tobytes()
        if key not in self._shrunk:
            self._shrunk[key] = Gaussians.from_rows(self.factor, precision)
        return self._shrunk[key]

    @cached_property
    def _shrunk(self) -> dict[bytes, "Gaussians"]:
        """The auxiliary prior and the proposals mostly ask for the same."""
        return {}

    def ln_likelihood(self, amplitudes: np.ndarray) -> np.ndarray:
        misfit = np.einsum("nij,nj->ni", self.root, amplitudes) - self.projection
        return self.ln_greatest - 0.5 * np.einsum("ni,ni->n", misfit, misfit)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One B for each point, Eq. (14)."""
        return self.mean + np.einsum("nij,nj->ni", self.covariance_root, rng.standard_normal(self.mean.shape))

    def rounding_error(self, template_error: float) -> np.ndarray:
        """How far `ln_integral` moves, to first order, if each template is wrong by this fraction of its norm."""
        with np.errstate(invalid="ignore", over="ignore"):
            reach = np.abs(self.mean) * self.factor[:, -1:, -1] + np.linalg.norm(self.covariance_root, axis=2)
            error = template_error * np.sum(np.linalg.norm(self.root, axis=1) * reach, axis=1)
        return np.where(np.isfinite(error), error, np.inf)

    def condition_of_root(self) -> np.ndarray:
        """The condition number of R, whose square is that of M."""
        singular_values = np.linalg.svd(self.root, compute_uv=False)
        return singular_values[:, 0] / np.maximum(singular_values[:, -1], 1e-100 * singular_values[:, 0] + 1e-300)


@dataclass(frozen=True)
class QuadraticForm:
    """½ |Q d|² + c. `rows` is Q, of shape (nodes, rows, coordinates), and `constants` is c."""

    rows: np.ndarray
    constants: np.ndarray

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """Of shape (nodes, datasets), for data of shape (datasets, coordinates). It works in the data's precision."""
        nodes, size, coordinates = self.rows.shape
        rows = self.rows.astype(data.dtype, copy=False).reshape(-1, coordinates)
        columns = np.ascontiguousarray(data.T)
        squares = np.empty((nodes, len(data)), data.dtype)
        step = max(_OVERLAPS_AT_A_TIME // (size * len(data)), 4)
        for first in range(0, nodes, step):
            overlaps = (rows[first * size : (first + step) * size] @ columns).reshape(-1, size, len(data))
            np.einsum("nrd,nrd->nd", overlaps, overlaps, out=squares[first : first + step])
        return squares / 2 + self.constants[:, None].astype(data.dtype)


class Projections:
    """The evidences of many datasets at the same nodes of θ, under unit Gaussian priors on the amplitudes.

    With templates G of shape (nodes, amplitudes, coordinates), and RᵀR = 1 + G Gᵀ, the evidence against noise is
    ln Z = ½ |R⁻ᵀ G d|² − ln det R. `ln_evidences` gives that by node and dataset.
    """

    def __init__(self, templates: np.ndarray) -> None:
        shrunk = _under_unit_priors(templates)
        self._inverses = shrunk.covariance_root.transpose(0, 2, 1)
        self.ln_evidences = QuadraticForm(self._inverses @ templates, -shrunk.ln_determinant)

    def gain_from(self, amplitudes: Sequence[int]) -> QuadraticForm:
        """What ln Z loses without these amplitudes. It is Savage and Dickey's ratio, which is exact here."""
        orthonormal, triangles = np.linalg.qr(self._inverses[:, :, amplitudes])
        return QuadraticForm(orthonormal.transpose(0, 2, 1) @ self.ln_evidences.rows, _ln_determinants(triangles))


def _under_unit_priors(templates: np.ndarray) -> Gaussians:
    """With no data. Forming 1 + G Gᵀ is twice as quick as folding the rows, and serves while its 1 is not lost."""
    size = templates.shape[1]
    overlaps = templates @ templates.transpose(0, 2, 1)
    if np.diagonal(overlaps, axis1=1, axis2=2).max() > _GREATEST_OVERLAP:
        return Gaussians.from_rows(np.pad(templates.transpose(0, 2, 1), [(0, 0), (0, 0), (0, 1)]), np.ones(size))
    factors = np.zeros((len(templates), size + 1, size + 1))
    factors[:, :-1, :-1] = np.linalg.cholesky(overlaps + np.eye(size)).transpose(0, 2, 1)
    return Gaussians(factors)


def _ln_determinants(triangles: np.ndarray) -> np.ndarray:
    return np.log(np.abs(np.diagonal(triangles, axis1=1, axis2=2).T, order="C")).sum(axis=0)
