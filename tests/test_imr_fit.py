"""The fit of an event's whole merger: its likelihood, its verdicts, its words, the area law, and `combine`."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import firefly_mpi
from firefly_mpi import InputError, plot
from firefly_mpi.analyses import imr_fit
from firefly_mpi.analyses.mocks.imr_fit import ImrMocks, with_their_errors
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import Profile, Residual, Signal, Verdict, WhyUntested
from firefly_mpi.findings.topics.relativity import ImrFit, NoImrFit
from firefly_mpi.inference.distributions import Uniform
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.models.imr import Guess
from firefly_mpi.physics.binaries import remnants
from firefly_mpi.physics.parameters import SOLAR_MASS
from firefly_mpi.studies.spectroscopy.design import Design
from tests import imr_trials
from tests.folders import written
from tests.support import command, contents, library
from tests.test_deciding import PEAKED, calibration, kerr_test
from tests.test_latex import compiled, macros_of, methods_of
from tests.test_mocks import merger_event
from tests.test_post_merger import BINARY, CONFIG, MASS
from tests.test_promises import EVENT_3
from tests.test_wording_of_mocks import NONE

DEVIATIONS = ["delta_f_220", "delta_tau_220"]
AT_THE_EDGE = Profile(information=1.0, at_lower_edge=0.0, at_upper_edge=1.0, valley=1.0, peaks=(-0.2, 0.3))
WHOLE = CONFIG.replace({"injection.template": "imr", "segment.reference_mass": 80, "spectroscopy.mocks": 0})
GUESS = Guess(MASS, [20.0, 15.0], **BINARY)


@cache
def model_of(amplitude=2e-21):
    config = Design.of(WHOLE.replace({"injection.modes.220.amplitude": amplitude})).config
    return imr_fit.WholeData.read(config, read_dataset(config), GUESS).model(GUESS)


def test_the_likelihood_is_that_of_a_dense_gaussian_at_every_sample():
    model = imr_fit.inspiral_model(model_of(), model_of().fitted(np.zeros(8)), 90 * GUESS.unit)
    point = np.array([[0.02, -0.5, 1.0, -0.7, 0.5, -0.5, 0.0, 0.0]])
    theta, binaries = model._described(point)
    templates, sizes = model._templates(theta, binaries)
    wanted = 0.0
    for segment, snr in zip(model.segments.values(), model.guess.snrs, strict=True):
        times = segment.actual_start + segment.interval * np.arange(len(segment.strain))
        (waves,) = templates.at(times[None] / (theta["final_mass"] * SOLAR_MASS))
        root = np.linalg.cholesky(toeplitz(segment.acf))
        real, imaginary, data = (np.linalg.solve(root, each.T) for each in (waves.real, waves.imag, segment.strain))
        widths = snr * sizes[0] / np.hypot(np.linalg.norm(real[:, 0]), np.linalg.norm(imaginary[:, 0]))
        columns = np.hstack([real * widths, imaginary * widths])
        span = np.linalg.qr(columns)[0].T
        covariance = span @ columns @ (span @ columns).T + np.eye(len(span))
        wanted += multivariate_normal.logpdf(span @ data, cov=covariance)
        wanted -= multivariate_normal.logpdf(span @ data, cov=np.eye(len(span)))
    assert wanted > 20 and model.ln_likelihoods(point)[0] == pytest.approx(wanted, abs=0.05)


def test_a_climb_follows_the_gradient_of_the_posterior():
    model = replace(model_of(), guess=replace(GUESS, snrs=[200.0, 150.0]))  # So that ln L has double precision.
    point = np.array([[0.02, -0.5, 1.0, -0.7, 0.5, -0.5, 0.1, -0.2]])

    def ln_posterior(points):
        return model.ln_likelihoods(points) - np.sum(points**2, axis=1) / 2

    steps = 1e-5 * np.eye(model.ndim)
    heights, gradients, _ = model._slopes(point, model.data[None])
    assert heights == pytest.approx(ln_posterior(point))
    wanted = (ln_posterior(point + steps) - ln_posterior(point - steps)) / 2e-5
    np.testing.assert_allclose(gradients[0], wanted, rtol=1e-3, atol=0.01)


@pytest.mark.long
def test_the_evidence_of_a_faint_merger_is_that_of_a_plain_sum_over_the_prior():
    model = model_of(3e-22)
    model = replace(model, guess=replace(GUESS, snrs=[3.0, 3.0]))
    rng = np.random.default_rng(1)
    ln_likelihoods = model.ln_likelihoods(rng.standard_normal((20_000, model.ndim)))
    weights = np.exp(ln_likelihoods - logsumexp(ln_likelihoods))
    ours = imr_fit.fit(model, 500, rng).signal.ln_bayes_factor
    assert ours == pytest.approx(logsumexp(ln_likelihoods) - np.log(20_000), abs=0.05 + 3 * np.linalg.norm(weights))


def test_the_inspiral_does_not_see_any_sample_after_its_end():
    whole, end = model_of(), -40 * GUESS.unit
    segments = {}
    for name, each in whole.segments.items():
        is_late = each.actual_start + each.interval * np.arange(len(each.strain)) >= end
        segments[name] = replace(each, strain=np.where(is_late, np.nan, each.strain))
    signals = whole.fitted(np.zeros(whole.ndim))
    usual, spoilt = (imr_fit.inspiral_model(each, signals, end) for each in (whole, replace(whole, segments=segments)))
    assert np.isfinite(spoilt.data).all() and np.array_equal(usual.data, spoilt.data)
    assert len(usual.segments["A"].strain) >= np.isfinite(segments["A"].strain).sum() - 1


@pytest.mark.long
def test_a_deviation_and_its_binary_are_found_from_a_rough_mass():
    config = WHOLE.replace({"injection.modes.220": {"amplitude": 1e-20, "delta_f": -0.2}})
    found = imr_trials.whole_merger_of(config).findings(Verdict.FOUND)
    deviation = found.fit.kerr.test.parameters["delta_f_220"]
    assert abs(deviation.median + 0.2) < 3 * deviation.std < 0.12
    assert found.fit.kerr.verdict == "uncalibrated" and found.fit.kerr.test.credible_level > 0.99
    assert np.median(found.arrays["kerr_220/final_mass"]) == pytest.approx(MASS, rel=0.1)
    assert -1700 < found.fit.start_mass < -400


@pytest.mark.long
def test_noise_has_no_fit_and_a_signal_unlike_the_template_no_verdict():
    assert imr_trials.whole_merger_of(WHOLE.replace({"injection.modes.220.amplitude": 0})) == NoImrFit("no-signal")
    modes = {"22": {"amplitude": 4e-21, "phase": 1}, "44": {"amplitude": 1e-21, "phase": 0, "delta_f": -0.8}}
    modes["44"] |= {"delta_tau": 6.0}
    fit = imr_trials.whole_merger_of(WHOLE.replace({"injection.modes": modes})).findings(Verdict.FOUND).fit
    assert fit.kerr is None and not fit.stands_in and "leaves a residual" in fit.in_brief()
    assert [each.code for each in fit.warnings()] == ["model-misfit"]


@pytest.mark.parametrize(
    ("ln_bayes_factor", "p_value", "changes", "fault"),
    [
        (50, 0.01, {}, None),
        (2, 0.01, {}, "unconfirmed"),
        (50, 1e-5, {}, "misfit"),
        (50, 0.01, {"mass_ratio": 6.1}, "beyond-range"),
        (50, 0.01, {"chi_2": -0.81}, "beyond-range"),
        (50, 0.01, {"final_mass": 34}, "beyond-range"),
    ],
)
def test_beyond_its_range_or_with_a_residual_it_has_a_fault(ln_bayes_factor, p_value, changes, fault):
    medians = {"final_mass": 139, "mass_ratio": 5.9, "chi_1": 0.79, "chi_2": 0} | changes
    residual = Residual(p_value, "H1", 5, 1)
    assert deciding.fault_of_whole(Signal(ln_bayes_factor, 20), residual, medians, 70) == fault


def said_of(**fields):
    fit = ImrFit(start_mass=-1400, signal=Signal(50, 20), **fields)
    return " ".join(fit.sentences()), list(fit.tables())


def test_it_says_why_there_is_no_verdict_and_has_no_table_if_nothing_is_measured():
    said, tables = said_of(why_untested=WhyUntested.BEYOND_RANGE)
    assert "not tested, since the binary lies beyond the template's range: mass ratios up to 6" in said and not tables
    said, tables = said_of(kerr=deciding.kerr(kerr_test(0.9999, PEAKED), Verdict.FOUND))
    assert "gives no verdict" in said and "can be too narrow" in said and tables
    weak = deciding.kerr(kerr_test(0.5, AT_THE_EDGE), Verdict.FOUND, calibration(0.8, tests=1))
    said, tables = said_of(kerr=weak, mocks=NONE)
    assert "a weak test that measures no deviation" in said and not tables


def test_the_quoted_samples_carry_the_mocks_errors_and_stay_within_the_prior():
    rng = np.random.default_rng(1)
    prior = ParameterPrior({"narrow": Uniform(-0.5, 0.5), "flat": Uniform(-0.5, 0.5)})
    samples = {"narrow": rng.normal(0.1, 0.03, 40_000), "flat": rng.uniform(-0.5, 0.5, 40_000)}
    quoted = with_their_errors(samples, prior, ImrMocks(None, np.array([[0.04, 0.3]]), 0), rng)
    assert (quoted["narrow"].mean(), quoted["narrow"].std()) == pytest.approx((0.1, 0.05), abs=0.001)
    assert np.histogram(quoted["flat"], 5, (-0.5, 0.5))[0] == pytest.approx(8000, rel=0.04)


@pytest.fixture(scope="module")
def events(tmp_path_factory):
    """Two mergers that obey general relativity, with no IMR posterior."""
    folder = tmp_path_factory.mktemp("whole")
    for name, seed in (("one", 1), ("two", 2)):
        changes = {"seed": seed, "injection.distance": 600, "segment.reference_time": 1126259462.4 + 86164.1 * seed}
        config = merger_event(changes, post_merger="auto", mocks=100, modes=[], sweep=0)
        written(folder / f"{name}.toml", config.to_dict())
    command("spectroscopy", "one.toml", "-o", "one", ranks=2, cwd=folder, timeout=500)
    command("spectroscopy", "two.toml", "-o", "two", "--no-report", cwd=folder, timeout=500)
    return folder


@pytest.mark.long
@pytest.mark.timeout(900)
def test_a_merger_gets_two_remnants_a_test_of_220_and_the_area_law_in_its_paper(events):
    library("lal")
    found = firefly_mpi.load(events / "one")
    numbers = found.statistics
    truth = remnants(np.array([[60.0], [20.0]]), np.zeros((2, 3, 1)), "")[:, 0]
    for name, true in zip(("final_mass", "final_spin"), truth, strict=True):
        whole, peak = (numbers[key]["remnant"][name] for key in ("imr_fit", "post_merger"))
        assert abs(whole["median"] - true) < 3 * whole["std"] and abs(peak["median"] - true) < 3 * peak["std"]
        assert whole["std"] < peak["std"] < numbers["remnant"][name]["std"]
        assert np.median(found.samples("whole")[name]) == pytest.approx(whole["median"])
    kerr = numbers["imr_fit"]["kerr"]
    assert kerr["verdict"] == numbers["consistency"]["verdict"] == "consistent"
    assert numbers["mocks"]["basis"] == "imr-binaries" and "kerr" not in numbers["post_merger"]
    for name in DEVIATIONS:
        assert np.std(found.samples("kerr_220")[name]) == pytest.approx(kerr["parameters"][name]["std"])
        assert kerr["parameters"][name]["std"] > numbers["imr_fit"]["credible"][name]["std"]
    law = numbers["area_law"]
    assert law["is_test"] and abs(law["before"]["median"] - 16 * np.pi * (60**2 + 20**2)) < 3 * law["before"]["std"]
    drawn = [line.get_ydata()[0] for line in plot.areas(found).axes[1].lines[:2]]
    assert np.array(drawn) * 1e5 == pytest.approx([law["before"]["median"], law["after"]["median"]])

    assert "M before the peak, 220 is consistent" in (events / "one/report.html").read_text()
    macros = macros_of(found.latex())
    assert {"ffDeltaFTwoTwoZero", "ffKerrPTwoTwoZero", "ffAreaTestSigma", "ffPostMergerFinalMass"} <= macros.keys()
    assert "as in pSEOBNR" in methods_of(found) and "We also fit from the peak" in methods_of(found)
    assert "Overfull" not in compiled(events / "one", "", r"\input{findings}")


@pytest.mark.long
@pytest.mark.timeout(900)
def test_it_resumes_is_the_same_on_one_rank_and_can_be_turned_off(events):
    arguments = "spectroscopy", "one.toml", "-o", "alone", "--no-report"
    command(*arguments, "--max-time", "0", cwd=events, status=75)
    command(*arguments, cwd=events, timeout=500)
    assert contents(events / "alone/spectroscopy.h5") == contents(events / "one/spectroscopy.h5")
    with_it = json.loads((events / "alone/findings.json").read_text())
    command(*arguments, "--set", "spectroscopy.post_merger=off", "--set", "spectroscopy.mocks=0", cwd=events)
    without = json.loads((events / "alone/findings.json").read_text())
    assert without["post_merger"] == without["imr_fit"] == {"why_none": "not-asked"} and "area_law" not in without
    assert all(without[key] == with_it[key] for key in ("remnant", "census", "signal"))
    with pytest.raises(InputError, match="has no fit of its whole merger"):
        firefly_mpi.combine(events / "alone", events / "two", parameters=DEVIATIONS)


@pytest.mark.long
@pytest.mark.timeout(900)
def test_the_deviations_of_220_combine_but_not_with_those_of_an_earlier_release(events):
    combined = firefly_mpi.combine(events / "one", events / "two", parameters=DEVIATIONS).statistics
    assert combined["verdict"] == "consistent" and 0.01 < combined["p_value"] <= 1
    alone = [firefly_mpi.load(events / name).statistics["imr_fit"]["kerr"] for name in ("one", "two")]
    for name in DEVIATIONS:
        own = [each["parameters"][name] for each in alone]
        assert [each["posterior"][name]["median"] for each in combined["events"]] == [each["median"] for each in own]
        common = combined["common"]["parameters"][name]
        assert abs(common["median"]) < 3 * common["std"] and common["std"] < min(each["std"] for each in own)
    with pytest.raises(InputError, match="event-3: an earlier release tested its 220 from the peak"):
        firefly_mpi.combine(events / "one", EVENT_3, parameters=DEVIATIONS)
