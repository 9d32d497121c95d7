"""Make the mock mergers, and analyse them and the event alike. Every step is dealt out over the ranks."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from firefly_mpi.findings.measuring.mocks.amplitudes import harmonic_of
from firefly_mpi.findings.measuring.mocks.evidences import Analysis, Integrals, distances_from_imr
from firefly_mpi.findings.measuring.mocks.making import MockData, one_waveform
from firefly_mpi.findings.measuring.mocks.plan import Hypothesis, MockPlan
from firefly_mpi.findings.measuring.remnants import REMNANT
from firefly_mpi.inference.reduced_basis import ReducedBasis
from firefly_mpi.inference.samplers.envelope import Nodes
from firefly_mpi.parallel.records import joined, rows_of
from firefly_mpi.parallel.tasks import Tasks, chunks
from firefly_mpi.physics.modes import parse_mode

_WAVEFORMS_PER_TASK, _NODES_PER_TASK, _MOST_TASKS = 4, 512, 4
# Of a Kerr remnant, of one with a mode free, and of a harmonic's ln B, which is wanted at every start.
_NODES_FOR_KERR, _NODES_IF_FREE, _NODES_FOR_A_HARMONIC = 1024, 2048, 512
# A plain sum of a few modes has narrower posteriors, and its nodes cost less.
_MORE_NODES_IF_PLAIN = 3
# The mocks of a very loud event lie far apart, so the nodes are multiplied by the hundreds of its SNR, up to this.
_MOST_MORE_IF_LOUD = 6


@dataclass(frozen=True)
class MockMeasurements:
    """Down to `of_harmonics` the event has the first row, and each mock another.

    Attributes:
        ln_signal: ln B of a ringdown against noise.
        ln_against_kerr: ln B for a deviation, by Kerr test and by the form of the deviating model, with its chance.
        means: of those deviations' posteriors, one test after another. So too `covariances`.
        distances: of the remnant from the IMR posterior, as a χ². They are NaN if that is not tested.
        effective_nodes: the least of any of those evidences.
        ln_bayes_factors: of each predicted mode.
        of_harmonics: ln B by start and tried harmonic. A mock has that harmonic taken out.
        amplitudes: by waveform, each predicted mode's ratio to 220 and its phase.
        failures: how many waveforms could not be made.
    """

    ln_signal: np.ndarray
    ln_against_kerr: np.ndarray
    means: np.ndarray
    covariances: np.ndarray
    distances: np.ndarray
    effective_nodes: np.ndarray
    ln_bayes_factors: np.ndarray
    of_harmonics: np.ndarray
    amplitudes: np.ndarray
    failures: int


@dataclass(frozen=True)
class _Datasets:
    plan: MockPlan
    event: np.ndarray
    mocks: MockData

    def at(self, start: int, without: int | None = None) -> np.ndarray:
        """The event's, and each mock's. The mocks may be without one of the tried harmonics."""
        data = self.mocks.data[:, :, start]
        if without is not None:
            data = data - self.mocks.harmonics[:, None, without, start]
        return np.concatenate([self.event[None, start], data.reshape(-1, data.shape[-1])[: self.plan.count]])


@dataclass(frozen=True)
class _Question:
    """An analysis at one start. With `takes_out`, each of its groups is judged on mocks that lack that harmonic."""

    analysis: Analysis
    start: int = 0
    takes_out: bool = False

    def integrals(self, nodes: Nodes, datasets: _Datasets) -> Integrals:
        if not self.takes_out:
            return self.analysis.integrals(nodes, datasets.at(self.start))
        return self.analysis.integrals_by_group(nodes, [datasets.at(self.start, each) for each in self._groups])

    @property
    def _groups(self) -> range:
        return range(len(self.analysis.groups))

    def nodes(self, datasets: _Datasets, rng: np.random.Generator) -> Nodes:
        return self.analysis.nodes_for(datasets.at(self.start), rng)


def measure(plan: MockPlan, tasks: Tasks) -> MockMeasurements:
    """Collective."""
    with tasks.stage("mocks"):
        detectors = plan.detectors
        bases = tasks.map(lambda at, rng: plan.basis_of(detectors[at], rng), ReducedBasis, len(detectors), False)
        mocks = _made(plan, bases, tasks)
    with tasks.stage("mock fits"):
        of_hypotheses = [_Question(_analysis_of(plan, each, bases)) for each in plan.hypotheses]
        of_modes = _mode_questions(plan, bases)
        of_harmonics = _harmonic_questions(plan, bases)
        datasets = _Datasets(plan, plan.event_data(bases), mocks)
        answers = iter(_answered([*of_hypotheses, *of_modes, *of_harmonics], datasets, tasks))
        learnt = None
        if plan.learnt:
            learnt = plan.learnt.integrals(plan.with_the_event(plan.learnt.bases, mocks.for_remnant), tasks)
    by_hypothesis = {each: next(answers) for each in plan.hypotheses}
    by_mode = next(answers).ln_bayes_factors if of_modes else np.empty((plan.count + 1, 0))
    by_start = [each.ln_bayes_factors.reshape(-1, plan.count + 1).T for each in answers]
    return _measurements(plan, mocks, by_hypothesis, by_mode, by_start, learnt)


def _made(plan: MockPlan, bases: Sequence[ReducedBasis], tasks: Tasks) -> MockData:
    parts = chunks(plan.waveform_count, _WAVEFORMS_PER_TASK)

    def work(index: int, rng: np.random.Generator) -> MockData:
        return joined([one_waveform(plan, bases, rng) for _ in range(parts[index].start, parts[index].stop)])

    return joined(tasks.map(work, MockData, len(parts)))


def _more_if_loud(plan: MockPlan) -> int:
    return int(np.clip(plan.population.snr // 100, 1, _MOST_MORE_IF_LOUD))


def _analysis_of(plan: MockPlan, hypothesis: Hypothesis, bases: Sequence[ReducedBasis]) -> Analysis:
    model = plan.model_of(hypothesis)
    more = _more_if_loud(plan) * (1 if hypothesis.modes is None else _MORE_NODES_IF_PLAIN)
    if hypothesis.deviating:
        return Analysis(model, bases, more * _NODES_IF_FREE, list(plan.deviations[hypothesis.deviating]))
    return Analysis(model, bases, more * _NODES_FOR_KERR, REMNANT if plan.imr else ())


def _mode_questions(plan: MockPlan, bases: Sequence[ReducedBasis]) -> list[_Question]:
    """A mode is left out together with its higher overtones."""
    modes = map(parse_mode, plan.amplitude_fits.fits)
    groups = [plan.amplitudes_of(harmonic_of(mode), mode.parents[0][2]) for mode in modes]
    nodes = _more_if_loud(plan) * _NODES_FOR_KERR
    return [_Question(Analysis(plan.at_its_snr(plan.survey.model), bases, nodes, groups=groups))] if groups else []


def _harmonic_questions(plan: MockPlan, bases: Sequence[ReducedBasis]) -> list[_Question]:
    groups = [plan.amplitudes_of(harmonic) for harmonic in plan.tried_harmonics]
    if not groups:
        return []
    nodes = _more_if_loud(plan) * _NODES_FOR_A_HARMONIC
    analyses = [Analysis(plan.at_its_snr(model), bases, nodes, groups=groups) for model in plan.at_starts]
    return [_Question(analysis, start, takes_out=True) for start, analysis in enumerate(analyses)]


def _answered(questions: Sequence[_Question], datasets: _Datasets, tasks: Tasks) -> list[Integrals]:
    nodes = tasks.map(lambda at, rng: questions[at].nodes(datasets, rng), Nodes, len(questions), False)
    pieces = [(at, part) for at, own in enumerate(nodes) for part in _even_parts(len(own.cube))]

    def work(index: int, _: np.random.Generator) -> Integrals:
        at, part = pieces[index]
        return questions[at].integrals(rows_of(nodes[at], part), datasets)

    done = tasks.map(work, Integrals, len(pieces))
    by_question: list[list[Integrals]] = [[] for _ in questions]
    for (at, _), integrals in zip(pieces, done, strict=True):
        by_question[at].append(integrals)
    return [Integrals.summed(parts) for parts in by_question]


def _even_parts(count: int) -> list[slice]:
    return chunks(count, -(-count // min(round(count / _NODES_PER_TASK), _MOST_TASKS)))


def _measurements(
    plan: MockPlan,
    mocks: MockData,
    by_hypothesis: dict[Hypothesis, Integrals],
    by_mode: np.ndarray,
    by_start: list[np.ndarray],
    learnt: Integrals | None,
) -> MockMeasurements:
    def averaged(alternatives: list[Hypothesis]) -> Integrals:
        return Integrals.summed([by_hypothesis[each] for each in alternatives], [each.chance for each in alternatives])

    rows = plan.count + 1
    remnant = averaged(plan.alternatives())
    kerr = [averaged(plan.alternatives(label)) for label in plan.deviations]
    free = [averaged(plan.alternatives(label, is_free=True)) for label in plan.deviations]
    ln_against_kerr = np.empty((rows, len(free), len(plan.alternatives())))
    for test, label in enumerate(plan.deviations):
        for form, hypothesis in enumerate(plan.alternatives(label, is_free=True)):
            ln_evidence = by_hypothesis[hypothesis].ln_evidence + np.log(hypothesis.chance)
            ln_against_kerr[:, test, form] = ln_evidence - kerr[test].ln_evidence
    means = np.column_stack([np.empty((rows, 0)), *(each.means for each in free)])
    covariances = np.zeros((rows, means.shape[1], means.shape[1]))
    first = 0
    for each in free:
        own = slice(first, first + each.means.shape[1])
        covariances[:, own, own] = each.covariances
        first = own.stop
    of_harmonics = np.reshape(by_start, (len(by_start), rows, len(plan.tried_harmonics)))
    distances = np.full(rows, np.nan)
    if plan.imr:
        distances = distances_from_imr(learnt or remnant, plan.imr, mocks.tone_errors)
    return MockMeasurements(
        ln_signal=remnant.ln_evidence,
        ln_against_kerr=ln_against_kerr,
        means=means,
        covariances=covariances,
        distances=distances,
        effective_nodes=np.min([each.effective_nodes for each in (remnant, *kerr, *free)], axis=0),
        ln_bayes_factors=by_mode,
        of_harmonics=of_harmonics.transpose(1, 0, 2),
        amplitudes=mocks.amplitudes,
        failures=int(mocks.failures.sum()),
    )
