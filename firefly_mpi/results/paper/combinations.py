"""A combination's paper."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from firefly_mpi._util.tables import Table, Verbatim, listed
from firefly_mpi.errors import Caution
from firefly_mpi.results.findings import Numbers
from firefly_mpi.results.paper import references
from firefly_mpi.results.paper.parts import Macro, Paper, Sentence, judged_p_value

PREFIX = "ffAll"


def paper_of_combination(
    combined: Numbers, tables: Mapping[str, Table], warnings: Sequence[Caution], quoted: Callable[[Numbers], str]
) -> Paper:
    """`quoted` gives a posterior as the tables do, or nothing for a limit that is the prior's."""
    macros = list(_macros(combined, quoted))
    return Paper(PREFIX, tables, warnings, macros, list(_methods(combined)), symbols=combined["symbols"])


def _macros(combined: Numbers, quoted: Callable[[Numbers], str]) -> Iterator[Macro]:
    yield Macro("events", str(len(combined["events"])), "the number of events")
    for name, common in combined["common"]["parameters"].items():
        population = combined["population"]["parameters"][name]
        yield Macro(f"common {name}", quoted(common), f"the value of {name} that the events would share")
        yield Macro(f"mean {name}", quoted(population["mu"]), "the mean of its population")
        yield Macro(f"width {name}", quoted(population["sigma"]), "the width of its population")
    yield Macro("verdict", combined["verdict"], "the verdict on general relativity")
    yield Macro("p", judged_p_value(combined), "its p-value, by mock catalogues")


def _methods(combined: Numbers) -> Iterator[Sentence]:
    names = list(combined["symbols"])
    events = Verbatim(listed([event["label"] for event in combined["events"]]))
    yield [f"We combine the posteriors of {listed(names)} from ", events, "."]
    yield ["Each was found with firefly-mpi", references.FIREFLY, ", and is divided by its prior and smoothed."]
    yield [
        "We infer one value that the events share, and the mean μ and width σ of a Gaussian population",
        references.POPULATION,
        ".",
    ]
    for name, (low, high) in zip(names, combined["bounds"], strict=True):
        yield [
            f"For {name}, the shared value and μ are uniform from {low:g} to {high:g} a priori, and σ from 0 to "
            f"{(high - low) / 2:g}."
        ]
    if len(names) > 1:
        yield ["The two parameters are taken to be uncorrelated in the population."]
    yield ["Selection effects are not modelled."]
    if not judged_p_value(combined):
        yield ["Mock catalogues give no verdict here, and a credible level is no false-alarm probability."]
        return
    yield [
        f"The p-value is the share of {combined['mocks']} mock catalogues, with waveforms from ",
        Verbatim(listed(combined["waveforms"])),
        *filter(None, map(references.APPROXIMANTS.get, combined["waveforms"])),
        ", that do as badly in either analysis",
        references.WORST_OF_TESTS,
        ", with the real catalogue counted among them",
        references.COUNTED_P_VALUES,
        ".",
    ]
