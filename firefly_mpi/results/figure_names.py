"""The files that a report consists of. They are listed apart from the drawing, which is slow to import."""

from pathlib import Path

PAGE = "report.html"
FORMATS = ("png", "pdf")
FIGURES = ("corner", "waveform", "spectrum", "remnant", "amplitudes", "bayes_factors", "evidences", "pp", "wasserstein")


def report_files(folder: Path) -> list[Path]:
    return [folder / PAGE, *(folder / f"{name}.{ending}" for name in FIGURES for ending in FORMATS)]
