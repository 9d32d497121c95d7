"""An IMR posterior under our own names, with what follows from its columns filled in."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firefly_mpi.data.readers.imr_files import read_published
from firefly_mpi.errors import InputError
from firefly_mpi.physics import kerr
from firefly_mpi.physics.binaries import remnants

Columns = dict[str, np.ndarray]
# For each of our names, those of other codes, in lower case and in the order of preference.
_NAMES = {
    "time": ("geocent_time", "geocenter_time", "geocentre_time", "tc", "time"),
    "ra": ("ra", "right_ascension"),
    "dec": ("dec", "declination"),
    "psi": ("psi", "polarization", "polarisation"),
    "inclination": ("theta_jn", "iota", "inclination"),
    "cos_inclination": ("cos_theta_jn", "costheta_jn", "cos_iota"),
    "distance": ("luminosity_distance", "luminosity_distance_mpc", "distance", "dist"),
    "ln_likelihood": ("log_likelihood", "ln_likelihood", "loglikelihood", "logl"),
    "weight": ("weight", "weights"),
    "redshift": ("redshift",),
    "final_mass": ("final_mass", "mf", "final_mass_non_evolved"),
    "final_spin": ("final_spin", "af", "chi_f", "chif", "final_spin_non_evolved"),
    "total_mass": ("total_mass", "mtotal"),
    "chirp_mass": ("chirp_mass", "mchirp", "mc"),
    "mass_ratio": ("mass_ratio", "q"),
}
for _n in "12":
    _NAMES |= {
        f"mass_{_n}": (f"mass_{_n}", f"mass{_n}", f"m{_n}", f"m{_n}_detector_frame_msun"),
        f"a_{_n}": (f"a_{_n}", f"a{_n}", f"spin{_n}", f"spin{_n}_magnitude", f"spin{_n}_a"),
        f"tilt_{_n}": (f"tilt_{_n}", f"tilt{_n}", f"spin{_n}_polar"),
        f"cos_tilt_{_n}": (f"cos_tilt_{_n}", f"costilt{_n}"),
        f"spin_{_n}x": (f"spin_{_n}x", f"spin{_n}_x", f"spin{_n}x"),
        f"spin_{_n}y": (f"spin_{_n}y", f"spin{_n}_y", f"spin{_n}y"),
        f"spin_{_n}z": (f"spin_{_n}z", f"spin{_n}_z", f"spin{_n}z", f"chi_{_n}"),
    }
_MASSES = ("final_mass", "total_mass", "chirp_mass", "mass_1", "mass_2")
_KNOWN = {name for names in _NAMES.values() for name in names} | {f"{name}_source" for name in _MASSES}
_RANGES = {"final_spin": (-1, 1), "dec": (-1.571, 1.571), "ra": (-6.284, 6.284), "inclination": (0, 3.142)}
_RANGES |= dict.fromkeys(_MASSES, (0.001, 1000000000000.0)) | {"a_1": (0, 1), "a_2": (0, 1)}


@dataclass(frozen=True)
class ImrPosterior:
    """Masses are in the detector frame. `psds` is as the file's, and `is_fitted` tells that the remnant is a fit's."""

    path: Path
    label: str | None
    columns: Columns
    psds: dict[str, str]
    is_fitted: bool

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def has(self, *names: str) -> bool:
        return all(name in self.columns for name in names)

    def lacks(self, name: str, key: str) -> InputError:
        return InputError(
            f"{key}: it is missing, and {self.path} has no column to take it from, such as "
            f"{' or '.join(_NAMES[name][:2])}. Give it in the configuration."
        )

    def areas(self) -> np.ndarray | None:
        """The two horizons' areas together, in M☉², if the file has their masses and spins."""
        if (bodies := bodies_of(self.columns)) is None:
            return None
        return kerr.horizon_area(bodies[0], np.minimum(np.linalg.norm(bodies[1], axis=1), 1)).sum(axis=0)


def _plain(name: str) -> str:
    """A spreadsheet's "Final Mass" is final_mass."""
    return "_".join(name.lower().split())


def read_posterior(path: str, label: str | None = None) -> ImrPosterior:
    published = read_published(Path(path), label, lambda name: _plain(name) in _KNOWN)
    theirs = {_plain(name): values for name, values in published.columns.items()}
    columns = {name: theirs[found[0]] for name, names in _NAMES.items() if (found := [n for n in names if n in theirs])}
    for name in _MASSES:
        if name not in columns and f"{name}_source" in theirs and "redshift" in columns:
            columns[name] = theirs[f"{name}_source"] * (1 + columns["redshift"])
    if not columns.keys() - {"weight", "ln_likelihood"}:
        raise InputError(
            f"imr.samples: {path} has no column that is known here. It has {', '.join(published.names[:8]) or 'none'}; "
            "name them as bilby does: final_mass, final_spin, geocent_time, ra, dec, psi."
        )
    _check(path, columns)
    columns = _equally_weighted(columns)
    _derive(columns)
    is_fitted = False
    if not {"final_mass", "final_spin"} <= columns.keys() and (bodies := bodies_of(columns)):
        columns["final_mass"], columns["final_spin"] = remnants(*bodies, f"imr.samples: {path} has no remnant, so")
        is_fitted = True
    return ImrPosterior(Path(path), published.label, columns, published.psds, is_fitted)


def remnant_samples(posterior: ImrPosterior) -> Columns:
    """Its final mass and spin, if it has enough samples of them to draw a region."""
    if len(posterior) < 50 or not posterior.has("final_mass", "final_spin"):
        return {}
    return {name: posterior.columns[name] for name in ("final_mass", "final_spin")}


def _check(path: str, columns: Columns) -> None:
    if len({len(values) for values in columns.values()}) > 1 or not all(map(len, columns.values())):
        raise InputError(f"imr.samples: the columns of {path} are empty, or differ in length. Write it again.")
    for name, values in columns.items():
        low, high = _RANGES.get(name, (-1e300, 1e300))
        if not (is_sound := (low <= values) & (values <= high)).all():
            row = int(np.argmin(is_sound))
            raise InputError(
                f"imr.samples: in row {row + 1} of {path}, {name} is {values[row]:g}, which it cannot be. Mend or "
                "remove that row. Angles are in radians."
            )


def _equally_weighted(columns: Columns) -> Columns:
    weights = columns.pop("weight", None)
    if weights is None or not np.ptp(weights):
        return columns
    count = max(int(weights.sum() ** 2 / np.sum(weights**2)), 1)
    rows = np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)
    return {name: values[rows] for name, values in columns.items()}


def _derive(columns: Columns) -> None:
    if "cos_inclination" in columns:
        columns.setdefault("inclination", np.arccos(np.clip(columns["cos_inclination"], -1, 1)))
    if "mass_ratio" in columns:
        ratio = np.minimum(columns["mass_ratio"], 1 / columns["mass_ratio"])
        if "chirp_mass" in columns:
            columns.setdefault("total_mass", columns["chirp_mass"] * (1 + ratio) ** 1.2 / ratio**0.6)
        if "total_mass" in columns:
            columns.setdefault("mass_1", columns["total_mass"] / (1 + ratio))
            columns.setdefault("mass_2", columns["total_mass"] * ratio / (1 + ratio))


def bodies_of(columns: Columns) -> tuple[np.ndarray, np.ndarray] | None:
    """The two bodies' masses, of shape (2, samples), and spins, of shape (2, 3, samples)."""
    spins = [_spin(columns, body) for body in "12"]
    if "mass_1" not in columns or "mass_2" not in columns or spins[0] is None or spins[1] is None:
        return None
    return np.array([columns["mass_1"], columns["mass_2"]]), np.array(spins)


def _spin(columns: Columns, body: str) -> np.ndarray | None:
    """Where their directions in the orbit's plane are not given, the two spins lie at right angles there."""
    if all(f"spin_{body}{axis}" in columns for axis in "xyz"):
        return np.array([columns[f"spin_{body}{axis}"] for axis in "xyz"])
    size, along = columns.get(f"a_{body}"), columns.get(f"spin_{body}z")
    if along is None and size is not None and f"tilt_{body}" in columns:
        along = size * np.cos(columns[f"tilt_{body}"])
    if along is None and size is not None and f"cos_tilt_{body}" in columns:
        along = size * columns[f"cos_tilt_{body}"]
    if along is None:
        return None
    spin = np.zeros((3, len(along)))
    spin[2], spin[int(body) - 1] = along, 0 if size is None else np.sqrt(np.maximum(size**2 - along**2, 0))
    return spin
