"""Scans, trials, calibration and comparison."""

import csv
import json
import shutil

import h5py
import numpy as np
import pytest
import scipy.stats

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.data import inputs
from firefly_mpi.results.comparison import wasserstein
from firefly_mpi.studies import running
from firefly_mpi.studies.kinds.scan import parse_starts
from tests.folders import launch
from tests.support import (
    QUADRATURE,
    QUICK,
    TWO_PEAKS,
    analyse,
    assert_is_member_like,
    codes,
    command,
    example,
    flags,
    reference_config,
)

SCAN = ["scan", "--starts", "0:8:4", "--modes", "220", "--modes", "220,221", "--no-report", *flags(TWO_PEAKS | QUICK)]


def table(folder):
    with open(folder / "study.csv", newline="") as file:
        return [{key: value for key, value in row.items() if key != "seconds"} for row in csv.DictReader(file)]


def test_lists_and_ranges_of_starts():
    assert parse_starts("-1, 0:0.3:0.1,7") == [-1, 0, 0.1, 0.2, 0.3, 7]
    for bad in ("a", "0:10", "0:10:0", "5:0:1", "0:1e9:1"):
        with pytest.raises(InputError, match="starts"):
            parse_starts(bad)


@pytest.mark.long
def test_a_scan_is_the_same_on_ranks_in_groups_and_as_an_array(tmp_path):
    command(*SCAN, "-o", tmp_path / "ranks", ranks=2)
    command(*SCAN, "-o", tmp_path / "groups", "--ranks-per-member", 2, ranks=3)
    array = {"SLURM_ARRAY_TASK_COUNT": "2", "SLURM_ARRAY_TASK_MIN": "1", "SLURM_ARRAY_TASK_MAX": "2"}
    command(*SCAN, "-o", tmp_path / "array", env=array | {"SLURM_ARRAY_TASK_ID": "2"})
    partial = command("gather", tmp_path / "array", "--no-report", status=1)
    assert "members-missing" in codes(firefly_mpi.load(tmp_path / "array"))
    assert "Missing members: start_0_modes_220, start_4_modes_220, start_8_modes_220." in " ".join(
        partial.stdout.split()
    )
    command(*SCAN, "-o", tmp_path / "array", env=array | {"SLURM_ARRAY_TASK_ID": "1"})
    launch("gather", tmp_path / "array", "--no-report")
    alone = analyse(
        example({"segment.start": 4, "injection.start": 0, "model.modes": ["220", "221"]}), tmp_path / "alone"
    )
    for way in ("ranks", "groups", "array"):
        assert table(tmp_path / way) == table(tmp_path / "ranks")
        assert_is_member_like(tmp_path / way / "members/start_4_modes_220+221/result.h5", alone.path)
    one, two = table(tmp_path / "ranks")[2:4]
    assert float(two["ln_bayes_factor_modes"]) == alone.evidence["ln_evidence"] - float(one["ln_evidence"])
    assert float(two["final_mass_median"]) == np.median(alone.posterior["final_mass"])
    with h5py.File(tmp_path / "array/study.h5") as file:
        np.testing.assert_array_equal(file["table/start"], [0, 0, 4, 4, 8, 8])
        np.testing.assert_array_equal(
            file["members/start_4_modes_220+221/posterior/amp_221"], alone.posterior["amp_221"]
        )


@pytest.mark.long
def test_a_failed_member_stops_no_other_and_a_second_launch_runs_only_it(tmp_path, monkeypatch):
    config, ran, reads = reference_config("overtones_1", QUICK), [], []
    analyse_member, read_strain = running.analyse, inputs.read_strain

    def flaky(job, member, *arguments, **options):
        ran.append(member.segment.start)
        if ran == [28]:
            raise MemoryError("=planted")
        return analyse_member(job, member, *arguments, **options)

    monkeypatch.setattr(running, "analyse", flaky)
    monkeypatch.setattr(inputs, "read_strain", lambda *arguments: reads.append(1) or read_strain(*arguments))
    first = firefly_mpi.scan(config, tmp_path, starts=[28, 30, 30.2, 5000], progress=False)
    assert [row["status"] for row in first.rows] == ["failed", "done", "done", "failed"]
    assert len(reads) == 2  # Once for all the members, and once to check the peak.
    said = " ".join(first.warnings)
    assert "same-sample" in codes(first)
    assert "MemoryError: =planted" in said and "outside the data" in said and "the same data: 30 = 30.2" in said
    second = firefly_mpi.scan(config, tmp_path, starts=[28, 30, 30.2, 32], progress=False)
    assert ran == [28, 30, 30.2, 28, 32] and [row["start"] for row in second.done] == [28, 30, 30.2, 32]
    assert all("ln_bayes_factor_modes" not in row for row in second.rows)


@pytest.mark.long
def test_a_folder_holds_one_study(tmp_path):
    config = reference_config("overtones_1", QUICK)
    config = config.replace({"data.ET.strain": shutil.copy(config.data["ET"].strain, tmp_path / "strain.txt")})
    firefly_mpi.scan(config, tmp_path / "out", starts=[28], progress=False)
    with pytest.raises(InputError, match="prior.final_mass.max was 100.0 and is now 90.0"):
        firefly_mpi.scan(config.replace({"prior.final_mass": [50, 90]}), tmp_path / "out", starts=[28], progress=False)
    with pytest.raises(InputError, match="the work of another command"):
        analyse(config, tmp_path / "out")
    np.savetxt(tmp_path / "strain.txt", np.loadtxt(tmp_path / "strain.txt") * [1, 1.01])
    with pytest.raises(InputError, match="the data differ"):
        firefly_mpi.scan(config, tmp_path / "out", starts=[28, 30], progress=False)
    assert len(firefly_mpi.scan(config, tmp_path / "out", starts=[30], overwrite=True, progress=False).done) == 1
    assert not (tmp_path / "out/members/start_28_modes_220").exists()


@pytest.mark.long
def test_trials_scatter_as_their_errors_say_and_fresh_noise_is_not_compared(tmp_path):
    config = example({"model.modes": ["220", "221"], "resampling.n_target": 300})
    same = firefly_mpi.trials(config, tmp_path / "same", count=24, progress=False)
    assert len({row["seed"] for row in same.rows}) == 24 and len({row["data_id"] for row in same.rows}) == 1
    assert 0.6 < same.statistics["scatter_over_error"] < 1.4 and "scatter / stated error" in repr(same)
    fresh = firefly_mpi.trials(config, tmp_path / "fresh", count=3, fresh_noise=True, progress=False)
    assert len({row["data_id"] for row in fresh.rows}) == 3 and fresh.statistics == {}


@pytest.mark.long
@pytest.mark.parametrize("noise_scale", [1, 2])
def test_calibration_passes_and_fails_when_it_should(tmp_path, noise_scale):
    small = {
        "model.modes": ["220", "221"],
        "prior.amplitude.max": 3e-21,
        "resampling.n_target": 300,
        "resampling.n_w": 1000,
    }
    arguments = [
        "calibrate",
        "-n",
        40,
        "--noise-scale",
        noise_scale,
        "-o",
        tmp_path,
        "--json",
        *flags(QUADRATURE | small),
    ]
    summary = json.loads(command(*arguments, *["--no-report"] * (noise_scale > 1), ranks=2).stdout)
    assert (summary["statistics"]["p_value_combined"] > 0.01) == (noise_scale == 1)
    assert ("calibration-fails" in summary["warning_codes"]) == (noise_scale > 1)
    assert (tmp_path / "pp.pdf").exists() == (noise_scale == 1)
    masses = [row["final_mass_injected"] for row in summary["members"]]
    assert scipy.stats.kstest(masses, "uniform", (50, 50)).pvalue > 0.01


def test_wasserstein_distances_on_the_line_and_on_the_circle():
    rng = np.random.default_rng(0)
    one, other = rng.normal(0.1, 0.2, 3000), rng.normal(0, 0.3, 2000)
    expected = scipy.stats.wasserstein_distance(one, other) / other.std()
    assert wasserstein(None, one, other) == pytest.approx(expected)
    assert wasserstein(2 * np.pi, one % (2 * np.pi), other % (2 * np.pi)) == pytest.approx(expected, rel=1e-6)
    even = np.linspace(0, 2 * np.pi, 1000, endpoint=False)
    assert wasserstein(2 * np.pi, (even + 1) % (2 * np.pi), even) < 0.002


def test_compare_sets_evidences_side_by_side_only_for_the_same_data(example_result):
    again, other = (
        analyse(example({"seed": 2, "injection.seed": 1})),
        analyse(example({"seed": 2, "model.modes": ["220"]})),
    )
    comparison = firefly_mpi.compare(example_result.path, again, other)
    assert (
        comparison.runs[1]["ln_evidence_difference"]
        == again.evidence["ln_evidence"] - example_result.evidence["ln_evidence"]
    )
    assert np.isnan(comparison.runs[2]["ln_evidence_difference"]) and "other data" in repr(comparison)
    assert "other-data" in codes(comparison)
    assert list(comparison.distances) == other.parameters
    assert comparison.mean_distance[1, 0] < 0.1 < comparison.mean_distance[2, 0]


def test_two_runs_of_one_posterior_give_a_diagonal_pp_curve():
    """Independent samples, and enough of them: by chance alone, curves from the quick nested runs stray 0.06."""
    settings = QUADRATURE | {"injection.seed": 1, "resampling.n_target": 4000}
    comparison = firefly_mpi.compare(*(analyse(example(settings | {"seed": seed})) for seed in (1, 2)))
    for curve in comparison.pp_curves(1).values():
        assert np.abs(curve - np.linspace(0.005, 0.995, 199)).max() < 0.06


def test_a_scans_member_computes_its_auxiliary_samples_when_they_are_asked_for(example_scan):
    member = example_scan.member(start=5, modes=[220])
    with h5py.File(member.path, locking=False) as file:
        assert "auxiliary/posterior/final_mass" not in file
    alone = firefly_mpi.run(member.config, progress=False)
    np.testing.assert_array_equal(member.auxiliary["final_mass"], alone.auxiliary["final_mass"])
    compared = firefly_mpi.compare(member.path, alone, auxiliary=True)
    assert compared.distances["final_mass"][0, 1] == 0
