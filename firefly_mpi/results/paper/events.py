"""An event's paper."""

from collections.abc import Mapping, Sequence

from firefly_mpi._util.tables import Table
from firefly_mpi.errors import Caution
from firefly_mpi.physics import parameters as known
from firefly_mpi.physics.components.post_merger import BINARY
from firefly_mpi.results.findings import Numbers
from firefly_mpi.results.paper import post_merger
from firefly_mpi.results.paper.event_macros import event_macros
from firefly_mpi.results.paper.event_methods import event_methods
from firefly_mpi.results.paper.parts import Paper
from firefly_mpi.results.priors import deviation_priors, priors_table

PREFIX = "ff"
_TABLE_NAMES = {
    "Modes from": "census",
    "The fit of": "modes",
    "The leading sets": "sets",
    "Each mode under": "own priors",
    "ln B against 220": "starts",
    "Kerr tests": "Kerr",
    "Tests against": "mocks",
    "Amplitudes and phases": "predicted amplitudes",
    "ln B for each mode": "predicted ln B",
    "Under other settings": "settings",
    "At samples of": "time and sky",
    "Against the IMR": "IMR",
    "The post-merger model": "post merger",
    "From the peak": "post merger",
}
# The inclination's name is a word of the sentences too, so it stays one.
_SINGLE = (known.FINAL_MASS, known.FINAL_SPIN, known.RA, known.DEC, known.PSI)
_OF_EACH_MODE = (known.AMPLITUDE, known.DELTA_F, known.DELTA_TAU)


def paper_of_event(
    event: Numbers,
    config: Numbers,
    tables: Mapping[str, Table],
    warnings: Sequence[Caution],
    imr_remnant: Mapping[str, Numbers],
) -> Paper:
    quantities = [*_SINGLE, *BINARY, known.PEAK_SHIFT, *map(known.PEAK_SHIFT.in_detector, config["data"])]
    for label in event["census"]["probabilities"]:
        quantities += [family.of(label) for family in _OF_EACH_MODE]
    return Paper(
        prefix=PREFIX,
        tables={**tables, "Priors": priors_table(config, deviation_priors(event))},
        warnings=warnings,
        macros=[*event_macros(event, imr_remnant), *post_merger.macros(event)],
        methods=[*event_methods(event, config), *post_merger.methods(event)],
        table_names=_TABLE_NAMES,
        symbols={each.name: each.symbol for each in quantities},
    )
