"""From the members' result files to one HDF5 file and one CSV table. One member is in memory at a time."""

import json
import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from firefly_mpi import files
from firefly_mpi.errors import InputError
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.results import storage
from firefly_mpi.results.export import write_csv
from firefly_mpi.results.figure_names import remove_report
from firefly_mpi.results.summary import describe
from firefly_mpi.studies import calibration
from firefly_mpi.studies.folder import TABLE_NAME, StudyFolder
from firefly_mpi.studies.study import Row, Study

_MOST_NAMED = 12


def _row(folder: StudyFolder, kind: str, member: dict[str, Any]) -> Row:
    name = member["name"]
    row = {"member": name} | {key: value for key, value in member.items() if key != "name"}
    if not folder.result(name).exists():
        failure = folder.failure(name)
        if failure is None:
            return row | {"status": "missing"}
        return row | {"status": "failed", "cause": failure["cause"], "bad_input": failure["bad_input"]}
    try:
        result = storage.load_result(folder.result(name))
    except InputError as error:
        return row | {"status": "failed", "cause": str(error), "bad_input": False}
    row |= {"status": "done", "seed": result.config["seed"], "data_id": result._dataset.data_id}
    row |= {f"actual_start_{detector}": segment.actual_start for detector, segment in result._dataset.segments.items()}
    row |= {key: result.evidence[key] for key in ("ln_evidence", "ln_evidence_error", "ln_bayes_factor")}
    for parameter in result.parameters:
        samples, truth = result.posterior[parameter], result.truth.get(parameter)
        row |= {f"{parameter}_{key}": value for key, value in describe(parameter, samples, truth).items()}
        if kind == "calibration":
            row[f"{parameter}_level"] = float(np.mean(samples < truth))
    return row | {"seconds": sum(result.timings.values()), "warnings": result.warnings}


def _listed(names: list[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED} more, named in {TABLE_NAME}" * (
        len(names) > _MOST_NAMED
    )


def _member_warnings(rows: list[Row], kind: str) -> Iterator[str]:
    if missing := [row["member"] for row in rows if row["status"] == "missing"]:
        yield f"Missing members: {_listed(missing)}. Launch the study again to run only those."
    failed = [row for row in rows if row["status"] == "failed"]
    for row in failed[:3]:
        yield f"Member {row['member']} failed: {row['cause']}"
    if failed:
        yield f"Failed members: {_listed([row['member'] for row in failed])}. A second launch runs only those."
    alike = defaultdict(list)
    for row in rows:
        for warning in row.get("warnings", []):
            # Draws from a prior lie at its edges as often as they should.
            if kind != "calibration" or "of its prior" not in warning:
                alike[" ".join(word for word in warning.split() if not any(map(str.isdigit, word)))].append(
                    (row["member"], warning)
                )
    for group in alike.values():
        others = f" Likewise {_listed([name for name, _ in group[1:]])}." if group[1:] else ""
        yield f"Member {group[0][0]}: {group[0][1]}{others}"


def _relate_scan(rows: list[Row]) -> Iterator[str]:
    """Add Bayes factors against the first set of modes, at equal data only. Tell which starts coincide."""
    done, first_modes = [row for row in rows if row["status"] == "done"], rows[0]["modes"]
    baselines = {(row["start"], row["data_id"]): row for row in done if row["modes"] == first_modes}
    starts_by_data: dict[tuple[float, ...], dict[float, None]] = defaultdict(dict)
    for row in done:
        first_samples = tuple(round(time, 9) for key, time in row.items() if key.startswith("actual_start_"))
        starts_by_data[first_samples][row["start"]] = None
        if (earliest := next(iter(starts_by_data[first_samples]))) != row["start"]:
            row["same_samples_as_start"] = earliest
        if row["modes"] != first_modes and (baseline := baselines.get((row["start"], row["data_id"]))):
            row["ln_bayes_factor_modes"] = row["ln_evidence"] - baseline["ln_evidence"]
            row["ln_bayes_factor_modes_error"] = math.hypot(row["ln_evidence_error"], baseline["ln_evidence_error"])
    if groups := [
        " = ".join(f"{start:g}" for start in starts) for starts in starts_by_data.values() if len(starts) > 1
    ]:
        yield (
            f"Some starts fall on the same sample, so they analyse the same data: {_listed(groups)}. "
            "Take steps of at least one sample, or raise the sampling rate."
        )


def _trial_statistics(done: list[Row], warnings: list[str]) -> dict[str, float]:
    if len(done) < 2 or len({row["data_id"] for row in done}) > 1:
        return {}
    from scipy.special import chdtrc

    evidences = np.array([row["ln_evidence"] for row in done])
    scatter, stated = float(evidences.std(ddof=1)), math.sqrt(np.mean([row["ln_evidence_error"] ** 2 for row in done]))
    ratio = scatter / max(stated, 1e-12)
    if chdtrc(len(done) - 1, (len(done) - 1) * ratio**2) < 1e-3 and scatter > 1e-4:
        warnings.append(
            f"The evidences scatter by {ratio:.1f} times their stated error. Quote the scatter, or raise nlive."
        )
    mean = {"mean_ln_evidence": float(evidences.mean()), "standard_error": scatter / math.sqrt(len(done))}
    return mean | {"scatter": scatter, "stated_error": stated, "scatter_over_error": ratio}


def _calibration_statistics(done: list[Row], warnings: list[str]) -> dict[str, float]:
    p_values = calibration.p_values(calibration.credible_levels(done)) if done else {}
    if p_values.get("combined", 1) <= calibration.LEAST_P_VALUE:
        warnings.insert(
            0,
            f"The calibration fails: its combined p-value is {p_values['combined']:.2g}. Credible intervals at these "
            "settings cannot be trusted. Check the noise model and the members' warnings.",
        )
    return {f"p_value_{name}": value for name, value in p_values.items()}


def _columns(rows: list[Row]) -> dict[str, list[Any]]:
    keys = dict.fromkeys(key for row in sorted(rows, key=lambda row: row["status"] != "done") for key in row)
    ordered = sorted(
        keys.keys() - {"bad_input"}, key=lambda key: (key in ("seconds", "cause", "warnings"), list(keys).index(key))
    )
    return {key: [" ".join(row.get(key, [])) if key == "warnings" else row.get(key) for row in rows] for key in ordered}


def _as_array(cells: list[Any]) -> np.ndarray:
    if any(isinstance(cell, str) for cell in cells):
        return np.array([(cell or "").encode("utf-8", "replace") for cell in cells])
    return np.array([np.nan if cell is None else cell for cell in cells], dtype=float)


def _write(study: Study, folder: StudyFolder) -> None:
    described = {"rows": study.rows, "statistics": study.statistics, "warnings": study.warnings, "config": study.config}
    tree = hdf5.Tree(
        attributes={"": storage.header(study.kind) | {key: json.dumps(value) for key, value in described.items()}}
    )
    columns = _columns(study.rows)
    tree.add("table", {key: _as_array(cells) for key, cells in columns.items()})
    copied = [] if study.kind == "calibration" else study.done
    with files.locked(folder.members, wait=True):
        files.check_space(
            folder.path, tree.size + sum(folder.result(row["member"]).stat().st_size // 3 for row in copied)
        )
        remove_report(folder.path)
        with hdf5.creating(study.path) as file:
            hdf5.fill(file, tree)
            for row in copied:
                with storage.opened(folder.result(row["member"]), "run") as member:
                    for group in ("posterior", "evidence", "diagnostics"):
                        member.copy(group, file.require_group(f"members/{row['member']}"))
        write_csv(folder.path / TABLE_NAME, list(columns), zip(*columns.values(), strict=True))


def gather(pool: Pool, folder: StudyFolder) -> Study:
    """Collective."""
    plan = pool.on_root(folder.read_plan)
    rows = pool.map(lambda member: _row(folder, plan["kind"], member), plan["members"])

    def conclude() -> Study:
        warnings, done = list(_member_warnings(rows, plan["kind"])), [row for row in rows if row["status"] == "done"]
        statistics: dict[str, float] = {}
        if plan["kind"] == "scan":
            warnings += _relate_scan(rows)
        else:
            statistics = (_trial_statistics if plan["kind"] == "trials" else _calibration_statistics)(done, warnings)
        study = Study(plan["kind"], rows, statistics, warnings, plan["config"], folder.path / storage.STUDY_NAME)
        _write(study, folder)
        return study

    return pool.on_root(conclude)
