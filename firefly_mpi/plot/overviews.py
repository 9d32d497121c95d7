"""The figure that opens an event's report: the signal, the remnant, and the modes that are needed."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from firefly_mpi.findings.deciding import FOUND_PROBABILITY, HINT_PROBABILITY
from firefly_mpi.plot.posteriors import remnant
from firefly_mpi.plot.signals import waveform
from firefly_mpi.plot.style import COLOURS, Sheet, styled
from firefly_mpi.results.record import Record

Samples = Mapping[str, np.ndarray]


@styled
def event_overview(fit: Record | None, remnants: Mapping[str, Samples], probabilities: Mapping[str, float]) -> Figure:
    """`remnants` are by their labels, and `probabilities` by mode. A panel is left out if it has nothing to show."""
    lower = [name for name, content in (("remnant", remnants), ("modes", probabilities)) if content]
    layout = [["waveform"] * max(len(lower), 1)] if fit else []
    layout += [lower] if lower else []
    figure = Sheet(figsize=(6.8, 0.3 + 2.8 * len(layout)), layout="constrained")
    panel = figure.subplot_mosaic(layout)  # type: ignore[arg-type]
    if fit:
        waveform(fit, labels=["+".join(fit.config["model"]["modes"])], detector=_loudest(fit), ax=panel["waveform"])
    if remnants:
        remnant(*remnants.values(), labels=list(remnants), ax=panel["remnant"])
    if probabilities:
        _probabilities(panel["modes"], probabilities)
    return figure


def _loudest(fit: Record) -> str:
    """The detector whose whitened data have the greatest sample."""
    peaks = {name: np.abs(each.whitener.whiten(each.strain)).max() for name, each in fit.dataset.segments.items()}
    return max(peaks, key=peaks.__getitem__)


def _probabilities(panel: Axes, by_mode: Mapping[str, float]) -> None:
    panel.barh(list(by_mode), list(by_mode.values()), color=COLOURS[0], height=0.7)
    for verdict, threshold in (("hint", HINT_PROBABILITY), ("found", FOUND_PROBABILITY)):
        panel.axvline(threshold, color="0.45", linewidth=0.8, linestyle=":")
        panel.text(threshold - 0.01, 0.02, verdict, transform=panel.get_xaxis_transform(), ha="right", fontsize=10)
    panel.set(xlim=(0, 1.02), ylim=(max(len(by_mode), 3) - 0.4, -0.6), xlabel="probability that the mode is needed")
    panel.tick_params(axis="y", length=0, labelsize=10)
