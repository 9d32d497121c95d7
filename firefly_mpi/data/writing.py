"""Write the data of an injection out, with a configuration that analyses them."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from firefly_mpi import files
from firefly_mpi.config import Config
from firefly_mpi.data.injections import make_signal
from firefly_mpi.data.inputs import read_inputs
from firefly_mpi.data.preparation import SIMULATED_LAGS, prepare, prepare_detector
from firefly_mpi.errors import InputError
from firefly_mpi.schema.documents import changed


def _write_columns(path: Path, header: str, *columns: np.ndarray) -> None:
    with files.replacing(path) as partial:
        np.savetxt(partial, np.column_stack(columns), fmt="%.17g", header=header)


def write_injection(config: Config, folder: Path, overwrite: bool) -> dict[str, Any]:
    """NAME_strain.txt, NAME_signal.txt and NAME_acf.txt for each detector, injection.json and analysis.toml."""
    if config.injection is None:
        raise InputError("injection: it is missing. Add an [injection] table; `firefly-mpi init sxs` writes one.")
    inputs = read_inputs([config])
    truth, signal = prepare(config, inputs).truth, make_signal(config, inputs.simulation)
    paths = [folder / f"{name}_{kind}.txt" for name in config.data for kind in ("strain", "signal", "acf")]
    paths += [folder / "injection.json", folder / "analysis.toml"]
    changes: dict[str, Any] = {"injection": None, "event": None, "conditioning": None}
    with files.locked(folder):
        for path in paths:
            files.refuse_to_replace(path, overwrite)
        for name, own in inputs.detectors.items():
            prepared = prepare_detector(config, name, own, signal)
            series, acf = prepared.strain, prepared.acf[: max(prepared.count, SIMULATED_LAGS)]
            times = series.grid.epoch + (series.grid.lead + series.grid.interval * np.arange(series.first, series.end))
            assert prepared.signal is not None
            _write_columns(folder / f"{name}_strain.txt", "time strain", times, series.values)
            _write_columns(folder / f"{name}_signal.txt", "time signal", times, prepared.signal)
            _write_columns(folder / f"{name}_acf.txt", "lag acf", series.grid.interval * np.arange(len(acf)), acf)
            written = {"strain": f"{name}_strain.txt", "acf": f"{name}_acf.txt", "antenna": config.data[name].antenna}
            changes[f"data.{name}"] = written
        files.write_text(paths[-2], json.dumps(truth, indent=2))
        files.write_text(paths[-1], tomli_w.dumps(changed(config.to_dict(), changes)))
    return {"files": list(map(str, paths)), "truth": truth}
