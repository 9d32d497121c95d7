"""From a configuration of the ringdown package, for ringdown_fit or ringdown_pipe: its data, target and noise.

The keys are those of its versions 0.1, 1.0 and 1.1, and the older spellings that public configurations have.
"""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi.config.documents import Document, plain
from firefly_mpi.config.peers.ini import Ini, event_on_the_day, located
from firefly_mpi.config.peers.ringdown_model import add_model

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


def from_ringdown(ini: Ini) -> Document:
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
    add_model(ini, document, fills_in)
    return {name: table for name, table in plain(document).items() if table != {}}


def _by_detector(ini: Ini, key: str, detectors: list[str]) -> dict[str, str]:
    text = ini.text(key)
    if re.match(r"\{\s*['\"]", text):
        pairs = re.findall(r"""['"](\w+)['"]\s*:\s*['"]([^'"]+)['"]""", text)
        return {name.upper(): value for name, value in pairs}
    if not detectors:
        raise ini.fault("data.ifos", "it is missing. List the detectors, as in H1,L1.")
    return {name: text.replace("{ifo}", name).replace("{i}", name[0]) for name in detectors}


def _data(ini: Ini) -> dict[str, Any]:
    detectors = ini.names("data.ifos", "data.ifo", default="")
    is_fetched = not ini.has("data.path") and ini.peek("data.channel").lower() == "gwosc"
    paths = {} if is_fetched else _by_detector(ini, "data.path", detectors)
    data: dict[str, Any] = {name: {"strain": located(path)} for name, path in paths.items()}
    if is_fetched:
        data = {name: {} for name in detectors}
    elif ini.has("data.channel"):
        for name, channel in _by_detector(ini, "data.channel", list(data)).items():
            data.get(name, {})["channel"] = channel
    ini.stop_at("data", "slide", "time slides are not converted")
    ini.stop_at("data|acf", "skiprows skipfooter nrows usecols index_col key", "files are read whole, by their content")
    # Files are known by their content. The others matter only where there is no file.
    ini.harmless("data|acf", "kind channel sep delimiter delim_whitespace header comment engine float_precision")
    ini.harmless("data", "seglen t0 start end frametype overwrite_data")
    return data


def _imr(ini: Ini, document: Document) -> bool:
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


def _target(ini: Ini, document: Document, fills_in: bool) -> None:
    segment = document["segment"]
    optional = {"default": None} if fills_in else {}
    if ini.has("target.ra") or fills_in:
        document["source"] |= {name: ini.number(f"target.{name}", **optional) for name in ("ra", "dec", "psi")}
        segment["reference_detector"] = ini.text("target.reference_ifo", default=None)
        ini.stop_at("target", "antenna_patterns", "beside a sky position, its versions differ on which counts")
    else:
        _antennas(ini, document["data"])
    ini.stop_at("target", "delays", "the delays come from the sky position")
    ini.harmless("target", "force")
    if ini.has("target.n_analyze") and not ini.has("target.duration"):
        segment["duration"] = ini.number("target.n_analyze") / _rate(ini, document, "target.n_analyze")
    else:
        segment["duration"] = ini.number("target.duration", **optional)
        ini.harmless("target", "n_analyze")
    if ini.matching(r"pipe\.t0_\w+"):
        ini.harmless("target", "t0")
        _starts(ini, document)
    elif ini.peek("target.t0").startswith(("{", "[")):
        raise ini.fault(
            "target.t0",
            "a start for each detector is not converted. Give one time with ra, dec and psi; or write "
            'data.NAME.peak_time with model.polarisation = "independent".',
        )
    else:
        segment["reference_time"] = ini.number("target.t0", **optional)
        ini.harmless("pipe", "m_ref")
    ini.notes.append("The segment begins at the first sample from the target on; ringdown takes the nearest sample.")


def _antennas(ini: Ini, data: dict[str, Any]) -> None:
    """With no sky position, t0 holds in every detector."""
    ini.harmless("target", "dec psi reference_ifo")
    given = ini.literal("target.antenna_patterns", default=None)
    patterns: Any = given
    if given is None:
        patterns = dict.fromkeys(data, (1, 0))
        ini.notes.append("With no sky position, t0 holds in each detector and its antenna is (1, 0), as in ringdown.")
    elif isinstance(given, list | tuple):
        patterns = dict(zip(data, [given] if np.ndim(given[:1]) == 1 else given, strict=False))
    if not isinstance(patterns, dict) or {str(name).upper() for name in patterns} != data.keys():
        raise ini.fault("target.antenna_patterns", "give (F_plus, F_cross) for each detector.")
    for name, pattern in patterns.items():
        data[name.upper()]["antenna"] = pattern


def _reference(ini: Ini, key: str) -> tuple[float | None, bool]:
    """Its value, and whether it is the IMR posterior's instead."""
    if ini.peek(key).lower() == "imr":
        ini.text(key)
        return None, True
    return ini.number(key, default=None), False


def _starts(ini: Ini, document: Document) -> None:
    mass, has_imr_mass = _reference(ini, "pipe.m_ref")
    reference, has_imr_time = _reference(ini, "pipe.t0_ref")
    is_in_masses = bool(mass) or has_imr_mass
    if key := next((each for each in ("pipe.t0_list", "pipe.t0_delta_list") if ini.has(each)), None):
        starts = np.atleast_1d(ini.literal(key))
        if starts.dtype.kind not in "fi" or starts.ndim > 1 or not starts.size:
            raise ini.fault(key, "it is not a list of numbers. Write one.")
        ini.harmless("pipe", "t0_start t0_stop t0_step")
    else:
        first, stop, step = (ini.number(f"pipe.t0_{name}") for name in ("start", "stop", "step"))
        if not (step > 0 and 0 < (stop - first) / step < 1e5):
            raise ini.fault("pipe.t0_step", "it must lead from t0-start up to t0-stop. Correct one of them.")
        starts = np.arange(first, stop, step)  # As there, the last is left out.
    if key == "pipe.t0_list" or (reference is None and not has_imr_time):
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


def _rate(ini: Ini, document: Document, key: str) -> float:
    """Of the strain as it is analysed. `key` is the one that needs it."""
    path = next((own.get("strain") for own in document["data"].values()), None)
    if rate := document["conditioning"]["sample_rate"] or (_raw_rate(path) if path else _OPEN_DATA_RATE):
        return rate
    raise ini.fault(key, f"it counts samples, and the rate of {path} is not known. Check the path, or remove this key.")


def _conditioning(ini: Ini, document: Document) -> None:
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


def _noise(ini: Ini, document: Document) -> None:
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
    for key in ini.matching(r"acf\.(f_min|flow)"):
        if (ini.number(key, default=0) or 0) > max(_SEISMIC_WALL, document["conditioning"]["f_min"] or 0):
            ini.stop(key, "the noise model is not patched here. Give a patched PSD")
    why = "the noise is estimated by the median of Hann-windowed periodograms that overlap by half"
    for name, ours in (("method", "fd"), ("average", "median"), ("window", "hann")):
        ini.stop_at("acf", name, why, [ours])
    ini.stop_at("acf", "noverlap nfft detrend fs f_samp delta_t", why)
    ini.stop_at("acf", "shared", "each detector's noise is estimated from its own strain. Give one PSD for all")
    ini.stop_at("acf", "f_max fhigh", "the noise model is not patched here. Give a patched PSD")
    ini.harmless("acf", "path ifos n fill_value patch_level nperseg")
