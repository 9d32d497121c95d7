"""A study's folder: its plan, and a folder for each member. Array tasks share it, and each writes its own members."""

import contextlib
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firefly_mpi._util import files
from firefly_mpi._util.text import read_text
from firefly_mpi.config.documents import changed, differences
from firefly_mpi.data.inputs import Inputs
from firefly_mpi.data.preparation import prepare
from firefly_mpi.errors import InputError, switch
from firefly_mpi.pipeline.analysis import settings_that_matter
from firefly_mpi.results import archive, storage
from firefly_mpi.results.figure_names import remove_report
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.plans import Plan

TABLE_NAME = "study.csv"


@dataclass(frozen=True)
class StudyFolder:
    path: Path

    @property
    def members(self) -> Path:
        return self.path / "members"

    def result(self, name: str) -> Path:
        return self.members / name / archive.FILE_NAME

    def _failure(self, name: str) -> Path:
        return self.members / name / "failure.json"

    def record_failure(self, name: str, error: Exception | None, details: str = "") -> None:
        if error is None:
            self._failure(name).unlink(missing_ok=True)
            return
        bad_input = isinstance(error, InputError)
        cause = str(error) if bad_input else f"{type(error).__name__}: {str(error).strip().rpartition(chr(10))[2]}"
        files.write_text(self._failure(name), json.dumps({"cause": cause, "bad_input": bad_input, "details": details}))

    def failure(self, name: str) -> dict[str, Any] | None:
        return json.loads(read_text(self._failure(name))) if self._failure(name).exists() else None

    def read_plan(self) -> dict[str, Any]:
        path = self.path / archive.PLAN_NAME
        if not path.exists():
            raise InputError(f"{self.path} holds no study. Give the output folder of scan, trials or calibrate.")
        try:
            plan = json.loads(read_text(path))
            return {key: plan[key] for key in ("kind", "options", "settings", "checksums", "config", "members")}
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{path} is damaged. Delete it, and launch the study again.") from None

    def _conflicts(self, plan: Plan, inputs: Inputs, earlier: dict[str, Any], new: dict[str, Any]) -> list[str]:
        """How the work that is here differs from the plan's. Further members are no difference."""
        old_rules, new_rules = (
            {key: each.get(key) for key in ("kind", "options", "settings")} for each in (earlier, new)
        )
        if earlier and (changes := differences(old_rules, new_rules)):
            return [change.removeprefix("settings.").removeprefix("options.") for change in changes.values()]
        for member in plan.members:
            with contextlib.suppress(InputError):  # A member that is absent or damaged is simply run.
                earlier_id = storage.read_record(self.result(member.name)).dataset.data_id
                if earlier_id != prepare(plan.config_of(member), inputs).data_id:
                    return [f"the data differ for {member.name}"]
        return []

    def adopt(self, plan: Plan, inputs: Inputs, overwrite: bool) -> None:
        """Write the plan. `overwrite` clears another study or a finished one, but never this one half-way."""
        settings = changed(settings_that_matter(plan.config), dict.fromkeys(kind_named(plan.kind).varied_keys))
        members = [{"name": member.name} | member.coordinates for member in plan.members]
        new = {"kind": plan.kind, "options": plan.options, "settings": settings, "members": members}
        new |= {"checksums": inputs.checksums(), "config": plan.config.to_dict()}
        gathered, path = self.path / archive.STUDY_NAME, self.path / archive.PLAN_NAME
        with files.locked(self.members, wait=True):
            archive.refuse_other_kinds(gathered)
            earlier = self.read_plan() if path.exists() else {}
            is_same = all(earlier.get(key) == value for key, value in new.items() if key != "config")
            finished = gathered.exists() and all(self.result(member.name).exists() for member in plan.members)
            if overwrite and (finished or not is_same):
                self._clear({each["name"] for each in (*earlier.get("members", []), *members)})
            elif not is_same and (conflicts := self._conflicts(plan, inputs, earlier, new)):
                raise InputError(
                    f"{self.path} holds another study: {'; '.join(conflicts[:4])}. "
                    f"Choose another folder, or replace it with {switch('overwrite')}."
                )
            files.write_text(path, json.dumps(new))

    def _clear(self, names: set[str]) -> None:
        with files.locked(self.path), files.writing(self.path):
            for member in self.members.iterdir():
                if member.is_dir() and member.name in names:
                    shutil.rmtree(member)
            remove_report(self.path)
            for name in (archive.STUDY_NAME, TABLE_NAME):
                (self.path / name).unlink(missing_ok=True)
