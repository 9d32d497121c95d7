"""Several results side by side: Wasserstein distances, P-P curves and evidence differences."""

import json
import math
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi import files
from firefly_mpi.errors import InputError
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.results import storage
from firefly_mpi.results.distances import pp_curve, wasserstein_matrices
from firefly_mpi.results.figure_names import remove_report
from firefly_mpi.results.result import Result
from firefly_mpi.results.summary import aligned, warning_lines, with_error

PP_LEVELS = np.linspace(0.005, 0.995, 199)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Attributes:
    runs: for each run, its label, evidence, error, data_id, and its evidence less the first run's, if of the same data.
    samples: each run's samples of the parameters that are free in all.
    distances: for each parameter, the Wasserstein distance of run i from run j, in standard deviations of run j.
    """

    runs: list[dict[str, Any]]
    samples: list[dict[str, np.ndarray]]
    distances: dict[str, np.ndarray]
    truth: dict[str, float]
    warnings: list[str]
    path: Path | None = None

    @property
    def mean_distance(self) -> np.ndarray:
        """The paper's matrix: the distances averaged over the parameters."""
        return np.mean(list(self.distances.values()), axis=0)

    def pp_curves(self, run: int) -> dict[str, np.ndarray]:
        """For each parameter, the share of this run's samples below the first run's quantiles 0.005, 0.01, …, 0.995."""
        return {
            name: pp_curve(name, self.samples[run][name], self.samples[0][name], PP_LEVELS) for name in self.distances
        }

    def summary(self) -> dict[str, Any]:
        return {
            "file": str(self.path) if self.path else None,
            "runs": self.runs,
            "mean_wasserstein": self.mean_distance.tolist(),
            "wasserstein": {name: matrix.tolist() for name, matrix in self.distances.items()},
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        tables = [f"{title}\n{aligned(rows)}" for title, rows in comparison_tables(self).items()]
        return "\n\n".join([*tables, *warning_lines(self.warnings)])


def comparison_tables(comparison: Comparison) -> dict[str, list[list[str]]]:
    evidences = [["run", "ln Z", "less that of run 1"]]
    for number, run in enumerate(comparison.runs, 1):
        difference = run["ln_evidence_difference"], run["ln_evidence_difference_error"]
        said = "other data" if math.isnan(difference[0]) else with_error(*difference)
        evidences.append(
            [f"{number}: {run['label']}", with_error(run["ln_evidence"], run["ln_evidence_error"]), said * (number > 1)]
        )
    numbers = [str(number + 1) for number in range(len(comparison.runs))]
    matrix = [
        [number, *(f"{value:.3f}" for value in row)]
        for number, row in zip(numbers, comparison.mean_distance, strict=True)
    ]
    return {
        "Evidence": evidences,
        "Mean Wasserstein distance, in standard deviations of the column's run": [["run", *numbers], *matrix],
    }


def of_samples(
    runs: list[dict[str, Any]], samples: list[dict[str, np.ndarray]], truth: dict[str, float], warnings: list[str]
) -> Comparison:
    """Each run gives its label, ln_evidence, ln_evidence_error and data_id."""
    names = [name for name in samples[0] if all(name in each for each in samples)]
    if not names:
        raise InputError("the results have no free parameter in common, so there is nothing to compare.")
    first, described = runs[0], []
    for run in runs:
        same = run["data_id"] == first["data_id"]
        error = math.hypot(run["ln_evidence_error"], first["ln_evidence_error"]) * (run is not first)
        difference = (run["ln_evidence"] - first["ln_evidence"], error) if same else (math.nan, math.nan)
        described.append(
            run | dict(zip(("ln_evidence_difference", "ln_evidence_difference_error"), difference, strict=True))
        )
    samples = [{name: each[name] for name in names} for each in samples]
    return Comparison(
        described, samples, dict(zip(names, wasserstein_matrices(samples, names), strict=True)), truth, warnings
    )


def compare(
    *results: Result | str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    auxiliary: bool = False,
) -> Comparison:
    """Compare two results or more, and with an `output` folder write comparison.h5 there.

    With `auxiliary`, a FIREFLY run gives its samples and evidence under the auxiliary prior.
    """
    if len(results) < 2:
        raise InputError("compare needs two results or more.")
    loaded = [each if isinstance(each, Result) else storage.load_result(each) for each in results]
    runs, samples, warnings = [], [], []
    for number, (given, result) in enumerate(zip(results, loaded, strict=True), 1):
        label = str(given) if not isinstance(given, Result) else str(result.path or f"run {number}")
        key, columns = (
            ("ln_evidence_auxiliary", result.auxiliary)
            if auxiliary and result.auxiliary
            else ("ln_evidence", result.posterior)
        )
        evidence = {"ln_evidence": result.evidence[key], "ln_evidence_error": result.evidence[f"{key}_error"]}
        runs.append({"label": label, "data_id": result._dataset.data_id} | evidence)
        samples.append({name: columns[name] for name in result.parameters})
        if runs[-1]["data_id"] != runs[0]["data_id"]:
            warnings.append(f"Run {number} analysed other data than run 1, so their evidences are not compared.")
        warnings += [f"Run {number}: {warning}" for warning in result.warnings]
    truth = {
        name: value for name, value in loaded[0].truth.items() if all(each.truth.get(name) == value for each in loaded)
    }
    comparison = of_samples(runs, samples, truth, warnings)
    return comparison if output is None else _write(comparison, Path(output), overwrite)


def _write(comparison: Comparison, folder: Path, overwrite: bool) -> Comparison:
    described = {
        "runs": comparison.runs,
        "truth": comparison.truth,
        "warnings": comparison.warnings,
        "parameters": list(comparison.distances),
    }
    tree = hdf5.Tree(
        attributes={"": storage.header("comparison") | {key: json.dumps(value) for key, value in described.items()}}
    )
    tree.add("wasserstein", comparison.distances | {"mean": comparison.mean_distance})
    tree.add("pp", {"levels": PP_LEVELS})
    for number, samples in enumerate(comparison.samples):
        tree.add(f"samples/{number + 1}", samples)
        tree.add(f"pp/{number + 1}", comparison.pp_curves(number))
    path = folder / storage.COMPARISON_NAME
    with files.locked(folder):
        storage.refuse_other_kinds(path)
        files.refuse_to_replace(path, overwrite)
        remove_report(folder)
        hdf5.write(Pool(), path, tree)
    return replace(comparison, path=path)


def load_comparison(path: Path) -> Comparison:
    with storage.opened(path, "comparison") as file:
        tree = hdf5.read(file)
        runs, truth, warnings, names = (
            json.loads(tree.attributes[""][key]) for key in ("runs", "truth", "warnings", "parameters")
        )
        samples = [
            {name: tree.datasets[f"samples/{number + 1}/{name}"] for name in names} for number in range(len(runs))
        ]
        return Comparison(
            runs, samples, {name: tree.datasets[f"wasserstein/{name}"] for name in names}, truth, warnings, path
        )
