"""What a study consists of: members, each a small change to one configuration."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from firefly_mpi._util.arguments import check_type
from firefly_mpi._util.streams import stream
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import InputError, option

MAX_MEMBERS = 100_000


@dataclass(frozen=True)
class Member:
    """`name` is its folder, and `coordinates` its place in the study's table."""

    name: str
    coordinates: dict[str, Any]
    changes: dict[str, Any]


@dataclass(frozen=True)
class Plan:
    """`kind` is the name of its Kind. `options` are what, beside the configuration, fixes its members."""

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
    """`what` is the name of the option that sets it."""
    check_type(count, Integral, what, "a whole number")
    if not least <= count <= MAX_MEMBERS:
        raise InputError(f"{option(what)}: this makes {count} members. A study can have {least} to {MAX_MEMBERS}.")


def member_seed(config: Config, purpose: str, number: int) -> int:
    return int(stream(config.seed, purpose, number).integers(2**48))
