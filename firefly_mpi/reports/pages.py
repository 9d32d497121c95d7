"""One self-contained report.html, and its figures as PNG and PDF."""

import base64
from collections.abc import Callable
from pathlib import Path

import jinja2
import matplotlib

from firefly_mpi._util import files
from firefly_mpi._util.drawings import Drawing
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.plot.style import SETTINGS
from firefly_mpi.reports.contents import contents_of
from firefly_mpi.results.figure_names import FORMATS, PAGE
from firefly_mpi.results.findings import paragraphs
from firefly_mpi.results.loading import Outcome
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.version import VERSION

_DOTS_PER_INCH, _MOST_PIXELS = 150, 2400


def save_drawing(drawing: Drawing, folder: Path, formats: tuple[str, ...] = FORMATS) -> float:
    """Returns the figure's width in inches."""
    figure = drawing.draw()
    dots = min(_DOTS_PER_INCH, _MOST_PIXELS / max(figure.get_size_inches()))
    for ending in formats:
        with matplotlib.rc_context(SETTINGS), files.replacing(folder / f"{drawing.name}.{ending}") as partial:
            figure.savefig(partial, format=ending, dpi=dots)
        figure.set_layout_engine("none")  # Laying it out takes as long as drawing it, and once is enough.
    return float(figure.get_figwidth())


def write_report(
    outcome: Outcome, folder: Path, pool: Pool | None = None, tell: Callable[[str], None] | None = None
) -> Path:
    """Collective, with a `pool`: its ranks share the work. Returns the page's path.

    `tell` is given the findings of a run or a study, as soon as they are known.
    """
    pool = pool or Pool()
    widths: dict[str, float] = {}

    def draw(drawing: Drawing) -> None:
        widths[drawing.name] = save_drawing(drawing, folder)

    def learn_what_is_drawn() -> None:
        for own in pool.share(dict(widths)):
            widths.update(own)

    contents = contents_of(outcome, pool, draw)
    if tell and contents.sentences and isinstance(outcome, Record | StudyRecord):
        tell(paragraphs(contents.sentences))
    learn_what_is_drawn()
    pool.map(draw, [drawing for drawing in contents.drawings if drawing.name not in widths])
    learn_what_is_drawn()

    def write_page() -> None:
        figures = [
            {"drawing": drawing, "inches": widths[drawing.name], "png": _encoded(folder / f"{drawing.name}.png")}
            for drawing in contents.drawings
        ]
        templates = jinja2.Environment(loader=jinja2.PackageLoader("firefly_mpi"), autoescape=True)
        page = templates.get_template("report.html").render(
            content=contents, warnings=contents.warnings, figures=figures, file=outcome.path, version=VERSION
        )
        files.write_text(folder / PAGE, page)

    pool.on_root(write_page)
    return folder / PAGE


def _encoded(path: Path) -> str:
    return base64.b64encode(path.read_bytes()).decode()
