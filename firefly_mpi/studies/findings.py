"""The findings of a scan: each mode against the start, and its amplitude beside the decay that a real mode follows."""

from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from firefly_mpi.config.settings import Config
from firefly_mpi.config.variants import beyond_kerr
from firefly_mpi.errors import Caution
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.parameters import AMPLITUDE
from firefly_mpi.pipeline.findings import doubt_warnings, finished, kerr_finding, mode_finding
from firefly_mpi.pipeline.priors import parameter_prior
from firefly_mpi.pipeline.refits import Fit
from firefly_mpi.results.findings import Findings, scan_sentences
from firefly_mpi.results.study import Row, StudyRecord, has_samples, is_same_data
from firefly_mpi.results.summary import describe
from firefly_mpi.studies.folder import StudyFolder, member_record
from firefly_mpi.studies.mode_sets import changes_for, count_sinusoids, labels_of

Numbers = dict[str, Any]


def member_fit(study: StudyRecord, row: Row) -> Fit:
    """From the member's own file if that is there, and else from the study's, which holds no data."""
    path = StudyFolder(study.path.parent).result(row["member"])
    if path.exists():
        return Fit.of(member_record(study, row["member"]))
    config = study.python_priors.config_from(study.config)
    config = config.replace(
        changes_for(config, labels_of(row), names_sinusoids(study)) | {"segment.start": row["start"]}
    )
    ln_noise = row["ln_evidence"] - row["ln_bayes_factor"]
    return Fit(config, row["ln_evidence"], row["ln_evidence_error"], ln_noise, study.posterior(row["member"]), None)


def names_sinusoids(study: StudyRecord) -> bool:
    return any(count_sinusoids(labels_of(row)) for row in study.rows)


def place_of(config: Config, start: float) -> Numbers:
    """A start in the configuration's own unit, in masses and in milliseconds."""
    seconds, mass = config.segment.seconds(start), config.segment.reference_mass
    return {"start": start, "start_mass": seconds / (mass * SOLAR_MASS) if mass else None, "start_ms": 1e3 * seconds}


def scan_findings(
    study: StudyRecord, pool: Pool, sets: dict[str, str] | None = None, curves_at: float | None = None
) -> Findings:
    """Collective. `sets` gives the set of modes in which to judge each mode: by default the smallest that has it.

    How ln B moves with the amplitudes' bounds is found at one start, `curves_at`: by default the first.
    """
    findings = Findings(file=str(study.path), starts=[], modes={})
    if not study.done or not has_samples(study):
        return finished(findings, ["This scan keeps no samples, so only its evidences are known."], study.warnings)
    config = study.python_priors.config_from(study.config)
    sets = sets or _smallest_sets(study)
    starts = sorted({row["start"] for row in study.done})
    curves_at = starts[0] if curves_at is None else curves_at
    answered = pool.map(partial(_at_start, study, sets, curves_at), starts)
    findings["starts"] = [place_of(config, start) | own for start, (own, _) in zip(starts, answered, strict=True)]
    real = {
        label for start in findings["starts"] for label, mode in start["modes"].items() if mode["verdict"] == "found"
    }
    for label in sets:
        if tried := [start for start in findings["starts"] if label in start["modes"]]:
            findings["modes"][label] = _over_starts(study, label, tried, real)
    warnings = doubt_warnings([doubt for _, doubts in answered for doubt in doubts])
    return finished(findings, scan_sentences(findings), [*study.warnings, *warnings])


def _smallest_sets(study: StudyRecord) -> dict[str, str]:
    sets: dict[str, str] = {}
    for row in sorted(study.done, key=lambda row: len(labels_of(row))):
        for label in labels_of(row):
            sets.setdefault(label, row["modes"])
    return sets


def row_without(study: StudyRecord, row: Row, label: str) -> Row | None:
    """The member of the same data that lacks just this mode."""
    wanted = set(labels_of(row)) - {label}
    rivals = (each for each in study.done if each["start"] == row["start"] and set(labels_of(each)) == wanted)
    return next((each for each in rivals if is_same_data(each, row)), None)


def _at_start(
    study: StudyRecord, sets: dict[str, str], curves_at: float | None, start: float
) -> tuple[Numbers, list[Caution]]:
    rows = {row["modes"]: row for row in study.done if row["start"] == start}
    fits = {modes: member_fit(study, rows[modes]).precise() for modes in dict.fromkeys(sets.values()) if modes in rows}
    found: Numbers = {"modes": {}}
    for label, modes in sets.items():
        if modes not in fits:
            continue
        rival = row_without(study, rows[modes], label)
        without = fits.get(rival["modes"]) or member_fit(study, rival).precise() if rival else None
        if finding := mode_finding(fits[modes], label, without, by_bound=start == curves_at):
            found["modes"][label] = finding
    if tests := [fit for fit in fits.values() if beyond_kerr(fit.config)]:
        found["kerr"] = kerr_finding(tests[-1])
    return found, [doubt for fit in fits.values() for doubt in fit.doubts]


def _over_starts(study: StudyRecord, label: str, tried: list[Numbers], real: set[str]) -> Numbers:
    """`real` holds the modes that are found at any start. The finding at each start gets its predicted amplitude."""

    def place(start: Numbers) -> Numbers:
        return {key: start[key] for key in ("start", "start_mass", "start_ms")}

    found = [start for start in tried if start["modes"][label]["verdict"] == "found"]
    best = max(tried, key=lambda start: start["modes"][label]["ln_bayes_factor"])
    # The earliest starts may lie before the linear ringdown, and the latest are faint.
    anchor = found[len(found) // 2] if found else best
    # A model that lacks a real mode gives wrong amplitudes, so they come from the sets with most of those.
    by_evidence = sorted(study.done, key=lambda row: (len(real & set(labels_of(row))), row["ln_evidence"]))
    rows = {row["start"]: row for row in by_evidence if label in labels_of(row)}
    fit, amplitude = member_fit(study, rows[anchor["start"]]), AMPLITUDE.of(label)
    model, fixed = fit.config.model.build(), parameter_prior(fit.config).fixed
    theta = {name: np.array([value]) for name, value in fixed.items()} | dict(fit.samples)
    rates = model.mode_exponents(theta)[:, model.index_of(label)].real
    for start in tried:
        elapsed = _time_of(fit.config, rows[start["start"]]) - _time_of(fit.config, rows[anchor["start"]])
        predicted = fit.samples[amplitude.name] * np.exp(np.minimum(rates * elapsed, 100))
        row, finding = rows[start["start"]], start["modes"][label]
        finding["measured"] = {key: row[f"{amplitude.name}_{key}"] for key in finding["amplitude"]}
        finding |= {"measured_in": row["modes"], "predicted": describe(amplitude, predicted)}
    following = list(takewhile(lambda start: _follows(start["modes"][label]), reversed(found)))
    return {key: best["modes"][label][key] for key in ("ln_bayes_factor", "significance", "against")} | {
        "best": place(best),
        "starts_tried": len(tried),
        "starts_found": len(found),
        "last_found": place(found[-1]) if found else None,
        "decay_from": place(anchor),
        "follows_decay": len(following) == len(found),
        "follows_from": place(following[-1]) if len(following) > 1 else None,
    }


def _follows(finding: Numbers) -> bool:
    """Whether the 90% intervals of the measured and the predicted amplitude overlap."""
    measured, predicted = finding["measured"], finding["predicted"]
    return measured["q05"] <= predicted["q95"] and predicted["q05"] <= measured["q95"]


def _time_of(config: Config, row: Row) -> float:
    """The time that a member's amplitudes refer to, in seconds."""
    if config.segment.align == "paper":
        return row[f"actual_start_{next(iter(config.data))}"]
    return config.segment.seconds(row["start"])
