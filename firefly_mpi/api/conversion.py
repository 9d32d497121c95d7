"""Configurations of other codes, turned into ours."""

import re
import sys
import textwrap
from dataclasses import dataclass
from pathlib import Path

import tomli_w

from firefly_mpi._util import files
from firefly_mpi._util.arguments import PathLike, as_path, optional_path
from firefly_mpi._util.text import read_text
from firefly_mpi.config.documents import Document, plain
from firefly_mpi.config.peers import firefly
from firefly_mpi.config.peers.ini import Ini
from firefly_mpi.config.peers.pyring import from_pyring
from firefly_mpi.config.peers.ringdown import from_ringdown
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import InputError, switch

# A line that tells each code's configuration, the more special first. Several share [model] or [input] with those that
# are converted.
_OTHER_CODES = {
    "firefly-mpi": r"\[(segment|data\.\w+)\]",
    "pycbc_inference": r"\[(variable|static)_(params|args)\]|\[prior-.*\]",
    "RIFT": r"\[rift-pseudo-pipe\]",
    "LALInference": r"\[(lalinference|engine)\]",
    "dingo_pipe": r"(model[-_]init|num[-_]gnpe[-_]iterations|importance[-_]sample)\s*=",
    "bilby_pipe": r"(prior[-_](file|dict)|channel[-_]dict|waveform[-_]approximant)\s*=",
}


@dataclass(frozen=True)
class _Translation:
    """`remarks` are whole lines for the user, the gravest first."""

    document: Document
    remarks: list[str]


def convert(path: PathLike, output: PathLike | None = None, *, overwrite: bool = False, force: bool = False) -> Config:
    """Translate a configuration of the ringdown package, pyRing or Firefly-ringdown. Nothing in it is ever run.

    Where a prior or a default differs, and which keys are unknown, is told on standard error.

    Args:
        path: their .ini or YAML file. Its paths count from the working folder, as in those codes.
        output: a TOML file to write, with those remarks as comments. With none, nothing is written.
        overwrite: whether to replace a file that is there.
        force: whether to go on past keys that change the posterior and cannot be carried over, with a warning.

    Returns:
        Our configuration.
    """
    config, text = converted(as_path(path, "path"), force)
    if target := optional_path(output, "output"):
        files.refuse_to_replace(target, overwrite)
        files.write_text(target, text)
    return config


def converted(path: Path, force: bool) -> tuple[Config, str]:
    """The configuration, and its TOML."""
    translation = _translated(path, force)
    try:
        config = Config(**translation.document)
    except InputError as error:
        raise InputError(f"{path}, once converted: {error}") from None
    printable = ["".join(filter(str.isprintable, remark)) for remark in translation.remarks]
    for remark in printable:
        print(remark, file=sys.stderr)
    comments = [textwrap.fill(each, 118, initial_indent="# ", subsequent_indent="#   ") + "\n" for each in printable]
    return config, "".join(comments) + "\n" * bool(comments) + tomli_w.dumps(plain(translation.document))


def _refuse_other_codes(path: Path, lines: list[str]) -> None:
    for code, mark in _OTHER_CODES.items():
        if not any(re.match(mark, line) for line in lines):
            continue
        if code == "firefly-mpi":
            raise InputError(f"{path} is a configuration of firefly-mpi already. Run it as it is.")
        raise InputError(
            f"{path} is a configuration of {code}, and only those of ringdown, pyRing and Firefly-ringdown are "
            "converted. Begin with `firefly-mpi init event`, whose --imr takes that code's posterior of a whole signal."
        )


def _translated(path: Path, force: bool) -> _Translation:
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()[:1] not in ("", "#", ";")]
    _refuse_other_codes(path, lines)
    if path.suffix.lower() != ".ini" and not (lines and lines[0].startswith("[")):
        document, ignored = firefly.convert(path)
        return _Translation(document, [f"ignored keys: {', '.join(ignored)}"] if ignored else [])
    ini = Ini(path)
    if not ini.sections & {"input", "model"}:
        raise InputError(f"{path} has neither ringdown's [model] nor pyRing's [input]. Give a configuration of one.")
    code = "pyRing" if "input" in ini.sections else "ringdown"
    document = from_pyring(ini) if code == "pyRing" else from_ringdown(ini)
    if ini.stops and not force:
        causes = "".join(f"\n  {key}: {why}" for key, why in ini.stops.items())
        raise InputError(
            f"{path}: these keys change the posterior, and cannot be carried over:{causes}\n"
            f"Remove them, or give {switch('force')} to convert without them."
        )
    remarks = [f"WARNING: {key} is not carried over, so the posterior differs: {why}" for key, why in ini.stops.items()]
    if ini.unknown:
        remarks.append(
            f"WARNING: {code} has no such keys, so they are ignored: {', '.join(ini.unknown)}. Check their spelling "
            "and their section. If they belong to a changed version of it, the posterior may differ."
        )
    return _Translation(document, [*remarks, *(f"note: {each}" for each in ini.notes)])
