"""Is each mode there, and is the remnant Kerr? The answers come from fitting the result's own data again."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config import variants
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.parameters import AMPLITUDE, FINAL_MASS, FINAL_SPIN, MATCHED_FILTER_SNR
from firefly_mpi.pipeline.priors import parameter_prior
from firefly_mpi.pipeline.refits import Fit
from firefly_mpi.results import credibility
from firefly_mpi.results.findings import FOUND_LN_BAYES_FACTOR, KERR_LEVEL, Findings, run_sentences, verdict
from firefly_mpi.results.record import Record
from firefly_mpi.results.significance import sigmas, significance
from firefly_mpi.results.summary import describe

Numbers = dict[str, Any]
# The curve of ln B against the amplitude's bound reaches this many times the prior's own bound.
_WIDER, _CURVE_POINTS = 10, 40
# A posterior that is within this many nats of its prior has only returned it.
_LEAST_INFORMATION, _PRIOR_DRAWS = 0.1, 50_000


def findings_of(record: Record, pool: Pool, meanwhile: Sequence[Callable[[], None]] = ()) -> Findings:
    """Collective. The modes are dealt out to the ranks, and after them any other work in `meanwhile`."""
    if not record.dataset.segments:
        raise InputError("this result is of templates given in Python, so it says nothing about a black hole.")
    fit = Fit.of(record).precise()
    questions: list[Callable[[], Numbers | None]] = [partial(mode_finding, fit, label) for label in fit.labels]
    questions.append(partial(kerr_finding, fit))
    found, warnings = answers(pool, [*questions, *meanwhile], [fit])
    *modes, kerr = found[: len(questions)]
    findings = Findings(
        file=str(record.path) if record.path else None,
        signal=signal_of(fit),
        remnant=remnant_of(fit.samples),
        modes=dict(zip(fit.labels, modes, strict=True)),
        returned_prior=[name for name, nats in _information(fit).items() if nats < _LEAST_INFORMATION],
    )
    first = findings["modes"][fit.labels[0]]
    if len(modes) > 1 and first["verdict"] != "found" and findings["signal"]["ln_bayes_factor"] > FOUND_LN_BAYES_FACTOR:
        first |= {"verdict": "replaceable", "upper_limit": None}
    if kerr:
        findings["kerr"] = kerr
    return finished(findings, run_sentences(findings), [*record.warnings, *warnings])


def answers(pool: Pool, questions: list[Callable[[], Any]], fits: list[Fit]) -> tuple[list[Any], list[Caution]]:
    """Collective. What each question returns, and a warning if any refit behind them did not converge."""
    found = pool.map(lambda question: question(), questions)
    doubts = sorted({doubt for own in pool.share([each for fit in fits for each in fit.doubts]) for doubt in own})
    return found, doubt_warnings(doubts)


def doubt_warnings(doubts: list[Caution]) -> list[Caution]:
    if not doubts:
        return []
    text = f"A fit behind the findings has a warning, so a Bayes factor or significance may be off: {doubts[0]}"
    return [Caution("findings-unconverged", text)]


def finished(findings: Findings, sentences: Iterable[str], warnings: list[Caution]) -> Findings:
    findings.update(sentences=list(sentences), warnings=warnings, warning_codes=[each.code for each in warnings])
    return findings


def signal_of(fit: Fit) -> Numbers:
    snr = float(np.median(fit.samples[MATCHED_FILTER_SNR.name]))
    return {"ln_bayes_factor": fit.ln_evidence - fit.ln_noise_evidence, "snr": snr}


def remnant_of(samples: Any) -> Numbers:
    """Its mass and spin, as far as the spectrum has them."""
    return {each.name: describe(each, samples[each.name]) for each in (FINAL_MASS, FINAL_SPIN) if each.name in samples}


def mode_finding(fit: Fit, label: str, without: Fit | None = None, by_bound: bool = True) -> Numbers | None:
    """`without` is the fit that lacks this mode, if that is at hand. The answer is None if it cannot be had."""
    others = [each for each in fit.labels if each != label]
    if others and without is None:
        if fit.dataset is None:
            return None
        without = fit.refit(variants.without_mode(fit.config, label))
    ln_without = without.ln_evidence if without else fit.ln_noise_evidence
    amplitude, is_one_of_alike = (
        AMPLITUDE.of(label),
        label not in fit.config.model.modes and fit.config.model.sinusoids > 1,
    )
    finding: Numbers = {
        "ln_bayes_factor": fit.ln_evidence - ln_without,
        "ln_bayes_factor_error": math.hypot(fit.error, without.error if without else 0),
        "against": "+".join(without.labels) if without else "noise",
        "significance": None,
        "added_snr": _added_snr(fit, without),
        "amplitude": describe(amplitude, fit.samples[amplitude.name]),
        "by_bound": None,
        "upper_limit": None,
    }
    # Among several sinusoids, one of zero amplitude still shifts the others' numbers, so Savage–Dickey does not hold.
    flat = None if is_one_of_alike else _under_flat_prior(fit, label)
    if flat:
        if others and variants.has_log_density(fit.config):  # The other modes' priors differ in `flat` too.
            ln_without = flat.refit(variants.without_mode(flat.config, label)).ln_evidence
        finding["significance"] = _significance(flat, label, ln_without)
        finding["by_bound"] = _by_bound(flat, label, ln_without) if by_bound else None
    finding["verdict"] = verdict(finding["ln_bayes_factor"], finding["significance"])
    if finding["verdict"] != "found":
        finding["upper_limit"] = float(np.quantile((flat or fit).samples[amplitude.name], 0.9))
        finding["limit_is_the_priors"] = finding["upper_limit"] > 0.7 * variants.amplitude_bound(fit.config, label)
    return finding


def _added_snr(fit: Fit, without: Fit | None) -> float | None:
    best, best_without = fit.best_snr_squared(), without.best_snr_squared() if without else 0.0
    return None if best is None or best_without is None else math.sqrt(max(best - best_without, 0))


def _under_flat_prior(fit: Fit, label: str) -> Fit | None:
    if variants.is_flat_from_zero(fit.config, label):
        return fit
    changes = variants.with_flat_amplitude(fit.config, label, 0, variants.amplitude_bound(fit.config, label))
    return fit.refit(changes, 10_000) if fit.dataset else None


def _significance(flat: Fit, label: str, ln_without: float) -> float:
    name, bound = AMPLITUDE.of(label).name, variants.amplitude_bound(flat.config, label)
    ln_total = flat.ln_evidence + math.log(bound)

    def tail(low: float) -> tuple[float, np.ndarray]:
        high = bound if low < 0.8 * bound else _WIDER * low
        part = flat.refit(variants.with_flat_amplitude(flat.config, label, low, high), is_tail=True)
        return part.ln_evidence + math.log(high - low) - ln_total, part.samples[name]

    return significance(flat.samples[name], ln_without - ln_total, tail if flat.dataset else None)


def _by_bound(flat: Fit, label: str, ln_without: float) -> Numbers:
    """ln B under flat priors to other bounds. Each is a part of a wider prior, so it follows from the samples."""
    name, own = AMPLITUDE.of(label).name, variants.amplitude_bound(flat.config, label)
    is_cut, widest = flat.samples[name].max() > 0.8 * own, _WIDER * own
    wide = flat
    if is_cut and flat.dataset:
        wide = flat.refit(variants.with_flat_amplitude(flat.config, label, 0, widest), 4000)
    elif is_cut:
        widest = own
    bounds = np.geomspace(np.quantile(flat.samples[name], 0.1), widest, _CURVE_POINTS)

    def ln_bayes_factor(bound: float) -> float:
        source = flat if bound <= own else wide
        inside = np.mean(source.samples[name] <= bound) * variants.amplitude_bound(source.config, label) / bound
        return source.ln_evidence + math.log(max(inside, 1e-300)) - ln_without

    return {"bound": bounds.tolist(), "ln_bayes_factor": list(map(ln_bayes_factor, bounds.tolist())), "own_bound": own}


def _information(fit: Fit) -> dict[str, float]:
    prior = parameter_prior(fit.config)
    draws = prior.transform(stream(fit.config.seed, "prior").random((_PRIOR_DRAWS, len(prior.names))))
    return {
        name: credibility.information(fit.samples[name], own) for name, own in zip(prior.names, draws.T, strict=True)
    }


def kerr_finding(fit: Fit) -> Numbers | None:
    """None if no parameter that goes beyond Kerr is free."""
    parameters = variants.beyond_kerr(fit.config)
    if not parameters:
        return None
    prior, information = parameter_prior(fit.config), _information(fit)
    samples = np.column_stack([fit.samples[each.name] for each in parameters])
    bounds = np.array([prior.free[each.name].support() for each in parameters])
    point = np.array([each.kerr_value for each in parameters], dtype=float)
    finding: Numbers = {"ln_bayes_factor": None, "credible_level": None, "significance": None, "parameters": {}}
    if fit.dataset:
        kerr = fit.refit(variants.as_kerr(fit.config))
        finding["ln_bayes_factor"] = kerr.ln_evidence - fit.ln_evidence
        finding["ln_bayes_factor_error"] = math.hypot(kerr.error, fit.error)
    if np.all((bounds[:, 0] <= point) & (point <= bounds[:, 1])):
        level = float(credibility.credible_levels(samples, point[None], bounds)[0])
        ln_outside = math.log(max(1 - level, 1e-3))
        if level > KERR_LEVEL and fit.dataset:
            from scipy.stats import chi2  # It is slow to import.

            # Too few samples lie so far out. Savage–Dickey gives the density there, and a Gaussian the mass beyond it.
            ln_prior = sum(
                float(prior.free[p.name].logpdf(np.array(x))) for p, x in zip(parameters, point, strict=True)
            )
            ln_peak = credibility.ln_kernel_density(samples[200:], samples[:200], bounds).max()
            depth = 2 * (ln_peak - ln_prior - finding["ln_bayes_factor"])
            ln_outside = min(
                max(float(chi2.logsf(depth, len(point))), -depth / 2 - 10), math.log(1 - KERR_LEVEL) - 1e-9
            )
            level = -math.expm1(ln_outside)
        finding |= {"credible_level": level, "significance": sigmas(ln_outside)}
    for each, values, (low, _) in zip(parameters, samples.T, bounds, strict=True):
        finding["parameters"][each.name] = describe(each, values) | {
            "limit": float(np.quantile(np.abs(values - each.kerr_value), 0.9)),
            "is_one_sided": bool(low == each.kerr_value),
            "information": information[each.name],
            "returned_prior": information[each.name] < _LEAST_INFORMATION,
        }
    return finding
