"""The table of members that most kinds of study show."""

from collections.abc import Callable, Mapping, Sequence

from firefly_mpi._util.tables import Table, formatted, with_error
from firefly_mpi.results.study import Row, StudyRecord

_PARAMETERS_SHOWN = 2


def interval(row: Row, name: str) -> str:
    """A parameter's median and 90% interval."""
    if f"{name}_median" not in row:
        return ""
    keys = ("median", "q05", "q95")
    return "{} [{}, {}]".format(*formatted({key: row[f"{name}_{key}"] for key in keys}, keys))


def members_table(
    study: StudyRecord, coordinates: Sequence[str], more: Mapping[str, Callable[[Row], str]] | None = None
) -> dict[str, Table]:
    """`more` holds further columns: for each heading, what a finished member shows there."""
    names = list(study.quantities)[:_PARAMETERS_SHOWN]
    more = more or {}
    table = [[*coordinates, *names, "ln Z", "ln B against noise", *more]]
    for row in study.rows:
        cells = [f"{row[key]:g}" if isinstance(row[key], float) else str(row[key]) for key in coordinates]
        if row["status"] == "done":
            cells += [interval(row, name) for name in names]
            cells += [with_error(row["ln_evidence"], row["ln_evidence_error"]), f"{row['ln_bayes_factor']:.2f}"]
            cells += [cell(row) for cell in more.values()]
        else:
            cells.append(row["status"])
        table.append(cells + [""] * (len(table[0]) - len(cells)))
    return {"Members: median [5%, 95%]": table}


def listed(names: Sequence[str], most: int = 12) -> str:
    """For a warning that names members."""
    if len(names) <= most:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more, named in study.csv"
