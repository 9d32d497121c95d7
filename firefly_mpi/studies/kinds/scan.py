"""A scan: one analysis for each start and each set of modes."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from pathlib import Path
from typing import Any

from firefly_mpi._util.display import Drawing, Table, with_error
from firefly_mpi.completion.completing import load_config
from firefly_mpi.config.settings import Config
from firefly_mpi.config.variants import with_modes
from firefly_mpi.errors import Caution, InputError, check_type, option
from firefly_mpi.physics.modes import parse_mode
from firefly_mpi.results.study import SCAN_FAMILY, Row, StudyRecord, has_samples, is_same_data
from firefly_mpi.studies.kinds import Conclusion, Kind, Option, listed, members_table
from firefly_mpi.studies.plans import (
    Member,
    NamedSet,
    Plan,
    changes_for_each,
    check_count,
    labels_of,
    mode_labels,
    with_all,
)


class Scan(Kind):
    """Analyse from many start times, with one or more sets of modes.

    \b
      firefly-mpi scan run.toml --starts 0:30:2 --modes 220 --modes 220,221
    """

    name = "scan"
    family = SCAN_FAMILY
    title = "Scan over start times"
    options = (
        Option(("--starts",), "10,15,20 or FIRST:LAST:STEP, in the unit of segment.start.", metavar="LIST"),
        Option(("--modes",), "A set of modes, as 220,221. Repeat it for several sets.", metavar="SET", multiple=True),
    )
    coordinates = ("start", "modes")
    varied_keys = ("segment.start", "model.modes")

    def plan(self, config: Config, starts: Sequence[float], modes: Sequence[Sequence[str | int]] = ()) -> Plan:
        """Each member is what `run` would give at that start. An injection stays where the configuration puts it."""
        check_type(starts, Iterable, "starts", "a list of numbers")
        check_type(modes, Iterable, "modes", "a list of sets of modes")
        sets = [mode_labels(each) for each in modes] or [[*config.model.modes, *config.model.own_components]]
        starts = [float(start) + 0.0 for start in starts]  # The sum turns −0 into 0.
        check_count(len(starts) * len(sets), 1, "starts")
        if len(set(starts)) < len(starts) or not all(map(math.isfinite, starts)):
            raise InputError(f"{option('starts')}: a start is repeated, or is not finite. List each once.")
        if len({frozenset(each) for each in sets}) < len(sets):
            raise InputError(f"{option('modes')}: a set of modes is repeated. List each once.")
        if config.injection and config.injection.kind == "modes" and config.injection.start is None:
            config = config.replace({"injection.start": config.segment.start})
        changes = changes_for_each(config, sets)
        members = []
        for start in starts:
            for labels, of_modes in zip(sets, changes, strict=True):
                label = "+".join(labels) or "sinusoids"
                place = {"start": start, "modes": label}
                members.append(Member(f"start_{start:.15g}_modes_{label}", place, {"segment.start": start} | of_modes))
        return Plan(self.name, config, members, {})

    def plan_from_command(self, path: Path | None, changes: Mapping[str, Any], options: dict[str, Any]) -> Plan:
        if options["starts"] is None and not options["modes"]:
            raise InputError("give --starts, or --modes, or both. See `firefly-mpi scan --help`.")
        sets = [mode_labels(each) for each in options["modes"]]
        if sets:
            changes = {**changes, **with_all(sets)}
        config = load_config(path, changes)
        starts = [config.segment.start] if options["starts"] is None else parse_starts(options["starts"])
        return self.plan(config, starts, sets)

    def matches(self, coordinate: str, value: Any, wanted: Any) -> bool:
        if coordinate == "start":
            return math.isclose(value, wanted, rel_tol=1e-12)
        return value == wanted or set(value.split("+")) == set(mode_labels(wanted))

    def ordered(self, rows: list[Row]) -> list[Row]:
        """Starts stay in the order of their launches, and so do sets of modes, of which the first is the baseline."""

        def places(key: str) -> dict[Any, int]:
            distinct = dict.fromkeys(row[key] for row in rows)
            return {value: place for place, value in enumerate(distinct)}

        starts, sets = map(places, self.coordinates)
        return sorted(rows, key=lambda row: (starts[row["start"]], sets[row["modes"]]))

    def reweighted(self, config: Config, members: list[Member]) -> list[Member]:
        def changes(own: dict[str, Any]) -> dict[str, Any]:
            return own | with_modes(config, own["model.modes"], own.get("model.sinusoids"), own.get("model.components"))

        return [replace(member, changes=changes(member.changes)) for member in members]

    def conclude(self, rows: list[Row]) -> Conclusion:
        done = [row for row in rows if row["status"] == "done"]
        return Conclusion(
            warnings=[*_add_bayes_factors(done, rows[0]["modes"]), *_coinciding_starts(done), *_lone_overtones(done)]
        )

    def tables(self, study: StudyRecord) -> dict[str, Table]:
        def against_first(row: Row) -> str:
            if "ln_bayes_factor_modes" not in row:
                return ""
            return with_error(row["ln_bayes_factor_modes"], row["ln_bayes_factor_modes_error"])

        more = {f"ln B against {study.rows[0]['modes']}": against_first}
        return members_table(study, self.coordinates, more if any(map(against_first, study.rows)) else None)

    def figures(self, study: StudyRecord) -> Iterator[Drawing]:
        import firefly_mpi.plot as plot

        is_injected = "injection" in study.config
        if has_samples(study) and all("final_mass_median" in row and "final_spin_median" in row for row in study.done):
            caption = "The 90% region of mass and spin, for up to twelve starts."
            caption += " A cross marks the injected remnant." if is_injected else ""
            yield Drawing("remnant", caption, lambda: plot.remnant(study))
        caption = "Each amplitude's median and 90% interval."
        caption += " Dashed lines are injected values, where they are known." if is_injected else ""
        yield Drawing("amplitudes", caption, lambda: plot.amplitudes(study))
        caption = (
            "Each Bayes factor compares two hypotheses about one segment. Evidences of different starts do not compare."
        )
        yield Drawing("bayes_factors", caption, lambda: plot.scan(study))


def parse_starts(text: str) -> list[float]:
    """From a list such as 10,12.5,20, whose entries may be ranges FIRST:LAST:STEP that include their ends."""
    starts: list[Decimal] = []
    for entry in text.strip("[]").replace(",", " ").split():
        try:
            numbers = [Decimal(part) for part in entry.split(":")]
        except InvalidOperation:
            numbers = []
        is_finite = len(numbers) == 3 and all(number.is_finite() for number in numbers)
        if is_finite and numbers[2] > 0 and numbers[1] >= numbers[0]:
            first, last, step = numbers
            count = int((last - first) / step) + 1
            check_count(count, 1, "starts")
            starts += [first + index * step for index in range(count)]
        elif len(numbers) == 1:
            starts += numbers
        else:
            raise InputError(
                f"--starts: {entry!r} is not understood. Write a list, 10,15,20, or FIRST:LAST:STEP, 0:30:2."
            )
    return [float(start) for start in starts]


def _add_bayes_factors(done: list[Row], first_modes: str) -> Iterator[Caution]:
    """Against the first set of modes, at equal data only."""
    baselines = {row["start"]: row for row in done if row["modes"] == first_modes}
    without = []
    for row in done:
        if row["modes"] == first_modes:
            continue
        baseline = baselines.get(row["start"])
        if baseline and is_same_data(row, baseline):
            row["ln_bayes_factor_modes"] = row["ln_evidence"] - baseline["ln_evidence"]
            row["ln_bayes_factor_modes_error"] = math.hypot(row["ln_evidence_error"], baseline["ln_evidence_error"])
        else:
            without.append(row["member"])
    if without:
        yield Caution(
            "no-baseline",
            f"These members have no Bayes factor, as {first_modes} has no result on the same data: {listed(without)}. "
            f"Launch the scan with {first_modes} at their starts.",
        )


def _lone_overtones(done: list[Row]) -> Iterator[Caution]:
    """`modes=[220, 221]` is two sets of one mode each, which is seldom what is meant."""
    for modes, row in {row["modes"]: row for row in done}.items():
        named = NamedSet.of(labels_of(row))
        if len(named.labels) > 1 or not named.modes:
            continue
        (ell, m, overtone), *other_parents = parse_mode(named.modes[0]).parents
        if overtone > 0 and not other_parents:
            text = (
                f"One set of modes is the overtone {modes} alone. For it together with its fundamental, write "
                f"[[{ell}{m}0, {modes}]] in Python, or --modes {ell}{m}0,{modes}."
            )
            yield Caution("overtone-alone", text, modes)


def _coinciding_starts(done: list[Row]) -> Iterator[Caution]:
    """Mark the starts that fall on the same sample as an earlier one."""
    starts_by_data: dict[tuple[float, ...], list[float]] = defaultdict(list)
    for row in done:
        first_samples = tuple(round(time, 9) for key, time in row.items() if key.startswith("actual_start_"))
        starts = starts_by_data[first_samples]
        if row["start"] not in starts:
            starts.append(row["start"])
        if row["start"] != starts[0]:
            row["same_samples_as_start"] = starts[0]
    groups = [" = ".join(f"{start:g}" for start in starts) for starts in starts_by_data.values() if len(starts) > 1]
    if groups:
        yield Caution(
            "same-sample",
            f"Some starts fall on the same sample, so they analyse the same data: {listed(groups)}. "
            "Take steps of at least one sample, or raise the sampling rate.",
        )
