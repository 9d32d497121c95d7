"""Models from Python, which are no ringdowns."""

import runpy
import sys

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import firefly_mpi
from firefly_mpi import InputError
from tests import dense
from tests.support import ROOT, command, distance

X = np.linspace(0, 4, 30)
COVARIANCE = 0.04 * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))
DATA = 2 * np.exp(-X / 1.3) + 0.5 + np.linalg.cholesky(COVARIANCE) @ np.random.default_rng(0).standard_normal(30)
SIZES = {"n_w": 4000, "n_qnm": 500, "n_target": 4000}


def decay(theta):
    curve = np.exp(-X / theta["tau"][:, None])
    return np.stack([curve, np.ones_like(curve)], axis=-1)


def fit(coefficients, templates=decay, noise=COVARIANCE, **options):
    settings = {"prior": {"tau": [0.3, 5]}, "sampler": {"method": "quadrature"}, "resampling": SIZES} | options
    return firefly_mpi.run_linear(templates, DATA, noise, coefficients=coefficients, progress=False, **settings)


@pytest.mark.parametrize("method", ["nested", "quadrature", "full"])
def test_gaussian_coefficients_in_correlated_noise(method, tmp_path):
    priors = {"height": {"kind": "normal", "mean": 1, "sigma": 2}, "floor": {"kind": "normal", "mean": 0, "sigma": 0.5}}
    fit(priors, sampler={"method": method, "nlive": 500}, output=tmp_path)
    result, taus = firefly_mpi.load_result(tmp_path), 0.3 + 4.7 * (np.arange(400) + 0.5) / 400
    ln_values = [
        multivariate_normal(g @ [1, 0], COVARIANCE + g * [4, 0.25] @ g.T).logpdf(DATA) for g in decay({"tau": taus})
    ]
    expected = logsumexp(ln_values) - np.log(400) + 0.5 * np.linalg.slogdet(2 * np.pi * COVARIANCE)[1]
    assert result.evidence["ln_evidence"] == pytest.approx(
        expected, abs=3 * result.evidence["ln_evidence_error"] + 1e-4
    )
    assert distance(result.posterior["tau"], taus, np.exp(ln_values)) < 0.1
    assert firefly_mpi.report(tmp_path).exists()


@pytest.mark.parametrize("by_density", [False, True])
def test_coefficients_with_bounds(by_density):
    def box(b, _):
        return np.where((b[:, 0] > 0) & (b[:, 0] < 2) & (np.abs(b[:, 1]) < 1), -np.log(4), -np.inf)

    result = fit({"height": [0, 2], "floor": [-1, 1]}, prior={"tau": 1.3}, log_density=box if by_density else None)
    whitener = np.linalg.inv(np.linalg.cholesky(COVARIANCE))
    templates = whitener @ decay({"tau": np.array([1.3])})[0]
    ln_integral, height, _, shares = dense.grid_posterior(
        lambda *b: dense.ln_likelihood(templates, whitener @ DATA, np.transpose(b)), (0, 2), (-1, 1), 300
    )
    assert result.evidence["ln_evidence"] == pytest.approx(ln_integral - np.log(4), abs=0.03)
    assert distance(result.posterior["height"], height, shares) < 0.05


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"templates": lambda theta: decay(theta)[0]}, "templates: it must return"),
        ({"templates": lambda theta: decay(theta) * np.nan}, "the model is not finite"),
        ({"noise": -COVARIANCE}, "positive definite"),
        ({"noise": np.ones(3)}, "noise: give"),
        ({"prior": {"height": [0, 1]}}, "distinct"),
        ({"sampler": {"nliv": 100}}, "Did you mean 'nlive'"),
    ],
)
def test_faults_are_named(options, said):
    with pytest.raises(InputError, match=said):
        fit({"height": [0, 2], "floor": [-1, 1]}, **options)


@pytest.mark.long
def test_the_worked_example_finds_its_planet_and_gives_the_same_under_mpi():
    script = runpy.run_path(str(ROOT / "examples/planet.py"))
    posterior = script["planet"].posterior
    for name, truth in (("period", 17.3), ("amp_orbit", 4), ("offset", 12)):
        assert abs(posterior[name].mean() - truth) < 3 * posterior[name].std()
    assert script["ln_bayes_factor"] > 10
    assert (
        f"planet: {script['ln_bayes_factor']:.2f}"
        in command(ROOT / "examples/planet.py", program=sys.executable, ranks=2).stdout
    )
