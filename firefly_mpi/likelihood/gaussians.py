"""A batch of likelihoods that are Gaussian in the amplitudes, in square-root form.

Equation numbers are those of arXiv:2502.01093, whose Eq. (3) is ln L = F − ½ (B − B̂)ᵀ M (B − B̂) − ½ ⟨d|d⟩.
M = ⟨g|g⟩ is never formed: its condition number is the square of the templates', and passes the reach of double
precision at eight overtones.
"""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from firefly_mpi.compiled.lanes import work_space
from firefly_mpi.likelihood import kernels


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
    def covariance_root(self) -> np.ndarray:
        """R⁻¹: with z standard normal, mean + R⁻¹ z is a draw."""
        inverses = np.zeros((len(self), self.size, self.size))
        kernels.invert_triangles(np.ascontiguousarray(self.factor), inverses)
        return inverses

    @cached_property
    def mean(self) -> np.ndarray:
        return np.einsum("nij,nj->ni", self.covariance_root, self.projection)

    def ln_integral(self) -> np.ndarray:
        """ln ∫ L dB = F − ½⟨d|d⟩ − ½ ln det M + N ln 2π, Eq. (4). Infinite where M is singular."""
        diagonal = np.diagonal(self.factor, axis1=1, axis2=2)
        with np.errstate(divide="ignore"):
            ln_determinant = np.log(diagonal[:, :-1]).sum(axis=1)
        return 0.5 * self.size * np.log(2 * np.pi) + self.ln_greatest - ln_determinant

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

    def signal(self, amplitudes: np.ndarray) -> np.ndarray:
        """R B: the whitened signal, in an orthonormal basis of the templates."""
        return np.einsum("nij,nj->ni", self.root, amplitudes)

    def ln_likelihood(self, amplitudes: np.ndarray) -> np.ndarray:
        misfit = self.signal(amplitudes) - self.projection
        return -0.5 * (np.sum(misfit**2, axis=1) + self.factor[:, -1, -1] ** 2)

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
