"""The noise's autocovariance: read from a file, computed from a spectrum, or estimated from the strain."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from firefly_mpi.data.series import even_grid, same_rate
from firefly_mpi.data.tables import Table, read_table
from firefly_mpi.errors import InputError
from firefly_mpi.schema.documents import BUILT_IN_CURVES, built_in_curve
from firefly_mpi.schema.tables import Detector

# A spectrum is capped at this multiple of its least value. Louder noise carries no information, and would take the
# Toeplitz matrix past double precision.
MAX_DYNAMIC_RANGE = 1e9
# Outside its band, a spectrum is this multiple of its greatest value within; below a high-pass, within an octave.
OUT_OF_BAND = 10
# A value this far above the least is a placeholder, such as 1, and no measurement.
_PLACEHOLDER = 1e22
_ROLL_OFF = 10
_LEAST_FREQUENCIES = 2**17


@dataclass(frozen=True)
class Autocovariance:
    """`interval` is None for bare values, which are taken to be at the analysis's rate."""

    label: str
    values: np.ndarray
    interval: float | None

    def acf(self, interval: float, count: int, f_min: float | None) -> np.ndarray:
        """At least `count` lags."""
        if self.interval and not same_rate(self.interval, interval):
            raise InputError(
                f"{self.label} is at {1 / self.interval:g} Hz, but the strain is analysed at {1 / interval:g} Hz. "
                "Give an ACF at that rate or a PSD, or set conditioning.sample_rate."
            )
        if len(self.values) < count:
            raise InputError(
                f"{self.label} is too short: it has {len(self.values)} lags, and the segment {count} samples. "
                "Shorten segment.duration, or give a longer ACF."
            )
        return self.values

    def band_share(self, interval: float, f_min: float | None) -> float:
        return 1.0


@dataclass(frozen=True)
class Spectrum:
    """A one-sided power spectral density, all of whose values are measurements. It is interpolated log–log."""

    label: str
    frequencies: np.ndarray
    psd: np.ndarray
    is_estimate: bool = False
    is_built_in: bool = False
    interval = None

    def acf(self, interval: float, count: int, f_min: float | None) -> np.ndarray:
        psd = self._on_grid(interval, max(_LEAST_FREQUENCIES, 4 * count), f_min)[0]
        return np.fft.irfft(psd)[: len(psd) // 4] * 0.5 / interval

    def band_share(self, interval: float, f_min: float | None) -> float:
        """The share of the frequencies that the spectrum describes. Elsewhere it is raised, to ignore them."""
        return float(self._on_grid(interval, 4096, f_min)[1].mean())

    def _on_grid(self, interval: float, steps: int, f_min: float | None) -> tuple[np.ndarray, np.ndarray]:
        nyquist = 0.5 / interval
        frequencies = np.linspace(0, nyquist, steps + 1)
        # A table that stops just short of either end of the band was meant to reach it.
        low = max(self.frequencies[0] if self.frequencies[0] > 1e-3 * nyquist else 0, f_min or 0)
        high = self.frequencies[-1] if self.frequencies[-1] < 0.98 * nyquist else nyquist
        in_band = (frequencies >= low) & (frequencies <= high)
        if high - low < 0.02 * nyquist:
            raise InputError(
                f"{self.label} covers {self.frequencies[0]:g} to {self.frequencies[-1]:g} Hz, almost none of the band "
                f"from {f_min or 0:g} to {nyquist:g} Hz. Check its units, and conditioning.sample_rate."
            )
        ln_frequencies = np.log(np.maximum(frequencies, self.frequencies[0]))
        psd = np.exp(np.interp(ln_frequencies, np.log(self.frequencies), np.log(self.psd)))
        # An anti-alias filter leaves next to no noise below Nyquist, but no signal either, which the model cannot know.
        passed = np.median(psd[(frequencies > 0.4 * nyquist) & (frequencies < 0.7 * nyquist)])
        rolled_off = (frequencies > 0.7 * nyquist) & (psd < passed / _ROLL_OFF)
        psd[rolled_off] = passed
        fill = np.full_like(psd, OUT_OF_BAND * psd[in_band].max())
        if f_min and low <= f_min * 1.01:
            # Filtered strain is quiet down there. The loudest line of the whole band would be a needlessly high
            # level, and cost the first samples of the segment much of their weight.
            fill[frequencies < low] = OUT_OF_BAND * psd[in_band & (frequencies <= 2 * low + frequencies[1])].max()
        psd = np.where(in_band, psd, np.maximum(fill, psd * self.is_estimate))
        return np.minimum(psd, MAX_DYNAMIC_RANGE * psd.min()), in_band & ~rolled_off


Noise = Autocovariance | Spectrum


def read_noise(name: str, spec: Detector) -> Noise | None:
    """None where the noise is to be estimated."""
    if not (given := spec.given("acf", "psd", "asd")):
        return None
    kind, source = given[0], getattr(spec, given[0])
    if kind != "acf" and isinstance(source, str) and (curve := built_in_curve(source)):
        with np.load(Path(__file__).with_name("noise_curves.npz")) as curves:
            return Spectrum(f"the {curve} curve", curves[curve][:, 0], curves[curve][:, 1], is_built_in=True)
    table = _table(f"data.{name}.{kind}", source)
    values = np.array(table.column(spec.noise_column, f"data.{name}.noise_column"), dtype=float)
    if table.values.shape[1] == 1:
        if kind != "acf" or len(table.lines):
            axis = "lag in seconds" if kind == "acf" else "frequency in Hz"
            raise InputError(f"{table.label} has one column. It needs two: the {axis}, and the {kind.upper()}.")
        return _autocovariance(table, values, None)
    if kind != "acf":
        return _spectrum(table, values, squared=kind == "asd")
    grid = even_grid(table)
    if abs(grid.position(0, 0)) > 0.01:
        raise InputError(f"{table.where(0)}: an ACF starts at lag 0, not {table.values[0, 0]:g}. Is this a spectrum?")
    return _autocovariance(table, values, grid.interval)


def _table(key: str, source: object) -> Table:
    if isinstance(source, str):
        if not key.endswith("acf") and not Path(source).exists():
            raise InputError(f"{key}: {source} does not exist. Check the path, or use {', '.join(BUILT_IN_CURVES)}.")
        return read_table(Path(source))
    for axis in ("frequencies", "sample_frequencies"):  # The frequency series of gwpy and of PyCBC.
        if hasattr(source, axis):
            source = np.column_stack([np.asarray(getattr(source, axis)), np.asarray(source)])
    return Table.of_array(key, source)


def _autocovariance(table: Table, values: np.ndarray, interval: float | None) -> Autocovariance:
    if not np.isfinite(values).all():
        raise InputError(
            f"{table.where(int(np.argmin(np.isfinite(values))))}: the ACF is not finite. Compute it again."
        )
    return Autocovariance(table.label, values, interval)


def _spectrum(table: Table, values: np.ndarray, squared: bool) -> Spectrum:
    frequencies = np.array(table.values[:, 0], dtype=float)
    rising = np.diff(frequencies) > 0
    if not rising.all() and not (rising := np.diff(frequencies) < 0).all():
        row = int(np.argmin(np.diff(frequencies) > 0)) + 1
        raise InputError(f"{table.where(row)}: the frequencies are not in order, or repeat. Sort the first column.")
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        psd = values * np.abs(values) if squared else values
        usable = np.isfinite(psd) & (psd > 0) & (frequencies > 0)
        if usable.any():
            # Compared with the quieter part of the band, not with the least value, which may be a placeholder too.
            typical = np.quantile(psd[usable & (psd > 1e-100)], 0.1) if np.any(psd[usable] > 1e-100) else 0.0
            usable &= (psd < _PLACEHOLDER * typical) & (psd > typical / 1e8)
    rows = np.flatnonzero(usable)
    if len(rows) < 2:
        raise InputError(f"{table.label} has no positive, finite values. Check the file, and its column.")
    if len(holes := np.flatnonzero(~usable[rows[0] : rows[-1]])):
        row = rows[0] + holes[0]
        raise InputError(
            f"{table.where(row)}: the value {values[row]:g} at {frequencies[row]:g} Hz lies within the band, and is "
            "no measurement. Mend or remove it; to notch a line, give a large, finite value."
        )
    rows = rows[np.argsort(frequencies[rows])]
    return Spectrum(table.label, frequencies[rows], psd[rows])


def check_not_swapped(name: str, spec: Detector, noise: Noise | None, interval: float, strain_scale: float) -> None:
    """Refuse a PSD given as an ASD, or the reverse, by the noise level that each reading would mean."""
    if isinstance(noise, Spectrum) and not noise.is_built_in:
        kind, other, power = ("asd", "psd", 0.5) if spec.asd is not None else ("psd", "asd", 2)
        ln_floor = np.log10(np.quantile(noise.psd, 0.1))
        stated, swapped = (
            abs((ln_floor * p - np.log10(2 * interval)) / 2 - np.log10(strain_scale)) for p in (1, power)
        )
        if stated > 5 and swapped < min(5.5, stated - 2):
            raise InputError(
                f"data.{name}.{kind}: the values in {noise.label} look like {other.upper()} values, "
                f"judged by strains near {strain_scale:.0e}. Give the file as {other} instead."
            )


def median_welch(label: str, strain: np.ndarray, interval: float, length: int) -> Spectrum:
    """The median of Hann-windowed periodograms of `length` samples that overlap by half. Signals hardly move it."""
    pieces = np.lib.stride_tricks.sliding_window_view(strain, length)[:: length // 2]
    window = np.hanning(length + 1)[:-1]
    power = np.abs(np.fft.rfft((pieces - pieces.mean(axis=1, keepdims=True)) * window)) ** 2
    # The median of n exponential variables is low by the alternating harmonic sum.
    terms = np.arange(1, (len(pieces) - 1) // 2 * 2 + 2)
    psd = np.median(power, axis=0) / np.sum((-1.0) ** (terms + 1) / terms) * 2 * interval / np.sum(window**2)
    if not np.all(psd[1:-1] > 0):
        raise InputError(f"{label} has no noise to estimate a spectrum from. Give acf, psd or asd.")
    return Spectrum(
        f"the noise estimated from {label}", np.fft.rfftfreq(length, interval)[1:-1], psd[1:-1], is_estimate=True
    )
