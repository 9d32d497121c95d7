"""IMR posteriors as PESummary, GWTC-1, bilby, PyCBC, Dingo and LALInference publish them, and as plain tables."""

import ast
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi._util import memory
from firefly_mpi._util.text import Table, content_lines, open_text, table_parts
from firefly_mpi.data.readers.arrays import as_text, format_of, opened
from firefly_mpi.data.readers.imr_columns import is_known
from firefly_mpi.errors import InputError, suggestion

_COMPLEX = re.compile(r"\(?[-+]?[\d.]+(?:e[-+]?\d+)?[-+][\d.]+(?:e[-+]?\d+)?j\)?")
_LINES_ABOVE = 500
# Measured: the memory that reading takes, for each byte of JSON, and for each byte of numbers that is kept.
_FOR_JSON, _FOR_NUMBERS = 5, 4
_SAFE_FOR_PESUMMARY = (".h5", ".hdf", ".hdf5", ".json", ".dat", ".txt", ".csv", ".xml", ".db", ".sql")
# Where PESummary, bilby, PyCBC and Dingo keep each setting. PyCBC's are attributes.
_APPROXIMANT = (
    "approximant",
    "meta_data/meta_data/approximant",
    "meta_data/likelihood/waveform_arguments/waveform_approximant",
    "dataset_settings/waveform_generator/approximant",
)
_REFERENCE_FREQUENCY = (
    "meta_data/meta_data/f_ref",
    "meta_data/likelihood/waveform_arguments/reference_frequency",
    "config_file/config/reference_frequency",
    "config_file/config/reference-frequency",
    "config_file/engine/fref",
    "f_ref",
    "dataset_settings/waveform_generator/f_ref",
)
# Where PESummary and bilby keep the settings of a waveform model, such as its prescription for precession.
_FLAG_PLACES = (
    "meta_data/approximant_flags",
    "meta_data/meta_data/approximant_flags",
    "meta_data/likelihood/waveform_arguments",
)
# PyCBC keeps a parameter that it did not vary as an attribute.
_MAY_BE_FIXED = ("ra", "dec", "polarization", "inclination", "distance", "redshift", "spin1z", "spin2z")
# A nested sampler's first points have weights far more e-folds below its greatest than any that is ever drawn.
_LN_WEIGHTS_OF_DRAWS = 30
# LALInference joins the post-Newtonian order to the approximant's name.
_ORDER = re.compile(r"(zero|one|two|three|pseudoFour)(PointFive)?PN$")


@dataclass(frozen=True)
class About:
    """What a file says of its analysis. Its times may count from a `trigger_time`, or be a `time_detector`'s.

    `flags` are the approximant's settings, under LALSuite's names.
    """

    approximant: str | None = None
    reference_frequency: float | None = None
    is_time_marginalised: bool = False
    trigger_time: float | None = None
    time_detector: str | None = None
    flags: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class Published:
    """What a file holds.

    Attributes:
        columns: under the file's own `names`, or some of them.
        psds: the dataset of each detector's PSD.
        frames: "source" or "detector", for the columns of which the file tells that, whatever they are called.
        is_plain_table: if so, nothing tells which code wrote it.
    """

    columns: dict[str, np.ndarray]
    names: list[str]
    label: str | None = None
    psds: dict[str, str] = field(default_factory=dict)
    about: About = field(default_factory=About)
    frames: dict[str, str] = field(default_factory=dict)
    is_plain_table: bool = False


def read_published(path: Path, label: str | None) -> Published:
    """Of a table, only the known columns are kept, and no more of its text than some lines at a time."""
    try:
        ours = _read(path, label)
    except InputError:
        raise
    except MemoryError:
        raise _too_large(path, "the memory that is left") from None
    except (KeyError, ValueError, TypeError, AttributeError, SyntaxError) as error:
        if theirs := _by_pesummary(path, label):
            return theirs
        raise InputError(
            f"{path} is damaged, or of a layout that is not known ({error}). Copy it again; or run "
            "`pip install pesummary`, which knows more layouts."
        ) from None
    return ours if ours.columns else _by_pesummary(path, label) or ours


def _by_pesummary(path: Path, label: str | None) -> Published | None:
    """None if it is not installed, or fails too. It never gets a pickle, which could run code."""
    if path.suffix.lower() not in _SAFE_FOR_PESUMMARY:
        return None
    try:
        from pesummary.io import read

        result = read(str(path), package="gw")
        samples = result.samples_dict
        labels = list(getattr(result, "labels", None) or ())
    except Exception:  # It may be missing, and it raises errors of every kind.
        return None
    label = _choose(path, labels, label)
    return Published(*_columns(path, dict(samples[label] if label else samples)), label)


def _read(path: Path, label: str | None) -> Published:
    if format_of(path) == "hdf5":
        with opened(path) as file:
            return _from_tree(path, file, label)
    with open_text(path) as text:
        is_json = text.read(4096).lstrip().startswith("{")
    with open_text(path) as text:
        if is_json:
            _check_room(path, _FOR_JSON * path.stat().st_size, memory.room())
            return _from_tree(path, json.load(text), label)
        _choose(path, [], label)
        return _from_text(path, iter(text))


def _check_room(path: Path, needed: float, room: tuple[float, str]) -> None:
    free, limit = room
    if needed > free:
        raise _too_large(path, f"the {max(free, 0) / 1e6:.0f} MB that {limit} leaves")


def _too_large(path: Path, room: str) -> InputError:
    return InputError(
        f"imr.samples: {path} holds too many samples to read in {room}. Keep some 10,000 of its rows, which is "
        "plenty, or give each rank more memory."
    )


def _choose(path: Path, labels: list[str], wanted: str | None) -> str | None:
    if wanted is not None and wanted not in labels:
        advice = f"{suggestion(wanted, labels)}" if labels else "It holds one analysis: remove imr.label."
        raise InputError(f"imr.label: {path} has no analysis {wanted!r}. {advice}")
    if wanted is None and len(labels) > 1:
        if "Overall_posterior" in labels:
            return "Overall_posterior"
        raise InputError(f"imr.label: {path} holds several analyses. Choose one of: {', '.join(labels)}.")
    return wanted or next(iter(labels), None)


def _from_tree(path: Path, root: Mapping[str, Any], wanted: str | None) -> Published:
    """An HDF5 file or a JSON document."""
    analyses = _analyses_in(root)
    if label := _choose(path, list(analyses), wanted):
        psds = _psds_of(root, label)
        if is_mixed(label):  # The analyses that it mixes all had the same PSDs.
            psds = psds or next(filter(None, (_psds_of(root, other) for other in analyses)), {})
        return Published(*_columns(path, analyses[label]), label, psds, _about(root[label]))
    if _has(root, "lalinference"):
        root = next((run for run in root["lalinference"].values() if _has(run, "posterior_samples")), root)
    table = root.get("posterior", root.get("posterior_samples", root))
    if table is root and isinstance(root.get("samples"), h5py.Group):
        return _from_pycbc(path, root)
    if table is root and _is_table(root.get("samples")):
        # Dingo's settings are a Python dictionary, as text. A network trained on another's samples has a `base`.
        settings = ast.literal_eval(_setting(root, "settings") or "{}")
        return Published(*_columns(path, root["samples"]), about=_about(root, settings.get("base", settings)))
    columns = _columns(path, table["content"] if _has(table, "content") else table)
    return Published(*columns, about=_about(root), is_plain_table=table is root)


def _analyses_in(root: Mapping[str, Any]) -> dict[str, Any]:
    """Their samples by label, as PESummary or GWTC-1 has them."""
    analyses = {name: node["posterior_samples"] for name, node in root.items() if _has(node, "posterior_samples")}
    return analyses or {name: node for name, node in root.items() if name.endswith("_posterior") and _is_table(node)}


def _psds_of(root: Mapping[str, Any], label: str) -> dict[str, str]:
    psds = _node_at(root[label], "psds")
    detectors = psds if isinstance(psds, Mapping) else ()
    return {name: f"{label}/psds/{name}" for name in detectors if np.ndim(psds[name]) == 2}


def is_mixed(label: str | None) -> bool:
    """Whether the LVK calls it a mixture of analyses by several waveform models."""
    return "mixed" in (label or "").lower()


def label_like(path: Path, listed: str) -> str | None:
    """The file's own label for the analysis that GWOSC lists. None if it has no labels, or none like that.

    GWOSC may have PhenomXPHM for bilby-IMRPhenomXPHM-SpinTaylor, or another calibration than the file's C01.
    """
    if not h5py.is_hdf5(path):
        return None
    with opened(path) as file:
        labels = list(_analyses_in(file))
    if listed in labels:
        return listed
    core = re.sub(r"^C\d\d:|_prior$", "", listed).lower()
    return min((label for label in labels if core and core in label.lower()), key=len, default=None)


def _from_pycbc(path: Path, file: h5py.File) -> Published:
    samples = file["samples"]
    count = max((len(each) for each in samples.values() if isinstance(each, h5py.Dataset)), default=0)
    attributes = {**file.attrs, **samples.attrs}
    fixed = {name: np.full(count, attributes[name]) for name in _MAY_BE_FIXED if name in attributes}
    columns, names = _columns(path, fixed | dict(samples))
    # An extracted posterior has been drawn by these weights, and still lists them.
    is_extracted = _setting(file, "filetype") == "posterior_file"
    if is_extracted and "logwt" in columns and np.ptp(columns["logwt"]) < _LN_WEIGHTS_OF_DRAWS:
        del columns["logwt"]
    formulas = np.char.decode(np.array(attributes.get("remapped_params", []), "S")).reshape(-1, 2).tolist()
    frames = {name: frame for formula, name in formulas if (frame := _frame_of(formula))}
    return Published(columns, names, about=_about(file, samples), frames=frames)


def _frame_of(formula: str) -> str | None:
    """`srcmass1` and `mass1/(1+redshift(distance))` are the source's, and `srcmass1*(1+redshift)` the detector's."""
    if redshift := re.search(r"(/\s*)?\(\s*(1[.0]*\s*\+\s*)?(redshift|z\b)", formula):
        return "source" if redshift[1] else "detector"
    return "source" if "src" in formula else None


def _about(*nodes: Any) -> About:
    def setting(*places: str) -> str:
        return next((value for node in nodes for place in places if (value := _setting(node, place))), "")

    def number(text: str) -> float | None:
        return float(text) if re.fullmatch(r"\d+\.?\d*(e[-+]?\d+)?", text) and float(text) else None

    approximant = _ORDER.sub("", setting(*_APPROXIMANT))
    detector = setting("tc_ref_frame")
    return About(
        approximant=approximant if re.fullmatch(r"[A-Za-z]\w+", approximant, re.ASCII) else None,
        reference_frequency=number(setting(*_REFERENCE_FREQUENCY)),
        is_time_marginalised=setting("meta_data/likelihood/time_marginalization").lower() in ("true", "1"),
        trigger_time=number(setting("trigger_time", "event_metadata/time_event")),
        time_detector=detector if re.fullmatch(r"[A-Z]\d", detector) else None,
        flags=_flags(nodes[0]),
    )


def _flags(node: Any) -> dict[str, int]:
    """Only whole numbers with a capital initial are LALSuite's. The others are the sampler's own arguments."""
    for place in _FLAG_PLACES:
        table = _node_at(node, place)
        names = table if isinstance(table, Mapping) else ()
        written = {name: _setting(table, name) for name in names if name[:1].isupper()}
        if flags := {name: int(float(text)) for name, text in written.items() if re.fullmatch(r"\d+(\.0)?", text)}:
            return flags
    return {}


def _node_at(node: Any, place: str) -> Any:
    """An empty table, if the file has nothing there."""
    for name in place.split("/"):
        node = node[name] if _has(node, name) else {}
    return node


def _setting(node: Any, place: str) -> str:
    """One value, as text. It is empty if the file has none there."""
    node = node.attrs[place] if place in getattr(node, "attrs", ()) else _node_at(node, place)
    if isinstance(node, Mapping) or np.size(node) != 1:
        return ""
    text = as_text(np.ravel(node[()] if isinstance(node, h5py.Dataset) else node)[0])
    return "" if text.strip("_").lower() in ("none", "nan") else text.strip()


def _has(node: Any, name: str) -> bool:
    return isinstance(node, Mapping) and name in node


def _is_table(node: Any) -> bool:
    return bool(getattr(getattr(node, "dtype", None), "names", None))


def _columns(path: Path, node: Any) -> tuple[dict[str, np.ndarray], list[str]]:
    """The known ones that hold real numbers, and the names of all."""
    pairs: Iterable[tuple[Any, Any]]
    if _is_table(node):
        pairs = ((name, node[name] if is_known(name) else ()) for name in node.dtype.names)
    elif _has(node, "parameter_names"):
        pairs = zip(node["parameter_names"], np.asarray(node["samples"]).T, strict=True)
    else:
        pairs = ((name, values) for name, values in dict(node).items() if not isinstance(values, Mapping))
    by_name = {as_text(name): values for name, values in pairs}
    arrays = {name: _as_array(values) for name, values in by_name.items() if is_known(name)}
    if any(each.ndim > 1 and each.dtype.kind == "f" for each in arrays.values()):
        raise InputError(
            f"imr.samples: {path} holds a sampler's raw chains, with their burn-in. Extract the posterior first, as "
            "pycbc_inference_extract_samples does."
        )
    columns = {name: each.astype(float) for name, each in arrays.items() if each.dtype.kind in "fiu" and each.ndim == 1}
    return columns, list(by_name)


def _as_array(values: Any) -> np.ndarray:
    """A column holds objects or text if its table has complex entries elsewhere, or JSON has a null or a word in it."""
    array = np.atleast_1d(values)
    if array.dtype.kind not in "OU":
        return array
    return np.array([_as_number(each) for each in array.tolist()])


def _as_number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


def _from_text(path: Path, lines: Iterator[str]) -> Published:
    room = memory.room()
    above = list(islice(lines, _LINES_ABOVE))
    real = (_COMPLEX.sub("nan", line) if "j" in line else line for line in chain(above, lines))
    parts: list[np.ndarray] = []
    names: list[str] = []
    for table in table_parts(path, content_lines(real), words_are_nan=True):
        names = names or _names_of(path, table, above)
        kept = [at for at, name in enumerate(names) if is_known(name)]
        parts.append(table.values[:, kept].T)
        _check_room(path, _FOR_NUMBERS * len(parts) * parts[0].nbytes, room)
    columns = {names[at]: np.concatenate([part[row] for part in parts]) for row, at in enumerate(kept)}
    return Published(columns, names, is_plain_table=True)


def _names_of(path: Path, table: Table, first_lines: list[str]) -> list[str]:
    names = [name.lstrip("#") for name in table.names]
    if not names:  # numpy.savetxt writes the header as a comment.
        above = first_lines[: table.lines[0] - 1] if len(table.lines) else []
        headers = (re.findall(r"[^\s,;|#%\"]+", line) for line in reversed(above))
        names = next((each for each in headers if len(each) == table.values.shape[1]), [])
    if not names:
        raise InputError(f"{path} does not name its columns. Begin it with a line such as: final_mass final_spin")
    return names
