"""Two test hosts: network namespaces of our own, joined to each other and to nothing else."""

import os
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

from tests.support import absent

# NumPy and numba then compute as they would on a CPU with no AVX-512.
OLDER_CPU = {
    "NPY_DISABLE_CPU_FEATURES": "X86_V4,AVX512_ICL,AVX512_SPR",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "+avx2,+fma",
}


class Hosts:
    def __init__(self, folder):
        self.names = [f"{kind}{os.getpid()}" for kind in ("new", "old")]
        self.addresses = dict(zip(self.names, ("10.213.0.1", "10.213.0.2"), strict=True))
        self.folder = folder

    def on(self, name):
        """The words that run a command on a host."""
        return [str(self.folder / "enter"), name]

    @property
    def setup(self):
        """A shell line that gives each host its own kernel cache, and the second an older CPU."""
        older = " ".join(f"{key}={value}" for key, value in OLDER_CPU.items())
        return (
            f"export NUMBA_CACHE_DIR={self.folder}/cache-$(hostname); "
            f'if [ "$(hostname)" = {self.names[1]} ]; then export {older}; fi'
        )


def _script(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@contextmanager
def two_hosts(folder):
    if os.geteuid() != 0 or not shutil.which("ip"):
        absent("test hosts need root and iproute2")
    hosts = Hosts(folder)

    def ip(*words):
        subprocess.run(["ip", *words], check=True, timeout=30)

    (folder / "hosts").write_text("127.0.0.1 localhost\n" + "".join(f"{a} {n}\n" for n, a in hosts.addresses.items()))
    inside = f'hostname $0; mount --bind {folder}/hosts /etc/hosts; exec "$@"'
    _script(folder / "enter", f"exec nsenter --net=/run/netns/$1 unshare --uts --mount sh -c '{inside}' \"$@\"")
    _script(folder / "rsh", f'host=$1; shift; exec {folder}/enter "$host" sh -c "$*"')
    _script(folder / "with-setup", f'{hosts.setup}\nexec "$@"')
    with ExitStack() as stack:
        for name in hosts.names:
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        first, second = hosts.names
        ip("link", "add", "eth0", "netns", first, "type", "veth", "peer", "name", "eth0", "netns", second)
        for name, address in hosts.addresses.items():
            ip("-n", name, "address", "add", f"{address}/24", "dev", "eth0")
            for link in ("lo", "eth0"):
                ip("-n", name, "link", "set", link, "up")
        yield hosts
