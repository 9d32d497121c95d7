"""Results as CSV, for pandas and for ArviZ."""

import csv
import json
from collections.abc import Iterable, Sequence
from importlib import import_module
from pathlib import Path
from typing import Any

from firefly_mpi._util import files
from firefly_mpi.errors import InputError
from firefly_mpi.physics.parameters import AMPLITUDE, Parameter
from firefly_mpi.results.record import Record
from firefly_mpi.version import VERSION

FORMATS = {"csv": ".csv", "arviz": ".nc", "bilby": ".json"}


def library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"this format needs {name}. Run `pip install {name}`, or export CSV.") from None
    except OSError as error:
        raise InputError(
            f"{name} cannot start: {error}. Set XDG_CACHE_HOME to a folder that you can write, or export CSV."
        ) from None


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with files.replacing(path) as partial, open(partial, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_as_text, header))
        writer.writerows(map(_as_text, row) for row in rows)


def to_dataframe(result: Record) -> Any:
    frame = library("pandas").DataFrame(result.posterior | result.derived)
    frame.attrs["units"] = {name: unit_of(result.quantities[name]) for name in frame.columns}
    return frame


def to_arviz(result: Record) -> Any:
    """One chain. ln L is of all the data at once, not pointwise, so it goes with the sample statistics."""
    arviz = library("arviz")
    columns = {name: values[None] for name, values in (result.posterior | result.derived).items()}
    groups = {"sample_stats": {"total_log_likelihood": columns.pop("log_likelihood")}, "posterior": columns}
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    described = {"inferencelibrary": "firefly-mpi", "inferencelibrary_version": VERSION}
    texts = {"config": json.dumps(result.config), "warnings": json.dumps(result.warnings)}
    data["posterior"].attrs.update(described | result.evidence | texts)
    for name in columns:
        data["posterior"][name].attrs["units"] = unit_of(result.quantities[name])
    return data


def unit_of(quantity: Parameter) -> str:
    return "strain" if quantity.family == AMPLITUDE.name else quantity.unit
