"""Integrals over B under the target prior, and draws of B at given θ: Eqs. (17) and (5) of arXiv:2502.01093.

Draws are streamed in blocks, so memory does not depend on how many there are.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from firefly_mpi.compiled.lanes import WIDTH
from firefly_mpi.inference.amplitudes import kernels
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.amplitudes.proposals import (
    PROBE_DRAWS,
    Block,
    CarefulProposal,
    PlainProposal,
    Proposal,
    choose_proposal,
    is_plain,
    plain_draws_serve,
)
from firefly_mpi.inference.priors.joint import Theta
from firefly_mpi.inference.problem import Problem
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.parallel.records import joined, rows_of
from firefly_mpi.parallel.tasks import Tasks, chunks

_COSTLY_POINTS_PER_TASK = 128
_CHEAP_POINTS_PER_TASK = 512
# Every point gets this many draws at least, to learn whether it matters.
PILOT_DRAWS = 256
# A batch whose draws give too few effective ones gets up to this many times more.
MOST_EXTRA_FACTOR = 16
# No more than about this many points get all n_w draws; where more share the posterior, each needs fewer.
_MOST_FULL_POINTS = 8000


@dataclass(frozen=True)
class Integrals:
    """By point: ln ∫ L π dB, the effective and actual number of draws, and if asked one B drawn by weight."""

    ln_value: np.ndarray
    effective: np.ndarray
    draws: np.ndarray
    amplitudes: np.ndarray

    @property
    def relative_error(self) -> np.ndarray:
        return np.sqrt(np.maximum(1 / np.maximum(self.effective, 1) - 1 / self.draws, 0))

    def put(self, points: np.ndarray, found: "Integrals") -> None:
        """Replace the integrals at these points."""
        self.ln_value[points], self.effective[points], self.draws[points] = found.ln_value, found.effective, found.draws


def blocks(proposal: Proposal, draws: int, keep: bool) -> Iterator[Block]:
    """At least this many draws. A block is valid until the next is made."""
    for start in range(0, draws, proposal.block_size):
        yield proposal.block(-(-min(proposal.block_size, draws - start) // WIDTH) * WIDTH, keep)


def accumulate(proposal: Proposal, shape: tuple[int, int], draws: int, rng: np.random.Generator) -> Integrals:
    """Sum the weights. `shape` is that of the amplitudes to choose along the way, which has no columns for none."""
    ln_total, ln_squares = np.full(shape[0], -np.inf), np.full(shape[0], -np.inf)
    amplitudes, made = np.zeros(shape), 0
    for block in blocks(proposal, draws, keep=shape[1] > 0):
        made += block.weights.shape[1]
        total, squares = block.sums()
        with np.errstate(divide="ignore"):
            ln_block = block.ln_scale + np.log(total)
            ln_squares = np.logaddexp(ln_squares, 2 * block.ln_scale + np.log(squares))
        ln_total = np.logaddexp(ln_total, ln_block)
        if shape[1]:
            # Reservoir sampling: this block supplies the choice with its share of the weight so far.
            points = np.flatnonzero(ln_block > ln_total - rng.standard_exponential(shape[0]))
            chosen = kernels.find_draws(block.weights, points, total[points] * rng.random(len(points)))
            amplitudes[points] = block.amplitudes(points, chosen)
    with np.errstate(invalid="ignore"):
        effective = np.where(np.isfinite(ln_total), np.exp(2 * ln_total - ln_squares), 0.0)
    return Integrals(ln_total - np.log(made), effective, np.full(shape[0], made), amplitudes)


def _tried_out(
    gaussians: Gaussians,
    prior: AmplitudePrior,
    theta: Theta,
    shape: tuple[int, int],
    draws: int,
    rng: np.random.Generator,
) -> tuple[Proposal, Integrals]:
    """So few draws are their own trial of the plain proposal."""
    shrunk = gaussians.shrunk(prior.widths**-2)
    if is_plain(prior):
        plain = PlainProposal(shrunk, prior, rng)
        integrals = accumulate(plain, shape, draws, rng)
        if plain_draws_serve(integrals.effective / integrals.draws):
            return plain, integrals
    careful = CarefulProposal(gaussians, shrunk, prior, theta, rng)
    return careful, accumulate(careful, shape, draws, rng)


def integrate(
    problem: Problem,
    values: np.ndarray,
    gaussians: Gaussians,
    draws: int,
    rng: np.random.Generator,
    choose: bool,
    wanted: int | None = None,
) -> Integrals:
    """At one batch of θ.

    If most points get fewer effective draws than are `wanted`, by default a fiftieth, it draws afresh, and more.
    """
    theta = problem.parameters.named(values)
    shape = len(values), gaussians.size if choose else 0
    if draws > PROBE_DRAWS:
        proposal = choose_proposal(gaussians, problem.amplitudes, theta, rng)
        integrals = accumulate(proposal, shape, draws, rng)
    else:
        proposal, integrals = _tried_out(gaussians, problem.amplitudes, theta, shape, draws, rng)
    shortfall = (wanted or min(draws / 50, 200)) / max(np.median(integrals.effective), 1)
    if shortfall > 1 and draws > PILOT_DRAWS:
        integrals = accumulate(proposal, shape, int(draws * min(2 * shortfall, MOST_EXTRA_FACTOR)), rng)
    return integrals


def draws_for(shares: np.ndarray, n_w: int, typical: float) -> np.ndarray:
    """n_w draws for points with a typical share of the posterior or more, and fewer in proportion for the rest."""
    in_proportion = n_w * shares / max(typical, 1 / _MOST_FULL_POINTS)
    return np.minimum(np.maximum(in_proportion, PILOT_DRAWS), n_w).astype(int)


@dataclass(frozen=True)
class _Batch:
    integrals: Integrals
    ln_auxiliary: np.ndarray


def _batches(draws: np.ndarray) -> list[np.ndarray]:
    """Points that need like numbers of draws share a task. Where those are few, it has more points."""
    order = np.argsort(-draws, kind="stable")
    costly = order[draws[order] > PROBE_DRAWS]
    cheap = order[len(costly) :]
    batches = [costly[part] for part in chunks(len(costly), _COSTLY_POINTS_PER_TASK)]
    return batches + [cheap[part] for part in chunks(len(cheap), _CHEAP_POINTS_PER_TASK)]


def target_marginals(
    problem: Problem, values: np.ndarray, draws: np.ndarray, tasks: Tasks
) -> tuple[Integrals, np.ndarray]:
    """The integrals at many θ, spread over the ranks; and ln of the marginal likelihoods under the auxiliary prior."""
    batches = _batches(draws)

    def work(index: int, rng: np.random.Generator) -> _Batch:
        batch = values[batches[index]]
        gaussians = problem.gaussians(batch)
        integrals = integrate(problem, batch, gaussians, int(draws[batches[index]].mean()), rng, False)
        return _Batch(integrals, problem.ln_auxiliary(gaussians))

    done = joined(tasks.map(work, _Batch, len(batches), show_progress=draws.max() > PILOT_DRAWS))
    in_order = rows_of(done, np.argsort(np.concatenate(batches)))
    return in_order.integrals, in_order.ln_auxiliary


def combined_error(shares: np.ndarray, integrals: Integrals) -> float:
    """A bound on the relative error of a sum of integrals: it lets the points of a task err all together."""
    errors = shares * integrals.relative_error
    return float(np.linalg.norm([errors[batch].sum() for batch in _batches(integrals.draws)]))
