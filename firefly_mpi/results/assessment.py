"""What many analyses add up to: a background, an event's whole analysis, or several events combined."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.tables import Table, as_html, as_latex, as_text
from firefly_mpi.errors import Caution
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.results import archive
from firefly_mpi.results.figure_names import remove_report
from firefly_mpi.results.findings import paragraphs

FINDINGS_FILES = _JSON, _LATEX = "findings.json", "findings.tex"


@dataclass(frozen=True, repr=False, eq=False)
class Assessment(ABC):
    """Each kind is stored in a file of its own name, such as background.h5.

    Attributes:
        statistics: its numbers, as nested dictionaries.
        arrays: what its figures are drawn from.
        warnings: each reason not to trust it. Each is a string with a `code`.
        config: the configuration, as plain dictionaries.
        path: the file that holds it, if any.
    """

    kind: ClassVar[str]
    title: ClassVar[str]

    statistics: dict[str, Any]
    arrays: dict[str, np.ndarray]
    warnings: list[Caution]
    config: dict[str, Any]
    path: Path | None = None

    @property
    @abstractmethod
    def sentences(self) -> list[str]:
        """What was found, in words."""

    @property
    @abstractmethod
    def tables(self) -> dict[str, Table]:
        """By title."""

    def summary(self) -> dict[str, Any]:
        """What the command prints with `--json`.

        Returns:
            The statistics, sentences and warnings, as plain numbers and text.
        """
        return {
            "file": str(self.path) if self.path else None,
            "kind": self.kind,
            "statistics": self.statistics,
            "sentences": self.sentences,
            "warnings": self.warnings,
            "warning_codes": [warning.code for warning in self.warnings],
        }

    def __repr__(self) -> str:
        return f"{paragraphs(self.sentences)}\n\n{as_text(self.tables, self.warnings)}"

    def _repr_html_(self) -> str:
        return as_html(self.tables, self.warnings, self.sentences)

    @classmethod
    def path_in(cls, folder: Path) -> Path:
        return folder / f"{cls.kind}.h5"

    def written(self, pool: Pool, folder: Path) -> Self:
        """Collective. The caller holds the folder's lock."""
        described = {"statistics": json.dumps(self.statistics), "config": json.dumps(self.config)}
        root = archive.header(self.kind) | described | archive.warning_attributes(self.warnings)
        pool.on_root(lambda: remove_report(folder))
        hdf5.write(pool, self.path_in(folder), hdf5.Tree(dict(self.arrays), {"": root}))
        return replace(self, path=self.path_in(folder))

    @classmethod
    def read(cls, path: Path) -> Self:
        with archive.opened(path, cls.kind) as file:
            tree = hdf5.read(file)
            root = tree.attributes[""]
            statistics, config = json.loads(root["statistics"]), json.loads(root["config"])
            return cls(statistics, tree.datasets, archive.read_warnings(root), config, path)


def write_findings(found: Assessment, folder: Path) -> None:
    """Its numbers for scripts, and its tables for a paper."""
    files.write_text(folder / _JSON, files.as_json(found.summary()))
    files.write_text(folder / _LATEX, as_latex(found.tables, found.warnings))
