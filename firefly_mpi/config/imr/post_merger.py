"""Whether the post-merger model suits the binaries of an IMR posterior."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.config.post_merger import USUAL_PRIORS, WIDEST_PRIORS, Priors, final_spins_allowed
from firefly_mpi.config.priors import ParameterSpec
from firefly_mpi.data.readers.imr import ImrPosterior, bodies_of
from firefly_mpi.physics.components.post_merger import BINARY
from firefly_mpi.physics.parameters import FINAL_SPIN

# Shares of the samples. With more beyond the usual priors, the widest serve. With more beyond those, none does.
_MOST_BEYOND_USUAL = 0.1
_MOST_BEYOND_WIDEST = 0.5


@dataclass(frozen=True)
class Suitability:
    """`priors` are of the mass ratio and the spins. They are None if the model does not reach the samples.

    `chi_p` is the samples' median precession spin, if they have the bodies' spins.
    """

    priors: Priors | None
    share_beyond_the_model: float
    chi_p: float | None


def suitability(posterior: ImrPosterior) -> Suitability:
    beyond = _share_beyond(posterior, WIDEST_PRIORS)
    bodies = _heavier_first(posterior)
    chi_p = None if bodies is None else round(float(np.median(_chi_p(*bodies))), 2)
    if beyond > _MOST_BEYOND_WIDEST:
        return Suitability(None, beyond, chi_p)
    needs_widest = _share_beyond(posterior, USUAL_PRIORS) > _MOST_BEYOND_USUAL
    return Suitability(WIDEST_PRIORS if needs_widest else USUAL_PRIORS, beyond, chi_p)


def _heavier_first(posterior: ImrPosterior) -> tuple[np.ndarray, np.ndarray] | None:
    """The mass ratios, and the spins of shape (2, 3, samples)."""
    bodies = bodies_of(posterior.columns)
    if bodies is None:
        return None
    masses, spins = bodies
    return masses.max(axis=0) / masses.min(axis=0), np.where(masses[0] >= masses[1], spins, spins[::-1])


def _chi_p(mass_ratio: np.ndarray, spins: np.ndarray) -> np.ndarray:
    """Of Schmidt, Ohme and Hannam, arXiv:1408.1810."""
    of_heavier, of_lighter = np.linalg.norm(spins[:, :2], axis=1)
    return np.maximum(of_heavier, of_lighter * (4 + 3 * mass_ratio) / (mass_ratio * (3 + 4 * mass_ratio)))


def _share_beyond(posterior: ImrPosterior, priors: Priors) -> float:
    """By the binaries, or else by the final spins."""
    if bodies := _heavier_first(posterior):
        mass_ratio, spins = bodies
        ranges = [(priors[each.name]["min"], priors[each.name]["max"]) for each in BINARY]
        columns = [mass_ratio, *spins[:, 2]]
    elif posterior.has(FINAL_SPIN.name):
        ranges = [final_spins_allowed({name: ParameterSpec(**spec) for name, spec in priors.items()})]
        columns = [posterior.columns[FINAL_SPIN.name]]
    else:
        return 0.0
    is_beyond = [(values < low) | (values > high) for values, (low, high) in zip(columns, ranges, strict=True)]
    return float(np.any(is_beyond, axis=0).mean())
