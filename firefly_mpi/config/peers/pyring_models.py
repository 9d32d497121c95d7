"""pyRing's Kerr and damped-sinusoid templates, with their priors."""

import math
from typing import Any

import numpy as np

from firefly_mpi.config.documents import Document
from firefly_mpi.config.peers.ini import Ini
from firefly_mpi.config.supplying import USUAL_BOUND
from firefly_mpi.physics import harmonics
from firefly_mpi.physics.kerr import MAX_SPIN

_LACKING = {
    "tail_modes": "late-time tails",
    "quadratic_modes": 'its quadratic modes. Write ours as "220x220"',
    "area_quantization": "area quantisation",
    "braneworld": "braneworlds",
    "parspec": "ParSpec. Write its shifts as a spectrum of your own",
    "esgb": "Einstein-scalar-Gauss–Bonnet gravity. Write its shifts as a spectrum of your own",
    "coherent_n": "coherent overtones",
}
# The options of one template or another.
_OF_TEMPLATES = r"""
    (kerr|mmrdnp|teob|n_ds|domega_tgr|dtau_tgr)_modes single_mode ds_ordering reference_amplitude spheroidal qnm_fit
    amp_non_prec_sym amp_include_harmonics quadratic_linear_prop max_kerr_amp_ratio tgr_overtones_ordering tau_aq
    parspec_dmax_\w+ charge
"""
_ANY_PARAMETER = (
    r"(?:t|ra|dec|psi|azimuth|cos_altitude|mf|af|q|cosiota|logdistance|alpha|tau_aq|beta|m[12]|chi[12]|chi_?(?:s|a|eff)"
    r"|eta|phi|phase(?:_\d+)?|(?:a|phi)2[\d_]+|(?:a|phi|p)_(?:tail|sum|diff)_[\d_]+|(?:loga|f|tau|phi)_[svt]_\d+)"
)
# Seen face-off, our (2, 2) mode is circularly polarised as pyRing's sinusoids are, and this much smaller than A.
_FACE_OFF = math.sqrt(5 / (4 * math.pi))
_USUAL_AMPLITUDES = 0, 50
# Its δf reaches −1, where the frequency would be zero.
_DEVIATIONS = {"domega": ("delta_f", [-0.999, 1]), "dtau": ("delta_tau", [-0.9, 1])}
Ends = tuple[float, float]


def pass_the_unused(ini: Ini) -> None:
    """What the chosen template did not take, pyRing ignores too."""
    ini.harmless("input", _OF_TEMPLATES + " ".join(_LACKING))
    ini.harmless("priors", rf"fix_{_ANY_PARAMETER} {_ANY_PARAMETER}_(?:min|max)")
    ini.harmless("priors", "(?:gr_time|free_time|mf_time|mass_ratio_flat|dist_flat|ds_amp_flat)_prior")


def ends_of(ini: Ini, name: str, usual: Ends, needs_both: bool = False) -> list[float]:
    """Of some parameters, pyRing takes the two ends only together."""
    keys = [f"priors.{name}_{end}" for end in ("min", "max")]
    if needs_both and ini.has(keys[0]) != ini.has(keys[1]):
        ini.notes.append(f"Only one end of {name} is given, so pyRing takes {list(usual)}, and so does this file.")
        return list(usual)
    return [ini.number(key, default=each) for key, each in zip(keys, usual, strict=True)]


def range_of(ini: Ini, name: str, usual: Ends, needs_both: bool = False) -> Any:
    """A fixed value, or the two ends."""
    if ini.has(f"priors.fix_{name}"):
        return ini.number(f"priors.fix_{name}")
    return ends_of(ini, name, usual, needs_both)


def _stop_at_fixed_amplitudes(ini: Ini, amplitude: str, phase: str) -> None:
    why = "amplitudes and phases are integrated out here, so they cannot be fixed"
    for key in ini.matching(rf"priors\.fix_({amplitude}|{phase})"):
        ini.stop(key, why)
    keys = ini.matching(rf"priors\.{phase}_(min|max)")
    if keys and not math.isclose(np.ptp(ends_of(ini, phase, (0, 2 * math.pi))), 2 * math.pi, rel_tol=1e-3):
        ini.stop(keys[0], "every phase is uniform round the whole circle here")


def add_kerr(ini: Ini, document: Document) -> None:
    for key, what in _LACKING.items():
        ini.stop_at("input", key, f"firefly-mpi has no model of {what}")
    modes = ini.tuples("input.kerr_modes", 4, default=[(2, 2, 2, 0)])
    if any(mode[0] != 2 for mode in modes):
        raise ini.fault(
            "input.kerr-modes", "firefly-mpi has no model of scalar or vector modes. Keep those with s = 2."
        )
    document["model"] = {"modes": [f"{ell}{m}{n}" for _, ell, m, n in modes]}
    _remnant(ini, document)
    parts = _polarisation(ini, document, {f"{ell}{m}{n}": (ell, m) for _, ell, m, n in modes})
    _amplitudes(ini, document, parts)
    if ini.number("input.qnm_fit", default=1):
        ini.notes.append("The frequencies are interpolated from a table; pyRing takes them from a fit.")


def _remnant(ini: Ini, document: Document) -> None:
    prior = document["prior"]
    prior["final_mass"] = range_of(ini, "mf", (10, 500))
    spin = range_of(ini, "af", (0, MAX_SPIN))
    if np.max(np.abs(spin)) > MAX_SPIN:
        ini.stop("priors.af_max", f"spins end at {MAX_SPIN} here")
    prior["final_spin"] = np.clip(spin, -MAX_SPIN, MAX_SPIN).tolist()
    deviations: Document = {}
    for theirs, (ours, ends) in _DEVIATIONS.items():
        modes = ini.tuples(f"input.{theirs}_tgr_modes", 3, default=[])
        deviations |= {f"{ours}_{ell}{m}{n}": ends for ell, m, n in modes}
    prior |= deviations
    if deviations:
        ini.stop_at("input", "tgr_overtones_ordering", "overtones are not ordered here", ["unordered"])
        ini.stop_at("input", "charge", "beside a deviation, pyRing does not sample the charge")
    elif ini.is_on("input.charge"):
        document["model"]["spectrum"] = "kerr-newman"
        prior["charge"] = np.minimum(range_of(ini, "q", (0, 1), needs_both=True), MAX_SPIN).tolist()
        ini.notes.append(f"Here √(χ² + q²) ends at {MAX_SPIN}, and in pyRing at 0.995.")


def add_orientation(ini: Ini, prior: Document) -> None:
    cosine = range_of(ini, "cosiota", (-1, 1))
    angles = np.arccos(np.clip(cosine, -1, 1)).tolist()
    is_free = isinstance(angles, list)
    prior["inclination"] = {"kind": "isotropic", "min": angles[1], "max": angles[0]} if is_free else angles
    prior["psi"] = range_of(ini, "psi", (0, math.pi), needs_both=True)


def _polarisation(ini: Ini, document: Document, modes: dict[str, tuple[int, int]]) -> dict[str, dict[str, float]]:
    """Returns for each mode the endings of its amplitudes' names, each with what it adds to our amplitude."""
    model, prior = document["model"], document["prior"]
    is_spheroidal = ini.is_on("input.spheroidal")
    if ini.is_on("input.amp_non_prec_sym"):
        model |= {"polarisation": "aligned", "harmonics": "spheroidal" if is_spheroidal else "spherical"}
        add_orientation(ini, prior)
        return {label: {"": 1.0} for label in modes}
    document["source"]["psi"] = 0.0  # It only turns the phases.
    has_harmonics = bool(ini.number("input.amp_include_harmonics", default=ini.has("priors.fix_cosiota")))
    cosine = ini.number("priors.fix_cosiota", default=None) if has_harmonics else None
    if cosine is not None and abs(cosine) == 1 and all(abs(m) == 2 for _, m in modes.values()):
        model |= {"polarisation": "aligned", "harmonics": "spheroidal" if is_spheroidal else "spherical"}
        document["source"]["inclination"] = math.acos(cosine)
        ini.notes.append(
            "Along the axis a mode has one circular part, so the polarisation is aligned. pyRing 2.11 heeds "
            "fix-cosiota here only with amp-include-harmonics = 1."
        )
        return {label: {"_1" if m * cosine > 0 else "_2": 1.0} for label, (_, m) in modes.items()}
    model["polarisation"] = "generic"
    if has_harmonics:
        key = "input.amp_include_harmonics" if cosine is None else "priors.fix_cosiota"
        ini.stop(key, "generic polarisation has no harmonics here, so the two circular parts get the same prior")
    ini.notes.append(
        "pyRing's prior is flat in each of a mode's two circular amplitudes. This one is flat in their sum, up to "
        "the sum of their bounds, and in the ellipticity."
    )
    if cosine is None:
        return {label: {"_1": 1.0, "_2": 1.0} for label in modes}
    both_sides = np.arccos(np.clip([cosine, -cosine], -1, 1))
    sizes = {label: np.abs(harmonics.spherical(*own, both_sides)).tolist() for label, own in modes.items()}
    return {label: dict(zip(("_1", "_2"), own, strict=True)) for label, own in sizes.items()}


def _amplitudes(ini: Ini, document: Document, parts: dict[str, dict[str, float]]) -> None:
    prior = document["prior"]
    unit = ini.number("input.reference_amplitude", default=0)
    ratio = ini.number("input.max_kerr_amp_ratio", default=0)
    for label, endings in parts.items():
        name = f"2{label.replace('-', '_')}"
        ends = np.zeros(2)
        keys = ini.matching(rf"priors\.a{name}(_[12])?_max")
        for ending, factor in endings.items():
            _stop_at_fixed_amplitudes(ini, f"a{name}{ending}", f"phi{name}{ending}")
            ends += factor * np.array(ends_of(ini, f"a{name}{ending}", _USUAL_AMPLITUDES, needs_both=True))
        own: Document = {"kind": "flat", "max": USUAL_BOUND}
        if unit:
            own["min"], own["max"] = (float(f"{unit * end:.6g}") for end in ends)
        elif keys:
            ini.stop(keys[0], "with no reference-amplitude, its unit is the mass over a free distance")
        if ratio and "220" in parts and not label.startswith("22"):
            own |= {"max_ratio": ratio, "relative_to": "220"}
            if len(endings) > 1:
                ini.stop("input.max_kerr_amp_ratio", "it bounds the sum of the two circular parts here, and not each")
        prior[f"amp_{label}"] = own
    if ini.matching(r"priors\.a2[\d_]+_(min|max)"):
        ini.notes.append(
            "Some ranges of amplitudes are ignored, as in pyRing: they name none of this model's. With "
            "amp-non-prec-sym the names are like A2220, and otherwise like A2220_1 and A2220_2."
        )
    if not unit:
        ini.stop_at("priors", "fix_logdistance logdistance_(min|max) dist_flat_prior", "there is no distance here")
        ini.notes.append(
            f"pyRing scales these amplitudes by the mass over a free distance. Here they are flat to {USUAL_BOUND:g}."
        )


def add_sinusoids(ini: Ini, document: Document, band: Ends) -> None:
    """pyRing keeps the frequencies within the `band` of its filter."""
    counts = ini.literal("input.n_ds_modes", default={"t": 1})
    if not isinstance(counts, dict) or counts.get("s") or counts.get("v") or counts.get("t") not in range(1, 17):
        raise ini.fault("input.n-ds-modes", 'firefly-mpi has no model of scalar or vector modes. Give 1 to 16 of "t".')
    numbers = range(counts["t"])
    for number in numbers:
        _stop_at_fixed_amplitudes(ini, f"loga_t_{number}", f"phi_t_{number}")
    ini.stop_at("priors", "ds_amp_flat_prior", "pyRing 2.11 does not apply it, so which prior is meant is not clear")

    def shared(name: str, usual: Ends) -> Any:
        keys = ini.matching(rf"priors\.(fix_)?{name}_t_\d+(_min|_max)?")
        ranges = [range_of(ini, f"{name}_t_{number}", usual) for number in numbers]
        if all(each == ranges[0] for each in ranges):
            return ranges[0]
        ini.stop(keys[-1], "all sinusoids share one prior here, which then spans all of these ranges")
        return [float(min(map(np.min, ranges))), float(max(map(np.max, ranges)))]

    frequency = shared("f", (20, 1000))
    if isinstance(frequency, list):
        frequency = [max(frequency[0], band[0]), min(frequency[1], band[1])]
    document["model"] = {"sinusoids": counts["t"]}
    document["source"] |= {"inclination": math.pi, "psi": 0.0}
    low, high = (float(f"{10.0 ** min(end, 30) / _FACE_OFF:.6g}") for end in shared("loga", (-22, -20)))
    document["prior"] = {
        "frequency": frequency,
        "damping_time": shared("tau", (0.0005, 0.05)),
        "amplitude": {"kind": "log-uniform", "min": low, "max": high},
    }
    ini.notes.append(
        f"pyRing's sinusoids are circularly polarised, as ours are face-off. Its A is {_FACE_OFF:.3f} times ours."
    )
