"""Waiting for other ranks without spinning, which would starve them where there are more ranks than cores."""

import os
import time
from collections.abc import Callable


def wait_until(is_ready: Callable[[], bool], patience: float = float("inf"), longest_nap: float = 0.01) -> bool:
    """False if `patience` seconds pass first."""
    start = time.monotonic()
    while not is_ready():
        waited = time.monotonic() - start
        if waited > patience:
            return False
        if waited < 1e-3:
            os.sched_yield()
        else:
            time.sleep(min(waited / 20, longest_nap))
    return True
