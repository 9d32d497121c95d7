"""One analysis, of a ringdown or of any linear model; a new prior for it; and its marginal likelihood."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from firefly_mpi.api.configuration import ConfigLike, as_config, job_for
from firefly_mpi.api.result import Result, as_result
from firefly_mpi.api.studies import Study, as_study
from firefly_mpi.config.settings import parameters_of
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.errors import InputError, PathLike, check_type, optional_path
from firefly_mpi.inference.amplitudes.prior import LogDensity
from firefly_mpi.inference.priors import Theta
from firefly_mpi.pipeline import analysis
from firefly_mpi.pipeline.analysis import analyse, load_dataset
from firefly_mpi.pipeline.building import build
from firefly_mpi.pipeline.linear import analyse_linear, linear_settings
from firefly_mpi.results.loading import Outcome, as_outcome, as_record
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.studies.running import reweight_study


def run(
    config: ConfigLike = None,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    progress: bool = True,
    max_time: float | None = None,
    comm: Any = None,
) -> Result:
    """Analyse one ringdown.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file. With none, the built-in example.
        output: a folder for result.h5 and for a checkpoint, from which the same call resumes. With none, nothing is
            written.
        overwrite: whether to replace a result that is in that folder.
        progress: whether to show progress on standard error.
        max_time: after this many seconds, save the work and raise Stopped.
        comm: an mpi4py communicator. By default all ranks under mpirun work together, and all must make the call.

    Returns:
        The result, on every rank.

    Raises:
        InputError: for a fault in the configuration or the data.
        Stopped: after `max_time` or a signal, when the work is saved.
    """
    folder = optional_path(output, "output")
    if max_time is not None and folder is None:
        raise InputError("max_time needs an output folder, to save the work in.")
    with job_for(folder, progress, comm, max_time) as job:
        settings = as_config(config, job.pool)
        return as_result(analyse(job, settings, load_dataset(job, settings), folder, overwrite))


def reweight(
    result: Result | Study | PathLike,
    changes: Mapping[str, Any],
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    progress: bool = True,
    comm: Any = None,
) -> Result | Study:
    """The posterior and evidence under another prior, from the data that a result holds.

    Args:
        result: a result, or a scan or trials with all its members; or the path of its file or folder.
        changes: dotted keys under prior or resampling, or the seed, as in ``{"prior.amplitude.max": 1e-20}``. What
            was fixed must stay as it was.
        output: a folder for result.h5 and for a checkpoint, from which the same call resumes. With none, nothing is
            written.
        overwrite: whether to replace a result that is in that folder.
        progress: whether to show progress on standard error.
        comm: an mpi4py communicator. By default all ranks under mpirun work together, and all must make the call.

    Returns:
        The new result or study, on every rank.
    """
    folder = optional_path(output, "output")
    with job_for(folder, progress, comm) as job:
        earlier = result if isinstance(result, Outcome) else job.pool.on_root(lambda: as_outcome(result, "result"))
        if not isinstance(earlier, StudyRecord):
            record = as_record(earlier)
            config = analysis.new_config(record.python_priors.put_into(record.config), changes)
            return as_result(analysis.reweight(job, record, config, folder, overwrite))
        if folder is None:
            raise InputError("output: a reweighted study needs a folder of its own. Give one.")
        return as_study(reweight_study(job, earlier, changes, folder, overwrite))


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


MOST_ROUNDING_ERROR = 0.05


def marginal_likelihood(config: ConfigLike, **theta: Any) -> dict[str, np.ndarray]:
    """The likelihood with the amplitudes integrated out, at points of your choosing.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        **theta: a number or an array for each free non-linear parameter, in the units of [prior]. They are broadcast
            to one shape.

    Returns:
        Arrays of that shape: `ln_marginal_likelihood` under the auxiliary prior, Eq. (13) of arXiv:2502.01093, and
        `f_statistic`, its Eq. (10). Each has a bound on its rounding error under the same name plus `_error`. A value
        that rounding may have moved by more than 0.05 is NaN.
    """
    config = as_config(config)
    ringdown = build(config, read_dataset(config))
    parameters = parameters_of(config)
    inference, names = ringdown.problem, ringdown.problem.parameters.names
    if set(theta) != set(names):
        raise InputError(
            f"marginal_likelihood needs a value for each free parameter, and no other: {', '.join(names)}."
        )
    arrays = np.broadcast_arrays(*(np.asarray(theta[name], dtype=float) for name in names))
    for name, values in zip(names, arrays, strict=True):
        if not (values.size and parameters[name].domain.holds(values.min(), values.max())):
            raise InputError(f"{name}: its values must be {parameters[name].domain}.")
    shape = arrays[0].shape if names else ()
    gaussians = inference.gaussians(np.reshape(arrays, (len(names), int(np.prod(shape)))).T)
    auxiliary = inference.under_auxiliary(gaussians)
    answers = {}
    for name, value, source in (
        ("f_statistic", gaussians.f_statistic, gaussians),
        ("ln_marginal_likelihood", auxiliary.ln_integral() + inference.auxiliary.ln_constant, auxiliary),
    ):
        error = source.rounding_error(ringdown.likelihood.template_error(source.size))
        answers[name] = np.where(error <= MOST_ROUNDING_ERROR, value, np.nan).reshape(shape)
        answers[f"{name}_error"] = error.reshape(shape)
    return answers
