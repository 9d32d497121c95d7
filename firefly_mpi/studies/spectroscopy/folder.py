"""An event's folder. Its stages are ordinary results and studies, each of which is checked before it is kept.

.firefly-event.json    the claim: what the last launch asked for, and once that is finished, the files that it made
.firefly-answers/      the findings of each start, the census and the remnants of the variations
replaced-*/            an analysis that is being overwritten, until its replacement is complete
"""

import contextlib
import json
import secrets
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from firefly_mpi._util import files, ledger, logs
from firefly_mpi.errors import InputError
from firefly_mpi.parallel import checkpoint
from firefly_mpi.results import archive, ownership, report_state
from firefly_mpi.results.assessment import write_findings
from firefly_mpi.results.background import Background
from firefly_mpi.results.spectroscopy import BACKGROUNDS, BEST, MOCKS, SCAN, STAGES, VARIATIONS, Spectroscopy
from firefly_mpi.results.storage import read_record
from firefly_mpi.studies import claims
from firefly_mpi.studies.folder import StudyFolder
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.inputs import Identity

NOISES = ("gaussian", "off-source")
# Where release 0.2 kept its claim.
_EARLIER_CLAIM = "settings.json"
_KEYS_OF_THE_EARLIER_CLAIM = {"spectroscopy", "deviations", "the data", "prior"}


@dataclass(frozen=True)
class Claim:
    """Of the last launch.

    Attributes:
        identity: what it asked for.
        token: of the last catalogue or submission that overwrote this event.
        pieces: the stamp of each file of the finished analysis, by its path. With a failed fit there are none.
    """

    identity: Identity
    token: str | None = None
    pieces: dict[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class EventFolder:
    path: Path

    @property
    def answers(self) -> Path:
        return self.path / f"{ownership.RESERVED}answers"

    @property
    def post_merger_mocks(self) -> Path:
        return self.path / MOCKS / "post_merger"

    def background(self, label: str, noise: str) -> Path:
        return self.path / BACKGROUNDS / f"{label}_{noise}"

    def would_replace(self, design: Design, identity: Identity, overwrite: bool, token: str | None = None) -> bool:
        """It refuses a folder that the launch may not use, and changes nothing.

        A finished analysis that has been overwritten with this `token` is not overwritten again.
        """
        result = Spectroscopy.path_in(self.path)
        ownership.refuse_other_kinds(result)
        ownership.check(result)
        if not self._is_unlisted():
            self._check_stages(design)
        claim = self._claim()
        found = Spectroscopy.kept_in(self.path)

        def is_finished() -> bool:
            if found is None or found.request != identity.request or report_state.is_due(self.path):
                return False
            return token is None or claim is None or token != claim.token

        return claims.must_replace(
            self.path, "analysis", self._conflicts(claim, found, identity), is_finished, overwrite
        )

    def _conflicts(self, claim: Claim | None, found: Spectroscopy | None, identity: Identity) -> list[str]:
        """The result is asked too, since it may have been copied here."""
        if claim is None:
            has_stages = ledger.history(self.path / SCAN / archive.PLAN_NAME).of_stages
            return ["the record of its settings is lost"] if found or has_stages else []
        conflicts = claim.identity.conflicts(identity)
        if not conflicts and found and "identity" in found.inputs:
            return Identity(**found.inputs["identity"]).conflicts(identity)
        return conflicts

    def claim(self, design: Design, identity: Identity, overwrite: bool, token: str | None) -> None:
        """What is replaced is only moved aside, until `finish`."""
        is_replaced = self.would_replace(design, identity, overwrite, token)
        earlier = self._claim() or Claim(identity)
        has_earlier_claim = self._earlier_settings() is not None
        if self._is_unlisted():
            self._adopt_stages()
            self._check_stages(design)
        if is_replaced:
            self._set_aside()
        pieces = earlier.pieces if earlier.identity == identity and not is_replaced else {}
        self._write(Claim(identity, token or earlier.token, pieces))
        if has_earlier_claim:
            (self.path / _EARLIER_CLAIM).unlink()

    def whole(self, identity: Identity) -> Spectroscopy | None:
        """The finished analysis of this very request, if all its files are as they were written."""
        claim = self._claim()
        if claim is None or claim.identity != identity or not claim.pieces:
            return None
        if any(ledger.stamp(self.path / name) != stamp for name, stamp in claim.pieces.items()):
            return None
        return Spectroscopy.kept_in(self.path)

    def finished(self) -> Spectroscopy | None:
        """The analysis that the last launch asked for, if that has ended."""
        found = Spectroscopy.kept_in(self.path)
        return found if found and not self.is_being_redone(found) else None

    def settings(self) -> dict[str, Any] | None:
        """Those of the last launch, if there was one."""
        claim = self._claim()
        return claim.identity.settings if claim else None

    def is_being_redone(self, found: Spectroscopy) -> bool:
        """Whether a later launch, with other options, has yet to replace this analysis."""
        claim = self._claim()
        return claim is not None and claim.identity.request != found.request

    def finish(self, found: Spectroscopy, pieces: list[Path]) -> None:
        """With no `pieces`, the next launch goes through the stages again, to retry what failed."""
        views = write_findings(found, self.path)
        every = [*pieces, *views, Spectroscopy.path_in(self.path)] if pieces else []
        claim = self._claim()
        assert claim
        self._write(replace(claim, pieces={str(path.relative_to(self.path)): ledger.stamp(path) for path in every}))
        claims.remove_replaced(self.path)

    def _write(self, claim: Claim) -> None:
        with files.replacing(self.path / ownership.EVENT_CLAIM) as partial:
            for _ in range(2):  # Damage to one copy then costs nothing.
                logs.append(partial, asdict(claim))

    def _claim(self) -> Claim | None:
        """If its file is lost, the result tells. An earlier release's has no request."""
        for entry in logs.entries(self.path / ownership.EVENT_CLAIM):
            return Claim(Identity(**entry["identity"]), entry["token"], entry["pieces"])
        if settings := self._earlier_settings():
            return Claim(Identity(settings))
        found = Spectroscopy.kept_in(self.path)
        if found and "identity" in found.inputs:
            return Claim(Identity(**found.inputs["identity"]))
        return None

    def _earlier_settings(self) -> dict | None:
        path = self.path / _EARLIER_CLAIM
        if (self.path / ownership.EVENT_CLAIM).exists() or not ownership.json_keys(path) >= _KEYS_OF_THE_EARLIER_CLAIM:
            return None
        return json.loads(path.read_bytes())

    def _is_unlisted(self) -> bool:
        """It holds an analysis, but no ledger lists the stages: an earlier release's, or a copy without those."""
        if (self.path / ownership.EVENT_CLAIM).exists() or ledger.history(self.path / SCAN / archive.PLAN_NAME).stamps:
            return False
        return self._claim() is not None or Spectroscopy.kept_in(self.path) is not None

    def _adopt_stages(self) -> None:
        found = Spectroscopy.kept_in(self.path)
        for stage in sorted((*STAGES, MOCKS), key=lambda name: name == SCAN):
            paths = [path for path in claims.files_in(self.path / stage) if not ledger.history(path).stamps]
            with ledger.as_a_stage():
                for path in paths:
                    if ownership.is_ours(path) and (found is None or self._is_part_of(found, path)):
                        ledger.adopt(path)

    def _is_part_of(self, found: Spectroscopy, path: Path) -> bool:
        if path == self.path / BEST / archive.FILE_NAME:
            with contextlib.suppress(InputError):
                return found.has_fit(BEST, read_record(path))
        if path.name == Background.path_in(self.path).name:
            return path.parent.name in found.backgrounds
        return True

    def _check_stages(self, design: Design) -> None:
        """Before any work is done. Other names in these folders are the user's to fill."""
        noises = NOISES if design.options.background else ()
        backgrounds = [self.background(label, noise) for label in design.further_modes for noise in noises]
        results = [self.path / BEST / archive.FILE_NAME, *map(Background.path_in, backgrounds)]
        with ledger.as_a_stage():
            for stage in (SCAN, VARIATIONS):
                StudyFolder(self.path / stage).check()
            for path in results:
                ownership.refuse_other_kinds(path)
                ownership.check(path)
                ownership.check(path.with_name(checkpoint.NAME))
            if design.options.mocks:
                ownership.check(self.path / MOCKS / checkpoint.NAME)
                ownership.check(self.post_merger_mocks / checkpoint.NAME)

    def _set_aside(self) -> None:
        aside = claims.Aside(self.path, secrets.token_hex(4))
        aside.create()
        aside.take_views()
        aside.take([Spectroscopy.path_in(self.path)])
        for study in (SCAN, VARIATIONS):
            ownership.remove_views(self.path / study)
        with ledger.as_a_stage():
            aside.take(self.path / stage for stage in (*STAGES, MOCKS))
        ownership.tidy(self.answers)
