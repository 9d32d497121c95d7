"""The events that `combine` is given: which have a ringdown, and whether they may be combined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi.config import variants
from firefly_mpi.config.base import POST_MERGER
from firefly_mpi.config.documents import changed
from firefly_mpi.config.settings import Config, parameters_of
from firefly_mpi.data.shared_noise import SAME_NOISE, Noise, correlation
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.findings import deciding
from firefly_mpi.findings.headline import survey_of
from firefly_mpi.findings.measuring.fits import checks_of, signal_of
from firefly_mpi.findings.measuring.mocks.catalogues import POST_MERGER_GROUP, EventAndMocks
from firefly_mpi.findings.records import Modes, Place, Verdict
from firefly_mpi.findings.wording import post_merger
from firefly_mpi.inference.priors.joint import ParameterPrior
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.physics.parameters import DELTA_F, DELTA_TAU
from firefly_mpi.pipeline.combining import Posterior
from firefly_mpi.pipeline.priors import parameter_prior, post_merger_prior
from firefly_mpi.pipeline.refits import Fit
from firefly_mpi.results import archive
from firefly_mpi.results.loading import as_outcome, as_record
from firefly_mpi.results.record import Record
from firefly_mpi.results.spectroscopy import BEST, Catalogue, Spectroscopy
from firefly_mpi.results.waveforms import best_strain
from firefly_mpi.studies.findings import place_of
from firefly_mpi.studies.spectroscopy.folder import EventFolder
from firefly_mpi.studies.spectroscopy.listing import CatalogueFolder

# A reference time beyond this is a GPS time, and not one on an axis of the user's own.
_LEAST_GPS_TIME = 1e8
# These keys of an injection leave its source the same.
_NOT_OF_THE_SOURCE = {"start", "noise", "noise_scale", "seed"}
_OF_220 = {each.name: each for each in (DELTA_F.of(FUNDAMENTAL), DELTA_TAU.of(FUNDAMENTAL))}
_OF_THE_LISTING = ("event-removed", "event-unlisted")


@dataclass(frozen=True)
class Event:
    """`record` has the samples that the event's findings quote. `noises` are what its best fit leaves.

    `faint_modes` are those whose deviations are combined, though a single run hardly shows them. Its samples are then
    the merger model's. `mocks` are of the combined parameters, and were made by `waveforms`. `prior` is
    that of the samples, if they are of the post-merger headline, which starts at the peak and has no record of its own.
    """

    label: str
    record: Record
    noises: list[Noise]
    faint_modes: Modes = ()
    mocks: EventAndMocks | None = None
    waveforms: str = ""
    prior: ParameterPrior | None = None

    @property
    def is_post_merger(self) -> bool:
        return self.prior is not None or self.record.config["model"].get("template") == POST_MERGER

    @cached_property
    def config(self) -> Config:
        return self.record.python_priors.config_from(self.record.config)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.record.posterior, self.prior or parameter_prior(self.config))

    @property
    def place(self) -> Place:
        return place_of(self.config, 0.0 if self.prior else self.config.segment.start)


@dataclass(frozen=True)
class LeftOut:
    """An event with no confirmed ringdown."""

    label: str


def admitted(results: Sequence[Any], names: list[str]) -> tuple[list[Event], list[str], list[Caution]]:
    """The events to combine, the labels of those that are left out, and the warnings of what catalogues lack."""
    every = [each for number, given in enumerate(results, 1) for each in _read(given, f"event {number}", names)]
    events = [each for each in every if isinstance(each, Event)]
    left_out = [each.label for each in every if isinstance(each, LeftOut)]
    if len(events) < 2:
        why = f", and these have no confirmed ringdown: {', '.join(left_out)}" if left_out else ""
        raise InputError(f"combine needs two events or more{why}.")
    for event in events:
        if _meaning(event) != _meaning(events[0]):
            raise InputError(
                f"{event.label}: its model.deviations or model.spectrum or model.template is not that of "
                f"{events[0].label}. Use the same."
            )
    for one, other in combinations(events, 2):
        if _are_one_event(one, other):
            raise InputError(
                f"{one.label} and {other.label} are of the same event, which would count twice. Leave one out."
            )
    return events, left_out, [each for each in every if isinstance(each, Caution)]


def _read(given: Any, unnamed: str, names: list[str]) -> Iterator[Event | LeftOut | Caution]:
    outcome = as_outcome(given, "each of the results")
    label = _label(outcome.path) if outcome.path else unnamed
    if isinstance(outcome, Catalogue) and outcome.path:
        _check_catalogue(label, outcome, CatalogueFolder(outcome.path.parent))
        yield from (each.reworded(f"{label}: {each}") for each in outcome.warnings if each.code in _OF_THE_LISTING)
        for name in outcome.statistics["events"]:
            yield from _read(outcome.path.parent / name, name, names)
    elif isinstance(outcome, Spectroscopy) and outcome.path:
        if EventFolder(outcome.path.parent).is_being_redone(outcome):
            raise InputError(f"{label}: its last launch, with other options, is not finished. Run that command again.")
        yield _of_spectroscopy(label, outcome, outcome.path.parent, names)
    else:
        record = as_record(outcome if isinstance(outcome, Record) else given, "each of the results")
        event = _of_fit(label, record, names)
        yield _untilted(event, names) if has_ringdown(record) else LeftOut(label)


def _check_catalogue(label: str, gathered: Catalogue, folder: CatalogueFolder) -> None:
    """No event may be left out silently, or count with an analysis that is no longer wanted."""
    if gathered.failed:
        raise InputError(f"{label}: its event {gathered.failed[0]} failed. Mend that, or name the others' folders.")
    names = list(gathered.statistics["events"])
    changed = [name for name in folder.names() if name not in names]
    changed += [name for name in names if folder.finished(name) is None]
    if changed:
        raise InputError(
            f"{label}: its event {changed[0]} was launched or moved after it was last gathered. When all its jobs have "
            f"ended, run `firefly-mpi gather {label}`."
        )


def _untilted(event: Event, names: list[str]) -> Event:
    """Under a wide prior of its amplitude, a mode that is not there favours whatever deviation hides it best."""
    faint = faint_modes(event.record, names)
    if not faint:
        return event
    if event.is_post_merger:
        raise _too_faint(event, faint, names)
    config = event.config
    free = parameter_prior(config).free
    priors = {each.name: free[each.name] for each in variants.beyond_kerr(config) if each.mode}
    samples = survey_of(config, event.record.dataset, config.model.modes).kerr_test(faint[0], priors, []).samples
    if not set(names) <= samples.keys():
        raise _too_faint(event, faint, names)
    return replace(event, record=replace(event.record, posterior=dict(samples), derived={}), faint_modes=faint)


def _too_faint(event: Event, faint: Modes, names: list[str]) -> InputError:
    return InputError(
        f"{event.label}: it hardly shows {faint[0]}, so it cannot measure {' and '.join(names)}. Leave it out."
    )


def _label(path: Path) -> str:
    return str(path.parent if path.name in archive.ALL_NAMES else path)


def has_ringdown(record: Record) -> bool:
    """As its own findings say."""
    fit = Fit.of(record)
    return deciding.trust(signal_of(fit), checks_of(fit)).verdict is Verdict.FOUND


def faint_modes(record: Record, names: list[str]) -> Modes:
    """Among the modes that these parameters belong to. A run's only mode is its ringdown."""
    fit = Fit.of(record)
    if len(fit.labels) == 1:
        return ()

    def ln_bayes_factor(label: str) -> float:
        return fit.ln_evidence - fit.refit(variants.without_mode(fit.config, label)).ln_evidence

    owners = {record.quantities[name].mode for name in names}
    if fit.config.model.is_post_merger:  # Its 22 harmonic is the signal, even if another could take its place.
        owners.discard(FUNDAMENTAL)
    return tuple(
        label for label in fit.labels if label in owners and deciding.is_too_faint_to_combine(ln_bayes_factor(label))
    )


def noises_of(record: Record) -> list[Noise]:
    signals = best_strain(record)
    segments = record.dataset.segments
    return [Noise(each.whitener.whiten(each.strain - signals[name]), each.interval) for name, each in segments.items()]


def _of_fit(label: str, record: Record, names: list[str]) -> Event:
    free = record.exploration.supports
    for name in names:
        if name not in free or not record.dataset.segments:
            raise InputError(
                f"{label}: {name} is no free non-linear parameter of a ringdown there. It has {', '.join(free)}."
            )
    return Event(label, record, noises_of(record))


def _of_spectroscopy(label: str, found: Spectroscopy, folder: Path, names: list[str]) -> Event | LeftOut:
    if set(names) <= _OF_220.keys():
        return _of_post_merger(label, found, folder, names)
    if found.statistics.get("signal", {}).get("verdict", Verdict.FOUND) != Verdict.FOUND:
        return LeftOut(label)
    for mode, test in found.statistics["kerr_tests"].items():
        if not set(names) <= test["parameters"].keys():
            continue
        if test["file"]:
            event = _of_fit(label, _own_fit(found, folder, test["file"]), names)
        else:
            event = _of_test_with_no_fit(label, _own_fit(found, folder, BEST), mode, test.get("priors"))
        samples = found.samples(f"kerr_{mode}")
        if not samples:  # Release 0.2 quoted that fit's own samples, and kept no others.
            return event
        return replace(
            event,
            record=replace(event.record, posterior=samples, derived={}, warnings=_of_the_modes(found.warnings)),
            mocks=EventAndMocks.read(found.arrays, names),
            waveforms=found.statistics.get("mocks", {}).get("waveforms", ""),
        )
    best = _own_fit(found, folder, BEST)
    if not set(names) <= best.exploration.supports.keys():
        groups = [best.exploration.supports, *(test["parameters"] for test in found.statistics["kerr_tests"].values())]
        listed = "; or ".join(", ".join(group) for group in groups)
        raise InputError(f"{label}: none of its fits has {' and '.join(names)} free. They have {listed}.")
    return _of_fit(label, best, names)


def _of_post_merger(label: str, found: Spectroscopy, folder: Path, names: list[str]) -> Event | LeftOut:
    """Only the post-merger headline tests 220 itself. The best fit of modes gives the data."""
    own = found.statistics.get("post_merger", {"why_none": "it is of an earlier release"})
    if "why_none" in own:
        raise InputError(
            f"{label}: it has no post-merger headline ({own['why_none']}), and only that measures "
            f"{' and '.join(names)}. Run `spectroscopy` with it, or leave this event out."
        )
    if own["signal"]["verdict"] != Verdict.FOUND:
        return LeftOut(label)
    if fixed := [name for name in names if name not in own["kerr"].get("parameters", ())]:
        raise InputError(f"{label}: {fixed[0]} was not free there. Give it a range under [prior], or leave that out.")
    best = _own_fit(found, folder, BEST)
    samples = found.samples(f"kerr_{FUNDAMENTAL}")
    warnings = [*best.dataset.warnings, *(each for each in found.warnings if each.subject == post_merger.SUBJECT)]
    is_exponential = best.config["model"].get("deviations") == "exponential"
    return Event(
        label,
        replace(best, posterior=samples, derived={}, warnings=warnings, quantities=best.quantities | _OF_220),
        noises_of(best),
        mocks=EventAndMocks.read(found.arrays, names, POST_MERGER_GROUP),
        waveforms=own["mocks"].get("waveforms", ""),
        prior=post_merger_prior({name: own["priors"][name] for name in names}, (), is_exponential),
    )


def _own_fit(found: Spectroscopy, folder: Path, name: str) -> Record:
    record = as_record(folder / name)
    if not found.has_fit(name, record):
        raise InputError(f"{folder / name} is not the fit that {found.path} was made with. Run `spectroscopy` again.")
    return record


def _of_the_modes(warnings: Sequence[Caution]) -> list[Caution]:
    return [each for each in warnings if each.subject != post_merger.SUBJECT]


def _of_test_with_no_fit(label: str, best: Record, mode: str, priors: dict[str, Any] | None) -> Event:
    """The best fit gives the data, and its configuration gains the test's priors."""
    if priors is None:
        raise InputError(f"{label}: its test of {mode} is of an earlier release. Run `spectroscopy` again.")
    written = changed(best.config, variants.with_deviations(best.python_priors.config_from(best.config), mode, priors))
    quantities = parameters_of(best.python_priors.config_from(written))
    return Event(label, replace(best, config=written, quantities=quantities), noises_of(best))


def _meaning(event: Event) -> tuple[Any, Any, bool]:
    model = event.record.config["model"]
    return model.get("deviations", "linear"), model.get("spectrum", "kerr"), event.is_post_merger


def _are_one_event(one: Event, other: Event) -> bool:
    """Two different injections are two events, even in the same noise."""
    if one.record.dataset.data_id == other.record.dataset.data_id:
        return True
    injection = _injected_source(one.record)
    if injection != _injected_source(other.record):
        return False
    if injection is None and _overlap_in_gps_time(one.record, other.record):
        return True
    return any(correlation(*pair) > SAME_NOISE for pair in product(one.noises, other.noises))


def _injected_source(record: Record) -> dict[str, Any] | None:
    injection = record.config.get("injection")
    return injection and {key: value for key, value in injection.items() if key not in _NOT_OF_THE_SOURCE}


def _overlap_in_gps_time(*records: Record) -> bool:
    """That also tells one event's two detectors, each analysed alone."""
    segments = [each.config["segment"] for each in records]
    times = [each["reference_time"] for each in segments]
    return min(times) > _LEAST_GPS_TIME and bool(np.ptp(times) < max(each["duration"] for each in segments))
