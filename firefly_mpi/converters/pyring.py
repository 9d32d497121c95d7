"""From a configuration of pyRing: its data, noise, templates and priors. The keys are those of its version 2.11."""

import math
from typing import Any

import numpy as np

from firefly_mpi.completion.supplying import USUAL_BOUND
from firefly_mpi.config.documents import Document
from firefly_mpi.config.tables import POST_MERGER
from firefly_mpi.converters.keys import Keys, event_on_the_day, located
from firefly_mpi.physics import harmonics
from firefly_mpi.physics import imr_template as shapes
from firefly_mpi.physics.modes import MAX_SPIN
from firefly_mpi.physics.parameters import SOLAR_MASS

_HARMLESS = r"""
    config_file run_type output run_tag screen_output debug pesummary signal_chunksize ignore_data_filename
    gw_data_type_\w+ (data|channel|frame|acf|psd)_[a-z]\d datalen_download acf_source chisquare_computation
    non_stationarity_check psd_investigation likelihood_method split_inner_products no_lognorm analysis_duration_n
    gaussian_noise_\w+ inject_\w+ injection_(parameters|scaling|t) imr_samples imr_remnant_fits downsample_n \w+_prior
    f_(min|max)_bp
"""
_OF_THE_SAMPLER = r"""
    sampler verbose nlive maxmcmc poolsize nthreads nnest nensemble resume periodic_checkpoint_interval output
    logging_interval n_pool stopping plot proposal_plots n_blocks n_neurons n_layers reset_flow volume_fraction
"""
# Its own defaults, which the note on the noise estimate covers.
_OF_THE_NOISE = {
    "window": "1",
    "alpha_window": "0.1",
    "fft_acf": "1",
    "acf_simple_norm": "1",
    "psd_patch": "1",
    "patch_buffer_low": "1.1",
    "patch_buffer_high": "0.8",
}
# A low-pass above this share of the Nyquist frequency only keeps aliases out.
_NEAR_NYQUIST = 0.9
_USUAL_BAND = 20, 2038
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
# Its δf reaches −1, where the frequency would be zero. So does the δτ of its post-merger template.
_WIDEST_DEVIATION, _KERR_DELTA_TAU = (-0.999, 1), (-0.9, 1)
Ends = tuple[float, float]
_USUAL_MASSES = 10, 200
_USUAL_SPINS = -0.8, 0.95
# No binary in the model's range radiates more than this share of its mass.
_MOST_RADIATED = 0.11
_INTEGRATED_OUT = "amplitudes and phases are integrated out here, so they cannot be fixed"


def from_pyring(ini: Keys) -> Document:
    template = ini.text("input.template", default="Kerr")
    if template.lower() not in ("kerr", "damped-sinusoids", "teobresumspm"):
        raise ini.fault(
            "input.template", f"firefly-mpi has no model {template!r}. It has Kerr, Damped-sinusoids and TEOBResumSPM."
        )
    simulated = "injection_approximant gaussian_noise zero_noise"
    ini.stop_at("input", simulated, "its simulated data are not converted. Write an [injection] table")
    ini.stop_at("input", "prior_reweight", "its tabulated priors are not converted")
    document: Document = {"source": _sky(ini), "prior": {}}
    if seed := ini.number("sampler settings.seed", default=None):
        document["seed"] = seed
    _data(ini, document)
    band = _conditioning(ini, document)
    if template.lower() == "kerr":
        _add_kerr(ini, document)
    elif template.lower() == "teobresumspm":
        _add_post_merger(ini, document)
    else:
        _add_sinusoids(ini, document, band)
    if path := ini.text("plot.imr_samples", default=None):
        ini.notes.append(
            f"To draw the IMR posterior's remnant too, add an [imr] table with samples = {located(path)!r}."
        )
    # What the chosen template did not take, pyRing ignores too.
    ini.harmless("input", _OF_TEMPLATES + " ".join(_LACKING))
    ini.harmless("priors", rf"fix_{_ANY_PARAMETER} {_ANY_PARAMETER}_(?:min|max)")
    ini.harmless("priors", "(?:gr_time|free_time|mf_time|mass_ratio_flat|dist_flat|ds_amp_flat)_prior")
    ini.harmless("input", _HARMLESS)
    ini.harmless("sampler settings", _OF_THE_SAMPLER)
    ini.harmless("plot", "imr_samples imr_remnant_fits downsample_n d?mf d?af")
    ini.harmless("injection", ".*")  # They act only with injection-approximant.
    return document


def _sky(ini: Keys) -> dict[str, float]:
    if ini.has("priors.fix_azimuth", "priors.fix_cos_altitude"):
        raise ini.fault("priors.fix-azimuth", "the detectors' frame is not converted. Give fix-ra and fix-dec instead.")
    for key in ("t", "ra", "dec"):
        if not ini.has(f"priors.fix_{key}"):
            raise ini.fault(
                f"priors.fix-{key}", "the start and the sky position must be fixed. Add it, and scan the start."
            )
    ini.stop_at("input", "sky_frame", "the sky position is in equatorial coordinates here", ["equatorial", "default"])
    return {name: ini.number(f"priors.fix_{name}") for name in ("ra", "dec")}


def _data(ini: Keys, document: Document) -> None:
    time = ini.number("input.trigtime", default=1126259462.423)
    data: Document = {name: {} for name in ini.names("input.detectors", default="H1,L1,V1")}
    document["data"] = data
    ini.stop_at("input", "gw_data_find", "only open data are fetched. Give the frames as files")
    ini.stop_at("input", "trigtime_h1", "that is an old key. Write trigtime, with ref-det")
    for name, own in data.items():
        for theirs, ours in (("data", "strain"), ("frame", "strain"), ("acf", "acf"), ("psd", "psd")):
            if path := ini.text(f"input.{theirs}_{name}", default=None):
                own[ours] = located(path)
        channel = ini.text(f"input.channel_{name}", default="GWOSC")
        if channel != "GWOSC" and own.get("strain", "").endswith(".gwf"):
            own["channel"] = channel if ":" in channel else f"{name}:{channel}"
        elif channel != "GWOSC" and "strain" not in own:
            ini.stop(f"input.channel_{name}", "only open data are fetched. Give that channel as a file")
    document["conditioning"] = {}
    if ini.is_on("input.download_data") or not all("strain" in own for own in data.values()):
        document["event"] = event_on_the_day(ini, time)
        document["conditioning"]["noise_duration"] = ini.number("input.datalen_download", default=None)
    mass = ini.number("priors.mf_time_prior", default=None)
    start = ini.number("priors.fix_t")
    document["segment"] = {
        "reference_time": time,
        "reference_detector": ini.text("input.ref_det", default="H1"),
        "reference_mass": mass or None,
        "start": start / (mass * SOLAR_MASS) if mass else start,
        "start_unit": "mass" if mass else "seconds",
        "duration": ini.number("input.analysis_duration", default=0.1),
    }
    why = "the segment is always cut at its start here"
    ini.stop_at("input", "truncate", why, ["1"])
    ini.stop_at("input", "dirac_comb zeroing_data window_onsource", why)


def _conditioning(ini: Keys, document: Document) -> tuple[float, float]:
    """Returns the band of its filter, in Hz."""
    conditioning = document["conditioning"]
    rate = conditioning["sample_rate"] = ini.number("input.sampling_rate", default=4096)
    has_own_top = ini.has("input.f_max_bp")
    low = ini.number("input.f_min_bp", default=_USUAL_BAND[0])
    high = ini.number("input.f_max_bp", default=_USUAL_BAND[1])
    if ini.number("input.bandpassing", default=1):
        conditioning["f_min"] = low
        if has_own_top and high < _NEAR_NYQUIST * rate / 2:
            ini.stop("input.f_max_bp", "there is no low-pass filter here. Lower sampling-rate instead")
        ini.notes.append(
            "The high-pass is kept, and the low-pass is not. The raw strain needs neither: remove f_min to be exact."
        )
    conditioning["welch_duration"] = ini.number("input.noise_chunksize", default=None)
    why = "the noise is estimated by the median of Hann-windowed periodograms. Give its PSD or ACF as a file"
    for name, usual in _OF_THE_NOISE.items():
        ini.stop_at("input", name, why, [usual])
    ini.stop_at("input", "noise_averaging_method", why, ["mean", "median"])
    ini.stop_at("input", "onsource_acf maxent_psd f_(min|max)_patch patch_value", why)
    if not all({"acf", "psd"} & own.keys() for own in document["data"].values()):
        ini.notes.append("A noise estimate is a median over the raw strain here. pyRing's comes after its filter.")
    return low, high


def _ends_of(ini: Keys, name: str, usual: Ends, needs_both: bool = False) -> list[float]:
    """Of some parameters, pyRing takes the two ends only together."""
    keys = [f"priors.{name}_{end}" for end in ("min", "max")]
    if needs_both and ini.has(keys[0]) != ini.has(keys[1]):
        ini.notes.append(f"Only one end of {name} is given, so pyRing takes {list(usual)}, and so does this file.")
        return list(usual)
    return [ini.number(key, default=each) for key, each in zip(keys, usual, strict=True)]


def _range_of(ini: Keys, name: str, usual: Ends, needs_both: bool = False) -> Any:
    """A fixed value, or the two ends."""
    if ini.has(f"priors.fix_{name}"):
        return ini.number(f"priors.fix_{name}")
    return _ends_of(ini, name, usual, needs_both)


def _spins(ini: Keys, name: str, usual: Ends, limit: float) -> Any:
    """As `_range_of`, but within our `limit`."""
    if ini.has(f"priors.fix_{name}"):
        return ini.spin(f"priors.fix_{name}", default=0, limit=limit)
    ends = zip(("min", "max"), usual, strict=True)
    return [ini.spin(f"priors.{name}_{end}", default=each, limit=limit) for end, each in ends]


def _deviations(ini: Keys, of_damping_time: Ends) -> dict[str, Ends]:
    priors: dict[str, Ends] = {}
    for theirs, ours, ends in (("domega", "delta_f", _WIDEST_DEVIATION), ("dtau", "delta_tau", of_damping_time)):
        priors |= {f"{ours}_{ell}{m}{n}": ends for ell, m, n in ini.tuples(f"input.{theirs}_tgr_modes", 3, default=[])}
    return priors


def _stop_at_fixed_amplitudes(ini: Keys, amplitude: str, phase: str) -> None:
    ini.stop_at("priors", f"fix_{amplitude} fix_{phase}", _INTEGRATED_OUT, unless=())
    keys = ini.matching("priors", f"{phase}_(min|max)")
    if keys and not math.isclose(np.ptp(_ends_of(ini, phase, (0, 2 * math.pi))), 2 * math.pi, rel_tol=1e-3):
        ini.stop(keys[0], "every phase is uniform round the whole circle here")


def _add_kerr(ini: Keys, document: Document) -> None:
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


def _remnant(ini: Keys, document: Document) -> None:
    prior = document["prior"]
    prior["final_mass"] = _range_of(ini, "mf", (10, 500))
    prior["final_spin"] = _spins(ini, "af", (0, MAX_SPIN), MAX_SPIN)
    if deviations := _deviations(ini, _KERR_DELTA_TAU):
        prior |= deviations
        ini.stop_at("input", "tgr_overtones_ordering", "overtones are not ordered here", ["unordered"])
        ini.stop_at("input", "charge", "beside a deviation, pyRing does not sample the charge")
    elif ini.is_on("input.charge"):
        document["model"]["spectrum"] = "kerr-newman"
        prior["charge"] = np.minimum(_range_of(ini, "q", (0, 1), needs_both=True), MAX_SPIN).tolist()
        ini.notes.append(f"Here √(χ² + q²) ends at {MAX_SPIN}, and in pyRing at 0.995.")


def _add_orientation(ini: Keys, prior: Document) -> None:
    cosine = _range_of(ini, "cosiota", (-1, 1))
    angles = np.arccos(np.clip(cosine, -1, 1)).tolist()
    is_free = isinstance(angles, list)
    prior["inclination"] = {"kind": "isotropic", "min": angles[1], "max": angles[0]} if is_free else angles
    prior["psi"] = _range_of(ini, "psi", (0, math.pi), needs_both=True)


def _polarisation(ini: Keys, document: Document, modes: dict[str, tuple[int, int]]) -> dict[str, dict[str, float]]:
    """Returns for each mode the endings of its amplitudes' names, each with what it adds to our amplitude."""
    model = document["model"]
    aligned = {"polarisation": "aligned", "harmonics": "spheroidal" if ini.is_on("input.spheroidal") else "spherical"}
    if ini.is_on("input.amp_non_prec_sym"):
        model |= aligned
        _add_orientation(ini, document["prior"])
        return {label: {"": 1.0} for label in modes}
    document["source"]["psi"] = 0.0  # It only turns the phases.
    has_harmonics = bool(ini.number("input.amp_include_harmonics", default=ini.has("priors.fix_cosiota")))
    cosine = ini.number("priors.fix_cosiota", default=None) if has_harmonics else None
    if cosine is not None and abs(cosine) == 1 and all(abs(m) == 2 for _, m in modes.values()):
        model |= aligned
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


def _amplitudes(ini: Keys, document: Document, parts: dict[str, dict[str, float]]) -> None:
    prior = document["prior"]
    unit = ini.number("input.reference_amplitude", default=0)
    ratio = ini.number("input.max_kerr_amp_ratio", default=0)
    for label, endings in parts.items():
        name = f"2{label.replace('-', '_')}"
        ends = np.zeros(2)
        keys = ini.matching("priors", f"a{name}(_[12])?_max")
        for ending, factor in endings.items():
            _stop_at_fixed_amplitudes(ini, f"a{name}{ending}", f"phi{name}{ending}")
            ends += factor * np.array(_ends_of(ini, f"a{name}{ending}", _USUAL_AMPLITUDES, needs_both=True))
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
    if ini.matching("priors", r"a2[\d_]+_(min|max)"):
        ini.notes.append(
            "Some ranges of amplitudes are ignored, as in pyRing: they name none of this model's. With "
            "amp-non-prec-sym the names are like A2220, and otherwise like A2220_1 and A2220_2."
        )
    if not unit:
        ini.stop_at("priors", "fix_logdistance logdistance_(min|max) dist_flat_prior", "there is no distance here")
        ini.notes.append(
            f"pyRing scales these amplitudes by the mass over a free distance. Here they are flat to {USUAL_BOUND:g}."
        )


def _add_sinusoids(ini: Keys, document: Document, band: Ends) -> None:
    """pyRing keeps the frequencies within the `band` of its filter."""
    counts = ini.literal(dict[str, int], "a count for each kind", "input.n_ds_modes", default={"t": 1})
    if counts.get("s") or counts.get("v") or counts.get("t") not in range(1, 17):
        raise ini.fault("input.n-ds-modes", 'firefly-mpi has no model of scalar or vector modes. Give 1 to 16 of "t".')
    numbers = range(counts["t"])
    for number in numbers:
        _stop_at_fixed_amplitudes(ini, f"loga_t_{number}", f"phi_t_{number}")
    ini.stop_at("priors", "ds_amp_flat_prior", "pyRing 2.11 does not apply it, so which prior is meant is not clear")

    def shared(name: str, usual: Ends) -> Any:
        keys = ini.matching("priors", rf"(fix_)?{name}_t_\d+(_min|_max)?")
        ranges = [_range_of(ini, f"{name}_t_{number}", usual) for number in numbers]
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


def _add_post_merger(ini: Keys, document: Document) -> None:
    """Its template TEOBResumSPM. Ours is of that kind but is another model, so the notes say how the two differ."""
    harmonics = ini.tuples("input.teob_modes", 2, default=[(2, 2)])
    if lacking := [each for each in harmonics if each not in shapes.HARMONICS]:
        ini.stop("input.teob_modes", f"the post-merger model here has no harmonic {lacking[0]}, which is left out")
    labels = [f"{ell}{m}0" for ell, m in harmonics if (ell, m) not in lacking]
    document["model"] = {"template": POST_MERGER, "modes": labels, "polarisation": "aligned"}
    # pyRing's time t is where its model peaks, and also where its data begin.
    segment = document["segment"]
    unit = segment["reference_mass"] * SOLAR_MASS if segment["start_unit"] == "mass" else 1
    segment["reference_time"] += segment["start"] * unit
    segment["start"] = 0
    prior = document["prior"]
    prior |= _masses(ini)
    prior |= {f"chi_{body}": _spins(ini, f"chi{body}", _USUAL_SPINS, shapes.GREATEST_SPIN) for body in (1, 2)}
    _add_orientation(ini, prior)
    prior |= {key: ends for key, ends in _deviations(ini, _WIDEST_DEVIATION).items() if key.split("_")[-1] in labels}
    prior["amplitude"] = {"kind": "flat", "max": USUAL_BOUND}
    # A free azimuth makes up for the fixed phase of one harmonic.
    phases = ini.matching("priors", r"fix_phase_\d+ phase_\d+_(min|max)")
    held = {key.split("phase_")[1][:2] for key in phases}
    if len(held) > 1 or (held and ini.matching("priors", "fix_phi phi_(min|max)")):
        ini.stop(phases[0], _INTEGRATED_OUT)
    ini.stop_at("priors", "fix_logdistance", _INTEGRATED_OUT, unless=())
    ini.notes += [
        "This post-merger model has the shapes of IMRPhenomTHM, and pyRing's those of TEOBResumS. Here every harmonic "
        "is there from the peak of 22; there each begins at its own peak.",
        "pyRing predicts each harmonic's amplitude from the binary and the distance. Here each is free, and is flat to "
        f"{USUAL_BOUND:g}. So a range of the distance is not used, and the evidences of the two codes do not compare.",
        "Here a deviation acts in full from the peak on. pyRing keeps the frequency at the peak as general relativity "
        "has it, so its deviations are not the same quantities.",
    ]


def _masses(ini: Keys) -> Document:
    """The final masses and the mass ratios that the two bodies' ranges allow."""
    why = "the parameters here are the final mass and the mass ratio. Fix those in the written file"
    ini.stop_at("priors", "fix_m[12]", why, unless=())
    least_1, greatest_1 = _ends_of(ini, "m1", _USUAL_MASSES)
    least_2, greatest_2 = _ends_of(ini, "m2", _USUAL_MASSES)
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
