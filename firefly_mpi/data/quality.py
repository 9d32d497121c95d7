"""The flags that come with open data: its quality, and hardware injections."""

from collections.abc import Iterator, Sequence

import numpy as np

from firefly_mpi.data.series import Flag, Series
from firefly_mpi.errors import Caution

# The meaning of each bit of GWOSC's two masks, where a file does not say. A set bit is the good state.
QUALITY_BITS = ("DATA", "CBC_CAT1", "CBC_CAT2", "CBC_CAT3", "BURST_CAT1", "BURST_CAT2", "BURST_CAT3")
INJECTION_BITS = ("NO_CBC_HW_INJ", "NO_BURST_HW_INJ", "NO_DETCHAR_HW_INJ", "NO_CW_HW_INJ", "NO_STOCH_HW_INJ")
# Continuous and stochastic injections are faint, and are on for whole runs. Category 3 is only advice to searches.
_INJECTIONS = {"NO_CBC_HW_INJ": "a binary", "NO_BURST_HW_INJ": "a burst", "NO_DETCHAR_HW_INJ": "a test signal"}
_SEVERE, _GLITCHES = ("CBC_CAT1", "BURST_CAT1"), ("CBC_CAT2", "BURST_CAT2")


def flags_of(mask: np.ndarray, bits: Sequence[str], start: float, step: float) -> Iterator[Flag]:
    """The spans in which a bit that matters is not set. The mask has a value every `step` seconds from GPS `start`."""
    mask = np.nan_to_num(mask).astype(np.int64)
    for bit, name in enumerate(bits):
        if name in (*_INJECTIONS, *_SEVERE, *_GLITCHES):
            changes = np.flatnonzero(np.diff((mask >> bit) & 1, prepend=1, append=1))
            for begin, end in changes.reshape(-1, 2).tolist():
                yield Flag(name, start + begin * step, start + end * step)


def quality_warnings(name: str, recording: Series, segment: range, stretch: range) -> Iterator[Caution]:
    """`segment` and `stretch` are indices into the recording: of what is analysed, and of all that is used."""

    def during(samples: range) -> list[Flag]:
        begin, end = recording.grid.offset(samples.start, 0), recording.grid.offset(samples.stop, 0)
        return [flag for flag in recording.flags if flag.begin < end and flag.end > begin]

    yield from recording.cautions
    in_segment = during(segment)
    # A glitch elsewhere hardly moves a median spectrum.
    nearby = [flag for flag in during(stretch) if flag.name not in _GLITCHES and flag not in in_segment]
    for flags, where, remedy in (
        (in_segment, "the segment", "The fit may describe that, and no black hole. Check the time at gwosc.org."),
        (nearby, "the stretch that gives the noise", "Give a PSD, or shorten conditioning.noise_duration."),
    ):
        if injections := [flag for flag in flags if flag.name in _INJECTIONS]:
            first = injections[0]
            text = (
                f"{name} holds a hardware injection of {_INJECTIONS[first.name]} from GPS {first.begin:.0f} to "
                f"{first.end:.0f}, within {where}. {remedy}"
            )
            yield Caution("hardware-injection", text, name)
        if failed := [flag for flag in flags if flag.name not in _INJECTIONS]:
            names = ", ".join(dict.fromkeys(flag.name for flag in failed))
            text = f"{name} fails the data-quality check {names} at GPS {failed[0].begin:.0f}, within {where}. {remedy}"
            yield Caution("data-quality", text, name)
