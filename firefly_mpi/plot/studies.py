"""Figures of studies: a scan and its findings against the start, and how runs agree with each other and the truth."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator

from firefly_mpi._util.documents import from_document
from firefly_mpi.errors import InputError, PathLike, check_type
from firefly_mpi.findings.deciding import FOUND_SIGMAS
from firefly_mpi.findings.records import BoundCurve, Interval, ModeFinding, Place, ScanFindings
from firefly_mpi.physics.parameters import AMPLITUDE
from firefly_mpi.plot.style import (
    COLOURS,
    TRUTH,
    band,
    coloured,
    compress,
    label,
    legend_labels,
    panels,
    power_of_ten,
    records_of,
    study_of,
    styled,
    symbol,
)
from firefly_mpi.results.comparison import PP_LEVELS, Comparison, of_records, of_samples
from firefly_mpi.results.loading import Outcome, as_outcome
from firefly_mpi.results.study import CALIBRATION_FAMILY, SCAN_FAMILY, Row, StudyRecord

# The columns that an amplitude's axis must hold.
_ENDS = ("q05", "q95", "injected")
_MOST_PANELS, _MOST_MEMBERS, _MOST_CELLS_WRITTEN = 8, 12, 12


def rows_by_modes(study: StudyRecord) -> dict[str, list[Row]]:
    """The finished members of each set of modes, in the order of their starts."""
    sets = dict.fromkeys(row["modes"] for row in study.done)
    ordered = sorted(study.done, key=lambda row: row["start"])
    return {modes: [row for row in ordered if row["modes"] == modes] for modes in sets}


def start_label(study: StudyRecord) -> str:
    return "start [s]" if study.config["segment"]["start_unit"] == "seconds" else "start $[M]$"


def column(rows: list[Row], key: str) -> np.ndarray:
    return np.array([row.get(key, np.nan) for row in rows])


@styled
def scan(study: StudyRecord | PathLike, *, ax: Axes | None = None) -> Figure:
    """The natural logarithm of each set of modes' Bayes factor, against the start.

    One panel is against noise. With several sets of modes, a second is against the first set.

    Args:
        study: a scan, or the path of its file or folder.
        ax: Matplotlib axes, to draw only the last of those panels in. By default a new figure is made.

    Returns:
        The figure.
    """
    study = study_of(study, SCAN_FAMILY)
    against = {"noise": ("ln_bayes_factor", "ln_evidence_error")}
    if any("ln_bayes_factor_modes" in row for row in study.rows):
        against[study.rows[0]["modes"]] = ("ln_bayes_factor_modes", "ln_bayes_factor_modes_error")
    figure, grid = panels(ax, len(against), height=3.2, sharex=True)
    sets = rows_by_modes(study)
    for panel, (other, (key, error)) in zip(grid[:, 0], list(against.items())[-len(grid) :], strict=True):
        for (modes, rows), colour in coloured(sets.items()):
            if modes != other:
                style = {"fmt": ".-", "color": colour, "linewidth": 1.1, "label": modes}
                panel.errorbar(column(rows, "start"), column(rows, key), column(rows, error), **style)
        values = column(study.done, key)
        panel.set_ylabel(rf"$\ln\mathcal{{B}}$ against {other}")
        if np.nanmin(values) < 10:
            panel.axhline(0, color="0.6", linewidth=0.7)
        compress(panel, beyond=30 * max(np.nanmin(np.abs(values)), 3))
    grid[0, 0].legend()
    grid[-1, 0].set_xlabel(start_label(study))
    return figure


@styled
def amplitudes(study: StudyRecord | PathLike, *, ax: Axes | None = None) -> Figure:
    """Each mode's amplitude at the start, in strain, with its 90% interval. Dashed lines are injected values.

    Args:
        study: a scan, or the path of its file or folder. Each set of modes gets a panel.
        ax: Matplotlib axes, to draw only the last set in. By default a new figure is made.

    Returns:
        The figure.
    """
    study = study_of(study, SCAN_FAMILY)
    sets = list(rows_by_modes(study).items())[-1 if ax else 0 :]
    figure, (row_of_panels,) = panels(ax, 1, len(sets), 6.4 if len(sets) == 1 else 4.4, 4.0, sharey=True)
    names = [name for name, quantity in study.quantities.items() if quantity.family == AMPLITUDE.name]
    palette = dict(coloured(names))
    for panel, (modes, rows) in zip(row_of_panels, sets, strict=True):
        starts = column(rows, "start")
        for name in [name for name in names if f"{name}_median" in rows[0]]:
            low, median, high, true = (column(rows, f"{name}_{key}") for key in ("q05", "median", "q95", "injected"))
            band(panel, starts, low, high, palette[name])
            panel.semilogy(starts, median, ".-", color=palette[name])
            panel.semilogy(starts, true, "--", color=palette[name], linewidth=0.9, scaley=False)
        panel.set(title=modes, xlabel=start_label(study))
    ends = np.concatenate([column(study.done, f"{name}_{end}") for name in names for end in _ENDS])
    ends = ends[ends > 0]
    row_of_panels[0].set(ylabel="amplitude at the start", ylim=(ends.min() / 1.5, ends.max() * 1.5))
    handles = [Line2D([], [], color=palette[name], label=symbol(study.quantities[name])) for name in names]
    row_of_panels[-1].legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1))
    return figure


def bound_curves(by_label: Mapping[str, ModeFinding]) -> dict[str, BoundCurve]:
    """Those of the further modes. The first mode's would dwarf them."""
    modes = list(by_label.items())
    return {name: mode.evidence.by_bound for name, mode in modes[1:] or modes if mode.evidence.by_bound}


def _scan_in(found: Mapping[str, Any] | ScanFindings) -> ScanFindings:
    """Users hold a scan's findings as a dictionary, which may have been through a file."""
    if not isinstance(found, ScanFindings):
        check_type(found, Mapping, "found", "what findings() returns")
        found = from_document(ScanFindings, found) if "starts" in found else ScanFindings([], {}, [])
    if not found.starts:
        raise InputError("this figure is of a scan's findings. Give those of a scan that keeps its samples.")
    return found


@styled
def findings(
    found: Mapping[str, Any] | ScanFindings, *, peak_uncertainty: float | None = None, ax: Axes | None = None
) -> Figure:
    """Of a run, ln B for each further mode against its amplitude's bound. Of a scan, ln B and σ against the start.

    Args:
        found: what `findings()` returns.
        peak_uncertainty: for a scan, the half-width in ms of a band to shade round zero.
        ax: Matplotlib axes, to draw only ln B in. By default a new figure is made.

    Returns:
        The figure.
    """
    if isinstance(found, Mapping) and "starts" not in found:
        return against_bound(from_document(Mapping[str, ModeFinding], found["modes"]), ax=ax)
    scan = _scan_in(found)
    figure, grid = panels(ax, 2, height=2.9, sharex=True)
    axis = _StartAxis(scan)
    titles = {"ln_bayes_factor": r"$\ln\mathcal{B}$ for keeping it", "significance": "zero excluded [σ]"}
    for panel, (key, title) in zip(grid[:, 0], titles.items(), strict=False):
        for (name, overall), colour in coloured(scan.modes.items()):
            starts, modes = axis.series(name)
            values = np.array([getattr(mode.evidence, key) for mode in modes], dtype=float)
            panel.plot(starts, values, ".-", color=colour, linewidth=1.1, label=f"{name} against {overall.against}")
        panel.axhline(0 if key == "ln_bayes_factor" else FOUND_SIGMAS, color="0.6", linewidth=0.7)
        if peak_uncertainty:
            width = peak_uncertainty / axis.milliseconds
            panel.axvspan(-width, width, color="0.88", zorder=0)
        panel.set_ylabel(title)
        compress(panel, 15)
    grid[0, 0].legend(loc="upper left", bbox_to_anchor=(1, 1))
    axis.label(grid[-1, 0], grid[0, 0])
    return figure


@styled
def against_bound(modes: Mapping[str, ModeFinding], *, ax: Axes | None = None) -> Figure:
    figure, ((panel,),) = panels(ax, width=5.6)
    curves = bound_curves(modes)
    for (name, curve), colour in coloured(curves.items()):
        panel.semilogx(curve.bound, curve.ln_bayes_factor, color=colour, label=name)
        own = np.interp(np.log(curve.own_bound), np.log(curve.bound), curve.ln_bayes_factor)
        panel.plot(curve.own_bound, own, "o", color=colour)
    panel.axhline(0, color="0.6", linewidth=0.7)
    panel.set(xlabel="bound on the amplitude", ylabel=r"$\ln\mathcal{B}$ for keeping the mode")
    compress(panel, 30)
    panel.legend()
    return figure


class _StartAxis:
    """Starts in masses, with milliseconds along the top; or in milliseconds alone, where there is no mass."""

    def __init__(self, scan: ScanFindings) -> None:
        self._starts = scan.starts
        furthest = max((start.place for start in scan.starts), key=lambda place: abs(place.start_ms))
        self._is_in_masses = bool(furthest.start_mass)
        self.milliseconds = furthest.start_ms / furthest.start_mass if furthest.start_mass else 1.0

    def position(self, place: Place) -> float:
        return place.start_mass or 0.0 if self._is_in_masses else place.start_ms

    def series(self, name: str) -> tuple[list[float], list[ModeFinding]]:
        own = [start for start in self._starts if name in start.modes]
        return [self.position(start.place) for start in own], [start.modes[name] for start in own]

    def label(self, bottom: Axes, top: Axes) -> None:
        bottom.set_xlabel("start $[M]$" if self._is_in_masses else "start [ms]")
        if self._is_in_masses:
            both_ways = (lambda mass: mass * self.milliseconds), (lambda time: time / self.milliseconds)
            top.secondary_xaxis("top", functions=both_ways).set_xlabel("start [ms]")


@styled
def decay(found: Mapping[str, Any] | ScanFindings, *, modes: list[str] | None = None, ax: Axes | None = None) -> Figure:
    """Each mode's amplitude against the start, in strain, beside the band that its decay from one start predicts.

    Args:
        found: what `findings()` returns for a scan.
        modes: those to show, each in a panel. By default, the first four.
        ax: Matplotlib axes, to draw only the last in. By default a new figure is made.

    Returns:
        The figure.
    """
    scan = _scan_in(found)
    axis = _StartAxis(scan)
    names = modes or list(scan.modes)[:4]
    if ax:
        names = names[-1:]
    figure, (row,) = panels(ax, 1, len(names), 5.4 if len(names) == 1 else 4.0, 3.8)
    for panel, (name, colour) in zip(row, coloured(names), strict=True):
        starts, own = axis.series(name)
        points = [mode.decay for mode in own if mode.decay]
        measured = _quantiles([each.measured for each in points])
        exponent = power_of_ten(measured[1])
        low, median, high = measured / 10.0**exponent
        least, _, most = _quantiles([each.predicted for each in points]) / 10.0**exponent
        band(panel, np.array(starts), least, most, colour, label="predicted")
        panel.errorbar(starts, median, [median - low, high - median], fmt=".", color=colour, label="measured")
        anchor = axis.position(scan.modes[name].decay_from)
        panel.plot(anchor, median[starts.index(anchor)], "o", color=TRUTH, markerfacecolor="none", markersize=10)
        # A decay is then a straight line, and the axis holds the whole band, which can span many decades.
        ends = np.concatenate([low, high, least, most])
        panel.set(yscale="log", ylim=(ends[ends > 0].min() / 1.5, 1.5 * ends.max()))
        panel.minorticks_off()
        if panel.get_ylim()[1] < 3000 * panel.get_ylim()[0]:  # The label has a power of ten already.
            panel.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            panel.yaxis.set_major_formatter("{x:g}")
        panel.set_ylabel(label(AMPLITUDE.of(name), exponent))
        axis.label(panel, panel)
    row[0].legend(loc="best")
    return figure


def _quantiles(by_start: list[Interval]) -> np.ndarray:
    """Of shape (the 5%, 50% and 95% points, starts)."""
    return np.array([[each.q05, each.median, each.q95] for each in by_start]).T


def _outcome_of(results: Sequence[Any]) -> Outcome:
    """The one that is given, or else their comparison."""
    if len(results) == 1:
        return as_outcome(results[0], "result")
    return of_records(records_of(results), [""] * len(results))


def _compared(outcome: Outcome) -> Comparison:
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
    outcome = _outcome_of(results)
    if isinstance(outcome, StudyRecord) and outcome.family == CALIBRATION_FAMILY:
        return _calibration(study_of(outcome, CALIBRATION_FAMILY), ax)
    comparison = _compared(outcome)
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
    for (text, curve), colour in coloured(curves.items()):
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
    matrix = _compared(_outcome_of(results)).mean_distance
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
    outcome = _outcome_of(results)
    runs = outcome.done if isinstance(outcome, StudyRecord) else _compared(outcome).runs
    alike = np.flatnonzero(column(runs, "data_id") == runs[0]["data_id"])
    figure, ((panel,),) = panels(ax, height=3.2)
    values, errors = (column(runs, key)[alike] for key in ("ln_evidence", "ln_evidence_error"))
    panel.errorbar(alike + 1, values, errors, fmt="o", color=COLOURS[0], capsize=3, markersize=4)
    panel.set(xlabel="run", ylabel=r"$\ln\mathcal{Z}$", xlim=(0.5, len(runs) + 0.5))
    _number_runs(panel.xaxis, len(runs), labels)
    panel.ticklabel_format(axis="y", useOffset=False)
    return figure
