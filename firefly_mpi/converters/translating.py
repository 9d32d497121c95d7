"""Tell which code a file is of, translate it, and say what could not be carried over."""

import re
import sys
import textwrap
from pathlib import Path

import tomli_w

from firefly_mpi._util.text import read_text
from firefly_mpi.completion.completing import completed
from firefly_mpi.config.documents import Document, plain
from firefly_mpi.config.settings import Config
from firefly_mpi.converters.firefly import from_firefly, read_yaml
from firefly_mpi.converters.keys import read_ini
from firefly_mpi.converters.pyring import from_pyring
from firefly_mpi.converters.ringdown import from_ringdown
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


def converted(path: Path, force: bool) -> tuple[Config, str]:
    """The configuration, and its TOML."""
    document, remarks = _translated(path, force)
    try:
        config = Config(**completed(document))
    except InputError as error:
        raise InputError(f"{path}, once converted: {error}") from None
    printable = ["".join(filter(str.isprintable, remark)) for remark in remarks]
    for remark in printable:
        print(remark, file=sys.stderr)
    comments = [textwrap.fill(each, 118, initial_indent="# ", subsequent_indent="#   ") + "\n" for each in printable]
    return config, "".join(comments) + "\n" * bool(comments) + tomli_w.dumps(plain(document))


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


def _translated(path: Path, force: bool) -> tuple[Document, list[str]]:
    """Our tables, and whole lines for the user, the gravest first."""
    lines = [line.strip() for line in read_text(path).splitlines() if line.strip()[:1] not in ("", "#", ";")]
    _refuse_other_codes(path, lines)
    if path.suffix.lower() != ".ini" and not (lines and lines[0].startswith("[")):
        keys = read_yaml(path)
        document = from_firefly(keys)
        return document, [f"ignored keys: {', '.join(keys.unknown)}"] if keys.unknown else []
    ini = read_ini(path)
    sections = re.findall(r"^\[\s*(input|model)\s*\]", "\n".join(lines).lower(), re.MULTILINE)
    if not sections:
        raise InputError(f"{path} has neither ringdown's [model] nor pyRing's [input]. Give a configuration of one.")
    code = "pyRing" if "input" in sections else "ringdown"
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
    return document, [*remarks, *(f"note: {each}" for each in ini.notes)]
