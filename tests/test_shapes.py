"""A posterior with two peaks, at an edge, or like its prior is told as such, wherever it is quoted."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from firefly_mpi import plot
from firefly_mpi._util.documents import as_document
from firefly_mpi.analyses.posteriors import Marginal, area_law, quoted_fit, remnant_of
from firefly_mpi.findings.phrases import modes_table
from firefly_mpi.findings.records import Pooled, Shape, Trust, Variation, Verdict
from firefly_mpi.findings.topics.catalogue import CatalogueFindings, EventSummary
from firefly_mpi.findings.topics.remnants import PostMergerHeadline
from firefly_mpi.results.assessment import Catalogue, Spectroscopy, write_findings
from tests import shape_trials
from tests.test_deciding import measurement
from tests.test_latex import CONFIG, compiled, macros_of
from tests.test_post_merger_headline import fit
from tests.test_wording import event_of

RNG = np.random.default_rng(0)
PRIORS = shape_trials.PRIORS | {"final_spin": Marginal(np.linspace(0, 0.99, 5000), (0.0, 0.99))}
MASSES = {
    "two-peaks": np.r_[RNG.normal(68, 3, 2000), RNG.normal(105, 3, 2000)],
    "upper-edge": 140 - np.abs(RNG.normal(0, 10, 4000)),
    "lower-edge": 35 + np.abs(RNG.normal(0, 10, 4000)),
    "prior": RNG.uniform(35, 140, 4000),
}
WORDS = {
    "two-peaks": r"6[78]\.\d or 10[45]\.\d.*\(two peaks\)",
    "upper-edge": r"above 12\d\.\d.*cut by its prior",
    "lower-edge": r"below 5\d\.\d.*cut by its prior",
    "prior": "returned its prior",
}


def event_with(masses):
    """With this posterior in every place that holds a remnant."""
    remnant = remnant_of({"final_mass": masses, "final_spin": np.random.default_rng(0).normal(0.7, 0.05, 4000)}, PRIORS)
    measured = measurement({"221": 0.5, "330": 0.5}, remnant=remnant)
    sets = [replace(each, remnant=remnant) for each in measured.census.leading]
    varied = [Variation(name, name, remnant, {"221": 3.0}) for name in ("as analysed", "shorter")]
    return event_of(
        replace(measured, census=replace(measured.census, leading=sets)),
        robustness=varied,
        pooled=Pooled(varied, remnant, 200),
        area_law=area_law(np.linspace(1e4, 2e4, 100), 44 * masses**2, True, remnant),
        post_merger=PostMergerHeadline.of(replace(fit(), remnant=remnant), Trust(Verdict.FOUND)),
    )


def catalogue_of(event):
    return Catalogue(CatalogueFindings({"one": EventSummary.of(event, [])}), {}, [], {})


def renderings(event):
    """All that is made anew from a stored event."""
    macros = macros_of(Spectroscopy(event, {}, [], CONFIG).latex())
    cells = [rows[1][rows[0].index("mass [M☉]")] for rows in catalogue_of(event).tables.values()]
    return [macros["ffFinalMass"], macros["ffPostMergerFinalMass"], list(event.opening())[1], *cells]


@pytest.mark.parametrize("shape", MASSES)
def test_no_rendering_gives_such_a_mass_as_an_interval(shape):
    record = event_with(MASSES[shape])
    event = as_document(record)
    remnants = [event["remnant"], event["post_merger"]["remnant"], event["census"]["sets"][0]["remnant"]]
    for mass in (each["final_mass"] for each in (*remnants, event["pooled"], event["robustness"][1])):
        assert (mass["shape"], "peaks" in mass) == (shape, shape == "two-peaks")
        assert mass["median"] == np.median(MASSES[shape])
    assert event["has_two_masses"] == (shape == "two-peaks")
    assert event["area_law"]["after"]["shape"] == shape

    sentences = [each for each in event["sentences"] if "a mass" in each]
    cells = [
        row[rows[0].index("mass [M☉]")]
        for rows in event["tables"].values()
        if "mass [M☉]" in rows[0]
        for row in rows[1:]
    ]
    assert (len(sentences), len(cells)) == (2, 6)
    for said in (*sentences, *cells, *renderings(record)):
        assert re.search(WORDS[shape], said), said
    everything = json.dumps([event["sentences"], event["tables"], renderings(record)])
    for estimate in (record.headline.remnant["final_mass"], record.area_law.after):
        assert replace(estimate, shape=Shape.MEASURED).text() not in everything
    assert record.headline.remnant["final_spin"].text() in sentences[0]
    macros = macros_of(Spectroscopy(record, {}, [], CONFIG).latex())
    assert macros["ffPooledFinalMass"] == macros["ffFinalMass"] and "not measured" in macros["ffAreaTestSigma"]
    panel = plot.catalogue(catalogue_of(record)).axes[0]
    assert not panel.collections and re.search(WORDS[shape], panel.texts[0].get_text())


@pytest.mark.long
@pytest.mark.parametrize("shape", MASSES)
def test_its_macros_compile_in_text_and_in_mathematics(shape, tmp_path):
    write_findings(Spectroscopy(event_with(MASSES[shape]), {}, [], CONFIG), tmp_path)
    body = r"\input{findings} $M_f = \ffFinalMass\,M_\odot$, or \ffPostMergerFinalMass."
    assert "Overfull" not in compiled(tmp_path, "", body)


@pytest.mark.parametrize(
    ("edge", "width", "prior", "shape"),
    [
        (0.0, 0.35, (0.0, 0.99), "measured"),
        (0.99, -0.35, (0.0, 0.99), "measured"),
        (0.0, 0.08, (0.0, 0.99), "lower-edge"),
        (0.99, -0.08, (0.0, 0.99), "upper-edge"),
        (0.8, -0.3, (0.0, 0.8), "upper-edge"),
    ],
)
def test_a_broad_spin_may_reach_its_natural_edges(edge, width, prior, shape):
    spins = edge + width * np.abs(np.random.default_rng(0).normal(size=4000))
    spins = spins[(spins > prior[0]) & (spins < prior[1])]
    priors = {"final_spin": Marginal(np.linspace(*prior, 5000), prior)}
    assert remnant_of({"final_spin": spins}, priors)["final_spin"].shape == shape


def test_a_prior_that_is_not_flat_is_known_when_it_returns():
    draws, same = -0.7 + 1.66 * np.random.default_rng(0).beta(8, 2, (2, 4000))
    priors = {"final_spin": Marginal(draws, (-0.7, 0.96))}
    narrower = 0.7 + (same - np.median(same)) / 4
    shapes = [remnant_of({"final_spin": each}, priors)["final_spin"].shape for each in (same, narrower)]
    assert shapes == ["prior", "measured"]


def test_a_damping_time_with_two_peaks_has_them_in_the_tables_unit(example_result):
    count = len(example_result.derived["damping_time_220"])
    times = np.resize([3e-3, 6e-3], count) + np.random.default_rng(0).normal(0, 1e-4, count)
    record = replace(example_result, derived=example_result.derived | {"damping_time_220": times})
    _, frequency, damping_time, *_ = modes_table(quoted_fit(record, {}))[1]
    assert "[" in frequency and damping_time.endswith("(two peaks)")
    assert list(map(float, re.findall(r"[\d.]+", damping_time))) == pytest.approx([3, 6], abs=0.05)


@pytest.mark.parametrize("name", [name for name in shape_trials.CASES if "4.5" not in name and name != "the prior"])
def test_the_shapes_of_random_remnants_are_told_apart(name):
    right, draw = shape_trials.CASES[name]
    assert shape_trials.shapes_found(draw, 100, 1000, np.random.default_rng(0))[right] >= 99
