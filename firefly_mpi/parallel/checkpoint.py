"""The finished tasks of a run, on disk. The file is a NumPy archive: it has checksums, and holds no pickles."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi import files

INTERVAL_SECONDS = 30
Key = tuple[int, int]
Finished = dict[Key, dict[int, np.ndarray]]


class Checkpoint:
    """`identity` tells what was being computed, so that one analysis is never resumed from another's work."""

    def __init__(self, path: Path, identity: dict[str, Any], finished: Finished | None = None) -> None:
        self.path = path
        self.identity = identity
        self.tasks: Finished = finished or {}
        self._saved_at = time.monotonic()
        self._changed = False

    def finished(self, key: Key) -> dict[int, np.ndarray]:
        return dict(self.tasks.get(key, {}))

    def record(self, key: Key, results: dict[int, np.ndarray]) -> None:
        self.tasks.setdefault(key, {}).update(results)
        self._changed = True

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > INTERVAL_SECONDS

    def save(self) -> None:
        if not self._changed:
            return
        entries = [(key, index, array) for key, results in self.tasks.items() for index, array in results.items()]
        header = {"identity": self.identity, "tasks": [(key, index, array.shape) for key, index, array in entries]}
        with files.replacing(self.path) as partial, open(partial, "wb") as file:
            values = np.concatenate([array.ravel() for _, _, array in entries])
            np.savez(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), values=values)
        self._saved_at, self._changed = time.monotonic(), False

    @classmethod
    def read(cls, path: Path) -> "Checkpoint | None":
        """None if the file is damaged."""
        try:
            with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
                header, values = json.loads(file["header"].tobytes()), file["values"]
            finished: Finished = {}
            start = 0
            for key, index, shape in header["tasks"]:
                end = start + int(np.prod(shape))
                finished.setdefault((key[0], key[1]), {})[index] = values[start:end].reshape(shape)
                start = end
            return cls(path, dict(header["identity"]), finished)
        except Exception:  # Damage can surface as almost any exception of zipfile, NumPy or json.
            return None
