"""How well runs agree with each other, and with the truth."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from firefly_mpi._util.arguments import PathLike
from firefly_mpi.errors import InputError
from firefly_mpi.plot.inputs import legend_labels, records_of, study_of
from firefly_mpi.plot.labels import symbol
from firefly_mpi.plot.scans import column
from firefly_mpi.plot.style import COLOURS, band, colours, panels, styled
from firefly_mpi.results.comparison import PP_LEVELS, Comparison, of_records, of_samples
from firefly_mpi.results.loading import Outcome, as_outcome
from firefly_mpi.results.study import CALIBRATION_FAMILY, StudyRecord

_MOST_PANELS, _MOST_MEMBERS, _MOST_CELLS_WRITTEN = 8, 12, 12


def _compared(results: Sequence[Any]) -> Comparison:
    if len(results) != 1:
        return of_records(records_of(results), [""] * len(results))
    outcome = as_outcome(results[0], "result")
    if isinstance(outcome, Comparison):
        return outcome
    if not isinstance(outcome, StudyRecord) or len(outcome.done) < 2:
        raise InputError("this figure compares runs. Give two results or more, a comparison, or a study.")
    rows = outcome.done[:_MOST_MEMBERS]
    return of_samples(rows, [outcome.posterior(row["member"]) for row in rows], outcome.quantities, {}, [])


@styled
def pp(*results: Outcome | PathLike, ax: Axes | None = None) -> Figure:
    """P-P curves, one for each parameter. They follow the diagonal where all is well.

    Args:
        *results: two results or more, a comparison, or trials: each run gets a panel of its marginal posteriors
            against the first run's. Or a calibration, for the credible levels of its true values. Paths serve too.
        ax: Matplotlib axes, to draw only the second run in. By default a new figure is made.

    Returns:
        The figure.
    """
    if len(results) == 1:
        results = (as_outcome(results[0], "result"),)
        if isinstance(results[0], StudyRecord) and results[0].family == CALIBRATION_FAMILY:
            return _calibration(study_of(results[0], CALIBRATION_FAMILY), ax)
    comparison = _compared(results)
    others = range(1, 2 if ax else min(len(comparison.runs), _MOST_PANELS + 1))
    columns = min(len(others), 4)
    figure, grid = panels(ax, -(-len(others) // columns), columns, 3.4 + 1.6 / columns, 3.6)
    for panel in grid.flat[len(others) :]:
        panel.remove()
    for panel, run in zip(grid.flat, others, strict=False):
        curves = {symbol(comparison.quantities[name]): curve for name, curve in comparison.pp_curves(run).items()}
        _pp_panel(panel, PP_LEVELS, curves)
        panel.set(xlabel="cumulative probability, run 1", ylabel=f"cumulative probability, run {run + 1}")
    grid[0, -1].legend(loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + len(comparison.distances) // 12)
    return figure


def _pp_panel(panel: Axes, levels: np.ndarray, curves: Mapping[str, np.ndarray]) -> None:
    panel.plot([0, 1], [0, 1], "--", color="0.3", linewidth=0.8)
    for (text, curve), colour in zip(curves.items(), colours(len(curves)), strict=True):
        panel.plot(levels, curve, color=colour, linewidth=1.1, label=text)
    panel.set(xlim=(0, 1), ylim=(0, 1))


def _calibration(study: StudyRecord, ax: Axes | None) -> Figure:
    """Right posteriors give uniform levels (Cook, Gelman and Rubin, J. Comput. Graph. Stat. 15, 675, 2006).

    The count below each level is then binomial, which gives the bands of 1, 2 and 3σ.
    """
    from scipy.stats import binom

    count = len(study.done)
    grid = np.linspace(0, 1, 501)
    p_values = study.statistics
    figure, ((panel,),) = panels(ax, width=7.0, height=5.2)
    for mass in (0.6827, 0.9545, 0.9973):
        low, high = binom.interval(mass, count, np.clip(grid, 1e-9, 1 - 1e-9))
        band(panel, grid, low / count, high / count, "black", alpha=0.07)
    curves = {}
    for name, quantity in study.quantities.items():
        below = np.searchsorted(np.sort(column(study.done, f"{name}_level")), grid, side="right")
        curves[f"{symbol(quantity)} ({p_values[f'p_value_{name}']:.2g})"] = below / count
    _pp_panel(panel, grid, curves)
    panel.set(xlabel="credible level", ylabel="share of injections below that level")
    panel.set_title(f"{count} injections, combined p-value {p_values['p_value_combined']:.2g}")
    panel.legend(loc="center left", bbox_to_anchor=(1, 0.5), title="p-value")
    return figure


@styled
def distances(*results: Outcome | PathLike, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Figure:
    """The Wasserstein distances between runs, averaged over the parameters, in standard deviations of the reference.

    Args:
        *results: two results or more, a comparison, or a study's first twelve members. Paths serve too.
        labels: a short name for each run. By default they are numbered.
        ax: Matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The figure.
    """
    matrix = _compared(results).mean_distance
    count = len(matrix)
    side = 2.6 + 0.45 * min(count, _MOST_CELLS_WRITTEN)
    darkest = max(0.1, matrix.max())
    figure, ((panel,),) = panels(ax, width=side + 1.0, height=side)
    image = panel.imshow(matrix, cmap="Blues", vmin=0, vmax=darkest, extent=(0.5, count + 0.5, count + 0.5, 0.5))
    for (row, reference), value in np.ndenumerate(matrix):
        if count <= _MOST_CELLS_WRITTEN and row != reference:
            ink = "white" if value > 0.6 * darkest else "black"
            panel.text(reference + 1, row + 1, f"{value:.3f}", ha="center", va="center", fontsize=10, color=ink)
    for axis in (panel.xaxis, panel.yaxis):
        _number_runs(axis, count, labels)
    panel.set(xlabel="reference run", ylabel="run")
    figure.colorbar(image, ax=panel, label=r"$\bar d_w$", shrink=0.8)
    return figure


def _number_runs(axis: Any, count: int, labels: Sequence[str] | None) -> None:
    if labels is None:
        axis.set_major_locator(MaxNLocator(12, integer=True))
    else:
        axis.set_ticks(range(1, count + 1), legend_labels(labels, count))


@styled
def evidences(*results: Outcome | PathLike, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Figure:
    """Each run's ln Z with its stated error. Runs of other data than the first's are left out.

    Args:
        *results: two results or more, a comparison, or a study. Paths serve too.
        labels: a short name for each run. By default they are numbered.
        ax: Matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The figure.
    """
    if len(results) == 1:
        results = (as_outcome(results[0], "result"),)
    is_study = len(results) == 1 and isinstance(results[0], StudyRecord)
    runs = cast(StudyRecord, results[0]).done if is_study else _compared(results).runs
    alike = np.flatnonzero(column(runs, "data_id") == runs[0]["data_id"])
    figure, ((panel,),) = panels(ax, height=3.2)
    values, errors = (column(runs, key)[alike] for key in ("ln_evidence", "ln_evidence_error"))
    panel.errorbar(alike + 1, values, errors, fmt="o", color=COLOURS[0], capsize=3, markersize=4)
    panel.set(xlabel="run", ylabel=r"$\ln\mathcal{Z}$", xlim=(0.5, len(runs) + 0.5))
    _number_runs(panel.xaxis, len(runs), labels)
    panel.ticklabel_format(axis="y", useOffset=False)
    return figure
