"""The marginal likelihood at points of the user's choosing."""

from typing import Any

import numpy as np

from firefly_mpi import problem
from firefly_mpi.config import Config
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.errors import InputError
from firefly_mpi.schema.parameters import domain

MOST_ROUNDING_ERROR = 0.05


def marginal_likelihood(config: Config, **theta: Any) -> dict[str, np.ndarray]:
    """At numbers or arrays of the free parameters: `ln_marginal_likelihood` under the configuration's auxiliary prior,
    and `f_statistic`, each with a bound on its rounding error under the same name plus `_error`.

    A value that rounding may have moved by more than 0.05 is NaN.
    """
    ringdown = problem.build(config, read_dataset(config))
    inference, names = ringdown.problem, ringdown.problem.parameters.names
    if set(theta) != set(names):
        raise InputError(
            f"marginal_likelihood needs a value for each free parameter, and no other: {', '.join(names)}."
        )
    arrays = np.broadcast_arrays(*(np.asarray(theta[name], dtype=float) for name in names))
    for name, values in zip(names, arrays, strict=True):
        if not (values.size and domain(name).holds(values.min(), values.max())):
            raise InputError(f"{name}: its values must be {domain(name)}.")
    shape = arrays[0].shape if names else ()
    gaussians = inference.gaussians(np.reshape(arrays, (len(names), int(np.prod(shape)))).T)
    auxiliary, answers = inference.under_auxiliary(gaussians), {}
    for name, value, source in (
        ("f_statistic", gaussians.f_statistic, gaussians),
        ("ln_marginal_likelihood", auxiliary.ln_integral() + inference.auxiliary.ln_constant, auxiliary),
    ):
        error = source.rounding_error(ringdown.likelihood.template_error)
        answers[name] = np.where(error <= MOST_ROUNDING_ERROR, value, np.nan).reshape(shape)
        answers[f"{name}_error"] = error.reshape(shape)
    return answers
