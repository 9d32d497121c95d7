"""One analysis: read and prepare the data, infer, and write the record."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util.digests import rounded
from firefly_mpi.config.settings import Config, free_parameters
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError
from firefly_mpi.inference import firefly, full
from firefly_mpi.inference.amplitudes.survey import survey_density
from firefly_mpi.inference.estimate import Estimate, Settings
from firefly_mpi.inference.problem import Problem
from firefly_mpi.parallel.tasks import Tasks
from firefly_mpi.pipeline.assembly import assemble
from firefly_mpi.pipeline.building import build, settings_of
from firefly_mpi.pipeline.jobs import Job, Size, produce
from firefly_mpi.results import archive, report_state
from firefly_mpi.results.record import Record
from firefly_mpi.results.storage import read_record
from firefly_mpi.timing.checking import checked_dataset


def load_dataset(job: Job, config: Config) -> Dataset:
    """Rank 0 alone reads the files."""
    return job.pool.on_root_abandonably(lambda: checked_dataset(config))


def probe(problem: Problem) -> list[float]:
    """The posterior at a few points. It tells apart analyses that differ only in Python functions."""
    rng = np.random.default_rng(0)
    values = problem.parameters.transform(rng.random((3, problem.ndim)))
    amplitudes = problem.amplitudes.from_unit_cube(rng.random((3, len(problem.amplitudes.widths))))[0]
    ln_prior = problem.amplitudes.ln_density(amplitudes, problem.parameters.named(values))
    return np.concatenate([problem.gaussians(values).ln_likelihood(amplitudes), ln_prior]).tolist()


def settings_that_matter(document: Mapping[str, Any]) -> dict[str, Any]:
    """All the settings that a result depends on. The data count by their content instead, so files may move."""
    settings = {
        key: value for key, value in document.items() if key not in ("data", "event", "slurm", "imr", "spectroscopy")
    }
    if "injection" in settings:  # Its numbers may have been drawn, with another CPU's rounding.
        settings["injection"] = rounded({key: value for key, value in settings["injection"].items() if key != "sxs"})
    antennas = {name: table.get("antenna") for name, table in document["data"].items()}
    written = {name: str(tuple(each) if isinstance(each, list) else each) for name, each in antennas.items()}
    data: dict[str, dict[str, Any]] = {name: {"antenna": antenna} for name, antenna in written.items()}
    for name, table in document["data"].items():
        data[name] |= {key: table[key] for key in ("peak_time", "peak_error") if key in table}
    if "segment" in settings:  # Those only tell how its time was found.
        settings["segment"] = {k: v for k, v in settings["segment"].items() if k not in ("trigger_time", "chosen")}
    return settings | {"data": data}


def kept_result(folder: Path, config: Config, dataset: Dataset) -> Record | None:
    """The folder's result, if it is sound, and of these settings and these data."""
    try:
        record = read_record(folder / archive.FILE_NAME)
    except archive.LaterFormat:
        raise
    except InputError:
        return None
    if "data" not in record.config or settings_that_matter(record.config) != settings_that_matter(config.to_dict()):
        return None
    return record if record.dataset.is_same_as(dataset) else None


def undrawn_result(folder: Path, config: Config, dataset: Dataset) -> Record | None:
    """That of a run which was stopped while it drew its report."""
    return kept_result(folder, config, dataset) if report_state.is_due(folder) else None


def result_size(parameters: int, amplitudes: int, settings: Settings) -> int:
    """Roughly, in bytes, for this many free non-linear parameters and real amplitudes."""
    columns = 8 + 2 * parameters + 4 * amplitudes
    return 8 * (settings.n_target * columns + 100 * settings.nlive)


def size_of(config: Config) -> int:
    model = config.model.build(config.data)
    amplitudes = 2 * model.terms_per_mode * len(model.components)
    ndim = len(free_parameters(config))
    return result_size(ndim, amplitudes, settings_of(config.sampler, config.resampling, ndim))


def infer(inference: Problem, settings: Settings, tasks: Tasks) -> Estimate:
    survey = survey_density(inference, tasks) if inference.amplitudes.log_density else {}
    estimate = (full if settings.method == "full" else firefly).estimate(inference, settings, tasks)
    return replace(estimate, diagnostics=estimate.diagnostics | survey)


def analyse(
    job: Job, config: Config, dataset: Dataset, folder: Path | None, overwrite: bool, is_kept: bool = True
) -> Record:
    """Collective. A result that `is_kept` is one that a user may get whole."""
    ringdown = build(config, dataset, may_reduce=True)
    inference = ringdown.problem
    settings = replace(settings_of(config.sampler, config.resampling, inference.ndim), is_kept=is_kept)

    def compute(tasks: Tasks) -> Record:
        return assemble(ringdown, infer(inference, settings, tasks), settings, tasks.timings)

    identity = settings_that_matter(config.to_dict()) | {
        "segments": dataset.fingerprint(),
        "likelihood": probe(inference),
    }
    return produce(job, folder, overwrite, identity, Size(size_of(config)), compute)
