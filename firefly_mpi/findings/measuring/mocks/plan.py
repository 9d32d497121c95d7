"""Which analyses an event and its mock mergers get."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firefly_mpi.config.settings import Config
from firefly_mpi.findings.measuring.census import Survey
from firefly_mpi.findings.measuring.expectations import UNLIKE_A_MERGER, expected_sizes
from firefly_mpi.findings.measuring.merger_model import MergerModel
from firefly_mpi.findings.measuring.mocks.amplitudes import AmplitudeFits, harmonic_of, is_predictable
from firefly_mpi.findings.measuring.mocks.remnants import SeparateShapes
from firefly_mpi.findings.measuring.mocks.sources import MockSources
from firefly_mpi.findings.measuring.mocks.strain import Detector
from firefly_mpi.findings.measuring.remnants import REMNANT, Samples
from firefly_mpi.findings.records import Headline, Modes
from firefly_mpi.inference.priors.distributions import Distribution
from firefly_mpi.inference.reduced_basis import ReducedBasis
from firefly_mpi.physics.mergers import Harmonic
from firefly_mpi.physics.modes import Mode, parse_mode

# A template's error, times the SNR.
_TEMPLATE_ERROR = 0.1
# The basis is made from so many remnants, which scatter this many times as far as the event's posterior does.
_TRAINING_REMNANTS, _TRAINING_SCATTER = 48, 1.5


@dataclass(frozen=True)
class Hypothesis:
    """A merger's rise to its peak, or else a plain sum of just these `modes`; with this mode free to deviate, or none.

    `as_kerr` fixes any parameter of the spectrum that goes beyond Kerr.
    """

    modes: Modes | None
    deviating: str | None = None
    as_kerr: bool = False

    @property
    def chance(self) -> float:
        return 1 - UNLIKE_A_MERGER if self.modes is None else UNLIKE_A_MERGER


@dataclass(frozen=True)
class MockPlan(MockSources):
    """All that the mocks depend on.

    Attributes:
        deviations: the priors of each Kerr test, by its mode.
        imr: the IMR posterior's remnants, if the ringdown is tested against them.
        fits: for each mode that was tried, the modes of the fit that measures it.
        claimed: the modes whose harmonics get a false-alarm probability.
        at_starts: the merger model at each start of the `detectors`. With no claim there is only the headline's.
    """

    config: Config
    survey: Survey
    headline: Headline
    deviations: Mapping[str, Mapping[str, Distribution]]
    imr: Samples
    fits: Mapping[str, Sequence[str]]
    claimed: Modes
    at_starts: Sequence[MergerModel]

    @cached_property
    def learnt(self) -> SeparateShapes | None:
        """If the remnant is by the learnt prior, and is tested."""
        if not (self.survey.learnt and self.imr):
            return None
        return SeparateShapes(self.survey.learnt.model, self.headline.measured.samples, self.population.snr)

    @cached_property
    def amplitude_fits(self) -> AmplitudeFits:
        """Of the modes that the waveforms can predict."""
        modelled = self.waveforms.harmonics
        modes = [mode for mode in map(parse_mode, self.fits) if is_predictable(mode) and harmonic_of(mode) in modelled]
        segments = self.survey.model.segments
        return AmplitudeFits(self.config, segments, {mode.label: self.fits[mode.label] for mode in modes})

    @cached_property
    def tried_harmonics(self) -> list[Harmonic]:
        """22 holds the ringdown itself, and cannot be taken out."""
        if not self.claimed:
            return []
        every = dict.fromkeys(map(harmonic_of, self.survey.model.candidates))
        return [each for each in every if each != (2, 2)]

    def amplitudes_of(self, harmonic: Harmonic, least_overtone: int = 0) -> list[int]:
        """Their positions among the model's real amplitudes.

        Where overtones alone are wanted, the retrograde and quadratic modes stay out.
        """

        def belongs(mode: Mode) -> bool:
            is_high_enough = is_predictable(mode) and mode.parents[0][2] >= least_overtone
            return harmonic_of(mode) == harmonic and (least_overtone == 0 or is_high_enough)

        is_wanted = np.repeat(list(map(belongs, self.survey.model.modes)), 2 * self.survey.model.terms)
        return np.flatnonzero(is_wanted).tolist()

    def alternatives(self, tested: str | None = None, is_free: bool = False) -> list[Hypothesis]:
        """The two forms of one side of a mode's Kerr test; or with no mode, those of the headline's own remnant."""
        # The plain sum has no mode that the event lacks, or any deviation that hides that mode would be favoured.
        plain = self.headline.found
        as_kerr = tested is not None and not is_free and self.survey.as_kerr is not None
        return [Hypothesis(modes, tested if is_free else None, as_kerr) for modes in (None, plain)]

    @cached_property
    def hypotheses(self) -> list[Hypothesis]:
        every = self.alternatives()
        for label in self.deviations:
            every += [*self.alternatives(label), *self.alternatives(label, is_free=True)]
        return list(dict.fromkeys(every))

    def at_its_snr(self, model: MergerModel) -> MergerModel:
        return replace(model, known_snr=self.population.snr)

    def model_of(self, hypothesis: Hypothesis) -> MergerModel:
        model = self.survey.as_kerr if hypothesis.as_kerr else self.survey.model
        assert model
        model = self.at_its_snr(model)
        if hypothesis.deviating:
            model = model.with_free(self.deviations[hypothesis.deviating])
        if hypothesis.modes is None:
            return model.rising()
        return model.with_positions([at for at, mode in enumerate(model.modes) if mode.label in hypothesis.modes])

    def basis_of(self, detector: Detector, rng: np.random.Generator) -> ReducedBasis:
        """It holds every mode of any remnant that the event or a mock may be fitted with."""
        models = [self.model_of(each) for each in self.hypotheses if each.modes is None]
        exponents = []
        errors = []
        for model in models:
            own = self._training_exponents(model, -(-_TRAINING_REMNANTS // len(models)), rng)
            sizes = np.minimum(expected_sizes(model.modes, self._earliest_start), 1)
            exponents.append(own)
            errors.append(np.broadcast_to(_TEMPLATE_ERROR / (self.population.snr * sizes), own.shape))
        every, allowed = (np.concatenate(each, axis=None) for each in (exponents, errors))
        order = rng.permutation(np.flatnonzero(np.isfinite(every)))
        segment = detector.segments[0]
        times = segment.interval * np.arange(len(segment.strain))
        return ReducedBasis.of(segment.whitener, times, every[order], allowed[order])

    @property
    def _earliest_start(self) -> float:
        return min(each.start_in_masses for each in self.at_starts)

    def _training_exponents(self, model: MergerModel, count: int, rng: np.random.Generator) -> np.ndarray:
        measured = self.headline.measured
        theta = model.theta(rng.random((count, model.ndim)))[0]
        rows = rng.choice(self.usable_rows, count)
        samples = rng.integers(len(next(iter(measured.samples.values()), [0])), size=count)
        # A sum of modes can take one mode for another, and so fit remnants that the learnt prior does not.
        is_far = (np.arange(count) % 4 == 3) & self.headline.is_remnant_learnt
        for name, true in zip(REMNANT, (self.population.final_mass, self.population.final_spin), strict=True):
            if name in model.prior.free:
                middle = np.median(measured.samples[name])
                centres = np.where(np.arange(count) % 3, true[rows], middle)
                scatter = _TRAINING_SCATTER * (measured.samples[name][samples] - middle)
                ends = model.prior.free[name].support()
                least = min(true.min(), measured.samples[name].min()) / 2
                near = np.clip(centres + scatter, max(ends[0], least) if least > 0 else ends[0], ends[1])
                theta[name] = np.where(is_far, theta[name], near)
        return model.ringdown.mode_exponents(theta)
