"""A merger's remnant under the learnt prior: from the peak, and from the headline's start."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.analyses import coherence, residuals
from firefly_mpi.analyses.posteriors import (
    REMNANT,
    Marginals,
    Samples,
    consistency_of,
    estimate_of,
    marginals_of,
    remnant_of,
)
from firefly_mpi.config.settings import Config, is_supplied, parameter_specs, peak_error
from firefly_mpi.config.tables import MERGER_TEMPLATES
from firefly_mpi.data.segments import Dataset, Segment
from firefly_mpi.data.shifting import Shift, Tails
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import Checks, Coherence, RemnantFit, Signal
from firefly_mpi.inference.distributions import Cauchy, Distribution, Tabulated, Uniform
from firefly_mpi.inference.priors import ParameterPrior
from firefly_mpi.inference.samplers.tempering import Draws
from firefly_mpi.models.learnt import Detector, LearntModel
from firefly_mpi.models.priors import parameter_prior
from firefly_mpi.physics import merger_shapes
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, PEAK_SHIFT, SOLAR_MASS
from firefly_mpi.physics.responses import AntennaPatterns
from firefly_mpi.physics.spectra.kerr import Kerr

_GREATEST_SNR = 80.0
_EFFECTIVE_DRAWS, _DRAWS_FOR_AN_EVIDENCE, _SAMPLES = 800, 60, 4000
# In reference masses: the error of the peak's time where nothing gives one; the least error of that time, and of a
# delay between detectors; and the greatest error for which the table reaches back to the segment's start.
USUAL_TIME_ERROR = 2.0
_LEAST_TIME_ERROR, _LEAST_DELAY_ERROR, _GREATEST_TIME_ERROR = 1.0, 0.5, 24.0
# A precessing binary's peak is now and then timed far off, so the priors of the times are Cauchy's, out to this far.
_ERRORS_TO_BOUND = 8
# The chance that a remnant spins backward, though the last orbits or an IMR posterior say that it does not.
_BACKWARD_ALL_THE_SAME = 0.02


def is_merger(config: Config) -> bool:
    """An injection of modes is none, but one of a merger's template is."""
    injection = config.injection
    return injection is None or injection.kind != "modes" or injection.template in MERGER_TEMPLATES


def has_kerr_spectrum(config: Config) -> bool:
    return config.model.spectrum in (None, "kerr")


def is_seen_undistorted(segments: Mapping[str, Segment]) -> bool:
    return all(isinstance(each.response, AntennaPatterns) for each in segments.values())


def suits(config: Config, segments: Mapping[str, Segment]) -> bool:
    """Whether the learnt prior gives the remnant. Otherwise a sum of modes does."""
    has_peak = is_merger(config) and config.segment.reference_mass is not None
    return has_peak and has_kerr_spectrum(config) and is_seen_undistorted(segments)


def segments_from(config: Config, dataset: Dataset, start: float) -> dict[str, Segment] | None:
    """The dataset's segments, begun `start` seconds after the peak instead. None if the data do not allow that."""
    shift = Shift(start - config.segment.seconds(config.segment.start), {})
    tails = Tails.of(config, dataset, [shift])
    return tails.cut(shift) if tails.firsts(shift) else None


def detectors_of(segments: Mapping[str, Segment], start: float) -> dict[str, Detector]:
    """The segments were asked to begin `start` seconds after the peak."""
    shapes = merger_shapes.load(merger_shapes.FROM_THE_PEAK)
    return {name: Detector(shapes, each, each.requested_start - start) for name, each in segments.items()}


def remnant_prior(config: Config) -> ParameterPrior:
    """A plain range only bounds the mass and the spin. Any other prior of the user's is taken as it is.

    A range of spins that we supplied leaves out no remnant. If it has no backward spins, they are only unlikely.
    """
    given = parameter_prior(config).only(REMNANT)
    specs = parameter_specs(config)
    free = dict(given.free)
    if specs[FINAL_MASS.name].kind == "uniform":
        free[FINAL_MASS.name] = Uniform(*free[FINAL_MASS.name].support(), "log")
    if specs[FINAL_SPIN.name].kind == "uniform":
        of_mergers = Tabulated(merger_shapes.load(merger_shapes.FROM_THE_PEAK).spin_quantiles)
        low, high = free[FINAL_SPIN.name].support()
        if is_supplied(config, f"prior.{FINAL_SPIN.name}"):
            free[FINAL_SPIN.name] = of_mergers if low < 0 else of_mergers.with_share_below(0, _BACKWARD_ALL_THE_SAME)
        elif of_mergers.cdf(np.array(high)) > of_mergers.cdf(np.array(low)):
            free[FINAL_SPIN.name] = of_mergers.within(low, high)
    return replace(given, free=free)


def time_priors(config: Config, error: float | None) -> ParameterPrior:
    """One shift for all the detectors, and a further one for each but the best timed.

    `error` is that of the peak's time in seconds, if something beside the configuration tells it.
    """
    assert config.segment.reference_mass
    unit = config.segment.reference_mass * SOLAR_MASS
    common = error or peak_error(config) or USUAL_TIME_ERROR * unit
    scales = {PEAK_SHIFT.name: math.hypot(common, _LEAST_TIME_ERROR * unit)}
    own_errors = {name: each.peak_error or math.inf for name, each in config.data.items()}
    for name in sorted(own_errors, key=own_errors.__getitem__)[1:]:
        # Without a peak of its own, a detector is timed by one sample of the sky position.
        apart = _LEAST_TIME_ERROR * unit
        if config.data[name].peak_time is not None:
            apart = math.sqrt(max((config.data[name].peak_error or common) ** 2 - min(own_errors.values()) ** 2, 0))
        scales[PEAK_SHIFT.in_detector(name).name] = math.hypot(apart, _LEAST_DELAY_ERROR * unit)
    priors: dict[str, Distribution] = {}
    for name, exact in scales.items():
        scale = float(f"{exact:.2g}")
        bound = float(f"{min(_ERRORS_TO_BOUND * scale, _GREATEST_TIME_ERROR * unit):.2g}")
        priors[name] = Cauchy(0.0, scale, -bound, bound)
    return ParameterPrior(priors)


@dataclass(frozen=True)
class LearntRemnant:
    """`purpose` names its random streams."""

    model: LearntModel
    seed: int
    purpose: str

    @classmethod
    def of(
        cls, config: Config, segments: Mapping[str, Segment], start: float, times: ParameterPrior, purpose: str
    ) -> "LearntRemnant":
        """The segments were asked to begin `start` seconds after the peak. `times` is the prior of its shifts."""
        prior = remnant_prior(config)
        prior = replace(prior, free={**prior.free, **times.free}, fixed={**prior.fixed, **times.fixed})
        shapes = merger_shapes.load(merger_shapes.FROM_THE_PEAK)
        return cls(LearntModel(shapes, prior, detectors_of(segments, start), _GREATEST_SNR), config.seed, purpose)

    def _stream(self, of: str) -> np.random.Generator:
        return stream(self.seed, f"{self.purpose}: {of}")

    @cached_property
    def draws(self) -> Draws:
        return self.model.posterior(_EFFECTIVE_DRAWS, self._stream("draws"))

    @cached_property
    def _theta(self) -> dict[str, np.ndarray]:
        return self.model.samples(self.draws, _SAMPLES, self._stream("samples"))

    @cached_property
    def marginals(self) -> Marginals:
        return marginals_of(self.model.prior, self._stream("prior"))

    def samples(self) -> dict[str, np.ndarray]:
        """Of the mass and the spin, and of what derives from them."""
        return {name: self._theta[name] for name in REMNANT} | Kerr().derive(self._theta)

    @cached_property
    def _fitted(self) -> residuals.ByDetector:
        return self.model.fitted(self.draws)

    @property
    def _left(self) -> residuals.ByDetector:
        """What its best signal leaves of the data, whitened."""
        return {name: each.data - self._fitted[name] for name, each in self.model.detectors.items()}

    def ln_evidence_at(self, power: float) -> float:
        """For a signal of this SNR². That is better known from another fit than from the data's excess power."""
        return self.draws.ln_evidence + self.model.restored(power - self.model.excess_power)

    def coherence(self) -> Coherence:
        """Detectors that each see a signal must see the same merger. Of a faint one, the sign of ln B is chance."""
        names = list(self.model.detectors)
        if len(names) < 2:
            return Coherence()
        rng = self._stream("coherence")

        def ln_evidence(some: list[str]) -> float:
            if some == names:
                return self.draws.ln_evidence
            return self.model.in_detectors(some).posterior(_DRAWS_FOR_AN_EVIDENCE, rng).ln_evidence

        alone = {name: ln_evidence([name]) for name in names}
        loud = [name for name in names if deciding.stands_out(alone[name])]
        if len(loud) < 2:
            return coherence.of_evidences(ln_evidence(names), list(alone.values()), is_apart=True)
        return coherence.of_evidences(ln_evidence(loud), [alone[name] for name in loud], is_apart=False)

    def fit(self, imr: Samples, is_recorded: bool) -> RemnantFit:
        """The signal, its checks and its remnant. `imr` holds the IMR posterior's remnants, if it has any."""
        model = self.model
        samples = self.samples()
        beyond_its_error = {name: each / model.noise_factor for name, each in self._left.items()}
        shifts = [PEAK_SHIFT, *map(PEAK_SHIFT.in_detector, model.detectors)]
        free = [each for each in (FINAL_MASS, FINAL_SPIN, *shifts) if each.name in model.prior.free]
        parameters = {each.name: estimate_of(each, self._theta[each.name], self.marginals[each.name]) for each in free}
        return RemnantFit(
            signal=Signal(self.draws.ln_evidence, residuals.matched_filter_snr(self._fitted, self._left)),
            checks=Checks(residuals.examine(beyond_its_error, model.segments), self.coherence(), is_recorded),
            remnant=remnant_of(samples, self.marginals),
            parameters=parameters,
            consistency=consistency_of(samples, model.prior, imr, self._stream("consistency")),
            effective_draws=self.draws.effective_size,
            samples={name: samples[name] for name in REMNANT},
        )
