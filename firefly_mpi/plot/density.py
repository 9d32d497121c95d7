"""Credible regions from samples, by a density that ends where the samples do, and so respects every bound."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from firefly_mpi._util.smoothing import smoothed

Span = tuple[float, float]
_CELLS = 72


def span(values: np.ndarray, truth: float | None = None) -> Span:
    """All the samples but a few far outliers, and the true value unless it is very far from them."""
    least, low, high, greatest = np.quantile(values, [0, 0.003, 0.997, 1])
    low, high = max(low - 0.15 * (high - low), least), min(high + 0.15 * (high - low), greatest)
    if truth is not None and not low <= truth <= high and low - 3 * (high - low) < truth < high + 3 * (high - low):
        low, high = min(low, truth - 0.04 * (high - low)), max(high, truth + 0.04 * (high - low))
    return (float(low), float(high)) if high > low else (float(low) - 0.5, float(high) + 0.5)


def regions(
    panel: Axes, x: np.ndarray, y: np.ndarray, levels: Sequence[float], colour: Any, filled: bool, opacity: float = 0.5
) -> None:
    """Outline the smallest regions that hold these shares of the samples.

    They are highest-density regions (Hyndman, Am. Stat. 50, 120, 1996), of a kernel density whose width follows Scott's
    rule (Multivariate Density Estimation, 1992).
    """
    spans = [span(x), span(y)]
    counts = np.histogram2d(x, y, _CELLS, spans)[0]
    # The kernel leans as the samples do, and is sized by their core, so that a far peak does not blur the main one.
    in_cells = np.array(
        [(values - low) / (high - low) * _CELLS for values, (low, high) in zip((x, y), spans, strict=True)]
    )
    core = np.clip(in_cells, *np.quantile(in_cells, [0.05, 0.95], axis=1)[:, :, None])
    kernel = np.cov(core) * len(x) ** (-1 / 3) + 0.5 * np.eye(2)
    density = smoothed(counts, kernel, "rescale")
    order = np.argsort(-density, axis=None)
    held = np.cumsum(counts.ravel()[order]) / len(x)
    heights = np.unique(density.ravel()[order[np.minimum(np.searchsorted(held, levels), len(order) - 1)]])
    # The outermost cells are stretched to the edges, where a region then ends.
    grids = [np.r_[low, low + (np.arange(_CELLS) + 0.5) * (high - low) / _CELLS, high] for low, high in spans]
    surface = np.pad(density, 1, mode="edge").T
    if filled:
        shades = [to_rgba(colour, alpha) for alpha in np.linspace(0, opacity, len(heights) + 1)[1:]]
        panel.contourf(*grids, surface, [*heights, 2 * surface.max()], colors=shades)
    panel.contour(*grids, surface, heights, colors=[colour], linewidths=0.8 if filled else 1.2)
