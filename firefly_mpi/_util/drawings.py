"""A figure on its way to a report. It is apart from the drawing, which is slow to import."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Drawing:
    """`name` is that of its files. `draw` is called when the figure is wanted, on whichever rank draws it."""

    name: str
    caption: str
    draw: Callable[[], "Figure"]
