"""`combine`: which events have a ringdown and may be combined; and their combination, its verdict and warnings."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import combinations, product
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi.analyses.census import survey_of
from firefly_mpi.analyses.combining import Combined, Posterior, Spread, combined, likelihoods_of
from firefly_mpi.analyses.fits import checks_of, signal_of
from firefly_mpi.analyses.mocks.statistics import EventAndMocks, catalogue_tests
from firefly_mpi.analyses.posteriors import at_zero, limit_sensitivity, profile_of, profile_on_grid
from firefly_mpi.config import variants
from firefly_mpi.config.documents import changed
from firefly_mpi.config.priors import ParameterSpec
from firefly_mpi.config.settings import Config, parameters_of
from firefly_mpi.config.tables import MERGER_TEMPLATES, POST_MERGER
from firefly_mpi.data.periodograms import SAME_NOISE, Noise, correlation
from firefly_mpi.errors import Caution, InputError, option
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import (
    Agreement,
    Estimate,
    Interval,
    Mocks,
    Modes,
    ModeTest,
    Place,
    Profile,
    Shape,
    Verdict,
)
from firefly_mpi.findings.topics import SampledTest
from firefly_mpi.findings.topics.combination import (
    CatalogueVerdict,
    CombinationFindings,
    CombinedEvent,
    Common,
    Gaussian,
    Mean,
    Population,
    Redrawn,
    Width,
)
from firefly_mpi.findings.topics.relativity import DEVIATIONS, ImrFit, NoImrFit
from firefly_mpi.findings.topics.remnants import WhyNoPostMerger
from firefly_mpi.inference.population import Summary
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.models.priors import distribution, parameter_prior
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.physics.parameters import ANYWHERE, DELTA_F, DELTA_TAU
from firefly_mpi.pipeline.refits import Fit
from firefly_mpi.results import archive, ownership
from firefly_mpi.results.assessment import BEST, Catalogue, Combination, Spectroscopy, write_findings
from firefly_mpi.results.credibility import information
from firefly_mpi.results.loading import as_outcome, as_record
from firefly_mpi.results.record import Record, best_strain
from firefly_mpi.results.summary import describe_column
from firefly_mpi.studies.findings import place_of
from firefly_mpi.studies.spectroscopy.folder import EventFolder
from firefly_mpi.studies.spectroscopy.listing import CatalogueFolder

# Starts are the same if they agree to this share.
_SAME_START = 0.02
# A reference time beyond this is a GPS time, and not one on an axis of the user's own.
_LEAST_GPS_TIME = 1e8
# These keys of an injection leave its source the same.
_NOT_OF_THE_SOURCE = {"start", "noise", "noise_scale", "seed"}
_OF_THE_LISTING = ("event-removed", "event-unlisted")


@dataclass(frozen=True)
class Event:
    """`record` has the samples that the event's findings quote. `noises` are what its best fit leaves.

    `faint_modes` are those whose deviations are combined, though a single run hardly shows them. Its samples are then
    the merger model's. `mocks` are of the combined parameters, and were made by `waveforms`. Samples of a `Finding`
    have its `subject`, and a `prior` that is not the record's. They count as starting at the peak.
    """

    label: str
    record: Record
    noises: list[Noise]
    faint_modes: Modes = ()
    mocks: EventAndMocks | None = None
    waveforms: str = ""
    subject: str = ""
    prior: ParameterPrior | None = None

    @property
    def template(self) -> str:
        """What its samples are by. It is empty for a sum of modes."""
        own = self.record.config["model"].get("template")
        return self.subject or (own if own in MERGER_TEMPLATES else "")

    @cached_property
    def config(self) -> Config:
        return self.record.python_priors.config_from(self.record.config)

    @cached_property
    def posterior(self) -> Posterior:
        return Posterior(self.record.posterior, self.prior or parameter_prior(self.config))

    @property
    def place(self) -> Place:
        """A fit by a template of the merger counts from the peak. Any other finding is from the headline's start."""
        return place_of(self.config, 0.0 if self.subject in MERGER_TEMPLATES else self.config.segment.start)


@dataclass(frozen=True)
class LeftOut:
    """An event with no confirmed ringdown, or one whose test gives no verdict."""

    label: str


def _check_events(events: list[Event], left_out: str) -> None:
    """Refuse those that may not be combined."""
    if len(events) < 2:
        why = f", and these have no confirmed ringdown, or no test: {left_out}" if left_out else ""
        raise InputError(f"combine needs two events or more{why}.")
    for event in events:
        if event.subject and events[0].subject and event.subject != events[0].subject:
            earlier = event if event.subject == POST_MERGER else events[0]
            raise InputError(
                f"{earlier.label}: an earlier release tested its 220 from the peak, and that deviation is another than "
                "today's. Run `spectroscopy` on it again with --overwrite."
            )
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


def _read(given: Any, unnamed: str, names: list[str]) -> Iterator[Event | LeftOut | Caution]:
    outcome = as_outcome(given, "each of the results")
    label = unnamed
    if path := outcome.path:
        label = str(path.parent if path.name in archive.ALL_NAMES else path)
    if isinstance(outcome, Catalogue) and outcome.path:
        _check_catalogue(label, outcome, CatalogueFolder(outcome.path.parent))
        yield from (each.reworded(f"{label}: {each}") for each in outcome.warnings if each.code in _OF_THE_LISTING)
        for name in outcome.findings.events:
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
    names = list(gathered.findings.events)
    moved = [name for name in folder.names() if name not in names]
    moved += [name for name in names if folder.finished(name) is None]
    if moved:
        raise InputError(
            f"{label}: its event {moved[0]} was launched or moved after it was last gathered. When all its jobs have "
            f"ended, run `firefly-mpi gather {label}`."
        )


def _untilted(event: Event, names: list[str]) -> Event:
    """Under a wide prior of its amplitude, a mode that is not there favours whatever deviation hides it best."""
    faint = faint_modes(event.record, names)
    if not faint:
        return event
    if not event.template:
        config = event.config
        free = parameter_prior(config).free
        priors = {each.name: free[each.name] for each in variants.beyond_kerr(config) if each.mode}
        samples = survey_of(config, event.record.dataset, config.model.modes).kerr_test(faint[0], priors, []).samples
        if set(names) <= samples.keys():
            return replace(event, record=replace(event.record, posterior=dict(samples), derived={}), faint_modes=faint)
    raise InputError(
        f"{event.label}: it hardly shows {faint[0]}, so it cannot measure {' and '.join(names)}. Leave it out."
    )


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
    if fit.config.model.has_merger_template:  # Its 22 harmonic is the signal, even if another could take its place.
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
    event, headline = found.findings, found.findings.headline
    if not event.own_fits.are_made:
        raise InputError(f"{label}: its analysis is the quick one. Run the same command without --quick.")
    for finding in event.further:
        for test in finding.sampled_tests():
            if set(names) <= {each.name for each in test.quantities}:
                return _of_sampled_test(label, found, _own_fit(found, folder, BEST), finding.subject, test, names)
    if set(names) <= {each.name for each in DEVIATIONS}:
        return _without_test_of_220(label, event.imr_fit, names)
    if not headline.is_confirmed:
        return LeftOut(label)
    for mode, own in headline.kerr_tests.items():
        if set(names) <= own.test.parameters.keys():
            return _of_kerr_test(label, found, folder, mode, own, names)
    best = _own_fit(found, folder, BEST)
    if not set(names) <= best.exploration.supports.keys():
        groups = [best.exploration.supports, *(own.test.parameters for own in headline.kerr_tests.values())]
        listed = "; or ".join(", ".join(group) for group in groups)
        raise InputError(f"{label}: none of its fits has {' and '.join(names)} free. They have {listed}.")
    return _of_fit(label, best, names)


def _of_kerr_test(label: str, found: Spectroscopy, folder: Path, mode: str, test: ModeTest, names: list[str]) -> Event:
    """The best fit gives the data, and its configuration gains the test's priors. With no samples, `file` serves."""
    samples = found.samples(f"kerr_{mode}")
    if test.file and not samples:
        return _of_fit(label, _own_fit(found, folder, test.file), names)
    best = _own_fit(found, folder, BEST)
    written = changed(
        best.config, variants.with_deviations(best.python_priors.config_from(best.config), mode, test.priors)
    )
    quantities = parameters_of(best.python_priors.config_from(written))
    of_others = {finding.subject for finding in found.findings.further}
    warnings = [each for each in found.warnings if each.subject not in of_others]
    mocks = found.findings.headline.mocks
    return Event(
        label,
        replace(best, posterior=samples, derived={}, warnings=warnings, config=written, quantities=quantities),
        noises_of(best),
        mocks=EventAndMocks.read(found.arrays, names),
        waveforms=mocks.origin.waveforms if isinstance(mocks, Mocks) else "",
    )


def _of_sampled_test(
    label: str, found: Spectroscopy, best: Record, subject: str, test: SampledTest, names: list[str]
) -> Event:
    """The `best` fit of modes gives the data."""
    quantities = best.quantities | {each.name: each for each in test.quantities}
    is_exponential = best.config["model"].get("deviations") == "exponential"
    priors = {}
    for name in names:
        is_unbounded = is_exponential and quantities[name].family in (DELTA_F.name, DELTA_TAU.name)
        domain = ANYWHERE if is_unbounded else quantities[name].domain
        priors[name] = distribution(name, ParameterSpec.model_validate(test.priors[name]), domain)
    warnings = [*best.dataset.warnings, *(each for each in found.warnings if each.subject == subject)]
    return Event(
        label,
        replace(best, posterior=found.samples(test.group), derived={}, warnings=warnings, quantities=quantities),
        noises_of(best),
        mocks=EventAndMocks.read(found.arrays, names, test.mocks_group),
        waveforms=test.waveforms,
        subject=subject,
        prior=ParameterPrior(priors),
    )


def _without_test_of_220(label: str, own: ImrFit | NoImrFit, names: list[str]) -> LeftOut:
    """Only the fit of the whole merger tests 220 itself."""
    if isinstance(own, NoImrFit) and own.why_none is not WhyNoPostMerger.NO_SIGNAL:
        raise InputError(
            f"{label}: it has no fit of its whole merger ({own.why_none}), and only that measures "
            f"{' and '.join(names)}. Run `spectroscopy` with it, or leave this event out."
        )
    if isinstance(own, ImrFit) and not own.why_untested:
        fixed = next(name for name in names if not own.kerr or name not in own.kerr.test.parameters)
        raise InputError(f"{label}: {fixed} was not free there. Give it a range under [prior], or leave that out.")
    return LeftOut(label)


def _own_fit(found: Spectroscopy, folder: Path, name: str) -> Record:
    record = as_record(folder / name)
    if not found.has_fit(name, record):
        raise InputError(f"{folder / name} is not the fit that {found.path} was made with. Run `spectroscopy` again.")
    return record


def _meaning(event: Event) -> tuple[Any, Any, str]:
    model = event.record.config["model"]
    return model.get("deviations", "linear"), model.get("spectrum", "kerr"), event.template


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


def combine_events(results: Sequence[Any], names: list[str], folder: Path | None, overwrite: bool) -> Combination:
    if not 1 <= len(set(names)) == len(names) <= 2:
        raise InputError(f"{option('parameter')}: give one name, or two different ones, such as delta_f_221.")
    every = [each for number, given in enumerate(results, 1) for each in _read(given, f"event {number}", names)]
    events = [each for each in every if isinstance(each, Event)]
    left_out = ", ".join(each.label for each in every if isinstance(each, LeftOut))
    _check_events(events, left_out)
    quantities = events[0].record.quantities
    null = [quantities[name].kerr_value for name in names]
    likelihoods, shared_ranges = likelihoods_of([each.posterior for each in events], names)
    found = combined(likelihoods, shared_ranges, names, null)
    outliers = {name: _outliers(events, name, found.common.means[name].median) for name in names}
    bounds = dict(zip(names, shared_ranges.tolist(), strict=True))
    common = {name: _common(found, name, bounds[name], has_outliers=bool(outliers[name])) for name in names}
    population = {name: _population(found, name, bounds[name]) for name in names}
    findings = CombinationFindings(
        common=Common(common, found.common.credible_level),
        population=Population(population, found.population.credible_level),
        bootstrap={"common": _redrawn(found.common_spread), "population": _redrawn(found.population_spread)},
        null=null,
        bounds=list(bounds.values()),
        events=[_combined_event(found, names, at, event) for at, event in enumerate(events)],
        symbols={name: quantities[name].symbol for name in names},
        judged=_verdict(events, found, returned_prior=all(each.shape is Shape.PRIOR for each in common.values())),
    )
    warnings = [*(each for each in every if isinstance(each, Caution)), *_own_warnings(events, names)]
    if left_out:
        said = f"These have no confirmed ringdown, or no test, and are left out: {left_out}."
        warnings.append(Caution("event-left-out", said))
    warnings += [*_of_faint_modes(events), *_of_starts(events), *_of_priors(events, names), *_of_outliers(outliers)]
    combination = Combination(findings, found.curves, warnings, {})
    if folder is None:
        return combination
    with files.locked(folder):
        ownership.claim_result(Combination.path_in(folder), overwrite)
        written = combination.written(Pool(), folder)
        write_findings(written, folder)
        return written


def _verdict(events: list[Event], found: Combined, returned_prior: bool) -> CatalogueVerdict:
    if found.common.credible_level is None:
        return CatalogueVerdict(Agreement.UNTESTED)
    if lacking := [each.label for each in events if each.mocks is None]:
        return CatalogueVerdict.without_mocks(lacking, len(events))
    tests = catalogue_tests([each.mocks for each in events if each.mocks])
    return CatalogueVerdict.by_mocks(tests, returned_prior, sorted({each.waveforms for each in events}))


def _outliers(events: list[Event], name: str, common: float) -> list[str]:
    """The labels of the events whose samples all lie on one side of the common value."""
    samples = {event.label: event.record.posterior[name] for event in events}
    return [label for label, own in samples.items() if not own.min() <= common <= own.max()]


def _mean(summary: Summary, profile: Profile) -> Mean:
    interval = Interval(*(getattr(summary, each.name) for each in fields(Interval)))
    return Mean(**vars(deciding.estimate(interval, profile)), q90=summary.q90)


def _common(found: Combined, name: str, bounds: Sequence[float], has_outliers: bool) -> Mean:
    axis, shares = found.curves[f"{name}/common"]
    common = _mean(found.common.means[name], profile_on_grid(axis, shares, edges=(bounds[0], bounds[1])))
    return replace(common, shape=Shape.EXTRAPOLATED, peaks=()) if has_outliers else common


def _population(found: Combined, name: str, bounds: Sequence[float]) -> Gaussian:
    low, high = bounds
    means, widths, shares = (found.curves[f"{name}/{key}"] for key in ("mu", "sigma", "population"))
    mu = _mean(found.population.means[name], profile_on_grid(means, shares.sum(axis=1), edges=(low, high)))
    width = found.population.widths[name]
    width_shares = shares.sum(axis=0)
    sigma = Width(
        **vars(width),
        limit_is_the_priors=deciding.is_set_by_the_bound(
            limit_sensitivity(widths, width_shares, width.q90, (high - low) / 2)
        ),
        is_above_zero=deciding.is_above_zero(*at_zero(widths, width_shares)),
    )
    return Gaussian(mu, sigma)


def _redrawn(spread: Spread) -> Redrawn:
    with_widths = {name: {"mu": spread.means[name], "sigma": ends} for name, ends in spread.widths.items()}
    return Redrawn(with_widths or spread.means, spread.credible_level)


def _combined_event(found: Combined, names: list[str], at: int, event: Event) -> CombinedEvent:
    shares = dict(zip(names, found.shares[at].tolist(), strict=True))
    return CombinedEvent(
        event.label, {name: _estimate(event, name) for name in names}, shares, found.levels_without[at]
    )


def _estimate(event: Event, name: str) -> Estimate:
    posterior = event.posterior
    samples = posterior.samples[name]
    nats = information(samples, posterior.prior_draws([name])[:, 0])
    interval = Interval.of(event.record.quantities[name], samples)
    estimate = deciding.estimate(interval, profile_of(samples, posterior.prior_range(name), nats))
    return replace(estimate, injected=describe_column(event.record, name).get("injected"))


def _own_warnings(events: list[Event], names: list[str]) -> Iterator[Caution]:
    for event in events:
        for warning in event.record.warnings:
            if warning.subject == event.subject or warning.subject not in names:
                yield warning.reworded(f"{event.label}: {warning}")


def _of_starts(events: list[Event]) -> Iterator[Caution]:
    """In masses, unless an event has no reference mass."""
    places = [each.place for each in events]
    starts = [each.start_mass for each in places if each.start_mass is not None]
    unit = "M"
    if len(starts) < len(events):
        starts = [each.start_ms for each in places]
        unit = "ms"
    if np.ptp(starts) > _SAME_START * np.abs(starts).max():
        first, last = (f"{starts[at]:z.3g} {unit} ({events[at].label})" for at in np.argsort(starts)[[0, -1]])
        yield Caution(
            "starts-differ",
            f"The events start from {first} to {last}. A sum of modes errs differently at each start, so their "
            "parameters may not measure the same thing. Analyse them from one start, in masses.",
        )


def _of_faint_modes(events: list[Event]) -> Iterator[Caution]:
    for mode in sorted({mode for event in events for mode in event.faint_modes}):
        labels = ", ".join(event.label for event in events if mode in event.faint_modes)
        yield Caution(
            "mode-too-faint",
            f"These runs hardly show {mode}: {labels}. Under its own prior each would favour whatever deviation hides "
            "that mode best. So they were measured again, by the model of `spectroscopy`, and those samples are used.",
            mode,
        )


def _of_priors(events: list[Event], names: list[str]) -> Iterator[Caution]:
    for name in names:
        lows, highs = np.array([event.posterior.prior_range(name) for event in events]).T
        if len(set(lows)) > 1 or len(set(highs)) > 1:
            low = f"{lows.max():g} ({events[lows.argmax()].label})"
            high = f"{highs.min():g} ({events[highs.argmin()].label})"
            yield Caution(
                "priors-differ",
                f"The events' priors of {name} have different ranges. The common value and μ are confined to what they "
                f"all allow, from {low} to {high}. Analyse them with one range.",
                name,
            )


def _of_outliers(outliers: Mapping[str, list[str]]) -> Iterator[Caution]:
    """By parameter, the events whose samples do not reach the common value."""
    for name, labels in outliers.items():
        if labels:
            yield Caution(
                "events-disagree",
                f"The common value of {name} lies beyond every sample of {', '.join(labels)}. "
                "Unless a narrow prior forces that, the events do not share one value: quote the population.",
                name,
            )
