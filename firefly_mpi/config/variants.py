"""Changes that turn a configuration into a related one. Each is for `Config.replace`."""

from collections.abc import Mapping, Sequence
from typing import Any

from firefly_mpi.config.prior_checks import amplitude_specs, prior_key
from firefly_mpi.config.priors import AmplitudeSpec
from firefly_mpi.config.settings import Config, free_parameters, model_parameters, parameters_of
from firefly_mpi.physics.modes import FUNDAMENTAL, MAX_SPIN, parse_mode
from firefly_mpi.physics.parameters import AMPLITUDE, FINAL_SPIN, Parameter

Changes = dict[str, Any]
# Where a Gaussian prior has no bound, a flat one that stands for it reaches this many widths.
_WIDTHS_TO_BOUND = 3


def with_modes(
    config: Config, labels: Sequence[str], sinusoids: int | None = None, components: Sequence[str] | None = None
) -> Changes:
    """These modes; and where they are given, this many free sinusoids and these entries of `model.components`.

    Priors that lose their parameter are dropped.
    """
    update: Changes = {"modes": list(labels)}
    if sinusoids is not None:
        update["sinusoids"] = sinusoids
    if components is not None:
        update["components"] = list(components)
    return _with_model(config, update)


def _with_model(config: Config, update: Changes) -> Changes:
    model = config.model.model_copy(update=update)
    kept = {"amplitude", *map(prior_key, model_parameters(model, config.data))}
    kept |= {AMPLITUDE.of(label).name for label in model.labels}
    changes = {f"model.{key}": value for key, value in update.items()}
    return changes | {f"prior.{key}": None for key in config.prior if key not in kept}


def without_mode(config: Config, label: str) -> Changes:
    """Free sinusoids are alike, so to lose any of them is to have one fewer."""
    model = config.model
    if label in model.modes:
        changes = with_modes(config, [each for each in model.modes if each != label])
    elif label in model.own_components:
        others = [choice for own, choice in model.own_components.items() if own != label]
        changes = with_modes(config, model.modes, components=others)
    else:
        changes = with_modes(config, model.modes, model.sinusoids - 1)
    return _untied(config, label) | changes


def as_plain_modes(config: Config) -> Config:
    """With quasi-normal modes in place of the post-merger model's harmonics, and none of the user's own components."""
    if not (config.model.has_merger_template or config.model.components):
        return config
    changes = _with_model(config, {"template": None, "components": None})
    for label in config.model.own_components:
        changes = _untied(config, label) | changes
    if config.model.has_merger_template:
        changes[f"prior.{FINAL_SPIN.name}"] = [0, MAX_SPIN]
        # A harmonic's ratio to 22 at the peak is no prior of a mode at a later start.
        tied = [key for key, spec in config.prior.items() if isinstance(spec, AmplitudeSpec) and spec.relative_to]
        changes |= {f"prior.{key}": None for key in tied if "amplitude" in config.prior}
    return Config.replace(config, changes)  # That of the public subclass would choose anew for another template.


def amplitude_bound(config: Config, label: str) -> float:
    spec = amplitude_specs(config.prior, config.model)[label]
    return spec.max or _WIDTHS_TO_BOUND * (spec.sigma or 0)


def has_log_density(config: Config) -> bool:
    """Whether a function from Python takes the place of the amplitudes' built-in prior."""
    common = config.prior.get("amplitude")
    return isinstance(common, AmplitudeSpec) and common.log_density is not None


def ratio_to_220(config: Config, label: str) -> float | None:
    """The bound that keeps this mode from taking the place of 220, if its prior has one."""
    spec = amplitude_specs(config.prior, config.model)[label]
    if spec.relative_to == FUNDAMENTAL and label in config.model.modes and parse_mode(label).can_pass_for_220:
        return spec.max_ratio
    return None


def is_flat_from_zero(config: Config, label: str) -> bool:
    """Whether a mode's prior is flat in its amplitude, reaches zero, and has no tie but a `ratio_to_220`."""
    if has_log_density(config):
        return False
    spec = amplitude_specs(config.prior, config.model)[label]
    is_tied = _untied(config, label) or (spec.relative_to and not ratio_to_220(config, label))
    return spec.kind == "flat" and not (spec.min or is_tied)


def with_flat_amplitude(config: Config, label: str, low: float, high: float, ratio: float | None = None) -> Changes:
    """And at most this `ratio` to 220's.

    A `log_density` is of all the modes together. It is dropped, so the other modes get their built-in `kind`.
    """
    changes = _untied(config, label)
    tie = {"max_ratio": ratio, "relative_to": FUNDAMENTAL} if ratio else {}
    changes[f"prior.{AMPLITUDE.of(label).name}"] = {"kind": "flat", "min": low, "max": high} | tie
    if has_log_density(config):
        changes["prior.amplitude.log_density"] = None
    return changes


def _untied(config: Config, label: str) -> Changes:
    """Modes that are bounded relative to this one keep their own bounds alone."""
    changes: Changes = {}
    for other, spec in amplitude_specs(config.prior, config.model).items():
        if spec.relative_to == label:
            kind = "flat" if spec.kind == "uniform-ratio" else spec.kind
            own = {"kind": kind, "min": spec.min, "max": spec.max, "sigma": spec.sigma}
            changes[f"prior.{AMPLITUDE.of(other).name}"] = own
    return changes


def beyond_kerr(config: Config) -> list[Parameter]:
    """The free parameters that take the model beyond Kerr."""
    parameters = parameters_of(config)
    return [parameters[name] for name in free_parameters(config) if parameters[name].kerr_value is not None]


def with_deviations(config: Config, label: str, priors: Mapping[str, Any]) -> Changes:
    """For the priors of a mode's Kerr test. The mode's amplitude gets one too, though the merger model has its own."""
    changes: Changes = {f"prior.{name}": prior for name, prior in priors.items()}
    if label not in config.model.modes:
        changes[f"prior.{AMPLITUDE.of(label).name}"] = {"max": amplitude_bound(config, config.model.modes[0])}
    modes = list(dict.fromkeys([*config.model.modes, label]))
    # Quadrature would refuse so many parameters.
    return changes | {"model.modes": modes, "model.harmonics": "spherical", "sampler": {}}


def as_kerr(config: Config) -> Changes:
    return {f"prior.{parameter.name}": parameter.kerr_value for parameter in beyond_kerr(config)}


def quickest(config: Config, changes: Changes, samples: int) -> Changes:
    """The changes, and with them the quickest settings that give ln Z to the tolerance, and this many samples."""
    sampler = {"tolerance": config.sampler.tolerance}
    changes = changes | {"sampler": sampler, "resampling": {"n_target": samples, "n_mc": 1}}
    changed = config.replace(changes)
    # In three dimensions a grid is slower than nested sampling, and so it is where no guess can shape it.
    if len(free_parameters(changed)) <= 2 and not has_log_density(changed):
        changes["sampler"] = sampler | {"method": "quadrature"}
    return changes
