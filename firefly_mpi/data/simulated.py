"""Simulated strain. It does not depend on the segment's start, so all starts of a scan see the same noise."""

import math
from dataclasses import replace

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config.settings import Config, injected_noise
from firefly_mpi.data.noise_model import NoiseModel
from firefly_mpi.data.series import Grid, Series
from firefly_mpi.data.stretches import first_sample
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.physics.responses import Response

_USUAL_RATE = 2048.0
# In M☉. For a lighter remnant, the 440 mode would ring near the usual rate's Nyquist frequency.
_LIGHTEST_AT_USUAL_RATE = 45.0
# Noise made from an ACF has exactly that ACF over this many lags, or over the segment if that is longer.
SIMULATED_LAGS = 1024
_MOST_SAMPLES = 2_000_000
_LABEL = "the simulated strain"


def default_rate(config: Config) -> float:
    """In Hz. It does not depend on the fitted modes, so that all models of one injection see the same data."""
    assert config.injection
    mass = config.injection.final_mass or config.segment.reference_mass or _LIGHTEST_AT_USUAL_RATE
    return _USUAL_RATE * 2 ** max(math.ceil(math.log2(_LIGHTEST_AT_USUAL_RATE / mass)), 0)


def _white_noise(config: Config, name: str, count: int) -> np.ndarray:
    assert config.injection
    if injected_noise(config) == "zero":
        return np.zeros(count)
    seed = config.seed if config.injection.seed is None else config.injection.seed
    return stream(seed, f"noise {name}").standard_normal(count)


def _noise_scale(config: Config) -> float:
    assert config.injection
    return config.injection.noise_scale or 1.0


def from_acf(config: Config, name: str, response: Response, whitener: Whitener, interval: float, count: int) -> Series:
    """Noise at the analysis's own rate, round a segment of `count` samples."""
    grid = Grid(config.segment.reference_time, interval)
    first = first_sample(config, grid, response)
    lead = SIMULATED_LAGS * (1 + max(-first, 0) // SIMULATED_LAGS)
    white = _white_noise(config, name, min(lead + max(first, 0) + 2 * count, _MOST_SAMPLES))
    values = _noise_scale(config) * whitener.colour(white)
    return Series(_LABEL, replace(grid, lead=-lead * interval), 0, values, len(values))


def from_spectrum(config: Config, name: str, noise: NoiseModel) -> Series:
    """A long raw recording, centred on the reference time, to be conditioned as real strain is."""
    white = _white_noise(config, name, 2 * (len(noise.psd) - 1))
    values = _noise_scale(config) * np.fft.irfft(np.fft.rfft(white) * np.sqrt(noise.psd * 0.5 / noise.interval))
    grid = Grid(config.segment.reference_time, noise.interval, -(len(values) // 2) * noise.interval)
    return Series(_LABEL, grid, 0, values, len(values))
