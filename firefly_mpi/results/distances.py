"""How far apart two sets of samples are."""

from collections.abc import Mapping, Sequence

import numpy as np

from firefly_mpi.results.summary import period_of, unwrapped

Columns = Mapping[str, np.ndarray]


def wasserstein(name: str, samples: np.ndarray, reference: np.ndarray) -> float:
    """The 1-Wasserstein distance, in standard deviations of the reference. For an angle it goes round the circle."""
    period = period_of(name)
    both = np.concatenate([samples, reference]) % period if period else np.concatenate([samples, reference])
    order = np.argsort(both)
    steps = np.concatenate([np.full(len(samples), 1 / len(samples)), np.full(len(reference), -1 / len(reference))])
    gaps, lengths = (
        np.cumsum(steps[order]),
        np.diff(both[order], append=both[order[0]] + period if period else both.max()),
    )
    if period:
        # On a circle mass may also flow right round, at the rate that costs least: the weighted median.
        by_gap = np.argsort(gaps)
        gaps = gaps - gaps[by_gap][np.searchsorted(np.cumsum(lengths[by_gap]), period / 2)]
    return float(np.abs(gaps) @ lengths / np.std(unwrapped(name, reference, reference)))


def wasserstein_matrices(runs: Sequence[Columns], names: Sequence[str]) -> np.ndarray:
    """By parameter, run, and the run that serves as the reference."""
    return np.array([[[0.0 if a is b else wasserstein(n, a[n], b[n]) for b in runs] for a in runs] for n in names])


def pp_curve(name: str, samples: np.ndarray, reference: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The share of the samples below each quantile of the reference."""
    quantiles = np.quantile(unwrapped(name, reference, reference), levels)
    return np.searchsorted(np.sort(unwrapped(name, samples, reference)), quantiles) / len(samples)
