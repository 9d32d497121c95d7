"""What files of format 1 leave out: descriptions of their columns, codes of their warnings, and checksums.

There is nothing else to go by, so here, and only here, those are read out of names and prose.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from firefly_mpi.errors import Caution
from firefly_mpi.parallel.hdf5 import Damaged
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.parameters import Parameter

_SINGLE = (
    *(known.FINAL_MASS, known.FINAL_SPIN, known.HORIZON_AREA, known.INCLINATION, known.RA, known.DEC, known.PSI),
    *(known.LOG_LIKELIHOOD, known.OPTIMAL_SNR, known.MATCHED_FILTER_SNR),
)
_FAMILIES = (
    *(known.AMPLITUDE, known.PHASE, known.ELLIPTICITY, known.ANGLE, known.FREQUENCY, known.DAMPING_TIME),
    *(known.DELTA_F, known.DELTA_TAU, known.MODE_SNR),
)
_CODES = {
    "of its prior": "prior-edge",
    "effective samples of the non-linear": "few-samples",
    "parts of the nested sampling disagree": "runs-disagree",
    "quadrature did not converge": "quadrature-unconverged",
    "amplitudes were chosen from only": "few-amplitude-draws",
    "marginal weights leave an error": "weights-error",
    "Direct importance sampling": "direct-sampling-poor",
    "nearly dependent": "rounding",
    "The model misses part of the signal": "residual-high",
    "the noise model is too high": "residual-low",
    "after the segment have variance": "noise-mismatch",
    "too short for the SNR": "short-segment",
    "sky positions": "sky-lead",
    "Nyquist": "near-nyquist",
    "thin funnel": "full-funnel",
    "Missing members": "members-missing",
    "Failed members": "members-failed",
    " failed: ": "member-failed",
    "fall on the same sample": "same-sample",
    "The evidences scatter": "evidences-scatter",
    "The calibration fails": "calibration-fails",
    "analysed other data": "other-data",
}


def quantities(names: Iterable[str]) -> dict[str, Parameter]:
    return {name: _quantity(name) for name in names}


def _quantity(name: str) -> Parameter:
    family, _, mode = name.rpartition("_")
    if family.startswith("amp_ratio_"):
        return known.amplitude_ratio(family.removeprefix("amp_ratio_"), mode)
    candidates = (*_SINGLE, *(each.of(mode) for each in _FAMILIES))
    return next((each for each in candidates if each.name == name), Parameter(name))


def warnings(texts: Iterable[str]) -> list[Caution]:
    return [Caution(next((code for words, code in _CODES.items() if words in text), "other"), text) for text in texts]


def check_samples(columns: Mapping[str, np.ndarray]) -> None:
    """Damage mostly leaves a block of zeros, which samples of a free parameter never have."""
    for name, values in columns.items():
        if np.count_nonzero(values == 0) >= 16 or not np.isfinite(values).all():
            raise Damaged(f"the samples of {name} hold zeros or NaN")
