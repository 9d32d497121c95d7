"""From records to the JSON that users get. docs/findings.md and docs/spectroscopy.md list the keys."""

from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from firefly_mpi.errors import Caution
from firefly_mpi.findings.deciding import FOUND_PROBABILITY, HINT_PROBABILITY, estimate
from firefly_mpi.findings.records import (
    Agreement,
    Calibration,
    CatalogueTests,
    CensusSweep,
    Checks,
    EventFindings,
    FitFindings,
    Headline,
    KerrFinding,
    Mocks,
    ModeFinding,
    ModeOverStarts,
    Modes,
    NoMocks,
    Place,
    Pooled,
    PostMergerHeadline,
    PValue,
    Remnant,
    ScanFindings,
    Shape,
    Signal,
    StartFindings,
    Trust,
    Variation,
    WhyNoPostMerger,
)
from firefly_mpi.findings.wording import catalogues, event_tables, events, fits, post_merger
from firefly_mpi.physics.parameters import FINAL_MASS
from firefly_mpi.results.findings import LEARNT, Findings

Document = dict[str, Any]
_UNTESTED = {"verdict": Agreement.UNTESTED.value, "p_value": None}


def of_fit(found: FitFindings, file: str | None) -> Findings:
    document: Document = {"file": file, **_signal(found.signal, found.checks, found.trust)}
    document["remnant"] = _remnant(found.remnant)
    document["modes"] = {label: _mode(mode) for label, mode in found.modes.items()}
    document["returned_prior"] = found.returned_prior
    if found.kerr:
        document["kerr"] = _kerr(found.kerr)
    return Findings(document | _said(fits.fit_sentences(found), found.warnings), fits.fit_tables(found))


def of_scan(scan: ScanFindings, file: str) -> Findings:
    sentences = list(fits.scan_sentences(scan)) or ["This scan keeps no samples, so only its evidences are known."]
    return Findings({"file": file, **_scan(scan), **_said(sentences, scan.warnings)}, fits.scan_tables(scan))


def of_event(
    event: EventFindings, kerr_sources: Mapping[str, Document], post_merger_priors: Mapping[str, Any] | None = None
) -> Document:
    """`kerr_sources` has, for each Kerr test, its `priors` and the `file` of that test under the user's own."""
    document = {"start": asdict(event.place), **_headline(event.headline, kerr_sources)}
    document |= {
        "modes": {label: _mode_of_event(event, label) for label in event.modes},
        "scan": _scan(event.scan),
        "peak_uncertainty_ms": event.peak_uncertainty_ms,
        "ranking": [asdict(each) for each in event.ranking],
        "starts": event.starts,
        "models_tried": len(event.ranking),
        "fits_tried": event.fits_tried,
        "robustness": [_variation(each) for each in event.robustness],
        "sentences": [*events.event_sentences(event), *post_merger.sentences(event.post_merger)],
        "tables": event_tables.event_tables(event) | post_merger.tables(event.post_merger),
        "post_merger": _post_merger(event.post_merger, post_merger_priors or {}),
    }
    if event.quoted_fit:
        document["quoted_fit"] = asdict(event.quoted_fit)
    if event.sweep:
        document["sweep"] = _sweep(event.sweep)
    if event.pooled:
        document["pooled"] = _pooled(event.pooled)
    if event.area_law:
        document["area_law"] = asdict(event.area_law) | {"after": event.area_law.after.described}
    return document


def of_catalogue(tests: CatalogueTests, verdict: Agreement, waveforms: list[str]) -> Document:
    """Its own `p_value` is over both of its tests."""
    named = {"common": tests.common, "population": tests.population}
    by_test = {name: _p_value(each.calibration.own) for name, each in named.items()}
    return _p_value(tests.worst.over_tests) | {
        "verdict": verdict.value,
        "verdict_in_words": catalogues.by_mocks(verdict, tests, waveforms),
        "tests_made": tests.worst.tests,
        "tests": by_test,
        "waveforms": waveforms,
    }


def _said(sentences: Iterable[str], warnings: list[Caution]) -> Document:
    return {"sentences": list(sentences), "warnings": warnings, "warning_codes": [each.code for each in warnings]}


def _signal(signal: Signal, checks: Checks, trust: Trust) -> Document:
    return {
        "signal": asdict(signal) | {"verdict": trust.verdict.value},
        "coherence": asdict(checks.coherence),
        "residual": asdict(checks.residual) if checks.residual else None,
    }


def _remnant(remnant: Remnant) -> Document:
    return {name: each.described for name, each in remnant.items()}


def _place(place: Place | None) -> Document | None:
    return asdict(place) if place else None


def _mode(mode: ModeFinding) -> Document:
    document = asdict(mode.evidence)
    document["verdict"] = mode.verdict.value
    document["upper_limit"] = mode.upper_limit
    document["limit_is_the_priors"] = mode.limit_is_the_priors
    return document


def _kerr(finding: KerrFinding) -> Document:
    parameters = {}
    for name, each in finding.test.parameters.items():
        parameters[name] = estimate(each.interval, each.profile).described | {
            "limit": each.limit,
            "is_one_sided": each.is_one_sided,
            "information": each.profile.information,
            "returned_prior": finding.shapes[name] is Shape.PRIOR,
        }
    verdict = {"verdict": finding.verdict.value, "parameters": parameters}
    return asdict(finding.test) | verdict | _calibration(finding.calibration)


def _p_value(p_value: PValue) -> Document:
    return {
        "p_value": p_value.value,
        "p_value_interval": list(p_value.interval),
        "mocks": p_value.mocks,
        "mocks_worse": p_value.worse,
    }


def _calibration(calibration: Calibration | None) -> Document:
    if calibration is None:
        return {"p_value": None}
    return _p_value(calibration.own) | {
        "tests_made": calibration.tests,
        "p_value_over_tests": calibration.over_tests.value,
        "p_value_over_tests_interval": list(calibration.over_tests.interval),
    }


def _mocks(mocks: Mocks | NoMocks, missing: Modes = ()) -> Document:
    if isinstance(mocks, NoMocks):
        return {"count": 0, "why_none": mocks.why.value}
    false_alarms = {label: asdict(each) | _p_value(each.p_value) for label, each in mocks.false_alarms.items()}
    predictions = {}
    for label, each in mocks.predictions.items():
        predictions[label] = asdict(each) | {"as_weak": _calibration(each.as_weak)}
        predictions[label]["is_missing"] = label in missing
    origin = asdict(mocks.origin) | {"basis": mocks.origin.basis.value}
    origin |= {"p_value": mocks.worst and mocks.worst.over_tests.value, "not_modelled": list(mocks.not_modelled)}
    return origin | {"false_alarms": false_alarms, "predictions": predictions}


def _scan(scan: ScanFindings) -> Document:
    return {
        "starts": [_start(each, scan.modes) for each in scan.starts],
        "modes": {label: _over_starts(mode) for label, mode in scan.modes.items()},
    }


def _start(start: StartFindings, over_starts: Mapping[str, ModeOverStarts]) -> Document:
    document = asdict(start.place) | _signal(start.signal, start.checks, start.trust)
    document["modes"] = {
        label: _mode(mode) | asdict(over_starts[label].decay[start.place.start]) for label, mode in start.modes.items()
    }
    if start.kerr:
        document["kerr"] = _kerr(start.kerr)
    return document


def _over_starts(mode: ModeOverStarts) -> Document:
    return {
        "ln_bayes_factor": mode.best_evidence.ln_bayes_factor,
        "significance": mode.best_evidence.significance,
        "against": mode.best_evidence.against,
        "best": asdict(mode.best),
        "starts_tried": mode.starts_tried,
        "starts_found": len(mode.found_at),
        "last_found": _place(mode.last_found),
        "decay_from": asdict(mode.decay_from),
        "follows_decay": mode.follows_decay,
        "follows_from": _place(mode.follows_from),
    }


def _headline(headline: Headline, kerr_sources: Mapping[str, Document]) -> Document:
    measured = headline.measured
    census = measured.census
    sets = [
        {"modes": list(each.modes), "probability": each.probability, "remnant": _remnant(each.remnant)}
        for each in headline.leading_sets
    ]
    tests = {label: _kerr(each) | kerr_sources.get(label, {}) for label, each in headline.kerr_tests.items()}
    consistency = asdict(measured.consistency) if measured.consistency else {}
    consistency |= _calibration(headline.consistency_calibration)
    remnant = measured.remnant if headline.is_confirmed else {}
    mass = remnant.get(FINAL_MASS.name)
    return _signal(measured.signal, measured.checks, headline.trust) | {
        "best_model": "+".join(headline.best_model),
        "modes_found": list(headline.found),
        "ambiguous_modes": list(headline.ambiguous),
        "remnant": _remnant(remnant),
        "remnant_model": LEARNT if headline.is_remnant_learnt else "modes",
        "has_two_masses": mass is not None and mass.shape is Shape.TWO_PEAKS,
        "census": {
            "ln_bayes_factor": census.ln_bayes_factor,
            "verdict": headline.further.value,
            "thresholds": {"found": FOUND_PROBABILITY, "hint": HINT_PROBABILITY},
            "sets": sets,
            "probabilities": {label: census.probability(label) for label in census.candidates},
        },
        "kerr_tests": tests,
        "kerr": tests[headline.worst_kerr_test] if headline.worst_kerr_test else _UNTESTED,
        "consistency": consistency | {"verdict": headline.consistency.value},
        "mocks": _mocks(headline.mocks, headline.missing),
    }


def _post_merger(headline: PostMergerHeadline | WhyNoPostMerger, priors: Mapping[str, Any]) -> Document:
    if isinstance(headline, WhyNoPostMerger):
        return {"why_none": headline.value}
    fit = headline.fit
    is_confirmed = headline.is_confirmed
    parameters = fit.parameters if is_confirmed else {}
    consistency = asdict(fit.consistency) if fit.consistency and is_confirmed else {}
    consistency |= _calibration(headline.mocks.consistency if isinstance(headline.mocks, Mocks) else None)
    return _signal(fit.signal, fit.checks, headline.trust) | {
        "remnant": _remnant(fit.remnant) if is_confirmed else {},
        "parameters": _remnant(parameters),
        "remnant_model": LEARNT,
        "returned_prior": [name for name, each in parameters.items() if each.shape is Shape.PRIOR],
        "kerr": _kerr(headline.kerr) if headline.kerr else _UNTESTED,
        "consistency": consistency | {"verdict": headline.consistency.value},
        "mocks": _mocks(headline.mocks),
        "priors": dict(priors),
        "sentences": list(post_merger.sentences(headline)),
    }


def _mode_of_event(event: EventFindings, label: str) -> Document:
    mode = event.modes[label]
    over_starts = event.scan.modes[label]
    document = _mode(mode) | asdict(over_starts.decay[event.place.start])
    document["probability"] = event.headline.measured.census.probability(label)
    document["amplitude_in"] = mode.evidence.fit
    document["last_found"] = _place(over_starts.last_found)
    document["follows_decay"] = over_starts.follows_decay
    if label in event.amplitudes:
        document["amplitude"] = event.amplitudes[label].described
        document["amplitude_in"] = event.best_fit
    if label in event.headline.rivals:
        document["rival"] = events.rival(event.headline, label)
    if label in event.backgrounds:
        document["backgrounds"] = event.backgrounds[label]
    return document


def _sweep(sweep: CensusSweep) -> Document:
    """By quantity, so that each is a curve."""
    starts = sweep.starts
    band = None
    if sweep.band:
        band = {"start_mass": list(sweep.band.start_in_masses), "ln_bayes_factor": list(sweep.band.ln_bayes_factor)}
    return {
        "start_mass": [each.start_in_masses for each in starts],
        "ln_bayes_factor": [each.ln_bayes_factor for each in starts],
        "ln_bayes_factor_error": [each.error for each in starts],
        "signal_ln_bayes_factor": [each.signal_ln_bayes_factor for each in starts],
        "probabilities": {label: [each.probabilities[label] for each in starts] for label in starts[0].probabilities},
        "peak_band": band,
    }


def _variation(variation: Variation) -> Document:
    document: Document = {"name": variation.name, "variation": variation.description}
    if variation.failed:
        return document | {"cause": variation.cause}
    document |= _remnant(variation.remnant)
    return document | {"ln_bayes_factors": dict(variation.ln_bayes_factors), "warning_codes": variation.warning_codes}


def _pooled(pooled: Pooled) -> Document:
    done = [each for each in pooled.samples if not each.failed]
    spreads = {}
    for label in done[0].ln_bayes_factors:
        values = [each.ln_bayes_factors[label] for each in done]
        spreads[label] = {"least": min(values), "median": float(np.median(values)), "greatest": max(values)}
    samples = [_variation(each) for each in pooled.samples]
    return {"count": pooled.count, "ln_bayes_factors": spreads, "samples": samples} | _remnant(pooled.remnant)
