"""About how much time and memory an event's analysis takes. docs/performance.md says how near the time comes.

The seconds are of one core of a reference machine, and were measured stage by stage on real events.
"""

import time
from collections.abc import Sequence

import numpy as np

from firefly_mpi.analyses import learnt_remnant
from firefly_mpi.config.settings import Config, free_parameters
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.progress import in_words
from firefly_mpi.physics.modes import FUNDAMENTAL, OVERTONE
from firefly_mpi.physics.parameters import OPTIMAL_SNR
from firefly_mpi.pipeline.analysis import size_of
from firefly_mpi.pipeline.background import size_of_background
from firefly_mpi.store.jobs import Size
from firefly_mpi.studies.spectroscopy.design import Design
from firefly_mpi.studies.spectroscopy.folder import EventInputs, rough_snr, size_of_imr
from firefly_mpi.studies.spectroscopy.post_merger import why_none
from firefly_mpi.studies.spectroscopy.variations import Pooling

_A_FIT, _A_MODE_BY_QUADRATURE = 0.06, 0.07
# By nested sampling, for each mode and each square of the number of parameters.
_NESTED = 0.05
# The findings of a scan, over its fits.
_FINDINGS = 0.4
_CENSUS, _SWEEP, _A_REMNANT, _A_POOLED_SAMPLE = 2.5, 1.2, 0.5, 0.03
_POST_MERGER, _WHOLE_MERGER, _OTHER_CUTS = 1.0, 4.0, 5.0
_A_MOCK, _A_WHOLE_MOCK = 0.006, 0.014
_BACKGROUNDS, _A_DRAW = 4.0, 4e-5
_FIRST_FIGURE, _REPORT = 1.5, 6.0
# The seconds above are at the first of these SNRs, and most grow as this power of it, up to the second.
_USUAL_SNR, _GREATEST_SNR, _POWER_OF_SNR = 9.0, 60.0, 0.5
# A ringdown is mostly confirmed from the first of these SNRs on, and a further mode claimed from the second.
_SNR_OF_A_RINGDOWN, _SNR_OF_A_FURTHER_MODE = 4.5, 15.0
# The share of an event's work that more ranks do not shorten.
_SERIAL = 0.08
# What `slowness` times takes so many seconds on the reference machine.
_SECONDS_OF_PROBE = 0.12
_BYTES_A_MOCK = 1200


def slowness() -> float:
    """Of this process, beside the reference machine. Other work on its core counts too."""
    values = np.linspace(0, 1, 2000)
    start = time.perf_counter()
    for _ in range(20_000):
        np.sqrt(values * values + 1).sum()
    return (time.perf_counter() - start) / _SECONDS_OF_PROBE


def _fit_seconds(config: Config) -> float:
    modes = len(config.model.labels)
    if config.sampler.method == "quadrature":
        return _A_FIT + _A_MODE_BY_QUADRATURE * modes
    return _A_FIT + _NESTED * modes * len(free_parameters(config)) ** 2


def _of_own_fits(design: Design, inputs: EventInputs) -> float:
    """The scan with its findings, the Kerr fit, and the variations with their remnants."""
    plan = design.scan()
    by_modes = {member.coordinates["modes"]: member for member in plan.members}
    fits = {modes: _fit_seconds(plan.config_of(member)) for modes, member in by_modes.items()}
    seconds = (1 + _FINDINGS) * sum(fits[member.coordinates["modes"]] for member in plan.members)
    if OVERTONE in design.further_modes:
        seconds += _fit_seconds(design.config.replace(design.kerr_test(OVERTONE, [FUNDAMENTAL]).changes))
    settings = 1 + len(list(design.robustness(inputs.dataset)))
    if pooling := Pooling.of(design, inputs.imr):
        settings += pooling.fitted
        if not learnt_remnant.suits(design.config, inputs.dataset.segments):
            seconds += _A_POOLED_SAMPLE * len(pooling.rows)
    return seconds + settings * (_A_REMNANT + fits[FUNDAMENTAL] + fits.get(f"{FUNDAMENTAL}+{OVERTONE}", 0))


def seconds_of(design: Design, inputs: EventInputs, is_drawn: bool) -> float:
    """On one rank of the reference machine, from nothing."""
    options = design.options
    snr = inputs.dataset.truth.get(OPTIMAL_SNR.name, _USUAL_SNR)
    if learnt_remnant.suits(design.config, inputs.dataset.segments):
        snr = rough_snr(design.config, inputs.dataset)
    has_ringdown = snr > _SNR_OF_A_RINGDOWN
    seconds = _CENSUS
    if has_ringdown:
        seconds += _A_MOCK * options.mocks + (_SWEEP if options.sweep else 0)
    if not design.is_quick:
        seconds += _of_own_fits(design, inputs)
    seconds *= (min(max(snr, _USUAL_SNR), _GREATEST_SNR) / _USUAL_SNR) ** _POWER_OF_SNR

    if not why_none(design, inputs):
        seconds += _POST_MERGER + _WHOLE_MERGER
        if has_ringdown:
            seconds += _A_WHOLE_MOCK * options.mocks + (_OTHER_CUTS if design.has_other_cuts else 0)
    if not design.is_quick and options.background and design.further_modes and snr > _SNR_OF_A_FURTHER_MODE:
        seconds += _BACKGROUNDS + _A_DRAW * options.background
    if is_drawn:
        seconds += _FIRST_FIGURE if design.is_quick else _REPORT
    return seconds


def wall_seconds(seconds: Sequence[float], groups: int, ranks_in_a_group: int) -> float:
    """For events of these costs."""
    return max(sum(seconds) / groups, *seconds) * (_SERIAL + (1 - _SERIAL) / ranks_in_a_group)


def sentence(seconds: Sequence[float], groups: int, ranks_in_a_group: int, pool: Pool | None = None) -> str:
    """Collective, with the `pool` that is to do the work. Its ranks are then timed, all at once."""
    factor = float(np.mean(pool.share(slowness()))) if pool else 1.0
    return f"expect about {in_words(factor * wall_seconds(seconds, groups, ranks_in_a_group))}, less whatever is kept"


def largest_size(design: Design, inputs: EventInputs) -> Size:
    """Of the stage that needs the most memory."""
    options = design.options
    labels = design.judged_in(OVERTONE) if OVERTONE in design.further_modes else [FUNDAMENTAL]

    def of_fit(samples: int) -> int:
        return size_of(design.config.replace(design.of_modes(labels, samples=samples)))

    sizes = [
        Size(of_fit(design.config.resampling.n_target)),
        Size(of_fit(len(labels) ** 2 * options.samples), "spectroscopy.samples"),
        Size(_BYTES_A_MOCK * options.mocks, "spectroscopy.mocks"),
        size_of_background(options.background if design.further_modes else 0, "spectroscopy.background"),
        size_of_imr(inputs.imr),
    ]
    return max(sizes, key=lambda size: size.bytes)
