"""Integrals over B under the target prior, and draws of B at given θ, by importance sampling.

From n draws of a proposal q, with the weights w = L π / q:

    ∫ L(θ, B) π(B) dB ≈ Σ w / n            the marginal likelihood, as in Eq. (17) of arXiv:2502.01093
    n_eff = (Σ w)² / Σ w²                  the effective number of draws (Kish, Survey Sampling, 1965)
    relative error² = 1 / n_eff − 1 / n

One draw, chosen with the probability w / Σ w, is a sample of B given θ: Eq. (5) there.

Draws are streamed in blocks, so memory does not depend on how many there are.

The plain proposal is fast, and the careful one serves for any prior.
Both are unbiased. A trial of the plain one decides, by its efficiency: the effective share (Σ w)² / (n Σ w²) of its n
draws.
"""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.inference.amplitudes import weight_kernels
from firefly_mpi.inference.amplitudes.careful import CarefulProposal
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.inference.amplitudes.proposals import PlainProposal, Proposal, blocks
from firefly_mpi.inference.problem import Problem
from firefly_mpi.likelihood.gaussians import Gaussians
from firefly_mpi.parallel.tasks import Tasks, chunks, joined, rows_of

TRIAL_DRAWS = 512
# Plain draws cost a tenth of careful ones, so they serve a point while more than this share of them is effective.
_LEAST_PLAIN_EFFICIENCY = 0.04
# They serve a batch while they fail less than this share of its points, or of its posterior mass where that is known.
_MOST_POOR_POINTS = 0.25
_MOST_POOR_MASS = 0.1

_COSTLY_POINTS_PER_TASK = 128
_CHEAP_POINTS_PER_TASK = 512
# Every point gets this many draws at least, to learn whether it matters.
PILOT_DRAWS = 256
# By default one draw in so many should be effective, but so many effective draws are enough.
_DRAWS_PER_EFFECTIVE_DRAW = 50
_ENOUGH_EFFECTIVE_DRAWS = 200
# A batch whose draws give too few effective ones gets up to this many times more.
MOST_EXTRA_FACTOR = 16
# No more than about this many points get all n_w draws; where more share the posterior, each needs fewer.
_MOST_FULL_POINTS = 8000


@dataclass(frozen=True)
class Integrals:
    """One row for each point.

    Attributes:
        ln_value: ln ∫ L π dB.
        effective: the effective number of draws.
        draws: their actual number.
        amplitudes: one B that is chosen by weight. It has no columns if none was asked for.
    """

    ln_value: np.ndarray
    effective: np.ndarray
    draws: np.ndarray
    amplitudes: np.ndarray

    @property
    def relative_error(self) -> np.ndarray:
        variance = 1 / np.maximum(self.effective, 1) - 1 / self.draws
        return np.sqrt(np.maximum(variance, 0))

    def put(self, points: np.ndarray, found: "Integrals") -> None:
        """Replace the integrals at these points."""
        self.ln_value[points] = found.ln_value
        self.effective[points] = found.effective
        self.draws[points] = found.draws


def accumulate(proposal: Proposal, shape: tuple[int, int], draws: int, rng: np.random.Generator) -> Integrals:
    """Sum the weights of at least this many draws at each point.

    `shape` is that of the amplitudes to choose along the way: the number of points, and the size of B or else 0.
    """
    count, size = shape
    ln_sums = np.full((2, count), -np.inf)  # Of the weights, and of their squares.
    amplitudes = np.zeros(shape)
    made = 0
    for block in blocks(proposal, draws, keep=size > 0):
        made += block.weights[0].size
        sums = np.zeros((2, count))
        chosen = np.zeros(count, int)
        weight_kernels.sum_and_choose(block.weights, rng.random(count), sums, chosen)
        with np.errstate(divide="ignore"):
            ln_own = np.log(sums) + [[1], [2]] * block.ln_scale
        ln_sums = np.logaddexp(ln_sums, ln_own)
        if size:
            # Reservoir sampling: this block supplies the choice with its share of the weight so far.
            is_taken = ln_own[0] > ln_sums[0] - rng.standard_exponential(count)
            np.copyto(amplitudes, block.amplitudes(chosen), where=is_taken[:, None])

    with np.errstate(invalid="ignore"):
        effective = np.where(np.isfinite(ln_sums[0]), np.exp(2 * ln_sums[0] - ln_sums[1]), 0.0)
    return Integrals(ln_sums[0] - np.log(made), effective, np.full(count, made), amplitudes)


def first_attempt(
    problem: Problem,
    values: np.ndarray,
    gaussians: Gaussians,
    draws: int,
    rng: np.random.Generator,
    choose: bool,
    shares: np.ndarray | None = None,
) -> tuple[Proposal, Integrals]:
    """The plain proposal where a trial shows that it serves, or else the careful one; and so many of its draws.

    `shares` tell how much each point matters. Give them only where it does no harm that a point of little share gets
    no weight by chance.
    """
    prior = problem.amplitudes
    shape = (len(values), gaussians.size if choose else 0)
    if _may_try_plain(prior):
        plain = PlainProposal(gaussians, prior, rng)
        trial = accumulate(plain, shape, min(draws, TRIAL_DRAWS), rng)
        if _plain_draws_serve(trial.effective / trial.draws, shares):
            return plain, trial if draws <= TRIAL_DRAWS else accumulate(plain, shape, draws, rng)
    careful = CarefulProposal(gaussians, prior, problem.parameters.named(values), rng)
    return careful, accumulate(careful, shape, draws, rng)


def _may_try_plain(prior: AmplitudePrior) -> bool:
    """Whether the plain proposal can weigh under this prior, and a trial of it can be trusted."""
    if prior.log_density or prior.has_ratios or prior.pairs_per_mode > 1:
        return False
    # A trial can miss the spike of a log-uniform prior altogether.
    return not any(law.kind == "log-uniform" for law in prior.laws)


def _plain_draws_serve(efficiencies: np.ndarray, shares: np.ndarray | None) -> bool:
    """From each point's efficiency in a trial."""
    is_poor = efficiencies <= _LEAST_PLAIN_EFFICIENCY
    if shares is not None:
        return bool(shares @ is_poor < _MOST_POOR_MASS)
    all_have_weight = efficiencies.min() > 0
    return bool(is_poor.mean() < _MOST_POOR_POINTS and all_have_weight)


def integrate(
    problem: Problem,
    values: np.ndarray,
    gaussians: Gaussians,
    draws: int,
    rng: np.random.Generator,
    choose: bool,
    wanted: int | None = None,
) -> Integrals:
    """At one batch of θ, the rows of `values`. With `choose`, each point gets one B as well.

    If most points get fewer effective draws than are `wanted`, it draws afresh, and more.
    """
    proposal, integrals = first_attempt(problem, values, gaussians, draws, rng, choose)
    wanted_effective = wanted or min(draws / _DRAWS_PER_EFFECTIVE_DRAW, _ENOUGH_EFFECTIVE_DRAWS)
    shortfall = wanted_effective / max(np.median(integrals.effective), 1)
    if shortfall > 1 and draws > PILOT_DRAWS:
        more_draws = int(draws * min(2 * shortfall, MOST_EXTRA_FACTOR))
        return accumulate(proposal, (len(values), integrals.amplitudes.shape[1]), more_draws, rng)
    return integrals


def draws_for(shares: np.ndarray, n_w: int, typical: float) -> np.ndarray:
    """n_w draws for points with a typical share of the posterior or more, and fewer in proportion for the rest."""
    full_share = max(typical, 1 / _MOST_FULL_POINTS)
    in_proportion = n_w * shares / full_share
    return np.minimum(np.maximum(in_proportion, PILOT_DRAWS), n_w).astype(int)


@dataclass(frozen=True)
class _Batch:
    integrals: Integrals
    ln_auxiliary: np.ndarray


def _batches(draws: np.ndarray) -> list[np.ndarray]:
    """The indices of each task's points. Points that need like numbers of draws share a task."""
    most_draws_first = np.argsort(-draws, kind="stable")
    is_costly = draws[most_draws_first] > TRIAL_DRAWS
    costly = most_draws_first[is_costly]
    cheap = most_draws_first[~is_costly]
    costly_batches = [costly[part] for part in chunks(len(costly), _COSTLY_POINTS_PER_TASK)]
    cheap_batches = [cheap[part] for part in chunks(len(cheap), _CHEAP_POINTS_PER_TASK)]
    return costly_batches + cheap_batches


def target_marginals(
    problem: Problem, values: np.ndarray, draws: np.ndarray, tasks: Tasks
) -> tuple[Integrals, np.ndarray]:
    """The integrals at many θ, spread over the ranks; and ln of the marginal likelihoods under the auxiliary prior."""
    batches = _batches(draws)

    def work(index: int, rng: np.random.Generator) -> _Batch:
        points = batches[index]
        own_values = values[points]
        gaussians = problem.gaussians(own_values)
        mean_draws = int(draws[points].mean())
        integrals = integrate(problem, own_values, gaussians, mean_draws, rng, choose=False)
        return _Batch(integrals, problem.ln_auxiliary(gaussians))

    by_task = joined(tasks.map(work, _Batch, len(batches), show_progress=draws.max() > PILOT_DRAWS))
    by_point = rows_of(by_task, np.argsort(np.concatenate(batches)))
    return by_point.integrals, by_point.ln_auxiliary


def combined_error(shares: np.ndarray, integrals: Integrals) -> float:
    """A bound on the relative error of a sum of integrals, of which each has this share.

    The points of a task share their random numbers, so their errors are added. Those of the tasks add in quadrature.
    """
    errors = shares * integrals.relative_error
    by_task = [errors[points].sum() for points in _batches(integrals.draws)]
    return float(np.linalg.norm(by_task))
