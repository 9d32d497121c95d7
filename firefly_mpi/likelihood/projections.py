"""The evidences of many datasets at the same nodes of θ, under unit Gaussian priors on the amplitudes.

With templates G and L Lᵀ = 1 + G Gᵀ, the evidence against noise is ln Z = ½ |L⁻¹ G d|² − ln det L.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.likelihood.projection_kernels import invert_lower

# So many overlaps stay in the processor's cache.
_OVERLAPS_AT_A_TIME = 200_000


@dataclass(frozen=True)
class QuadraticForm:
    """½ |Q d|² + c. `rows` is Q, of shape (nodes, rows, coordinates), and `constants` is c."""

    rows: np.ndarray
    constants: np.ndarray

    def __call__(self, data: np.ndarray) -> np.ndarray:
        """Of shape (nodes, datasets), for data of shape (datasets, coordinates). It works in the data's precision."""
        nodes, size, coordinates = self.rows.shape
        rows = self.rows.astype(data.dtype).reshape(-1, coordinates)
        columns = np.ascontiguousarray(data.T)
        squares = np.empty((nodes, len(data)), data.dtype)
        step = max(_OVERLAPS_AT_A_TIME // (size * len(data)), 4)
        for first in range(0, nodes, step):
            overlaps = (rows[first * size : (first + step) * size] @ columns).reshape(-1, size, len(data))
            np.einsum("nrd,nrd->nd", overlaps, overlaps, out=squares[first : first + step])
        return squares / 2 + self.constants[:, None].astype(data.dtype)


class Projections:
    """`ln_evidences` gives ln Z by node and dataset, from templates of shape (nodes, amplitudes, coordinates)."""

    def __init__(self, templates: np.ndarray) -> None:
        roots = np.linalg.cholesky(templates @ templates.transpose(0, 2, 1) + np.eye(templates.shape[1]))
        self._inverses = np.zeros_like(roots)
        invert_lower(roots, self._inverses)
        self.ln_evidences = QuadraticForm(self._inverses @ templates, -_ln_determinants(roots))

    def gain_from(self, amplitudes: Sequence[int]) -> QuadraticForm:
        """What ln Z loses without these amplitudes. It is Savage and Dickey's ratio, which is exact here."""
        orthonormal, triangles = np.linalg.qr(self._inverses[:, :, amplitudes])
        return QuadraticForm(orthonormal.transpose(0, 2, 1) @ self.ln_evidences.rows, _ln_determinants(triangles))


def _ln_determinants(triangles: np.ndarray) -> np.ndarray:
    return np.log(np.abs(np.diagonal(triangles, axis1=1, axis2=2))).sum(axis=1)
