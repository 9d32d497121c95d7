"""A forecast: the headline's analysis of one injection, at several SNRs and in many noises.

The noises' posteriors scatter round that of the bare signal, so they share their nodes, as an event's mocks do. Every
SNR has the same noises.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy.special import expit, logit

from firefly_mpi._util.streams import stream
from firefly_mpi.analyses import learnt_remnant
from firefly_mpi.analyses.census import Survey, always_tested, averaged, survey_of
from firefly_mpi.analyses.expectations import ModeSets
from firefly_mpi.analyses.merger_model import Alternative, Average, MergerModel, SetPosterior, without_failures
from firefly_mpi.analyses.posteriors import REMNANT
from firefly_mpi.config.settings import Config, is_recorded
from firefly_mpi.config.tables import Spectroscopy
from firefly_mpi.data.inputs import Inputs, read_inputs
from firefly_mpi.data.noise import Autocovariance
from firefly_mpi.data.preparation import check_heard, optimal_snr, prepare
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import InputError, option
from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import Signal
from firefly_mpi.findings.topics.forecast import OFTEN, SOMETIMES, USUALLY, Chance, ForecastFindings, Measurement, Row
from firefly_mpi.inference.priors import Theta
from firefly_mpi.inference.reduced_basis import ReducedBasis
from firefly_mpi.inference.samplers.families import Integrands, Nodes, Pilots, proposal_for
from firefly_mpi.inference.samplers.tempering import Draws
from firefly_mpi.likelihood.sweeps import Subsets
from firefly_mpi.models.priors import parameter_prior
from firefly_mpi.parallel.tasks import Tasks, chunks, joined
from firefly_mpi.physics.modes import FUNDAMENTAL, OVERTONE
from firefly_mpi.physics.parameters import FINAL_MASS, SOLAR_MASS
from firefly_mpi.results import ownership
from firefly_mpi.results.assessment import Forecast
from firefly_mpi.store.jobs import Job, Size
from firefly_mpi.store.steps import Derived, SharedStep, produce
from firefly_mpi.studies.spectroscopy.design import Design, has_usual_start

# Between samples, in masses. 440 of a spin of 0.99 then rings below the Nyquist frequency.
_STEP = 1.25
# Between the reference mass and the remnant's. 220 then still rings below the Nyquist frequency.
_MOST_MASS_FACTOR = 2
_NOISES_PER_TASK, _NOISES_FOR_WIDTHS, _NOISES_FOR_A_RUNG = 200, 24, 40
# Noise moves a posterior by its own width, so all lie where the bare signal's likelihood does to about half its power.
# That would lose a narrow peak beside a broad one, so the nodes serve all these powers. Placing them takes few calls.
_POWERS = np.array([0.3, 0.5, 0.8])
_CALLS = 10_000
_NODES_IN_A_SET, _MOST_SETS = 256, 8
# A dataset takes one set of nodes after another, until so many are effective. With the first, the log-odds of a mode
# err by about 0.1.
_FOR_A_CHANCE, _FOR_A_WIDTH, _FOR_A_BIAS = 20, 40, 250
# If the typical noise gets fewer, the shared nodes have failed, and the bare signal gives the widths.
_LEAST_FOR_A_WIDTH = 10
# A basis is made from so many nodes, and holds each mode to this error over the SNR.
_TRAINING_NODES, _TEMPLATE_ERROR = 48, 0.1
_SAMPLES = 4000
# Between two rows, the SNR at which a mode is usually found is sought on rungs at most this factor apart. No ringdown
# is usually found at the lowest.
_RUNG_FACTOR, _LOWEST_RUNG = 1.6, 5.0
# Roughly what a mode's prior takes from its log-odds. With that given back, their root grows in step with the SNR.
_COST_OF_A_MODE = 12.0


@dataclass(frozen=True)
class _Censuses:
    """By noise: ln B against noise alone, and by candidate the probability that the signal lacks it."""

    ln_evidence: np.ndarray
    lacking: np.ndarray

    @classmethod
    def of(cls, draws: Sequence[Draws]) -> "_Censuses":
        return cls(np.array([each.ln_evidence for each in draws]), np.array([d.shares @ d.details for d in draws]))

    @property
    def margins(self) -> np.ndarray:
        """By noise and candidate: how far its log-odds, and the ringdown's ln B, pass what it takes to be found."""
        of_modes = -logit(np.clip(self.lacking, 1e-30, 1 - 1e-6)) - logit(deciding.FOUND_PROBABILITY)
        return np.minimum(of_modes, self.ln_evidence[:, None] - deciding.FOUND_LN_BAYES_FACTOR)

    @property
    def shares(self) -> np.ndarray:
        """By candidate: of the noises in which it is needed."""
        return np.mean(self.margins >= 0, axis=0)


@dataclass(frozen=True)
class _Intervals:
    """By parameter: the typical `widths`, and the bare signal's 5%, 50% and 95% `quantiles`.

    The `censuses` of a Kerr test are those of its noises, with the mode free.
    """

    widths: np.ndarray
    quantiles: np.ndarray
    censuses: _Censuses

    @classmethod
    def of(cls, samples: Sequence[Theta], names: Sequence[str], censuses: Sequence[Draws] = ()) -> "_Intervals":
        """The bare signal's samples are first. They give the widths too, if there are no others."""
        by_name = [[np.quantile(each[name], [0.05, 0.5, 0.95]) for name in names] for each in samples]
        bare, *noisy = np.reshape(by_name, (len(samples), len(names), 3))
        return cls(np.median(np.ptp(noisy or [bare], axis=-1), axis=0), bare, _Censuses.of(censuses))


@dataclass(frozen=True)
class _Source:
    """The injection at one SNR. `bare` has no noise, and is at the start of `config`."""

    config: Config
    bare: Dataset
    snr_analysed: float

    @cached_property
    def survey(self) -> Survey:
        return survey_of(self.config, self.bare, self.config.model.modes)

    @cached_property
    def sets(self) -> ModeSets:
        return ModeSets.of(self.survey.model.candidates, self.survey.model.modes)

    @property
    def labels(self) -> list[str]:
        return [mode.label for mode in self.survey.model.candidates]

    def censuses(self, numbers: Sequence[int], rng: np.random.Generator) -> _Censuses:
        return _Censuses.of(self._draws(self.survey.model, self.sets, dict.fromkeys(numbers, _FOR_A_CHANCE), rng))

    def _draws(
        self, model: MergerModel, sets: ModeSets, wanted: Mapping[int | None, int], rng: np.random.Generator
    ) -> list[Draws]:
        """`wanted` has the effective nodes by noise, or None for none. The details are those of `_Censuses.lacking`."""
        subsets = Subsets(sets.members, model.free_modes, model.terms)
        lacks = np.array([[label not in own for label in self.labels] for own in sets.labels], np.float32)

        def of_the_bare(cube: np.ndarray) -> np.ndarray:
            ln_likelihoods, by_set = subsets.mixed(*model.overlaps(cube), sets.ln_prior)
            return _POWERS * without_failures(ln_likelihoods + model.theta(cube)[1], by_set)[0][:, None]

        proposal = proposal_for(of_the_bare, model.ndim, _CALLS, rng, Pilots())
        rules = [Nodes.of(proposal, _NODES_IN_A_SET, rng) for _ in range(_MOST_SETS)]
        bases = self._bases(model.exponents(rng.permutation(rules[0].cube)[:_TRAINING_NODES]))
        data = np.hstack([self.whitened(name, list(wanted)) @ basis.rows.T for name, basis in bases.items()])

        def integrands(cube: np.ndarray, rows: Sequence[int]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
            ln_weights = model.theta(cube)[1]
            templates = model.templates(cube, list(bases.values()))
            for ln_likelihoods, by_set in subsets.mixed_for_each(templates, data[list(rows)], sets.ln_prior):
                ln_likelihoods, by_set = without_failures(ln_likelihoods + ln_weights, by_set)
                yield ln_likelihoods, by_set @ lacks

        return _draws_on(rules, integrands, list(wanted.values()))

    def whitened(self, name: str, numbers: Sequence[int | None]) -> np.ndarray:
        """One detector's data, by noise and sample."""
        assert self.config.injection
        segment = self.bare.segments[name]
        noises = np.zeros((len(numbers), len(segment.strain)))
        for noise, number in zip(noises, numbers, strict=True):
            if number is not None:
                stream(self.config.seed, f"forecast's noise in {name}", number).standard_normal(out=noise)
        return segment.whitener.whiten(segment.strain) + (self.config.injection.noise_scale or 1.0) * noises

    def _bases(self, exponents: np.ndarray) -> dict[str, ReducedBasis]:
        exponents = exponents[np.isfinite(exponents)]
        errors = np.full(len(exponents), _TEMPLATE_ERROR / max(self.snr_analysed, 1))
        return {
            name: ReducedBasis.of(each.whitener, each.interval * np.arange(len(each.strain)), exponents, errors)
            for name, each in self.bare.segments.items()
        }

    def by_modes(
        self, model: MergerModel, sets: ModeSets, names: Sequence[str], count: int, rng: np.random.Generator
    ) -> _Intervals:
        """In `count` noises, as the headline has them: averaged over these `sets`, and over a merger's rise."""
        rising = model.rising()

        def average(merger: Draws, own: Draws) -> Average:
            plain = Alternative(SetPosterior(model, own), own.shares, own.ln_evidence)
            return averaged(SetPosterior(rising, merger), plain)

        censuses: list[Draws] = []
        if count:
            wanted: dict[int | None, int] = {None: _FOR_A_BIAS, **dict.fromkeys(range(count), _FOR_A_WIDTH)}
            mergers = self._draws(rising, ModeSets.just(rising.modes[: rising.free_modes]), wanted, rng)
            bare, *censuses = self._draws(model, sets, wanted, rng)
            averages = list(map(average, mergers, [bare, *censuses]))
        if not count or np.median([each.effective_size for each in averages]) < _LEAST_FOR_A_WIDTH:
            merger = SetPosterior.of_all_modes(rising, _FOR_A_BIAS, rng)
            own = SetPosterior.of(model, sets.members, sets.ln_prior, _FOR_A_BIAS, rng)
            averages = [average(merger.draws, own.draws)]
        return _Intervals.of([each.samples(_SAMPLES, rng) for each in averages], names, censuses)

    def remnant(self, names: Sequence[str], count: int, rng: np.random.Generator) -> _Intervals:
        """By the learnt prior if that suits the signal. Each noise would cost it a whole fit, so it gets none."""
        survey, sets = self.survey, self.sets
        if survey.learnt:
            census = SetPosterior.of(survey.model, sets.members, sets.ln_prior, _FOR_A_CHANCE, rng)
            if deciding.is_like_a_merger(survey.against_a_merger(Signal(census.draws.ln_evidence, self.snr_analysed))):
                return _Intervals.of([survey.learnt.samples()], names)
        return self.by_modes(survey.model, sets.among(sets.holding(OVERTONE)), names, count, rng)


def _draws_on(rules: Sequence[Nodes], integrands: Integrands, wanted: Sequence[int]) -> list[Draws]:
    """Each integrand's, on as many of the `rules` as give the effective nodes that it wants. Each rule is whole."""
    found: dict[int, Draws] = {}
    active = list(range(len(wanted)))
    for used, nodes in enumerate(rules, 1):
        every = joined(rules[:used])
        for number, own in zip(active, integrands(nodes.cube, active), strict=True):
            if before := found.get(number):
                own = np.concatenate([before.ln_likelihoods, own[0]]), np.concatenate([before.details, own[1]])
            found[number] = Draws(every.cube, every.ln_weights - math.log(used), *own)
        if not (active := [number for number in active if found[number].effective_size < wanted[number]]):
            break
    return list(found.values())


@dataclass(frozen=True)
class ForecastStep(SharedStep[Forecast]):
    """`dataset` is the bare signal in the segment of `config`, which is where the SNRs count.

    `start` and `deviation` are those of the [spectroscopy] table.
    """

    config: Config
    dataset: Dataset
    snrs: list[float]
    count: int
    start: float | None
    deviation: float
    read: Derived[Inputs]

    @classmethod
    def of(cls, given: Config, snrs: Sequence[float], count: int) -> "ForecastStep":
        """It reads the noise and the simulation, and refuses a source that cannot be heard."""
        if given.injection is None or is_recorded(given):
            raise InputError(
                "a forecast needs an [injection], and noise curves in place of strain. `firefly-mpi init et` writes "
                "a configuration to start from."
            )
        if given.segment.reference_mass is None or not given.model.modes or given.model.components:
            raise InputError(
                "a forecast is of the census, so give Kerr modes as model.modes, and segment.reference_mass."
            )
        inputs = read_inputs([given])
        check_heard(given, inputs, {})
        config = given.replace(_sampling(given, inputs) | {"injection.noise": "zero"})
        dataset = prepare(config, inputs)
        optimal_snr(dataset)
        _check_remnant(config, dataset.truth)
        options = config.spectroscopy or Spectroscopy()
        start = None if has_usual_start(config) else Design.of(config).start
        return cls(config, dataset, sorted(set(snrs)), count, start, options.deviation, inputs)

    @property
    def seed(self) -> int:
        return self.config.seed

    @cached_property
    def _design(self) -> Design:
        return Design.of(self.config)

    @cached_property
    def _at_starts(self) -> dict[float, tuple[Config, Dataset]]:
        return {}

    def _at_start(self, start: float) -> tuple[Config, Dataset]:
        if start not in self._at_starts:
            config = self._design.config.replace({"segment.start": start})
            self._at_starts[start] = config, prepare(config, self.read)
        return self._at_starts[start]

    def _factor(self, snr: float) -> float:
        return snr / optimal_snr(self.dataset)

    def _source(self, snr: float) -> _Source:
        """A start that is left to us follows the SNR, as an event's does."""
        factor = self._factor(snr)
        config, dataset = self._at_start(self._design.start)
        if self.start is None:
            later = deciding.usual_start(factor * optimal_snr(dataset))
            config, dataset = self._at_start(self._design.start / deciding.USUAL_START * later)
        segments = {name: replace(own, strain=factor * own.strain) for name, own in dataset.segments.items()}
        return _Source(config, replace(dataset, segments=segments), factor * optimal_snr(dataset))

    def run_on(self, tasks: Tasks) -> Forecast:
        with tasks.stage("census"):
            sources = list(map(self._source, self.snrs))
            censuses = _censuses_of(sources, self.count, tasks)
        with tasks.stage("widths"):
            intervals = self._intervals(sources, censuses, tasks)
        rows = [self._row(*each) for each in zip(self.snrs, sources, censuses, intervals, strict=True)]
        with tasks.stage("thresholds"):
            needed = self._snr_needed(rows, censuses, tasks)
        assert self.config.injection
        found = ForecastFindings(
            rows=rows,
            snr_needed=needed,
            injected_modes=[label for label in self.config.injection.modes if label in needed],
            sample_rate=float(f"{1 / next(iter(self.dataset.segments.values())).interval:.6g}"),
            noises=self.count,
        )
        return Forecast(found, {}, list(self.dataset.warnings), self.config.to_dict(), inputs={"key": self.key})

    def _names(self, source: _Source, label: str) -> list[str]:
        if label == FUNDAMENTAL:
            return [name for name in REMNANT if name in source.survey.model.prior.free]
        return list(self._design.deviation_priors(label))

    def _intervals(
        self, sources: list[_Source], censuses: list[_Censuses], tasks: Tasks
    ) -> list[dict[str, _Intervals]]:
        """Collective. By row, and by the labels of `_tested`."""
        asked = [(row, label) for row, source in enumerate(sources) for label in _tested(source, censuses[row])]
        count = min(self.count, _NOISES_FOR_WIDTHS)

        def work(index: int, rng: np.random.Generator) -> _Intervals:
            row, label = asked[index]
            source = sources[row]
            if label == FUNDAMENTAL:
                return source.remnant(self._names(source, label), count, rng)
            model = source.survey.model.with_free(self._design.deviation_priors(label))
            # The deviations of a mode that is hardly ever found are near their prior, whatever the noise.
            is_seen = censuses[row].shares[source.labels.index(label)] >= SOMETIMES
            return source.by_modes(model, source.sets, self._names(source, label), count if is_seen else 0, rng)

        found: list[dict[str, _Intervals]] = [{} for _ in sources]
        for (row, label), answer in zip(asked, tasks.map(work, _Intervals, len(asked)), strict=True):
            found[row][label] = answer
        return found

    def _measurements(self, source: _Source, label: str, own: _Intervals) -> Iterator[tuple[str, Measurement]]:
        by_name = zip(self._names(source, label), own.widths.tolist(), own.quantiles.tolist(), strict=True)
        for name, width, (low, median, high) in by_name:
            truth = source.bare.truth.get(name, None if label == FUNDAMENTAL else 0.0)
            if truth is None:
                yield name, Measurement(width, None, is_biased=False)
            else:
                yield name, Measurement(width, median - truth, is_biased=not low <= truth <= high)

    def _row(self, snr: float, source: _Source, census: _Censuses, intervals: Mapping[str, _Intervals]) -> Row:
        injection, model = self.config.injection, source.survey.model
        assert injection
        tests = {label: own.censuses for label, own in intervals.items() if label != FUNDAMENTAL}
        tests = {label: own for label, own in tests.items() if len(own.ln_evidence)}
        chances = _without_rivals(source.labels, census, tests)
        parameters = dict(each for label, own in intervals.items() for each in self._measurements(source, label, own))
        is_too_loud = source.snr_analysed > deciding.snr_limit(model.start_in_masses)
        factor = self._factor(snr)
        return Row(
            snr=snr,
            distance=injection.distance and injection.distance / factor,
            amplitude=factor * injection.oscillations[0].amplitude if injection.oscillations else None,
            start_mass=float(f"{model.start_in_masses:.6g}"),
            snr_analysed=source.snr_analysed,
            is_early=is_too_loud and learnt_remnant.is_merger(self.config),
            modes={label: Chance.of(chance, self.count) for label, chance in chances.items()},
            parameters=parameters,
        )

    def _snr_needed(self, rows: list[Row], censuses: list[_Censuses], tasks: Tasks) -> dict[str, float | None]:
        """Collective. It lies below the first row that reaches it, so rungs are put in there."""
        labels = list(rows[0].modes)
        firsts: dict[str, int | None] = {}
        for label in labels:
            usually_found = (at for at, row in enumerate(rows) if row.modes[label].chance >= USUALLY)
            firsts[label] = next(usually_found, None)
        ends = [min(_LOWEST_RUNG, self.snrs[0] / _RUNG_FACTOR), *self.snrs]
        ladders = {at: _rungs(ends[at], ends[at + 1]) for at in firsts.values() if at is not None}
        margins = {snr: each.margins for snr, each in zip(self.snrs, censuses, strict=True)}
        rungs = sorted({snr for ladder in ladders.values() for snr in ladder} - margins.keys())
        of_rungs = _censuses_of(list(map(self._source, rungs)), min(self.count, _NOISES_FOR_A_RUNG), tasks)
        margins |= {snr: each.margins for snr, each in zip(rungs, of_rungs, strict=True)}
        needed: dict[str, float | None] = dict.fromkeys(labels)
        for column, label in enumerate(labels):
            if (at := firsts[label]) is not None:
                usual = [float(np.quantile(margins[snr][:, column], 1 - USUALLY)) for snr in ladders[at]]
                needed[label] = _crossing(ladders[at], usual)
        return needed


def _sampling(config: Config, inputs: Inputs) -> dict[str, object]:
    """Our own rate and first sample, so that nothing depends on the user's. An ACF holds for its own rate alone."""
    assert config.injection and config.segment.reference_mass
    changes: dict[str, object] = {"segment.align": "centred"}
    if any(isinstance(each.noise, Autocovariance) for each in inputs.detectors.values()):
        return changes
    mass = min(config.segment.reference_mass, config.injection.final_mass or math.inf)
    rate = max([1 / (_STEP * mass * SOLAR_MASS), *(4 * each.frequency for each in config.injection.sinusoids)])
    changes["conditioning.sample_rate"] = float(f"{rate:.3g}")
    return changes | {f"data.{name}.sample_rate": None for name in config.data}


def _check_remnant(config: Config, truth: Mapping[str, float]) -> None:
    """A wrong reference mass would set the wrong rate and start, and a prior's edge would pass for precision."""
    mass = truth.get(FINAL_MASS.name)
    reference = config.segment.reference_mass
    if mass and reference and not 1 / _MOST_MASS_FACTOR <= reference / mass <= _MOST_MASS_FACTOR:
        raise InputError(
            f"segment.reference_mass: it is {reference:g}, but the injection's remnant has {mass:.4g} solar masses in "
            "the detector frame. A forecast's rate and start follow it, so give about that mass."
        )
    for name, distribution in parameter_prior(config).free.items():
        low, high = distribution.support()
        if name in REMNANT and name in truth and not low <= truth[name] <= high:
            raise InputError(
                f"prior.{name}: it runs from {low:g} to {high:g}, which leaves out the injection's {truth[name]:.4g}. "
                "The widths would be those of its edge, so widen it."
            )


def _censuses_of(sources: Sequence[_Source], count: int, tasks: Tasks) -> list[_Censuses]:
    """Collective. By source, in the first `count` noises."""
    parts = [range(count)[part] for part in chunks(count, _NOISES_PER_TASK)]
    pieces = [(source, part) for source in sources for part in parts]

    def work(index: int, rng: np.random.Generator) -> _Censuses:
        source, numbers = pieces[index]
        return source.censuses(numbers, rng)

    done = tasks.map(work, _Censuses, len(pieces))
    return [joined(done[own]) for own in chunks(len(done), len(parts))]


def _tested(source: _Source, census: _Censuses) -> list[str]:
    """220 stands for the remnant, and any other mode for its Kerr test. Both need a ringdown that is often found."""
    is_often = dict(zip(source.labels, census.shares >= OFTEN, strict=True))
    if not is_often[FUNDAMENTAL]:
        return []
    return [label for label in source.labels if is_often[label] or label in always_tested(source.config)]


def _without_rivals(labels: list[str], census: _Censuses, tests: Mapping[str, _Censuses]) -> dict[str, float]:
    """A mode is not found if another's deviation can stand for it. The noises with `tests` tell how often."""
    is_needed = census.margins >= 0
    count = min((len(each.ln_evidence) for each in tests.values()), default=0)
    is_kept = is_needed[:count].copy()
    for label, free in tests.items():
        deviates = expit(free.ln_evidence - census.ln_evidence[:count])[:, None]
        lacking = deviates * free.lacking + (1 - deviates) * census.lacking[:count]
        is_kept &= (1 - lacking >= deciding.HINT_PROBABILITY) | (np.array(labels) == label)
    tried = is_needed[:count].sum(axis=0)
    lost = (tried - is_kept.sum(axis=0)) / np.maximum(tried, 1)
    return dict(zip(labels, (census.shares * (1 - lost)).tolist(), strict=True))


def _rungs(low: float, high: float) -> list[float]:
    """With both ends."""
    steps = math.ceil(math.log(high / low) / math.log(_RUNG_FACTOR) - 1e-9)
    return [low, *np.geomspace(low, high, steps + 1)[1:-1].tolist(), high]


def _crossing(snrs: Sequence[float], margins: Sequence[float]) -> float:
    """The SNR at which the margin last rises through zero. If it never does, the last SNR is known to be enough."""
    roots = np.sqrt(np.maximum(np.array(margins) + _COST_OF_A_MODE, 0))
    for at in range(len(snrs) - 2, -1, -1):
        if margins[at] < 0 <= margins[at + 1]:
            return float(np.interp(math.sqrt(_COST_OF_A_MODE), roots[at : at + 2], snrs[at : at + 2]))
    return snrs[-1]


_MOST_SNR, _LEAST_NOISES, _MOST_NOISES = 5000, 10, 100_000


def make_forecast(
    job: Job, config: Config, snrs: Sequence[float], count: int, folder: Path | None, overwrite: bool
) -> Forecast:
    """Collective."""
    if not snrs or not all(0 < snr <= _MOST_SNR for snr in snrs):
        given = ", ".join(f"{snr:g}" for snr in snrs) or "none"
        raise InputError(f"{option('snr')}: give SNRs above 0 and up to {_MOST_SNR}, such as 15,60; not {given}.")
    if not _LEAST_NOISES <= count <= _MOST_NOISES:
        raise InputError(f"{option('count')}: give {_LEAST_NOISES} to {_MOST_NOISES} noises, not {count}.")
    step = job.pool.on_root_abandonably(lambda: ForecastStep.of(config, snrs, count))
    if folder and job.pool.on_root(lambda: ownership.is_due(folder)):
        kept = job.pool.on_root(lambda: Forecast.kept_in(folder))
        if kept and kept.inputs.get("key") == step.key:
            return kept
    path = Forecast.path_in(folder) if folder else None
    size = Size(100 * count * len(snrs), option("count"))
    return produce(job, step, size, path, overwrite, lambda found, path: found.written(job.pool, path.parent))
