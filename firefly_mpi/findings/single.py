"""The findings of one fit. The answers come from fitting the result's own data again."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from firefly_mpi.errors import InputError
from firefly_mpi.findings import deciding
from firefly_mpi.findings.measuring.fits import checks_of, informations_of, kerr_test_of, signal_of
from firefly_mpi.findings.measuring.modes import evidence_for
from firefly_mpi.findings.measuring.quoting import priors_of
from firefly_mpi.findings.measuring.remnants import remnant_of
from firefly_mpi.findings.records import FitFindings, Verdict
from firefly_mpi.findings.wording import warnings
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.pipeline.refits import Fit
from firefly_mpi.results.record import Record


def findings_of(record: Record, pool: Pool, meanwhile: Sequence[Callable[[], None]] = ()) -> FitFindings:
    """Collective. The modes are dealt out to the ranks, and after them any other work in `meanwhile`."""
    if not record.dataset.segments:
        raise InputError("this result is of templates given in Python, so it says nothing about a black hole.")
    fit = Fit.of(record).precise()
    questions: list[Callable[[], Any]] = [partial(evidence_for, fit, label) for label in fit.labels]
    questions += [partial(kerr_test_of, fit), partial(checks_of, fit)]
    answers = pool.map(lambda question: question(), [*questions, *meanwhile])
    *evidences, kerr_test, checks = answers[: len(questions)]
    of_refits = warnings.of_refits(each for own in pool.share(fit.warnings) for each in own)

    signal = signal_of(fit)
    trust = deciding.trust(signal, checks)
    modes = {}
    for label, evidence in zip(fit.labels, evidences, strict=True):
        is_first_of_several = len(fit.labels) > 1 and label == fit.labels[0]
        modes[label] = deciding.mode_of_fit(evidence, trust.verdict, is_first_of_several)
    return FitFindings(
        signal=signal,
        checks=checks,
        trust=trust,
        remnant=remnant_of(fit.samples, priors_of(fit.config)) if trust.verdict is Verdict.FOUND else {},
        modes=modes,
        kerr=deciding.kerr(kerr_test, trust.verdict) if kerr_test else None,
        returned_prior=deciding.returned_prior(informations_of(fit)),
        warnings=[*record.warnings, *warnings.of_checks(checks, trust), *warnings.of_modes(modes), *of_refits],
        is_post_merger=fit.config.model.is_post_merger,
    )
