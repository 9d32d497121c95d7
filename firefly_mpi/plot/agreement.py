"""Figures of how well runs agree with each other, and with the truth."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.ticker import MaxNLocator
from scipy.stats import binom

from firefly_mpi.plot.corners import corner_plot
from firefly_mpi.plot.style import COLOURS, Drawing, as_text, colours, label, panels
from firefly_mpi.results.comparison import PP_LEVELS, Comparison

MOST_OVERLAID = 8


def pp_panel(panel: Any, levels: np.ndarray, curves: Mapping[str, np.ndarray], labels: Sequence[str]) -> None:
    panel.plot([0, 1], [0, 1], "--", color="0.3", linewidth=0.8)
    for curve, text, colour in zip(curves.values(), labels, colours(len(curves)), strict=True):
        panel.plot(levels, curve, color=colour, linewidth=1.1, label=text)
    panel.set(xlim=(0, 1), ylim=(0, 1), aspect="equal")


def pp_plot(comparison: Comparison) -> Drawing:
    others = range(1, min(len(comparison.runs), MOST_OVERLAID + 1))
    columns = min(len(others), 4)
    figure, grid = panels(-(-len(others) // columns), columns, 3.3 + 1.2 / columns, 3.5)
    for panel in grid.flat[len(others) :]:
        panel.remove()
    for panel, run in zip(grid.flat, others, strict=False):
        pp_panel(panel, PP_LEVELS, comparison.pp_curves(run), [label(name) for name in comparison.distances])
        panel.set(xlabel="cumulative probability, run 1", ylabel=f"cumulative probability, run {run + 1}")
    figure.legend(
        *grid[0, 0].get_legend_handles_labels(), loc="outside right upper", ncols=1 + len(comparison.distances) // 12
    )
    return Drawing(
        "pp", "P-P curves of each marginal posterior against the first run's. Equal ones lie on the diagonal.", figure
    )


def wasserstein_panel(panel: Any, matrix: np.ndarray) -> Any:
    count = len(matrix)
    image = panel.imshow(
        matrix, cmap="Blues", vmin=0, vmax=max(0.1, matrix.max()), extent=(0.5, count + 0.5, count + 0.5, 0.5)
    )
    for (row, column), value in np.ndenumerate(matrix):
        if count <= 12 and row != column:
            ink = "white" if value > 0.6 * image.norm.vmax else "black"
            panel.text(column + 1, row + 1, f"{value:.3f}", ha="center", va="center", fontsize=10, color=ink)
    return image


def wasserstein_plot(comparison: Comparison) -> Drawing:
    matrix, count = comparison.mean_distance, len(comparison.runs)
    side = 2.6 + 0.45 * min(count, 12)
    figure, ((panel,),) = panels(1, 1, side + 1.0, side)
    image = wasserstein_panel(panel, matrix)
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(12, integer=True))
    panel.set(xlabel="reference run", ylabel="run")
    figure.colorbar(image, label=r"$\bar d_w$", shrink=0.8)
    caption = "The marginals' mean Wasserstein distance, in standard deviations of the reference run."
    return Drawing("wasserstein", caption, figure)


def evidence_plot(runs: Sequence[Mapping[str, Any]]) -> Drawing:
    """Of the runs that analysed the first one's data."""
    numbers = [number for number, run in enumerate(runs, 1) if run["data_id"] == runs[0]["data_id"]]
    values, errors = (np.array([runs[n - 1][key] for n in numbers]) for key in ("ln_evidence", "ln_evidence_error"))
    figure, ((panel,),) = panels(1, 1)
    panel.errorbar(numbers, values, errors, fmt="o", color=COLOURS[0], capsize=3, markersize=4)
    panel.axhline(np.average(values, weights=1 / (errors**2 + 1e-12)), color="0.5", linewidth=0.8, linestyle="--")
    panel.set(xlabel="run", ylabel=r"$\ln\mathcal{Z}$", xlim=(0.5, len(runs) + 0.5))
    panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    panel.ticklabel_format(axis="y", useOffset=False)
    return Drawing(
        "evidences", "The evidences of the first run's data, with their stated errors and weighted mean.", figure
    )


def _shortened(text: str) -> str:
    return text if len(text) <= 24 else f"…{text[-23:]}"


def drawings(comparison: Comparison, runs: Sequence[Mapping[str, Any]]) -> Iterator[Drawing]:
    """`runs` may go on past those of the comparison."""
    labels = [f"{number}: {_shortened(run['label'])}" for number, run in enumerate(comparison.runs, 1)]
    yield corner_plot(comparison.samples[:MOST_OVERLAID], labels, comparison.truth)
    yield pp_plot(comparison)
    yield wasserstein_plot(comparison)
    if any(run["data_id"] == runs[0]["data_id"] for run in runs[1:]):
        yield evidence_plot(runs)


def calibration_plot(levels: Mapping[str, np.ndarray], p_values: Mapping[str, float]) -> Drawing:
    count, grid = len(next(iter(levels.values()))), np.linspace(0, 1, 501)
    figure, ((panel,),) = panels(1, 1, 7.2, 5.2)
    for mass in (0.6827, 0.9545, 0.9973):
        low, high = binom.interval(mass, count, np.clip(grid, 1e-9, 1 - 1e-9))
        panel.fill_between(grid, low / count, high / count, color="black", alpha=0.07, linewidth=0)
    curves = {name: np.searchsorted(np.sort(values), grid, side="right") / count for name, values in levels.items()}
    pp_panel(panel, grid, curves, [f"{label(name)} ({p_values[f'p_value_{name}']:.2g})" for name in levels])
    panel.set(xlabel="credible level", ylabel="share of injections below that level")
    panel.set_title(as_text(f"{count} injections, combined p-value {p_values['p_value_combined']:.2g}"))
    figure.legend(loc="outside right center", title="p-value")
    return Drawing(
        "pp", "The P-P plot. For right posteriors the curves follow the diagonal, within bands of 1, 2 and 3σ.", figure
    )
