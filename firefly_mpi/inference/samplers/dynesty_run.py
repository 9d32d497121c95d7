"""The cross-check of our nested sampling: one run of dynesty (Speagle, arXiv:1904.02180), as it comes."""

from collections.abc import Callable
from typing import Any

import dynesty
import numpy as np

from firefly_mpi.inference.samplers.replacements import LnLikelihood
from firefly_mpi.parallel.tasks import Tasks

# Its random streams depend on how many points it asks for at once, so that never follows the ranks.
QUEUE_SIZE = 128


def run_stock(
    ln_likelihood: LnLikelihood, periodic: np.ndarray, nlive: int, dlogz: float, tasks: Tasks
) -> tuple[np.ndarray, int]:
    """Its calls are spread over the pool. Every rank keeps the same books.

    Returns rows of (u, ln L), the dead and then the final live points, and the number of calls.
    """

    class Spread:
        size = QUEUE_SIZE

        @staticmethod
        def map(function: Callable[[Any], Any], arguments: Any) -> list[Any]:
            tasks.stop_if_asked()
            return tasks.pool.map(function, list(arguments))

    sampler = dynesty.NestedSampler(
        lambda u: float(ln_likelihood(u[None])[0]),
        lambda u: u,
        len(periodic),
        nlive=nlive,
        periodic=np.flatnonzero(periodic).tolist() or None,
        pool=Spread(),
        queue_size=QUEUE_SIZE,
        use_pool={"prior_transform": False, "update_bound": False},
        rstate=tasks.rng(),
    )
    sampler.run_nested(dlogz=dlogz, print_progress=False, save_bounds=False)
    results = sampler.results
    return np.column_stack([results.samples_u, results.logl]), int(np.sum(results.ncall))
