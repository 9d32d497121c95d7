"""The plain record of a study. api/studies.py gives it the methods that users call."""

import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi.config.settings import PythonPriors
from firefly_mpi.errors import Caution, InputError, UnknownName, suggestion
from firefly_mpi.parallel import hdf5
from firefly_mpi.physics.parameters import FINAL_SPIN, Parameter
from firefly_mpi.results import archive, migration, storage
from firefly_mpi.results.record import Record

Row = dict[str, Any]
# The families of study that have findings or figures of their own.
SCAN_FAMILY = "scan"
CALIBRATION_FAMILY = "calibration"


@dataclass(frozen=True, repr=False, eq=False)
class StudyRecord:
    """Study describes the public fields.

    Attributes:
        quantities: the unit, period and label of each free parameter.
        family: what its kind says that it is, such as a scan. By default, the kind's own name.
        python_priors: those that `config` only marks. A record from a file has none.
    """

    kind: str
    rows: list[Row]
    statistics: dict[str, Any]
    warnings: list[Caution]
    config: dict[str, Any]
    path: Path
    quantities: dict[str, Parameter]
    family: str
    python_priors: PythonPriors = field(default_factory=PythonPriors)

    @property
    def done(self) -> list[Row]:
        """The rows of the members that have a result."""
        return [row for row in self.rows if row["status"] == "done"]

    def posterior(self, member: str) -> dict[str, np.ndarray]:
        """One member's samples, from the study's own file.

        Args:
            member: its name, as in the `member` column of `rows`.

        Returns:
            Equally weighted samples of each free parameter and of any derived final spin, of shape (samples,).

        Raises:
            KeyError: if there is no such member.
        """
        finished_row(self, member)
        with archive.opened(self.path, self.kind) as file:
            if member not in file.get("members", ()):
                raise InputError(
                    f"{self.path} holds no samples of {member}. Unless only its summary was kept, "
                    f"member({member!r}) has them."
                )
            group = file[f"members/{member}/posterior"]
            samples = {name: hdf5.checked(group[name]) for name in json.loads(group.attrs["parameters"])}
            if "crc32" not in group[next(iter(samples))].attrs:
                migration.check_samples(samples)
            derived = file[f"members/{member}"].get("derived", {})
            if FINAL_SPIN.name in derived:
                samples[FINAL_SPIN.name] = hdf5.checked(derived[FINAL_SPIN.name])
            return {name: np.asarray(values, float) for name, values in samples.items()}


def whole_member(path: Path, name: str) -> Record | None:
    """From a study's own file. Only the studies of an event hold their members whole."""
    with archive.opened(path) as file:
        if f"members/{name}/data" not in file:
            return None
        return storage.from_tree(hdf5.read(file[f"members/{name}"]), None)


def is_same_data(one: Row, other: Row) -> bool:
    """Members of format 1 have ids of another kind, and are known by the evidence of noise alone."""
    ln_noise = [row["ln_evidence"] - row["ln_bayes_factor"] for row in (one, other)]
    return one["data_id"] == other["data_id"] or math.isclose(*ln_noise, rel_tol=1e-11)


def has_samples(study: StudyRecord) -> bool:
    """Whether the study's file holds those of every finished member."""
    with archive.opened(study.path) as file:
        return len(file.get("members", ())) >= len(study.done)


def finished_row(study: StudyRecord, member: str) -> Row:
    rows = {row["member"]: row for row in study.rows}
    if member not in rows:
        raise UnknownName(f"this study has no member {member!r}. {suggestion(str(member), list(rows)[:200])}")
    if rows[member]["status"] != "done":
        raise UnknownName(f"member {member!r} has no result: it is {rows[member]['status']}. Launch the study again.")
    return rows[member]


def study_attributes(study: StudyRecord) -> dict[str, str | int]:
    described = archive.header(study.kind, rows=study.rows, statistics=study.statistics, config=study.config)
    described |= archive.warning_attributes(study.warnings) | archive.quantity_attributes(study.quantities)
    if study.family != study.kind:
        described["family"] = study.family
    return described


def read_study(path: Path) -> StudyRecord:
    with archive.opened(path) as file:
        rows, statistics, config = (json.loads(file.attrs[key]) for key in ("rows", "statistics", "config"))
        names = dict.fromkeys(key.removesuffix("_median") for row in rows for key in row if key.endswith("_median"))
        warnings = archive.read_warnings(file.attrs)
        quantities = archive.read_quantities(file.attrs, names)
        kind = archive.kind_of(file)
        family = file.attrs["family"].decode() if "family" in file.attrs else kind
        return StudyRecord(kind, rows, statistics, warnings, config, path, quantities, family)
