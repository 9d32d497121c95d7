"""The evidence for one mode under the user's own priors, and the significance with which its amplitude excludes zero.

With p(A) the posterior density,

    P = the posterior mass where p(A) < p(0),        significance = Φ⁻¹(1 − P/2).

No sample need lie near zero, since the Savage–Dickey ratio gives p(0) exactly (Dickey, Ann. Math. Statist. 42, 204,
1971): p(0) = prior(0) × Z(without the mode) / Z(with it).

P lies where few samples do, or none: in the upper tail, and in any dip between zero and the peak. So p(A)/p(0) is
integrated afresh, by `inference/tails.py`. The samples alone serve where the answer is plain, or the data are missing.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from firefly_mpi._util.smoothing import smoothed
from firefly_mpi.analyses.coherence import added_apart
from firefly_mpi.analyses.posteriors import estimate_of
from firefly_mpi.config import variants
from firefly_mpi.config.settings import is_recorded
from firefly_mpi.findings.records import Apart, BoundCurve, ModeEvidence
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.tails import Density
from firefly_mpi.models.priors import ringdown_amplitude_prior
from firefly_mpi.physics.components.sinusoids import free_sinusoids
from firefly_mpi.physics.modes import FUNDAMENTAL, parse_mode
from firefly_mpi.physics.parameters import AMPLITUDE, FREQUENCY, MODE_SNR
from firefly_mpi.pipeline.refits import Fit
from firefly_mpi.results.credibility import sigmas
from firefly_mpi.results.ringdown_checks import NEAR_NYQUIST

_BINS = 4096
# Samples are enough to count if they are this many, and this share of all.
_LEAST_COUNT = 60
_LEAST_SHARE = 0.01
# The samples alone give a significance below the first of these, or above the second.
_NEGLIGIBLE, _BEYOND_DOUBT = 0.15, 8.5
# A prior that ended where p(A) is still above p(0) would leave P = 0. So it reaches at least this many times as far.
_PAST_THE_CROSSING = 1.25
_STEPS = 20_000


def significance(
    amplitudes: np.ndarray, ln_density_at_zero: float, bound: float, density: Callable[[float, float], Density] | None
) -> float:
    """In σ, from posterior samples of A, whose prior ends at `bound`.

    `density` takes the posterior's width, and ln of its peak over p(0).
    """
    ln_densities = _ln_densities(amplitudes)
    fall = max(float(ln_densities.max()) - ln_density_at_zero, 1)
    q16, q84, q98 = np.quantile(amplitudes, [0.1587, 0.8413, 0.9772])

    below = int(np.sum(ln_densities < ln_density_at_zero))
    if below >= max(_LEAST_COUNT, _LEAST_SHARE * len(amplitudes)):
        rough = sigmas(math.log(below / len(amplitudes)))
    else:
        # P is p(0) times the decay length where a Gaussian, with the samples' upper flank, has fallen that far.
        rough = sigmas(ln_density_at_zero + math.log((q98 - q84) / math.sqrt(2 * fall)))
    if density is None or not _NEGLIGIBLE < rough < _BEYOND_DOUBT:
        return rough
    return sigmas(_ln_mass_below(density((q84 - q16) / 2, fall), ln_density_at_zero, bound))


def _ln_mass_below(density: Density, ln_density_at_zero: float, bound: float) -> float:
    """ln P. Masses are in units of p(0), in which all that lies within the bound comes to 1/p(0)."""
    reach = density.amplitudes[-1]
    edges = _PAST_THE_CROSSING * reach * np.linspace(0, 1, _STEPS + 1) ** 2
    amplitudes = (edges[1:] + edges[:-1]) / 2
    ratios = np.exp(density.ln_ratio_at(amplitudes))

    crossing = min(amplitudes[ratios > 1].max(initial=0), reach)
    steps = np.diff(edges) * (amplitudes < max(bound, _PAST_THE_CROSSING * crossing))
    is_below = (ratios <= 1) | (amplitudes > crossing)
    below = np.minimum(ratios, 1) * is_below @ steps
    beyond_bound = ratios * (amplitudes > bound) @ steps
    return math.log(below / (math.exp(-ln_density_at_zero) + beyond_bound))


def _ln_densities(amplitudes: np.ndarray) -> np.ndarray:
    """ln of a kernel density estimate at each sample.

    The kernel's width is by Scott's rule (Multivariate Density Estimation, 1992). It is reflected at the two ends,
    where the prior may cut the density off.
    """
    count = len(amplitudes)
    counts, edges = np.histogram(amplitudes, _BINS)
    bin_width = edges[1] - edges[0]
    centres = edges[1:] - bin_width / 2

    q16, q84 = np.quantile(amplitudes, [0.16, 0.84])
    sigma = (q84 - q16) / 2
    kernel_bins = max(sigma * count**-0.2 / bin_width, 1)
    density = smoothed(counts, np.array([[kernel_bins**2]]), "reflect") / (bin_width * count)
    return np.log(np.interp(amplitudes, centres, density))


# The curve of ln B against the amplitude's bound reaches this many times the prior's own bound.
_WIDER, _CURVE_POINTS = 10, 40
# An amplitude beyond this share of its bound is cut off by it.
_NEAR_THE_BOUND = 0.8


def evidence_for(fit: Fit, label: str, without: Fit | None = None, by_bound: bool = True) -> ModeEvidence | None:
    """`without` is the fit that lacks this mode, if that is at hand. The answer is None if it cannot be had."""
    has_others = len(fit.labels) > 1
    if has_others and without is None:
        if fit.dataset is None:
            return None
        without = fit.refit(variants.without_mode(fit.config, label))
    ln_without = without.ln_evidence if without else fit.ln_noise_evidence
    amplitude = AMPLITUDE.of(label)
    flat = _under_flat_prior(fit, label)
    sigmas = curve = None
    if flat:
        ln_flat_without = ln_without
        if has_others and variants.has_log_density(fit.config):  # The other modes' priors differ in `flat` too.
            ln_flat_without = flat.refit(variants.without_mode(flat.config, label)).ln_evidence
        sigmas = _significance(flat, label, ln_flat_without)
        curve = _by_bound(flat, label, ln_flat_without) if by_bound else None
    limit, bound = limit_of(flat or fit, label)
    return ModeEvidence(
        fit="+".join(fit.labels),
        against="+".join(without.labels) if without else "noise",
        ln_bayes_factor=fit.ln_evidence - ln_without,
        ln_bayes_factor_error=math.hypot(fit.error, without.error if without else 0),
        significance=sigmas,
        added_snr=_added_snr(fit, without),
        amplitude=estimate_of(amplitude, fit.samples[amplitude.name]),
        by_bound=curve,
        upper_limit=limit,
        amplitude_bound=bound,
        apart=None if label == fit.labels[0] else _apart(fit, without),
        in_place_of_220=in_place_of_220(flat or fit),
    )


def limit_of(flat: Fit, label: str) -> tuple[float, float]:
    """The 90% limit on a mode's amplitude, and the prior's own bound on that."""
    bound = variants.amplitude_bound(flat.config, label)
    if ratio := variants.ratio_to_220(flat.config, label):
        bound = min(bound, ratio * float(np.median(flat.samples[AMPLITUDE.of(FUNDAMENTAL).name])))
    frequencies = flat.samples.get(FREQUENCY.of(label).name)
    if flat.dataset and frequencies is not None:
        nyquist = max(0.5 / segment.interval for segment in flat.dataset.segments.values())
        if np.median(frequencies) > NEAR_NYQUIST * nyquist:  # Downsampling would have removed the mode.
            return bound, bound
    return float(np.quantile(flat.samples[AMPLITUDE.of(label).name], 0.9)), bound


def in_place_of_220(fit: Fit) -> dict[str, float]:
    """By harmonic: the share of the samples in which it is both larger and louder than 220.

    A harmonic that the inclination hides can be the one, and one that it favours the other, with 220 in its place.
    """
    if FUNDAMENTAL not in fit.config.model.modes:
        return {}
    # A study's own file may keep no SNRs.
    families = [each for each in (AMPLITUDE, MODE_SNR) if each.of(FUNDAMENTAL).name in fit.samples]
    shares = {}
    for label in fit.config.model.modes:
        if parse_mode(label).can_pass_for_220:
            exceeds = [fit.samples[each.of(label).name] > fit.samples[each.of(FUNDAMENTAL).name] for each in families]
            shares[label] = float(np.all(exceeds, axis=0).mean())
    return shares


def _apart(fit: Fit, without: Fit | None) -> Apart | None:
    """Only of a further mode that the data favour, and only in a recording, whose source's position is never exact."""
    if without is None or not (fit.dataset and without.dataset and is_recorded(fit.config)):
        return None
    return added_apart(fit, without) if fit.ln_evidence > without.ln_evidence else None


def _added_snr(fit: Fit, without: Fit | None) -> float | None:
    best = fit.best_snr_squared()
    best_without = without.best_snr_squared() if without else 0.0
    if best is None or best_without is None:
        return None
    return math.sqrt(max(best - best_without, 0))


def _under_flat_prior(fit: Fit, label: str) -> Fit | None:
    # Among several sinusoids, one of zero amplitude still shifts the others' numbers, so Savage–Dickey does not hold.
    sinusoids = [each.label for each in free_sinusoids(fit.config.model.sinusoids)]
    if label in sinusoids and len(sinusoids) > 1:
        return None
    if variants.is_flat_from_zero(fit.config, label):
        return fit
    if fit.dataset is None:
        return None
    return _flat_up_to(fit, label, variants.amplitude_bound(fit.config, label), 10_000)


def _flat_up_to(fit: Fit, label: str, bound: float, samples: int) -> Fit:
    ratio = variants.ratio_to_220(fit.config, label)
    return fit.refit(variants.with_flat_amplitude(fit.config, label, 0, bound, ratio), samples)


def _ln_volume(flat: Fit, label: str, bound: float) -> float:
    """ln of what normalises a flat prior up to this bound: the bound itself, less what a `ratio_to_220` cuts off."""
    if not variants.ratio_to_220(flat.config, label):
        return math.log(bound)
    laws = ringdown_amplitude_prior(flat.config).laws
    at = flat.labels.index(label)
    tied = replace(laws[at], high=bound)
    free = replace(tied, max_ratio=math.inf, relative_to=None)
    ln_tied, ln_free = (AmplitudePrior([*laws[:at], own, *laws[at + 1 :]]).ln_ratio_probability for own in (tied, free))
    return math.log(bound) + ln_tied - ln_free


def _significance(flat: Fit, label: str, ln_without: float) -> float:
    name = AMPLITUDE.of(label).name
    bound = variants.amplitude_bound(flat.config, label)
    ln_density_at_zero = ln_without - flat.ln_evidence - _ln_volume(flat, label, bound)
    density = partial(flat.density, label) if flat.dataset else None
    return significance(flat.samples[name], ln_density_at_zero, bound, density)


def _by_bound(flat: Fit, label: str, ln_without: float) -> BoundCurve:
    """ln B under flat priors to other bounds. Each is a part of a wider prior, so it follows from the samples."""
    name = AMPLITUDE.of(label).name
    own = variants.amplitude_bound(flat.config, label)
    is_cut = flat.samples[name].max() > _NEAR_THE_BOUND * own
    widest = _WIDER * own
    wide = flat
    if is_cut and flat.dataset:
        wide = _flat_up_to(flat, label, widest, 4000)
    elif is_cut:
        widest = own
    bounds = np.geomspace(np.quantile(flat.samples[name], 0.1), widest, _CURVE_POINTS).tolist()

    def ln_integral(source: Fit) -> float:
        return source.ln_evidence + _ln_volume(source, label, variants.amplitude_bound(source.config, label))

    of_flat, of_wide = ln_integral(flat), ln_integral(wide)

    def ln_bayes_factor(bound: float) -> float:
        source, ln_whole = (flat, of_flat) if bound <= own else (wide, of_wide)
        inside = float(np.mean(source.samples[name] <= bound))
        return ln_whole + math.log(max(inside, 1e-300)) - _ln_volume(flat, label, bound) - ln_without

    return BoundCurve(bounds, list(map(ln_bayes_factor, bounds)), own)
