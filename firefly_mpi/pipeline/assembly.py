"""From the inference's anonymous arrays to a record: named samples, evidences, derived quantities and diagnostics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from firefly_mpi.config.settings import PythonPriors, injected_noise, parameter_specs, parameters_of
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.inference.problem import Estimate, Problem, Samples, Settings
from firefly_mpi.likelihood.sampled import SampledLikelihood, TemplateLikelihood
from firefly_mpi.likelihood.sinusoids import SinusoidLikelihood
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components import Component
from firefly_mpi.physics.components.sinusoids import QuasiNormalMode, tone_of
from firefly_mpi.physics.modes import MAX_SPIN
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.pipeline.building import RingdownProblem, build
from firefly_mpi.results import filter_checks, ringdown_checks, sampling_checks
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
    is_noise_free: bool = False
    band_share: float = 1.0


def record_of(model: Description, estimate: Estimate, settings: Settings, timings: dict[str, float]) -> Record:
    """It has no derived quantities yet, and none of the checks that belong to one kind of model."""
    problem = model.problem
    samples = estimate.posterior
    found_edges = [
        *sampling_checks.of_parameters(problem, samples.values, model.quantities),
        *sampling_checks.of_amplitudes(problem, samples.amplitudes, model.amplitude_names),
    ]
    template_error = model.likelihood.template_error(len(problem.amplitudes.widths))
    numbers = sampling_checks.measure(problem, estimate, model.likelihood.samples, template_error)
    numbers |= {edge.key: edge.mass for edge in found_edges}
    ln_noise = model.likelihood.ln_noise_evidence
    against_noise = {"ln_noise_evidence": ln_noise, "ln_bayes_factor": estimate.evidence["ln_evidence"] - ln_noise}
    supports = {name: list(map(float, each.support())) for name, each in problem.parameters.free.items()}
    return Record(
        posterior=model.named(samples),
        derived={},
        auxiliary=model.named(estimate.auxiliary) if estimate.auxiliary else {},
        evidence={name: float(value) for name, value in (estimate.evidence | against_noise).items()},
        diagnostics=numbers,
        warnings=[
            *sampling_checks.sampling_warnings(numbers, settings, problem.ndim),
            *sampling_checks.residual_warnings(numbers, model.is_noise_free, model.band_share),
            *sampling_checks.warnings(found_edges, numbers["effective_samples"]),
            *sampling_checks.of_units(problem, samples.amplitudes, model.amplitude_names),
            *sampling_checks.beyond_reach(problem, samples.values),
        ],
        truth=model.dataset.truth,
        config=model.config,
        timings=timings,
        parameters=[*problem.parameters.names, *model.linear_names],
        path=None,
        quantities=model.quantities,
        dataset=model.dataset,
        exploration=Exploration(supports, dict(problem.parameters.fixed), estimate.points, estimate.nested),
    )


_TYPICAL_SPIN = 0.7


def assemble(ringdown: RingdownProblem, estimate: Estimate, settings: Settings, timings: dict[str, float]) -> Record:
    config, dataset = ringdown.config, ringdown.dataset
    linear = ringdown.model.amplitudes.parameters
    description = Description(
        problem=ringdown.problem,
        likelihood=ringdown.likelihood,
        dataset=dataset,
        config={key: value for key, value in config.to_dict().items() if key != "slurm"},
        named=partial(_named, ringdown),
        quantities=parameters_of(config) | {each.name: each for each in (*linear, known.LOG_LIKELIHOOD)},
        linear_names=[each.name for each in linear],
        amplitude_names=[known.AMPLITUDE.of(label).name for label in ringdown.model.labels],
        is_noise_free=injected_noise(config) == "zero" or dataset.is_noise_free,
        band_share=min(segment.band_share for segment in dataset.segments.values()),
    )
    record = record_of(description, estimate, settings, timings)
    derived = _derived(ringdown, estimate.posterior, record.posterior)
    record = replace(
        record,
        derived={quantity.name: values for quantity, values in derived.items()},
        quantities=record.quantities | {quantity.name: quantity for quantity in derived},
        python_priors=PythonPriors.of(ringdown.config),
    )
    return _checked(ringdown, record, estimate.posterior, settings)


def _named(ringdown: RingdownProblem, samples: Samples) -> dict[str, np.ndarray]:
    theta, count = ringdown.problem.parameters.named(samples.values), len(samples.values)
    names = [name for name in parameter_specs(ringdown.config) if name in theta]
    columns = {name: np.broadcast_to(theta[name], count) for name in names}
    columns |= ringdown.model.amplitudes.describe(samples.amplitudes) | {"log_likelihood": samples.ln_likelihood}
    return {name: np.ascontiguousarray(values) for name, values in columns.items()}


def _derived(ringdown: RingdownProblem, samples: Samples, posterior: Columns) -> dict[Parameter, np.ndarray]:
    model = ringdown.model
    theta = ringdown.problem.parameters.named(samples.values)
    derived = {known.OPTIMAL_SNR: samples.optimal_snr, known.MATCHED_FILTER_SNR: samples.matched_filter_snr}
    exponents = model.mode_exponents(theta).T
    for component, exponent, snr in zip(model.components, exponents, samples.mode_snrs.T, strict=True):
        if isinstance(component, QuasiNormalMode):
            derived |= tone_of(component.label, exponent)
        derived[known.MODE_SNR.of(component.label)] = snr
    first, *others = map(known.AMPLITUDE.of, model.labels)
    for other in others:
        derived[known.amplitude_ratio(str(other.mode), str(first.mode))] = posterior[other.name] / posterior[first.name]
    for component in model.components:
        if not derived.keys() >= set(component.derived):
            derived |= _derived_by(component, posterior)
    count = len(samples.values)
    return {quantity: np.ascontiguousarray(np.broadcast_to(values, count)) for quantity, values in derived.items()}


def _derived_by(component: Component, posterior: Columns) -> dict[Parameter, np.ndarray]:
    values = component.derive(posterior)
    if missing := [each.name for each in component.derived if each.name not in values]:
        raise InputError(
            f"model: `derive` gives no {missing[0]} for {component.label}. Return all that `derived` lists."
        )
    return {quantity: values[quantity.name] for quantity in component.derived}


def _checked(ringdown: RingdownProblem, record: Record, samples: Samples, settings: Settings) -> Record:
    """The record, with the diagnostics and warnings that belong to a ringdown."""
    dataset = ringdown.dataset
    prior = ringdown.problem.parameters
    columns = record.posterior | record.derived
    best = [int(np.argmax(samples.ln_likelihood))]
    numbers = record.diagnostics | ringdown_checks.measure(
        ringdown.model, dataset, prior.named(samples.values[best]), samples.amplitudes[best]
    )
    is_sky_free = any(name in prior.free for each in dataset.segments.values() for name in each.response.placing)
    damping_times = _of_each(ringdown.model, known.DAMPING_TIME, columns)
    # The post-merger model holds before its peak too.
    if is_sky_free and damping_times and not ringdown.config.model.has_merger_template:
        longest = max(map(np.median, damping_times.values()))
        numbers |= ringdown_checks.sky_lead(dataset, prior.named(samples.values), longest)
    if ringdown.is_reduced:
        exact = build(ringdown.config, dataset).problem
        numbers |= ringdown_checks.reduced_basis_error(exact, samples)
    own_snrs = {label: columns[known.MODE_SNR.of(label).name] for label in ringdown.config.model.own_components}
    filter_numbers, filter_warnings = _filter_checks(ringdown, samples.values)
    warnings = [
        *dataset.warnings,
        *filter_warnings,
        *record.warnings,
        *ringdown_checks.funnel_warnings(settings.method, prior.free),
        *ringdown_checks.warnings(numbers, dataset, _highest_frequencies(ringdown, columns)),
        *ringdown_checks.invisible_components(own_snrs),
        *ringdown_checks.of_fit(ringdown.config, columns, float(np.median(samples.matched_filter_snr))),
    ]
    return replace(record, diagnostics=numbers | filter_numbers, warnings=warnings)


def _of_each(model: Ringdown, family: Parameter, columns: Columns) -> Columns:
    """By label, for the components that have this quantity."""
    return {label: columns[family.of(label).name] for label in model.labels if family.of(label).name in columns}


def _highest_frequencies(ringdown: RingdownProblem, columns: Columns) -> dict[str, float]:
    """By the posterior, and by the expected remnant too: a mode above Nyquist can be fitted at its alias."""
    model = ringdown.model
    truth = ringdown.dataset.truth
    frequencies = _of_each(model, known.FREQUENCY, columns)
    highest = {label: float(np.quantile(own, 0.95)) for label, own in frequencies.items()}
    mass = truth.get("final_mass", ringdown.config.segment.reference_mass)
    if not (mass and ringdown.config.model.modes):
        return highest
    theta = {name: values[:1] for name, values in columns.items()}
    theta["final_mass"] = np.array([mass])
    theta["final_spin"] = np.array([min(truth.get("final_spin", _TYPICAL_SPIN), MAX_SPIN)])
    as_modes = ringdown.config.model.model_copy(update={"template": None}).build()
    expected = dict(zip(model.labels, as_modes.mode_exponents(theta)[0].imag / (2 * np.pi), strict=True))
    return {label: max(own, float(expected[label])) for label, own in highest.items()}


def _filter_checks(ringdown: RingdownProblem, values: np.ndarray) -> tuple[dict[str, float], list[Caution]]:
    config, dataset = ringdown.config, ringdown.dataset
    if not dataset.unfiltered:
        return {}, []
    unfiltered = {
        stage: build(config, replace(dataset, segments=segments)).problem
        for stage, segments in dataset.unfiltered.items()
    }
    modes = ringdown.model.labels
    return filter_checks.measure(ringdown.problem, unfiltered, values, modes, config.conditioning.f_min is not None)
