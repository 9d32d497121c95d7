"""From a combination's records to the statistics that users get. docs/combining.md lists the keys."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from firefly_mpi.findings.documents import Document
from firefly_mpi.findings.records import Shape
from firefly_mpi.pipeline.combining import Combined, Spread


@dataclass(frozen=True)
class Forms:
    """Of one parameter's posteriors. They say which of those an interval sums up.

    Attributes:
        of_events: each event's own.
        limit_is_the_priors: of the population's width. So too `is_above_zero`.
    """

    of_events: list[Shape]
    common: Shape
    mean: Shape
    limit_is_the_priors: bool
    is_above_zero: bool


def of_combined(found: Combined, forms: Mapping[str, Forms]) -> Document:
    common = {}
    population = {}
    for name, form in forms.items():
        common[name] = asdict(found.common.means[name]) | {"shape": form.common.value}
        of_width = {"limit_is_the_priors": form.limit_is_the_priors, "is_above_zero": form.is_above_zero}
        population[name] = {
            "mu": asdict(found.population.means[name]) | {"shape": form.mean.value},
            "sigma": asdict(found.population.widths[name]) | of_width,
        }
    return {
        "common": {"parameters": common, "credible_level": found.common.credible_level},
        "population": {"parameters": population, "credible_level": found.population.credible_level},
        "bootstrap": {"common": _spread(found.common_spread), "population": _spread(found.population_spread)},
    }


def of_event(found: Combined, forms: Mapping[str, Forms], at: int, label: str, posterior: Document) -> Document:
    """`posterior` describes each parameter, as that event's own result does."""
    return {
        "share": dict(zip(forms, found.shares[at].tolist(), strict=True)),
        "credible_level_without": found.levels_without[at],
        "label": label,
        "posterior": {name: posterior[name] | {"shape": form.of_events[at].value} for name, form in forms.items()},
    }


def _spread(spread: Spread) -> Document:
    parameters: Document = {name: list(ends) for name, ends in spread.means.items()}
    for name, ends in spread.widths.items():
        parameters[name] = {"mu": parameters[name], "sigma": list(ends)}
    return {"parameters": parameters, "credible_level": list(spread.credible_level) if spread.credible_level else None}
