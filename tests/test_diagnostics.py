"""Each warning must fire when it should, and none on a sound analysis."""

import json

import h5py
import numpy as np
import pytest

from firefly_mpi import InputError
from tests.support import analyse, distance, example

OVERTONES = [f"22{n}" for n in range(8)]


def test_a_sound_analysis_has_all_diagnostics_and_no_warning(example_result):
    numbers = example_result.diagnostics
    assert example_result.warnings == []
    for name in ("theta_effective_samples", "theta_pareto_k", "amplitude_effective_draws", "amplitude_pareto_k"):
        assert np.isfinite(numbers[name])
    assert numbers["edge_low_final_mass"] == numbers["edge_high_amp_220"] == 0
    assert 1e2 < numbers["condition_of_m"] < 1e5
    assert abs(numbers["chi_squared"] - 204) < 4 * np.sqrt(2 * 204)


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"prior.final_mass": [50, 65]}, "posterior of final_mass lies in the last 2% of its prior, at the upper edge"),
        ({"prior.amplitude.max": 2.3e-21}, "posterior of amp_220"),
        ({"injection.modes.440.amplitude": 2e-21}, "The model misses part of the signal"),
        ({"sampler.nlive": 50, "prior.amplitude.kind": "flat-b"}, "effective samples of the non-linear parameters"),
        ({"resampling.n_qnm": 16}, "Raise resampling.n_qnm"),
        ({"resampling.method": "direct"}, "Direct importance sampling"),
        ({"segment.duration": 0.006}, "too short for the SNR to converge"),
        ({"conditioning.sample_rate": 512}, "near the Nyquist frequency"),
        ({"model.modes": ["220", "550"], "conditioning.sample_rate": 1024}, "above the Nyquist frequency"),
        ({"model.modes": OVERTONES, "sampler.auxiliary": "flat", "sampler.nlive": 125}, "nearly dependent"),
    ],
)
def test_an_untrustworthy_answer_says_so_in_the_summary_and_the_file(changes, said, tmp_path):
    result = analyse(example(changes | {"resampling.n_target": 500}), tmp_path)
    assert said in " ".join(repr(result).split())
    with h5py.File(result.path) as file:
        assert any(said in warning for warning in json.loads(file["diagnostics"].attrs["warnings"]))


def test_direct_importance_sampling_is_right_where_the_priors_are_alike():
    config = example({"prior.amplitude.kind": "flat-b", "resampling.n_target": 5000})
    direct, two_step = analyse(config.replace({"resampling.method": "direct"})), analyse(config)
    assert direct.warnings == []
    assert distance(direct.posterior["amp_222"], two_step.posterior["amp_222"]) < 0.06
    assert distance(two_step.auxiliary["amp_222"], two_step.posterior["amp_222"]) < 0.06


def test_the_flat_auxiliary_prior_is_refused_where_it_diverges():
    with pytest.raises(InputError, match="cannot tell all the amplitudes apart"):
        analyse(example({"model.modes": ["220", "330"], "source.inclination": 0, "sampler.auxiliary": "flat"}))
