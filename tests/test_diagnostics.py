"""Each warning must fire when it should, and none on a sound analysis."""

import json

import h5py
import numpy as np
import pytest

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.inference.samplers import quadrature
from firefly_mpi.studies.kinds.trials import Trials
from tests.spectroscopy import NETWORK, injected, mode
from tests.support import analyse, codes, distance, example

TINY = {"method": "two-step", "n_w": 16, "n_target": 16, "n_qnm": 16}
OVERTONES = [f"22{n}" for n in range(8)]


def test_a_sound_analysis_has_all_diagnostics_and_no_warning(example_result):
    numbers = example_result.diagnostics
    assert example_result.warnings == []
    for name in ("theta_effective_samples", "theta_pareto_k", "amplitude_effective_draws", "amplitude_pareto_k"):
        assert np.isfinite(numbers[name])
    assert numbers["edge_low_final_mass"] == numbers["edge_high_amp_220"] == 0
    assert 1e2 < numbers["condition_of_m"] < 1e5
    assert abs(numbers["chi_squared"] - 204) < 4 * np.sqrt(2 * 204)


SKY = NETWORK | injected({"220": mode(6e-21, 1)})


@pytest.mark.parametrize(
    ("changes", "code", "said"),
    [
        (
            {"prior.final_mass": [50, 65]},
            "prior-edge",
            "final_mass lies in the last 2% of its prior, at the upper edge",
        ),
        ({"prior.amplitude.max": 2.3e-21}, "prior-edge", "posterior of amp_220"),
        ({"prior.amplitude.max": 50, "model.modes": ["220"]}, "prior-wide", "in the data's own units"),
        ({"injection.modes.440.amplitude": 2e-21}, "residual-high", "The model misses part of the signal"),
        ({"injection.noise_scale": 0.5}, "residual-low", "the noise model is too high"),
        (
            {"sampler.nlive": 50, "prior.amplitude.kind": "flat-b", "resampling.method": "two-step"},
            "few-samples",
            "samples of the non-linear parameters",
        ),
        ({"resampling.n_qnm": 16}, "few-amplitude-draws", "Raise resampling.n_qnm"),
        ({"resampling.method": "direct"}, "direct-sampling-poor", "Direct importance sampling"),
        ({"segment.duration": 0.006}, "short-segment", "too short for the SNR to converge"),
        ({"conditioning.sample_rate": 512}, "near-nyquist", "near the Nyquist frequency"),
        ({"model.modes": ["220", "550"], "conditioning.sample_rate": 1024}, "near-nyquist", "above the Nyquist"),
        ({"model.modes": OVERTONES, "sampler.auxiliary": "flat", "sampler.nlive": 125}, "rounding", "nearly dependent"),
        (
            SKY | {"source.dec": -0.9, "injection.dec": -1.27, "prior.dec": [-1.4, -1.1]},
            "sky-lead",
            "before the model does",
        ),
        (
            {"model.modes": ["220"], "prior.inclination": [2.3, 2.4], "sampler.method": "full", "sampler.nlive": 100},
            "full-funnel",
            "upper limits may be too low",
        ),
    ],
)
def test_an_untrustworthy_answer_says_so_in_the_summary_and_the_file(changes, code, said, tmp_path):
    result = analyse(example(changes | {"resampling.n_target": 500}), tmp_path)
    assert code in codes(result) and said in " ".join(repr(result).split())
    with h5py.File(result.path) as file:
        assert any(said in warning for warning in json.loads(file["diagnostics"].attrs["warnings"]))


@pytest.mark.long
def test_separate_runs_that_find_different_peaks_say_so():
    """Few of the runs put a live point on the narrow peak, which holds nearly all the evidence."""

    def templates(theta):
        squares = sum((theta[name] - 0.3) ** 2 for name in "xy"), sum((theta[name] - 0.7) ** 2 for name in "xy")
        return np.stack([np.exp(-squares[0] / 2e-5) + 0.3 * np.exp(-squares[1] / 0.1), np.ones(len(theta["x"]))], 1)[
            ..., None
        ]

    result = firefly_mpi.run_linear(
        templates,
        np.ones(2),
        np.array([0.1, 1e-3]),
        prior={name: [0, 1] for name in "xyzw"},
        coefficients={"c": {"kind": "normal", "mean": 0, "sigma": 3}},
        resampling=TINY,
        progress=False,
    )
    assert "runs-disagree" in codes(result), result.diagnostics


def test_a_quadrature_that_runs_out_of_nodes_says_so(monkeypatch):
    monkeypatch.setattr(quadrature, "_MOST_NODES", 2600)
    assert "quadrature-unconverged" in codes(analyse(example({"sampler.method": "quadrature"})))


def test_too_few_draws_for_the_weights_say_so():
    fixed = {"prior.final_mass": 68.2, "prior.final_spin": 0.69, "model.modes": OVERTONES, "resampling.n_w": 16}
    assert "weights-error" in codes(analyse(example(fixed | {"resampling.n_target": 16})))


def test_trials_that_scatter_more_than_they_state_say_so():
    def rows(error):
        common = {"status": "done", "data_id": "", "ln_evidence_error": error}
        return [common | {"ln_evidence": z, "ln_bayes_factor": z} for z in (0, 1, 2)]

    assert codes(Trials().conclude(rows(0.1))) == ["evidences-scatter"] and codes(Trials().conclude(rows(1))) == []


def test_direct_importance_sampling_is_right_where_the_priors_are_alike():
    config = example({"prior.amplitude.kind": "flat-b", "resampling.n_target": 5000})
    direct, two_step = analyse(config.replace({"resampling.method": "direct"})), analyse(config)
    assert direct.warnings == []
    assert distance(direct.posterior["amp_222"], two_step.posterior["amp_222"]) < 0.06
    assert distance(two_step.auxiliary["amp_222"], two_step.posterior["amp_222"]) < 0.06


def test_the_flat_auxiliary_prior_is_refused_where_it_diverges():
    with pytest.raises(InputError, match="cannot tell all the amplitudes apart"):
        analyse(example({"model.modes": ["220", "330"], "source.inclination": 0, "sampler.auxiliary": "flat"}))
