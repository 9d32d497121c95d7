"""GWF frame files, through LALSuite.

Open data hold 4096 s as one compressed vector, which LALSuite can only unpack whole. That layout is streamed
through here, in little memory.
"""

import os
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO

import numpy as np

from firefly_mpi.data.readers.arrays import Recording
from firefly_mpi.data.series import Grid
from firefly_mpi.errors import InputError

_HEADER_BYTES, _CHUNK_BYTES = 40, 2**18
# Each structure begins with its length in bytes, a kind of checksum, its class, and a count.
_STRUCTURE = struct.Struct("<QBBI")
_DICTIONARY_CLASS = 1
_PLAIN, _GZIP = 256, 257  # Both little-endian.
_NUMBERS: dict[int, np.dtype] = {2: np.dtype("<f8"), 3: np.dtype("<f4")}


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
            raise InputError(f"{path} cannot be read as a GWF frame. Download it again, or use HDF5.") from None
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


def recording_of(path: Path, channel: str) -> Recording:
    # If its structure is faulty, LALSuite will say what is wrong.
    with suppress(struct.error, ValueError), open(path, "rb") as file:
        if streamed := _streamed(path, file, channel):
            return streamed
    with _library(path) as (lal, lalframe, name):
        frame = lalframe.FrameUFrFileOpen(name, "r")
        contents = lalframe.FrameUFrTOCRead(frame)
        durations = [lalframe.FrameUFrTOCQueryDt(contents, i) for i in range(lalframe.FrameUFrTOCQueryNFrame(contents))]
        stream = lalframe.FrStreamOpen(*os.path.split(name))
        start = lal.LIGOTimeGPS(stream.epoch)
        interval = durations[0] / lalframe.FrStreamGetVectorLength(channel, stream)
    grid = Grid(start.gpsSeconds, interval, start.gpsNanoSeconds * 1e-9)
    return Recording(str(path), grid, round(sum(durations) / interval), partial(_read, path, channel, grid))


def _read(path: Path, channel: str, grid: Grid, first: int, last: int) -> np.ndarray:
    with _library(path) as (lal, lalframe, name):
        epoch = lal.LIGOTimeGPS(int(grid.epoch))
        start, duration = epoch + grid.offset(first, grid.epoch), (last - first + 0.25) * grid.interval
        stream = lalframe.FrStreamOpen(*os.path.split(name))
        series = lalframe.FrStreamInputREAL8TimeSeries(stream, channel, start, duration, 0)
        if abs(grid.position(grid.epoch, float(series.epoch - epoch)) - first) > 0.01:
            raise InputError(f"{path} has a gap in time before the segment. Use a frame file without gaps.")
        return np.array(series.data.data[: last - first], dtype=float)


def _streamed(path: Path, file: BinaryIO, channel: str) -> Recording | None:
    """The channel, if the file is one frame of version 8 that it fills with real numbers, plain or gzipped."""
    header = file.read(_HEADER_BYTES)
    if header[5] != 8 or header[12:14] != b"\x34\x12":
        return None
    frames, vectors = [], []
    for kind in _structures(file):
        if kind == "FrameH":
            _text(file)
            frames.append(_fields(file, "<iIIIIHd"))
        elif kind == "FrVect" and _text(file) == channel:
            compression, number, length, size = _fields(file, "<HHQQ")
            place = range(file.tell(), file.seek(size, 1))
            vectors.append((compression, number, length, place, _fields(file, "<IQdd")))
    if len(frames) != 1 or len(vectors) != 1:
        return None
    *_, seconds, nanoseconds, _, duration = frames[0]
    compression, number, length, place, (dimensions, _, interval, lead) = vectors[0]
    fills_frame = dimensions == 1 and lead == 0 and abs(length * interval - duration) < interval / 2
    if not fills_frame or compression not in (_PLAIN, _GZIP) or number not in _NUMBERS:
        return None
    dtype = _NUMBERS[number]

    def read(first: int, last: int) -> np.ndarray:
        begin, end = first * dtype.itemsize, last * dtype.itemsize
        kept, passed = [], 0
        for chunk in _chunks(path, place, compression == _GZIP):  # To its end, where zlib checks the sum.
            kept.append(chunk[max(begin - passed, 0) : max(end - passed, 0)])
            passed += len(chunk)
        if passed != length * dtype.itemsize:
            raise EOFError("its vector is cut short")
        return np.frombuffer(b"".join(kept), dtype)

    return Recording(str(path), Grid(seconds, interval, nanoseconds * 1e-9), length, read)


def _chunks(path: Path, place: range, is_compressed: bool) -> Iterator[bytes]:
    """`place` is the range of the vector's bytes in the file."""
    inflater = zlib.decompressobj()
    with open(path, "rb") as file:
        file.seek(place.start)
        for start in place[::_CHUNK_BYTES]:
            chunk = file.read(min(_CHUNK_BYTES, place.stop - start))
            if not is_compressed:
                yield chunk
            while is_compressed and chunk and not inflater.eof:
                yield inflater.decompress(chunk, _CHUNK_BYTES)
                chunk = inflater.unconsumed_tail
    yield inflater.flush()


def _structures(file: BinaryIO) -> Iterator[str]:
    """The name of each structure's class, with the file placed at its contents."""
    names: dict[int, str] = {}
    while head := file.read(_STRUCTURE.size):
        length, _, number, _ = _STRUCTURE.unpack(head)
        if length < _STRUCTURE.size:
            raise ValueError("a structure is shorter than its own header")
        end = file.tell() + length - _STRUCTURE.size
        if number == _DICTIONARY_CLASS:
            name = _text(file)
            names[_fields(file, "<H")[0]] = name
        else:
            yield names.get(number, "")
        file.seek(end)


def _fields(file: BinaryIO, layout: str) -> tuple:
    return struct.unpack(layout, file.read(struct.calcsize(layout)))


def _text(file: BinaryIO) -> str:
    return file.read(_fields(file, "<H")[0]).rstrip(b"\0").decode()
