"""The gathered outcome of a scan, of trials or of a calibration."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi.results import storage
from firefly_mpi.results.summary import aligned, formatted, warning_lines, with_error

Row = dict[str, Any]


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """Attributes:
    kind: "scan", "trials" or "calibration".
    rows: the rows of study.csv, one a member, each with its `status`: "done", "failed" or "missing".
    statistics: for trials the scatter beside the stated error; for a calibration the p-values.
    """

    kind: str
    rows: list[Row]
    statistics: dict[str, float]
    warnings: list[str]
    config: dict[str, Any]
    path: Path

    @property
    def done(self) -> list[Row]:
        return [row for row in self.rows if row["status"] == "done"]

    def posterior(self, member: str) -> dict[str, np.ndarray]:
        """The samples of the free parameters of a member of a scan or of trials."""
        with storage.opened(self.path, self.kind) as file:
            group = file[f"members/{member}/posterior"]
            return {name: group[name][()] for name in json.loads(group.attrs["parameters"])}

    def summary(self) -> dict[str, Any]:
        return {
            "file": str(self.path),
            "kind": self.kind,
            "members": self.rows,
            "statistics": self.statistics,
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        tables = [f"{title}\n{aligned(rows)}" for title, rows in study_tables(self).items()]
        return "\n\n".join([*tables, *warning_lines(self.warnings)])


def _interval(row: Row, name: str) -> str:
    if f"{name}_median" not in row:
        return ""
    keys = ("median", "q05", "q95")
    return "{} [{}, {}]".format(*formatted({key: row[f"{name}_{key}"] for key in keys}, keys))


def _members_table(study: Study) -> list[list[str]]:
    place = ["start", "modes"] if study.kind == "scan" else ["trial"]
    names = [key.removesuffix("_median") for key in study.done[0] if key.endswith("_median")][:2] if study.done else []
    between = any("ln_bayes_factor_modes" in row for row in study.rows)
    table = [[*place, *names, "ln Z", "ln B against noise"] + [f"ln B against {study.rows[0].get('modes')}"] * between]
    for row in study.rows:
        cells = [f"{row[key]:g}" if key == "start" else str(row[key]) for key in place]
        if row["status"] == "done":
            cells += [_interval(row, name) for name in names]
            cells += [with_error(row["ln_evidence"], row["ln_evidence_error"]), f"{row['ln_bayes_factor']:.2f}"]
            if not math.isnan(row.get("ln_bayes_factor_modes", math.nan)):
                cells.append(with_error(row["ln_bayes_factor_modes"], row["ln_bayes_factor_modes_error"]))
        else:
            cells.append(row["status"])
        table.append((cells + [""] * len(table[0]))[: len(table[0])] if study.done else [*cells, ""][: len(table[0])])
    return table


def study_tables(study: Study) -> dict[str, list[list[str]]]:
    tables, numbers = {}, study.statistics
    if study.kind != "calibration":
        tables["Members: median [5%, 95%]"] = _members_table(study)
    elif numbers:
        rows = [[name.removeprefix("p_value_"), f"{value:.3g}"] for name, value in numbers.items()]
        tables[f"Uniformity of {len(study.done)} credible levels"] = [["parameter", "p-value"], *rows]
    if "scatter" in numbers:
        tables["Evidence over the trials"] = [
            ["quantity", "value"],
            ["mean ln Z", with_error(numbers["mean_ln_evidence"], numbers["standard_error"])],
            ["scatter of ln Z", f"{numbers['scatter']:.4f}"],
            ["stated error", f"{numbers['stated_error']:.4f}"],
            ["scatter / stated error", f"{numbers['scatter_over_error']:.2f}"],
        ]
    return tables


def load_study(path: Path) -> Study:
    with storage.opened(path, "scan", "trials", "calibration") as file:
        rows, statistics, warnings, config = (
            json.loads(file.attrs[key]) for key in ("rows", "statistics", "warnings", "config")
        )
        return Study(storage.kind_of(file), rows, statistics, warnings, config, path)
