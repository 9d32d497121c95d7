"""Readers of noise models: an autocovariance, a PSD or an ASD, from a file, an array or a named curve."""

from pathlib import Path

import numpy as np

from firefly_mpi.config.documents import BUILT_IN_CURVES, built_in_curve
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.noise import Autocovariance, Noise, Spectrum
from firefly_mpi.data.readers.tables import Table, read_table
from firefly_mpi.data.series import even_grid
from firefly_mpi.errors import InputError

# A value this far above the least is a placeholder, such as 1, and no measurement.
_PLACEHOLDER = 1e22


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
