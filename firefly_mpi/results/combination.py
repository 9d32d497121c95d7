"""Several events combined: one value that they share, and the population that they come from.

The Gaussian population is that of Isi, Chatziioannou and Farr (arXiv:1904.08011), and the bootstrap over the events is
Efron's (Ann. Statist. 7, 1, 1979).
"""

from collections.abc import Iterator

from firefly_mpi._util.tables import Table, Verbatim
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.findings import Numbers, deviation_interval, interval, is_measured, number, why_not_measured
from firefly_mpi.results.paper.combinations import paper_of_combination
from firefly_mpi.results.paper.parts import Paper

_VERDICTS = {
    "consistent": "are consistent with general relativity (p = {p_value:.2g}, by mock catalogues)",
    "inconsistent": "are inconsistent with general relativity (p = {p_value:.2g}, by mock catalogues)",
    "uncalibrated": "give no verdict on general relativity, as the test is not calibrated by mock catalogues",
    "untested": "do not test general relativity",
}
# Redrawing fewer events than this says little of how another set would differ.
_FEWEST_FOR_BOOTSTRAP = 5
_DOMINANT_SHARE = 2 / 3
# For a file whose release had no mock catalogues.
_UNCALIBRATED = "Those levels are uncalibrated: a credible level is no false-alarm probability."
_OUTDATED = (
    "This combination is of an earlier release, which took in events with no ringdown and quoted limits that were the "
    "prior's. Run `firefly-mpi combine` again, before you quote it."
)


class Combination(Assessment):
    """`statistics` has `verdict`, `common`, `population`, `events` and `bootstrap`. docs/combining.md has more."""

    kind = "combination"
    title = "Several events combined"

    @property
    def is_outdated(self) -> bool:
        return "verdict" not in self.statistics

    @property
    def sentences(self) -> list[str]:
        return [_OUTDATED] if self.is_outdated else list(self._sentences())

    @property
    def opening(self) -> list[str]:
        """The verdict, and each parameter's common value, for the top of the report."""
        if self.is_outdated:
            return self.sentences
        numbers = self.statistics
        verdict = _VERDICTS[numbers["verdict"]].format(p_value=numbers["p_value"])
        said = [f"Together, the {len(numbers['events'])} events {verdict}."]
        for name, common in numbers["common"]["parameters"].items():
            said.append(f"If they share one value of {name}, it {_value(common)}.")
        return [*said, *self._dominant_events()]

    def _sentences(self) -> Iterator[str]:
        numbers = self.statistics
        shared = [f"{name} {_value(each)}" for name, each in numbers["common"]["parameters"].items()]
        yield f"If the {len(numbers['events'])} events share one value, {'; '.join(shared)}.{self._level('common')}"
        spread = [
            f"the mean μ of {name} {_value(each['mu'])}, and its width σ {_limit(each['sigma'])}"
            for name, each in numbers["population"]["parameters"].items()
        ]
        yield f"If they come from a Gaussian population, {'; '.join(spread)}.{self._level('population')}"
        if numbers["verdict"] != "untested" or "verdict_in_words" in numbers:
            yield numbers.get("verdict_in_words", _UNCALIBRATED)
        yield from self._dominant_events()

    def _dominant_events(self) -> Iterator[str]:
        numbers = self.statistics
        for name, common in numbers["common"]["parameters"].items():
            largest = max(numbers["events"], key=lambda event: event["share"][name])
            if largest["share"][name] > _DOMINANT_SHARE and _is_measured(common):
                yield f"{largest['label']} alone gives {largest['share'][name]:.0%} of what is known of {name}."

    @property
    def _has_bootstrap(self) -> bool:
        return len(self.statistics["events"]) >= _FEWEST_FOR_BOOTSTRAP

    def _quoted_level(self, key: str) -> float | None:
        """A value that the events do not share says nothing of general relativity."""
        parameters = self.statistics[key]["parameters"].values()
        is_extrapolated = any(each.get("shape") == "extrapolated" for each in parameters)
        return None if is_extrapolated else self.statistics[key]["credible_level"]

    def _level(self, key: str) -> str:
        if (level := self._quoted_level(key)) is None:
            return ""
        low, high = self.statistics["bootstrap"][key]["credible_level"]
        redrawn = f" ({low:.0%} to {high:.0%} in a bootstrap over the events)" if self._has_bootstrap else ""
        return f" General relativity lies at the {level:.1%} credible level{redrawn}."

    @property
    def tables(self) -> dict[str, Table]:
        return {"Combined": self._combined_table(), "Events": self._events_table()}

    @property
    def paper(self) -> Paper | None:
        if self.is_outdated:
            return None
        return paper_of_combination(self.statistics, self.tables, self.warnings, _in_a_macro)

    def _combined_table(self) -> Table:
        numbers, bootstrap = self.statistics, self.statistics["bootstrap"]
        rows = [["quantity", "median [5%, 95%]", "its median in a bootstrap"]]
        for name, common in numbers["common"]["parameters"].items():
            own, again = numbers["population"]["parameters"][name], bootstrap["population"]["parameters"][name]
            entries = (
                (f"common {name}", common, bootstrap["common"]["parameters"][name]),
                (f"μ of {name}", own["mu"], again["mu"]),
                (f"σ of {name}", own["sigma"], again["sigma"]),
            )
            for title, described, ends in entries:
                is_redrawn = self._has_bootstrap and _is_measured(described)
                rows.append([title, _cell(described), "{:.3g} to {:.3g}".format(*ends) if is_redrawn else ""])
        for key in ("common", "population"):
            if (level := self._quoted_level(key)) is not None:
                rows.append([f"uncalibrated level of general relativity, {key}", f"{level:.1%}", ""])
        if numbers.get("p_value") is not None:
            rows.append(["verdict on general relativity", numbers["verdict"], ""])
            p_value = "{:.2g} [{:.2g}, {:.2g}]".format(numbers["p_value"], *numbers["p_value_interval"])
            rows.append([f"its p-value, by {numbers['mocks']:,} mock catalogues", p_value, ""])
        return _without_empty_columns(rows)

    def _events_table(self) -> Table:
        common = self.statistics["common"]["parameters"]
        measured = [name for name, each in common.items() if _is_measured(each)]
        has_level = self._quoted_level("common") is not None
        rows = [["event", *common, *(f"share of {name}" for name in measured), "common level without it"]]
        for event in self.statistics["events"]:
            shares = [f"{event['share'][name]:.0%}" for name in measured]
            level = number(event["credible_level_without"], ".0%") if has_level else ""
            rows.append([Verbatim(event["label"]), *map(_cell, event["posterior"].values()), *shares, level])
        return _without_empty_columns(rows)


def _without_empty_columns(rows: Table) -> Table:
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*columns, strict=True)]


def _is_measured(described: Numbers) -> bool:
    return is_measured(described) and not described.get("limit_is_the_priors")


def _in_a_macro(described: Numbers) -> str:
    return "" if described.get("limit_is_the_priors") else _cell(described)


def _value(described: Numbers) -> str:
    if not is_measured(described):
        return f"is not measured, as it {why_not_measured(described)}"
    return f"is {interval(described)}"


def _limit(sigma: Numbers) -> str:
    if sigma["is_above_zero"] and sigma["limit_is_the_priors"]:
        return f"is above {sigma['q05']:.2g} at 95%, with only the prior's own upper limit"
    if sigma["is_above_zero"]:
        return f"is {interval(sigma)}"
    if sigma["limit_is_the_priors"]:
        return f"has only the prior's own limit, {sigma['q90']:.2g} at 90%"
    return f"is below {sigma['q90']:.2g} at 90%"


def _cell(described: Numbers) -> str:
    if described.get("limit_is_the_priors"):
        return f"above {described['q05']:.2g} at 95%" if described["is_above_zero"] else "its limit is the prior's"
    if described.get("is_above_zero") is False:
        return f"below {described['q90']:.2g} at 90%"
    return deviation_interval(described)
