"""From a configuration and its data to the problem that the inference solves.

A basis is grown from draws of the prior, until it holds further draws that it has not seen.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config.settings import Config
from firefly_mpi.config.tables import Resampling, Sampler
from firefly_mpi.data.segments import Dataset, Segment, views_of
from firefly_mpi.inference.amplitudes.prior import AuxiliaryPrior
from firefly_mpi.inference.priors import ParameterPrior, Theta
from firefly_mpi.inference.problem import Problem, Settings
from firefly_mpi.inference.reduced_basis import Basis, ReducedBasis
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.sampled import ReducedLikelihood, SampledLikelihood, Signals
from firefly_mpi.likelihood.sinusoids import SinusoidLikelihood
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.models.priors import parameter_prior, ringdown_amplitude_prior
from firefly_mpi.physics.components import DampedSinusoid
from firefly_mpi.physics.components.sinusoids import free_sinusoids
from firefly_mpi.physics.ringdown import Ringdown, View

_DRAWS_A_ROUND = 48
_MOST_ROUNDS = 40
# The basis is complete when so many rounds in a row lie within the tolerance, and it is grown to this much less.
_QUIET_ROUNDS = 3
_MARGIN = 2
_MOST_COORDINATES = 250
# Rounding hides any smaller error from the basis.
LEAST_TOLERANCE = 1e-6


def signals_of(model: Ringdown, theta: Theta, views: Sequence[View]) -> Signals:
    exponents = model.mode_exponents(theta)

    def templates(points: np.ndarray, times: Sequence[np.ndarray]) -> list[np.ndarray]:
        own = {name: values[points] if len(values) > 1 else values for name, values in theta.items()}
        return model.templates(own, views, times, exponents[points])

    return Signals(model.terms(theta, views, exponents)[1], templates, lambda: model.durations(theta, views))


def reduced_bases(
    model: Ringdown, prior: ParameterPrior, segments: dict[str, Segment], tolerances: np.ndarray
) -> list[ReducedBasis] | None:
    """They hold each component's template to its relative tolerance. None if no small bases can."""
    rng = stream(0, "reduced bases")
    times = [each.interval * np.arange(len(each.strain)) for each in segments.values()]
    bases = [Basis(len(each), 1 / _MARGIN) for each in times]
    quiet_rounds = 0
    for _ in range(_MOST_ROUNDS):
        # The draws crowd at the prior's edges, where the templates are the most extreme.
        cube = np.sin(np.pi / 2 * rng.random((_DRAWS_A_ROUND, len(prior.names)))) ** 2
        theta = prior.named(prior.explore(cube)[0])
        with np.errstate(all="ignore"):
            templates = model.templates(theta, views_of(segments), times, model.mode_exponents(theta))
        if not all(np.isfinite(each).all() for each in templates):
            return None
        errors = [_grow(basis, own, tolerances) for basis, own in zip(bases, templates, strict=True)]
        if not 0 < max(len(each.rows) for each in bases) <= _MOST_COORDINATES:
            return None
        quiet_rounds = quiet_rounds + 1 if max(errors) < 1 else 0
        if quiet_rounds == _QUIET_ROUNDS:
            pairs = zip(segments.values(), times, bases, strict=True)
            return [ReducedBasis.spanning(segment.whitener, own, basis.rows) for segment, own, basis in pairs]
    return None


def _grow(basis: Basis, templates: np.ndarray, tolerances: np.ndarray) -> float:
    """Add what the basis lacks of these templates. Returns the greatest error that it had, over the tolerance."""
    allowed = tolerances[:, None] * np.linalg.norm(templates, axis=2, keepdims=True) + 1e-300
    vectors = np.concatenate([templates.real / allowed, templates.imag / allowed]).reshape(-1, templates.shape[2])
    errors = np.linalg.norm(vectors - vectors @ basis.rows.T @ basis.rows, axis=1)
    if errors.max() > basis.tolerance:
        basis.coordinates(vectors[errors > basis.tolerance])
    return float(errors.max())


PAPERS_NLIVE, _PAPERS_N_MC, _PAPERS_N_W, _PAPERS_N_QNM = 2000, 10, 50_000, 5000
_NLIVE_PER_DIMENSION, _QUICK_N_MC = 120, 3
_MOVES_TO_FIND, _MOVES_TO_MEASURE = 2, 6
# In standard deviations of the noise: how far a reduced basis may leave a signal.
_ERROR_OF_A_SIGNAL = 0.05
_CANCELLATION = 20


@dataclass(frozen=True)
class RingdownProblem:
    config: Config
    dataset: Dataset
    model: Ringdown
    likelihood: SinusoidLikelihood | SampledLikelihood
    problem: Problem
    is_reduced: bool = False

    def whitened_templates(self, values: np.ndarray) -> np.ndarray:
        """At rows of the free parameters. The shape is (points, amplitudes, samples of all the detectors)."""
        theta = self.problem.parameters.named(values)
        views = views_of(self.dataset.segments)
        if isinstance(self.likelihood, SinusoidLikelihood):
            templates = self.likelihood.whitened_templates(*self.model.terms(theta, views))
        else:
            templates = self.likelihood.whitened_templates(signals_of(self.model, theta, views))
        return np.broadcast_to(templates, (len(values), *templates.shape[1:]))


def _data_of(segments: Sequence[Segment]) -> tuple[list[np.ndarray], list[Whitener], list[float]]:
    strains = [each.strain for each in segments]
    return strains, [each.whitener for each in segments], [each.interval for each in segments]


def likelihood_of(segments: Sequence[Segment]) -> SinusoidLikelihood:
    return SinusoidLikelihood(*_data_of(segments))


def build(config: Config, dataset: Dataset, may_reduce: bool = False) -> RingdownProblem:
    """Damped sinusoids have a likelihood in closed form. Any other template is sampled.

    With `may_reduce` those get reduced bases, which pay where there are to be many calls.
    """
    model = config.model.build(config.data)
    prior = parameter_prior(config)
    data = _data_of(list(dataset.segments.values()))
    likelihood = SinusoidLikelihood(*data) if model.has_only_sinusoids else SampledLikelihood(*data)
    reduced = None
    if may_reduce and prior.free and isinstance(likelihood, SampledLikelihood):
        reduced = _reduced(model, prior, dataset, likelihood)
    views = views_of(dataset.segments)

    def gaussians(theta: Theta) -> Gaussians:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # Problem reports what is not finite.
            if isinstance(likelihood, SinusoidLikelihood):
                return likelihood.gaussians(*model.terms(theta, views))
            return (reduced or likelihood).gaussians(signals_of(model, theta, views))

    amplitudes = ringdown_amplitude_prior(config)
    auxiliary = AuxiliaryPrior.standing_in_for(amplitudes, config.sampler.auxiliary)
    problem = Problem(prior, amplitudes, auxiliary, gaussians, _lines_across(config, prior))
    return RingdownProblem(config, dataset, model, likelihood, problem, is_reduced=reduced is not None)


def _lines_across(config: Config, prior: ParameterPrior) -> dict[str, float]:
    """A line is 1/πτ wide, but no narrower than the segment resolves. Kerr's modes are never narrow enough to count."""
    lines = {}
    for sinusoid in free_sinusoids(config.model.sinusoids):
        frequency, damping_time = sinusoid.frequency.name, sinusoid.damping_time.name
        if frequency in prior.free:
            longest = prior.fixed.get(damping_time) or prior.free[damping_time].support()[1]
            band = float(np.ptp(prior.free[frequency].ppf(np.array([0.001, 0.999]))))
            lines[frequency] = band * np.pi * min(longest, config.segment.duration)
    return lines


def _reduced(
    model: Ringdown, prior: ParameterPrior, dataset: Dataset, exact: SampledLikelihood
) -> ReducedLikelihood | None:
    """No signal is louder than the data. Overtones cancel each other, so each needs a smaller error than the last."""
    loudest = np.sqrt(max(-2 * exact.ln_noise_evidence, exact.samples))
    sinusoids = sum(isinstance(each, DampedSinusoid) for each in model.components)
    tolerance = _ERROR_OF_A_SIGNAL / loudest / _CANCELLATION ** max(sinusoids - 1, 0)
    if tolerance < LEAST_TOLERANCE:
        return None
    bases = reduced_bases(model, prior, dataset.segments, np.full(len(model.components), tolerance))
    return ReducedLikelihood(bases, exact.whitened_by_detector) if bases else None


def settings_of(sampler: Sampler, resampling: Resampling, ndim: int) -> Settings:
    """For `ndim` free non-linear parameters. The paper's algorithm has the paper's sizes, unless given."""
    is_papers = resampling.method != "adaptive"
    only_finds_peaks = sampler.method == "nested" and not is_papers
    return Settings(
        method=sampler.method,
        tolerance=sampler.tolerance,
        nlive=sampler.nlive or (_NLIVE_PER_DIMENSION * max(ndim, 2) if only_finds_peaks else PAPERS_NLIVE),
        dlogz=sampler.dlogz,
        moves=sampler.moves or (_MOVES_TO_FIND if only_finds_peaks else _MOVES_TO_MEASURE),
        full_prior=sampler.full_prior,
        resampling=resampling.method,
        n_mc=resampling.n_mc or (_PAPERS_N_MC if is_papers else _QUICK_N_MC),
        n_w=resampling.n_w or (_PAPERS_N_W if is_papers else None),
        n_target=resampling.n_target,
        n_qnm=resampling.n_qnm or (_PAPERS_N_QNM if is_papers else None),
    )
