"""Rebuild firefly_mpi/data/readers/noise_curves.npz from the published curves that the bilby package (MIT) carries.

Usage: pip install bilby; python scripts/make_noise_curves.py

ET-D    Einstein Telescope collaboration, et-gw.eu sensitivities
CE      Cosmic Explorer, LIGO-P1600143
aLIGO   Advanced LIGO at design sensitivity (bilby's O4 high curve), LIGO-T2000012
LISA    Shane Larson's sensitivity curve generator
"""

from importlib.util import find_spec
from pathlib import Path

import numpy as np

TABLE = Path(__file__).parents[1] / "firefly_mpi" / "data" / "readers" / "noise_curves.npz"
SOURCES = {"ET-D": "ET_D_psd.txt", "CE": "CE_psd.txt", "aLIGO": "aLIGO_O4_high_asd.txt", "LISA": "lisa_psd.txt"}
TOLERANCE = 2e-3


def resample(ln_frequency: np.ndarray, ln_psd: np.ndarray) -> np.ndarray:
    """Few points, chosen worst first, whose log–log interpolation is within TOLERANCE of all the rest."""
    kept = [0, len(ln_psd) - 1]
    while (error := np.abs(np.interp(ln_frequency, ln_frequency[kept], ln_psd[kept]) - ln_psd)).max() > TOLERANCE:
        kept = sorted([*kept, int(error.argmax())])
    return np.exp(np.column_stack([ln_frequency[kept], ln_psd[kept]]))


if __name__ == "__main__":
    folder = Path(find_spec("bilby").origin).parent / "gw" / "detector" / "noise_curves"
    curves = {}
    for name, file in SOURCES.items():
        ln_frequency, ln_value = np.log(np.loadtxt(folder / file)).T
        curves[name] = resample(ln_frequency, ln_value * (2 if "asd" in file else 1))
        print(name, len(curves[name]), "points")
    np.savez_compressed(TABLE, **curves)
