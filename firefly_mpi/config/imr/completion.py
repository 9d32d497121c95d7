"""Fill in what a configuration leaves out, from an IMR posterior, and record why."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from firefly_mpi.config.documents import Document, changed
from firefly_mpi.config.imr.reference import best_timed, choose_sample, peak_offset
from firefly_mpi.config.tables import Imr, Model
from firefly_mpi.data.readers.imr import ImrPosterior, read_posterior
from firefly_mpi.errors import InputError
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.constants import MEGAPARSEC, SOLAR_MASS
from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.physics.responses.ground import interferometer

_LEAST_DURATION, _DURATION_IN_MASSES = 0.2, 300
_USUAL_BOUND, _BOUND_IN_MASS_OVER_DISTANCE = 5e-20, 7
# Of the headline, in masses after the peak.
USUAL_START = 6
_PRIOR_SAMPLES, _LEAST_PRIOR_SAMPLES = 250, 50
_JOINT = (known.FINAL_MASS, known.FINAL_SPIN, known.INCLINATION, known.RA, known.DEC, known.PSI)


class _Completion:
    def __init__(self, document: Document, posterior: ImrPosterior) -> None:
        self.document, self.posterior = document, posterior
        self.chosen: dict[str, str] = {}

    def get(self, key: str) -> Any:
        value: Any = self.document
        for part in key.split("."):
            value = value.get(part) if isinstance(value, Mapping) else None
        return value

    def supply(self, key: str, value: Any, why: str) -> None:
        if self.get(key) is None:
            self.document, self.chosen[key] = changed(self.document, {key: value}), why

    def detectors(self) -> dict[str, Any]:
        data = self.get("data")
        return (
            {name: own for name, own in data.items() if isinstance(own, Mapping)} if isinstance(data, Mapping) else {}
        )


def completed(document: Document, imr: Imr) -> Document:
    """`imr.chosen` gets each key that was supplied, with the reason."""
    work = _Completion(document, read_posterior(imr.samples, imr.label))
    _joint_prior(work)
    _reference_point(work, imr)
    _scales(work)
    if not work.get("model.sinusoids"):
        work.supply("model.modes", ["220", "221"], "the fundamental mode and its first overtone")
    _priors(work)
    for name, own in work.detectors().items():
        if name.upper() in work.posterior.psds and not {"acf", "psd", "asd"} & own.keys():
            work.supply(f"data.{name}.psd", imr.samples, "the PSD of that analysis")
            work.supply(f"data.{name}.noise_column", work.posterior.psds[name.upper()], "where the file keeps it")
    return changed(work.document, {"imr.chosen": work.chosen})


def _reference_point(work: _Completion, imr: Imr) -> None:
    posterior = work.posterior
    on_sky = [name.upper() for name, own in work.detectors().items() if "antenna" not in own]
    keys = ("source.ra", "source.dec", "segment.reference_time", "segment.reference_detector")
    given = {key.partition(".")[2]: work.get(key) for key in keys if work.get(key) is not None}
    if not all(isinstance(value, int | float) for key, value in given.items() if key != "reference_detector"):
        return  # Validation tells what is wrong with it.
    row, why = choose_sample(posterior, imr.point, on_sky, given)
    sample, why = {name: float(values[row]) for name, values in posterior.columns.items()}, f"row {row + 1}, {why}"
    if "reference_time" not in given:
        if "time" not in sample:
            raise posterior.lacks("time", "segment.reference_time")
        if "ra" in given and (detector := best_timed(posterior, on_sky)):
            work.supply("segment.reference_detector", detector, "where the time depends least on the sky position")
        time, peak = sample["time"] + peak_offset(posterior, row, imr.approximant), "its time is taken for the peak's"
        if origin := work.get("segment.reference_detector"):
            time += float(interferometer(str(origin).upper(), time).delay(sample)) if posterior.has("ra", "dec") else 0
        work.supply(
            "segment.reference_time", time, f"{why}; {f'the peak of {imr.approximant}' if imr.approximant else peak}"
        )
    for name in ("ra", "dec") if on_sky else ():
        if name not in sample and name not in given:
            raise posterior.lacks(name, f"source.{name}")
        work.supply(f"source.{name}", sample.get(name), why)
    needed = ["inclination", "psi"] if on_sky else ["inclination"]
    unknown = [
        n for n in needed if n not in sample and work.get(f"source.{n}") is None and work.get(f"prior.{n}") is None
    ]
    if unknown:
        work.supply("model.polarisation", "generic", f"the file has no {unknown[0]}")
    for name in needed:
        if name in sample:
            work.supply(f"source.{name}", sample[name], why)
    if on_sky and work.get("model.polarisation") == "generic":
        work.supply("source.psi", 0.0, "generic polarisation makes it arbitrary")


def _scales(work: _Completion) -> None:
    posterior = work.posterior
    if posterior.has("final_mass"):
        origin = "by a fit to the binary's masses and spins" if posterior.is_fitted else "as the file has it"
        median = float(f"{np.median(posterior.columns['final_mass']):.4g}")
        work.supply("segment.reference_mass", median, f"the median final mass, {origin}")
    mass = work.get("segment.reference_mass")
    if not isinstance(mass, int | float):
        raise posterior.lacks("final_mass", "segment.reference_mass")
    duration = float(f"{max(_LEAST_DURATION, _DURATION_IN_MASSES * mass * SOLAR_MASS):.2g}")
    work.supply("segment.duration", duration, f"{_DURATION_IN_MASSES} M, and at least {_LEAST_DURATION} s")
    if work.get("segment.start") is None:
        start = USUAL_START * (mass * SOLAR_MASS if work.get("segment.start_unit") == "seconds" else 1)
        work.supply(
            "spectroscopy.start", start, f"{USUAL_START} M after the peak, where a sum of modes describes a merger"
        )


def _priors(work: _Completion) -> None:
    mass, columns = work.get("segment.reference_mass"), work.posterior.columns
    if work.get("model.modes"):
        ends = [float(f"{factor * mass:.3g}") for factor in (0.5, 2)]
        needed = _parameters_of_spectrum(work)
        if known.FINAL_MASS.name in needed:
            work.supply("prior.final_mass", ends, "half to twice the reference mass")
        if known.FINAL_SPIN.name in needed:
            work.supply("prior.final_spin", [0, MAX_SPIN], "every spin along the orbit")
    bound, why = _USUAL_BOUND, "the usual bound, as the file has no distance"
    if "distance" in columns:
        bound = _BOUND_IN_MASS_OVER_DISTANCE * mass * SOLAR_MASS / (np.median(columns["distance"]) * MEGAPARSEC)
        why = f"{_BOUND_IN_MASS_OVER_DISTANCE} M over the median distance, above what mergers excite"
    if work.get("prior.amplitude") is None or work.get("prior.amplitude.kind") not in (None, "gaussian"):
        work.supply("prior.amplitude.max", float(f"{bound:.1g}"), why)


def _parameters_of_spectrum(work: _Completion) -> list[str]:
    try:
        spectrum = Model(modes=work.get("model.modes"), spectrum=work.get("model.spectrum")).build().spectrum
    except (ValidationError, InputError):
        return []  # Validation tells what is wrong with the model.
    return [parameter.name for parameter in spectrum.parameters]


def _joint_prior(work: _Completion) -> None:
    """Each prior that is "imr" becomes the same few rows of the file, scaled to the mean and width of them all."""
    posterior = work.posterior
    for parameter in (each for each in _JOINT if work.get(f"prior.{each.name}") == "imr"):
        key = f"prior.{parameter.name}"
        if not posterior.has(parameter.name):
            raise posterior.lacks(parameter.name, key)
        every = posterior.columns[parameter.name]
        if len(every) < _LEAST_PRIOR_SAMPLES or not np.ptp(every):
            raise InputError(f"{key}: {posterior.path} has too few different samples to make a prior. Give a range.")
        some = every[np.random.default_rng(0).permutation(len(every))[:_PRIOR_SAMPLES]]
        margin, domain = 0.25 * np.ptp(every), parameter.domain
        least, greatest = (
            domain.isotropic[:2] if domain.isotropic and not parameter.period else (domain.low, domain.high)
        )
        low, high = (
            max(every.min() - margin, least, 0.5 * every.min() if domain.low_is_open else least),
            min(every.max() + margin, greatest),
        )
        values = np.clip(every.mean() + (some - some.mean()) * every.std() / some.std(), low, high)
        spec = {
            "kind": "samples",
            "values": [float(f"{value:.7g}") for value in values],
            "min": float(low),
            "max": float(high),
        }
        work.document = changed(work.document, {key: spec})
        work.chosen[key] = f"{len(values)} of the samples, smoothed"


def choices_table(config: Mapping[str, Any]) -> list[list[str]]:
    """From a configuration as plain dictionaries: what its [imr] table supplied."""
    rows = [["key", "value", "why"]]
    for key, why in config.get("imr", {}).get("chosen", {}).items():
        value: Any = config
        for part in key.split("."):
            value = value.get(part, value.get(part.upper(), {})) if isinstance(value, Mapping) else value
        if isinstance(value, Mapping):
            value = f"{value.get('min', '')} to {value.get('max', '')}"
        digits = ".6f" if key == "segment.reference_time" else ".4g"
        rows.append([key, format(value, digits) if isinstance(value, float) else str(value), why])
    return rows
