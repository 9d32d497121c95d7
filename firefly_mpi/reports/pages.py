"""One self-contained report.html, and its figures as PNG and PDF."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jinja2
import matplotlib

from firefly_mpi._util import ledger
from firefly_mpi._util.display import Drawing, paragraphs
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.plot.style import SETTINGS
from firefly_mpi.reports.contents import contents_of
from firefly_mpi.results import ownership
from firefly_mpi.results.loading import Outcome
from firefly_mpi.results.ownership import PAGE
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.version import VERSION

_DOTS_PER_INCH, _MOST_PIXELS = 150, 1800
_NO_LAYOUT = {"figure.autolayout": False, "figure.constrained_layout.use": False}


@dataclass(frozen=True)
class Picture:
    """A figure's width in inches, and its files' contents by their ending."""

    inches: float
    contents: dict[str, bytes]

    @property
    def in_base_64(self) -> str:
        return base64.b64encode(self.contents["png"]).decode()


def picture_of(drawing: Drawing) -> Picture:
    figure = drawing.draw()
    # Matplotlib keeps each text's size by resolution, so the layout and the PNG then measure it once.
    figure.set_dpi(min(_DOTS_PER_INCH, _MOST_PIXELS / max(figure.get_size_inches())))
    contents = {}
    with matplotlib.rc_context(SETTINGS | _NO_LAYOUT):
        # With a layout engine, each save would lay the figure out again, and draw it twice.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        for ending in ("png", "pdf"):
            image = io.BytesIO()
            figure.savefig(image, format=ending, dpi="figure")
            contents[ending] = image.getvalue()
    return Picture(float(figure.get_figwidth()), contents)


def write_report(
    outcome: Outcome, folder: Path, pool: Pool | None = None, tell: Callable[[str], None] | None = None
) -> Path:
    """Collective, with a `pool`: its ranks share the work. Returns the page's path.

    `tell` is given the findings of a run or a study, as soon as they are known.
    """
    pool = pool or Pool()
    pictures: dict[str, Picture] = {}

    def draw(drawing: Drawing) -> None:
        pictures[drawing.name] = picture_of(drawing)

    contents = contents_of(outcome, pool, draw)
    if tell and contents.sentences and isinstance(outcome, Record | StudyRecord):
        tell(paragraphs(contents.sentences))
    drawn = {name for own in pool.share(list(pictures)) for name in own}
    pool.map(draw, [drawing for drawing in contents.every_drawing if drawing.name not in drawn])
    every = {name: picture for own in pool.share(pictures) for name, picture in own.items()}

    def write() -> Path:
        templates = jinja2.Environment(loader=jinja2.PackageLoader("firefly_mpi"), autoescape=True)
        template = templates.get_template("report.html")
        page = template.render(content=contents, pictures=every, file=outcome.path, version=VERSION)
        for drawing in contents.every_drawing:
            for ending, content in every[drawing.name].contents.items():
                ledger.write_bytes(ownership.place_for_view(folder / f"{drawing.name}.{ending}"), content)
        return ownership.write_view(folder / PAGE, page)

    return pool.on_root(write)
