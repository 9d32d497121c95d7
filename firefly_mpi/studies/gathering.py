"""From the members' result files to one HDF5 file and one CSV table. One member is in memory at a time."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.text import as_csv
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.parameters import FINAL_SPIN
from firefly_mpi.results import archive, ownership
from firefly_mpi.results.study import Row, StudyRecord, read_study, study_attributes
from firefly_mpi.store.steps import Failure
from firefly_mpi.studies.folder import Holdings, Launch, StudyFolder, Summary, members_of
from firefly_mpi.studies.kinds import Kind, kind_named, listed
from firefly_mpi.studies.plans import Member

_FAILURES_QUOTED = 3


def gather(pool: Pool, folder: StudyFolder, written: Mapping[str, Summary] = {}) -> StudyRecord:
    """Collective. The results that this job has just `written` need not be read."""
    path = folder.path / archive.STUDY_NAME
    if pool.on_root(lambda: path.is_file() and not folder.plan_file.exists() and not folder.members.exists()):
        return pool.on_root(lambda: read_study(path))  # There is nothing beside it, as in an event's folder.
    launches = pool.on_root(lambda: _launches(folder))
    kind = kind_named(launches[0].kind)
    members = members_of(launches)
    holdings = Holdings(folder, kind)

    def summary_of(name: str) -> Summary:
        summary = written.get(name) or holdings.of(name)
        if summary.is_done and (said := members[name][1].foreign_settings(name, summary.settings)):
            return Summary.of_failure(Failure(f"its result is of another study: {ownership.quoted(said)}.", False))
        return replace(summary, settings={})

    summaries = dict(zip(members, pool.map(summary_of, list(members)), strict=True))

    def conclude() -> StudyRecord:
        strays = []
        if lost := listed([name for name in holdings.names() if name not in members and holdings.of(name).is_done]):
            text = f"The record of the launch of these members is lost: {lost}. Launch them again to include them."
            strays.append(Caution("members-unlisted", text))
        # The launch with the most settings has the priors of all the modes.
        config = max((launch.config for launch in launches), key=lambda config: len(config["prior"]))
        study = concluded(kind, [member for member, _ in members.values()], summaries, config, path, strays)
        files_of_members = {row["member"]: folder.result(row["member"]) for row in study.done if kind.keeps_samples}
        with files.locked(folder.members, wait=True):
            write_study(study, hdf5.Tree(), {name: own for name, own in files_of_members.items() if own.exists()})
        if len(study.done) == len(study.rows):
            ownership.remove_replaced(folder.path)
        return study

    return pool.on_root_abandonably(conclude)


def concluded(
    kind: Kind,
    members: Sequence[Member],
    summaries: Mapping[str, Summary],
    config: dict[str, Any],
    path: Path,
    warnings: Iterable[Caution] = (),
) -> StudyRecord:
    """The study of these members, for a file at `path`. `summaries` are by their names."""
    rows = kind.ordered([{"member": each.name} | each.coordinates | summaries[each.name].row for each in members])
    quantities = {name: each for row in rows for name, each in summaries[row["member"]].quantities.items()}
    conclusion = kind.conclude(rows)
    every = [*_unfinished(rows), *warnings, *conclusion.warnings, *_member_warnings(rows, kind)]
    return StudyRecord(
        kind.name, rows, conclusion.statistics, every, config, path, quantities, kind.family or kind.name
    )


def _launches(folder: StudyFolder) -> list[Launch]:
    if launches := folder.launches():
        return launches
    if folder.plan_file.exists() or folder.members.exists():
        raise InputError(
            f"{folder.plan_file} is damaged or missing. Launch the study again: members of its settings are kept."
        )
    raise InputError(f"{folder.path} holds no study. Give the output folder of a study or a catalogue.")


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
        (key for key in keys if key != "bad_input"), key=lambda key: key in ("seconds", "cause", "warnings")
    )
    return {key: [" ".join(row.get(key, [])) if key == "warnings" else row.get(key) for row in rows] for key in ordered}


def _as_array(cells: list[Any]) -> np.ndarray:
    if any(isinstance(cell, str) for cell in cells):
        return np.array([(cell or "").encode("utf-8", "replace") for cell in cells])
    return np.array([np.nan if cell is None else cell for cell in cells], dtype=float)


def write_study(study: StudyRecord, tree: hdf5.Tree, results: Mapping[str, Path] = {}) -> None:
    """Its file and its table. The file also gets what `tree` holds, and the samples of these members' `results`."""
    tree.attributes[""] = tree.attributes.get("", {}) | study_attributes(study)
    columns = _columns(study.rows)
    tree.add("table", {key: _as_array(cells) for key, cells in columns.items()})
    with files.writing(study.path):
        study.path.parent.mkdir(exist_ok=True)
    files.check_space(study.path.parent, tree.size + sum(path.stat().st_size // 3 for path in results.values()))
    ownership.clear_for_result(study.path)
    with hdf5.creating(study.path) as file:
        hdf5.fill(file, tree)
        for name, path in results.items():
            with archive.opened(path, "run") as member:
                for group in ("posterior", "evidence", "diagnostics"):
                    member.copy(group, file.require_group(f"members/{name}"))
                if (spin := f"derived/{FINAL_SPIN.name}") in member:
                    member.copy(spin, file.require_group(f"members/{name}/derived"))
    table = as_csv(list(columns), zip(*columns.values(), strict=True))
    ownership.write_view(study.path.with_name("study.csv"), table)
