"""The files that a report consists of. They are listed apart from the drawing, which is slow to import."""

import re
from pathlib import Path

from firefly_mpi._util import files
from firefly_mpi.results import archive

PAGE = "report.html"
FORMATS = ("png", "pdf")


def report_files(folder: Path) -> list[Path]:
    """The page, and the figures that it shows. A folder with no result of ours has none."""
    page, results = folder / PAGE, archive.ALL_NAMES
    if not page.exists() or not any((folder / name).exists() for name in results):
        return []
    names = re.findall(r'<img alt="([\w-]+)"', page.read_text(errors="replace"))
    return [*(folder / f"{name}.{ending}" for name in names for ending in FORMATS), page]


def remove_report(folder: Path) -> None:
    """The figures of an earlier result must not stand beside a new one."""
    with files.writing(folder):
        for path in report_files(folder):
            path.unlink(missing_ok=True)
