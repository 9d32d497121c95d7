"""From a configuration of the ringdown package, for ringdown_fit or ringdown_pipe."""

import math
import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi.config.documents import Document
from firefly_mpi.config.peers.ini import Ini, located
from firefly_mpi.physics.kerr import MAX_SPIN

_KNOWN_MODELS = ("mchi", "mchi_aligned", "mchi_marginal", "ftau")
# Its amplitudes are a uniform scale times Gaussian quadratures. These times the greatest scale are the bounds of the
# flat priors with the same mean.
_BOUND_OF_ALIGNED, _BOUND_OF_GENERIC = math.sqrt(math.pi / 2), math.sqrt(math.pi)


def _own(*names: str) -> list[str]:
    """The model's options may stand under either heading."""
    return [f"{section}.{name}" for name in names for section in ("prior", "model")]


def from_ringdown(ini: Ini) -> Document:
    for section, what in (("injection", "its injections"), ("fake_data", "its simulated data")):
        if section in ini.sections:
            raise ini.fault(section, f"{what} are not converted. Remove this section, and write an [injection] table.")
    for key in _own("single_polarization"):
        ini.refuse(key, "a single polarisation")
    document: Document = {"data": _data(ini), "source": {}, "segment": {}}
    if seed := ini.number("pipe.seed", "run.prng", "run.seed", default=None):
        document["seed"] = seed
    if path := ini.text("imr.path", "imr.imr_result", default=None):
        document["imr"] = {"samples": located(path)}
        ini.notes.append("What the file leaves out is taken from the IMR samples by our own rules.")
    _target(ini, document)
    _conditioning(ini, document)
    _model(ini, document)
    return document


def _by_detector(ini: Ini, key: str, detectors: list[str]) -> dict[str, str]:
    text = ini.text(key)
    if re.match(r"\{\s*['\"]", text):
        pairs = re.findall(r"""['"](\w+)['"]\s*:\s*['"]([^'"]+)['"]""", text)
        return {name.upper(): located(path) for name, path in pairs}
    if not detectors:
        raise ini.fault("data.ifos", "it is missing. List the detectors, as in H1,L1.")
    return {name: located(text.replace("{ifo}", name).replace("{i}", name[0])) for name in detectors}


def _data(ini: Ini) -> dict[str, Any]:
    detectors = ini.names("data.ifos", "data.ifo", default="")
    data: dict[str, Any] = {name: {"strain": path} for name, path in _by_detector(ini, "data.path", detectors).items()}
    ini.text("data.kind", default=None)  # Files are known by their contents.
    channel = ini.text("data.channel", default=None)
    for name in data if channel else ():
        data[name]["channel"] = channel.replace("{ifo}", name).replace("{i}", name[0])
    if ini.has("acf.path"):
        kind = "psd" if ini.literal("acf.from_psd", default=False) else "acf"
        for name, path in _by_detector(ini, "acf.path", list(data)).items():
            data.setdefault(name, {})[kind] = path
    else:
        ini.notes.append(
            "The noise is estimated from the raw strain, by the median of periodograms. ringdown estimates it from the "
            "conditioned strain, so the posteriors differ by a fraction of σ."
        )
    return data


def _target(ini: Ini, document: Document) -> None:
    source, segment, default = document["source"], document["segment"], {"default": None} if "imr" in document else {}
    source |= {name: ini.number(f"target.{name}", **default) for name in ("ra", "dec", "psi")}
    if ini.has("target.n_analyze") and not ini.has("target.duration"):
        raise ini.fault("target.n_analyze", "give the segment's length in seconds instead, as duration.")
    segment["duration"] = ini.number("target.duration", **default)
    segment["reference_detector"] = ini.text("target.reference_ifo", default=None)
    if "pipe" not in ini.sections:
        segment["reference_time"] = ini.number("target.t0", **default)
        return
    mass, reference = ini.number("pipe.m_ref", default=None), ini.number("pipe.t0_ref", default=None)
    if ini.has("pipe.t0_list", "pipe.t0_delta_list"):
        key = "pipe.t0_list" if ini.has("pipe.t0_list") else "pipe.t0_delta_list"
        starts, mass = np.atleast_1d(ini.literal(key)), None if key == "pipe.t0_list" else mass
        if starts.dtype.kind not in "fi" or not starts.size:
            raise ini.fault(key, "it is not a list of numbers. Write one.")
    else:
        first, stop, step = (ini.number(f"pipe.t0_{name}") for name in ("start", "stop", "step"))
        if not (step > 0 and 0 < (stop - first) / step < 1e5):
            raise ini.fault("pipe.t0_step", "it must lead from t0-start up to t0-stop. Correct one of them.")
        starts = np.arange(first, stop, step)  # As there, the last is left out.
    if reference is None:
        reference, starts, mass = float(starts[0]), starts - starts[0], None
    listed = [float(f"{start:.9g}") for start in starts]
    segment |= {"reference_time": reference, "reference_mass": mass, "start": listed[0]}
    segment["start_unit"], document["spectroscopy"] = "mass" if mass else "seconds", {"starts": listed}
    ini.notes.append(
        f"For the pipe's starts, run: firefly-mpi scan THIS.toml --starts {','.join(f'{s:g}' for s in listed)}"
    )


def _raw_rate(ini: Ini, path: str) -> float:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return round(1 / float(file["strain/Strain"].attrs["Xspacing"]), 6)
    except (OSError, KeyError):
        if match := re.search(r"_(4|16)(KHZ)?_", Path(path).name, re.IGNORECASE):
            return 1024.0 * int(match[1])
    raise ini.fault(
        "condition.ds", f"the rate of {path} is not known. Remove ds: the raw strain needs no downsampling."
    )


def _conditioning(ini: Ini, document: Document) -> None:
    f_min, factor = ini.number("condition.f_min", "condition.flow", default=None), ini.number("condition.ds", default=1)
    if ini.number("condition.f_max", "condition.fhigh", default=None):
        ini.notes.append("There is no low-pass filter here, so condition.f_max has no counterpart.")
    rate = _raw_rate(ini, next(iter(document["data"].values()))["strain"]) / factor if factor > 1 else None
    if f_min or rate:
        document["conditioning"] = {"f_min": f_min, "sample_rate": rate}
        ini.notes.append("The filters are kept, but the raw strain needs none: remove [conditioning] to be exact.")
    ini.notes.append("The segment begins at the first sample from the target on; ringdown takes the nearest sample.")


def _model(ini: Ini, document: Document) -> None:
    name = ini.text("model.name", "model.model", default="mchi")
    if name.lower() not in _KNOWN_MODELS:
        raise ini.fault("model.name", f"firefly-mpi has no model {name!r}. It converts {', '.join(_KNOWN_MODELS)}.")
    model, prior = document.setdefault("model", {}), document.setdefault("prior", {})
    if ini.has("model.nmodes") or name.lower() == "ftau" or ini.peek("model.modes").isdigit():
        model["sinusoids"] = ini.number("model.nmodes", "model.modes")
        rates = ini.number(*_own("g_max", "gamma_max")), ini.number(*_own("g_min", "gamma_min"))
        if min(rates) <= 0:
            raise ini.fault("prior.g_min", "a damping rate must be above 0. Raise it.")
        prior["frequency"] = [ini.number(*_own("f_min")), ini.number(*_own("f_max"))]
        prior["damping_time"] = {"kind": "scipy", "distribution": "truncpareto", "arguments": [1, rates[0] / rates[1]]}
        prior["damping_time"]["keywords"] = {"scale": 1 / rates[0]}  # This is uniform in the rate, as there.
        ini.notes.append("Sinusoids are ordered by frequency, whatever mode_ordering says.")
    else:
        model["modes"] = [f"{ell}{sense * m}{n}" for sense, _, ell, m, n in ini.tuples("model.modes", 5)]
        if "imr" not in document or ini.has(*_own("m_min")):
            prior["final_mass"] = [ini.number(*_own("m_min")), ini.number(*_own("m_max"))]
        prior["final_spin"] = [
            ini.number(*_own("chi_min"), default=0),
            min(ini.number(*_own("chi_max"), default=1), MAX_SPIN),
        ]
        _deviations(ini, model, prior)
    _polarisation(ini, document, is_aligned=name.lower() == "mchi_aligned")
    scale = ini.number(*_own("a_scale_max", "a_scale"), **({"default": None} if "imr" in document else {}))
    if scale and ini.literal(*_own("flat_amplitude_prior", "flat_a"), default=False):
        prior["amplitude"] = {"kind": "flat", "max": scale}
    elif scale:
        factor = _BOUND_OF_GENERIC if model["polarisation"] == "generic" else _BOUND_OF_ALIGNED
        prior["amplitude"] = {"kind": "flat", "max": float(f"{factor * scale:.3g}")}
        ini.notes.append(
            "The amplitude prior differs. ringdown's is Gaussian, with a scale that is uniform up to a_scale_max. This "
            f"one is flat, with the same mean: up to {factor:.2f} times a_scale_max."
        )


def _polarisation(ini: Ini, document: Document, is_aligned: bool) -> None:
    fixed, low, high = (ini.number(*_own(name), default=None) for name in ("cosi", "cosi_min", "cosi_max"))
    if not all(-1 <= each <= 1 for each in (fixed, low, high) if each is not None):
        raise ini.fault("prior.cosi", "a cosine lies from -1 to 1. Correct it.")
    is_aligned = is_aligned or (fixed, low, high) != (None, None, None)
    document["model"]["polarisation"] = "aligned" if is_aligned else "generic"
    if fixed is not None:
        document["source"]["inclination"] = math.acos(fixed)
    elif is_aligned:
        ends = {"min": math.acos(1 if high is None else high), "max": math.acos(-1 if low is None else low)}
        document["prior"]["inclination"] = {"kind": "isotropic"} | ends


def _deviations(ini: Ini, model: dict[str, Any], prior: dict[str, Any]) -> None:
    """There f and the damping rate are multiplied by exp(df) and exp(dg), so δτ is −dg."""
    for key in _own("perturb_f", "perturb_tau"):
        if re.search("[1-9]|true", ini.text(key, default="").lower()):
            raise ini.fault(key, "give the ranges as df_min, df_max, dg_min and dg_max, with one entry for each mode.")
    for theirs, ours, sign in (("df", "delta_f", 1), ("dg", "delta_tau", -1)):
        ends = [ini.literal(*_own(f"{theirs}_{end}"), default=None) for end in ("min", "max")]
        ends = [each if isinstance(each, list | tuple) else [each] * len(model["modes"]) for each in ends]
        if any(
            len(each) != len(model["modes"]) or not all(isinstance(x, int | float | None) for x in each)
            for each in ends
        ):
            raise ini.fault(f"prior.{theirs}_min", "give one number, or a number or None for each mode.")
        for label, low, high in zip(model["modes"], *ends, strict=True):
            if low is not None and high is not None and low != high:
                prior[f"{ours}_{label}"], model["deviations"] = sorted([sign * low, sign * high]), "exponential"
