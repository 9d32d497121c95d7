"""What the modes' headline needs of each mock merger, in the reduced bases."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.findings.measuring.mocks.plan import MockPlan
from firefly_mpi.inference.reduced_basis import ReducedBasis


@dataclass(frozen=True)
class MockData:
    """Every array has a row for each waveform. Coordinates are those of the detectors' bases, one after another.

    Attributes:
        data: by noise, start and coordinate.
        for_remnant: by noise and coordinate of the learnt prior's bases, if that is tested against the IMR posterior.
        harmonics: the part of the signal that is in each tried harmonic, by harmonic, start and coordinate.
        amplitudes: each predicted mode's ratio to 220, and its phase.
        tone_errors: `tone_of_220` of the waveform's remnant, less that of the sample that it stands for.
        failures: how many waveforms failed before this one.
    """

    data: np.ndarray
    for_remnant: np.ndarray
    harmonics: np.ndarray
    amplitudes: np.ndarray
    tone_errors: np.ndarray
    failures: np.ndarray


def one_waveform(plan: MockPlan, bases: Sequence[ReducedBasis], rng: np.random.Generator) -> MockData:
    """With all its noises."""
    mock = plan.draw(rng)
    data = plan.in_bases(bases, mock.whitened)
    for_remnant = plan.in_bases(plan.learnt.bases, mock.whitened)[:, 0] if plan.learnt else np.empty(0)
    source = mock.source
    tried = {harmonic: source.signals(plan.detectors, harmonic) for harmonic in plan.tried_harmonics}
    harmonics = [plan.in_bases(bases, [mock.scale * each for each in own]) for own in tried.values()]
    at_the_headline = {}
    for harmonic in plan.amplitude_fits.harmonics:
        own = tried.get(harmonic) or source.signals(plan.detectors, harmonic, starts=1)
        at_the_headline[harmonic] = np.concatenate([each[0] for each in own])
    return MockData(
        data=data[None],
        for_remnant=for_remnant[None],
        harmonics=np.array(harmonics, data.dtype).reshape(1, len(harmonics), *data.shape[1:]),
        amplitudes=plan.amplitude_fits.of(source, at_the_headline)[None],
        tone_errors=mock.tone_error[None],
        failures=np.array([mock.failures]),
    )
