"""Injections drawn from the prior. If the analysis is right, the truths' credible levels are uniform."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from firefly_mpi._util.display import Drawing, Table
from firefly_mpi._util.streams import stream
from firefly_mpi.completion.completing import load_config, load_document
from firefly_mpi.config.injection import key_of
from firefly_mpi.config.settings import Config, parameters_of
from firefly_mpi.errors import Caution, InputError
from firefly_mpi.inference.amplitudes.prior import AmplitudePrior
from firefly_mpi.models.priors import parameter_prior, ringdown_amplitude_prior
from firefly_mpi.results.record import Record, quoted_names
from firefly_mpi.results.study import CALIBRATION_FAMILY, Row, StudyRecord
from firefly_mpi.studies.kinds import Conclusion, Kind, Option
from firefly_mpi.studies.plans import Member, Plan, check_count, member_seed

LEAST_P_VALUE = 0.01


class Calibration(Kind):
    """Test the credible intervals on injections drawn from the prior."""

    name = "calibration"
    family = CALIBRATION_FAMILY
    title = "Calibration"
    options = (
        Option(("-n", "--count"), "The number of injections.", int, 100),
        Option(("--noise-scale",), "Make the noise this many times louder than is assumed.", float, 1.0),
    )
    coordinates = ("injection",)
    # Draws from a prior lie at its edges as often as they should.
    expected_warnings = frozenset({"prior-edge"})
    keeps_samples = False

    def plan(self, config: Config, count: int, noise_scale: float) -> Plan:
        """Any strain or injection of the configuration is set aside; its noise model makes the data."""
        check_count(count, 2, "count")
        if config.model.polarisation == "independent":
            raise InputError('model.polarisation: a calibration injects one source into all detectors. Use "generic".')
        parameters = parameter_prior(config)
        amplitudes = ringdown_amplitude_prior(config)
        model = config.model.build()
        if amplitudes.log_density:
            raise InputError("prior.amplitude.log_density: calibration cannot draw from it. Use a built-in prior.")
        if unknown := [name for name, detector in config.data.items() if not detector.given("acf", "psd", "asd")]:
            raise InputError(f"data.{unknown[0]}: calibration simulates the noise, so it needs acf, psd or asd.")
        simulated = {f"data.{name}.strain": None for name in config.data} | {"event": None}
        members = []
        for number in range(1, count + 1):
            rng = stream(config.seed, "calibration", number)
            drawn = parameters.named(parameters.transform(rng.random((1, len(parameters.free)))))
            drawn |= model.amplitudes.describe(_draw_amplitudes(amplitudes, rng))
            injection = injection_table(config, {name: float(value[0]) for name, value in drawn.items()})
            injection |= {"noise": "gaussian", "noise_scale": noise_scale}
            changes = simulated | {"seed": member_seed(config, "injection", number), "injection": injection}
            members.append(Member(f"injection_{number}", {"injection": number}, changes))
        return Plan(self.name, config, members, {"noise_scale": noise_scale})

    def plan_from_command(self, path: Path | None, changes: Mapping[str, Any], options: dict[str, Any]) -> Plan:
        """A calibration makes its own data, so its file needs neither strain nor an injection."""
        document = load_document(path, changes)
        detectors = document["data"] if isinstance(document.get("data"), dict) else {}
        silence = {"sinusoids": [{"amplitude": 0, "frequency": 1, "damping_time": 1, "ellipticity": 0}], "psi": 0}
        no_strain = {f"data.{name}.strain": None for name in detectors}
        return self.plan(load_config(path, {**changes, **no_strain, "event": None, "injection": silence}), **options)

    def members_to_read(self, plan: Plan) -> Sequence[Member]:
        return plan.members[:1]

    def reweighted(self, config: Config, members: list[Member]) -> list[Member]:
        raise InputError("a calibration's injections come from its prior, so it cannot be reweighted. Run it again.")

    def columns(self, record: Record) -> Row:
        """The credible level of each true value: the posterior mass below it."""
        samples = record.posterior | record.derived
        return {f"{name}_level": float(np.mean(samples[name] < record.truth[name])) for name in quoted_names(record)}

    def conclude(self, rows: list[Row]) -> Conclusion:
        """Kolmogorov–Smirnov tests of uniformity, combined by Fisher's method, as is usual in the field."""
        from scipy import stats

        done = [row for row in rows if row["status"] == "done"]
        if not done:
            return Conclusion()
        p_values = {}
        for key in done[0]:
            if key.endswith("_level"):
                levels = [row[key] for row in done]
                p_values[key.removesuffix("_level")] = float(stats.kstest(levels, "uniform").pvalue)
        p_values["combined"] = float(stats.combine_pvalues(np.maximum(list(p_values.values()), 1e-300)).pvalue)
        warnings = []
        if p_values["combined"] <= LEAST_P_VALUE:
            text = (
                f"The calibration fails: its combined p-value is {p_values['combined']:.2g}. Credible intervals at "
                "these settings cannot be trusted. Check the noise model and the members' warnings."
            )
            warnings.append(Caution("calibration-fails", text))
        return Conclusion({f"p_value_{name}": value for name, value in p_values.items()}, warnings)

    def tables(self, study: StudyRecord) -> dict[str, Table]:
        if not study.statistics:
            return {}
        rows = [[name, f"{study.statistics[f'p_value_{name}']:.3g}"] for name in (*study.quantities, "combined")]
        return {f"Uniformity of {len(study.done)} credible levels": [["parameter", "p-value"], *rows]}

    def figures(self, study: StudyRecord) -> Iterator[Drawing]:
        import firefly_mpi.plot as plot

        caption = "The P-P plot. For right posteriors the curves follow the diagonal, within bands of 1, 2 and 3σ."
        yield Drawing("pp", caption, lambda: plot.pp(study))


def _draw_amplitudes(prior: AmplitudePrior, rng: np.random.Generator) -> np.ndarray:
    """With bounds on ratios the unit cube gives weighted draws, of which one is chosen."""
    amplitudes, ln_weights = prior.from_unit_cube(rng.random((4096 if prior.has_ratios else 1, len(prior.widths))))
    return amplitudes[[np.argmax(ln_weights + rng.gumbel(size=len(ln_weights)))]]


def injection_table(config: Config, values: Mapping[str, float]) -> dict[str, Any]:
    """The [injection] table of the configuration's own model, at these values of its parameters."""
    model = config.model.build()
    table: dict[str, Any] = {"template": config.model.template}
    by_mode: dict[str, dict[str, float]] = {label: {} for label in model.labels}
    for parameter in (*parameters_of(config).values(), *model.amplitudes.parameters):
        if parameter.name not in values:
            continue
        if parameter.mode:
            by_mode[parameter.mode][key_of(parameter)] = values[parameter.name]
        else:
            table[parameter.name] = values[parameter.name]
    table["modes"] = {label: by_mode[label] for label in config.model.modes}
    table["sinusoids"] = [by_mode[each.label] for each in model.free_sinusoids]
    if own := config.model.own_components:
        table["components"] = [by_mode[label] | {"component": choice} for label, choice in own.items()]
    return {key: value for key, value in table.items() if value is not None}
