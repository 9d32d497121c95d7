"""The result of an analysis."""

import html
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi.data.segments import Dataset


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """Posterior samples, the evidence, and what is needed to trust, reweight and draw them.

    Attributes:
        posterior: equally weighted samples of each parameter, and `log_likelihood`.
        derived: for the same samples, frequencies, damping times, SNRs, amplitude ratios and the horizon area.
        auxiliary: samples under the auxiliary prior.
        evidence: `ln_evidence`, `ln_evidence_error`, `ln_bayes_factor` and more; see docs/result-format.md.
        diagnostics: numbers that say how well the method worked; see docs/diagnostics.md.
        warnings: each reason not to trust the result, with its remedy.
        truth: the parameters of an injection.
        config: the resolved configuration, as plain dictionaries.
        timings: seconds spent in each stage.
        path: the file that holds it, if any.
    """

    posterior: dict[str, np.ndarray]
    derived: dict[str, np.ndarray]
    auxiliary: dict[str, np.ndarray]
    evidence: dict[str, float]
    diagnostics: dict[str, float]
    warnings: list[str]
    truth: dict[str, float]
    config: dict[str, Any]
    timings: dict[str, float]
    _names: list[str]
    _dataset: Dataset
    _sampling: dict[str, Any]
    _arrays: dict[str, np.ndarray] = field(default_factory=dict)
    path: Path | None = None

    @property
    def parameters(self) -> list[str]:
        """The names of the parameters that were free."""
        return list(self._names)

    def summary(self) -> dict[str, Any]:
        """Quantiles, the evidence, diagnostics and warnings, as plain numbers and text."""
        from firefly_mpi.results.summary import summarise

        return summarise(self)

    def __repr__(self) -> str:
        from firefly_mpi.results.summary import as_text

        return as_text(self)

    def _repr_html_(self) -> str:
        from firefly_mpi.results.summary import evidence_lines, table_rows

        header, *rows = ([html.escape(cell) for cell in row] for row in table_rows(self))
        body = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in rows)
        warnings = "".join(f"<p><b>Warning:</b> {html.escape(warning)}</p>" for warning in self.warnings)
        evidence = "<br>".join(html.escape(f"{name}: {value}") for name, value in evidence_lines(self))
        return f"{warnings}<table><tr><th>{'</th><th>'.join(header)}</th></tr>{body}</table><p>{evidence}</p>"

    def save(self, path: str | Path, overwrite: bool = False) -> None:
        """Write the result file, from this process alone."""
        from firefly_mpi.results.storage import save

        save(self, Path(path), overwrite)

    def to_arviz(self) -> Any:
        from firefly_mpi.results.export import to_arviz

        return to_arviz(self)

    def to_bilby(self) -> Any:
        from firefly_mpi.results.export import to_bilby

        return to_bilby(self)

    def export(self, path: str | Path, overwrite: bool = False) -> None:
        """Write CSV, ArviZ netCDF or a bilby result, by the file's ending: .csv, .nc or .json."""
        from firefly_mpi.results.export import export

        export(self, Path(path), overwrite)
