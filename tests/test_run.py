"""The command and the Python interface, as a user meets them."""

import json
import os
import pty
import re
import subprocess
import sys

import h5py
import numpy as np
import pytest

import firefly_mpi
from firefly_mpi import InputError
from tests.folders import launch, refused
from tests.support import QUICK, analyse, command, example, finish, flags, refusal, start


def test_with_no_arguments_it_recovers_the_example_and_draws_it(tmp_path):
    done = command(ranks=2, cwd=tmp_path)
    assert "injected" in done.stdout and "WARNING" not in done.stdout and "\r" not in done.stderr
    assert done.stdout.count("final_mass") == 1 and len(re.findall("resampling +done", done.stderr)) == 1
    result = firefly_mpi.load_result(tmp_path / "firefly-out")
    for name, described in result.summary()["parameters"].items():
        assert abs(described["injected"] - described["mean"]) < 3 * described["std"], name
    assert (tmp_path / "firefly-out/corner.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("ranks", [None, 2])
def test_on_a_terminal_there_is_a_bar(tmp_path, ranks):
    reader, terminal = pty.openpty()
    done = finish(start(["-o", tmp_path, "--no-report", *flags(QUICK)], ranks, stderr=terminal))
    shown = os.read(reader, 65536).decode(errors="replace")
    os.close(reader), os.close(terminal)
    assert done.returncode == 0 and "100% |" in shown


def test_the_file_has_the_promised_layout(example_result):
    with h5py.File(example_result.path) as file:
        assert file.attrs["format_version"] == 2 and file.attrs["seed"] == 1
        assert json.loads(file.attrs["config"])["sampler"]["dlogz"] == 0.1
        assert len(json.loads(file.attrs["checksums"])["ET.noise"]) == 64
        names = [
            "final_mass",
            "final_spin",
            "log_likelihood",
            *(f"{q}_22{n}" for q in ("amp", "phi") for n in range(3)),
        ]
        assert sorted(file["posterior"]) == sorted(file["auxiliary/posterior"]) == sorted(names)
        assert all(column.dtype == np.float64 and column.shape == (2000,) for column in file["posterior"].values())
        assert file["posterior/phi_222"][:].min() >= 0 and file["posterior/phi_222"][:].max() < 2 * np.pi
        evidence = file["evidence"].attrs
        assert evidence["ln_bayes_factor"] == evidence["ln_evidence"] - evidence["ln_noise_evidence"]
        assert {"requested_start", "actual_start"} <= set(file["data/ET"].attrs)


def test_a_result_reopens_whole(example_result, tmp_path):
    example_result.save(tmp_path / "copy.h5")
    reopened = firefly_mpi.load_result(tmp_path / "copy.h5")
    assert repr(reopened) == repr(example_result)
    for part in ("posterior", "derived", "auxiliary", "evidence", "diagnostics", "truth", "config", "timings"):
        np.testing.assert_equal(getattr(reopened, part), getattr(example_result, part))
    with pytest.raises(InputError, match="exists"):
        example_result.save(tmp_path / "copy.h5")


def test_a_file_that_is_no_result_is_refused(example_result, tmp_path):
    (tmp_path / "cut.h5").write_bytes(example_result.path.read_bytes()[:50000])
    h5py.File(tmp_path / "other.h5", "w").close()
    example_result.save(tmp_path / "later.h5")
    example_result.save(tmp_path / "partial.h5")
    with h5py.File(tmp_path / "later.h5", "r+") as later, h5py.File(tmp_path / "partial.h5", "r+") as partial:
        later.attrs["format_version"] = 99
        del partial["posterior/final_mass"]
    cases = {"cut": "damaged", "other": "not a file of", "later": "Upgrade", "partial": "incomplete", "no": "not exist"}
    for name, said in cases.items():
        with pytest.raises(InputError, match=said):
            firefly_mpi.load_result(tmp_path / f"{name}.h5")


def test_an_earlier_result_is_replaced_only_on_request(tmp_path):
    before = analyse(example(), tmp_path).path.read_bytes()
    launch("report", tmp_path)
    assert "--overwrite" in refusal("-o", tmp_path, ranks=2)
    assert (tmp_path / "result.h5").read_bytes() == before
    summary = launch("-o", tmp_path, "--overwrite", "--no-report", *flags(QUICK | {"seed": 2})).summary
    assert firefly_mpi.load_result(tmp_path).evidence == summary["evidence"]
    assert sorted(path.name for path in tmp_path.iterdir()) == [".firefly-written", ".lock", "result.h5"]


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--set", "sampler.nliv=3"], "Did you mean 'nlive'"),
        (["--set", "data.ET.psd=absent.txt"], "absent.txt does not exist"),
        (["--overwirte"], "--overwrite"),
    ],
)
def test_bad_input_is_told_once_under_mpirun(tmp_path, arguments, said):
    assert said in refusal(*arguments, ranks=3, cwd=tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_a_mistyped_command_or_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert "Did you mean 'reweight'" in refused("rewieght")
    assert "absent.toml does not exist" in refused("absent.toml")
    (tmp_path / "bad.toml").write_text("seed = 1\n[data\n")
    assert "line 2" in refused("bad.toml")


def test_a_notebook_needs_no_mpi_and_help_loads_nothing_heavy():
    script = f"""
import sys, firefly_mpi.cli.main
assert not {{"numpy", "numba", "pydantic", "h5py"}} & set(sys.modules)
result = firefly_mpi.run(firefly_mpi.load_config(None, {QUICK}))
assert "mpi4py.MPI" not in sys.modules and result.path is None
assert "matplotlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=200)


def test_the_doctor_tells_what_there_is():
    found = json.loads(command("doctor", "--json", ranks=2).stdout)
    assert found["ranks"] == 2 and "MPI" in found["MPI library"]
    assert found["HDF5"].endswith("parallel" if h5py.get_config().mpi else "serial")
    assert any("For parallel writes" in advice for advice in found["advice"]) != h5py.get_config().mpi
