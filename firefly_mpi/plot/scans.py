"""Figures against the start time."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from firefly_mpi.plot.corner_library import corner
from firefly_mpi.plot.corners import LEVELS
from firefly_mpi.plot.style import TRUTH, Axis, Drawing, colours, label, panels
from firefly_mpi.results.study import Row, Study

_MOST_CONTOURS = 12


def _by_modes(study: Study) -> dict[str, list[Row]]:
    ordered = sorted(study.done, key=lambda row: row["start"])
    return {
        modes: [row for row in ordered if row["modes"] == modes]
        for modes in dict.fromkeys(r["modes"] for r in study.done)
    }


def _start_label(study: Study) -> str:
    return "start [s]" if study.config["segment"]["start_unit"] == "seconds" else r"start $[M]$"


def _column(rows: list[Row], key: str) -> np.ndarray:
    return np.array([row.get(key, np.nan) for row in rows])


def remnant_contour(panel: Any, x: np.ndarray, y: np.ndarray, colour: Any, **style: Any) -> None:
    """The paper's 2σ contour, drawn over the samples' own range. The caller sets the panel's limits."""
    ranges = [np.quantile(values, [0.0005, 0.9995]) for values in (x, y)]
    hidden = {"plot_datapoints": False, "plot_density": False, "no_fill_contours": True}
    line = {"colors": [colour], "linewidths": 1.3} | style
    corner.hist2d(
        x, y, bins=40, range=ranges, smooth=1.0, levels=LEVELS[2:3], ax=panel, quiet=True, contour_kwargs=line, **hidden
    )


def _remnant_plot(study: Study) -> Drawing:
    sets = _by_modes(study)
    figure, (row_of_panels,) = panels(1, len(sets), 5.4 if len(sets) == 1 else 4.2, 4.2, sharex=True, sharey=True)
    starts = _column(study.done, "start")
    shades = ScalarMappable(Normalize(starts.min(), max(starts.max(), starts.min() + 1e-12)), colormaps["viridis"])
    mass, extents = Axis("final_mass", _column(study.done, "final_mass_median")), []
    for panel, (modes, rows) in zip(row_of_panels, sets.items(), strict=True):
        for index in np.unique(np.linspace(0, len(rows) - 1, _MOST_CONTOURS).round().astype(int)):
            samples = study.posterior(rows[index]["member"])
            x, y = mass(samples["final_mass"]), samples["final_spin"]
            remnant_contour(panel, x, y, shades.to_rgba(rows[index]["start"]))
            extents.append(np.quantile([x, y], [0.004, 0.996], axis=1))
        if "final_mass_injected" in rows[0]:
            panel.plot(
                mass(rows[0]["final_mass_injected"]),
                rows[0]["final_spin_injected"],
                "+",
                color=TRUTH,
                markersize=12,
                zorder=9,
            )
        panel.set(title=modes, xlabel=mass.label)
    points = np.vstack([*extents, *(line.get_xydata() for line in row_of_panels[0].lines)])
    low, high = points.min(axis=0) - 0.04 * np.ptp(points, axis=0), points.max(axis=0) + 0.04 * np.ptp(points, axis=0)
    row_of_panels[0].set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), ylabel=label("final_spin"))
    figure.colorbar(shades, ax=row_of_panels, label=_start_label(study))
    caption = (
        f"The 86.5% region of mass and spin, for up to {_MOST_CONTOURS} starts. A cross marks any injected remnant."
    )
    return Drawing("remnant", caption, figure)


def _amplitudes_plot(study: Study) -> Drawing:
    sets = _by_modes(study)
    figure, (row_of_panels,) = panels(1, len(sets), 6.4 if len(sets) == 1 else 4.4, 4.0, sharey=True)
    names = list(
        dict.fromkeys(k[:-7] for row in study.done for k in row if k.startswith("amp_") and k.endswith("_median"))
    )
    palette = dict(zip(names, colours(len(names)), strict=True))
    for panel, (modes, rows) in zip(row_of_panels, sets.items(), strict=True):
        starts = _column(rows, "start")
        for name in [name for name in names if f"{name}_median" in rows[0]]:
            panel.fill_between(
                starts,
                _column(rows, f"{name}_q05"),
                _column(rows, f"{name}_q95"),
                color=palette[name],
                alpha=0.18,
                linewidth=0,
            )
            panel.semilogy(starts, _column(rows, f"{name}_median"), ".-", color=palette[name])
            panel.semilogy(
                starts, _column(rows, f"{name}_injected"), "--", color=palette[name], linewidth=0.9, scaley=False
            )
        panel.set(title=modes, xlabel=_start_label(study))
    ends = np.concatenate([_column(study.done, f"{name}_{end}") for name in names for end in ("q05", "q95")])
    row_of_panels[0].set(ylabel="amplitude at the start", ylim=(np.nanmin(ends) / 1.5, np.nanmax(ends) * 1.5))
    figure.legend(
        handles=[Line2D([], [], color=palette[name], label=label(name)) for name in names], loc="outside right upper"
    )
    return Drawing("amplitudes", "Each amplitude's median and 90% interval. Dashed lines are injected values.", figure)


def _bayes_plot(study: Study) -> Drawing:
    sets, between = _by_modes(study), any("ln_bayes_factor_modes" in row for row in study.rows)
    figure, grid = panels(1 + between, 1, sharex=True)
    for (modes, rows), colour in zip(sets.items(), colours(len(sets)), strict=True):
        starts, style = _column(rows, "start"), {"fmt": ".-", "color": colour, "linewidth": 1.1}
        grid[0, 0].errorbar(
            starts, _column(rows, "ln_bayes_factor"), _column(rows, "ln_evidence_error"), label=modes, **style
        )
        if between:
            grid[1, 0].errorbar(
                starts, _column(rows, "ln_bayes_factor_modes"), _column(rows, "ln_bayes_factor_modes_error"), **style
            )
    for panel, key, other in zip(
        grid[:, 0], ("ln_bayes_factor", "ln_bayes_factor_modes"), ("noise", study.rows[0]["modes"]), strict=False
    ):
        values = _column(study.done, key)
        panel.set_ylabel(rf"$\ln\mathcal{{B}}$ against {other}")
        if np.nanmin(values) < 10:
            panel.axhline(0, color="0.6", linewidth=0.7)
        if np.nanmax(np.abs(values)) > 30 * max(np.nanmin(np.abs(values)), 3):
            panel.set_yscale("symlog", linthresh=10)
    grid[0, 0].legend()
    grid[-1, 0].set_xlabel(_start_label(study))
    caption = (
        "Each Bayes factor compares two hypotheses about one segment; evidences of different starts do not compare."
    )
    return Drawing("bayes_factors", caption, figure)


def drawings(study: Study) -> Iterator[Drawing]:
    if all("final_mass_median" in row and "final_spin_median" in row for row in study.done):
        yield _remnant_plot(study)
    yield _amplitudes_plot(study)
    yield _bayes_plot(study)
