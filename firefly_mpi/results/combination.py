"""Several events combined: one value that they share, and the population that they come from."""

from collections.abc import Iterator

from firefly_mpi._util.tables import Table
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.findings import Numbers, interval, number

# By the shape of a posterior that no interval sums up.
_NOT_MEASURED = {
    "prior": "returned its prior",
    "two-peaks": "has two peaks",
    "lower-edge": "runs into the prior's lower edge",
    "upper-edge": "runs into the prior's upper edge",
}
_UNCALIBRATED = (
    "Those levels are uncalibrated, so they give no verdict on general relativity. A credible level is no false-alarm "
    "probability: mergers that obey the theory can pass 99%, above all when they are many, or lack the mode."
)
_OUTDATED = (
    "This combination is of an earlier release, which took in events with no ringdown and quoted limits that were the "
    "prior's. Run `firefly-mpi combine` again, before you quote it."
)


class Combination(Assessment):
    """`statistics` has `verdict`, `common`, `population`, `events` and `bootstrap`. docs/spectroscopy.md has more."""

    kind = "combination"
    title = "Several events combined"

    @property
    def sentences(self) -> list[str]:
        return list(self._sentences()) if "verdict" in self.statistics else [_OUTDATED]

    def _sentences(self) -> Iterator[str]:
        numbers = self.statistics
        shared = [f"{name} {_value(each)}" for name, each in numbers["common"]["parameters"].items()]
        yield f"If the {len(numbers['events'])} events share one value, {'; '.join(shared)}.{self._level('common')}"
        spread = [
            f"the mean μ of {name} {_value(each['mu'])}, and its width σ {_limit(each['sigma'])}"
            for name, each in numbers["population"]["parameters"].items()
        ]
        yield f"If they come from a Gaussian population, {'; '.join(spread)}.{self._level('population')}"
        if numbers["verdict"] == "uncalibrated":
            yield _UNCALIBRATED
        for name, common in numbers["common"]["parameters"].items():
            largest = max(numbers["events"], key=lambda event: event["share"][name])
            if largest["share"][name] > 0.5 and common["shape"] != "prior":
                yield f"{largest['label']} alone gives {largest['share'][name]:.0%} of what is known of {name}."

    def _level(self, key: str) -> str:
        if (level := self.statistics[key]["credible_level"]) is None:
            return ""
        low, high = self.statistics["bootstrap"][key]["credible_level"]
        return (
            f" General relativity lies at the {level:.1%} credible level "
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
            rows += [[title, _cell(each), "{:.3g} to {:.3g}".format(*ends)] for title, each, ends in entries]
        events = [["event", *names, *(f"share of {name}" for name in names), "level without it"]]
        for event in numbers["events"]:
            shares = [f"{share:.0%}" for share in event["share"].values()]
            level = number(event["credible_level_without"], ".0%")
            events.append([event["label"], *map(interval, event["posterior"].values()), *shares, level])
        return {"Combined": rows, "Events": events}


def _value(described: Numbers) -> str:
    if described["shape"] in _NOT_MEASURED:
        return f"is not measured, as it {_NOT_MEASURED[described['shape']]}"
    return f"is {interval(described)}"


def _limit(sigma: Numbers) -> str:
    if sigma["limit_is_the_priors"]:
        return f"has only the prior's own limit, {sigma['q90']:.2g} at 90%"
    return f"is below {sigma['q90']:.2g} at 90%"


def _cell(described: Numbers) -> str:
    if described.get("limit_is_the_priors"):
        return "its limit is the prior's"
    return _NOT_MEASURED.get(described.get("shape", "")) or interval(described)
