"""What a release offered stays: its names, and the files that it wrote. tests/released/ is only ever added to."""

import inspect
import json
import re
import shutil
from itertools import pairwise
from pathlib import Path

import click
import h5py
import numpy as np
import pytest

import firefly_mpi
from firefly_mpi import Study, plot
from firefly_mpi._util.documents import as_document, from_document
from firefly_mpi.cli.main import commands
from firefly_mpi.findings.topics.event import EventFindings
from firefly_mpi.results import migration
from firefly_mpi.results.comparison import Comparison
from firefly_mpi.studies import combination
from tests.test_docs import SECTIONS

RELEASED = Path(__file__).with_name("released")
EVENT_3 = RELEASED / "event-3/spectroscopy.h5"
EVENT_4 = RELEASED / "event-4/spectroscopy.h5"


def released(*kinds, since=1):
    return sorted(path for kind in kinds for path in RELEASED.glob(f"{kind}-[{since}-9]*.h5"))


def name_of(path):
    return str(path.relative_to(RELEASED))


def public_names():
    for name, command in commands.commands.items():
        yield from (
            f"firefly-mpi {name} {word}"
            for option in command.get_params(click.Context(command))
            for word in option.opts
        )
    for title, models in SECTIONS.items():
        yield from (f"[{title}] {key}" for model in models for key in model.model_fields)
    for name in firefly_mpi.__all__:
        yield name
        if inspect.isfunction(member := getattr(firefly_mpi, name)):
            for position, argument in enumerate(inspect.signature(member).parameters.values()):
                yield f"{name}({argument.name}{'' if argument.kind == argument.KEYWORD_ONLY else f' at {position}'})"
    for name in plot.__all__:
        yield from (f"plot.{name}({argument})" for argument in inspect.signature(getattr(plot, name)).parameters)
    for kind in (firefly_mpi.Result, Study, Comparison):
        yield from (f"{kind.__name__}.{name}" for name in {*dir(kind), *kind.__dataclass_fields__} if name[0] != "_")
    yield from (
        f"Config.{name}"
        for name in {*dir(firefly_mpi.Config), *firefly_mpi.Config.model_fields}
        if name[0] != "_" and not name.startswith("model_")
    )


def test_no_released_name_is_gone():
    assert set((RELEASED / "names.txt").read_text().splitlines()) - set(public_names()) == set()


@pytest.mark.parametrize("path", released("result"), ids=name_of)
def test_a_released_result_opens_whole_and_can_be_reweighted(path):
    result = firefly_mpi.load_result(path)
    with h5py.File(path) as file:
        for group in ("posterior", "derived", "auxiliary/posterior"):
            loaded = getattr(result, group.partition("/")[0])
            np.testing.assert_equal(loaded, {name: values[()] for name, values in file[group].items()})
        assert result.evidence == dict(file["evidence"].attrs)
    again = firefly_mpi.reweight(path, {}, progress=False)
    assert again.evidence["ln_evidence"] == pytest.approx(result.evidence["ln_evidence"], abs=0.02)


@pytest.mark.parametrize("path", released("scan", "comparison"), ids=name_of)
def test_a_released_study_or_comparison_opens(path):
    outcome = firefly_mpi.load(path)
    with h5py.File(path) as file:
        key = "runs" if "runs" in file.attrs else "rows"
        np.testing.assert_equal(getattr(outcome, key), json.loads(file.attrs[key]))
    assert "ln Z" in repr(outcome)


def leaves(document, path=()):
    if isinstance(document, dict | list):
        for key, each in document.items() if isinstance(document, dict) else enumerate(document):
            yield from leaves(each, (*path, key))
    else:
        yield path, document


@pytest.mark.parametrize(
    "path",
    [*released("background", "spectroscopy", "catalogue", "combination", "forecast"), EVENT_3, EVENT_4],
    ids=name_of,
)
def test_a_released_assessment_opens_whole(path):
    outcome = firefly_mpi.load(path)
    with h5py.File(path) as file:
        np.testing.assert_equal(outcome.statistics, json.loads(file.attrs["statistics"]))
        for name, values in outcome.arrays.items():
            np.testing.assert_array_equal(values, file[name][()])
    assert outcome.sentences and outcome.tables and repr(outcome)
    assert outcome.kind != "spectroscopy" or r"\ffTableKerr" in outcome.latex()


@pytest.mark.parametrize(
    "path", [*released("catalogue", "combination", "forecast", since=3), EVENT_3, EVENT_4], ids=name_of
)
def test_the_records_from_release_3_on_hold_every_number_and_verdict_of_their_file(path):
    outcome = firefly_mpi.load(path)
    in_records = dict(leaves(as_document(outcome.findings)))
    stored = {keys: value for keys, value in leaves(outcome.statistics) if not {"sentences", "tables"} & set(keys)}
    assert {keys: in_records.get(moved(keys), "lost") for keys in stored} == stored and stored


def moved(keys):
    """The test of 220 no longer stands beside the remnant from the peak."""
    for at, pair in enumerate(pairwise(keys)):
        if pair in (("post_merger", "kerr"), ("post_merger", "priors")):
            return (*keys[:at], "imr_fit", *keys[at + 1 :])
    return keys


def test_an_event_of_release_3_is_told_as_it_was_but_for_a_notice():
    found = firefly_mpi.load(EVENT_3)
    notice, *sentences = found.sentences
    assert "release 0.3" in notice and not any("to quote" in each for each in sentences)

    def numbers(said):
        """The fits under the user's priors are now told last, so the order is another."""
        return sorted(re.findall(r"-?\d[\d.]*\d|\d", json.dumps(said, ensure_ascii=False)))

    assert set(numbers(sentences)) == set(numbers(found.statistics["sentences"]))
    assert numbers(found.tables) == numbers(found.statistics["tables"])
    assert "learnt" not in found.latex() and r"\ffPostMergerFinalMass}{\ensuremath{70.4^" in found.latex()


def migrated(change):
    found = firefly_mpi.load(EVENT_3)
    change(found.statistics)
    return from_document(EventFindings, migration.findings(found.kind, found.statistics, found.config))


def test_an_event_of_release_3_keeps_what_it_knew_beside_its_numbers():
    def change(event):
        event["has_two_masses"] = True
        peak = event["post_merger"]
        peak["returned_prior"] = ["final_spin"]
        peak["kerr"]["parameters"]["delta_f_220"]["shape"] = "two-peaks"
        peak["sentences"].append("Here delta_f_220 is not measured: it has two peaks, near -0.43 and -0.12.")
        event["mocks"] = {"count": 0, "why_none": "beyond-range"}
        event["sentences"] += [
            "Mode 330 is hinted at. But 220+221 with 221 free to deviate from Kerr explains the data better.",
            "None, since nearly all the samples have a spin above 0.8, beyond the range of X. Choose other waveforms.",
        ]

    event = migrated(change)
    said = " ".join(event.sentences())
    for words in ("a mass that has two peaks", "a spin that returned its prior", "near -0.430 and -0.120"):
        assert words in said
    assert "have a spin above 0.8, beyond the range of X." in said and event.headline.rivals == {"330": "221"}


def test_an_unconfirmed_event_of_release_3_keeps_its_reason():
    def change(event):
        event["signal"]["verdict"] = "unconfirmed"
        event["sentences"] = [
            "But that is unconfirmed as a ringdown, since the detectors disagree. So no mode is found."
        ]
        event["post_merger"] = {"why_none": "too-wide"}

    (said,) = migrated(change).sentences()
    assert "since the detectors disagree. So" in said


@pytest.mark.parametrize("name", ["delta_f_221", "delta_tau_220"])
def test_an_event_of_release_3_can_be_combined(name):
    found = firefly_mpi.load(EVENT_3)
    (event,) = combination._read(found, "", [name])
    test = found.statistics["post_merger"]["kerr"] if name.endswith("220") else found.statistics["kerr"]
    assert np.median(event.posterior.samples[name]) == test["parameters"][name]["median"]
    assert event.posterior.prior_range(name) == (-0.5, 0.5) and event.mocks.mocks == 100


def test_an_event_of_release_4_has_no_notice_its_fits_and_its_figures(tmp_path):
    folder = shutil.copytree(EVENT_4.parent, tmp_path / "event")
    found = firefly_mpi.load(folder)
    assert found.findings.notice is None
    member = firefly_mpi.load(folder / "scan").member(start=6, modes=[220, 221])
    with h5py.File(folder / "scan/study.h5") as file:
        stored = file["members/start_6_modes_220+221/posterior/amp_221"][()]
    np.testing.assert_array_equal(member.posterior["amp_221"], stored)
    (event,) = combination._read(found, "", ["delta_f_220"])
    assert event.mocks.mocks == 100 and plot.areas(found).axes[0].patches


def test_statistics_that_are_no_record_are_called_damaged(tmp_path):
    path = shutil.copy(RELEASED / "combination-3.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file.attrs["statistics"] = np.bytes_(file.attrs["statistics"].replace(b"untested", b"untasted"))
    with pytest.raises(firefly_mpi.InputError, match="damaged .*untasted"):
        firefly_mpi.load(path)


def test_a_misspelt_group_of_samples_is_refused_and_one_that_is_lacking_is_empty():
    found = firefly_mpi.load(EVENT_3)
    assert found.samples("post_merger") and found.samples("kerr_550") == {}
    with pytest.raises(KeyError, match="This analysis has .*post_merger"):
        found.samples("post-merger")
