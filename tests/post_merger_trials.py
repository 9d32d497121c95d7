"""Simulated mergers under the post-merger model: by plain fits of the two simulations, and by the headline."""

import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import firefly_mpi
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers.imr import read_posterior
from firefly_mpi.findings.headline import headline_of
from firefly_mpi.findings.records import PostMergerHeadline, Trust
from firefly_mpi.findings.wording import post_merger
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.progress import Progress
from firefly_mpi.parallel.questions import Answers
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.pipeline.jobs import Job
from firefly_mpi.results.credibility import credible_levels
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.inputs import EventInputs
from firefly_mpi.studies.spectroscopy.mocks import MockInputs
from firefly_mpi.studies.spectroscopy.post_merger import PostMergerStage
from tests.population import make_case
from tests.support import analyse, shared

SIMULATIONS = {"SXS:BBH:0305": "SXS_BBH_0305", "SXS:BBH:2325": "SXS_BBH_2325_Lev2"}
MASS = 70.0
REMNANT = ("final_mass", "final_spin")
DEVIATIONS = {"prior.delta_f_220": [-0.5, 0.5], "prior.delta_tau_220": [-0.5, 0.5]}
FREE_PEAK = {"prior.peak_shift": [-5 * MASS * SOLAR_MASS, 5 * MASS * SOLAR_MASS]}
# Enough for credible levels to a few per cent.
ROUGH = {"sampler.nlive": 100, "sampler.tolerance": 0.05, "resampling.n_target": 1000, "resampling.n_mc": 1}


def level_of(samples, truth, bounds):
    """The credible level of a point, in the plane of its two parameters."""
    columns = np.column_stack([samples[name] for name in truth])
    return float(credible_levels(columns, np.array([list(truth.values())]), np.array(bounds))[0])


def mass_width(samples):
    return float(np.ptp(np.quantile(samples["final_mass"], [0.05, 0.95])))


def simulation_config(name, snr, number):
    """A source like GW150914, in LIGO's design noise, with this optimal SNR from its peak."""
    rng = np.random.default_rng([snr, number])
    angles = {
        "ra": 1.95,
        "dec": -1.27,
        "psi": rng.uniform(0, np.pi),
        "inclination": float(np.arccos(rng.uniform(0.5, 1))),
    }
    injection = {"sxs": str(shared(f"data/sxs/{SIMULATIONS[name]}")), "final_mass": MASS, "distance": 1000}
    quiet = firefly_mpi.Config(
        data={"H1": {"psd": "aLIGO"}, "L1": {"psd": "aLIGO"}},
        source=angles,
        conditioning={"sample_rate": 2048},
        segment={"reference_time": 1126259462.4, "reference_mass": MASS, "duration": 0.1},
        injection=injection | {"azimuth": rng.uniform(0, 2 * np.pi), "noise": "zero"},
        model={"template": "post-merger"},
        prior={"amplitude": {"max": 5e-20}},
    )
    power = sum(np.sum(each.whitener.whiten(each.strain) ** 2) for each in read_dataset(quiet).segments.values())
    seed = 1000 * snr + number + 500 * list(SIMULATIONS).index(name)
    return quiet.replace({"injection.distance": 1000 * power**0.5 / snr, "injection.noise": "gaussian", "seed": seed})


@dataclass(frozen=True)
class SimulationTrial:
    """`narrowing` is the width of the mass by 220+221 from 6 M, over that by the post-merger model."""

    level_of_remnant: float
    level_of_kerr: float
    narrowing: float
    codes: list


def simulation_trial(name, snr, number):
    config = simulation_config(name, snr, number).replace(ROUGH)
    kerr = analyse(config)
    free = analyse(config.replace(DEVIATIONS | FREE_PEAK))
    of_modes = {
        "model": {"modes": ["220", "221"]},
        "segment.start": 6,
        "sampler": {"method": "quadrature", "tolerance": 0.05},
    }
    priors = {"final_mass": [MASS / 2, 2 * MASS], "final_spin": [0, 0.99], "amplitude": {"max": 5e-20}}
    modes = analyse(config.replace(of_modes | {"prior": priors}))
    truth = {name: kerr.truth[name] for name in REMNANT}
    return SimulationTrial(
        level_of_remnant=level_of(kerr.posterior | kerr.derived, truth, [(0, np.inf), (-1, 1)]),
        level_of_kerr=level_of(free.posterior, {"delta_f_220": 0, "delta_tau_220": 0}, list(DEVIATIONS.values())),
        narrowing=mass_width(modes.posterior) / mass_width(kerr.posterior),
        codes=[each.code for each in kerr.warnings],
    )


@dataclass(frozen=True)
class HeadlineTrial:
    """`level` is the true remnant's, and `narrowing` is beside the modes' headline."""

    about: dict
    headline: PostMergerHeadline
    of_modes: Trust
    level: float | None
    narrowing: float | None
    codes: list
    arrays: dict
    seconds: float


def further_headline(config, folder):
    """As `spectroscopy` makes it. Also the modes' headline, without its Kerr tests."""
    design = Design.of(config)
    imr = read_posterior(config.imr.samples) if config.imr else None
    inputs = EventInputs(read_dataset(design.config), imr, None, MockInputs.read(design))
    of_modes = headline_of(design.config, inputs.dataset, {}, lambda label: {})
    began = time.process_time()
    stage = PostMergerStage(Job(Pool(), Progress(visible=False)), design, inputs, Answers(Pool()), None, folder)
    return stage.findings(of_modes), of_modes, time.process_time() - began


def headline_trial(kind, number, seed, mocks=0, snr=None, **options):
    """Half the IMR posteriors have binaries."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        case = make_case(kind, number, seed, folder, {"spectroscopy.mocks": mocks}, None, snr, number % 2, **options)
        found, of_modes, seconds = further_headline(case.config, folder)
    headline = found.headline
    level = narrowing = None
    if isinstance(headline, PostMergerHeadline):
        if headline.is_confirmed:
            truth = {name: case.about[name] for name in REMNANT}
            level = level_of(headline.fit.samples, truth, [(0, np.inf), (-1, 1)])
            narrowing = mass_width(of_modes.measured.samples) / mass_width(headline.fit.samples)
        headline = replace(headline, fit=replace(headline.fit, samples={}))
    codes = [each.code for each in post_merger.cautions(headline)]
    arrays = {name: each for name, each in found.arrays.items() if "mocks" in name}
    return HeadlineTrial(case.about, headline, of_modes.trust, level, narrowing, codes, arrays, seconds)
