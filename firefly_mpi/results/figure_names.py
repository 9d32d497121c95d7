"""The files that a report consists of. They are listed apart from the drawing, which is slow to import."""

import re
from pathlib import Path

from firefly_mpi._util import files
from firefly_mpi.results import archive

PAGE = "report.html"
FORMATS = ("png", "pdf")


def remove_report(folder: Path) -> None:
    """The figures of an earlier result must not stand beside a new one. Only those that its page shows are removed."""
    page = folder / PAGE
    holds_result = any(
        (folder / name).exists() for name in (archive.FILE_NAME, archive.STUDY_NAME, archive.COMPARISON_NAME)
    )
    if holds_result and page.exists():
        with files.writing(folder):
            for name in re.findall(r'<img alt="([\w-]+)"', page.read_text(errors="replace")):
                for ending in FORMATS:
                    (folder / f"{name}.{ending}").unlink(missing_ok=True)
            page.unlink(missing_ok=True)
