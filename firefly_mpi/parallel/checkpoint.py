"""The finished tasks of a run, on disk. The file is a NumPy archive: it has checksums, and holds no pickles."""

import json
import time
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files, ledger

NAME = "checkpoint.npz"
INTERVAL_SECONDS = 30
# For the first save, and at the end of a stage: less work than this is quicker to do again than to save.
LEAST_SECONDS = 0.3
Key = tuple[int, int]
# By step and task, the fields of what the task returned.
Fields = dict[str, np.ndarray]
Finished = dict[Key, dict[int, Fields]]


class Checkpoint:
    """`identity` tells what was being computed, so that one analysis is never resumed from another's work."""

    def __init__(self, path: Path, identity: dict[str, Any], finished: Finished | None = None) -> None:
        self.path = path
        self.identity = identity
        self.tasks: Finished = finished or {}
        self._saved_at = time.monotonic()
        self._changed = False
        self._interval: float = LEAST_SECONDS

    def finished(self, key: Key) -> dict[int, Fields]:
        return dict(self.tasks.get(key, {}))

    def record(self, key: Key, results: dict[int, Fields]) -> None:
        self.tasks.setdefault(key, {}).update(results)
        self._changed = True

    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at > self._interval

    def save_if_worth_it(self) -> None:
        if time.monotonic() - self._saved_at > LEAST_SECONDS:
            self.save()

    def save(self) -> None:
        if not self._changed:
            return
        entries, contents = [], []
        for key, results in self.tasks.items():
            for index, fields in results.items():
                entries += [(key, index, name, array.dtype.str, array.shape) for name, array in fields.items()]
                contents += [array.tobytes() for array in fields.values()]
        header = json.dumps({"identity": self.identity, "fields": entries}).encode()
        with files.replacing(self.path, ledger.publish) as partial, open(partial, "wb") as file:
            np.savez(file, header=np.frombuffer(header, np.uint8), values=np.frombuffer(b"".join(contents), np.uint8))
        self._saved_at = time.monotonic()
        self._changed = False
        self._interval = INTERVAL_SECONDS

    @classmethod
    def read(cls, path: Path) -> "Checkpoint | None":
        """None if the file is damaged."""
        try:
            with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as file:
                header = json.loads(file["header"].tobytes())
                values = file["values"]
            finished: Finished = {}
            start = 0
            # An earlier version's file has no fields. It is then refused by the version in its identity.
            for key, index, name, dtype, shape in header.get("fields", []):
                array = np.frombuffer(values, dtype, int(np.prod(shape)), start).reshape(shape)
                finished.setdefault((key[0], key[1]), {}).setdefault(index, {})[name] = array.copy()
                start += array.nbytes
            return cls(path, dict(header["identity"]), finished)
        except Exception:  # Damage can surface as almost any exception of zipfile, NumPy or json.
            return None
