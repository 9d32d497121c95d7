"""A look at a density of the user's, at every scale: whether it integrates to 1, and where it hides weight."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.problem import Problem
from firefly_mpi.parallel.records import joined
from firefly_mpi.parallel.tasks import Tasks

_TASKS, _DRAWS_PER_TASK = 64, 4096
# Moduli are drawn from this far below the prior's width to this far above, evenly in their logarithm.
_SMALLEST, _LARGEST = 1e-15, 30.0
# Weight counts as hidden if there is this much of it, at moduli this far below the prior's width, and the prior's own
# law has this many times less there.
_LEAST_MASS, _SMALL, _EXCESS = 1e-3, 0.01, 10


@dataclass(frozen=True)
class _Draws:
    moduli: np.ndarray
    weights: np.ndarray


def survey_density(problem: Problem, tasks: Tasks) -> dict[str, float]:
    """Sets `finest` of the amplitudes' prior, so that proposals reach that far. Returns the density's integral."""
    prior = problem.amplitudes
    widths = prior.widths[::2]

    def work(_: int, rng: np.random.Generator) -> _Draws:
        scaled, ln_proposal = _draw(len(widths), rng)
        amplitudes = (scaled * widths * np.exp(2j * np.pi * rng.random(scaled.shape))).view(float)
        theta = problem.parameters.named(problem.parameters.transform(rng.random((len(scaled), problem.ndim))))
        ln_weights = prior.ln_density(amplitudes, theta) - ln_proposal + 2 * np.log(widths).sum()
        return _Draws(scaled.astype(np.float32), np.exp(np.minimum(ln_weights, 300)))

    with tasks.stage("prior"):
        draws = joined(tasks.map(work, _Draws, _TASKS))
    if draws.weights.any():
        prior.finest = widths * [_finest(prior, pair, draws) for pair in range(len(widths))]
    error = draws.weights.std() / np.sqrt(len(draws.weights))
    return {"density_integral": float(draws.weights.mean()), "density_integral_error": float(error)}


def _draw(pairs: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Moduli in units of the prior's width, and ln of their density in B.

    Each is broad or else of any scale. In half of the draws they share their scale, as under a mixture of priors.
    """
    shape, span = (_DRAWS_PER_TASK, pairs), np.log(_LARGEST / _SMALLEST)
    broad = np.abs(rng.standard_normal(shape))
    alone = np.where(rng.random(shape) < 0.7, broad, _SMALLEST * np.exp(span * rng.random(shape)))
    scales = np.geomspace(_SMALLEST, 1, 31)
    moduli = np.where(rng.random((shape[0], 1)) < 0.5, alone, broad * rng.choice(scales, (shape[0], 1)))
    half_normal = np.sqrt(2 / np.pi)
    of_any_scale = ((moduli >= _SMALLEST) & (moduli <= _LARGEST)) / (span * moduli)
    ln_alone = np.log(0.7 * half_normal * np.exp(-0.5 * moduli**2) + 0.3 * of_any_scale).sum(axis=1)
    ln_by_scale = pairs * np.log(half_normal / scales) - 0.5 * np.sum(moduli**2, axis=1)[:, None] / scales**2
    ln_shared = np.logaddexp.reduce(ln_by_scale, axis=1) - np.log(len(scales))
    return moduli, np.logaddexp(ln_alone, ln_shared) - np.log(2) - np.log(2 * np.pi * moduli).sum(axis=1)


def _finest(prior: AmplitudePrior, pair: int, draws: _Draws) -> float:
    order = np.argsort(draws.moduli[:, pair], kind="stable")
    moduli, below = draws.moduli[order, pair].astype(float), np.cumsum(draws.weights[order]) / draws.weights.sum()
    under_law = prior.laws[pair // prior.pairs_per_mode].cdf(moduli * prior.widths[2 * pair])
    is_hidden = (below > _LEAST_MASS) & (moduli < _SMALL) & (below > _EXCESS * under_law)
    return float(moduli[np.searchsorted(below, _LEAST_MASS / 10)]) / 3 if is_hidden.any() else 0.0
