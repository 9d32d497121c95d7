"""An event's sentences, tables and JSON say what its records hold, and say the same."""

import json
from dataclasses import replace

import numpy as np
import pytest

from firefly_mpi._util.documents import as_document, from_document
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import (
    AreaLaw,
    Consistency,
    DecayPoint,
    FittedMode,
    MergerKerrTest,
    ModeOverStarts,
    Place,
    Pooled,
    QuotedFit,
    RankedModel,
    ScanFindings,
    Signal,
    StartFindings,
    Variation,
    Verdict,
)
from firefly_mpi.findings.topics.background import BackgroundFindings
from firefly_mpi.findings.topics.event import EventFindings
from firefly_mpi.findings.topics.own_fits import OwnFits, event_modes
from firefly_mpi.findings.topics.relativity import NoImrFit
from firefly_mpi.findings.topics.remnants import NoPostMerger, WhyNoPostMerger
from firefly_mpi.results.assessment import count_false_alarms
from tests.test_deciding import PEAKED, between, checks, estimated, evidence, kerr_test, measurement

PLACE = Place(6.0, 6.0, 2.0)


def background(observed, draws):
    return BackgroundFindings(
        smaller="220",
        larger="220+221",
        noise="gaussian",
        ln_bayes_factor=observed,
        alarms=count_false_alarms(observed, draws, None),
        ln_bayes_factor_whole_analysis=observed,
        ln_bayes_factor_own_prior=observed,
        stands_in=False,
        amplitude_widths={},
        statistic_error=0.0,
        foreground="the injected signal",
        detection={},
    )


def event_of(measured, mocks=deciding.NOT_ASKED, robustness=(), pooled=None, backgrounds=None, **changes):
    """As its file gives it back."""
    headline = deciding.headline(measured, True, mocks)
    decay = DecayPoint(between(1, 2), "220+221", between(1, 3))
    mode = replace(deciding.mode_finding(evidence(4.5, 3.9), Verdict.FOUND), decay=decay)
    start = StartFindings(PLACE, measured.signal, measured.checks, headline.trust, {"220": mode, "221": mode})
    over_starts = ModeOverStarts(4.5, 3.9, "220", PLACE, 3, 2, PLACE, PLACE, True, None)
    scan = ScanFindings([start], dict.fromkeys(start.modes, over_starts), [])
    amplitudes = {"220": estimated(5, 7), "221": estimated(8, 10), "330": estimated(1, 2)}
    fitted = {label: FittedMode(None, None, each, None, None, {}) for label, each in amplitudes.items()}
    quoted = QuotedFit(fitted, {}, {}) if headline.is_confirmed else None
    own_fits = OwnFits(
        modes=event_modes(headline, scan, PLACE, quoted, backgrounds or {}),
        quoted_fit=quoted,
        scan=scan,
        ranking=[RankedModel("220+221", 4.5, [4.5]), RankedModel("220", 0.0, [0.0])],
        starts=[6.0],
        start_unit="M",
        fits_tried=2,
        robustness=list(robustness),
        pooled=pooled,
    )
    changes = {
        "post_merger": NoPostMerger(WhyNoPostMerger.NOT_ASKED),
        "imr_fit": NoImrFit(WhyNoPostMerger.NOT_ASKED),
    } | changes
    event = EventFindings(place=PLACE, headline=headline, own_fits=own_fits, **changes)
    read = from_document(EventFindings, json.loads(json.dumps(as_document(event))))
    assert read == event
    assert list(read.sentences()) == list(event.sentences()) and read.tables() == event.tables()
    return read


def document(*arguments, **changes):
    found = as_document(event_of(*arguments, **changes))
    return found, " ".join(found["sentences"])


@pytest.mark.parametrize(
    ("chance", "verdict", "words"),
    [(0.995, "found", "is found"), (0.8, "hint", "is hinted at, but not established"), (0.2, "absent", "is not found")],
)
def test_a_mode_has_one_verdict_everywhere_whatever_its_own_fit_says(chance, verdict, words):
    tests = {"221": MergerKerrTest(kerr_test(0.4, PEAKED), {}, {})}
    found, said = document(measurement({"221": chance, "": 1 - chance}, kerr_tests=tests))
    assert found["modes"]["221"]["verdict"] == found["census"]["verdict"] == verdict
    assert found["modes"]["221"]["probability"] == found["census"]["probabilities"]["221"] == chance
    assert found["tables"]["Modes from 6 M (2 ms)"][2][:2] == ["221", verdict]
    assert f"Mode 221 {words}:" in said and said.count("is found") == (verdict == "found")
    assert "the fit of 220+221 has ln B = 4.50 against 220, and zero amplitude is excluded at 3.9σ" in said
    assert ("this is a weak test" in said) == ("221" not in found["modes_found"]) == (verdict != "found")
    assert "These modes are not found: 330, 210, 440." in said


@pytest.mark.parametrize(("snr", "misfit", "is_withheld"), [(26, 0.0, True), (24, 0.0, False), (26, None, False)])
def test_an_overtone_of_a_loud_merger_gets_no_limit(snr, misfit, is_withheld):
    found, _ = document(measurement({"221": 0.2, "": 0.8}, signal=Signal(100.0, snr), merger_misfit=misfit))
    assert (found["modes"]["221"]["upper_limit"] is None) == is_withheld
    assert ("none: too loud" in str(found["tables"])) == is_withheld


def test_the_amplitudes_are_of_one_fit():
    found, _ = document(measurement({"221+330": 1.0}))
    heading, *rows = found["tables"]["Modes from 6 M (2 ms)"]
    assert heading[-1] == "amplitude, in the fit of 220+221+330"
    assert [row[-1] for row in rows[:2]] == ["6.00 [5.00, 7.00]", "9.00 [8.00, 10.00]"]
    assert [(mode["amplitude"]["median"], mode["amplitude_in"]) for mode in found["modes"].values()] == [
        (6, "220+221+330"),
        (9, "220+221+330"),
    ]


def test_an_unsettled_mode_is_said_to_be_so_with_each_sets_remnant():
    measured = measurement({"330+210": 0.45, "330+221": 0.4, "330+440": 0.15})
    sets = [
        replace(each, remnant={"final_mass": estimated(n, n + 20)}) for n, each in enumerate(measured.census.leading)
    ]
    found, said = document(replace(measured, census=replace(measured.census, leading=sets)))
    assert "Beside 220 and 330, at least one more is needed" in said
    assert (
        "one or more of 210 (probability 0.45), 221 (probability 0.40) and 440" in said and "are not found" not in said
    )
    (leading,) = [rows for title, rows in found["tables"].items() if title.startswith("The leading sets")]
    assert leading[2][:3] == ["220+330+221", "0.40", "11.0 [1.0, 21.0]"]
    assert (found["best_model"], found["modes_found"]) == ("220+330+210", ["220", "330"])
    assert found["census"]["sets"][2]["remnant"]["final_mass"]["median"] == 12


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"signal": Signal(-2.0, 3.0)}, "No ringdown stands out"),
        ({"checks": checks(0)}, "unconfirmed as a ringdown, since the model does not fit."),
        ({"checks": checks(1, 0.1, -2)}, "unconfirmed as a ringdown, since the detectors disagree."),
    ],
)
def test_one_sentence_is_all_that_is_said_without_a_ringdown(changes, words):
    found, said = document(measurement({"221": 1.0}, **changes))
    assert len(found["sentences"]) == 1 and words in said
    assert (found["remnant"], found["best_model"], found["modes_found"]) == ({}, "", [])
    assert found["kerr"] == found["consistency"] == {"verdict": "untested", "p_value": None}


@pytest.mark.parametrize(
    ("law", "words"),
    [
        ((True, 2.3), "grew, at 2.3σ; it grew in 75.0% of pairs of samples. The areas before"),
        ((False, -2), "shrank, at 2.0σ"),
        ((False, 0.4), "shows no clear change, at +0.4σ"),
    ],
)
def test_the_area_law_in_words(law, words):
    _, said = document(measurement({"": 1.0}), area_law=AreaLaw(law[0], between(1, 2), estimated(2, 3), law[1], 0.75))
    assert words in said and ("checks consistency only" in said) != law[0]


def test_the_greatest_shift_and_the_spread_over_the_variations_are_given():
    def variation(name, low, ln_bayes_factor):
        return Variation(name, name, {"final_mass": estimated(low, low + 20)}, {"221": ln_bayes_factor})

    varied = [variation("as analysed", 60, 4.5), variation("shorter", 57, 3.0), variation("longer", 61, 5.0)]
    failed = Variation("rate", "downsampled", cause="too few samples")
    pooled = Pooled([*varied[1:], failed], {"final_mass": estimated(55, 85)}, 200)
    found, said = document(measurement({"221": 1.0}), robustness=[*varied, failed], pooled=pooled)
    assert "Other settings move it by up to 0.5σ (shorter). Pooled over 200 samples" in said
    assert "Over the settings tried, ln B runs from 3.0 to 5.0." in said
    assert found["pooled"]["ln_bayes_factors"] == {"221": {"least": 3.0, "median": 4.0, "greatest": 5.0}}
    assert found["robustness"][-1]["cause"] == "too few samples"
    assert found["tables"]["Under other settings"][-1][-1] == "failed"


def test_a_fixed_mass_is_called_so():
    _, said = document(measurement({"": 1.0}, remnant={"final_mass": estimated(55, 55)}))
    assert "a mass fixed at 55 M☉ in the detector frame. All that follows rests on what you fixed" in said


def test_every_table_and_key_of_an_event_with_all_its_parts():
    tests = {
        "221": MergerKerrTest(kerr_test(0.8, replace(PEAKED, information=0)), {}, {}),
        "330": MergerKerrTest(kerr_test(0.4, PEAKED, replace(PEAKED, at_lower_edge=1)), {}, {}),
    }
    measured = measurement({"221+330": 0.7, "330": 0.3}, kerr_tests=tests, consistency=Consistency(0.25, 0.5, 0.75))
    sets = [replace(each, remnant={"final_mass": estimated(60, 80)}) for each in measured.census.leading]
    draws = background(4.0, np.zeros(999))
    varied = Variation("short", "shorter", {"final_mass": estimated(57, 77)}, {"221": 3.0}, ["short-segment"])
    found, said = document(
        replace(measured, census=replace(measured.census, leading=sets)),
        backgrounds={"221": {"gaussian": draws}},
        area_law=AreaLaw(False, between(100, 200), estimated(200, 300), 2.5, 0.99),
        robustness=[varied],
    )
    tables = [rows[1:] for title, rows in found["tables"].items() if not title.startswith(("Modes from", "The fit of"))]
    assert tables == [
        [["220+221+330", "0.70", "70.0 [60.0, 80.0]", ""], ["220+330", "0.30", "70.0 [60.0, 80.0]", ""]],
        [
            ["221", "", "untested", "1.00", ""],
            ["delta_0", "returned its prior", "", "", ""],
            ["330", "", "uncalibrated", "1.00", "40.0%"],
            ["delta_0", "0.050 [-0.100, 0.200]", "", "", ""],
            ["delta_1", "runs into the prior's lower edge", "", "", ""],
        ],
        [
            ["verdict", "uncalibrated"],
            ["credible level of zero difference", "25.0%"],
            ["credible level of its median remnant", "50%"],
            ["level that holds 90% of its samples", "75%"],
            ["horizon area before [M☉²]", "150 [100, 200]"],
            ["horizon area after [M☉²]", "250 [200, 300]"],
            ["increase [σ], a consistency check", "2.5"],
        ],
        [["220", "220+221", "220", "4.50", "3.9", "3.0", ""], ["221", "220+221", "220", "4.50", "3.9", "3.0", "1"]],
        [["220+221", "4.5"], ["220", "0.0"]],
        [["221", "gaussian", "4.00", "999", "below 0.003", "0 to 0.003", "above 2.7"]],
        [["shorter", "67.0 [57.0, 77.0]", "", "3.00", "short-segment"]],
    ]
    for words in (
        "From 6 M (2 ms) after the peak there is a ringdown, at an SNR of 15.0 and with ln B = 100.0",
        "the probability that it is needed is 0.70",
        "The false-alarm probability of that fit is below 0.003 in Gaussian noise.",
        "at 2 of 3 starts, of which the last is 6 M (2 ms).",
        "among their 2 models and 1 start. At 6 M (2 ms) they most favour 220+221.",
    ):
        assert words in said
    assert found["kerr"] == found["kerr_tests"]["330"] and found["remnant"]["final_mass"]["median"] == 70
    assert (found["consistency"]["credible_level"], found["area_law"]["significance"]) == (0.25, 2.5)
    mode = found["modes"]["221"]
    assert (mode["last_found"]["start"], mode["follows_decay"], mode["backgrounds"]) == (
        6,
        True,
        {"gaussian": as_document(draws)},
    )


def test_a_mode_with_a_rival_names_it():
    tests = {"330": MergerKerrTest(kerr_test(0.999, PEAKED), {"221": 0.1}, {})}
    found, said = document(measurement({"221+330": 1.0}, kerr_tests=tests))
    assert found["modes"]["221"]["rival"] == "220+330 with 330 free to deviate from Kerr"
    assert f"and {found['modes']['221']['rival']} explains the data better" in said
