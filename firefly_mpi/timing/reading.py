"""The strain round a trigger: read, examined and whitened."""

from collections.abc import Mapping

from firefly_mpi.config.tables import Detector
from firefly_mpi.data.examination import Examined, about_detector, check_distinct, examined
from firefly_mpi.data.readers import events
from firefly_mpi.data.readers.noise import read_noise
from firefly_mpi.data.readers.strain import read_strain
from firefly_mpi.errors import InputError
from firefly_mpi.timing.filtering import REACH, Whitened

# In seconds on each side: with this much in an event's short file, no long one is fetched.
_WORTH_FETCHING = 4.0


def all_whitened(data: Mapping[str, Detector], event: str | None, time: float) -> dict[str, Whitened]:
    """By detector. `time` is a GPS time."""
    found, strains = {}, {}
    for name, spec in data.items():
        with about_detector(name):
            own = found[name] = _examined(name, spec, event, time)
            assert own.strain
            strains[name] = Whitened.of(name, own.strain, own.noise, time)
    check_distinct(found)
    return strains


def whitened(name: str, spec: Detector, event: str | None, time: float) -> Whitened:
    """Of one detector alone."""
    return all_whitened({name: spec}, event, time)[name]


def _examined(name: str, spec: Detector, event: str | None, time: float) -> Examined:
    if spec.response_kind.has_own_noise:
        raise InputError(
            f"data.{name}: the peak is found only in detectors on the ground. Give segment.reference_time."
        )
    if spec.strain is not None:
        series = read_strain(name, spec, time, -REACH, REACH, 0.0)
    elif event:
        need = events.Need(time, (-REACH, REACH), (-_WORTH_FETCHING, _WORTH_FETCHING), 0.0)
        series = events.read_event(event, name, spec, need)
    else:
        raise InputError(f"data.{name}.strain: it is missing, and the peak is found from it. Give a file or an event.")
    return examined(name, spec, series, read_noise(name, spec), series.grid.index(time, 0, "after"))
