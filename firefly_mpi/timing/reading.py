"""The strain round a trigger, read and whitened."""

from firefly_mpi.config.tables import Detector
from firefly_mpi.data.readers import events
from firefly_mpi.data.readers.noise import check_not_swapped, read_noise
from firefly_mpi.data.readers.strain import read_strain
from firefly_mpi.errors import InputError
from firefly_mpi.timing.filtering import REACH, Whitened

# In seconds on each side: with this much in an event's short file, no long one is fetched.
_WORTH_FETCHING = 4.0


def whitened(name: str, spec: Detector, event: str | None, time: float) -> Whitened:
    """`time` is a GPS time."""
    if spec.response_kind.has_own_noise:
        raise InputError(
            f"data.{name}: the peak is found only in detectors on the ground. Give segment.reference_time."
        )
    try:
        if spec.strain is not None:
            series = read_strain(name, spec, time, -REACH, REACH, 0.0)
        elif event:
            need = events.Need(time, (-REACH, REACH), (-_WORTH_FETCHING, _WORTH_FETCHING), 0.0)
            series = events.read_event(event, name, spec, need)
        else:
            raise InputError(
                f"data.{name}.strain: it is missing, and the peak is found from it. Give a file or an event."
            )
        noise = read_noise(name, spec)
        strain = Whitened.of(name, series, noise, time)
        near = series.without_gaps(series.grid.index(time, 0, "after"))
        check_not_swapped(name, spec, noise, series.grid.interval, near.roughness)
        return strain
    except InputError as error:
        if str(error).startswith(("data.", "event:")):
            raise
        raise InputError(f"data.{name}: {error}") from None
