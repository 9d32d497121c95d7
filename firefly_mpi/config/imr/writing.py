"""An event's configuration as a file to edit, with the reason beside each value that the [imr] table chose."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import tomli_w

from firefly_mpi.config.documents import changed, flattened, with_absolute_paths
from firefly_mpi.config.settings import with_imr
from firefly_mpi.data.readers.imr import read_posterior
from firefly_mpi.errors import InputError

_USUAL_DETECTORS = ("H1", "L1")
_TABLES = ("data", "imr", "source", "segment", "model", "prior", "spectroscopy")
_WITHOUT_SAMPLES = """
[imr]                           # it supplies the time, the sky position, the mass scale and the priors
samples = "posterior.h5"        # from the event's page at gwosc.org; or give [source], [segment], [model] and [prior]
"""


def event_file(name: str | None, samples: Path | None, changes: Mapping[str, Any]) -> str:
    if name is not None and not re.fullmatch(r"[A-Za-z0-9_-]+", name):
        raise InputError(f"{name!r} is no event's name. Write it as GWOSC does, such as GW190521.")
    opening = f'event = "{name}"' if name else '# event = "GW150914"'
    lines = [f"{opening:<32}# fetched from GWOSC, for each detector that has no strain file"]
    if samples is None:
        return "\n".join(
            [*lines, *(f'\n[data.{each}]\n# strain = "FILE"' for each in _USUAL_DETECTORS), _WITHOUT_SAMPLES]
        )
    document = with_absolute_paths(changed({"imr": {"samples": str(samples)}}, changes), Path())
    if "data" not in document:
        psds = read_posterior(document["imr"]["samples"], document["imr"].get("label")).psds
        document["data"] = {detector: {} for detector in psds or _USUAL_DETECTORS}
    document = with_imr(document)
    reasons = document["imr"].pop("chosen")
    tables = {f"data.{detector}": own for detector, own in document.pop("data").items()}
    tables |= {title: document.pop(title) for title in (*_TABLES, *document) if isinstance(document.get(title), dict)}
    lines += [_line(key, value) for key, value in document.items()]
    for title, table in tables.items():
        lines.append(f"\n[{title}]")
        if title.startswith("data.") and "strain" not in table:
            lines.append('# strain = "FILE"')
        for key, value in flattened(table):
            reason = reasons.get(f"{title}.{key}")
            lines.append(f"{_line(key, value):<31} # {reason}" if reason else _line(key, value))
    return "\n".join(lines) + "\n"


def _line(key: str, value: Any) -> str:
    written = tomli_w.dumps({"value": value}).removeprefix("value = ").strip()
    in_one_line = " ".join(line.strip() for line in written.splitlines())
    return f"{key} = " + (f"[{in_one_line[2:-3]}]" if "\n" in written else written)
