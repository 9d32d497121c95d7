"""Bayesian analysis of black-hole ringdowns by FIREFLY (arXiv:2502.01093), on one core or under MPI.

The names in `__all__` are the public interface. Each is imported when it is first used, so the command starts fast.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from firefly_mpi.errors import InputError, Stopped
from firefly_mpi.version import VERSION

if TYPE_CHECKING:
    from firefly_mpi.analysis import run
    from firefly_mpi.config import Config, load_config
    from firefly_mpi.linear import run_linear
    from firefly_mpi.pointwise import marginal_likelihood
    from firefly_mpi.reports.pages import report
    from firefly_mpi.results.comparison import compare
    from firefly_mpi.results.result import Result
    from firefly_mpi.results.storage import load_result
    from firefly_mpi.reweighting import reweight
    from firefly_mpi.studies.api import calibrate, scan, trials

__version__ = VERSION
__all__ = [
    "Config",
    "InputError",
    "Result",
    "Stopped",
    "calibrate",
    "compare",
    "load_config",
    "load_result",
    "marginal_likelihood",
    "report",
    "reweight",
    "run",
    "run_linear",
    "scan",
    "trials",
]
_MODULES = {
    "Config": "config",
    "Result": "results.result",
    "calibrate": "studies.api",
    "compare": "results.comparison",
    "load_config": "config",
    "load_result": "results.storage",
    "marginal_likelihood": "pointwise",
    "report": "reports.pages",
    "reweight": "reweighting",
    "run": "analysis",
    "run_linear": "linear",
    "scan": "studies.api",
    "trials": "studies.api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
