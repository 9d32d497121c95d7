"""SXS waveforms: the one adapter to the sxs package. Times are t/M and strains r h/M, with M the total mass."""

import contextlib
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi._util.text import reading
from firefly_mpi.config.documents import is_sxs_id
from firefly_mpi.data.readers import sxs_metadata
from firefly_mpi.data.readers.sxs_metadata import Metadata
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.physics.rotations import turned_to

Modes = dict[tuple[int, int], np.ndarray]
TIME_OUT_SECONDS = 60
# A remnant's spin that is tilted by less than this, in radians, is numerical noise about the z axis.
_LEAST_TILT = 1e-3


@dataclass(frozen=True)
class Simulation:
    """The modes are in the frame of the remnant's spin, where that is known. `remnant_mass` is in units of M."""

    label: str
    times: np.ndarray
    modes: Modes
    remnant_mass: float | None
    remnant_spin: float | None
    provenance: dict[str, str]
    warnings: tuple[Caution, ...]


@dataclass(frozen=True)
class _Loaded:
    times: np.ndarray
    modes: Modes
    metadata: Metadata
    provenance: dict[str, str]


def load_simulation(source: str) -> Simulation:
    """From an id of the catalogue, or a file or its folder."""
    loaded = _from_catalogue(source) if is_sxs_id(source) else _from_file(Path(source))
    times, metadata, provenance = loaded.times, loaded.metadata, loaded.provenance
    if len(times) < 8 or not all(len(h) == len(times) and np.isfinite(h).all() for h in loaded.modes.values()):
        raise InputError(
            f"injection.sxs: the modes in {source} are too short, unequal or not finite. Download it again."
        )
    # Older files repeat a few times where the simulation was restarted.
    rising = np.concatenate([[True], times[1:] > np.maximum.accumulate(times)[:-1]])
    modes = {key: h[rising] for key, h in loaded.modes.items()}
    mass = sxs_metadata.numbers(metadata, "remnant_mass", 1)
    spin = sxs_metadata.numbers(metadata, "remnant_dimensionless_spin", 3)
    remnant: tuple[float | None, float | None] = None, None
    if mass is not None and spin is not None:
        remnant = float(mass[0]) / sxs_metadata.total_mass(metadata), float(np.linalg.norm(spin))
        tilt = float(np.arctan2(np.hypot(spin[0], spin[1]), spin[2]))
        if tilt > _LEAST_TILT:
            modes = _in_frame_of(spin, modes, source)
            provenance = provenance | {"frame": f"turned by {np.degrees(tilt):.1f}° to the remnant's spin"}
    provenance = {f"injection.sxs.{key}": value for key, value in provenance.items()}
    return Simulation(source, times[rising], modes, *remnant, provenance, tuple(_deprecation(source, metadata)))


def _in_frame_of(spin: np.ndarray, modes: Modes, source: str) -> Modes:
    """A turn mixes all the m of an l, so an l that lacks some cannot be turned."""
    turned: Modes = {}
    for ell in sorted({ell for ell, _ in modes}):
        keys = [(ell, m) for m in range(-ell, ell + 1)]
        if missing := [key for key in keys if key not in modes]:
            raise InputError(
                f"injection.sxs: the remnant's spin in {source} is tilted, and turning the modes to it needs "
                f"mode {list(missing[0])}, which is absent. Give a file with every m of each l."
            )
        turned |= dict(zip(keys, turned_to(spin, ell, np.array([modes[key] for key in keys])), strict=True))
    return turned


def _deprecation(source: str, metadata: Metadata) -> Iterator[Caution]:
    if "deprecated" in sxs_metadata.words(metadata, "keywords"):
        successor = " or ".join(sxs_metadata.words(metadata, "superseded_by")) or "a newer one with like parameters"
        text = f"SXS has deprecated {source}, so it may be less accurate than the catalogue's others. Use {successor}."
        yield Caution("sxs-deprecated", text)


@contextlib.contextmanager
def _sxs(failure: str) -> Iterator[Any]:
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        import sxs

        try:
            yield sxs
        except InputError:
            raise
        except Exception as error:  # It lets through the exceptions of requests, h5py and bz2, and has its own.
            cause = " ".join(str(error.__cause__ or error).split())[:160]
            raise InputError(f"injection.sxs: {failure.replace('CAUSE', cause, 1)}") from None


@contextlib.contextmanager
def _time_out() -> Iterator[None]:
    """sxs gives its requests no time-out and offers no way to set one, so a silent server would hang the job."""
    import requests

    session: Any = requests.Session
    send = session.send

    def send_with_limit(self: Any, request: Any, **options: Any) -> Any:
        return send(self, request, **options | {"timeout": options.get("timeout") or TIME_OUT_SECONDS})

    session.send = send_with_limit
    try:
        yield
    finally:
        session.send = send


def _modes_of(waveform: Any) -> tuple[np.ndarray, Modes]:
    modes = {(int(ell), int(m)): np.array(waveform.ndarray[:, index]) for index, (ell, m) in enumerate(waveform.LM)}
    return np.array(waveform.t), modes


def _from_catalogue(identifier: str) -> _Loaded:
    advice = "With no network, load it once with sxs.load where there is one, or give a local file."
    with _sxs(f"the sxs package cannot load {identifier} (CAUSE). {advice}") as sxs, _time_out():
        catalogue = _catalogue_with(sxs, identifier)
        simulation = sxs.Simulation(identifier, ignore_deprecation=True)
        provenance = {
            "id": str(simulation.sxs_id_stem),
            "version": str(simulation.version),
            "resolution": f"Lev{simulation.lev_number}",
            "extrapolation": str(simulation.extrapolation),
            "catalogue": str(catalogue.tag),
        }
        # The catalogue knows of a deprecation that is newer than the simulation's own files.
        listed = catalogue[simulation.sxs_id_stem]
        metadata = dict(simulation.metadata) | {key: listed.get(key) for key in ("keywords", "superseded_by")}
        return _Loaded(*_modes_of(simulation.strain), metadata, provenance)


def _catalogue_with(sxs: Any, identifier: str) -> Any:
    """A cached catalogue comes first, since compute nodes often have no network. It is renewed if it lacks the id."""
    name, version = sxs.utilities.sxs_id_and_version(identifier)

    def lists_it(catalogue: Any) -> bool:
        return name in catalogue and (not version or version in catalogue[name].get("DOI_versions", [version]))

    is_cached, may_download = (
        any(sxs.sxs_directory("cache").glob("simulations_*.bz2")),
        sxs.read_config("download", True),
    )
    catalogue = sxs.load("simulations", download=may_download and not is_cached)
    is_current = not is_cached
    if not lists_it(catalogue) and may_download and not is_current:
        with contextlib.suppress(Exception):  # Without a network, the message below says what to do.
            catalogue, is_current = sxs.Simulations.reload(download=True), True
    if lists_it(catalogue):
        return catalogue
    if is_current:
        raise InputError(f"injection.sxs: the latest catalogue, {catalogue.tag}, has no {identifier}. Check the id.")
    raise InputError(
        f"injection.sxs: the cached catalogue, {catalogue.tag}, has no {identifier}. It may be out of date, and could "
        'not be renewed. Run sxs.load("simulations", download=True) where there is a network, or give a local file.'
    )


def _waveform_in(folder: Path) -> Path:
    files = sorted(path for path in folder.iterdir() if path.suffix.lower() in (".h5", ".hdf5"))
    usual = [path for path in files if re.search("Strain_N2|rhOverM", path.name)]
    found = usual or [path for path in files if not re.search("horizons|psi|extrawave|matter", path.name.lower())]
    if len(found) != 1:
        names = f" ({', '.join(path.name for path in found[:6])})" if found else ""
        raise InputError(f"injection.sxs: {folder} holds {len(found)} strain files{names}. Name the one to use.")
    return found[0]


def _from_file(path: Path) -> _Loaded:
    if not path.exists():
        raise InputError(f"injection.sxs: {path} does not exist, and is no id like SXS:BBH:0305. Check the path.")
    if path.is_dir():
        path = _waveform_in(path)
    if "psi" in path.name.lower():
        raise InputError(f"injection.sxs: by its name, {path} holds a Weyl scalar. Give the strain file.")
    metadata, sidecar = sxs_metadata.beside(path), path.with_suffix(".json")
    with reading(path), h5py.File(path, "r", locking=False) as file:
        old_layout = None if "shuffle_widths" in file.attrs else _nrar_modes(path, file)
    if old_layout:
        times, modes = old_layout
    else:
        with _sxs(f"{path} cannot be read as RPDMB (CAUSE). Download it again, with its .json file.") as sxs:
            times, modes = _modes_of(sxs.rpdmb.load(str(path), ignore_validation=not sidecar.exists(), metadata={}))
        if sidecar.exists() and not sxs_metadata.read_json(sidecar).get("data_info", {}).get("m_is_scaled_out", True):
            mass = sxs_metadata.total_mass(metadata)
            times, modes = times / mass, {key: h / mass for key, h in modes.items()}
    return _Loaded(times, modes, metadata, _provenance_of(path, metadata))


def _provenance_of(path: Path, metadata: Metadata) -> dict[str, str]:
    """As much as the metadata and the names of the file and its folder tell."""
    names = " ".join([*sxs_metadata.words(metadata, "simulation_name"), path.parent.name, path.name])
    names += " " + " ".join(sxs_metadata.words(metadata, "alternative_names"))
    patterns = {"id": r"SXS:[A-Za-z_]+:\d+", "version": r"(?<=\d{4})v\d+\.\d+", "resolution": r"Lev-?\d+"}
    found = {key: re.search(pattern, names) for key, pattern in patterns.items()}
    return {"file": path.name} | {key: match[0] if match else "not stated" for key, match in found.items()}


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
