"""What goes on the page of a study or a comparison."""

from collections.abc import Iterator

import numpy as np
import tomli_w

from firefly_mpi._util.tables import with_error
from firefly_mpi.findings.wording.phrases import counted
from firefly_mpi.plot import drawings
from firefly_mpi.reports.layout import Contents, led_by
from firefly_mpi.reports.settings import about, settings_tables
from firefly_mpi.results.comparison import Comparison, comparison_sentences, comparison_tables
from firefly_mpi.results.study import CALIBRATION_FAMILY, SCAN_FAMILY, StudyRecord
from firefly_mpi.studies.kinds import kind_named


def contents_of(study: StudyRecord) -> Contents:
    """Before any findings are known."""
    kind = kind_named(study.kind)
    figures = list(kind.figures(study)) if study.done else []
    return Contents(
        title=kind.title,
        opening=list(_opening(study)),
        warnings=study.warnings,
        drawings=led_by(figures, "bayes_factors" if study.family == SCAN_FAMILY else "evidences"),
        tables=kind.tables(study),
        subtitle=about(study.config, with_start="segment.start" not in kind.varied_keys),
        appendix=settings_tables(study.config),
        config=tomli_w.dumps(study.config),
    )


def _opening(study: StudyRecord) -> Iterator[str]:
    """The verdicts are the study's own warnings."""
    numbers = study.statistics
    codes = {warning.code for warning in study.warnings}
    yield f"The study has finished {len(study.done):,} of its {counted(len(study.rows), 'fit')}."
    if study.family == CALIBRATION_FAMILY and numbers:
        outcome = "fails" if "calibration-fails" in codes else "passes"
        yield "Each is of an injection from the prior, so the true values' credible levels should be uniform."
        yield f"The calibration {outcome}, with a combined p-value of {numbers['p_value_combined']:.2g}."
    if study.family == "trials" and numbers:
        mean = with_error(numbers["mean_ln_evidence"], numbers["standard_error"])
        judged = "more than chance allows" if "evidences-scatter" in codes else "no more than chance allows"
        yield f"They analyse the same data with different seeds, and their mean ln Z is {mean}."
        yield f"It scatters by {numbers['scatter_over_error']:.2f} times its stated error, which is {judged}."


def of_comparison(comparison: Comparison) -> Contents:
    return Contents(
        title="Comparison",
        opening=list(_opening_of_comparison(comparison)),
        warnings=comparison.warnings,
        drawings=list(drawings.of_runs(comparison)),
        tables=comparison_tables(comparison),
        sentences=comparison_sentences(comparison),
    )


def _opening_of_comparison(comparison: Comparison) -> Iterator[str]:
    runs = comparison.runs
    yield f"The {len(runs)} runs are of {'one model' if comparison.is_of_one_model else 'different models'}."
    if comparison.is_of_one_model and comparison.distances:
        furthest = comparison.mean_distance.max()
        yield f"Their posteriors lie up to {furthest:.2g} standard deviations apart, by the mean Wasserstein distance."
    alike = {number: run for number, run in enumerate(runs[1:], 2) if not np.isnan(run["ln_evidence_difference"])}
    if not alike:
        yield "No other run analysed the data of run 1, so there is no Bayes factor."
        return
    number = max(alike, key=lambda number: abs(alike[number]["ln_evidence_difference"]))
    difference = with_error(alike[number]["ln_evidence_difference"], alike[number]["ln_evidence_difference_error"])
    among = ", the furthest among those of the same data" if len(alike) > 1 else ""
    yield f"The ln Z of run {number} less that of run 1 is {difference}{among}."
