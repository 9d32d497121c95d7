"""A scan over two hosts with different CPUs and caches, killed and finished elsewhere."""

import json
import os
import signal
import time

import numpy as np
import pytest

import firefly_mpi
from tests.hosts import two_hosts
from tests.slurm_cluster import running_cluster
from tests.support import COMMAND, MPIRUN, QUICK, command, finish, flags, start

pytestmark = [pytest.mark.long, pytest.mark.timeout(500)]
SCAN = ["scan", "--starts", "0:6:2", "--modes", "220", "--modes", "220,221", "--no-report"]
# Filters and a simulated signal, all of which round differently on the two CPUs.
# A member must last over a second, to leave a checkpoint.
SETTINGS = QUICK | {"data.ET.sample_rate": 4096, "resampling.n_target": 20_000, "resampling.n_qnm": 50_000}


@pytest.fixture(scope="module")
def hosts(tmp_path_factory):
    with two_hosts(tmp_path_factory.mktemp("hosts")) as hosts:
        yield hosts


def wait_for(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def half_done(folder):
    return any(folder.glob("members/*/result.h5")) and any(folder.glob("members/*/checkpoint.npz"))


def assert_complete(folder):
    study = firefly_mpi.load(folder)
    assert len(study.done) == 8 and all(np.isfinite(row["ln_bayes_factor_modes"]) for row in study.rows[1::2])
    assert [row["data_id"] for row in study.rows[::2]] == [row["data_id"] for row in study.rows[1::2]]


def test_one_mpi_job_over_both_hosts(hosts, tmp_path):
    def launch(order, *more):
        places = ["--host", ",".join(order), "--mca", "plm_rsh_agent", hosts.folder / "rsh", "--mca", "btl", "tcp,self"]
        job = [hosts.folder / "with-setup", COMMAND, *SCAN, "-o", tmp_path, *flags(SETTINGS), *more]
        enter, host = hosts.on(order[0])
        return start([host, MPIRUN, "-n", 2, "--bind-to", "none", *places, *job], program=enter)

    first = launch(hosts.names)
    wait_for(lambda: half_done(tmp_path) or first.poll() is not None)
    os.killpg(first.pid, signal.SIGKILL)
    assert finish(first).returncode == -signal.SIGKILL
    wait_for(lambda: not command("netns", "pids", hosts.names[1], program="ip").stdout)
    wait_for(lambda: not command("netns", "pids", hosts.names[0], program="ip").stdout)
    # Now the two CPUs work on each member together, and the older one leads.
    second = finish(launch(hosts.names[::-1], "--ranks-per-member", 2), 300)
    assert second.returncode == 0, second.stderr
    assert_complete(tmp_path)
    assert all(any((hosts.folder / f"cache-{name}").rglob("*.nbc")) for name in hosts.names)


def test_an_array_that_is_killed_and_requeued_on_the_other_host(hosts, tmp_path):
    with running_cluster(hosts=hosts) as cluster:
        new, old = hosts.names
        slurm = {"slurm.array_tasks": 2, "slurm.setup": json.dumps([hosts.setup])}
        cluster.ask("scontrol", "update", f"nodename={old}", "state=drain", "reason=later")
        said = cluster.ask(COMMAND, "submit", *SCAN, "-o", tmp_path, "--json", *flags(SETTINGS | slurm))
        array = json.loads(said)["jobs"][0]
        wait_for(lambda: any(tmp_path.glob("members/*220+221/checkpoint.npz")) and half_done(tmp_path))
        cluster.ask("scontrol", "update", f"nodename={new}", "state=drain", "reason=killed")
        cluster.ask("scontrol", "update", f"nodename={old}", "state=resume")
        cluster.ask("scontrol", "requeue", f"{array}_1")
        cluster.wait_until(lambda: "PENDING" in cluster.ask("squeue", f"--jobs={array}_1", "--format=%T"))
        cluster.ask("scontrol", "update", f"jobid={array}_1", "starttime=now+2seconds")
        cluster.wait_until(lambda: old in cluster.ask("squeue", f"--jobs={array}_1", "--format=%N"))
        cluster.drain()
    assert (tmp_path / f"slurm/task-{array}_1.log").read_text().count("members to run") == 2
    assert_complete(tmp_path)
