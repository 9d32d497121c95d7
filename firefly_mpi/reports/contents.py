"""What goes on the page of a run, a study or a comparison."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import tomli_w

from firefly_mpi._util.drawings import Drawing
from firefly_mpi._util.tables import Table
from firefly_mpi.data.readers.imr import read_posterior, remnant_samples
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.parameters import AMPLITUDE
from firefly_mpi.plot import drawings
from firefly_mpi.reports.assessments import figures_of
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.checks.thresholds import threshold_of
from firefly_mpi.results.comparison import Comparison, comparison_sentences, comparison_tables
from firefly_mpi.results.loading import Outcome
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.results.summary import delay_notes, prior_in_words, run_tables, supplied_tables, table_rows
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.outcomes import findings_for, has_findings

# A table with more rows than this goes below the figures.
_MOST_ROWS_ABOVE = 20
# The warnings that the findings add to those of the fit.
_OF_FINDINGS = ("findings-unconverged", "model-misfit", "detectors-disagree", "coherence-untested")


@dataclass(frozen=True)
class Contents:
    """From the top of the page down."""

    title: str
    tables: dict[str, Table]
    drawings: list[Drawing]
    appendix: dict[str, Table] = field(default_factory=dict)
    config: str = ""
    subtitle: str = ""
    sentences: list[str] = field(default_factory=list)
    warnings: list[Caution] = field(default_factory=list)
    findings: dict[str, Table] = field(default_factory=dict)


def contents_of(outcome: Outcome, pool: Pool, draw: Callable[[Drawing], None]) -> Contents:
    """Collective. Ranks that would wait for the findings may `draw` some of the figures."""
    if isinstance(outcome, Comparison):
        figures, sentences = list(drawings.of_runs(outcome)), comparison_sentences(outcome)
        return Contents(
            "Comparison", comparison_tables(outcome), figures, sentences=sentences, warnings=outcome.warnings
        )
    if isinstance(outcome, Assessment):
        return _of_assessment(outcome)
    contents = replace(
        _of_run(outcome) if isinstance(outcome, Record) else _of_study(outcome), warnings=outcome.warnings
    )
    if not has_findings(outcome):
        return contents
    try:
        found = findings_for(outcome, pool, [partial(draw, each) for each in contents.drawings])
    except InputError as error:
        return replace(contents, sentences=[f"There are no findings, as the data cannot be fitted again: {error}"])
    return replace(
        contents,
        sentences=found.sentences,
        findings=found.tables,
        drawings=[*drawings.of_findings(found), *contents.drawings],
        warnings=list(dict.fromkeys([*outcome.warnings, *(w for w in found["warnings"] if w.code in _OF_FINDINGS)])),
    )


def _of_assessment(found: Assessment) -> Contents:
    has_event = "segment" in found.config
    return Contents(
        title=found.title,
        tables={},
        drawings=list(figures_of(found)),
        appendix=supplied_tables(found.config) | {"Priors": _priors(found.config)} if has_event else {},
        config=tomli_w.dumps(found.config),
        subtitle=_about(found.config, with_start=True) if has_event else "",
        sentences=found.sentences,
        warnings=found.warnings,
        findings=found.tables,
    )


def _of_run(record: Record) -> Contents:
    appendix = supplied_tables(record.config) | {"Priors": _priors(record.config)}
    if record.derived:
        appendix["Derived quantities"] = table_rows(record, derived=True)
    numbers = record.diagnostics | {f"seconds of {stage}": seconds for stage, seconds in record.timings.items()}
    appendix["Diagnostics"] = [
        ["quantity", "value", "warns when"],
        *([name, f"{value:.5g}", threshold_of(name)] for name, value in numbers.items()),
    ]
    title, subtitle = "Linear model", ""
    if record.dataset.segments:
        quantities = [record.quantities[name] for name in record.parameters]
        modes = [str(quantity.mode) for quantity in quantities if quantity.family == AMPLITUDE.name]
        title = f"Ringdown of {' + '.join(modes)} in {', '.join(record.dataset.segments)}"
        subtitle = " ".join([_about(record.config, with_start=True), *delay_notes(record)])
    figures = [*drawings.of_run(record), *_overlay(record)]
    return Contents(title, run_tables(record), figures, appendix, tomli_w.dumps(record.config), subtitle)


def _overlay(record: Record) -> Iterator[Drawing]:
    """The remnant beside that of the IMR posterior, while its file is there."""
    imr = record.config.get("imr")
    if not (imr and {"final_mass", "final_spin"} <= set(record.parameters) and os.path.exists(imr["samples"])):
        return
    if theirs := remnant_samples(read_posterior(imr["samples"], imr.get("label"))):
        yield drawings.of_remnants({"ringdown": record, "IMR posterior": theirs})


def _of_study(study: StudyRecord) -> Contents:
    kind = kind_named(study.kind)
    tables = kind.tables(study)
    long = {title: rows for title, rows in tables.items() if len(rows) > _MOST_ROWS_ABOVE}
    return Contents(
        title=kind.title,
        tables={title: rows for title, rows in tables.items() if title not in long},
        drawings=list(kind.figures(study)) if study.done else [],
        appendix=long | supplied_tables(study.config) | {"Priors": _priors(study.config)},
        config=tomli_w.dumps(study.config),
        subtitle=_about(study.config, with_start="segment.start" not in kind.varied_keys),
    )


def _about(config: Mapping[str, Any], with_start: bool) -> str:
    """The data and the segment, in a sentence."""
    segment = config["segment"]
    source = "An injected signal" if "injection" in config else config.get("event", "Recorded strain")
    if names := [os.path.basename(each["strain"]) for each in config["data"].values() if "strain" in each]:
        source += f" in {', '.join(names)}"
    start = "each start"
    if with_start:
        start = f"{segment['start']:g} {'s' if segment['start_unit'] == 'seconds' else 'M'}"
    said = f"{source}: {segment['duration']:g} s from {start} after time {segment['reference_time']:.15g}"
    if "reference_mass" in segment and segment["start_unit"] == "mass":
        said += f", with M = {segment['reference_mass']:g} M☉"
    return f"{said}."


def _priors(config: Mapping[str, Any]) -> Table:
    specs = config["prior"] | config.get("amplitudes", {}) | config.get("coefficients", {})
    return [["parameter", "prior"], *([name, prior_in_words(spec)] for name, spec in specs.items())]
