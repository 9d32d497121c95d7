"""The learnt prior of mergers: its algebra, its priors, the start that follows the SNR, and its remnants."""

import sys

import numpy as np
import pytest
from scipy import linalg, stats

import firefly_mpi
from firefly_mpi.analyses import learnt_remnant
from firefly_mpi.analyses.census import headline_of, survey_of
from firefly_mpi.analyses.learnt_remnant import segments_from
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.findings import deciding, warnings
from firefly_mpi.findings.records import Shape
from firefly_mpi.findings.topics.remnants import PostMergerHeadline
from firefly_mpi.inference.distributions import Tabulated
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics import merger_shapes
from firefly_mpi.physics.binaries import PRECESSING, Approximant
from firefly_mpi.physics.parameters import SOLAR_MASS
from firefly_mpi.results.credibility import credible_levels
from firefly_mpi.studies.spectroscopy import post_merger as stage
from firefly_mpi.studies.spectroscopy.folder import read_event
from firefly_mpi.timing import filtering
from tests import dense, remnant_trials
from tests.remnant_trials import REMNANT
from tests.support import command, library, shared

MASS = 70.0


def merger(amplitude=3e-21, changes=None):
    """By the post-merger model, with no noise. Its final spin is 0.615."""
    binary = {"final_mass": MASS, "mass_ratio": 1.5, "chi_1": -0.2, "chi_2": 0}
    modes = {"22": {"amplitude": amplitude, "phase": 1}}
    return firefly_mpi.Config(
        data={"H1": {"psd": "aLIGO"}, "L1": {"psd": "aLIGO"}},
        source={"ra": 1.95, "dec": -1.27, "psi": 0.82, "inclination": 0.5},
        conditioning={"sample_rate": 2048},
        segment={"reference_time": 1126259462.0, "reference_mass": MASS, "duration": 0.08},
        injection={"template": "post-merger", **binary, "modes": modes, "noise": "zero"},
        model={"modes": [220]},
        prior={"final_mass": [35, 140], "final_spin": [0, 0.99], "amplitude": {"max": 1e-19}},
        spectroscopy={"mocks": 0},
    ).replace(changes or {})


def from_the_peak(config):
    design, inputs = read_event(config, Pool())
    return stage.remnant_from_the_peak(design, inputs, segments_from(design.config, inputs.dataset, 0.0))


def dense_ln_likelihood(model, point, kind):
    """From the covariance of all the samples, with the table's shapes at every one of them."""
    theta = model.theta(point[None])[0]
    rows = model._rows(point[None], theta)
    ((snr, scatter, own),) = model._widths(point[None])
    omega = dense.spectrum("220")(theta["final_mass"][0], theta["final_spin"][0]).imag
    data, typical, ways = [], [], []
    for name, detector in model.detectors.items():
        segment = detector.segment
        root = linalg.cholesky(linalg.toeplitz(segment.acf), lower=True)
        times = detector.after_the_peak - model.shifts(theta, name) + segment.interval * np.arange(len(segment.strain))
        positions, factors = model.shapes.lookups(omega * times[None], theta["final_spin"], rows)
        shapes = model.shapes.envelopes_at(rows, np.array([kind]), positions)[0] * factors
        shapes = linalg.solve_triangular(root, shapes.T, lower=True)
        shapes *= snr / np.linalg.norm(shapes[:, 0])
        data.append(linalg.solve_triangular(root, segment.strain, lower=True) / model.noise_factor)
        typical.append(np.column_stack([shapes[:, 0].real, -shapes[:, 0].imag]))
        x, y = np.linalg.solve(typical[-1].T @ typical[-1] + np.eye(2), typical[-1].T @ data[-1])
        differing = (x + 1j * y) * scatter * shapes[:, 1:] / 2**0.5
        ways.append(np.column_stack([differing.real, -differing.imag]))
    apart = linalg.block_diag(*(m @ m.T + own**2 * u @ u.T for m, u in zip(typical, ways, strict=True)))
    covariance = np.eye(len(apart)) + apart + (1 - own**2) * np.vstack(ways) @ np.vstack(ways).T
    data = np.concatenate(data)
    return stats.multivariate_normal(cov=covariance).logpdf(data) - stats.norm.logpdf(data).sum()


@pytest.mark.parametrize("detector", [None, "L1"])
def test_the_kernel_gives_the_likelihood_of_a_dense_covariance(detector):
    remnant = from_the_peak(merger(changes={"injection.noise": "gaussian"}))
    model = remnant.model.in_detectors([detector]) if detector else remnant.model
    rng = np.random.default_rng(0)
    draws = model.posterior(50, rng)
    cube = draws.cube[rng.choice(len(draws.cube), 6, p=draws.shares)]
    chances = model.shapes.chances[model._rows(cube, model.theta(cube)[0])]
    restored = model.restored(model.excess_power)
    compiled = model.ln_likelihoods(cube) - np.log(chances) - restored
    kinds = np.argmax(compiled, axis=1)
    expected = [dense_ln_likelihood(model, point, kind) for point, kind in zip(cube, kinds, strict=True)]
    assert min(expected) > 20
    assert compiled.max(axis=1) == pytest.approx(expected, abs=0.25)


def test_laying_the_ridge_along_an_axis_keeps_the_prior():
    model = from_the_peak(merger()).model
    theta = model.theta(np.random.default_rng(0).random((20_000, model.ndim)))[0]
    assert stats.kstest(np.log(theta["final_mass"] / 35) / np.log(4), "uniform").pvalue > 0.01
    assert abs(stats.spearmanr(theta["final_mass"], theta["final_spin"]).statistic) < 0.025


def test_a_tabulated_prior_is_a_density_and_can_be_cut():
    prior = Tabulated(np.array([0.0, 1, 4]))
    assert np.exp(prior.logpdf(np.array([-1, 0.5, 2, 5]))) == pytest.approx([0, 1 / 2, 1 / 6, 0])
    cut = prior.within(0.5, 9)
    assert cut.support() == (0.5, 4) and cut.ppf(0.5) == pytest.approx(1.75)
    moved = Tabulated(np.linspace(-1, 1, 101)).with_share_below(0, 0.1)
    assert moved.cdf(np.array([-0.5, 0, 0.5])) == pytest.approx([0.05, 0.1, 0.55])


def test_only_a_range_of_spins_that_the_user_gave_bounds_the_remnant():
    def spins(changes):
        return learnt_remnant.remnant_prior(merger(changes=changes)).free["final_spin"].support()

    assert spins({}) == (0, pytest.approx(0.97))
    assert spins({"segment.chosen": {"prior.final_spin": "ours"}}) == pytest.approx((-0.7, 0.97))
    assert spins({"prior.final_spin": [0.98, 0.99]}) == (0.98, 0.99)


def test_both_remnants_hold_the_truth_and_that_from_the_peak_is_the_narrower():
    config = merger(6e-21)
    design, inputs = read_event(config, Pool())
    later = headline_of(design.config, inputs.dataset, {}, lambda label: {})
    earlier = from_the_peak(config).fit({}, False)
    assert later.is_remnant_learnt and earlier.checks.residual.p_value == 1
    for remnant in (later.measured.remnant, earlier.remnant):
        for name, estimate in remnant.items():
            assert estimate.q05 < inputs.dataset.truth[name] < estimate.q95
    assert earlier.remnant["final_mass"].std < later.measured.remnant["final_mass"].std


def test_a_signal_that_no_merger_fits_is_unconfirmed_as_one():
    """It is a 220 with a 440 that is twice as loud, in a recording that does not say so."""
    modes = {"220": {"amplitude": 5e-21, "phase": 0}, "440": {"amplitude": 1e-20, "phase": 1}}
    injection = {"final_mass": MASS, "final_spin": 0.9, "modes": modes, "noise": "zero"}
    config = merger(changes={"segment.start": 6})
    dataset = read_dataset(config.replace({"injection": injection, "source.inclination": 1.2}))
    headline = headline_of(config.replace({"source.inclination": 1.2}), dataset, {}, lambda label: {})
    assert headline.is_unlike_a_merger and not headline.is_remnant_learnt
    assert headline.trust_as_a_merger.verdict == "unconfirmed"
    assert "unlike-a-merger" in [each.code for each in warnings.of_headline(headline)]
    assert headline.measured.remnant["final_mass"].median == pytest.approx(MASS, rel=0.05)


def test_modes_and_other_spectra_keep_the_sum_of_modes():
    modes = {"final_mass": MASS, "final_spin": 0.7, "modes": {"220": {"amplitude": 1e-21}}}
    for config in (
        merger(changes={"injection": modes}),
        merger(changes={"model.spectrum": "kerr-newman", "prior.charge": [0, 0.5]}),
    ):
        assert survey_of(config, read_dataset(config), []).learnt is None


@pytest.mark.parametrize("snr", [61, 80, 100, 300, 1000])
def test_the_usual_start_is_late_enough_for_the_slowest_ringdown(snr):
    start = deciding.usual_start(snr)
    assert deciding.usual_start(60) == 6 < start
    assert snr * np.exp(-0.05 * (start - 6)) < deciding.snr_limit(start)


@pytest.mark.parametrize("unit", ["mass", "seconds"])
def test_a_loud_merger_starts_later_unless_the_user_chose(unit):
    one_mass = MASS * SOLAR_MASS if unit == "seconds" else 1
    quiet, loud = (merger(each, {"segment.start_unit": unit}) for each in (3e-21, 8e-20))
    assert read_event(quiet, Pool())[0].start == pytest.approx(6 * one_mass)
    assert read_event(loud.replace({"spectroscopy.start": 6 * one_mass}), Pool())[0].start == 6 * one_mass
    design, inputs = read_event(loud, Pool())
    snr = np.linalg.norm([each.whitener.whiten(each.strain) for each in inputs.dataset.segments.values()])
    assert design.start > 7 * one_mass and 60 < snr < deciding.snr_limit(design.start / one_mass)


@pytest.mark.parametrize(
    ("ratio", "spin", "m"), [(2, [0.7, 0, 0.3], 2), (3, [0.8, 0, 0.1], 2), (7, [0.1, 0, -0.85], -2)]
)
def test_a_precessing_mock_rings_with_kerrs_frequency_for_its_own_remnant(ratio, spin, m):
    library("lal")
    made = Approximant(PRECESSING, "").merger(np.array([ratio, 1.0]), np.array([spin, [0, 0.3, 0]]))
    late = (made.times > 40) & (made.times < 100)
    # The mirror image of the mode has the opposite frequency, and so does not move the peak of the spectrum.
    frequencies = np.linspace(0.2, 0.8, 1201)
    kerr = firefly_mpi.Kerr().omega(
        (2, 2, 0), {"final_mass": np.array([made.final_mass / SOLAR_MASS]), "final_spin": np.array([made.final_spin])}
    )[0]
    steady = made.modes[2, m][late] * np.exp(abs(kerr.imag) * made.times[late]) * np.hanning(late.sum())
    spectrum = np.abs(np.exp(1j * np.outer(frequencies, made.times[late])) @ steady)
    assert frequencies[np.argmax(spectrum)] == pytest.approx(kerr.real, rel=0.005)
    assert np.sign(made.final_spin) == np.sign(m)


def test_the_learnt_tables_are_small():
    assert merger_shapes.FROM_THE_PEAK.stat().st_size + merger_shapes.WITH_THE_PLUNGE.stat().st_size < 1e6


def levels_of(config, truth):
    """The truth's credible levels, from the peak and from the headline's start; and the headline."""
    design, inputs = read_event(config, Pool())
    headline = headline_of(design.config, inputs.dataset, {}, lambda label: {})
    remnant = stage.remnant_from_the_peak(design, inputs, segments_from(design.config, inputs.dataset, 0.0))
    fit = remnant.fit({}, True)
    assert PostMergerHeadline.of(fit, headline.trust_as_a_merger).is_confirmed and headline.is_remnant_learnt
    bounds = np.array([remnant.model.prior.free[name].support() for name in REMNANT])
    both = (np.column_stack([own[name] for name in REMNANT]) for own in (fit.samples, headline.measured.samples))
    return [credible_levels(each, np.array([truth]), bounds)[0] for each in both], fit


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "truth"), [(1, (73.0, 0.765)), (2, (72.1, 0.752)), (3, (65.6, 0.637)), (4, (72.5, 0.757))]
)
def test_strongly_precessing_mergers_near_edge_on_get_their_remnants(number, truth):
    levels, _ = levels_of(firefly_mpi.load_config(shared(f"cases/remnants/precessing_{number}.toml")), truth)
    assert max(levels) < 0.99


@pytest.fixture(scope="module")
def derived(tmp_path_factory):
    folder = tmp_path_factory.mktemp("derived")
    library("lalsimulation")
    command(shared("cases/make.py"), folder, program=sys.executable)
    return folder


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "masses", "spins"), [("high_spin", (38, 36), (0.9, 0.9)), ("backward", (90, 12), (-0.85, -0.5))]
)
def test_the_priors_that_we_choose_hold_fast_and_backward_remnants(derived, name, masses, spins):
    arguments = masses[0] * masses[1] / sum(masses) ** 2, *spins
    fits = library("lalsimulation")
    truth = sum(masses) * fits.SimIMRPhenomXFinalMass2017(*arguments), fits.SimIMRPhenomXFinalSpin2017(*arguments)
    config = firefly_mpi.load_config(derived / f"{name}.toml")
    assert max(levels_of(config, truth)[0]) < 0.99
    assert config.prior["final_spin"].min < truth[1]


@pytest.mark.long
def test_gw190630_gets_one_broad_peak_that_holds_its_published_mass():
    """That is 66.8 M☉, in GWTC-2.1. Aligned shapes alone split this posterior, with a gap near 85 M☉."""
    fit = from_the_peak(firefly_mpi.load_config(shared("cases/remnants/two_peaks.toml"))).fit({}, True)
    mass = fit.remnant["final_mass"]
    assert mass.shape is Shape.MEASURED and mass.q05 < 66.8 < mass.q95
    counts = np.histogram(fit.samples["final_mass"], [60, 77, 94, 111])[0]
    assert counts[1] > 0.6 * min(counts[0], counts[2])


@pytest.mark.long
def test_the_truth_is_in_both_remnants_of_mergers_of_other_families():
    """The limits are what 24 mergers can tell of the rates in docs/error-rates.md."""
    trials = [remnant_trials.run_trial(3, number, with_census=False) for number in range(24)]
    for key in ("from_the_peak", "from_the_start"):
        levels = [own.level for each in trials if (own := getattr(each, key)) and own.verdict == "found"]
        assert len(levels) >= 21 and np.sum(np.greater(levels, 0.9)) <= 6 and np.sum(np.greater(levels, 0.99)) <= 2


def null_p_value(rng, shared_burst=0.0, glitch=0.0):
    """Of a toy chirp at SNRs of 30 and 20 in white noise, with bursts of these SNRs 15 M after its peak."""
    frequencies = np.arange(20, 440) / 2000
    chirp = np.exp(-((frequencies / 0.09) ** 2) + 0.01j / frequencies ** (5 / 3))
    burst = np.exp(-(((frequencies - 0.07) / 0.03) ** 2) - 30j * np.pi * frequencies)
    chirp, burst = chirp / np.linalg.norm(chirp), burst / np.linalg.norm(burst)
    signal = chirp + shared_burst / 30 * burst
    noises = rng.standard_normal((2, len(frequencies), 2)).view(complex)[..., 0]
    spectra = noises + np.array([30 * signal, 20j * signal + glitch * burst])
    return filtering.p_value(frequencies, chirp, [filtering.Seen(each, np.ones(len(each))) for each in spectra])


def test_the_null_stream_shows_a_burst_in_one_detector_and_none_that_both_see():
    rng = np.random.default_rng(0)
    assert np.mean([null_p_value(rng) < 0.1 for _ in range(30)]) <= 0.1
    assert null_p_value(rng, shared_burst=20) > 0.01
    assert null_p_value(rng, glitch=20) < deciding.INCOHERENT_P_VALUE


@pytest.mark.long
def test_a_merger_whose_remnant_a_glitch_spoils_is_unconfirmed():
    """From the peak on, the learnt prior takes the two for one merger."""
    trial = remnant_trials.run_trial(1, 104, has_glitch=True)
    assert trial.from_the_peak.level > 0.99 and trial.checks.coherence.ln_bayes_factor > -3
    assert trial.from_the_peak.verdict == trial.from_the_start.verdict == "unconfirmed"
