"""Bayesian analysis of black-hole ringdowns by FIREFLY (arXiv:2502.01093), on one core or under MPI.

The names in `__all__` are the public interface. Each is imported when it is first used, so the command starts fast.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from firefly_mpi.errors import InputError, Stopped
from firefly_mpi.version import VERSION

if TYPE_CHECKING:
    from firefly_mpi.api.configuration import Config, convert, load_config
    from firefly_mpi.api.files import compare, findings, load, load_result, report
    from firefly_mpi.api.result import Result
    from firefly_mpi.api.runs import marginal_likelihood, reweight, run, run_linear
    from firefly_mpi.api.spectroscopy import background, combine, forecast, spectroscopy
    from firefly_mpi.api.studies import Study, calibrate, scan, trials
    from firefly_mpi.physics.components import Component
    from firefly_mpi.physics.parameters import Domain, Parameter
    from firefly_mpi.physics.spectra import Spectrum
    from firefly_mpi.physics.spectra.kerr import Kerr

__version__ = VERSION
__all__ = [
    "Component",
    "Config",
    "Domain",
    "InputError",
    "Kerr",
    "Parameter",
    "Result",
    "Spectrum",
    "Stopped",
    "Study",
    "background",
    "calibrate",
    "combine",
    "compare",
    "convert",
    "findings",
    "forecast",
    "load",
    "load_config",
    "load_result",
    "marginal_likelihood",
    "plot",
    "report",
    "reweight",
    "run",
    "run_linear",
    "scan",
    "spectroscopy",
    "trials",
]
_NAMES = {
    "api.configuration": ("Config", "convert", "load_config"),
    "api.files": ("compare", "findings", "load", "load_result", "report"),
    "api.result": ("Result",),
    "api.runs": ("marginal_likelihood", "reweight", "run", "run_linear"),
    "api.spectroscopy": ("background", "combine", "forecast", "spectroscopy"),
    "api.studies": ("Study", "calibrate", "scan", "trials"),
    "physics.components": ("Component",),
    "physics.parameters": ("Domain", "Parameter"),
    "physics.spectra": ("Spectrum",),
    "physics.spectra.kerr": ("Kerr",),
}
_MODULES = {name: module for module, names in _NAMES.items() for name in names}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return import_module(f"{__name__}.plot")
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__


class _Package(ModuleType):
    def __setattr__(self, name: str, value: Any) -> None:
        """Importing the subpackage `findings` would otherwise hide the public function of that name."""
        if not (name in _MODULES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
