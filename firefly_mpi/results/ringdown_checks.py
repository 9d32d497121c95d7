"""Checks that need the detectors and the black hole: the noise, the segment, the band and the model's own error."""

from collections.abc import Container, Iterator, Mapping, Sequence

import numpy as np

from firefly_mpi.config.settings import Config
from firefly_mpi.config.tables import MERGER_TEMPLATES
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution
from firefly_mpi.findings.warnings import of_post_merger_model
from firefly_mpi.inference.priors import Theta
from firefly_mpi.inference.problem import Problem, Samples
from firefly_mpi.physics.components.post_merger import binaries_of
from firefly_mpi.physics.imr_template import LABELS, seen_beside_22
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.physics.parameters import INCLINATION
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.results import filter_checks, sampling_checks
from firefly_mpi.results.sampling_checks import MOST_SIGMAS, chi_squared_sigmas

MOST_LATE_SNR_SHARE, NEAR_NYQUIST, MOST_SKY_LEAD = 0.02, 0.8, 0.25
# The scatter of an estimated spectrum smears a few per cent of SNR² to late times, however long the segment is.
# So once the signal itself has died away, to this share of its power, it takes more to call the segment short.
_DIED_AWAY, MOST_SMEARED_SNR_SHARE = 1e-6, 0.1
_MOST_LEFTOVER_VARIANCE = 0.1
MOST_REDUCED_BASIS_ERROR = 0.03
_LEAST_VISIBLE_SNR = 0.01
_SAMPLES_CHECKED = 64


def measure(model: Ringdown, dataset: Dataset, best: Theta, amplitudes: np.ndarray) -> dict[str, float]:
    """`best` and `amplitudes` are one sample of high likelihood."""

    def signal(name: str, later: int = 0) -> np.ndarray:
        segment = dataset.segments[name]
        times = (np.arange(len(segment.strain)) + later * len(segment.strain)) * segment.interval
        return model.waveforms(best, amplitudes, segment.view(name), times)[0].sum(0)

    signals = [signal(name) for name in dataset.segments]
    whitened = [each.whitener.whiten(own) for each, own in zip(dataset.segments.values(), signals, strict=True)]
    numbers = {"late_snr_share": _late_share(whitened), "late_strain_share": _late_share(signals)}
    for name, (variance, samples) in dataset.off_source.items():
        segment = dataset.segments[name]
        # A loud signal outlasts its segment. Once it fills the middle piece of those after it, they tell nothing.
        middle = (samples // len(segment.strain) + 1) // 2
        if np.mean(segment.whitener.whiten(signal(name, max(middle, 1))) ** 2) < _MOST_LEFTOVER_VARIANCE:
            numbers[f"off_source_variance_{name}"] = variance
    return numbers


def _late_share(series: list[np.ndarray]) -> float:
    """The share of their power that lies in the last quarter of each."""
    late = sum(np.sum(each[3 * len(each) // 4 :] ** 2) for each in series)
    return float(late / max(sum(np.sum(each**2) for each in series), 1e-300))


def sky_lead(dataset: Dataset, theta: Theta, damping_time: float) -> dict[str, float]:
    """How far a free sky puts a segment before the start of the model, in damping times, in the worst 5% of samples."""
    leads = [np.quantile(s.response.delay(theta) - s.lag, 0.95) for s in dataset.segments.values()]
    return {"sky_lead": float(max(leads) / damping_time)}


def reduced_basis_error(exact: Problem, samples: Samples) -> dict[str, float]:
    """The root-mean-square error of ln L, over some posterior samples that were drawn with reduced bases."""
    some = slice(_SAMPLES_CHECKED)
    errors = exact.gaussians(samples.values[some]).ln_likelihood(samples.amplitudes[some]) - samples.ln_likelihood[some]
    return {"reduced_basis_error": float(np.sqrt(np.mean(errors**2)))}


def invisible_components(snrs: Mapping[str, np.ndarray]) -> Iterator[Caution]:
    """From the posterior SNRs of the user's own components, by label."""
    for label, samples in snrs.items():
        if samples.max() < _LEAST_VISIBLE_SNR:
            yield Caution(
                "component-invisible",
                f"No amplitude within its prior makes {label} visible, so the fit says nothing of it. Its template "
                "must be of order 1 within the segment, and its amplitude's prior must be in units of strain.",
                label,
            )


def funnel_warnings(method: str, free: Container[str]) -> Iterator[Caution]:
    if method == "full" and "inclination" in free:
        yield Caution(
            "full-funnel",
            "Full-parameter sampling under-fills the thin funnel of large amplitudes at inclinations where a mode is "
            'faint, so the amplitudes\' upper limits may be too low. Quote those of "nested" or "quadrature".',
        )


def warnings(numbers: Mapping[str, float], dataset: Dataset, frequencies: Mapping[str, float]) -> Iterator[Caution]:
    """`frequencies` holds, for each mode, the highest frequency that it plausibly has."""
    for name, (variance, samples) in dataset.off_source.items():
        if f"off_source_variance_{name}" not in numbers:
            continue
        # A median is less precise than a mean, and an estimated spectrum is itself uncertain.
        sigmas = chi_squared_sigmas(variance, max(samples, 1) / 2, dataset.segments[name].band_share)
        if abs(sigmas) > MOST_SIGMAS and not 0.8 * dataset.segments[name].band_share < variance < 1.25:
            yield Caution(
                "noise-mismatch",
                f"The whitened data of {name} after the segment have variance {variance:.3g}, not unit variance, so "
                "the noise model does not describe them. Look for a glitch or a change of the noise there, and check "
                "any noise model that you gave.",
                name,
            )
    has_died_away = numbers["late_strain_share"] < _DIED_AWAY
    if numbers["late_snr_share"] > (MOST_SMEARED_SNR_SHARE if has_died_away else MOST_LATE_SNR_SHARE):
        yield Caution(
            "short-segment",
            f"The segment is too short for the SNR to converge: its last quarter still holds "
            f"{numbers['late_snr_share']:.0%} of SNR². Lengthen segment.duration.",
        )
    if numbers.get("sky_lead", 0) > MOST_SKY_LEAD:
        yield Caution(
            "sky-lead",
            f"At some of the posterior's sky positions, a segment begins {numbers['sky_lead']:.2g} damping times "
            "before the model does. Start later, move source.ra and source.dec to the posterior, or narrow the prior.",
        )
    if numbers.get("reduced_basis_error", 0) > MOST_REDUCED_BASIS_ERROR:
        yield Caution(
            "reduced-basis",
            f"The templates at the posterior are unlike those of nearly all the prior, so ln L is off by about "
            f"{numbers['reduced_basis_error']:.2g}. Narrow the prior round the posterior, and run again.",
        )
    nyquist = min(0.5 / segment.interval for segment in dataset.segments.values())
    for mode, frequency in frequencies.items():
        if frequency > NEAR_NYQUIST * nyquist:
            yield Caution(
                "near-nyquist",
                f"Mode {mode} reaches {frequency:.4g} Hz, {'above' if frequency > nyquist else 'near'} the Nyquist "
                f"frequency of {nyquist:g} Hz, so it may be aliased or filtered out. Raise "
                "conditioning.sample_rate, or give strain at a higher rate.",
                mode,
            )


# About a third of what is left out mimics a change of θ, so this much moves it by up to a standard deviation.
GREATEST_SNR_LEFT_OUT = 3.0
# Of a binary that is detected, in radians.
_TYPICAL_INCLINATION = 0.7


def snr_left_out(labels: Sequence[str], samples: Mapping[str, np.ndarray], inclinations: np.ndarray | None) -> float:
    """About what the harmonics that are not among `labels` would add, over the SNR of 22: the samples' median."""
    angles = np.array([_TYPICAL_INCLINATION]) if inclinations is None else inclinations
    squares = (binaries_of(samples).sizes * seen_beside_22(angles)) ** 2
    return float(np.sqrt(np.median(squares @ [label not in labels for label in LABELS])))


def of_fit(config: Config, samples: Mapping[str, np.ndarray], snr: float) -> Iterator[Caution]:
    """Against an injection of itself, the model's only error is in the injected harmonics that the fit lacks."""
    if not config.model.has_merger_template:
        return
    injection = config.injection
    if injection is None or injection.template not in MERGER_TEMPLATES:
        remedy = "Its remnant and deviations may be biased. Quote the remnant that `spectroscopy` gives."
        yield from of_post_merger_model(snr, config.imr.chi_p if config.imr else None, remedy)
    elif set(injection.modes) <= set(config.model.modes):
        return
    inclinations = samples.get(INCLINATION.name)
    if inclinations is None and config.source.inclination is not None:
        inclinations = np.array([config.source.inclination])
    left_out = snr * snr_left_out(config.model.modes, samples, inclinations)
    if left_out > GREATEST_SNR_LEFT_OUT and FUNDAMENTAL in config.model.modes:
        yield Caution(
            "harmonics-left-out",
            f"Such a binary would put an SNR of about {left_out:.0f} into the harmonics that this fit lacks. That can "
            f"bias the remnant and the deviations. Set model.modes = [{', '.join(LABELS)}], or run `spectroscopy`.",
        )


# By a diagnostic's name, or by how the names of its family begin.
_THRESHOLDS = {
    "ln_evidence_error_over_tolerance": "above 1",
    "refinement_efficiency": f"below {sampling_checks.LEAST_EFFICIENCY:g}, with a heavy tail",
    "theta_pareto_k": f"above {sampling_checks.MOST_PARETO_K:g}, with few effective draws",
    "uncovered_share": f"above {sampling_checks.MOST_UNCOVERED:g}",
    "halves_over_error": f"above {sampling_checks.MOST_SIGMAS:g}",
    "nested_excess_over_error": f"above {sampling_checks.MOST_SIGMAS:g}",
    "amplitude_effective_draws": f"below {sampling_checks.LEAST_EFFECTIVE_DRAWS}",
    "amplitude_effective_draws_worst_decile": f"below {sampling_checks.LEAST_EFFECTIVE_DRAWS / 4:g}",
    "direct_effective_samples": f"below {sampling_checks.LEAST_EFFECTIVE_SAMPLES}",
    "run_scatter_over_error": f"above {sampling_checks.MOST_RUN_SCATTER:g}",
    "quadrature_error": f"above {sampling_checks.MOST_QUADRATURE_ERROR:g}",
    "weights_error": f"above {sampling_checks.MOST_WEIGHTS_ERROR:g}",
    "rounding_error": f"above {sampling_checks.MOST_ROUNDING_ERROR:g}",
    "chi_squared": f"{sampling_checks.MOST_SIGMAS:g}σ from the degrees of freedom",
    "late_snr_share": f"above {MOST_LATE_SNR_SHARE:g}, while the signal lasts",
    "sky_lead": f"above {MOST_SKY_LEAD:g}",
    "reduced_basis_error": f"above {MOST_REDUCED_BASIS_ERROR:g}",
    "filter_shift": f"above {filter_checks.MOST_SHIFT:g}",
    "filter_amplitude_shift": f"above {filter_checks.MOST_AMPLITUDE_SHIFT:g}",
    "filter_ln_bayes_shift": f"above {filter_checks.MOST_LN_BAYES_SHIFT:g}",
    "edge_": f"clearly above {sampling_checks.PILED_UP:g}",
    "off_source_variance_": f"{sampling_checks.MOST_SIGMAS:g}σ and 20% from 1",
}


def threshold_of(diagnostic: str) -> str:
    family = next((name for name in _THRESHOLDS if name.endswith("_") and diagnostic.startswith(name)), "")
    return _THRESHOLDS.get(family or diagnostic, "")
