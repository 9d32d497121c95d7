"""The post-merger model's tests, among mock mergers that are analysed as the event is."""

from dataclasses import dataclass

import numpy as np

from firefly_mpi.findings import deciding
from firefly_mpi.findings.measuring.mocks.evidences import Analysis, Integrals, distances_from_imr
from firefly_mpi.findings.measuring.mocks.sources import MockSources
from firefly_mpi.findings.measuring.p_values import calibrations
from firefly_mpi.findings.measuring.post_merger import PostMergerModel
from firefly_mpi.findings.measuring.remnants import REMNANT, Samples
from firefly_mpi.findings.records import Mocks
from firefly_mpi.inference.samplers.envelope import Nodes
from firefly_mpi.parallel.records import joined, rows_of
from firefly_mpi.parallel.tasks import Tasks, chunks
from firefly_mpi.physics.modes import FUNDAMENTAL

_WAVEFORMS_PER_TASK = 8
_NODES_PER_TASK = 1024
_NODES_FOR_KERR = 3072
_NODES_IF_FREE = 6144


@dataclass(frozen=True)
class _Made:
    """By waveform, as `Mock` has them."""

    data: np.ndarray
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


def measure(sources: MockSources, model: PostMergerModel, imr: Samples, tasks: Tasks) -> PostMergerMocks:
    """Collective. `imr` holds the IMR posterior's remnants, if the event is tested against them."""
    with tasks.stage("its mocks"):
        made = _made(sources, model, tasks)
        of_mocks = made.data.reshape(-1, made.data.shape[-1])[: sources.count]
        data = np.concatenate([sources.event_data(model.bases), of_mocks])
        analyses = [
            Analysis(model.as_kerr(), model.bases, _NODES_FOR_KERR, REMNANT if imr else ()),
            Analysis(model, model.bases, _NODES_IF_FREE, [each.name for each in model.deviations]),
        ]
        nodes = tasks.map(lambda at, rng: analyses[at].nodes_for(data, rng), Nodes, len(analyses), False)
        kerr, free = (_integrals(analysis, own, data, tasks) for analysis, own in zip(analyses, nodes, strict=True))
    return PostMergerMocks(
        ln_signal=kerr.ln_evidence,
        ln_against_kerr=free.ln_evidence - kerr.ln_evidence,
        means=free.means,
        covariances=free.covariances,
        distances=distances_from_imr(kerr, imr, made.tone_errors) if imr else np.full(len(data), np.nan),
        effective_nodes=np.minimum(kerr.effective_nodes, free.effective_nodes),
        failures=int(made.failures.sum()),
    )


def _made(sources: MockSources, model: PostMergerModel, tasks: Tasks) -> _Made:
    parts = chunks(sources.waveform_count, _WAVEFORMS_PER_TASK)

    def work(index: int, rng: np.random.Generator) -> _Made:
        mocks = [sources.draw(model.bases, rng) for _ in range(parts[index].start, parts[index].stop)]
        return _Made(
            data=np.array([each.data for each in mocks]),
            tone_errors=np.array([each.tone_error for each in mocks]),
            failures=np.array([each.failures for each in mocks]),
        )

    return joined(tasks.map(work, _Made, len(parts)))


def _integrals(analysis: Analysis, nodes: Nodes, data: np.ndarray, tasks: Tasks) -> Integrals:
    parts = chunks(len(nodes.cube), _NODES_PER_TASK)
    done = tasks.map(lambda at, _: analysis.integrals(rows_of(nodes, parts[at]), data), Integrals, len(parts))
    return Integrals.summed(done)


def summed_up(sources: MockSources, measured: PostMergerMocks) -> Mocks:
    is_kept = measured.is_selected
    has_imr = bool(np.isfinite(measured.distances).all())
    statistics = [measured.ln_against_kerr, measured.distances] if has_imr else [measured.ln_against_kerr]
    tests = calibrations(np.column_stack(statistics)[is_kept], sources.waveform_of_each[is_kept[1:]])
    return Mocks(
        origin=sources.origin(int(is_kept[1:].sum()), measured.failures, measured.effective_nodes),
        kerr={FUNDAMENTAL: tests[0]},
        consistency=tests[1] if has_imr else None,
        false_alarms={},
        predictions={},
    )
