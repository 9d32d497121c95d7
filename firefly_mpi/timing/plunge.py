"""The time of the peak, by the learnt prior of mergers. It reads the last orbits, the merger and the ringdown."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.data.segments import Segment
from firefly_mpi.inference.priors.distributions import Cauchy, Distribution, Tabulated, Uniform
from firefly_mpi.inference.priors.joint import ParameterPrior
from firefly_mpi.models.learnt import Detector, LearntModel
from firefly_mpi.physics import merger_shapes
from firefly_mpi.physics.constants import SOLAR_MASS
from firefly_mpi.physics.parameters import FINAL_MASS, FINAL_SPIN, PEAK_SHIFT
from firefly_mpi.physics.responses.unplaced import Unplaced
from firefly_mpi.timing.filtering import Whitened
from firefly_mpi.timing.posterior import Peak

# In masses: how long before the rough peak the segment begins, how long it is, and the step between its samples.
_BEFORE, _DURATION, _STEP = 40, 450, 1.6
# In masses: how far the rough peak typically is from the true one, and how far it may be.
_ROUGH_ERROR, _GREATEST_ERROR = 5.0, 35.0
# The noise is whitened down to so many times its least PSD, which keeps its ACF within double precision.
_GREATEST_RANGE = 1e6
# In masses. Waveform families differ by this much in a precessing binary's peak, beyond what the table allows for.
_LEAST_ERROR = 1.2
_GREATEST_SNR = 30.0
_EFFECTIVE_DRAWS = 150


@dataclass(frozen=True)
class Plunge:
    """`peaks` are by detector. `backward` is the probability that the remnant spins against the orbit."""

    peaks: dict[str, Peak]
    backward: float


def timed(strains: Mapping[str, Whitened], origin: float, rough: Mapping[str, Peak], mass: float) -> Plunge:
    """Of the detectors that have a `rough` peak. The strains count from the GPS time `origin`. The mass is in M☉."""
    unit = mass * SOLAR_MASS
    shapes = merger_shapes.load(merger_shapes.WITH_THE_PLUNGE)
    free: dict[str, Distribution] = {
        FINAL_MASS.name: Uniform(mass / 2, 2 * mass, "log"),
        FINAL_SPIN.name: Tabulated(shapes.spin_quantiles),
    }
    for name in rough:
        reach = _GREATEST_ERROR * unit
        free[PEAK_SHIFT.in_detector(name).name] = Cauchy(0.0, _ROUGH_ERROR * unit, -reach, reach)
    detectors = {}
    for name, peak in rough.items():
        time = peak.time - origin
        detectors[name] = Detector(shapes, _segment(strains[name], time, unit), time)
    model = LearntModel(shapes, ParameterPrior(free), detectors, _GREATEST_SNR)
    draws = model.posterior(_EFFECTIVE_DRAWS, stream(0, "plunge"))
    theta = model.theta(draws.cube)[0]
    peaks = {}
    for name, peak in rough.items():
        shifts = model.shifts(theta, name)
        # Rare kinds of merger give the time long tails, which would pull its mean.
        median = float(np.quantile(shifts, 0.5, weights=draws.shares, method="inverted_cdf"))
        variance = draws.shares @ (shifts - median) ** 2 + (_LEAST_ERROR * unit) ** 2
        peaks[name] = replace(peak, time=peak.time + median, error=math.sqrt(variance))
    return Plunge(peaks, float(draws.shares @ (theta[FINAL_SPIN.name] < 0)))


def _segment(strain: Whitened, peak: float, unit: float) -> Segment:
    """The strain with its colour given back, at a rate that suits the mass. `unit` is that mass in seconds."""
    from scipy.fft import irfft, rfft, rfftfreq

    stride = max(int(_STEP * unit / strain.interval), 1)
    count = len(strain.values) // (2 * stride) * 2
    interval = stride * strain.interval
    psd = strain.noise.at(rfftfreq(count, interval))
    psd = np.minimum(psd / psd.min(), _GREATEST_RANGE)
    spectrum = rfft(strain.values[: count * stride])[: len(psd)] / math.sqrt(stride)
    first = round((peak - _BEFORE * unit - strain.times[0]) / interval)
    values = irfft(spectrum * np.sqrt(psd))[first:][: round(_DURATION * unit / interval)]
    start = float(strain.times[0] + first * interval)
    return Segment(values, irfft(psd)[: len(values)], interval, first, start, start, 0.0, Unplaced(), 1.0)
