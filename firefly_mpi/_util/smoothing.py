"""Gaussian smoothing of binned samples."""

from typing import Literal

import numpy as np

# The kernel ends this many standard deviations from its centre, along each axis.
_REACH = 4


def smoothed(counts: np.ndarray, covariance: np.ndarray, edges: Literal["open", "reflect", "rescale"]) -> np.ndarray:
    """The counts convolved with a Gaussian, whose `covariance` is in units of cells.

    `edges` says what becomes of the part of the kernel that lies beyond the grid:
        open: it is lost, so the result sags at the edges.
        reflect: it is mirrored back. That keeps the total, if the kernel lies along the axes.
        rescale: each cell is divided by the part within the grid. That keeps flat counts flat, however it leans.

    Far from every sample the result is rounding error, of either sign.
    """
    if edges == "rescale":
        within = smoothed(np.ones(counts.shape), covariance, "open")
        return smoothed(counts, covariance, "open") / within
    radii = np.round(_REACH * np.sqrt(covariance.diagonal())).astype(int)
    margins = [(radius, radius) for radius in radii]
    padded = np.pad(counts, margins, "symmetric" if edges == "reflect" else "constant")
    axes = range(counts.ndim)
    spectrum = np.fft.rfftn(padded) * np.fft.rfftn(_kernel(covariance, radii), padded.shape, axes)
    convolved = np.fft.irfftn(spectrum, padded.shape, axes)
    # The convolution is circular. These are the cells that did not wrap round.
    return convolved[tuple(slice(2 * radius, None) for radius in radii)]


def _kernel(covariance: np.ndarray, radii: np.ndarray) -> np.ndarray:
    steps = [np.arange(-radius, radius + 1) for radius in radii]
    offsets = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1)
    squares = np.sum(offsets @ np.linalg.inv(covariance) * offsets, axis=-1)
    kernel = np.exp(-0.5 * squares)
    return kernel / kernel.sum()
