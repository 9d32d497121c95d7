"""No work is lost, and no earlier result is harmed."""

import os
import resource
import signal
import time

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi import InputError, Stopped
from firefly_mpi._util import files
from firefly_mpi.parallel import pool
from tests.folders import launch, refused
from tests.support import QUICK, TWO_PEAKS, analyse, assert_same_file, command, example, finish, flags, refusal, start

SLOW = TWO_PEAKS | QUICK | {"resampling.n_w": 300_000}


def stopped(config, folder):
    with pytest.raises(Stopped, match="the time limit"):
        analyse(config, folder, max_time=0)
    assert not (folder / "result.h5").exists()


@pytest.mark.parametrize("method", ["nested", "quadrature", "full"])
def test_a_run_stopped_after_every_task_ends_identical(tmp_path, monkeypatch, method):
    config = example(
        {"sampler.method": method, "model.modes": ["220"], "sampler.nlive": 250, "resampling.n_target": 600}
    )
    unbroken, stops = analyse(config, tmp_path / "unbroken"), 0
    monkeypatch.setattr(pool, "ROUND_SECONDS", 0)
    while not (tmp_path / "broken/result.h5").exists():
        try:
            analyse(config, tmp_path / "broken", max_time=0)
        except Stopped:
            stops += 1
            assert stops < 400
    assert stops >= 3 and not (tmp_path / "broken/checkpoint.npz").exists()
    assert_same_file(tmp_path / "broken/result.h5", unbroken.path)


def wait_for(path, process):
    deadline = time.monotonic() + 100
    while not path.exists():
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return analyse(example(SLOW), tmp_path_factory.mktemp("unbroken")).path


@pytest.mark.long
@pytest.mark.parametrize(
    ("number", "ranks", "status"),
    [(signal.SIGTERM, None, 75), (signal.SIGINT, None, 75), (signal.SIGUSR1, 2, 75), (signal.SIGKILL, None, -9)],
)
def test_after_a_signal_the_same_command_resumes_on_other_ranks(tmp_path, unbroken, number, ranks, status):
    arguments = ["-o", tmp_path, "--no-report", *flags(SLOW)]
    process = start(arguments, ranks)
    wait_for(tmp_path / "checkpoint.npz", process)
    os.kill(process.pid, number)
    assert finish(process).returncode == status and not (tmp_path / "result.h5").exists()
    assert "resuming from" in command(*arguments, ranks=3).stderr
    assert_same_file(tmp_path / "result.h5", unbroken)


def test_a_study_stops_and_resumes(tmp_path):
    arguments = ["trials", "-n", 3, "-o", tmp_path, "--no-report", "--overwrite", *flags(QUICK)]
    assert "time limit" in command(*arguments, "--max-time", "0s", ranks=2, status=75).stderr
    assert len(list(tmp_path.glob("members/*/checkpoint.npz"))) == 2
    launch(*arguments)
    assert len(list(tmp_path.glob("members/*/result.h5"))) == 3 and not list(tmp_path.glob("members/*/checkpoint.npz"))


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"prior.final_mass": [50, 90]}, "prior.final_mass.max was 100.0 and is now 90.0"),
        ({"data.ET.psd": "CE"}, "the data of ET differ"),
        ({"prior.amplitude.log_density": lambda b, _: np.ones(len(b))}, "a prior from Python"),
    ],
)
def test_the_checkpoint_of_another_run_is_refused_and_kept(tmp_path, changes, said):
    config = example({"prior.amplitude.log_density": lambda b, _: np.zeros(len(b))})
    stopped(config, tmp_path)
    before = (tmp_path / "checkpoint.npz").read_bytes()
    with pytest.raises(InputError, match=said):
        analyse(config.replace(changes), tmp_path)
    assert (tmp_path / "checkpoint.npz").read_bytes() == before


@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b[:9000] + bytes([b[9000] ^ 1]) + b[9001:], lambda b: b""]
)
def test_a_damaged_checkpoint_is_set_aside(tmp_path, example_result, capsys, damage):
    stopped(example(), tmp_path)
    (tmp_path / "checkpoint.npz").write_bytes(damage((tmp_path / "checkpoint.npz").read_bytes()))
    assert_same_file(firefly_mpi.run(example(), tmp_path).path, example_result.path)
    assert "is damaged" in capsys.readouterr().err and len(list(tmp_path.glob("checkpoint.damaged-*"))) == 1


def test_two_jobs_cannot_write_one_folder(tmp_path):
    with files.locked(tmp_path):
        assert "another job is writing" in refusal("-o", tmp_path, ranks=2)


def test_a_folder_that_cannot_be_written_is_found_before_sampling(tmp_path):
    (tmp_path / "file").touch()
    assert "cannot write" in refused("-o", tmp_path / "file/out")


def test_a_full_disk_is_found_before_sampling_and_harms_nothing(tmp_path):
    """A limit on the size of files stands in for the full disk, which only root could make."""
    before = analyse(example(), tmp_path).path.read_bytes()
    limit = {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))}
    assert "Free some space" in refusal("-o", tmp_path, "--overwrite", **limit)
    assert (tmp_path / "result.h5").read_bytes() == before and len(list(tmp_path.iterdir())) == 3


def test_a_disk_that_fills_during_the_run_costs_neither_result_nor_work(tmp_path, monkeypatch, example_result):
    before, publish = analyse(example({"seed": 5}), tmp_path).path.read_bytes(), files.publish

    def fills(partial, path):
        if path.name == "result.h5":
            raise OSError(28, "No space left on device")
        publish(partial, path)

    with monkeypatch.context() as patch, pytest.raises(InputError, match="No space left on device. Free some space"):
        patch.setattr(files, "publish", fills)
        analyse(example(), tmp_path, overwrite=True)
    assert (tmp_path / "result.h5").read_bytes() == before and (tmp_path / "checkpoint.npz").exists()
    assert_same_file(analyse(example(), tmp_path, overwrite=True).path, example_result.path)
