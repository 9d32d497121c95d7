"""Configurations of other codes, turned into ours."""

import sys
import textwrap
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
from firefly_mpi.errors import InputError


def convert(path: PathLike, output: PathLike | None = None, *, overwrite: bool = False) -> Config:
    """Translate a configuration of the ringdown package, pyRing or Firefly-ringdown. Nothing in it is ever run.

    Where a prior or a default differs, and which keys are ignored, is told on standard error.

    Args:
        path: their .ini or YAML file. Its paths count from the working folder, as in those codes.
        output: a TOML file to write, with those remarks as comments. With none, nothing is written.
        overwrite: whether to replace a file that is there.

    Returns:
        Our configuration.
    """
    config, text = converted(as_path(path, "path"))
    if target := optional_path(output, "output"):
        files.refuse_to_replace(target, overwrite)
        files.write_text(target, text)
    return config


def converted(path: Path) -> tuple[Config, str]:
    """The configuration, and its TOML."""
    document, notes, ignored = _translated(path)
    try:
        config = Config(**document)
    except InputError as error:
        raise InputError(f"{path}, once converted: {error}") from None
    remarks = [*(f"note: {each}" for each in notes), *([f"ignored keys: {', '.join(ignored)}"] if ignored else [])]
    for remark in remarks:
        print(remark, file=sys.stderr)
    printable = ["".join(filter(str.isprintable, remark)) for remark in remarks]
    comments = [textwrap.fill(each, 118, initial_indent="# ", subsequent_indent="#   ") + "\n" for each in printable]
    return config, "".join(comments) + "\n" * bool(comments) + tomli_w.dumps(plain(document))


def _translated(path: Path) -> tuple[Document, list[str], list[str]]:
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()[:1] not in ("", "#", ";")]
    if path.suffix.lower() != ".ini" and not (lines and lines[0].startswith("[")):
        document, ignored = firefly.convert(path)
        return document, [], ignored
    ini = Ini(path)
    if not ini.sections & {"input", "model"}:
        raise InputError(f"{path} has neither ringdown's [model] nor pyRing's [input]. Give a configuration of one.")
    document = from_pyring(ini) if "input" in ini.sections else from_ringdown(ini)
    return document, ini.notes, ini.ignored
