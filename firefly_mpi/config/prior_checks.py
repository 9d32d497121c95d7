"""The [prior] table, held against the parameters that the model and the detectors have."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from firefly_mpi.config.documents import validated
from firefly_mpi.config.model import Model
from firefly_mpi.config.priors import AmplitudeSpec, ParameterSpec
from firefly_mpi.config.tables import FROM_PYTHON, IMR, POST_MERGER
from firefly_mpi.errors import InputError, suggestion
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components.post_merger import BINARY, CHI_1, CHI_2, MASS_RATIO, final_spin_of, harmonic_label
from firefly_mpi.physics.modes import FUNDAMENTAL, parse_mode, usual_label
from firefly_mpi.physics.parameters import AMPLITUDE, FINAL_SPIN, PEAK_SHIFT, SOLAR_MASS, Parameter
from firefly_mpi.physics.spectra import known_spectra

# Entries of [prior], as they are written.
WrittenPriors = dict[str, dict[str, Any]]


def _priors(greatest_mass_ratio: float, greatest_spin: float) -> WrittenPriors:
    spins = {"kind": "uniform", "min": -greatest_spin, "max": greatest_spin}
    ratios = {"kind": "log-uniform", "min": 1.0, "max": greatest_mass_ratio}
    return {MASS_RATIO.name: ratios, CHI_1.name: spins, CHI_2.name: spins}


USUAL_PRIORS = _priors(4.0, 0.8)
WIDEST_PRIORS = _priors(MASS_RATIO.domain.high, CHI_1.domain.high)

# Of each higher harmonic's amplitude over that of 22: about one and a half times the model's greatest.
_GREATEST_RATIOS = {"210": 0.6, "330": 0.6, "440": 0.3}


def final_spins_allowed(binary: dict[str, ParameterSpec]) -> tuple[float, float]:
    """The least and the greatest, for these priors of the mass ratio and the spins."""
    axes = [np.linspace(*_ends(binary[each.name], each), 5) for each in BINARY]
    spins = final_spin_of({each.name: grid.ravel() for each, grid in zip(BINARY, np.meshgrid(*axes), strict=True)})
    return float(spins.min()), float(spins.max())


def _ends(spec: ParameterSpec, parameter: Parameter) -> tuple[float, float]:
    if spec.value is not None:
        return spec.value, spec.value
    low = parameter.domain.low if spec.min is None else spec.min
    high = parameter.domain.high if spec.max is None else spec.max
    return low, high


# In masses before the peak: the earliest start of each template, and how far after that a peak may lie.
_EARLIEST_STARTS, _LATEST_PEAK = {POST_MERGER: 20.0, IMR: 2000.0}, 40.0


def check_times(template: str, start: float, reference_mass: float, priors: dict[str, ParameterSpec]) -> None:
    """`start` is in seconds after the reference time."""
    unit = reference_mass * SOLAR_MASS
    earliest = _EARLIEST_STARTS[template]
    if -start / unit > earliest + 1e-6:
        other = ', or set model.template = "imr"' if template == POST_MERGER else ""
        raise InputError(
            f"segment.start: it is {-start / unit:.4g} M before the peak, and the {template} model holds from "
            f"{earliest:g} M before it. Start later{other}."
        )
    for name, spec in priors.items():
        latest = spec.value or spec.max or spec.sigma or 0
        if name.startswith(PEAK_SHIFT.name) and (latest - start) / unit > earliest + _LATEST_PEAK:
            raise InputError(
                f"prior.{name}: a peak {latest:g} s late is {(latest - start) / unit:.4g} M after the segment's start, "
                f"and the shapes reach back only {earliest + _LATEST_PEAK:g} M. Give it in seconds, and narrow it."
            )


Priors = dict[str, ParameterSpec | AmplitudeSpec]
_GAUSSIAN_REACH = 12
_SHARED_BY_SINUSOIDS = (known.FREQUENCY.name, known.DAMPING_TIME.name)


def prior_key(parameter: Parameter) -> str:
    """Its key in [prior]. All free sinusoids share one prior of the frequency, and one of the damping time."""
    return str(parameter.family) if parameter.family in _SHARED_BY_SINUSOIDS else parameter.name


def parse_priors(table: Any, model: Model, parameters: Sequence[Parameter], reference_mass: float | None) -> Priors:
    """`parameters` are all the non-linear ones that could be given a prior."""
    if not isinstance(table, Mapping):
        raise ValueError(f"{table!r} is not a table. Write its keys under [prior]")
    by_key = {prior_key(parameter): parameter for parameter in parameters}
    amplitude_keys = ["amplitude", *(AMPLITUDE.of(label).name for label in model.labels)]
    if model.has_merger_template:
        by_key[FINAL_SPIN.name] = replace(FINAL_SPIN, required=False)
        of_mass = {known.FINAL_MASS.name: usual_masses(reference_mass)} if reference_mass else {}
        table = of_mass | USUAL_PRIORS | dict(table)
    priors: Priors = {}
    for written, value in table.items():
        # A quadratic mode can be written in several ways, and so can a harmonic.
        start, underscore, mode = written.rpartition("_")
        key = start + underscore + usual_label(harmonic_label(mode) if model.has_merger_template else mode)
        if key not in by_key and key not in amplitude_keys:
            raise InputError(f"prior.{key}: {_why_unused(key, model, [*by_key, *amplitude_keys])}")
        if key in by_key:
            priors[key] = spec = validated(ParameterSpec, value, "prior", written)
            _check_domain(key, spec, by_key[key].domain)
        else:
            priors[key] = validated(AmplitudeSpec, value, "prior", written)
    if missing := [key for key, parameter in by_key.items() if parameter.required and key not in priors]:
        raise InputError(f"prior.{missing[0]}: it is missing. Give a range, [min, max], or a fixed value.")
    if model.sinusoids > 1 and priors["frequency"].kind == "fixed":
        raise InputError("prior.frequency: several sinusoids are told apart by their frequencies. Give a range.")
    if model.has_merger_template:
        _drop_final_spin(priors)
        priors = _usual_ratios(priors, model.modes) | priors
    amplitude_specs(priors, model)
    return priors


def _drop_final_spin(priors: Priors) -> None:
    """A configuration that was written for modes has a range of the final spin. It may stay if it cuts nothing off."""
    if not isinstance(given := priors.pop(FINAL_SPIN.name, None), ParameterSpec):
        return
    low, high = final_spins_allowed({key: spec for key, spec in priors.items() if isinstance(spec, ParameterSpec)})
    least, greatest = _ends(given, FINAL_SPIN)
    if given.kind != "uniform" or low < least or greatest < high:
        raise InputError(
            f"prior.final_spin: the template derives the final spin, which here runs from {low:.2f} to "
            f"{high:.2f}. Remove this key. To narrow that range, give priors of mass_ratio, chi_1 and chi_2."
        )


def _usual_ratios(priors: Priors, labels: Sequence[str]) -> Priors:
    """With no bound on its ratio, a higher harmonic of a heavier remnant could take the place of 22."""
    common = priors.get("amplitude")
    is_flat = isinstance(common, AmplitudeSpec) and common.kind in (None, "flat") and not common.log_density
    return {
        AMPLITUDE.of(label).name: AmplitudeSpec(kind="uniform-ratio", max_ratio=ratio, relative_to=FUNDAMENTAL)
        for label, ratio in _GREATEST_RATIOS.items()
        if is_flat and {FUNDAMENTAL, label} <= set(labels)
    }


def usual_masses(reference_mass: float) -> list[float]:
    """The ends of the final mass's prior: half and twice the reference mass."""
    return [float(f"{factor * reference_mass:.3g}") for factor in (0.5, 2)]


def _why_unused(key: str, model: Model, valid: list[str]) -> str:
    if key == known.INCLINATION.name:
        return f"{model.polarisation} polarisation takes the place of the inclination. Remove one of them."
    if key in (known.RA.name, known.DEC.name, known.PSI.name):
        if model.polarisation == "independent":
            return "it has no effect where each detector has amplitudes of its own. Remove it."
        return "it has no effect on antenna patterns that are given as numbers. Remove it, or each data.NAME.antenna."
    if key in _SHARED_BY_SINUSOIDS:
        return "the model has no free sinusoids. Remove this key."
    if key in USUAL_PRIORS or key == PEAK_SHIFT.name:
        return 'it belongs to a merger\'s template. Remove it, or set model.template = "post-merger" or "imr".'
    if key.startswith(PEAK_SHIFT.name) and model.polarisation != "independent":
        return 'a detector has a peak of its own only with model.polarisation = "independent". Use peak_shift.'
    for name, spectrum in known_spectra().items():
        if key in [parameter.name for parameter in spectrum.parameters]:
            if not model.modes:
                return "the model has no Kerr modes. Remove this key."
            return f'it belongs to another spectrum. Remove it, or set model.spectrum = "{name}".'
    return f"unknown key, or a mode that is not in the model. {suggestion(key, valid)}"


def _check_domain(key: str, spec: ParameterSpec, allowed: known.Domain) -> None:
    if spec.kind == "isotropic" and not allowed.isotropic:
        raise InputError(f"prior.{key}: only the source's angles can be isotropic. Give a range.")
    ends = [end for end in (spec.value, spec.min, spec.max) if end is not None]
    if spec.kind == "scipy" and spec.distribution != FROM_PYTHON:
        low, high = scipy_distribution(key, spec).support()
        ends = [math.nextafter(low, math.inf) if low == allowed.low else low, high]
    if spec.kind == "normal" and spec.min is None and allowed.low_is_open:
        raise InputError(f"prior.{key}: a normal prior needs a min here, as the parameter must be {allowed}.")
    if ends and not allowed.holds(min(ends), max(ends)):
        raise InputError(
            f"prior.{key}: it reaches from {min(ends):g} to {max(ends):g}. Keep it {allowed}{allowed.why}."
        )


def scipy_distribution(key: str, spec: ParameterSpec) -> Any:
    if not isinstance(spec.distribution, str):
        return spec.distribution
    if spec.distribution == FROM_PYTHON:
        raise InputError(f"prior.{key} came from Python, and the file cannot hold it. Give this prior again.")
    import scipy.stats

    family = getattr(scipy.stats, spec.distribution, None)
    if not isinstance(family, scipy.stats.rv_continuous):
        raise InputError(f"prior.{key}: scipy.stats has no continuous distribution {spec.distribution!r}. Check it.")
    try:
        frozen = family(*spec.arguments or (), **spec.keywords or {})
    except TypeError:
        frozen = None
    if frozen is None or math.isnan(frozen.support()[0]):
        raise InputError(f"prior.{key}: these are no valid arguments of {spec.distribution}. See scipy's manual.")
    return frozen


def amplitude_specs(priors: Priors, model: Model) -> dict[str, AmplitudeSpec]:
    """Each mode's complete amplitude prior."""
    labels = model.labels
    given = {key: spec for key, spec in priors.items() if isinstance(spec, AmplitudeSpec)}
    common = given.get("amplitude", AmplitudeSpec())
    if common.relative_to:
        raise InputError("prior.amplitude: relative_to belongs to one mode. Put it in a table such as prior.amp_330.")
    specs = {label: given.get(f"amp_{label}", AmplitudeSpec()).over(common) for label in labels}
    if common.max_ratio and FUNDAMENTAL in model.modes and common.log_density is None:
        tie = {"max_ratio": common.max_ratio, "relative_to": FUNDAMENTAL}
        for label in model.modes:
            if parse_mode(label).can_pass_for_220 and f"amp_{label}" not in given:
                specs[label] = specs[label].model_copy(update=tie)
    specs = {label: _bounded_by_its_ratio(label, spec, specs) for label, spec in specs.items()}
    for label, spec in specs.items():
        if fault := amplitude_fault(label, spec, specs, model.polarisation):
            if f"amp_{label}" in given:
                raise InputError(f"prior.amp_{label}: {fault}.")
            raise InputError(f"prior.amplitude: {fault}. It serves {label}, which has no table prior.amp_{label}.")
    return specs


def _bounded_by_its_ratio(label: str, spec: AmplitudeSpec, specs: dict[str, AmplitudeSpec]) -> AmplitudeSpec:
    """A mode whose ratio is uniform has no bound of its own, but the greatest that the ratio allows."""
    if spec.kind != "uniform-ratio":
        return spec
    parent = specs.get(spec.relative_to or "")
    if parent is None or spec.max_ratio is None or spec.min:
        raise InputError(
            f"prior.amp_{label}: a uniform ratio takes no min, and needs its bound and another mode of the model, as "
            'in { kind = "uniform-ratio", max_ratio = 0.5, relative_to = "220" }.'
        )
    if any(other.relative_to == label for other in specs.values()):
        raise InputError(f"prior.amp_{label}: its ratio is uniform, so no mode can be relative to it. Choose another.")
    return spec.model_copy(update={"max": spec.max_ratio * (parent.max or _GAUSSIAN_REACH * (parent.sigma or 1))})


def amplitude_fault(label: str, spec: AmplitudeSpec, specs: dict[str, AmplitudeSpec], polarisation: str) -> str | None:
    has_several_terms = polarisation != "aligned"
    needed = {"gaussian": ["sigma"], "log-uniform": ["min", "max"]}.get(str(spec.kind), ["max"])
    if missing := [key for key in needed if not getattr(spec, key)]:
        return f"a {spec.kind} prior needs a {missing[0]} above 0, in strain"
    if spec.sigma and spec.kind != "gaussian":
        return f'a {spec.kind} prior takes no sigma. Remove it, or use kind = "gaussian"'
    if (spec.min or 0) >= (spec.max or math.inf):
        return f"the range from {spec.min:g} to {spec.max:g} is empty. Make the minimum the smaller"
    if spec.sigma and (spec.min or 0) > 5 * spec.sigma:
        return "min leaves almost none of the Gaussian. Lower it, or raise sigma"
    if not all(1e-60 < size < 1e30 for size in (spec.min, spec.max, spec.sigma) if size):
        return "its sizes must lie between 1e-60 and 1e30"
    if spec.log_density:
        return "log_density is a function of all the modes. Put it in prior.amplitude"
    if len(spec.given("max_ratio", "relative_to")) == 1:
        return 'max_ratio and relative_to go together, as in { max_ratio = 0.9, relative_to = "220" }'
    if has_several_terms and spec.kind == "log-uniform":
        return f"a log-uniform prior does not combine with {polarisation} polarisation. Use flat, flat-b or gaussian"
    parents = [other.relative_to for other in specs.values()]
    if has_several_terms and spec.kind == "gaussian" and (spec.min or spec.max or spec.max_ratio or label in parents):
        return f"with {polarisation} polarisation, a gaussian prior takes no bound and no ratio. Remove them"
    ancestor = spec
    for _ in specs:
        if ancestor.relative_to is None:
            return None
        if ancestor.relative_to not in specs:
            return f"relative_to names {ancestor.relative_to}, which is not in the model. Choose one of its modes"
        ancestor = specs[ancestor.relative_to]
    return "the bounds on ratios go round in a circle. Remove one"
