"""The verdict on several events together."""

from collections.abc import Sequence

from firefly_mpi.findings import deciding
from firefly_mpi.findings.records import Agreement, CatalogueTests
from firefly_mpi.findings.wording import phrases

_UNCALIBRATED = (
    "Those levels are uncalibrated, so they give no verdict on general relativity. A credible level is no false-alarm "
    "probability: mergers that obey the theory can pass 99%, above all when they are many."
)
_MOST_NAMED = 5


def without_mocks(lacking: Sequence[str], events: int) -> str:
    """`lacking` names the events that have no mocks of these parameters."""
    who = "no event has any" if len(lacking) == events else f"these have none: {', '.join(lacking[:_MOST_NAMED])}"
    if _MOST_NAMED < len(lacking) < events:
        who += f", and {len(lacking) - _MOST_NAMED} more"
    return (
        f"{_UNCALIBRATED} A verdict needs mock mergers of every event, which `spectroscopy` makes for the δf and δτ of "
        f"one mode, and {who}."
    )


def by_mocks(verdict: Agreement, tests: CatalogueTests, waveforms: Sequence[str]) -> str:
    if verdict is Agreement.UNTESTED:
        return "So these events do not test general relativity."
    count = tests.worst.own.mocks
    if verdict is Agreement.UNCALIBRATED:
        return f"{_UNCALIBRATED} A verdict needs {deciding.LEAST_MOCKS} mocks of every event, and one has {count}."
    common, population = (phrases.p_value(each.calibration.own) for each in (tests.common, tests.population))
    said = (
        f"The events are {verdict.value} with general relativity. Of {count:,} mock catalogues that obey it, by "
        f"{phrases.listed(waveforms)}, a common value does as badly with {common}, a scatter of values with "
        f"{population}, and either with {phrases.p_value(tests.worst.over_tests)}. Quote that last figure, and not the "
        "credible levels."
    )
    return " ".join([said, *phrases.if_rare(verdict, tests.worst)])
