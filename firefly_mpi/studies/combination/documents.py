"""From a combination's records to the statistics that users get. docs/combining.md lists the keys."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

from firefly_mpi.findings import deciding
from firefly_mpi.findings.documents import Document
from firefly_mpi.findings.records import Profile, Shape
from firefly_mpi.pipeline.combining import Combined, Spread


@dataclass(frozen=True)
class Forms:
    """Of one parameter's posteriors. They say which of those an interval sums up.

    Attributes:
        of_events: each event's own.
        is_extrapolated: the common value lies beyond every sample of an event.
        limit_is_the_priors: of the population's width. So too `is_above_zero`.
    """

    of_events: list[Profile]
    common: Profile
    mean: Profile
    is_extrapolated: bool
    limit_is_the_priors: bool
    is_above_zero: bool


def of_combined(found: Combined, forms: Mapping[str, Forms]) -> Document:
    common = {}
    population = {}
    for name, form in forms.items():
        of_common = {"shape": Shape.EXTRAPOLATED.value} if form.is_extrapolated else _shape(form.common)
        common[name] = asdict(found.common.means[name]) | of_common
        of_width = {"limit_is_the_priors": form.limit_is_the_priors, "is_above_zero": form.is_above_zero}
        population[name] = {
            "mu": asdict(found.population.means[name]) | _shape(form.mean),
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
        "posterior": {name: posterior[name] | _shape(form.of_events[at]) for name, form in forms.items()},
    }


def _shape(profile: Profile) -> Document:
    document: Document = {"shape": deciding.shape(profile).value}
    if peaks := deciding.peaks(profile):
        document["peaks"] = list(peaks)
    return document


def _spread(spread: Spread) -> Document:
    parameters: Document = {name: list(ends) for name, ends in spread.means.items()}
    for name, ends in spread.widths.items():
        parameters[name] = {"mu": parameters[name], "sigma": list(ends)}
    return {"parameters": parameters, "credible_level": list(spread.credible_level) if spread.credible_level else None}
