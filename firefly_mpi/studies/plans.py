"""What a study consists of: members, each a small change to one configuration."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from typing import Any

from firefly_mpi.config import Config, injected_noise
from firefly_mpi.errors import InputError
from firefly_mpi.physics.modes import parse_mode
from firefly_mpi.streams import stream

MAX_MEMBERS = 100_000


@dataclass(frozen=True)
class Member:
    """`name` is its folder, and `coordinates` its place in the study's table."""

    name: str
    coordinates: dict[str, Any]
    changes: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """`kind` is "scan", "trials" or "calibration". `options` are what, beside the configuration, fixes its members."""

    kind: str
    config: Config
    members: list[Member]
    options: dict[str, Any]

    def config_of(self, member: Member) -> Config:
        try:
            return self.config.replace(member.changes)
        except InputError as error:
            raise InputError(f"in member {member.name}: {error}") from None


def check_count(count: int, least: int, what: str) -> None:
    if not least <= count <= MAX_MEMBERS:
        raise InputError(f"{what}: this makes {count} members. A study can have {least} to {MAX_MEMBERS}.")


def member_seed(config: Config, purpose: str, number: int) -> int:
    return int(stream(config.seed, purpose, number).integers(2**48))


def parse_starts(text: str) -> list[float]:
    """From a list such as 10,12.5,20, whose entries may be ranges FIRST:LAST:STEP that include their ends."""
    starts: list[Decimal] = []
    for entry in text.strip("[]").replace(",", " ").split():
        try:
            numbers = [Decimal(part) for part in entry.split(":")]
        except InvalidOperation:
            numbers = []
        is_range = (
            len(numbers) == 3 and all(n.is_finite() for n in numbers) and numbers[2] > 0 and numbers[1] >= numbers[0]
        )
        if not (is_range or len(numbers) == 1):
            raise InputError(
                f"--starts: {entry!r} is not understood. Write a list, 10,15,20, or FIRST:LAST:STEP, 0:30:2."
            )
        count = int((numbers[1] - numbers[0]) / numbers[2]) + 1 if is_range else 1
        check_count(count, 1, "--starts")
        starts += [numbers[0] + index * numbers[-1] for index in range(count)] if is_range else numbers
    return [float(start) for start in starts]


def mode_labels(modes: Sequence[str | int]) -> list[str]:
    try:
        return [parse_mode(mode).label for mode in ([modes] if isinstance(modes, str | int) else modes)]
    except ValueError as error:
        raise InputError(f"--modes: {error}.") from None


def scan_plan(config: Config, starts: Sequence[float], mode_sets: Sequence[Sequence[str | int]] = ()) -> Plan:
    """Each member is what `run` would give at that start. An injection stays where the configuration puts it."""
    sets = [mode_labels(modes) for modes in mode_sets] or [config.model.modes]
    starts = [float(start) + 0.0 for start in starts]
    check_count(len(starts) * len(sets), 1, "--starts")
    if len(set(starts)) < len(starts) or not all(map(math.isfinite, starts)):
        raise InputError("--starts: a start is repeated, or is not finite. List each once.")
    if len({frozenset(modes) for modes in sets}) < len(sets):
        raise InputError("--modes: a set of modes is repeated. List each once.")
    if config.injection and config.injection.kind == "modes" and config.injection.start is None:
        config = config.replace({"injection.start": config.segment.start})
    members = []
    for start in starts:
        for modes in sets:
            label = "+".join(modes) or "sinusoids"
            left_out = set(config.model.modes) - set(modes)
            unused = {f"prior.{key}": None for key in config.prior if key.rpartition("_")[2] in left_out}
            changes = {"segment.start": start, "model.modes": modes} | unused
            members.append(Member(f"start_{start:.15g}_modes_{label}", {"start": start, "modes": label}, changes))
    return Plan("scan", config, members, {})


def trials_plan(config: Config, count: int, fresh_noise: bool) -> Plan:
    check_count(count, 2, "--count")
    if fresh_noise and not (config.injection and injected_noise(config) == "gaussian"):
        raise InputError(
            '--fresh-noise: only simulated noise can be drawn afresh. Use an [injection] with noise = "gaussian".'
        )
    if config.injection and config.injection.seed is None:
        config = config.replace({"injection.seed": config.seed})
    members = []
    for number in range(1, count + 1):
        seed = member_seed(config, "trial", number)
        changes = {"seed": seed} | ({"injection.seed": seed} if fresh_noise else {})
        members.append(Member(f"trial_{number}", {"trial": number}, changes))
    return Plan("trials", config, members, {"fresh_noise": fresh_noise})
