"""A new prior for a finished analysis, from its result file alone."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi.analysis import PathLike, analyse
from firefly_mpi.config import Config
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.output import start_job
from firefly_mpi.parallel.stopping import StopRequest
from firefly_mpi.problem import parameter_prior
from firefly_mpi.results.result import Result
from firefly_mpi.results.storage import load_result
from firefly_mpi.schema.documents import changed


def reweight(
    result: Result | PathLike,
    changes: Mapping[str, Any],
    output: PathLike | None = None,
    *,
    overwrite: bool = False,
    progress: bool = True,
    comm: Any = None,
) -> Result:
    """The posterior and evidence after `changes` to dotted keys under prior or resampling, or to the seed.

    Nothing is sampled again, so the new prior of the non-linear parameters must lie within the one that was sampled.
    The other arguments are those of `run`.
    """
    with start_job(progress, None if output is None else StopRequest(), comm) as job:
        earlier = result if isinstance(result, Result) else job.pool.on_root(lambda: load_result(result))
        config = _new_config(earlier, changes)
        return analyse(
            job, config, _dataset_of(earlier, config), None if output is None else Path(output), overwrite, earlier
        )


def _dataset_of(earlier: Result, config: Config) -> Dataset:
    """Files of format 1 hold filtered strain without the raw strain that would tell what the filters did."""
    dataset = earlier._dataset
    was_filtered = dataset.off_source and config.conditioning.f_min
    if not was_filtered or dataset.unfiltered or any(each.code == "filter-unmeasured" for each in dataset.warnings):
        return dataset
    text = (
        "This result comes from an earlier version, whose noise model trusted the frequencies that the high-pass "
        "filter changed. That can bias the remnant and fake an overtone. Run the analysis again."
    )
    return replace(dataset, warnings=(*dataset.warnings, Caution("filter-unmeasured", text)))


def _new_config(earlier: Result, changes: Mapping[str, Any]) -> Config:
    if earlier.config.get("sampler", {}).get("method") == "full" or "model" not in earlier.config:
        raise InputError(
            f"{earlier.path or 'this result'} comes from full-parameter sampling or from templates given in Python, "
            "so it cannot be reweighted. Run the analysis with the new prior."
        )
    for key in changes:
        if key.partition(".")[0] not in ("prior", "resampling", "seed"):
            raise InputError(f"{key}: reweighting can change only prior, resampling and seed. Run the analysis again.")
    config = Config(**changed(earlier.config, changes))
    prior, supports, fixed = parameter_prior(config), earlier._sampling["supports"], earlier._sampling["fixed"]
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
    return config
