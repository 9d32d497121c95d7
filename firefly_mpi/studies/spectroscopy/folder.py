"""An event's folder. Its stages resume by themselves; this keeps the stages of different settings apart."""

import json
import secrets
from pathlib import Path
from typing import Any

from firefly_mpi._util import files
from firefly_mpi._util.text import read_text
from firefly_mpi.config.documents import differences
from firefly_mpi.results import archive
from firefly_mpi.results.assessment import FINDINGS_FILES, write_findings
from firefly_mpi.results.spectroscopy import STAGES, Spectroscopy
from firefly_mpi.studies import claims

_SETTINGS = "settings.json"


def would_replace(folder: Path, identity: dict[str, Any], overwrite: bool) -> bool:
    """It refuses a folder that holds other work, and changes nothing."""
    archive.refuse_other_kinds(Spectroscopy.path_in(folder))
    if not (folder / _SETTINGS).exists():
        return False
    try:
        said = list(differences(json.loads(read_text(folder / _SETTINGS)), json.loads(json.dumps(identity))).values())
    except (ValueError, AttributeError):
        said = [f"its {_SETTINGS} is damaged"]
    return claims.must_replace(folder, "analysis", said, Spectroscopy.path_in(folder).exists, overwrite)


def claim(folder: Path, identity: dict[str, Any], overwrite: bool) -> None:
    """What is replaced is only moved aside, until `finish`."""
    if would_replace(folder, identity, overwrite):
        aside = claims.Aside(folder, secrets.token_hex(4))
        aside.create()
        names = (*STAGES, *FINDINGS_FILES, Spectroscopy.path_in(folder).name)
        aside.take(folder / name for name in names)
    files.write_text(folder / _SETTINGS, json.dumps(identity))


def finish(found: Spectroscopy, folder: Path) -> None:
    write_findings(found, folder)
    claims.remove_replaced(folder)
