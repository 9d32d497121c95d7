"""What the figures take: results or their paths, with names for a legend."""

from collections.abc import Sequence
from typing import TypeVar

from firefly_mpi._util.arguments import PathLike
from firefly_mpi.errors import InputError, WrongType
from firefly_mpi.plot.labels import as_text
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.loading import as_outcome, as_record
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord

Kind = TypeVar("Kind", bound=Assessment)


def records_of(results: Sequence[Record | PathLike]) -> list[Record]:
    if not results:
        raise WrongType("give at least one result to draw.")
    return [as_record(result, "each of the results") for result in results]


def study_of(given: StudyRecord | PathLike, family: str) -> StudyRecord:
    study = as_outcome(given, "study")
    if not isinstance(study, StudyRecord) or study.family != family:
        raise WrongType(f"this figure is of a {family}. Give one, or its folder.")
    if not study.done:
        raise InputError(f"no member of {study.path} is done, so there is nothing to draw. Launch the study again.")
    return study


def assessment_of(given: Assessment | PathLike, kind: type[Kind]) -> Kind:
    found = as_outcome(given, "result")
    if not isinstance(found, kind):
        raise WrongType(f"this figure is of a {kind.kind}. Give one, or its folder.")
    return found


def legend_labels(labels: Sequence[str] | None, count: int) -> list[str]:
    """One result alone needs none."""
    if labels is None and count == 1:
        return [""]
    if labels is None:
        return [f"run {number + 1}" for number in range(count)]
    if isinstance(labels, str) or len(labels) != count:
        raise InputError(f"labels: give a list of {count}, one for each result.")
    return [as_text(str(label)) for label in labels]
