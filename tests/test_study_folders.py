"""Whatever is done to a study's folder, nothing is lost unasked and nothing is mixed."""

import csv
import errno
import fcntl
import os
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from hypothesis import example as always_try
from hypothesis import given, settings
from hypothesis import strategies as st

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.studies import running
from tests.folders import Killed, damage, killed_at, launch, refused
from tests.hosts import OLDER_CPU
from tests.support import COMMAND, ROOT, TWO_PEAKS, analyse, codes, command, example, finish, flags, refusal, start

TINY = {
    "model.modes": ["220"],
    "prior.final_mass": 68.2,
    "prior.final_spin": 0.69,
    "resampling": {"n_w": 256, "n_qnm": 256, "n_target": 600, "n_mc": 1},
}
TINY_FLAGS = [
    "--no-report",
    *flags({k: v for k, v in TINY.items() if k != "resampling"} | {"resampling.n_target": 600}),
]


def scan(folder, starts, bound=5e-20, **options):
    return firefly_mpi.scan(
        example(TINY | {"prior.amplitude.max": bound}), folder, starts=starts, progress=False, **options
    )


def files_in(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and "slurm" not in path.parts}


def zero_samples(path, dataset="posterior/amp_220"):
    with h5py.File(path) as file:
        offset = file[dataset].id.get_offset()
    with open(path, "r+b") as file:
        file.seek(offset)
        file.write(bytes(4096))


def test_a_dry_run_changes_nothing_and_no_submission_changes_anothers_settings(tmp_path):
    scan(tmp_path, [0, 2])
    before, scripts = files_in(tmp_path), {}
    for seed in (5, 6):
        arguments = ["scan", "--starts", "0,2", "-o", tmp_path, "--set", f"seed={seed}", "--overwrite"]
        scripts[seed] = launch("submit", *arguments, "--dry-run").summary["scripts"][0]
    assert files_in(tmp_path) == before
    for seed, script in scripts.items():
        (config,) = [word for word in Path(script).read_text().split() if word.endswith(".toml")]
        assert firefly_mpi.load_config(config).seed == seed


def test_a_study_has_the_members_of_all_its_launches(tmp_path):
    scan(tmp_path, [0, 2])
    assert [row["start"] for row in scan(tmp_path, [4]).done] == [0, 2, 4]
    study = scan(tmp_path, [2, 6], modes=[[220, 221]])
    assert [row["start"] for row in study.rows if "ln_bayes_factor_modes" in row] == [2] and "no-baseline" in codes(
        study
    )


def test_the_old_study_stays_until_its_replacement_is_complete(tmp_path):
    old = scan(tmp_path, [0, 2])
    unfinished = scan(tmp_path, [0, 1e12], 2e-20, overwrite=True)
    assert {"members-failed", "member-failed"} <= set(codes(unfinished))
    assert (
        firefly_mpi.load(next(tmp_path.glob("replaced-*"))).member(start=2).evidence["ln_evidence"]
        == old.rows[1]["ln_evidence"]
    )
    scan(tmp_path, [0], 3e-20, overwrite=True)
    assert not list(tmp_path.glob("replaced-*"))


@pytest.mark.parametrize("where", ["samples", "header"])
def test_a_damaged_member_is_found_and_run_again(tmp_path, where):
    sound, path = scan(tmp_path, [0, 2]), tmp_path / "members/start_2_modes_220/result.h5"
    if where == "samples":
        zero_samples(path)
    else:
        path.write_bytes(path.read_bytes()[:3000] + bytes(4096) + path.read_bytes()[7096:])
    with pytest.raises(InputError, match="damaged"):
        sound.export(tmp_path / "samples.csv")
    assert not (tmp_path / "samples.csv").exists()
    assert "start_2_modes_220 failed" in launch("gather", tmp_path, "--no-report", status=1).out
    assert scan(tmp_path, [0, 2]).rows[1]["amp_220_mean"] == sound.rows[1]["amp_220_mean"]


def test_damage_to_a_study_file_or_to_a_file_of_format_1_is_found(tmp_path):
    study = scan(tmp_path / "scan", [0])
    zero_samples(study.path, "members/start_0_modes_220/posterior/amp_220")
    with pytest.raises(InputError, match="does not match its checksum"):
        study.posterior("start_0_modes_220")
    path = shutil.copy(ROOT / "tests/released/result-1.h5", tmp_path)
    with h5py.File(path, "r+") as file:
        file["posterior/final_mass"][:20] = 0
    with pytest.raises(InputError, match="the samples of final_mass hold zeros"):
        firefly_mpi.load(path)


def test_a_study_that_a_user_holds_open_in_h5py_is_not_called_damaged(tmp_path):
    study = scan(tmp_path, [0])
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); input()"
    with start(["-c", hold, study.path], program=sys.executable, stdin=subprocess.PIPE) as other:
        other.stdout.readline()
        assert firefly_mpi.load(tmp_path).rows == study.rows
        other.communicate("\n")
    with h5py.File(study.path), h5py.File(study.member(start=0).path):
        assert len(firefly_mpi.load(tmp_path).posterior("start_0_modes_220")["amp_220"]) == 600
        (tmp_path / ".firefly-written").unlink()  # Then only its content tells that the file is ours.
        assert len(scan(tmp_path, [0, 2]).done) == 2
    assert not list(tmp_path.rglob("*.damaged-*"))


def test_a_launch_gathers_the_rows_that_a_later_gathering_reads(tmp_path):
    rows = scan(tmp_path, [0, 2]).rows
    table = (tmp_path / "study.csv").read_bytes()
    assert launch("gather", tmp_path, "--no-report").summary["members"] == rows
    assert (tmp_path / "study.csv").read_bytes() == table


def test_a_users_own_run_among_the_members_is_never_replaced(tmp_path):
    scan(tmp_path, [0])
    own = analyse(example(TINY | {"prior.amplitude.max": 3e-20}), tmp_path / "members/start_2_modes_220").path
    before = own.read_bytes()
    for overwrite in (False, True):
        with pytest.raises(InputError, match="is in the way"):
            scan(tmp_path, [0, 2], overwrite=overwrite)
    assert len(scan(tmp_path, [0], 2e-20, overwrite=True).done) == 1 and own.read_bytes() == before


@pytest.mark.parametrize("starts", [[0, 4], [4]])
def test_without_its_plan_a_study_still_refuses_other_settings(tmp_path, starts):
    scan(tmp_path, [0, 2])
    (tmp_path / "plan.json").write_text("{")
    assert len(scan(tmp_path, [0]).done) == 2
    (tmp_path / "plan.json").unlink(), shutil.rmtree(tmp_path / "launches")
    with pytest.raises(InputError, match="prior.amplitude.max was 5e-20 and is now 2e-20"):
        scan(tmp_path, starts, 2e-20)
    assert "members-unlisted" in codes(scan(tmp_path, starts))


def test_a_member_copied_in_from_another_study_is_not_gathered(tmp_path):
    scan(tmp_path / "ours", [0, 2]), scan(tmp_path / "theirs", [2], 2e-20)
    shutil.copytree(tmp_path / "theirs/members", tmp_path / "ours/members", dirs_exist_ok=True)
    assert "is of another study" in launch("gather", tmp_path / "ours", "--no-report", status=1).out


def test_data_are_known_by_their_inputs_on_any_cpu(tmp_path):
    noise = 1e-22 * np.random.default_rng(0).standard_normal(2**15)
    np.save(tmp_path / "strain.npy", noise)
    recorded = {"data.ET.strain": tmp_path / "strain.npy", "data.ET.start_time": -4, "data.ET.sample_rate": 4096}
    np.savetxt(tmp_path / "psd.txt", [[5, 1e-44 / 2048], [1000, 1e-44 / 2048]])
    recorded |= {"injection.noise": "strain", "data.ET.psd": tmp_path / "psd.txt"}
    script = (
        "import sys, firefly_mpi as f; from firefly_mpi.config.documents import parse_settings as parsed; "
        "from firefly_mpi.data.preparation import read_dataset; "
        "print(read_dataset(f.load_config(None, parsed(sys.argv[1:]))).data_id)"
    )
    older = {"NPY_DISABLE_CPU_FEATURES": OLDER_CPU["NPY_DISABLE_CPU_FEATURES"]}
    found = [
        command("-c", script, *flags(TWO_PEAKS | recorded)[1::2], program=sys.executable, env=env).stdout
        for env in ({}, older)
    ]
    config = example(TINY | recorded)
    ids = [
        analyse(config.replace(changes)).dataset.data_id
        for changes in ({}, {"seed": 2}, {"conditioning.f_min": 11}, {"injection.final_mass": 68}, {"segment.start": 1})
    ]
    assert found[0] == found[1] == f"{ids[0]}\n" and ids[0] == ids[1] and len(set(ids)) == 4


WITHOUT_LOCKS = (
    "import errno, fcntl\n"
    "def refuse(*_): raise OSError(errno.ENOLCK, 'no locks')\n"
    "from firefly_mpi.compiled.cache import cache_folder; cache_folder()\n"
    "fcntl.flock = refuse\n"
    "from firefly_mpi.cli.main import main; main()"
)


@pytest.mark.long
def test_array_tasks_with_no_locks_do_not_race(tmp_path):
    def task(number, *more):
        arguments = ["scan", "--starts", "0:11:1", "-o", tmp_path, "--task", f"{number}/6", *TINY_FLAGS, *more]
        return start(["-c", WITHOUT_LOCKS, *arguments], program=sys.executable)

    for more in ([], ["--set", "seed=2", "--replace-once", "token"]):
        ended = [finish(process) for process in [task(number, *more) for number in range(6)]]
        assert [each.returncode for each in ended] == [0] * 6, [each.stderr for each in ended]
        launch("gather", tmp_path, "--no-report")
    assert [row["seed"] for row in firefly_mpi.load(tmp_path).done] == [2] * 12


def test_each_kind_of_cpu_has_its_own_kernels_and_a_cache_with_no_locks_is_passed_over(tmp_path, monkeypatch):
    from firefly_mpi.compiled import cache

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "home"))
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    usual = cache.cache_folder.__wrapped__()
    monkeypatch.setattr(cache.numba.config, "CPU_NAME", "haswell")
    assert cache.cache_folder.__wrapped__() not in (usual, None) and usual.is_relative_to(tmp_path / "home")
    monkeypatch.setattr(fcntl, "flock", mock.Mock(side_effect=[OSError(errno.ENOLCK, "no locks"), None]))
    assert not cache.cache_folder.__wrapped__().is_relative_to(tmp_path / "home")


@pytest.mark.long
def test_a_full_home_folder_costs_nothing(tmp_path):
    if os.geteuid() != 0:
        pytest.skip("a small file system needs root")
    (tmp_path / "home").mkdir()
    shell = (
        f'mount -t tmpfs -o size=64k none {tmp_path}/home && head -c 64k /dev/zero > {tmp_path}/home/full; exec "$@"'
    )
    env = {"HOME": str(tmp_path / "home"), "XDG_CACHE_HOME": "", "NUMBA_CACHE_DIR": "", "TMPDIR": str(tmp_path)}
    said = command(
        "--mount", "sh", "-c", shell, "sh", COMMAND, *TINY_FLAGS[1:], program="unshare", env=env, cwd=tmp_path
    )
    assert "Traceback" not in said.stderr and "compiling the kernels" in said.stderr
    assert (tmp_path / "firefly-out/report.html").exists()


def test_too_little_memory_is_told_before_the_work(tmp_path):
    arguments = ["-o", tmp_path, "--set", "resampling.n_target=2000000"]
    said = refusal("-c", 'ulimit -v 1500000; exec "$@"', "sh", COMMAND, *arguments, program="sh")
    assert "resampling.n_target: each rank needs about" in said and "ulimit -v" in said
    assert "slurm.mem_per_cpu" in refused("submit", *arguments, "--set", "slurm.mem_per_cpu=900M", "--dry-run")


def test_members_that_keep_only_their_summary(tmp_path):
    whole, brief = scan(tmp_path / "whole", [0, 2, 4]), scan(tmp_path / "brief", [0, 2, 4], summary_only=True)
    assert [row | {"seconds": 0} for row in brief.rows] == [row | {"seconds": 0} for row in whole.rows]
    (log,) = (tmp_path / "brief/members").glob("summaries*")
    log.write_bytes(log.read_bytes()[:-50])
    with mock.patch.object(running, "analyse", wraps=running.analyse) as analysed:
        assert len(scan(tmp_path / "brief", [0, 2, 4], summary_only=True).done) == 3 and analysed.call_count == 1
    with pytest.raises(InputError, match="only its summary was kept"):
        brief.member(start=0)
    assert "bayes_factors" in firefly_mpi.report(brief).read_text()


@pytest.mark.long
def test_a_whole_scan_is_reweighted_and_exported(example_scan, tmp_path):
    changes = {"prior.amplitude.kind": "flat-b"}
    command("reweight", example_scan.path.parent, "-o", tmp_path, "--no-report", *flags(changes), ranks=2)
    study = firefly_mpi.load(tmp_path)
    alone = firefly_mpi.reweight(example_scan.member(start=10, modes=[220, 221]), changes, progress=False)
    assert study.rows[3]["ln_evidence"] == alone.evidence["ln_evidence"] and "ln_bayes_factor_modes" in study.rows[3]
    launch("export", tmp_path)
    with open(tmp_path / "samples.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["amp_221"]) for row in rows[3000:]] == alone.posterior["amp_221"].tolist()
    assert (rows[0]["start"], rows[0]["modes"], rows[0]["amp_221"]) == ("5.0", "220", "")


@cache
def right_evidence(start, bound):
    changes = {"prior.amplitude.max": bound, "segment.start": start, "injection.start": 0}
    return analyse(example(TINY | changes)).evidence["ln_evidence"]


PLACES_BY_CONTENT = {}


def sound_members(folder):
    """Each file is read once, for as long as its bytes stay the same."""
    found = set()
    for path in folder.glob("**/members/*/result.h5"):
        content = hash(path.read_bytes())
        if content not in PLACES_BY_CONTENT:
            try:
                config = firefly_mpi.load(path).config
            except InputError:
                continue
            PLACES_BY_CONTENT[content] = config["segment"]["start"], config["prior"]["amplitude"]["max"]
        found.add(PLACES_BY_CONTENT[content])
    return found


LAUNCHES = st.tuples(
    st.just("launch"),
    st.lists(st.sampled_from([0, 2, 4, 6]), min_size=1, max_size=2, unique=True),
    st.sampled_from([5e-20, 5e-20, 2e-20]),
    st.sampled_from([False, False, True]),
    st.none() | st.integers(0, 30),
)
DAMAGES = st.tuples(
    st.sampled_from(["delete", "zero", "cut"]),
    st.sampled_from(["plan.json", "launches/*.json", "study.h5", "members/*/result.h5", "members/*/checkpoint.npz"]),
    st.integers(0, 3),
)


@pytest.mark.long
@settings(max_examples=60)
@always_try([("zero", "plan.json", 0), ("launch", [0], 5e-20, False, 1)])
@given(st.lists(LAUNCHES | DAMAGES, min_size=2, max_size=7))
def test_any_order_of_events_ends_in_the_right_study_or_a_refusal(events):
    with tempfile.TemporaryDirectory() as name, mock.patch.object(running, "PATIENCE_SECONDS", 0):
        folder = Path(name)
        for kind, *details in [("launch", [0], 5e-20, False, None), *events, ("launch", [2], 5e-20, False, None)]:
            if kind == "launch":
                launch_and_check(folder, *details)
            elif paths := sorted(folder.glob(details[0])):
                damage(paths[details[1] % len(paths)], kind)


def launch_and_check(folder, starts, bound, overwrite, kill):
    before, study = sound_members(folder), None
    current = sound_members(folder) if not any(folder.glob("replaced-*")) else set()
    try:
        with killed_at(kill):
            study = scan(folder, starts, bound, overwrite=overwrite)
    except Killed:
        pass
    except InputError as error:
        assert not overwrite and "another study" in str(error) and "2e-20" in str(error)
    if study:
        assert set(starts) <= {row["start"] for row in study.done}
        assert all(row["ln_evidence"] == right_evidence(row["start"], bound) for row in study.done)
        left_out = {start for start, _ in current} - {row["start"] for row in study.done}
        assert overwrite or not left_out or "members-unlisted" in codes(study)
    # Only a study that was to be overwritten may go, and only once its replacement is complete.
    is_replaced = study and len(study.done) == len(study.rows) and (overwrite or not current)
    assert is_replaced or before <= sound_members(folder)
