"""Injections drawn from the prior. If the analysis is right, the truths' credible levels are uniform."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi.config import Config, load_config, load_document
from firefly_mpi.errors import InputError
from firefly_mpi.inference.amplitude_prior import AmplitudePrior
from firefly_mpi.physics.ringdown import Ringdown
from firefly_mpi.problem import parameter_prior, ringdown_amplitude_prior, ringdown_model
from firefly_mpi.schema.tables import Source
from firefly_mpi.streams import stream
from firefly_mpi.studies.plans import Member, Plan, check_count, member_seed

LEAST_P_VALUE = 0.01


def _draw_amplitudes(prior: AmplitudePrior, rng: np.random.Generator) -> np.ndarray:
    """With bounds on ratios the unit cube gives weighted draws, of which one is chosen."""
    amplitudes, ln_weights = prior.from_unit_cube(rng.random((4096 if prior.has_ratios else 1, len(prior.widths))))
    return amplitudes[[np.argmax(ln_weights + rng.gumbel(size=len(ln_weights)))]]


def _injection(model: Ringdown, values: Mapping[str, float]) -> dict[str, Any]:
    keys = {"amp": "amplitude", "phi": "phase"}
    keys |= {key: key for key in ("ellipticity", "angle", "delta_f", "delta_tau", "frequency", "damping_time")}
    tables = {
        mode: {key: values[f"{name}_{mode.label}"] for name, key in keys.items() if f"{name}_{mode.label}" in values}
        for mode in model.modes
    }
    return {name: values[name] for name in ("final_mass", "final_spin", *Source.model_fields) if name in values} | {
        "modes": {mode.label: table for mode, table in tables.items() if mode.parents},
        "sinusoids": [table for mode, table in tables.items() if not mode.parents],
    }


def load_for_calibration(path: Path | None, changes: Mapping[str, Any]) -> Config:
    """A calibration makes its own data, so its file needs neither strain nor an injection."""
    document = load_document(path, changes)
    detectors = document["data"] if isinstance(document.get("data"), dict) else {}
    silence = {"sinusoids": [{"amplitude": 0, "frequency": 1, "damping_time": 1, "ellipticity": 0}], "psi": 0}
    no_strain = {f"data.{name}.strain": None for name in detectors}
    return load_config(path, {**changes, **no_strain, "event": None, "injection": silence})


def calibration_plan(config: Config, count: int, noise_scale: float) -> Plan:
    """Any strain or injection of the configuration is set aside; its noise model makes the data."""
    check_count(count, 2, "--count")
    parameters, amplitudes, model = parameter_prior(config), ringdown_amplitude_prior(config), ringdown_model(config)
    if amplitudes.log_density:
        raise InputError("prior.amplitude.log_density: calibration cannot draw from it. Use a built-in prior.")
    if unknown := [name for name, detector in config.data.items() if not detector.given("acf", "psd", "asd")]:
        raise InputError(f"data.{unknown[0]}: calibration simulates the noise, so it needs acf, psd or asd.")
    simulated = {f"data.{name}.strain": None for name in config.data} | {"event": None}
    members = []
    for number in range(1, count + 1):
        rng = stream(config.seed, "calibration", number)
        drawn = parameters.named(parameters.transform(rng.random((1, len(parameters.free)))))
        drawn |= model.describe_amplitudes(_draw_amplitudes(amplitudes, rng))
        injection = _injection(model, {name: float(value[0]) for name, value in drawn.items()})
        injection |= {"noise": "gaussian", "noise_scale": noise_scale}
        changes = simulated | {"seed": member_seed(config, "injection", number), "injection": injection}
        members.append(Member(f"injection_{number}", {"injection": number}, changes))
    return Plan("calibration", config, members, {"noise_scale": noise_scale})


def credible_levels(rows: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    """For each parameter and finished injection, the posterior mass below the truth."""
    done = [row for row in rows if row["status"] == "done"]
    keys = [key for key in done[0] if key.endswith("_level")] if done else []
    return {key.removesuffix("_level"): np.array([row[key] for row in done]) for key in keys}


def p_values(levels: Mapping[str, np.ndarray]) -> dict[str, float]:
    """Kolmogorov–Smirnov tests of uniformity, and their combination by Fisher's method, as is usual in the field."""
    from scipy import stats

    each = {name: float(stats.kstest(values, "uniform").pvalue) for name, values in levels.items()}
    return each | {"combined": float(stats.combine_pvalues(np.maximum(list(each.values()), 1e-300)).pvalue)}
