"""Findings, against separate runs and dense integration."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp

import firefly_mpi
from firefly_mpi import plot
from firefly_mpi.errors import Caution
from firefly_mpi.findings.warnings import of_refits
from firefly_mpi.models.priors import ringdown_amplitude_prior
from firefly_mpi.reports import pages
from firefly_mpi.results import credibility
from tests.dense import Dense, gaussian_integral, moduli
from tests.support import ROOT, analyse, command, ringdown_of

SIGMA, BOUND = 3e-21, 3e-21


def overtone(amplitude, changes=None):
    """220 has a Gaussian prior, so that a dense integral over it is exact."""
    modes = {"220": {"amplitude": 8e-22, "phase": 0.15}, "221": {"amplitude": amplitude, "phase": 2.66}}
    own = {"injection.modes": modes, "injection.noise": "zero", "model.modes": [220, 221], "segment.duration": 0.05}
    own |= {"prior.amplitude": {"max": BOUND}, "prior.amp_220": {"kind": "gaussian", "sigma": SIGMA, "max": 1e-19}}
    own |= {"prior.final_mass": [60, 76], "prior.final_spin": [0.45, 0.85], "sampler.method": "quadrature"}
    return firefly_mpi.load_config(None, own | (changes or {}))


def dense_density(result, config):
    """ln p(A₂₂₁), unnormalised, on a grid of A from 0."""
    dense, levels = Dense(config, result.dataset), (np.arange(60) + 0.5) / 60
    sizes, turns = np.linspace(0, 0.7 * BOUND, 281), np.exp(2j * np.pi * np.arange(96) / 96)
    rings = (sizes[:, None] * turns).view(float).reshape(-1, 2)
    squares, rows = np.column_stack([rings**2, rings.prod(axis=1)]), []
    for spin in 0.45 + 0.4 * levels:
        both = dense.templates(60 + 16 * levels, np.full(60, spin))
        first, second = both[..., :2], both[..., 2:]
        ln_without, mean, covariance = gaussian_integral(first, dense.data, np.full(2, SIGMA))
        overlap = second.swapaxes(1, 2) @ first
        pull = dense.data @ second - np.einsum("nij,nj->ni", overlap, mean)
        form = second.swapaxes(1, 2) @ second - overlap @ covariance @ overlap.swapaxes(1, 2)
        terms = pull @ rings.T - 0.5 * np.column_stack([form[:, 0, 0], form[:, 1, 1], 2 * form[:, 0, 1]]) @ squares.T
        rows.append(logsumexp((terms + ln_without[:, None]).reshape(60, len(sizes), -1), axis=(0, 2)))
    return sizes, logsumexp(rows, axis=0)


@pytest.mark.long
@pytest.mark.parametrize(("amplitude", "about"), [(1.4e-22, 1), (3.1e-22, 3), (5.3e-22, 6)])
def test_the_significance_is_that_of_dense_integration(amplitude, about):
    config = overtone(amplitude)
    result = analyse(config)
    sizes, ln_density = dense_density(result, config)
    fine = np.linspace(0, sizes[-1], 100_001)
    density = np.exp(np.interp(fine, sizes, ln_density - ln_density.max()))
    right = stats.norm.isf(density[density < density[0]].sum() / density.sum() / 2)
    found = result.findings()["modes"]["221"]
    print(f"significance {found['significance']:.3f}, dense {right:.3f}")
    assert right == pytest.approx(about, abs=0.7)
    assert found["significance"] == pytest.approx(right, abs=0.05)
    assert found["ln_bayes_factor"] == pytest.approx(np.log(np.trapezoid(density, fine) / density[0] / BOUND), abs=0.03)


@pytest.fixture(scope="module")
def faint(tmp_path_factory):
    result = analyse(overtone(1e-22, {"resampling.n_target": 8000}), tmp_path_factory.mktemp("faint"))
    return result, result.findings()


def test_ln_b_and_its_curve_are_those_of_separate_runs(faint):
    result, findings = faint
    mode, without = findings["modes"]["221"], analyse(overtone(1e-22, {"model.modes": [220]})).evidence["ln_evidence"]
    assert mode["ln_bayes_factor"] == pytest.approx(result.evidence["ln_evidence"] - without, abs=0.03)
    bounds, curve = plot.findings(findings).axes[0].lines[0].get_data()
    for index in (8, -1):
        other = analyse(overtone(1e-22, {"prior.amp_221.max": bounds[index], "resampling.n_target": 100}))
        assert curve[index] == pytest.approx(other.evidence["ln_evidence"] - without, abs=0.05)
    assert mode["verdict"] == "absent" and findings["modes"]["220"]["verdict"] == "found"
    assert np.mean(result.posterior["amp_221"] < mode["upper_limit"]) == pytest.approx(0.9, abs=0.001)
    assert mode["added_snr"] < 0.5 * np.median(result.derived["snr_221"])


def test_the_report_opens_with_the_findings_and_shows_no_snr_of_one_mode(faint):
    page = firefly_mpi.report(faint[0]).read_text()
    assert page.index("Mode 221 is not found") < page.index("<table>") and "snr_221" not in page


def test_significance_is_under_a_flat_prior_whatever_the_run_had(faint):
    found = analyse(overtone(1e-22, {"prior.amp_221.kind": "flat-b", "resampling.n_target": 500})).findings()["modes"]
    assert found["221"]["significance"] == pytest.approx(faint[1]["modes"]["221"]["significance"], abs=0.2)
    assert found["221"]["ln_bayes_factor"] < faint[1]["modes"]["221"]["ln_bayes_factor"] - 1


@pytest.mark.long
def test_the_command_reads_a_file_of_format_1_on_any_number_of_ranks():
    path = ROOT / "tests/released/result-1.h5"
    one, two = (json.loads(command("findings", path, "--json", ranks=ranks).stdout) for ranks in (None, 2))
    assert one == two and one["modes"]["220"]["significance"] > 3


def test_a_doubtful_refit_is_warned_of():
    assert of_refits([Caution("weights-error", "text")])[0].code == "findings-unconverged"


def test_credible_levels_are_those_of_a_gaussian_also_at_a_bound():
    rng, wide = np.random.default_rng(0), np.array([[-50.0, 50.0]] * 2)
    skew = np.array([[1.0, 0.9], [0.0, 0.3]])
    points = np.array([[1.0, 0.0], [1.0, 1.5], [0.0, 2.5]])
    levels = credibility.credible_levels(rng.standard_normal((20_000, 2)) @ skew, points @ skew, wide)
    np.testing.assert_allclose(levels, stats.chi2.cdf(np.sum(points**2, axis=1), 2), atol=0.04)
    half = np.abs(rng.standard_normal((20_000, 1)))
    assert credibility.credible_levels(half, np.zeros((1, 1)), np.array([[0.0, 9.0]]))[0] < 0.2


@pytest.mark.parametrize("delta_f", [0.0, 0.2])
def test_kerr_is_judged_and_a_parameter_that_returns_its_prior_is_named(delta_f):
    modes = {"220": {"amplitude": 1e-21, "phase": 1}, "330": {"amplitude": 4e-22, "phase": 2, "delta_f": delta_f}}
    fixed = {"prior.final_mass": 68.2098, "prior.final_spin": 0.692085, "resampling.n_target": 8000}
    kerr = overtone(0, {"injection.modes": modes, "model.modes": [220, 330]} | fixed)
    free = analyse(kerr.replace({"prior.delta_f_330": [-0.3, 0.3], "prior.delta_tau_330": [-0.01, 0.01]}))
    findings, separate = free.findings(), analyse(kerr)
    ln_bayes = separate.evidence["ln_evidence"] - free.evidence["ln_evidence"]
    assert findings["kerr"]["ln_bayes_factor"] == pytest.approx(ln_bayes, abs=0.03)
    assert findings["returned_prior"] == ["delta_tau_330"]
    assert (
        (findings["kerr"]["credible_level"] > 0.9999)
        == ("Kerr lies outside the 99% credible region" in repr(findings).replace("\n ", ""))
        == bool(delta_f)
    )
    assert (findings["kerr"]["verdict"], findings["kerr"]["p_value"]) == ("uncalibrated", None)
    both = firefly_mpi.compare(separate, free)
    sentence = both.summary()["sentences"][0]
    assert "prior.delta_f_330 was not set" in sentence and "prior.delta_f_330" in repr(both)
    assert float(sentence.split()[-3]) == pytest.approx(-ln_bayes, abs=5e-4)
    assert "delta_tau_330" in both.samples[1] and "Wasserstein" not in repr(both)


def test_a_scan_follows_each_amplitudes_decay_also_from_its_file_alone(tmp_path):
    config = overtone(1.2e-21, {"resampling.n_target": 4000, "segment.start": 0})
    study = firefly_mpi.scan(config, tmp_path / "scan", starts=[0, 2, 20], modes=[[220], [220, 221]], progress=False)
    findings = study.findings()
    assert findings["modes"]["221"]["last_found"]["start_ms"] == pytest.approx(2 * 68.2098 * 4.9255e-3, rel=1e-4)
    assert findings["modes"]["221"]["follows_decay"]
    rows = [row for row in study.rows if row["modes"] == "220+221"]
    panel = plot.findings(findings).axes[0]
    np.testing.assert_allclose(panel.lines[1].get_xydata(), [[r["start"], r["ln_bayes_factor_modes"]] for r in rows])
    predicted = [start["modes"]["221"]["predicted"]["median"] for start in findings["starts"]]
    np.testing.assert_allclose(predicted, [row["amp_221_injected"] for row in rows], rtol=0.15)
    band = plot.decay(findings, modes=["221"]).axes[0].collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 0, 1].min() < 1.2 < band[band[:, 0] == 0, 1].max()
    alone = firefly_mpi.findings(shutil.copy(study.path, tmp_path))
    for one, other in zip(alone["starts"], findings["starts"], strict=True):
        assert one["modes"]["221"]["significance"] == pytest.approx(other["modes"]["221"]["significance"], abs=0.4)


def test_an_amplitude_that_dies_too_slowly_does_not_follow_its_decay(tmp_path):
    slow = {"injection.modes": {"220": {"amplitude": 8e-22, "delta_tau": 0.3}}, "model.modes": [220]}
    fixed = {"prior.final_mass": 68.2098, "prior.final_spin": 0.692085, "resampling.n_target": 2000, "segment.start": 0}
    findings = firefly_mpi.scan(overtone(0, slow | fixed), tmp_path, starts=[0, 12, 24], progress=False).findings()
    assert findings["modes"]["220"]["starts_found"] == 3 and not findings["modes"]["220"]["follows_decay"]
    assert findings["modes"]["220"]["follows_from"]["start"] == 12 and "but only from 12 M" in findings.sentences[0]


def test_the_function_findings_is_not_hidden_by_its_package():
    program = "from firefly_mpi.findings import deciding; import firefly_mpi; print(firefly_mpi.findings.__module__)"
    assert command("-c", program, program=sys.executable).stdout.strip() == "firefly_mpi.api.files"


def test_a_result_with_a_prior_from_python_still_gets_its_report(faint, tmp_path, monkeypatch):
    monkeypatch.setattr(pages, "picture_of", lambda _: pages.Picture(1.0, {"png": b"png"}))
    config = faint[0].config | {
        "prior": faint[0].config["prior"] | {"amplitude": {"max": 1, "log_density": "<from Python>"}}
    }
    assert "There are no findings" in firefly_mpi.report(replace(faint[0], config=config), tmp_path).read_text()


RATIO = {"prior.amp_220": None, "prior.amp_221": {"kind": "uniform-ratio", "max_ratio": 0.5, "relative_to": "220"}}


def test_a_uniform_ratio_is_uniform_and_leaves_the_other_prior_flat():
    prior, rng = ringdown_amplitude_prior(overtone(0, RATIO)), np.random.default_rng(0)
    amplitudes, ln_factor = prior.from_unit_cube(rng.random((5000, 4)))
    first, second = moduli(amplitudes).T
    assert not ln_factor.any()
    assert min(stats.kstest(values, "uniform").pvalue for values in (first / BOUND, 2 * second / first)) > 0.001
    right = -np.log(2 * np.pi * first * BOUND) - np.log(2 * np.pi * second * 0.5 * first)
    np.testing.assert_allclose(prior.ln_built_in(amplitudes), right, rtol=1e-8)


def test_the_evidence_under_a_uniform_ratio_is_the_mean_likelihood_of_its_draws():
    quiet = {"injection.modes.220.amplitude": 4e-23, "prior.amplitude.max": 1e-22}
    config = overtone(1e-23, RATIO | quiet | {"prior.final_mass": 68, "prior.final_spin": 0.69})
    result, u = analyse(config), np.random.default_rng(0).random((1_000_000, 4))
    sizes = 1e-22 * u[:, :1] * np.column_stack([np.ones(len(u)), 0.5 * u[:, 1]])
    amplitudes, dense = (sizes * np.exp(2j * np.pi * u[:, 2:])).view(float), Dense(config, result.dataset)
    templates = dense.templates(68, 0.69)
    ln_ratios = amplitudes @ (dense.data @ templates) - 0.5 * np.sum(
        amplitudes @ (templates.T @ templates) * amplitudes, axis=1
    )
    assert result.evidence["ln_bayes_factor"] == pytest.approx(logsumexp(ln_ratios) - np.log(len(u)), abs=0.02)


def test_exponential_deviations_are_linear_ones_of_the_logarithm():
    def exponents(form, value):
        model = ringdown_of(overtone(0, {"model.deviations": form})).model
        theta = {"final_mass": 68, "final_spin": 0.7, "delta_f_221": value, "delta_tau_221": value}
        return model.mode_exponents({name: np.array([each]) for name, each in theta.items()})

    np.testing.assert_allclose(exponents("exponential", -1.2), exponents("linear", np.exp(-1.2) - 1))
