"""What many analyses add up to, as it is stored: findings, a background, an event, a forecast and so on."""

import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Protocol, Self, get_type_hints

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.display import Table, as_html, as_text
from firefly_mpi._util.documents import Document, as_document, from_document
from firefly_mpi.errors import Caution, InputError, UnknownName
from firefly_mpi.findings.paper import NamedTable, Paper, as_bibtex, by_title
from firefly_mpi.findings.records import FitFindings, Interval, Notice, ScanFindings
from firefly_mpi.findings.topics import fits
from firefly_mpi.findings.topics.background import BackgroundFindings, Detection, FalseAlarms
from firefly_mpi.findings.topics.catalogue import CatalogueFindings
from firefly_mpi.findings.topics.combination import CombinationFindings
from firefly_mpi.findings.topics.event import EventFindings
from firefly_mpi.findings.topics.forecast import ForecastFindings
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.results import archive, migration, ownership
from firefly_mpi.results.credibility import sigmas
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord


class Told(Protocol):
    """A record of findings. Its `opening` is the few sentences at the top of its report."""

    @property
    def notice(self) -> Notice | None: ...

    def opening(self) -> Iterable[str]: ...

    def sentences(self) -> Iterable[str]: ...

    def tables(self) -> Iterable[NamedTable]: ...


@dataclass(frozen=True, repr=False, eq=False)
class Assessment:
    """Each kind is stored in a file of its own name, such as background.h5.

    Attributes:
        findings: its typed record. Each kind declares which, and its file is read back as that.
        arrays: what its figures are drawn from.
        warnings: each reason not to trust it. Each is a string with a `code`.
        config: the configuration, as plain dictionaries.
        path: the file that holds it, if any.
        inputs: what it was made from, by which a later launch tells whether it can be kept.
        as_stored: the statistics of the file that it was read from.
    """

    kind: ClassVar[str]
    title: ClassVar[str]

    findings: Told
    arrays: dict[str, np.ndarray]
    warnings: list[Caution]
    config: dict[str, Any]
    path: Path | None = None
    inputs: dict[str, Any] = field(default_factory=dict)
    as_stored: Document | None = None

    @cached_property
    def statistics(self) -> Document:
        """Its findings as nested dictionaries. Those of a file are as its release wrote them."""
        return self.as_stored or as_document(self.findings)

    @property
    def sentences(self) -> list[str]:
        """What was found, in words."""
        if not (notice := self.findings.notice):
            return list(self.findings.sentences())
        return [notice.text] if notice.voids_verdicts else [notice.text, *self.findings.sentences()]

    @property
    def tables(self) -> dict[str, Table]:
        """By title."""
        return as_document(by_title(self.findings.tables()))

    @property
    def paper(self) -> Paper | None:
        """What a paper is written from, for the kinds that write findings.tex."""
        return None

    def summary(self) -> Document:
        """What the command prints with `--json`.

        Returns:
            The statistics, sentences and warnings, as plain numbers and text.
        """
        return {
            "file": str(self.path) if self.path else None,
            "kind": self.kind,
            "statistics": self.statistics,
            "sentences": self.sentences,
            "warnings": self.warnings,
            "warning_codes": [warning.code for warning in self.warnings],
        }

    def __repr__(self) -> str:
        return as_text(self.tables, self.warnings, self.sentences)

    def _repr_html_(self) -> str:
        return as_html(self.tables, self.warnings, self.sentences)

    @classmethod
    def path_in(cls, folder: Path) -> Path:
        return folder / f"{cls.kind}.h5"

    def written(self, pool: Pool, folder: Path) -> Self:
        """Collective. The caller holds the folder's lock."""
        root = archive.header(self.kind, statistics=self.statistics, config=self.config)
        root |= archive.warning_attributes(self.warnings)
        if self.inputs:
            root["inputs"] = json.dumps(self.inputs)
        pool.on_root(lambda: ownership.clear_for_result(self.path_in(folder)))
        hdf5.write(pool, self.path_in(folder), hdf5.Tree(dict(self.arrays), {"": root}))
        return replace(self, path=self.path_in(folder))

    @classmethod
    def read(cls, path: Path) -> Self:
        with archive.opened(path, cls.kind) as file:
            tree = hdf5.read(file)
            root = tree.attributes[""]
            statistics, config = json.loads(root["statistics"]), json.loads(root["config"])
            inputs = json.loads(root.get("inputs", "{}"))
            try:
                today = migration.findings(cls.kind, statistics, config)
                findings = from_document(get_type_hints(cls)["findings"], today)
            except (TypeError, ValueError, AttributeError) as error:
                raise hdf5.Damaged(f"its statistics cannot be read: {error}") from None
            return cls(findings, tree.datasets, archive.read_warnings(root), config, path, inputs, statistics)

    @classmethod
    def kept_in(cls, folder: Path) -> Self | None:
        """None if the folder has none that is sound."""
        try:
            return cls.read(cls.path_in(folder))
        except archive.LaterFormat:
            raise
        except InputError:
            return None


def write_findings(found: Assessment, folder: Path) -> list[Path]:
    """Its numbers for scripts, and its macros, methods, tables and references for a paper."""
    paper = found.paper
    assert paper
    return [
        ownership.write_view(folder / "findings.json", files.as_json(found.summary())),
        ownership.write_view(folder / "findings.tex", paper.latex()),
        ownership.write_view(folder / "findings.bib", as_bibtex(paper.references)),
    ]


# The false-alarm probabilities at which the chance of a detection is given. The σ are one-sided.
THRESHOLDS = {"1%": 0.01, "3σ": 1.3499e-3, "4σ": 3.1671e-5, "5σ": 2.8665e-7}
_LEAST_BEYOND = 3


class Background(Assessment):
    """The false-alarm probability of a Bayes factor, and the chance of a detection.

    `statistics` has `ln_bayes_factor`, `p_value`, `p_value_interval` and `significance`; docs/findings.md lists all.
    `arrays` has ln B of every draw: "background" with the smaller model, and "foreground" with the larger.
    """

    kind = "background"
    title = "Background"
    findings: BackgroundFindings


def count_interval(count: Any, trials: float) -> tuple[Any, Any]:
    """Clopper and Pearson's 90% interval of a probability (Biometrika 26, 404, 1934)."""
    from scipy.special import betaincinv

    low = betaincinv(np.maximum(count, 1e-9), trials - count + 1, 0.05)
    return np.where(count > 0, low, 0.0), betaincinv(count + 1, np.maximum(trials - count, 1e-9), 0.95)


def count_false_alarms(observed: float, draws: np.ndarray, independent: int | None) -> FalseAlarms:
    """The event counts among the draws, so p is never too small (Phipson and Smyth, arXiv:1603.05766).

    However many the draws, they count as no more trials than there are `independent` segments of noise.
    """
    exceedances = int(np.count_nonzero(draws >= observed))
    trials = min(len(draws), independent or len(draws))
    effective = exceedances * trials / len(draws)
    p_value = max((exceedances + 1) / (len(draws) + 1), 1 / (trials + 1))
    low, high = map(float, count_interval(effective, trials))
    significance = sigmas(math.log(p_value), sides=1)
    return FalseAlarms(len(draws), exceedances, independent, p_value, (low, high), effective < 1, significance)


def detection_chances(background: np.ndarray, foreground: np.ndarray, independent: int | None) -> dict[str, Detection]:
    """At each threshold that the background is large enough to place."""
    chances = {}
    for name, probability in THRESHOLDS.items():
        if probability * len(background) >= _LEAST_BEYOND and probability * (independent or math.inf) >= 1:
            threshold = float(np.quantile(background, 1 - probability))
            chances[name] = Detection(threshold, float(np.mean(foreground > threshold)))
    return chances


# The folders of its stages.
SCAN, BEST, VARIATIONS, BACKGROUNDS = "scan", "best", "variations", "backgrounds"
# The groups of samples that an analysis may have or lack.
_GROUPS = re.compile(r"ringdown|pooled|whole|post_merger|imr_fit|area|kerr_\d[\dx-]+")


class Spectroscopy(Assessment):
    """An event's whole analysis. `statistics` is what findings.json holds; docs/spectroscopy.md lists its keys."""

    kind = "spectroscopy"
    title = "Black-hole spectroscopy"
    findings: EventFindings

    def summary(self) -> Document:
        return self.statistics | super().summary()

    def in_brief(self) -> str:
        """What the command prints: the four answers, and the warnings."""
        units = f"Intervals hold 90%. The unit of time, M, is {self.config['segment']['reference_mass']:.3g} M☉."
        return as_text({}, self.warnings, [*self.findings.opening(), units])

    @property
    def request(self) -> str:
        """A digest of all that it depends on, if its file says."""
        return self.inputs.get("identity", {}).get("request", "")

    @property
    def backgrounds(self) -> dict[str, BackgroundFindings]:
        """By the names of their folders."""
        modes = self.findings.own_fits.modes
        return {f"{label}_{noise}": each for label, mode in modes.items() for noise, each in mode.backgrounds.items()}

    def has_fit(self, name: str, record: Record) -> bool:
        """Whether the result that lies beside this file, as "best" or as a Kerr test's `file`, is the one it made."""
        if "evidences" not in self.inputs:
            return migration.is_fit_of(self.config, record.config)
        return record.evidence["ln_evidence"] == self.inputs["evidences"].get(name)

    def has_scan(self, scan: StudyRecord) -> bool:
        """Whether the scan that lies beside this file is the one it made."""
        if "scan" not in self.inputs:
            return migration.is_scan_of(self.statistics, scan.done)
        return archive.root_attribute(scan.path, "key") == self.inputs["scan"]

    def samples(self, group: str) -> dict[str, np.ndarray]:
        """Samples by the model with all that a merger holds.

        Args:
            group: "ringdown" or "pooled" for the remnant, or a Kerr test, as "kerr_221". "post_merger" has the
                remnant to quote, from the peak. "imr_fit" has the whole merger's binary, and "kerr_220" its test.

        Returns:
            The samples by name; none, if this analysis lacks that group.
        """
        prefix = f"{group}/"
        if not (_GROUPS.fullmatch(group) or any(name.startswith(prefix) for name in self.arrays)):
            held = ", ".join(sorted({name.partition("/")[0] for name in self.arrays}))
            raise UnknownName(f"group: there are no samples of {group!r}. This analysis has {held or 'none'}.")
        return {name.removeprefix(prefix): values for name, values in self.arrays.items() if name.startswith(prefix)}

    @property
    def paper(self) -> Paper:
        imr_remnant = {name: Interval.of_values(values) for name, values in self.samples("whole").items()}
        return self.findings.paper(self.config, self.warnings, imr_remnant)

    def latex(self) -> str:
        """What findings.tex holds: a macro for each headline number, for the methods, and for each table.

        Returns:
            LaTeX that needs no package. Its comments hold the warnings.
        """
        return self.paper.latex()


class Catalogue(Assessment):
    """Several events' whole analyses. `statistics["events"]` has each one's headline numbers, or why it failed."""

    kind = "catalogue"
    title = "Catalogue"
    findings: CatalogueFindings

    @property
    def failed(self) -> list[str]:
        return self.findings.failed


class Combination(Assessment):
    """`statistics` has `verdict`, `common`, `population`, `events` and `bootstrap`. docs/mocks.md has more."""

    kind = "combination"
    title = "Several events combined"
    findings: CombinationFindings

    @property
    def paper(self) -> Paper:
        return self.findings.paper(self.warnings)


class Forecast(Assessment):
    """`statistics` has `rows`, one for each SNR, and `snr_needed` by mode. docs/forecasts.md lists their keys."""

    kind = "forecast"
    title = "Forecast"
    findings: ForecastFindings


class Findings(dict[str, Any]):
    """What `firefly-mpi findings --json` prints, as a dictionary that shows as sentences and tables.

    docs/findings.md lists its keys. Of a run it has `modes` and, with deviations free, `kerr`. Of a scan it has those
    for each of `starts`. All are made from its typed `record`.
    """

    def __init__(self, record: FitFindings | ScanFindings, file: str | None) -> None:
        self.record = record
        if isinstance(record, FitFindings):
            sentences, tables = list(fits.fit_sentences(record)), fits.fit_tables(record)
        else:
            sentences, tables = fits.scan_sentences(record), fits.scan_tables(record)
        self.tables = as_document(tables)
        codes = [each.code for each in record.warnings]
        super().__init__(
            file=file, **as_document(record), sentences=sentences, warnings=record.warnings, warning_codes=codes
        )

    @property
    def sentences(self) -> list[str]:
        return self["sentences"]

    def __repr__(self) -> str:
        return as_text(self.tables, self["warnings"], self.sentences)

    def _repr_html_(self) -> str:
        return as_html(self.tables, self["warnings"], self.sentences)
