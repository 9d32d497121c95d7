"""pyRing's template TEOBResumSPM. Ours is of its kind but is another model, so the notes say how the two differ."""

from typing import Any

import numpy as np

from firefly_mpi.config.base import POST_MERGER
from firefly_mpi.config.documents import Document
from firefly_mpi.config.peers.ini import Ini
from firefly_mpi.config.peers.pyring_models import add_orientation, ends_of, range_of
from firefly_mpi.config.supplying import USUAL_BOUND
from firefly_mpi.physics import post_merger_shapes as shapes
from firefly_mpi.physics.constants import SOLAR_MASS

_USUAL_MASSES = 10, 200
_USUAL_SPINS = -0.8, 0.95
# No binary in the model's range radiates more than this share of its mass.
_MOST_RADIATED = 0.11
# Its deviations reach −1, where the frequency or the damping time would be zero.
_DEVIATIONS = [-0.999, 1]


def add_post_merger(ini: Ini, document: Document) -> None:
    harmonics = ini.tuples("input.teob_modes", 2, default=[(2, 2)])
    if lacking := [each for each in harmonics if each not in shapes.HARMONICS]:
        ini.stop("input.teob_modes", f"the post-merger model here has no harmonic {lacking[0]}, which is left out")
    labels = [f"{ell}{m}0" for ell, m in harmonics if (ell, m) not in lacking]
    document["model"] = {"template": POST_MERGER, "modes": labels, "polarisation": "aligned"}
    _start_at_the_peak(document["segment"])
    prior = document["prior"]
    prior |= _masses(ini)
    prior |= {ours: _spin(ini, theirs) for theirs, ours in (("chi1", "chi_1"), ("chi2", "chi_2"))}
    add_orientation(ini, prior)
    for theirs, ours in (("domega", "delta_f"), ("dtau", "delta_tau")):
        modes = ini.tuples(f"input.{theirs}_tgr_modes", 3, default=[])
        prior |= {f"{ours}_{ell}{m}{n}": _DEVIATIONS for ell, m, n in modes if f"{ell}{m}{n}" in labels}
    prior["amplitude"] = {"kind": "flat", "max": USUAL_BOUND}
    _stop_at_fixed_amplitudes(ini)
    ini.notes += [
        "This post-merger model has the shapes of IMRPhenomTHM, and pyRing's those of TEOBResumS. Here every harmonic "
        "is there from the peak of 22; there each begins at its own peak.",
        "pyRing predicts each harmonic's amplitude from the binary and the distance. Here each is free, and is flat to "
        f"{USUAL_BOUND:g}. So a range of the distance is not used, and the evidences of the two codes do not compare.",
        "Here a deviation acts in full from the peak on. pyRing keeps the frequency at the peak as general relativity "
        "has it, so its deviations are not the same quantities.",
    ]


def _start_at_the_peak(segment: Document) -> None:
    """pyRing's time t is where its model peaks, and also where its data begin."""
    unit = segment["reference_mass"] * SOLAR_MASS if segment["start_unit"] == "mass" else 1
    segment["reference_time"] += segment["start"] * unit
    segment["start"] = 0


def _masses(ini: Ini) -> dict[str, Any]:
    """The final masses and the mass ratios that the two bodies' ranges allow."""
    for key in ini.matching(r"priors\.fix_m[12]"):
        ini.stop(key, "the parameters here are the final mass and the mass ratio. Fix those in the written file")
    least_1, greatest_1 = ends_of(ini, "m1", _USUAL_MASSES)
    least_2, greatest_2 = ends_of(ini, "m2", _USUAL_MASSES)
    if not 0 < least_1 < greatest_1 or not 0 < least_2 < greatest_2:
        raise ini.fault("priors.m1-min", "the ranges of m1 and m2 must rise, and lie above 0. Correct them.")
    least_ratio = max(least_1 / greatest_2, least_2 / greatest_1, 1)
    greatest_ratio = max(greatest_1 / least_2, greatest_2 / least_1)
    if least_ratio >= shapes.GREATEST_MASS_RATIO:
        raise ini.fault("priors.m1-min", f"mass ratios end at {shapes.GREATEST_MASS_RATIO:g} here. Fit modes instead.")
    if greatest_ratio > shapes.GREATEST_MASS_RATIO:
        ini.notes.append(f"Mass ratios end at {shapes.GREATEST_MASS_RATIO:g} here, and there at {greatest_ratio:.3g}.")
    ini.notes.append(
        "pyRing's prior is of the two bodies' masses. This one is flat in the final mass and in ln of the mass ratio, "
        "over all that their ranges allow."
    )
    ratios = {"min": round(least_ratio, 3), "max": round(min(greatest_ratio, shapes.GREATEST_MASS_RATIO), 3)}
    return {
        "final_mass": [round((1 - _MOST_RADIATED) * (least_1 + least_2), 2), greatest_1 + greatest_2],
        "mass_ratio": {"kind": "log-uniform", **ratios},
    }


def _spin(ini: Ini, name: str) -> Any:
    keys = ini.matching(rf"priors\.(fix_{name}|{name}_min|{name}_max)")
    beyond = [key for key in keys if _is_beyond_the_spins(ini.peek(key))]
    spin = range_of(ini, name, _USUAL_SPINS)
    if beyond:
        ini.stop(beyond[0], f"spins end at ±{shapes.GREATEST_SPIN:g} here")
    elif np.max(np.abs(spin)) > shapes.GREATEST_SPIN:
        ini.notes.append(f"{name} ends at {shapes.GREATEST_SPIN:g} here, and in pyRing at {_USUAL_SPINS[1]:g}.")
    return np.clip(spin, -shapes.GREATEST_SPIN, shapes.GREATEST_SPIN).tolist()


def _is_beyond_the_spins(text: str) -> bool:
    try:
        return abs(float(text)) > shapes.GREATEST_SPIN
    except ValueError:  # Reading it tells what is wrong.
        return False


def _stop_at_fixed_amplitudes(ini: Ini) -> None:
    """A free azimuth makes up for the fixed phase of one harmonic."""
    why = "amplitudes and phases are integrated out here, so they cannot be fixed"
    phases = ini.matching(r"priors\.(fix_phase_\d+|phase_\d+_(min|max))")
    of_azimuth = ini.matching(r"priors\.(fix_phi|phi_(min|max))")
    held = {key.split("phase_")[1][:2] for key in phases}
    if len(held) > 1 or (held and of_azimuth):
        ini.stop(phases[0], why)
    for key in ini.matching(r"priors\.fix_logdistance"):
        ini.stop(key, why)
