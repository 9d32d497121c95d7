"""The tests from the peak, of the remnant and of 220, among mock mergers that are analysed as the event is."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.findings import deciding
from firefly_mpi.findings.measuring.mocks.evidences import Analysis, distances_from_imr
from firefly_mpi.findings.measuring.mocks.remnants import SeparateShapes, integrals_of
from firefly_mpi.findings.measuring.mocks.sources import MockSources
from firefly_mpi.findings.measuring.p_values import calibrations
from firefly_mpi.findings.measuring.post_merger import PostMergerModel
from firefly_mpi.findings.measuring.remnants import Samples
from firefly_mpi.findings.records import Mocks
from firefly_mpi.inference.reduced_basis import ReducedBasis
from firefly_mpi.parallel.records import joined
from firefly_mpi.parallel.tasks import Tasks, chunks
from firefly_mpi.physics.modes import FUNDAMENTAL

_WAVEFORMS_PER_TASK = 8
_NODES_FOR_KERR = 3072
_NODES_IF_FREE = 6144


@dataclass(frozen=True)
class _Made:
    """By waveform. The data are by noise, and by coordinate of the bases of the learnt prior and of the test of 220."""

    for_remnant: np.ndarray
    for_kerr: np.ndarray
    tone_errors: np.ndarray
    failures: np.ndarray


@dataclass(frozen=True)
class PostMergerMocks:
    """The event has the first row of each array, and each mock another. The names are those of `MockMeasurements`."""

    ln_signal: np.ndarray
    ln_against_kerr: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    distances: np.ndarray
    effective_nodes: np.ndarray
    failures: int

    @property
    def is_selected(self) -> np.ndarray:
        """The event, and the mocks that stand out from the noise as it does."""
        return np.r_[True, deciding.stands_out(self.ln_signal[1:])]


def measure(
    sources: MockSources, remnant: SeparateShapes, model: PostMergerModel | None, imr: Samples, tasks: Tasks
) -> PostMergerMocks:
    """Collective. `model` tests 220, and `imr` holds the IMR posterior's remnants. One of the two may be missing."""
    rows = sources.count + 1
    with tasks.stage("its mocks"):
        made = _made(sources, remnant.bases, model.bases if model else remnant.bases, tasks)
        distances = np.full(rows, np.nan)
        if imr:
            kerr = free = remnant.integrals(sources.with_the_event(remnant.bases, made.for_remnant), tasks)
            distances = distances_from_imr(kerr, imr, made.tone_errors)
        if model:
            data = sources.with_the_event(model.bases, made.for_kerr)
            deviations = [each.name for each in model.deviations]
            kerr = integrals_of(Analysis(model.as_kerr(), model.bases, _NODES_FOR_KERR), data, tasks)
            free = integrals_of(Analysis(model, model.bases, _NODES_IF_FREE, deviations), data, tasks)
    return PostMergerMocks(
        ln_signal=kerr.ln_evidence,
        ln_against_kerr=free.ln_evidence - kerr.ln_evidence if model else np.full(rows, np.nan),
        means=free.means,
        covariances=free.covariances,
        distances=distances,
        effective_nodes=np.minimum(kerr.effective_nodes, free.effective_nodes),
        failures=int(made.failures.sum()),
    )


def _made(
    sources: MockSources, of_remnant: Sequence[ReducedBasis], of_kerr: Sequence[ReducedBasis], tasks: Tasks
) -> _Made:
    parts = chunks(sources.waveform_count, _WAVEFORMS_PER_TASK)

    def work(index: int, rng: np.random.Generator) -> _Made:
        mocks = [sources.draw(rng) for _ in range(parts[index].start, parts[index].stop)]
        return _Made(
            for_remnant=np.array([sources.in_bases(of_remnant, each.whitened) for each in mocks]),
            for_kerr=np.array([sources.in_bases(of_kerr, each.whitened) for each in mocks]),
            tone_errors=np.array([each.tone_error for each in mocks]),
            failures=np.array([each.failures for each in mocks]),
        )

    return joined(tasks.map(work, _Made, len(parts)))


def summed_up(sources: MockSources, measured: PostMergerMocks) -> Mocks:
    is_kept = measured.is_selected
    every = {FUNDAMENTAL: measured.ln_against_kerr, "imr": measured.distances}
    made = {name: each[is_kept] for name, each in every.items() if np.isfinite(each).all()}
    calibrated = calibrations(np.column_stack(list(made.values())), sources.waveform_of_each[is_kept[1:]])
    tests = dict(zip(made, calibrated, strict=True))
    consistency = tests.pop("imr", None)
    origin = sources.origin(int(is_kept[1:].sum()), measured.failures, measured.effective_nodes)
    return Mocks(origin=origin, kerr=tests, consistency=consistency, false_alarms={}, predictions={})
