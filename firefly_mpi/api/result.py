"""The result that users hold, and its exports to pandas, ArviZ, bilby and files."""

import json
from dataclasses import dataclass
from importlib import import_module
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from firefly_mpi._util import files
from firefly_mpi._util.display import as_html
from firefly_mpi._util.documents import Document
from firefly_mpi._util.streams import stream
from firefly_mpi._util.text import write_csv
from firefly_mpi.config.settings import Config
from firefly_mpi.errors import InputError, PathLike, as_path, check_type
from firefly_mpi.models.priors import parameter_prior, ringdown_amplitude_prior
from firefly_mpi.parallel.pool import Pool
from firefly_mpi.parallel.tasks import chunks
from firefly_mpi.physics.parameters import AMPLITUDE, Parameter
from firefly_mpi.pipeline.analysis import with_auxiliary
from firefly_mpi.results import storage, summary
from firefly_mpi.results.assessment import Findings
from firefly_mpi.results.record import Record, mode_waveforms, model_of
from firefly_mpi.studies.findings import findings_for
from firefly_mpi.version import VERSION

if TYPE_CHECKING:
    import pandas

FORMATS = {"csv": ".csv", "arviz": ".nc", "bilby": ".json"}
_PRIOR_DRAWS = 100_000
_PRIOR_BINS = 50


def library(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f"this format needs {name}. Run `pip install {name}`, or export CSV.") from None
    except OSError as error:
        raise InputError(
            f"{name} cannot start: {error}. Set XDG_CACHE_HOME to a folder that you can write, or export CSV."
        ) from None


def unit_of(quantity: Parameter) -> str:
    return "strain" if quantity.family == AMPLITUDE.name else quantity.unit


def _prior_draws(result: Record) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
    """Of the free parameters, and their weights. A prior from Python gives none: the file does not hold it."""
    try:
        config = Config(**result.config)
        parameters, amplitudes = parameter_prior(config), ringdown_amplitude_prior(config)
    except InputError:
        return {}, None
    rng = stream(0, "prior")
    drawn, ln_weights = amplitudes.from_unit_cube(rng.random((_PRIOR_DRAWS, len(amplitudes.widths))))
    theta = parameters.named(parameters.transform(rng.random((_PRIOR_DRAWS, len(parameters.names)))))
    return theta | config.model.build(config.data).amplitudes.describe(drawn), np.exp(ln_weights - ln_weights.max())


def _marginal_prior(priors: Any, draws: np.ndarray, weights: np.ndarray | None, **described: str) -> Any:
    """bilby has no form for most of our priors, so each gets the histogram of its draws, unless that is flat."""
    density, edges = np.histogram(draws, _PRIOR_BINS, weights=weights, density=True)
    if np.ptp(density) < 0.2 * density.mean():
        return priors.Uniform(
            *(float(f"{end:.4g}") if abs(end) > 1e-3 * np.ptp(edges) else 0.0 for end in edges[[0, -1]]), **described
        )
    nodes = np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]]
    return priors.Interped(nodes, np.pad(density, 1, mode="edge"), **described)


def check_ending(path: Path) -> None:
    if path.suffix not in FORMATS.values():
        raise InputError(f"{path}: the ending chooses the format. Use .csv, .nc for ArviZ, or .json for bilby.")


# Waveforms are made in batches of about this many numbers, to bound the memory.
_NUMBERS_AT_A_TIME = 2_000_000


@dataclass(frozen=True, eq=False)
class DetectorData:
    """One detector's analysed segment. Each array has shape (samples,).

    Attributes:
        times: of the samples, in seconds after `segment.reference_time`.
        strain: as analysed, after any filter.
        whitened: the strain in standard deviations of the noise. For noise alone these are independent unit normals.
        acf: the noise's autocovariance, from lag 0 in steps of one sample.
        sample_rate: in Hz.
    """

    times: np.ndarray
    strain: np.ndarray
    whitened: np.ndarray
    acf: np.ndarray
    sample_rate: float


class Result(Record):
    """Posterior samples, the evidence, and what is needed to trust, reweight and draw them.

    Masses are in solar masses in the detector frame, times in seconds, frequencies in Hz, angles in radians, and
    amplitudes in strain.

    Attributes:
        posterior: equally weighted samples of each parameter and of `log_likelihood`, each of shape (samples,).
        derived: for the same samples, frequencies, damping times, SNRs, amplitude ratios and the horizon area.
        auxiliary: samples under the auxiliary prior. A scan's member computes them when they are first asked for.
        evidence: `ln_evidence`, `ln_evidence_error`, `ln_bayes_factor` and more; see docs/result-format.md.
        diagnostics: numbers that say how well the method worked; see docs/diagnostics.md.
        warnings: each reason not to trust the result, with its remedy. Each is a string with a `code`.
        truth: the parameters of an injection.
        config: the resolved configuration, as plain dictionaries.
        timings: seconds spent in each stage.
        parameters: the names of the parameters that were free.
        path: the file that holds it, if any.
    """

    @property
    def data(self) -> dict[str, DetectorData]:
        """For each detector: the `times`, `strain` and `whitened` strain that were analysed, and the noise's `acf`."""
        return {
            name: DetectorData(
                times=segment.actual_start + segment.interval * np.arange(len(segment.strain)),
                strain=segment.strain.copy(),
                whitened=segment.whitener.whiten(segment.strain),
                acf=segment.acf.copy(),
                sample_rate=1 / segment.interval,
            )
            for name, segment in self.dataset.segments.items()
        }

    def waveforms(self, count: int = 200, *, whitened: bool = False, mode: str | None = None) -> dict[str, np.ndarray]:
        """Draws of the signal, at the times of `data`.

        Args:
            count: the number of draws. Row i belongs to posterior sample i; there are no more draws than samples.
            whitened: whether to give them in standard deviations of the noise, as `data[name].whitened` is. That
                whitens from the segment's start. `plot.waveform` whitens from its end, so its curves differ.
            mode: one mode, such as "221". By default, the sum of all.

        Returns:
            For each detector, the strain, of shape (draws, samples).
        """
        check_type(count, Integral, "count", "a whole number")
        if count < 1:
            raise InputError(f"count must be 1 or more, not {count}.")
        model = model_of(self)
        count = min(count, len(self.posterior["log_likelihood"]))
        chosen = slice(None) if mode is None else [model.index_of(mode)]
        waveforms = {}
        for name, segment in self.dataset.segments.items():
            batches = chunks(count, max(_NUMBERS_AT_A_TIME // (len(segment.strain) * len(model.components)), 1))
            draws = np.concatenate([mode_waveforms(self, name, rows)[:, chosen].sum(axis=1) for rows in batches])
            if whitened:
                draws = np.array([segment.whitener.whiten(draw) for draw in draws])
            waveforms[name] = draws
        return waveforms

    def findings(self) -> Findings:
        """What this result says about the black hole. It fits the stored data again, on this process alone.

        Returns:
            A dictionary that shows as sentences and tables; docs/findings.md lists its keys.
        """
        return findings_for(self, Pool())

    def to_dataframe(self) -> "pandas.DataFrame":
        """The samples as a table.

        Returns:
            A row for each sample, and the columns of `posterior` and `derived`. Its `attrs["units"]` has their units.
        """
        frame = library("pandas").DataFrame(self.posterior | self.derived)
        frame.attrs["units"] = {name: unit_of(self.quantities[name]) for name in frame.columns}
        return frame

    def summary(self) -> Document:
        """What `firefly-mpi --json` prints.

        Returns:
            Quantiles, the evidence, diagnostics and warnings, as plain numbers and text.
        """
        return summary.summarise(self)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the result file, from this process alone.

        Args:
            path: the HDF5 file to write.
            overwrite: whether to replace a file that is there.
        """
        storage.save(self, as_path(path, "path"), overwrite)

    def export(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the samples for other programs.

        Args:
            path: its ending chooses the format: .csv, .nc for ArviZ, or .json for bilby.
            overwrite: whether to replace a file that is there.
        """
        path = as_path(path, "path")
        check_ending(path)
        files.refuse_to_replace(path, overwrite)
        if path.suffix == ".csv":
            columns = self.posterior | self.derived
            write_csv(path, list(columns), (row.tolist() for row in np.column_stack(list(columns.values()))))
            return
        with files.replacing(path) as partial:
            if path.suffix == ".nc":
                library("h5netcdf")
                self.to_arviz().to_netcdf(str(partial))
            else:
                described = self.to_bilby()._get_save_data_dictionary()
                described |= {"posterior": described["posterior"], "priors": described["priors"]._get_json_dict()}
                partial.write_text(json.dumps(described, cls=library("bilby").core.utils.BilbyJsonEncoder))

    def to_arviz(self) -> Any:
        """The samples for ArviZ, which must be installed.

        Returns:
            Its inference data, with one chain.
        """
        # One chain. ln L is of all the data at once, not pointwise, so it goes with the sample statistics.
        arviz = library("arviz")
        columns = {name: values[None] for name, values in (self.posterior | self.derived).items()}
        groups = {"sample_stats": {"total_log_likelihood": columns.pop("log_likelihood")}, "posterior": columns}
        data = arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
        described = {"inferencelibrary": "firefly-mpi", "inferencelibrary_version": VERSION}
        texts = {"config": json.dumps(self.config), "warnings": json.dumps(self.warnings)}
        data["posterior"].attrs.update(described | self.evidence | texts)
        for name in columns:
            data["posterior"][name].attrs["units"] = unit_of(self.quantities[name])
        return data

    def to_bilby(self) -> Any:
        """The samples and evidence for bilby, which must be installed.

        Returns:
            A bilby.core.result.Result.
        """
        # bilby prints two decimals, so amplitudes also get columns in a power of ten, and those are what it shows.
        bilby = library("bilby")
        posterior = self.to_dataframe()
        draws, weights = _prior_draws(self)
        priors = bilby.core.prior.PriorDict()
        shown, labels, with_units = [], [], []
        amplitudes = [name for name in self.parameters if self.quantities[name].family == AMPLITUDE.name]
        exponent = int(np.floor(np.log10(np.median(posterior[amplitudes[0]])))) if amplitudes else 0
        truth = {name: value for name, value in self.truth.items() if name in posterior}
        for name in self.parameters:
            quantity = self.quantities[name]
            label = f"${quantity.symbol}$" if quantity.symbol else name
            versions = [(name, 1.0, unit_of(quantity).replace("☉", r"$_\odot$"))]
            if name in amplitudes and exponent < -1:
                versions.append((f"{name}_in_1e{exponent}".replace("-", "m"), 10.0**exponent, f"$10^{{{exponent}}}$"))
            for key, scale, unit in versions:
                posterior[key] = posterior[name] / scale
                if name in truth:
                    truth[key] = truth[name] / scale
                if name in draws:
                    described = {"name": key, "latex_label": label, "unit": unit}
                    priors[key] = _marginal_prior(bilby.core.prior, draws[name] / scale, weights, **described)
            key, _, unit = versions[-1]
            shown.append(key)
            labels.append(label)
            with_units.append(f"{label} [{unit}]" if unit else label)
        return bilby.core.result.Result(
            label="firefly",
            outdir=str(self.path.parent if self.path else "."),
            sampler="firefly-mpi",
            search_parameter_keys=shown,
            fixed_parameter_keys=[name for name in self.posterior if name not in (*self.parameters, "log_likelihood")],
            constraint_parameter_keys=[],
            priors=priors,
            sampler_kwargs=self.config["sampler"],
            injection_parameters=truth or None,
            meta_data={
                "firefly_mpi": {"config": self.config, "diagnostics": self.diagnostics, "warnings": self.warnings}
            },
            posterior=posterior,
            samples=posterior[shown].to_numpy(),
            log_evidence=self.evidence["ln_evidence"],
            log_evidence_err=self.evidence["ln_evidence_error"],
            log_noise_evidence=self.evidence["ln_noise_evidence"],
            log_bayes_factor=self.evidence["ln_bayes_factor"],
            sampling_time=sum(self.timings.values()),
            parameter_labels=labels,
            parameter_labels_with_unit=with_units,
        )

    def __repr__(self) -> str:
        return summary.as_text(self)

    def _repr_html_(self) -> str:
        return as_html(summary.run_tables(self), self.warnings)


def as_result(record: Record) -> Result:
    return Result(**vars(with_auxiliary(record)))
