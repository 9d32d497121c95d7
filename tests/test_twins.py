"""What `combine` admits, with real fits: no event twice, and none without a ringdown."""

import numpy as np
import pytest
from scipy import stats

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data.periodograms import SAME_NOISE, Noise, correlation
from tests import dense, twins
from tests.support import analyse, codes, shared

RATE, MASS, SPIN = 2048, 68, 0.68
DELTA_F = "delta_f_220"


def fit(noise_seed, origin=0.0, start=0.0, amplitude=50):
    """A ringdown in white noise, from one second into a recording whose time axis begins at `origin`."""
    since = np.maximum(np.arange(2 * RATE) / RATE - 1, 0)
    signal = amplitude * np.exp(dense.spectrum("220")(MASS, SPIN) * since).imag
    strain = 1e-22 * (signal + np.random.default_rng(noise_seed).standard_normal(2 * RATE))
    white = np.r_[1e-44, np.zeros(RATE)]
    data = {"strain": strain, "sample_rate": RATE, "start_time": origin, "acf": white, "antenna": [1, 0]}
    config = firefly_mpi.Config(
        data={"H1": data},
        source={"inclination": 0},
        segment={"reference_time": origin + 1, "reference_mass": MASS, "start": start, "duration": 0.1},
        model={"modes": ["220"]},
        prior={"final_mass": MASS, "final_spin": SPIN, DELTA_F: [-0.2, 0.2], "amplitude": {"max": 1e-19}},
        sampler={"method": "quadrature"},
        resampling={"n_target": 1000},
    )
    return analyse(config)


def test_one_event_on_two_time_axes_is_refused_and_a_like_one_is_not():
    event = fit(1)
    with pytest.raises(InputError, match="event 1 and event 2 are of the same event"):
        firefly_mpi.combine(event, fit(1, origin=500.0, start=4), parameters=DELTA_F)
    found = firefly_mpi.combine(event, fit(2), fit(3, amplitude=0), parameters=DELTA_F)
    assert [each["label"] for each in found.statistics["events"]] == ["event 1", "event 2"]
    assert "event-left-out" in codes(found)


def injected(seed, amplitude_of_221, changes=None):
    modes = {"220": {"amplitude": 2.5e-21}, "221": {"amplitude": amplitude_of_221, "phase": 2.7}}
    settings = {"seed": seed, "injection.modes": modes, "model.modes": [220, 221], "prior.delta_f_221": [-0.5, 0.5]}
    settings |= {"prior.final_spin": 0.692085, "sampler.method": "quadrature", "resampling.n_target": 1000}
    return analyse(firefly_mpi.load_config(None, settings | {"segment.duration": 0.1} | (changes or {})))


def test_one_injection_from_two_starts_is_refused_and_a_run_without_the_mode_is_named():
    event = injected(1, 3e-21, {"segment.start": 0})
    with pytest.raises(InputError, match="same event"):
        firefly_mpi.combine(
            event, injected(1, 3e-21, {"injection.start": 0, "segment.start": 3}), parameters="delta_f_221"
        )
    found = firefly_mpi.combine(event, injected(2, 1e-30, {"segment.start": 0}), parameters="delta_f_221")
    assert [each.partition(". ")[0] for each in found.warnings if each.code == "mode-too-faint"] == [
        "These runs hardly show 221: event 2"
    ]


@pytest.mark.long
def test_runs_that_lack_the_mode_do_not_tilt_their_combination(monkeypatch):
    free = {"segment.start": 0, "prior.delta_f_221": None, "prior.delta_tau_221": [-0.5, 0.5]}
    runs = [injected(seed, 1e-30, free) for seed in range(1, 9)]

    def common():
        return firefly_mpi.combine(*runs, parameters="delta_tau_221").statistics["common"]["parameters"][
            "delta_tau_221"
        ]

    measured_again = common()
    monkeypatch.setattr("firefly_mpi.studies.combination.faint_modes", lambda record, names: ())
    assert abs(measured_again["mean"]) < 0.12 < 0.2 < abs(common()["mean"])


def test_the_correlation_of_independent_noises_is_the_greatest_of_exponential_draws():
    """A short stretch fits into a long one at 1000 lags. As their phase is free, about half are independent."""
    rng = np.random.default_rng(0)
    found = [correlation(*(Noise(rng.standard_normal(n), 1.0) for n in (200, 1200))) for _ in range(300)]
    least, most = (stats.expon.ppf(0.5 ** (1 / lags)) for lags in (400, 2400))
    assert least < np.median(found) < most


@pytest.mark.long
def test_real_noise_is_known_again_under_other_settings():
    same, different = twins.correlations(30, seed=0)
    assert different.max() < SAME_NOISE and np.mean(same > SAME_NOISE) >= 0.9


@pytest.mark.long
def test_empty_stretches_say_nothing_of_general_relativity():
    case = shared("cases/verdicts/empty_event.toml")
    times = 1126259465.0 + 0.5 * np.arange(20)
    results = [analyse(firefly_mpi.load_config(case, {"segment.reference_time": float(each)})) for each in times]
    with pytest.raises(InputError, match=r"have no confirmed ringdown, or no test: event 1, .*, event 20\."):
        firefly_mpi.combine(*results, parameters=["delta_f_221", "delta_tau_221"])
