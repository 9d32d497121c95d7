"""The evidence for one mode, under the user's own priors. It comes from fitting the same data again."""

import math

import numpy as np

from firefly_mpi.config import variants
from firefly_mpi.config.settings import is_recorded
from firefly_mpi.findings.measuring.coherence import added_apart
from firefly_mpi.findings.measuring.significance import significance
from firefly_mpi.findings.records import Apart, BoundCurve, Interval, ModeEvidence
from firefly_mpi.physics.components.sinusoids import free_sinusoids
from firefly_mpi.physics.parameters import AMPLITUDE
from firefly_mpi.pipeline.refits import Fit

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
    return ModeEvidence(
        fit="+".join(fit.labels),
        against="+".join(without.labels) if without else "noise",
        ln_bayes_factor=fit.ln_evidence - ln_without,
        ln_bayes_factor_error=math.hypot(fit.error, without.error if without else 0),
        significance=sigmas,
        added_snr=_added_snr(fit, without),
        amplitude=Interval.of(amplitude, fit.samples[amplitude.name]),
        by_bound=curve,
        upper_limit=float(np.quantile((flat or fit).samples[amplitude.name], 0.9)),
        amplitude_bound=variants.amplitude_bound(fit.config, label),
        apart=None if label == fit.labels[0] else _apart(fit, without),
    )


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
    changes = variants.with_flat_amplitude(fit.config, label, 0, variants.amplitude_bound(fit.config, label))
    return fit.refit(changes, 10_000) if fit.dataset else None


def _significance(flat: Fit, label: str, ln_without: float) -> float:
    name = AMPLITUDE.of(label).name
    bound = variants.amplitude_bound(flat.config, label)
    ln_total = flat.ln_evidence + math.log(bound)

    def tail(low: float) -> tuple[float, np.ndarray]:
        high = bound if low < _NEAR_THE_BOUND * bound else _WIDER * low
        ln_evidence, beyond = flat.tail(label, low, high)
        return ln_evidence + math.log(high - low) - ln_total, beyond

    return significance(flat.samples[name], ln_without - ln_total, tail if flat.dataset else None, bound)


def _by_bound(flat: Fit, label: str, ln_without: float) -> BoundCurve:
    """ln B under flat priors to other bounds. Each is a part of a wider prior, so it follows from the samples."""
    name = AMPLITUDE.of(label).name
    own = variants.amplitude_bound(flat.config, label)
    is_cut = flat.samples[name].max() > _NEAR_THE_BOUND * own
    widest = _WIDER * own
    wide = flat
    if is_cut and flat.dataset:
        wide = flat.refit(variants.with_flat_amplitude(flat.config, label, 0, widest), 4000)
    elif is_cut:
        widest = own
    bounds = np.geomspace(np.quantile(flat.samples[name], 0.1), widest, _CURVE_POINTS).tolist()

    def ln_bayes_factor(bound: float) -> float:
        source = flat if bound <= own else wide
        inside = np.mean(source.samples[name] <= bound) * variants.amplitude_bound(source.config, label) / bound
        return source.ln_evidence + math.log(max(inside, 1e-300)) - ln_without

    return BoundCurve(bounds, list(map(ln_bayes_factor, bounds)), own)
