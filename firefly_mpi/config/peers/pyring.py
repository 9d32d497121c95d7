"""From a configuration of pyRing: its data, start and noise. The keys are those of its version 2.11."""

from firefly_mpi.config.documents import Document
from firefly_mpi.config.peers import pyring_models
from firefly_mpi.config.peers.ini import Ini, event_on_the_day, located
from firefly_mpi.config.peers.pyring_post_merger import add_post_merger
from firefly_mpi.physics.constants import SOLAR_MASS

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


def from_pyring(ini: Ini) -> Document:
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
        pyring_models.add_kerr(ini, document)
    elif template.lower() == "teobresumspm":
        add_post_merger(ini, document)
    else:
        pyring_models.add_sinusoids(ini, document, band)
    if path := ini.text("plot.imr_samples", default=None):
        ini.notes.append(
            f"To draw the IMR posterior's remnant too, add an [imr] table with samples = {located(path)!r}."
        )
    pyring_models.pass_the_unused(ini)
    ini.harmless("input", _HARMLESS)
    ini.harmless("sampler settings", _OF_THE_SAMPLER)
    ini.harmless("plot", "imr_samples imr_remnant_fits downsample_n d?mf d?af")
    ini.harmless("injection", ".*")  # They act only with injection-approximant.
    return document


def _sky(ini: Ini) -> dict[str, float]:
    if ini.has("priors.fix_azimuth", "priors.fix_cos_altitude"):
        raise ini.fault("priors.fix-azimuth", "the detectors' frame is not converted. Give fix-ra and fix-dec instead.")
    for key in ("t", "ra", "dec"):
        if not ini.has(f"priors.fix_{key}"):
            raise ini.fault(
                f"priors.fix-{key}", "the start and the sky position must be fixed. Add it, and scan the start."
            )
    ini.stop_at("input", "sky_frame", "the sky position is in equatorial coordinates here", ["equatorial", "default"])
    return {name: ini.number(f"priors.fix_{name}") for name in ("ra", "dec")}


def _data(ini: Ini, document: Document) -> None:
    time = ini.number("input.trigtime", default=1126259462.423)
    data: Document = {name: {} for name in ini.names("input.detectors", default="H1,L1,V1")}
    document["data"] = data
    ini.stop_at("input", "gw_data_find", "only open data are fetched. Give the frames as files")
    ini.stop_at("input", "trigtime_h1", "that is an old key. Write trigtime, with ref-det")
    for name, own in data.items():
        for theirs, ours in (("data", "strain"), ("frame", "strain"), ("acf", "acf"), ("psd", "psd")):
            if path := ini.text(f"input.{theirs}_{name.lower()}", default=None):
                own[ours] = located(path)
        channel = ini.text(f"input.channel_{name.lower()}", default="GWOSC")
        if channel != "GWOSC" and own.get("strain", "").endswith(".gwf"):
            own["channel"] = channel if ":" in channel else f"{name}:{channel}"
        elif channel != "GWOSC" and "strain" not in own:
            ini.stop(f"input.channel_{name.lower()}", "only open data are fetched. Give that channel as a file")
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


def _conditioning(ini: Ini, document: Document) -> tuple[float, float]:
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
