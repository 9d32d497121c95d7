"""From a configuration of pyRing, with its Kerr or its damped-sinusoid template."""

import datetime
import math
from typing import Any

from firefly_mpi.config.documents import Document
from firefly_mpi.config.peers.ini import Ini, located
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.kerr import MAX_SPIN

_LACKING = {
    "tail_modes": "late-time tails",
    "quadratic_modes": 'its quadratic modes (write ours as "220x220")',
    "area_quantization": "area quantisation",
    "braneworld": "braneworlds",
    "parspec": "ParSpec (write its shifts as a spectrum of your own)",
    "esgb": "Einstein-scalar-Gauss–Bonnet gravity (write its shifts as a spectrum of your own)",
    "coherent_n": "coherent overtones",
    "max_kerr_amp_ratio": "its bound on ratios (write ours as max_ratio)",
    "injection_approximant": "its injections (write an [injection] table)",
    "gaussian_noise": "its simulated noise (write an [injection] table)",
    "zero_noise": "its noise-free data (write an [injection] table)",
}
# Seen face-off, our (2, 2) mode is circularly polarised as pyRing's sinusoids are, and this much smaller than A.
_FACE_OFF = math.sqrt(5 / (4 * math.pi))


def from_pyring(ini: Ini) -> Document:
    template = ini.text("input.template", default="Kerr")
    if template.lower() not in ("kerr", "damped-sinusoids"):
        raise ini.fault("input.template", f"firefly-mpi has no model {template!r}. It has Kerr and Damped-sinusoids.")
    for key, what in _LACKING.items():
        ini.refuse(f"input.{key}", what)
    for key in ("t", "ra", "dec"):
        if not ini.has(f"priors.fix_{key}"):
            raise ini.fault(
                f"priors.fix-{key}", "the start and the sky position must be fixed. Add it, and scan the start."
            )
    ini.text("input.sky_frame", default=None)
    document: Document = {"source": {name: ini.number(f"priors.fix_{name}") for name in ("ra", "dec")}, "prior": {}}
    if seed := ini.number("sampler settings.seed", default=None):
        document["seed"] = seed
    _data(ini, document)
    (_kerr if template.lower() == "kerr" else _sinusoids)(ini, document)
    if path := ini.text("plot.imr_samples", default=None):
        ini.notes.append(
            f"To draw the IMR posterior's remnant too, add an [imr] table with samples = {located(path)!r}."
        )
    return document


def _data(ini: Ini, document: Document) -> None:
    time, mass = ini.number("input.trigtime", default=1126259462.423), ini.number("priors.mf_time_prior", default=None)
    data: Document = {name: {} for name in ini.names("input.detectors", default="H1,L1,V1")}
    document["data"] = data
    for name, own in data.items():
        for theirs, ours in (("data", "strain"), ("acf", "acf"), ("psd", "psd")):
            if path := ini.text(f"input.{theirs}_{name.lower()}", default=None):
                own[ours] = located(path)
        if channel := ini.text(f"input.channel_{name.lower()}", default=None):
            own["channel"] = channel
    if ini.number("input.download_data", default=0) or not all("strain" in own for own in data.values()):
        day = datetime.date(1980, 1, 6) + datetime.timedelta(seconds=min(max(time, 0), 2**31))
        document["event"] = f"GW{day:%y%m%d}"
        ini.notes.append(f"The strain is fetched by the name {document['event']}, which is trigtime's date. Check it.")
    start, rate = ini.number("priors.fix_t"), ini.number("input.sampling_rate", default=4096)
    samples = ini.number("input.analysis_duration_n", default=None)
    document["segment"] = {
        "reference_time": time,
        "reference_detector": ini.text("input.ref_det", default="H1"),
        "reference_mass": mass or None,
        "start": start / (mass * SOLAR_MASS) if mass else start,
        "start_unit": "mass" if mass else "seconds",
        "duration": ini.number("input.analysis_duration", default=samples / rate if samples and rate else 0.1),
    }
    document["conditioning"] = {
        "sample_rate": rate,
        "noise_duration": ini.number("input.datalen_download", default=None),
    }
    if ini.number("input.bandpassing", default=1):
        document["conditioning"]["f_min"] = ini.number("input.f_min_bp", default=20)
        ini.notes.append(
            "The high-pass is kept, and the low-pass is not. The raw strain needs neither: remove f_min to be exact."
        )
    ini.notes.append("A noise estimate is a median over the raw strain here. pyRing takes a mean, after its filter.")


def _range(ini: Ini, name: str, usual: tuple[float, float]) -> Any:
    """A fixed value, or the two ends."""
    if ini.has(f"priors.fix_{name}"):
        return ini.number(f"priors.fix_{name}")
    return [ini.number(f"priors.{name}_{end}", default=each) for end, each in zip(("min", "max"), usual, strict=True)]


def _ends(ini: Ini, name: str, usual: tuple[float, float]) -> list[float]:
    if ini.has(f"priors.fix_{name}"):
        raise ini.fault(f"priors.fix-{name}", "this cannot be fixed here. Give a range.")
    return _range(ini, name, usual)


def _kerr(ini: Ini, document: Document) -> None:
    modes, prior = ini.tuples("input.kerr_modes", 4, default=[(2, 2, 2, 0)]), document["prior"]
    if any(mode[0] != 2 for mode in modes):
        raise ini.fault(
            "input.kerr-modes", "firefly-mpi has no model of scalar or vector modes. Keep those with s = 2."
        )
    is_aligned = bool(ini.number("input.amp_non_prec_sym", default=0))
    model: Document = {"modes": [f"{ell}{m}{n}" for _, ell, m, n in modes]}
    document["model"] = model
    model["polarisation"] = "aligned" if is_aligned else "generic"
    if ini.number("input.spheroidal", default=0) and is_aligned:
        model["harmonics"] = "spheroidal"
    prior |= {"final_mass": _range(ini, "mf", (10, 500)), "final_spin": _range(ini, "af", (0, MAX_SPIN))}
    if ini.number("input.charge", default=0):
        model["spectrum"], prior["charge"] = "kerr-newman", [min(end, MAX_SPIN) for end in _ends(ini, "q", (0, 1))]
    for theirs, ours in (("domega", "delta_f"), ("dtau", "delta_tau")):
        for ell, m, n in ini.tuples(f"input.{theirs}_tgr_modes", 3, default=[]):
            prior[f"{ours}_{ell}{m}{n}"] = [-0.999, 1]
    if is_aligned:
        cosine = _range(ini, "cosiota", (-1, 1))
        angles = [math.acos(max(min(each, 1), -1)) for each in (cosine if isinstance(cosine, list) else [cosine])]
        prior["inclination"] = (
            {"kind": "isotropic", "min": angles[1], "max": angles[0]} if len(angles) > 1 else angles[0]
        )
        prior["psi"] = _range(ini, "psi", (0, math.pi))
    else:
        document["source"]["psi"] = ini.number("priors.fix_psi", default=0.0)
        ini.notes.append(
            "pyRing's prior is flat in each of a mode's two circular amplitudes. This one is flat in their sum, up to "
            "the sum of their bounds, and in the ellipticity."
        )
    unit = ini.number("input.reference_amplitude", default=0)
    if not unit:
        prior["amplitude"] = {"kind": "flat", "max": 5e-20}
        ini.notes.append(
            "pyRing scales these amplitudes by the mass over a free distance. Here they are flat to 5e-20."
        )
    for label in model["modes"] if unit else ():
        parts = [
            _ends(ini, f"a2{label.replace('-', '_')}{part}", (0, 50)) for part in ([""] if is_aligned else ["_1", "_2"])
        ]
        low, high = (float(f"{unit * sum(ends):.6g}") for ends in zip(*parts, strict=True))
        prior[f"amp_{label}"] = {"kind": "flat", "min": low, "max": high}
    ini.notes.append("The frequencies are interpolated from a table; by default pyRing takes them from a fit.")


def _sinusoids(ini: Ini, document: Document) -> None:
    counts = ini.literal("input.n_ds_modes", default={"t": 1})
    if not isinstance(counts, dict) or counts.get("s") or counts.get("v") or counts.get("t") not in range(1, 17):
        raise ini.fault("input.n-ds-modes", 'firefly-mpi has no model of scalar or vector modes. Give 1 to 16 of "t".')

    def envelope(name: str, usual: tuple[float, float]) -> list[float]:
        ranges = [_ends(ini, f"{name}_t_{number}", usual) for number in range(counts["t"])]
        if any(each != ranges[0] for each in ranges):
            ini.notes.append(f"All sinusoids share one prior here, so that of {name} spans all of pyRing's ranges.")
        return [min(each[0] for each in ranges), max(each[1] for each in ranges)]

    document["model"] = {"sinusoids": counts["t"]}
    document["source"] |= {"inclination": math.pi, "psi": 0.0}
    low, high = (float(f"{10.0 ** min(end, 30) / _FACE_OFF:.6g}") for end in envelope("loga", (-22, -20)))
    kind = "flat" if ini.number("input.ds_amp_flat_prior", default=0) else "log-uniform"
    document["prior"] = {
        "frequency": envelope("f", (20, 1000)),
        "damping_time": envelope("tau", (0.0005, 0.05)),
        "amplitude": {"kind": kind, "min": low, "max": high},
    }
    ini.notes.append(
        f"pyRing's sinusoids are circularly polarised, as ours are face-off. Its A is {_FACE_OFF:.3f} times ours."
    )
