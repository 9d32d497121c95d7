"""Short names for contents."""

import hashlib
import json
from typing import Any

import numpy as np


def checksum(*arrays: np.ndarray) -> str:
    """Of the arrays' bytes. Use it on numbers that were read: computed ones differ in the last bit between CPUs."""
    total = hashlib.sha256()
    for array in arrays:
        total.update(np.ascontiguousarray(array).data)
    return total.hexdigest()


def digest(value: Any) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:16]


def rounded(value: Any) -> Any:
    """With ten digits of each number, on which all CPUs agree."""
    if isinstance(value, dict):
        return {key: rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [rounded(item) for item in value]
    return float(f"{value:.10g}") if isinstance(value, float) else value
