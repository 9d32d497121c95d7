"""What `firefly-mpi peak` measures and prints."""

from dataclasses import asdict, dataclass
from typing import Any

from firefly_mpi._util.display import aligned
from firefly_mpi.completion import from_strain
from firefly_mpi.completion.completing import completed, needs_peaks, posterior_of
from firefly_mpi.completion.supplying import Draft
from firefly_mpi.config.documents import Document, changed, value_at
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.physics.parameters import SOLAR_MASS
from firefly_mpi.timing import checking, peaks
from firefly_mpi.timing.filtering import read_whitened
from firefly_mpi.timing.peaks import Peaks


@dataclass(frozen=True)
class PeakReport:
    """`assumed` has the configuration's own times of the peak, by detector, if it has any."""

    peaks: Peaks
    assumed: dict[str, float]
    warnings: tuple[Caution, ...] = ()

    @classmethod
    def of(cls, document: Document) -> "PeakReport":
        key = "trigger_time"
        if not needs_peaks(document) and not {"model", "imr"} & document.keys():  # There is no analysis to check.
            key = "reference_time"
            moved = {"segment.trigger_time": value_at(document, f"segment.{key}"), f"segment.{key}": None}
            document = changed(document, moved)
        if needs_peaks(document):
            draft = Draft(document)
            found = from_strain.measured(draft, posterior_of(draft)).required(key)
            silent = [name for name in found.detectors if name not in found.timed]
            return cls(found, {}, checking.unconfirmed(found, silent))
        config = Config(**completed(document))
        if config.injection:
            raise InputError("injection: it peaks at segment.reference_time. Only a recording's peak is measured.")
        time = config.segment.reference_time
        strains = read_whitened(config.data, config.event, time)
        found = peaks.measure(strains, time, config.segment.reference_mass).required("reference_time")
        return cls(found, checking.assumed_times(config), checking.mismatches(config, found))

    def summary(self) -> dict[str, Any]:
        untimed = {"time": None, "error": None}
        detectors = self.peaks.detectors
        return {
            "detectors": {name: asdict(each) | untimed for name, each in detectors.items()}
            | {name: asdict(each) for name, each in self.peaks.timed.items()},
            "snr": self.peaks.snr,
            "final_mass": self.peaks.final_mass,
            "warnings": list(self.warnings),
            "warning_codes": [each.code for each in self.warnings],
        }

    def __str__(self) -> str:
        unit = self.peaks.final_mass * SOLAR_MASS
        rows = [["detector", "SNR", "peak [GPS s]", "error [ms]", "error [M]"]]
        if self.assumed:
            rows[0].append("yours is later by [ms]")
        for name, peak in self.peaks.detectors.items():
            row = [name, f"{peak.snr:.1f}", "too faint to time"]
            if name in self.peaks.timed:
                row[2:] = f"{peak.time:.5f}", f"{1e3 * peak.error:.2f}", f"{peak.error / unit:.1f}"
                row += [f"{1e3 * (self.assumed[name] - peak.time):.2f}"] if self.assumed else []
            rows.append(row + [""] * (len(rows[0]) - len(row)))
        note = (
            "An error is one standard deviation, and 1.64 of them on each side hold 90%.\n"
            f"M is the templates' final mass, about {self.peaks.final_mass:.0f} M☉ in the detector frame."
        )
        return "\n\n".join([aligned(rows), note, *(f"WARNING: {each}" for each in self.warnings)])
