"""result.h5. docs/result-format.md describes it; every released version of it must keep opening."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi.data.segments import Dataset, Segment
from firefly_mpi.errors import InputError, PathLike
from firefly_mpi.parallel import hdf5
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.physics.responses import known_responses
from firefly_mpi.physics.responses.fixed import FixedResponse
from firefly_mpi.physics.responses.ground import Interferometer
from firefly_mpi.results import archive, migration
from firefly_mpi.results.record import Exploration, Record

_SEGMENT_ATTRIBUTES = ("interval", "first_sample", "requested_start", "actual_start", "lag", "band_share")


def read_record(path: PathLike) -> Record:
    """From a result file, or the one in an output folder. Nothing in it is ever unpickled or run."""
    path = archive.locate(path)
    with archive.opened(path, "run") as file:
        record = from_tree(hdf5.read(file), path)
        if file.attrs["format_version"] == 1:
            migration.check_samples({name: record.posterior[name] for name in record.parameters})
        return record


def save(record: Record, path: Path, overwrite: bool) -> None:
    files.refuse_to_replace(path, overwrite)
    hdf5.write(Pool(), path, to_tree(record), files.publish)


def to_tree(record: Record) -> hdf5.Tree:
    tree = hdf5.Tree()
    exploration = record.exploration
    root = archive.header("run", config=record.config, checksums=record.dataset.checksums)
    tree.attributes = {
        "": root | {"seed": record.config["seed"], "key": record.key} | archive.quantity_attributes(record.quantities),
        "posterior": archive.as_attributes(parameters=record.parameters, columns=list(record.posterior)),
        "derived": archive.as_attributes(columns=list(record.derived)),
        "evidence": record.evidence,
        "auxiliary": {"sampling": json.dumps({"supports": exploration.supports, "fixed": exploration.fixed})},
        "diagnostics": record.diagnostics | archive.warning_attributes(record.warnings),
        "diagnostics/timings": record.timings,
    }
    tree.add("posterior", record.posterior)
    tree.add("derived", record.derived)
    tree.add("auxiliary/posterior", dict(record.auxiliary))
    tree.add("auxiliary/points", exploration.points)
    tree.add("auxiliary/nested", exploration.nested)
    _add_dataset(tree, record.dataset)
    return tree


def from_tree(tree: hdf5.Tree, path: Path | None) -> Record:
    def columns(group: str) -> dict[str, np.ndarray]:
        names = json.loads(tree.attributes[group]["columns"])
        return {name: np.asarray(tree.datasets[f"{group}/{name}"], float) for name in names}

    posterior, derived, auxiliary = columns("posterior"), columns("derived"), tree.group("auxiliary/posterior")
    dataset = _dataset(tree)
    diagnostics = tree.attributes["diagnostics"]
    exploration = Exploration(
        **json.loads(tree.attributes["auxiliary"]["sampling"]),
        points=tree.group("auxiliary/points"),
        nested=tree.group("auxiliary/nested"),
    )
    return Record(
        posterior=posterior,
        derived=derived,
        auxiliary={name: auxiliary[name] for name in posterior if name in auxiliary},
        evidence=tree.attributes["evidence"],
        diagnostics={name: value for name, value in diagnostics.items() if name not in ("warnings", "warning_codes")},
        warnings=archive.read_warnings(diagnostics),
        truth=dataset.truth,
        config=json.loads(tree.attributes[""]["config"]),
        timings=tree.attributes["diagnostics/timings"],
        parameters=json.loads(tree.attributes["posterior"]["parameters"]),
        path=path,
        quantities=archive.read_quantities(tree.attributes[""], [*posterior, *derived, *exploration.fixed]),
        dataset=dataset,
        exploration=exploration,
        key=tree.attributes[""].get("key", ""),
    )


def _add_dataset(tree: hdf5.Tree, dataset: Dataset) -> None:
    described = archive.as_attributes(
        detectors=list(dataset.segments),
        unfiltered=list(dataset.unfiltered),
        provenance=dataset.provenance,
        identities=dataset.identities,
    )
    tree.attributes["data"] = described | archive.warning_attributes(dataset.warnings) | {"data_id": dataset.data_id}
    tree.attributes["data/injection"] = dataset.truth
    for name, segment in dataset.segments.items():
        _add_segment(tree, f"data/{name}", segment)
        if name in dataset.off_source:
            variance, samples = dataset.off_source[name]
            tree.attributes[f"data/{name}"] |= {"off_source_variance": variance, "off_source_samples": samples}
    for stage, segments in dataset.unfiltered.items():
        for name, segment in segments.items():
            _add_segment(tree, f"data/{name}/{stage}", segment)


def _add_segment(tree: hdf5.Tree, group: str, segment: Segment) -> None:
    tree.add(group, {"strain": segment.strain, "acf": segment.acf})
    if segment.acf_remainder is not None:
        tree.add(group, {"acf_remainder": segment.acf_remainder})
    response: Any = segment.response
    tree.attributes[group] = {key: getattr(segment, key) for key in _SEGMENT_ATTRIBUTES}
    tree.attributes[group] |= {field.name: getattr(response, field.name) for field in fields(response)}
    tree.attributes[group]["response"] = segment.response.name


def _segment(tree: hdf5.Tree, group: str) -> Segment:
    attributes = tree.attributes[group]
    in_format_1 = Interferometer.name if "tensor" in attributes else FixedResponse.name
    name = attributes.get("response", in_format_1)
    if name not in known_responses():
        raise InputError(f"this result has a detector response {name!r}, which is not known here. Import its module.")
    kind: Any = known_responses()[name]
    response = kind(**{field.name: attributes[field.name] for field in fields(kind)})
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
    unfiltered = {}
    for stage in json.loads(described.get("unfiltered", "[]")):
        unfiltered[stage] = {name: _segment(tree, f"{group}/{stage}") for name, group in groups.items()}
    return Dataset(
        segments={name: _segment(tree, group) for name, group in groups.items()},
        checksums=json.loads(tree.attributes[""]["checksums"]),
        truth=tree.attributes["data/injection"],
        off_source=off_source,
        unfiltered=unfiltered,
        warnings=tuple(archive.read_warnings(described)),
        provenance=json.loads(described.get("provenance", "{}")),
        identities=json.loads(described.get("identities", "{}")),
    )
