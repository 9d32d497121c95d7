"""The part of a record that every model shares: named samples, evidences, and the checks of the sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from firefly_mpi.data.segments import Dataset
from firefly_mpi.inference.estimate import Estimate, Samples, Settings
from firefly_mpi.inference.problem import Problem
from firefly_mpi.likelihood.sampled import SampledLikelihood
from firefly_mpi.likelihood.sinusoids import SinusoidLikelihood
from firefly_mpi.likelihood.templates import TemplateLikelihood
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.results.checks import edges, sampling
from firefly_mpi.results.record import Exploration, Record

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Description:
    """What a record needs to know of a model and its data, beyond the inference's anonymous arrays.

    Attributes:
        config: the settings, in their written form.
        named: gives the columns of some samples.
        quantities: the unit, period and label of each of those columns.
        linear_names: the columns that describe B.
        amplitude_names: those of them that are the moduli of its pairs.
        data_size: the number of data points.
        is_noise_free: whether the data are known to hold no noise.
        band_share: the least share of a detector's frequencies that its noise model trusts.
    """

    problem: Problem
    likelihood: SinusoidLikelihood | SampledLikelihood | TemplateLikelihood
    dataset: Dataset
    config: dict[str, Any]
    named: Callable[[Samples], Columns]
    quantities: dict[str, Parameter]
    linear_names: list[str]
    amplitude_names: list[str]
    data_size: int
    is_noise_free: bool = False
    band_share: float = 1.0


def record_of(model: Description, estimate: Estimate, settings: Settings, timings: dict[str, float]) -> Record:
    """It has no derived quantities yet, and none of the checks that belong to one kind of model."""
    problem = model.problem
    samples = estimate.posterior
    found_edges = [
        *edges.of_parameters(problem, samples.values, model.quantities),
        *edges.of_amplitudes(problem, samples.amplitudes, model.amplitude_names),
    ]
    template_error = model.likelihood.template_error(len(problem.amplitudes.widths))
    numbers = sampling.measure(problem, estimate, model.data_size, template_error)
    numbers |= {edge.key: edge.mass for edge in found_edges}
    return Record(
        posterior=model.named(samples),
        derived={},
        auxiliary=model.named(estimate.auxiliary) if estimate.auxiliary else {},
        evidence=_evidences(estimate, model.likelihood.ln_noise_evidence),
        diagnostics=numbers,
        warnings=[
            *sampling.sampling_warnings(numbers, settings, problem.ndim),
            *sampling.residual_warnings(numbers, model.is_noise_free, model.band_share),
            *edges.warnings(found_edges, numbers["effective_samples"]),
            *edges.beyond_reach(problem, samples.values),
        ],
        truth=model.dataset.truth,
        config=model.config,
        timings=timings,
        parameters=[*problem.parameters.names, *model.linear_names],
        path=None,
        quantities=model.quantities,
        dataset=model.dataset,
        exploration=_exploration(problem, estimate),
    )


def _evidences(estimate: Estimate, ln_noise_evidence: float) -> dict[str, float]:
    against_noise = {
        "ln_noise_evidence": ln_noise_evidence,
        "ln_bayes_factor": estimate.evidence["ln_evidence"] - ln_noise_evidence,
    }
    return {name: float(value) for name, value in (estimate.evidence | against_noise).items()}


def _exploration(problem: Problem, estimate: Estimate) -> Exploration:
    supports = {name: list(map(float, each.support())) for name, each in problem.parameters.free.items()}
    return Exploration(supports, dict(problem.parameters.fixed), estimate.points, estimate.nested)
