"""From the inference's anonymous arrays to a record: names, derived quantities and diagnostics."""

from dataclasses import replace

import numpy as np

from firefly_mpi.config.python_priors import PythonPriors
from firefly_mpi.config.settings import injected_noise, parameter_specs, parameters_of
from firefly_mpi.errors import Caution
from firefly_mpi.inference.estimate import Estimate, Samples, Settings
from firefly_mpi.inference.problem import Problem
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.pipeline.building import RingdownProblem, build
from firefly_mpi.results.checks import edges, filters, sampling
from firefly_mpi.results.checks import ringdown as ringdown_checks
from firefly_mpi.results.record import Exploration, Record

_TYPICAL_SPIN = 0.7
Columns = dict[str, np.ndarray]


def assemble(ringdown: RingdownProblem, estimate: Estimate, settings: Settings, timings: dict[str, float]) -> Record:
    config, model, problem = ringdown.config, ringdown.model, ringdown.problem
    posterior = _named(ringdown, estimate.posterior)
    derived = _derived(ringdown, estimate.posterior, posterior)
    others = [*model.amplitude_parameters, known.LOG_LIKELIHOOD, *derived]
    quantities = parameters_of(config) | {quantity.name: quantity for quantity in others}
    columns = {quantity.name: values for quantity, values in derived.items()}
    diagnostics, warnings = _checked(ringdown, estimate, settings, posterior | columns, quantities)
    return Record(
        posterior=posterior,
        derived=columns,
        auxiliary=_named(ringdown, estimate.auxiliary) if estimate.auxiliary else {},
        evidence=evidences(estimate, ringdown.likelihood.ln_noise_evidence),
        diagnostics=diagnostics,
        warnings=warnings,
        truth=ringdown.dataset.truth,
        config={key: value for key, value in config.to_dict().items() if key != "slurm"},
        timings=timings,
        parameters=[*problem.parameters.names, *(parameter.name for parameter in model.amplitude_parameters)],
        path=None,
        quantities=quantities,
        dataset=ringdown.dataset,
        exploration=exploration(problem, estimate),
        python_priors=PythonPriors.of(config),
    )


def evidences(estimate: Estimate, ln_noise_evidence: float) -> dict[str, float]:
    against_noise = {
        "ln_noise_evidence": ln_noise_evidence,
        "ln_bayes_factor": estimate.evidence["ln_evidence"] - ln_noise_evidence,
    }
    return {name: float(value) for name, value in (estimate.evidence | against_noise).items()}


def exploration(problem: Problem, estimate: Estimate) -> Exploration:
    supports = {name: list(map(float, each.support())) for name, each in problem.parameters.free.items()}
    return Exploration(supports, dict(problem.parameters.fixed), estimate.points, estimate.nested)


def _named(ringdown: RingdownProblem, samples: Samples) -> dict[str, np.ndarray]:
    theta, count = ringdown.problem.parameters.named(samples.values), len(samples.values)
    names = [name for name in parameter_specs(ringdown.config) if name in theta]
    columns = {name: np.broadcast_to(theta[name], count) for name in names}
    columns |= ringdown.model.describe_amplitudes(samples.amplitudes) | {"log_likelihood": samples.ln_likelihood}
    return {name: np.ascontiguousarray(values) for name, values in columns.items()}


def _derived(ringdown: RingdownProblem, samples: Samples, posterior: Columns) -> dict[Parameter, np.ndarray]:
    model, theta = ringdown.model, ringdown.problem.parameters.named(samples.values)
    derived = {known.OPTIMAL_SNR: samples.optimal_snr, known.MATCHED_FILTER_SNR: samples.matched_filter_snr}
    for mode, exponent, snr in zip(model.modes, model.mode_exponents(theta).T, samples.mode_snrs.T, strict=True):
        if mode.parents:
            derived[known.FREQUENCY.of(mode.label)] = exponent.imag / (2 * np.pi)
            derived[known.DAMPING_TIME.of(mode.label)] = -1 / exponent.real
        derived[known.MODE_SNR.of(mode.label)] = snr
    first, *others = (known.AMPLITUDE.of(mode.label) for mode in model.modes)
    for other in others:
        derived[known.amplitude_ratio(str(other.mode), str(first.mode))] = posterior[other.name] / posterior[first.name]
    if model.remnant_modes:
        of_spectrum = model.spectrum.derive(posterior)
        derived |= {quantity: of_spectrum[quantity.name] for quantity in model.spectrum.derived}
    count = len(samples.values)
    return {quantity: np.ascontiguousarray(np.broadcast_to(values, count)) for quantity, values in derived.items()}


def _checked(
    ringdown: RingdownProblem,
    estimate: Estimate,
    settings: Settings,
    columns: Columns,
    quantities: dict[str, Parameter],
) -> tuple[dict[str, float], list[Caution]]:
    """The diagnostics and the warnings. `columns` are the posterior and the derived samples."""
    dataset, model, problem, samples = ringdown.dataset, ringdown.model, ringdown.problem, estimate.posterior
    best, labels = [int(np.argmax(samples.ln_likelihood))], [mode.label for mode in model.modes]
    found_edges = [
        *edges.of_parameters(problem, samples.values, quantities),
        *edges.of_amplitudes(problem, samples.amplitudes, [known.AMPLITUDE.of(label).name for label in labels]),
    ]
    numbers = sampling.measure(problem, estimate, ringdown.likelihood.samples, ringdown.likelihood.template_error)
    numbers |= {edge.key: edge.mass for edge in found_edges}
    numbers |= ringdown_checks.measure(
        model, dataset, problem.parameters.named(samples.values[best]), samples.amplitudes[best]
    )
    if any(name in problem.parameters.free for each in dataset.segments.values() for name in each.response.placing):
        longest = max(np.median(columns[known.DAMPING_TIME.of(label).name]) for label in labels)
        numbers |= ringdown_checks.sky_lead(dataset, problem.parameters.named(samples.values), longest)
    filter_numbers, filter_warnings = _filter_checks(ringdown, samples.values)
    band_share = min(segment.band_share for segment in dataset.segments.values())
    return numbers | filter_numbers, [
        *dataset.warnings,
        *filter_warnings,
        *sampling.sampling_warnings(numbers, settings, problem.ndim),
        *sampling.residual_warnings(numbers, injected_noise(ringdown.config) == "zero", band_share),
        *edges.warnings(found_edges, numbers["effective_samples"]),
        *edges.beyond_reach(problem, samples.values),
        *ringdown_checks.funnel_warnings(settings.method, problem.parameters.free),
        *ringdown_checks.warnings(numbers, dataset, _highest_frequencies(ringdown, columns)),
    ]


def _highest_frequencies(ringdown: RingdownProblem, columns: dict[str, np.ndarray]) -> dict[str, float]:
    """By the posterior, and by the expected remnant too: a mode above Nyquist can be fitted at its alias."""
    modes, truth = ringdown.model.modes, ringdown.dataset.truth
    highest = np.array([np.quantile(columns[known.FREQUENCY.of(mode.label).name], 0.95) for mode in modes])
    mass = truth.get("final_mass", ringdown.config.segment.reference_mass)
    if mass and ringdown.config.model.modes:
        expected = {"final_mass": mass, "final_spin": min(truth.get("final_spin", _TYPICAL_SPIN), MAX_SPIN)}
        theta = {name: values[:1] for name, values in columns.items()} | {k: np.array([v]) for k, v in expected.items()}
        highest = np.maximum(highest, ringdown.model.mode_exponents(theta)[0].imag / (2 * np.pi))
    return {mode.label: float(frequency) for mode, frequency in zip(modes, highest, strict=True)}


def _filter_checks(ringdown: RingdownProblem, values: np.ndarray) -> tuple[dict[str, float], list[Caution]]:
    config, dataset = ringdown.config, ringdown.dataset
    if not dataset.unfiltered:
        return {}, []
    unfiltered = {
        stage: build(config, replace(dataset, segments=segments)).problem
        for stage, segments in dataset.unfiltered.items()
    }
    modes = [mode.label for mode in ringdown.model.modes]
    return filters.measure(ringdown.problem, unfiltered, values, modes, config.conditioning.f_min is not None)
