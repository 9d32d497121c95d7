"""The look that all figures share, and the labels of quantities."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.figure import Figure

from firefly_mpi.results.summary import unwrapped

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
    "pdf.fonttype": 42,
    "text.usetex": False,
}
_SYMBOLS = {
    "final_mass": ("M_f", r"M_\odot"),
    "final_spin": (r"\chi_f", ""),
    "inclination": (r"\iota", ""),
    "ra": (r"\alpha", ""),
    "dec": (r"\delta", ""),
    "psi": (r"\psi", ""),
}
_SYMBOLS_OF_MODES = {
    "amp": ("A", ""),
    "phi": (r"\phi", ""),
    "ellipticity": (r"\epsilon", ""),
    "angle": (r"\theta", ""),
    "delta_f": (r"\delta f", ""),
    "delta_tau": (r"\delta\tau", ""),
    "frequency": ("f", r"\mathrm{Hz}"),
    "damping_time": (r"\tau", r"\mathrm{s}"),
}


@dataclass(frozen=True)
class Drawing:
    name: str
    caption: str
    figure: Figure


def as_text(text: str) -> str:
    """Users' text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def label(name: str, exponent: int = 0, logarithm: bool = False) -> str:
    quantity, _, mode = name.rpartition("_")
    if name in _SYMBOLS:
        symbol, unit = _SYMBOLS[name]
    elif quantity in _SYMBOLS_OF_MODES and re.fullmatch(r"[A-Za-z0-9-]+", mode):
        symbol, unit = _SYMBOLS_OF_MODES[quantity]
        symbol += r"_\mathrm{" + re.sub(r"(?<=\d)x(?=\d)", r"{\\times}", mode).replace("-", "{-}") + "}"
    else:
        return "log₁₀ " * logarithm + as_text(name) + f" [$10^{{{exponent}}}$]" * bool(exponent)
    unit = r"\,".join(filter(None, [f"10^{{{exponent}}}" * bool(exponent), unit]))
    return "$" + r"\log_{10} " * logarithm + symbol + rf"\ [{unit}]" * bool(unit) + "$"


def power_of_ten(values: np.ndarray) -> int:
    """The unit in which to show values that are very large or very small."""
    exponent = math.floor(math.log10(max(float(np.quantile(np.abs(values), 0.95)), 1e-300)))
    return 0 if -2 <= exponent <= 3 or exponent == -300 else exponent


@dataclass(frozen=True)
class Axis:
    """How one parameter is shown: phases centred, extreme sizes scaled, and many decades as a logarithm."""

    name: str
    like: np.ndarray

    @property
    def is_logarithmic(self) -> bool:
        low, high = np.quantile(self.like, [0.25, 0.98])
        return bool(self.name.startswith("amp_") and self.like.min() > 0 and high > 50 * low)

    @property
    def label(self) -> str:
        return label(self.name, 0, True) if self.is_logarithmic else label(self.name, power_of_ten(self.like))

    def __call__(self, values: Any) -> Any:
        if self.is_logarithmic:
            return np.log10(np.maximum(values, 1e-300))
        return unwrapped(self.name, values, self.like) / 10.0 ** power_of_ten(self.like)


def colours(count: int) -> list[str]:
    return (
        list(COLOURS[:count])
        if count <= len(COLOURS)
        else [to_hex(c) for c in colormaps["turbo"](np.linspace(0.05, 0.95, count))]
    )


def panels(
    rows: int, columns: int, width: float = 6.4, height: float = 3.2, **sharing: Any
) -> tuple[Figure, np.ndarray]:
    """A figure that pyplot does not know of, so it needs no screen and leaves a notebook's figures alone."""
    figure = Figure(figsize=(width * columns, height * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)
