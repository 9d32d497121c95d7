"""From a configuration of the ringdown package, for ringdown_fit or ringdown_pipe: its data, noise, model and priors.

The keys are those of its versions 0.1, 1.0 and 1.1, and the older spellings that public configurations have.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import h5py
import numpy as np
from pydantic import Field, PositiveFloat, StrictFloat

from firefly_mpi.config.documents import Document, plain
from firefly_mpi.config.model import MAX_MODES
from firefly_mpi.converters.keys import REQUIRED, Keys, event_on_the_day, located
from firefly_mpi.physics.modes import MAX_SPIN

_OF_THE_SAMPLER = """
    predictive store_\\w+ rescale_strain suppress_warnings min_ess validation_enabled individual_progress_bars
    recondition output_path float32 omp_num_threads kernel sampler num_\\w+ thinning chain_method progress_bar
    jit_model_args dense_mass target_accept\\w* max_tree_?depth step_size adapt_\\w+ init\\w* find_heuristic_step_size
    forward_mode_differentiation regularize_mass_matrix trajectory_length inverse_mass_matrix extra_fields
    cores chains draws tune iter warmup thin n_jobs control random_seed supress_warnings
"""
# In Hz. Below it the raw noise is so loud that a patched PSD changes nothing.
_SEISMIC_WALL = 20
_OPEN_DATA_RATE = 4096.0
_KNOWN_MODELS = ("mchi", "mchi_aligned", "mchi_marginal", "ftau")
_EITHER = "prior|model"
# The mean amplitude of Gaussian quadratures, over their width: of two, and of four.
_MEAN_OF_ALIGNED, _MEAN_OF_GENERIC = math.sqrt(math.pi / 2), math.sqrt(math.pi)
# A prior with no bound gets the greater of this strain, and so many times the scale of ringdown's sampler.
_LEAST_WIDE_BOUND, _WIDE_BOUND_IN_SCALES = 1e-19, 20
_USUAL_DEVIATION = 0.5


def from_ringdown(ini: Keys) -> Document:
    ini.stop_at("injection|fake_data", ".*", "its simulated data are not converted. Write an [injection] table")
    ini.stop_at("scan|pp", ".*", "that pipeline is not converted")
    ini.stop_at("run", "prior", "that samples the prior, and not the posterior")
    document: Document = {"data": _data(ini), "source": {}, "segment": {}}
    if seed := ini.number("pipe.seed", "run.prng", "run.seed", default=None):
        document["seed"] = seed
    ini.harmless("run", _OF_THE_SAMPLER)
    ini.harmless("pipe", "outdir")
    fills_in = _imr(ini, document)
    _conditioning(ini, document)
    _noise(ini, document)
    _target(ini, document, fills_in)
    if not all("strain" in own for own in document["data"].values()):
        if (time := document["segment"].get("reference_time")) is None:
            raise ini.fault("data.path", "it is missing, and no time tells which event to fetch. Add it.")
        document["event"] = event_on_the_day(ini, time)
    _add_model(ini, document, fills_in)
    return {name: table for name, table in plain(document).items() if table != {}}


def _by_detector(ini: Keys, key: str, detectors: list[str]) -> dict[str, str]:
    text = ini.text(key)
    if re.match(r"\{\s*['\"]", text):
        pairs = re.findall(r"""['"](\w+)['"]\s*:\s*['"]([^'"]+)['"]""", text)
        return {name.upper(): value for name, value in pairs}
    if not detectors:
        raise ini.fault("data.ifos", "it is missing. List the detectors, as in H1,L1.")
    return {name: text.replace("{ifo}", name).replace("{i}", name[0]) for name in detectors}


def _data(ini: Keys) -> Document:
    detectors = ini.names("data.ifos", "data.ifo", default="")
    if not ini.has("data.path") and ini.peek("data.channel").lower() == "gwosc":
        data: Document = {name: {} for name in detectors}
    else:
        data = {name: {"strain": located(path)} for name, path in _by_detector(ini, "data.path", detectors).items()}
        if ini.has("data.channel"):
            for name, channel in _by_detector(ini, "data.channel", list(data)).items():
                data.get(name, {})["channel"] = channel
    ini.stop_at("data", "slide", "time slides are not converted")
    ini.stop_at("data|acf", "skiprows skipfooter nrows usecols index_col key", "files are read whole, by their content")
    # Files are known by their content. The others matter only where there is no file.
    ini.harmless("data|acf", "kind channel sep delimiter delim_whitespace header comment engine float_precision")
    ini.harmless("data", "seglen t0 start end frametype overwrite_data")
    return data


def _imr(ini: Keys, document: Document) -> bool:
    """Whether the IMR posterior is to supply what the file leaves out."""
    path = ini.text("imr.path", "imr.imr_result", default=None)
    references = [ini.peek(f"pipe.{name}").lower() for name in ("m_ref", "t0_ref")]
    fills_in = (
        ini.is_on("imr.initialize_fit") or "imr" in references or ini.peek("acf.from_imr_result") in ("True", "1")
    )
    ini.harmless("imr", "seed prng pesummary_read")
    ini.stop_at("imr", r"\w+_kws psds posterior_key reference_frequency", "the IMR file is read by our own rules")
    ini.stop_at(
        "imr", "load_data load_acfs condition set_target update_model", "all that is left out is filled in", ["1"]
    )
    label, approximant = (ini.text(f"imr.{name}", default=None) for name in ("group", "approximant"))
    if path is None:
        if fills_in:
            raise ini.fault("imr.path", "it is missing, and the file asks for an IMR posterior. Add it.")
        return False
    document["imr"] = {"samples": located(path), "label": label, "approximant": approximant}
    if not fills_in:
        document["imr"]["chosen"] = {}  # It only serves for comparison.
        ini.harmless("imr", "advance_target_by_mass reference_mass duration")
        return False
    ini.notes.append("What the file leaves out is taken from the IMR samples by our own rules, and so are any PSDs.")
    segment = document["segment"]
    segment["reference_mass"] = ini.number("imr.reference_mass", default=None)
    segment["start"] = ini.number("imr.advance_target_by_mass", default=None)
    ini.harmless("imr", "duration")  # Any value but "auto" only leaves the duration to [target].
    return True


def _target(ini: Keys, document: Document, fills_in: bool) -> None:
    segment = document["segment"]
    default = None if fills_in else REQUIRED
    if ini.has("target.ra") or fills_in:
        document["source"] |= {name: ini.number(f"target.{name}", default=default) for name in ("ra", "dec", "psi")}
        segment["reference_detector"] = ini.text("target.reference_ifo", default=None)
        ini.stop_at("target", "antenna_patterns", "beside a sky position, its versions differ on which counts")
    else:
        _antennas(ini, document["data"])
    ini.stop_at("target", "delays", "the delays come from the sky position")
    ini.harmless("target", "force")
    if ini.has("target.n_analyze") and not ini.has("target.duration"):
        segment["duration"] = ini.number("target.n_analyze") / _rate(ini, document, "target.n_analyze")
    else:
        segment["duration"] = ini.number("target.duration", default=default)
        ini.harmless("target", "n_analyze")
    if ini.matching("pipe", r"t0_\w+"):
        ini.harmless("target", "t0")
        _starts(ini, document)
    elif ini.peek("target.t0").startswith(("{", "[")):
        raise ini.fault(
            "target.t0",
            "a start for each detector is not converted. Give one time with ra, dec and psi; or write "
            'data.NAME.peak_time with model.polarisation = "independent".',
        )
    else:
        segment["reference_time"] = ini.number("target.t0", default=default)
        ini.harmless("pipe", "m_ref")
    ini.notes.append("The segment begins at the first sample from the target on; ringdown takes the nearest sample.")


def _antennas(ini: Keys, data: dict[str, Any]) -> None:
    """With no sky position, t0 holds in every detector."""
    ini.harmless("target", "dec psi reference_ifo")
    patterns = ini.literal(Any, "a plain list", "target.antenna_patterns", default=None)
    if patterns is None:
        patterns = dict.fromkeys(data, (1, 0))
        ini.notes.append("With no sky position, t0 holds in each detector and its antenna is (1, 0), as in ringdown.")
    elif isinstance(patterns, list | tuple):
        patterns = dict(zip(data, [patterns] if np.ndim(patterns[:1]) == 1 else patterns, strict=False))
    if not isinstance(patterns, dict) or {str(name).upper() for name in patterns} != data.keys():
        raise ini.fault("target.antenna_patterns", "give (F_plus, F_cross) for each detector.")
    for name, pattern in patterns.items():
        data[name.upper()]["antenna"] = pattern


def _starts(ini: Keys, document: Document) -> None:
    of_imr = [key for key in ("pipe.m_ref", "pipe.t0_ref") if ini.peek(key).lower() == "imr"]
    mass = None if "pipe.m_ref" in of_imr else ini.number("pipe.m_ref", default=None)
    reference = None if "pipe.t0_ref" in of_imr else ini.number("pipe.t0_ref", default=None)
    ini.harmless("pipe", "m_ref t0_ref")
    is_in_masses = bool(mass) or "pipe.m_ref" in of_imr
    if key := next((each for each in ("pipe.t0_list", "pipe.t0_delta_list") if ini.has(each)), None):
        starts = np.atleast_1d(ini.literal(StrictFloat | Sequence[StrictFloat], "a list of numbers", key))
        if not starts.size:
            raise ini.fault(key, "it is empty. List the starts.")
        ini.harmless("pipe", "t0_start t0_stop t0_step")
    else:
        first, stop, step = (ini.number(f"pipe.t0_{name}") for name in ("start", "stop", "step"))
        if not (step > 0 and 0 < (stop - first) / step < 1e5):
            raise ini.fault("pipe.t0_step", "it must lead from t0-start up to t0-stop. Correct one of them.")
        starts = np.arange(first, stop, step)  # As there, the last is left out.
    if key == "pipe.t0_list" or (reference is None and "pipe.t0_ref" not in of_imr):
        if is_in_masses and key != "pipe.t0_list":
            raise ini.fault("pipe.t0_ref", "it is missing, and the starts are in masses. Add it.")
        reference = float(starts[0])
        starts = starts - starts[0]
        is_in_masses = False
    listed = [float(f"{start:.9g}") for start in starts]
    document["segment"] |= {"reference_time": reference, "reference_mass": mass, "start": listed[0]}
    document["segment"]["start_unit"] = "mass" if is_in_masses else "seconds"
    document["spectroscopy"] = {"starts": listed}
    ini.notes.append(
        f"For the pipe's starts, run: firefly-mpi scan THIS.toml --starts {','.join(f'{s:g}' for s in listed)}"
    )


def _raw_rate(path: str) -> float | None:
    try:
        with h5py.File(path, "r", locking=False) as file:
            return round(1 / float(file["strain/Strain"].attrs["Xspacing"]), 6)
    except (OSError, KeyError):
        match = re.search(r"_(4|16)(KHZ)?_", Path(path).name, re.IGNORECASE)
        return 1024.0 * int(match[1]) if match else None


def _rate(ini: Keys, document: Document, key: str) -> float:
    """Of the strain as it is analysed. `key` is the one that needs it."""
    path = next((own.get("strain") for own in document["data"].values()), None)
    if rate := document["conditioning"]["sample_rate"] or (_raw_rate(path) if path else _OPEN_DATA_RATE):
        return rate
    raise ini.fault(key, f"it counts samples, and the rate of {path} is not known. Check the path, or remove this key.")


def _conditioning(ini: Keys, document: Document) -> None:
    f_min = ini.number("condition.f_min", "condition.flow", default=None) or None
    factor = int(ini.number("condition.ds", default=1) or 1)
    conditioning = document["conditioning"] = {"f_min": f_min, "sample_rate": None}
    if factor > 1:
        conditioning["sample_rate"] = _rate(ini, document, "condition.ds") / factor
        ini.stop_at("condition", "digital_filter", "downsampling is by a sharp cut here", ["1"])
        ini.stop_at("condition", "decimate_kws scipy_dec", "downsampling is by a sharp cut here")
    ini.stop_at("condition", "f_max fhigh", "there is no low-pass filter here")
    ini.stop_at("condition", "slice_left slice_right", "choose the noise's stretch by conditioning.noise_duration")
    # An offset counts as noise here, and the ends of the strain are never analysed.
    ini.harmless("condition", "remove_mean trim digital_filter decimate_kws scipy_dec preserve_acfs silent")
    if f_min or factor > 1:
        ini.notes.append("The filters are kept, but the raw strain needs none: remove [conditioning] to be exact.")


def _noise(ini: Keys, document: Document) -> None:
    is_from_imr = ini.is_on("acf.from_imr_result")
    kind = "psd" if ini.is_on("acf.from_psd") else "acf"
    if ini.has("acf.path") and not is_from_imr:
        for name, path in _by_detector(ini, "acf.path", list(document["data"])).items():
            document["data"].get(name, {})[kind] = located(path)
    elif not is_from_imr:
        ini.notes.append(
            "The noise is estimated from the raw strain, by the median of periodograms. ringdown estimates it from the "
            "conditioned strain, so the posteriors differ by a fraction of σ."
        )
    if ini.has("acf.nperseg"):
        document["conditioning"]["welch_duration"] = ini.number("acf.nperseg") / _rate(ini, document, "acf.nperseg")
    for key in ini.matching("acf", "f_min flow"):
        if (ini.number(key, default=0) or 0) > max(_SEISMIC_WALL, document["conditioning"]["f_min"] or 0):
            ini.stop(key, "the noise model is not patched here. Give a patched PSD")
    why = "the noise is estimated by the median of Hann-windowed periodograms that overlap by half"
    for name, ours in (("method", "fd"), ("average", "median"), ("window", "hann")):
        ini.stop_at("acf", name, why, [ours])
    ini.stop_at("acf", "noverlap nfft detrend fs f_samp delta_t", why)
    ini.stop_at("acf", "shared", "each detector's noise is estimated from its own strain. Give one PSD for all")
    ini.stop_at("acf", "f_max fhigh", "the noise model is not patched here. Give a patched PSD")
    ini.harmless("acf", "path ifos n fill_value patch_level nperseg")


def _own(*names: str) -> list[str]:
    """The model's options may stand under either heading."""
    return [f"{section}.{name}" for name in names for section in ("prior", "model")]


def _add_model(ini: Keys, document: Document, fills_in: bool) -> None:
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
    if ini.has("model.nmodes") or name == "ftau" or re.fullmatch(r"\d\d?", ini.peek(ini.first(*_own("modes")))):
        _sinusoids(ini, document)
    else:
        _kerr(ini, document, fills_in)
    if name == "ftau" and len(document["data"]) > 1:
        ini.stop("model.name", "that model has no sky position, and gives all detectors the same signal")
    _polarisation(ini, document, is_aligned=name == "mchi_aligned")
    _amplitudes(ini, document, fills_in, is_marginal=name == "mchi_marginal")


def _sinusoids(ini: Keys, document: Document) -> None:
    kind = Annotated[int, Field(ge=1, le=MAX_MODES)]
    count = ini.literal(kind, f"a count from 1 to {MAX_MODES}", "model.nmodes", *_own("modes"))
    document["model"]["sinusoids"] = count

    def shared(widest: Any, *names: str) -> float:
        key = ini.first(*_own(*names))
        values = ini.numbers(*_own(*names), count=count)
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


def _mode_labels(ini: Keys) -> list[str]:
    """The sense p tells a prograde mode from a retrograde one. The sign of m only names a mirror image."""
    key = ini.first(*_own("modes"))
    if re.fullmatch(r"""[\s\[\]()'",]*(\d{3}\b[\s\[\]()'",]*)+""", ini.peek(key)):
        return re.findall(r"\d{3}", ini.text(key))
    modes = ini.tuples(key, 5)
    ini.harmless(_EITHER, "modes")
    if any(abs(sense) != 1 or weight != -2 for sense, weight, *_ in modes):
        raise ini.fault(key, "firefly-mpi has no model of scalar or vector modes. Keep those with p = ±1 and s = -2.")
    return [f"{ell}{sense * abs(m)}{n}" for sense, _, ell, m, n in modes]


def _kerr(ini: Keys, document: Document, fills_in: bool) -> None:
    prior = document["prior"]
    document["model"]["modes"] = _mode_labels(ini)
    if not fills_in or ini.has(*_own("m_min", "m_max")):
        prior["final_mass"] = [ini.number(*_own("m_min")), ini.number(*_own("m_max"))]
    greatest = ini.spin(*_own("chi_max"), default=MAX_SPIN, limit=MAX_SPIN)
    prior["final_spin"] = [ini.number(*_own("chi_min"), default=0), greatest]
    ini.stop_at(_EITHER, "f_min f_max", "a Kerr mode's frequency takes no bound of its own here", ["0", "inf"])
    ini.harmless(_EITHER, "(g|gamma)_(min|max) mode_ordering")
    _deviations(ini, document)


def _deviations(ini: Keys, document: Document) -> None:
    """There f is multiplied by exp(df), and the damping rate by exp(dg) or exp(−dtau)."""
    labels = document["model"]["modes"]
    has_switches = ini.has(*_own("perturb_f", "perturb_tau", "dtau_min", "dtau_max", "a_scale"))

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


def _polarisation(ini: Keys, document: Document, is_aligned: bool) -> None:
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


def _amplitudes(ini: Keys, document: Document, fills_in: bool, is_marginal: bool) -> None:
    is_generic = document["model"]["polarisation"] == "generic"
    is_early = ini.has(*_own("a_scale")) and not ini.has(*_own("a_scale_max")) and not is_marginal
    is_stated = ini.has(*_own("flat_a", "flat_amplitude_prior"))
    key = ini.first(*_own("flat_amplitude_prior"))
    scales = _own("a_scale_max", "a_scale")
    scale = ini.literal(PositiveFloat, "a number above 0", *scales, default=None if fills_in else REQUIRED)
    is_flat_in_ellipticity = ini.is_on(*_own("flat_a_ellip"))
    is_flat = ini.is_on(*_own("flat_amplitude_prior", "flat_a")) or is_flat_in_ellipticity
    has_free_scale = ini.number(*_own("marginalized"), default=not is_early)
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
