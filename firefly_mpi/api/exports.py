"""Results for pandas, ArviZ and bilby, and their export to files."""

import json
from collections.abc import Callable, Iterator, Mapping
from importlib import import_module
from itertools import repeat
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.spreadsheets import write_csv
from firefly_mpi._util.streams import stream
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import InputError
from firefly_mpi.physics.parameters import AMPLITUDE, Parameter
from firefly_mpi.pipeline.priors import parameter_prior, ringdown_amplitude_prior
from firefly_mpi.results.record import Record
from firefly_mpi.version import VERSION

FORMATS = {"csv": ".csv", "arviz": ".nc", "bilby": ".json"}
_PRIOR_DRAWS = 100_000
_PRIOR_BINS = 50


def library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"this format needs {name}. Run `pip install {name}`, or export CSV.") from None
    except OSError as error:
        raise InputError(
            f"{name} cannot start: {error}. Set XDG_CACHE_HOME to a folder that you can write, or export CSV."
        ) from None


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


def _prior_draws(result: Record) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Of the free parameters, and their weights. A prior from Python gives none: the file does not hold it."""
    try:
        config = Config(**result.config)
        parameters, amplitudes = parameter_prior(config), ringdown_amplitude_prior(config)
    except InputError:
        return {}, None
    rng = stream(0, "prior")
    drawn, ln_weights = amplitudes.from_unit_cube(rng.random((_PRIOR_DRAWS, len(amplitudes.widths))))
    theta = parameters.named(parameters.transform(rng.random((_PRIOR_DRAWS, len(parameters.names)))))
    return theta | config.model.build(config.data).amplitudes.describe(drawn), np.exp(ln_weights - ln_weights.max())


def _marginal_prior(priors: Any, draws: np.ndarray, weights: np.ndarray | None, **described: str) -> Any:
    """bilby has no form for most of our priors, so each gets the histogram of its draws, unless that is flat."""
    density, edges = np.histogram(draws, _PRIOR_BINS, weights=weights, density=True)
    if np.ptp(density) < 0.2 * density.mean():
        return priors.Uniform(
            *(float(f"{end:.4g}") if abs(end) > 1e-3 * np.ptp(edges) else 0.0 for end in edges[[0, -1]]), **described
        )
    nodes = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
    return priors.Interped(nodes, np.pad(density, 1, mode="edge"), **described)


def to_bilby(result: Record) -> Any:
    """bilby prints two decimals, so amplitudes also get columns in a power of ten, and those are what it shows."""
    bilby = library("bilby")
    posterior = to_dataframe(result)
    draws, weights = _prior_draws(result)
    priors = bilby.core.prior.PriorDict()
    shown, labels, with_units = [], [], []
    amplitudes = [name for name in result.parameters if result.quantities[name].family == AMPLITUDE.name]
    exponent = int(np.floor(np.log10(np.median(posterior[amplitudes[0]])))) if amplitudes else 0
    truth = {name: value for name, value in result.truth.items() if name in posterior}
    for name in result.parameters:
        quantity = result.quantities[name]
        label = f"${quantity.symbol}$" if quantity.symbol else name
        versions = [(name, 1.0, unit_of(quantity).replace("☉", r"$_\odot$"))]
        if name in amplitudes and exponent < -1:
            versions.append((f"{name}_in_1e{exponent}".replace("-", "m"), 10.0**exponent, f"$10^{{{exponent}}}$"))
        for key, scale, unit in versions:
            posterior[key] = posterior[name] / scale
            if name in truth:
                truth[key] = truth[name] / scale
            if name in draws:
                described = {"name": key, "latex_label": label, "unit": unit}
                priors[key] = _marginal_prior(bilby.core.prior, draws[name] / scale, weights, **described)
        key, _, unit = versions[-1]
        shown.append(key)
        labels.append(label)
        with_units.append(f"{label} [{unit}]" if unit else label)
    return bilby.core.result.Result(
        label="firefly",
        outdir=str(result.path.parent if result.path else "."),
        sampler="firefly-mpi",
        search_parameter_keys=shown,
        fixed_parameter_keys=[name for name in result.posterior if name not in (*result.parameters, "log_likelihood")],
        constraint_parameter_keys=[],
        priors=priors,
        sampler_kwargs=result.config["sampler"],
        injection_parameters=truth or None,
        meta_data={
            "firefly_mpi": {"config": result.config, "diagnostics": result.diagnostics, "warnings": result.warnings}
        },
        posterior=posterior,
        samples=posterior[shown].to_numpy(),
        log_evidence=result.evidence["ln_evidence"],
        log_evidence_err=result.evidence["ln_evidence_error"],
        log_noise_evidence=result.evidence["ln_noise_evidence"],
        log_bayes_factor=result.evidence["ln_bayes_factor"],
        sampling_time=sum(result.timings.values()),
        parameter_labels=labels,
        parameter_labels_with_unit=with_units,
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
    paths = [path]
    if path.suffix != ".csv":
        paths = [path.with_stem(f"{path.stem}_{name}") for name in places]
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
            library("h5netcdf")
            to_arviz(result).to_netcdf(str(partial))
        else:
            described = to_bilby(result)._get_save_data_dictionary()
            described |= {"posterior": described["posterior"], "priors": described["priors"]._get_json_dict()}
            partial.write_text(json.dumps(described, cls=library("bilby").core.utils.BilbyJsonEncoder))
