"""An event's folder, and all that its analysis reads, by which the folder knows it.

Beside its result and its stages, which users open, the folder holds:

.firefly-event.json    the claim: whose folder it is, and the files of the finished analysis
.firefly-request       the key of the analysis that was last asked for
.firefly-steps         the store
replaced-*/            an analysis that is being overwritten, until its replacement is complete
"""

import contextlib
import json
import math
import secrets
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from firefly_mpi._util import files, ledger
from firefly_mpi._util.digests import digest
from firefly_mpi.analyses import learnt_remnant
from firefly_mpi.config.documents import changed, plain
from firefly_mpi.config.settings import Config
from firefly_mpi.config.variants import has_log_density
from firefly_mpi.data.readers.imr import ImrPosterior, read_posterior
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError
from firefly_mpi.findings import deciding
from firefly_mpi.models.learnt import excess_power
from firefly_mpi.models.priors import check_log_density
from firefly_mpi.parallel import tasks
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.results import archive, ownership
from firefly_mpi.results.assessment import BACKGROUNDS, BEST, SCAN, VARIATIONS, Background, Spectroscopy, write_findings
from firefly_mpi.results.storage import read_record
from firefly_mpi.store.jobs import Size
from firefly_mpi.store.steps import FROM_PYTHON, Store, conflicts, described, quantiles_of, settings_that_matter
from firefly_mpi.studies.folder import StudyFolder, probes_of
from firefly_mpi.studies.spectroscopy.conclusions import AreasBefore, areas_before
from firefly_mpi.studies.spectroscopy.design import Design, has_usual_start
from firefly_mpi.studies.spectroscopy.mocks import MockInputs
from firefly_mpi.timing.checking import checked_dataset
from firefly_mpi.version import VERSION

_MODES = ("modes", "sinusoids")


@dataclass(frozen=True)
class Identity:
    """Of one launch. No file's path is part of it.

    Attributes:
        settings: the data, the model, the priors and the version. A launch with others is another analysis.
        request: the key of the whole analysis. The [spectroscopy] table and the IMR posterior count too.
    """

    settings: dict[str, Any]
    request: str

    @classmethod
    def of(cls, design: Design, inputs: "EventInputs") -> "Identity":
        document = design.config.to_dict()
        imr = document.get("imr", {})
        settings = settings_that_matter(document) | {
            "imr": {key: imr[key] for key in ("label", "point", "approximant") if key in imr},
            "dataset": described(inputs.dataset),
            FROM_PYTHON: probes_of(design.scan()),
            "package_version": VERSION,
        }
        rest = [
            design.options.model_dump(exclude={"mock_sxs"}),
            plain([design.deviations, design.post_merger_priors], written=True),
            [quantiles_of(design.deviation_priors(label)) for label in design.further_modes if design.deviations],
            described(inputs),
        ]
        as_stored = json.loads(json.dumps(settings))
        return cls(as_stored, digest([as_stored, rest]))

    def conflicts_with(self, earlier: dict[str, Any]) -> list[str]:
        """How these settings are another analysis. Other modes are none, nor are the priors that come with them."""
        later = self.settings
        free = [f"model.{key}" for key in _MODES]
        if any(earlier.get("model", {}).get(key) != later["model"].get(key) for key in _MODES):
            free += [f"prior.{name}" for name in earlier.get("prior", {}).keys() ^ later["prior"].keys()]
        said = conflicts(*(changed(each, dict.fromkeys(free)) for each in (earlier, later)))
        return [each.replace("segment.start ", "the headline's start ") for each in said]  # spectroscopy.start sets it.


@dataclass(frozen=True)
class EventInputs:
    """`imr` is the IMR posterior. `areas_before` are for the area law."""

    dataset: Dataset
    imr: ImrPosterior | None
    areas_before: AreasBefore | None
    for_mocks: MockInputs

    @classmethod
    def read(cls, design: Design) -> "EventInputs":
        """Before any work is done, so that bad input is told at once."""
        _check_log_density(design)
        table = design.config.imr
        dataset = checked_dataset(design.config)
        imr = read_posterior(table.samples, table.label, table.frame) if table else None
        before = areas_before(table, imr)
        if design.has_remnant_prior_from_samples:
            before = None
        return cls(dataset, imr, before, MockInputs.read(design))


@described.register
def _(inputs: EventInputs) -> list[Any]:
    columns = inputs.imr.columns if inputs.imr else {}
    mocks = inputs.for_mocks
    of_mocks = mocks.waveforms and mocks.waveforms.identity, bool(mocks.quiet)
    return described([inputs.dataset, inputs.dataset.checksums, columns, inputs.areas_before, of_mocks])


def read_event(config: Config, pool: Pool) -> tuple[Design, EventInputs]:
    """Collective. A start that the user leaves to us follows the SNR, so a loud merger is read twice."""
    design = Design.of(config)
    inputs = pool.on_root_abandonably(lambda: EventInputs.read(design))
    if not has_usual_start(config):
        return design, inputs
    start = pool.on_root(lambda: start_for_its_snr(design.config, inputs.dataset))
    if start == deciding.USUAL_START:
        return design, inputs
    later = Design.of(config.replace({"spectroscopy.start": design.start / deciding.USUAL_START * start}))
    return later, pool.on_root_abandonably(lambda: EventInputs.read(later))


def start_for_its_snr(config: Config, dataset: Dataset) -> int:
    """In masses."""
    return deciding.usual_start(rough_snr(config, dataset))


def rough_snr(config: Config, dataset: Dataset) -> float:
    """From the segments' start, by their excess power."""
    assert config.segment.reference_mass
    detectors = learnt_remnant.detectors_of(dataset.segments, config.segment.seconds(config.segment.start))
    return math.sqrt(excess_power(detectors.values(), config.segment.reference_mass))


def size_of_imr(imr: ImrPosterior | None) -> Size:
    """Every rank holds it, and a copy or two while it is sent."""
    columns = imr.columns if imr else {}
    held = sum(column.nbytes for column in columns.values())
    return Size(held // 2, "imr.samples", "Keep fewer of its rows")


def _check_log_density(design: Design) -> None:
    """The scan fits every set of modes under it."""
    if has_log_density(design.config):
        plan = design.scan()
        for member in plan.members:
            check_log_density(plan.config_of(member))


def config_for_a_job(config: Config, design: Design) -> Config:
    """A job's copy spells out every default, so it would take segment.start = 0 for the user's choice."""
    if design.options.start is None:
        return config
    return config.replace({"spectroscopy.start": design.options.start})


NOISES = ("gaussian", "off-source")
_KERR_TESTS = "kerr_tests"
_REQUEST = f"{ownership.RESERVED}request"


@dataclass(frozen=True)
class Claim:
    """Of the last launch.

    Attributes:
        settings: those of its `Identity`.
        token: of the last catalogue or submission that overwrote this event.
        pieces: the stamp of each file of the finished analysis, by its path. With a failed fit there are none.
    """

    settings: dict[str, Any]
    token: str | None = None
    pieces: dict[str, str | None] = field(default_factory=dict)


@dataclass(frozen=True)
class EventFolder:
    path: Path

    def background(self, label: str, noise: str) -> Path:
        return self.path / BACKGROUNDS / f"{label}_{noise}"

    def kerr_test(self, label: str) -> Path:
        return self.path / _KERR_TESTS / label

    def would_replace(self, design: Design, identity: Identity, overwrite: bool, token: str | None = None) -> bool:
        """It refuses a folder that the launch may not use, and changes nothing.

        A finished analysis that has been overwritten with this `token` is not overwritten again.
        """
        result = Spectroscopy.path_in(self.path)
        ownership.refuse_other_kinds(result)
        ownership.check(result)
        found = Spectroscopy.kept_in(self.path)
        if not (found and self._lacks_hidden_files()):
            self._check_stages(design)
        claim = self._claim()

        def is_finished() -> bool:
            if found is None or found.request != identity.request or ownership.is_due(self.path):
                return False
            return token is None or claim is None or token != claim.token

        # The result is asked too, since it may have been copied here.
        known = [each.settings for each in (claim, found and _claim_of(found)) if each]
        conflicts = next(filter(None, map(identity.conflicts_with, known)), [])
        if not known and ledger.history(self.path / SCAN / archive.STUDY_NAME).of_stages:
            conflicts = ["the record of its settings is lost"]
        return ownership.must_replace(self.path, "analysis", conflicts, is_finished, overwrite)

    def claim(self, design: Design, identity: Identity, overwrite: bool, token: str | None) -> None:
        """What is replaced is only moved aside, until `finish`."""
        is_replaced = self.would_replace(design, identity, overwrite, token)
        earlier = self._claim() or Claim({})
        if self._lacks_hidden_files() and (found := Spectroscopy.kept_in(self.path)):
            self._adopt(found)
            self._check_stages(design)
        if is_replaced:
            self._set_aside()
        self._write(Claim(identity.settings, token or earlier.token, earlier.pieces))
        self.ask(identity.request)

    def ask(self, request: str) -> None:
        """An analysis with another key counts no more."""
        if self._request() != request:
            files.write(self.path / _REQUEST, [request])

    def _request(self) -> str | None:
        return next(files.entries(self.path / _REQUEST), None)

    def finished(self) -> Spectroscopy | None:
        """The analysis that was last asked for, if that has ended."""
        found = Spectroscopy.kept_in(self.path)
        return found if found and not self.is_being_redone(found) else None

    def has_own_fits(self) -> bool:
        """Whether it holds an analysis with fits under the user's priors, whose findings a quick one would lose."""
        found = Spectroscopy.kept_in(self.path)
        return found is not None and found.findings.own_fits.are_made

    def is_being_redone(self, found: Spectroscopy) -> bool:
        """Whether a later launch, with other options, has yet to replace this analysis."""
        return self._request() not in (None, found.request)

    def whole(self, identity: Identity) -> Spectroscopy | None:
        """The finished analysis of this very request, if all its files are as they were written."""
        pieces = (self._claim() or Claim({})).pieces
        if not pieces or any(ledger.stamp(self.path / name) != stamp for name, stamp in pieces.items()):
            return None
        found = Spectroscopy.kept_in(self.path)
        return found if found and found.request == identity.request else None

    def settings(self) -> dict[str, Any] | None:
        """Those of the last launch, if there was one."""
        claim = self._claim()
        if claim is None and (found := Spectroscopy.kept_in(self.path)):
            claim = _claim_of(found)
        return claim.settings if claim and claim.settings else None

    def finish(self, found: Spectroscopy, is_whole: bool) -> None:
        """Unless it `is_whole`, the next launch goes through its steps again, to retry what failed."""
        views = write_findings(found, self.path)
        every = [*(self.path / name for name in found.inputs["pieces"]), *views, Spectroscopy.path_in(self.path)]
        pieces = {str(path.relative_to(self.path)): ledger.stamp(path) for path in every if is_whole}
        claim = self._claim()
        assert claim
        self._write(replace(claim, pieces=pieces))
        ownership.remove_replaced(self.path)

    def _write(self, claim: Claim) -> None:
        files.write(self.path / ownership.EVENT_CLAIM, [asdict(claim)] * 2)  # Damage to one copy then costs nothing.

    def _claim(self) -> Claim | None:
        sound = (entry for entry in files.entries(self.path / ownership.EVENT_CLAIM) if "settings" in entry)
        return next((Claim(**entry) for entry in sound), None)

    def _lacks_hidden_files(self) -> bool:
        """As a copy by `cp event/*` does."""
        return not (self.path / ownership.EVENT_CLAIM).exists() and not (self.path / SCAN / ledger.NAME).exists()

    def _adopt(self, found: Spectroscopy) -> None:
        """List the files of its stages as a stage's own again."""
        paths = [self.path / name for name in found.inputs.get("pieces", ())]
        best = self.path / BEST / archive.FILE_NAME
        with contextlib.suppress(InputError, ValueError):
            if not found.has_fit(BEST, read_record(best)):
                paths.remove(best)
        with ledger.as_a_stage():
            # The scan's list goes last: while it is missing, this is unfinished.
            for path in sorted(filter(ownership.is_ours, paths), key=lambda path: path.parent.name == SCAN):
                ledger.adopt(path)

    def _check_stages(self, design: Design) -> None:
        """Before any work is done. Other names in these folders are the user's to fill."""
        noises = NOISES if design.options.background else ()
        backgrounds = [self.background(label, noise) for label in design.further_modes for noise in noises]
        fits = [self.path / BEST, *map(self.kerr_test, design.further_modes)]
        with ledger.as_a_stage():
            for stage in (SCAN, VARIATIONS):
                StudyFolder(self.path / stage).check()
            for path in (*(each / archive.FILE_NAME for each in fits), *map(Background.path_in, backgrounds)):
                ownership.refuse_other_kinds(path)
                ownership.check(path)
                ownership.check(path.with_name(tasks.CHECKPOINT_NAME))

    def _set_aside(self) -> None:
        Store.empty(self.path)
        aside = ownership.Aside(self.path, secrets.token_hex(4))
        aside.create()
        aside.take_views()
        aside.take([Spectroscopy.path_in(self.path)])
        for study in (SCAN, VARIATIONS):
            ownership.remove_views(self.path / study)
        with ledger.as_a_stage():
            aside.take(self.path / stage for stage in (BEST, _KERR_TESTS, BACKGROUNDS, VARIATIONS, SCAN))


def _claim_of(found: Spectroscopy) -> Claim:
    return Claim(found.inputs.get("identity", {}).get("settings", {}))
