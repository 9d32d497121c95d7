"""One analysis, and a new prior for it."""

from collections.abc import Mapping
from typing import Any

from firefly_mpi._util.arguments import PathLike, optional_path
from firefly_mpi.api.arguments import ConfigLike, as_config, job_for
from firefly_mpi.api.result import Result, as_result
from firefly_mpi.api.study import Study, as_study
from firefly_mpi.errors import InputError
from firefly_mpi.pipeline import reweighting
from firefly_mpi.pipeline.analysis import analyse, load_dataset
from firefly_mpi.results.loading import Outcome, as_outcome, as_record
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.studies.reweighting import reweight_study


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
            config = reweighting.new_config(record.python_priors.put_into(record.config), changes)
            return as_result(reweighting.reweight(job, record, config, folder, overwrite))
        if folder is None:
            raise InputError("output: a reweighted study needs a folder of its own. Give one.")
        return as_study(reweight_study(job, earlier, changes, folder, overwrite))
