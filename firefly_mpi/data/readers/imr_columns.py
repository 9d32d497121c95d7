"""From the columns of any code's posterior to ours: masses in the detector frame, and spins as vectors."""

from collections.abc import Collection, Mapping

import numpy as np

from firefly_mpi.physics.binaries import has_lalsuite, spins_from_angles

Columns = dict[str, np.ndarray]
DETECTORS = ("H1", "L1", "V1", "K1", "G1", "I1")
# For each of our names, those of bilby, PESummary, PyCBC, LALInference, RIFT and tdinf, in the order of preference.
# Dingo has bilby's.
NAMES = {
    "time": ("geocent_time", "geocenter_time", "geocentre_time", "tc", "time", "time_maxl"),
    "delta_tc": ("delta_tc",),
    "time_jitter": ("time_jitter",),
    "ra": ("ra", "right_ascension", "rightascension"),
    "dec": ("dec", "declination"),
    "psi": ("psi", "polarization", "polarisation"),
    "inclination": ("theta_jn", "iota", "inclination", "incl"),
    "cos_inclination": ("cos_theta_jn", "costheta_jn", "cos_iota", "cosiota"),
    "distance": ("luminosity_distance", "luminosity_distance_mpc", "distance", "dist", "distmpc"),
    "ln_distance": ("logdistance",),
    "ln_likelihood": ("log_likelihood", "ln_likelihood", "loglikelihood", "logl", "lnl"),
    "weight": ("weight", "weights"),
    "ln_weight": ("logwt", "log_weight", "ln_weight"),
    "redshift": ("redshift", "z"),
    "reference_frequency": ("reference_frequency", "f_ref", "fref"),
    "final_mass": ("final_mass", "mf", "mf_evol_avg", "mf_evol", "final_mass_non_evolved", "mf_nonevol"),
    "final_spin": (
        "final_spin",
        "af",
        "chi_f",
        "chif",
        "af_evol_avg",
        "af_evol",
        "final_spin_non_evolved",
        "af_nonevol",
    ),
    "total_mass": ("total_mass", "mtotal"),
    "chirp_mass": ("chirp_mass", "mchirp", "mc", "chirpmass"),
    "mass_ratio": ("mass_ratio", "asym_massratio"),
    "q": ("q",),
    "symmetric_ratio": ("symmetric_mass_ratio", "eta"),
    "theta_jn": ("theta_jn",),
    "phi_jl": ("phi_jl",),
    "phi_12": ("phi_12", "phi12"),
    "phase": ("phase",),
}
NAMES |= {f"time_{name}": (f"{name.lower()}_time", f"{name.lower()}_end_time") for name in DETECTORS}
for _n in "12":
    NAMES |= {
        f"mass_{_n}": (f"mass_{_n}", f"mass{_n}", f"m{_n}"),
        f"a_{_n}": (f"a_{_n}", f"a{_n}", f"spin{_n}", f"spin{_n}_magnitude", f"spin{_n}_a", f"a_spin{_n}"),
        f"tilt_{_n}": (f"tilt_{_n}", f"tilt{_n}", f"spin{_n}_polar", f"tilt_spin{_n}"),
        f"cos_tilt_{_n}": (f"cos_tilt_{_n}", f"costilt{_n}"),
        f"azimuth_{_n}": (f"phi_{_n}", f"phi{_n}", f"spin{_n}_azimuthal"),
        f"spin_{_n}x": (f"spin_{_n}x", f"spin{_n}_x", f"spin{_n}x", f"a{_n}x"),
        f"spin_{_n}y": (f"spin_{_n}y", f"spin{_n}_y", f"spin{_n}y", f"a{_n}y"),
        f"spin_{_n}z": (f"spin_{_n}z", f"spin{_n}_z", f"spin{_n}z", f"chi_{_n}", f"a{_n}z"),
    }
MASSES = ("final_mass", "total_mass", "chirp_mass", "mass_1", "mass_2")
# A mass's name may tell its frame.
FRAMES = {
    "source": ("{}_source", "src{}", "{}_src", "{}_source_frame", "{}_source_frame_msun"),
    "detector": ("{}_detector_frame_msun", "{}_detector_frame", "{}_detector", "{}_det"),
}
for _mass in MASSES:
    for _frame, _forms in FRAMES.items():
        NAMES[f"{_mass}_{_frame}"] = tuple(form.format(name) for form in _forms for name in NAMES[_mass])
NAMES["final_mass_source"] += (
    "mf_source_evol_avg",
    "mf_source_evol",
    "final_mass_source_non_evolved",
    "mf_source_nonevol",
)
_KNOWN = {name for names in NAMES.values() for name in names}
_OF_PYCBC = {"spin1z", "spin1_a"}
SPINS = tuple(f"spin_{body}{axis}" for body in "12" for axis in "xyz")
BODIES = ("mass_1", "mass_2", *SPINS)


def _plain(name: str) -> str:
    """A spreadsheet's "Final Mass" is final_mass."""
    return "_".join(name.lower().split())


def is_known(name: str) -> bool:
    return _plain(name) in _KNOWN


def renamed(theirs: Mapping[str, np.ndarray], frames: Mapping[str, str]) -> Columns:
    """`frames` has what else is known of their masses. A column with no number in it counts as absent."""
    filled = {_plain(name): values for name, values in theirs.items() if np.isfinite(values).any()}
    for name, frame in frames.items():
        if name in filled and any(name in NAMES[mass] for mass in MASSES):
            filled[f"{name}_{frame}"] = filled.pop(name)
    return {ours: filled[found[0]] for ours, names in NAMES.items() if (found := [n for n in names if n in filled])}


def derive(columns: Columns, names: Collection[str], reference_frequency: float) -> None:
    """Add what follows from the other columns. A bad value gives NaN in all that depends on it.

    Our `mass_ratio` is m₂/m₁. The file's `names` tell whose `q` it has. PyCBC's is m₁/m₂, on either side of 1. That of
    LALInference and RIFT is m₂/m₁, which they keep below 1.
    """
    with np.errstate(all="ignore"):
        if "q" in columns:
            is_inverse = _OF_PYCBC & set(map(_plain, names)) or np.nanmedian(columns["q"]) > 1
            columns.setdefault("mass_ratio", 1 / columns["q"] if is_inverse else columns["q"])
        for name in MASSES:
            if f"{name}_detector" in columns:
                columns[name] = columns[f"{name}_detector"]
            if f"{name}_source" in columns and "redshift" in columns:
                columns.setdefault(name, columns[f"{name}_source"] * (1 + columns["redshift"]))
        if "cos_inclination" in columns:
            columns.setdefault("inclination", np.arccos(columns["cos_inclination"].round(9)))
        if "ln_distance" in columns:
            columns.setdefault("distance", np.exp(columns["ln_distance"]))
        if "ln_weight" in columns:
            columns.setdefault("weight", np.exp(columns["ln_weight"] - np.nanmax(columns["ln_weight"])))
        _derive_masses(columns)
        _derive_spins(columns, reference_frequency)


def _derive_masses(columns: Columns) -> None:
    if "symmetric_ratio" in columns:
        difference = np.sqrt((1 - 4 * columns["symmetric_ratio"]).round(9))
        columns.setdefault("mass_ratio", (1 - difference) / (1 + difference))
    if "mass_ratio" not in columns:
        return
    ratio = columns["mass_ratio"]
    if "mass_1" in columns:
        columns.setdefault("mass_2", columns["mass_1"] * ratio)
    if "mass_2" in columns:
        columns.setdefault("mass_1", columns["mass_2"] / ratio)
    if "chirp_mass" in columns:
        columns.setdefault("total_mass", columns["chirp_mass"] * (1 + ratio) ** 1.2 / ratio**0.6)
    if "total_mass" in columns:
        columns.setdefault("mass_1", columns["total_mass"] / (1 + ratio))
        columns.setdefault("mass_2", columns["total_mass"] * ratio / (1 + ratio))


def _derive_spins(columns: Columns, reference_frequency: float) -> None:
    if all(name in columns for name in SPINS):
        return
    for body in "12":
        if f"cos_tilt_{body}" in columns:
            columns.setdefault(f"tilt_{body}", np.arccos(columns[f"cos_tilt_{body}"].round(9)))
    angles = ("theta_jn", "phi_jl", "tilt_1", "tilt_2", "phi_12", "a_1", "a_2", "mass_1", "mass_2", "phase")
    if all(name in columns for name in angles) and has_lalsuite():
        spins = spins_from_angles(np.column_stack([columns[name] for name in angles]), reference_frequency)
        columns |= dict(zip(SPINS, spins.T, strict=True))
        return
    first, second = (_spin(columns, body) for body in "12")
    if first is not None and second is not None:
        columns |= dict(zip(SPINS, [*first, *second], strict=True))


def _spin(columns: Columns, body: str) -> np.ndarray | None:
    """Where their directions in the orbit's plane are not given, the two spins lie at right angles there."""
    size, along = columns.get(f"a_{body}"), columns.get(f"spin_{body}z")
    if along is None and size is not None and f"tilt_{body}" in columns:
        along = size * np.cos(columns[f"tilt_{body}"])
    # LALInference gives an aligned spin as a size with a sign.
    if along is None and size is not None and any(np.any(columns.get(f"a_{each}", 0) < 0) for each in "12"):
        along = size
    if along is None:
        return None
    if f"spin_{body}x" in columns and f"spin_{body}y" in columns:
        return np.array([columns[f"spin_{body}x"], columns[f"spin_{body}y"], along])
    in_plane = np.zeros_like(along) if size is None else np.sqrt(np.maximum(size**2 - along**2, 0))
    azimuth = columns.get(f"azimuth_{body}", 0.0 if body == "1" else columns.get("phi_12", np.pi / 2))
    return np.array([in_plane * np.cos(azimuth), in_plane * np.sin(azimuth), along])
