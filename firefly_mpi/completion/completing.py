"""Load a user's tables, complete them, and write them out with the reason beside each value that was supplied.

The strain and the IMR posterior are read here; the result stands alone.
"""

import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from firefly_mpi.completion import from_imr
from firefly_mpi.completion.supplying import Draft, supply_published
from firefly_mpi.config import documents
from firefly_mpi.config.documents import CHOOSING_TABLES, Document, changed, choices_in, flattened, value_at
from firefly_mpi.config.settings import EXAMPLE, Config, document_for, is_recorded
from firefly_mpi.config.tables import FROM_PYTHON, PUBLISHED, Imr
from firefly_mpi.data.preparation import optimal_snr, read_dataset
from firefly_mpi.data.readers.imr import ImrPosterior, read_posterior
from firefly_mpi.data.readers.imr_files import is_mixed
from firefly_mpi.data.readers.open_data import USUAL_DETECTORS, listed_event, origin_of
from firefly_mpi.errors import InputError, PathLike, as_path

_EVENT_NAME = re.compile(r"GW\d{6}(_\d{6})?(-v\d+)?")
_PATH_KEYS = ("strain", "acf", "psd", "asd", "sxs", "samples", "inspiral")
_TRIANGLE = {f"ET{arm}": {"psd": "ET-D"} for arm in (1, 2, 3)}
_A_PLUS = {"psd": "SimNoisePSDaLIGOAPlusDesignSensitivityT1800042"}
_NETWORKS = {
    "O5": {"H1": _A_PLUS, "L1": _A_PLUS, "V1": {"psd": "SimNoisePSDAdVDesignSensitivityP1200087"}},
    "ET": _TRIANGLE,
    "ET+CE": _TRIANGLE | {"CE": {"psd": "CE"}},
    "LISA": {channel: {"antenna": "lisa", "psd": "LISA"} for channel in "AE"},
    "TianQin": {channel: {"antenna": "tianqin", "psd": "TianQin"} for channel in "AE"},
}
# In Mpc: where a merger is put, to measure its SNR.
_ANY_DISTANCE = 1000.0
# For each table that lists choices: the keys from which they follow. The posterior's also follow from the strain's.
_CHOSEN_FROM = {"segment": ("segment.trigger_time", "event", "model.template"), "imr": ("imr", "model.template")}


def load_config(
    path: PathLike | None, changes: Mapping[str, Any], amended: Callable[[Document], Document] = dict
) -> Config:
    """From a TOML file, an event's name, or with None the built-in example; and dotted keys to set."""
    document = amended(load_document(path, changes))
    try:
        return Config(**completed(document))
    except InputError as error:
        raise InputError(f"{path or 'the built-in example'}: {error}") from None


def load_document(path: PathLike | None, changes: Mapping[str, Any]) -> Document:
    """As `load_config`, but nothing is chosen or validated."""
    file = EXAMPLE if path is None else as_path(path, "path")
    if _EVENT_NAME.fullmatch(str(file)) and not file.is_file():
        document: Document = {"event": str(file)}
    else:
        document = with_absolute_paths(documents.read_toml(file), file.parent)
    return _with_network(with_absolute_paths(changed(document, changes), Path(), file.parent))


def completed(tables: Mapping[str, Any]) -> Document:
    """The tables, with all that they leave to us. `documents.choices_in` then gives each choice, with its reason.

    A document that is complete comes back as it is, and nothing is read for it.
    """
    draft = Draft(_with_network(with_absolute_paths(documents.plain(tables), Path())))
    posterior = posterior_of(draft)
    document = draft.document
    if needs_peaks(document):
        from firefly_mpi.completion import from_strain  # Its samplers are slow to import.

        document = from_strain.completed(document, posterior)
    if posterior:
        document = from_imr.completed(document, posterior)
        reasons = {each.key: each.reason for each in draft.choices}
        document["imr"]["chosen"] = reasons | document["imr"]["chosen"]
    return _at_its_snr(_with_lone_peak(document))


def posterior_of(draft: Draft) -> ImrPosterior | None:
    """That of its [imr] table, unless that has made its choices. A published one is fetched.

    Each waveform model has its own zero of time, so the times of a mixture of models do not give the peak.
    """
    supply_published(draft)
    if not isinstance(draft.get("imr"), Mapping) or "chosen" in draft.get("imr"):
        return None
    imr = documents.validated(Imr, draft.get("imr"), "imr")
    posterior = read_posterior(imr.samples, imr.label, imr.frame)
    if not (origin_of(imr.samples) and isinstance(draft.get("event"), str)):
        return posterior
    gives_the_peak = posterior.has("time", "ra", "dec") and posterior.approximant and not is_mixed(posterior.label)
    if not gives_the_peak and draft.get("segment.reference_time") is None:
        why = "as GWOSC lists it, since the posterior has no times by one waveform model"
        draft.supply("segment.trigger_time", listed_event(draft.get("event")).time, why)
    return posterior


def needs_peaks(document: Document) -> bool:
    """Whether the time is to come from the strain."""
    if value_at(document, "segment.reference_time") is not None or not isinstance(document.get("segment", {}), Mapping):
        return False
    return value_at(document, "segment.trigger_time") is not None or ("event" in document and "imr" not in document)


def revised(config: Config, changes: Mapping[str, Any]) -> Document:
    """Its tables with these changes, and without the choices that followed from a changed key."""
    document = document_for(config, changes)
    # Removing a whole source leaves its choices as they are.
    given = [key for key, value in changes.items() if value is not None or key.startswith(("imr.", "model."))]
    is_stale = False
    for table, sources in _CHOSEN_FROM.items():
        if getattr(getattr(config, table), "chosen", None):
            is_stale |= any(key in sources or key.partition(".")[0] in sources for key in given)
            if is_stale:
                document = _without_choices(document, table)
    if "event" in given and config.imr and origin_of(config.imr.samples):
        document = changed(_without_choices(document, "imr"), {"imr.samples": PUBLISHED})
    return changed(document, changes)


def _without_choices(document: Document, table: str) -> Document:
    joint = [f"prior.{name}" for name, spec in document["prior"].items() if spec.get("kind") == "samples"]
    chosen = [each.key for each in choices_in(document, table) if each.value is not None]
    undone = {key: "imr" if key in joint else None for key in chosen if key != "imr.samples"}
    if "prior.amplitude.max" in undone and document["prior"]["amplitude"].keys() <= {"max", "max_ratio"}:
        undone["prior.amplitude"] = None
    return changed(document, undone | {f"{table}.chosen": None})


def _with_network(document: Document) -> Document:
    """`network` stands for [data] tables, after the user's own keys. Validation refuses a name that is not known."""
    network, given = _NETWORKS.get(str(document.get("network"))), document.get("data", {})
    if network is None or not isinstance(given, Mapping):
        return document
    data = {name.upper(): own for name, own in given.items()}
    for name, usual in network.items():
        if isinstance(own := data.get(name, {}), Mapping):
            has_noise = {"acf", "psd", "asd"} & own.keys()
            data[name] = {key: value for key, value in usual.items() if key != "psd" or not has_noise} | dict(own)
    return document | {"data": data}


def _with_lone_peak(document: Document) -> Document:
    """One detector with amplitudes of its own needs no sky position: the reference time is its own."""
    data = document.get("data")
    if value_at(document, "model.polarisation") != "independent" or not isinstance(data, Mapping) or len(data) != 1:
        return document
    ((name, own),) = data.items()
    if value_at(document, "source.ra") is None and isinstance(own, Mapping) and not {"antenna", "peak_time"} & {*own}:
        return changed(document, {f"data.{name}.peak_time": value_at(document, "segment.reference_time")})
    return document


def at_any_distance(document: Document) -> Document:
    """A merger whose loudness is set in another way needs none of the user's."""
    is_merger = any(value_at(document, f"injection.{key}") for key in ("sxs", "approximant"))
    if is_merger and value_at(document, "injection.distance") is None:
        return changed(document, {"injection.distance": _ANY_DISTANCE})
    return document


def _at_its_snr(document: Document) -> Document:
    """`injection.snr` becomes a distance, or amplitudes. The signal then stays as it is if the segment moves."""
    if value_at(document, "injection.snr") is None:
        return document
    config = Config(**at_any_distance(document))
    injection = config.injection
    assert injection and injection.snr
    wanted = injection.snr
    injection = injection.model_copy(update={"snr": None})
    # A signal that is far too loud spoils the estimate of a recording's noise, which takes a few rounds to settle.
    for _ in range(3 if is_recorded(config) else 1):
        dataset = read_dataset(config.model_copy(update={"injection": injection}))
        injection = injection.louder(wanted / optimal_snr(dataset))
    return document | {"injection": documents.plain(injection)}


def with_absolute_paths(document: Document, *folders: Path) -> Document:
    """A relative path counts from the first of the folders that has it, or else from the first."""
    resolved: Document = {}
    for key, value in document.items():
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if isinstance(value, dict) and key != "chosen":
            value = with_absolute_paths(value, *folders)
        elif key == "mock_sxs":
            sources = value if isinstance(value, list | tuple) else [value]
            value = value and [with_absolute_paths({"sxs": each}, *folders)["sxs"] for each in sources]
        elif _is_path(key, value):
            value = _path_or_curve(key, value, folders)
        resolved[key] = value
    return resolved


def _is_path(key: str, value: Any) -> bool:
    if key == "spectrum":
        return isinstance(value, str) and value.lower().endswith(".toml")
    if key not in _PATH_KEYS or not isinstance(value, str) or value == FROM_PYTHON:
        return False
    if key == "samples":
        return value != PUBLISHED
    if key == "sxs":
        return not documents.is_sxs_id(value)
    return not (key in ("psd", "asd") and documents.built_in_curve(value))


def _path_or_curve(key: str, value: str, folders: Iterable[Path]) -> str:
    """A user's file goes before a LALSuite curve of the same name."""
    candidates = [(folder / os.path.expanduser(value)).absolute() for folder in folders]
    if key in ("psd", "asd") and value.isalnum() and not any(map(os.path.isfile, candidates)):
        if documents.is_lalsuite_name(value):
            return value
        if value in documents.lalsuite_curves():
            return documents.LALSUITE_PREFIX + value
    return os.path.realpath(next(filter(os.path.exists, candidates), candidates[0]))


_TABLES = ("data", "imr", "source", "segment", "model", "prior", "spectroscopy")
_NAME_ALONE = """
# That is enough: GWOSC gives the trigger, the detectors and the mass, and the strain gives the peak.
# For files of your own, or to compare with an IMR posterior, add these:

# [data.H1]
# strain = "FILE"

# [segment]
# trigger_time = 1234567890.1   # GPS, to 0.1 s
# reference_mass = 70           # the remnant's, roughly, in the detector frame

# [imr]
# samples = "posterior.h5"      # or "published", to fetch the one that GWOSC prefers
"""


def event_file(name: str | None, samples: Path | None, changes: Mapping[str, Any]) -> str:
    """The TOML, for an event's name, the file of an IMR posterior and dotted keys, each of which may be absent."""
    if name is not None and not re.fullmatch(r"[A-Za-z0-9_-]+", name):
        raise InputError(f"{name!r} is no event's name. Write it as GWOSC does, such as GW190521.")
    opening = f'event = "{name}"' if name else '# event = "GW150914"'
    lines = [f"{opening:<32}# fetched from GWOSC, for each detector that has no strain file"]
    if samples is None and not changes:
        return lines[0] + "\n" + _NAME_ALONE
    given = {"event": name, "imr": samples and {"samples": str(samples)}}
    document = completed(_with_detectors(with_absolute_paths(changed(given, changes), Path())))
    if value_at(document, "segment.reference_time") is None:
        raise InputError(
            "segment.trigger_time: it is missing. Give the event's name, --imr, or its GPS time and rough final mass, "
            "as in --set segment.trigger_time=1126259462.4 --set segment.reference_mass=70."
        )
    choices = [each for table in CHOOSING_TABLES for each in choices_in(document, table)]
    reasons = {each.key: each.reason for each in choices}
    for table in CHOOSING_TABLES:
        document.get(table, {}).pop("chosen", None)
    if document.get("event") == name:
        document.pop("event", None)
    else:
        lines.clear()
    tables = {f"data.{detector}": own for detector, own in document.pop("data", {}).items()}
    tables |= {title: document.pop(title) for title in (*_TABLES, *document) if isinstance(document.get(title), dict)}
    lines += [_line(key, value) for key, value in document.items()]
    lines += [f"\n# [{each.key}] is left out: {each.reason}" for each in choices if each.value is None]
    for title, table in tables.items():
        lines.append(f"\n[{title}]")
        if title.startswith("data.") and "strain" not in table:
            lines.append('# strain = "FILE"')
        for key, value in flattened(table):
            reason = reasons.get(f"{title}.{key}")
            lines.append(f"{_line(key, value):<31} # {reason}" if reason else _line(key, value))
    return "\n".join(lines) + "\n"


def _with_detectors(document: Document) -> Document:
    """Those of an IMR posterior's PSDs, or else LIGO's two. With no posterior, GWOSC names them."""
    samples = value_at(document, "imr.samples")
    if "data" in document or samples in (None, PUBLISHED):
        return document
    psds = read_posterior(str(samples), value_at(document, "imr.label")).psds
    return document | {"data": {detector: {} for detector in psds or USUAL_DETECTORS}}


def _line(key: str, value: Any) -> str:
    written = tomli_w.dumps({"value": value}).removeprefix("value = ").strip()
    in_one_line = " ".join(line.strip() for line in written.splitlines())
    return f"{key} = " + (f"[{in_one_line[2:-3]}]" if "\n" in written else written)
