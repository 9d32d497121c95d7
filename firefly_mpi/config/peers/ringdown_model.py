"""The model and the priors of a configuration of the ringdown package."""

import math
import re
from typing import Any

from firefly_mpi.config.documents import Document
from firefly_mpi.config.peers.ini import Ini
from firefly_mpi.physics.kerr import MAX_SPIN

_KNOWN_MODELS = ("mchi", "mchi_aligned", "mchi_marginal", "ftau")
_EITHER = "prior|model"
# The mean amplitude of Gaussian quadratures, over their width: of two, and of four.
_MEAN_OF_ALIGNED, _MEAN_OF_GENERIC = math.sqrt(math.pi / 2), math.sqrt(math.pi)
# A prior with no bound gets the greater of this strain, and so many times the scale of ringdown's sampler.
_LEAST_WIDE_BOUND, _WIDE_BOUND_IN_SCALES = 1e-19, 20
_USUAL_DEVIATION = 0.5


def _own(*names: str) -> list[str]:
    """The model's options may stand under either heading."""
    return [f"{section}.{name}" for name in names for section in ("prior", "model")]


def _given(ini: Ini, *names: str) -> str:
    return next((key for key in _own(*names) if ini.has(key)), f"prior.{names[0]}")


def add_model(ini: Ini, document: Document, fills_in: bool) -> None:
    """With `fills_in`, an IMR posterior supplies the ranges that are left out."""
    name = ini.text("model.name", "model.model", default="mchi").lower()
    if name not in _KNOWN_MODELS:
        raise ini.fault("model.name", f"firefly-mpi has no model {name!r}. It converts {', '.join(_KNOWN_MODELS)}.")
    ini.stop_at(_EITHER, "single_polarization", "firefly-mpi has no model of a single polarisation")
    ini.stop_at(_EITHER, "prior prior_run only_prior", "that samples the prior, and not the posterior")
    ini.stop_at(_EITHER, "drift_scale", "errors of the calibration are not modelled")
    ini.stop_at(_EITHER, "dt_min dt_max", "the delays between the detectors are fixed", ["0", "-1e-6", "1e-6"])
    ini.harmless(_EITHER, r"strain_scale predictive store_h_det\w* amplitude_cutoff_fraction")
    document["model"], document["prior"] = {}, {}
    # Three digits are a mode's name.
    if ini.has("model.nmodes") or name == "ftau" or re.fullmatch(r"\d\d?", ini.peek(_given(ini, "modes"))):
        _sinusoids(ini, document)
    else:
        _kerr(ini, document, fills_in)
    if name == "ftau" and len(document["data"]) > 1:
        ini.stop("model.name", "that model has no sky position, and gives all detectors the same signal")
    _polarisation(ini, document, is_aligned=name == "mchi_aligned")
    _amplitudes(ini, document, fills_in, is_marginal=name == "mchi_marginal")


def _sinusoids(ini: Ini, document: Document) -> None:
    count = document["model"]["sinusoids"] = ini.number("model.nmodes", *_own("modes"))

    def shared(widest: Any, *names: str) -> float:
        key = _given(ini, *names)
        values = ini.numbers(*_own(*names), count=count, default=None)
        if None in values:
            raise ini.fault(key, "it is missing. Add it.")
        if len(set(values)) > 1:
            ini.stop(key, "all sinusoids share one prior here, which then spans all of these ranges")
        return widest(values)

    fastest, slowest = shared(max, "g_max", "gamma_max"), shared(min, "g_min", "gamma_min")
    if slowest <= 0:
        raise ini.fault("prior.g_min", "a damping rate must be above 0. Raise it.")
    document["prior"]["frequency"] = [shared(min, "f_min"), shared(max, "f_max")]
    uniform_in_rate = {"kind": "scipy", "distribution": "truncpareto", "arguments": [1, fastest / slowest]}
    document["prior"]["damping_time"] = uniform_in_rate | {"keywords": {"scale": 1 / fastest}}
    ini.harmless(_EITHER, r"mode_ordering (m|chi|df|dg|dtau)_(min|max) perturb_(f|tau)")
    ini.notes.append("Sinusoids are ordered by frequency, whatever mode_ordering says.")


def _mode_labels(ini: Ini) -> list[str]:
    """The sense p tells a prograde mode from a retrograde one. The sign of m only names a mirror image."""
    key = _given(ini, "modes")
    if re.fullmatch(r"""[\s\[\]()'",]*(\d{3}\b[\s\[\]()'",]*)+""", ini.peek(key)):
        return re.findall(r"\d{3}", ini.text(key))
    modes = ini.tuples(key, 5)
    ini.harmless(_EITHER, "modes")
    if any(abs(sense) != 1 or weight != -2 for sense, weight, *_ in modes):
        raise ini.fault(key, "firefly-mpi has no model of scalar or vector modes. Keep those with p = ±1 and s = -2.")
    return [f"{ell}{sense * abs(m)}{n}" for sense, _, ell, m, n in modes]


def _kerr(ini: Ini, document: Document, fills_in: bool) -> None:
    prior = document["prior"]
    document["model"]["modes"] = _mode_labels(ini)
    if not fills_in or ini.has(*_own("m_min", "m_max")):
        prior["final_mass"] = [ini.number(*_own("m_min")), ini.number(*_own("m_max"))]
    key = _given(ini, "chi_max")
    least, greatest = ini.number(*_own("chi_min"), default=0), ini.number(*_own("chi_max"), default=MAX_SPIN)
    if greatest > MAX_SPIN:
        ini.stop(key, f"spins end at {MAX_SPIN} here")
    prior["final_spin"] = [least, min(greatest, MAX_SPIN)]
    ini.stop_at(_EITHER, "f_min f_max", "a Kerr mode's frequency takes no bound of its own here", ["0", "inf"])
    ini.harmless(_EITHER, "(g|gamma)_(min|max) mode_ordering")
    _deviations(ini, document)


def _deviations(ini: Ini, document: Document) -> None:
    """There f is multiplied by exp(df), and the damping rate by exp(dg) or exp(−dtau)."""
    labels = document["model"]["modes"]
    has_switches = ini.has(*_own("perturb_f", "perturb_tau", "dtau_min", "dtau_max"))
    has_switches |= ini.has(*_own("a_scale"))

    def each(name: str, default: Any) -> list[Any]:
        return ini.numbers(*_own(name), count=len(labels), default=default)

    def ranges(theirs: str, switch: str) -> list[list[float]]:
        """Version 1 frees every mode that has a range. The earlier ones have a range for all, and a switch for each."""
        if not has_switches:
            lows, highs = each(f"{theirs}_min", None), each(f"{theirs}_max", None)
            is_whole = any(end is not None for end in lows) and any(end is not None for end in highs)
            return [[(low or 0) * is_whole, (high or 0) * is_whole] for low, high in zip(lows, highs, strict=True)]
        highs = each(f"{theirs}_max", _USUAL_DEVIATION)
        lows = each(f"{theirs}_min", [-(high or 0) for high in highs])
        switches = each(switch, 0)
        return [[(on or 0) * (end or 0) for end in ends] for on, *ends in zip(switches, lows, highs, strict=True)]

    of_frequency = ranges("df", "perturb_f")
    of_damping = ranges("dtau", "perturb_tau")
    if ini.has(*_own("dg_min", "dg_max")):
        has_switches = False
        of_damping = [[-end for end in ends] for ends in ranges("dg", "")]
    for family, by_mode in (("delta_f", of_frequency), ("delta_tau", of_damping)):
        for label, (low, high) in zip(labels, by_mode, strict=True):
            if low or high:
                document["prior"][f"{family}_{label}"] = low if low == high else sorted([low, high])
                document["model"]["deviations"] = "exponential"


def _polarisation(ini: Ini, document: Document, is_aligned: bool) -> None:
    fixed, low, high = (ini.number(*_own(name), default=None) for name in ("cosi", "cosi_min", "cosi_max"))
    if not all(-1 <= each <= 1 for each in (fixed, low, high) if each is not None):
        raise ini.fault("prior.cosi", "a cosine lies from -1 to 1. Correct it.")
    is_aligned = is_aligned or (fixed, low, high) != (None, None, None)
    document["model"]["polarisation"] = "aligned" if is_aligned else "generic"
    if fixed is None and low is not None and low == high:
        fixed = low
    if fixed is not None:
        document["source"]["inclination"] = math.acos(fixed)
    elif is_aligned:
        ends = {"min": math.acos(1 if high is None else high), "max": math.acos(-1 if low is None else low)}
        document["prior"]["inclination"] = {"kind": "isotropic"} | ends


def _amplitudes(ini: Ini, document: Document, fills_in: bool, is_marginal: bool) -> None:
    is_generic = document["model"]["polarisation"] == "generic"
    is_early = ini.has(*_own("a_scale")) and not ini.has(*_own("a_scale_max")) and not is_marginal
    is_stated = ini.has(*_own("flat_a", "flat_amplitude_prior"))
    key = _given(ini, "flat_amplitude_prior")
    scale = ini.number(*_own("a_scale_max", "a_scale"), **({"default": None} if fills_in else {}))
    is_flat_in_ellipticity = ini.is_on(*_own("flat_a_ellip"))
    is_flat = ini.is_on(*_own("flat_amplitude_prior", "flat_a")) or is_flat_in_ellipticity
    has_free_scale = bool(ini.literal(*_own("marginalized"), default=not is_early))
    if scale is None:
        return
    mean = scale * (_MEAN_OF_GENERIC if is_generic else _MEAN_OF_ALIGNED)
    if is_flat and has_free_scale:
        ini.stop(key, "ringdown ignores it unless marginalized = False, so which prior is meant is not clear")
    if is_flat or (is_early and not is_stated):
        bound = max(_LEAST_WIDE_BOUND, _WIDE_BOUND_IN_SCALES * scale)
        note = "ringdown's flat amplitude prior has no bound: its scale only serves the sampler."
        if not is_flat:
            note = "The file does not say whether the amplitudes are flat, so they are taken to be, with no real bound."
        note += f" The bound here, {bound:.3g}, leaves the posterior alone, but ln Z depends on it."
        if is_generic and not is_flat_in_ellipticity:
            note += " The ellipticity ε is uniform here, and goes as 1 − ε² there."
    elif has_free_scale:
        bound = mean
        note = (
            "The amplitude prior differs. ringdown's is Gaussian, with a scale that is uniform up to a_scale_max. This "
            f"one is flat, with the same mean: up to {bound / scale:.2f} times a_scale_max."
        )
    else:
        bound = 2 * mean
        sigma = scale / math.sqrt(2) if is_generic else scale
        note = (
            "The amplitude prior differs. ringdown's is Gaussian. This one is flat, with the same mean: up to "
            f'{bound / scale:.2f} times its scale. For the very same, set amplitude = {{ kind = "gaussian", '
            f"sigma = {sigma:.4g} }}."
        )
    document["prior"]["amplitude"] = {"kind": "flat", "max": float(f"{bound:.3g}")}
    ini.notes.append(note)
