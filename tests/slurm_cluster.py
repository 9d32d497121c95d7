"""A real Slurm, run from a scratch folder: one node on the loopback address, or one on each of our own test hosts."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.support import ALLOWANCES, absent

CONFIGURATION = """
ClusterName=test
SlurmctldHost={controller}
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool-%n
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd-%n.pid
SlurmctldLogFile={folder}/slurmctld.log
SlurmdLogFile={folder}/slurmd-%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault={mpi}
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
{nodes}
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def _free_ports():
    with socket.socket() as one, socket.socket() as other:
        one.bind(("127.0.0.1", 0))
        other.bind(("127.0.0.1", 0))
        return one.getsockname()[1], other.getsockname()[1]


class Cluster:
    def __init__(self, folder, prefix):
        self.folder, self.prefix = folder, prefix
        self.env = ALLOWANCES | {"SLURM_CONF": str(folder / "slurm.conf")}

    def ask(self, *command, **options):
        environment = os.environ | self.env
        return subprocess.run(
            list(map(str, [*self.prefix, *command])),
            env=environment,
            capture_output=True,
            text=True,
            timeout=60,
            **options,
        ).stdout

    def wait_until(self, condition, timeout=150):
        deadline = time.monotonic() + timeout
        while not condition():
            logs = [path.read_text()[-1500:] for path in self.folder.glob("*.log")]
            assert time.monotonic() < deadline, (self.ask("squeue"), logs)
            time.sleep(0.1)

    def drain(self):
        self.wait_until(lambda: not self.ask("squeue", "--noheader"))


@contextmanager
def running_cluster(mpi="none", hosts=None):
    """With `hosts`, the controller is on the first of them, and so must every command be."""
    if os.geteuid() != 0 or not all(map(shutil.which, ("slurmctld", "slurmd", "munged", "sbatch"))):
        absent("a test Slurm needs root, and slurmctld, slurmd, slurm-client and munge")
    with ExitStack() as stack:
        # pytest's own folders have paths too long for a socket.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm")))
        cluster = Cluster(folder, hosts.on(hosts.names[0]) if hosts else [])
        addresses = hosts.addresses if hosts else {"localhost": "127.0.0.1"}
        folder.chmod(0o755)
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        for name in ("state", *(f"spool-{node}" for node in addresses)):
            (folder / name).mkdir()
        nodes = "\n".join(f"NodeName={node} NodeAddr={address} CPUs=4" for node, address in addresses.items())
        places = {"controller": "{}({})".format(*next(iter(addresses.items()))), "nodes": nodes, "ports": _free_ports()}
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, mpi=mpi, **places))

        def daemon(*command):
            process = subprocess.Popen(
                command, env=os.environ | cluster.env, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
            )
            stack.callback(process.wait, 30)
            stack.callback(process.terminate)

        paths = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed", "log-file": "log"}
        daemon(
            "munged", "--foreground", "--force", *(f"--{key}={folder}/munge.{ending}" for key, ending in paths.items())
        )
        cluster.wait_until((folder / "munge.socket").exists, 20)
        daemon(*cluster.prefix, "slurmctld", "-D")
        for node in addresses:
            daemon(*(hosts.on(node) if hosts else []), "slurmd", "-D", "-N", node)
        cluster.wait_until(lambda: cluster.ask("sinfo", "--noheader", "--format=%T").strip() == "idle", 60)
        stack.callback(cluster.ask, "scancel", "--user=root")
        yield cluster
