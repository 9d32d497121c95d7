"""Several events' whole analyses, side by side."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

from firefly_mpi._util.display import Table, listed, number
from firefly_mpi._util.documents import IfSet, Key, as_document, from_document
from firefly_mpi.errors import Caution
from firefly_mpi.findings import phrases
from firefly_mpi.findings.paper import NamedTable
from firefly_mpi.findings.records import (
    UNTESTED,
    Agreement,
    AreaLaw,
    ConsistencyFinding,
    KerrFinding,
    Modes,
    ModeTest,
    Notice,
    Place,
    Remnant,
    Signal,
    Trust,
    Verdict,
)
from firefly_mpi.findings.topics.event import EventFindings
from firefly_mpi.findings.topics.relativity import DEVIATIONS, ImrFit, NoImrFit
from firefly_mpi.findings.topics.remnants import NoPostMerger, PostMergerHeadline

_MOST_NAMED = 6
_NOTHING = "–"


@dataclass(frozen=True, kw_only=True)
class EventSummary:
    """The keys of an event's findings.json that a catalogue repeats."""

    start: Place
    signal: Signal
    trust: Annotated[Trust, Key("signal")]
    best_model: str
    modes_found: Modes
    ambiguous_modes: Modes
    remnant: Remnant
    has_two_masses: bool
    kerr: Annotated[ModeTest | None, Key(if_none=UNTESTED)]
    consistency: ConsistencyFinding
    post_merger: PostMergerHeadline | NoPostMerger
    imr_fit: ImrFit | NoImrFit
    warning_codes: list[str]
    area_law: IfSet[AreaLaw | None] = None
    notice: IfSet[Notice | None] = None

    @classmethod
    def of(cls, event: EventFindings, warnings: Sequence[Caution]) -> "EventSummary":
        return from_document(cls, as_document(event) | {"warning_codes": [each.code for each in warnings]})

    @property
    def quoted_remnant(self) -> Remnant:
        """From the peak, if that gives one."""
        peak = self.post_merger
        return peak.remnant if isinstance(peak, PostMergerHeadline) and peak.is_confirmed else self.remnant

    @property
    def worst_kerr(self) -> KerrFinding | None:
        """Of the test of 220 and those of the further modes: one that fails, or else the first that tests anything."""
        tests = [each for each in (self.kerr_220, self.kerr) if each and each.verdict is not Agreement.UNTESTED]
        return min(tests, key=lambda each: each.verdict is not Agreement.INCONSISTENT, default=None)

    @property
    def kerr_220(self) -> KerrFinding | None:
        return self.imr_fit.kerr if isinstance(self.imr_fit, ImrFit) else None


@dataclass(frozen=True)
class FailedEvent:
    cause: str
    bad_input: bool


@dataclass(frozen=True)
class CatalogueFindings:
    """The `events` are by the names of their folders."""

    events: Mapping[str, EventSummary | FailedEvent]

    @property
    def done(self) -> dict[str, EventSummary]:
        return {name: each for name, each in self.events.items() if isinstance(each, EventSummary)}

    @property
    def failed(self) -> list[str]:
        return [name for name, each in self.events.items() if isinstance(each, FailedEvent)]

    @property
    def notice(self) -> Notice | None:
        """The gravest of its events'."""
        notices = [each.notice for each in self.done.values() if each.notice]
        return max(notices, key=lambda each: each.voids_verdicts, default=None)

    @property
    def _from_the_peak(self) -> dict[str, PostMergerHeadline]:
        return {
            name: own for name, each in self.done.items() if isinstance(own := each.post_merger, PostMergerHeadline)
        }

    def opening(self) -> Iterator[str]:
        found = {name: event for name, event in self.done.items() if event.trust.verdict is Verdict.FOUND}
        said = f"Of {phrases.counted(len(self.events), 'event')}, the analysis confirms a ringdown in {len(found)}"
        if mergers := {name: own for name, own in self._from_the_peak.items() if own.is_confirmed}:
            said += f", and a signal from the peak in {len(mergers)}"
        yield f"{said}."
        if self.failed:
            yield f"It failed or is unfinished for {_named(self.failed)}."
        if found:
            further = [name for name, event in found.items() if len(event.modes_found) > 1]
            said = f"A particular mode beside 220 is established in {_named(further) or 'none'}"
            if unsettled := [name for name, event in found.items() if event.ambiguous_modes and name not in further]:
                said += f"; some further mode is needed in {_named(unsettled)}"
            yield f"{said}."
        verdicts = {name: _verdict(event.worst_kerr) for name, event in self.done.items()}
        by_verdict = {each: [name for name in verdicts if verdicts[name] is each] for each in Agreement}
        if tests := [f"{verdict} for {_named(names)}" for verdict, names in by_verdict.items() if names]:
            yield f"The verdict on Kerr is {'; '.join(tests)}."
        compared = [(name, own.consistency) for each in (self.done, self._from_the_peak) for name, own in each.items()]
        if apart := [name for name, own in compared if own.verdict is Agreement.INCONSISTENT]:
            yield f"The ringdown's remnant does not agree with the whole merger's for {_named(sorted(set(apart)))}."

    def sentences(self) -> Iterator[str]:
        yield f"{len(self.done)} of {len(self.events)} events are analysed. Each has its own report, in its own folder."
        yield "The remnant is the one to quote, in the detector frame. A dash stands for what is not measured."

    def tables(self) -> Iterator[NamedTable]:
        heading = ["event", "ringdown's SNR", "modes found", *phrases.REMNANT_HEADINGS, "δf of 220", "Kerr", "p"]
        heading += ["area grew [σ]", "warnings"]
        rows: Table = [heading]
        for name, event in self.events.items():
            cells = _cells(event) if isinstance(event, EventSummary) else ["failed", *[""] * (len(heading) - 2)]
            rows.append([name, *cells])
        yield NamedTable("events", "Events", rows)


def _cells(event: EventSummary) -> list[str]:
    """What is not measured has a dash."""
    snr = number(event.signal.snr, ".1f") if event.trust.verdict is Verdict.FOUND else event.trust.verdict
    found = "+".join(event.modes_found) or _NOTHING
    if event.ambiguous_modes:
        found += ", and more"
    remnant = [cell or _NOTHING for cell in phrases.remnant_cells(event.quoted_remnant)]
    deviations = event.kerr_220.test.parameters if event.kerr_220 else {}
    worst = event.worst_kerr
    p_value = number(worst.calibration.over_tests.value, ".2g") if worst and worst.calibration else _NOTHING
    delta_f = deviations.get(DEVIATIONS[0].name)
    kerr = [delta_f.text() if delta_f and delta_f.is_measured else _NOTHING, _verdict(worst), p_value]
    law = event.area_law
    area = number(law.significance, ".1f") if law and law.is_test and law.after.is_measured else _NOTHING
    return [snr, found, *remnant, *kerr, area, str(len(event.warning_codes))]


def _verdict(kerr: KerrFinding | None) -> Agreement:
    return kerr.verdict if kerr else Agreement.UNTESTED


def _named(names: list[str]) -> str:
    return listed(names) if len(names) <= _MOST_NAMED else phrases.counted(len(names), "event")
