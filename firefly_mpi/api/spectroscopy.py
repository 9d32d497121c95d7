"""An event's whole analysis, several events together, a forecast, and a Bayes factor's false-alarm probability."""

from collections.abc import Iterable, Sequence
from numbers import Integral, Real

from firefly_mpi.api.configuration import ConfigLike, as_config, job_for
from firefly_mpi.completion.completing import at_any_distance
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import InputError, PathLike, as_path, check_type, option, optional_path, suggestion
from firefly_mpi.pipeline.analysis import load_dataset
from firefly_mpi.pipeline.background import BackgroundStep, measure_background
from firefly_mpi.results.assessment import Background, Catalogue, Combination, Forecast, Spectroscopy
from firefly_mpi.results.loading import Outcome
from firefly_mpi.studies.combination import combine_events
from firefly_mpi.studies.forecast import make_forecast
from firefly_mpi.studies.plans import ModeSet, changes_for_each, mode_labels
from firefly_mpi.studies.spectroscopy.catalogue import Request, analyse_events


def spectroscopy(
    config: ConfigLike | Sequence[ConfigLike], output: PathLike, *, overwrite: bool = False, progress: bool = True
) -> Spectroscopy | Catalogue:
    """Scan, rank the models, test Kerr, count false alarms and vary the settings. `report` draws what it returns.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file; or a list of those, for a catalogue.
        output: the folder. A second call resumes there, follows a changed [spectroscopy] table, or adds events.
        overwrite: whether to replace another analysis, or this one if it is finished.
        progress: whether to show progress on standard error.

    Returns:
        The event's findings, or the catalogue's, on every rank. Its `statistics` is what findings.json holds.
    """
    folder = as_path(output, "output")
    is_catalogue = isinstance(config, list | tuple)
    given = config if isinstance(config, list | tuple) else [config]
    with job_for(folder, progress, None) as job:
        return analyse_events(job, Request(given, as_config, folder, overwrite, is_catalogue))


def combine(
    *results: Outcome | PathLike,
    parameters: Sequence[str] | str,
    output: PathLike | None = None,
    overwrite: bool = False,
) -> Combination:
    """One value that several events share, and the Gaussian population that they come from.

    Args:
        *results: results in which the parameters are free, events' whole analyses, or catalogues; or their paths.
        parameters: one or two names, such as "delta_f_221" and "delta_tau_221".
        output: a folder for combination.h5, findings.json and findings.tex. With none, nothing is written.
        overwrite: whether to replace a combination that is in that folder.

    Returns:
        The combination. Its `statistics` has `verdict`, `common`, `population`, `events` and `bootstrap`.
    """
    check_type(parameters, Iterable, "parameters", "a name or a list of names")
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names:
        check_type(name, str, "each of the parameters", "a name")
    return combine_events(results, names, optional_path(output, "output"), overwrite)


def forecast(
    config: ConfigLike,
    output: PathLike | None = None,
    *,
    snr: Iterable[float] | float,
    count: int = 200,
    overwrite: bool = False,
    progress: bool = True,
) -> Forecast:
    """What the census would find of an injection at each SNR, and how well it would measure the remnant.

    Args:
        config: a Config with an injection, a dictionary of its tables, or the path of a TOML file.
        output: a folder for forecast.h5 and for a checkpoint, from which the same call resumes. With none, nothing is
            written.
        snr: one network SNR or several, in the configuration's segment.
        count: the number of noises.
        overwrite: whether to replace a forecast that is in that folder.
        progress: whether to show progress on standard error.

    Returns:
        The forecast, on every rank. Its `statistics` has `rows`, one for each SNR, and `snr_needed`.
    """
    snrs = list(snr) if isinstance(snr, Iterable) else [snr]
    for each in snrs:
        check_type(each, Real, "snr", "a number or a list of numbers")
    check_type(count, Integral, "count", "a whole number")
    folder = optional_path(output, "output")
    with job_for(folder, progress, None) as job:
        chosen = as_config(config, job.pool, at_any_distance)
        return make_forecast(job, chosen, list(map(float, snrs)), int(count), folder, overwrite)


_NOISES, _MOST_DRAWS = ("gaussian", "off-source"), 200_000_000


def background(
    config: ConfigLike,
    output: PathLike | None = None,
    *,
    modes: Sequence[ModeSet],
    count: int = 100_000,
    noise: str = "gaussian",
    overwrite: bool = False,
    progress: bool = True,
) -> Background:
    """How often noise alone would favour the larger of two models as much as the event does.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        output: a folder for background.h5 and for a checkpoint, from which the same call resumes. With none, nothing
            is written.
        modes: two sets of modes, as ``[[220], [220, 221]]``. The draws hold the smaller, from its posterior.
        count: the number of draws.
        noise: "gaussian", or "off-source" for the recording's own.
        overwrite: whether to replace a background that is in that folder.
        progress: whether to show progress on standard error.

    Returns:
        The background, on every rank. Its `statistics` has `ln_bayes_factor`, `p_value` and `significance`.
    """
    folder = optional_path(output, "output")
    with job_for(folder, progress, None) as job:
        configs = two_models(as_config(config, job.pool), modes, count, noise)
        step = BackgroundStep.of(job, configs, load_dataset(job, configs[1]), count, noise)
        return measure_background(job, step, folder, overwrite)


def two_models(config: Config, modes: Sequence[ModeSet], count: int, noise: str) -> tuple[Config, Config]:
    """The configurations of the smaller and the larger model, once the options are checked."""
    check_type(count, Integral, "count", "a whole number")
    check_type(modes, list | tuple, "modes", "a list of two sets of modes")
    if not 1 <= count <= _MOST_DRAWS:
        raise InputError(f"{option('count')}: give 1 to {_MOST_DRAWS} draws, not {count}.")
    if noise not in _NOISES:
        raise InputError(f"{option('noise')}: {noise!r} is not known. {suggestion(str(noise), _NOISES)}")
    sets = sorted(map(mode_labels, modes), key=len)
    if len(sets) != 2 or set(sets[0]) == set(sets[1]):
        raise InputError(f"{option('modes')}: give two different sets of modes, such as 220 and 220,221.")
    smaller, larger = map(config.replace, changes_for_each(config, sets))
    return smaller, larger
