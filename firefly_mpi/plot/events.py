"""Figures of what many analyses add up to: an event, several events, a background and a forecast."""

import math
from collections.abc import Mapping
from itertools import product
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from firefly_mpi.errors import InputError, PathLike
from firefly_mpi.findings import phrases
from firefly_mpi.findings.deciding import FOUND_PROBABILITY, HINT_PROBABILITY
from firefly_mpi.findings.records import AreaLaw
from firefly_mpi.findings.topics.forecast import USUALLY, ForecastFindings
from firefly_mpi.physics.parameters import DELTA_TAU, FINAL_MASS, FINAL_SPIN, HORIZON_AREA, Parameter, mode_symbol
from firefly_mpi.plot.posteriors import Samples, heights_that_hold, remnant, span
from firefly_mpi.plot.signals import waveform
from firefly_mpi.plot.style import (
    COLOURS,
    TRUTH,
    Sheet,
    as_text,
    assessment_of,
    band,
    coloured,
    colours,
    compress,
    label,
    panels,
    point_beyond,
    power_of_ten,
    styled,
    symbol,
)
from firefly_mpi.results.assessment import (
    THRESHOLDS,
    Assessment,
    Background,
    Catalogue,
    Combination,
    Forecast,
    Spectroscopy,
    count_interval,
)
from firefly_mpi.results.record import Record

# A mode gets a curve if it is this probable at any start after the peak.
_LEAST_PROBABILITY, _MOST_CURVES = 0.4, 5
_LOOKS = list(product(("-", "--", ":"), COLOURS[:-1]))
_INCHES_PER_LEGEND_ROW = 0.22
# The interval of one draw in n reaches down to 0.05 / n.
_BELOW_THE_LAST = 0.04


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
        if legend := panel["remnant"].get_legend():  # The regions lie along the diagonal.
            legend.set_loc("lower right")
    if probabilities:
        _probability_bars(panel["modes"], probabilities)
    return figure


def _loudest(fit: Record) -> str:
    """The detector whose whitened data have the greatest sample."""
    peaks = {name: np.abs(each.whitener.whiten(each.strain)).max() for name, each in fit.dataset.segments.items()}
    return max(peaks, key=peaks.__getitem__)


def _probability_bars(panel: Axes, by_mode: Mapping[str, float]) -> None:
    panel.barh(list(by_mode), list(by_mode.values()), color=COLOURS[0], height=0.7)
    for verdict, threshold in (("hint", HINT_PROBABILITY), ("found", FOUND_PROBABILITY)):
        panel.axvline(threshold, color="0.45", linewidth=0.8, linestyle=":")
        panel.text(threshold - 0.01, 0.02, verdict, transform=panel.get_xaxis_transform(), ha="right", fontsize=10)
    panel.set(xlim=(0, 1.02), ylim=(max(len(by_mode), 3) - 0.4, -0.6), xlabel="probability that the mode is needed")
    panel.tick_params(axis="y", length=0, labelsize=10)


@styled
def census(result: Spectroscopy | PathLike, *, ax: Axes | None = None) -> Figure:
    """The census at every start: ln B for any mode beside 220, and the probability that each such mode is needed.

    The headline is the dot. Its bar and the shading are the 90% intervals that the peak's uncertainty gives it.

    Args:
        result: an event's whole analysis, or the path of its folder.
        ax: Matplotlib axes, to draw only ln B in. By default a new figure is made.

    Returns:
        The figure.
    """
    event = assessment_of(result, Spectroscopy).findings
    if event.sweep is None:
        raise InputError(
            "this analysis has no census at every start. It takes a confirmed ringdown, and spectroscopy.sweep > 0."
        )
    sweep, headline = event.sweep, event.place.start_mass
    starts = np.array(sweep.start_mass)
    figure, grid = panels(ax, 2, height=2.9, sharex=True)
    top = grid[0, 0]
    top.plot(starts, sweep.ln_bayes_factor, color=COLOURS[0], linewidth=1.3, label="at every start")
    top.plot(headline, event.headline.census.ln_bayes_factor, "o", color=TRUTH, label="the headline")
    top.axhline(0, color="0.6", linewidth=0.7)
    if peak := sweep.peak_band:
        top.vlines(headline, *peak.ln_bayes_factor, color=TRUTH, linewidth=1.3, label="its 90% interval")
        top.axvspan(*peak.start_in_masses, color="0.88", zorder=0, label="the peak's uncertainty")
        for panel in grid[1:, 0]:
            panel.axvspan(*peak.start_in_masses, color="0.88", zorder=0)
    top.set_ylabel(r"$\ln\mathcal{B}$ for any further mode")
    compress(top, 15)
    top.legend(loc="best", frameon=True, edgecolor="none")
    if ax is None:
        _probabilities(grid[1, 0], starts, sweep.probabilities)
    grid[-1, 0].set_xlabel("start after the peak $[M]$")
    top.set_xmargin(0)
    grid[-1, 0].set_xmargin(0)
    return figure


def _probabilities(panel: Axes, starts: np.ndarray, by_mode: Mapping[str, list[float]]) -> None:
    is_late = starts >= min(0, starts[-1])
    greatest = {mode: float(np.max(np.array(curve)[is_late])) for mode, curve in by_mode.items()}
    ranked = sorted(by_mode, key=lambda mode: -greatest[mode])[:_MOST_CURVES]
    shown = [mode for mode in by_mode if mode == ranked[0] or (mode in ranked and greatest[mode] >= _LEAST_PROBABILITY)]
    for mode in (each for each in by_mode if each not in shown):
        panel.plot(starts, by_mode[mode], color="0.7", linewidth=0.6, zorder=1)
    for mode, colour in zip(shown, colours(len(shown) + 1)[1:], strict=True):
        panel.plot(starts, by_mode[mode], color=colour, linewidth=1.3, label=mode)
    if len(shown) < len(by_mode):
        panel.plot([], [], color="0.7", linewidth=0.6, label="the others")
    panel.set(ylabel="probability that it is needed", ylim=(-0.02, 1.02))
    panel.legend(loc="best")


@styled
def areas(result: Spectroscopy | PathLike, *, ax: Axes | None = None) -> Figure:
    """The horizons' area before the merger, and the remnant's by the ringdown, in squared solar masses.

    Where the strain gave both, a second panel shows each against the time at which its data are cut.

    Args:
        result: an event's whole analysis, or the path of its folder.
        ax: Matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The figure.
    """
    found = assessment_of(result, Spectroscopy)
    law = found.findings.area_law
    if law is None:
        raise InputError("this analysis has no areas: its inspiral is too faint, and it has no samples of the binary.")
    figure, (row,) = panels(ax, columns=2 if law.by_end else 1, width=5.6)
    origin = "inspiral" if law.is_test else "IMR posterior"
    exponent = power_of_ten(found.arrays["area/after"])
    for when, text, colour in (("before", f"before ({origin})", COLOURS[1]), ("after", "after (ringdown)", COLOURS[0])):
        values = found.arrays[f"area/{when}"] / 10.0**exponent
        row[0].stairs(*np.histogram(values, 40, span(values), density=True), color=colour, linewidth=1.3, label=text)
    row[0].set(xlabel=label(HORIZON_AREA, exponent), ylabel="probability density")
    row[0].legend()
    if len(row) > 1:
        _areas_by_cut(row[1], law, found.findings.place.start_mass, exponent)
    return figure


def _areas_by_cut(panel: Axes, law: AreaLaw, start_mass: float | None, exponent: int) -> None:
    """The cuts stand side by side, since their times span two decades."""
    cuts = [*law.by_end, *law.by_start]
    for place, cut in enumerate(cuts):
        low, median, high = np.array([cut.area.q05, cut.area.median, cut.area.q95]) / 10.0**exponent
        colour = COLOURS[1] if place < len(law.by_end) else COLOURS[0]
        is_quoted = any(math.isclose(cut.cut_mass, each or 0, abs_tol=1e-5) for each in (law.end_mass, start_mass))
        panel.vlines(place, low, high, color=colour, linewidth=1.3)
        panel.plot(place, median, "o", color=colour, markerfacecolor=colour if is_quoted else "white")
        panel.annotate(
            rf"${cut.significance:.1f}\sigma$", (place, high), (0, 3), textcoords="offset points", ha="center"
        )
    panel.axvline(len(law.by_end) - 0.5, color="0.7", linewidth=0.6)
    panel.set_xticks(range(len(cuts)), [f"${each.cut_mass:.3g}$" for each in cuts])
    panel.set(xlabel="the inspiral's end, or the ringdown's start $[M]$", ylabel=label(HORIZON_AREA, exponent))
    panel.margins(0.08, 0.12)


@styled
def population(result: Combination | PathLike, *, ax: Axes | None = None) -> Figure:
    """For each parameter: the events' likelihoods with the common value, and the population's 50% and 90% regions.

    Args:
        result: a combination, or the path of its file or folder.
        ax: Matplotlib axes, to draw only the first parameter's population in. By default a new figure is made.

    Returns:
        The figure.
    """
    found = assessment_of(result, Combination)
    symbols = found.findings.symbols
    figure, grid = panels(ax, len(symbols), 2, 4.8, 3.6)
    for row, name, null in zip(grid, symbols, found.findings.null, strict=False):
        text = symbol(Parameter(name, symbols[name]))
        means, widths, shares = (found.arrays[f"{name}/{key}"] for key in ("mu", "sigma", "population"))
        density = shares / np.outer(*(np.r_[0.5, np.ones(len(axis) - 2), 0.5] for axis in (means, widths)))
        heights = heights_that_hold([0.9, 0.5], density, shares)
        row[-1].contourf(means, widths, density.T, [*heights, 2 * density.max()], colors=["#bcd9ea", "#6fb0d4"])
        row[-1].contour(means, widths, density.T, heights, colors=[COLOURS[0]], linewidths=0.8)
        row[-1].set(xlabel=rf"$\mu$ of {text}", ylabel=rf"$\sigma$ of {text}")
        if null is not None:
            row[-1].plot(null, 0, "+", color=TRUTH, markersize=14, clip_on=False, label="general relativity")
            row[-1].legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0)
        if ax is None:
            _likelihoods(row[0], found, name)
            row[0].set(xlabel=text, ylabel="likelihood, over its greatest", ylim=(0, 1.05))
            if null is not None:
                row[0].axvline(null, color=TRUTH, linewidth=0.7)
    if ax is None:
        handles, names = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles, names, loc="outside lower center", ncols=3)
        figure.set_figheight(figure.get_figheight() + _INCHES_PER_LEGEND_ROW * math.ceil(len(names) / 3))
    return figure


def _likelihoods(panel: Axes, found: Combination, name: str) -> None:
    """An event has one look in every panel. Where there are too many for that, those that weigh least are grey."""
    events = found.findings.events
    names = [event.label for event in events]
    if len({PurePath(path).parent for path in names}) == 1:  # A folder that all share tells none apart.
        names = [PurePath(path).name or path for path in names]
    by_weight = sorted(range(len(events)), key=lambda at: -max(events[at].share.values()))
    looks = dict(zip(sorted(by_weight[: len(_LOOKS)]), _LOOKS, strict=False))
    for at, (values, likelihood) in enumerate(found.arrays[f"{name}/events"]):
        style: dict[str, Any] = {"color": "0.75", "linewidth": 0.6, "zorder": 1}
        if at in looks:
            dashes, colour = looks[at]
            style = {"color": colour, "linestyle": dashes, "linewidth": 1.1, "label": as_text(names[at])}
        panel.plot(values, likelihood / likelihood.max(), **style)
    if others := len(events) - len(looks):
        panel.plot([], [], color="0.75", linewidth=0.6, label=f"{others} more, of less weight")
    values, common = found.arrays[f"{name}/common"][:, 1:-1]
    panel.plot(values, common / common.max(), color=TRUTH, linewidth=2.2, label="common value")


@styled
def catalogue(result: Catalogue | PathLike, *, ax: Axes | None = None) -> Figure:
    """Each event's remnant to quote: the medians and 90% intervals of its mass, in solar masses, and its spin.

    Args:
        result: a catalogue, or the path of its folder.
        ax: Matplotlib axes, to draw only the masses in. By default a new figure is made.

    Returns:
        The figure.
    """
    findings = assessment_of(result, Catalogue).findings
    events, done = findings.events, findings.done
    height = 1.0 + 0.3 * max(len(events), 3)
    figure, (row,) = panels(ax, 1, 2, 3.4, height, sharey=True)
    for panel, quantity in zip(row, (FINAL_MASS, FINAL_SPIN), strict=False):
        for place, name in enumerate(events):
            own = done[name].quoted_remnant.get(quantity.name) if name in done else None
            if own and own.is_measured:
                panel.hlines(place, own.q05, own.q95, color=COLOURS[0], linewidth=1.5)
                panel.plot(own.median, place, "o", color=COLOURS[0], markersize=5)
            else:
                lacking = "no remnant" if name in done else "failed"
                why = own.text() if own else lacking
                panel.text(0.5, place, why, transform=panel.get_yaxis_transform(), ha="center", va="center")
        panel.set_xlabel(label(quantity))
    row[0].set_yticks(range(len(events)), [as_text(name) for name in events])
    row[0].set_ylim(max(len(events), 1) - 0.5, -0.5)
    return figure


@styled
def background(result: Background | PathLike, *, ax: Axes | None = None) -> Figure:
    """The false-alarm probability against ln B, with the event's value, and the chance of a detection.

    Args:
        result: a background, or the path of its file or folder.
        ax: Matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The figure.
    """
    found = assessment_of(result, Background)
    findings = found.findings
    draws = np.sort(found.arrays["background"])
    loud = np.sort(found.arrays["foreground"])
    figure, ((panel,),) = panels(ax, height=4.2)
    ranks = np.unique(np.geomspace(1, len(draws), 300).round().astype(int))
    trials = min(len(draws), findings.alarms.independent_segments or len(draws))
    shares = ranks / len(draws)
    low, high = count_interval(shares * trials, trials)
    band(panel, draws[-ranks], low, high, COLOURS[0])
    panel.semilogy(draws[-ranks], shares, color=COLOURS[0], label=f"{findings.smaller} in the data")
    # A loud event lies so far out that the draws would shrink to a line.
    reach = 4 * np.ptp(draws)
    shown = np.clip(findings.ln_bayes_factor, draws[0] - reach, draws[-1] + reach)
    left = min(draws[0], shown - 0.02 * np.ptp(draws))
    right = max(draws[-1], shown)
    grid = np.linspace(left, right + 0.08 * (right - left), 200)
    detected = 1 - np.searchsorted(loud, grid) / len(loud)
    panel.semilogy(grid, detected, "--", color=COLOURS[1], label=f"{findings.larger} in the data")
    panel.axvline(findings.ln_bayes_factor, color=TRUTH, label=f"the event: {findings.ln_bayes_factor:.2f}")
    if findings.alarms.independent_segments:
        panel.axhspan(1e-300, 1 / (trials + 1), color="0.92", zorder=0, label="beyond the recording's reach")
    for name, probability in THRESHOLDS.items():
        if probability > shares[0]:
            panel.axhline(probability, color="0.7", linewidth=0.6)
            panel.text(1.01, probability, name, transform=panel.get_yaxis_transform(), va="center", fontsize=10)
    panel.set(xlim=(grid[0], grid[-1]), ylim=(_BELOW_THE_LAST * shares[0], 1.3))
    point_beyond(panel, findings.ln_bayes_factor)
    panel.set_xlabel(rf"$\ln\mathcal{{B}}$ for {findings.larger} against {findings.smaller}")
    panel.set_ylabel("share of draws at least as large")
    panel.legend(loc="lower left", frameon=True, framealpha=0.9, edgecolor="none")
    return figure


@styled
def forecast(result: Assessment | PathLike, *, ax: Axes | None = None) -> Figure:
    """Against the SNR: the chance of finding each mode, and the width and the bias of each parameter.

    Args:
        result: a forecast, or the path of its file or folder.
        ax: Matplotlib axes, to draw only the chances in. By default a new figure is made.

    Returns:
        The figure.
    """
    outcome = assessment_of(result, Forecast)
    found = outcome.findings
    figure, grid = panels(ax, columns=1 + bool(found.parameter_names), width=5.6, height=4)
    palette = dict(coloured(found.snr_needed) + coloured(found.shown_modes))
    _draw_chances(grid[0, 0], found, palette)
    for panel in grid[0, 1:]:
        _draw_widths(panel, found, outcome.config["segment"]["reference_mass"], palette)
    for panel in grid[0]:
        snrs = [row.snr for row in found.rows]
        panel.set(xscale="log", xlabel="SNR")
        panel.set_xticks(snrs, [f"{snr:g}" for snr in snrs])
        panel.tick_params(axis="x", which="minor", labelbottom=False)
        panel.legend(loc="upper left", bbox_to_anchor=(1, 1), handlelength=1.6)
    return figure


def _draw_chances(panel: Axes, found: ForecastFindings, palette: Mapping[str, str]) -> None:
    for mode in found.shown_modes:
        points = [(row.snr, row.modes[mode].chance, row.modes[mode].error) for row in found.rows]
        colour = palette[mode]
        snrs, chances, errors = np.transpose(points)
        panel.errorbar(snrs, chances, errors, fmt="o", color=colour, markersize=4, label=f"${mode_symbol(mode)}$")
        if needed := found.snr_needed[mode]:
            panel.plot(needed, USUALLY, "*", color=colour, markersize=11)
            points.append((needed, USUALLY, 0.0))
        panel.plot(*np.transpose(sorted(points))[:2], color=colour, linewidth=1, alpha=0.6)
    panel.axhline(USUALLY, color="0.6", linewidth=0.8, zorder=0)
    panel.set(ylabel="chance of finding the mode", ylim=(-0.04, 1.04))


def _draw_widths(panel: Axes, found: ForecastFindings, mass: float, palette: Mapping[str, str]) -> None:
    """A deviation has its mode's colour, and the remnant's parameters are grey."""
    for name in found.parameter_names:
        unit = mass if name == FINAL_MASS.name else 1.0
        measured = {row.snr: row.parameters[name] for row in found.rows if name in row.parameters}
        colour = palette.get(name.rpartition("_")[2], "0.1" if name == FINAL_MASS.name else "0.55")
        style = "s--" if name.startswith(DELTA_TAU.name) else "o-"
        widths = [own.width / unit for own in measured.values()]
        panel.plot(list(measured), widths, style, color=colour, markersize=4, label=phrases.symbol(name).latex())
        biases = {snr: abs(own.bias) / unit for snr, own in measured.items() if own.bias is not None}
        panel.plot(list(biases), list(biases.values()), "+" if "--" in style else "x", color=colour)
    panel.set(yscale="log", ylabel="width of the 90% interval, and bias")
