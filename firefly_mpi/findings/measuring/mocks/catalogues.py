"""Mock catalogues. Each takes one mock of every event, and leaves out those in which no ringdown stands out.

An event's likelihood of the deviations is summed up by its posterior's mean and covariance, on the event and on its
mocks alike. So thousands of catalogues cost nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.findings.measuring.mocks.plan import MockPlan
from firefly_mpi.findings.measuring.mocks.running import MockMeasurements
from firefly_mpi.findings.measuring.mocks.statistics import is_selected
from firefly_mpi.findings.measuring.p_values import calibrations
from firefly_mpi.findings.records import CatalogueTests

_EVEN_LEVELS = (np.arange(1000) + 0.5) / 1000
_GROUP = "mocks"


def for_catalogues(plan: MockPlan, measured: MockMeasurements) -> dict[str, np.ndarray]:
    """The arrays that an event's file keeps. The event has the first row of each, and each mock another."""
    priors = {name: prior for own in plan.deviations.values() for name, prior in own.items()}
    arrays = {f"{_GROUP}/is_selected": is_selected(measured).astype(np.int8)}
    for at, (name, prior) in enumerate(priors.items()):
        draws = prior.ppf(_EVEN_LEVELS)
        arrays[f"{_GROUP}/{name}/prior_moments"] = np.array([draws.mean(), draws.var()])
        arrays[f"{_GROUP}/{name}/mean"] = measured.means[:, at]
        for other_at, other in enumerate(priors):
            if any(name in own and other in own for own in plan.deviations.values()):
                arrays[f"{_GROUP}/{name}/covariance_with_{other}"] = measured.covariances[:, at, other_at]
    return {name: np.ascontiguousarray(each) for name, each in arrays.items()}


@dataclass(frozen=True)
class EventAndMocks:
    """Each one's ln L, as a quadratic in the deviations. The event is first, and a mock with no ringdown has zeros.

    Attributes:
        slopes: at general relativity's value, by parameter.
        curvatures: the posterior's precision, less the prior's.
        distances: of that value from the posterior, as a χ².
        prior_precision: the same for every row.
    """

    slopes: np.ndarray
    curvatures: np.ndarray
    distances: np.ndarray
    prior_precision: np.ndarray

    @classmethod
    def read(cls, arrays: Mapping[str, np.ndarray], names: Sequence[str]) -> "EventAndMocks | None":
        """From `for_catalogues`. None if the event has no mocks of these parameters together."""
        keys = [[f"{_GROUP}/{name}/covariance_with_{other}" for other in names] for name in names]
        if not all(key in arrays for row in keys for key in row):
            return None
        precisions = np.linalg.inv(np.transpose([[arrays[key] for key in row] for row in keys]))
        means = np.column_stack([arrays[f"{_GROUP}/{name}/mean"] for name in names])
        prior_means, prior_variances = np.transpose([arrays[f"{_GROUP}/{name}/prior_moments"] for name in names])
        prior_precision = np.diag(1 / prior_variances)
        pulls = np.einsum("dij,dj->di", precisions, means)
        is_kept = arrays[f"{_GROUP}/is_selected"]
        return cls(
            slopes=(pulls - prior_precision @ prior_means) * is_kept[:, None],
            curvatures=(precisions - prior_precision) * is_kept[:, None, None],
            distances=np.sum(pulls * means, axis=1) * is_kept,
            prior_precision=prior_precision,
        )

    @property
    def mocks(self) -> int:
        return len(self.slopes) - 1


def catalogue_tests(events: Sequence[EventAndMocks]) -> CatalogueTests:
    """There are as many catalogues as the event with the fewest mocks has, so no mock is used twice."""
    count = min(each.mocks for each in events)
    chosen = [(event, np.r_[0, 1 + _shuffled(event, count)]) for event in events]
    slopes = np.sum([event.slopes[rows] for event, rows in chosen], axis=0)
    curvatures = np.sum([event.curvatures[rows] for event, rows in chosen], axis=0)
    distances = np.sum([event.distances[rows] for event, rows in chosen], axis=0)
    # A posterior can be wider than its prior, and that tells nothing of a shared value.
    sizes, directions = np.linalg.eigh(curvatures)
    precisions = np.einsum("dik,dk,djk->dij", directions, np.maximum(sizes, 0), directions)
    precisions += np.max([event.prior_precision for event in events], axis=0)
    of_common_value = np.einsum("di,dij,dj->d", slopes, np.linalg.inv(precisions), slopes)
    return CatalogueTests(*calibrations(np.column_stack([of_common_value, distances]), np.arange(count)))


def _shuffled(event: EventAndMocks, count: int) -> np.ndarray:
    """Events that were analysed with one seed have related mocks, so each gets an order of its own.

    That order comes from the event itself, and so does not depend on the order in which the events are given.
    """
    own = int(1e3 * np.sum(np.abs(event.slopes[0])))
    return stream(own, "mock catalogues").permutation(event.mocks)[:count]
