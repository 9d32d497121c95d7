"""The error rates, the power and the cost of the mock mergers.

Trials are kept as `verdicts.py` keeps them. Each event has 400 mocks, and every other one's IMR posterior has binaries.
"""

import numpy as np

from benchmarks.common import main
from benchmarks.verdicts import SEED, kept_trials, print_by_band, print_by_group
from tests import mock_rates
from tests.mock_trials import run_mock_trial

MOCKS = {"mocks": 400}
BANDS = ((15, 25), (25, 40), (40, 60), (60, 100))


def snr_of(number):
    return float(np.exp(np.random.default_rng([SEED, number]).uniform(np.log(15), np.log(100))))


def merger_trials(count=300):
    def options(about):
        return MOCKS | mock_rates.of_another_family(about)

    return kept_trials("other", count, lambda n: run_mock_trial(n, SEED, options, snr=snr_of(n), with_binaries=n % 2))


def other_family():
    """300 mergers that obey general relativity, with mocks from another family of waveforms"""
    trials = merger_trials()
    print_by_band(trials, mock_rates.of_mergers, BANDS)
    names = sorted({each.about["family"] for each in trials})
    print_by_group({name: [t for t in trials if t.about["family"] == name] for name in names}, mock_rates.of_mergers)


if __name__ == "__main__":
    main(other_family)
