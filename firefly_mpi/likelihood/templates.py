"""The likelihood of templates that a Python function computes, in noise of any covariance."""

from collections.abc import Callable, Mapping

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.likelihood.gaussians import Gaussians

_NUMBERS_AT_A_TIME = 2_000_000


class TemplateLikelihood:
    """The function's templates fill `columns` out of `size`, and the others are zero. B is counted from `centre`."""

    def __init__(
        self,
        templates: Callable[[dict[str, np.ndarray]], np.ndarray],
        data: np.ndarray,
        noise: float | np.ndarray,
        columns: np.ndarray,
        size: int,
        centre: np.ndarray,
    ) -> None:
        self._templates, self._columns, self._size, self._centre = templates, columns, size, centre
        data, noise = np.asarray(data, dtype=float), np.asarray(noise, dtype=float)
        if data.ndim != 1 or not np.isfinite(data).all():
            raise InputError("data: give one finite number for each measurement.")
        if noise.shape not in ((), data.shape, data.shape * 2) or not np.isfinite(noise).all():
            raise InputError("noise: give a finite standard deviation, one for each datum, or their covariance matrix.")
        try:
            if not (
                np.allclose(noise, noise.T, rtol=1e-10, atol=0)
                and np.all(noise.diagonal() > 0 if noise.ndim == 2 else noise > 0)
            ):
                raise np.linalg.LinAlgError
            self._whitener = np.linalg.inv(np.linalg.cholesky(noise)) if noise.ndim == 2 else 1 / noise
        except np.linalg.LinAlgError:
            raise InputError(
                "noise: deviations must be positive, and a covariance symmetric and positive definite."
            ) from None
        self._data = self._whiten(data[None, :, None])[0, :, 0]
        self.ln_noise_evidence = -0.5 * float(self._data @ self._data)

    def template_error(self, amplitudes: int) -> float:
        """Relative to a whitened template, however many there are."""
        return 4 * float(np.finfo(float).eps)

    def _whiten(self, templates: np.ndarray) -> np.ndarray:
        return self._whitener @ templates if self._whitener.ndim == 2 else templates * self._whitener.reshape(-1, 1)

    def __call__(self, theta: Mapping[str, np.ndarray]) -> Gaussians:
        count = max(map(len, theta.values()), default=1)
        factors = []
        step = max(_NUMBERS_AT_A_TIME // (len(self._data) * self._size), 1)
        for start in range(0, count, step):
            batch = {name: np.broadcast_to(values, count)[start : start + step] for name, values in theta.items()}
            templates = np.asarray(self._templates(batch))
            expected = (min(step, count - start), len(self._data), len(self._columns))
            if templates.shape != expected or templates.dtype.kind not in "fiu":
                raise InputError(
                    f"templates: it must return real numbers of shape (points, data, columns) = {expected}, "
                    f"and returned {templates.dtype} of shape {templates.shape}."
                )
            whitened, rows = self._whiten(templates), np.zeros((*expected[:2], self._size + 1))
            rows[:, :, self._columns], rows[:, :, -1] = whitened, self._data - whitened @ self._centre
            factors.append(Gaussians.from_rows(rows).factor)
        return Gaussians(np.concatenate(factors))
