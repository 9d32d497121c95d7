"""Corner plots, of one posterior or of several overlaid."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from firefly_mpi.plot.corner_library import corner
from firefly_mpi.plot.style import TRUTH, Axis, Drawing, as_text, colours

# The paper's: the mass within 1, 1.5, 2 and 3 standard deviations of a two-dimensional Gaussian.
LEVELS = tuple(1 - np.exp(-0.5 * np.array([1, 1.5, 2, 3]) ** 2))
LEVELS_IN_WORDS = "39.3%, 67.5%, 86.5% and 98.9%"
_INCHES_PER_PANEL = 1.55


def span(values: np.ndarray, truth: float | None) -> tuple[float, float]:
    """All the samples but a few far outliers, and the true value unless it is very far from them."""
    least, low, high, greatest = np.quantile(values, [0, 0.003, 0.997, 1])
    low, high = max(low - 0.15 * (high - low), least), min(high + 0.15 * (high - low), greatest)
    if truth is not None and low - 3 * (high - low) < truth < high + 3 * (high - low):
        low, high = min(low, truth - 0.04 * (high - low)), max(high, truth + 0.04 * (high - low))
        if least < truth < greatest:  # A bin across the prior's edge would look like a dip in the density.
            low, high = max(low, least), min(high, greatest)
    return (float(low), float(high)) if high > low else (float(low) - 0.5, float(high) + 0.5)


def corner_plot(runs: Sequence[Mapping[str, np.ndarray]], labels: Sequence[str], truth: Mapping[str, float]) -> Drawing:
    axes = [Axis(name, values) for name, values in runs[0].items()]
    tables = [np.column_stack([axis(run[axis.name]) for axis in axes]) for run in runs]
    truths = [float(axis(truth[axis.name])) if axis.name in truth else None for axis in axes]
    ranges = [span(column, true) for column, true in zip(np.vstack(tables).T, truths, strict=True)]
    side, alone = 1.2 + _INCHES_PER_PANEL * max(len(axes), 2), len(runs) == 1
    figure, palette = Figure(figsize=(side, side)), colours(len(runs))
    for number, (table, colour) in enumerate(zip(tables, palette, strict=True)):
        corner.corner(
            table,
            fig=figure,
            bins=36,
            range=ranges,
            color=colour,
            smooth=0.8,
            levels=LEVELS if len(runs) <= 2 else LEVELS[::2],
            plot_datapoints=False,
            plot_density=False,
            fill_contours=alone,
            no_fill_contours=not alone,
            labels=[axis.label for axis in axes],
            label_kwargs={"fontsize": 15},
            labelpad=0.08,
            truths=truths if number == len(runs) - 1 else None,
            truth_color=TRUTH,
            max_n_ticks=4,
            quiet=True,
            hist_kwargs={"density": True, "linewidth": 1.3},
            contour_kwargs={
                "linewidths": 0.6 if alone else 1.0,
                "linestyles": "dashed" if number == 1 == len(runs) - 1 else "solid",
            },
        )
    for index, panel in enumerate(figure.axes):
        for line in panel.lines:
            line.set(linewidth=0.7, markersize=3)
        if index % (len(axes) + 1) == 0:  # The tallest histogram must fit, not only the last.
            panel.set_ylim(0, 1.1 * max(float(np.max(patch.get_xy()[:, 1])) for patch in panel.patches))  # type: ignore[attr-defined]
    figure.subplots_adjust(left=1.0 / side, bottom=1.0 / side, right=1 - 0.15 / side, top=1 - 0.15 / side)
    handles = [Line2D([], [], color=c, label=as_text(text)) for c, text in zip(palette, labels, strict=False)]
    handles += [Line2D([], [], color=TRUTH, linewidth=0.7, label="injected")] * any(t is not None for t in truths)
    if handles:
        figure.legend(handles=handles, loc="upper right", fontsize=min(10 + len(axes), 22))
    levels = LEVELS_IN_WORDS if len(runs) <= 2 else "39.3% and 86.5%"
    return Drawing("corner", f"The posterior. Contours hold {levels} of it. Phases are centred on their mean.", figure)
