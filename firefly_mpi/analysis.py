"""The pipeline: read and prepare the data, infer, and write the result."""

import os
from pathlib import Path
from typing import Any

from firefly_mpi import assembly, problem
from firefly_mpi.config import Config, load_config
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError
from firefly_mpi.inference import firefly, full
from firefly_mpi.inference.estimate import Estimate, Settings
from firefly_mpi.inference.marginal import NestedSamples
from firefly_mpi.inference.problem import Problem
from firefly_mpi.output import Job, produce, start_job
from firefly_mpi.parallel.stopping import StopRequest
from firefly_mpi.parallel.tasks import Tasks
from firefly_mpi.results.result import Result

PathLike = str | os.PathLike[str]


def run(
    config: Config | PathLike | None = None,
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    progress: bool = True,
    max_time: float | None = None,
    comm: Any = None,
) -> Result:
    """Analyse a configuration, a TOML file or, with neither, the built-in example.

    With an `output` folder it writes result.h5 there, and can be stopped and resumed: a signal or `max_time`, in
    seconds, raises Stopped. Under mpirun every rank makes the same call and gets the result; `comm` narrows that to
    an mpi4py communicator. Raises InputError.
    """
    if max_time is not None and output is None:
        raise InputError("max_time needs an output folder, to save the work in.")
    with start_job(progress, None if output is None else StopRequest(max_time), comm) as job:
        settings = as_config(job, config)
        return analyse(job, settings, load_dataset(job, settings), None if output is None else Path(output), overwrite)


def load_dataset(job: Job, config: Config) -> Dataset:
    """Rank 0 alone reads the files."""
    return job.pool.on_root(lambda: read_dataset(config))


def as_config(job: Job, config: Config | PathLike | None) -> Config:
    if isinstance(config, dict):
        return Config(**config)
    return config if isinstance(config, Config) else job.pool.on_root(lambda: load_config(config))


def settings_that_matter(config: Config) -> dict[str, Any]:
    """All the settings that a result depends on. The data count by their content instead, so files may move."""
    settings = {key: value for key, value in config.to_dict().items() if key not in ("data", "event", "slurm")}
    settings.get("injection", {}).pop("sxs", None)
    return settings | {"data": {name: {"antenna": str(spec.antenna)} for name, spec in config.data.items()}}


def result_size(inference: Problem, settings: Settings) -> int:
    """Roughly, in bytes."""
    columns = 8 + 2 * inference.ndim + 4 * len(inference.amplitudes.widths)
    return 8 * (settings.n_target * columns + 100 * settings.nlive)


def infer(inference: Problem, settings: Settings, tasks: Tasks, earlier: Result | None = None) -> Estimate:
    if settings.method == "full":
        return full.estimate(inference, settings, tasks)
    stored = {key.rpartition("/")[2]: a for key, a in (earlier._arrays if earlier else {}).items() if "/nested/" in key}
    return firefly.estimate(inference, settings, tasks, NestedSamples.from_arrays(stored) if stored else None)


def analyse(
    job: Job, config: Config, dataset: Dataset, folder: Path | None, overwrite: bool, earlier: Result | None = None
) -> Result:
    """Collective. With an `earlier` result of the same data, its samples are reweighted."""
    ringdown = problem.build(config, dataset)
    inference, settings = ringdown.problem, problem.settings_of(config.sampler, config.resampling)

    def compute(tasks: Tasks) -> Result:
        return assembly.assemble(ringdown, infer(inference, settings, tasks, earlier), settings, earlier, tasks.timings)

    identity = settings_that_matter(config) | {
        "segments": dataset.fingerprint(),
        "likelihood": assembly.probe(inference),
    }
    identity |= {"reweighted_from": earlier.evidence["ln_evidence"]} if earlier else {}
    return produce(job, folder, overwrite, identity, result_size(inference, settings), compute)
