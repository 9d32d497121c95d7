"""Figures of results and studies.

Each function takes results, or the paths of their files, and returns a Matplotlib figure. Give it `ax` to draw into a
figure of your own. None of them touches pyplot or your rcParams.
"""

from firefly_mpi.plot.events import areas, background, catalogue, census, forecast, population
from firefly_mpi.plot.posteriors import corner, remnant, sinusoids
from firefly_mpi.plot.signals import noise, waveform
from firefly_mpi.plot.studies import amplitudes, decay, distances, evidences, findings, pp, scan

__all__ = [
    "amplitudes",
    "areas",
    "background",
    "catalogue",
    "census",
    "corner",
    "decay",
    "distances",
    "evidences",
    "findings",
    "forecast",
    "noise",
    "population",
    "pp",
    "remnant",
    "scan",
    "sinusoids",
    "waveform",
]
