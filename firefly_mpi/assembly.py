"""From the inference's anonymous arrays to a ringdown result: names, derived quantities and diagnostics."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from firefly_mpi.config import injected_noise, parameter_specs
from firefly_mpi.errors import Caution
from firefly_mpi.inference.estimate import Estimate, Samples, Settings
from firefly_mpi.inference.problem import Problem
from firefly_mpi.physics.kerr import MAX_SPIN
from firefly_mpi.problem import RingdownProblem, build
from firefly_mpi.results import diagnostics, filter_checks, ringdown_checks
from firefly_mpi.results.result import Result
from firefly_mpi.schema.parameters import domain

_TYPICAL_SPIN = 0.7


def _named(ringdown: RingdownProblem, samples: Samples) -> dict[str, np.ndarray]:
    theta, count = ringdown.problem.parameters.named(samples.values), len(samples.values)
    names = [name for name in parameter_specs(ringdown.config) if name in theta]
    columns = {name: np.broadcast_to(theta[name], count) for name in names}
    columns |= ringdown.model.describe_amplitudes(samples.amplitudes) | {"log_likelihood": samples.ln_likelihood}
    return {name: np.ascontiguousarray(values) for name, values in columns.items()}


def _derived(ringdown: RingdownProblem, samples: Samples, posterior: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    modes, count = ringdown.model.modes, len(samples.values)
    exponents = ringdown.model.mode_exponents(ringdown.problem.parameters.named(samples.values))
    derived = {"optimal_snr": samples.snrs[:, 0], "matched_filter_snr": samples.snrs[:, 1]}
    for mode, exponent, snr in zip(modes, exponents.T, samples.snrs[:, 2:].T, strict=True):
        if mode.parents:
            derived[f"frequency_{mode.label}"] = exponent.imag / (2 * np.pi)
            derived[f"damping_time_{mode.label}"] = -1 / exponent.real
        derived[f"snr_{mode.label}"] = snr
    for mode in modes[1:]:
        derived[f"amp_ratio_{mode.label}_{modes[0].label}"] = (
            posterior[f"amp_{mode.label}"] / posterior[f"amp_{modes[0].label}"]
        )
    if "final_mass" in posterior:
        derived["horizon_area"] = (
            8 * np.pi * posterior["final_mass"] ** 2 * (1 + np.sqrt(1 - posterior["final_spin"] ** 2))
        )
    return {name: np.ascontiguousarray(np.broadcast_to(values, count)) for name, values in derived.items()}


def _highest_frequencies(ringdown: RingdownProblem, columns: dict[str, np.ndarray]) -> dict[str, float]:
    """By the posterior, and by the expected remnant too: a mode above Nyquist can be fitted at its alias."""
    modes, truth = ringdown.model.modes, ringdown.dataset.truth
    highest = np.array([np.quantile(columns[f"frequency_{mode.label}"], 0.95) for mode in modes])
    mass = truth.get("final_mass", ringdown.config.segment.reference_mass)
    if mass and ringdown.config.model.modes:
        expected = {"final_mass": mass, "final_spin": min(truth.get("final_spin", _TYPICAL_SPIN), MAX_SPIN)}
        theta = {name: values[:1] for name, values in columns.items()} | {k: np.array([v]) for k, v in expected.items()}
        highest = np.maximum(highest, ringdown.model.mode_exponents(theta)[0].imag / (2 * np.pi))
    return {mode.label: float(frequency) for mode, frequency in zip(modes, highest, strict=True)}


def _natural_edges(ringdown: RingdownProblem) -> set[str]:
    natural = set()
    for name, distribution in ringdown.problem.parameters.free.items():
        limits = (domain(name).isotropic or (domain(name).low, math.inf))[:2]
        for side, end, limit in zip(("low", "high"), distribution.support(), limits, strict=True):
            if math.isclose(end, limit, abs_tol=1e-2 if domain(name).isotropic else 0):
                natural.add(f"edge_{side}_{name}")
    return natural


def _filter_checks(ringdown: RingdownProblem, values: np.ndarray) -> tuple[dict[str, float], list[Caution]]:
    config, dataset = ringdown.config, ringdown.dataset
    if not dataset.unfiltered:
        return {}, []
    unfiltered = {
        stage: build(config, replace(dataset, segments=segments)).problem
        for stage, segments in dataset.unfiltered.items()
    }
    modes = [mode.label for mode in ringdown.model.modes]
    return filter_checks.measure(ringdown.problem, unfiltered, values, modes, config.conditioning.f_min is not None)


def evidences(estimate: Estimate, ln_noise_evidence: float) -> dict[str, float]:
    against_noise = {
        "ln_noise_evidence": ln_noise_evidence,
        "ln_bayes_factor": estimate.evidence["ln_evidence"] - ln_noise_evidence,
    }
    return {name: float(value) for name, value in (estimate.evidence | against_noise).items()}


def stored_arrays(estimate: Estimate) -> dict[str, np.ndarray]:
    groups = {"points": estimate.points, "nested": estimate.nested}
    return {f"auxiliary/{group}/{name}": array for group, arrays in groups.items() for name, array in arrays.items()}


def probe(problem: Problem) -> str:
    """The posterior at a few points, to a few digits. It tells apart analyses that differ only in Python functions."""
    rng = np.random.default_rng(0)
    values = problem.parameters.transform(rng.random((3, problem.ndim)))
    amplitudes = problem.amplitudes.from_unit_cube(rng.random((3, len(problem.amplitudes.widths))))[0]
    ln_prior = problem.amplitudes.ln_density(amplitudes, problem.parameters.named(values))
    return " ".join(f"{value:.6g}" for value in (*problem.gaussians(values).ln_likelihood(amplitudes), *ln_prior))


def _sampled_region(problem: Problem) -> dict[str, Any]:
    supports = {name: list(map(float, each.support())) for name, each in problem.parameters.free.items()}
    return {"supports": supports, "fixed": dict(problem.parameters.fixed)}


def assemble(
    ringdown: RingdownProblem,
    estimate: Estimate,
    settings: Settings,
    earlier: Result | None,
    timings: dict[str, float],
) -> Result:
    config, dataset, problem, samples = ringdown.config, ringdown.dataset, ringdown.problem, estimate.posterior
    posterior = _named(ringdown, samples)
    derived = _derived(ringdown, samples, posterior)
    best = [int(np.argmax(samples.ln_likelihood))]
    numbers = diagnostics.measure(problem, estimate, ringdown.likelihood.samples, ringdown.likelihood.template_error)
    numbers |= diagnostics.amplitude_edges(
        problem, samples.amplitudes, [f"amp_{m.label}" for m in ringdown.model.modes]
    )
    numbers |= ringdown_checks.measure(
        ringdown.model, dataset, problem.parameters.named(samples.values[best]), samples.amplitudes[best]
    )
    if {"ra", "dec"} & set(problem.parameters.free):
        longest = max(np.median((posterior | derived)[f"damping_time_{mode.label}"]) for mode in ringdown.model.modes)
        numbers |= ringdown_checks.sky_lead(dataset, problem.parameters.named(samples.values), longest)
    band_share = min(segment.band_share for segment in dataset.segments.values())
    filter_numbers, filter_warnings = _filter_checks(ringdown, samples.values)
    numbers |= filter_numbers
    warnings = [
        *dataset.warnings,
        *filter_warnings,
        *diagnostics.sampling_warnings(numbers, settings, problem.ndim),
        *diagnostics.residual_warnings(numbers, injected_noise(config) == "zero", band_share),
        *diagnostics.edge_warnings(numbers, _natural_edges(ringdown)),
        *ringdown_checks.funnel_warnings(settings.method, problem.parameters.free),
        *ringdown_checks.warnings(numbers, dataset, _highest_frequencies(ringdown, posterior | derived)),
    ]
    return Result(
        posterior=posterior,
        derived=derived,
        auxiliary=_named(ringdown, estimate.auxiliary) if estimate.auxiliary else {},
        evidence=evidences(estimate, ringdown.likelihood.ln_noise_evidence),
        diagnostics=numbers,
        warnings=warnings,
        truth=dataset.truth,
        config={key: value for key, value in config.to_dict().items() if key != "slurm"},
        timings=timings,
        _names=[*problem.parameters.names, *ringdown.model.describe_amplitudes(samples.amplitudes[:1])],
        _dataset=dataset,
        _sampling=earlier._sampling if earlier else _sampled_region(problem),
        _arrays=stored_arrays(estimate),
    )
