"""The observatories' names for files: SITE-DETECTOR_DESCRIPTION-START-DURATION.ending, in GPS seconds."""

import math
import re
from dataclasses import dataclass
from pathlib import PurePath

from firefly_mpi.errors import InputError


@dataclass(frozen=True)
class Name:
    """`stated_rate` is in Hz, for a description such as GWOSC_4KHZ_R1 or LOSC_16_V2."""

    detector: str
    start: int
    duration: int
    stated_rate: int | None

    @property
    def end(self) -> int:
        return self.start + self.duration

    def rate(self, label: str, length: int) -> float:
        """In Hz, if the file holds `length` samples. A cut file must not pass for a slower one."""
        rate = length / self.duration
        if rate != self.stated_rate and (self.stated_rate or not length or not math.log2(rate).is_integer()):
            expected = f"{self.stated_rate} Hz" if self.stated_rate else "a power of two in Hz"
            raise InputError(
                f"{label} has {length} samples, but its name says {self.duration} s at {expected}. "
                "Download it again, or give its start_time and sample_rate."
            )
        return rate


def conventional_name(path: str) -> Name | None:
    """From a path or a URL."""
    match = re.fullmatch(r"[A-Z]+-(\w+)-(\d{9,10})-([1-9]\d*)(?:\.\w+)+", PurePath(path).name, re.ASCII)
    if not match:
        return None
    kilohertz = re.search(r"_(\d+)KHZ|LOSC_(?:C\w\w_)?(\d+)_", match[1], re.IGNORECASE)
    rate = 1024 * int(kilohertz[1] or kilohertz[2]) if kilohertz else None
    return Name(match[1][:2], int(match[2]), int(match[3]), rate)
