"""The default algorithm, where a rough answer would pass for a right one."""

import numpy as np
import pytest
import scipy.stats
from scipy.special import logsumexp, ndtri

import firefly_mpi
from firefly_mpi.inference import importance
from firefly_mpi.inference.distributions import Uniform
from firefly_mpi.inference.priors import Ordered
from firefly_mpi.inference.samplers import mixture, tempering
from tests.dense import Dense
from tests.support import QUADRATURE, TWO_PEAKS, analyse, assert_same_file, codes, command, example, flags, shared

ONE_MODE = {"model.modes": ["220"]}
SIZES_LEFT_TO_US = dict.fromkeys(["sampler.nlive", "resampling.n_w", "resampling.n_qnm"])


def test_a_mixtures_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    points = np.concatenate([rng.normal(-3, 0.1, (300, 2)), rng.normal(2, 1, (700, 2))])
    fitted = mixture.fit(points, np.full(1000, 1e-3), 4, rng)
    parts = [
        np.log(share) + scipy.stats.multivariate_t(centre, root @ root.T, mixture.FREEDOM).logpdf(points)
        for share, centre, root in zip(fitted.shares, fitted.centres, fitted.roots, strict=True)
    ]
    np.testing.assert_allclose(fitted.ln_density(points), logsumexp(parts, axis=0), atol=1e-9)
    draws = fitted.draw(100_000, rng)
    weights = np.exp(scipy.stats.norm(2, 0.7).logpdf(draws).sum(axis=1) - fitted.ln_density(draws))
    assert weights.mean() == pytest.approx(1, abs=0.02)
    assert np.mean(draws[:, 0] < -2) == pytest.approx(0.3, abs=0.02)


def test_scouts_find_where_a_proposal_falls_short():
    rng = np.random.default_rng(0)

    def uncovered(width):
        proposal = mixture.Mixture(np.ones(1), np.zeros((1, 3)), np.diag([width, 1, 1])[None])
        posterior = scipy.stats.multivariate_normal(np.zeros(3)).logpdf
        return tempering.walk(proposal.draw(2000, rng), posterior, proposal, rng).uncovered

    assert uncovered(1.0) == 0 and uncovered(0.1) > 0.1


def test_ordered_parameters_have_the_same_prior_on_axes_of_their_own():
    block, u = Ordered(["a", "b", "c"], Uniform(2, 6)), np.random.default_rng(0).random((200_000, 3))
    values, ln_density = block.straight(u)
    assert np.mean(np.exp(ln_density)) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(np.average(values, 0, np.exp(ln_density)), [3, 4, 5], atol=0.02)


def ridges(count):
    """Eight parameters, of which `count` follow a parabola in the one before. That leaves Z as it is."""
    names, widths = [f"x{index}" for index in range(8)], np.tile([0.2, 0.01], 4)
    bends = 3.0 * np.isin(np.arange(8), 2 * np.arange(count) + 1)

    def templates(theta):
        x = np.column_stack([theta[name] for name in names])
        return np.column_stack([(x - bends * np.roll(x, 1, axis=1) ** 2) / widths, np.ones(len(x))])[:, :, None]

    result = firefly_mpi.run_linear(
        templates,
        np.r_[np.zeros(8), 1.0],
        np.r_[np.ones(8), 1e-4],
        prior={name: [-4, 4] for name in names},
        coefficients={"c": {"kind": "normal", "mean": 0, "sigma": 1}},
        sampler={"nlive": 480},
        progress=False,
    )
    return result, np.log(np.sqrt(2 * np.pi) * widths / 8).sum() + np.log(1e-4) - 0.5


@pytest.mark.long
def test_a_curved_ridge_in_eight_dimensions_has_its_closed_form():
    result, right = ridges(1)
    assert result.evidence["ln_evidence"] == pytest.approx(right, abs=0.03)
    assert result.evidence["ln_evidence_error"] <= 0.01
    assert np.mean(result.posterior["x0"] < 0.2 * ndtri(0.05)) == pytest.approx(0.05, abs=0.01)


def test_the_tolerance_is_met_and_sets_the_cost():
    loose, tight = (analyse(example(ONE_MODE | SIZES_LEFT_TO_US | {"sampler.tolerance": t})) for t in (0.05, 0.001))
    on_grid = {"sampler.method": "quadrature", "sampler.tolerance": 0.001}  # Its own error must be as small.
    right = analyse(example(ONE_MODE | SIZES_LEFT_TO_US | on_grid)).evidence["ln_evidence"]
    for result, tolerance in ((loose, 0.05), (tight, 0.001)):
        assert result.evidence["ln_evidence_error"] <= tolerance
        assert result.evidence["ln_evidence"] == pytest.approx(right, abs=3 * tolerance)
    assert tight.diagnostics["likelihood_calls"] > 2 * loose.diagnostics["likelihood_calls"]
    assert len(np.unique(tight.posterior["final_mass"])) > 0.95 * 2000


def test_a_run_that_cannot_meet_its_tolerance_says_so(monkeypatch):
    monkeypatch.setattr(importance, "_MOST_EFFORT", 0.001)
    result = analyse(example(ONE_MODE | SIZES_LEFT_TO_US | {"sampler.tolerance": 1e-4}))
    assert "refinement-unconverged" in codes(result) and result.evidence["ln_evidence_error"] > 1e-4


@pytest.mark.long
@pytest.mark.parametrize("method", ["nested", "dynesty"])
def test_dynesty_gives_the_evidence_of_quadrature_on_any_ranks(method, tmp_path):
    changes = {"model.modes": "[220]", "sampler.method": method, "sampler.nlive": 200, "resampling.n_target": 500}
    for ranks in (None, 2):
        command("-o", tmp_path / str(ranks), "--no-report", *flags(TWO_PEAKS | changes), ranks=ranks)
    assert_same_file(tmp_path / "None/result.h5", tmp_path / "2/result.h5")
    ours, right = firefly_mpi.load(tmp_path / "2").evidence, analyse(example(ONE_MODE | QUADRATURE)).evidence
    assert ours["ln_evidence"] == pytest.approx(right["ln_evidence"], abs=3.5 * ours["ln_evidence_error"])


def gaussian(amplitudes, width):
    return -0.5 * np.sum((amplitudes / width) ** 2, axis=1) - amplitudes.shape[1] * np.log(np.sqrt(2 * np.pi) * width)


@pytest.mark.parametrize("method", ["nested", "quadrature"])
def test_a_density_with_a_spike_on_an_absent_mode_gives_the_sum_of_two_closed_forms(method):
    absent = {"injection.modes": {"220": {"amplitude": 3e-21, "phase": 1.0}}, "model.modes": ["220", "330"]}
    config = example(absent | SIZES_LEFT_TO_US | {"prior.final_spin": 0.69, "sampler.method": method})

    def with_spike(b, _):
        wide, narrow = gaussian(b[:, 2:], 5e-21), gaussian(b[:, 2:], 1e-26)
        return gaussian(b[:, :2], 5e-21) + np.logaddexp(wide, narrow) - np.log(2)

    result = analyse(config.replace({"prior.amplitude.log_density": with_spike}))
    plain, masses = Dense(config, result.dataset), np.arange(50.025, 100, 0.05)
    halves = [plain.ln_marginal(masses, 0.69, np.array([5e-21, 5e-21, each, each])) for each in (5e-21, 1e-26)]
    assert result.evidence["ln_evidence"] == pytest.approx(logsumexp(halves) - np.log(2 * len(masses)), abs=0.03)
    assert result.diagnostics["density_integral"] == pytest.approx(1, abs=0.05)
    assert "density-unnormalised" not in codes(result)


def test_a_density_that_does_not_integrate_to_one_says_so():
    too_large = {"prior.amplitude.log_density": lambda b, _: gaussian(b, 5e-21) + 1}
    result = analyse(example(ONE_MODE | SIZES_LEFT_TO_US | too_large))
    assert "density-unnormalised" in codes(result)
    assert result.diagnostics["density_integral"] == pytest.approx(np.e, rel=0.05)


@pytest.mark.long
@pytest.mark.parametrize("method", ["nested", "quadrature"])
def test_data_beyond_eight_sigma_of_a_normal_prior(method):
    result = analyse(firefly_mpi.load_config(shared("cases/normal_tail.toml"), {"sampler.method": method}))
    assert result.evidence["ln_evidence"] == pytest.approx(-171.495, abs=0.02)
    assert np.quantile(result.posterior["final_mass"], 0.99) == pytest.approx(67.79, abs=0.03)
    assert "prior-tail" not in codes(result)


@pytest.mark.long
@pytest.mark.parametrize(
    "prior", [{"kind": "normal", "mean": 60, "sigma": 0.0005, "min": 1}, scipy.stats.lognorm(0.002, scale=60)]
)
def test_data_beyond_the_reach_of_a_prior_say_so(prior):
    loud = {"injection.modes": {"220": {"amplitude": 4e-19, "phase": 1.0}}, "prior.amplitude.max": 1e-18}
    assert "prior-tail" in codes(analyse(example(ONE_MODE | loud | {"prior.final_mass": prior})))


@pytest.mark.long
def test_reweighting_finds_a_peak_that_the_first_prior_hid():
    first = analyse(firefly_mpi.load_config(shared("cases/reweight_normal.toml")))
    result = firefly_mpi.reweight(first, {"prior.final_mass": [50, 120]}, progress=False)
    assert result.evidence["ln_evidence"] == pytest.approx(-130.774, abs=0.03)
    assert np.mean(result.posterior["final_mass"] < 70.7) == pytest.approx(0.5, abs=0.02)
    assert np.mean(result.posterior["final_mass"] < 98.6) == pytest.approx(0.95, abs=0.01)
