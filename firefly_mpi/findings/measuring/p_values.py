"""p-values by counting mocks, for one test and for the worst of several."""

import numpy as np

from firefly_mpi.findings.records import Calibration, PValue
from firefly_mpi.results.background import count_interval


def p_value(is_worse: np.ndarray, families: np.ndarray) -> PValue:
    """The event counts among the mocks, so it is never too small (Phipson and Smyth, arXiv:1603.05766).

    Mocks of one family share a waveform. As far as they fall alike, they count as fewer in the interval.
    """
    count = len(is_worse)
    worse = int(is_worse.sum())
    if not count:
        return PValue(1.0, (0.0, 1.0), 0, 0)
    share = worse / count
    scatter = np.sum(np.bincount(families, is_worse - share) ** 2)
    design_effect = max(scatter / (count * share * (1 - share)), 1) if 0 < worse < count else 1
    low, high = count_interval(worse / design_effect, count / design_effect)
    return PValue((worse + 1) / (count + 1), (float(low), 1.0 if worse == count else float(high)), count, worse)


def calibrations(statistics: np.ndarray, families: np.ndarray) -> list[Calibration]:
    """`statistics` has a row for the event and then one for each mock, and a column for each test. More is worse.

    Over all the tests, a mock does worse if its own least p-value is as small (Westfall and Young's method).
    """
    from scipy.stats import rankdata

    if not statistics.size:
        return []
    # Each test has its own worst mock, so equal ranks are ordered by how far out they lie.
    median, high = np.quantile(statistics, [0.5, 0.9], axis=0)
    far_out = (statistics - median) / np.maximum(high - median, 1e-9)
    badness = rankdata(statistics, axis=0) + np.arctan(far_out) / (2 * np.pi)
    worst = badness[1:].max(axis=1)
    return [
        Calibration(p_value(own[1:] >= own[0], families), p_value(worst >= own[0], families), statistics.shape[1])
        for own in badness.T
    ]
