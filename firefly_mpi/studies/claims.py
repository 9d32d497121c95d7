"""Claiming an output folder: resume its work, refuse it, or set it aside until the replacement is done."""

import contextlib
import shutil
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

from firefly_mpi._util import files
from firefly_mpi.errors import InputError, switch
from firefly_mpi.results.figure_names import report_files

_MARKER = ".replaced"
_CONFLICTS_QUOTED = 4


def refuse(folder: Path, what: str, conflicts: list[str]) -> None:
    """Unless there are no `conflicts`, which say how the work in the folder differs. `what` names that work."""
    if conflicts:
        raise InputError(
            f"{folder} holds another {what}: {'; '.join(conflicts[:_CONFLICTS_QUOTED])}. "
            f"Choose another folder, or replace it with {switch('overwrite')}."
        )


def must_replace(
    folder: Path, what: str, conflicts: list[str], is_finished: Callable[[], bool], overwrite: bool
) -> bool:
    """`overwrite` replaces other work or finished work, and resumes the rest. Without it, other work is refused."""
    if not overwrite:
        refuse(folder, what, conflicts)
        return False
    return bool(conflicts) or is_finished()


@dataclass(frozen=True)
class Aside:
    """Where the replaced work of a folder waits. Jobs that bring the same `token` share it."""

    folder: Path
    token: str

    @property
    def marker(self) -> Path:
        """Only what has this file is ever removed."""
        return self.folder / f"replaced-{self.token}" / _MARKER

    def create(self) -> bool:
        """False if another job came first."""
        return files.create_text(self.marker, "")

    def take(self, paths: Iterable[Path]) -> None:
        """Move the folder's report here, and then those of the paths that exist, in their order."""
        with files.writing(self.folder):
            for path in (*report_files(self.folder), *paths):
                with contextlib.suppress(FileNotFoundError):
                    path.rename(self.marker.parent / path.name)


def remove_replaced(folder: Path) -> None:
    """Call it once the replacement is complete."""
    for marker in folder.glob(f"replaced-*/{_MARKER}"):
        shutil.rmtree(marker.parent, ignore_errors=True)
