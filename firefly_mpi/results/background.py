"""How often noise alone would give a Bayes factor as large as the event's."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypedDict

import numpy as np

from firefly_mpi._util.tables import Table
from firefly_mpi.errors import Caution
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.credibility import sigmas
from firefly_mpi.results.findings import Numbers

# The false-alarm probabilities at which the chance of a detection is given. The σ are one-sided.
THRESHOLDS = {"1%": 0.01, "3σ": 1.3499e-3, "4σ": 3.1671e-5, "5σ": 2.8665e-7}
_LEAST_BEYOND, _MOST_ERROR = 3, 0.1


class Background(Assessment):
    """The false-alarm probability of a Bayes factor, and the chance of a detection.

    `statistics` has `ln_bayes_factor`, `p_value`, `p_value_interval` and `significance`; docs/findings.md lists all.
    `arrays` has ln B of every draw: "background" with the smaller model, and "foreground" with the larger.
    """

    kind = "background"
    title = "Background"

    @property
    def sentences(self) -> list[str]:
        numbers = self.statistics
        said = [false_alarm_sentence(numbers)]
        if numbers["stands_in"]:
            said.append(
                "On the event and on every draw, the statistic is ln B under Gaussian priors on the amplitudes that "
                f"stand in for yours. Under your own priors the event has {numbers['ln_bayes_factor_own_prior']:.2f}."
            )
        if chances := [f"{each['chance']:.0%} at {name}" for name, each in numbers["detection"].items()]:
            said.append(f"With {numbers['foreground']} in the data, the chance of a detection is {', '.join(chances)}.")
        return said

    @property
    def tables(self) -> dict[str, Table]:
        numbers = self.statistics
        quoted = QuotedFalseAlarm.of(numbers)
        rows = [
            ["quantity", "value"],
            ["observed ln B", f"{numbers['ln_bayes_factor']:.3f}"],
            ["draws", str(numbers["count"])],
            ["draws as large", str(numbers["exceedances"])],
            ["p-value", quoted.p_value],
            ["its 90% interval", quoted.interval],
            ["significance [σ, one-sided]", quoted.significance],
            ["error of each ln B", f"{numbers['statistic_error']:.3f}"],
        ]
        chances = [
            [name, f"{each['threshold']:.2f}", f"{each['chance']:.3f}"] for name, each in numbers["detection"].items()
        ]
        detection = {"Chance of a detection": [["false alarms", "ln B needed", "chance"], *chances]} if chances else {}
        return {"False alarms": rows} | detection


@dataclass(frozen=True)
class QuotedFalseAlarm:
    """A background's figures, as every sentence and table gives them.

    Where the draws do not reach the event they give only a limit. That is the upper end of the 90% interval, which
    holds at 95%. The estimate 1/(n + 1) is no limit: it is a third of that end.
    """

    p_value: str
    interval: str
    significance: str

    @classmethod
    def of(cls, numbers: Numbers) -> "QuotedFalseAlarm":
        low, high = numbers["p_value_interval"]
        interval = f"{low:.2g} to {high:.2g}"
        if not numbers["is_limit"]:
            return cls(f"{numbers['p_value']:.2g}", interval, f"{numbers['significance']:.1f}")
        least_sigmas = math.floor(10 * sigmas(math.log(high), sides=1)) / 10
        return cls(f"below {high:.2g}", interval, f"above {least_sigmas:.1f}")


def false_alarm_sentence(numbers: Numbers) -> str:
    quoted = QuotedFalseAlarm.of(numbers)
    noise = "Gaussian noise" if numbers["noise"] == "gaussian" else "the recording's own noise"
    said = (
        f"ln B for {numbers['larger']} against {numbers['smaller']} is {numbers['ln_bayes_factor']:.2f}. With only "
        f"{numbers['smaller']} in {noise}, {numbers['exceedances']:,} of {numbers['count']:,} draws reach that: "
    )
    if numbers["is_limit"]:
        said += f"at 95% confidence p is {quoted.p_value}, and the significance {quoted.significance}σ."
    else:
        low, high = numbers["p_value_interval"]
        said += f"p = {quoted.p_value} [{low:.2g}, {high:.2g}], or {quoted.significance}σ."
    if segments := numbers["independent_segments"]:
        said += (
            f" The recording has {segments} independent segments, so it can show no p below {1 / (segments + 1):.2g}."
        )
    return said


def count_interval(count: Any, trials: float) -> tuple[Any, Any]:
    """Clopper and Pearson's 90% interval of a probability (Biometrika 26, 404, 1934)."""
    from scipy.special import betaincinv

    low = betaincinv(np.maximum(count, 1e-9), trials - count + 1, 0.05)
    return np.where(count > 0, low, 0.0), betaincinv(count + 1, np.maximum(trials - count, 1e-9), 0.95)


class FalseAlarms(TypedDict):
    """These keys of a background's statistics. docs/findings.md explains them."""

    count: int
    exceedances: int
    independent_segments: int | None
    p_value: float
    p_value_interval: list[float]
    is_limit: bool
    significance: float


class Detection(TypedDict):
    """The ln B that a false-alarm probability needs, and the chance of passing it."""

    threshold: float
    chance: float


def count_false_alarms(observed: float, draws: np.ndarray, independent: int | None) -> FalseAlarms:
    """The event counts among the draws, so p is never too small (Phipson and Smyth, arXiv:1603.05766).

    However many the draws, they count as no more trials than there are `independent` segments of noise.
    """
    exceedances = int(np.count_nonzero(draws >= observed))
    trials = min(len(draws), independent or len(draws))
    effective = exceedances * trials / len(draws)
    p_value = max((exceedances + 1) / (len(draws) + 1), 1 / (trials + 1))
    return {
        "count": len(draws),
        "exceedances": exceedances,
        "independent_segments": independent,
        "p_value": p_value,
        "p_value_interval": list(map(float, count_interval(effective, trials))),
        "is_limit": effective < 1,
        "significance": sigmas(math.log(p_value), sides=1),
    }


def detection_chances(background: np.ndarray, foreground: np.ndarray, independent: int | None) -> dict[str, Detection]:
    """At each threshold that the background is large enough to place."""
    chances: dict[str, Detection] = {}
    for name, probability in THRESHOLDS.items():
        if probability * len(background) >= _LEAST_BEYOND and probability * (independent or math.inf) >= 1:
            threshold = float(np.quantile(background, 1 - probability))
            chances[name] = {"threshold": threshold, "chance": float(np.mean(foreground > threshold))}
    return chances


def background_warnings(numbers: dict[str, Any]) -> Iterator[Caution]:
    gap = abs(numbers["ln_bayes_factor"] - numbers["ln_bayes_factor_whole_analysis"])
    if max(numbers["statistic_error"], gap / 2) > _MOST_ERROR:
        yield Caution(
            "background-rough",
            f"The quick statistic is rough for this model: its error is {numbers['statistic_error']:.2g}, and on the "
            f"event it is {gap:.2g} from a whole analysis. Event and draws share it, so the p-value holds, but it is "
            "not quite that of ln B. Fix some parameters, or narrow their priors.",
        )
