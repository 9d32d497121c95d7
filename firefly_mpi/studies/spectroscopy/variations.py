"""The stages that vary an event's analysis: over its starts, other settings, and samples of the IMR posterior."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.analyses.census import as_measured, is_merger, survey_of
from firefly_mpi.analyses.merger_model import MergerModel
from firefly_mpi.analyses.posteriors import Samples, remnant_of
from firefly_mpi.analyses.sweeping import Neighbourhood, peak_band
from firefly_mpi.config.settings import Config, response_of, source_angles
from firefly_mpi.data.readers.imr import (
    ImrPosterior,
    arrival_times,
    best_timed,
    is_quick,
    peak_offset,
    typical_peak_offset,
)
from firefly_mpi.data.segments import Dataset
from firefly_mpi.data.shifting import Shift, Tails
from firefly_mpi.findings.records import CensusAtStart, CensusSweep, Headline, Pooled, Remnant, Variation
from firefly_mpi.physics.parameters import SOLAR_MASS
from firefly_mpi.results.assessment import VARIATIONS
from firefly_mpi.results.study import StudyRecord
from firefly_mpi.store.steps import Derived, Step, Store
from firefly_mpi.studies.findings import MemberResult
from firefly_mpi.studies.kinds import kind_named
from firefly_mpi.studies.spectroscopy import conclusions
from firefly_mpi.studies.spectroscopy.design import Design, Setting
from firefly_mpi.studies.spectroscopy.folder import EventInputs
from firefly_mpi.studies.spectroscopy.stages import Stages

# Unless the user gives a number: how many samples the remnant is pooled over, and how many of them get fits too.
_POOLED, _FITTED = 200, 8


@dataclass(frozen=True)
class Pooling:
    """`rows` are of the `posterior`. The first `fitted` of them are fitted under the user's own priors."""

    design: Design
    posterior: ImrPosterior
    rows: list[int]
    fitted: int

    @classmethod
    def of(cls, design: Design, posterior: ImrPosterior | None) -> "Pooling | None":
        given, seed = design.options.pooled, design.config.seed
        if given == 0 or posterior is None or not posterior.has("time") or len(posterior) < max(given or 0, 2):
            return None
        fitted = min(given or _FITTED, len(posterior))
        rows = stream(seed, "pooled").choice(len(posterior), fitted, replace=False)
        others = stream(seed, "pooled further").permutation(np.setdiff1d(np.arange(len(posterior)), rows))
        return cls(design, posterior, [*rows.tolist(), *others[: (given or _POOLED) - fitted].tolist()], fitted)

    @cached_property
    def _angles(self) -> list[str]:
        config = self.design.config
        return [name for name in source_angles(config) if self.posterior.has(name) and name not in config.prior]

    @cached_property
    def _lateness(self) -> np.ndarray:
        """By sample: how many seconds after the reference time its stored time is.

        Where the time is the user's or the strain's, the samples keep only their scatter round it. That is taken in the
        detector that times it best, since a time at the geocentre belongs to one place on the sky.
        """
        config = self.design.config
        origin = config.segment.reference_detector
        if self._has_own_time:
            return arrival_times(self.posterior, origin) - config.segment.reference_time
        on_sky = [name for name, each in config.data.items() if each.response_kind.placing]
        detector = best_timed(self.posterior, on_sky)
        arrivals = arrival_times(self.posterior, detector)
        scatter = arrivals - np.median(arrivals)
        if detector is None:
            return scatter
        response, angles = response_of(config, detector), source_angles(config)
        sampled = {name: self.posterior.columns[name] for name in self._angles}
        return scatter + response.delay(angles) - response.delay(angles | sampled)

    @property
    def _has_own_time(self) -> bool:
        imr = self.design.config.imr
        return imr is not None and "segment.reference_time" in (imr.chosen or {})

    @cached_property
    def _typical_offset(self) -> float:
        return typical_peak_offset(self.posterior, self._approximant)

    @property
    def _approximant(self) -> str | None:
        imr = self.design.config.imr
        return imr.approximant if imr and self._has_own_time else None

    def shift(self, row: int) -> Shift:
        approximant = self._approximant
        offset = peak_offset(self.posterior, row, approximant) if is_quick(approximant) else self._typical_offset
        angles = {name: float(self.posterior.columns[name][row]) for name in self._angles}
        return Shift(float(self._lateness[row] + offset), angles)

    def setting(self, row: int, shift: Shift) -> Setting:
        changes = {f"source.{name}": angle for name, angle in shift.angles.items()}
        changes["segment.start"] = self.design.start + shift.seconds / self.design.config.segment.seconds(1)
        return Setting(f"sample_{row + 1}", f"row {self.posterior.rows[row]}", changes)


# In masses: the starts of the census, and how far apart those may lie that share their draws.
_EARLIEST, _LATEST, _WINDOW = -5.0, 20.0, 5.0
_POOLED_AT_A_TIME = 50
# Of the pooled remnant; and of that at one sample of the IMR posterior, if it is to be quoted.
_POOLED_SAMPLES, _QUOTED_SAMPLES, _QUOTED_EFFECTIVE_DRAWS = 8000, 4000, 300


@dataclass(frozen=True)
class PooledRemnants:
    """`quoted` has the remnant at each of the first shifts, or nothing where the data do not reach."""

    together: Samples
    count: int
    quoted: list[Samples]


@dataclass(frozen=True)
class Sweeps:
    """`config` and `dataset` are the headline's. The methods are collective."""

    config: Config
    dataset: Dataset
    store: Derived[Store]

    @cached_property
    def model(self) -> MergerModel:
        return MergerModel.of(self.config, self.dataset, self.config.model.modes)

    @property
    def _one_mass(self) -> float:
        """In seconds."""
        assert self.config.segment.reference_mass
        return self.config.segment.reference_mass * SOLAR_MASS

    @property
    def _step(self) -> float:
        return min(each.interval for each in self.dataset.segments.values())

    def _tails(self, shifts: Sequence[Shift]) -> Tails:
        return self.store.job.pool.on_root_abandonably(lambda: Tails.of(self.config, self.dataset, shifts))

    def census(self, most_starts: int, peak_errors: np.ndarray | None) -> CensusSweep:
        """`peak_errors` are samples of how many seconds later the peak may be."""
        later = None if peak_errors is None else peak_errors / self._one_mass
        shifts = self._starts(most_starts, later)
        tails = self._tails(shifts)
        shifts = [each for each in shifts if tails.firsts(each)]
        span = (shifts[-1].seconds - shifts[0].seconds) / self._one_mass
        windows = np.array_split(np.arange(len(shifts)), np.clip(round(span / _WINDOW), 1, len(shifts)))
        groups = [[shifts[each] for each in window] for window in windows]
        steps = [_CensusOfWindow(self, number, group, tails.counts, tails) for number, group in enumerate(groups)]
        starts = [start for window in self.store.all(steps) for start in window]
        if later is None:
            return CensusSweep(starts, None)
        return CensusSweep(starts, peak_band(starts, self.model.start_in_masses + later, self._step / self._one_mass))

    def _starts(self, most: int, later: np.ndarray | None) -> list[Shift]:
        """A whole number of samples from the headline's. An injection of modes has nothing before its own start."""
        headline = self.model.start_in_masses
        earliest, latest = min(_EARLIEST - headline, 0), max(_LATEST - headline, 0)
        if later is not None:
            low, high = np.quantile(later, [0.05, 0.95]).tolist()
            earliest, latest = min(earliest, low), max(latest, high)
        if not is_merger(self.config):
            assert self.config.injection and self.config.injection.start is not None
            injected = self.config.segment.seconds(self.config.injection.start) / self._one_mass
            earliest = min(max(earliest, injected - headline), 0)
        step = self._step
        rounding = math.floor if is_merger(self.config) else math.ceil
        steps = range(rounding(earliest * self._one_mass / step), math.ceil(latest * self._one_mass / step) + 1)
        stride = math.ceil(len(steps) / most)
        return [Shift(number * step, {}) for number in steps if number % stride == 0]

    def pooled(self, shifts: Sequence[Shift], quoted: int) -> PooledRemnants:
        """With equal weights: the samples' evidences are of different data, and so cannot weigh them."""
        tails = self._tails(shifts)
        firsts = {number: found for number, shift in enumerate(shifts) if (found := tails.firsts(shift))}
        if not firsts:
            return PooledRemnants({}, 0, [{}] * quoted)
        share = min(math.ceil(_POOLED_SAMPLES / len(firsts)), _QUOTED_SAMPLES)
        in_order = sorted(firsts, key=lambda number: sum(firsts[number]))
        groups = [each.tolist() for each in np.array_split(in_order, math.ceil(len(in_order) / _POOLED_AT_A_TIME))]
        steps: list[_RemnantsOfGroup] = []
        for group in groups:
            counts = [_QUOTED_SAMPLES if number < quoted else share for number in group]
            effective = [_QUOTED_EFFECTIVE_DRAWS if number < quoted else 0 for number in group]
            own = [shifts[number] for number in group]
            steps.append(_RemnantsOfGroup(self, len(steps), own, tails.counts, tails, effective, counts))
        remnants: dict[int, Samples] = {}
        for group, answer in zip(groups, self.store.all(steps), strict=True):
            remnants |= zip(group, answer, strict=True)
        names = remnants[in_order[0]]
        together = {name: np.concatenate([remnants[number][name][:share] for number in firsts]) for name in names}
        return PooledRemnants(together, len(firsts), [remnants.get(number, {}) for number in range(quoted)])


@dataclass(frozen=True)
class _Neighbours:
    """Some `shifts` that share their draws. They have this `number` among others, whose `tails` have these lengths."""

    of: Sweeps
    number: int
    shifts: list[Shift]
    lengths: list[int]
    tails: Derived[Tails]

    @property
    def neighbourhood(self) -> Neighbourhood:
        return Neighbourhood(self.of.model, self.tails, self.shifts)

    def stream(self, purpose: str) -> np.random.Generator:
        return stream(self.of.config.seed, f"{purpose} {self.number}")


@dataclass(frozen=True)
class _CensusOfWindow(_Neighbours, Step[list[CensusAtStart]]):
    def run(self) -> list[CensusAtStart]:
        return self.neighbourhood.census(self.stream("sweep"))


@dataclass(frozen=True)
class _RemnantsOfGroup(_Neighbours, Step[list[Samples]]):
    """Each shift gets so many `effective` draws, and so many samples."""

    effective: list[int]
    counts: list[int]

    def run(self) -> list[Samples]:
        return [*self.neighbourhood.remnants(self.effective, self.counts, self.stream("pooled remnants"))]


@dataclass(frozen=True)
class Varied:
    """`pooled_samples` are those of the `pooled` remnant."""

    study: StudyRecord
    robustness: list[Variation]
    pooled: Pooled | None
    pooled_samples: Samples


@dataclass(frozen=True)
class _RemnantStep(Step[Remnant]):
    """By the headline's own model, on the data of one member. `time_error` is that of the peak, in seconds."""

    member: MemberResult
    further_modes: list[str]
    time_error: float | None
    is_learnt: bool
    headline: Derived[Headline]

    def run(self) -> Remnant:
        fit = self.member.fit()
        assert fit.dataset
        survey = survey_of(fit.config, fit.dataset, self.further_modes, self.time_error)
        survey = as_measured(survey, self.headline.measured)
        return remnant_of(survey.remnant_samples(), survey.remnant_marginals)


@dataclass(frozen=True)
class VariationStage:
    """Its methods are collective."""

    stages: Stages
    inputs: EventInputs
    headline: Headline

    def varied(self, best: list[str], followed: Sequence[str]) -> Varied:
        """Each variation has a fit of the `best` modes, and ln B for those that are `followed`."""
        design = self.stages.design
        judged_in = {label: design.judged_in(label) for label in followed}
        sets = [best, *judged_in.values(), *map(design.judged_against, followed)]
        settings = [Setting("reference", "as analysed", {}), *design.robustness(self.inputs.dataset)]
        samples, of_pool = self._pooled()
        members = [member for each in (*settings, *samples) for member in design.members(each, sets)]
        study = self.stages.study(kind_named("variations").plan(design.config, members), VARIATIONS)
        survey = survey_of(design.config, self.inputs.dataset, design.further_modes, self._time_error)
        priors = as_measured(survey, self.headline.measured).remnant_marginals
        with self.stages.store.job.progress.stage("remnants"):
            if self.headline.is_remnant_learnt:
                remnants = self._remnants(study, [*settings, *samples])
            else:
                remnants = [*self._remnants(study, settings), *(remnant_of(each, priors) for each in of_pool.quoted)]
        variations = [
            conclusions.variation(study, each.name, each.description, "+".join(best), judged_in, remnant)
            for each, remnant in zip([*settings, *samples], remnants, strict=True)
        ]
        of_samples = variations[len(settings) :]
        pooled = None
        if not all(each.failed for each in of_samples):
            pooled = Pooled(of_samples, remnant_of(of_pool.together, priors), of_pool.count)
        return Varied(study, variations[: len(settings)], pooled, of_pool.together)

    @property
    def _time_error(self) -> float | None:
        return conclusions.time_error(self.stages.design.config, self.inputs.imr)

    def _pooled(self) -> tuple[list[Setting], PooledRemnants]:
        """The samples of the IMR posterior that get fits, and the remnant over all."""
        design, store, headline = self.stages.design, self.stages.store, self.headline
        pooling = Pooling.of(design, self.inputs.imr)
        if pooling is None:
            return [], PooledRemnants({}, 0, [])
        fitted = pooling.rows[: pooling.fitted]
        with store.job.progress.stage("pooling"):
            is_swept = headline.is_confirmed and not headline.is_remnant_learnt
            shifts = store.job.pool.map(pooling.shift, pooling.rows if is_swept else fitted)
            settings = list(map(pooling.setting, fitted, shifts))
            if not headline.is_confirmed:
                return settings, PooledRemnants({}, len(fitted), [{}] * len(fitted))
            if headline.is_remnant_learnt:  # That is integrated over the peak's time already, and needs no sky.
                return settings, PooledRemnants(headline.measured.samples, len(pooling.rows), [])
            return settings, Sweeps(design.config, self.inputs.dataset, store=store).pooled(shifts, len(fitted))

    def _remnants(self, study: StudyRecord, settings: list[Setting]) -> list[Remnant]:
        headline = self.headline
        found: dict[str, Remnant] = {}
        steps = {}
        for setting in settings:
            rows = [row for row in study.rows if row["variation"] == setting.name]
            if not headline.is_confirmed or any(row["status"] != "done" for row in rows):
                found[setting.name] = {}
            elif all(key.startswith("prior.amp_") for key in setting.changes):  # That model has sizes of its own.
                found[setting.name] = headline.measured.remnant
            else:
                inputs = MemberResult.of(study, rows[0]), self.stages.design.further_modes, self._time_error
                steps[setting.name] = _RemnantStep(*inputs, headline.is_remnant_learnt, headline=headline)
        found |= zip(steps, self.stages.store.all(list(steps.values())), strict=True)
        return [found[setting.name] for setting in settings]
