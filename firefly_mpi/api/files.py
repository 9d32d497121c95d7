"""Opening, comparing, judging and drawing what analyses have written."""

from pathlib import Path

from firefly_mpi.api.configuration import job_for
from firefly_mpi.api.result import Result, as_result
from firefly_mpi.api.studies import Study, as_study
from firefly_mpi.errors import InputError, PathLike, optional_path
from firefly_mpi.pipeline.analysis import with_auxiliary
from firefly_mpi.results.assessment import Assessment, Findings
from firefly_mpi.results.comparison import Comparison, of_records, write_comparison
from firefly_mpi.results.loading import Outcome, as_outcome, as_record
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.studies.findings import findings_for


def load(path: PathLike) -> Result | Study | Comparison | Assessment:
    """Open any file that firefly-mpi has written. Nothing in it is ever unpickled or run.

    Args:
        path: a result.h5, study.h5 or another of its files, or the folder that holds it.

    Returns:
        What the command that wrote it returns in Python: a Result, a Study, a comparison, a background and so on.
    """
    outcome = as_outcome(path)
    if isinstance(outcome, Record):
        return as_result(outcome)
    if isinstance(outcome, StudyRecord):
        return as_study(outcome)
    return outcome


def load_result(path: PathLike) -> Result:
    """Open the result of one analysis. Unlike `load`, it refuses a study or a comparison.

    Args:
        path: a result.h5, or the folder that holds it.

    Returns:
        The result.
    """
    return as_result(as_record(path, "path"))


def compare(
    *results: Result | PathLike, output: PathLike | None = None, overwrite: bool = False, auxiliary: bool = False
) -> Comparison:
    """Set the posteriors and evidences of several analyses side by side.

    Args:
        *results: two results or more, or the paths of their files or folders.
        output: a folder for comparison.h5. With none, nothing is written.
        overwrite: whether to replace a comparison that is in that folder.
        auxiliary: whether a FIREFLY run gives its samples and evidence under the auxiliary prior.

    Returns:
        The comparison.
    """
    records = [with_auxiliary(as_record(each, "each of the results")) for each in results]
    if len(records) < 2:
        raise InputError("compare needs two results or more.")
    labels = [
        str(given.path or f"run {number}") if isinstance(given, Record) else str(given)
        for number, given in enumerate(results, 1)
    ]
    comparison = of_records(records, labels, auxiliary)
    folder = optional_path(output, "output")
    return write_comparison(comparison, folder, overwrite) if folder else comparison


def report(path: Result | Study | Comparison | Assessment | PathLike, output: PathLike | None = None) -> Path:
    """Draw report.html, and each of its figures as PNG and PDF.

    Args:
        path: a result, a study or a comparison, or the path of its file or folder.
        output: the folder to draw in. By default it is that of the file, so an object with no file needs one.

    Returns:
        The path of the page.
    """
    from firefly_mpi.reports.pages import write_report  # Matplotlib is slow to import.

    outcome = as_outcome(path)
    folder = optional_path(output, "output")
    if folder is None:
        if outcome.path is None:
            raise InputError("output: this result is in no file, so its report needs a folder. Give one.")
        folder = outcome.path.parent
    return write_report(outcome, folder)


def findings(result: Outcome | PathLike) -> Findings | Assessment:
    """Whether each mode is there, and whether the remnant is Kerr. Under mpirun, every rank must make the call.

    Args:
        result: a result or a scan, or the path of its file or folder. Nothing else is read.

    Returns:
        A dictionary that shows as sentences and tables; docs/findings.md lists its keys. A background, a combination
        or an event's whole analysis holds its findings already, and is returned as it is.
    """
    outcome = as_outcome(result, "result")
    if isinstance(outcome, Assessment):
        return outcome
    with job_for(None, False, None) as job:
        return findings_for(outcome, job.pool)
