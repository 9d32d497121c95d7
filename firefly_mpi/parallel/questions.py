"""Independent questions, dealt out over the ranks. With a folder, each answer is kept, and is never sought twice."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from firefly_mpi._util import files
from firefly_mpi._util.digests import digest
from firefly_mpi._util.storing import restored, stored
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.stopping import StopRequest, stopped_by
from firefly_mpi.version import VERSION


@dataclass(frozen=True)
class Question:
    """`about` is all that the answer depends on, as JSON can hold it. `work` returns a `kind`, on one rank."""

    about: Any
    kind: Any
    work: Callable[[], Any]


@dataclass(frozen=True)
class Answers:
    """`shared` is what every answer depends on, beside its question's own `about`."""

    pool: Pool
    folder: Path | None = None
    shared: Any = None
    stop: StopRequest | None = None

    def of(self, questions: Sequence[Question]) -> list[Any]:
        """Collective. Put the slowest first."""
        if self.folder is None:
            return self.pool.map(lambda question: question.work(), questions)
        found = self.pool.on_root(lambda: self._kept(questions))
        pending = [number for number in range(len(questions)) if number not in found]
        for finished in self.pool.rounds(lambda number: self._answered(questions[number]), pending):
            found |= finished
            if self.stop and (reason := max(self.pool.share(self.stop.reason()))):
                raise stopped_by(reason)
        return [restored(question.kind, found[number]) for number, question in enumerate(questions)]

    def _name(self, question: Question) -> str:
        return digest([VERSION, self.shared, question.about])

    def _path(self, question: Question) -> Path:
        assert self.folder
        return self.folder / f".firefly-{self._name(question)}.json"

    def _kept(self, questions: Sequence[Question]) -> dict[int, Any]:
        """By their number. One that is damaged, lacks a field, or lies under another's name, is passed over."""
        found = {}
        for number, question in enumerate(questions):
            try:
                answer, stated = json.loads(self._path(question).read_bytes())
                if stated == digest([self._name(question), answer]):
                    restored(question.kind, answer)
                    found[number] = answer
            except (OSError, ValueError, TypeError, KeyError):
                continue
        return found

    def _answered(self, question: Question) -> Any:
        answer = stored(question.work())
        files.write_text(self._path(question), json.dumps([answer, digest([self._name(question), answer])]))
        return answer
