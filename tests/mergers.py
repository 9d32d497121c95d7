"""Mergers that end in a pure 220 mode, added to the raw noise of the open data. The truth is known exactly."""

from dataclasses import dataclass
from functools import cache

import h5py
import numpy as np
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import firefly_mpi
from firefly_mpi.data.preparation import read_dataset
from tests import dense
from tests.support import analyse, codes, shared

RATE = 4096
MASSES, SPINS, SNRS = (30, 600), (0, 0.95), (10, 150)
# Each file's own event is 15 to 17 s after its start.
RECORDINGS = [
    "gw150914/H-H1_LOSC_4_V2-1126259446-32.hdf5",
    "gw150914/L-L1_LOSC_4_V2-1126259446-32.hdf5",
    "events/GW190521/H-H1_GWOSC_4KHZ_R1-1242442952-32.txt.gz",
    "events/GW190521/L-L1_GWOSC_4KHZ_R1-1242442952-32.txt.gz",
    "events/GW250114/H-H1_GWOSC_O4b3Disc_4KHZ_R1-1420878125-32.txt.gz",
    "events/GW250114/L-L1_GWOSC_O4b3Disc_4KHZ_R1-1420878125-32.txt.gz",
]


@cache
def raw_noise(name):
    path = shared(f"data/{name}")
    if path.suffix == ".gz":
        return np.loadtxt(path)
    with h5py.File(path) as file:
        return file["strain/Strain"][()]


def merger(times, mass, spin, phase):
    """A chirp that peaks 10 M before time 0, and from 0 on is exactly the 220 mode, of unit amplitude."""
    unit = mass * dense.SOLAR_MASS
    exponent = dense.spectrum("220")(mass, spin) * unit
    before = np.linspace(-3000, 0, 30001)
    # The frequency follows Newton's chirp and levels off at the mode's. The amplitude goes as its power 2/3.
    chirp = 0.7 * exponent.imag * (1 + np.maximum(-10 - before, 0) / 8) ** -0.375
    settled = np.sin(np.pi / 2 * np.clip((before + 20) / 20, 0, 1)) ** 2
    slope = (1 - settled) * (2 / 3 * np.gradient(np.log(chirp), before) + 1j * chirp)
    slope += settled * exponent.imag * 1j + np.sin(np.pi / 2 * np.clip((before + 12) / 12, 0, 1)) ** 2 * exponent.real
    ln_h = cumulative_trapezoid(slope, before, initial=0)
    scaled = times / unit
    ln_h = np.where(scaled < 0, np.interp(scaled, before, ln_h - ln_h[-1]), exponent * np.maximum(scaled, 0))
    return np.exp(ln_h + 1j * phase).real * np.sin(np.pi / 2 * np.clip((scaled + 3000) / 600, 0, 1)) ** 2


def overtone(times, mass, spin, phase, delta_f):
    """From time 0 on it is exactly the 221 mode, of unit amplitude. It rises in the 10 M before."""
    unit, exponent = mass * dense.SOLAR_MASS, dense.spectrum("221")(mass, spin)
    since = np.maximum(times, -10 * unit)
    wave = np.exp((exponent + 1j * delta_f * exponent.imag) * since + 1j * phase).real
    return wave * np.sin(np.pi / 2 * np.minimum(1 + since / (10 * unit), 1)) ** 2


def configuration(strain, start, duration, amplitude):
    return firefly_mpi.Config(
        data={"X": {"strain": strain, "start_time": 0, "sample_rate": RATE, "antenna": [1, 0]}},
        source={"inclination": 0},
        segment={"reference_time": start, "duration": duration},
        model={"modes": ["220"]},
        prior={
            "final_mass": {"kind": "log-uniform", "min": MASSES[0], "max": MASSES[1]},
            "final_spin": list(SPINS),
            "amplitude": {"max": 10 * amplitude},
        },
        sampler={"method": "quadrature"},
        resampling={"n_w": 256, "n_qnm": 256, "n_target": 4000, "n_mc": 1},
    )


def injection(number):
    """A configuration, and its true mass and spin, which are drawn from its prior."""
    rng = np.random.default_rng([1, number])
    mass, snr = np.exp(rng.uniform(*np.log([MASSES, SNRS]).T))
    spin, start = rng.uniform(*SPINS), rng.choice([rng.uniform(3, 14), rng.uniform(19, 29)])
    noise, duration = raw_noise(RECORDINGS[number % len(RECORDINGS)]), 0.2 if mass < 200 else 0.4
    signal = merger(np.arange(len(noise)) / RATE - start, mass, spin, rng.uniform(0, 2 * np.pi))
    segment = read_dataset(configuration(noise, start, duration, 1e-20)).segments["X"]
    amplitude = snr / np.linalg.norm(segment.whitener.whiten(signal[segment.first_sample :][: len(segment.strain)]))
    return configuration(noise + amplitude * signal, start, duration, amplitude), {
        "final_mass": mass,
        "final_spin": spin,
    }


@dataclass(frozen=True)
class Filtered:
    """One filtered run. `moved` is the larger shift of mean mass and spin, in the raw run's standard deviations."""

    moved: float
    false_overtone: bool
    warned: bool
    diagnostics: dict


def examine(number):
    """The credible levels of the truth with no filter, and what f_min = 20 and 30 do with and without an overtone."""
    config, truth = injection(number)
    results = {
        (f_min, count): analyse(config.replace({"conditioning.f_min": f_min, "model.modes": ["220", "221"][:count]}))
        for f_min in (None, 20, 30)
        for count in (1, 2)
    }

    def ln_bayes_factor(f_min):
        return results[f_min, 2].evidence["ln_evidence"] - results[f_min, 1].evidence["ln_evidence"]

    runs = []
    for (f_min, count), result in results.items():
        if f_min:
            raw = results[None, count].posterior
            moved = max(abs(result.posterior[name].mean() - raw[name].mean()) / raw[name].std() for name in truth)
            warned = "filter-moved-answer" in codes(result)
            runs.append(Filtered(moved, count == 2 and ln_bayes_factor(f_min) > 3, warned, result.diagnostics))
    levels = {name: np.mean(results[None, 1].posterior[name] < value) for name, value in truth.items()}
    return levels, ln_bayes_factor(None), runs


def tally(examined):
    """The figures of the whole experiment."""
    runs = [run for _, _, own in examined for run in own]
    moved = [run.warned for run in runs if run.moved >= 1]
    overtones = [run.warned for run in runs if run.false_overtone]
    still = [run.warned for run in runs if run.moved < 0.2 and not run.false_overtone]
    return {
        "p_values": {
            name: float(stats.kstest([levels[name] for levels, _, _ in examined], "uniform").pvalue)
            for name in ("final_mass", "final_spin")
        },
        "greatest raw ln B": float(max(ln_bayes for _, ln_bayes, _ in examined)),
        "moved": (sum(moved), len(moved)),
        "false overtones": (sum(overtones), len(overtones)),
        "still": (sum(still), len(still)),
    }
