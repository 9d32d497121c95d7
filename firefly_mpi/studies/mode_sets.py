"""Sets of modes as users write them: "220,221", and "s1,s2" for two free sinusoids."""

import re
from collections.abc import Sequence

from firefly_mpi.config.settings import Config
from firefly_mpi.config.variants import Changes, with_modes
from firefly_mpi.errors import InputError, option
from firefly_mpi.physics.modes import Mode, free_sinusoids, parse_mode, split_modes
from firefly_mpi.results.study import Row

ModeSet = Sequence[str | int] | str | int


def mode_labels(modes: ModeSet) -> list[str]:
    """The usual labels, with the Kerr modes first."""
    if isinstance(modes, str | int):
        modes = split_modes(str(modes))
    sinusoids = [mode for mode in modes if re.fullmatch(r"s\d+", str(mode))]
    if sorted(sinusoids) != sorted(mode.label for mode in free_sinusoids(len(sinusoids))):
        raise InputError(f"{option('modes')}: free sinusoids are numbered from s1, as in s1,s2.")
    try:
        return [parse_mode(mode).label for mode in modes if mode not in sinusoids] + sorted(map(str, sinusoids))
    except ValueError as error:
        raise InputError(f"{option('modes')}: {error}.") from None


def labels_of(row: Row) -> list[str]:
    """Of a scan's member. One that has only the configuration's own sinusoids is known by the first."""
    return ["s1"] if row["modes"] == "sinusoids" else row["modes"].split("+")


def modes_named(labels: Sequence[str]) -> list[Mode]:
    """The components of a whole set, from their usual labels."""
    sinusoids = {mode.label: mode for mode in free_sinusoids(len(labels))}
    return [sinusoids.get(label) or parse_mode(label) for label in labels]


def count_sinusoids(labels: Sequence[str]) -> int:
    """How many components of a set are free sinusoids."""
    return len(labels) - len(_of_remnant(labels))


def _of_remnant(labels: Sequence[str]) -> list[str]:
    return [mode.label for mode in modes_named(labels) if mode.parents]


def changes_for(config: Config, labels: Sequence[str], names_sinusoids: bool) -> Changes:
    """Unless some set of the study `names_sinusoids`, every set has those of the configuration."""
    sinusoids = count_sinusoids(labels) if names_sinusoids else None
    return with_modes(config, _of_remnant(labels), sinusoids)


def changes_for_each(config: Config, sets: Sequence[Sequence[str]]) -> list[Changes]:
    """For sets that are compared with each other."""
    names_sinusoids = any(map(count_sinusoids, sets))
    return [changes_for(config, labels, names_sinusoids) for labels in sets]


def with_all(sets: Sequence[Sequence[str]]) -> Changes:
    """The model that has every set's modes, so that [prior] may speak of any of them."""
    labels = list(dict.fromkeys(label for each in sets for label in each))
    changes: Changes = {"model.modes": _of_remnant(labels)}
    if sinusoids := count_sinusoids(labels):
        changes["model.sinusoids"] = sinusoids
    return changes
