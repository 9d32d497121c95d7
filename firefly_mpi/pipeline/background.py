"""A background: the Bayes factor of two models, on the event and on many draws that hold only the smaller."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config.prior_checks import amplitude_specs
from firefly_mpi.config.settings import Config
from firefly_mpi.config.variants import quickest
from firefly_mpi.data.segments import Dataset
from firefly_mpi.data.shifting import OffSource, injected_strain, off_source
from firefly_mpi.errors import option
from firefly_mpi.findings.topics.background import BackgroundFindings
from firefly_mpi.inference.many_datasets import LinearModel, Rule, make_rule
from firefly_mpi.parallel.tasks import Tasks, chunks
from firefly_mpi.pipeline.analysis import analyse
from firefly_mpi.pipeline.building import RingdownProblem, build
from firefly_mpi.results import ownership
from firefly_mpi.results.assessment import Background, count_false_alarms, detection_chances
from firefly_mpi.results.record import Record
from firefly_mpi.store.jobs import Job, Size
from firefly_mpi.store.steps import Derived, SharedStep, produce

_SIGNALS, _PILOTS = 4000, 768
_NUMBERS_AT_A_TIME = 500_000


@dataclass(frozen=True)
class FittedModel:
    """One of the two models, and its whole analysis of the event."""

    ringdown: RingdownProblem
    record: Record

    @property
    def name(self) -> str:
        return "+".join(self.ringdown.model.labels)

    def signals(self, rows: slice) -> np.ndarray:
        """Whitened, for these posterior samples. The shape is (rows, samples of all the detectors)."""
        drawn = {name: values[rows] for name, values in self.record.posterior.items()}
        amplitudes = self.ringdown.model.amplitudes.from_described(drawn)
        names = self.ringdown.problem.parameters.names
        values = np.reshape([drawn[name] for name in names], (len(names), len(amplitudes))).T
        return np.einsum("na,nas->ns", amplitudes, self.ringdown.whitened_templates(values))

    def signals_in(self, basis: np.ndarray) -> np.ndarray:
        return np.concatenate([self.signals(rows) @ basis.T for rows in chunks(_SIGNALS, 48)])

    def under_gaussian_priors(self) -> LinearModel:
        """Those that stand in for the amplitudes' own."""
        parameters, widths = self.ringdown.problem.parameters, self.ringdown.problem.amplitudes.widths

        def templates(cube: np.ndarray) -> np.ndarray:
            return self.ringdown.whitened_templates(parameters.explore(cube)[0]) * widths[:, None]

        at_a_time = max(_NUMBERS_AT_A_TIME // (self.ringdown.likelihood.samples * len(widths)), 16)
        return LinearModel(len(parameters.names), templates, parameters.explore, nodes_at_a_time=at_a_time)


class Statistic:
    """ln B of the larger model against the smaller, under Gaussian priors on the amplitudes. Making it is collective.

    Attributes:
        basis: of shape (dimensions, samples). The statistic depends on whitened data only through these coordinates.
        injected: the whitened injected signal, if there is one.
    """

    def __init__(self, job: Job, configs: tuple[Config, Config], dataset: Dataset) -> None:
        quiet = Job.alone(job.pool)
        self.models: list[FittedModel] = []
        for config in configs:
            quick = config.replace(quickest(config, {}, _SIGNALS))
            ringdown = build(quick, dataset)
            record = analyse(quiet, quick, dataset, None, overwrite=False, stands_alone=False)
            self.models.append(FittedModel(ringdown, record))
        self.event = self.models[0].ringdown.likelihood.whitened_data
        self.injected = None
        if configs[0].injection:
            strains = job.pool.on_root(lambda: injected_strain(configs[0]))
            whitened = [each.whitener.whiten(strains[name]) for name, each in dataset.segments.items()]
            self.injected = np.concatenate(whitened)
        self.rules = job.pool.map(lambda model: self._rule(model, configs[0].seed), self.models)
        _, sizes, directions = np.linalg.svd(np.concatenate([rule.basis for rule in self.rules]), full_matrices=False)
        self.basis = directions[sizes > 1e-7]
        self._to_rules = [(self.basis @ rule.basis.T).astype(rule.precision) for rule in self.rules]

    @cached_property
    def signals(self) -> list[np.ndarray]:
        """In the basis: those of the smaller model's posterior, and of the foreground."""
        smaller, larger = self.models
        loud = larger.signals_in(self.basis) if self.injected is None else self.injected[None] @ self.basis.T
        return [smaller.signals_in(self.basis), loud]

    def __call__(self, coordinates: np.ndarray) -> np.ndarray:
        pairs = zip(self.rules, self._to_rules, strict=True)
        smaller, larger = (rule.ln_evidences(coordinates.astype(own.dtype) @ own) for rule, own in pairs)
        return larger - smaller

    def _pilots(self, rng: np.random.Generator) -> np.ndarray:
        """Data like the draws, some with louder noise to stand for the far tail; like the foreground; and the event."""
        part = _PILOTS // 8
        null, loud = self.models[0].signals(slice(6 * part)), self.models[1].signals(slice(part))
        signals = np.concatenate([null, loud if self.injected is None else np.tile(self.injected, (part, 1))])
        noise = rng.standard_normal(signals.shape)
        noise[:part] *= 1.4
        return np.concatenate([signals + noise, np.tile(self.event, (part // 4, 1))])

    def _rule(self, model: FittedModel, seed: int) -> Rule:
        rng = stream(seed, "nodes")
        return make_rule(model.under_gaussian_priors(), self._pilots(rng), rng)


_MOST_FOREGROUND = 20_000
_DRAWS_AT_A_TIME, _DRAWS_PER_TASK = 256, 4096


def _drawn(
    statistic: Statistic,
    signals: np.ndarray,
    noise: list[np.ndarray] | None,
    count: int,
    tasks: Tasks,
    known: np.ndarray,
) -> np.ndarray:
    """`signals`, and each detector's pieces of real `noise`, are in the statistic's basis.

    Every task makes the same number of draws, so a smaller count gives the first draws of a larger one. Those that
    are `known` are not made again.
    """

    def batch(rng: np.random.Generator) -> np.ndarray:
        data = signals[rng.integers(len(signals), size=_DRAWS_AT_A_TIME)]
        if noise is None:
            return statistic(data + rng.standard_normal(data.shape, dtype=np.float32))
        return statistic(data + sum(pieces[rng.integers(len(pieces), size=_DRAWS_AT_A_TIME)] for pieces in noise))

    def work(index: int, rng: np.random.Generator) -> np.ndarray:
        earlier = known[index * _DRAWS_PER_TASK : (index + 1) * _DRAWS_PER_TASK]
        if len(earlier) == _DRAWS_PER_TASK:
            return earlier
        return np.concatenate([batch(rng) for _ in range(_DRAWS_PER_TASK // _DRAWS_AT_A_TIME)], dtype=np.float32)

    return np.concatenate(tasks.map(work, np.ndarray, len(chunks(count, _DRAWS_PER_TASK))))[:count]


def _in_basis(real: OffSource, basis: np.ndarray) -> list[np.ndarray]:
    edges = np.cumsum([pieces.shape[1] for pieces in real.pieces])[:-1]
    return [pieces @ own.T for pieces, own in zip(real.pieces, np.split(basis, edges, axis=1), strict=True)]


def size_of_background(count: int, set_by: str | None = None) -> Size:
    return Size(4 * count, set_by or option("count"))


@dataclass(frozen=True)
class BackgroundStep(SharedStep[Background]):
    """Draws of the statistic. Their count is no part of the key, since a smaller one gives the first of a larger.

    Attributes:
        config: of the larger model. It is tested `against` the smaller one's modes.
        noise: "gaussian", or "off-source" for that of the `recordings`, which count by their checksums.
        known: the draws that a folder has already, by the name of their array.
    """

    config: Config
    against: dict[str, Any]
    dataset: Dataset
    noise: str
    recordings: dict[str, str]
    count: Derived[int]
    known: Derived[Mapping[str, np.ndarray]]
    real: Derived[OffSource | None]
    statistic: Derived[Callable[[], Statistic]]

    @classmethod
    def of(cls, job: Job, configs: tuple[Config, Config], dataset: Dataset, count: int, noise: str) -> "BackgroundStep":
        """`configs` are of the smaller model and the larger."""
        against = configs[0].model.model_dump(include={"modes", "sinusoids"})
        recordings = dataset.checksums if noise == "off-source" else {}
        none = dict.fromkeys(("background", "foreground"), np.empty(0))
        statistic = partial(Statistic, job, configs, dataset)
        inputs = configs[1], against, dataset, noise, recordings
        return cls(*inputs, count=count, known=none, real=None, statistic=statistic)

    @property
    def seed(self) -> int:
        return self.config.seed

    def run_on(self, tasks: Tasks) -> Background:
        with tasks.stage("templates"):
            statistic = self.statistic()
        found = _measured(statistic, self.config, self.real, self.count, tasks, self.known)
        return replace(found, inputs={"key": self.key})

    def kept_in(self, folder: Path) -> Background | None:
        """The folder's, if it is this step's. It may have any number of draws."""
        kept = Background.kept_in(folder)
        return kept if kept and kept.inputs.get("key") == self.key else None


def measure_background(job: Job, step: BackgroundStep, folder: Path | None, overwrite: bool) -> Background:
    """Collective. A higher count adds to the draws that the folder has."""
    kept = job.pool.on_root(lambda: step.kept_in(folder)) if folder else None
    if folder and kept and kept.statistics["count"] != step.count:
        step = replace(step, known=kept.arrays)
        overwrite |= kept.statistics["count"] < step.count
    elif folder and kept and job.pool.on_root(lambda: ownership.is_due(folder)):
        return kept
    if step.noise == "off-source":
        step = replace(step, real=job.pool.on_root_abandonably(lambda: off_source(step.config, step.dataset)))

    def write(found: Background, path: Path) -> Background:
        return found.written(job.pool, path.parent)

    path = Background.path_in(folder) if folder else None
    return produce(job, step, size_of_background(step.count), path, overwrite, write)


def _measured(
    statistic: Statistic,
    config: Config,
    real: OffSource | None,
    count: int,
    tasks: Tasks,
    known: Mapping[str, np.ndarray],
) -> Background:
    smaller, larger = statistic.models
    basis = statistic.basis
    noise = _in_basis(real, basis) if real else None
    independent = real.independent if real else None
    with tasks.stage("background"):
        background = _drawn(statistic, statistic.signals[0], noise, count, tasks, known["background"])
    with tasks.stage("foreground"):
        count = min(count, _MOST_FOREGROUND)
        foreground = _drawn(statistic, statistic.signals[1], noise, count, tasks, known["foreground"])

    def difference(key: str) -> float:
        return larger.record.evidence[key] - smaller.record.evidence[key]

    observed, specs = float(statistic(statistic.event[None] @ basis.T)[0]), amplitude_specs(config.prior, config.model)
    found = BackgroundFindings(
        smaller=smaller.name,
        larger=larger.name,
        noise="off-source" if real else "gaussian",
        ln_bayes_factor=observed,
        alarms=count_false_alarms(observed, background, independent),
        ln_bayes_factor_whole_analysis=difference("ln_evidence_auxiliary"),
        ln_bayes_factor_own_prior=difference("ln_evidence"),
        stands_in=any(each.kind != "gaussian" or each.given("min", "max", "max_ratio") for each in specs.values()),
        amplitude_widths=dict(zip(specs, _widths(larger), strict=True)),
        statistic_error=float(np.linalg.norm([rule.error for rule in statistic.rules])),
        foreground=f"the posterior of {larger.name}" if statistic.injected is None else "the injected signal",
        detection=detection_chances(background, foreground, independent),
    )
    warnings = {each.code + each.subject: each for model in statistic.models for each in model.record.warnings}
    arrays = {"background": background, "foreground": foreground}
    return Background(found, arrays, [*warnings.values(), *found.warnings()], larger.record.config)


def _widths(model: FittedModel) -> list[float]:
    prior = model.ringdown.problem.amplitudes
    return prior.widths[:: 2 * prior.pairs_per_mode].tolist()
