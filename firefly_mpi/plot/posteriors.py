"""Posteriors as credible regions: of all the parameters, of the remnant, and of free sinusoids."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from firefly_mpi._util.smoothing import smoothed
from firefly_mpi.errors import InputError, PathLike, UnknownName, WrongType
from firefly_mpi.findings.phrases import time_unit
from firefly_mpi.findings.records import unwrapped
from firefly_mpi.physics.components.sinusoids import free_sinusoids
from firefly_mpi.physics.modes import MAX_SPIN, parse_mode
from firefly_mpi.physics.parameters import (
    AMPLITUDE,
    DAMPING_TIME,
    DELTA_F,
    DELTA_TAU,
    FINAL_MASS,
    FINAL_SPIN,
    FREQUENCY,
    Parameter,
)
from firefly_mpi.physics.spectra.kerr import Kerr
from firefly_mpi.plot.studies import column, rows_by_modes, start_label
from firefly_mpi.plot.style import (
    TRUTH,
    Sheet,
    as_text,
    coloured,
    label,
    legend_labels,
    panels,
    point_beyond,
    power_of_ten,
    some,
    study_of,
    styled,
    symbol,
)
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.comparison import Comparison
from firefly_mpi.results.loading import as_outcome, as_record
from firefly_mpi.results.record import Record, quoted_names
from firefly_mpi.results.study import SCAN_FAMILY, StudyRecord

_INCHES_PER_PANEL, _MARGIN_INCHES, _BINS = 1.5, 1.0, 36
MOST_OVERLAID, MOST_STARTS = 8, 12
_NO_REMNANT = "a remnant is drawn from final_mass and final_spin, and one of the results lacks them."
KERR_MODES = ("220", "221", "210", "330", "440")
_GREY = "0.35"
_CELLS = 72
# In a density, no sample counts more often than this share of the distinct samples do.
_USUAL_REPEATS = 0.98
Samples = Mapping[str, np.ndarray]
Span = tuple[float, float]


def span(values: np.ndarray, truth: float | None = None) -> Span:
    """All the samples but a few far outliers, and the true value unless it is very far from them."""
    least, low, high, greatest = np.quantile(values, [0, 0.003, 0.997, 1])
    low, high = max(low - 0.15 * (high - low), least), min(high + 0.15 * (high - low), greatest)
    if truth is not None and not low <= truth <= high and low - 3 * (high - low) < truth < high + 3 * (high - low):
        low, high = min(low, truth - 0.04 * (high - low)), max(high, truth + 0.04 * (high - low))
    return (float(low), float(high)) if high > low else (float(low) - 0.5, float(high) + 0.5)


def _regions(
    panel: Axes, x: np.ndarray, y: np.ndarray, levels: Sequence[float], colour: Any, opacity: float = 0
) -> None:
    """Outline the smallest regions that hold these shares of the samples, and fill them if they have an `opacity`.

    They are highest-density regions (Hyndman, Am. Stat. 50, 120, 1996), of a kernel density whose width follows Scott's
    rule (Multivariate Density Estimation, 1992). Resampling repeats a draw of great weight, which would make an island.
    So the width is for the effective number of samples, and the density caps the repeats. The shares count them all.
    """
    spans = np.array([span(x), span(y)])
    in_cells = (np.array([x, y]) - spans[:, :1]) / np.diff(spans) * _CELLS
    _, first, repeats = np.unique(in_cells[0] + np.pi * in_cells[1], return_index=True, return_counts=True)
    counts, capped = (
        np.histogram2d(x[first], y[first], _CELLS, spans, weights=weights)[0]
        for weights in (repeats, np.minimum(repeats, np.quantile(repeats, _USUAL_REPEATS)))
    )
    effective = len(x) ** 2 / np.sum(repeats**2)
    # The kernel leans as the samples do, and is sized by their core, so that a far peak does not blur the main one.
    core = np.clip(in_cells, *np.quantile(in_cells, [0.05, 0.95], axis=1)[:, :, None])
    density = smoothed(capped, np.cov(core) * effective ** (-1 / 3) + 0.5 * np.eye(2), "rescale")
    heights = heights_that_hold(levels, density, counts / len(x))
    # The outermost cells are stretched to the edges, where a region then ends.
    grids = [np.r_[low, low + (np.arange(_CELLS) + 0.5) * (high - low) / _CELLS, high] for low, high in spans]
    surface = np.pad(density, 1, mode="edge").T
    if opacity:
        shades = [to_rgba(colour, alpha) for alpha in np.linspace(0, opacity, len(heights) + 1)[1:]]
        panel.contourf(*grids, surface, [*heights, 2 * surface.max()], colors=shades)
    panel.contour(*grids, surface, heights, colors=[colour], linewidths=0.8 if opacity else 1.2)


def heights_that_hold(levels: Sequence[float], density: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The rising heights of a density on a grid, above which its cells' `shares` add up to these levels."""
    order = np.argsort(-density, axis=None)
    last = np.searchsorted(np.cumsum(shares.ravel()[order]), levels)
    return np.unique(density.ravel()[order[np.minimum(last, len(order) - 1)]])


def _fit_to_regions(row: Sequence[Axes], bounds: Span) -> None:
    """The samples may reach much further than their regions do. The vertical axis keeps within its `bounds`."""
    outlines = [path.vertices for panel in row for each in panel.collections for path in each.get_paths()]
    points = np.vstack([*outlines, *(line.get_xydata() for line in row[0].lines)])
    least, most = points.min(axis=0), points.max(axis=0)
    margin = np.where(most > least, 0.08 * (most - least), 0.01 * most)
    low = np.where(least >= 0, np.maximum(least - margin, 0), least - margin)
    high = most + margin
    row[0].set(xlim=(low[0], high[0]), ylim=np.clip([low[1], high[1]], *bounds))


@dataclass(frozen=True)
class _Scale:
    """A phase is centred on the samples it is `like`; other values are in units of 10^`exponent`, or logarithms."""

    quantity: Parameter
    like: np.ndarray
    exponent: int = 0
    is_logarithmic: bool = False

    @property
    def label(self) -> str:
        return rf"$\log_{{10}}$ {symbol(self.quantity)}" if self.is_logarithmic else label(self.quantity, self.exponent)

    def __call__(self, values: Any) -> Any:
        if self.is_logarithmic:
            return np.log10(np.maximum(values, 1e-300))
        return unwrapped(self.quantity.period, values, self.like) / 10.0**self.exponent


def _columns(given: Any) -> Samples:
    """Of a result, or of a plain table."""
    if hasattr(given, "keys"):
        return {name: np.asarray(values) for name, values in dict(given).items()}
    record = as_record(given, "each of the results")
    return record.posterior | record.derived


def _deviations_among(names: Sequence[str]) -> dict[str, Parameter]:
    """Plain samples come without symbols, so their names must tell."""
    guesses = [family.of(str(name).rpartition("_")[2]) for name in names for family in (DELTA_F, DELTA_TAU)]
    return {each.name: each for each in guesses if each.name in names}


class _Posteriors:
    """The sets of samples in any mixture of results, comparisons, studies and plain tables."""

    def __init__(self, given: Sequence[Any]) -> None:
        self.samples: list[Samples] = []
        self.free: list[list[str]] = []
        self.quantities: dict[str, Parameter] = {each.name: each for each in (FINAL_MASS, FINAL_SPIN)}
        self.truth: dict[str, float] = {}
        for each in some(given):
            self._add(each)

    def _add(self, given: Any) -> None:
        if hasattr(given, "keys"):
            self.samples.append(_columns(given))
            self.free.append(list(self.samples[-1]))
            self.quantities = _deviations_among(self.free[-1]) | self.quantities
            return
        outcome = as_outcome(given, "each of the results")
        if isinstance(outcome, Assessment):
            raise WrongType(f"a {outcome.kind} holds no posterior of its own. Give a result.")
        self.quantities |= outcome.quantities
        if isinstance(outcome, Record):
            self.samples.append(_columns(outcome))
            self.free.append(quoted_names(outcome))
            self.truth = outcome.truth | self.truth
            return
        if isinstance(outcome, Comparison):
            sets, truth = outcome.samples[:MOST_OVERLAID], outcome.truth
        else:
            sets = [outcome.posterior(row["member"]) for row in outcome.done[:MOST_OVERLAID]]
            truth = {name: value for name in outcome.quantities if (value := outcome.done[0].get(f"{name}_injected"))}
        self.samples += sets
        self.free += map(list, sets)
        self.truth = truth | self.truth

    def scales(self, names: Sequence[str]) -> dict[str, _Scale]:
        """Each follows the first set that has the parameter.

        All amplitudes share one power of ten, that of the first. One that spans many decades is shown as a logarithm.
        """
        scales = {}
        of_amplitudes = []
        for name in names:
            values = next((samples[name] for samples in self.samples if name in samples), None)
            if values is None:
                raise UnknownName(f"no result has samples of {name!r}. Choose from: {', '.join(self.samples[0])}.")
            quantity = self.quantities.get(name, Parameter(name))
            scales[name] = _Scale(quantity, values, power_of_ten(values))
            if quantity.family == AMPLITUDE.name:
                of_amplitudes.append(scales[name].exponent)
                low, high = np.quantile(values, [0.25, 0.98])
                scales[name] = _Scale(quantity, values, of_amplitudes[0], values.min() > 0 and high > 50 * low)
        return scales


@styled
def corner(
    *results: Record | Comparison | StudyRecord | Samples | PathLike,
    parameters: Sequence[str] | None = None,
    labels: Sequence[str] | None = None,
    levels: Sequence[float] | None = None,
    truth: Mapping[str, float] | None = None,
    truth_label: str = "injected",
    figure: Figure | None = None,
) -> Figure:
    """Every parameter's marginal posterior, and the credible regions of every pair. Lines mark injected values.

    Args:
        *results: results or their paths, to overlay. A comparison or a study gives its first eight runs, and a
            dictionary or DataFrame gives samples by name, each of shape (samples,).
        parameters: the names to show, derived ones too. By default, all that are free in any result.
        labels: a name for each in the legend.
        levels: the posterior mass in each region. By default 90%, and for one result 50% too.
        truth: values to mark, by name, in place of the injected ones.
        truth_label: what the legend calls them.
        figure: an empty Matplotlib figure to draw in.

    Returns:
        The figure.
    """
    posteriors = _Posteriors(results)
    marked = posteriors.truth if truth is None else truth
    scales = posteriors.scales(parameters or list(chain.from_iterable(posteriors.free)))
    names = list(scales)
    truths = {name: scale(marked[name]) for name, scale in scales.items() if name in marked}
    shown: list[dict[str, np.ndarray]] = [{} for _ in posteriors.samples]
    spans = {}
    for name, scale in scales.items():
        for samples, own in zip(posteriors.samples, shown, strict=True):
            if np.ptp(samples.get(name, 0)):  # One that is fixed or lacking is not drawn.
                own[name] = scale(samples[name])
        columns = [own[name] for own in shown if name in own]
        spans[name] = span(np.concatenate(columns or [np.zeros(1)]), truths.get(name))
    is_alone = len(shown) == 1
    levels = levels or ((0.5, 0.9) if is_alone else (0.9,))
    side = _MARGIN_INCHES + 0.2 + _INCHES_PER_PANEL * max(len(names), 2)
    figure = figure or Sheet(figsize=(side, side))
    for row, place in np.transpose(np.tril_indices(len(names))).tolist():
        panel = _corner_panel(figure, list(scales.values()), row, place)
        x, y = names[place], names[row]
        panel.set_xlim(spans[x])
        if x != y:
            panel.set_ylim(spans[y])
        for samples, colour in coloured(shown):
            if x == y and x in samples:
                _histogram(panel, samples[x], spans[x], colour)
            elif x in samples and y in samples:
                _regions(panel, samples[x], samples[y], levels, colour, opacity=0.5 * is_alone)
        if x in truths:
            panel.axvline(truths[x], color=TRUTH, linewidth=0.7)
        if y in truths and x == y:
            point_beyond(panel, truths[x])
        elif y in truths:
            panel.axhline(truths[y], color=TRUTH, linewidth=0.7)
    handles = _handles(labels, len(shown))
    if truths:
        handles.append(Line2D([], [], color=TRUTH, linewidth=0.7, label=truth_label))
    if handles:
        figure.legend(handles=handles, loc="upper right", fontsize=min(10 + len(names), 22))
    return figure


def _handles(labels: Sequence[str] | None, count: int) -> list[Line2D]:
    return [Line2D([], [], color=colour, label=text) for text, colour in coloured(legend_labels(labels, count)) if text]


def _corner_panel(figure: Figure, axes: Sequence[_Scale], row: int, column: int) -> Axes:
    """Laid out by hand, with ticks on the outer edges alone: both are much of the time that a large figure takes."""
    margin = _MARGIN_INCHES / figure.get_figwidth()
    step = (1 - 1.2 * margin) / len(axes)
    last = len(axes) - 1
    panel = figure.add_axes((margin + column * step, margin + (last - row) * step, 0.95 * step, 0.95 * step))
    outside = -0.62 * margin / step
    for axis, index, is_shown, place in (
        (panel.xaxis, column, row == last, (0.5, outside)),
        (panel.yaxis, row, column == 0 and row > 0, (outside, 0.5)),
    ):
        axis.set_visible(bool(is_shown))
        if is_shown:
            axis.set_major_locator(MaxNLocator(4, prune="both"))
            axis.set_tick_params(labelrotation=45, labelsize=11)
            axis.set_label_text(axes[index].label, fontsize=15)
            axis.set_label_coords(*place)
    return panel


def _histogram(panel: Axes, values: np.ndarray, limits: Span, colour: str) -> None:
    # A bin across the prior's edge would look like a dip in the density.
    density, edges = np.histogram(values, _BINS, (max(limits[0], values.min()), min(limits[1], values.max())))
    panel.stairs(density / len(values) / (edges[1] - edges[0]), edges, color=colour, linewidth=1.3)


@styled
def remnant(
    *results: Record | StudyRecord | Samples | PathLike,
    labels: Sequence[str] | None = None,
    levels: Sequence[float] = (0.9,),
    ax: Axes | None = None,
) -> Figure:
    """The credible regions of the remnant's mass, in solar masses, and its spin. A cross marks an injected remnant.

    Args:
        *results: results or their paths, to overlay. A dictionary or DataFrame with `final_mass` and `final_spin`,
            each of shape (samples,), serves too. One scan alone gives a region for each of up to twelve starts, and a
            panel for each set of modes; with `ax`, for the last set.
        labels: a name for each in the legend.
        levels: the posterior mass in each region.
        ax: Matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The figure.
    """
    if len(results) == 1 and not hasattr(results[0], "keys"):
        outcome = as_outcome(results[0], "result")  # type: ignore[arg-type]
        if isinstance(outcome, StudyRecord) and outcome.family == SCAN_FAMILY:
            return _remnant_by_start(study_of(outcome, SCAN_FAMILY), levels, ax)
    posteriors = _Posteriors(results)
    if not all(FINAL_MASS.name in samples and FINAL_SPIN.name in samples for samples in posteriors.samples):
        raise UnknownName(_NO_REMNANT)
    mass = posteriors.scales([FINAL_MASS.name])[FINAL_MASS.name]
    figure, ((panel,),) = panels(ax, width=5.2, height=4.4)
    opacity = 0.5 * (len(posteriors.samples) == 1)
    for samples, colour in coloured(posteriors.samples):
        _regions(panel, mass(samples["final_mass"]), samples["final_spin"], levels, colour, opacity)
    _finish_remnant(panel, mass, posteriors.truth.get("final_mass"), posteriors.truth.get("final_spin"))
    _fit_to_regions([panel], (-1, 1))
    panel.set_ylabel(label(FINAL_SPIN))
    if handles := _handles(labels, len(posteriors.samples)):
        panel.legend(handles=[*handles, *panel.lines], loc="upper left")
    return figure


def _finish_remnant(panel: Axes, mass: _Scale, true_mass: float | None, true_spin: float | None) -> None:
    if true_mass is not None and true_spin is not None:
        panel.plot(mass(true_mass), true_spin, "+", color=TRUTH, markersize=12, zorder=9, label="injected")
    panel.set_xlabel(mass.label)


def _remnant_by_start(study: StudyRecord, levels: Sequence[float], ax: Axes | None) -> Figure:
    if not {FINAL_MASS.name, FINAL_SPIN.name} <= study.quantities.keys():
        raise UnknownName(_NO_REMNANT)
    sets = list(rows_by_modes(study).items())[-1 if ax else 0 :]
    figure, (row_of_panels,) = panels(ax, 1, len(sets), 5.4 if len(sets) == 1 else 4.2, 4.2, sharex=True, sharey=True)
    starts, medians = column(study.done, "start"), column(study.done, "final_mass_median")
    shades = ScalarMappable(Normalize(starts.min(), max(starts.max(), starts.min() + 1e-12)), "viridis")
    mass = _Scale(FINAL_MASS, medians, power_of_ten(medians))
    for panel, (modes, rows) in zip(row_of_panels, sets, strict=True):
        for index in np.unique(np.linspace(0, len(rows) - 1, MOST_STARTS).round().astype(int)):
            samples, colour = study.posterior(rows[index]["member"]), shades.to_rgba(rows[index]["start"])
            _regions(panel, mass(samples["final_mass"]), samples["final_spin"], levels, colour)
        _finish_remnant(panel, mass, rows[0].get("final_mass_injected"), rows[0].get("final_spin_injected"))
        panel.set_title(modes)
    _fit_to_regions(row_of_panels, (-1, 1))
    row_of_panels[0].set_ylabel(label(FINAL_SPIN))
    figure.colorbar(shades, ax=row_of_panels, label=start_label(study))
    return figure


@dataclass(frozen=True)
class _Oscillation:
    """Samples of a frequency in Hz, and of a damping time in seconds."""

    frequency: np.ndarray
    damping_time: np.ndarray


@styled
def sinusoids(
    *results: Record | Samples | PathLike,
    remnant: Record | Samples | PathLike | None = None,
    remnant_label: str = "the remnant",
    modes: Sequence[str | int] = KERR_MODES,
    ax: Axes | None = None,
) -> Figure:
    """The 90% region of each free sinusoid's frequency and damping time, over those of a Kerr black hole's modes.

    Args:
        *results: fits with free sinusoids, or their paths. A dictionary or DataFrame of such samples serves too.
        remnant: a result or samples with `final_mass` and `final_spin`, such as an IMR posterior's. With none, no
            Kerr modes are drawn.
        remnant_label: what the legend calls it.
        modes: the Kerr modes to draw.
        ax: Matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The figure.
    """
    free: dict[str, _Oscillation] = {}
    for number, result in enumerate(some(results), 1):
        for name, own in _free_in(_columns(result)).items():
            free[f"{name}, run {number}" if name in free else name] = own
    kerr = {} if remnant is None else _kerr_modes(_columns(remnant), modes)
    unit, per_second = time_unit(float(np.median(each.damping_time)) for each in free.values())
    figure, ((panel,),) = panels(ax, width=6.4, height=4.6)
    handles: list[Patch] = []
    for (name, own), colour in coloured(free.items()):
        _region_or_bar(panel, own.frequency, per_second * own.damping_time, colour, opacity=0.2)
        handles.append(Patch(facecolor=(colour, 0.2), edgecolor=colour, label=name))
    lowest = min(kerr, key=lambda name: float(np.median(kerr[name].frequency)), default=None)
    for name, own in kerr.items():
        _region_or_bar(panel, own.frequency, per_second * own.damping_time, _GREY, opacity=0.5)
        centre = np.median(own.frequency), per_second * np.median(own.damping_time)
        panel.plot(*centre, ".", color=TRUTH, markersize=3, label=name)
        shift, side = (-4, "right") if name == lowest else (4, "left")  # 210 lies close beside 220.
        panel.annotate(name, centre, (shift, 4), textcoords="offset points", ha=side)
    if kerr:
        handles.append(Patch(color=_GREY, alpha=0.5, label=f"Kerr modes of {as_text(remnant_label)}"))
    _fit_to_regions([panel], (0, np.inf))
    panel.set(xlabel="frequency $f$ [Hz]", ylabel=rf"damping time $\tau$ [{unit}]")
    panel.legend(handles=handles, loc="lower left", bbox_to_anchor=(0, 1), ncols=2, borderaxespad=0.2)
    return figure


def _free_in(columns: Samples) -> dict[str, _Oscillation]:
    """By what the legend calls them."""
    labels = [mode.label for mode in free_sinusoids(len(columns)) if FREQUENCY.of(mode.label).name in columns]
    if not labels:
        raise InputError("this figure is of free sinusoids, and one of the results has none. Set model.sinusoids.")
    found = {}
    for number, mode in enumerate(labels, 1):
        name = "one free sinusoid" if len(labels) == 1 else f"free sinusoid {number} of {len(labels)}"
        found[name] = _Oscillation(columns[FREQUENCY.of(mode).name], columns[DAMPING_TIME.of(mode).name])
    return found


def _kerr_modes(remnant: Samples, modes: Sequence[str | int]) -> dict[str, _Oscillation]:
    if FINAL_MASS.name not in remnant or FINAL_SPIN.name not in remnant:
        raise UnknownName("remnant: Kerr's modes follow from final_mass and final_spin, and it lacks one.")
    try:
        parsed = [parse_mode(each) for each in modes]
    except ValueError as error:
        raise InputError(f"modes: {error}.") from None
    # An IMR posterior's spin may pass the end of the Kerr table.
    is_tabulated = np.abs(remnant[FINAL_SPIN.name]) <= MAX_SPIN
    if not (parsed and is_tabulated.any()):
        return {}
    theta = {each.name: remnant[each.name][is_tabulated] for each in (FINAL_MASS, FINAL_SPIN)}
    exponents = Kerr().exponents(parsed)(theta)  # Each is 2πi f − 1/τ.
    return {
        mode.label: _Oscillation(np.abs(own.imag) / (2 * np.pi), -1 / own.real)
        for mode, own in zip(parsed, exponents.T, strict=True)
    }


def _region_or_bar(panel: Axes, x: np.ndarray, y: np.ndarray, colour: str, opacity: float) -> None:
    """With one of the two fixed it is a bar, and with both a point."""
    if np.ptp(x) and np.ptp(y):
        _regions(panel, x, y, (0.9,), colour, opacity)
    else:
        panel.plot(np.quantile(x, [0.05, 0.95]), np.quantile(y, [0.05, 0.95]), ".-", color=colour)
