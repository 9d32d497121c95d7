"""Studies from Python. Under mpirun every rank makes the same call, and whole analyses are dealt out to the ranks."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

from firefly_mpi._util.arguments import PathLike, as_path
from firefly_mpi.api.arguments import ConfigLike, as_config, job_for
from firefly_mpi.api.study import Study, as_study
from firefly_mpi.config.python_priors import PythonPriors
from firefly_mpi.studies.folder import StudyFolder
from firefly_mpi.studies.gathering import gather
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.running import Runner


def run_study(
    kind: str, config: ConfigLike, output: PathLike, overwrite: bool, progress: bool, summary_only: bool, **options: Any
) -> Study:
    """Run and gather a study of any kind. `options` are the kind's own."""
    folder = StudyFolder(as_path(output, "output"))
    with job_for(folder.path, progress, None) as job:
        plan = kind_named(kind).plan(as_config(config, job.pool), **options)
        Runner.admitted(job, plan, folder, overwrite, summary_only=summary_only).run(plan.members)
        return as_study(gather(job.pool, folder, PythonPriors.of(plan.config)))


def scan(
    config: ConfigLike,
    output: PathLike,
    *,
    starts: Sequence[float],
    modes: Sequence[Sequence[str | int]] = (),
    overwrite: bool = False,
    progress: bool = True,
    summary_only: bool = False,
) -> Study:
    """Analyse from each start, with each set of modes.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        output: the study's folder. A second call runs only the members that are not done.
        starts: in the unit of `segment.start`.
        modes: sets of modes, as ``[[220], [220, 221]]``. Bayes factors are against the first. By default, the model's.
        overwrite: whether to replace another study, or this one if it is finished.
        progress: whether to show progress on standard error.
        summary_only: whether members keep only their row of the table, and no samples, for very large studies.

    Returns:
        The gathered study, on every rank.
    """
    if (
        isinstance(modes, list | tuple)
        and len(modes) > 1
        and all(re.fullmatch(r"[-\dx]+", str(each)) for each in modes)
    ):
        warnings.warn(f"modes={modes} fits each mode alone. To fit them together, write [{list(modes)}].", stacklevel=2)
    return run_study("scan", config, output, overwrite, progress, summary_only, starts=starts, modes=modes)


def trials(
    config: ConfigLike,
    output: PathLike,
    *,
    count: int,
    fresh_noise: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    summary_only: bool = False,
) -> Study:
    """Repeat an analysis with independent seeds.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        output: the study's folder. A second call runs only the members that are not done.
        count: the number of trials.
        fresh_noise: whether each trial of an injection gets new simulated noise.
        overwrite: whether to replace another study, or this one if it is finished.
        progress: whether to show progress on standard error.
        summary_only: whether members keep only their row of the table, and no samples, for very large studies.

    Returns:
        The gathered study, on every rank.
    """
    return run_study("trials", config, output, overwrite, progress, summary_only, count=count, fresh_noise=fresh_noise)


def calibrate(
    config: ConfigLike,
    output: PathLike,
    *,
    count: int,
    noise_scale: float = 1.0,
    overwrite: bool = False,
    progress: bool = True,
    summary_only: bool = False,
) -> Study:
    """Test the credible intervals on injections drawn from the prior.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        output: the study's folder. A second call runs only the members that are not done.
        count: the number of injections.
        noise_scale: the amplitude of the simulated noise, over that which the analysis assumes.
        overwrite: whether to replace another study, or this one if it is finished.
        progress: whether to show progress on standard error.
        summary_only: whether members keep only their row of the table, and no samples, for very large studies.

    Returns:
        The gathered study, on every rank.
    """
    return run_study(
        "calibration", config, output, overwrite, progress, summary_only, count=count, noise_scale=noise_scale
    )
