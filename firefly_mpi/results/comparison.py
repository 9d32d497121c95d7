"""Several results side by side: Wasserstein distances, P-P curves and evidence differences."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.display import Table, as_html, as_text, with_error
from firefly_mpi._util.documents import Document
from firefly_mpi.config.documents import differences
from firefly_mpi.errors import Caution
from firefly_mpi.findings.records import Interval, unwrapped
from firefly_mpi.findings.topics.settings import prior_in_words
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.results import archive, ownership
from firefly_mpi.results.record import Record, quoted_names
from firefly_mpi.results.summary import with_unit

Columns = Mapping[str, np.ndarray]


def wasserstein(period: float | None, samples: np.ndarray, reference: np.ndarray) -> float:
    """The 1-Wasserstein distance, in standard deviations of the reference. For an angle it goes round the circle."""
    both = np.concatenate([samples, reference]) % period if period else np.concatenate([samples, reference])
    order = np.argsort(both)
    steps = np.concatenate([np.full(len(samples), 1 / len(samples)), np.full(len(reference), -1 / len(reference))])
    gaps = np.cumsum(steps[order])
    lengths = np.diff(both[order], append=both[order[0]] + period if period else both.max())
    if period:
        # On a circle mass may also flow right round, at the rate that costs least: the weighted median.
        by_gap = np.argsort(gaps)
        gaps = gaps - gaps[by_gap][np.searchsorted(np.cumsum(lengths[by_gap]), period / 2)]
    return float(np.abs(gaps) @ lengths / np.std(unwrapped(period, reference, reference)))


def wasserstein_matrix(runs: Sequence[Columns], quantity: Parameter) -> np.ndarray:
    """With a row for each run, and a column for the run that serves as the reference."""
    matrix = np.zeros((len(runs), len(runs)))
    for row, column in permutations(range(len(runs)), 2):
        matrix[row, column] = wasserstein(quantity.period, runs[row][quantity.name], runs[column][quantity.name])
    return matrix


PP_LEVELS = np.linspace(0.005, 0.995, 199)


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """Several results side by side.

    Attributes:
        runs: for each run its label, evidence, error and data_id, and its evidence less the first run's, which is
            NaN unless they analysed the same data. `differences` says how its model and priors differ from the
            first run's, and `same_model` whether it has the same model and free parameters.
        samples: for each run, its samples of its free parameters, each of shape (samples,).
        distances: for each parameter that is free in all, a matrix of shape (runs, runs): the Wasserstein distance
            of run i from run j, in standard deviations of run j.
        truth: the injected values that all runs share.
        warnings: those of the runs, and of the comparison. Each is a string with a `code`.
        path: the file that holds it, if any.
    """

    runs: list[dict[str, Any]]
    samples: list[dict[str, np.ndarray]]
    distances: dict[str, np.ndarray]
    truth: dict[str, float]
    warnings: list[Caution]
    quantities: dict[str, Parameter]
    path: Path | None = None

    @property
    def is_of_one_model(self) -> bool:
        """Whether all runs have the same model and free parameters. Only then should their posteriors agree."""
        return all(run.get("same_model", True) for run in self.runs)

    @property
    def mean_distance(self) -> np.ndarray:
        """The paper's matrix: the distances averaged over the parameters (arXiv:2502.01093)."""
        if not self.distances:
            return np.full((len(self.runs),) * 2, np.nan)
        return np.mean(list(self.distances.values()), axis=0)

    def pp_curves(self, run: int) -> dict[str, np.ndarray]:
        """The P-P curves of one run against the first.

        Args:
            run: its index in `runs`, from 0.

        Returns:
            For each parameter, the share of this run's samples below the first run's quantiles 0.005, 0.01, …, 0.995.
        """
        curves = {}
        for name in self.distances:
            first, own = self.samples[0][name], self.samples[run][name]
            period = self.quantities[name].period
            quantiles = np.quantile(unwrapped(period, first, first), PP_LEVELS)
            curves[name] = np.searchsorted(np.sort(unwrapped(period, own, first)), quantiles) / len(own)
        return curves

    def summary(self) -> Document:
        """What `firefly-mpi compare --json` prints.

        Returns:
            The runs, distances and warnings, as plain numbers and text.
        """
        return {
            "file": str(self.path) if self.path else None,
            "runs": self.runs,
            "sentences": comparison_sentences(self),
            "mean_wasserstein": self.mean_distance.tolist(),
            "wasserstein": {name: matrix.tolist() for name, matrix in self.distances.items()},
            "warnings": self.warnings,
        }

    def __repr__(self) -> str:
        return as_text(comparison_tables(self), self.warnings, comparison_sentences(self))

    def _repr_html_(self) -> str:
        return as_html(comparison_tables(self), self.warnings, comparison_sentences(self))


def comparison_sentences(comparison: Comparison) -> list[str]:
    sentences = []
    for number, run in enumerate(comparison.runs[1:], 2):
        said = f"Run {number} has the model and priors of run 1."
        if run.get("differences"):
            said = f"Run {number} differs from run 1: {'; '.join(run['differences'])}."
        elif "differences" not in run:
            said = f"Run {number} is {run['label']}."
        difference = with_error(run["ln_evidence_difference"], run["ln_evidence_difference_error"])
        if math.isnan(run["ln_evidence_difference"]):
            said += " It analysed other data, so there is no Bayes factor."
        elif run.get("differences"):
            said += f" ln B for run {number} against run 1 is {difference}."
        else:
            said += f" Its ln Z less that of run 1 is {difference}."
        sentences.append(said)
    return sentences


def _model_differences(first: Record, other: Record) -> list[str]:
    stated = []
    for record in (first, other):
        priors = {f"prior.{name}": str(prior_in_words(spec)) for name, spec in record.config["prior"].items()}
        stated.append({"model": record.config.get("model", {})} | priors)
    return list(differences(*stated).values())


def comparison_tables(comparison: Comparison) -> dict[str, Table]:
    evidences = [["run", "ln Z", "less that of run 1" if comparison.is_of_one_model else "ln B against run 1"]]
    for number, run in enumerate(comparison.runs, 1):
        difference = run["ln_evidence_difference"], run["ln_evidence_difference_error"]
        said = "other data" if math.isnan(difference[0]) else with_error(*difference)
        evidences.append(
            [f"{number}: {run['label']}", with_error(run["ln_evidence"], run["ln_evidence_error"]), said * (number > 1)]
        )
    numbers = [str(number + 1) for number in range(len(comparison.runs))]
    posteriors = [["parameter", *(f"run {number}" for number in numbers)]]
    for name, quantity in comparison.quantities.items():
        cells = [Interval.of(quantity, own[name]).text() if name in own else "–" for own in comparison.samples]
        posteriors.append([with_unit(quantity), *cells])
    matrix = [[str(number), *map("{:.3f}".format, row)] for number, row in enumerate(comparison.mean_distance, 1)]
    tables = {"Evidence": evidences, "Posteriors: median [5%, 95%]": posteriors}
    if comparison.is_of_one_model:
        tables["Mean Wasserstein distance, in standard deviations of the column's run"] = [["run", *numbers], *matrix]
    return tables


def of_samples(
    runs: list[dict[str, Any]],
    samples: list[dict[str, np.ndarray]],
    quantities: dict[str, Parameter],
    truth: dict[str, float],
    warnings: list[Caution],
) -> Comparison:
    """Each run gives its label, ln_evidence, ln_evidence_error and data_id."""
    names = [name for name in samples[0] if all(name in each for each in samples)]
    first = runs[0]
    described = []
    for run in runs:
        difference = run["ln_evidence"] - first["ln_evidence"]
        error = math.hypot(run["ln_evidence_error"], first["ln_evidence_error"]) * (run is not first)
        if run["data_id"] != first["data_id"]:
            difference = error = math.nan
        described.append(run | {"ln_evidence_difference": difference, "ln_evidence_difference_error": error})
    distances = {name: wasserstein_matrix(samples, quantities[name]) for name in names}
    in_any = {name: quantities[name] for each in samples for name in each}
    return Comparison(described, samples, distances, truth, warnings, in_any)


def of_records(loaded: Sequence[Record], labels: Sequence[str], auxiliary: bool = False) -> Comparison:
    """With `auxiliary`, a FIREFLY run gives its samples and evidence under the auxiliary prior."""
    runs, samples, warnings = [], [], []
    for number, (label, result) in enumerate(zip(labels, loaded, strict=True), 1):
        key = "ln_evidence"
        columns = result.posterior | result.derived
        if auxiliary and result.auxiliary:
            key = "ln_evidence_auxiliary"
            columns = dict(result.auxiliary)
        evidence = {"ln_evidence": result.evidence[key], "ln_evidence_error": result.evidence[f"{key}_error"]}
        dataset = loaded[0].dataset if result.dataset.is_same_as(loaded[0].dataset) else result.dataset
        said = _model_differences(loaded[0], result)
        is_same = set(result.parameters) == set(loaded[0].parameters) and not any(
            result.config.get("model", {}).get(key) != loaded[0].config.get("model", {}).get(key)
            for key in ("harmonics", "spectrum", "deviations", "components")
        )
        runs.append({"label": label, "data_id": dataset.data_id, "differences": said, "same_model": is_same} | evidence)
        samples.append({name: columns[name] for name in quoted_names(result) if name in columns})
        if runs[-1]["data_id"] != runs[0]["data_id"]:
            text = f"Run {number} analysed other data than run 1, so their evidences are not compared."
            warnings.append(Caution("other-data", text))
        warnings += [warning.reworded(f"Run {number}: {warning}") for warning in result.warnings]
    truth = loaded[0].truth
    for result in loaded:
        truth = {name: value for name, value in truth.items() if result.truth.get(name) == value}
    quantities = {name: each for result in loaded for name, each in result.quantities.items()}
    return of_samples(runs, samples, quantities, truth, warnings)


def write_comparison(comparison: Comparison, folder: Path, overwrite: bool) -> Comparison:
    root = archive.header(
        "comparison", runs=comparison.runs, truth=comparison.truth, parameters=list(comparison.distances)
    )
    root |= archive.warning_attributes(comparison.warnings) | archive.quantity_attributes(comparison.quantities)
    tree = hdf5.Tree(attributes={"": root})
    tree.add("wasserstein", comparison.distances | {"mean": comparison.mean_distance})
    tree.add("pp", {"levels": PP_LEVELS})
    for number, samples in enumerate(comparison.samples):
        tree.add(f"samples/{number + 1}", samples)
        tree.add(f"pp/{number + 1}", comparison.pp_curves(number))
    path = folder / archive.COMPARISON_NAME
    with files.locked(folder):
        ownership.claim_result(path, overwrite)
        ownership.clear_for_result(path)
        hdf5.write(Pool(), path, tree)
    return replace(comparison, path=path)


def load_comparison(path: Path) -> Comparison:
    with archive.opened(path, "comparison") as file:
        tree = hdf5.read(file)
        root = tree.attributes[""]
        runs, truth, names = (json.loads(root[key]) for key in ("runs", "truth", "parameters"))
        quantities = archive.read_quantities(root, names)
        stored = [tree.group(f"samples/{run + 1}") for run in range(len(runs))]
        return Comparison(
            runs=runs,
            samples=[{name: own[name] for name in quantities if name in own} for own in stored],
            distances={name: tree.datasets[f"wasserstein/{name}"] for name in names},
            truth=truth,
            warnings=archive.read_warnings(root),
            quantities=quantities,
            path=path,
        )
