"""Importance sampling with a proposal that closes in on the likelihood by tempering.

It works in coordinates in which the prior is a standard normal. While it explores, each draw is weighed against all the
recent proposals (Cornuet et al., arXiv:0907.1254). The answer comes from fresh draws, so it has no bias from that.

A region that one proposal loses is never drawn from again, and the weights do not show the loss. So two checks judge
whether the mixture is too crude: how well it serves the posterior that it was fitted to, and how many scouts walk
out of it. When either fails, the *effort* doubles: there are more draws, components and scouts.

Scouts are short Metropolis chains on the posterior. A region that the proposal hardly covers gets a few heavy draws,
too few to fit. Scouts that start from those spread through the region, and down its funnels. They only shape the
proposal, so their errors bias nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from firefly_mpi.inference.samplers import mixture
from firefly_mpi.inference.samplers.mixture import Mixture
from firefly_mpi.inference.weights import effective_size, ln_sum, resample, shares_of

# From points of the unit cube to ln L, and more numbers for each point.
Integrand = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

# Those of the likelihood that are tried, in turn.
POWERS = 0.7 ** np.arange(80)
_DRAWS_AT_A_TIME, _MOST_ROUNDS, _REMEMBERED_DRAWS = 256, 60, 32_000
# Of a round at an effort of 1.
_COMPONENTS, _SCOUTS = 6, 64
# The effective draws, for each dimension, that a tempered proposal is fitted to, and that the last one is.
_TO_TEMPER, _TO_FINISH = 12, 40
# In few dimensions that would support one component only, which drops all peaks but the largest.
_LEAST_TO_TEMPER = 90
# A mixture is too crude if a smaller share of its draws is effective, or if a larger share of the scouts is uncovered.
_LEAST_EFFICIENCY, _SIGN_OF_FUNNEL = 0.2, 0.02
# Once a round has left more than this share uncovered, so many in a row must not. A funnel that holds a few per cent of
# the posterior can show itself as faintly as that.
_CLEAN_ROUNDS, _UNCOVERED = 3, 0.004
_SCOUTS_STEPS = 8
# Scouts favour a place by as much as the posterior exceeds the proposal there, up to e to the first of these powers.
# Beyond the second, they count as uncovered.
_MOST_FAVOUR, _FAR_SHORT = 3.0, 3.5
# The share of a proposal that is fitted to the scouts; and after a given start, that which stays with the last fits.
_SHARE_OF_SCOUTS, _SHARE_OF_LAST = 0.3, 0.3
# The share of the last proposal that goes to the earlier, wider ones, which keeps the weights bounded.
_DEFENCE = 0.1
_ATTEMPTS, _DRAWS_PER_EFFECTIVE = 3, 8
# For each effective draw.
_CALLS_FROM_A_START = 20
# See `Budget.allowance`.
_ALLOWANCE_PER_DEPTH, _MOST_ALLOWANCE = 0.25, 400
# Exploring costs the same however many draws the answer then takes, so more than these earn no more calls.
_DRAWS_THAT_COUNT = 1000
# The error of ln Z that is aimed for, times the square root of the effective draws that were asked for.
_PRECISION = 0.4


@dataclass(frozen=True)
class Scouts:
    """Where each is, and ln of the posterior's density over the proposal's there."""

    z: np.ndarray
    ln_shortfall: np.ndarray

    @property
    def uncovered(self) -> float:
        return float(np.mean(self.ln_shortfall > _FAR_SHORT))


def walk(
    z: np.ndarray, ln_posterior: Callable[[np.ndarray], np.ndarray], proposal: Mixture, rng: np.random.Generator
) -> Scouts:
    """Metropolis steps from each row of `z`, shaped like a component of `proposal` that it belongs to."""

    def judged(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ln of the density that the chains sample, and ln of the posterior's over the proposal's."""
        ln_density = ln_posterior(places)
        ln_shortfall = ln_density - proposal.ln_density(places)
        return ln_density + np.clip(ln_shortfall, 0, _MOST_FAVOUR), ln_shortfall

    count, ndim = z.shape
    z = z.copy()
    ln_terms = proposal.terms(z)[0]
    roots = proposal.roots[np.argmax(ln_terms + rng.gumbel(size=ln_terms.shape), axis=0)]
    ln_favoured, ln_shortfall = judged(z)
    scales = np.full(count, 2 / np.sqrt(ndim))
    for _ in range(_SCOUTS_STEPS):
        proposed = z + scales[:, None] * np.einsum("nij,nj->ni", roots, rng.standard_normal(z.shape))
        ln_favoured_there, ln_shortfall_there = judged(proposed)
        is_accepted = ln_favoured_there - ln_favoured > -rng.standard_exponential(count)
        z[is_accepted] = proposed[is_accepted]
        ln_favoured[is_accepted] = ln_favoured_there[is_accepted]
        ln_shortfall[is_accepted] = ln_shortfall_there[is_accepted]
        scales *= np.where(is_accepted, 1.5, 0.8)
    return Scouts(z, ln_shortfall)


@dataclass(frozen=True)
class Draws:
    """`ln_weights` turn a sum over the points into the integral over the prior. `details` are the integrand's."""

    cube: np.ndarray
    ln_weights: np.ndarray
    ln_likelihoods: np.ndarray
    details: np.ndarray

    @property
    def ln_evidence(self) -> float:
        return ln_sum(self.ln_weights + self.ln_likelihoods)

    @property
    def shares(self) -> np.ndarray:
        return shares_of(self.ln_weights + self.ln_likelihoods)

    @property
    def effective_size(self) -> float:
        """The error of ln Z is at most its inverse square root."""
        return effective_size(self.shares)

    @property
    def error(self) -> float:
        """The standard error of ln Z."""
        return math.sqrt(max(1 / self.effective_size - 1 / len(self.cube), 0))


def in_cube(points: np.ndarray) -> np.ndarray:
    return np.clip(ndtr(points), 1e-12, 1 - 1e-12)


def _batches(points: np.ndarray) -> list[np.ndarray]:
    return [points[first : first + _DRAWS_AT_A_TIME] for first in range(0, len(points), _DRAWS_AT_A_TIME)]


def _evaluated(integrand: Integrand, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    parts = [integrand(batch) for batch in _batches(in_cube(points))]
    return np.concatenate([part[0] for part in parts]), np.concatenate([part[1] for part in parts])


def in_batches(function: Callable[[np.ndarray], np.ndarray]) -> Callable[[np.ndarray], np.ndarray]:
    """A function of points of the unit cube, as an `Explorer` takes it."""
    return lambda points: np.concatenate([function(batch) for batch in _batches(in_cube(points))])


def ln_prior(points: np.ndarray) -> np.ndarray:
    return -0.5 * (np.sum(points**2, axis=1) + points.shape[1] * math.log(2 * math.pi))


class Exploration:
    """The recent draws, and all the proposals so far. `ln_weights` turn a sum over the draws into the prior's mean."""

    def __init__(self, ndim: int) -> None:
        self.points = np.empty((0, ndim))
        self.ln_weights = np.empty(0)
        self.proposals: list[Mixture] = []
        # These three are by recent round. The last has ln of its proposal's density of draws, at every recent point.
        self._recent: list[Mixture] = []
        self._ln_likelihoods: list[np.ndarray] = []
        self._ln_densities: list[np.ndarray] = []

    def add(self, proposal: Mixture, points: np.ndarray, ln_likelihoods: np.ndarray) -> None:
        # Each new draw is weighed against every round that is remembered, so the cost would grow as their square.
        while self._recent and len(self.points) + len(points) > _REMEMBERED_DRAWS:
            self._forget_oldest()
        self._ln_densities = [
            np.concatenate([known, earlier.ln_density(points) + math.log(len(drawn))])
            for known, earlier, drawn in zip(self._ln_densities, self._recent, self._ln_likelihoods, strict=True)
        ]
        self.points = np.concatenate([self.points, points])
        self.proposals.append(proposal)
        self._recent.append(proposal)
        self._ln_likelihoods.append(ln_likelihoods)
        self._ln_densities.append(proposal.ln_density(self.points) + math.log(len(points)))
        self.ln_weights = ln_prior(self.points) - mixture.ln_total(np.array(self._ln_densities))

    def _forget_oldest(self) -> None:
        count = len(self._ln_likelihoods.pop(0))
        self.points = self.points[count:]
        self._recent = self._recent[1:]
        self._ln_densities = [each[count:] for each in self._ln_densities[1:]]

    @property
    def ln_likelihoods(self) -> np.ndarray:
        return np.concatenate(self._ln_likelihoods)

    def defended(self, proposal: Mixture) -> Mixture:
        earlier = [_DEFENCE / len(self.proposals)] * len(self.proposals)
        return Mixture.blend([proposal, *self.proposals], [1 - _DEFENCE, *earlier])


class Tempered:
    """What a proposal is fitted to, beside the prior: the likelihood to a `power` that rises to 1."""

    power = 0.0

    def __call__(self, ln_likelihoods: np.ndarray) -> np.ndarray:
        """Its logarithm, by point."""
        return self.power * ln_likelihoods

    def scouted(self, ln_likelihoods: np.ndarray) -> np.ndarray:
        """Likewise, of the part of it that scouts must find covered."""
        return self(ln_likelihoods)

    def rise(self, ln_weights: np.ndarray, ln_likelihoods: np.ndarray, least_size: float) -> None:
        """As far as leaves so many of these draws effective. It never falls, since early draws may be forgotten."""
        for power in POWERS:
            if power <= self.power or effective_size(shares_of(ln_weights + power * ln_likelihoods)) >= least_size:
                break
        self.power = float(power)


@dataclass(frozen=True)
class Budget:
    """How much an explorer may spend.

    Attributes:
        effective_draws: of the answer. With the depth of ln L, they set the `allowance`. None takes the most.
        most_calls: it stops after so many, wherever it is. It scouts and raises its effort for half of them at most.
        least_effort, most_effort: the effort multiplies its draws, its components and its scouts.
        draws_a_round: at an effort of 1.
    """

    effective_draws: int | None
    most_calls: float = math.inf
    least_effort: int = 1
    most_effort: int = 16
    draws_a_round: int = 768

    def allowance(self, first_power: float) -> float:
        """The calls up to which the explorer may scout and raise its effort.

        The inverse of the power that draws of the prior can bear is the depth of ln L, which goes as the squared SNR.
        The deeper it is, the thinner its peaks and funnels can be, and the less the earlier proposals defend them.
        """
        if self.effective_draws is None:
            return self.most_calls / 2
        per_draw = min(_ALLOWANCE_PER_DEPTH / first_power, _MOST_ALLOWANCE)
        return min(min(self.effective_draws, _DRAWS_THAT_COUNT) * per_draw, self.most_calls / 2)


class Explorer:
    """Closes in on one posterior.

    `ln_likelihoods` takes any number of points, in the coordinates in which the prior is a standard normal. It begins
    with the prior, or else with a `start` that already lies near the posterior. What is left to find is then the thin
    tails, so each proposal also keeps the fits of the round before.

    Attributes:
        proposal: the latest mixture, which is fitted to the prior times the `target`.
        allowance: see `Budget.allowance`.
        calls: of the likelihood, so far.
        uncovered: for each walk of the scouts, the share of them that the proposal fell far short of.
    """

    def __init__(
        self,
        ln_likelihoods: Callable[[np.ndarray], np.ndarray],
        ndim: int,
        budget: Budget,
        rng: np.random.Generator,
        target: Tempered | None = None,
        start: Mixture | None = None,
    ) -> None:
        self._function, self._ndim, self._budget, self._rng = ln_likelihoods, ndim, budget, rng
        self._target = target or Tempered()
        self._exploration = Exploration(ndim)
        self._effort = budget.least_effort
        self._scouts = np.empty((0, ndim))
        self._last = start
        self.calls = 0
        self.uncovered: list[float] = []
        self.proposal = start or Mixture.like_the_prior(ndim)
        self._draw()
        self._refit()
        self.allowance = budget.allowance(self._target.power)

    def explore(self, to_finish: int) -> Mixture:
        """What to draw the answer from. It is fitted to so many effective draws for each dimension, if it can be."""
        for _ in range(_MOST_ROUNDS):
            if self.calls >= self._budget.most_calls:
                break
            size = effective_size(shares_of(self._ln_masses))
            has_arrived = self._target.power == 1 and size >= to_finish * self._ndim
            if self.calls >= self.allowance:
                self._effort = self._budget.least_effort
                if has_arrived:
                    break
            elif has_arrived or self._effort > 2:  # One poor round can be chance, but two show an awkward shape.
                self._scout()
                if has_arrived and self._is_covered:
                    break
            if self._draw() < _LEAST_EFFICIENCY:
                self._double_effort()
            self._refit()
        return self._exploration.defended(self.proposal)

    def corrected(self, proposal: Mixture, points: np.ndarray, ln_likelihoods: np.ndarray) -> Mixture:
        """What to draw the answer from, after these draws of `proposal` have served poorly."""
        self._exploration.add(proposal, points, ln_likelihoods)
        self._effort = max(self._effort, 2)
        self._refit()
        return self._exploration.defended(self.proposal)

    @property
    def efficiency(self) -> float:
        """The share of the recent draws that is effective."""
        return effective_size(shares_of(self._ln_masses)) / len(self._ln_targets)

    @property
    def _ln_masses(self) -> np.ndarray:
        """Of each draw, in the tempered posterior."""
        return self._exploration.ln_weights + self._ln_targets

    @property
    def _is_covered(self) -> bool:
        return max(self.uncovered[-_CLEAN_ROUNDS:]) <= _UNCOVERED

    def _double_effort(self) -> None:
        if self.calls < self.allowance:
            self._effort = min(2 * self._effort, self._budget.most_effort)

    def _ln_likelihoods(self, points: np.ndarray) -> np.ndarray:
        self.calls += len(points)
        return self._function(points)

    def _draw(self) -> float:
        """One round. Returns the share of its draws that is effective, for what the proposal was fitted to."""
        # A peak that is small at this power may be large in the end, so small components get more than their share.
        evened = np.sqrt(self.proposal.shares)
        proposal = replace(self.proposal, shares=evened / evened.sum())
        points, proposal = proposal.spread_evenly(self._budget.draws_a_round * self._effort, self._rng)
        ln_likelihoods = self._ln_likelihoods(points)
        self._exploration.add(proposal, points, ln_likelihoods)
        if not self._target.power:
            return 1.0
        ln_masses = ln_prior(points) - proposal.ln_density(points) + self._target(ln_likelihoods)
        return effective_size(shares_of(ln_masses)) / len(points)

    def _refit(self) -> None:
        exploration = self._exploration
        size = max(_TO_TEMPER * self._ndim, _LEAST_TO_TEMPER) * self._effort
        self._target.rise(exploration.ln_weights, exploration.ln_likelihoods, size)
        self._ln_targets = self._target(exploration.ln_likelihoods)
        shares = np.minimum(shares_of(self._ln_masses), 2 / size)  # No single draw may claim a component for itself.
        self.proposal = self._fitted(exploration.points, shares / shares.sum())
        if self._last:
            latest = self.proposal
            self.proposal = Mixture.blend([latest, self._last], [1 - _SHARE_OF_LAST, _SHARE_OF_LAST])
            self._last = latest

    def _fitted(self, points: np.ndarray, shares: np.ndarray) -> Mixture:
        components = int(_COMPONENTS * self._effort**0.7)
        # Each component gets two effective draws for each of its parameters.
        return mixture.fit(points, shares, components, self._rng, (self._ndim + 1) * (self._ndim + 2))

    def _scout(self) -> None:
        """Walk on the tempered posterior, and widen the proposal to where that leads."""
        ln_targets = self._target.scouted(self._exploration.ln_likelihoods)
        ln_evidence = ln_sum(self._exploration.ln_weights + ln_targets)

        def ln_posterior(points: np.ndarray) -> np.ndarray:
            return ln_prior(points) + self._target.scouted(self._ln_likelihoods(points)) - ln_evidence

        walked = walk(self._starts_of_scouts(ln_targets, ln_evidence), ln_posterior, self.proposal, self._rng)
        self._scouts = walked.z
        self.uncovered.append(walked.uncovered)
        if walked.uncovered > _SIGN_OF_FUNNEL:
            self._double_effort()
        if self._effort > 1:  # Else they are too few to fit, and have found nothing.
            of_scouts = self._fitted(walked.z, np.full(len(walked.z), 1 / len(walked.z)))
            if self._last:
                self._last = Mixture.blend([self._last, of_scouts], [1, 1])
            self.proposal = Mixture.blend([self.proposal, of_scouts], [1 - _SHARE_OF_SCOUTS, _SHARE_OF_SCOUTS])

    def _starts_of_scouts(self, ln_targets: np.ndarray, ln_evidence: float) -> np.ndarray:
        """Half of them stay, so that no region is forgotten. The rest favour draws where the proposal falls short."""
        count = _SCOUTS * self._effort * min(self._effort, 2)
        staying = self._rng.permutation(self._scouts)[: count // 2]
        points = self._exploration.points
        ln_posterior = ln_prior(points) + ln_targets - ln_evidence
        ln_favour = np.clip(ln_posterior - self.proposal.ln_density(points), 0, _MOST_FAVOUR)
        shares = np.minimum(shares_of(self._exploration.ln_weights + ln_targets + ln_favour), 0.05)
        return np.concatenate([staying, points[resample(shares, count - len(staying), self._rng)]])


def integrate(
    integrand: Integrand, ndim: int, effective_draws: int, rng: np.random.Generator, start: Mixture | None = None
) -> Draws:
    """Draw until there are at least this many effective draws. If that fails, the answer has fewer.

    A `start` covers the posterior's peaks already, so nothing is tempered.
    """
    target, budget = Tempered(), Budget(effective_draws)
    if start:  # Then no power tells the depth of ln L, and the thin tails are still to be scouted for.
        target.power = 1.0
        budget = Budget(None, most_calls=_CALLS_FROM_A_START * effective_draws)
    explorer = Explorer(in_batches(lambda cube: integrand(cube)[0]), ndim, budget, rng, target, start)
    proposal = explorer.explore(_TO_FINISH)
    for attempts_left in range(_ATTEMPTS - 1, -1, -1):
        points, draws = _fresh_draws(integrand, proposal, effective_draws, explorer.allowance / 4, rng)
        if draws.effective_size >= effective_draws / 2 or not attempts_left:
            break
        proposal = explorer.corrected(proposal, points, draws.ln_likelihoods)
    return draws


def _fresh_draws(
    integrand: Integrand, proposal: Mixture, effective_draws: int, allowance: float, rng: np.random.Generator
) -> tuple[np.ndarray, Draws]:
    """Enough for the effective draws. Up to `allowance` of them, it also goes on until ln Z is precise."""
    parts = []
    count, wanted = 0, effective_draws
    while count < wanted:
        # One heavy draw can make the need look far greater than it is, so the count at most doubles.
        more = int(np.clip(wanted - count, effective_draws / 8 + 1, max(count, effective_draws)))
        drawn = proposal.draw(more, rng)
        parts.append((drawn, ln_prior(drawn) - proposal.ln_density(drawn), *_evaluated(integrand, drawn)))
        points, ln_weights, ln_likelihoods, details = map(np.concatenate, zip(*parts, strict=True))
        count = len(points)
        draws = Draws(in_cube(points), ln_weights - math.log(count), ln_likelihoods, details)
        for_size = min(count / draws.effective_size, _DRAWS_PER_EFFECTIVE) * effective_draws
        for_precision = min(count * effective_draws * (draws.error / _PRECISION) ** 2, allowance)
        wanted = math.ceil(max(for_size, for_precision))
    return points, draws
