"""The marginal likelihood at points of the user's choosing."""

from typing import Any

import numpy as np

from firefly_mpi.api.arguments import ConfigLike, as_config
from firefly_mpi.config.settings import parameters_of
from firefly_mpi.data.preparation import read_dataset
from firefly_mpi.errors import InputError
from firefly_mpi.pipeline.building import build

MOST_ROUNDING_ERROR = 0.05


def marginal_likelihood(config: ConfigLike, **theta: Any) -> dict[str, np.ndarray]:
    """The likelihood with the amplitudes integrated out, at points of your choosing.

    Args:
        config: a Config, a dictionary of its tables, or the path of a TOML file.
        **theta: a number or an array for each free non-linear parameter, in the units of [prior]. They are broadcast
            to one shape.

    Returns:
        Arrays of that shape: `ln_marginal_likelihood` under the auxiliary prior, Eq. (13) of arXiv:2502.01093, and
        `f_statistic`, its Eq. (10). Each has a bound on its rounding error under the same name plus `_error`. A value
        that rounding may have moved by more than 0.05 is NaN.
    """
    config = as_config(config)
    ringdown, parameters = build(config, read_dataset(config)), parameters_of(config)
    inference, names = ringdown.problem, ringdown.problem.parameters.names
    if set(theta) != set(names):
        raise InputError(
            f"marginal_likelihood needs a value for each free parameter, and no other: {', '.join(names)}."
        )
    arrays = np.broadcast_arrays(*(np.asarray(theta[name], dtype=float) for name in names))
    for name, values in zip(names, arrays, strict=True):
        if not (values.size and parameters[name].domain.holds(values.min(), values.max())):
            raise InputError(f"{name}: its values must be {parameters[name].domain}.")
    shape = arrays[0].shape if names else ()
    gaussians = inference.gaussians(np.reshape(arrays, (len(names), int(np.prod(shape)))).T)
    auxiliary = inference.under_auxiliary(gaussians)
    answers = {}
    for name, value, source in (
        ("f_statistic", gaussians.f_statistic, gaussians),
        ("ln_marginal_likelihood", auxiliary.ln_integral() + inference.auxiliary.ln_constant, auxiliary),
    ):
        error = source.rounding_error(ringdown.likelihood.template_error(source.size))
        answers[name] = np.where(error <= MOST_ROUNDING_ERROR, value, np.nan).reshape(shape)
        answers[f"{name}_error"] = error.reshape(shape)
    return answers
