"""The priors of the post-merger model: its defaults, and what it refuses."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np

from firefly_mpi.config.priors import AmplitudeSpec, ParameterSpec
from firefly_mpi.errors import InputError
from firefly_mpi.physics.components.post_merger import BINARY, CHI_1, CHI_2, EARLIEST_START, MASS_RATIO, final_spin_of
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.modes import FUNDAMENTAL
from firefly_mpi.physics.parameters import AMPLITUDE, FINAL_SPIN, PEAK_SHIFT, Parameter
from firefly_mpi.physics.post_merger_shapes import FIRST_KNOT

# Entries of [prior], as they are written.
Priors = dict[str, dict[str, Any]]


def _priors(greatest_mass_ratio: float, greatest_spin: float) -> Priors:
    spins = {"kind": "uniform", "min": -greatest_spin, "max": greatest_spin}
    ratios = {"kind": "log-uniform", "min": 1.0, "max": greatest_mass_ratio}
    return {MASS_RATIO.name: ratios, CHI_1.name: spins, CHI_2.name: spins}


USUAL_PRIORS = _priors(4.0, 0.8)
WIDEST_PRIORS = _priors(MASS_RATIO.domain.high, CHI_1.domain.high)

# Of each higher harmonic's amplitude over that of 22: about one and a half times the model's greatest.
_GREATEST_RATIOS = {"210": 0.6, "330": 0.6, "440": 0.3}


def usual_amplitudes(labels: Sequence[str], common: AmplitudeSpec) -> dict[str, AmplitudeSpec]:
    """By key. With no bound on its ratio, a higher harmonic of a heavier remnant could take the place of 22."""
    if FUNDAMENTAL not in labels or common.kind not in (None, "flat") or common.log_density:
        return {}
    ratios = {AMPLITUDE.of(label).name: ratio for label, ratio in _GREATEST_RATIOS.items() if label in labels}
    return {
        key: AmplitudeSpec(kind="uniform-ratio", max_ratio=ratio, relative_to=FUNDAMENTAL)
        for key, ratio in ratios.items()
    }


def final_spins_allowed(binary: dict[str, ParameterSpec]) -> tuple[float, float]:
    """The least and the greatest, for these priors of the mass ratio and the spins."""
    axes = [np.linspace(*_ends(binary[each.name], each), 5) for each in BINARY]
    grid = np.array(list(product(*axes)))
    spins = final_spin_of({each.name: column for each, column in zip(BINARY, grid.T, strict=True)})
    return float(spins.min()), float(spins.max())


def _ends(spec: ParameterSpec, parameter: Parameter) -> tuple[float, float]:
    if spec.value is not None:
        return spec.value, spec.value
    low = parameter.domain.low if spec.min is None else spec.min
    high = parameter.domain.high if spec.max is None else spec.max
    return low, high


def check_final_spin(given: ParameterSpec, binary: dict[str, ParameterSpec]) -> None:
    """A configuration that was written for modes has a range of the final spin. It may stay if it cuts nothing off."""
    low, high = final_spins_allowed(binary)
    least, greatest = _ends(given, FINAL_SPIN)
    if given.kind == "uniform" and least <= low and high <= greatest:
        return
    raise InputError(
        f"prior.final_spin: the post-merger model derives the final spin, which here runs from {low:.2f} to "
        f"{high:.2f}. Remove this key. To narrow that range, give priors of mass_ratio, chi_1 and chi_2."
    )


def check_times(start: float, reference_mass: float, priors: dict[str, ParameterSpec]) -> None:
    """The segment must begin where the shapes hold. `start` is in seconds after the reference time."""
    unit = reference_mass * SOLAR_MASS
    if start / unit < EARLIEST_START - 1e-6:
        raise InputError(
            f"segment.start: it is {-start / unit:.3g} M before the peak, and the post-merger model holds from "
            f"{-EARLIEST_START:g} M before it. Start later."
        )
    for name, spec in priors.items():
        latest = spec.value or spec.max or spec.sigma or 0
        if name.startswith(PEAK_SHIFT.name) and (start - latest) / unit < FIRST_KNOT:
            raise InputError(
                f"prior.{name}: a peak {latest:g} s late is {(latest - start) / unit:.3g} M after the segment's start, "
                f"and the shapes reach back only {-FIRST_KNOT:g} M. Give it in seconds, and narrow it."
            )
