"""The files that a report consists of. They are listed apart from the drawing, which is slow to import."""

from pathlib import Path

from firefly_mpi._util import files
from firefly_mpi.results import archive

PAGE = "report.html"
FORMATS = ("png", "pdf")
FIGURES = ("corner", "waveform", "spectrum", "remnant", "amplitudes", "bayes_factors", "evidences", "pp", "wasserstein")


def remove_report(folder: Path) -> None:
    """The figures of an earlier result must not stand beside a new one. A folder with no result is left alone."""
    if any((folder / name).exists() for name in (archive.FILE_NAME, archive.STUDY_NAME, archive.COMPARISON_NAME)):
        with files.writing(folder):
            for name in (PAGE, *(f"{name}.{ending}" for name in FIGURES for ending in FORMATS)):
                (folder / name).unlink(missing_ok=True)
