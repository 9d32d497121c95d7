"""A report opens with a few sentences that keep to the verdicts, its warnings, and one figure."""

import html
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import circmean

import firefly_mpi
from firefly_mpi.analyses.posteriors import quoted_fit
from firefly_mpi.errors import Caution
from firefly_mpi.findings.phrases import modes_table
from firefly_mpi.findings.records import AreaLaw, Consistency, MergerKerrTest, Signal
from firefly_mpi.reports import pages
from firefly_mpi.results.assessment import Background
from firefly_mpi.results.summary import table_rows
from tests.folders import KNOWN_MASS, WITH_OVERTONE, small_event
from tests.support import analyse
from tests.test_deciding import PEAKED, between, calibration, checks, kerr_test, measurement
from tests.test_promises import RELEASED
from tests.test_wording import background, estimated, event_of
from tests.test_wording_of_mocks import NONE

MARKUP = "<script>alert(1)</script>"


@pytest.fixture(autouse=True)
def figures_are_not_drawn(monkeypatch):
    monkeypatch.setattr(pages, "picture_of", lambda _: pages.Picture(1.0, {"png": b"png", "pdf": b"pdf"}))


def opening_of(page):
    section = re.search(r'<section class="opening">(.*?)</section>', page, re.DOTALL)[1]
    return list(map(html.unescape, re.findall(r"<p>(.*?)</p>", section)))


def in_view(page):
    return re.sub(r"<details.*?</details>", "", page, flags=re.DOTALL)


def said_of(*arguments):
    return list(event_of(*arguments).opening())


def test_an_event_answers_four_questions_with_one_mass():
    tests = {"221": MergerKerrTest(kerr_test(0.4, PEAKED), {}, {})}
    said = said_of(measurement({"221": 1.0}, kerr_tests=tests, consistency=Consistency(0.25, 0.5, 0.75)))
    modes, remnant, kerr, area = said
    assert "an SNR of 15.0" in modes and modes.endswith("221 is found, with probability above 0.99.")
    assert "mass of 70.0 [" in remnant and "From 6 M (2 ms) on" in remnant and " ".join(said).count("M☉") == 1
    assert "no verdict on Kerr" in kerr and "25% credible level, which is uncalibrated" in remnant
    assert area == "Did the horizon grow? That is not tested."


@pytest.mark.parametrize(
    ("is_test", "sigmas", "words"),
    [(True, 4.2, "grew, at 4.2σ"), (True, -3.0, "shrank, at 3.0σ"), (True, 1.0, "do not tell"), (False, 5, "assumes")],
)
def test_the_horizon_grows_only_by_a_test_that_is_clear(is_test, sigmas, words):
    law = AreaLaw(is_test, between(100, 200), estimated(200, 300), sigmas, 0.99)
    answer = list(replace(event_of(measurement({"221": 1.0})), area_law=law).opening())[-1]
    assert words in answer and ("σ" in answer) == is_test


def test_a_mode_that_is_only_the_likeliest_is_not_called_found():
    tests = {"221": MergerKerrTest(kerr_test(0.4, PEAKED), {}, {})}
    said = " ".join(said_of(measurement({"221": 0.7, "330": 0.3}, kerr_tests=tests)))
    assert "the likeliest is 221, with probability 0.70, but that is not established" in said
    assert "is found" not in said and "the test is weak" in said


@pytest.mark.parametrize("changes", [{"signal": Signal(-1.0, 2.0)}, {"checks": checks(residual=1e-9)}])
def test_with_no_confirmed_ringdown_the_opening_gives_no_remnant(changes):
    said = said_of(measurement({"221": 1.0}, **changes))
    assert [each.partition("? ")[2] for each in said[1:]] == ["None is given.", *["That is not tested."] * 2]


@pytest.mark.parametrize(
    ("level", "p_value", "words"),
    [
        (0.5, 0.4, "agrees with the IMR posterior's (p = 0.4)."),
        (0.999, 0.02, "differs from the IMR posterior's and may be biased"),
        (0.999, 0.001, "does not agree with the IMR posterior's (p = 0.001, or 0.002 allowing for 2"),
    ],
)
def test_the_remnant_beside_the_imr_posterior(level, p_value, words):
    measured = measurement({"221": 1.0}, consistency=Consistency(level, 0.5, 0.5))
    assert words in said_of(measured, replace(NONE, consistency=calibration(2 * p_value)))[1]


def test_a_limit_on_a_p_value_is_the_end_of_its_interval():
    found = Background(background(8.0, np.zeros(5000)), {}, [], {})
    table = dict(found.tables["False alarms"])
    assert table["p-value"] == "below 0.0006" and table["its 90% interval"] == "0 to 0.0006"
    for said in (found.sentences[0], " ".join(found.findings.opening())):
        assert "below 0.0006" in said and "above 3.2σ" in said and "0.0002" not in said


def test_a_fixed_value_is_given_once():
    assert between(0.692085, 0.692085).text() == "fixed at 0.692085"
    result = analyse(small_event(70, KNOWN_MASS | {"spectroscopy": None}))
    rows = {name: cells for name, *cells in table_rows(result, derived=True)}
    assert rows["frequency_220 [Hz]"][:3] == [f"{result.derived['frequency_220'][0]:g}", "fixed", ""]


def test_the_table_of_modes_is_of_the_samples(example_result):
    heading, fundamental, overtone, _ = modes_table(quoted_fit(example_result, {}))
    assert heading == ["mode", "f [Hz]", "τ [ms]", "amplitude", "ratio to 220", "φ [rad]"] and fundamental[4] == ""
    own = example_result.posterior | example_result.derived
    columns = [own["frequency_221"], 1e3 * own["damping_time_221"], own["amp_221"], own["amp_221"] / own["amp_220"]]
    centre = circmean(own["phi_221"])
    phases = centre + np.angle(np.exp(1j * (own["phi_221"] - centre)))
    for cell, values in zip(overtone[1:], [*columns, phases], strict=True):
        printed = np.array(re.findall(r"[^\s,\[\]]+", cell), dtype=float)
        expected = np.quantile(values, [0.5, 0.05, 0.95])
        np.testing.assert_allclose(printed, expected, atol=0.02 * np.ptp(expected))


def test_a_component_that_is_no_sinusoid_has_no_frequency(example_result):
    derived = {name: each for name, each in example_result.derived.items() if not name.endswith("y_221")}
    derived["final_spin"] = example_result.posterior["final_spin"]
    posterior = {name: each for name, each in example_result.posterior.items() if name != "final_spin"}
    fit = quoted_fit(replace(example_result, posterior=posterior, derived=derived), {})
    _, fundamental, overtone, _ = modes_table(fit)
    assert fundamental[1] and not overtone[1] and list(fit.remnant) == ["final_mass", "final_spin"]


@pytest.mark.parametrize(
    "path", [*sorted(RELEASED.glob("*.h5")), RELEASED / "event-3/spectroscopy.h5"], ids=lambda path: path.name
)
def test_a_released_file_gets_a_report_with_few_sentences_and_no_table_in_view(path, tmp_path):
    outcome = firefly_mpi.load(shutil.copy(path, tmp_path))
    page = firefly_mpi.report(outcome).read_text()
    assert 1 <= len(opening_of(page)) <= 5
    but_own_fits = page.partition('<details id="own-fits">')[0]
    assert in_view(page).count("<img") == min(but_own_fits.count("<img"), 1)
    assert "<table" in page and "<table" not in in_view(page)
    must_be_redone = path.name.startswith(("spectroscopy", "catalogue-2", "catalogue-3", "combination-2"))
    assert bool(re.search("again[^.]*, before you quote", in_view(page))) == must_be_redone


def test_an_events_page_and_a_catalogues(tmp_path):
    changes = WITH_OVERTONE | {"spectroscopy.background": 0, "spectroscopy.sinusoids": 1}
    catalogue = firefly_mpi.spectroscopy([small_event(70, changes)], tmp_path, progress=False)
    (folder,) = (tmp_path / name for name in catalogue.statistics["events"])
    event = replace(firefly_mpi.load(folder), warnings=[Caution("one", MARKUP)])
    page = firefly_mpi.report(event).read_text()
    shown = in_view(page)
    assert re.findall(r'<img alt="(\w+)"', shown) == ["overview"] and '<img alt="sinusoids"' in page
    before, _, own_fits = page.partition('<details id="own-fits">')
    assert "for comparison with other papers" in own_fits and '<img alt="sinusoids"' not in before
    assert "Each mode under your own priors" in own_fits and "own priors" not in before
    assert shown.index("1 warning") < shown.index(html.escape(MARKUP)) < shown.index("<img") and "<script" not in page
    assert "a spin fixed at 0.69," in opening_of(page)[1]
    assert "<td>delta_f_221, in its Kerr test</td><td>uniform, min -0.3, max 0.3</td>" in page
    frequency = np.median(firefly_mpi.load(folder / "best").derived["frequency_220"])
    assert event.statistics["quoted_fit"]["modes"]["220"]["frequency"]["median"] == pytest.approx(frequency)
    assert f"<td>{event.findings.own_fits.quoted_fit.modes['220'].frequency.text()}</td>" in page

    page = firefly_mpi.report(catalogue).read_text()
    assert opening_of(page)[0] == "Of 1 event, the analysis confirms a ringdown in 1."
    assert '<img alt="remnants"' in in_view(page) and "<td>fixed at 0.69</td>" in page
