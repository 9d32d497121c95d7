"""Users' files, in every format and as people save them."""

import gzip
import tracemalloc

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firefly_mpi import InputError
from firefly_mpi.config.tables import Detector
from firefly_mpi.data.noise import read_noise
from firefly_mpi.data.readers.strain import read_strain
from firefly_mpi.data.readers.tables import read_table
from firefly_mpi.data.series import even_grid
from tests.support import library, shared

EPOCH, RATE = 1126259446, 2048
VALUES = np.random.default_rng(0).standard_normal(RATE) * 1e-21
TIMES = EPOCH + np.arange(RATE) / RATE
ROWS = [(f"{time:.11f}", f"{value:.17e}") for time, value in zip(TIMES, VALUES, strict=True)]
PLAIN = "".join(f"{time} {value}\n" for time, value in ROWS)


def read(strain, name="H1", **keys):
    return read_strain(name, Detector(strain=strain, **keys), EPOCH, 0.25, 0.5, 0.3)


def assert_right(series):
    assert (series.first, series.end, series.length) == (510, 1027, RATE)
    assert series.grid.interval == 1 / RATE and abs(series.grid.position(EPOCH, 0)) < 1e-6
    np.testing.assert_array_equal(series.values, VALUES[510:1027])


def joined(separator, decimal="."):
    return "".join(separator.join(row).replace(".", decimal) + "\n" for row in ROWS)


TEXTS = {
    "plain": PLAIN.encode(),
    "byte-order mark": PLAIN.encode("utf-8-sig"),
    "UTF-16": PLAIN.encode("utf-16"),
    "UTF-16 with no mark": PLAIN.encode("utf-16-be"),
    "CRLF": PLAIN.replace("\n", "\r\n").encode(),
    "CR": PLAIN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(PLAIN.encode()),
    "commas": joined(",").encode(),
    "commas and spaces": joined(", ").encode(),
    "tabs": joined("\t").encode(),
    "decimal commas": joined(";", ",").encode(),
    "decimal commas and tabs": joined("\t", ",").encode(),
    "decimal commas and spaces": joined(" ", ",").encode(),
    "quoted decimal commas": "".join(
        '"{}","{}"\n'.format(*(x.replace(".", ",") for x in row)) for row in ROWS
    ).encode(),
    "title and header": ("Données de H1 à 2048 Hz\n\ntime [s],strain\n" + joined(",") + ",\n").encode("cp1252"),
    "comments": ("# one\n% two\n" + PLAIN.replace("\n", " # more\n\n", 600)).encode(),
    "units and notes": ("time,strain,note\n-,-,-\n" + joined(",").replace("\n", ",checked\n")).encode(),
    "time last": ("strain time\n" + "".join(f"{v} {t}\n" for t, v in ROWS)).encode(),
    "Fortran": PLAIN.replace("e", "D").encode(),
    "minus signs": PLAIN.replace("-", "\N{MINUS SIGN}").encode(),
    "pandas index": (",time,strain\n" + "".join(f"{i},{t},{v}\n" for i, (t, v) in enumerate(ROWS))).encode(),
    **{
        f"{d} decimals": "".join(f"{t:.{d}f} {v:.17e}\n" for t, v in zip(TIMES, VALUES, strict=True)).encode()
        for d in (3, 4, 6)
    },
    "GWOSC": gzip.compress(
        b"# Gravitational wave strain for GW150914_R1 for H1\n# This file has 2048 samples per second\n"
        + f"# starting GPS {EPOCH} duration 1\n".encode()
        + "".join(f"{value}\n" for _, value in ROWS).encode()
    ),
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_as_people_save_it(tmp_path, form):
    (tmp_path / "strain.txt").write_bytes(TEXTS[form])
    assert_right(read(tmp_path / "strain.txt"))


def with_line(number, text):
    lines = PLAIN.splitlines(keepends=True)
    return "".join([*lines[: number - 1], text, *lines[number:]])


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (with_line(700, ""), "line 700: the sampling is uneven"),
        (with_line(700, f"{ROWS[100][0]} 0\n"), "line 700: the first column does not rise"),
        (with_line(700, f"{ROWS[699][0]} 1e-2l\n"), "line 700: '1e-2l' is not a number"),
        (with_line(1, f"{ROWS[0][0]} n/a\n"), "line 1: 'n/a' is not a number"),
        (with_line(700, f"{ROWS[699][0]}\n"), "line 700: it has 1 columns"),
        (joined(";", ",").replace(",", ".", 1), "line 1: .* with a decimal comma"),
        (with_line(1, f"#DIV/0! {ROWS[0][1]}\n"), "line 1: '#DIV/0!' is not a number"),
        (joined(",", ","), "has 4 columns"),
        ("".join(f"{value}\n" for _, value in ROWS), "has no times"),
        ("".join(f"{i / 1000:.3f} 1\n" for i in range(1000) if i != 500), "line 501: the sampling is uneven"),
        (gzip.decompress(TEXTS["GWOSC"]).decode()[:-100], "does not have the 2048 samples"),
        ("<html>Not found</html>", "no table of numbers"),
        ("", "no table of numbers"),
        ("\0\1\2\3abcdefg", "binary file"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_ambiguous_is_refused_with_its_line(tmp_path, text, said):
    (tmp_path / "strain.txt").write_text(text)
    with pytest.raises(InputError, match=said):
        read(tmp_path / "strain.txt")


def test_a_gap_or_an_empty_cell_away_from_the_stretch_does_no_harm(tmp_path):
    lines = joined(",").splitlines(keepends=True)
    (tmp_path / "gaps.csv").write_text(
        "".join([*lines[:1200], f"{ROWS[1200][0]},\n", *lines[1201:1500], *lines[1900:]])
    )
    np.testing.assert_array_equal(read(tmp_path / "gaps.csv").values, VALUES[510:1027])


@given(
    st.sampled_from([1, 10, 1000, 1024, 4096, 16384]),
    st.sampled_from([0, -2, 6665, EPOCH]),
    st.integers(0, 99),
    st.integers(6, 9),
)
def test_the_grid_behind_rounded_times(tmp_path_factory, rate, second, first, decimals):
    path = tmp_path_factory.getbasetemp() / "rounded.txt"
    np.savetxt(
        path, np.column_stack([second + np.arange(first, first + 500) / rate, np.ones(500)]), fmt=f"%.{decimals}f"
    )
    grid = even_grid(read_table(path))
    assert grid.interval == pytest.approx(1 / rate, rel=1e-12)
    assert abs(grid.offset(0, second) - first / rate) < 3e-7


def test_arrays_and_npy(tmp_path):
    table = np.column_stack([TIMES, VALUES])
    for name, array in {"rows": table, "columns": table.T, "values": VALUES, "objects": np.array([{}, {}])}.items():
        np.save(tmp_path / name, array)
    for source in (table, (TIMES, VALUES), tmp_path / "rows.npy", tmp_path / "columns.npy"):
        assert_right(read(source))
    for source in (VALUES, tmp_path / "values.npy"):
        assert_right(read(source, start_time=EPOCH, sample_rate=RATE))
    with pytest.raises(InputError, match="not a whole .npy file of numbers"):
        read(tmp_path / "objects.npy")
    with pytest.raises(InputError, match="sampled at 2048 Hz"):
        read(table, sample_rate=4096)


def test_hdf5_with_named_datasets(tmp_path):
    with h5py.File(tmp_path / "named.h5", "w") as file:
        file["time"], file["first"], file["second"] = TIMES, -VALUES, VALUES
    assert_right(read(tmp_path / "named.h5", channel="second"))
    for keys, said in (({}, "several series: first, second"), ({"channel": "secnd"}, "Did you mean 'second'")):
        with pytest.raises(InputError, match=said):
            read(tmp_path / "named.h5", **keys)


def test_only_the_stretch_is_read_of_a_long_file(tmp_path):
    with h5py.File(tmp_path / "long.hdf5", "w") as file:
        strain = file.create_dataset("strain/Strain", (4096 * 16384,), float, chunks=(16384,), fillvalue=np.nan)
        strain.attrs.update(Xstart=EPOCH - 2000, Xspacing=1 / 16384)
        strain[2000 * 16384 : 2001 * 16384] = 1.0
    tracemalloc.start()
    series = read(tmp_path / "long.hdf5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.all(series.values == 1) and peak < 2**20


def test_a_frame_holds_the_same_samples_as_the_hdf5_file(tmp_path):
    library("lalframe")
    frame, hdf5 = (shared(f"data/gw150914/H-H1_LOSC_4_V2-1126259446-32.{ending}") for ending in ("gwf", "hdf5"))
    (tmp_path / "a [b]*.gwf").symlink_to(frame)
    one, other = read(tmp_path / "a [b]*.gwf"), read(hdf5)
    assert (one.grid, one.first, one.length) == (other.grid, other.first, other.length)
    np.testing.assert_array_equal(one.values, other.values)
    for path in (frame, hdf5):
        with pytest.raises(InputError, match="holds the data of H1"):
            read(path, "L1")
        (tmp_path / "cut").write_bytes(path.read_bytes()[:500_000])
        with pytest.raises(InputError, match="cannot be read"):
            read(tmp_path / "cut")


@pytest.mark.interop
def test_gwpy_and_pycbc_series_and_their_files(tmp_path):
    library("gwpy"), library("pycbc")
    import gwpy.frequencyseries
    import gwpy.timeseries
    import pycbc.types

    by_gwpy = gwpy.timeseries.TimeSeries(VALUES, t0=EPOCH, sample_rate=RATE, name="H1:STRAIN")
    by_pycbc = pycbc.types.TimeSeries(VALUES, delta_t=1 / RATE, epoch=EPOCH)
    (
        by_gwpy.write(tmp_path / "gwpy.h5"),
        by_gwpy.write(str(tmp_path / "gwpy.gwf")),
        by_pycbc.save(str(tmp_path / "pycbc.hdf")),
    )
    for source in (by_gwpy, by_pycbc, tmp_path / "gwpy.h5", tmp_path / "gwpy.gwf", tmp_path / "pycbc.hdf"):
        assert_right(read(source))
    psd = np.linspace(1, 2, 100) * 1e-46
    for series in (gwpy.frequencyseries.FrequencySeries(psd, df=2), pycbc.types.FrequencySeries(psd, delta_f=2)):
        spectrum = read_noise("H1", Detector(psd=series))
        np.testing.assert_array_equal([spectrum.frequencies, spectrum.psd], [np.arange(2, 200, 2), psd[1:]])
