"""SXS waveforms: the one adapter to the sxs package. Times are t/M and strains r h/M, with M the total mass."""

import contextlib
import io
import json
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi._util.text import read_text, reading
from firefly_mpi.config.documents import is_sxs_id
from firefly_mpi.errors import InputError

Modes = dict[tuple[int, int], np.ndarray]


@dataclass(frozen=True)
class Simulation:
    label: str
    times: np.ndarray
    modes: Modes
    remnant_mass: float | None
    remnant_spin: float | None


def load_simulation(source: str) -> Simulation:
    times, modes, metadata = _from_catalogue(source) if is_sxs_id(source) else _from_file(Path(source))
    if len(times) < 8 or not all(len(h) == len(times) and np.isfinite(h).all() for h in modes.values()):
        raise InputError(
            f"injection.sxs: the modes in {source} are too short, unequal or not finite. Download it again."
        )
    # Older files repeat a few times where the simulation was restarted.
    rising = np.concatenate([[True], times[1:] > np.maximum.accumulate(times)[:-1]])
    try:
        mass = float(metadata["remnant_mass"])
        spin = float(np.linalg.norm(np.array(metadata["remnant_dimensionless_spin"], dtype=float)))
        remnant = (mass, spin) if np.isfinite(mass + spin) else (None, None)
    except (KeyError, TypeError, ValueError):
        remnant = None, None
    return Simulation(source, times[rising], {key: h[rising] for key, h in modes.items()}, *remnant)


@contextlib.contextmanager
def _sxs(failure: str) -> Iterator[Any]:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        import sxs

        try:
            yield sxs
        except Exception as error:  # It lets through the exceptions of requests, h5py and bz2, and has its own.
            cause = " ".join(str(error).split())[:160]
            raise InputError(f"injection.sxs: {failure.replace('CAUSE', cause, 1)}") from None


def _modes_of(waveform: Any) -> tuple[np.ndarray, Modes]:
    modes = {(int(ell), int(m)): np.array(waveform.ndarray[:, index]) for index, (ell, m) in enumerate(waveform.LM)}
    return np.array(waveform.t), modes


def _from_catalogue(identifier: str) -> tuple[np.ndarray, Modes, Any]:
    advice = "Check the id. With no network, load it once with sxs.load where there is one, or give a local file."
    with _sxs(f"the sxs package cannot load {identifier} (CAUSE). {advice}") as sxs:
        # A cached catalogue comes first: compute nodes often have no network.
        cached = any(sxs.sxs_directory("cache").glob("simulations_*.bz2"))
        sxs.load("simulations", download=not cached and sxs.read_config("download", True))
        simulation = sxs.Simulation(identifier, ignore_deprecation=True)
        return *_modes_of(simulation.strain), simulation.metadata


def _from_file(path: Path) -> tuple[np.ndarray, Modes, Any]:
    if not path.exists():
        raise InputError(f"injection.sxs: {path} does not exist, and is no id like SXS:BBH:0305. Check the path.")
    if path.is_dir():
        found = [*path.glob("*Strain_N2.h5"), *path.glob("*rhOverM*.h5")]
        if len(found) != 1:
            raise InputError(f"injection.sxs: {path} holds {len(found)} strain files. Name the one to use.")
        path = found[0]
    if "psi" in path.name.lower():
        raise InputError(f"injection.sxs: by its name, {path} holds a Weyl scalar. Give the strain file.")
    with reading(path), h5py.File(path, "r", locking=False) as file:
        old_layout = None if "shuffle_widths" in file.attrs else _nrar_modes(path, file)
    if old_layout:
        return *old_layout, _metadata(path)
    with _sxs(f"{path} cannot be read as RPDMB (CAUSE). Download it again, with its .json file.") as sxs:
        waveform = sxs.rpdmb.load(str(path), ignore_validation=not path.with_suffix(".json").exists(), metadata={})
        return *_modes_of(waveform), _metadata(path)


def _nrar_modes(path: Path, file: Any) -> tuple[np.ndarray, Modes]:
    """h5py reads this layout, because sxs refuses a file that lacks some modes."""
    groups = [name for name in file if name.endswith(".dir")]
    if "Extrapolated_N2.dir" not in groups and len(groups) > 1:
        raise InputError(f"injection.sxs: {path} holds {', '.join(groups)}. Give a file with Extrapolated_N2.dir.")
    group = file["Extrapolated_N2.dir" if len(groups) > 1 else groups[0]] if groups else file
    matches = filter(None, (re.fullmatch(r"Y_l(\d+)_m(-?\d+)\.dat", name) for name in group))
    tables = {(int(match[1]), int(match[2])): group[match[0]][()] for match in matches}
    if not tables or any(table.ndim != 2 or table.shape[1] != 3 for table in tables.values()):
        raise InputError(f"injection.sxs: {path} is no SXS waveform. Give Strain_N2.h5 or rhOverM_*.h5.")
    return next(iter(tables.values()))[:, 0], {key: table[:, 1] + 1j * table[:, 2] for key, table in tables.items()}


def _metadata(waveform: Path) -> dict[str, Any]:
    """From metadata.json or metadata.txt beside the waveform, with any prefix such as "Lev3:" that it has."""
    prefix = re.split("Strain|rhOverM", waveform.name)[0]
    for path in (waveform.with_name(f"{start}metadata{end}") for start in (prefix, "") for end in (".json", ".txt")):
        if path.exists() and path.suffix == ".json":
            try:
                return dict(json.loads(read_text(path)))
            except (TypeError, ValueError):
                raise InputError(f"{path} is not valid JSON. Download it again, or remove it.") from None
        if path.exists():
            pairs = re.findall(r"^\s*(remnant-[\w-]+)\s*=([^#\n]*)", read_text(path), re.MULTILINE)
            return {key.replace("-", "_"): value.split(",") if "," in value else value for key, value in pairs}
    return {}
