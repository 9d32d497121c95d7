"""An event's folder keeps the user's files, uses no foreign piece, and redoes only what has changed."""

import json
import shutil
import signal
from unittest import mock

import numpy as np
import pytest
from scipy.stats import norm

import firefly_mpi
from firefly_mpi.analyses.census import Survey
from firefly_mpi.pipeline import background
from firefly_mpi.pipeline.analysis import FitStep
from firefly_mpi.studies import findings
from tests.folders import (
    KNOWN_MASS,
    WITH_OVERTONE,
    damage,
    files_in,
    launch,
    redone,
    small_event,
    times_of_fits,
    written,
)
from tests.support import ROOT, flags

pytestmark = pytest.mark.long

QUICKEST = WITH_OVERTONE | KNOWN_MASS
BOTH = ["--modes", "220", "--modes", "220,221"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """An event with every stage but the mocks, and one of other data."""
    folder = tmp_path_factory.mktemp("finished")
    for name, changes in (("event", {}), ("other", {"injection.seed": 5})):
        launch(
            "spectroscopy", written(folder / f"{name}.toml", small_event(70, QUICKEST | changes)), "-o", folder / name
        )
    return folder


@pytest.fixture
def event(finished, tmp_path):
    """A copy of its folder, and the words of the command that made it."""
    folder = shutil.copytree(finished / "event", tmp_path / "event")
    return folder, ["spectroscopy", finished / "event.toml", "-o", folder]


def numbers(folder):
    return firefly_mpi.load(folder).statistics


def test_a_users_own_fit_in_best_is_neither_published_nor_replaced(tmp_path):
    heavy, light = (written(tmp_path / f"{mass}.toml", small_event(mass)) for mass in (96, 70))
    launch("run", heavy, "-o", tmp_path / "out/best", "--no-report")
    before = files_in(tmp_path / "out")
    for more in ([], ["--overwrite"]):
        said = launch("spectroscopy", light, "-o", tmp_path / "out", *more, status=2).err
        assert f"{tmp_path}/out/best/result.h5 is in the way" in said and "--overwrite" not in said
    assert files_in(tmp_path / "out") == before
    shutil.move(tmp_path / "out/best", tmp_path / "out/mine")
    mass = launch("spectroscopy", light, "-o", tmp_path / "out").summary["remnant"]["final_mass"]
    assert abs(mass["median"] - 70) < 4 * mass["std"] < 26


@pytest.mark.parametrize(
    "piece",
    [
        "best/result.h5",
        "backgrounds/221_gaussian/background.h5",
        "scan/study.h5",
        "kerr_tests/221/result.h5",
    ],
)
def test_a_piece_of_other_data_is_not_taken_for_the_events_own(finished, event, piece):
    folder, command = event
    foreign = shutil.copy(finished / "other" / piece, folder / piece).read_bytes()
    assert f"{piece} is in the way" in launch(*command, status=2).err
    assert (folder / piece).read_bytes() == foreign
    (folder / piece).unlink()
    before = times_of_fits(folder)
    launch(*command)
    assert redone(before, folder) == {piece} and numbers(folder) == numbers(finished / "event")


def test_a_users_files_stay_whatever_their_names(finished, tmp_path):
    names = ["settings.json", "findings.tex", "findings.json", "report.html", "waveform.png", "scan/study.csv"]
    names += ["backgrounds/notes.txt", "backgrounds/221_gaussian/notes.txt", "rivals/mine.txt", "mocks/mine.txt"]
    mine = {name: json.dumps({"mine": name}).encode() for name in names}
    for name, content in mine.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    for config, more in (("event", []), ("event", ["--overwrite"]), ("other", ["--overwrite"])):
        said = launch("spectroscopy", finished / f"{config}.toml", "-o", tmp_path, *more).err
        assert (
            f"findings.tex is yours or was edited, so it stays as it is. The new one is {tmp_path}/findings-2" in said
        )
        assert mine.items() <= files_in(tmp_path).items()
        assert (tmp_path / "findings-2.tex").read_text() == (finished / config / "findings.tex").read_text()
    assert not [*tmp_path.glob("*-3.*"), *tmp_path.glob("replaced-*")]


def test_a_table_that_the_user_has_edited_is_theirs(event):
    folder, command = event
    edited = (folder / "findings.tex").read_text().replace("Kerr tests", "Table 1")
    (folder / "findings.tex").write_text(edited)
    launch(*command, "--overwrite")
    assert (folder / "findings.tex").read_text() == edited != (folder / "findings-2.tex").read_text()


def test_a_finished_event_is_kept_whole_and_other_settings_are_refused(event):
    folder, command = event
    before = files_in(folder)
    assert "done in" not in launch(*command).err
    said = launch(*command, "--set", "prior.amplitude.max=4e-21", status=2).err
    assert "holds another analysis: prior.amplitude.max was 5e-21 and is now 4e-21" in said
    said = launch(*command, "--set", "spectroscopy.start=3", status=2).err
    assert "the headline's start was 0.0 and is now 3.0" in said and "the data" not in said
    assert files_in(folder) == before


@pytest.mark.parametrize(
    ("change", "piece", "fits"),
    [
        ({"spectroscopy.background": 9000}, "backgrounds/221_gaussian/background.h5", 0),
        ({"spectroscopy.vary": ["bound"]}, "variations/study.h5", 4),
        ({"spectroscopy.starts": [0, 3]}, "scan/study.h5", 2),
    ],
    ids=["background", "vary", "starts"],
)
def test_a_changed_option_redoes_only_what_depends_on_it(finished, event, change, piece, fits):
    folder, command = event
    before = times_of_fits(folder)
    with (
        mock.patch.object(Survey, "headline", side_effect=AssertionError("the census is kept")),
        mock.patch.object(FitStep, "run", autospec=True, side_effect=FitStep.run) as member_fits,
    ):
        launch(*command, *flags(change))
    assert redone(before, folder) == {piece} and member_fits.call_count == fits
    launch(*command[:-1], folder.with_name("fresh"), *flags(change))
    assert numbers(folder) == numbers(folder.with_name("fresh")) != numbers(finished / "event")
    launch(*command)
    assert numbers(folder) == numbers(finished / "event")


def test_a_higher_count_adds_to_a_backgrounds_draws(finished, tmp_path):
    def measured(name, count, *more, status=0):
        command = ["background", finished / "event.toml", *BOTH, "-o", tmp_path / name, "--no-report", "-n", count]
        call = background.Statistic.__call__
        with mock.patch.object(background.Statistic, "__call__", autospec=True, side_effect=call) as spy:
            ended = launch(*command, *more, status=status)
        return ended, sum(len(each.args[1]) for each in spy.call_args_list)

    _, of_few = measured("added", 40_960)
    _, of_more = measured("added", 57_344)
    _, of_all = measured("whole", 57_344)
    added, whole = (firefly_mpi.load(tmp_path / name) for name in ("added", "whole"))
    np.testing.assert_equal(added.arrays, whole.arrays)
    assert added.statistics == whole.statistics and of_more <= of_all - of_few + 8193
    assert "exists" in measured("added", 1000, status=2)[0].err
    assert "exists" in measured("added", 99_000, "--set", "injection.seed=5", status=2)[0].err


def test_the_findings_stage_stops_at_a_signal_and_keeps_its_answers(finished, tmp_path):
    command = ["spectroscopy", finished / "event.toml", "-o", tmp_path, "--set", "spectroscopy.starts=[0, 3, 6]"]
    evidence_for = findings.evidence_for
    answered = []

    def endless_at_the_third(*arguments):
        if len(answered) == 2:
            signal.raise_signal(signal.SIGUSR1)
            while True:  # The suite's time-out ends the test, if the signal does not.
                signal.pause()
        answered.append(arguments[1])
        return evidence_for(*arguments)

    with mock.patch.object(findings, "evidence_for", endless_at_the_third):
        assert "stopped by SIGUSR1" in launch(*command, status=75).err
    with mock.patch.object(findings, "evidence_for", wraps=evidence_for) as spy:
        launch(*command)
    assert spy.call_count == 6 - 2


def test_overwriting_acts_once_and_keeps_the_old_analysis_until_the_new_one_is_whole(finished, event):
    folder, command = event
    command = ["spectroscopy", finished / "other.toml", *command[2:], "--overwrite", "--max-time", "0"]
    stops = 0
    while launch(*command, status=None).status == 75:
        stops += 1
        if not (folder / "spectroscopy.h5").exists():
            assert "holds no result.h5, nor another finished result" in launch("findings", folder, status=2).err
            assert numbers(next(folder.glob("replaced-*"))) == numbers(finished / "event")
        assert stops < 200
    assert stops > 5 and numbers(folder) == numbers(finished / "other") and not list(folder.glob("replaced-*"))


def test_a_damaged_piece_is_set_aside_and_made_again(finished, event):
    folder, command = event
    damage(folder / "best/result.h5", "zero")
    damaged = (folder / "best/result.h5").read_bytes()
    before = times_of_fits(folder)
    with mock.patch.object(FitStep, "run", side_effect=AssertionError("the studies are whole")):
        assert "best/result.h5 is damaged. It is set aside" in launch(*command).err
    assert next(folder.glob("best/result.damaged-*.h5")).read_bytes() == damaged
    assert redone(before, folder) == {"best/result.h5"} and numbers(folder) == numbers(finished / "event")


def test_a_copy_without_the_hidden_files_is_still_known(finished, tmp_path):
    """As `cp event/* elsewhere` makes one."""
    folder = shutil.copytree(finished / "event", tmp_path / "copy", ignore=shutil.ignore_patterns(".*"))
    before = times_of_fits(folder)
    assert "holds another analysis" in launch("spectroscopy", finished / "other.toml", "-o", folder, status=2).err
    launch("spectroscopy", finished / "event.toml", "-o", folder)
    assert not redone(before, folder) and numbers(folder) == numbers(finished / "event")


def test_its_studies_open_as_any_other(event, tmp_path):
    folder, command = event
    scan = firefly_mpi.load(folder / "scan")
    member = scan.member(start=0, modes=[220, 221])
    alone = firefly_mpi.run(member.config, progress=False)
    assert member.evidence["ln_evidence"] == alone.evidence["ln_evidence"]
    assert member.posterior.keys() == alone.posterior.keys()
    for name, samples in (alone.posterior | alone.derived).items():
        assert np.abs((member.posterior | member.derived)[name] - samples).max() <= 1e-4 * samples.std()
    before = files_in(folder)
    assert launch("gather", folder / "scan", "--no-report").summary["members"] == json.loads(json.dumps(scan.rows))
    assert "part of an event" in launch("scan", command[1], "--starts", "3", "-o", folder / "scan", status=2).err
    wider = launch("reweight", folder / "scan", "--set", "prior.amplitude.max=1e-20", "-o", tmp_path / "wider")
    shifts = [
        new["ln_evidence"] - old["ln_evidence"] for new, old in zip(wider.summary["members"], scan.rows, strict=True)
    ]
    assert shifts == pytest.approx([-np.log(2), -np.log(4)], abs=0.05) and files_in(folder) == before


def test_an_analysis_of_an_earlier_release_is_replaced_only_on_request(finished, tmp_path):
    released = shutil.copy(ROOT / "tests/released/spectroscopy-2.h5", tmp_path / "spectroscopy.h5").read_bytes()
    command = ["spectroscopy", finished / "event.toml", "-o", tmp_path]
    assert "made by another version" in launch(*command, status=2).err
    assert (tmp_path / "spectroscopy.h5").read_bytes() == released
    launch(*command, "--overwrite")
    assert numbers(tmp_path) == numbers(finished / "event")


def test_another_prior_from_python_is_another_analysis(tmp_path):
    def analysed(width):
        def log_density(amplitudes, _theta):
            return norm(0, width).logpdf(amplitudes).sum(axis=1)

        prior = {"prior.amplitude": {"max": 5e-21, "log_density": log_density}}
        return firefly_mpi.spectroscopy(small_event(70, KNOWN_MASS | prior), tmp_path, progress=False)

    assert analysed(4e-22).statistics == analysed(4e-22).statistics
    with pytest.raises(firefly_mpi.InputError, match="a prior from Python gives other values"):
        analysed(5e-22)


def test_submit_weighs_a_backgrounds_memory(finished, tmp_path):
    small = ["-o", tmp_path, "--set", "slurm.mem_per_cpu=500M", "--dry-run"]
    alone = ["submit", "background", finished / "event.toml", *BOTH, *small]
    assert "needs about 3662 MB, and it gives 500" in launch(*alone, "-n", "2e8", status=2).err
    whole = ["submit", "spectroscopy", finished / "event.toml", *small, "--set", "spectroscopy.background=200000000"]
    assert "ask for less through spectroscopy.background" in launch(*whole, status=2).err
    launch(*alone, "-n", "1e6")


def test_a_quick_analysis_has_the_verdicts_and_the_full_one_then_adds_the_rest(finished, tmp_path):
    words = ["spectroscopy", finished / "event.toml", "-o", tmp_path]
    quick = launch(*words, "--quick").summary
    assert set(files_in(tmp_path)) == {
        *("spectroscopy.h5", "report.html", "overview.png", "overview.pdf"),
        *("findings.json", "findings.tex", "findings.bib"),
    }
    with pytest.raises(firefly_mpi.InputError, match="without --quick"):
        firefly_mpi.combine(tmp_path, finished / "other", parameters="delta_f_221")
    with mock.patch.object(Survey, "__init__", side_effect=AssertionError("the census is kept")):
        assert launch(*words, "--quick").summary == quick
    full = launch(*words).summary
    assert full["statistics"] == firefly_mpi.load(finished / "event").statistics
    assert all(quick[key] == full[key] for key in ("signal", "census", "remnant", "modes_found", "post_merger"))
    assert quick["kerr"]["verdict"] == full["kerr"]["verdict"] and quick["fits_tried"] == 0 < full["fits_tried"]
    assert launch(*words, "--quick").summary == full
    changed = launch(*words, "--quick", "--set", "spectroscopy.background=2000").summary
    assert changed["fits_tried"] == full["fits_tried"]
