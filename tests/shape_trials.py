"""How often the check of a remnant's shape is wrong, on made-up masses: `python -m tests.shape_trials`."""

from collections import Counter

import numpy as np
from scipy import stats

from firefly_mpi.analyses.posteriors import Marginal, remnant_of

LOW, HIGH = 35.0, 140.0
PRIORS = {"final_mass": Marginal(np.linspace(LOW, HIGH, 5000), (LOW, HIGH))}


def single(rng):
    """From a Gaussian to a strongly skewed one."""
    return stats.skewnorm(rng.uniform(0, 8), rng.uniform(60, 80), rng.uniform(1, 12)).rvs(20_000, rng)


def shouldered(rng):
    """A peak with a long, flat tail, as a faint merger's mass has."""
    peak = rng.normal(60, rng.uniform(3, 7), 20_000)
    return np.where(rng.random(20_000) < rng.uniform(0.1, 0.4), rng.uniform(60, 115, 20_000), peak)


def with_far_pile(rng):
    """A long tail, and a small pile against the prior's edge."""
    main = 60 + rng.gamma(3, rng.uniform(3, 5), 20_000)
    return np.where(rng.random(20_000) < rng.uniform(0.01, 0.04), HIGH - np.abs(rng.normal(0, 2, 20_000)), main)


def pair(least, most, least_share, most_share):
    """Two Gaussians, so many of their mean widths apart, of which the lesser has such a share."""

    def draw(rng):
        widths = rng.uniform(2, 5) * np.array([1, rng.uniform(0.67, 1.5)])
        centres = 55 + np.array([0, rng.uniform(least, most) * widths.mean()])
        which = (rng.random(20_000) < rng.uniform(least_share, most_share)).astype(int) ^ rng.integers(2)
        return rng.normal(centres[which], widths[which])

    return draw


# By name: the right shape, and a function that draws a posterior.
CASES = {
    "one peak": ("measured", single),
    "one peak and a flat tail": ("measured", shouldered),
    "two peaks, 6 to 10 widths apart": ("two-peaks", pair(6, 10, 0.1, 0.5)),
    "two peaks, 4.5 to 6 widths apart": ("two-peaks", pair(4.5, 6, 0.1, 0.5)),
    "two peaks, 3.5 to 4.5 widths apart": ("two-peaks", pair(3.5, 4.5, 0.1, 0.5)),
    "a far peak of under 4%": ("measured", with_far_pile),
    "a peak at or beyond the edge": ("upper-edge", lambda rng: HIGH + rng.uniform(2, 15) * beyond(rng)),
    "the prior": ("prior", lambda rng: rng.uniform(LOW, HIGH, 20_000)),
}


def beyond(rng):
    return rng.normal(rng.uniform(0, 1.5), 1, 20_000)


def shapes_found(draw, trials, distinct, rng):
    """As a sampler gives them: 4000 samples, of which only so many are `distinct`."""
    found = Counter()
    for _ in range(trials):
        masses = draw(rng)
        masses = masses[(masses > LOW) & (masses < HIGH)][:distinct]
        found[remnant_of({"final_mass": rng.choice(masses, 4000)}, PRIORS)["final_mass"].shape.value] += 1
    return found


if __name__ == "__main__":
    for name, (right, draw) in CASES.items():
        wrong = [500 - shapes_found(draw, 500, each, np.random.default_rng(1))[right] for each in (1000, 300)]
        print(f"{name}: of 500, {wrong[0]} are wrong with 1000 distinct samples, and {wrong[1]} with 300")
