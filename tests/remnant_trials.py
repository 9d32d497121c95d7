"""Mergers of every kind in the raw noise of the open data, given as a user would: strain, a trigger and a rough mass.

No waveform is of the family that the prior of mergers was learnt from. A case depends on its seed and number alone.
"""

import importlib.util
import os
import pickle
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.signal import welch

from firefly_mpi import Config, InputError
from firefly_mpi.analyses.census import headline_of, survey_of
from firefly_mpi.analyses.learnt_remnant import segments_from
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers.imr import read_posterior
from firefly_mpi.data.readers.simulations import load_simulation
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import Checks, Coherence, Signal, Verdict
from firefly_mpi.findings.topics.remnants import PostMergerHeadline
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.physics.binaries import ringing_as_kerr
from firefly_mpi.physics.mergers import Merger
from firefly_mpi.physics.parameters import SOLAR_MASS
from firefly_mpi.physics.responses.ground import interferometer
from firefly_mpi.results.credibility import credible_levels
from firefly_mpi.studies.spectroscopy import conclusions, post_merger
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.folder import EventInputs, start_for_its_snr
from firefly_mpi.timing.checking import checked_dataset
from tests import population
from tests.population import PEAK
from tests.support import library, shared

SIMULATIONS = ["sxs/SXS_BBH_2325_Lev2", "sxs/SXS_BBH_0305"]
SURROGATES = [f"precessing/NRSur7dq2_{number}" for number in range(8)]
# Of every twelve cases. The first seven are the ordinary population, and the others fill its thin classes.
KINDS = [*["isotropic"] * 5, "surrogate", "simulation", "surrogate", "aligned", "tilted", "backward", "fast"]
# Later cases have the same binaries again, with another mass, direction and noise.
BINARIES = 600
REMNANT = ("final_mass", "final_spin")


@dataclass(frozen=True)
class Binary:
    """`tilt` is the orbit's, at the peak. It is NaN where that is not known."""

    family: str
    merger: Merger
    mass_ratio: float
    tilt: float


@cache
def _generator():
    """The shared module that runs SEOBNRv4PHM."""
    library("lalsimulation")
    spec = importlib.util.spec_from_file_location("shared_mergers", shared("mergers.py"))
    sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def _isotropic(rng, least, greatest):
    directions = rng.standard_normal((2, 3))
    return directions * (rng.uniform(least, greatest, 2) / np.linalg.norm(directions, axis=1))[:, None]


def _bodies(kind, rng):
    """A mass ratio, and the two spins."""
    ratio = 8 ** rng.random()
    if kind == "aligned":
        return 4 ** rng.random(), np.outer(rng.uniform(-0.8, 0.8, 2), [1e-3, 0, 1])
    if kind == "tilted":
        return ratio, _isotropic(rng, 0.6, 0.95)
    if kind == "backward":
        return rng.uniform(4, 8), _isotropic(rng, 0.5, 0.95)
    if kind == "fast":
        directions = rng.standard_normal((2, 3)) * 0.25 + [0, 0, 1]
        return ratio, directions * (rng.uniform(0.85, 0.97, 2) / np.linalg.norm(directions, axis=1))[:, None]
    return ratio, _isotropic(rng, 0, 0.9)


def _by_eob(kind, rng):
    """The shared `make` leaves out backward remnants, so its steps are taken here."""
    generator = _generator()
    while True:
        ratio, spins = _bodies(kind, rng)
        if kind == "backward" and spins[0, 2] * ratio > -3:  # The orbit would win.
            continue
        masses = np.array([ratio, 1]) / (1 + ratio) * 100 * generator.lal.MSUN_SI
        try:
            modes, *angles, mass, spin = generator._eob([*masses, *spins.ravel()], 0.009 / generator.UNIT)
        except RuntimeError:
            continue
        tilt = angles[1][np.argmax(np.abs(modes[2, 2]))]
        if {"tilted": np.sin(tilt) > 0.35, "backward": spin < 0, "fast": spin > 0.9}.get(kind, True):
            times = generator.STEP * np.arange(len(angles[0]))
            merger = Merger.from_the_peak(times, ringing_as_kerr(modes, *angles), float(mass), float(spin))
            return Binary("SEOBNRv4PHM", merger, ratio, float(tilt))


@cache
def _simulated(folder):
    found = load_simulation(str(shared(f"data/{folder}")))
    modes = {key: h for key, h in found.modes.items() if key[0] <= 5}
    merger = Merger.from_the_peak(found.times, modes, found.remnant_mass, found.remnant_spin)
    if folder in SIMULATIONS:
        return Binary("SXS", merger, 1.0, 0.0)
    return Binary("NRSur7dq2", merger, np.nan, np.nan)


def binary_of(seed, number):
    """One by SEOBNRv4PHM takes a second or two. It is kept in the folder that FIREFLY_WAVEFORMS names, if any."""
    number %= BINARIES
    kind = KINDS[number % len(KINDS)]
    rng = np.random.default_rng([seed, number, 0])
    if kind in ("simulation", "surrogate"):
        return _simulated(str(rng.choice(SIMULATIONS if kind == "simulation" else SURROGATES)))
    if not (folder := os.environ.get("FIREFLY_WAVEFORMS")):
        return _by_eob(kind, rng)
    path = Path(folder, f"{seed}-{number}.pickle")
    if not path.exists():
        path.write_bytes(pickle.dumps(_by_eob(kind, rng)))
    return pickle.loads(path.read_bytes())


@dataclass(frozen=True)
class Case:
    """`snr` is from the peak. `recordings` hold the signal, and `delays` say when it peaks in each."""

    kind: str
    binary: Binary
    mass: float
    snr: float
    point: np.ndarray
    recordings: dict
    delays: dict
    segment: dict

    @property
    def is_edge_on(self):
        return abs(np.cos(population.sky_at(self.point)["theta_jn"])) < 0.4


def _recordings(number, rng):
    """Of every seven cases, one has one detector, and one has three."""
    while True:
        recordings = population.draw_noise(rng)[1]
        if len(recordings) == (3 if number % 7 == 1 else 2):
            break
    if number % 7 == 0:
        del recordings[rng.choice(list(recordings))]
    return recordings


def snr_from(recording, signal, start):
    """In the 0.25 s from so many seconds after the peak at the geocentre."""
    frequencies, psd = welch(recording.strain, recording.rate, nperseg=4 * recording.rate, average="median")
    least = psd[(frequencies > 50) & (frequencies < 400)].min()
    acf = np.fft.irfft(np.clip(psd, least, 1e8 * least))[: recording.rate // 4] * recording.rate / 2
    late = signal[np.searchsorted(recording.times, start) :][: len(acf)]
    return float(np.linalg.norm(Whitener(acf).whiten(late)))


def make_case(seed, number, has_glitch=False):
    """A glitch has an SNR of 10 to 40, and lies within 35 M after the peak of a merger whose own is below 60."""
    rng = np.random.default_rng([seed, number, 1])
    kind = KINDS[number % len(KINDS)]
    binary = binary_of(seed, number)
    mass, snr = np.exp(rng.uniform(np.log([50, 8]), np.log([250, 60 if has_glitch else 100]))).tolist()
    point = rng.random(4)
    if kind == "tilted":
        point[3] = rng.uniform(0.3, 0.7)
    sky = population.sky_at(point)
    quiet = _recordings(number if not has_glitch else 2, rng)
    h = 1e-21 * sum(binary.merger.seen_from(sky["theta_jn"], rng.uniform(0, 2 * np.pi)).values())
    wave = CubicSpline(binary.merger.times * mass / binary.merger.final_mass * SOLAR_MASS, h, extrapolate=False)
    delays, signals = {}, {}
    for name, own in quiet.items():
        detector = interferometer(name, PEAK)
        delays[name] = float(detector.delay(sky))
        plus, cross = detector.patterns(sky)
        seen = np.nan_to_num(wave(own.times - delays[name]))
        signals[name] = plus * seen.real - cross * seen.imag
    factor = snr / np.linalg.norm([snr_from(quiet[name], signals[name], delays[name]) for name in quiet])
    added = {name: factor * signal for name, signal in signals.items()}
    if has_glitch:
        name = str(rng.choice(list(quiet)))
        centre = delays[name] + rng.uniform(0, 35) * mass * SOLAR_MASS
        glitch = population.simulated_glitch(rng, quiet[name], centre)
        added[name] += glitch * 10 * 4 ** rng.random() / snr_from(quiet[name], glitch, centre - 0.1)
    recordings = {name: replace(own, strain=own.strain + added[name]) for name, own in quiet.items()}
    segment = {"trigger_time": PEAK + rng.uniform(-0.1, 0.1), "reference_mass": mass * rng.uniform(0.8, 1.25)}
    return Case(kind, binary, mass, snr, point, recordings, delays, segment)


def configuration(case, number, folder):
    """One case in eleven has a stand-in for an IMR posterior. So has a simulation that is too short to be timed."""
    data = {
        name: {"strain": own.strain, "sample_rate": own.rate, "start_time": PEAK - own.at}
        for name, own in case.recordings.items()
    }
    if number % 11 and case.binary.merger.times[0] < -100:
        return Config(data=data, segment=case.segment)
    remnant = case.mass, case.binary.merger.final_spin
    rng = np.random.default_rng(number)
    samples = population.imr_samples(rng, list(data), np.ones(len(data)), case.point, *remnant, 0.7 * case.snr)
    return Config(data=data, imr={"samples": str(population.write_samples(folder / "imr.txt", samples))})


@dataclass(frozen=True)
class Quoted:
    """`level` is the credible level of the truth, and `width` that of the mass's 90% interval over the true mass."""

    verdict: Verdict
    level: float
    width: float

    @classmethod
    def of(cls, verdict, samples, prior, case):
        columns = np.column_stack([samples[name] for name in REMNANT])
        truth = np.array([[case.mass, case.binary.merger.final_spin]])
        bounds = np.array([prior.free[name].support() for name in REMNANT])
        width = np.ptp(np.quantile(columns[:, 0], [0.05, 0.95])) / case.mass
        return cls(verdict, float(credible_levels(columns, truth, bounds)[0]), float(width))


@dataclass(frozen=True)
class Trial:
    """The remnants are None if no merger is timed. `peak_errors` are by timed detector, in its stated errors.

    `misfit` is the learnt prior's beside the census, if that was made. `seconds` are those of the fit from the peak.
    """

    classes: list
    from_the_peak: Quoted | None = None
    from_the_start: Quoted | None = None
    peak_errors: tuple = ()
    start: float = 0.0
    misfit: float | None = None
    seconds: float = 0.0
    checks: object = None


def classes_of(case):
    binary = case.binary
    is_aligned = case.kind in ("aligned", "simulation")
    classes = {
        "all": True,
        binary.family: True,
        "aligned spins": is_aligned,
        "precessing": not is_aligned,
        "strong precession, near edge-on": np.sin(binary.tilt) > 0.35 and case.is_edge_on,
        "mass ratio 4 to 8": binary.mass_ratio > 4,
        "backward remnant": binary.merger.final_spin < 0,
        "final spin above 0.9": binary.merger.final_spin > 0.9,
        "SNR 8 to 15": case.snr < 15,
        "SNR 60 to 100": case.snr > 60,
        "one detector": len(case.recordings) == 1,
        "three detectors": len(case.recordings) == 3,
    }
    return [name for name, is_in in classes.items() if is_in]


def run_trial(seed, number, has_glitch=False, with_census=True):
    """As `spectroscopy` measures both remnants. Without the census, its checks are left out."""
    case = make_case(seed, number, has_glitch)
    with tempfile.TemporaryDirectory() as folder:
        try:
            config = configuration(case, number, Path(folder))
            design = Design.of(config)
            dataset = checked_dataset(design.config)
            if (start := start_for_its_snr(design.config, dataset)) != design.start:
                design = Design.of(config.replace({"spectroscopy.start": start}))
                dataset = replace(read_dataset(design.config), null_p_value=dataset.null_p_value)
        except InputError:
            return Trial(classes_of(case))
        imr = read_posterior(config.imr.samples) if config.imr else None
    config = design.config
    time_error = conclusions.time_error(config, imr)
    learnt = survey_of(config, dataset, [], time_error).learnt
    misfit = None
    if with_census:
        headline = headline_of(config, dataset, {}, lambda label: {}, None, time_error)
        verdict, as_merger, samples = headline.trust.verdict, headline.trust_as_a_merger, headline.measured.samples
        misfit = headline.measured.merger_misfit
    else:
        as_merger = deciding.trust(
            Signal(learnt.draws.ln_evidence, None), Checks(None, Coherence(dataset.null_p_value))
        )
        verdict, samples = as_merger.verdict, learnt.samples()
    read = EventInputs(dataset, imr, None, None)
    remnant = post_merger.remnant_from_the_peak(design, read, segments_from(config, read.dataset, 0.0))
    began = time.process_time()
    fit = remnant.fit({}, True)
    seconds = time.process_time() - began
    timed = {name: own for name, own in config.data.items() if own.peak_time}
    return Trial(
        classes=classes_of(case),
        from_the_peak=Quoted.of(
            PostMergerHeadline.of(fit, as_merger).trust.verdict, fit.samples, remnant.model.prior, case
        ),
        from_the_start=Quoted.of(verdict, samples, learnt.model.prior, case),
        peak_errors=tuple((own.peak_time - PEAK - case.delays[name]) / own.peak_error for name, own in timed.items()),
        start=start,
        misfit=misfit,
        seconds=seconds,
        checks=fit.checks,
    )
