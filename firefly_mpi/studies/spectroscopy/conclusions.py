"""From the stages of an event's analysis to its numbers."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from firefly_mpi.config.imr.reference import arrival_times, best_timed
from firefly_mpi.config.settings import Config
from firefly_mpi.config.tables import Imr
from firefly_mpi.data.readers.imr import ImrPosterior, read_posterior, remnant_samples
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.physics.parameters import HORIZON_AREA
from firefly_mpi.pipeline.findings import remnant_of
from firefly_mpi.results.credibility import credible_levels
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import Row, StudyRecord
from firefly_mpi.results.summary import describe
from firefly_mpi.studies.mode_sets import count_sinusoids, labels_of
from firefly_mpi.studies.tables import listed

Numbers = dict[str, Any]
Arrays = dict[str, np.ndarray]
_REMNANT = ("final_mass", "final_spin")
# A scan tries wrong models at early starts on purpose, so their poor fits and crowded priors are no news.
_EXPECTED_IN_A_SCAN = ("prior-edge", "residual-high", "same-sample", "near-nyquist", "short-segment")


def modes_at_reference(
    scan: StudyRecord, by_start: Mapping[str, Any], start: float, more_rows: Sequence[Row] = ()
) -> Numbers:
    """A mode stays "found" only if no model without it has more evidence than the best with it.

    The models are the scan's sets of Kerr modes, and `more_rows`, which have a `description`.
    """
    rows = [*(row for row in scan.done if row["start"] == start and not count_sinusoids(labels_of(row))), *more_rows]
    here, modes = next(each for each in by_start["starts"] if each["start"] == start), {}
    for label, finding in here["modes"].items():
        rivals = [row for row in rows if label not in labels_of(row)]
        own = max(row["ln_evidence"] for row in rows if label in labels_of(row))
        rival = max(rivals, key=lambda row: row["ln_evidence"], default=None)
        modes[label] = finding | {key: by_start["modes"][label][key] for key in ("last_found", "follows_decay")}
        if rival and finding["verdict"] != "absent" and rival["ln_evidence"] > own:
            description = rival.get("description", rival["modes"])
            if description != finding["against"]:
                modes[label] |= {"verdict": "hint", "rival": description}
    return modes


def ranking(scan: StudyRecord, start: float) -> Numbers:
    """ln B of every set of modes against the first, by start."""
    by_modes: dict[str, dict[float, float]] = {}
    for row in scan.done:
        by_modes.setdefault(row["modes"], {})[row["start"]] = row.get("ln_bayes_factor_modes", 0.0)
    starts = sorted({row["start"] for row in scan.done})
    ranked = [
        {"modes": modes, "ln_bayes_factor": own[start], "by_start": [own.get(each) for each in starts]}
        for modes, own in sorted(by_modes.items(), key=lambda pair: -pair[1][start])
    ]
    return {"ranking": ranked, "starts": starts, "models_tried": len(ranked), "fits_tried": len(scan.done)}


def peak_uncertainty(config: Config, whole: ImrPosterior | None) -> float | None:
    """Half the 90% interval of the time of arrival, where that is best known, in ms."""
    if whole is None or not whole.has("time") or len(whole) < 2:
        return None
    detector = best_timed(whole, [name for name, each in config.data.items() if each.antenna is None])
    return 500 * float(np.ptp(np.quantile(arrival_times(whole, detector), [0.05, 0.95])))


def variation(
    study: StudyRecord, name: str, said: str, best: Sequence[str], pairs: Mapping[str, tuple[list[str], list[str]]]
) -> Numbers:
    """The remnant of the best model, and ln B of each mode's pair of sets, under one variation."""
    rows = {row["modes"]: row for row in study.rows if row["variation"] == name}
    if failed := [row for row in rows.values() if row["status"] != "done"]:
        return {"name": name, "variation": said, "cause": failed[0].get("cause", "it is missing")}
    main = rows["+".join(best)]
    remnant = {
        each: {key: main[f"{each}_{key}"] for key in ("median", "q05", "q95", "std")}
        for each in _REMNANT
        if f"{each}_median" in main
    }
    ln_bayes = {
        label: rows["+".join(larger)]["ln_evidence"] - rows["+".join(smaller)]["ln_evidence"]
        for label, (larger, smaller) in pairs.items()
    }
    codes = sorted({warning.code for warning in main["warnings"]})
    return {"name": name, "variation": said, **remnant, "ln_bayes_factors": ln_bayes, "warning_codes": codes}


def pool_samples(numbers: Numbers, arrays: Arrays, study: StudyRecord, samples: list[Numbers], best: list[str]) -> None:
    """With equal weights: their evidences are of different data, and so cannot weigh them."""
    if not (done := [each for each in samples if "cause" not in each]):
        return
    members = [study.posterior(f"{each['name']}_modes_{'+'.join(best)}") for each in done]
    pooled = {name: np.concatenate([each[name] for each in members]) for name in _REMNANT if name in members[0]}
    spreads = {}
    for label in done[0]["ln_bayes_factors"]:
        values = [each["ln_bayes_factors"][label] for each in done]
        spreads[label] = {"least": min(values), "median": float(np.median(values)), "greatest": max(values)}
    numbers["pooled"] = {"count": len(done), "ln_bayes_factors": spreads, "samples": samples}
    if len(pooled) == len(_REMNANT):
        numbers["pooled"] |= remnant_of(pooled)
        arrays |= {f"pooled/{name}": values for name, values in pooled.items()}


def inspiral_of(imr: Imr) -> np.ndarray | None:
    """The horizons' areas by the samples from before the merger, if those are given."""
    if imr.inspiral is None:
        return None
    if (areas := read_posterior(imr.inspiral, imr.inspiral_label).areas()) is None:
        raise InputError(f"imr.inspiral: {imr.inspiral} lacks the two bodies' masses or spins, which their areas need.")
    return areas


def against_the_whole_signal(
    numbers: Numbers, arrays: Arrays, best: Record, whole: ImrPosterior | None, inspiral: np.ndarray | None
) -> None:
    """Adds the consistency of the remnants, and the area law."""
    theirs = remnant_samples(whole) if whole else {}
    if theirs and set(_REMNANT) <= set(best.parameters):
        points = np.column_stack([theirs[name] for name in _REMNANT])[:: max(len(whole or ()) // 2000, 1)]
        ours = np.column_stack([best.posterior[name] for name in _REMNANT])
        bounds = np.array([best.exploration.supports[name] for name in _REMNANT])
        median, *levels = credible_levels(ours, np.vstack([np.median(points, axis=0), points]), bounds)
        numbers["consistency"] = {
            "level_of_90_percent": float(np.quantile(levels, 0.9)),
            "level_of_median": float(median),
        }
        arrays |= {f"whole/{name}": values for name, values in theirs.items()}
    before = inspiral if inspiral is not None else whole.areas() if whole else None
    if before is not None and len(before) > 1 and HORIZON_AREA.name in best.derived:
        after = best.derived[HORIZON_AREA.name]
        numbers["area_law"] = {
            "is_test": inspiral is not None,
            "before": describe(HORIZON_AREA, before),
            "after": describe(HORIZON_AREA, after),
            "significance": float((after.mean() - before.mean()) / np.hypot(after.std(), before.std())),
            "share_of_pairs": float(np.mean(np.searchsorted(np.sort(before), after)) / len(before)),
        }
        arrays |= {"area/before": before, "area/after": after}


def scan_warnings(of_scan: Sequence[Caution], of_best: Sequence[Caution]) -> Iterator[Caution]:
    known = {*_EXPECTED_IN_A_SCAN, *(warning.code for warning in of_best)}
    yield from (warning.reworded(f"In the scan: {warning}") for warning in of_scan if warning.code not in known)


def variation_warnings(study: StudyRecord, tests: list[str]) -> Iterator[Caution]:
    """Those of the Kerr tests, but for crowded priors; and of variations that could not be made."""
    for row in study.done:
        if row["member"] in tests:
            own = [each for each in row["warnings"] if each.code == "refinement-unconverged"]
            yield from (warning.reworded(f"In {row['member']}: {warning}") for warning in own)
    if failed := [row for row in study.rows if row["status"] != "done"]:
        names = listed(list(dict.fromkeys(row["variation"] for row in failed)))
        yield Caution(
            "variation-failed", f"These checks could not be made: {names}. The first: {failed[0].get('cause')}"
        )
