"""Several events combined, against closed forms and injected populations."""

import numpy as np
import pytest
from scipy import stats

import firefly_mpi
from firefly_mpi import InputError, plot
from firefly_mpi.inference.population import Likelihood
from firefly_mpi.pipeline.combining import combined
from tests.support import analyse, codes


def gaussian_events(centres, widths, bound=50.0):
    rng, bounds = np.random.default_rng(0), np.array([[-bound, bound]] * centres.shape[1])
    draws = [
        stats.truncnorm.rvs((-bound - c) / w, (bound - c) / w, c, w, (20_000, len(c)), random_state=rng)
        for c, w in zip(centres, widths, strict=True)
    ]
    return [Likelihood.of(each, bounds, lambda points: np.zeros(len(points))) for each in draws], bounds


@pytest.mark.parametrize("ndim", [1, 2])
def test_gaussian_events_combine_as_the_closed_form(ndim):
    rng = np.random.default_rng(1)
    widths = rng.uniform(0.5, 2, (8, ndim))
    centres = 0.5 + widths * rng.standard_normal((8, ndim))
    events, bounds = gaussian_events(centres, widths)
    means, sigmas = np.linspace(-1, 2, 7), np.array([0, 1e-3, 0.3, 2])
    ours = sum(each.ln_population([means] * ndim, [sigmas] * ndim) for each in events)
    right = stats.norm.logpdf(
        centres.T[..., None, None], means[:, None], np.hypot(widths.T[..., None, None], sigmas)
    ).sum(axis=1)
    right = right[0] if ndim == 1 else np.add.outer(*right)
    near = right > right.max() - 6
    assert np.ptp((ours - right)[near]) < 0.5 and np.std((ours - right)[near]) < 0.1
    numbers, precision = combined(events, bounds, ["a", "b"][:ndim], [0.0] * ndim)[0], (widths**-2).sum(axis=0)
    mean, common = (centres / widths**2).sum(axis=0) / precision, numbers["common"]["parameters"]["a"]
    assert [common["mean"], common["std"]] == pytest.approx([mean[0], precision[0] ** -0.5], abs=0.015)
    assert numbers["common"]["credible_level"] == pytest.approx(stats.chi2.cdf(mean**2 @ precision, ndim), abs=0.02)
    np.testing.assert_allclose(
        [each["share"]["a"] for each in numbers["events"]], widths[:, 0] ** -2 / precision[0], atol=0.03
    )


def test_an_event_that_returned_its_prior_changes_nothing():
    events, bounds = gaussian_events(
        np.array([[0.1], [-0.1], [0.2], [0.0]]), np.array([[0.1], [0.1], [0.1], [1e3]]), 0.5
    )
    with_it, without = (combined(each, bounds, ["a"], [0.0])[0]["population"] for each in (events, events[:3]))
    for key in ("mu", "sigma"):
        assert with_it["parameters"]["a"][key]["q90"] == pytest.approx(
            without["parameters"]["a"][key]["q90"], abs=0.005
        )


def test_a_likelihood_with_two_peaks_keeps_them():
    rng = np.random.default_rng(0)
    samples = rng.normal(np.where(rng.random((20_000, 1)) < 0.3, -2, 2), 1)
    found = Likelihood.of(samples, np.array([[-20, 20]]), lambda points: np.zeros(len(points)))
    right = 0.3 * stats.norm.pdf(found.axes[0], -2) + 0.7 * stats.norm.pdf(found.axes[0], 2)
    np.testing.assert_allclose(found.values, right / right.max(), atol=0.07)


def deviating(seed, delta_f):
    modes = {"220": {"amplitude": 1e-21}, "330": {"amplitude": 3e-22, "phase": seed, "delta_f": delta_f}}
    changes = {"injection.modes": modes, "model.modes": [220, 330], "prior.delta_f_330": [-0.25, 0.25], "seed": seed}
    changes |= {"prior.final_spin": 0.692085, "sampler.method": "quadrature", "resampling.n_target": 4000}
    return analyse(firefly_mpi.load_config(None, changes | {"segment.duration": 0.04}))


@pytest.mark.long
def test_the_population_of_fifty_injected_events_is_recovered(tmp_path):
    truths = 0.04 + 0.03 * stats.norm.ppf((np.arange(50) + 0.5) / 50)
    results = [deviating(seed, float(truth)) for seed, truth in enumerate(truths)]
    found = firefly_mpi.combine(*results, parameters="delta_f_330", output=tmp_path)
    population = found.statistics["population"]["parameters"]["delta_f_330"]
    print(population)
    for key, truth in (("mu", 0.04), ("sigma", 0.03)):
        assert population[key]["q05"] < truth < population[key]["q95"] and population[key]["std"] < 0.006
    assert found.statistics["population"]["credible_level"] > 0.999 and "events-disagree" in codes(found)
    region = plot.population(tmp_path).axes[1].collections[1].get_paths()[0]
    assert region.contains_point((0.04, 0.03)) and not region.contains_point((0.02, 0.03))
    with pytest.raises(InputError, match="count twice"):
        firefly_mpi.combine(results[0], results[0], parameters="delta_f_330")
    with pytest.raises(InputError, match="delta_f_221 is no free"):
        firefly_mpi.combine(*results[:2], parameters="delta_f_221")
