"""What the tests share: the outside data, small configurations, and running the command under a real mpirun."""

import importlib.util
import os
import re
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.stats import wasserstein_distance

import firefly_mpi
from firefly_mpi.compiled.cache import import_in_turn
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.pipeline.building import build

ROOT = Path(__file__).parents[1]
SHARED = Path(os.environ.get("FIREFLY_SHARED", ROOT.parent / "shared"))
BIN = Path(sys.executable).parent
COMMAND = str(BIN / "firefly-mpi")
MPIRUN = str(BIN / "mpirun") if (BIN / "mpirun").exists() else "mpirun"
# Release 0.3.
RELEASE = "7440d42"
# Open MPI refuses root, and more ranks than cores, unless it is told.
ALLOWANCES = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
}
QUICK = {
    "sampler.nlive": 500,
    "resampling.n_w": 2000,
    "resampling.n_target": 2000,
    "resampling.n_qnm": 1000,
    "resampling.n_mc": 3,
}
# The paper's three-overtone injection. In the example's noise, 2% of its posterior lies in a second peak, at the top of
# the mass range, where 221 takes the place of 220.
TWO_PEAKS = {
    "injection.modes.221.amplitude": 5.6e-22,
    "injection.modes.222.amplitude": 7.2e-23,
    "injection.modes.222.phase": 1.54,
}
QUADRATURE = {"sampler.method": "quadrature", "resampling.n_w": 5000, "resampling.n_qnm": 1000}


def absent(reason):
    """Skip, except in CI, where everything must be there."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def shared(name):
    if not (SHARED / name).exists():
        absent(f"the outside data ../shared/{name} are absent")
    return SHARED / name


def library(name):
    if importlib.util.find_spec(name) is None:
        absent(f"{name} is not installed")
    return import_in_turn(name)


def unpack_release(folder, commit=RELEASE):
    """From the repository's history. In that folder, `python -m firefly_mpi` then runs it."""
    archive = subprocess.run(["git", "archive", commit, "firefly_mpi"], cwd=ROOT, capture_output=True, timeout=60)
    if archive.returncode:
        pytest.skip(f"this copy lacks the commit {commit}, as a shallow clone or a source archive does")
    subprocess.run(["tar", "-x"], input=archive.stdout, cwd=folder, check=True, timeout=60)


def example(changes=None):
    return firefly_mpi.load_config(None, TWO_PEAKS | QUICK | (changes or {}))


def reference_config(case, changes=None):
    return firefly_mpi.load_config(shared(f"reference/{case}.toml"), changes)


def analyse(config, output=None, **options):
    return firefly_mpi.run(config, output, progress=False, **options)


def codes(outcome):
    return [warning.code for warning in outcome.warnings]


def ringdown_of(config):
    return build(config, read_dataset(config))


def flags(changes):
    return [word for key, value in changes.items() for word in ("--set", f"{key}={value}")]


def start(arguments, ranks=None, program=COMMAND, env=None, **options):
    command = ([MPIRUN, "-n", ranks] if ranks else []) + [program, *arguments]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    environment = os.environ | ALLOWANCES | (env or {})
    return subprocess.Popen(list(map(str, command)), text=True, env=environment, start_new_session=True, **pipes)


def finish(process, timeout=200):
    try:
        out, err = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        pytest.fail(f"{process.args} did not end within {timeout} s:\n{process.communicate(timeout=20)[1]}")
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)


def command(*arguments, ranks=None, status=0, timeout=200, **options):
    done = finish(start(arguments, ranks, **options), timeout)
    assert status is None or done.returncode == status, done.stdout + done.stderr
    return done


def refusal(*arguments, **options):
    """The message of a command that must refuse its input: once, with no traceback, and before any sampling."""
    said = command(*arguments, status=2, **options).stderr
    assert said.count("firefly-mpi: error:") == 1, said
    assert "Traceback" not in said and "done in" not in said, said
    return said


def contents(path):
    """Every dataset and attribute of a file, as bytes, but for the timings."""
    found = {}

    def visit(name, node):
        if isinstance(node, h5py.Dataset):
            found[name] = (node.shape, node[()].tobytes())
        if not name.endswith("timings"):
            found.update({f"{name}@{key}": np.asarray(value).tobytes() for key, value in node.attrs.items()})

    with h5py.File(path) as file:
        visit("", file)
        file.visititems(visit)
    return found


def assert_is_member_like(member, alone):
    """A scan's member lacks only what is of the auxiliary prior, and the arithmetic's check has fewer such samples."""
    own = contents(member)
    differing = [key for key, value in contents(alone).items() if own.get(key) != value]
    assert "posterior/log_likelihood" in own
    assert [key for key in differing if not re.search("^auxiliary|n_mc|rounding_error|^@key", key)] == []


def assert_same_file(one, other):
    first, second = contents(one), contents(other)
    assert "posterior/log_likelihood" in first or len(first) > 10
    assert [key for key in first | second if first.get(key) != second.get(key)] == []


def distance(samples, reference, weights=None):
    """The Wasserstein distance from weighted reference samples, in their standard deviations."""
    mean = np.average(reference, weights=weights)
    spread = np.sqrt(np.average((reference - mean) ** 2, weights=weights))
    return wasserstein_distance(samples, reference, v_weights=weights) / spread
