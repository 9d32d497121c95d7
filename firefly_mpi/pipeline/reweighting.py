"""A new prior for a finished analysis, from its result file alone."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi.config.documents import changed
from firefly_mpi.config.settings import Config
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.pipeline.analysis import analyse
from firefly_mpi.pipeline.jobs import Job
from firefly_mpi.pipeline.priors import parameter_prior
from firefly_mpi.results.record import Record


def reweight(job: Job, earlier: Record, config: Config, folder: Path | None, overwrite: bool) -> Record:
    """Collective. `config` is the earlier record's, with another prior."""
    _check_reach(earlier, config)
    return analyse(job, config, _dataset_of(earlier, config), folder, overwrite, earlier)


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


def _check_reach(earlier: Record, config: Config) -> None:
    prior, supports, fixed = parameter_prior(config), earlier.exploration.supports, earlier.exploration.fixed
    remedy = "Run the analysis again with this prior."
    for name, distribution in prior.free.items():
        if name not in supports:
            raise InputError(f"prior.{name}: it was fixed, so a range reaches outside what was sampled. {remedy}")
        (low, high), (sampled_low, sampled_high) = distribution.support(), supports[name]
        slack = 1e-12 * np.nan_to_num(abs(high - low), posinf=0)
        if low < sampled_low - slack or high > sampled_high + slack:
            raise InputError(
                f"prior.{name}: from {low:g} to {high:g} it reaches outside what was sampled, "
                f"{sampled_low:g} to {sampled_high:g}. Narrow it. Or: {remedy}"
            )
    for name in (supports.keys() - prior.free.keys()) | (fixed.keys() | prior.fixed.keys()):
        if name in supports or fixed.get(name) != prior.fixed.get(name):
            raise InputError(f"prior.{name}: this fixed value is outside what was sampled. {remedy}")
