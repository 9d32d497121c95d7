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
from firefly_mpi.findings.records import Calibration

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
    """The event has the first row. A mock with no ringdown has zeros.

    Attributes:
        scores: the slope of ln L at general relativity's value, by parameter.
        distances: of that value from the posterior, as a χ².
    """

    scores: np.ndarray
    distances: np.ndarray

    @classmethod
    def read(cls, arrays: Mapping[str, np.ndarray], names: Sequence[str]) -> "EventAndMocks | None":
        """From `for_catalogues`. None if the event has no mocks of these parameters together."""
        keys = [[f"{_GROUP}/{name}/covariance_with_{other}" for other in names] for name in names]
        if not all(key in arrays for row in keys for key in row):
            return None
        covariances = np.transpose([[arrays[key] for key in row] for row in keys])
        means = np.column_stack([arrays[f"{_GROUP}/{name}/mean"] for name in names])
        prior_means, prior_variances = np.transpose([arrays[f"{_GROUP}/{name}/prior_moments"] for name in names])
        pulls = np.linalg.solve(covariances, means[:, :, None])[:, :, 0]
        is_kept = arrays[f"{_GROUP}/is_selected"]
        return cls((pulls - prior_means / prior_variances) * is_kept[:, None], np.sum(pulls * means, axis=1) * is_kept)

    @property
    def mocks(self) -> int:
        return len(self.scores) - 1


@dataclass(frozen=True)
class CatalogueTests:
    """Of one value that all the events would share, and of values that scatter."""

    common: Calibration
    population: Calibration


def catalogue_tests(events: Sequence[EventAndMocks]) -> CatalogueTests:
    """There are as many catalogues as the event with the fewest mocks has, so none is used twice."""
    count = min(each.mocks for each in events)
    scores = np.zeros((count + 1, events[0].scores.shape[1]))
    distances = np.zeros(count + 1)
    for event in events:
        rows = np.r_[0, 1 + _shuffled(event, count)]
        scores += event.scores[rows]
        distances += event.distances[rows]
    # A shared deviation moves the sum of the scores, whatever each event's precision (Rao's test).
    gaps = scores - scores.mean(axis=0)
    common = np.sum(gaps @ np.linalg.pinv(np.atleast_2d(np.cov(scores.T))) * gaps, axis=1)
    return CatalogueTests(*calibrations(np.column_stack([common, distances]), np.arange(count)))


def _shuffled(event: EventAndMocks, count: int) -> np.ndarray:
    """Events that were analysed with one seed have related mocks, so each gets an order of its own.

    That order comes from the event itself, and so does not depend on the order in which the events are given.
    """
    own = int(1e3 * np.sum(np.abs(event.scores[0])))
    return stream(own, "mock catalogues").permutation(event.mocks)[:count]
