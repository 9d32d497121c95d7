"""result.h5. docs/result-format.md describes it; every released version of it must keep opening."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi import files
from firefly_mpi.data.segments import Dataset, Segment
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.detectors import FixedResponse, Interferometer
from firefly_mpi.results.result import Result
from firefly_mpi.text import reading
from firefly_mpi.version import VERSION

FORMAT_VERSION = 2
FILE_NAME, STUDY_NAME, PLAN_NAME, COMPARISON_NAME = "result.h5", "study.h5", "plan.json", "comparison.h5"
_SEGMENT_ATTRIBUTES = ("interval", "first_sample", "requested_start", "actual_start", "lag", "band_share")


def header(kind: str) -> dict[str, Any]:
    """The root attributes of every file that this package writes."""
    return {"format_version": FORMAT_VERSION, "package_version": VERSION, "kind": kind}


def to_tree(result: Result) -> hdf5.Tree:
    dataset, tree = result._dataset, hdf5.Tree(dict(result._arrays))
    tree.attributes = {
        "": header("run")
        | {
            "config": json.dumps(result.config),
            "seed": result.config["seed"],
            "checksums": json.dumps(dataset.checksums),
        },
        "posterior": {"parameters": json.dumps(result.parameters), "columns": json.dumps(list(result.posterior))},
        "derived": {"columns": json.dumps(list(result.derived))},
        "evidence": result.evidence,
        "auxiliary": {"sampling": json.dumps(result._sampling)},
        "data": {
            "detectors": json.dumps(list(dataset.segments)),
            "data_id": dataset.data_id,
            "unfiltered": json.dumps(list(dataset.unfiltered)),
            "warnings": json.dumps([(warning.code, warning) for warning in dataset.warnings]),
            "provenance": json.dumps(dataset.provenance),
        },
        "data/injection": result.truth,
        "diagnostics": result.diagnostics | {"warnings": json.dumps(result.warnings)},
        "diagnostics/timings": result.timings,
    }
    tree.add("posterior", result.posterior)
    tree.add("derived", result.derived)
    tree.add("auxiliary/posterior", result.auxiliary)
    for name, segment in dataset.segments.items():
        _add_segment(tree, f"data/{name}", segment)
        if name in dataset.off_source:
            variance, samples = dataset.off_source[name]
            tree.attributes[f"data/{name}"] |= {"off_source_variance": variance, "off_source_samples": samples}
    for stage, segments in dataset.unfiltered.items():
        for name, segment in segments.items():
            _add_segment(tree, f"data/{name}/{stage}", segment)
    return tree


def _add_segment(tree: hdf5.Tree, group: str, segment: Segment) -> None:
    tree.add(group, {"strain": segment.strain, "acf": segment.acf})
    if segment.acf_remainder is not None:
        tree.add(group, {"acf_remainder": segment.acf_remainder})
    tree.attributes[group] = {key: getattr(segment, key) for key in _SEGMENT_ATTRIBUTES} | vars(segment.response)


def _segment(tree: hdf5.Tree, group: str) -> Segment:
    attributes = tree.attributes[group]
    kind = Interferometer if "tensor" in attributes else FixedResponse
    response = kind(*(attributes[each.name] for each in fields(kind)))
    described: dict[str, Any] = tree.group(group) | {key: attributes[key] for key in _SEGMENT_ATTRIBUTES}
    return Segment(response=response, **described)


def _dataset(tree: hdf5.Tree) -> Dataset:
    described = tree.attributes["data"]
    groups = {name: f"data/{name}" for name in json.loads(described["detectors"])}
    off_source = {
        name: (tree.attributes[group]["off_source_variance"], tree.attributes[group]["off_source_samples"])
        for name, group in groups.items()
        if "off_source_variance" in tree.attributes[group]
    }
    unfiltered = {
        stage: {name: _segment(tree, f"{group}/{stage}") for name, group in groups.items()}
        for stage in json.loads(described.get("unfiltered", "[]"))
    }
    return Dataset(
        segments={name: _segment(tree, group) for name, group in groups.items()},
        checksums=json.loads(tree.attributes[""]["checksums"]),
        truth=tree.attributes["data/injection"],
        off_source=off_source,
        unfiltered=unfiltered,
        warnings=tuple(Caution(*pair) for pair in json.loads(described.get("warnings", "[]"))),
        provenance=json.loads(described.get("provenance", "{}")),
    )


def from_tree(tree: hdf5.Tree, path: Path | None) -> Result:
    def columns(group: str) -> dict[str, np.ndarray]:
        return {name: tree.datasets[f"{group}/{name}"] for name in json.loads(tree.attributes[group]["columns"])}

    diagnostics, dataset = dict(tree.attributes["diagnostics"]), _dataset(tree)
    warnings, auxiliary = json.loads(diagnostics.pop("warnings")), tree.group("auxiliary/posterior")
    return Result(
        posterior=columns("posterior"),
        derived=columns("derived"),
        auxiliary={name: auxiliary[name] for name in columns("posterior") if name in auxiliary},
        evidence=tree.attributes["evidence"],
        diagnostics=diagnostics,
        warnings=warnings,
        truth=dataset.truth,
        config=json.loads(tree.attributes[""]["config"]),
        timings=tree.attributes["diagnostics/timings"],
        _names=json.loads(tree.attributes["posterior"]["parameters"]),
        _dataset=dataset,
        _sampling=json.loads(tree.attributes["auxiliary"]["sampling"]),
        _arrays={
            key: array
            for key, array in tree.datasets.items()
            if key.startswith(("auxiliary/points/", "auxiliary/nested/"))
        },
        path=path,
    )


def locate(path: str | os.PathLike[str]) -> Path:
    """The file itself, or the one that an output folder holds."""
    path = Path(path)
    inside = [path / name for name in (FILE_NAME, STUDY_NAME, COMPARISON_NAME)]
    return next(filter(Path.exists, inside), inside[0]) if path.is_dir() else path


@contextmanager
def opened(path: Path, *kinds: str) -> Iterator[Any]:
    """An open file of this package's, of one of these kinds."""
    with reading(path), h5py.File(path, "r", locking=False) as file:
        version, kind = file.attrs.get("format_version"), kind_of(file)
        if not isinstance(version, np.integer) or not kind:
            raise InputError(f"{path} is not a file of firefly-mpi. Give a {FILE_NAME}, or its folder.")
        if version > FORMAT_VERSION:
            raise InputError(f"{path} has format {version}, from a later firefly-mpi. Upgrade to open it.")
        if kinds and kind not in kinds:
            raise InputError(f"{path} holds a {kind}, where a {kinds[0]} is needed. A study's runs are in members/.")
        try:
            yield file
        except (KeyError, json.JSONDecodeError, RuntimeError) as error:
            raise InputError(f"{path} is incomplete or damaged ({error}). Copy it again, or repeat the run.") from None


def kind_of(file: Any) -> str:
    kind = file.attrs.get("kind", b"")
    return kind.decode() if isinstance(kind, bytes) else ""


def load_result(path: str | os.PathLike[str]) -> Result:
    """Open a result file, or the one in an output folder. Nothing in it is ever unpickled or run."""
    path = locate(path)
    with opened(path, "run") as file:
        return from_tree(hdf5.read(file), path)


def refuse_other_kinds(path: Path) -> None:
    """A folder holds one run, study or comparison: their reports would overwrite each other."""
    own = (STUDY_NAME, PLAN_NAME) if path.name == STUDY_NAME else (path.name,)
    for name in (FILE_NAME, STUDY_NAME, PLAN_NAME, COMPARISON_NAME):
        if name not in own and path.with_name(name).exists():
            raise InputError(f"{path.parent} holds {name}, the work of another command. Choose another folder.")


def save(result: Result, path: Path, overwrite: bool) -> None:
    files.refuse_to_replace(path, overwrite)
    hdf5.write(Pool(), path, to_tree(result))
