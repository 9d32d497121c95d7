"""Under a real mpirun."""

import os
import sys

import pytest

from tests.support import QUICK, ROOT, absent, assert_same_file, command, flags, refusal


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_the_pool_and_the_collective_write(ranks):
    arguments = ["-m", "pytest", "--with-mpi", "-q", "-p", "no:cacheprovider", "tests/mpi"]
    done = command(*arguments, program=sys.executable, ranks=ranks, cwd=ROOT)
    assert done.stdout.count(" passed") == ranks and "skipped" not in done.stdout


@pytest.mark.long
@pytest.mark.parametrize(("method", "sizes"), [("nested", (1, 2, 3, 16)), ("quadrature", (3,))])
def test_one_seed_gives_one_file_on_any_number_of_ranks(tmp_path, method, sizes):
    settings = flags(QUICK | {"sampler.method": method, "sampler.nlive": 1000})
    for ranks in (None, *sizes):
        command("-o", tmp_path / str(ranks), "--no-report", *settings, ranks=ranks)
        assert_same_file(tmp_path / "None/result.h5", tmp_path / str(ranks) / "result.h5")


FAULTY = """
import os, sys
from importlib import import_module
from firefly_mpi.cli.main import main
from firefly_mpi.parallel.launch import launcher

def fail(*arguments, **keywords):
    raise ZeroDivisionError("planted fault")

module, _, name = sys.argv.pop(1).rpartition(".")
if launcher().rank == int(sys.argv.pop(1)):
    setattr(import_module(f"firefly_mpi.{module}"), name, fail)
main()
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("where", "rank"),
    [
        ("pipeline.analysis.checked_dataset", 0),
        ("inference.samplers.nested.advance", 1),
        ("inference.importance.first_attempt", 0),
        ("inference.marginal.integrate", 1),
        ("pipeline.analysis.assemble", 1),
        ("parallel.hdf5.fill", 0),
    ],
)
def test_an_exception_on_one_rank_ends_the_job(tmp_path, where, rank):
    arguments = ["-c", FAULTY, where, rank, "-o", tmp_path, *flags(QUICK)]
    done = command(*arguments, program=sys.executable, ranks=2, status=None, timeout=90)
    assert done.returncode not in (0, 2, 75) and "planted fault" in done.stderr
    assert not (tmp_path / "result.h5").exists()


def test_a_launcher_that_starts_separate_jobs_is_refused(tmp_path):
    said = refusal("-o", tmp_path / "out", env={"SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0"})
    assert "does not match the MPI library" in said and not (tmp_path / "out").exists()


@pytest.mark.long
def test_another_mpis_launcher_is_refused(tmp_path):
    """FIREFLY_OTHER_VENV names an installation with the other MPI. Each one's mpirun starts the other's command."""
    if not (other := os.environ.get("FIREFLY_OTHER_VENV")):
        absent("FIREFLY_OTHER_VENV does not name an installation with another MPI")
    ours = os.path.dirname(sys.executable)
    for launcher, program in ((f"{other}/bin", ours), (ours, f"{other}/bin")):
        said = refusal("-n", 2, f"{program}/firefly-mpi", "-o", tmp_path / "out", program=f"{launcher}/mpirun")
        assert "does not match the MPI library" in said and not (tmp_path / "out").exists()


@pytest.mark.long
def test_the_other_installations_writer_makes_the_same_file(tmp_path):
    if not (other := os.environ.get("FIREFLY_OTHER_VENV")):
        absent("FIREFLY_OTHER_VENV does not name an installation with another MPI")
    arguments = ["--no-report", *flags(QUICK)]
    ours = command("-o", tmp_path / "ours", *arguments, ranks=2)
    theirs = command(
        "-n", 3, f"{other}/bin/firefly-mpi", "-o", tmp_path / "theirs", *arguments, program=f"{other}/bin/mpirun"
    )
    assert ("parallel HDF5" in ours.stderr) != ("parallel HDF5" in theirs.stderr)
    assert_same_file(tmp_path / "ours/result.h5", tmp_path / "theirs/result.h5")
