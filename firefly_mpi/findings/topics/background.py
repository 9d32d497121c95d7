"""How often noise alone would give a Bayes factor as large as the event's."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from statistics import NormalDist

from firefly_mpi._util.display import Text, number
from firefly_mpi._util.documents import Inline
from firefly_mpi.errors import Caution
from firefly_mpi.findings import phrases
from firefly_mpi.findings.paper import NamedTable

_MOST_ERROR = 0.1


@dataclass(frozen=True)
class FalseAlarms:
    """Of so many draws, so many reach the event. The `significance` is one-sided.

    Where none does, they give only a limit. That is the upper end of the 90% interval, which holds at 95%. The
    estimate 1/(n + 1) is no limit: it is a third of that end.
    """

    count: int
    exceedances: int
    independent_segments: int | None
    p_value: float
    p_value_interval: tuple[float, float]
    is_limit: bool
    significance: float

    @property
    def quoted_p_value(self) -> Text:
        return Text("below ", number(self.p_value_interval[1], ".2g")) if self.is_limit else number(self.p_value, ".2g")

    @property
    def quoted_interval(self) -> Text:
        return phrases.p_value_range(self.p_value_interval)

    @property
    def quoted_significance(self) -> str:
        if not self.is_limit:
            return f"{self.significance:.1f}"
        least = -NormalDist().inv_cdf(min(self.p_value_interval[1], 0.5))
        return f"above {math.floor(10 * least) / 10:.1f}"


@dataclass(frozen=True)
class Detection:
    """The ln B that a false-alarm probability needs, and the chance of passing it."""

    threshold: float
    chance: float


@dataclass(frozen=True, kw_only=True)
class BackgroundFindings:
    """Of the `larger` model against the `smaller`. docs/findings.md explains the fields."""

    notice = None

    smaller: str
    larger: str
    noise: str
    ln_bayes_factor: float
    alarms: Inline[FalseAlarms]
    ln_bayes_factor_whole_analysis: float
    ln_bayes_factor_own_prior: float
    stands_in: bool
    amplitude_widths: Mapping[str, float]
    statistic_error: float
    foreground: str
    detection: Mapping[str, Detection]

    def opening(self) -> Iterator[str]:
        return self.sentences()

    def sentences(self) -> Iterator[str]:
        alarms = self.alarms
        low, high = alarms.p_value_interval
        quoted = f"p = {alarms.quoted_p_value} [{low:.2g}, {high:.2g}], or"
        if alarms.is_limit:
            quoted = f"at 95% confidence p is {alarms.quoted_p_value}, and the significance"
        said = (
            f"ln B for {self.larger} against {self.smaller} is {self.ln_bayes_factor:.2f}. With only {self.smaller} in "
            f"{phrases.NOISES[self.noise]}, {alarms.exceedances:,} of {alarms.count:,} draws reach that: {quoted} "
            f"{alarms.quoted_significance}σ."
        )
        if count := alarms.independent_segments:
            said += f" The recording has {count} independent segments, so it can show no p below {1 / (count + 1):.2g}."
        yield said
        if self.stands_in:
            yield (
                "On the event and on every draw, the statistic is ln B under Gaussian priors on the amplitudes that "
                f"stand in for yours. Under your own priors the event has {self.ln_bayes_factor_own_prior:.2f}."
            )
        if chances := [f"{each.chance:.0%} at {name}" for name, each in self.detection.items()]:
            yield f"With {self.foreground} in the data, the chance of a detection is {', '.join(chances)}."

    def tables(self) -> Iterator[NamedTable]:
        rows = [
            ["quantity", "value"],
            ["observed ln B", f"{self.ln_bayes_factor:.3f}"],
            ["draws", str(self.alarms.count)],
            ["draws as large", str(self.alarms.exceedances)],
            ["p-value", self.alarms.quoted_p_value],
            ["its 90% interval", self.alarms.quoted_interval],
            ["significance [σ, one-sided]", self.alarms.quoted_significance],
            ["error of each ln B", f"{self.statistic_error:.3f}"],
        ]
        yield NamedTable("false alarms", "False alarms", rows)
        if rows := [[name, f"{each.threshold:.2f}", f"{each.chance:.3f}"] for name, each in self.detection.items()]:
            yield NamedTable("detection", "Chance of a detection", [["false alarms", "ln B needed", "chance"], *rows])

    def warnings(self) -> Iterator[Caution]:
        gap = abs(self.ln_bayes_factor - self.ln_bayes_factor_whole_analysis)
        if max(self.statistic_error, gap / 2) > _MOST_ERROR:
            yield Caution(
                "background-rough",
                f"The quick statistic is rough for this model: its error is {self.statistic_error:.2g}, and on the "
                f"event it is {gap:.2g} from a whole analysis. Event and draws share it, so the p-value holds, but it "
                "is not quite that of ln B. Fix some parameters, or narrow their priors.",
            )
