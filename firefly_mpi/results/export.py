"""Results in other packages' forms: CSV, ArviZ and bilby."""

import csv
import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib import import_module
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi.errors import InputError
from firefly_mpi.results.record import Record
from firefly_mpi.version import VERSION

FORMATS = {"csv": ".csv", "arviz": ".nc", "bilby": ".json"}


def _library(name: str) -> Any:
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
    frame = _library("pandas").DataFrame(result.posterior | result.derived)
    frame.attrs["units"] = {name: result.quantities[name].unit for name in frame.columns}
    return frame


def to_arviz(result: Record) -> Any:
    """One chain. ln L is of all the data at once, not pointwise, so it goes with the sample statistics."""
    arviz = _library("arviz")
    columns = {name: values[None] for name, values in (result.posterior | result.derived).items()}
    groups = {"sample_stats": {"total_log_likelihood": columns.pop("log_likelihood")}, "posterior": columns}
    data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
    described = {"inference_library": "firefly-mpi", "inference_library_version": VERSION}
    texts = {"config": json.dumps(result.config), "warnings": json.dumps(result.warnings)}
    data["posterior"].attrs.update(described | result.evidence | texts)
    return data


def to_bilby(result: Record) -> Any:
    """The priors are in `meta_data`, as the configuration: bilby has no form for most of those on amplitudes."""
    bilby, posterior = _library("bilby"), to_dataframe(result)
    return bilby.core.result.Result(
        label="firefly",
        outdir=str(result.path.parent if result.path else "."),
        sampler="firefly-mpi",
        search_parameter_keys=result.parameters,
        fixed_parameter_keys=[name for name in result.posterior if name not in (*result.parameters, "log_likelihood")],
        constraint_parameter_keys=[],
        priors=bilby.core.prior.PriorDict(),
        sampler_kwargs=result.config["sampler"],
        injection_parameters={name: value for name, value in result.truth.items() if name in posterior} or None,
        meta_data={
            "firefly_mpi": {"config": result.config, "diagnostics": result.diagnostics, "warnings": result.warnings}
        },
        posterior=posterior,
        samples=posterior[result.parameters].to_numpy(),
        log_evidence=result.evidence["ln_evidence"],
        log_evidence_err=result.evidence["ln_evidence_error"],
        log_noise_evidence=result.evidence["ln_noise_evidence"],
        log_bayes_factor=result.evidence["ln_bayes_factor"],
        sampling_time=sum(result.timings.values()),
        parameter_labels=result.parameters,
        parameter_labels_with_unit=result.parameters,
    )


def _check_ending(path: Path) -> None:
    if path.suffix not in FORMATS.values():
        raise InputError(f"{path}: the ending chooses the format. Use .csv, .nc for ArviZ, or .json for bilby.")


def export_members(
    places: Mapping[str, Mapping[str, Any]], read: Callable[[str], Record], path: Path, overwrite: bool
) -> list[Path]:
    """`places` has each member's coordinates, by its name. One member is in memory at a time."""
    _check_ending(path)
    if not places:
        raise InputError("no member of this study is done, so there is nothing to export. Launch it again.")
    paths = [path] if path.suffix == ".csv" else [path.with_stem(f"{path.stem}_{name}") for name in places]
    for each in paths:
        files.refuse_to_replace(each, overwrite)
    if path.suffix != ".csv":
        for name, each in zip(places, paths, strict=True):
            export(read(name), each, overwrite)
        return paths
    names = list(dict.fromkeys(key for record in map(read, places) for key in record.posterior | record.derived))

    def rows() -> Iterator[list[Any]]:
        for member, place in places.items():
            record = read(member)
            columns = record.posterior | record.derived
            cells = [columns[name].tolist() if name in columns else repeat("") for name in names]
            yield from ([member, *place.values(), *row] for row in zip(*cells, strict=False))

    write_csv(path, ["member", *next(iter(places.values())), *names], rows())
    return paths


def export(result: Record, path: Path, overwrite: bool) -> None:
    _check_ending(path)
    files.refuse_to_replace(path, overwrite)
    if path.suffix == ".csv":
        columns = result.posterior | result.derived
        write_csv(path, list(columns), (row.tolist() for row in np.column_stack(list(columns.values()))))
        return
    with files.replacing(path) as partial:
        if path.suffix == ".nc":
            _library("h5netcdf")
            to_arviz(result).to_netcdf(str(partial))
        else:
            described = to_bilby(result)._get_save_data_dictionary()
            described |= {"posterior": described["posterior"], "priors": described["priors"]._get_json_dict()}
            partial.write_text(json.dumps(described, cls=_library("bilby").core.utils.BilbyJsonEncoder))
