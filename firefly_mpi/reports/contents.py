"""What goes on the page of any outcome."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import tomli_w

import firefly_mpi.plot as plot
from firefly_mpi._util.display import Drawing, Table, with_error
from firefly_mpi._util.documents import as_document
from firefly_mpi.analyses.posteriors import REMNANT, priors_of, quoted_fit
from firefly_mpi.config.tables import IMR, POST_MERGER
from firefly_mpi.data.readers.imr import read_posterior, remnant_samples
from firefly_mpi.errors import InputError
from firefly_mpi.findings.paper import Paper, by_title, with_rows
from firefly_mpi.findings.phrases import counted
from firefly_mpi.findings.records import ScanFindings
from firefly_mpi.findings.topics import fits
from firefly_mpi.findings.topics.relativity import deviation_priors
from firefly_mpi.findings.topics.settings import Settings, about, priors_table
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.components.sinusoids import free_sinusoids
from firefly_mpi.plot import drawings
from firefly_mpi.plot.posteriors import Samples
from firefly_mpi.reports.event_figures import figures_of_event, figures_of_own_fits
from firefly_mpi.results.assessment import (
    Assessment,
    Background,
    Catalogue,
    Combination,
    Findings,
    Forecast,
    Spectroscopy,
)
from firefly_mpi.results.comparison import Comparison, comparison_sentences, comparison_tables
from firefly_mpi.results.loading import Outcome
from firefly_mpi.results.record import Record
from firefly_mpi.results.ringdown_checks import threshold_of
from firefly_mpi.results.study import CALIBRATION_FAMILY, SCAN_FAMILY, StudyRecord
from firefly_mpi.results.summary import delay_notes, mode_labels, run_tables, supplied_tables, table_rows
from firefly_mpi.studies.findings import findings_for, has_findings
from firefly_mpi.studies.kinds import kind_named

# The warnings that the findings add to those of the fit.
_OF_FINDINGS = ("findings-unconverged", "model-misfit", "detectors-disagree", "coherence-untested", "mode-swapped")
_MOST_IN_OPENING = 5


@dataclass(frozen=True, kw_only=True)
class Part:
    """Of a page. The `sentences` are the findings in full."""

    sentences: list[str] = field(default_factory=list)
    tables: dict[str, Table]
    drawings: list[Drawing]


@dataclass(frozen=True, kw_only=True)
class Contents(Part):
    """The `opening`, the `warnings` and the first of the `drawings` are in view. The rest is folded away below them.

    Attributes:
        opening: at most five paragraphs. An event's are its four answers.
        appendix: the tables of settings and diagnostics.
        own_fits: an event's fits under the user's own priors, which have a part of the page to themselves.
    """

    title: str
    opening: list[str]
    warnings: Sequence[str]
    subtitle: str = ""
    paper: Paper | None = None
    appendix: dict[str, Table] = field(default_factory=dict)
    config: str = ""
    own_fits: Part | None = None

    @property
    def every_drawing(self) -> list[Drawing]:
        return [*self.drawings, *(self.own_fits.drawings if self.own_fits else ())]


def _led_by(name: str, drawings: Iterable[Drawing]) -> list[Drawing]:
    """The figure of this name goes to the top of the page."""
    return sorted(drawings, key=lambda each: each.name != name)


def contents_of(outcome: Outcome, pool: Pool, draw: Callable[[Drawing], None]) -> Contents:
    """Collective. Ranks that would wait for the findings may `draw` some of the figures."""
    if isinstance(outcome, Comparison):
        return _of_comparison(outcome)
    if isinstance(outcome, Spectroscopy):
        return _of_event(outcome)
    if isinstance(outcome, Assessment):
        return _of_assessment(outcome)
    contents = _of_run(outcome) if isinstance(outcome, Record) else _of_study(outcome)
    if not has_findings(outcome):
        return contents
    try:
        found = findings_for(outcome, pool, [partial(draw, each) for each in contents.drawings])
    except InputError as error:
        why = f"There are no findings, as the data cannot be fitted again: {error}"
        return replace(contents, opening=[*contents.opening, why], sentences=[why])
    return _with_findings(contents, outcome, found)


def _with_findings(contents: Contents, outcome: Record | StudyRecord, found: Findings) -> Contents:
    record = found.record
    opening = contents.opening
    tables = found.tables | contents.tables
    if isinstance(record, ScanFindings):
        opening = [*opening, *found.sentences][:_MOST_IN_OPENING]
        figures = _led_by("findings", [*contents.drawings, *drawings.of_scan(record)])
    else:
        figures = [*contents.drawings, *drawings.of_bounds(record.modes)]
        if isinstance(outcome, Record):  # Trials have a fit's findings too, but an opening of their own.
            fit = quoted_fit(outcome, priors_of(outcome.python_priors.config_from(outcome.config)))
            opening = list(fits.fit_opening(record, fit))
            tables = fits.quoted_tables(record, fit) | tables
    added = [warning for warning in record.warnings if warning.code in _OF_FINDINGS]
    warnings = list(dict.fromkeys([*outcome.warnings, *added]))
    return replace(
        contents, opening=opening, warnings=warnings, sentences=found.sentences, tables=tables, drawings=figures
    )


def _settings_tables(config: dict, deviations: Settings | None = None) -> dict[str, Table]:
    """`deviations` are the priors of an event's Kerr tests."""
    return {"Priors": priors_table(config, deviations)} | supplied_tables(config)


def _of_assessment(found: Assessment) -> Contents:
    """A notice that it must not be quoted stands first among its warnings."""
    has_event = "segment" in found.config
    deviations = deviation_priors(found.findings.headline) if isinstance(found, Spectroscopy) else {}
    notice = found.findings.notice
    is_void = notice is not None and notice.voids_verdicts
    void = ["An earlier release made these results, so they have no summary."]
    return Contents(
        title=found.title,
        opening=void if is_void else list(found.findings.opening()),
        warnings=[notice.text, *found.warnings] if notice else found.warnings,
        drawings=list(_figures_of_assessment(found)),
        tables=found.tables,
        subtitle=about(found.config) if has_event else "",
        sentences=found.sentences,
        paper=None if is_void else found.paper,
        appendix=_settings_tables(found.config, deviations) if has_event else {},
        config=tomli_w.dumps(found.config),
    )


def _of_event(found: Spectroscopy) -> Contents:
    contents = _of_assessment(found)
    event = found.findings
    if not event.own_fits.are_made:
        return contents
    own = Part(
        sentences=list(event.sentences_of_own_fits()),
        tables=as_document(by_title(with_rows(event.own_fits.tables(event.place)))),
        drawings=list(figures_of_own_fits(found, found.path.parent)) if found.path else [],
    )
    sentences = [each for each in contents.sentences if each not in own.sentences]
    tables = {title: rows for title, rows in contents.tables.items() if title not in own.tables}
    return replace(contents, sentences=sentences, tables=tables, own_fits=own)


def _figures_of_assessment(found: Assessment) -> Iterator[Drawing]:
    if isinstance(found, Background):
        yield drawings.of_background(found)
    elif isinstance(found, Forecast):
        caption = (
            "Left: the chance that the census finds each mode, with its binomial error. Stars mark nine in ten. "
            "Right: the width of each 90% interval, and its bias as a cross. The mass's are fractions of it."
        )
        yield Drawing("forecast", caption, partial(plot.forecast, found))
    elif isinstance(found, Combination):
        caption = "Left: each event's likelihood, and their product. Right: the population's 50% and 90% regions."
        yield Drawing("population", caption, partial(plot.population, found))
    elif isinstance(found, Catalogue) and found.findings.done:
        caption = "Each event's remnant to quote, in the detector frame: medians and 90% intervals."
        yield Drawing("remnants", caption, partial(plot.catalogue, found))
    elif isinstance(found, Spectroscopy) and found.path:
        yield from figures_of_event(found, found.path.parent)


def _of_run(record: Record) -> Contents:
    """Before its findings are known."""
    appendix = _settings_tables(record.config)
    if record.derived:
        appendix["Derived quantities"] = table_rows(record, derived=True)
    appendix["Diagnostics"] = _diagnostics(record)
    title = "Linear model"
    subtitle = ""
    figures = list(drawings.of_run(record))
    if record.dataset.segments:
        kinds = {POST_MERGER: "Post-merger harmonics", IMR: "Inspiral, merger and ringdown of"}
        kind = kinds.get(record.config["model"].get("template"), "Ringdown of")
        title = f"{kind} {' + '.join(mode_labels(record))} in {', '.join(record.dataset.segments)}"
        subtitle = " ".join([about(record.config), *delay_notes(record)])
        figures += _beside_the_imr(record)
    ln_bayes_factor = with_error(record.evidence["ln_bayes_factor"], record.evidence["ln_evidence_error"])
    size = counted(len(record.parameters), "free parameter")
    return Contents(
        title=title,
        opening=[f"The model, with {size}, has ln B = {ln_bayes_factor} against noise alone."],
        warnings=record.warnings,
        drawings=_led_by("waveform", figures),
        tables=run_tables(record),
        subtitle=subtitle,
        appendix=appendix,
        config=tomli_w.dumps(record.config),
    )


def _diagnostics(record: Record) -> Table:
    numbers = record.diagnostics | {f"seconds of {stage}": seconds for stage, seconds in record.timings.items()}
    rows = [[name, f"{value:.5g}", threshold_of(name)] for name, value in numbers.items()]
    return [["quantity", "value", "warns when"], *rows]


def _beside_the_imr(record: Record) -> Iterator[Drawing]:
    """The remnant beside the IMR posterior's, and free sinusoids over the Kerr modes of the best remnant at hand."""
    columns = record.posterior | record.derived
    own = {name: columns[name] for name in REMNANT if name in columns}
    has_region = len(own) == len(REMNANT) and all(map(np.ptp, own.values()))
    sinusoids = free_sinusoids(record.config["model"].get("sinusoids", 0))
    imr: Samples = {}
    if (has_region or sinusoids) and (table := record.config.get("imr")) and os.path.exists(table["samples"]):
        imr = remnant_samples(read_posterior(table["samples"], table.get("label"), table.get("frame")))
    if has_region and imr:
        yield drawings.of_remnants({"ringdown": record, "IMR posterior": imr})
    if sinusoids:
        injected = {name: np.array([record.truth[name]]) for name in REMNANT if name in record.truth}
        remnants = {"the injected remnant": injected, "the IMR posterior": imr, "this fit's remnant": own}
        yield drawings.of_sinusoids([record], remnants)


def _of_study(study: StudyRecord) -> Contents:
    """Before any findings are known."""
    kind = kind_named(study.kind)
    figures = list(kind.figures(study)) if study.done else []
    return Contents(
        title=kind.title,
        opening=list(_opening_of_study(study)),
        warnings=study.warnings,
        drawings=_led_by("bayes_factors" if study.family == SCAN_FAMILY else "evidences", figures),
        tables=kind.tables(study),
        subtitle=about(study.config, with_start="segment.start" not in kind.varied_keys),
        appendix=_settings_tables(study.config),
        config=tomli_w.dumps(study.config),
    )


def _opening_of_study(study: StudyRecord) -> Iterator[str]:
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


def _of_comparison(comparison: Comparison) -> Contents:
    models = "one model" if comparison.is_of_one_model else "different models"
    said = f"The {len(comparison.runs)} runs are of {models}."
    if comparison.is_of_one_model and comparison.distances:
        furthest = comparison.mean_distance.max()
        said += f" The mean Wasserstein distance of their posteriors is up to {furthest:.2g} standard deviations."
    sentences = comparison_sentences(comparison)
    return Contents(
        title="Comparison",
        opening=[said, *sentences][:_MOST_IN_OPENING],
        warnings=comparison.warnings,
        drawings=list(drawings.of_runs(comparison)),
        tables=comparison_tables(comparison),
        sentences=sentences,
    )
