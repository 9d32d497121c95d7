"""One self-contained report.html, and its figures as PNG and PDF, from a run's, a study's or a comparison's file."""

import base64
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import jinja2
import matplotlib
import tomli_w

from firefly_mpi._util import files
from firefly_mpi.plot.corners import corner_plot
from firefly_mpi.plot.style import SETTINGS, Drawing
from firefly_mpi.reports import agreement, scans, signals
from firefly_mpi.results import archive, storage
from firefly_mpi.results.comparison import Comparison, comparison_tables, load_comparison, of_samples
from firefly_mpi.results.figure_names import FORMATS, PAGE
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import Study, load_study, study_tables
from firefly_mpi.results.summary import evidence_lines, segment_rows, table_rows
from firefly_mpi.studies.kinds.calibration import credible_levels
from firefly_mpi.version import VERSION

Tables = dict[str, list[list[str]]]
_MOST_PIXELS, _MOST_TRIALS_COMPARED = 3600, 12


@dataclass(frozen=True)
class _Content:
    """Drawings are made one at a time, as they are asked for. The `appendix` follows them."""

    title: str
    tables: Tables
    drawings: Iterable[Drawing]
    appendix: Tables
    config: str = ""


def _run_drawings(result: Record) -> Iterator[Drawing]:
    yield corner_plot([{name: result.posterior[name] for name in result.parameters}], [], result.truth)
    if result.dataset.segments:
        yield signals.waveform_plot(result)
        yield signals.spectrum_plot(result)


def _of_run(result: Record) -> _Content:
    tables = {"Posterior": table_rows(result), "Evidence": [["quantity", "value"], *map(list, evidence_lines(result))]}
    if result.dataset.segments:
        tables["Data"] = segment_rows(result)
    numbers = result.diagnostics | {f"seconds of {stage}": seconds for stage, seconds in result.timings.items()}
    appendix = {"Derived quantities": table_rows(result, derived=True)} if result.derived else {}
    appendix["Diagnostics"] = [["quantity", "value"], *([name, f"{value:.5g}"] for name, value in numbers.items())]
    modes, detectors = [name[4:] for name in result.parameters if name.startswith("amp_")], result.dataset.segments
    title = f"Ringdown of {' + '.join(modes)} in {', '.join(detectors)}" if detectors else "Linear model"
    return _Content(title, tables, _run_drawings(result), appendix, tomli_w.dumps(result.config))


def _study_drawings(study: Study) -> Iterator[Drawing]:
    if study.done and study.kind == "scan":
        yield from scans.drawings(study)
    elif study.done and study.kind == "calibration":
        yield agreement.calibration_plot(credible_levels(study.rows), study.statistics)
    elif len(study.done) > 1:
        runs, first = [row | {"label": row["member"]} for row in study.done], study.done[0]
        samples = [study.posterior(row["member"]) for row in runs[:_MOST_TRIALS_COMPARED]]
        truth = {name: first[f"{name}_injected"] for name in samples[0] if f"{name}_injected" in first}
        yield from agreement.drawings(of_samples(runs[: len(samples)], samples, truth, []), runs)


def _of_study(study: Study) -> _Content:
    tables, titles = study_tables(study), {"scan": "Scan over start times", "trials": "Repeated trials"}
    long = {title: rows for title, rows in tables.items() if len(rows) > 20}
    short = {title: rows for title, rows in tables.items() if title not in long}
    return _Content(
        titles.get(study.kind, "Calibration"), short, _study_drawings(study), long, tomli_w.dumps(study.config)
    )


def load_any(path: str | os.PathLike[str]) -> Record | Study | Comparison:
    path = archive.locate(path)
    with archive.opened(path) as file:
        kind = archive.kind_of(file)
    return (
        storage.read_record(path)
        if kind == "run"
        else load_comparison(path)
        if kind == "comparison"
        else load_study(path)
    )


def save_drawing(drawing: Drawing, folder: Path) -> Path:
    """As PNG and PDF. Returns the PNG's path."""
    dots = min(170, _MOST_PIXELS / max(drawing.figure.get_size_inches()))
    for ending in FORMATS:
        with files.replacing(folder / f"{drawing.name}.{ending}") as partial:
            drawing.figure.savefig(partial, format=ending, dpi=dots)
    return folder / f"{drawing.name}.png"


def report(path: str | os.PathLike[str], output: str | os.PathLike[str] | None = None) -> Path:
    """Draw the report of a result, study or comparison file, beside it or in `output`. Returns the page's path."""
    outcome, path = load_any(path), archive.locate(path)
    folder = path.parent if output is None else Path(output)
    if isinstance(outcome, Comparison):
        content = _Content("Comparison", comparison_tables(outcome), agreement.drawings(outcome, outcome.runs), {})
    else:
        content = _of_run(outcome) if isinstance(outcome, Record) else _of_study(outcome)
    figures = []
    with matplotlib.rc_context(SETTINGS):
        for drawing in content.drawings:
            png = base64.b64encode(save_drawing(drawing, folder).read_bytes()).decode()
            figures.append(
                {"name": drawing.name, "caption": drawing.caption, "png": png, "inches": drawing.figure.get_figwidth()}
            )
    template = jinja2.Environment(loader=jinja2.PackageLoader("firefly_mpi"), autoescape=True).get_template(
        "report.html"
    )
    page = template.render(content=content, warnings=outcome.warnings, figures=figures, file=path.name, version=VERSION)
    files.write_text(folder / PAGE, page)
    return folder / PAGE
