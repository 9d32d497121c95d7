"""Every verdict, from a table of measurements."""

from dataclasses import replace

import pytest

from firefly_mpi.findings import deciding, phrases, warnings
from firefly_mpi.findings.records import (
    Apart,
    Calibration,
    CatalogueTest,
    CatalogueTests,
    Census,
    Checks,
    Coherence,
    Consistency,
    DecayPoint,
    HeadlineMeasurement,
    Interval,
    KerrTest,
    MergerKerrTest,
    ModeEvidence,
    ModeSet,
    Profile,
    PValue,
    Residual,
    Signal,
    Verdict,
)
from firefly_mpi.findings.topics.relativity import ImrFit

PEAKED = Profile(information=1.0, at_lower_edge=0.0, at_upper_edge=0.0, valley=1.0, peaks=(-0.2, 0.3))
CANDIDATES = ("220", "221", "330", "210", "440")


def between(low, high):
    return Interval(low, (low + high) / 2, high, (low + high) / 2, (high - low) / 3.3)


def estimated(low, high, **profile):
    return deciding.estimate(between(low, high), replace(PEAKED, **profile))


def with_mass(**profile):
    """As changes to a `measurement`."""
    return {"remnant": {"final_mass": estimated(60, 80, **profile)}}


def checks(residual=1.0, p_value=None, ln_bayes_factor=None):
    return Checks(Residual(residual, "L1", 9.0, 4.0), Coherence(p_value, ln_bayes_factor))


def evidence(ln_bayes_factor, significance, limit=1.0):
    return ModeEvidence("220+221", "220", ln_bayes_factor, 0.01, significance, 3.0, estimated(0, 1), None, limit, 10.0)


def kerr_test(level, *profiles):
    parameters = {
        f"delta_{n}": deciding.deviation(between(-0.1, 0.2), 0.2, False, each) for n, each in enumerate(profiles)
    }
    return KerrTest(1.0, 0.01, level, None if level is None else 3 * level, parameters)


def measurement(posterior, **changes):
    """`posterior` is by the modes beside 220, as "221+330"."""
    sets = {("220", *filter(None, modes.split("+"))): each for modes, each in posterior.items()}
    ln_bayes_factor = 1.0 if posterior.get("", 0) > 0.5 else 1.1
    census = Census(ln_bayes_factor, CANDIDATES, sets, [ModeSet(modes, each, {}) for modes, each in sets.items()])
    own = HeadlineMeasurement(6.0, Signal(100.0, 15.0), checks(), census, {"final_mass": estimated(60, 80)}, 1000)
    return replace(own, **changes)


@pytest.mark.parametrize(
    ("ln_bayes_factor", "measured", "verdict", "codes"),
    [
        (3.1, checks(), "found", []),
        (3.1, Checks(), "found", []),
        (3.0, checks(), "absent", []),
        (-2, checks(1e-9, 1e-9), "absent", []),
        (50, checks(2e-4, 2e-4), "found", []),
        (50, checks(0.9e-4), "unconfirmed", ["model-misfit"]),
        (50, checks(1, 0.9e-4), "unconfirmed", ["detectors-disagree"]),
        (50, checks(1, 0.9, -0.1), "unconfirmed", ["detectors-disagree"]),
        (50, checks(1, 1.0, 0.1), "found", []),
        (50, replace(checks(), is_recorded=True), "found", ["coherence-untested"]),
        (50, replace(checks(1, 0.5), is_recorded=True), "found", []),
        (50, checks(0, 0), "unconfirmed", ["model-misfit", "detectors-disagree"]),
    ],
)
def test_a_signal(ln_bayes_factor, measured, verdict, codes):
    trust = deciding.trust(Signal(ln_bayes_factor, 10), measured)
    assert trust.verdict == verdict
    assert [each.code for each in warnings.of_checks(measured, trust)] == codes


@pytest.mark.parametrize(
    ("ln_bayes_factor", "significance", "signal", "verdict"),
    [
        (0.1, 3.0, "found", "found"),
        (0.0, 5.0, "found", "hint"),
        (-2.0, 3.5, "found", "hint"),
        (5.0, 2.9, "found", "hint"),
        (1.1, 1.0, "found", "hint"),
        (-1.0, 2.0, "found", "hint"),
        (1.0, 1.9, "found", "absent"),
        (3.0, None, "found", "found"),
        (2.9, None, "found", "hint"),
        (1.0, None, "found", "absent"),
        (50.0, 10.0, "unconfirmed", "unconfirmed"),
        (1.5, 2.5, "unconfirmed", "unconfirmed"),
        (-3.0, 0.0, "unconfirmed", "absent"),
        (2.0, 3.2, "absent", "absent"),
    ],
)
def test_a_mode_of_one_fit(ln_bayes_factor, significance, signal, verdict):
    finding = deciding.mode_of_fit(evidence(ln_bayes_factor, significance), Verdict(signal))
    assert finding.verdict == verdict
    assert finding.upper_limit == (1.0 if verdict in ("hint", "absent") else None)


@pytest.mark.parametrize(
    ("ln_bayes_factor", "signal", "verdict"),
    [(-1, "found", "replaceable"), (4, "found", "found"), (-1, "absent", "absent"), (4, "unconfirmed", "unconfirmed")],
)
def test_the_first_mode_of_several(ln_bayes_factor, signal, verdict):
    assert deciding.mode_of_fit(evidence(ln_bayes_factor, None), Verdict(signal), True).verdict == verdict


@pytest.mark.parametrize(
    ("ln_bayes_factor", "apart", "signal", "verdict", "warns"),
    [
        (5, Apart(2.9, 1.9), "found", "unconfirmed", True),
        (5, Apart(2.9, 2.0), "found", "found", False),
        (5, Apart(3.0, 1.9), "found", "found", False),
        (-1, Apart(0, 0), "found", "hint", False),
        (5, Apart(0, 0), "absent", "absent", False),
    ],
)
def test_a_mode_that_no_detector_needs_by_itself(ln_bayes_factor, apart, signal, verdict, warns):
    finding = deciding.mode_of_fit(replace(evidence(ln_bayes_factor, 4.0), apart=apart), Verdict(signal))
    assert (finding.verdict, finding.hides_disagreement) == (verdict, warns)
    said = [(each.code, each.subject) for each in warnings.of_modes({"210": finding})]
    assert said == warns * [("detectors-disagree", "210")]


def test_a_limit_near_the_bound_is_the_priors():
    limits = [deciding.mode_finding(evidence(-1, 0, limit), Verdict.ABSENT) for limit in (6.9, 7.1)]
    assert [each.limit_is_the_priors for each in limits] == [False, True]
    assert [phrases.limit_cell(each) for each in limits] == ["6.9", "the prior's"]


@pytest.mark.parametrize(
    ("changes", "shape", "said"),
    [
        ({}, "measured", "delta_0 is 0.050 [-0.100, 0.200]"),
        ({"information": 0.11, "valley": 0.61, "at_upper_edge": 0.5}, "measured", "delta_0 is 0.050"),
        ({"information": 0.09, "valley": 0.1}, "prior", "delta_0 only returned its prior"),
        ({"valley": 0.59, "at_upper_edge": 1}, "two-peaks", "is not measured: it has two peaks, near -0.200 and 0.300"),
        ({"at_upper_edge": 0.51}, "upper-edge", "is not measured: it runs into the prior's upper edge"),
        ({"at_lower_edge": 0.9, "at_upper_edge": 0.6}, "lower-edge", "runs into the prior's lower edge"),
    ],
)
def test_only_a_single_peak_inside_the_prior_is_quoted_as_an_interval(changes, shape, said):
    finding = deciding.kerr(kerr_test(0.5, replace(PEAKED, **changes)), Verdict.FOUND)
    deviation = finding.test.parameters["delta_0"]
    assert deviation.shape == shape
    assert said in phrases.kerr(finding)
    assert ("[" in phrases.kerr(finding)) == ("[" in deviation.text_of_deviation()) == (shape == "measured")


def calibration(over_tests, mocks=999, tests=2):
    """The test's own p-value is half of that over all the tests."""

    def p_value(value):
        return PValue(value, (value / 2, 2 * value), mocks, round(value * (mocks + 1)) - 1)

    return Calibration(p_value(over_tests / 2), p_value(over_tests), tests)


AGREEMENTS = [
    (0.991, calibration(0.01), "found", "inconsistent"),
    (0.991, calibration(0.012), "found", "consistent"),
    (0.99, calibration(0.002), "found", "consistent"),
    (0.9999, None, "found", "uncalibrated"),
    (0.1, None, "found", "uncalibrated"),
    (0.9999, calibration(0.01, mocks=99), "found", "inconsistent"),
    (0.9999, calibration(0.5, mocks=98), "found", "uncalibrated"),
    (0.999, calibration(0.002), "unconfirmed", "untested"),
    (0.5, None, "absent", "untested"),
]


@pytest.mark.parametrize(("level", "by_mocks", "signal", "verdict"), AGREEMENTS)
def test_kerr(level, by_mocks, signal, verdict):
    finding = deciding.kerr(kerr_test(level, PEAKED, replace(PEAKED, information=0)), Verdict(signal), by_mocks)
    said = phrases.kerr(finding)
    assert finding.verdict == verdict
    assert ("are inconsistent" in said) == (verdict == "inconsistent")
    assert ("are consistent" in said) == (verdict == "consistent")
    assert ("is uncalibrated" in said) == (verdict == "uncalibrated")
    assert ("That is rare" in said) == (level == 0.99)


@pytest.mark.parametrize(("level", "p_value"), [(0.999, 0.002), (0.999, 0.04), (0.5, 0.5)])
def test_the_answer_on_220_says_whatever_speaks_against_kerr(level, p_value):
    two_peaks = replace(PEAKED, valley=0.01, valley_sigmas=20, peaks=(0.1, 0.2))
    finding = deciding.kerr(kerr_test(level, two_peaks, PEAKED), Verdict.FOUND, calibration(p_value))
    said = ImrFit(start_mass=-500, signal=Signal(100.0, 15.0), kerr=finding).in_brief()
    assert "delta_1 = " in said
    assert ("a delta_0 that has two peaks, near 0.1" in said) == (level > 0.99)
    assert ("The posterior alone excludes Kerr" in said) == (p_value == 0.04)


@pytest.mark.parametrize(("level", "information"), [(0.999, 0), (None, 1)])
def test_kerr_is_untested_by_a_posterior_that_is_its_prior_or_leaves_it_out(level, information):
    test = kerr_test(level, replace(PEAKED, information=information))
    assert deciding.kerr(test, Verdict.FOUND, calibration(0.002)).verdict == "untested"


@pytest.mark.parametrize(("level", "by_mocks", "signal", "verdict"), AGREEMENTS)
def test_consistency(level, by_mocks, signal, verdict):
    assert deciding.consistency(Consistency(level, 0.0, 0.0), Verdict(signal), by_mocks) == verdict
    assert deciding.consistency(None, Verdict(signal), by_mocks) == "untested"


@pytest.mark.parametrize(("level", "by_mocks", "signal", "verdict"), AGREEMENTS[:3] + AGREEMENTS[5:7])
def test_either_test_of_a_catalogue_can_reject_the_theory(level, by_mocks, signal, verdict):
    own, usual = CatalogueTest(level, by_mocks), CatalogueTest(0.9999, calibration(0.4, by_mocks.own.mocks))
    assert deciding.catalogue(CatalogueTests(own, usual)) == deciding.catalogue(CatalogueTests(usual, own)) == verdict


@pytest.mark.parametrize(
    ("by_mocks", "verdict"),
    [(calibration(0.4), "untested"), (calibration(0.01), "inconsistent"), (calibration(0.4, 98), "uncalibrated")],
)
def test_a_catalogue_that_returned_its_prior_is_never_called_consistent(by_mocks, verdict):
    tests = CatalogueTests(CatalogueTest(0.5, by_mocks), CatalogueTest(0.999, by_mocks))
    assert deciding.catalogue(tests, returned_prior=True) == verdict


@pytest.mark.parametrize(("lows", "count"), [([], 0), ([1, 0.5, 2], 3), ([2.1, 1, 1], 2), ([1, 1, -0.1], 0)])
def test_the_last_amplitudes_that_follow_their_decay(lows, count):
    points = [DecayPoint(between(low, low + 1), "220", between(1, 2)) for low in lows]
    assert deciding.following_decay(points) == count


@pytest.mark.parametrize(
    ("posterior", "further", "found", "hints", "ambiguous"),
    [
        ({"": 0.51, "221": 0.49}, "absent", [], [], []),
        ({"221": 0.5, "": 0.5}, "hint", [], ["221"], []),
        ({"221": 0.6, "210": 0.385, "": 0.015}, "hint", [], ["221"], []),
        ({"221": 0.992, "": 0.008}, "found", ["221"], [], []),
        ({"221": 0.96, "210": 0.04}, "found", [], ["221"], ["221"]),
        ({"221": 0.94, "210": 0.06}, "found", [], ["221"], ["221", "210"]),
        ({"210": 0.45, "221": 0.4, "330": 0.13, "440": 0.02}, "found", [], [], ["210", "221", "330"]),
        ({"221+330+440": 0.6, "221+330": 0.4}, "found", ["221", "330"], ["440"], []),
        ({"330+440": 0.1, "221+330+440": 0.87, "221+330": 0.03}, "found", ["330"], ["221", "440"], ["440", "221"]),
    ],
)
def test_a_census(posterior, further, found, hints, ambiguous):
    headline = deciding.headline(measurement(posterior))
    assert headline.census.verdict == further
    assert list(headline.found) == ["220", *found]
    assert [label for label, verdict in headline.modes.items() if verdict == "hint"] == hints
    assert list(headline.ambiguous) == ambiguous
    assert list(warnings.of_headline(headline)) == []


@pytest.mark.parametrize(
    ("changes", "verdict"), [({"signal": Signal(1, 99)}, "absent"), ({"checks": checks(0)}, "unconfirmed")]
)
def test_nothing_is_claimed_without_a_confirmed_ringdown(changes, verdict):
    tests = {"221": MergerKerrTest(kerr_test(0.999, PEAKED), {"330": 0.0}, {})}
    others = {
        "consistency": Consistency(0.1, 0.1, 0.1),
        **with_mass(at_lower_edge=1),
        "effective_draws": 3,
        "kerr_tests": tests,
    }
    headline = deciding.headline(measurement({"221+330": 0.6, "210+330": 0.4}, start_in_masses=0, **others | changes))
    assert headline.census.verdict == headline.modes["220"] == headline.modes["330"] == verdict
    assert headline.modes["440"] == "absent"
    assert not (headline.found or headline.ambiguous or headline.best_model or headline.census.sets or headline.rivals)
    assert headline.consistency.verdict == headline.kerr_tests["221"].verdict == "untested"
    assert not (headline.is_early or headline.is_unconverged)
    assert "prior-edge" not in [each.code for each in warnings.of_headline(headline)]


@pytest.mark.parametrize(("probability", "verdict"), [(0.49, "hint"), (0.5, "found")])
def test_a_mode_that_may_stand_for_anothers_deviation_is_not_found(probability, verdict):
    tests = {"221": MergerKerrTest(kerr_test(0.999, PEAKED), {"330": probability}, {})}
    headline = deciding.headline(measurement({"221+330": 1.0}, kerr_tests=tests))
    assert headline.modes["330"] == verdict
    assert ("330" in headline.best_model) == (verdict == "found")
    assert headline.rivals == ({"330": "221"} if verdict == "hint" else {})


def test_the_headlines_kerr_test_is_the_worst_of_those_that_test_anything():
    unmeasured = replace(PEAKED, information=0)
    levels = {"221": kerr_test(0.95, unmeasured), "330": kerr_test(0.7, PEAKED), "440": kerr_test(0.2, PEAKED)}
    tests = {label: MergerKerrTest(test, {}, {}) for label, test in levels.items()}
    assert deciding.headline(measurement({"": 1}, kerr_tests=tests)).worst_kerr_test == "330"
    assert deciding.headline(measurement({"": 1})).worst_kerr_test is None


@pytest.mark.parametrize(
    ("changes", "codes"),
    [
        ({"signal": Signal(1e3, 0.99 * deciding.snr_limit(6))}, []),
        ({"signal": Signal(1e3, 1.01 * deciding.snr_limit(6))}, ["early-start"]),
        ({"signal": Signal(1e3, 1.01 * deciding.snr_limit(6)), "start_in_masses": 9}, []),
        ({"signal": Signal(1e3, 0.99 * deciding.snr_limit(6)), "start_in_masses": 3}, ["early-start"]),
        ({"signal": Signal(10, 5), "start_in_masses": -0.1}, ["early-start"]),
        (with_mass(at_upper_edge=0.6), ["prior-edge"]),
        (with_mass(at_lower_edge=0.6), ["prior-edge"]),
        ({"signal": Signal(1e6, 1e3), "start_in_masses": 15}, []),
        (with_mass(at_lower_edge=0.6, valley=0.1), ["prior-edge"]),
        (with_mass(at_lower_edge=0.9, information=0), ["prior-edge"]),
        ({"remnant": {"final_spin": estimated(0, 0.1, at_lower_edge=1)}}, []),
        ({"reference_mass": 46}, ["reference-mass"]),
        ({"reference_mass": 47}, []),
        ({"reference_mass": 104}, []),
        ({"reference_mass": 105}, ["reference-mass"]),
        ({"effective_draws": 99}, ["findings-unconverged"]),
        ({"effective_draws": 100}, []),
    ],
)
def test_the_headlines_warnings(changes, codes):
    assert [each.code for each in warnings.of_headline(deciding.headline(measurement({"": 1}, **changes)))] == codes


def test_no_start_is_too_early_for_an_injection_of_modes():
    loud = measurement({"": 1}, signal=Signal(1e4, 200), start_in_masses=0)
    assert deciding.headline(loud).is_early and not deciding.headline(loud, is_merger=False).is_early


def test_a_probability_short_of_a_threshold_does_not_seem_to_reach_it():
    assert list(map(phrases.probability, (0.9899, 0.99, 0.499, 0.009))) == ["0.98", "above 0.99", "0.49", "below 0.01"]


def test_detectors_that_disagree_from_the_peak_leave_the_headline_unconfirmed():
    found = deciding.headline(measurement({"221": 1.0}))
    assert deciding.heeding(Coherence(p_value=0.5), found, is_merger=True) == found and "221" in found.found
    doubted = deciding.heeding(Coherence(p_value=1e-9), found, is_merger=True)
    assert doubted.trust.detectors_disagree and not (doubted.is_confirmed or doubted.found or doubted.remnant)
