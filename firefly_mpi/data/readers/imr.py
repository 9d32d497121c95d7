"""An IMR posterior under our own names, with only its sound rows; and when its signals arrive and peak."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from firefly_mpi.data.readers import imr_columns
from firefly_mpi.data.readers.imr_columns import BODIES, DETECTORS, FRAMES, MASSES, NAMES, SPINS, Columns
from firefly_mpi.data.readers.imr_files import Published, read_published
from firefly_mpi.errors import InputError
from firefly_mpi.physics import modes
from firefly_mpi.physics.binaries import Binary, remnants
from firefly_mpi.physics.responses.ground import interferometer

# In Hz. Most analyses define their spins there.
USUAL_REFERENCE_FREQUENCY = 20.0
_TYPICAL_ROWS = 15
_MASS, _ANGLE = (1e-3, 1e12), (-6.284, 6.284)
# The columns that a row cannot do without, if the file has them, and what they can hold.
_USED = {
    "time": (-1e11, 1e11),
    "ra": _ANGLE,
    "dec": (-1.571, 1.571),
    "psi": _ANGLE,
    "inclination": (0, 3.142),
    "final_mass": _MASS,
    "final_spin": (-1, 1),
    "mass_1": _MASS,
    "mass_2": _MASS,
    **dict.fromkeys(SPINS, (-1, 1)),
    "weight": (0, 1e300),
}
# Only their median and their greatest are used, so a bad value in them costs no row.
_SUMMED_UP = ("distance", "ln_likelihood")
# In Mpc.
_FARTHEST = 1e7
# More impossible values than this share of a column mean wrong units. With more bad rows, the rest are no fair sample.
_MOST_IMPOSSIBLE, _MOST_BAD = 0.05, 0.5


@dataclass(frozen=True)
class ImrPosterior:
    """Masses are in the detector frame, and times at the geocentre unless there is a `time_detector`.

    Attributes:
        rows: each sample's row in the file, from 1.
        psds: as the file has them. So too the `approximant`, its `flags` and the `reference_frequency`.
        is_fitted: whether the remnant is a fit's.
        left_out: which rows were left out for bad values, in words. Empty if none was.
        why_absent: in words, for a time or a final mass that the file has but that cannot be used.
        is_frame_assumed: whether neither the file nor the user has said that its masses are the detector frame's.
        redshift: the samples' median, if they have one.
    """

    path: Path
    label: str | None
    columns: Columns
    rows: np.ndarray
    psds: dict[str, str]
    is_fitted: bool
    approximant: str | None = None
    reference_frequency: float | None = None
    time_detector: str | None = None
    left_out: str = ""
    why_absent: dict[str, str] = field(default_factory=dict)
    is_frame_assumed: bool = False
    redshift: float | None = None
    flags: dict[str, int] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, *names: str) -> bool:
        return all(name in self.columns for name in names)

    def lacks(self, name: str, key: str) -> InputError:
        cause = f"has no column to take it from, such as {' or '.join(NAMES[name][:2])}"
        remedy = "Give it in the configuration."
        if name == "final_mass":
            cause += ", nor the two bodies' masses and spins"
        cause = self.why_absent.get(name) or cause
        if name in ("time", "ra", "dec"):
            remedy += " Or give segment.trigger_time and no reference_time, and the peak is found from the strain."
        return InputError(f"{key}: it is missing, and {self.path} {cause}. {remedy}")

    def areas(self) -> np.ndarray | None:
        """The two horizons' areas together, in M☉², if the file has their masses and spins."""
        if (bodies := bodies_of(self.columns)) is None:
            return None
        return modes.horizon_area(bodies[0], np.minimum(np.linalg.norm(bodies[1], axis=1), 1)).sum(axis=0)


def read_posterior(path: str, label: str | None = None, frame: str | None = None) -> ImrPosterior:
    """`frame` is "detector" or "source". It holds for the masses of which the file does not say it."""
    published = read_published(Path(path), label)
    columns = imr_columns.renamed(published.columns, published.frames)
    if len({len(values) for values in columns.values()}) > 1:
        raise InputError(f"imr.samples: the columns of {path} differ in length. Write it again.")
    frequency = published.about.reference_frequency
    if "reference_frequency" in columns:
        frequency = float(np.nanmedian(columns["reference_frequency"])) or frequency
    # These have no frame in their name, nor a twin that has.
    of_no_frame = [name for name in MASSES if name in columns and not any(f"{name}_{own}" in columns for own in FRAMES)]
    if frame == "source" and of_no_frame:
        if "redshift" not in columns:
            raise InputError(
                f"imr.frame: {path} has no column redshift, and masses in the source frame need one. Add it, or "
                "multiply the masses by 1 + z and remove this key."
            )
        for name in of_no_frame:
            columns[f"{name}_source"] = columns.pop(name)
    has_both_masses = all(any(name.startswith(body) for name in columns) for body in ("mass_1", "mass_2"))
    imr_columns.derive(columns, published.names, frequency or USUAL_REFERENCE_FREQUENCY)
    if published.is_plain_table and not has_both_masses:
        _check_order_of_bodies(path, columns)
    _drop_placeholders(columns)
    time_detector, why_no_time = _choose_time(columns, published)
    why_absent = {"time": why_no_time}
    redshift = float(np.nanmedian(columns["redshift"])) if "redshift" in columns else None
    if redshift is None and any(f"{name}_source" in columns and name not in columns for name in MASSES):
        why_absent["final_mass"] = "has its masses in the source frame, and no column redshift to convert them with"
    is_binary = all(name in columns for name in BODIES)
    kept = [name for name in (*_USED, *_SUMMED_UP) if name in columns and (is_binary or name not in BODIES)]
    if not set(kept) - {"weight", *_SUMMED_UP}:
        if "final_mass" in why_absent:
            raise InputError(f"imr.samples: {path} {why_absent['final_mass']}. Add one.")
        raise InputError(
            f"imr.samples: {path} has no column that is known here and holds numbers. It has "
            f"{', '.join(published.names[:8]) or 'none'}; name them as bilby does: final_mass, final_spin, "
            "geocent_time, ra, dec, psi."
        )
    columns = {name: columns[name] for name in kept}
    if "distance" in columns and np.nanmedian(columns["distance"]) > _FARTHEST:
        raise InputError(f"imr.samples: the distances of {path} are over {_FARTHEST:g}. Give them in Mpc.")
    rows, left_out = _sound_rows(path, columns)
    if "weight" in columns:
        rows = _equally_weighted(rows, columns.pop("weight")[rows])
    columns = {name: values[rows] for name, values in columns.items()}
    if time_detector and "ra" in columns and "dec" in columns:
        delays = interferometer(time_detector, float(np.median(columns["time"]))).delay(columns)
        columns["time"] = columns["time"] - delays
        time_detector = None
    bodies = bodies_of(columns)
    is_fitted = bodies is not None and not {"final_mass", "final_spin"} <= columns.keys()
    if bodies and is_fitted:
        columns["final_mass"], columns["final_spin"] = remnants(*bodies, f"imr.samples: {path} has no remnant, so")
    return ImrPosterior(
        path=Path(path),
        label=published.label,
        columns=columns,
        rows=rows + 1,
        psds=published.psds,
        is_fitted=is_fitted,
        approximant=published.about.approximant,
        reference_frequency=frequency,
        time_detector=time_detector,
        left_out=left_out,
        why_absent=why_absent,
        is_frame_assumed=bool(of_no_frame) and frame is None,
        redshift=redshift,
        flags=published.about.flags,
    )


def remnant_samples(posterior: ImrPosterior) -> Columns:
    """Its final mass and spin, if it has enough samples of them to draw a region."""
    if len(posterior) < 50 or not posterior.has("final_mass", "final_spin"):
        return {}
    return {name: posterior.columns[name] for name in ("final_mass", "final_spin")}


def bodies_of(columns: Columns) -> tuple[np.ndarray, np.ndarray] | None:
    """The two bodies' masses, of shape (2, samples), and spins, of shape (2, 3, samples)."""
    if not all(name in columns for name in BODIES):
        return None
    spins = np.array([columns[name] for name in SPINS])
    return np.array([columns["mass_1"], columns["mass_2"]]), spins.reshape(2, 3, -1)


def _check_order_of_bodies(path: str, columns: Columns) -> None:
    """People write a mass ratio either way up. If theirs makes body 1 the lighter, they may have meant the other."""
    if (bodies := bodies_of(columns)) is None:
        return
    masses, spins = bodies
    if np.mean(masses[1] > masses[0]) > _MOST_IMPOSSIBLE and not np.array_equal(spins[0], spins[1], equal_nan=True):
        raise InputError(
            f"imr.samples: the mass ratio of {path} may be m₁/m₂ or m₂/m₁, so it does not tell which body has which "
            "spin. Add the two masses, as columns mass_1 and mass_2."
        )


def _is_constant(values: np.ndarray) -> bool:
    return len(values) > 1 and np.nanmin(values) == np.nanmax(values)


def _drop_placeholders(columns: Columns) -> None:
    """RIFT's posterior of the masses and spins alone has zeros for the sky, and constants for all that goes with it."""
    if all(name in columns and _is_constant(columns[name]) and not np.nansum(columns[name]) for name in ("ra", "dec")):
        for name in ("time", "ra", "dec", "psi", "inclination", "distance"):
            if name in columns and _is_constant(columns[name]):
                del columns[name]


def _choose_time(columns: Columns, published: Published) -> tuple[str | None, str]:
    """Leave the best times as `time`. Returns the detector that they are of, if any; and why there are none."""
    about = published.about
    if "delta_tc" in columns and about.trigger_time is not None:
        columns.setdefault("time", about.trigger_time + columns["delta_tc"])
    named = {None: "time"} | {name: f"time_{name}" for name in DETECTORS}
    times = {detector: columns[name] for detector, name in named.items() if name in columns}
    is_marginalised = "time_jitter" in columns or about.is_time_marginalised
    if is_marginalised and any(map(_is_constant, times.values())):
        columns.pop("time", None)
        return None, "was marginalised over the time, so its constant time is only where bilby's data began"
    if not times:
        return None, ""
    detector = next(iter(times))
    columns["time"] = times[detector]
    if about.trigger_time and abs(np.nanmedian(columns["time"])) < about.trigger_time / 2:  # Dingo's count from it.
        columns["time"] = about.trigger_time + columns["time"]
    if "ra" in columns and np.nanstd(columns["ra"]) > 1e-6 and not np.any(columns["time"] % 1 > 0):
        del columns["time"]
        return None, "has its times rounded to whole seconds, as a spreadsheet or single precision leaves them"
    return detector or about.time_detector, ""


def _sound_rows(path: str, columns: Columns) -> tuple[np.ndarray, str]:
    """Their positions, and what was left out."""
    # Importance sampling gives no weight to a draw outside the prior, and its values may then be anything.
    counts = columns.get("weight", np.ones_like(next(iter(columns.values())))) != 0
    count = int(counts.sum())
    if not count:
        raise InputError(f"imr.samples: all the weights of {path} are zero. Correct or remove that column.")
    is_sound = counts.copy()
    at_fault = []
    for name in filter(columns.__contains__, _USED):
        values, (low, high) = columns[name], _USED[name]
        is_good = (low <= values) & (values <= high) | ~counts
        impossible = np.flatnonzero(np.isfinite(values) & ~is_good)
        if len(impossible) > max(_MOST_IMPOSSIBLE * count, count > 1):
            raise InputError(
                f"imr.samples: in row {impossible[0] + 1} of {path}, {name} is {values[impossible[0]]:g}, which it "
                f"cannot be. So it is in {len(impossible)} of {count} rows. Check its unit: angles are in radians, "
                "times in seconds, and masses in solar masses."
            )
        if not is_good.all():
            at_fault.append(name)
        is_sound &= is_good
    if not at_fault:
        return np.flatnonzero(is_sound), ""
    bad = np.flatnonzero(counts & ~is_sound)
    where = f"a bad value of {' or '.join(at_fault[:4])}, first in row {bad[0] + 1}"
    if len(bad) > _MOST_BAD * count:
        raise InputError(f"imr.samples: {len(bad)} of the {count} rows of {path} have {where}. Remove that column.")
    return np.flatnonzero(is_sound), f"{len(bad)} of its {count} rows left out, for {where}"


def _equally_weighted(rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    if not np.ptp(weights):
        return rows
    count = max(int(weights.sum() ** 2 / np.sum(weights**2)), 1)
    return rows[np.searchsorted(np.cumsum(weights) / weights.sum(), (np.arange(count) + 0.5) / count)]


def arrival_times(posterior: ImrPosterior, detector: str | None) -> np.ndarray:
    """Each sample's GPS time in a detector, or at the geocentre."""
    times = posterior.columns["time"]
    if detector is None or not posterior.has("ra", "dec"):
        return times
    return times + interferometer(detector, float(np.median(times))).delay(posterior.columns)


def best_timed(posterior: ImrPosterior, detectors: Sequence[str]) -> str | None:
    """The detector whose time of arrival scatters least."""
    if not posterior.has("ra", "dec"):
        return None
    return min(detectors, key=lambda name: np.std(arrival_times(posterior, name)), default=None)


def peak_offset(posterior: ImrPosterior, row: int, approximant: str | None) -> float:
    """How many seconds after a sample's stored time its waveform peaks. With no approximant, they are the same."""
    if approximant is None:
        return 0.0
    if (bodies := bodies_of(posterior.columns)) is None:
        raise InputError(f"imr.approximant: {posterior.path} lacks the masses or spins of the binary. Remove this key.")
    (first, second), (one, other) = bodies[0][:, row].tolist(), bodies[1][:, :, row].tolist()
    frequency = posterior.reference_frequency or USUAL_REFERENCE_FREQUENCY
    flags = posterior.flags if approximant == posterior.approximant else {}
    spins = tuple(one), tuple(other)
    binary = Binary("imr", approximant, (first, second), spins, reference_frequency=frequency, flags=flags)
    return binary.peak_time_as_analysed()


def is_quick(approximant: str | None) -> bool:
    """Other models take up to seconds for each waveform. Their zero of time is near the peak, for any binary."""
    return approximant is not None and approximant.startswith("IMRPhenom") and not approximant.startswith("IMRPhenomT")


def typical_peak_offset(posterior: ImrPosterior, approximant: str | None) -> float:
    """The median of `peak_offset` over a few samples."""
    rows = np.unique(np.linspace(0, len(posterior) - 1, _TYPICAL_ROWS if is_quick(approximant) else 1, dtype=int))
    return float(np.median([peak_offset(posterior, row, approximant) for row in rows]))
