"""Figures against the start of the segment."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from firefly_mpi._util.arguments import PathLike
from firefly_mpi.physics.parameters import AMPLITUDE
from firefly_mpi.plot.inputs import study_of
from firefly_mpi.plot.labels import symbol
from firefly_mpi.plot.style import band, colours, compress, panels, styled
from firefly_mpi.results.study import SCAN_FAMILY, Row, StudyRecord

# The columns that an amplitude's axis must hold.
_ENDS = ("q05", "q95", "injected")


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
        for (modes, rows), colour in zip(sets.items(), colours(len(sets)), strict=True):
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
    palette = dict(zip(names, colours(len(names)), strict=True))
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
