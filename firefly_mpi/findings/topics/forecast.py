"""What an injected source would show at each of some SNRs: its modes, and how well its remnant is measured."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from firefly_mpi._util.display import Text, listed, number
from firefly_mpi.findings import deciding, phrases
from firefly_mpi.findings.paper import NamedTable, with_rows
from firefly_mpi.physics.modes import FUNDAMENTAL

# The chances from which a mode is found usually, often, and enough for a row of the table.
USUALLY, OFTEN, SOMETIMES = 0.9, 0.5, 0.05


@dataclass(frozen=True)
class Chance:
    """The share of the noises in which the census finds a mode, and its binomial error."""

    chance: float
    error: float

    @classmethod
    def of(cls, chance: float, noises: int) -> "Chance":
        """The error is by Laplace's rule of succession, so it is not zero where all the noises agree."""
        expected = (chance * noises + 1) / (noises + 2)
        return cls(chance, math.sqrt(expected * (1 - expected) / noises))


@dataclass(frozen=True)
class Measurement:
    """Of one parameter.

    Attributes:
        width: of its 90% interval, in a typical noise.
        bias: with no noise, its median less the injected value. None if that value is not known.
        is_biased: whether the injected value then lies outside the 90% interval.
    """

    width: float
    bias: float | None
    is_biased: bool


@dataclass(frozen=True)
class Row:
    """One SNR.

    Attributes:
        distance: the luminosity distance in Mpc. Injected modes have one only if the injection gives it.
        amplitude: that of the first injected mode, if there is one.
        start_mass: where the analysis starts, in masses after the reference time. The SNR from there is `snr_analysed`.
        is_early: whether a sum of modes fails to describe so loud a merger from that start.
        parameters: the remnant's and the deviations', unless a ringdown is seldom found.
    """

    snr: float
    distance: float | None
    amplitude: float | None
    start_mass: float
    snr_analysed: float
    is_early: bool
    modes: Mapping[str, Chance]
    parameters: Mapping[str, Measurement]


@dataclass(frozen=True)
class ForecastFindings:
    """`snr_needed` has, by mode, the SNR at which it is found nine times in ten, if any row reaches that."""

    notice = None

    rows: list[Row]
    snr_needed: Mapping[str, float | None]
    injected_modes: list[str]
    sample_rate: float
    noises: int

    @property
    def shown_modes(self) -> list[str]:
        def is_likely(label: str) -> bool:
            return any(row.modes[label].chance >= SOMETIMES for row in self.rows)

        return [label for label in self.snr_needed if label in (FUNDAMENTAL, *self.injected_modes) or is_likely(label)]

    @property
    def parameter_names(self) -> list[str]:
        return list(dict.fromkeys(name for row in self.rows for name in row.parameters))

    def opening(self) -> Iterator[str]:
        needed = {label: self.snr_needed[label] for label in self.shown_modes}
        if reached := [f"{label} from an SNR of {_rounded(snr)}" for label, snr in needed.items() if snr]:
            yield f"Nine times in ten, the census finds {listed(reached)}."
        if beyond := [label for label, snr in needed.items() if not snr]:
            yield f"Up to an SNR of {self.rows[-1].snr:g}, it finds {listed(beyond)} less often than nine times in ten."
        yield from self._of_bias()

    def _of_bias(self) -> Iterator[str]:
        """The deviations of a mode that is seldom found have the prior's bias, and do not count."""
        shares = []
        for row in self.rows:
            for name, own in row.parameters.items():
                mode = row.modes.get(name.rpartition("_")[2], row.modes[FUNDAMENTAL])
                if own.bias is not None and own.width and mode.chance >= OFTEN:
                    shares.append((own.is_biased, abs(own.bias) / own.width, name, row.snr))
        if shares:
            is_biased, share, name, snr = max(shares)
            where = "outside its 90% interval" if is_biased else "within its 90% interval"
            yield (
                f"With no noise, the worst bias is that of {name} at an SNR of {snr:g}. It is {share:.2f} of the "
                f"width, and the injected value is {where}."
            )

    def sentences(self) -> Iterator[str]:
        yield from self.opening()
        for row in self.rows:
            if row.is_early:
                yield (
                    f"At an SNR of {row.snr:g}, a sum of modes does not describe a merger from {row.start_mass:.3g} M "
                    "on, so the modes that are found there may not be real. Give a later spectroscopy.start."
                )
        yield (
            f"A mode counts as found from a probability of {deciding.FOUND_PROBABILITY:.0%}. The chances are from "
            f"{self.noises} Gaussian noises at {self.sample_rate:g} Hz. "
            "A bias holds the model's own error and, where the width is near the prior's, the prior's pull."
        )

    def tables(self) -> list[NamedTable]:
        rows = self.rows
        heading = ["SNR", *(f"{row.snr:g}" for row in rows)]
        source = [heading]
        if rows[0].distance:
            source.append(["distance [Mpc]", *(_rounded(row.distance or 0, 3) for row in rows)])
        if rows[0].amplitude:
            source.append(["first mode's amplitude", *(number(row.amplitude, ".3g") for row in rows)])
        source.append(["start [M]", *(number(row.start_mass, ".3g") for row in rows)])
        source.append(["SNR from there", *(number(row.snr_analysed, ".1f") for row in rows)])
        chances = [heading]
        for label in self.shown_modes:
            chances.append([phrases.mode_label(label), *(f"{row.modes[label].chance:.0%}" for row in rows)])
        widths = [heading]
        for name in self.parameter_names:
            widths.append([phrases.symbol(name), *(_cell(row.parameters.get(name)) for row in rows)])
        tables = [
            NamedTable("source", "The source", source),
            NamedTable("chances", "The chance of finding each mode", chances),
            NamedTable("widths", "The width of the 90% interval, and in brackets the bias", widths),
        ]
        return with_rows(tables)


def _rounded(value: float, digits: int = 2) -> str:
    """With no power of ten, below a million."""
    return f"{float(f'{value:.{digits}g}'):zg}"


def _cell(own: Measurement | None) -> Text:
    if own is None:
        return Text("–")
    return Text(_rounded(own.width), "" if own.bias is None else f" ({_rounded(own.bias)})")
