"""Studies from Python, and the study that users hold.

Under mpirun every rank makes the same call, and whole analyses are dealt out to the ranks.
"""

import re
import warnings
from collections.abc import Iterable, Sequence
from itertools import chain, repeat
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.display import as_html, as_text
from firefly_mpi._util.documents import Document
from firefly_mpi._util.text import write_csv
from firefly_mpi.api.configuration import ConfigLike, as_config, job_for
from firefly_mpi.api.result import Result, as_result, check_ending
from firefly_mpi.errors import InputError, PathLike, UnknownName, WrongType, as_path
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.results.assessment import Findings
from firefly_mpi.results.study import Row, StudyRecord, finished_row
from firefly_mpi.studies.findings import findings_for
from firefly_mpi.studies.folder import StudyFolder, member_record
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.running import FromInputs, Runner

if TYPE_CHECKING:
    import pandas

_MOST_LISTED = 12


class Study(StudyRecord):
    """Many analyses, its members, gathered into one table.

    Attributes:
        kind: "scan", "trials" or "calibration".
        rows: for each member, the columns of study.csv. Its `status` is "done", "failed" or "missing".
        statistics: for trials, the scatter of ln Z beside the stated error; for a calibration, the p-values.
        warnings: those of the members, and of the study. Each is a string with a `code`.
        config: the configuration that the members vary, as plain dictionaries.
        path: the file that holds it.
    """

    def member(self, name: str | None = None, **place: Any) -> Result:
        """One member's whole result, from the members/ folder beside the study's file.

        Args:
            name: its name, as in the `member` column of `rows`.
            **place: or its place in the study, as far as needed to single it out: `start=10, modes=[220, 221]` in a
                scan, `trial=3` in trials, `injection=7` in a calibration.

        Returns:
            Its result.

        Raises:
            KeyError: unless exactly one member matches.
        """
        if name is None:
            name = self._name_at(place)
        elif place or not isinstance(name, str):
            raise WrongType("give a member's name, or else its place by keywords, as in member(start=10).")
        finished_row(self, name)
        if record := member_record(self, name):
            return as_result(record)
        path = StudyFolder(self.path.parent).result(name)
        raise InputError(
            f"{path} is missing. Either only its summary was kept, or members/ is not beside {self.path.name}."
        )

    def _name_at(self, place: dict[str, Any]) -> str:
        kind = kind_named(self.kind)
        rows = self.rows
        for key, wanted in place.items():
            if key not in kind.coordinates:
                raise WrongType(f"a member of this study is chosen by {' and '.join(kind.coordinates)}, not by {key}.")
            there = list(dict.fromkeys(str(row[key]) for row in rows))
            rows = [row for row in rows if kind.matches(key, row[key], wanted)]
            if not rows:
                raise UnknownName(f"no member has {key} = {wanted!r}. Choose from: {', '.join(there[:_MOST_LISTED])}.")
        if len(rows) > 1:
            open_keys = [key for key in kind.coordinates if len({row[key] for row in rows}) > 1]
            raise UnknownName(f"{len(rows)} members match. Give {' and '.join(open_keys)} too.")
        return rows[0]["member"]

    def findings(self) -> Findings:
        """What this scan says about the black hole. It fits the stored data again, on this process alone.

        Returns:
            A dictionary that shows as sentences and tables; docs/findings.md lists its keys.
        """
        return findings_for(self, Pool())

    def to_dataframe(self) -> "pandas.DataFrame":
        """The members as a table.

        Returns:
            A row for each member, and the columns of study.csv.
        """
        import pandas

        return pandas.DataFrame(self.rows)

    def export(self, path: PathLike, overwrite: bool = False) -> list[Path]:
        """Write every finished member's samples for other programs.

        Args:
            path: its ending chooses the format. A .csv holds all members, each row with its member's name and place.
                With .nc for ArviZ or .json for bilby, each member gets a file, with its name before the ending.
            overwrite: whether to replace files that are there.

        Returns:
            The files that were written.
        """
        path = as_path(path, "path")
        check_ending(path)
        if not self.done:
            raise InputError("no member of this study is done, so there is nothing to export. Launch it again.")
        if path.suffix == ".csv":
            files.refuse_to_replace(path, overwrite)
            self._write_csv(path)
            return [path]
        paths = {row["member"]: path.with_stem(f"{path.stem}_{row['member']}") for row in self.done}
        for each in paths.values():
            files.refuse_to_replace(each, overwrite)
        for name, each in paths.items():
            self.member(name).export(each, overwrite)
        return list(paths.values())

    def _write_csv(self, path: Path) -> None:
        """One member is in memory at a time."""
        keys = ["member", *kind_named(self.kind).coordinates]

        def columns_of(row: Row) -> dict[str, np.ndarray]:
            record = self.member(row["member"])
            return record.posterior | record.derived

        def lines_of(row: Row) -> Iterable[Sequence[Any]]:
            columns = columns_of(row)
            cells = [columns[name].tolist() if name in columns else repeat("") for name in names]
            return zip(*(repeat(row[key]) for key in keys), *cells, strict=False)

        names = list(dict.fromkeys(name for row in self.done for name in columns_of(row)))
        write_csv(path, [*keys, *names], chain.from_iterable(map(lines_of, self.done)))

    def summary(self) -> Document:
        """What a study's command prints with `--json`.

        Returns:
            The members, statistics and warnings, as plain numbers and text.
        """
        return {
            "file": str(self.path),
            "kind": self.kind,
            "members": self.rows,
            "statistics": self.statistics,
            "warnings": self.warnings,
            "warning_codes": [warning.code for warning in self.warnings],
        }

    def __repr__(self) -> str:
        return as_text(kind_named(self.kind).tables(self), self.warnings)

    def _repr_html_(self) -> str:
        return as_html(kind_named(self.kind).tables(self), self.warnings)


def as_study(record: StudyRecord) -> Study:
    return Study(**vars(record))


def run_study(
    kind: str, config: ConfigLike, output: PathLike, overwrite: bool, progress: bool, summary_only: bool, **options: Any
) -> Study:
    """Run and gather a study of any kind. `options` are the kind's own."""
    folder = StudyFolder(as_path(output, "output"))
    with job_for(folder.path, progress, None) as job:
        plan = kind_named(kind).plan(as_config(config, job.pool), **options)
        source = job.pool.on_root_abandonably(lambda: FromInputs(plan))
        return as_study(Runner(job, plan, folder, source, summary_only=summary_only).run_whole(overwrite))


def scan(
    config: ConfigLike,
    output: PathLike,
    *,
    starts: Sequence[float],
    modes: Sequence[Sequence[str | int]] = (),
    overwrite: bool = False,
    progress: bool = True,
    summary_only: bool = False,
) -> Study:
    """Analyse from each start, with each set of modes.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        output: the study's folder. A second call runs only the members that are not done.
        starts: in the unit of `segment.start`.
        modes: sets of modes, as ``[[220], [220, 221]]``. Bayes factors are against the first. By default, the model's.
        overwrite: whether to replace another study, or this one if it is finished.
        progress: whether to show progress on standard error.
        summary_only: whether members keep only their row of the table, and no samples, for very large studies.

    Returns:
        The gathered study, on every rank.
    """
    is_several = isinstance(modes, list | tuple) and len(modes) > 1
    if is_several and all(re.fullmatch(r"[-\dx]+", str(each)) for each in modes):
        warnings.warn(f"modes={modes} fits each mode alone. To fit them together, write [{list(modes)}].", stacklevel=2)
    return run_study("scan", config, output, overwrite, progress, summary_only, starts=starts, modes=modes)


def trials(
    config: ConfigLike,
    output: PathLike,
    *,
    count: int,
    fresh_noise: bool = False,
    overwrite: bool = False,
    progress: bool = True,
    summary_only: bool = False,
) -> Study:
    """Repeat an analysis with independent seeds.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        output: the study's folder. A second call runs only the members that are not done.
        count: the number of trials.
        fresh_noise: whether each trial of an injection gets new simulated noise.
        overwrite: whether to replace another study, or this one if it is finished.
        progress: whether to show progress on standard error.
        summary_only: whether members keep only their row of the table, and no samples, for very large studies.

    Returns:
        The gathered study, on every rank.
    """
    return run_study("trials", config, output, overwrite, progress, summary_only, count=count, fresh_noise=fresh_noise)


def calibrate(
    config: ConfigLike,
    output: PathLike,
    *,
    count: int,
    noise_scale: float = 1.0,
    overwrite: bool = False,
    progress: bool = True,
    summary_only: bool = False,
) -> Study:
    """Test the credible intervals on injections drawn from the prior.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        output: the study's folder. A second call runs only the members that are not done.
        count: the number of injections.
        noise_scale: the amplitude of the simulated noise, over that which the analysis assumes.
        overwrite: whether to replace another study, or this one if it is finished.
        progress: whether to show progress on standard error.
        summary_only: whether members keep only their row of the table, and no samples, for very large studies.

    Returns:
        The gathered study, on every rank.
    """
    return run_study(
        "calibration", config, output, overwrite, progress, summary_only, count=count, noise_scale=noise_scale
    )
