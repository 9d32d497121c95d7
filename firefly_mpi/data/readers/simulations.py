"""SXS waveforms, from the catalogue or from files. Times are t/M and strains r h/M, with M the total mass.

This is the one adapter to the sxs package.
"""

import contextlib
import io
import json
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from firefly_mpi._util.text import read_text, reading
from firefly_mpi.compiled.cache import import_in_turn
from firefly_mpi.config.documents import is_sxs_id
from firefly_mpi.data.readers.arrays import opened
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.physics.mergers import Modes, turned_over, turned_to

TIME_OUT_SECONDS = 60.0
_LEAST_SAMPLES = 8
# A waveform has rung down if, in its last so many M, it changes by less than this share of its greatest size.
_LAST, _MOST_LEFT = 10.0, 0.05
# M ω of the strain at its fastest. An inspiral stays below this, and mergers reach 0.2 to 0.5.
_LEAST_FREQUENCY = 0.15
# A component of the dimensionless spin below this is numerical noise, and gives no direction.
_SPIN_NOISE = 1e-4
# So is a tilt below this, in radians.
_TILT_NOISE = 1e-3
# Without precession, the modes are symmetric about the orbit's plane to better than this share of their size.
_MOST_ASYMMETRY = 0.01
# Most simulations are set up with a total mass of 1, which junk radiation changes by less than this.
_SETTLING = 1e-4
# A remnant's mass over the total. Outside this range the two are not in one unit.
_LIGHTEST_REMNANT, _HEAVIEST_REMNANT = 0.5, 1.1
_PLACEHOLDERS = {"nan", "none", "null", "unknown"}
_NOT_STATED = "not stated"
_USUAL_GROUP = "Extrapolated_N2.dir"
_MODE_NAME = re.compile(r"Y_l(\d+)_m(-?\d+)\.dat")
_WEYL_SCALAR = re.compile(r"psi(?![a-z])", re.IGNORECASE)
# NRAR's codes. 0 is "unknown"; 1 is the strain, or the inertial frame; 15 is the strain in a second numbering.
_STRAIN_TYPES, _INERTIAL_FRAMES = (0, 1, 15), (0, 1)
# Only the compressed layout of the catalogue's versions 2 and 3 has this attribute.
_OF_RPDMB = "shuffle_widths"
_NOT_STRAIN = (
    "injection.sxs: by its own description, {} does not hold the strain r h in an inertial frame. "
    "Give Strain_N2.h5 or rhOverM_*.h5."
)


@dataclass(frozen=True)
class Simulation:
    """`times` (t/M, rising) and each complex mode (r h/M) have shape (n,). `remnant_mass` is in units of M.

    The modes are in the frame of the remnant's spin, where that is known. `remnant_spin` is its magnitude.
    """

    label: str
    times: np.ndarray
    modes: Modes
    remnant_mass: float | None
    remnant_spin: float | None
    provenance: dict[str, str] = field(default_factory=dict)
    warnings: tuple[Caution, ...] = ()


@dataclass(frozen=True)
class Metadata:
    """`label` names the file or the catalogue's entry in messages. Keys are spelt as in metadata.json.

    Its masses are in the code's own unit, in which the two bodies need not sum to 1.
    """

    label: str
    entries: Mapping[str, Any]

    def words(self, key: str) -> list[str]:
        """The items of an entry, be it a list or a text with commas or spaces. There are none if it is absent."""
        value = self.entries.get(key)
        items = value if isinstance(value, list | tuple | dict | np.ndarray) else [value]
        words = re.findall(r"[^\s,\[\]\"']+", " ".join(str(item) for item in items))
        return [word for word in words if word.lower() not in _PLACEHOLDERS]

    def total_mass(self) -> float:
        """M in the code's unit: the sum of the masses after the junk radiation. With no masses given it is 1."""
        for epoch in ("reference", "relaxed", "initial"):
            first, second = self._mass(f"{epoch}_mass1"), self._mass(f"{epoch}_mass2")
            if first and second:
                return 1.0 if abs(first + second - 1) < _SETTLING else first + second
        return 1.0

    def remnant_mass(self) -> float | None:
        """In units of M."""
        mass, total = self._mass("remnant_mass"), self.total_mass()
        if mass is None:
            return None
        if not _LIGHTEST_REMNANT < mass / total < _HEAVIEST_REMNANT:
            raise InputError(
                f"injection.sxs: in {self.label}, remnant_mass is {mass:g}, which a total mass of {total:g} cannot "
                "leave. Give reference_mass1 and reference_mass2 there, in the same unit."
            )
        return mass / total

    def remnant_spin(self) -> np.ndarray | None:
        """The dimensionless vector, of shape (3,), in the simulation's frame."""
        spin = self._numbers("remnant_dimensionless_spin", 3)
        if spin is None:
            # The oldest metadata give the angular momentum.
            momentum, mass = self._numbers("remnant_spin", 3), self._mass("remnant_mass")
            if momentum is None or mass is None:
                return None
            spin = momentum / mass**2
        if np.linalg.norm(spin) >= 1:
            raise InputError(
                f"injection.sxs: in {self.label}, the remnant's dimensionless spin is {np.linalg.norm(spin):g}, "
                "which is not below 1. Correct it, or download the file again."
            )
        return spin

    def _mass(self, key: str) -> float | None:
        values = self._numbers(key, 1)
        return None if values is None else float(values[0])

    def _numbers(self, key: str, count: int) -> np.ndarray | None:
        """A single one is a mass."""
        if not (words := self.words(key)):
            return None
        with contextlib.suppress(ValueError):
            values = np.array(words, dtype=float)
            if len(values) == count and np.isfinite(values).all() and (count > 1 or values[0] > 0):
                return values
        expected = "a positive number" if count == 1 else f"{count} numbers"
        raise InputError(
            f"injection.sxs: in {self.label}, {key} is {self.entries[key]!r}, where {expected} should be. "
            "Correct it, with a point for decimals, or download the file again."
        )


@dataclass(frozen=True)
class _Waveform:
    """`times` and each complex mode have shape (n,). They are t/M and r h/M, or else t and r h `in_code_units`."""

    times: np.ndarray
    modes: Modes
    in_code_units: bool = False


def load_simulation(source: str) -> Simulation:
    """From an id of the catalogue, or a file or its folder. Only an id may reach the network."""
    waveform, metadata, provenance = _from_catalogue(source) if is_sxs_id(source) else _from_file(Path(source))
    times, modes = _in_units_of_total_mass(source, waveform, metadata)
    _check_merges(source, times, modes)
    name = provenance["file"] if provenance["id"] == _NOT_STATED else provenance["id"]
    spin = metadata.remnant_spin()
    modes, frame, cautions = _in_remnant_frame(modes, spin, name)
    successors = metadata.words("superseded_by")
    if successors or "deprecated" in map(str.lower, metadata.words("keywords")):
        instead = " or ".join(successors) or "a newer simulation with similar parameters"
        text = f"SXS has deprecated {name}, so it may be inaccurate. Use {instead}."
        cautions = (Caution("sxs-deprecated", text), *cautions)
    provenance |= {"frame": frame, "total_mass_in_code_units": f"{metadata.total_mass():.9g}"}
    return Simulation(
        label=source,
        times=times,
        modes=modes,
        remnant_mass=metadata.remnant_mass(),
        remnant_spin=None if spin is None else float(np.linalg.norm(spin)),
        provenance={f"injection.sxs.{key}": value for key, value in provenance.items()},
        warnings=cautions,
    )


def _in_units_of_total_mass(source: str, waveform: _Waveform, metadata: Metadata) -> tuple[np.ndarray, Modes]:
    times = waveform.times
    # Older files repeat a few times where the simulation was restarted.
    rising = np.ones(len(times), dtype=bool)
    rising[1:] = times[1:] > np.maximum.accumulate(times)[:-1]
    if rising.sum() < _LEAST_SAMPLES or not all(np.isfinite(each).all() for each in (times, *waveform.modes.values())):
        raise InputError(f"injection.sxs: the modes in {source} are too short or not finite. Download it again.")
    mass = metadata.total_mass() if waveform.in_code_units else 1.0
    return times[rising] / mass, {key: h[rising] / mass for key, h in waveform.modes.items()}


def _check_merges(source: str, times: np.ndarray, modes: Modes) -> None:
    """The metadata may give a remnant that the waveform never reaches. Memory leaves an offset, so changes count."""
    strain = np.array(list(modes.values()))
    sizes = np.linalg.norm(strain - strain[:, -1:], axis=0)
    if not sizes.any():
        raise InputError(f"injection.sxs: the modes in {source} are constant. Download it again.")
    end = times[np.flatnonzero(sizes)[-1]]  # It may be padded.
    left = sizes[times >= end - _LAST].max() / sizes.max()
    fastest = np.max(np.linalg.norm(np.diff(strain), axis=0) / np.diff(times)) / sizes.max()
    if left > _MOST_LEFT or fastest < _LEAST_FREQUENCY:
        raise InputError(
            f"injection.sxs: {source} ends at t = {end:.0f} M, before its merger or before that has rung down. Give a "
            "simulation that goes on for 80 M or more after its peak."
        )


@contextlib.contextmanager
def _sxs(failure: str, remedy: str) -> Iterator[Any]:
    """The package, kept quiet, with its failures turned into advice."""
    with warnings.catch_warnings(), contextlib.redirect_stdout(io.StringIO()):
        warnings.simplefilter("ignore")
        sxs = import_in_turn("sxs")
        try:
            yield sxs
        except InputError:
            raise
        except Exception as error:  # It lets through the exceptions of requests, h5py and bz2, and has its own.
            raise InputError(f"injection.sxs: {failure} ({_cause(error)}). {remedy}") from None


def _cause(error: BaseException) -> str:
    """On one line. sxs wraps a time-out in errors of its own, which guess at other causes."""
    link: BaseException | None = error
    while link:
        if isinstance(link, TimeoutError):
            return f"the server was silent for {TIME_OUT_SECONDS:g} s"
        link = link.__cause__ or link.__context__
    return " ".join(str(error).split())[:300] or type(error).__name__


@contextlib.contextmanager
def _time_out() -> Iterator[None]:
    """sxs gives its requests no time-out and offers no way to set one, so a silent server would hang the job."""
    import requests

    session: Any = requests.Session
    send = session.send

    def send_with_limit(self: Any, request: Any, **options: Any) -> Any:
        return send(self, request, **options | {"timeout": TIME_OUT_SECONDS})

    session.send = send_with_limit
    try:
        yield
    finally:
        session.send = send


def _waveform_of(strain: Any, in_code_units: bool = False) -> _Waveform:
    """From the sxs package's."""
    modes = {(int(ell), int(m)): np.array(strain.ndarray[:, index]) for index, (ell, m) in enumerate(strain.LM)}
    return _Waveform(np.array(strain.t), modes, in_code_units)


def _from_catalogue(identifier: str) -> tuple[_Waveform, Metadata, dict[str, str]]:
    remedy = "Try again. With no network, load it once with sxs.load where there is one, or give a local file."
    with _sxs(f"the sxs package cannot load {identifier}", remedy) as sxs, _time_out():
        catalogue = _catalogue_with(sxs, identifier)
        simulation = sxs.Simulation(identifier, ignore_deprecation=True)
        waveform = _waveform_of(simulation.strain)
        # The catalogue knows of a deprecation that is newer than the simulation's own files.
        listed = catalogue[simulation.sxs_id_stem]
        standing = {key: listed[key] for key in ("keywords", "superseded_by") if key in listed}
        provenance = {
            "id": str(simulation.sxs_id_stem),
            "version": str(simulation.version),
            "resolution": f"Lev{simulation.lev_number}",
            "extrapolation": str(simulation.extrapolation),
            "catalogue": str(catalogue.tag),
        }
        return waveform, Metadata(f"the metadata of {identifier}", dict(simulation.metadata) | standing), provenance


def _catalogue_with(sxs: Any, identifier: str) -> Any:
    """A cached catalogue comes first, since compute nodes often have no network. It is renewed if it lacks the id."""
    may_download = bool(sxs.read_config("download", True))
    is_cached = any(sxs.sxs_directory("cache").glob("simulations_*.bz2"))
    catalogue = sxs.load("simulations", download=may_download and not is_cached)
    lack = _lack(sxs, catalogue, identifier)
    if lack and is_cached:
        stale = f"the cached catalogue, {catalogue.tag}, has no {lack}. It may be out of date, and could not be renewed"
        remedy = 'Run sxs.load("simulations", download=True) where there is a network, or give a local file.'
        if not may_download:
            raise InputError(f"injection.sxs: {stale} (downloads are off in the settings of sxs). {remedy}")
        with _sxs(stale, remedy):
            catalogue = sxs.Simulations.reload(download=True)
        lack = _lack(sxs, catalogue, identifier)
    if lack:
        raise InputError(f"injection.sxs: the latest catalogue, {catalogue.tag}, has no {lack}. Check the id.")
    return catalogue


def _lack(sxs: Any, catalogue: Any, identifier: str) -> str | None:
    """The simulation, version or resolution that the catalogue does not list, if any."""
    name, version = sxs.utilities.sxs_id_and_version(identifier)
    if name not in catalogue:
        return str(name)
    versions = [each for each in catalogue[name].get("DOI_versions", []) if each]
    if version and versions and version not in versions:
        return f"{version} of {name}, only {', '.join(versions)}"
    level, levels = sxs.utilities.lev_number(identifier), catalogue[name].get("lev_numbers")
    if level is not None and levels and level not in levels:
        return f"Lev{level} of {name}, only {', '.join(f'Lev{each}' for each in levels)}"
    return None


def _from_file(given: Path) -> tuple[_Waveform, Metadata, dict[str, str]]:
    if not given.exists():
        raise InputError(f"injection.sxs: {given} does not exist, and is no id like SXS:BBH:0305. Check the path.")
    if not given.is_dir() and _WEYL_SCALAR.search(given.name):
        raise InputError(f"injection.sxs: by its name, {given} holds a Weyl scalar. Give the strain file.")
    path = _strain_file_in(given) if given.is_dir() else given
    metadata = _metadata_beside(path)
    with opened(path) as file:
        is_compressed = _OF_RPDMB in file.attrs
    waveform, extrapolation = _read_rpdmb(path) if is_compressed else _read_nrar(path)
    # As much as the metadata tell, and after them the names of the file and its folder.
    stated = [*metadata.words("simulation_name"), *metadata.words("alternative_names")]
    names = " ".join([*stated, path.name, path.absolute().parent.name])
    identifier = re.search(r"SXS[:_]([A-Z]+(?:_ExtCCE)?)[:_](\d{4,})", names)
    provenance = {
        "file": path.name,
        "id": f"SXS:{identifier[1]}:{identifier[2]}" if identifier else _NOT_STATED,
        "version": _stated(r"SXS[:_]\w+[:_]\d{4,}(v\d+\.\d+)", names),
        "resolution": _stated(r"(Lev-?\d+)", names),
        "extrapolation": extrapolation,
    }
    return waveform, metadata, provenance


def _stated(pattern: str, text: str) -> str:
    found = re.search(pattern, text)
    return found[1] if found else _NOT_STATED


def _strain_file_in(folder: Path) -> Path:
    with reading(folder):
        files = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
        found = [path for path in files if re.search(r"(Strain_N2|rhOverM.*)\.h5$", path.name)]
        if not found:
            found = [path for path in files if not _WEYL_SCALAR.search(path.name) and _holds_modes(path)]
    if not found:
        raise InputError(f"injection.sxs: {folder} holds no strain file. Name the file, or the folder that it is in.")
    if len(found) > 1:
        names = ", ".join(path.name for path in found[:6])
        raise InputError(f"injection.sxs: {folder} holds {len(found)} strain files ({names}). Name the one to use.")
    return found[0]


def _holds_modes(path: Path) -> bool:
    if not path.is_file() or not h5py.is_hdf5(path):
        return False
    with opened(path) as file:
        groups = [file, *(file[name] for name in _groups(file))]
        return _OF_RPDMB in file.attrs or any(_MODE_NAME.fullmatch(name) for group in groups for name in group)


def _groups(file: h5py.File) -> list[str]:
    return [name for name in file if name.endswith(".dir") and isinstance(file[name], h5py.Group)]


def _metadata_beside(waveform: Path) -> Metadata:
    """From metadata.json or metadata.txt, first with any prefix such as "Lev3:" that the waveform's name has."""
    prefix = re.split("Strain|rhOverM", waveform.name)[0]
    for name in (f"{prefix}metadata.json", f"{prefix}metadata.txt", "metadata.json", "metadata.txt"):
        if (path := waveform.with_name(name)).exists():
            entries = _entries_of(path)
            return Metadata(str(path), {key.strip().lower().replace("-", "_"): entries[key] for key in entries})
    return Metadata(str(waveform), {})


def _entries_of(path: Path) -> dict[str, Any]:
    """Of one JSON object, or of lines of assignments."""
    text = read_text(path)
    if path.suffix != ".json":
        if pairs := re.findall(r"^\s*([\w-]+)\s*=([^#\n]*)", text, re.MULTILINE):
            return {key: value.strip() for key, value in pairs}
        raise InputError(f"injection.sxs: {path} has no line like `remnant-mass = 0.95`. Download it again.")
    try:
        return {**json.loads(text)}
    except (ValueError, TypeError) as error:
        raise InputError(f"injection.sxs: {path} is not valid JSON for SXS ({error}). Download it again.") from None


def _read_nrar(path: Path) -> tuple[_Waveform, str]:
    """With its order of extrapolation. h5py reads this layout, because sxs refuses a file that lacks some modes."""
    with opened(path) as file:
        groups = [_USUAL_GROUP] if _USUAL_GROUP in _groups(file) else _groups(file)
        if len(groups) > 1:
            raise InputError(f"injection.sxs: {path} holds {', '.join(groups)}. Give a file with {_USUAL_GROUP}.")
        group = file[groups[0]] if groups else file
        matches = filter(None, (_MODE_NAME.fullmatch(name) for name in group))
        tables = {(int(match[1]), int(match[2])): group[match[0]][()] for match in matches}
        stated = dict(file.attrs) | dict(group.attrs)
    if not tables or any(table.ndim != 2 or table.shape[1] != 3 for table in tables.values()):
        raise InputError(f"injection.sxs: {path} is no SXS waveform. Give Strain_N2.h5 or rhOverM_*.h5.")
    is_strain = stated.get("DataType", 0) in _STRAIN_TYPES and stated.get("RIsScaledOut", True)
    if not is_strain or stated.get("FrameType", 0) not in _INERTIAL_FRAMES:
        raise InputError(_NOT_STRAIN.format(path))
    times = next(iter(tables.values()))[:, 0]
    if not all(np.array_equal(table[:, 0], times, equal_nan=True) for table in tables.values()):
        raise InputError(f"injection.sxs: the modes in {path} have unequal times. Download it again.")
    modes = {key: table[:, 1] + 1j * table[:, 2] for key, table in tables.items()}
    in_code_units = not stated.get("MIsScaledOut", "CodeUnits" not in path.name)
    return _Waveform(times, modes, in_code_units), _stated(r"(N\d+|Outer)", "".join(groups))


def _read_rpdmb(path: Path) -> tuple[_Waveform, str]:
    """With its order of extrapolation."""
    sidecar = path.with_suffix(".json")
    description = _entries_of(sidecar) if sidecar.exists() else {}
    remedy = "Download it again, with its .json file."
    if not description:
        remedy = f"Put its description, {sidecar.name}, beside it."
    with _sxs(f"{path} cannot be read as RPDMB", remedy) as sxs, tempfile.TemporaryDirectory() as folder:
        stated = description.get("data_info", {})
        if stated.get("data_type", "h") not in ("h", "unknown") or not stated.get("r_is_scaled_out", True):
            raise InputError(_NOT_STRAIN.format(path))
        # sxs needs a path that ends in ".h5" and has it nowhere else, and JSON in plain ASCII.
        link = Path(folder, "strain.h5")
        link.symlink_to(path.absolute())
        link.with_suffix(".json").write_text(json.dumps(description))
        strain = sxs.rpdmb.load(str(link), ignore_validation=not description, metadata={})
    return _waveform_of(strain, not stated.get("m_is_scaled_out", True)), _stated(r"_(N\d+|Outer)", path.name)


def _in_remnant_frame(modes: Modes, spin: np.ndarray | None, name: str) -> tuple[Modes, str, tuple[Caution, ...]]:
    """The modes in the frame that defines ringdown modes, what was done to them in words, and any warnings.

    `spin` is the remnant's dimensionless spin, of shape (3,), if it is known. `name` is for messages.
    """
    if spin is None:
        return modes, "the simulation's own; the remnant's spin is not stated", _if_precessing(modes, name)
    in_plane = float(np.hypot(spin[0], spin[1]))
    is_on_axis = in_plane < max(_SPIN_NOISE, _TILT_NOISE * abs(spin[2]))
    if is_on_axis and spin[2] > -_SPIN_NOISE:
        return modes, "the simulation's own", ()
    if is_on_axis:
        # The shortest turn would be about an axis that the noise chooses.
        return turned_over(modes), "turned by 180° about y to the remnant's spin", _reversed(name)

    whole, warnings = _whole_multipoles(modes, name)
    if spin[2] < 0:
        warnings += _reversed(name)
    tilt = np.degrees(np.arctan2(in_plane, spin[2]))
    return turned_to(spin, whole), f"turned by {tilt:.2f}° to the remnant's spin", warnings


def _whole_multipoles(modes: Modes, name: str) -> tuple[Modes, tuple[Caution, ...]]:
    """A turn mixes all the m of an l, so an l that lacks some cannot be turned."""
    partial = sorted({ell for ell, _ in modes if any((ell, m) not in modes for m in range(-ell, ell + 1))})
    if not partial:
        return modes, ()
    whole = {(ell, m): h for (ell, m), h in modes.items() if ell not in partial}
    cause = (
        f"remnant's spin in {name} is tilted, and turning the modes to it needs every m of an l. "
        f"Some are absent for l = {', '.join(map(str, partial))}"
    )
    if 2 in partial or not whole:
        raise InputError(f"injection.sxs: the {cause}. Give the whole file.")
    return whole, (Caution("sxs-frame", f"The {cause}, so these l are left out. Give the whole file."),)


def _reversed(name: str) -> tuple[Caution, ...]:
    text = (
        f"The remnant of {name} spins against the simulation's z axis. The inclination, the azimuth and sxs_modes "
        "count from that spin, so the orbit is retrograde. Expect retrograde ringdown modes, and check the fit."
    )
    return (Caution("sxs-frame", text),)


def _if_precessing(modes: Modes, name: str) -> tuple[Caution, ...]:
    """Without precession, h_{2,−m} is the conjugate of h_{2,m}."""
    pairs = [(modes[2, m], modes[2, -m]) for m in (0, 1, 2) if (2, m) in modes and (2, -m) in modes]
    size = max((np.abs(h).max() for h, _ in pairs), default=0)
    if all(np.abs(h - mirror.conj()).max() <= _MOST_ASYMMETRY * size for h, mirror in pairs):
        return ()
    text = (
        f"{name} seems to precess, but no metadata give its remnant's spin. The inclination and the modes therefore "
        "count from the simulation's z axis, unlike the model's. Put the simulation's metadata.json beside it."
    )
    return (Caution("sxs-frame", text),)
