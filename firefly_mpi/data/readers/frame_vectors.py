"""A stretch of a long GWF frame, in little memory.

Open data hold 4096 s as one compressed vector, which LALSuite can only unpack whole. This streams through it instead.
It knows just that layout, from version 8 of the frame format; any other file is left to LALSuite.
"""

import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from firefly_mpi.data.series import Grid

_HEADER_BYTES, _CHUNK_BYTES = 40, 2**18
# Each structure begins with its length in bytes, a kind of checksum, its class, and a count.
_STRUCTURE = struct.Struct("<QBBI")
_DICTIONARY_CLASS = 1
_PLAIN, _GZIP = 256, 257  # Both little-endian.
_NUMBERS: dict[int, np.dtype] = {2: np.dtype("<f8"), 3: np.dtype("<f4")}


@dataclass(frozen=True)
class Vector:
    """`place` is the range of its bytes in the file."""

    path: Path
    grid: Grid
    length: int
    dtype: np.dtype
    place: range
    is_compressed: bool

    def read(self, first: int, last: int) -> np.ndarray:
        begin, end = first * self.dtype.itemsize, last * self.dtype.itemsize
        kept, passed = [], 0
        for chunk in self._chunks():  # To its end, where zlib checks the sum.
            kept.append(chunk[max(begin - passed, 0) : max(end - passed, 0)])
            passed += len(chunk)
        if passed != self.length * self.dtype.itemsize:
            raise EOFError("its vector is cut short")
        return np.frombuffer(b"".join(kept), self.dtype)

    def _chunks(self) -> Iterator[bytes]:
        inflater = zlib.decompressobj()
        with open(self.path, "rb") as file:
            file.seek(self.place.start)
            for start in self.place[::_CHUNK_BYTES]:
                chunk = file.read(min(_CHUNK_BYTES, self.place.stop - start))
                if not self.is_compressed:
                    yield chunk
                while self.is_compressed and chunk and not inflater.eof:
                    yield inflater.decompress(chunk, _CHUNK_BYTES)
                    chunk = inflater.unconsumed_tail
        yield inflater.flush()


def find(path: Path, channel: str) -> Vector | None:
    """The channel, if the file is one frame that it fills with floating-point numbers, plain or gzipped."""
    with open(path, "rb") as file:
        header = file.read(_HEADER_BYTES)
        if header[5] != 8 or header[12:14] != b"\x34\x12":
            return None
        try:
            return _vector(path, file, channel)
        except (struct.error, ValueError):  # LALSuite will say what is wrong with it.
            return None


def _vector(path: Path, file: BinaryIO, channel: str) -> Vector | None:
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
    grid = Grid(seconds, interval, nanoseconds * 1e-9)
    return Vector(path, grid, length, _NUMBERS[number], place, compression == _GZIP)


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
