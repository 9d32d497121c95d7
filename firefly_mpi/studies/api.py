"""Studies from Python. Under mpirun every rank makes the same call, and whole analyses are dealt out to the ranks."""

from collections.abc import Callable, Sequence
from pathlib import Path

from firefly_mpi.analysis import PathLike, as_config
from firefly_mpi.config import Config
from firefly_mpi.output import start_job
from firefly_mpi.parallel.stopping import StopRequest
from firefly_mpi.studies.calibration import calibration_plan
from firefly_mpi.studies.folder import StudyFolder
from firefly_mpi.studies.gathering import gather
from firefly_mpi.studies.plans import Plan, scan_plan, trials_plan
from firefly_mpi.studies.running import run_members
from firefly_mpi.studies.study import Study


def _study(
    planner: Callable[[Config], Plan], config: Config | PathLike, output: PathLike, overwrite: bool, progress: bool
) -> Study:
    with start_job(progress, StopRequest()) as job:
        folder = StudyFolder(Path(output))
        run_members(job, planner(as_config(job, config)), folder, overwrite, (0, 1), None)
        return gather(job.pool, folder)


def scan(
    config: Config | PathLike,
    output: PathLike,
    *,
    starts: Sequence[float],
    modes: Sequence[Sequence[str | int]] = (),
    overwrite: bool = False,
    progress: bool = True,
) -> Study:
    """Analyse from each start, with each set of `modes`. A second call runs only the members that are not done."""
    return _study(lambda settings: scan_plan(settings, starts, modes), config, output, overwrite, progress)


def trials(
    config: Config | PathLike,
    output: PathLike,
    *,
    count: int,
    fresh_noise: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> Study:
    """Repeat an analysis with independent seeds, on the same data or on fresh simulated noise."""
    return _study(lambda settings: trials_plan(settings, count, fresh_noise), config, output, overwrite, progress)


def calibrate(
    config: Config | PathLike,
    output: PathLike,
    *,
    count: int,
    noise_scale: float = 1.0,
    overwrite: bool = False,
    progress: bool = True,
) -> Study:
    """Analyse injections drawn from the prior, in noise of `noise_scale` times the stated amplitude."""
    return _study(lambda settings: calibration_plan(settings, count, noise_scale), config, output, overwrite, progress)
