"""From a YAML configuration of the authors' Firefly-ringdown code to one of ours with the same meaning."""

import os
import re
from decimal import Decimal
from pathlib import Path

import yaml

from firefly_mpi._util.text import read_text
from firefly_mpi.config.documents import Document, flattened
from firefly_mpi.converters.keys import Keys
from firefly_mpi.errors import InputError, suggestion

_THEIR_AMPLITUDE_UNIT = Decimal("1e-20")
_METHODS = {"firefly": "nested", "fullparams": "full"}
_AMPLITUDE_KINDS = {"flat": "flat", "quadrature_flat": "flat-b"}


def read_yaml(path: Path) -> Keys:
    """A list becomes its items, with a comma and a space between them."""
    try:
        # All scalars stay text: YAML 1.1 would take 1e4 for a word, and the mode 0221 for an octal number.
        document = yaml.load(read_text(path), yaml.BaseLoader)
    except yaml.YAMLError as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}. Correct that line.") from None
    if not isinstance(document, dict):
        raise InputError(f"{path} holds no keys. Give a configuration of Firefly-ringdown.")
    written = {key: ", ".join(map(str, each)) if isinstance(each, list) else each for key, each in flattened(document)}
    return Keys(path, written)


def from_firefly(keys: Keys) -> Document:
    modes = []
    for lmn in keys.text("lmns").split(", "):
        if not re.fullmatch(r"\d-?\d[1-9]", lmn):
            raise keys.fault("lmns", f"{lmn!r} is not l, m and a count of overtones. '223' is 220, 221 and 222.")
        modes += [f"{lmn[:-1]}{n}" for n in range(int(lmn[-1]))]
    if ", " in keys.peek("delta_t"):
        raise keys.fault("delta_t", "it has several values. Give one; `firefly-mpi scan` runs many starts.")
    rate = keys.number("sampling_frequency")
    data = {}
    for name in keys.text("det_name").split(", "):
        files = {kind: os.path.abspath(keys.text(f"{kind}_path.{name}")) for kind in ("strain", "acf")}
        data[name.upper()] = files | {"sample_rate": rate, "antenna": "et-sky-average"}
    sampler = {key.partition(".")[2]: keys.number(key) for key in keys.matching("nested_sampling", "nlive dlogz")}
    counts = keys.matching("resampling_setting", "n_mc n_w n_target n_qnm")
    return {
        "data": data,
        "source": {"inclination": keys.number("inclination")},
        "segment": {
            "reference_time": keys.number("coalescence_time"),
            "reference_mass": keys.number("final_mass"),
            "start": keys.number("delta_t"),
            "duration": keys.number("duration_time"),
            "align": "paper",
        },
        "model": {"modes": modes},
        "prior": _prior(keys, modes),
        "sampler": {"method": _choice(keys, "sampling_type", _METHODS), "auxiliary": "flat"} | sampler,
        "resampling": {"method": "two-step"} | {key.partition(".")[2]: keys.number(key) for key in counts},
    }


def _choice(keys: Keys, key: str, choices: dict[str, str]) -> str:
    if (word := keys.text(key)) not in choices:
        raise keys.fault(key, f"{word!r} is not known. {suggestion(word, choices)}")
    return choices[word]


def _prior(keys: Keys, modes: list[str]) -> Document:
    prior: Document = {}
    for name in ("final_mass", "final_spin"):
        prior[name] = [keys.number(f"prior_setting.{name}.{end}") for end in ("min", "max")]
    key = "prior_setting.amplitude.max"
    if re.search(r",\d", keys.peek(key)):
        raise keys.fault(key, "it has a comma. Write a decimal point, or a list in [brackets].")
    bounds = [float(Decimal(str(each)) * _THEIR_AMPLITUDE_UNIT) for each in keys.numbers(key, count=len(modes))]
    prior["amplitude"] = {"kind": _choice(keys, "prior_setting.amplitude.type", _AMPLITUDE_KINDS), "max": bounds[0]}
    own = {f"amp_{mode}": {"max": bound} for mode, bound in zip(modes, bounds, strict=True) if bound != bounds[0]}
    return prior | own
