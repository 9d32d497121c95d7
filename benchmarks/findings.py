"""Backgrounds: their speed, their statistic and their p-values."""

import numpy as np
from scipy import stats

import firefly_mpi
from benchmarks.common import case, main, measure, yardstick
from tests.test_background import MODES, errors_of_the_statistic, null_event


def million():
    """Gaussian draws for gw150914_2, 220 against 220+221, on 2 ranks"""
    unit = yardstick()
    for count in (1_000_000, 10_000_000):
        run = measure("background", case("gw150914_2"), "--modes", "220", "--modes", "220,221", "--count", count)
        print(f"{count} draws: {run.seconds:.1f} s, {run.seconds / unit:.2f} yardsticks, {run.megabytes:.0f} MB a rank")


def statistic():
    """the quick statistic less that of whole analyses, on 100 draws"""
    for snr in (12, 25, 130):
        errors = errors_of_the_statistic(snr, 100)
        print(f"SNR {snr}: worst {np.abs(errors).max():.3f}, root mean square {np.sqrt(np.mean(errors**2)):.3f}")


def uniform():
    """the p-values of 200 events at SNR 12 that hold only 220"""
    events = (null_event(12, {"seed": seed}) for seed in range(1, 201))
    found = [
        firefly_mpi.background(each, modes=MODES, count=2000, progress=False).statistics["p_value"] for each in events
    ]
    print(
        f"Kolmogorov–Smirnov p = {stats.kstest(found, 'uniform').pvalue:.2f}; {np.sum(np.less(found, 0.05))} below 0.05"
    )


if __name__ == "__main__":
    main(million, statistic, uniform)
