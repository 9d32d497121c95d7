"""Fill in what a configuration leaves out, from an IMR posterior. The time and the sky both come from one sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from firefly_mpi.completion import supplying
from firefly_mpi.completion.supplying import USUAL_BOUND, Draft
from firefly_mpi.config.documents import Document, validated
from firefly_mpi.config.prior_checks import USUAL_PRIORS, WIDEST_PRIORS, WrittenPriors, final_spins_allowed
from firefly_mpi.config.priors import ParameterSpec
from firefly_mpi.config.tables import MERGER_TEMPLATES, Imr
from firefly_mpi.data.readers import imr
from firefly_mpi.data.readers.imr import USUAL_REFERENCE_FREQUENCY, ImrPosterior
from firefly_mpi.data.readers.imr_columns import DETECTORS
from firefly_mpi.errors import InputError
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components.post_merger import BINARY, CHI_1, MASS_RATIO
from firefly_mpi.physics.parameters import FINAL_SPIN, MEGAPARSEC, SOLAR_MASS
from firefly_mpi.physics.responses.ground import interferometer

_BOUND_IN_MASS_OVER_DISTANCE = 7
# No observed merger has been nearer than this in Mpc, or farther than this in Gpc.
_NEAREST = 30.0
# With more than this share of remnants that spin against the orbit, the prior allows those.
_MOST_BACKWARD = 0.01
_PRIOR_SAMPLES, _LEAST_PRIOR_SAMPLES = 250, 50
_JOINT = (known.FINAL_MASS, known.FINAL_SPIN, known.INCLINATION, known.RA, known.DEC, known.PSI)
# Times that count from a trigger are less than this, in seconds.
_LEAST_GPS_TIME = 1.0
Sample = dict[str, float]
# Shares of the samples. With more beyond the usual priors, the widest serve. With more beyond those, none does.
_MOST_BEYOND_USUAL = 0.1
_MOST_BEYOND_WIDEST = 0.5


class _ImrDraft(Draft):
    def __init__(self, document: Document, posterior: ImrPosterior) -> None:
        super().__init__(document)
        self.posterior = posterior
        self.imr = validated(Imr, document["imr"], "imr")

    @property
    def on_sky(self) -> list[str]:
        """The detectors that need a sky position."""
        return [name.upper() for name, own in self.detectors().items() if not {"antenna", "peak_time"} & own.keys()]


def completed(document: Document, posterior: ImrPosterior) -> Document:
    """`imr.chosen` gets each key that was supplied, with the reason."""
    draft = _ImrDraft(document, posterior)
    if posterior.left_out:
        draft.choose("imr.samples", draft.imr.samples, posterior.left_out)
    _joint_prior(draft)
    _reference_point(draft)
    mass = _reference_mass(draft)
    supplying.supply_segment(draft, mass)
    spins_backward = posterior.has("final_spin") and np.mean(posterior.columns["final_spin"] < 0) > _MOST_BACKWARD
    supplying.supply_model(draft, mass, *_amplitude_bound(draft, mass), bool(spins_backward))
    if draft.get("model.template") in MERGER_TEMPLATES:
        _for_merger_template(draft)
    for name, own in draft.detectors().items():
        if name.upper() in posterior.psds and not {"acf", "psd", "asd", "noise_column"} & own.keys():
            draft.supply(f"data.{name}.psd", draft.imr.samples, "the PSD of that analysis")
            draft.supply(f"data.{name}.noise_column", posterior.psds[name.upper()], "where the file keeps it")
    return draft.recorded_in("imr")


def _for_merger_template(draft: _ImrDraft) -> None:
    found = suitability(draft.posterior)
    if found.priors is None:
        raise InputError(
            f"model.template: {found.share_beyond_the_model:.0%} of the samples of {draft.posterior.path} lie beyond "
            f"the template, which has mass ratios up to {MASS_RATIO.domain.high:g} and aligned spins within "
            f"±{CHI_1.domain.high:g}. Remove this key, to fit modes."
        )
    if found.priors is WIDEST_PRIORS:
        for name, spec in found.priors.items():
            draft.supply(f"prior.{name}", spec, "the model's whole range, as the samples pass the usual one")
    if found.chi_p is not None:
        draft.supply("imr.chi_p", found.chi_p, "the samples' median precession spin")


def _reference_point(draft: _ImrDraft) -> None:
    posterior = draft.posterior
    keys = ("source.ra", "source.dec", "segment.reference_time", "segment.reference_detector")
    given = {key.partition(".")[2]: draft.get(key) for key in keys if draft.get(key) is not None}
    if not all(isinstance(value, int | float) for key, value in given.items() if key != "reference_detector"):
        return  # Validation tells what is wrong with it.
    row, why = _choose_sample(posterior, draft.imr.point, draft.on_sky, given)
    sample = {name: float(values[row]) for name, values in posterior.columns.items()}
    why = f"row {posterior.rows[row]}, {why}"
    if "reference_time" not in given:
        if "time" not in sample:
            raise posterior.lacks("time", "segment.reference_time")
        has_recording = draft.get("event") is not None or any("strain" in own for own in draft.detectors().values())
        if has_recording and draft.on_sky and abs(sample["time"]) < _LEAST_GPS_TIME:
            raise InputError(
                f"imr.samples: the times of {posterior.path} are near {sample['time']:.3g}, so they are no GPS times. "
                "Add the trigger's time to them, or give segment.trigger_time."
            )
        offset, how = _peak_offset(draft, row)
        time = _time_in_reference_detector(draft, sample, given) + offset
        draft.supply("segment.reference_time", time, f"{why}; {how}")
    for name in ("ra", "dec") if draft.on_sky else ():
        if name not in sample and name not in given:
            raise posterior.lacks(name, f"source.{name}")
        draft.supply(f"source.{name}", sample.get(name), why)
    if draft.get("model.polarisation") != "independent":
        needed = ["inclination", "psi"] if draft.on_sky else ["inclination"]
        for name in filter(posterior.has, needed):
            draft.supply(f"source.{name}", sample[name], why)
        supplying.supply_unknown_angles(draft, needed, "the file")


def _choose_sample(
    posterior: ImrPosterior, point: str, detectors: Sequence[str], given: Mapping[str, Any]
) -> tuple[int, str]:
    """A row, and how it was chosen. `given` holds the time or the sky position, if the user has fixed one."""
    columns = posterior.columns
    if "ra" in given and "dec" in given and posterior.has("ra", "dec"):
        cosines = np.sin(given["dec"]) * np.sin(columns["dec"])
        cosines += np.cos(given["dec"]) * np.cos(columns["dec"]) * np.cos(columns["ra"] - given["ra"])
        return int(np.argmax(cosines)), "the sample nearest your sky position"
    # A time at the geocentre means another time in each detector, for each place on the sky.
    if "reference_time" in given and "reference_detector" not in given and detectors and posterior.has("ra", "dec"):
        if not posterior.has("time") or abs(np.median(columns["time"])) < _LEAST_GPS_TIME < given["reference_time"]:
            raise InputError(
                f"source.ra: {posterior.path} has no GPS times, so its sky positions cannot be matched to a time at "
                "the geocentre. Give source.ra and source.dec, or the time in one detector with "
                "segment.reference_detector."
            )
        return int(np.argmin(np.abs(columns["time"] - given["reference_time"]))), "the sample nearest your time"
    if point == "max-likelihood":
        if not posterior.has("ln_likelihood") and len(posterior) > 1:
            raise InputError(f'imr.point: {posterior.path} has no column log_likelihood. Use "median".')
        return int(np.nanargmax(columns.get("ln_likelihood", 0))), "the sample of greatest likelihood"
    if posterior.has("time"):
        detector = imr.best_timed(posterior, detectors)
        where = f"in {detector}, where that scatters least" if detector else "at the geocentre"
        values = imr.arrival_times(posterior, detector)
        what = f"time {where}"
    elif len(detectors) > 1 and posterior.has("ra", "dec") and "reference_time" in given:
        values = interferometer(detectors[1], given["reference_time"], detectors[0]).delay(columns)
        what = f"delay from {detectors[0]} to {detectors[1]}"
    else:
        what = next(name for name in ("inclination", *columns) if name in columns)
        values = columns[what]
    return int(np.argmin(np.abs(values - np.median(values)))), f"the sample nearest the median {what}"


def _peak_offset(draft: _ImrDraft, row: int) -> tuple[float, str]:
    """In seconds after the stored time, and how that was found."""
    posterior = draft.posterior
    approximant = draft.imr.approximant or posterior.approximant
    if approximant is None:
        return 0.0, "its time is taken for the peak's"
    try:
        offset = imr.peak_offset(posterior, row, approximant)
    except InputError:
        if draft.imr.approximant:
            raise
        return 0.0, f"its time is taken for the peak's, as the file's {approximant} cannot be made here"
    draft.supply("imr.approximant", approximant, "the file's own")
    frequency = posterior.reference_frequency or USUAL_REFERENCE_FREQUENCY
    origin = "the file's" if posterior.reference_frequency else "the usual"
    return offset, f"the peak of {approximant}, with the spins at {origin} {frequency:g} Hz"


def _time_in_reference_detector(draft: _ImrDraft, sample: Sample, given: dict[str, Any]) -> float:
    """A sample's stored time, moved to where the configuration's reference time holds."""
    posterior, time = draft.posterior, sample["time"]
    names = [name.upper() for name in draft.detectors()]
    if posterior.time_detector:
        draft.supply("segment.reference_detector", posterior.time_detector, "where the file's times hold")
    elif "ra" in given and (detector := imr.best_timed(posterior, draft.on_sky)):
        draft.supply("segment.reference_detector", detector, "where the time depends least on the sky position")
    elif not draft.on_sky and len(names) == 1 and names[0] in DETECTORS and posterior.has("ra", "dec"):
        draft.supply("segment.reference_detector", names[0], "a given antenna has no delay from the geocentre")
    wanted = draft.get("segment.reference_detector")
    if wanted is None or str(wanted).upper() == posterior.time_detector:
        return time
    sky = sample if posterior.has("ra", "dec") else given
    if "ra" not in sky or "dec" not in sky:
        raise posterior.lacks("ra", "source.ra")
    return time + float(interferometer(str(wanted).upper(), time, posterior.time_detector).delay(sky))


def _reference_mass(draft: _ImrDraft) -> float:
    posterior = draft.posterior
    if posterior.has("final_mass"):
        origin = "by a fit to the binary's masses and spins" if posterior.is_fitted else "as the file has it"
        median = float(f"{np.median(posterior.columns['final_mass']):.4g}")
        draft.supply("segment.reference_mass", median, f"the median final mass, {origin}")
    mass = draft.get("segment.reference_mass")
    if not isinstance(mass, int | float):
        raise posterior.lacks("final_mass", "segment.reference_mass")
    return mass


def _amplitude_bound(draft: _ImrDraft, mass: float) -> tuple[float, str]:
    distances = draft.posterior.columns.get("distance", np.empty(0))
    if not np.any(distances > 0):
        return USUAL_BOUND, "the usual bound, as the file has no distance"
    distance = np.median(distances[distances > 0])
    has_own_scale = draft.get("prior.amplitude.max") or draft.get("prior.amplitude.kind") == "gaussian"
    if distance < _NEAREST and not has_own_scale:
        raise InputError(
            f"imr.samples: the median distance of {draft.posterior.path} is {distance:.3g}, so it seems to be in Gpc. "
            "Give the distances in Mpc; or, if the source is that near, give prior.amplitude.max."
        )
    bound = _BOUND_IN_MASS_OVER_DISTANCE * mass * SOLAR_MASS / (distance * MEGAPARSEC)
    return bound, f"{_BOUND_IN_MASS_OVER_DISTANCE} M over the median distance, above what mergers excite"


def _joint_prior(draft: _ImrDraft) -> None:
    """Each prior that is "imr" becomes the same few rows of the file, scaled to the mean and width of them all."""
    posterior = draft.posterior
    for parameter in (each for each in _JOINT if draft.get(f"prior.{each.name}") == "imr"):
        key = f"prior.{parameter.name}"
        if not posterior.has(parameter.name):
            raise posterior.lacks(parameter.name, key)
        every = posterior.columns[parameter.name]
        if len(every) < _LEAST_PRIOR_SAMPLES or not np.ptp(every):
            raise InputError(f"{key}: {posterior.path} has too few different samples to make a prior. Give a range.")
        some = every[np.random.default_rng(0).permutation(len(every))[:_PRIOR_SAMPLES]]
        margin = 0.25 * np.ptp(every)
        domain = supplying.spectrum_parameters(draft).get(parameter.name, parameter).domain
        least, greatest = domain.low, domain.high
        if domain.isotropic and not parameter.period:
            least, greatest = domain.isotropic[:2]
        low = float(max(every.min() - margin, least, 0.5 * every.min() if domain.low_is_open else least))
        high = float(min(every.max() + margin, greatest))
        if not low < np.median(every) < high:
            raise InputError(f"{key}: most samples of {posterior.path} are not {domain}{domain.why}. Give a range.")
        values = np.clip(every.mean() + (some - some.mean()) * every.std() / some.std(), low, high)
        spec = {"kind": "samples", "values": [float(f"{value:.7g}") for value in values], "min": low, "max": high}
        draft.choose(key, spec, f"{len(values)} of the samples, smoothed")


@dataclass(frozen=True)
class Suitability:
    """`priors` are of the mass ratio and the spins. They are None if the model does not reach the samples.

    `chi_p` is the samples' median precession spin, if they have the bodies' spins.
    """

    priors: WrittenPriors | None
    share_beyond_the_model: float
    chi_p: float | None


def suitability(posterior: ImrPosterior) -> Suitability:
    """Whether a merger's template reaches its binaries."""
    beyond = _share_beyond(posterior, WIDEST_PRIORS)
    bodies = _heavier_first(posterior)
    chi_p = None if bodies is None else round(float(np.median(_chi_p(*bodies))), 2)
    if beyond > _MOST_BEYOND_WIDEST:
        return Suitability(None, beyond, chi_p)
    needs_widest = _share_beyond(posterior, USUAL_PRIORS) > _MOST_BEYOND_USUAL
    return Suitability(WIDEST_PRIORS if needs_widest else USUAL_PRIORS, beyond, chi_p)


def _heavier_first(posterior: ImrPosterior) -> tuple[np.ndarray, np.ndarray] | None:
    """The mass ratios, and the spins of shape (2, 3, samples)."""
    bodies = imr.bodies_of(posterior.columns)
    if bodies is None:
        return None
    masses, spins = bodies
    return masses.max(axis=0) / masses.min(axis=0), np.where(masses[0] >= masses[1], spins, spins[::-1])


def _chi_p(mass_ratio: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """The precession spin of Schmidt, Ohme and Hannam (arXiv:1408.1810), from what `_heavier_first` gives."""
    of_heavier, of_lighter = np.linalg.norm(spins[:, :2], axis=1)
    return np.maximum(of_heavier, of_lighter * (4 + 3 * mass_ratio) / (mass_ratio * (3 + 4 * mass_ratio)))


def _share_beyond(posterior: ImrPosterior, priors: WrittenPriors) -> float:
    """By the binaries, or else by the final spins."""
    if bodies := _heavier_first(posterior):
        mass_ratio, spins = bodies
        ranges = [(priors[each.name]["min"], priors[each.name]["max"]) for each in BINARY]
        columns = [mass_ratio, *spins[:, 2]]
    elif posterior.has(FINAL_SPIN.name):
        ranges = [final_spins_allowed({name: ParameterSpec(**spec) for name, spec in priors.items()})]
        columns = [posterior.columns[FINAL_SPIN.name]]
    else:
        return 0.0
    is_beyond = [(values < low) | (values > high) for values, (low, high) in zip(columns, ranges, strict=True)]
    return float(np.any(is_beyond, axis=0).mean())
