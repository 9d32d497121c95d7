"""The pipeline: read and prepare the data, infer, and write the result."""

import os
from pathlib import Path
from typing import Any

from firefly_mpi import assembly, problem
from firefly_mpi.config import Config, load_config
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.preparation import prepare
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError
from firefly_mpi.inference import firefly, full
from firefly_mpi.inference.marginal import NestedSamples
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
    return job.pool.on_root(lambda: prepare(config, read_inputs([config])))


def as_config(job: Job, config: Config | PathLike | None) -> Config:
    if isinstance(config, dict):
        return Config(**config)
    return config if isinstance(config, Config) else job.pool.on_root(lambda: load_config(config))


def identity_of(config: Config, dataset: Dataset) -> dict[str, Any]:
    """All that a result depends on. The data count by their content, so files may move."""
    settings = {key: value for key, value in config.to_dict().items() if key not in ("data", "event", "slurm")}
    settings.get("injection", {}).pop("sxs", None)
    antennas = {name: {"antenna": str(spec.antenna)} for name, spec in config.data.items()}
    return settings | {"data": antennas, "segments": dataset.fingerprint()}


def analyse(
    job: Job, config: Config, dataset: Dataset, folder: Path | None, overwrite: bool, earlier: Result | None = None
) -> Result:
    """Collective. With an `earlier` result of the same data, its samples are reweighted."""
    ringdown = problem.build(config, dataset)
    settings = problem.settings_of(config.sampler, config.resampling)
    supports = {name: list(map(float, each.support())) for name, each in ringdown.problem.parameters.free.items()}
    sampling = (
        earlier._sampling if earlier else {"supports": supports, "fixed": dict(ringdown.problem.parameters.fixed)}
    )
    stored = {key.rpartition("/")[2]: a for key, a in (earlier._arrays if earlier else {}).items() if "/nested/" in key}

    def compute(tasks: Tasks) -> Result:
        if settings.method == "full":
            estimate = full.estimate(ringdown.problem, settings, tasks)
        else:
            estimate = firefly.estimate(
                ringdown.problem, settings, tasks, NestedSamples.from_arrays(stored) if stored else None
            )
        return assembly.assemble(ringdown, estimate, settings, sampling, tasks.timings)

    identity = identity_of(config, dataset) | ({"reweighted_from": earlier.evidence["ln_evidence"]} if earlier else {})
    columns = 8 + 2 * ringdown.problem.ndim + 4 * len(ringdown.problem.amplitudes.widths)
    size = 8 * (settings.n_target * columns + 100 * settings.nlive)
    return produce(job, folder, overwrite, identity, size, compute)
