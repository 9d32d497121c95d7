"""Readers of noise models: an autocovariance, a PSD or an ASD, from a file, an array or a named curve.

The built-in curves are resampled from the files of bilby (Ashton et al., arXiv:1811.02042). Their sources are:
    ET-D: Hild et al., arXiv:1012.0908.
    CE: Abbott et al., arXiv:1607.08697, which is LIGO-P1600143.
    aLIGO: the high curve for O4 of LIGO-T2000012.
    LISA: Shane Larson's sensitivity curve generator.
"""

import json
from dataclasses import replace
from difflib import get_close_matches
from pathlib import Path
from typing import Literal

import numpy as np

from firefly_mpi._util.text import Table, open_text, read_table
from firefly_mpi.config import documents
from firefly_mpi.config.documents import BUILT_IN_CURVES, LALSUITE_PREFIX
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.noise import Autocovariance, Noise, NoiseSpectrum
from firefly_mpi.data.readers import arrays
from firefly_mpi.errors import InputError

# A value this far above the least is a placeholder, such as 1, if a gap of the second factor sets it apart.
_PLACEHOLDER, _GAP = 1e22, 1e8
# LALSuite's curves are tabulated from 5 Hz to 8192 Hz.
_LAL_LOWEST, _LAL_STEP, _LAL_STEPS = 5.0, 1 / 16, 2**17
# As in gwpy's "strain2 / Hz" and "1 / Hz(1/2)".
_UNIT_ENDINGS = {"psd": "/ Hz", "asd": "/ Hz(1/2)"}


def read_noise(name: str, spec: Detector) -> Noise | None:
    """None where the noise is to be estimated."""
    if not (given := spec.given("acf", "psd", "asd")):
        return None
    kind = given[0]
    source = getattr(spec, kind)
    if kind != "acf" and isinstance(source, str) and (curve := documents.built_in_curve(source)):
        with np.load(Path(__file__).with_name("noise_curves.npz")) as curves:
            return NoiseSpectrum(f"the {curve} curve", curves[curve][:, 0], curves[curve][:, 1], is_built_in=True)
    if kind != "acf" and isinstance(source, str) and documents.is_lalsuite_name(source):
        return _from_lalsuite(f"data.{name}.{kind}", source)
    table = _table(f"data.{name}.{kind}", source, spec.noise_column)
    values = np.array(table.column(spec.noise_column, f"data.{name}.noise_column"), dtype=float)
    interval = None
    if table.values.shape[1] == 1:
        if kind != "acf" or len(table.lines):
            axis = "lag in seconds" if kind == "acf" else "frequency in Hz"
            raise InputError(f"{table.label} has one column. It needs two: the {axis}, and the {kind.upper()}.")
    elif kind != "acf":
        return _spectrum(table, values, squared=kind == "asd")
    else:
        grid = arrays.even_grid(table)
        if abs(grid.position(0, 0)) > 0.01:
            raise InputError(f"{table.where(0)}: an ACF starts at lag 0, not {table.values[0, 0]:g}. Is it a spectrum?")
        interval = grid.interval
    return Autocovariance(table.label, arrays.finite(table, values, "ACF"), interval)


def _unknown_source(key: str, source: str) -> InputError:
    name = Path(source).name.removeprefix(LALSUITE_PREFIX)
    if not name.isalnum():
        return InputError(f"{key}: {source} does not exist. Check the path, or use {', '.join(BUILT_IN_CURVES)}.")
    curves = documents.lalsuite_curves()
    nearest = get_close_matches(name, [*BUILT_IN_CURVES, *curves], 3, 0.5) or BUILT_IN_CURVES
    advice = f"Check the path, or try {', '.join(nearest)}."
    if not curves:
        advice += " LALSuite's curves need `pip install lalsuite`."
    return InputError(f"{key}: {source} is neither a file nor a known curve. {advice}")


def _from_lalsuite(key: str, source: str) -> NoiseSpectrum:
    """One of LALSuite's SimNoisePSD curves. Some fill a series, and the others are functions of the frequency."""
    name = source.removeprefix(LALSUITE_PREFIX)
    if name not in documents.lalsuite_curves():
        raise _unknown_source(key, source)
    import lal
    import lalsimulation

    curve = getattr(lalsimulation, source)
    frequencies = np.arange(_LAL_STEPS + 1) * _LAL_STEP
    try:
        series = lal.CreateREAL8FrequencySeries("", lal.LIGOTimeGPS(0), 0, _LAL_STEP, lal.SecondUnit, len(frequencies))
        curve(series, _LAL_LOWEST)
        psd = np.array(series.data.data)
    except TypeError:
        frequencies = np.geomspace(_LAL_LOWEST, frequencies[-1], 8192)
        try:
            psd = np.array([curve(frequency) for frequency in frequencies])
        except TypeError:
            raise InputError(f"{key}: LALSuite's {name} is only a part of a curve. Choose another.") from None
    table = Table(f"LALSuite's {name}", np.column_stack([frequencies, psd]), np.empty(0, int))
    return replace(_spectrum(table, psd, squared=False), is_built_in=True)


def _from_named_arrays(key: str, path: Path, choice: int | str | None) -> Table:
    """A series as gwpy or PyCBC writes it, values and an axis, or columns. `choice` names a dataset or a column."""
    kind = key.rpartition(".")[2]
    axis: Literal["time", "frequency"] = "time" if kind == "acf" else "frequency"
    with arrays.opened(path) as file:
        found, axes = arrays.series_in(file, axis)
        names = [name for name in found if name == choice or not isinstance(choice, str)]
        if len(names) != 1:
            setting = f"{key.rpartition('.')[0]}.noise_column"
            raise InputError(f"{key}: {path} holds {', '.join(found[:12]) or 'no series'}. Name one in {setting}.")
        dataset = file[names[0]]
        columns = arrays.with_its_axis(file, names[0], axes) if dataset.ndim == 1 else None
        values = dataset[()] if columns is None else columns
        attributes = {**file.attrs, **dataset.attrs}
    unit = arrays.as_text(attributes.get("unit", ""))
    recorded = next((each for each, ending in _UNIT_ENDINGS.items() if unit.endswith(ending)), None)
    if recorded and recorded != kind:
        raise InputError(f"{key}: by its unit, {path} holds {recorded.upper()} values. Give it as {recorded} instead.")
    factor = arrays.axis_factor(str(path), attributes, axis)
    step = next((attributes[name] for name in ("dx", "df", "delta_f") if name in attributes), None)
    if values.ndim == 1 and step is not None:
        points = attributes.get("x0", attributes.get("f0", 0)) + step * np.arange(len(values))
        values = np.column_stack([factor * points, values])
    table = Table.of_array(str(path), values)
    return replace(table, names=("", choice)) if isinstance(choice, str) else table


def _from_json(key: str, path: Path, place: str) -> Table:
    """A PSD of a PESummary file. Its `place` is LABEL/psds/DETECTOR."""
    label, _, detector = place.rpartition("/psds/")
    try:
        with open_text(path) as text:
            rows = json.load(text)[label]["psds"][detector]
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{key}: {path} is no PESummary file with a PSD at {place}. Check noise_column.") from None
    return replace(Table.of_array(str(path), rows), names=("", place))


def _table(key: str, source: object, choice: int | str | None) -> Table:
    if isinstance(source, str):
        if not key.endswith("acf") and not Path(source).exists():
            raise _unknown_source(key, source)
        if arrays.format_of(Path(source)) in ("hdf5", "npz"):
            return _from_named_arrays(key, Path(source), choice)
        if isinstance(choice, str) and "/psds/" in choice:
            return _from_json(key, Path(source), choice)
        return read_table(Path(source))
    for axis in ("frequencies", "sample_frequencies"):  # The frequency series of gwpy and of PyCBC.
        if hasattr(source, axis):
            frequencies = getattr(source, axis)
            if hasattr(frequencies, "to_value"):
                frequencies = frequencies.to_value("Hz")
            source = np.column_stack([np.asarray(frequencies), np.asarray(source)])
    return Table.of_array(key, source)


def _spectrum(table: Table, values: np.ndarray, squared: bool) -> NoiseSpectrum:
    frequencies = arrays.finite(table, table.values[:, 0], "frequency")
    if not (np.all(np.diff(frequencies) > 0) or np.all(np.diff(frequencies) < 0)):
        row = int(np.argmin(np.diff(frequencies) > 0)) + 1
        raise InputError(f"{table.where(row)}: the frequencies are not in order, or repeat. Sort the first column.")
    with np.errstate(over="ignore", under="ignore", invalid="ignore"):
        psd = values * np.abs(values) if squared else values
        usable = np.isfinite(psd) & (psd > 0) & (frequencies > 0)
        if usable.any():
            # Compared with the quieter part of the band, not with the least value, which may be a placeholder too.
            typical = np.quantile(psd[usable & (psd > 1e-100)], 0.1) if np.any(psd[usable] > 1e-100) else 0.0
            # A filter's spectrum also spans very much, but without a gap between its values.
            levels = np.unique(psd[usable])
            gaps = np.flatnonzero(levels[1:] > _GAP * levels[:-1])
            above, below = levels[gaps + 1], levels[gaps]
            usable &= psd < above[above >= _PLACEHOLDER * typical].min(initial=np.inf)
            usable &= psd > below[below <= typical / _GAP].max(initial=0)
            loud = np.flatnonzero(usable & (psd > typical / _GAP))
            usable[: loud.min(initial=len(psd))] = usable[loud.max(initial=0) + 1 :] = False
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
    return NoiseSpectrum(table.label, frequencies[rows], psd[rows])
