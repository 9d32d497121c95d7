"""Several events combined: one value that they share, and the population that they come from."""

from firefly_mpi._util.tables import Table
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.credibility import INCONSISTENT_LEVEL
from firefly_mpi.results.findings import interval, number


class Combination(Assessment):
    """`statistics` has `common`, `population`, `events` and `bootstrap`; docs/spectroscopy.md lists their keys."""

    kind = "combination"
    title = "Several events combined"

    @property
    def sentences(self) -> list[str]:
        numbers = self.statistics
        shared = [f"{name} is {interval(each)}" for name, each in numbers["common"]["parameters"].items()]
        spread = [
            f"{name} has a mean μ of {interval(each['mu'])} and a width σ below {each['sigma']['q90']:.2g} at 90%"
            for name, each in numbers["population"]["parameters"].items()
        ]
        said = [
            f"If the {len(numbers['events'])} events share one value, {' and '.join(shared)}.{self._verdict('common')}",
            f"If they come from a Gaussian population, {'; '.join(spread)}.{self._verdict('population')}",
        ]
        if any((numbers[key]["credible_level"] or 0) > INCONSISTENT_LEVEL for key in ("common", "population")):
            said.append(
                "That level is no false-alarm probability. Events that obey general relativity can reach it too, "
                "above all faint ones in which the mode is not established."
            )
        largest = max(numbers["events"], key=lambda event: max(event["share"].values()))
        if (share := max(largest["share"].values())) > 0.5:
            said.append(f"{largest['label']} alone gives {share:.0%} of what is known of the common value.")
        return said

    def _verdict(self, key: str) -> str:
        if (level := self.statistics[key]["credible_level"]) is None:
            return ""
        low, high = self.statistics["bootstrap"][key]["credible_level"]
        verdict = "consistent" if level <= INCONSISTENT_LEVEL else "inconsistent"
        return (
            f" That is {verdict} with general relativity, which lies at the {level:.1%} credible level "
            f"({low:.0%} to {high:.0%} in a bootstrap over the events)."
        )

    @property
    def tables(self) -> dict[str, Table]:
        numbers, bootstrap = self.statistics, self.statistics["bootstrap"]
        names = list(numbers["common"]["parameters"])
        rows = [["quantity", "median [5%, 95%]", "its median in a bootstrap"]]
        for name in names:
            own, again = numbers["population"]["parameters"][name], bootstrap["population"]["parameters"][name]
            entries = (
                (f"common {name}", numbers["common"]["parameters"][name], bootstrap["common"]["parameters"][name]),
                (f"μ of {name}", own["mu"], again["mu"]),
                (f"σ of {name}", own["sigma"], again["sigma"]),
            )
            rows += [[title, interval(each), "{:.3g} to {:.3g}".format(*ends)] for title, each, ends in entries]
        events = [["event", *names, *(f"share of {name}" for name in names), "level without it"]]
        for event in numbers["events"]:
            shares = [f"{share:.0%}" for share in event["share"].values()]
            level = number(event["credible_level_without"], ".0%")
            events.append([event["label"], *map(interval, event["posterior"].values()), *shares, level])
        return {"Combined": rows, "Events": events}
