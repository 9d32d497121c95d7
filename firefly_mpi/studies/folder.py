"""A study's folder: what each launch asked for, and what is kept of each member.

Jobs on many nodes share it, perhaps without locks, so no two of them change one file.

plan.json        the first launch, whose rules all others must share
launches/        every launch, each under a name that its contents give
members/         a folder for each member, or logs of their summaries
replaced-*/      a study that is being overwritten, until its replacement is complete
"""

import contextlib
import json
import os
import secrets
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from functools import cache, cached_property
from pathlib import Path
from typing import Any

from firefly_mpi._util import files, ledger
from firefly_mpi._util.digests import digest, rounded
from firefly_mpi._util.text import read_text
from firefly_mpi.config.documents import changed, differences, flattened, plain
from firefly_mpi.config.settings import PythonPriors
from firefly_mpi.errors import InputError
from firefly_mpi.parallel.tasks import CHECKPOINT_NAME
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.results import archive, ownership, storage
from firefly_mpi.results.ownership import Aside
from firefly_mpi.results.record import Record, quoted_names
from firefly_mpi.results.study import Row, StudyRecord, whole_member
from firefly_mpi.results.summary import describe_column
from firefly_mpi.store.steps import FROM_PYTHON, Failure, conflicts, python_probes, settings_that_matter
from firefly_mpi.studies.kinds import Kind, kind_named
from firefly_mpi.studies.plans import Member, Plan


@dataclass(frozen=True)
class Summary:
    """`row` is the member's row from its status on. `settings` are its `settings_that_matter`, if it is done."""

    row: Row
    quantities: dict[str, Parameter]
    settings: dict[str, Any]

    @classmethod
    def of(cls, record: Record, kind: Kind) -> "Summary":
        row: Row = {"status": "done", "seed": record.config["seed"], "data_id": record.dataset.data_id}
        row |= {f"actual_start_{name}": segment.actual_start for name, segment in record.dataset.segments.items()}
        row |= {key: record.evidence[key] for key in ("ln_evidence", "ln_evidence_error", "ln_bayes_factor")}
        for parameter in quoted_names(record):
            row |= {f"{parameter}_{key}": value for key, value in describe_column(record, parameter).items()}
        row |= kind.columns(record) | {"seconds": sum(record.timings.values()), "warnings": record.warnings}
        quantities = {name: record.quantities[name] for name in quoted_names(record)}
        return cls(row, quantities, settings_that_matter(record.config))

    @classmethod
    def of_failure(cls, failure: Failure) -> "Summary":
        return cls({"status": "failed", **asdict(failure)}, {}, {})

    @property
    def is_done(self) -> bool:
        return self.row["status"] == "done"

    def append_to(self, log: Path, member: str) -> None:
        described = {"member": member, "row": self.row | {"warnings": None}, "settings": self.settings}
        described |= archive.warning_attributes(self.row.get("warnings", []))
        files.append(log, described | archive.quantity_attributes(self.quantities), is_durable=True)


@dataclass(frozen=True)
class Launch:
    """A plan as it is stored.

    Attributes:
        kind, options, settings: its rules. All launches of one study have the same.
        checksums: of the inputs that it read.
        config: the configuration that its members change.
        members: each one's name and coordinates.
        changes: each member's changes, by its name.
        number: how many launches came before it.
        token: names the submission that replaced an earlier study with this one.
        probes: what `probes_of` gives.
    """

    kind: str
    options: dict[str, Any]
    settings: dict[str, Any]
    checksums: dict[str, str]
    config: dict[str, Any]
    members: list[dict[str, Any]]
    changes: dict[str, dict[str, Any]]
    number: int = 0
    token: str | None = None
    probes: dict[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, checksums: dict[str, str]) -> "Launch":
        config = plan.config.to_dict()
        settings = changed(settings_that_matter(config), dict.fromkeys(kind_named(plan.kind).varied_keys))
        members = [{"name": member.name} | member.coordinates for member in plan.members]
        changes = {member.name: _written(member.changes) for member in plan.members}
        return cls(plan.kind, plan.options, settings, checksums, config, members, changes, probes=probes_of(plan))

    @classmethod
    def read(cls, path: Path) -> "Launch | None":
        """None if the file is absent or damaged."""
        try:
            return cls.from_text(read_text(path))
        except InputError:
            return None

    @classmethod
    def from_text(cls, text: str) -> "Launch | None":
        try:
            described = json.loads(text)
            stated = described.pop("digest", None)
            return cls(**described) if stated in (None, digest(described)) else None
        except (ValueError, TypeError, AttributeError):
            return None

    def as_text(self) -> str:
        described = asdict(self)
        return json.dumps(described | {"digest": digest(described)})

    @property
    def name(self) -> str:
        """The same for launches that ask for the same."""
        return digest([self.kind, self.options, self.settings, self.checksums, self.members])

    def conflicts(self, other: "Launch") -> list[str]:
        """How the other's rules differ from these."""
        if other.kind != self.kind:
            return [f"it is of the kind {self.kind}, not {other.kind}"]
        return conflicts(*({**each.options, **each.settings, FROM_PYTHON: each.probes} for each in (self, other)))

    def foreign_settings(self, member: str | None, found: dict[str, Any]) -> list[str]:
        """How the `settings_that_matter` of a result differ from a member's. With none named, from those of any."""
        own = self.changes.get(member or "")
        free = {*kind_named(self.kind).varied_keys, *(own or next(iter(self.changes.values()), {}))}
        if own is None:  # Members may differ in their seed, in what is injected, and in which priors they need.
            priors = self.settings["prior"].keys() ^ found["prior"].keys()
            free |= {"seed", "injection", *(f"prior.{key}" for key in priors)}
        free = {key for key in free if not key.startswith(("data.", "event"))}
        expected, shared = (changed(each, dict.fromkeys(free)) for each in (self.settings, found))
        said = list(differences(shared, expected).values())
        stated = dict(flattened(found))
        for key, value in flattened({key: value for key, value in (own or {}).items() if key in free}):
            if key in stated and value is not None and rounded(stated[key]) != rounded(value):
                said.append(f"{key} was {stated[key]} and is now {value}")
        return said


def probes_of(plan: Plan) -> dict[str, list[str]]:
    """By set of modes, some values of the priors, if any is from Python. No file can hold such a prior itself."""
    if not PythonPriors.of(plan.config).by_key:
        return {}
    probes: dict[str, list[str]] = {}
    for member in {member.coordinates.get("modes"): member for member in plan.members}.values():
        with contextlib.suppress(InputError):  # The member's own run will say what is wrong.
            probes |= python_probes(plan.config_of(member))
    return probes


def _written(changes: dict[str, Any]) -> dict[str, Any]:
    """A prior from Python becomes its marker. None stays, as it removes a key."""
    return {key: None if value is None else plain(value, written=True) for key, value in changes.items()}


def members_of(launches: Iterable[Launch]) -> dict[str, tuple[Member, Launch]]:
    """Every member by its name, with the first launch that asked for it."""
    found: dict[str, tuple[Member, Launch]] = {}
    for launch in launches:
        for described in launch.members:
            name = described["name"]
            place = {key: value for key, value in described.items() if key != "name"}
            found.setdefault(name, (Member(name, place, launch.changes[name]), launch))
    return found


MISSING = Summary({"status": "missing"}, {}, {})


@dataclass(frozen=True)
class StudyFolder:
    path: Path

    @property
    def members(self) -> Path:
        return self.path / "members"

    @property
    def plan_file(self) -> Path:
        return self.path / archive.PLAN_NAME

    def result(self, name: str) -> Path:
        return self.members / name / archive.FILE_NAME

    def failure_file(self, name: str) -> Path:
        return self.members / name / ownership.FAILURE_NAME

    def new_log(self) -> Path:
        """For one process alone to append to, a line for each member. A kill can spoil only its last line."""
        return self.members / f"summaries-{secrets.token_hex(6)}.log"

    def launches(self) -> list[Launch]:
        """In their order. Damaged files are passed over, and so are launches that lost the race for the folder."""
        paths = [self.plan_file, *sorted((self.path / "launches").glob("*.json"))]
        found = sorted(filter(None, map(Launch.read, paths)), key=lambda launch: launch.number)
        return list({launch.name: launch for launch in found if not found[0].conflicts(launch)}.values())

    def add(self, launch: Launch, earlier: list[Launch]) -> Launch:
        """Record a launch. Returns the one whose rules hold, which is another if a rival job came first."""
        launch = replace(launch, number=max((each.number + 1 for each in earlier), default=0))
        first = Launch.read(self.plan_file)
        if first is None:
            first = replace(earlier[0], number=0) if earlier else launch
            ownership.make_room(self.plan_file)
            if self.plan_file.exists() or not ledger.create_text(self.plan_file, first.as_text()):
                rival = Launch.read(self.plan_file)
                if rival is None:
                    ledger.write_text(self.plan_file, first.as_text())
                first = rival or first
        path = self.path / "launches" / f"{launch.name}.json"
        if not first.conflicts(launch) and Launch.read(path) is None:
            ownership.make_room(path)
            ledger.write_text(path, (first if first.name == launch.name else launch).as_text())
        return first

    def check(self) -> None:
        """Refuse a folder in which another's file has a name that the study needs."""
        ownership.refuse_other_kinds(self.path / archive.STUDY_NAME)
        if not ledger.is_in_a_stage() and ledger.is_of_a_stage(self.path / archive.STUDY_NAME):
            raise InputError(f"{self.path} is part of an event, the work of another command. Choose another folder.")
        for folder in (self.members, self.path / "launches"):
            ownership.check_folder(folder)
        ownership.check(self.plan_file)
        ownership.check(self.path / archive.STUDY_NAME)

    def check_members(self, names: Iterable[str]) -> None:
        """Likewise for the files of these members."""
        for result in map(self.result, names):
            if os.path.lexists(result.parent):
                ownership.claim_result(result, overwrite=True)
                ownership.check(result.with_name(CHECKPOINT_NAME))

    def strangers(self) -> list[str]:
        """The folders under members/ that hold a result which this study did not make."""
        launches = self.launches()
        if not launches and (ledger.history(self.plan_file).stamps or (self.path / archive.STUDY_NAME).exists()):
            return []  # There was a study, and nothing tells which its members were.
        listed = members_of(launches)
        found = []
        for path in self.members.glob(f"*/{archive.FILE_NAME}"):
            if path.parent.name not in listed and ownership.is_ours(path):
                with contextlib.suppress(InputError, KeyError):
                    settings = settings_that_matter(storage.read_record(path).config)
                    if launches and not launches[0].foreign_settings(None, settings):
                        continue
                found.append(path.parent.name)
        return found

    def set_aside(self, aside: Aside) -> None:
        """Move the study into a folder of its own. The plan goes last: while it is here, the move is unfinished."""
        strangers = self.strangers()
        of_members = [path for path in self.members.glob("*/*") if path.parent.name not in strangers]
        paths = [path for path in (*of_members, *self.members.glob("*")) if path.is_file()]
        aside.take_views()
        aside.take([self.path / archive.STUDY_NAME, *paths, self.path / "launches", self.plan_file])
        ownership.tidy(self.members)

    def record_failure(self, name: str, row: Row) -> None:
        ownership.make_room(self.failure_file(name))
        ledger.write_text(self.failure_file(name), json.dumps(row))


def member_record(study: StudyRecord, name: str) -> Record | None:
    """A member's whole result, with the study's priors from Python. None if only a part of it is at hand."""
    path = StudyFolder(study.path.parent).result(name)
    record = whole_member(study.path, name)
    if record is None and path.exists():
        record = storage.read_record(path)
    return record and replace(record, python_priors=study.python_priors)


@dataclass(frozen=True)
class Holdings:
    """What a folder holds of each member, as of now."""

    folder: StudyFolder
    kind: Kind

    @cached_property
    def _logged(self) -> dict[str, Summary]:
        """A line that fails its checksum is passed over, so its member runs again."""
        quantities = cache(lambda text: archive.read_quantities({"quantities": text}, []))
        logged: dict[str, Summary] = {}
        for path in sorted(self.folder.members.glob("summaries-*.log")):
            for entry in files.entries(path):
                if not logged.get(entry["member"], MISSING).is_done:
                    row = entry["row"] | {"warnings": archive.read_warnings(entry)}
                    logged[entry["member"]] = Summary(row, quantities(entry["quantities"]), entry["settings"])
        return logged

    def names(self) -> list[str]:
        """Of the members that have left a result, sound or not."""
        whole = [path.parent.name for path in sorted(self.folder.members.glob(f"*/{archive.FILE_NAME}"))]
        return [*whole, *(name for name, summary in self._logged.items() if summary.is_done)]

    def of(self, name: str) -> Summary:
        """A result is read whole, so that damage anywhere in it counts as a failure."""
        logged = self._logged.get(name, MISSING)
        if self.folder.result(name).exists():
            try:
                return Summary.of(storage.read_record(self.folder.result(name)), self.kind)
            except archive.LaterFormat:
                raise
            except InputError as error:
                return logged if logged.is_done else Summary.of_failure(Failure(str(error), bad_input=False))
        with contextlib.suppress(InputError, ValueError, KeyError, TypeError):
            failure = json.loads(read_text(self.folder.failure_file(name)))
            return logged if logged.is_done else Summary.of_failure(Failure(failure["cause"], failure["bad_input"]))
        return logged
