"""What a result says about the black hole."""

from firefly_mpi._util.arguments import PathLike
from firefly_mpi.api.arguments import job_for
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.findings import Findings
from firefly_mpi.results.loading import Outcome, as_outcome
from firefly_mpi.studies.outcomes import findings_for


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
