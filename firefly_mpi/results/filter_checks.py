"""What the filters did to the answer, measured by reweighting the posterior to the strain as it was before them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.errors import Caution
from firefly_mpi.inference.problem import Problem
from firefly_mpi.inference.weights import effective_size, shares_of

# Shifts, in standard deviations, that count as moving the answer: of a non-linear parameter, and of a mode's B.
# In the plane of B, 1.5 is the edge of the 68% region.
MOST_SHIFT, MOST_AMPLITUDE_SHIFT = 0.5, 1.5
# A change in ln B for a further mode counts if it is this large, unless the mode is absent, or certain, either way.
MOST_LN_BAYES_SHIFT, _CERTAIN = 1.0, 10.0
# Reweighting follows a shift of up to about 2σ. Fewer effective samples than this share mean that it is larger.
_LEAST_EFFECTIVE_SHARE = 0.02
_SAMPLES = 2000
_REASONS = {
    "f_min": "the high-pass filter (conditioning.f_min), which cuts into the signal's band",
    "sample_rate": "downsampling (conditioning.sample_rate), whose filter smears a sharp or loud signal",
}


class WeightedPosterior:
    """The posterior of one version of the data, as weights on samples of θ that were drawn for another.

    The amplitudes have the Gaussian prior that stands in for the target, so that their moments are analytic.
    """

    def __init__(self, problem: Problem, values: np.ndarray, drawn_for: "WeightedPosterior | None" = None) -> None:
        self.problem = problem
        self.values = values[:_SAMPLES]
        self._amplitudes = problem.gaussians(self.values).shrunk(problem.amplitudes.widths**-2)
        self._ln_marginal: np.ndarray = self._amplitudes.ln_integral()
        self.shares = shares_of(self._ln_marginal - (drawn_for or self)._ln_marginal)

    def of_parameter(self, index: int) -> tuple[complex, float]:
        """The mean and standard deviation. A periodic parameter counts as a point on a circle."""
        prior = self.problem.parameters
        column = self.values[:, index]
        if prior.names[index] in prior.periodic:
            column = np.exp(2j * np.pi * prior.free[prior.names[index]].cdf(column))
        mean = self.shares @ column
        return mean, float(np.sqrt(self.shares @ np.abs(column - mean) ** 2))

    def of_mode(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of its B, in units of the prior's width."""
        size = 2 * self.problem.amplitudes.pairs_per_mode
        columns = slice(index * size, (index + 1) * size)
        width = self.problem.amplitudes.widths[columns.start]
        means, roots = self._amplitudes.mean[:, columns] / width, self._amplitudes.covariance_root[:, columns] / width
        mean = self.shares @ means
        within = np.einsum("n,nij,nkj->ik", self.shares, roots, roots)
        return mean, within + ((means - mean).T * self.shares) @ (means - mean)


@dataclass(frozen=True)
class Change:
    """`kind` names the diagnostic that it counts towards."""

    kind: str
    size: float
    matters: bool
    description: str


def changes(after: WeightedPosterior, before: WeightedPosterior, modes: Sequence[str]) -> Iterator[Change]:
    """How the posterior after a filter differs from that before it."""
    least = _LEAST_EFFECTIVE_SHARE * len(after.values)
    is_beyond_reach = min(map(effective_size, (after.shares, before.shares))) < least
    for index, name in enumerate(after.problem.parameters.names):
        (mean, spread), (earlier_mean, earlier_spread) = after.of_parameter(index), before.of_parameter(index)
        shift = abs(mean - earlier_mean) / max(spread if is_beyond_reach else min(spread, earlier_spread), 1e-300)
        amount = f"{shift:.1f}σ or more" if is_beyond_reach else f"{shift:.1f}σ"
        yield Change("filter_shift", shift, shift > MOST_SHIFT, f"{name} by {amount}")
    for index, mode in enumerate(modes):
        (amplitudes, covariance), (earlier, earlier_covariance) = after.of_mode(index), before.of_mode(index)
        shift = _length(amplitudes - earlier, covariance)
        said = f"the amplitude and phase of {mode} by {shift:.1f}σ"
        yield Change("filter_amplitude_shift", shift, shift > MOST_AMPLITUDE_SHIFT, said)
        both = _ln_bayes_factor(amplitudes, covariance), _ln_bayes_factor(earlier, earlier_covariance)
        if index > 0 and max(both) > 0 and min(both) < _CERTAIN:
            shift = both[0] - both[1]
            said = f"ln B for {mode} by about {shift:+.0f}"
            yield Change("filter_ln_bayes_shift", abs(shift), abs(shift) > MOST_LN_BAYES_SHIFT, said)
    if is_beyond_reach:
        yield Change("filter_shift", 2.0, True, "the posterior as a whole by 2σ or more")


def _length(vector: np.ndarray, covariance: np.ndarray) -> float:
    return float(np.sqrt(vector @ np.linalg.solve(covariance, vector)))


def _ln_bayes_factor(mean: np.ndarray, covariance: np.ndarray) -> float:
    """Savage and Dickey's ratio at B = 0, for a Gaussian posterior and a unit Gaussian prior."""
    return 0.5 * (_length(mean, covariance) ** 2 + float(np.linalg.slogdet(covariance)[1]))


def measure(
    analysed: Problem, unfiltered: Mapping[str, Problem], values: np.ndarray, modes: Sequence[str], high_passed: bool
) -> tuple[dict[str, float], list[Caution]]:
    """The diagnostics and any warning. `values` are posterior samples of θ, and `unfiltered` is as a Dataset's."""
    final = WeightedPosterior(analysed, values)
    raw = WeightedPosterior(unfiltered["raw"], values, final)
    found = list(changes(final, raw, modes))
    numbers = {}
    for kind in ("filter_shift", "filter_amplitude_shift", "filter_ln_bayes_shift"):
        numbers[kind] = max((change.size for change in found if change.kind == kind), default=0.0)
    moved = [change.description for change in found if change.matters]
    if not moved:
        return numbers, []
    culprits = ["f_min" if high_passed else "sample_rate"]
    if "high-passed" in unfiltered:
        between = WeightedPosterior(unfiltered["high-passed"], values, final)
        steps = {"f_min": changes(between, raw, modes), "sample_rate": changes(final, between, modes)}
        culprits = [key for key, step in steps.items() if any(change.matters for change in step)] or list(steps)
    text = (
        f"Filtering moved the answer from that of the raw strain: {', '.join(moved[:4])}. "
        f"The cause is {'; and '.join(_REASONS[key] for key in culprits)}. "
        "Remove [conditioning]: the raw strain needs no filter."
    )
    return numbers, [Caution("filter-moved-answer", text)]
