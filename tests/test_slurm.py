import json
import os
import re
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest

import firefly_mpi
from firefly_mpi.config.settings import EXAMPLE
from tests.folders import WITH_OVERTONE, configure, launch, redone, refused, small_event, times_of_fits, written
from tests.slurm_cluster import running_cluster
from tests.support import (
    BIN,
    COMMAND,
    QUICK,
    ROOT,
    TWO_PEAKS,
    absent,
    analyse,
    assert_is_member_like,
    command,
    contents,
    example,
    flags,
    refusal,
)

pytestmark = pytest.mark.long

AWKWARD = 'it\'s a "$(touch hacked)" 100%j #1'


@pytest.fixture(scope="module")
def cluster():
    with running_cluster() as cluster:
        yield cluster


def test_a_dry_run_writes_scripts_with_no_sites_settings(tmp_path):
    arguments = ["submit", "trials", "-n", 7, "-o", tmp_path, "--dry-run"]
    launch(*arguments, *flags({"slurm.array_tasks": 3, "slurm.time": "4:00"}))
    script = (tmp_path / "slurm/trials.sh").read_text()
    assert set(re.findall(r"#SBATCH --([a-z-]+)", script)) == {
        "job-name",
        "output",
        "open-mode",
        "time",
        "ntasks",
        "array",
        "signal",
        "requeue",
    }
    assert "--array=0-2" in script and "USR1@60" in script and "--count=7" in script
    assert "not allowed" in refused(*arguments, "--set", r'slurm.job_name="a\nb"')
    assert "does not exist" in refused(*arguments, "--set", "data.ET.psd=absent.txt")


def test_an_mpi_array_scan_is_gathered_though_a_task_fails(cluster, tmp_path):
    folder = tmp_path / AWKWARD
    slurm = {"slurm.ntasks": 2, "slurm.array_tasks": 2, "slurm.job_name": AWKWARD}
    arguments = ["submit", "scan", "--starts=-2,4,8,1e12", "--modes", "220,221", "-o", folder, "--no-report", "--json"]
    jobs = json.loads(command(*arguments, *flags(TWO_PEAKS | QUICK | slurm), env=cluster.env, cwd=tmp_path).stdout)[
        "jobs"
    ]
    assert f"JobName={AWKWARD}-gather" in cluster.ask("scontrol", "show", "job", jobs[1])
    cluster.drain()
    logs = [path.read_text() for path in folder.glob("slurm/task-*.log")]
    assert len(logs) == 2 and all("on 2 ranks" in log for log in logs)
    assert "Failed members: start_1000000000000_modes_220+221" in (folder / f"slurm/gather-{jobs[1]}.log").read_text()
    alone = analyse(
        example({"segment.start": 4, "injection.start": 0, "model.modes": ["220", "221"]}), tmp_path / "alone"
    )
    assert_is_member_like(folder / "members/start_4_modes_220+221/result.h5", alone.path)
    assert (folder / "study.h5").exists() and not list(tmp_path.rglob("hacked"))


def test_a_job_that_is_warned_of_its_time_limit_requeues_itself(cluster, tmp_path):
    slow = QUICK | {"resampling.n_w": 500_000}
    arguments = ["submit", "-o", tmp_path, "--no-report", "--json", *flags(slow | {"slurm.ntasks": 2})]
    (job,) = json.loads(command(*arguments, env=cluster.env).stdout)["jobs"]
    cluster.wait_until((tmp_path / "checkpoint.npz").exists)
    cluster.ask("scancel", "--batch", "--signal=USR1", job)
    cluster.wait_until(lambda: "PENDING" in cluster.ask("squeue", "--format=%T"))
    # Slurm would wait for two minutes. It needs two seconds, to tell the new start from the old.
    cluster.ask("scontrol", "update", f"jobid={job}", "starttime=now+2seconds")
    cluster.drain()
    log = (tmp_path / f"slurm/job-{job}.log").read_text()
    assert "stopped by SIGUSR1" in log and "resuming from" in log
    assert len(firefly_mpi.load_result(tmp_path).posterior["final_mass"]) == 2000


def test_the_scripts_in_jobs_run(cluster, tmp_path):
    sizes = "nlive = 250\n[resampling]\nn_w = 1000\nn_qnm = 500\nn_target = 500\n"
    (tmp_path / "my run.toml").write_text(EXAMPLE.read_text() + sizes)
    cluster.env["PATH"] = f"{BIN}:{os.environ['PATH']}"
    for script, options, last in (("run", [], []), ("scan", ["--array=0-1"], ["0,4"]), ("trials", ["--array=0"], [2])):
        job = [ROOT / f"jobs/{script}.sh", "my run.toml", f"{script} out", *last, "--no-report"]
        assert "Submitted" in cluster.ask("sbatch", "--ntasks=1", *options, *job, cwd=tmp_path)
    cluster.drain()
    assert len(list(tmp_path.rglob("result.h5"))) == 5


SCAN = ["scan", "--starts", "0:6:2", "--no-report", *flags(QUICK | {"model.modes": ["220"]})]


def test_a_second_submission_runs_only_what_is_left_and_overwriting_waits_for_the_job(cluster, tmp_path):
    def submit(*more, **options):
        return command("submit", *SCAN, "-o", tmp_path, "--json", *more, env=cluster.env, **options)

    launch(*SCAN, "-o", tmp_path)
    shutil.rmtree(tmp_path / "members/start_4_modes_220")
    script = json.loads(submit("--set", "slurm.max_running=1").stdout)["scripts"][0]
    cluster.drain()
    assert "--array=2%1\n" in Path(script).read_text().replace('"', "") and len(firefly_mpi.load(tmp_path).done) == 4
    before = (tmp_path / "study.h5").read_bytes()
    narrower = ["--overwrite", "--set", "prior.final_mass=[60, 90]"]
    assert "sbatch refused" in submit(*narrower, "--set", "slurm.partition=absent", status=2).stderr
    assert (tmp_path / "study.h5").read_bytes() == before and len(list(tmp_path.glob("members/*/result.h5"))) == 4
    submit(*narrower)
    cluster.drain()
    study = firefly_mpi.load(tmp_path)
    assert [study.member(row["member"]).config["prior"]["final_mass"]["max"] for row in study.rows] == [90] * 4
    assert not list(tmp_path.glob("replaced-*"))


def test_in_a_users_own_array_each_index_may_have_a_study_of_its_own(cluster, tmp_path):
    words = " ".join(f'"{word}"' for word in [COMMAND, *SCAN])
    cluster.ask("sbatch", "--array=3-5", f"--wrap={words} -o event-$SLURM_ARRAY_TASK_ID", cwd=tmp_path)
    cluster.drain()
    assert [len(firefly_mpi.load(tmp_path / f"event-{index}").done) for index in (3, 4, 5)] == [4, 4, 4]


@pytest.mark.parametrize("default", ["pmix", "none"])
def test_each_mpi_starts_under_its_launchers_and_names_them_otherwise(default, tmp_path):
    if not (other := os.environ.get("FIREFLY_OTHER_VENV")):
        absent("FIREFLY_OTHER_VENV does not name an installation with the mpich wheel")
    run = ["--no-report", "--overwrite", *flags(QUICK | {"model.modes": ["220"]})]
    with running_cluster(default) as cluster:
        for folder, plugin in ((f"{other}/bin", "pmi2"), (BIN, "pmix")):
            program, options = f"{folder}/firefly-mpi", {"env": cluster.env, "cwd": tmp_path}
            for name, launcher in (("default", []), ("srun", ["--set", 'slurm.launcher=["srun"]'])):
                command(
                    "submit",
                    *run,
                    "-o",
                    name + plugin,
                    "--set",
                    "slurm.ntasks=2",
                    *launcher,
                    program=program,
                    **options,
                )
                cluster.drain()
                log = next(tmp_path.glob(f"{name}{plugin}/slurm/*.log")).read_text()
                assert "on 2 ranks" in log and "wrote" in log, log
            advice = " ".join(json.loads(command("doctor", "--json", program=program, **options).stdout)["advice"])
            assert (f"srun --mpi={plugin}" in advice) == (default != plugin)
            if default != plugin:
                said = refusal("-n", 2, program, *run, program="srun", **options)
                assert f"`srun --mpi={plugin}`" in said and len(said.splitlines()) < 5
    said = command("-pmi-port", "-n", 2, f"{other}/bin/firefly-mpi", *run, program=f"{other}/bin/mpirun", cwd=tmp_path)
    assert said.stderr.count("on 2 ranks") == 1


def hold_until_warned(cluster, task):
    """Pause its rank until Slurm warns of the time limit, so that it is too slow on any machine."""
    job = cluster.ask("squeue", "--noheader", "--format=%A", f"--jobs={task}").strip()
    processes = [Path("/proc", line.split()[0]) for line in cluster.ask("scontrol", "listpids", job).splitlines()[1:]]
    (rank,) = (each for each in processes if (each / "comm").read_text().strip() == "firefly-mpi")

    def is_warned():
        pending = int(re.search(r"ShdPnd:\s*(\w+)", (rank / "status").read_text())[1], 16)
        return pending >> (signal.SIGUSR1 - 1) & 1

    os.kill(int(rank.name), signal.SIGSTOP)
    try:
        cluster.wait_until(is_warned)
    finally:
        os.kill(int(rank.name), signal.SIGCONT)


@pytest.mark.timeout(600)
def test_a_catalogue_as_an_array_survives_its_wall_time_and_a_failure_and_is_extended(cluster, tmp_path):
    paths = configure(tmp_path, "abcde")
    written(paths[0], small_event(70, WITH_OVERTONE))
    strain = tmp_path / "data/ET_strain.txt"
    launch("inject", paths[1], "-o", strain.parent)
    written(paths[1], firefly_mpi.load_config(strain.with_name("analysis.toml")).to_dict())
    command("spectroscopy", *paths, "-o", tmp_path / "unbroken", "--no-report", ranks=2)
    folder = tmp_path / "catalogue"

    def submit(events, minutes):
        resources = flags({"slurm.time": f'"{minutes}:00"', "slurm.ntasks": 1, "slurm.array_tasks": 3})
        arguments = ["submit", "spectroscopy", *events, "-o", folder, "--no-report", "--json", *resources]
        return json.loads(command(*arguments, env=cluster.env).stdout)

    cluster.ask("scontrol", "update", "partition=main", "state=down")
    array, _ = submit(paths[:3], 1)["jobs"]
    away = strain.rename(strain.with_suffix(".away"))
    cluster.ask("scontrol", "update", "partition=main", "state=up")
    cluster.wait_until((folder / "a/scan/study.h5").exists)
    hold_until_warned(cluster, f"{array}_0")
    log = folder / f"slurm/task-{array}_0.log"
    cluster.wait_until(lambda: log.exists() and "stopped by SIGUSR1" in log.read_text())
    cluster.wait_until(lambda: "PENDING" in cluster.ask("squeue", "--noheader", "--format=%T", f"--jobs={array}_0"))
    cluster.ask("scontrol", "update", f"jobid={array}_0", "timelimit=10", "starttime=now+2seconds")
    cluster.drain()
    first = firefly_mpi.load(folder)
    assert first.failed == ["b"] and "ET_strain.txt does not exist" in first.statistics["events"]["b"]["cause"]

    away.rename(strain)
    before = times_of_fits(folder)
    assert "--array=1\n" in Path(submit(paths[:3], 10)["scripts"][0]).read_text()
    cluster.drain()
    submit(paths[3:], 10)
    cluster.drain()
    assert {name[0] for name in redone(before, folder)} == set("bde")
    assert contents(folder / "catalogue.h5") == contents(tmp_path / "unbroken/catalogue.h5")
    for name in "abcde":
        ours, unbroken = (firefly_mpi.load(each / name) for each in (folder, tmp_path / "unbroken"))
        assert ours.statistics == unbroken.statistics
        np.testing.assert_equal(ours.arrays, unbroken.arrays)
