"""Any order of launches, kills, damage and users' files, for every command that writes a folder.

No file of a user's is ever changed, and a command that ends well gives the numbers of an unbroken run.
"""

import shutil
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from random import Random
from unittest import mock

import pytest

from firefly_mpi.studies import running
from tests.folders import KNOWN_MASS, WITH_OVERTONE, Killed, damage, files_in, killed_at, launch, small_event, written

pytestmark = pytest.mark.long

# The two versions of each command are of other data. A catalogue would add those, so its two differ in a prior.
VERSIONS = ("a", "b")
COMMANDS = {
    "run": "run {0}.toml",
    "reweight": "reweight run-{0} --set prior.amplitude.max=4e-21",
    "scan": "scan {0}.toml --starts 0,3",
    "summaries": "scan {0}.toml --starts 0,3 --summary-only",
    "trials": "trials {0}.toml -n 2",
    "calibrate": "calibrate {0}.toml -n 10",
    "background": "background overtone-{0}.toml --modes 220 --modes 220,221 -n 1000",
    "forecast": "forecast {0}.toml --snr 4 -n 10",
    "event": "spectroscopy overtone-{0}.toml",
    "catalogue": "spectroscopy {0}/one.toml {0}/two.toml",
    "combine": "combine catalogue-{0} --parameter delta_f_221",
    "compare": "compare run-{0} reweight-{0}",
    "inject": "inject {0}.toml",
}
# Beside those of the command's own files.
NAMES = ["settings.json", "notes.txt", "findings-2.tex", "report-2.html", "checkpoint.npz", "scan", "members", "one"]
NAMES += ["rivals/mine.txt", "backgrounds/mine.txt", "best/result.h5", "launches/mine.json", "slurm/config.toml"]
NAMES += ["replaced-1/mine.txt", "members/mine/result.h5", "members/mine.txt", "members/summaries-mine.log"]
CONTENTS = [b"", b"my notes\n", b'{\n  "mine": 1\n}', b"\x89HDF\r\n\x1a\n", b"\x89PNG", b"member,mine\n1,2\n"]


def words(name, version):
    return COMMANDS[name].format(version).split()


def without_places(value):
    """Paths and timings differ between two runs."""
    if isinstance(value, dict):
        return {
            key: without_places(each)
            for key, each in value.items()
            if key not in ("file", "files", "seconds", "timings")
        }
    return list(map(without_places, value)) if isinstance(value, list) else value


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    """The folder in which each version of each command has run once, and what they printed."""
    home = tmp_path_factory.mktemp("unbroken")
    printed = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(home)
        for seed, version in enumerate(VERSIONS):
            written(home / f"{version}.toml", small_event(70, {"injection.seed": seed, "seed": seed}))
            overtone = WITH_OVERTONE | KNOWN_MASS | {"injection.seed": seed}
            written(home / f"overtone-{version}.toml", small_event(70, overtone))
            for number, name in enumerate(("one", "two")):
                own = KNOWN_MASS | {"injection.seed": number, "prior.amplitude.max": (5e-21, 4e-21)[seed]}
                written(home / version / f"{name}.toml", small_event(70, own))
            for name in COMMANDS:
                printed[name, version] = without_places(
                    launch(*words(name, version), "-o", f"{name}-{version}").summary
                )
        yield home, printed


@dataclass
class History:
    """One folder. `users` are their files' contents, by path."""

    folder: Path
    name: str
    home: Path
    printed: dict
    users: dict = field(default_factory=dict)
    ever_ours: set = field(default_factory=set)

    def own_files(self, version="a"):
        return sorted(files_in(self.home / f"{self.name}-{version}"))

    def launch(self, version, overwrite, kill, name=None):
        name = name or self.name
        try:
            with killed_at(kill):
                ended = launch(*words(name, version), "-o", self.folder, *["--overwrite"] * overwrite, status=None)
        except Killed:
            return None
        if ended.status == 0:
            self.check_numbers(name, version, ended.summary)
        else:
            assert ended.status == 2 or "is of another study" in ended.out, ended.err + ended.out
        return ended

    def check_numbers(self, name, version, summary):
        right = self.printed[name, version]
        if name in ("scan", "summaries", "trials", "calibrate"):  # A study warns of other results among its members.
            assert without_places(summary["members"]) == right["members"]
        else:
            assert without_places(summary) == right
        for table in set(self.own_files(version)) & {"findings.tex"} if name == self.name else ():
            written_here = [path.read_bytes() for path in self.folder.glob("findings*.tex") if path.is_file()]
            assert (self.home / f"{name}-{version}" / table).read_bytes() in written_here

    def use(self, command):
        """The commands that draw on a folder, and write into it."""
        arguments = {
            "report": ["report", self.folder],
            "gather": ["gather", self.folder],
            "export": ["export", self.folder],
            "submit": ["submit", *words(self.name, "a"), "-o", self.folder, "--overwrite", "--dry-run"],
        }[command]
        launch(*arguments, status=None)

    def damage(self, how, number):
        paths = [path for path in sorted(self.folder.rglob("*")) if path.is_file()]
        paths = [path for path in paths if str(path.relative_to(self.folder)) not in self.users]
        if paths:
            damage(paths[number % len(paths)], how)

    def put(self, number, content):
        """A file of the user's, where there is none."""
        names = [*self.own_files(), *NAMES]
        name = names[number % len(names)] if isinstance(number, int) else number
        path = self.folder / name
        if not path.exists() and not any(each.is_file() for each in path.parents):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(content)
            self.users[name] = content

    def copy_in(self, version, number):
        """A sound file of ours, from the unbroken run of either version."""
        names = self.own_files(version)
        name = names[number % len(names)]
        path = self.folder / name
        if name not in self.users and not path.is_dir() and not any(each.is_file() for each in path.parents):
            path.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(self.home / f"{self.name}-{version}" / name, path)

    def check_users_files(self):
        """One that took the very place of a result of ours passes for its damaged remains, and is renamed."""
        now = files_in(self.folder)
        for name, content in list(self.users.items()):
            if now.get(name) != content:
                path = Path(name)
                aside = [each for each in now if each.startswith(str(path.with_name(f"{path.stem}.damaged-")))]
                assert name in self.ever_ours and content in map(now.get, aside), name
                self.users[next(each for each in aside if now[each] == content)] = self.users.pop(name)
        self.ever_ours |= now.keys() - self.users.keys()


def random_launch(random):
    kill = random.choice([None, None, random.randrange(12), random.randrange(40), random.randrange(120)])
    return random.choice(VERSIONS), random.random() < 0.6, kill


def random_users_file(random):
    any_name = "x" + "".join(random.choices("ab.-_ é*?[", k=5))
    return "put", random.choice([any_name, *[random.randrange(500)] * 5]), random.choice(CONTENTS)


def random_step(random):
    """The name of a method of History, and its arguments."""
    steps = [
        ("launch", *random_launch(random)),
        ("launch", *random_launch(random), random.choice(["run", "scan", "compare"])),
        ("use", random.choice(["report", "gather", "export", "submit"])),
        ("damage", random.choice(["delete", "zero", "cut"]), random.randrange(500)),
        ("copy_in", random.choice(VERSIONS), random.randrange(500)),
        random_users_file(random),
    ]
    return random.choices(steps, weights=[7, 1, 2, 5, 2, 3])[0]


# With --overwrite, only another's file or another command's work may stop a launch.
REASONS = ("is in the way", "another command", "which is no folder")
EXAMPLES = {"event": 12, "catalogue": 10, "calibrate": 8, "background": 12, "forecast": 8, "combine": 12}


@pytest.mark.timeout(1800)
@pytest.mark.parametrize("name", COMMANDS)
def test_any_history_ends_in_the_right_numbers_or_a_refusal(unbroken, name, request):
    count = int(request.config.getoption("--more-histories")) * EXAMPLES.get(name, 20)
    statuses = []

    def holds(seed):
        random = Random(f"{name} {seed}")
        steps = [random_users_file(random) for _ in range(random.randrange(3))]
        steps += [random_step(random) for _ in range(random.randrange(2, 8))]
        with tempfile.TemporaryDirectory() as scratch, mock.patch.object(running, "PATIENCE_SECONDS", 0):
            history = History(Path(scratch, "out"), name, *unbroken)
            if random.random() < 0.6:
                print("begins finished")
                shutil.copytree(history.home / f"{name}-a", history.folder)
            history.check_users_files()
            for kind, *details in steps:
                print(f"{kind} {details}")
                getattr(history, kind)(*details)
                history.check_users_files()
            last = random.choice(VERSIONS)
            print(f"ends with {last}")
            ended = history.launch(last, True, None)
            history.check_users_files()
            said = ended.err + ended.out
            assert ended.status == 0 or any(why in said for why in REASONS), said
            statuses.append(ended.status)

    for seed in range(count):
        holds(seed)
    assert statuses.count(0) >= len(statuses) / 4
