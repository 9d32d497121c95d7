"""FIREFLY for any model that is linear in its amplitudes, given as a Python function."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from firefly_mpi._util.arguments import PathLike, check_type, optional_path
from firefly_mpi.api.arguments import job_for
from firefly_mpi.api.result import Result, as_result
from firefly_mpi.inference.amplitudes.prior import LogDensity
from firefly_mpi.inference.priors.joint import Theta
from firefly_mpi.pipeline.linear import analyse_linear, linear_settings


def run_linear(
    templates: Callable[[Theta], np.ndarray],
    data: np.ndarray,
    noise: float | np.ndarray,
    *,
    prior: Mapping[str, Any],
    amplitudes: Mapping[str, Any] | None = None,
    coefficients: Mapping[str, Any] | None = None,
    log_density: LogDensity | None = None,
    sampler: Mapping[str, Any] | None = None,
    resampling: Mapping[str, Any] | None = None,
    seed: int = 1,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = True,
    comm: Any = None,
) -> Result:
    """The posterior and evidence of data = templates(θ) · B + Gaussian noise.

    Args:
        templates: a function of θ by name, each an array of shape (points,), that returns an array of shape
            (points, len(data), columns). There are two columns for each of `amplitudes`, which A cos φ and A sin φ
            multiply, and then one for each of `coefficients`.
        data: the measurements, of shape (n,), in any unit.
        noise: in that unit, a standard deviation, one for each datum, or a covariance matrix of shape (n, n).
        prior: for each non-linear parameter, an entry as in the [prior] table.
        amplitudes: for each pair of columns, a prior as in [prior.amplitude].
        coefficients: for each single column, a prior as for a non-linear parameter.
        log_density: a function of B, of shape (draws, columns), and θ. It takes the place of the priors of
            `amplitudes` and `coefficients` within their bounds, and must be normalised.
        sampler: the keys of the [sampler] table.
        resampling: the keys of the [resampling] table.
        seed: fixes every random number.
        output: a folder for result.h5 and for a checkpoint, from which the same call resumes. With none, nothing is
            written.
        overwrite: whether to replace a result that is in that folder.
        progress: whether to show progress on standard error.
        comm: an mpi4py communicator. By default all ranks under mpirun work together, and all must make the call.

    Returns:
        The result, on every rank.
    """
    check_type(templates, Callable, "templates", "a function")
    folder = optional_path(output, "output")
    with job_for(folder, progress, comm) as job:
        tables = {"prior": prior, "amplitudes": amplitudes, "coefficients": coefficients, "sampler": sampler}
        given = linear_settings(seed=seed, resampling=resampling, **tables)
        return as_result(analyse_linear(job, given, templates, data, noise, log_density, folder, overwrite))
