"""Nested sampling and quadrature, on functions with known integrals and on ringdowns of any loudness."""

from functools import partial

import dynesty
import numpy as np
import pytest
import scipy.stats
from dynesty.internal_samplers import InternalSampler, SamplerReturn
from scipy.special import logsumexp

from firefly_mpi.config.tables import Resampling, Sampler
from firefly_mpi.inference.amplitudes import integrals
from firefly_mpi.inference.samplers import nested, quadrature
from firefly_mpi.inference.samplers.nested import Replacements
from firefly_mpi.inference.weights import ln_sum, pareto_index, resample, shares_of
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.tasks import Tasks
from firefly_mpi.pipeline.building import build, settings_of
from tests import dense
from tests.support import QUADRATURE, analyse, distance, example


def bump(u, centre, width):
    """A normalised Gaussian."""
    width = np.broadcast_to(width, u.shape[1:])
    return -0.5 * np.sum(((u - centre) / width) ** 2, axis=1) - np.log(np.sqrt(2 * np.pi) * width).sum()


def banana(u, thickness):
    """Shearing a Gaussian keeps its integral."""
    straightened = u.copy()
    straightened[:, 1] -= 6 * (u[:, 0] - 0.5) ** 2
    return bump(straightened, np.array([0.5, 0.3, 0.6])[: u.shape[1]], np.array([0.04, thickness, 0.01])[: u.shape[1]])


def integrate(ln_f, ndim):
    def integrand(u):
        return ln_f(u), np.zeros(len(u)), np.zeros(len(u))

    return quadrature.refine(integrand, quadrature.first_cells(integrand, ndim))


def samples_from(cells, ln_f, count):
    """By importance sampling, whose estimate of the integral is checked on the way."""
    rng = np.random.default_rng(0)
    u, ln_densities = quadrature.Boxes(cells).draw(10 * count, rng)
    ln_weights = ln_f(u) - ln_densities
    assert abs(ln_sum(ln_weights) - np.log(len(u))) < 2e-3
    return u[resample(shares_of(ln_weights), count, rng)]


@pytest.mark.parametrize(
    ("ln_f", "ndim"),
    [
        (lambda u: bump(u, 0.123456, 1e-7), 1),
        (lambda u: bump(u, 0.654321, 1e-6), 2),
        (lambda u: bump(u, 0.31, 1e-4), 3),
        (lambda u: bump(u, 0.0, 1e-3) + np.log(4), 2),
        (lambda u: banana(u, 2e-4), 2),
        (lambda u: banana(u, 5e-3), 3),
        (lambda u: np.zeros(len(u)), 2),
    ],
)
def test_quadrature_finds_narrow_and_curved_peaks(ln_f, ndim):
    cells = integrate(ln_f, ndim)
    assert abs(cells.ln_total) <= cells.relative_error + 1e-9 < 2e-3


def test_quadrature_shares_its_samples_rightly_among_peaks():
    def ln_f(u):
        centres = [[0.137, 0.81], [0.62, 0.233], [0.9, 0.9]]
        peaks = [bump(u, centre, width) for centre, width in zip(centres, (1e-5, 3e-5, 2e-5), strict=True)]
        return logsumexp(peaks, b=np.array([[0.5], [0.3], [0.2]]), axis=0)

    cells = integrate(ln_f, 2)
    assert abs(cells.ln_total) < 1e-3
    x = samples_from(cells, ln_f, 20000)[:, 0]
    np.testing.assert_allclose(np.histogram(x, [0, 0.4, 0.8, 1])[0] / len(x), [0.5, 0.3, 0.2], atol=0.012)
    assert scipy.stats.kstest(x[x < 0.4], "norm", (0.137, 1e-5)).pvalue > 0.01


@pytest.mark.parametrize("seed", range(20))
def test_quadrature_follows_a_ridge_that_has_only_noise_beside_it(seed):
    """It has wings at one end alone, by which it is found. Its integral is √(2π) times its mean width."""
    centre, slope = np.random.default_rng(seed).uniform([0.2, -0.1], [0.8, 0.1])

    def ln_f(u):
        widths = 3e-4 + 0.01 * np.exp(-((u[:, 1] / 0.05) ** 2))
        return np.maximum(-0.5 * ((u[:, 0] - centre - slope * u[:, 1]) / widths) ** 2, -25)

    mean_width = 3e-4 + 0.01 * 0.05 * np.sqrt(np.pi) / 2
    assert integrate(ln_f, 2).ln_total == pytest.approx(np.log(np.sqrt(2 * np.pi) * mean_width), abs=0.01)


@pytest.mark.parametrize(("frequency", "snr", "noise"), [(328, 8, "gaussian"), (429, 6, "zero")])
def test_quadrature_has_a_narrow_lines_evidence_however_wide_the_band(frequency, snr, noise):
    """So far from the line there is hardly any evidence, so a wider band only dilutes it."""
    line = {"amplitude": 1e-22, "frequency": frequency, "damping_time": 1}

    def ln_evidence(band):
        changes = {"injection": {"snr": snr, "sinusoids": [line], "noise": noise}, "model": {"sinusoids": 1}}
        changes |= {"prior": {"frequency": band, "damping_time": [0.5, 2], "amplitude": {"max": 1e-20}}}
        changes |= {"segment.duration": 1, "sampler.method": "quadrature", "resampling": {"n_target": 500}}
        return analyse(example(changes)).evidence["ln_evidence"] + np.log(np.ptp(band))

    assert ln_evidence([20, 800]) == pytest.approx(ln_evidence([frequency - 5, frequency + 5]), abs=0.03)


def test_quadrature_samples_follow_a_thin_ridge():
    ridge = partial(banana, thickness=1e-3)
    u = samples_from(integrate(ridge, 2), ridge, 20000)
    assert scipy.stats.kstest(u[:, 1] - 6 * (u[:, 0] - 0.5) ** 2, "norm", (0.3, 1e-3)).pvalue > 0.01


def nest(ln_f, ndim, nlive, seed, periodic=()):
    settings = settings_of(Sampler(nlive=nlive), Resampling(method="two-step"), ndim)
    return nested.sample(ln_f, np.isin(np.arange(ndim), periodic), settings, Tasks(Pool(), seed))


@pytest.mark.long
def test_nested_sampling_is_unbiased_and_its_error_honest_for_a_reweighted_integrand():
    pulls = []
    for seed in range(60):
        points = nest(lambda u: bump(u, 0.5, 0.05), 2, 250, seed)
        target = bump(points.u, [0.55, 0.5], 0.02)
        pulls.append(ln_sum(points.ln_prior_mass + target) / points.evidence_error(target))
    assert abs(np.mean(pulls)) < 3 / np.sqrt(60) and 0.75 < np.std(pulls) < 1.25


@pytest.mark.parametrize(
    ("ln_f", "ndim", "periodic"),
    [
        (lambda u: banana(u, 1e-4), 2, ()),
        (lambda u: bump((u + 0.5) % 1, 0.5, 0.02), 4, (0, 1, 2, 3)),
        (lambda u: np.zeros(len(u)), 2, ()),
        (lambda u: np.where(u[:, 1] < 0.25, np.log(4), -np.inf), 2, ()),
    ],
    ids=["curved", "wrapped", "constant", "plateau"],
)
def test_nested_sampling_of_awkward_shapes(ln_f, ndim, periodic):
    points = nest(ln_f, ndim, 500, 0, periodic)
    error = points.evidence_error(points.ln_likelihood)
    assert abs(ln_sum(points.ln_prior_mass + points.ln_likelihood)) < 3 * error + 1e-6 < 0.6


def test_chains_from_few_live_points_stay_uniform():
    """Any drift towards the peak adds up over the e-folds, to a bias in ln Z."""

    def ln_f(u):
        return -np.abs(2 * u - 1).max(axis=1)

    rng, volumes = np.random.default_rng(0), []
    for _ in range(400):
        live = rng.random((16, 8))
        _, values = Replacements(ln_f, np.zeros(8, bool), 2, True, rng).batch(live, ln_f(live), -1)
        volumes.append(np.mean(values**8))
    assert np.mean(volumes) == pytest.approx(0.5, abs=3 * np.std(volumes) / 20)


def test_merging_counts_live_points_as_dynesty_does():
    runs, results = [], []
    for seed in range(3):
        sampler = dynesty.NestedSampler(
            lambda x: bump(x[None], 0.5, 0.1)[0], lambda u: u, 2, nlive=30 + seed, rstate=np.random.default_rng(seed)
        )
        sampler.run_nested(dlogz=0.5, print_progress=False)
        results.append(sampler.results)
        points = np.column_stack([sampler.results.samples_u, sampler.results.logl])
        runs.append(points)
    theirs, ours = dynesty.utils.merge_runs(results, print_progress=False), nested._merge(runs, [30, 31, 32], 0)
    np.testing.assert_array_equal(ours.ln_likelihood, theirs.logl)
    np.testing.assert_array_equal(ours.live_count, theirs.samples_n)


@pytest.mark.parametrize("shape", [-0.3, 0.3, 0.9])
def test_the_pareto_index_of_a_known_tail(shape):
    weights = scipy.stats.genpareto(shape).rvs(200_000, random_state=0)
    assert pareto_index(weights) == pytest.approx(shape, abs=0.12)


@pytest.mark.parametrize("snr", [5, 300, 10_000])
def test_a_ringdown_of_any_loudness_in_a_wide_prior(snr):
    scale = snr / 129
    modes = {
        "220": {"amplitude": 2.479e-21 * scale, "phase": 0.15},
        "221": {"amplitude": 5.6e-22 * scale, "phase": 2.66},
    }
    prior = {
        "final_mass": [20, 400],
        "final_spin": [0, 0.99],
        "amplitude": {"kind": "gaussian", "sigma": 3e-21 * scale},
    }
    config = example(
        QUADRATURE
        | {"injection.modes": modes, "model.modes": list(modes), "prior": prior, "resampling.n_target": 20000}
    )
    result = analyse(config)
    assert result.truth["optimal_snr"] == pytest.approx(snr, rel=0.05)
    # The dense grid spans the whole prior where the signal is weak, and else the truth's surroundings.
    masses = (20, 400) if snr == 5 else 68.2098 + np.array([-2000, 2000]) / snr
    spins = (0, 0.99) if snr == 5 else 0.692085 + np.array([-40, 40]) / snr
    plain = dense.Dense(config, result.dataset)
    ln_integral, mass, spin, shares = dense.grid_posterior(
        lambda m, s: plain.ln_marginal(m, s, 3e-21 * scale), masses, spins, 200
    )
    assert result.evidence["ln_evidence"] == pytest.approx(ln_integral - np.log(380 * 0.99), abs=0.01)
    assert distance(result.posterior["final_mass"], mass, shares) < 0.04
    assert distance(result.posterior["final_spin"], spin, shares) < 0.04


PRIORS = {
    "normal": ({"kind": "normal", "mean": 70, "sigma": 1, "min": 66, "max": 75}, scipy.stats.truncnorm(-4, 5, 70, 1)),
    "log-uniform": ({"kind": "log-uniform", "min": 30, "max": 300}, scipy.stats.loguniform(30, 300)),
    "scipy": (scipy.stats.gamma(30, scale=2),) * 2,
    "histogram": (scipy.stats.rv_histogram(([1, 5, 2], [60, 67, 69, 80]), density=False).freeze(),) * 2,
}


@pytest.mark.parametrize("method", ["nested", "quadrature"])
@pytest.mark.parametrize("name", PRIORS)
def test_each_kind_of_prior_on_theta(name, method):
    given, frozen = PRIORS[name]
    prior = {"final_mass": given, "final_spin": 0.69, "amplitude": {"kind": "gaussian", "sigma": 3e-21}}
    config = example({"prior": prior, "sampler.method": method, "sampler.nlive": 2000})
    result, masses = analyse(config), np.arange(60.005, 80, 0.01)
    ln_values = dense.Dense(config, result.dataset).ln_marginal(masses, 0.69, 3e-21) + frozen.logpdf(masses)
    expected = logsumexp(ln_values) + np.log(0.01)
    assert result.evidence["ln_evidence"] == pytest.approx(
        expected, abs=3 * result.evidence["ln_evidence_error"] + 1e-3
    )
    assert distance(result.posterior["final_mass"], masses, np.exp(ln_values - ln_values.max())) < 0.07
    assert np.all(result.posterior["final_spin"] == 0.69) and "final_spin" not in result.parameters


@pytest.mark.long
@pytest.mark.parametrize("changes", [{"resampling.method": "two-step"}, {"resampling.n_w": None}])
def test_a_bound_that_moves_the_posterior_away_from_the_nested_samples_still_comes_out_right(changes):
    config = example({"prior.amplitude.max": 1.5e-21, "resampling.n_w": 20000})
    by_nested, by_quadrature = (
        analyse(config.replace(changes)),
        analyse(config.replace({"sampler.method": "quadrature", "seed": 2, "injection.seed": 1})),
    )
    assert by_nested.evidence["ln_evidence"] == pytest.approx(by_quadrature.evidence["ln_evidence"], abs=0.02)
    assert distance(by_nested.posterior["final_mass"], by_quadrature.posterior["final_mass"]) < 0.1


class FromBatches(InternalSampler):
    """Gives dynesty the same new points as ours gets."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.replacements, self.waiting = settings["replacements"], []

    def prepare_sampler(self, loglstar=None, nested_sampler=None, **_):
        while not self.waiting:
            batch = self.replacements.batch(nested_sampler.live_u, nested_sampler.live_logl, loglstar)
            self.waiting = list(zip(*batch, strict=True))
        u, ln_likelihood = self.waiting.pop()
        return [SamplerReturn(u, u, ln_likelihood, 1, [], None, None)]

    @staticmethod
    def sample(prepared):
        return prepared


def test_a_run_keeps_the_books_that_dynesty_keeps():
    def ln_f(u):
        return bump(u, 0.4, 0.03)

    def replacements():
        return Replacements(ln_f, np.zeros(2, bool), 2, False, np.random.default_rng(1))

    u = np.random.default_rng(0).random((60, 2))
    ours = nested.advance(np.column_stack([u, ln_f(u)]), 0.0, -np.inf, 0.1, replacements())
    given = {"live_points": [u.copy(), u.copy(), ln_f(u)], "sample": FromBatches(replacements=replacements())}
    sampler = dynesty.NestedSampler(ln_f, lambda u: u, 2, nlive=60, bound="none", update_interval=10**9, **given)
    sampler.update_bound_if_needed(-np.inf, force=True)
    theirs = list(sampler.sample(dlogz=0.1))
    np.testing.assert_array_equal(ours.dead[:, -1], [step.loglstar for step in theirs])
    assert (ours.ln_volume, ours.ln_evidence) == pytest.approx((theirs[-1].logvol, theirs[-1].logz), abs=1e-9)


def test_quadratures_stated_error_covers_the_scatter_of_its_draws():
    config = example({"sampler.method": "quadrature", "segment.start": 25, "resampling": {"n_target": 16, "n_mc": 1}})
    runs = [analyse(config.replace({"seed": seed, "injection.seed": 1})).evidence for seed in range(16)]
    scatter = np.std([run["ln_evidence"] for run in runs], ddof=1)
    assert 0.25 < scatter / np.mean([run["ln_evidence_error"] for run in runs]) < 1.2


@pytest.mark.parametrize("bound", [{"max": 5e-20, "max_ratio": 1}, {"max": 6e-22}], ids=["ratio", "cutting"])
def test_the_grid_follows_a_posterior_that_the_bounds_move_from_its_guess(bound):
    """With 220 alone in the data, a heavier remnant's 330 fits as well. A bound can favour either."""
    changes = {"injection.modes": {"220": {"amplitude": 1e-21, "phase": 1}}, "model.modes": ["220", "330"]}
    changes |= {"prior": {"final_mass": [40, 140], "final_spin": 0.69, "amplitude": bound}, "resampling.n_target": 2000}
    config = example(changes)
    on_grid = analyse(config.replace({"sampler.method": "quadrature"}))
    # A plain sum over a fine grid, of integrals over the amplitudes by many draws.
    problem = build(config, on_grid.dataset).problem
    masses = np.arange(40.01, 140, 0.02)[:, None]
    ln_values = integrals.target_marginals(problem, masses, np.full(len(masses), 1024), Tasks(Pool(), 0))[0].ln_value
    assert on_grid.evidence["ln_evidence"] == pytest.approx(logsumexp(ln_values) - np.log(len(masses)), abs=0.03)
    assert distance(on_grid.posterior["final_mass"], masses[:, 0], shares_of(ln_values)) < 0.1
