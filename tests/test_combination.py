"""Several events combined, against closed forms and injected populations."""

import json
from dataclasses import asdict, dataclass, replace

import numpy as np
import pytest
from scipy import integrate, ndimage, stats

import firefly_mpi
from firefly_mpi import InputError, plot
from firefly_mpi._util.display import Text
from firefly_mpi._util.documents import IfSet
from firefly_mpi._util.smoothing import smoothed
from firefly_mpi.analyses.combining import combined
from firefly_mpi.analyses.posteriors import at_zero
from firefly_mpi.config.settings import parameters_of
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.errors import Caution
from firefly_mpi.findings import deciding
from firefly_mpi.findings.paper import Macro, NamedTable
from firefly_mpi.findings.records import Estimate, Interval, MergerKerrTest, Signal
from firefly_mpi.findings.topics import Finding, SampledTest
from firefly_mpi.findings.topics.catalogue import CatalogueFindings, EventSummary, FailedEvent
from firefly_mpi.findings.topics.event import EventFindings
from firefly_mpi.inference.population import Likelihood, posterior_grid
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.reports.event_figures import figures_of_event
from firefly_mpi.results.assessment import Catalogue, Spectroscopy
from firefly_mpi.results.record import Exploration, Record
from firefly_mpi.results.storage import save
from firefly_mpi.studies import combination as reading
from tests.support import analyse, codes
from tests.test_deciding import PEAKED, checks, kerr_test, measurement
from tests.test_latex import CONFIG, macros_of
from tests.test_wording import event_of

DELTA_F, DELTA_TAU = "delta_f_221", "delta_tau_221"
# Samples at these quantiles have no scatter.
LEVELS = (np.arange(4000) + 0.5) / 4000


@pytest.fixture
def coarse_population(monkeypatch):
    """The grid of μ and σ takes most of a combination's time. Tests of the common value need no fine one."""
    monkeypatch.setattr("firefly_mpi.inference.population._NODES", {1: (9, 5), 2: (7, 3)})


@pytest.fixture(autouse=True)
def short_bootstrap(monkeypatch, request):
    """It repeats every conclusion 200 times. Only the tests that name it look at its numbers."""
    if "bootstrap" not in request.node.name:
        monkeypatch.setattr("firefly_mpi.analyses.combining._BOOTSTRAPS", 2)


@pytest.fixture(autouse=True)
def made_up_results_have_a_ringdown(monkeypatch):
    """Those of `result_with` have no fit to examine."""
    has_ringdown, noises_of = reading.has_ringdown, reading.noises_of
    monkeypatch.setattr(reading, "has_ringdown", lambda record: not record.evidence or has_ringdown(record))
    monkeypatch.setattr(reading, "faint_modes", lambda record, names: ())
    monkeypatch.setattr(reading, "noises_of", lambda record: noises_of(record) if record.evidence else [])


def result_with(seed, samples, changes=None):
    """A result whose posterior is these samples. Unless `changes` says otherwise, their priors are flat."""
    settings = {"seed": seed, "model.modes": [220, 221], "segment.duration": 0.01}
    settings |= {f"prior.{name}": [-0.8, 0.8] for name in samples}
    config = firefly_mpi.load_config(None, settings | (changes or {}))
    return Record(
        posterior=samples,
        derived={},
        auxiliary={},
        evidence={},
        diagnostics={},
        warnings=[],
        truth={},
        config=config.to_dict(),
        timings={},
        parameters=list(samples),
        path=None,
        quantities=parameters_of(config),
        dataset=read_dataset(config),
        exploration=Exploration(supports={name: [own.min(), own.max()] for name, own in samples.items()}),
    )


def measuring(seed, centre, changes=None):
    return result_with(seed, {DELTA_F: stats.norm.ppf(LEVELS, centre, 0.05)}, changes)


def gaussian_posterior(likelihood, prior):
    """Each is a mean and a standard deviation."""
    means, widths = np.transpose([likelihood, prior])
    return stats.norm(np.average(means, weights=widths**-2), np.sum(widths**-2) ** -0.5)


def normal(mean, sigma):
    return {"kind": "normal", "mean": mean, "sigma": sigma, "min": -0.8, "max": 0.8}


def summary_of(nodes, density):
    """What a combination reports of a density, by quadrature on fine nodes."""
    cumulative = integrate.cumulative_trapezoid(density, nodes, initial=0)
    levels = {"q05": 0.05, "median": 0.5, "q90": 0.9, "q95": 0.95}
    summary = {key: np.interp(level * cumulative[-1], cumulative, nodes) for key, level in levels.items()}
    mean = integrate.trapezoid(nodes * density, nodes) / cumulative[-1]
    variance = integrate.trapezoid((nodes - mean) ** 2 * density, nodes) / cumulative[-1]
    return summary | {"mean": mean, "std": variance**0.5}


def exact_event(centres, widths):
    """A Gaussian likelihood that comes from no samples."""
    steps = np.linspace(-6, 6, 121)
    axes = [centre + width * steps for centre, width in zip(centres, widths, strict=True)]
    values = np.exp(-0.5 * steps**2)
    return Likelihood(axes, values if len(axes) == 1 else np.outer(values, values))


def flat(points):
    return np.zeros(len(points))


@pytest.mark.usefixtures("coarse_population")
def test_each_event_is_divided_by_its_own_prior():
    """The priors pull the posteriors to 0.04 and -0.03, from likelihoods that peak at 0.1 and 0.05."""
    likelihoods = [(0.1, 0.06), (0.05, 0.08)]
    priors = [(-0.1, 0.09), (-0.15, 0.1)]
    posteriors = list(map(gaussian_posterior, likelihoods, priors))
    results = [
        result_with(seed, {DELTA_F: posterior.ppf(LEVELS)}, {f"prior.{DELTA_F}": normal(*prior)})
        for seed, (posterior, prior) in enumerate(zip(posteriors, priors, strict=True))
    ]
    found = firefly_mpi.combine(*results, parameters=DELTA_F)

    right = gaussian_posterior(*likelihoods)
    common = found.statistics["common"]
    assert common["parameters"][DELTA_F]["median"] == pytest.approx(right.mean(), abs=1e-3)
    assert common["parameters"][DELTA_F]["std"] == pytest.approx(right.std(), rel=0.01)
    assert common["credible_level"] == pytest.approx(stats.chi2.cdf(right.mean() ** 2 / right.var(), 1), abs=0.005)
    events = found.statistics["events"]
    assert [each["label"] for each in events] == ["event 1", "event 2"]
    medians = [each["posterior"][DELTA_F]["median"] for each in events]
    assert medians == pytest.approx([each.median() for each in posteriors])
    assert not found.warnings


@pytest.mark.usefixtures("coarse_population")
def test_a_prior_that_is_tied_to_another_parameter_is_divided_out_as_its_marginal():
    """Charge and spin are uniform on a quarter disc, so the charge's own prior is √(0.99² − q²)."""
    charges = np.linspace(0, 0.99, 2001)
    likelihood = stats.norm.pdf(charges, 0.6, 0.2)
    cumulative = integrate.cumulative_trapezoid(likelihood * np.sqrt(0.99**2 - charges**2), charges, initial=0)
    samples = {"charge": np.interp(LEVELS * cumulative[-1], cumulative, charges)}
    changes = {"model.spectrum": "kerr-newman", "prior.charge": [0, 0.99], "injection.spectrum": "kerr"}
    found = firefly_mpi.combine(*(result_with(seed, samples, changes) for seed in (1, 2)), parameters="charge")
    # Without the division, the median is lower by 0.04.
    right = summary_of(charges, likelihood**2)
    assert found.statistics["common"]["parameters"]["charge"] == pytest.approx(
        right | {"shape": "measured", "is_cut_off": False}, abs=0.01
    )


@pytest.mark.parametrize("prior", [stats.loguniform(0.01, 1), stats.semicircular(), stats.triang(0.3)])
def test_samples_of_the_prior_give_a_flat_likelihood(prior):
    """A spike or a zero of the prior must not show, or many weak events would add up to a measurement."""
    found = Likelihood.of(prior.ppf(LEVELS)[:, None], np.array([prior.support()]), lambda x: prior.logpdf(x[:, 0]))
    np.testing.assert_allclose(found.values, 1, atol=0.02)


@pytest.mark.usefixtures("coarse_population")
def test_two_parameters_are_each_divided_by_their_own_prior():
    likelihoods = {DELTA_TAU: (-0.1, 0.1), DELTA_F: (0.05, 0.05)}
    priors = {DELTA_TAU: (0.1, 0.15), DELTA_F: (-0.1, 0.1)}
    levels = stats.qmc.Halton(2, scramble=False).random(8001)[1:]
    samples = {
        name: gaussian_posterior(likelihoods[name], priors[name]).ppf(own)
        for name, own in zip(priors, levels.T, strict=True)
    }
    changes = {f"prior.{name}": normal(*prior) for name, prior in priors.items()}
    found = firefly_mpi.combine(*(result_with(seed, samples, changes) for seed in (1, 2)), parameters=list(priors))

    for name, (centre, width) in likelihoods.items():
        common = found.statistics["common"]["parameters"][name]
        assert [common["mean"], common["std"]] == pytest.approx([centre, width / 2**0.5], abs=0.03 * width)
        values, curve = found.arrays[f"{name}/events"][0]
        np.testing.assert_allclose(curve / curve.max(), np.exp(-0.5 * ((values - centre) / width) ** 2), atol=0.03)
        values, shares = found.arrays[f"{name}/common"]
        assert values @ shares == pytest.approx(centre, abs=0.03 * width)
        # The figure's density is the one that the numbers describe.
        population = found.statistics["population"]["parameters"][name]
        shares = found.arrays[f"{name}/population"]
        assert found.arrays[f"{name}/mu"] @ shares.sum(axis=1) == pytest.approx(population["mu"]["mean"])
        assert found.arrays[f"{name}/sigma"] @ shares.sum(axis=0) == pytest.approx(population["sigma"]["mean"])
    # Each parameter is √2 standard deviations from zero.
    assert found.statistics["common"]["credible_level"] == pytest.approx(stats.chi2.cdf(4, 2), abs=0.01)


@pytest.mark.parametrize(
    ("centres", "widths", "bounds"),
    [
        ([0.3, -0.1, 0.5], [0.1, 0.2, 0.15], (-0.4, 1.0)),  # So few that the priors of μ and σ matter.
        (np.linspace(-0.1, 0.25, 12), np.linspace(0.05, 0.15, 12), (-30, 50)),  # The grid must close in.
    ],
)
def test_the_population_is_that_of_the_closed_form(centres, widths, bounds):
    """A Gaussian event's likelihood of μ and σ is N(centre | μ, width² + σ²)."""
    centres, widths = np.array(centres), np.array(widths)
    events = [exact_event([centre], [width]) for centre, width in zip(centres, widths, strict=True)]
    whole = combined(events, np.array([bounds]), ["a"], [0.1])

    mu, sigma = np.linspace(-0.4, 1, 561), np.linspace(0, 0.7, 281)
    density = np.ones((len(mu), len(sigma)))
    for centre, width in zip(centres, widths, strict=True):
        density *= stats.norm.pdf(centre, mu[:, None], np.hypot(width, sigma))
    found = whole.population
    assert asdict(found.means["a"]) == pytest.approx(summary_of(mu, integrate.trapezoid(density, axis=1)), abs=1e-3)
    assert asdict(found.widths["a"]) == pytest.approx(summary_of(sigma, integrate.trapezoid(density, axis=0)), abs=1e-3)
    above_null = density * (density > stats.norm.pdf(centres, 0.1, widths).prod())
    level = integrate.trapezoid(integrate.trapezoid(above_null)) / integrate.trapezoid(integrate.trapezoid(density))
    assert found.credible_level == pytest.approx(level, abs=0.01)


@pytest.mark.usefixtures("coarse_population")
def test_leaving_an_event_out_and_the_bootstrap_are_those_of_a_mean():
    """The common value of equally wide Gaussian events is the mean of their centres."""
    count, width = 10, 0.1
    centres = np.linspace(-0.05, 0.15, count)
    whole = combined([exact_event([each], [width]) for each in centres], np.array([[-1, 1]]), ["a"], [0.0])

    others = (centres.sum() - centres) / (count - 1)
    levels = stats.chi2.cdf(others**2 * (count - 1) / width**2, 1)
    assert whole.levels_without == pytest.approx(levels, abs=0.005)
    assert whole.shares[:, 0] == pytest.approx([1 / count] * count, abs=0.002)
    redrawn = stats.norm(centres.mean(), centres.std() / count**0.5)
    ends = whole.common_spread.means["a"]
    # The 5% point of 200 redraws scatters by 0.15 standard deviations.
    assert ends == pytest.approx(redrawn.interval(0.9), abs=0.45 * redrawn.std())
    levels = stats.chi2.cdf(np.square(ends) * count / width**2, 1)
    assert whole.common_spread.credible_level == pytest.approx(levels, abs=0.02)


def test_a_likelihood_is_linear_between_its_nodes_and_constant_beyond():
    nodes, values = np.array([1.0, 1.5, 2.0, 2.5]), np.array([0.4, 1.0, 0.1, 0.3])
    means, sigmas = np.array([-3, 1.2, 2.0, 2.6]), np.array([0, 0.2, 3])
    found = Likelihood([nodes], values).ln_population([means], [sigmas])
    draws = means[:, None, None] + sigmas[:, None] * stats.norm.ppf(LEVELS)
    np.testing.assert_allclose(np.exp(found), np.interp(draws, nodes, values).mean(axis=-1), rtol=1e-3)


def test_a_correlated_likelihood_keeps_its_tilt_its_edge_and_its_tail():
    right = stats.multivariate_normal([1.0, -20.0], [[0.25, 1.2], [1.2, 16]])
    samples = stats.qmc.MultivariateNormalQMC(right.mean, right.cov, seed=0).random(2**14)
    found = Likelihood.of(samples[samples[:, 0] > 0.8], np.array([[0.8, 50], [-200, 200]]), flat)
    ln_right = right.logpdf(np.stack(np.meshgrid(*found.axes, indexing="ij"), axis=-1)) - right.logpdf(right.mean)
    np.testing.assert_allclose(found.values, np.exp(ln_right), atol=0.02)
    tail = (ln_right > -15) & (ln_right < -10)  # Hardly a sample lies there.
    np.testing.assert_allclose(np.log(found.values[tail]), ln_right[tail], rtol=0.05)


def test_the_scatter_of_gaussian_samples_is_not_taken_for_structure():
    """With 2000 samples, the smoothed counts scatter by 4% at the peak. The fitted Gaussian has no such wiggles."""
    rng = np.random.default_rng(0)
    wiggles = []
    for _ in range(9):
        found = Likelihood.of(rng.standard_normal((2000, 1)), np.array([[-20, 20]]), flat)
        ln_values = np.log(found.values)
        parabola = np.polynomial.Polynomial.fit(found.axes[0], ln_values, 2)
        wiggles.append(np.ptp(ln_values - parabola(found.axes[0])))
    assert np.median(wiggles) < 1e-6


def test_a_common_value_is_resolved_however_wide_the_prior():
    events = [exact_event([3.0, -2.0], [0.02, 0.1]), exact_event([3.02, -2.2], [0.02, 0.1])]
    grid = posterior_grid(events, np.array([[-10, 10], [-30, 20]]), is_common=True)
    shares = grid.shares(grid.ln_total())
    for axis, right in ((0, stats.norm(3.01, 0.02 / 2**0.5)), (2, stats.norm(-2.1, 0.1 / 2**0.5))):
        found = asdict(grid.describe(shares, axis))
        assert [found["q05"], found["q95"]] == pytest.approx(right.interval(0.9), abs=0.01 * right.std())
    np.testing.assert_allclose(grid.shares(grid.ln_total().astype(float) - 1000), shares, rtol=1e-5)


@pytest.mark.usefixtures("coarse_population")
def test_events_are_combined_where_all_their_priors_allow():
    results = [
        measuring(1, 0.0, {f"prior.{DELTA_F}": [-0.3, 0.8]}),
        measuring(2, 0.0, {f"prior.{DELTA_F}": [-0.6, 0.4]}),
    ]
    found = firefly_mpi.combine(*results, parameters=DELTA_F)
    assert found.statistics["bounds"] == [[-0.3, 0.4]]
    assert codes(found) == ["priors-differ"] and "from -0.3 (event 1) to 0.4 (event 2)" in found.warnings[0]


@pytest.mark.usefixtures("coarse_population")
def test_a_prior_that_leaves_out_general_relativity_does_not_test_it():
    results = measuring(1, 0.3), measuring(2, 0.3, {f"prior.{DELTA_F}": [0.1, 0.8]})
    found = firefly_mpi.combine(*results, parameters=DELTA_F)
    assert found.statistics["verdict"] == "untested" and "level" not in repr(found)


@pytest.mark.usefixtures("coarse_population")
def test_a_parameter_that_general_relativity_does_not_fix_has_no_level():
    samples = {"final_spin": stats.norm.ppf(LEVELS, 0.7, 0.03)}
    results = [result_with(seed, samples, {"prior.final_spin": [0, 0.99]}) for seed in (1, 2)]
    found = firefly_mpi.combine(*results, parameters="final_spin")
    assert found.statistics["common"]["parameters"]["final_spin"]["median"] == pytest.approx(0.7, abs=1e-3)
    assert found.statistics["common"]["credible_level"] is None and found.statistics["verdict"] == "untested"
    assert found.statistics["bootstrap"]["population"]["credible_level"] is None


@pytest.mark.usefixtures("coarse_population")
def test_events_that_disagree_are_named_and_their_own_warnings_are_passed_on():
    own = [Caution("one", "About the mass.", "final_mass"), Caution("other", "About the deviation.", DELTA_F)]
    results = [measuring(1, -0.25), replace(measuring(2, 0.0), warnings=own), measuring(3, 0.25)]
    found = firefly_mpi.combine(*results, parameters=DELTA_F)
    assert codes(found) == ["one", "events-disagree"]
    assert found.warnings[0] == "event 2: About the mass."
    assert "every sample of event 1, event 3." in found.warnings[1]
    assert found.sentences[0].endswith("is not measured, as it lies beyond every sample of an event.")
    assert found.tables["Events"][0] == ["event", DELTA_F]


@pytest.mark.parametrize("ndim", [1, 2])
def test_an_event_far_from_the_others_counts_as_in_the_closed_form(ndim):
    """It lies 30 of its widths away, far beyond its samples."""
    centres = np.array([[0.0, 0.0], [0.01, 0.02], [-0.6, 0.3]])[:, :ndim]
    widths = np.full(centres.shape, 0.02)
    events, bounds = gaussian_events(centres, widths)
    grid = posterior_grid(events, bounds, is_common=True)
    assert grid.describe(grid.shares(grid.ln_total()), 0).median == pytest.approx(centres[:, 0].mean(), abs=0.01)
    sigmas = np.array([0, 0.01, 0.05, 0.3])
    found = events[2].ln_population([np.zeros(1)] * ndim, [sigmas] * ndim).reshape([len(sigmas)] * ndim)
    right = stats.norm.logpdf(centres[2, :, None], 0, np.hypot(0.02, sigmas)) - stats.norm.logpdf(0, 0, 0.02)
    np.testing.assert_allclose(found, right[0] if ndim == 1 else np.add.outer(*right), rtol=0.03)


def test_a_posterior_of_the_width_that_hardly_slopes_does_not_exclude_zero():
    nodes = np.linspace(0, 0.5, 81)
    for density, is_above in ((1 + nodes, False), (stats.norm.pdf(nodes, 0.2, 0.1), True)):
        shares = density * np.r_[0.5, np.ones(79), 0.5]
        level, height = at_zero(nodes, shares / shares.sum())
        assert level > 0.9 and deciding.is_above_zero(level, height) == is_above


def test_a_width_that_is_not_zero_is_not_quoted_as_an_upper_limit():
    def width_of(centres):
        found = firefly_mpi.combine(*map(measuring, range(len(centres)), centres), parameters=DELTA_F)
        return found.sentences[1].partition("its width σ ")[2], found.tables["Combined"][3][1]

    sentence, cell = width_of([-0.4, 0.3, 0.35])
    assert sentence.startswith(f"is {cell}, with only the prior's own upper limit") and cell.startswith("above 0.2")
    sentence, cell = width_of(stats.norm.ppf((np.arange(12) + 0.5) / 12, 0, 0.15))
    assert sentence.startswith(f"is {cell}.") and cell.startswith("0.15")
    sentence, cell = width_of(np.zeros(12))
    assert sentence.startswith(f"is {cell}.") and cell.startswith("below 0.0")


def recorded_at(time, result):
    """As if it were of strain recorded at this GPS time."""
    config = {key: value for key, value in result.config.items() if key != "injection"}
    config["segment"] = config["segment"] | {"reference_time": time}
    config["data"] = {"ET": config["data"]["ET"] | {"strain": "/unread.txt"}}
    config.pop("conditioning")
    return replace(result, config=config)


@pytest.mark.usefixtures("coarse_population")
def test_recorded_events_are_the_same_if_their_segments_overlap():
    first, second = recorded_at(1126259462.0, measuring(1, 0.0)), measuring(2, 0.1)
    with pytest.raises(InputError, match="event 1 and event 2 are of the same event"):
        firefly_mpi.combine(first, recorded_at(1126259462.005, second), parameters=DELTA_F)
    found = firefly_mpi.combine(first, recorded_at(1126259462.02, second), parameters=DELTA_F)
    assert found.statistics["common"]["parameters"][DELTA_F]["median"] == pytest.approx(0.05, abs=1e-3)


def test_what_cannot_be_combined_is_refused():
    first, second = measuring(1, 0.0, {f"prior.{DELTA_F}": [-0.3, 0.3]}), measuring(2, 0.0)
    for results, names, said in (
        ([first], DELTA_F, "two events or more"),
        ([first, second], [], "give one name"),
        ([first, second], 3, "parameters must be a name or a list"),
        ([first, second], [[DELTA_F]], "each of the parameters must be a name"),
        ([first, second], [DELTA_F, DELTA_F], "two different ones"),
        ([first, second], [DELTA_F, DELTA_TAU, "final_spin"], "two different ones"),
        ([first, second], DELTA_TAU, f"event 1: {DELTA_TAU} is no free"),
        ([first, second, first], DELTA_F, "event 1 and event 3 are of the same event"),
        ([first, measuring(2, 0.0, {"model.deviations": "exponential"})], DELTA_F, "event 2: .* not that of event 1"),
        ([first, measuring(2, 0.55, {f"prior.{DELTA_F}": [0.3, 0.8]})], DELTA_F, "do not overlap"),
    ):
        with pytest.raises(InputError, match=said):
            firefly_mpi.combine(*results, parameters=names)


def event_testing(names, file=None, **changes):
    """`names` has the parameter of each mode's Kerr test."""
    test = kerr_test(0.5, PEAKED)
    made = {mode: replace(test, parameters={name: test.parameters["delta_0"]}) for mode, name in names.items()}
    tests = {mode: MergerKerrTest(each, {}, {}) for mode, each in made.items()}
    event = event_of(measurement({"221": 1.0}, kerr_tests=tests, **changes))
    tests = {
        mode: replace(each, file=file and file.format(mode), priors={names[mode]: [-0.8, 0.8]})
        for mode, each in event.headline.kerr_tests.items()
    }
    return replace(event, headline=replace(event.headline, kerr_tests=tests))


def save_as(path, result):
    path.parent.mkdir(parents=True)
    save(result, path, overwrite=False)


@pytest.mark.usefixtures("coarse_population")
def test_a_catalogue_gives_each_events_test_of_that_parameter(tmp_path):
    event = event_testing({"330": "delta_f_330", "221": DELTA_F}, "kerr_{}/result.h5")
    catalogue = tmp_path / "catalogue"
    for seed, (name, centre) in enumerate({"A": 0.02, "B": 0.1}.items()):
        save_as(catalogue / name / "kerr_221/result.h5", measuring(seed, centre))
        Spectroscopy(event, {}, [], {}).written(Pool(), catalogue / name)
    rows = dict.fromkeys("AB", EventSummary.of(event, []))
    Catalogue(CatalogueFindings(rows), {}, [], {}).written(Pool(), catalogue)

    firefly_mpi.combine(catalogue, parameters=DELTA_F, output=tmp_path / "out")
    numbers = firefly_mpi.load(tmp_path / "out").statistics
    assert numbers["common"]["parameters"][DELTA_F]["median"] == pytest.approx(0.06, abs=1e-3)
    assert [each["label"] for each in numbers["events"]] == [str(catalogue / name) for name in "AB"]
    Catalogue(CatalogueFindings(rows | {"B": FailedEvent("no data", True)}), {}, [], {}).written(Pool(), catalogue)
    with pytest.raises(InputError, match="its event B failed"):
        firefly_mpi.combine(catalogue, parameters=DELTA_F)


@pytest.mark.usefixtures("coarse_population")
def test_an_event_is_combined_by_the_samples_that_its_findings_quote(tmp_path):
    for folder in ("best", "own"):
        save_as(tmp_path / folder / "result.h5", measuring(1, -0.2))
    event = event_testing({"221": DELTA_F}, "own/result.h5")
    arrays = {f"kerr_221/{DELTA_F}": measuring(1, 0.02).posterior[DELTA_F]}
    Spectroscopy(event, arrays, [Caution("early-start", "Early.")], {}).written(Pool(), tmp_path)
    found = firefly_mpi.combine(tmp_path, measuring(2, 0.1), parameters=DELTA_F)
    assert found.statistics["common"]["parameters"][DELTA_F]["median"] == pytest.approx(0.06, abs=1e-3)
    assert codes(found) == ["early-start"]


@pytest.mark.usefixtures("coarse_population")
@pytest.mark.parametrize("changes", [{"signal": Signal(0, 2)}, {"checks": checks(0)}], ids=["absent", "unconfirmed"])
def test_an_event_with_no_confirmed_ringdown_is_left_out_and_named(changes, tmp_path):
    Spectroscopy(event_testing({}, **changes), {}, [], {}).written(Pool(), tmp_path)
    found = firefly_mpi.combine(measuring(1, 0.02), tmp_path, measuring(2, 0.1), parameters=DELTA_F)
    assert [each["label"] for each in found.statistics["events"]] == ["event 1", "event 3"]
    assert found.statistics["common"]["parameters"][DELTA_F]["median"] == pytest.approx(0.06, abs=1e-3)
    assert codes(found) == ["event-left-out"] and str(tmp_path) in found.warnings[0]


DRIFT = Parameter("drift", r"\kappa", kerr_value=0.0)


@dataclass(frozen=True)
class Drift(Finding):
    """All that a new finding needs, but for its field in the event's record."""

    subject = "drift"

    drift: Estimate

    def sentences(self):
        yield f"The frequency drifts by {self.drift.text()}."

    def tables(self):
        yield NamedTable("drift", "The drift", [["quantity", "value"], ["drift", self.drift.text()]])

    def macros(self):
        yield Macro("drift", self.drift.text(), "the drift")

    def methods(self):
        yield Text("We let it drift from ", -0.8, ".")

    def warnings(self):
        yield Caution("one", "It drifts.")

    def sampled_tests(self):
        yield SampledTest("drift", "The drift.", [DRIFT], {"drift": [-0.8, 0.8]})


@pytest.mark.usefixtures("coarse_population")
def test_a_new_finding_is_stored_printed_typeset_drawn_and_combined(tmp_path):
    @dataclass(frozen=True, kw_only=True)
    class WithDrift(EventFindings):
        drift: IfSet[Drift | None] = None

    class Drifting(Spectroscopy):
        findings: WithDrift

    events = []
    for seed, centre in enumerate((0.02, 0.1)):
        samples = stats.norm.ppf(LEVELS, centre, 0.05)
        event = WithDrift(**vars(event_testing({})), drift=Drift(Estimate(**asdict(Interval.of_values(samples)))))
        warnings = [Caution("early-start", "Early."), *event.further_warnings()]
        folder = tmp_path / str(seed)
        save_as(folder / "best/result.h5", best := measuring(seed, 0.0))
        Drifting(event, {"drift/drift": samples}, warnings, best.config).written(Pool(), folder)
        events.append(Drifting.kept_in(folder))
    found = events[-1]
    assert found.findings.drift == event.drift and found.statistics["drift"]["drift"]["median"] == pytest.approx(0.1)
    assert "The frequency drifts by 0.100 [0.018, 0.182]." in found.sentences and "The drift" in found.tables
    latex = replace(found, config=CONFIG).latex()
    assert macros_of(latex)["ffDrift"] == r"\ensuremath{0.100^{+0.082}_{-0.082}}"
    assert "We let it drift from $-0.8$." in latex and r"\label{tab:ffDrift}" in latex
    assert "drift" in [each.name for each in figures_of_event(found, tmp_path)]
    together = firefly_mpi.combine(*events, parameters="drift")
    assert together.findings.common.parameters["drift"].median == pytest.approx(0.06, abs=1e-3)
    assert codes(together) == ["one", "one"] and r"common $\kappa$" in together.paper.latex()


@pytest.mark.parametrize(("edges", "mode"), [("open", "constant"), ("reflect", "reflect")])
def test_the_smoothing_is_that_of_scipy(edges, mode):
    counts = np.random.default_rng(0).poisson(3, (30, 12)).astype(float)
    widths = np.array([1.3, 4.0])  # The second kernel is wider than the grid.
    right = ndimage.gaussian_filter(counts, widths, mode=mode)
    np.testing.assert_allclose(smoothed(counts, np.diag(widths**2), edges), right, rtol=1e-10)


def test_a_leaning_kernel_has_its_covariance_and_keeps_flat_counts_flat():
    covariance = np.array([[9.0, -4.0], [-4.0, 4.0]])
    one_sample = np.zeros((61, 41))
    one_sample[30, 20] = 1
    cells = np.moveaxis(np.indices(one_sample.shape), 0, -1)
    right = stats.multivariate_normal.pdf(cells, [30, 20], covariance)
    np.testing.assert_allclose(smoothed(one_sample, covariance, "rescale"), right, atol=1e-3 * right.max())
    np.testing.assert_allclose(smoothed(np.full((20, 10), 3.0), covariance, "rescale"), 3)


def gaussian_events(centres, widths, bound=50.0):
    rng, bounds = np.random.default_rng(0), np.array([[-bound, bound]] * centres.shape[1])
    draws = [
        stats.truncnorm.rvs((-bound - c) / w, (bound - c) / w, c, w, (20_000, len(c)), random_state=rng)
        for c, w in zip(centres, widths, strict=True)
    ]
    return [Likelihood.of(each, bounds, flat) for each in draws], bounds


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
    whole, precision = combined(events, bounds, ["a", "b"][:ndim], [0.0] * ndim), (widths**-2).sum(axis=0)
    mean, common = (centres / widths**2).sum(axis=0) / precision, whole.common.means["a"]
    assert [common.mean, common.std] == pytest.approx([mean[0], precision[0] ** -0.5], abs=0.015)
    assert whole.common.credible_level == pytest.approx(stats.chi2.cdf(mean**2 @ precision, ndim), abs=0.02)
    np.testing.assert_allclose(whole.shares[:, 0], widths[:, 0] ** -2 / precision[0], atol=0.03)


def test_an_event_that_returned_its_prior_changes_nothing():
    events, bounds = gaussian_events(
        np.array([[0.1], [-0.1], [0.2], [0.0]]), np.array([[0.1], [0.1], [0.1], [1e3]]), 0.5
    )
    with_it, without = (combined(each, bounds, ["a"], [0.0]).population for each in (events, events[:3]))
    assert with_it.means["a"].q90 == pytest.approx(without.means["a"].q90, abs=0.005)
    assert with_it.widths["a"].q90 == pytest.approx(without.widths["a"].q90, abs=0.005)


def test_a_likelihood_with_two_peaks_keeps_them():
    rng = np.random.default_rng(0)
    samples = rng.normal(np.where(rng.random((20_000, 1)) < 0.3, -2, 2), 1)
    found = Likelihood.of(samples, np.array([[-20, 20]]), flat)
    right = 0.3 * stats.norm.pdf(found.axes[0], -2) + 0.7 * stats.norm.pdf(found.axes[0], 2)
    np.testing.assert_allclose(found.values, right / right.max(), atol=0.07)


@pytest.mark.parametrize(("ndim", "width"), [(1, 0.01), (2, 0.02)])
def test_a_narrow_peak_on_a_plateau_stays_sharp(ndim, width):
    rng, widths = np.random.default_rng(0), []
    for _ in range(10):
        centre = rng.uniform(-0.3, 0.3, ndim)
        in_peak = rng.random((4000, 1)) < 0.4
        samples = np.where(in_peak, rng.normal(centre, width, (4000, ndim)), rng.uniform(-0.5, 0.5, (4000, ndim)))
        found = Likelihood.of(samples, np.array([[-0.5, 0.5]] * ndim), flat)
        marginal = found.marginal(0) - np.median(found.marginal(0))
        widths.append(np.mean(marginal > marginal.max() / 2) / (2.355 * width))
    assert np.median(widths) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("ndim", [1, 2])
def test_samples_from_heavy_tailed_weights_leave_no_spikes(ndim):
    """A Kerr test's are drawn so: a few of them come back dozens of times."""
    rng = np.random.default_rng(0)
    spikes = []
    for _ in range(20):
        weights = rng.lognormal(0, 1.2, 4000)
        samples = rng.uniform(-0.5, 0.5, (4000, ndim))[rng.choice(4000, 4000, p=weights / weights.sum())]
        values = Likelihood.of(samples, np.array([[-0.5, 0.5]] * ndim), flat).values
        spikes.append(values.max() / np.median(values))
    assert max(spikes) < 2.5


def test_repeated_samples_are_not_taken_for_structure():
    """Resampling repeats some draws many times."""
    rng = np.random.default_rng(0)
    for _ in range(20):
        samples = np.repeat(rng.uniform(-0.5, 0.5, (1000, 1)), rng.geometric(0.25, 1000), axis=0)
        assert Likelihood.of(samples, np.array([[-0.5, 0.5]]), flat).values.min() > 0.5


def returning_its_prior(seed):
    return result_with(seed, {DELTA_F: 1.6 * LEVELS - 0.8})


@pytest.mark.usefixtures("coarse_population")
def test_shares_sum_to_one_and_an_event_that_measures_nothing_has_none():
    two_peaks = result_with(3, {DELTA_F: stats.norm.ppf(LEVELS, np.tile([-0.3, 0.3], 2000), 0.05)})
    found = firefly_mpi.combine(measuring(1, 0.3), returning_its_prior(2), two_peaks, parameters=DELTA_F)
    shares = [each["share"][DELTA_F] for each in found.statistics["events"]]
    gains = 1 / np.array([0.05**2, 1.6**2 / 12, 0.3**2 + 0.05**2]) - 12 / 1.6**2
    assert shares == pytest.approx(gains / gains.sum(), abs=0.002) and sum(shares) == pytest.approx(1)
    assert f"event 1 alone gives 98% of what is known of {DELTA_F}." in found.sentences


def test_what_the_prior_sets_is_called_that():
    found = firefly_mpi.combine(returning_its_prior(1), returning_its_prior(2), parameters=DELTA_F)
    assert f"{DELTA_F} is not measured, as it returned its prior" in found.sentences[0]
    assert "its width σ has only the prior's own limit, 0.72 at 90%" in found.sentences[1]
    assert [row[1] for row in found.tables["Combined"][1:4]] == [
        *["returned its prior"] * 2,
        "its limit is the prior's",
    ]
    assert not any("alone gives" in each for each in found.sentences)
    assert found.tables["Events"][1][:2] == ["event 1", "returned its prior"] and "share" not in repr(found.tables)
    rising = [result_with(seed, {DELTA_F: 0.8 - stats.halfnorm.ppf(LEVELS, scale=0.1)}) for seed in (1, 2)]
    assert "runs into the prior's upper edge" in firefly_mpi.combine(*rising, parameters=DELTA_F).sentences[0]


@pytest.mark.parametrize(("count", "is_the_priors"), [(2, True), (3, True), (6, False)])
def test_a_limit_of_the_width_is_the_priors_if_a_wider_prior_moves_it(count, is_the_priors):
    def sigma(bound):
        changes = {f"prior.{DELTA_F}": [-bound, bound]}
        results = [measuring(seed, centre, changes) for seed, centre in enumerate(np.linspace(-0.05, 0.05, count))]
        return firefly_mpi.combine(*results, parameters=DELTA_F).statistics["population"]["parameters"][DELTA_F][
            "sigma"
        ]

    narrow, wide = sigma(0.4), sigma(0.8)
    assert narrow["limit_is_the_priors"] == is_the_priors == (wide["q90"] > 1.15 * narrow["q90"])


@pytest.mark.usefixtures("coarse_population")
def test_a_credible_level_gives_no_verdict_on_general_relativity():
    found = firefly_mpi.combine(measuring(1, 0.2), measuring(2, 0.2), parameters=DELTA_F)
    assert found.statistics["common"]["credible_level"] > 0.999
    assert (found.statistics["verdict"], found.statistics["p_value"]) == ("uncalibrated", None)
    assert "consistent" not in repr(found) and "no false-alarm probability" in found.sentences[2]


@pytest.mark.usefixtures("coarse_population")
def test_starts_are_compared_in_masses():
    def starting(seed, start, mass):
        return measuring(seed, 0.0, {"segment.start": start, "segment.reference_mass": mass})

    assert not firefly_mpi.combine(starting(1, 6, 60), starting(2, 6, 90), parameters=DELTA_F).warnings
    found = firefly_mpi.combine(starting(1, 9, 60), starting(2, 6, 90), starting(3, 7, 70), parameters=DELTA_F)
    assert codes(found) == ["starts-differ"] and "from 6 M (event 2) to 9 M (event 1)" in found.warnings[0]


@pytest.mark.usefixtures("coarse_population")
def test_the_findings_are_written_and_a_users_own_are_kept(tmp_path):
    results = measuring(1, 0.0), measuring(2, 0.1)
    (tmp_path / "findings.tex").write_text("mine")
    firefly_mpi.combine(*results, parameters=DELTA_F, output=tmp_path, overwrite=True)
    assert (tmp_path / "findings.tex").read_text() == "mine"
    for _ in range(2):
        found = firefly_mpi.combine(*results, parameters=DELTA_F, output=tmp_path / "out", overwrite=True)
    assert json.loads((tmp_path / "out/findings.json").read_text()) == found.summary()
    latex = (tmp_path / "out/findings.tex").read_text()
    assert (tmp_path / "findings-2.tex").read_text() == latex
    assert latex.isascii() and r"common $\delta f_{\mathrm{221}}$ & $0.050^{+0.058}_{-0.058}$" in latex


@pytest.mark.usefixtures("coarse_population")
def test_the_latex_keeps_the_warnings_as_comments(tmp_path):
    warned = replace(measuring(1, 0.0), warnings=[Caution("one", "Mind\n\\input{this}\rand this.")])
    firefly_mpi.combine(warned, measuring(2, 0.1), parameters=DELTA_F, output=tmp_path)
    latex = (tmp_path / "findings.tex").read_text()
    assert latex.splitlines()[0] == r"% WARNING: event 1: Mind \input{this} and this."
    assert "uncalibrated level of general relativity, common & 84." in latex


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
