"""Draw the mock mergers, and put their data into the reduced bases."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.errors import InputError
from firefly_mpi.findings.measuring.mocks.evidences import tone_of_220
from firefly_mpi.findings.measuring.mocks.plan import NOISES_PER_WAVEFORM, MockPlan
from firefly_mpi.findings.measuring.mocks.strain import Source
from firefly_mpi.findings.measuring.mocks.waveforms import Drawn
from firefly_mpi.inference.reduced_basis import ReducedBasis
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, INCLINATION

_ATTEMPTS = 20
# Single precision keeps ½ SNR² to about 0.01 up to this SNR.
_GREATEST_SNR_IN_SINGLES = 300


@dataclass(frozen=True)
class MockData:
    """Every array has a row for each waveform. Coordinates are those of the detectors' bases, one after another.

    Attributes:
        data: by noise, start and coordinate.
        harmonics: the part of the signal that is in each tried harmonic, by harmonic, start and coordinate.
        amplitudes: each predicted mode's ratio to 220, and its phase.
        tone_errors: `tone_of_220` of the waveform's remnant, less that of the sample that it stands for.
        failures: how many waveforms failed before this one.
    """

    data: np.ndarray
    harmonics: np.ndarray
    amplitudes: np.ndarray
    tone_errors: np.ndarray
    failures: np.ndarray


def in_bases(plan: MockPlan, bases: Sequence[ReducedBasis], whitened: Sequence[np.ndarray]) -> np.ndarray:
    """From each detector's whitened series, along the last axis."""
    precision = np.float32 if plan.population.snr < _GREATEST_SNR_IN_SINGLES else np.float64
    parts = [own @ basis.rows.T for own, basis in zip(whitened, bases, strict=True)]
    return np.concatenate(parts, axis=-1).astype(precision)


def event_data(plan: MockPlan, bases: Sequence[ReducedBasis]) -> np.ndarray:
    """By start and coordinate."""
    whitened = [np.array([each.whitened(segment.strain) for segment in each.segments]) for each in plan.detectors]
    return in_bases(plan, bases, whitened)


def one_waveform(plan: MockPlan, bases: Sequence[ReducedBasis], rng: np.random.Generator) -> MockData:
    """With all its noises."""
    population = plan.population
    row, drawn, failures = _draw(plan, rng)
    angles = {name: float(values[row]) for name, values in population.angles.items()}
    parts = drawn.merger.seen_from(angles[INCLINATION.name], rng.uniform(0, 2 * np.pi))
    source = Source(drawn, angles, population.peak_times[row] + population.delay_errors[:, row], parts)
    if population.snr_shares is not None:
        source = source.with_snr_shares(plan.detectors, population.snr_shares, rng)

    signals = source.signals(plan.detectors)
    scale = population.draw_snr(rng) / np.sqrt(sum(each[0] @ each[0] for each in signals))
    signal = in_bases(plan, bases, [scale * each for each in signals])
    noises = [np.array([each.noise(rng) for _ in range(NOISES_PER_WAVEFORM)]) for each in plan.detectors]

    tried = {harmonic: source.signals(plan.detectors, harmonic) for harmonic in plan.tried_harmonics}
    harmonics = [in_bases(plan, bases, [scale * each for each in own]) for own in tried.values()]
    at_the_headline = {}
    for harmonic in plan.amplitude_fits.harmonics:
        own = tried.get(harmonic) or source.signals(plan.detectors, harmonic, starts=1)
        at_the_headline[harmonic] = np.concatenate([each[0] for each in own])

    true, sampled = tone_of_220(
        {
            FINAL_MASS.name: np.array([drawn.final_mass, population.final_mass[row]]),
            FINAL_SPIN.name: np.array([drawn.merger.final_spin, population.final_spin[row]]),
        }
    )
    return MockData(
        data=(signal + in_bases(plan, bases, noises))[None],
        harmonics=np.array(harmonics, signal.dtype).reshape(1, len(harmonics), *signal.shape),
        amplitudes=plan.amplitude_fits.of(source, at_the_headline)[None],
        tone_errors=(true - sampled)[None],
        failures=np.array([failures]),
    )


def _draw(plan: MockPlan, rng: np.random.Generator) -> tuple[int, Drawn, int]:
    """A sample's row, its waveform, and how many failed before it."""
    for failures in range(_ATTEMPTS):
        row = int(rng.choice(plan.usable_rows))
        if drawn := plan.waveforms.draw(plan.population, row, rng):
            return row, drawn, failures
    raise InputError(
        f"spectroscopy.mock_approximant: {plan.waveforms.name} failed for {_ATTEMPTS} binaries in a row. "
        "Name another, or set spectroscopy.mocks = 0."
    )
