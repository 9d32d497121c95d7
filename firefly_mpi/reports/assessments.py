"""The figures of each kind of assessment."""

from collections.abc import Iterator

from firefly_mpi._util.drawings import Drawing
from firefly_mpi.plot import drawings
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.background import Background


def figures_of(found: Assessment) -> Iterator[Drawing]:
    if isinstance(found, Background):
        yield drawings.of_background(found)
