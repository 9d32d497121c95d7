"""What `model.components` may hold: components from Python, and the names under which a configuration keeps them."""

import copy
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Generic, TypeVar

import numpy as np
from pydantic import PlainValidator

from firefly_mpi._util.definitions import definition_digest
from firefly_mpi._util.digests import digest, rounded
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components import Component
from firefly_mpi.physics.parameters import Domain, Parameter

Own = TypeVar("Own")
PREFIX = "python:"
# A free sinusoid is s1, s2 and so on.
LABEL = re.compile(r"(?!s\d+$|sinusoids$|noise$)[a-z][a-z0-9]*")
_PARAMETER_NAME = re.compile(r"[a-z][a-z0-9_]*")
# These are keys of [prior] or of [injection] already.
_TAKEN = ("amplitude", "noise", "noise_scale", "seed", "start", "modes", "sinusoids", "distance", "azimuth", "peak")
_SHARED = (known.FINAL_MASS, known.FINAL_SPIN)
# In seconds after the peak. A template is tried at these, which serve on the ground and in space.
_PROBE_TIMES = np.geomspace(1e-4, 1e4, 17)
_PROBE_LEVELS = np.array([0.03, 0.11, 0.37])


class FromPython(Generic[Own]):
    """The users' objects of one kind, by the names under which configurations hold them.

    A name tells an object's trial values and its definition, so that the results of two are never mixed. The values
    show what the definition does not, such as a file that its code reads.
    """

    def __init__(self) -> None:
        self._by_name: dict[str, Own] = {}

    def add(self, given: Own, label: str, trial_values: Callable[[Own], Any]) -> str:
        # A copy stays as it is when the user changes theirs, and theirs stays as it is when the copy fills a cache.
        with suppress(Exception):  # One that holds an open file or a pointer cannot be copied.
            given = copy.deepcopy(given)
        values = digest(trial_values(given))  # First, so that whatever its code sets up on first use is there.
        name = f"{PREFIX}{label}:{values[:8]}{definition_digest(given)[:8]}"
        self._by_name[name] = given
        return name

    def find(self, name: str) -> Own | None:
        """Older results hold only the start of a name. It serves if it is that of one object."""
        found = [each for whole, each in self._by_name.items() if whole.startswith(name)]
        return found[0] if len(found) == 1 else None

    def named(self, name: str) -> Own:
        if (found := self.find(name)) is None:
            raise ValueError(
                f"{name} came from Python, and a file cannot hold it. Make a Config with it again, and then go on"
            )
        return found


_COMPONENTS = FromPython[Component]()


def is_taken(name: str) -> bool:
    """Whether a parameter of the user's own would clash with a key or a column of ours."""
    ours = [each.name for each in vars(known).values() if isinstance(each, Parameter)]
    return name in (*ours, *_TAKEN) or name.rpartition("_")[0] in ours


def probe_values(domain: Domain) -> np.ndarray:
    """A few values within a domain, which may have no bounds."""
    low = domain.low if domain.high <= 0 else max(domain.low, 0.0)
    low = max(low, domain.high - 100) if low == -np.inf else low
    return low + (min(domain.high, low + 100) - low) * _PROBE_LEVELS


def _check(component: Component) -> None:
    label = getattr(component, "label", None)
    if not (isinstance(label, str) and LABEL.fullmatch(label)):
        raise ValueError(
            f"{type(component).__name__} has the label {label!r}. Give it one of small letters and digits, such as "
            '"tail", that is not the name of a free sinusoid'
        )
    for kind in ("parameters", "derived"):
        listed = getattr(component, kind)
        if not (isinstance(listed, tuple | list) and all(isinstance(each, Parameter) for each in listed)):
            raise ValueError(f"the {kind} of {label} must be a tuple of firefly_mpi.Parameter")
    for method in ("template", "derive", "duration"):
        if not callable(getattr(component, method)):
            raise ValueError(f"the {method} of {label} must be a method, as in `def {method}(self, theta, …)`")
    if not _is_harmonic(component.harmonic):
        raise ValueError(f"the harmonic of {label} is {component.harmonic!r}. Give (l, m), with l ≥ 2 and |m| ≤ l")
    own = [each for each in (*component.parameters, *component.derived) if each not in _SHARED]
    for name in (each.name for each in own):
        if is_taken(name) or not _PARAMETER_NAME.fullmatch(name):
            raise ValueError(f"{label} has a parameter {name!r}. That name is taken, or is not in small letters")


def _is_harmonic(given: Any) -> bool:
    match given:
        case (int(ell), int(m)):
            return ell >= max(abs(m), 2)
    return False


def _probed(component: Component, times: np.ndarray) -> np.ndarray:
    """Its template at these times, for a few values of its parameters."""
    theta = {each.name: probe_values(each.domain)[:, None] for each in component.parameters}
    try:
        with np.errstate(all="ignore"):
            values = component.template(theta, np.tile(times, (len(_PROBE_LEVELS), 1)))
            return np.nan_to_num(np.asarray(values, complex))
    except KeyError as error:
        raise ValueError(f"the template of {component.label} reads {error}. List that among its parameters") from None
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"the template of {component.label} fails with: {error}. Its arguments are arrays, so use NumPy's "
            "functions, and np.where in place of `if`"
        ) from error


def _trial_values(component: Component) -> list[Any]:
    values = _probed(component, _PROBE_TIMES)
    at_fewer = _probed(component, _PROBE_TIMES[1::2])
    if not np.allclose(at_fewer, values[..., 1::2] if values.ndim else values, rtol=1e-6, atol=0):
        raise ValueError(
            f"the template of {component.label} changes with the other times that it is given. Make each value depend "
            "on its own time alone, and do not normalise over `times`"
        )
    probes = rounded([*values.real.ravel().tolist(), *values.imag.ravel().tolist()])
    return [probes, repr(component.parameters), repr(component.derived), list(component.harmonic)]


def _chosen(given: Any) -> str:
    if isinstance(given, type) and issubclass(given, Component):
        given = given()
    if isinstance(given, Component):
        _check(given)
        return _COMPONENTS.add(given, given.label, _trial_values)
    if not (isinstance(given, str) and given.startswith(PREFIX)):
        raise ValueError(f"{given!r} is no component. From Python, give an instance of a subclass of Component")
    _COMPONENTS.named(given)
    return given


ComponentChoice = Annotated[Any, PlainValidator(_chosen)]


def component_of(choice: str) -> Component:
    return _COMPONENTS.named(choice)


def is_at_hand(choice: str) -> bool:
    """It is not, in a process that has only read a result's file."""
    return _COMPONENTS.find(choice) is not None
