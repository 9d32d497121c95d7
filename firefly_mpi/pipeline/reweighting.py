"""A new prior for a finished analysis, from its result file alone."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from firefly_mpi.config.documents import changed
from firefly_mpi.config.settings import Config
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.pipeline.analysis import analyse
from firefly_mpi.pipeline.jobs import Job
from firefly_mpi.pipeline.priors import parameter_prior
from firefly_mpi.results.record import Record


def reweight(job: Job, earlier: Record, config: Config, folder: Path | None, overwrite: bool) -> Record:
    """Collective. `config` is the earlier record's, with another prior.

    The data are the record's own, and the samples are drawn anew. Under another prior the posterior may lie where the
    old samples never went, and nothing in them would tell.
    """
    _check_fixed(earlier, config)
    return analyse(job, config, _dataset_of(earlier, config), folder, overwrite)


def _dataset_of(earlier: Record, config: Config) -> Dataset:
    """Files of format 1 hold filtered strain without the raw strain that would tell what the filters did."""
    dataset = earlier.dataset
    was_filtered = dataset.off_source and config.conditioning.f_min
    if not was_filtered or dataset.unfiltered or any(each.code == "filter-unmeasured" for each in dataset.warnings):
        return dataset
    text = (
        "This result comes from an earlier version, whose noise model trusted the frequencies that the high-pass "
        "filter changed. That can bias the remnant and fake an overtone. Run the analysis again."
    )
    return replace(dataset, warnings=(*dataset.warnings, Caution("filter-unmeasured", text)))


def new_config(earlier: dict[str, Any], changes: Mapping[str, Any]) -> Config:
    """From the configuration of a result or a study."""
    if earlier.get("sampler", {}).get("method") == "full" or "model" not in earlier:
        raise InputError(
            "this result comes from full-parameter sampling or from templates given in Python, "
            "so it cannot be reweighted. Run the analysis with the new prior."
        )
    document = changed(earlier, changes)
    for key in changes:
        if key.partition(".")[0] not in ("prior", "resampling", "seed"):
            raise InputError(f"{key}: reweighting can change only prior, resampling and seed. Run the analysis again.")
    return Config(**document)


def _check_fixed(earlier: Record, config: Config) -> None:
    """A fixed angle may have placed the segments or made the injection, so what is fixed must stay as it was."""
    prior = parameter_prior(config)
    fixed = earlier.exploration.fixed
    remedy = "Run the analysis again with this prior."
    for name in prior.free.keys() - earlier.exploration.supports.keys():
        raise InputError(f"prior.{name}: it was fixed, so a range reaches outside what was sampled. {remedy}")
    for name in fixed.keys() | prior.fixed.keys():
        if name not in fixed and name in earlier.exploration.supports:
            raise InputError(f"prior.{name}: it was free, and reweighting cannot fix a parameter. {remedy}")
        if fixed.get(name) != prior.fixed.get(name):
            raise InputError(f"prior.{name}: this fixed value is outside what was sampled. {remedy}")
