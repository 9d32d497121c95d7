"""From a configuration and its data to the problem that the inference solves."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.config.settings import Config
from firefly_mpi.config.tables import Resampling, Sampler
from firefly_mpi.data.segments import Dataset, Segment, views_of
from firefly_mpi.inference.amplitudes.prior import AuxiliaryPrior
from firefly_mpi.inference.estimate import Settings
from firefly_mpi.inference.priors.joint import Theta
from firefly_mpi.inference.problem import Problem
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.likelihood.sampled import SampledLikelihood, Signals
from firefly_mpi.likelihood.sinusoids import SinusoidLikelihood
from firefly_mpi.likelihood.whitening import Whitener
from firefly_mpi.physics.ringdown import Ringdown, View
from firefly_mpi.pipeline.priors import parameter_prior, ringdown_amplitude_prior

PAPERS_NLIVE, _PAPERS_N_MC, _PAPERS_N_W, _PAPERS_N_QNM = 2000, 10, 50_000, 5000
_NLIVE_PER_DIMENSION, _QUICK_N_MC = 120, 3
_MOVES_TO_FIND, _MOVES_TO_MEASURE = 2, 6


@dataclass(frozen=True)
class RingdownProblem:
    config: Config
    dataset: Dataset
    model: Ringdown
    likelihood: SinusoidLikelihood | SampledLikelihood
    problem: Problem

    def whitened_templates(self, values: np.ndarray) -> np.ndarray:
        """At rows of the free parameters. The shape is (points, amplitudes, samples of all the detectors)."""
        theta = self.problem.parameters.named(values)
        views = views_of(self.dataset.segments)
        if isinstance(self.likelihood, SinusoidLikelihood):
            templates = self.likelihood.whitened_templates(*self.model.terms(theta, views))
        else:
            templates = self.likelihood.whitened_templates(_signals(self.model, theta, views))
        return np.broadcast_to(templates, (len(values), *templates.shape[1:]))


def _data_of(segments: Sequence[Segment]) -> tuple[list[np.ndarray], list[Whitener], list[float]]:
    strains = [each.strain for each in segments]
    return strains, [each.whitener for each in segments], [each.interval for each in segments]


def likelihood_of(segments: Sequence[Segment]) -> SinusoidLikelihood:
    return SinusoidLikelihood(*_data_of(segments))


def _signals(model: Ringdown, theta: Theta, views: Sequence[View]) -> Signals:
    exponents = model.mode_exponents(theta)

    def templates(points: np.ndarray, detector: int, times: np.ndarray) -> np.ndarray:
        own = {name: values[points] if len(values) > 1 else values for name, values in theta.items()}
        return model.templates(own, views[detector], times, exponents[points])

    return Signals(model.terms(theta, views, exponents)[1], model.durations(theta, views), templates)


def build(config: Config, dataset: Dataset) -> RingdownProblem:
    """Damped sinusoids have a likelihood in closed form. Any other template is sampled."""
    model = config.model.build(config.data)
    data = _data_of(list(dataset.segments.values()))
    likelihood = SinusoidLikelihood(*data) if model.has_only_sinusoids else SampledLikelihood(*data)
    views = views_of(dataset.segments)

    def gaussians(theta: Theta) -> Gaussians:
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):  # Problem reports what is not finite.
            if isinstance(likelihood, SinusoidLikelihood):
                return likelihood.gaussians(*model.terms(theta, views))
            return likelihood.gaussians(_signals(model, theta, views))

    amplitudes = ringdown_amplitude_prior(config)
    auxiliary = AuxiliaryPrior.standing_in_for(amplitudes, config.sampler.auxiliary)
    return RingdownProblem(
        config,
        dataset,
        model,
        likelihood,
        Problem(parameter_prior(config), amplitudes, auxiliary, gaussians),
    )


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
