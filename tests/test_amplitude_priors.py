"""The integral over B, and the draws of B, at fixed θ against independent integration."""

import gc

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import qmc

from firefly_mpi import InputError
from firefly_mpi.inference.amplitudes.prior import AmplitudeLaw, AmplitudePrior
from tests import dense
from tests.support import analyse, distance, example, reference_config

MASS, SPIN, HIGH = 68.2, 0.69, 5e-20
FIXED = {"prior.final_mass": MASS, "prior.final_spin": SPIN}
SIZES = {"resampling.n_w": 30000, "resampling.n_qnm": 3000, "resampling.n_target": 4000}


def fixed_run(changes, case=None):
    config = reference_config(case, FIXED | SIZES | changes) if case else example(FIXED | SIZES | changes)
    result = analyse(config)
    plain = dense.Dense(config, result.dataset)
    assert not [warning for warning in result.warnings if "effective" in warning]
    return result, plain.templates(MASS, SPIN), plain.data


def check(result, amplitudes, ln_weights, ln_volume=None, logarithmic=False):
    """The weights are for the mean, or with `ln_volume` for the sum, to be the evidence."""
    shares = np.exp(ln_weights - logsumexp(ln_weights))
    ln_evidence = logsumexp(ln_weights) + (-np.log(len(ln_weights)) if ln_volume is None else ln_volume)
    error = np.hypot(result.evidence["ln_evidence_error"], np.linalg.norm(shares) if ln_volume is None else 1e-3)
    assert error < 0.03
    assert result.evidence["ln_evidence"] == pytest.approx(ln_evidence, abs=4 * error)
    scale = np.log if logarithmic else np.asarray
    kept = shares > 1e-12
    for mode, sizes in zip(result.config["model"]["modes"], dense.moduli(amplitudes[kept]).T, strict=True):
        assert distance(scale(result.posterior[f"amp_{mode}"]), scale(sizes), shares[kept]) < 0.07, mode


@pytest.mark.long
def test_a_gaussian_prior_has_its_closed_form():
    result, templates, data = fixed_run(
        {"prior.amplitude": {"kind": "gaussian", "sigma": 1e-21}, "prior.amp_222.sigma": 1e-22}
    )
    ln_evidence, mean, covariance = dense.gaussian_integral(templates, data, np.repeat([1e-21, 1e-21, 1e-22], 2))
    assert result.evidence["ln_evidence"] == pytest.approx(ln_evidence, abs=1e-4)
    draws = np.random.default_rng(0).multivariate_normal(mean * 1e21, covariance * 1e42, 50000) / 1e21
    assert distance(result.posterior["amp_221"], dense.moduli(draws)[:, 1]) < 0.05


@pytest.mark.long
@pytest.mark.parametrize(
    ("prior", "draw"),
    [
        ({"kind": "log-uniform", "min": 1e-27, "max": HIGH}, lambda u: 1e-27 * (HIGH / 1e-27) ** u),
        ({"kind": "flat", "max": 1e-24}, lambda u: 1e-24 * u),
        ({"kind": "flat-b", "min": 1e-23, "max": 3e-23}, lambda u: 1e-23 * np.sqrt(1 + 8 * u)),
        (
            {"kind": "gaussian", "sigma": 5e-23, "max": 5e-23},
            lambda u: 5e-23 * np.sqrt(-2 * np.log(1 - u * (1 - np.exp(-0.5)))),
        ),
    ],
    ids=["log-uniform", "tight", "ring", "cut-gaussian"],
)
def test_singular_and_narrow_priors_on_two_absent_modes(prior, draw):
    absent = {"injection.modes.221.amplitude": 0, "injection.modes.222.amplitude": 0}
    result, templates, data = fixed_run(absent | {"prior.amp_221": prior, "prior.amp_222": prior})
    rng = np.random.default_rng(0)
    weak = dense.with_random_phases(draw(rng.random((400_000, 2))), rng)
    check(
        result,
        *dense.weak_modes_from_prior(templates, data, weak, HIGH, rng),
        logarithmic=prior["kind"] == "log-uniform",
    )


@pytest.mark.long
@pytest.mark.parametrize(("low", "high"), [(0, 1.5e-21), (0, 2.2e-21), (2.4e-21, 5e-21)])
def test_a_bound_that_cuts_deep_into_the_likelihood(low, high):
    result, templates, data = fixed_run({"model.modes": ["220"], "prior.amplitude": [low, high]})
    near = np.quantile(result.posterior["amp_220"], [0, 1])
    edges = np.linspace(max(low, near[0] - 2 * np.ptp(near)), min(high, near[1] + 2 * np.ptp(near)), 801)
    sizes, phases = np.meshgrid((edges[1:] + edges[:-1]) / 2, np.linspace(0, 2 * np.pi, 2000, endpoint=False))
    amplitudes = (sizes * np.exp(1j * phases)).reshape(-1, 1).view(float)
    ln_volume = np.log((edges[1] - edges[0]) / (high - low) / 2000)
    check(result, amplitudes, dense.ln_likelihood(templates, data, amplitudes), ln_volume)


@pytest.mark.long
@pytest.mark.parametrize("ratio", [0.01, 0.12])
def test_a_bound_on_a_ratio(ratio):
    result, templates, data = fixed_run(
        {"model.modes": ["220", "221"], "prior.amp_221": {"max_ratio": ratio, "relative_to": "220"}}
    )
    rng, reach = np.random.default_rng(0), ratio * 3e-21
    weak = dense.with_random_phases(reach * rng.random((2_000_000, 1)), rng)
    amplitudes, ln_weights = dense.weak_modes_from_prior(templates, data, weak, HIGH, rng)
    sizes = dense.moduli(amplitudes)
    # Two flat amplitudes with one bound meet the ratio with probability ratio / 2.
    ln_weights += np.where(sizes[:, 1] <= ratio * sizes[:, 0], np.log(reach / HIGH / (ratio / 2)), -np.inf)
    check(result, amplitudes, ln_weights)
    assert np.all(result.derived["amp_ratio_221_220"] <= ratio)


@pytest.mark.long
@pytest.mark.parametrize(("case", "modes"), [("overtones_3", 8), ("gw150914_2", 8), ("gw150914_2", 4)])
def test_many_overtones_from_the_peak(case, modes):
    result, templates, data = fixed_run({"model.modes": [f"22{n}" for n in range(modes)], "segment.start": 0}, case)
    ln_evidence, amplitudes = dense.annealed_flat(templates, data, HIGH, np.random.default_rng(0))
    assert result.evidence["ln_evidence"] == pytest.approx(ln_evidence, abs=0.06)
    for n, sizes in enumerate(dense.moduli(amplitudes).T):
        assert distance(result.posterior[f"amp_22{n}"], sizes) < 0.08


@pytest.mark.long
def test_a_log_density_from_python_has_its_closed_form():
    """A Gaussian about a mean that depends on θ: shifting the data makes it one about zero."""
    centre, sigma = np.array([2.4e-21, 4e-22, -4e-22, 3e-22]), 1e-22

    def log_density(amplitudes, theta):
        offset = amplitudes - centre * (theta["final_mass"] / MASS)[:, None]
        return -0.5 * np.sum((offset / sigma) ** 2, axis=1) - 2 * np.log(2 * np.pi * sigma**2)

    result, templates, data = fixed_run({"model.modes": ["220", "221"], "prior.amplitude.log_density": log_density})
    expected = dense.gaussian_integral(templates, data - templates @ centre, np.full(4, sigma))[0]
    assert result.evidence["ln_evidence"] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("log_density", [lambda b, _: np.full(len(b), np.nan), lambda b, _: 0.0])
def test_a_log_density_that_returns_nonsense_is_refused(log_density):
    with pytest.raises(InputError, match="log_density must return one number"):
        analyse(example({"prior.amplitude.log_density": log_density}))


LAWS = {
    "flat": [AmplitudeLaw("flat", 0.3, 2)],
    "flat-b": [AmplitudeLaw("flat-b", 0.5, 2)],
    "log-uniform": [AmplitudeLaw("log-uniform", 0.05, 2)],
    "gaussian": [AmplitudeLaw("gaussian", 0.2, 1.5, sigma=0.8)],
    "two pairs, flat": [AmplitudeLaw("flat", 0.3, 2, pairs=2)],
    "two pairs, flat-b": [AmplitudeLaw("flat-b", 0, 2, pairs=2)],
    "two pairs, gaussian": [AmplitudeLaw("gaussian", sigma=0.4, pairs=2)],
    "a chain of ratios": [
        AmplitudeLaw("flat", 0, 2),
        AmplitudeLaw("flat-b", 0, 1.5, max_ratio=0.9, relative_to=0),
        AmplitudeLaw("log-uniform", 0.1, 2, max_ratio=1.2, relative_to=1),
    ],
}


@pytest.mark.parametrize("name", LAWS)
def test_each_prior_is_normalised(name):
    prior, rng = AmplitudePrior(LAWS[name]), np.random.default_rng(0)
    sizes = 2 * qmc.Sobol(len(prior.widths) // 2, seed=0).random_base2(18)
    density = np.exp(prior.ln_built_in(dense.with_random_phases(sizes, rng)))
    assert np.mean(density * np.prod(2 * 2 * np.pi * sizes, axis=1)) == pytest.approx(1, abs=3e-3)


def test_a_bound_on_a_ratio_leaves_no_cyclic_garbage():
    """The command hardly ever collects that, so a scan's ranks would grow with every fit."""
    gc.collect()
    gc.disable()
    try:
        AmplitudePrior([AmplitudeLaw("flat", high=1.234), AmplitudeLaw("flat", high=1.0, max_ratio=0.5, relative_to=0)])
        assert gc.collect() == 0
    finally:
        gc.enable()
