"""GWF frame files, through LALSuite."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from firefly_mpi.data.series import Grid
from firefly_mpi.errors import InputError


@contextmanager
def _library(path: Path) -> Iterator[tuple[Any, Any, str]]:
    """lal, lalframe, and a plain name for the file: the library takes names for URLs or patterns."""
    try:
        import lal
        import lalframe
    except ImportError:
        raise InputError(f"{path} is a GWF frame, which needs lalsuite. Run `pip install lalsuite`.") from None
    sys.stderr.flush()
    standard_error = os.dup(2)
    with TemporaryDirectory() as folder, open(os.devnull, "w") as nowhere:
        link = Path(folder, "frame.gwf")
        link.symlink_to(path.absolute())
        os.dup2(nowhere.fileno(), 2)  # The C library prints a stack of its own for every failure.
        try:
            yield lal, lalframe, str(link)
        except RuntimeError:
            raise InputError(
                f"{path} cannot be read as a GWF frame. Download it again, or use the HDF5 file."
            ) from None
        finally:
            os.dup2(standard_error, 2)
            os.close(standard_error)


def channels(path: Path) -> list[str]:
    with _library(path) as (_, lalframe, name):
        from lalframe.utils import get_channels

        file = lalframe.FrameUFrFileOpen(name, "r")
        if file is None or lalframe.FrameUFrTOCRead(file) is None:
            raise RuntimeError("a file that is cut short has no table of contents, and would crash the library")
        return list(get_channels(name))


def _read(lalframe: Any, name: str, channel: str, start: Any, duration: float) -> Any:
    stream = lalframe.FrStreamOpen(*os.path.split(name))
    return lalframe.FrStreamInputREAL8TimeSeries(stream, channel, start, duration, 0)


def extent(path: Path, channel: str) -> tuple[Grid, int]:
    with _library(path) as (lal, lalframe, name):
        file = lalframe.FrameUFrFileOpen(name, "r")
        contents = lalframe.FrameUFrTOCRead(file)
        durations = [lalframe.FrameUFrTOCQueryDt(contents, i) for i in range(lalframe.FrameUFrTOCQueryNFrame(contents))]
        stream = lalframe.FrStreamOpen(*os.path.split(name))
        start = lal.LIGOTimeGPS(stream.epoch)
        interval = durations[0] / lalframe.FrStreamGetVectorLength(channel, stream)
        return Grid(start.gpsSeconds, interval, start.gpsNanoSeconds * 1e-9), round(sum(durations) / interval)


def read(path: Path, channel: str, grid: Grid, first: int, last: int) -> np.ndarray:
    with _library(path) as (lal, lalframe, name):
        epoch = lal.LIGOTimeGPS(int(grid.epoch))
        series = _read(
            lalframe, name, channel, epoch + grid.offset(first, grid.epoch), (last - first + 0.25) * grid.interval
        )
        if abs(grid.position(grid.epoch, float(series.epoch - epoch)) - first) > 0.01:
            raise InputError(f"{path} has a gap in time before the segment. Use a frame file without gaps.")
        return np.array(series.data.data[: last - first], dtype=float)
