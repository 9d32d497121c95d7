"""How often the headline is wrong, on simulated mergers and glitches in real noise.

Each trial is kept in the folder FIREFLY_TRIALS, so the benchmark resumes, and several processes can share it. Empty that
folder after any change to `findings/measuring`. The design was fixed on seed 1.
"""

import os
import pickle
from pathlib import Path

from tests.trials import run_trial

SEED = 2026
FOLDER = Path(os.environ.get("FIREFLY_TRIALS", "verdict-trials"))
# The Kerr tests and the plain fit double a trial's time, so only one merger in this many gets each.
EVERY = 5


def kept(name, kind, count, choices=lambda number: {}):
    """Those that another process has begun are left out."""
    FOLDER.mkdir(exist_ok=True)
    paths = [FOLDER / f"{name}-{number}.pickle" for number in range(count)]
    for number, path in enumerate(paths):
        try:
            path.touch(exist_ok=False)
        except FileExistsError:
            continue
        try:
            path.write_bytes(
                pickle.dumps(run_trial(kind, number, SEED, **{"with_kerr_tests": False} | choices(number)))
            )
        except BaseException:
            path.unlink()
            raise
    return [pickle.loads(path.read_bytes()) for path in paths if path.stat().st_size]


def merger_trials():
    return kept(
        "merger", "merger", 1000, lambda n: {"with_kerr_tests": n % EVERY == 0, "with_plain_fit": n % EVERY == 1}
    )


def glitch_trials():
    return kept("glitch", "glitch", 200, lambda n: {"with_plain_fit": True})


def noise_trials():
    return kept("noise", "noise", 300)


def equal_mass_trials():
    return kept("equal", "merger", 40, lambda n: {"family": "SXS:BBH:2325", "snr": 30, "with_plain_fit": True})
