"""What the tests of output folders share: small events, commands run in this process, kills and damage."""

import contextlib
import io
import json
import os
from dataclasses import dataclass
from unittest import mock

import tomli_w

from firefly_mpi._util import files
from firefly_mpi.cli import main
from firefly_mpi.config.documents import changed
from firefly_mpi.errors import Spelling
from firefly_mpi.reports import pages

FUNDAMENTAL = {"220": {"amplitude": 4e-22, "phase": 0.15}}
WITH_OVERTONE = {
    "injection.modes.221": {"amplitude": 8e-22, "phase": 2.66},
    "spectroscopy.modes": [221],
    "spectroscopy.background": 1000,
    "prior.delta_f_221": [-0.3, 0.3],
    "model.modes": ["220", "221"],
}
KNOWN_MASS = {"prior.final_mass": 70}


def small_event(mass=70, changes=None):
    """One mode in one detector, with a known spin. Its whole analysis takes about a second."""
    document = {
        "data": {"ET": {"psd": "ET-D", "antenna": "et-sky-average"}},
        "source": {"inclination": 2.356},
        "conditioning": {"sample_rate": 1024, "f_min": 10},
        "segment": {"reference_time": 0.0, "reference_mass": mass, "start": 0, "duration": 0.05},
        "injection": {"final_mass": mass, "final_spin": 0.69, "modes": FUNDAMENTAL, "seed": round(10 * mass)},
        "model": {"modes": ["220"]},
        "prior": {"final_mass": [0.8 * mass, 1.3 * mass], "final_spin": 0.69, "amplitude": {"max": 5e-21}},
        "sampler": {"method": "quadrature"},
        "resampling": {"n_w": 256, "n_qnm": 64, "n_target": 500, "n_mc": 1},
        "spectroscopy": {"starts": [0], "modes": [], "sinusoids": 0, "vary": [], "samples": 500, "mocks": 0},
    }
    document["spectroscopy"]["sweep"] = 0
    return changed(document, changes or {})


def written(path, document):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(document))
    return path


def configure(folder, names, changes=None):
    """A file for each letter: the quickest of events, each in noise of its own."""
    shared = KNOWN_MASS | (changes or {})
    return [written(folder / f"{name}.toml", small_event(70, shared | {"injection.seed": ord(name)})) for name in names]


@dataclass(frozen=True)
class Ended:
    status: int
    out: str
    err: str

    @property
    def summary(self):
        return json.loads(self.out)


def _sketch(drawing):
    return pages.Picture(1.0, {ending: f"{drawing.name} as {ending}".encode() for ending in ("png", "pdf")})


def launch(*arguments, status=0):
    """The command line, without the seconds that a process takes to start. Figures are written, but not drawn."""
    out, err = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        mock.patch.object(Spelling, "on_command_line", True),
        mock.patch.object(pages, "picture_of", _sketch),
    ):
        code, message = main._outcome([*map(str, arguments), "--json"])
    ended = Ended(code, out.getvalue(), err.getvalue() + message)
    assert status is None or code == status, ended.err
    assert "Traceback" not in ended.err and "drawing failed" not in ended.err, ended.err
    return ended


def refused(*arguments):
    """As `support.refusal`, in this process."""
    said = launch(*arguments, status=2).err
    assert said.count("error:") == 1 and "done in" not in said, said
    return said


def files_in(folder):
    """The contents of all that a user sees there, by path."""
    paths = (path for path in folder.rglob("*") if path.is_file() and not path.name.startswith("."))
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def times_of_fits(folder):
    """When each result in the folder was written."""
    paths = [*folder.rglob("result.h5"), *folder.rglob("background.h5"), *folder.rglob("study.h5")]
    return {str(path.relative_to(folder)): path.stat().st_mtime_ns for path in paths}


def redone(before, folder):
    return {name for name, time in times_of_fits(folder).items() if before.get(name) != time}


class Killed(BaseException):
    """No handler of the program's may catch it."""


@contextlib.contextmanager
def killed_at(step):
    """Every change of a name on disk is a step, and so is every line of a log. With None there is no kill."""
    steps = iter(range(10**9 if step is None else step))

    def dying(function):
        def perhaps(*arguments, **options):
            if next(steps, None) is None:
                raise Killed
            return function(*arguments, **options)

        return perhaps

    renamings = {name: dying(getattr(os, name)) for name in ("replace", "rename", "link")}
    with mock.patch.multiple(os, **renamings), mock.patch.object(files, "append", dying(files.append)):
        yield


def damage(path, how):
    """`how` is "delete", "cut" or "zero". The last two spoil the second half."""
    content = path.read_bytes()
    half = content[: len(content) // 2]
    if how == "delete":
        path.unlink()
    else:
        path.write_bytes(half if how == "cut" else half.ljust(len(content), b"\0"))
