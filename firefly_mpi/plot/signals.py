"""The fitted signal: beside the data, and beside the noise spectrum."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from firefly_mpi.errors import InputError, PathLike, UnknownName
from firefly_mpi.findings.phrases import time_unit
from firefly_mpi.physics.parameters import DAMPING_TIME, FREQUENCY, Parameter
from firefly_mpi.plot.style import COLOURS, band, coloured, legend_labels, panels, records_of, styled
from firefly_mpi.results.record import Record, mode_waveforms, model_of

_DRAWS, _DAMPING_TIMES_SHOWN, _LEAST_SAMPLES, _MOST_SAMPLES = 150, 9, 40, 2048
# A mode is followed for this many damping times beyond the figure, as its whitening draws on later samples.
_DAMPING_TIMES_BEYOND = 30
_QUANTILES = (0.05, 0.5, 0.95)


def _of_each_mode(record: Record, family: Parameter) -> dict[str, np.ndarray]:
    """The 5%, 50% and 95% points of a quantity, for the components that have it."""
    columns = record.posterior | record.derived
    names = {label: family.of(label).name for label in model_of(record).labels}
    return {mode: np.quantile(columns[name], _QUANTILES) for mode, name in names.items() if name in columns}


def _longest_damping_time(record: Record) -> np.ndarray:
    """Its 5%, 50% and 95% points. A signal with none is shown to the segment's end."""
    if damping_times := list(_of_each_mode(record, DAMPING_TIME).values()):
        return np.max(damping_times, axis=0)
    duration = max(len(each.strain) * each.interval for each in record.dataset.segments.values())
    return np.full(len(_QUANTILES), duration / _DAMPING_TIMES_SHOWN)


@styled
def waveform(
    *results: Record | PathLike,
    labels: Sequence[str] | None = None,
    detector: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The whitened data, and the fitted signal with its 90% band, in standard deviations of the noise.

    One result also gets panels of each mode and of the residual. They are whitened from the segment's end, so that
    each mode looks like the damped sinusoid that it is. `Result.data` and `Result.waveforms` whiten from its start.

    Args:
        *results: results or their paths, to overlay. Whitening depends on the segment, so they must share their data.
        labels: a name for each in the legend.
        detector: the one to show. By default each gets a column; with `ax`, the first is shown.
        ax: Matplotlib axes, to draw only the data and the signal in. By default a new figure is made.

    Returns:
        The figure.
    """
    records = records_of(results)
    first = records[0]
    names = list(first.dataset.segments)
    _, longest, _ = _longest_damping_time(first)
    if not all(record.dataset.is_same_as(first.dataset) for record in records):
        raise InputError("the results analysed different segments, whose whitened data differ. Draw each by itself.")
    if detector is not None and detector not in names:
        raise UnknownName(f"this result has no detector {detector!r}. Choose from: {', '.join(names)}.")
    if detector:
        names = [detector]
    elif ax:
        names = names[:1]
    rows = 3 if len(records) == 1 else 1
    width = 7.2 if len(names) == 1 else 5.2
    figure, grid = panels(ax, rows, len(names), width, 1.6 + 2 / rows, sharex="col", sharey="row")
    texts = [text or "signal" for text in legend_labels(labels, len(records))]
    unit, per_second = time_unit([longest])
    for name, (top, *lower) in zip(names, grid.T, strict=True):
        segment = first.dataset.segments[name]
        count = int(np.clip(_DAMPING_TIMES_SHOWN * longest / segment.interval, _LEAST_SAMPLES, _MOST_SAMPLES))
        count = min(count, len(segment.strain))
        data = segment.whitener.whiten_backward(segment.strain, count)
        times = (segment.actual_start - segment.requested_start + np.arange(len(data)) * segment.interval) * per_second
        top.plot(times, data, ".", color="0.35", markersize=4, label="data")
        for record, (text, colour) in zip(records, coloured(texts), strict=True):
            modes = _whitened_modes(record, name, count)
            median = _median_and_band(top, times, modes.sum(axis=1), colour, text)
        if lower:
            for own, (text, colour) in zip(modes.swapaxes(0, 1), coloured(model_of(first).labels), strict=True):
                _median_and_band(lower[0], times, own, colour, text)
            lower[1].axhspan(-1, 1, color="0.92")
            lower[1].plot(times, data - median, ".-", color="0.35", markersize=4, linewidth=0.5)
        top.set_title(name)
        [top, *lower][-1].set_xlabel(f"time after the start [{unit}]")
    for panel, title in zip(grid[:, 0], ("whitened strain [σ]", "each mode [σ]", "residual [σ]"), strict=False):
        panel.set_ylabel(title)
    for panel in grid[:2, -1]:
        panel.legend(loc="upper right", ncols=4, columnspacing=1.0)
    return figure


def _whitened_modes(record: Record, detector: str, count: int) -> np.ndarray:
    """Of shape (draws, modes, the first `count` samples)."""
    segment = record.dataset.segments[detector]
    _, _, slowest = _longest_damping_time(record)
    samples = count + int(_DAMPING_TIMES_BEYOND * slowest / segment.interval)
    return segment.whitener.whiten_backward(mode_waveforms(record, detector, slice(_DRAWS), samples), count)


def _median_and_band(panel: Axes, times: np.ndarray, draws: np.ndarray, colour: str, label: str) -> np.ndarray:
    low, median, high = np.quantile(draws, _QUANTILES, axis=0)
    band(panel, times, low, high, colour)
    panel.plot(times, median, color=colour, linewidth=1.2, label=label)
    return median


@styled
def noise(*results: Record | PathLike, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Figure:
    """Each detector's noise amplitude in 1/√Hz, as far as the segment resolves it, and the first result's modes.

    Args:
        *results: results or their paths, to overlay.
        labels: a name for each in the legend.
        ax: Matplotlib axes to draw in. By default a new figure is made.

    Returns:
        The figure.
    """
    records = records_of(results)
    modes = _of_each_mode(records[0], FREQUENCY)
    figure, ((panel,),) = panels(ax, width=7.2, height=4.2)
    curves = [
        (f"{name} {text}".strip(), segment)
        for record, text in zip(records, legend_labels(labels, len(records)), strict=True)
        for name, segment in record.dataset.segments.items()
    ]
    nyquist = max(0.5 / segment.interval for _, segment in curves)
    lowest = min([nyquist / 100, *(low / 2 for low, _, _ in modes.values())])
    lowest = max(lowest, nyquist / 2000)
    for (text, segment), colour in coloured(curves):
        frequencies, psd = segment.whitener.spectrum(segment.interval)
        shown = frequencies >= lowest
        panel.loglog(frequencies[shown], np.sqrt(psd[shown]), color=colour, linewidth=1.1, label=text)
    for index, (mode, (low, median, high)) in enumerate(modes.items()):
        panel.axvspan(low, high, color=COLOURS[-1], alpha=0.15, linewidth=0)
        panel.axvline(median, color=COLOURS[-1], linewidth=0.8)
        height = 0.96 - 0.06 * (index % 8)
        panel.text(median, height, f" {mode}", transform=panel.get_xaxis_transform(), va="top", fontsize=10)
    panel.set(xlabel="frequency [Hz]", ylabel=r"noise amplitude $[1/\sqrt{\mathrm{Hz}}]$")
    panel.set_xlim(lowest, 1.05 * max([nyquist, *(high for _, _, high in modes.values())]))
    panel.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return figure
