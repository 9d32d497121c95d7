"""From the members' result files to one HDF5 file and one CSV table. One member is in memory at a time."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.results import archive, storage
from firefly_mpi.results.export import write_csv
from firefly_mpi.results.figure_names import remove_report
from firefly_mpi.results.study import Row, StudyRecord, study_attributes
from firefly_mpi.results.summary import describe_column
from firefly_mpi.studies.folder import TABLE_NAME, StudyFolder
from firefly_mpi.studies.kinds import Kind, kind_named
from firefly_mpi.studies.tables import listed

_FAILURES_QUOTED = 3


@dataclass(frozen=True)
class _Gathered:
    row: Row
    quantities: dict[str, Parameter] = field(default_factory=dict)


def gather(pool: Pool, folder: StudyFolder) -> StudyRecord:
    """Collective."""
    plan = pool.on_root(folder.read_plan)
    kind = kind_named(plan["kind"])
    members = pool.map(lambda member: _gathered(folder, kind, member), plan["members"])

    def conclude() -> StudyRecord:
        rows = [member.row for member in members]
        quantities = {name: quantity for member in members for name, quantity in member.quantities.items()}
        conclusion = kind.conclude(rows)
        warnings = [*_unfinished(rows), *conclusion.warnings, *_member_warnings(rows, kind)]
        path = folder.path / archive.STUDY_NAME
        study = StudyRecord(kind.name, rows, conclusion.statistics, warnings, plan["config"], path, quantities)
        _write(study, folder, kind)
        return study

    return pool.on_root(conclude)


def _gathered(folder: StudyFolder, kind: Kind, member: dict[str, Any]) -> _Gathered:
    name = member["name"]
    row = {"member": name} | {key: value for key, value in member.items() if key != "name"}
    if not folder.result(name).exists():
        failure = folder.failure(name)
        if failure is None:
            return _Gathered(row | {"status": "missing"})
        return _Gathered(row | {"status": "failed", "cause": failure["cause"], "bad_input": failure["bad_input"]})
    try:
        record = storage.read_record(folder.result(name))
    except InputError as error:
        return _Gathered(row | {"status": "failed", "cause": str(error), "bad_input": False})
    row |= {"status": "done", "seed": record.config["seed"], "data_id": record.dataset.data_id}
    row |= {f"actual_start_{detector}": segment.actual_start for detector, segment in record.dataset.segments.items()}
    row |= {key: record.evidence[key] for key in ("ln_evidence", "ln_evidence_error", "ln_bayes_factor")}
    for parameter in record.parameters:
        row |= {f"{parameter}_{key}": value for key, value in describe_column(record, parameter).items()}
    row |= kind.columns(record) | {"seconds": sum(record.timings.values()), "warnings": record.warnings}
    return _Gathered(row, {parameter: record.quantities[parameter] for parameter in record.parameters})


def _unfinished(rows: list[Row]) -> Iterator[Caution]:
    if missing := [row["member"] for row in rows if row["status"] == "missing"]:
        text = f"Missing members: {listed(missing)}. Launch the study again to run only those."
        yield Caution("members-missing", text)
    failed = [row for row in rows if row["status"] == "failed"]
    for row in failed[:_FAILURES_QUOTED]:
        yield Caution("member-failed", f"Member {row['member']} failed: {row['cause']}", row["member"])
    if failed:
        text = f"Failed members: {listed([row['member'] for row in failed])}. A second launch runs only those."
        yield Caution("members-failed", text)


def _member_warnings(rows: list[Row], kind: Kind) -> Iterator[Caution]:
    """Each kind of warning once, with the members that share it."""
    alike = defaultdict(list)
    for row in rows:
        for warning in row.get("warnings", []):
            if warning.code not in kind.expected_warnings:
                alike[warning.code, warning.subject].append((row["member"], warning))
    for (first, warning), *others in alike.values():
        names = [name for name in dict(others) if name != first]
        likewise = f" Likewise {listed(names)}." if names else ""
        yield warning.reworded(f"Member {first}: {warning}{likewise}")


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


def _write(study: StudyRecord, folder: StudyFolder, kind: Kind) -> None:
    tree = hdf5.Tree(attributes={"": study_attributes(study)})
    columns = _columns(study.rows)
    tree.add("table", {key: _as_array(cells) for key, cells in columns.items()})
    copied = study.done if kind.keeps_samples else []
    with files.locked(folder.members, wait=True):
        files.check_space(
            folder.path, tree.size + sum(folder.result(row["member"]).stat().st_size // 3 for row in copied)
        )
        remove_report(folder.path)
        with hdf5.creating(study.path) as file:
            hdf5.fill(file, tree)
            for row in copied:
                with archive.opened(folder.result(row["member"]), "run") as member:
                    for group in ("posterior", "evidence", "diagnostics"):
                        member.copy(group, file.require_group(f"members/{row['member']}"))
        write_csv(folder.path / TABLE_NAME, list(columns), zip(*columns.values(), strict=True))
