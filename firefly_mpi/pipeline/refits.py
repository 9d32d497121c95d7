"""Further analyses of the data that a result holds, under related models and priors."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from firefly_mpi._util.streams import stream
from firefly_mpi.config.settings import Config
from firefly_mpi.config.variants import Changes, quickest
from firefly_mpi.data.segments import Dataset
from firefly_mpi.errors import Caution
from firefly_mpi.inference.problem import Problem
from firefly_mpi.inference.tails import Density, amplitude_density
from firefly_mpi.models.priors import check_log_density
from firefly_mpi.pipeline.analysis import analyse
from firefly_mpi.pipeline.building import build
from firefly_mpi.results.record import Record
from firefly_mpi.store.jobs import Job

_SAMPLES, _PROBES = 2000, 2000
# An evidence whose error is more tolerances than this, as from the paper's algorithm, is measured again.
_MOST_ERROR = 1.2
_UNCONVERGED = ("refinement-unconverged", "quadrature-unconverged", "weights-error", "prior-tail")
# A density from Python may be normalised for one set of modes only.
_SPOIL_EVIDENCE = (*_UNCONVERGED, "density-unnormalised")


@dataclass(frozen=True)
class Fit:
    """The evidence and samples of one model. With no `dataset`, as from a study's file alone, it cannot be refitted.

    `warnings` gathers the warnings about the computation of every fit that descends from this one.
    """

    config: Config
    ln_evidence: float
    error: float
    ln_noise_evidence: float
    samples: Mapping[str, np.ndarray]
    dataset: Dataset | None
    warnings: list[Caution] = field(default_factory=list)

    @classmethod
    def of(cls, record: Record) -> "Fit":
        evidence = [record.evidence[key] for key in ("ln_evidence", "ln_evidence_error", "ln_noise_evidence")]
        samples = record.posterior | record.derived
        dataset = replace(record.dataset, unfiltered={})
        config = record.python_priors.config_from(record.config)
        return cls(config, evidence[0], evidence[1], evidence[2], samples, dataset)

    @property
    def labels(self) -> list[str]:
        return self.config.model.labels

    def refit(self, changes: Changes, samples: int = _SAMPLES) -> "Fit":
        """On this process alone."""
        assert self.dataset
        config = self.config.replace(quickest(self.config, changes, samples))
        check_log_density(config)
        job = Job.alone()
        record = analyse(job, config, self.dataset, None, overwrite=False, stands_alone=False)
        if config.sampler.method == "quadrature" and any(each.code in _UNCONVERGED for each in record.warnings):
            nested = config.replace({"sampler.method": "nested"})
            record = analyse(job, nested, self.dataset, None, overwrite=False, stands_alone=False)
        self.warnings.extend(warning for warning in record.warnings if warning.code in _SPOIL_EVIDENCE)
        return replace(Fit.of(record), config=config, warnings=self.warnings)

    def density(self, label: str, width: float, fall: float) -> Density:
        """Of a mode's amplitude, whose prior must be flat from zero. The other arguments are `amplitude_density`'s."""
        assert self.dataset
        problem = build(self.config, self.dataset, may_reduce=True).problem
        rng = stream(self.config.seed, f"density of {label}")
        return amplitude_density(problem, self.labels.index(label), width, fall, rng)

    def precise(self) -> "Fit":
        is_of_target = self.config.sampler.method != "full" or self.config.sampler.full_prior == "target"
        if self.dataset is None or (self.error <= _MOST_ERROR * self.config.sampler.tolerance and is_of_target):
            return self
        return self.refit({}, 10 * _SAMPLES)

    def best_snr_squared(self) -> float | None:
        """The matched-filter SNR² of the best fit among the samples of θ."""
        if self.dataset is None:
            return None
        return self._best(build(self.config, self.dataset).problem)[1]

    def best_templates(self) -> np.ndarray:
        """Whitened, at that sample. The shape is (amplitudes, samples of all the detectors)."""
        assert self.dataset
        ringdown = build(self.config, self.dataset)
        return ringdown.whitened_templates(self._best(ringdown.problem)[0][None])[0]

    def templates_at(self, samples: Mapping[str, np.ndarray], count: int) -> Iterator[np.ndarray]:
        """As `best_templates`, at each of the first of these samples. They may be those of a larger model."""
        assert self.dataset
        ringdown = build(self.config, self.dataset)
        for values in _rows(ringdown.problem, samples, count):
            yield ringdown.whitened_templates(values[None])[0]

    def _best(self, problem: Problem) -> tuple[np.ndarray, float]:
        values = _rows(problem, self.samples, _PROBES)
        f_statistics = problem.gaussians(values).f_statistic
        best = int(np.argmax(f_statistics))
        return values[best], 2 * float(f_statistics[best])


def _rows(problem: Problem, samples: Mapping[str, np.ndarray], count: int) -> np.ndarray:
    """The first samples of the problem's free parameters."""
    if not problem.ndim:
        return np.empty((1, 0))
    return np.column_stack([samples[name][:count] for name in problem.parameters.names])
