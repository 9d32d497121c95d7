"""The data beside the fitted signal, and the noise spectrum beside the modes."""

import numpy as np

from firefly_mpi.data.segments import Segment
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.physics.modes import free_sinusoids, parse_mode
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.plot.style import COLOURS, Drawing, colours, panels
from firefly_mpi.results.record import Record

_DRAWS, _MOST_SAMPLES = 150, 2048


def _model(result: Record) -> Ringdown:
    table = result.config["model"]
    modes = [*map(parse_mode, table["modes"]), *free_sinusoids(table["sinusoids"])]
    return Ringdown(modes, table["polarisation"] == "generic", table["harmonics"] == "spheroidal")


def _whitened_modes(result: Record, model: Ringdown, segment: Segment, whitener: Whitener) -> np.ndarray:
    """By posterior draw, mode and sample."""
    drawn = {name: np.array([value]) for name, value in result._sampling["fixed"].items()}
    drawn |= {name: values[:_DRAWS] for name, values in result.posterior.items()}
    times = np.arange(min(whitener.size, _MOST_SAMPLES)) * segment.interval
    waveforms = model.waveforms(drawn, model.amplitudes(drawn), segment.response, segment.lag, times)
    return np.apply_along_axis(whitener.whiten, 2, waveforms)


def waveform_plot(result: Record) -> Drawing:
    model, segments = _model(result), result.dataset.segments
    figure, grid = panels(3, len(segments), 7.2 if len(segments) == 1 else 5.2, 2.3, sharex="col", sharey="row")
    for (name, segment), (top, middle, bottom) in zip(segments.items(), grid.T, strict=True):
        whitener = segment.whitener
        modes, data = _whitened_modes(result, model, segment, whitener), whitener.whiten(segment.strain[:_MOST_SAMPLES])
        low, median, high = np.quantile(modes.sum(axis=1), [0.05, 0.5, 0.95], axis=0)
        longest = max(np.median((result.posterior | result.derived)[f"damping_time_{m.label}"]) for m in model.modes)
        shown = slice(max(int(9 * longest / segment.interval), 40))
        unit, scale = ("ms", 1e3) if longest < 0.1 else ("s", 1.0)
        times = (segment.actual_start + np.arange(len(data)) * segment.interval - segment.requested_start)[
            shown
        ] * scale
        top.plot(times, data[shown], ".", color="0.35", markersize=4, label="data")
        top.fill_between(times, low[shown], high[shown], color=COLOURS[0], alpha=0.3, linewidth=0, label="90% band")
        top.plot(times, median[shown], color=COLOURS[0], linewidth=1.2, label="median signal")
        for mode, own, colour in zip(model.modes, modes.transpose(1, 0, 2), colours(len(model.modes)), strict=True):
            levels = np.quantile(own[:, shown], [0.05, 0.5, 0.95], axis=0)
            middle.fill_between(times, levels[0], levels[2], color=colour, alpha=0.12, linewidth=0)
            middle.plot(times, levels[1], color=colour, linewidth=1.1, label=mode.label)
        bottom.axhspan(-1, 1, color="0.92")
        bottom.plot(times, (data - median)[shown], ".-", color="0.35", markersize=4, linewidth=0.5)
        top.set_title(name)
        bottom.set_xlabel(f"time after the start [{unit}]")
    for panel, title in zip(grid[:, 0], ("whitened strain [σ]", "each mode [σ]", "residual [σ]"), strict=True):
        panel.set_ylabel(title)
    grid[0, -1].legend(loc="upper right", ncols=3, columnspacing=1.0)
    grid[1, -1].legend(loc="upper right", ncols=4, columnspacing=1.0)
    caption = "The first part of the segment, whitened: data and signal, each mode with its 90% band, and the residual."
    return Drawing("waveform", caption, figure)


def spectrum_plot(result: Record) -> Drawing:
    figure, ((panel,),) = panels(1, 1, 7.2, 4.2)
    columns, model, segments = result.posterior | result.derived, _model(result), result.dataset.segments
    bands = {mode.label: np.quantile(columns[f"frequency_{mode.label}"], [0.05, 0.5, 0.95]) for mode in model.modes}
    nyquist = max(0.5 / segment.interval for segment in segments.values())
    lowest = max(min(nyquist / 100, min(band[0] for band in bands.values()) / 2), nyquist / 2000)
    for (name, segment), style in zip(segments.items(), ["-", "--", ":", "-."] * 4, strict=False):
        frequencies, psd = segment.whitener.spectrum(segment.interval)
        panel.loglog(
            frequencies[frequencies >= lowest],
            np.sqrt(psd[frequencies >= lowest]),
            style,
            color="0.2",
            linewidth=1.1,
            label=name,
        )
    for (mode, (low, median, high)), colour in zip(bands.items(), colours(len(bands)), strict=True):
        panel.axvspan(low, high, color=colour, alpha=0.15, linewidth=0)
        panel.axvline(median, color=colour, linewidth=1.1, label=mode)
    panel.set(xlabel="frequency [Hz]", ylabel=r"noise amplitude $[1/\sqrt{\mathrm{Hz}}]$")
    panel.set_xlim(lowest, 1.05 * max(nyquist, *(band[2] for band in bands.values())))
    figure.legend(loc="outside right upper")
    caption = (
        "The noise spectrum as far as the segment's ACF resolves it, and each mode's frequency with its 90% interval."
    )
    return Drawing("spectrum", caption, figure)
