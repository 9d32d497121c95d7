"""What all figures share: their look, their labels, and how they take results."""

import functools
import io
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, TypeVar, cast

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from firefly_mpi.errors import InputError, PathLike, WrongType, check_type
from firefly_mpi.physics.parameters import Parameter
from firefly_mpi.results.assessment import Assessment
from firefly_mpi.results.loading import as_outcome, as_record
from firefly_mpi.results.record import Record
from firefly_mpi.results.study import StudyRecord

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5195", "#6B6B6B")
TRUTH = "#222222"
SETTINGS: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 12,
    "legend.fontsize": 10,
    "legend.frameon": False,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "axes.formatter.useoffset": False,
    "axes.titley": 1.0,  # A fixed place spares Matplotlib a search at every drawing.
    "pdf.fonttype": 42,
    "text.usetex": False,
}
_LINEAR_WITHIN = 5
Item = TypeVar("Item")
Kind = TypeVar("Kind", bound=Assessment)
Function = TypeVar("Function", bound=Callable[..., Figure])


class Sheet(Figure):
    """A figure that pyplot does not know of, so it needs no screen. A notebook shows it all the same."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=100)
        return image.getvalue()


def styled(function: Function) -> Function:
    """Draw in our style, unless the user brings axes of their own."""

    @functools.wraps(function)
    def draw(*arguments: Any, **options: Any) -> Figure:
        is_users = options.get("ax") is not None or options.get("figure") is not None
        with matplotlib.rc_context({} if is_users else SETTINGS):
            return function(*arguments, **options)

    return cast(Function, draw)


def panels(
    ax: Axes | None, rows: int = 1, columns: int = 1, width: float = 6.4, height: float = 3.6, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """The user's axes as a grid of one, or else a new figure whose panels are each of this size in inches."""
    if ax is not None:
        check_type(ax, Axes, "ax", "Matplotlib axes")
        return cast(Figure, ax.figure.figure), np.array([[ax]])
    figure = Sheet(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def colours(count: int) -> list[str]:
    if count <= len(COLOURS):
        return list(COLOURS[:count])
    return [to_hex(colour) for colour in matplotlib.colormaps["turbo"](np.linspace(0.05, 0.95, count))]


def coloured(items: Collection[Item]) -> list[tuple[Item, str]]:
    """Each with a colour of its own."""
    return list(zip(items, colours(len(items)), strict=True))


def band(panel: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: Any, **style: Any) -> None:
    panel.fill_between(x, low, high, **{"color": colour, "alpha": 0.2, "linewidth": 0} | style)


def compress(panel: Axes, beyond: float) -> None:
    """If the vertical axis reaches `beyond` this, it turns logarithmic past ±5. Dotted lines and its label say so.

    Every axis that changes its scale does so here.
    """
    if max(map(abs, panel.get_ylim())) <= beyond:
        return
    panel.set_yscale("symlog", linthresh=_LINEAR_WITHIN, linscale=1.5)
    panel.autoscale(axis="y")
    low, high = panel.get_ylim()
    changes = [end for end in (-_LINEAR_WITHIN, _LINEAR_WITHIN) if low < end < high]
    where = f" past ±{_LINEAR_WITHIN}" if changes else ""
    panel.set_ylabel(f"{panel.get_ylabel()}\n(logarithmic{where})")
    ticks = [tick for tick in _compressed_ticks(max(-low, high)) if low <= tick <= high]
    if len(ticks) < 3:
        ticks = [tick for tick in MaxNLocator(4).tick_values(low, high) if low <= tick <= high]
    panel.set_yticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks])
    for end in changes:
        panel.axhline(end, color="0.45", linewidth=0.8, linestyle=":", zorder=0.5)


def _compressed_ticks(furthest: float) -> list[float]:
    decades = [10.0**power for power in range(2, math.ceil(math.log10(max(furthest, 100))) + 1)]
    outer = [20, *decades] if furthest > 300 else [10, 20, 50, 100, 200]
    positive = [2, _LINEAR_WITHIN, *outer]
    return sorted([0, *positive, *(-tick for tick in positive)])


def point_beyond(panel: Axes, x: float) -> None:
    """A vertical line that lies off the panel would be missed, so an arrow at the edge points to it."""
    low, high = panel.get_xlim()
    if low <= x <= high:
        return
    edge, marker = (0.02, "<") if x < low else (0.98, ">")
    panel.plot(edge, 0.5, marker, color=TRUTH, transform=panel.transAxes, scalex=False, scaley=False)


_UNITS = {"M☉": r"M_\odot", "M☉²": r"M_\odot^2", "rad": "", "": ""}


def as_text(text: str) -> str:
    """Users' text, kept from being read as mathematics, or as Matplotlib's mark for no label."""
    return text.replace("$", r"\$").replace("_", "\N{ZERO WIDTH SPACE}_", text.startswith("_"))


def symbol(quantity: Parameter) -> str:
    return f"${quantity.symbol}$" if quantity.symbol else as_text(quantity.name)


def label(quantity: Parameter, exponent: int = 0) -> str:
    """Its symbol, and its unit times 10 to this power."""
    unit = _UNITS.get(quantity.unit, rf"\mathrm{{{quantity.unit}}}")
    if exponent:
        unit = rf"10^{{{exponent}}}\,{unit}" if unit else f"10^{{{exponent}}}"
    return f"{symbol(quantity)} $[{unit}]$" if unit else symbol(quantity)


def power_of_ten(values: np.ndarray) -> int:
    """The unit in which to show values that are very large or very small."""
    exponent = math.floor(math.log10(max(float(np.quantile(np.abs(values), 0.95)), 1e-300)))
    return 0 if -2 <= exponent <= 3 or exponent == -300 else exponent


def some(results: Sequence[Any]) -> Sequence[Any]:
    if not results:
        raise WrongType("give at least one result to draw.")
    return results


def records_of(results: Sequence[Record | PathLike]) -> list[Record]:
    return [as_record(result, "each of the results") for result in some(results)]


def study_of(given: StudyRecord | PathLike, family: str) -> StudyRecord:
    study = as_outcome(given, "study")
    if not isinstance(study, StudyRecord) or study.family != family:
        raise WrongType(f"this figure is of a {family}. Give one, or its folder.")
    if not study.done:
        raise InputError(f"no member of {study.path} is done, so there is nothing to draw. Launch the study again.")
    return study


def assessment_of(given: Assessment | PathLike, kind: type[Kind]) -> Kind:
    found = as_outcome(given, "result")
    if not isinstance(found, kind):
        raise WrongType(f"this figure is of a {kind.kind}. Give one, or its folder.")
    return found


def legend_labels(labels: Sequence[str] | None, count: int) -> list[str]:
    """One result alone needs none."""
    if labels is None and count == 1:
        return [""]
    if labels is None:
        return [f"run {number + 1}" for number in range(count)]
    if isinstance(labels, str) or len(labels) != count:
        raise InputError(f"labels: give a list of {count}, one for each result.")
    return [as_text(str(label)) for label in labels]
