"""From the inference's anonymous arrays to a record: names, derived quantities and diagnostics."""

from dataclasses import replace
from functools import partial

import numpy as np

from firefly_mpi.config.python_priors import PythonPriors
from firefly_mpi.config.settings import injected_noise, parameter_specs, parameters_of
from firefly_mpi.errors import Caution
from firefly_mpi.inference.estimate import Estimate, Samples, Settings
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.pipeline.building import RingdownProblem, build
from firefly_mpi.pipeline.records import Columns, Description, record_of
from firefly_mpi.results.checks import filters
from firefly_mpi.results.checks import ringdown as ringdown_checks
from firefly_mpi.results.record import Record

_TYPICAL_SPIN = 0.7


def assemble(ringdown: RingdownProblem, estimate: Estimate, settings: Settings, timings: dict[str, float]) -> Record:
    record = record_of(_description(ringdown), estimate, settings, timings)
    derived = _derived(ringdown, estimate.posterior, record.posterior)
    record = replace(
        record,
        derived={quantity.name: values for quantity, values in derived.items()},
        quantities=record.quantities | {quantity.name: quantity for quantity in derived},
        python_priors=PythonPriors.of(ringdown.config),
    )
    return _checked(ringdown, record, estimate.posterior, settings)


def _description(ringdown: RingdownProblem) -> Description:
    config = ringdown.config
    linear = ringdown.model.amplitude_parameters
    return Description(
        problem=ringdown.problem,
        likelihood=ringdown.likelihood,
        dataset=ringdown.dataset,
        config={key: value for key, value in config.to_dict().items() if key != "slurm"},
        named=partial(_named, ringdown),
        quantities=parameters_of(config) | {each.name: each for each in (*linear, known.LOG_LIKELIHOOD)},
        linear_names=[each.name for each in linear],
        amplitude_names=[known.AMPLITUDE.of(mode.label).name for mode in ringdown.model.modes],
        data_size=ringdown.likelihood.samples,
        is_noise_free=injected_noise(config) == "zero",
        band_share=min(segment.band_share for segment in ringdown.dataset.segments.values()),
    )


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


def _checked(ringdown: RingdownProblem, record: Record, samples: Samples, settings: Settings) -> Record:
    """The record, with the diagnostics and warnings that belong to a ringdown."""
    dataset = ringdown.dataset
    prior = ringdown.problem.parameters
    columns = record.posterior | record.derived
    best = [int(np.argmax(samples.ln_likelihood))]
    numbers = record.diagnostics | ringdown_checks.measure(
        ringdown.model, dataset, prior.named(samples.values[best]), samples.amplitudes[best]
    )
    if any(name in prior.free for each in dataset.segments.values() for name in each.response.placing):
        longest = max(np.median(columns[known.DAMPING_TIME.of(mode.label).name]) for mode in ringdown.model.modes)
        numbers |= ringdown_checks.sky_lead(dataset, prior.named(samples.values), longest)
    filter_numbers, filter_warnings = _filter_checks(ringdown, samples.values)
    warnings = [
        *dataset.warnings,
        *filter_warnings,
        *record.warnings,
        *ringdown_checks.funnel_warnings(settings.method, prior.free),
        *ringdown_checks.warnings(numbers, dataset, _highest_frequencies(ringdown, columns)),
    ]
    return replace(record, diagnostics=numbers | filter_numbers, warnings=warnings)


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
