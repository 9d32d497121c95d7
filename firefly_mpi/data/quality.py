"""Warnings from the flags that come with a recording."""

from collections.abc import Iterator

from firefly_mpi.data.series import Series
from firefly_mpi.errors import Caution


def quality_warnings(name: str, recording: Series, segment: range, stretch: range) -> Iterator[Caution]:
    """`segment` and `stretch` are indices into the recording: of what is analysed, and of all that is used."""
    yield from ()
