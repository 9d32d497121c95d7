"""Which data a segment holds, told by its inputs and settings.

The segment's own numbers would not do: filters, noise estimates and injections round differently on each kind of CPU.
"""

from typing import Any

from firefly_mpi._util.digests import checksum, digest, rounded
from firefly_mpi.config.documents import plain
from firefly_mpi.config.settings import Config, injected_noise, source_angles
from firefly_mpi.data.inputs import Inputs
from firefly_mpi.data.noise import Autocovariance
from firefly_mpi.data.recordings import Recording


def identity(config: Config, name: str, inputs: Inputs, recording: Recording) -> str:
    own, analysed, conditioning = inputs.detectors[name], recording.analysed, config.conditioning
    described: dict[str, Any] = {
        "samples": analysed.count,
        "interval": rounded(analysed.series.grid.interval),
        "noise": own.noise.checksum if own.noise else conditioning.welch_duration,
        "f_min": conditioning.f_min,
    }
    first_time = analysed.series.grid.offset(analysed.first, config.segment.reference_time)
    if own.strain and recording.raw:
        first = round(own.strain.grid.position(config.segment.reference_time, first_time))
        used = own.strain.cut(recording.raw.first, recording.raw.end)
        if isinstance(own.noise, Autocovariance) and analysed.series is recording.raw:
            used = used.cut(first, first + analysed.count)  # Nothing outside the segment reaches it.
        described |= {"strain": checksum(used.values), "first": first - used.first}
    else:
        described |= {"detector": name, "first": round(first_time / analysed.series.grid.interval, 3) + 0.0}
        described["raw_rate"] = config.data[name].sample_rate
    if config.injection:
        described["injection"] = _injection(config, name, inputs)
    return digest(described)


def _injection(config: Config, name: str, inputs: Inputs) -> dict[str, Any]:
    injection, segment = config.injection, config.segment
    assert injection
    described = source_angles(config) | plain(injection) | {"noise": injected_noise(config), "seed": None}
    described |= {"antenna": plain(config.data[name].antenna), "origin": segment.reference_detector}
    if injected_noise(config) == "gaussian":
        described["seed"] = config.seed if injection.seed is None else injection.seed
    if config.constellation:
        described["constellation"] = plain(config.constellation)
    if inputs.simulation:
        described["sxs"] = inputs.checksums()["injection.sxs"]
    if injection.kind == "modes":
        start = segment.start if injection.start is None else injection.start
        model = injection.model(config.model)
        described |= {"start": float(segment.seconds(start)), "align": segment.align, "harmonics": model.harmonics}
        described["spectrum"] = plain(model.spectrum) or "kerr"
        if model.deviations == "exponential" and any(
            each.delta_f or each.delta_tau for each in injection.modes.values()
        ):
            described["deviations"] = model.deviations
    return rounded(described) | {"reference_time": float(segment.reference_time)}
