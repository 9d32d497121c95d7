"""Real strain and its PSD, changed at random as users change them. A trial is a pure function of its number."""

import re
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import signal
from scipy.ndimage import median_filter
from scipy.special import logsumexp

import firefly_mpi
from firefly_mpi import InputError
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.data.readers.strain import read_strain
from tests import mergers
from tests.support import ringdown_of, shared

RATE = 4096
# Of O1, O2, O3 and O4, at 4096 Hz. Each has its event 15 to 17 s after its start.
PATTERNS = ("gw150914/*.hdf5", "events/GW170104/*", "events/GW190521/*.gz", "events/GW231123/*", "events/GW250114/*")
OTHER_RATES = ("events/GW150914_16kHz/*", "catalogue/*/*.hdf5", "../cases/remnants/*.hdf5")
MOST_SHIFT, MOST_LN_BAYES_SHIFT = 0.3, 1.5


@dataclass(frozen=True)
class Data:
    name: str
    strain: np.ndarray
    start: float
    rate: float
    psd: np.ndarray | None = None
    acf: np.ndarray | None = None

    @property
    def table(self):
        own = {"strain": self.strain, "start_time": self.start, "sample_rate": self.rate, "antenna": [1, 0]}
        return own | {"psd": self.psd, "acf": self.acf}

    def with_own_psd(self):
        frequencies, psd = signal.welch(self.strain, self.rate, nperseg=round(4 * self.rate), average="median")
        return replace(self, psd=np.column_stack([frequencies, psd])[1:-1])


@cache
def recordings(patterns=PATTERNS):
    found = []
    for path in (path for pattern in patterns for path in sorted(shared("data").glob(pattern))):
        name = re.search("[HLV]1", path.name)[0]
        series = read_strain(name, Detector(strain=path), 0, 0, 2e9, 0)
        found.append(Data(name, series.values, series.grid.offset(0, 0), 1 / series.grid.interval))
    return found


def configuration(data, time, mass, duration=0.2):
    return firefly_mpi.Config(
        data={data.name: data.table},
        source={"inclination": 0},
        segment={"reference_time": time, "reference_mass": mass, "duration": duration},
        model={"modes": ["220"]},
        prior={"final_mass": [mass / 2, 2 * mass], "final_spin": [0, 0.99], "amplitude": {"max": 5e-20}},
    )


def answer(config):
    """ln B, and the means and deviations of mass and spin, on a grid and under the amplitudes' Gaussian prior."""
    ringdown = ringdown_of(config)
    mass = config.segment.reference_mass
    grid = np.stack(np.meshgrid(np.linspace(mass / 2, 2 * mass, 90), np.linspace(0.01, 0.98, 40)), -1).reshape(-1, 2)
    ln_marginal = ringdown.problem.gaussians(grid).shrunk(ringdown.problem.amplitudes.widths**-2).ln_integral()
    shares = np.exp(ln_marginal - logsumexp(ln_marginal))
    mean = shares @ grid
    ln_prior = -np.log(len(grid)) - np.sum(np.log(np.sqrt(2 * np.pi) * ringdown.problem.amplitudes.widths))
    ln_bayes_factor = logsumexp(ln_marginal) + ln_prior - ringdown.likelihood.ln_noise_evidence
    return ln_bayes_factor, mean, np.sqrt(shares @ (grid - mean) ** 2)


@cache
def event(number):
    """A merger in real noise, with its ringdown's start and its mass. The ringdown's SNR is that of real ones."""
    rng = np.random.default_rng([2, number])
    noise = recordings()[number % len(recordings())]
    mass, snr = np.exp(rng.uniform(np.log([50, 6]), np.log([300, 12])))
    # On a sample at every rate, since a later first sample is another analysis.
    at = round(512 * rng.choice([rng.uniform(8, 13), rng.uniform(19, 24)])) / 512
    wave = mergers.merger(np.arange(len(noise.strain)) / RATE - at, mass, rng.uniform(0.5, 0.85), rng.uniform(0, 6.3))
    (segment,) = ringdown_of(configuration(noise, noise.start + at, mass)).dataset.segments.values()
    wave *= snr / np.linalg.norm(segment.whitener.whiten(wave[segment.first_sample :][: len(segment.strain)]))
    return replace(noise, strain=noise.strain + wave), noise.start + at, float(mass)


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def with_any_psd(rng, raw, changed):
    """The raw data and the changed, with no PSD, with that of the raw strain, or each with its own."""
    which = rng.choice(["no PSD", "raw PSD", "own PSD"], p=[0.5, 0.25, 0.25])
    if which != "no PSD":
        raw = raw.with_own_psd()
        changed = changed.with_own_psd() if which == "own PSD" else replace(changed, psd=raw.psd)
    return which, raw, changed


@dataclass(frozen=True)
class Change:
    """A refusal must match `named`. A change `is_slight` if observatories' raw data differ as much among themselves."""

    description: str
    raw: Data
    changed: Data
    named: str
    is_slight: bool = False


def scaled(rng, raw):
    factor = rng.choice([2.0**69, 1e21, log_uniform(rng, 1e-25, 1e25), log_uniform(rng, 0.01, 100)])
    which, raw, changed = with_any_psd(rng, raw, replace(raw, strain=factor * raw.strain))
    return Change(f"by {factor:.3g}, {which}", raw, changed, "scaled")


def scaled_psd(rng, raw):
    factor, raw = rng.choice([2.0**138, log_uniform(rng, 0.25, 4), log_uniform(rng, 1e-4, 1e4)]), raw.with_own_psd()
    return Change(f"by {factor:.3g}", raw, replace(raw, psd=raw.psd * [1, factor]), "scaled", 1 / 1.15 < factor < 1.15)


def _filtered(rng, raw, kind, edges, named):
    order = int(rng.choice([2, 4, 6, 8]))
    sections = signal.butter(order, edges, kind, fs=RATE, output="sos")
    way = rng.choice(["both ways", "forward", "sharp"], p=[0.6, 0.2, 0.2])
    if way == "sharp":
        _, response = signal.sosfreqz(sections, np.fft.rfftfreq(len(raw.strain), 1 / RATE), fs=RATE)
        tapered = raw.strain * signal.windows.tukey(len(raw.strain), 1 / 32)
        strain = np.fft.irfft(np.fft.rfft(tapered) * (np.abs(response) ** 2 > 0.5))
    else:
        strain = (signal.sosfiltfilt if way == "both ways" else signal.sosfilt)(sections, raw.strain)
    which, raw, changed = with_any_psd(rng, raw, replace(raw, strain=strain))
    # Such a high-pass leaves as much seismic noise as another detector has. Such a low-pass is an anti-alias filter.
    is_gentle = order == 2 and way == "forward"
    is_slight = kind != "bandstop" and all(
        edge > 0.75 * RATE / 2 if edge > 100 else edge < 15 or is_gentle for edge in np.atleast_1d(edges)
    )
    said = f"{np.round(edges)} Hz, order {order}, {way}, {which}"
    return Change(said, raw, changed, f"{named}|been filtered", is_slight)


def high_passed(rng, raw):
    return _filtered(rng, raw, "highpass", log_uniform(rng, 8, 100), "high-pass")


def low_passed(rng, raw):
    return _filtered(rng, raw, "lowpass", log_uniform(rng, 150, 1800), "low-pass|downsampled or filtered")


def band_passed(rng, raw):
    return _filtered(rng, raw, "bandpass", [log_uniform(rng, 15, 80), log_uniform(rng, 200, 1800)], "-pass")


def notched(rng, raw):
    centre, width = log_uniform(rng, 50, 600), log_uniform(rng, 2, 40)
    return _filtered(rng, raw, "bandstop", [centre - width / 2, centre + width / 2], "band-stop")


def padded(rng, raw):
    raw = raw.with_own_psd()
    frequencies, psd = raw.psd.T
    is_kept = (frequencies >= rng.uniform(10, 30)) & (frequencies <= rng.choice([512, 1024, 2048]))
    way = rng.choice(["its ends", "zero", "one", "1e-36", "a taper"])
    filled = np.interp(frequencies, frequencies[is_kept], psd[is_kept])
    if way == "a taper":
        filled *= np.minimum(frequencies / frequencies[is_kept][0], 1) ** 4
    elif way != "its ends":
        filled[~is_kept] = {"zero": 0, "one": 1, "1e-36": 1e-36}[way]
    changed = replace(raw, psd=np.column_stack([frequencies, filled]))
    said = f"with {way}, beyond {frequencies[is_kept][[0, -1]]} Hz"
    return Change(said, replace(raw, psd=raw.psd[is_kept]), changed, "does not describe")


def resampled(rng, raw):
    rate, way = int(rng.choice([512, 1024, 2048, 8192])), rng.choice(["decimate", "resample_poly", "resample"])
    if way == "decimate" and rate < RATE:
        strain = signal.decimate(raw.strain, RATE // rate)
    elif way == "resample_poly":
        strain = signal.resample_poly(raw.strain, rate, RATE)
    else:
        strain = signal.resample(raw.strain * signal.windows.tukey(len(raw.strain), 1 / 32), 32 * rate)
    which, raw, changed = with_any_psd(rng, raw, replace(raw, strain=strain, rate=rate))
    return Change(f"to {rate} Hz by {way}, {which}", raw, changed, "low-pass|downsampled|been filtered", rate <= 1024)


def smoothed(rng, raw):
    """A PSD that lacks the lines."""
    raw, width = raw.with_own_psd(), int(rng.integers(20, 80))
    frequencies, psd = raw.psd.T
    smooth = np.where(frequencies > 45, median_filter(psd, width), psd)
    return Change(f"over {width / 4} Hz", raw, replace(raw, psd=np.column_stack([frequencies, smooth])), "lacks a line")


CHANGES = (scaled, scaled_psd, high_passed, low_passed, band_passed, notched, padded, smoothed, resampled)


@dataclass(frozen=True)
class Trial:
    """`shift` is the larger of the mass's and the spin's, in the raw answer's standard deviations."""

    kind: str
    description: str
    is_slight: bool
    refusal: str = ""
    is_named: bool = False
    shift: float = 0.0
    ln_bayes_shift: float = 0.0

    @property
    def is_right(self):
        if self.refusal:
            return self.is_named
        return self.shift <= MOST_SHIFT and abs(self.ln_bayes_shift) <= MOST_LN_BAYES_SHIFT


def trial(number):
    rng = np.random.default_rng([3, number])
    raw, time, mass = event(int(rng.integers(33)))
    make = CHANGES[number % len(CHANGES)]
    change = make(rng, raw)
    about = make.__name__, f"{change.description}; {mass:.0f} M☉ in {raw.name} at {raw.start:.0f}", change.is_slight
    try:
        ln_bayes_factor, mean, _ = answer(configuration(change.changed, time, mass))
    except InputError as error:
        return Trial(*about, str(error), bool(re.search(change.named, str(error))))
    # Fewer samples hold other information, even where no filter does harm. So the raw strain is taken at the same rate.
    rate = {"conditioning.sample_rate": change.changed.rate} if change.changed.rate < raw.rate else {}
    right, right_mean, deviation = answer(configuration(change.raw, time, mass).replace(rate))
    shift = float(np.max(np.abs(mean - right_mean) / deviation))
    return Trial(*about, shift=shift, ln_bayes_shift=float(ln_bayes_factor - right))


def refusal_of_clean_stretch(number):
    """Or None. It is 2 to 32 s of any recording, perhaps with a loud merger or a glitch, and a PSD or an ACF."""
    rng = np.random.default_rng([4, number])
    group = recordings() if number % 2 else recordings(OTHER_RATES)
    whole = group[number // 2 % len(group)]
    count = round(min(log_uniform(rng, 2, 64), 32) * whole.rate)
    margin = len(whole.strain) // 8 if whole.rate <= 1024 else 0  # The catalogue's tapers.
    first = int(rng.integers(margin, len(whole.strain) - margin - count + 1))
    data = replace(whole, strain=whole.strain[first : first + count], start=whole.start + first / whole.rate)
    if rng.random() < 0.4:
        untapered = replace(whole, strain=whole.strain[margin : len(whole.strain) - margin])
        psd = untapered.with_own_psd().psd
        data = replace(data, psd=psd[psd[:, 0] >= rng.choice([0, 10, 20])])
    elif rng.random() < 0.3:
        middle = whole.start + len(whole.strain) / whole.rate / 2
        (segment,) = read_dataset(configuration(whole, middle + 4, 100, 0.1)).segments.values()
        data = replace(data, acf=segment.acf)
    at, mass = rng.uniform(0.3, 0.7) * count / whole.rate, log_uniform(rng, 66, 500)
    times = np.arange(count) / whole.rate - at
    glitch = np.exp(-((times / log_uniform(rng, 0.003, 0.3)) ** 2)) * np.cos(log_uniform(rng, 100, 2000) * times)
    added = (0, mergers.merger(times, mass, 0.7, 0), glitch)[rng.integers(3)]
    data = replace(data, strain=data.strain + log_uniform(rng, 1e-21, 3e-19) * added)
    try:
        read_dataset(configuration(data, data.start + at, mass, 0.1))
    except InputError as error:
        return f"{number}: {count / whole.rate:.1f} s of {whole.name} at {whole.start:.0f}: {error}"
    return None
